//! One stable sort for every use whose speed does not matter.
//!
//! The standard library's is compiled anew for each closure, to ten kilobytes of code in a second.

/// The indices of `ranks` in ascending order of those. Equal ones keep their order.
fn order_of(ranks: &[u64]) -> Vec<(u64, usize)> {
    let mut order: Vec<(u64, usize)> = ranks.iter().copied().zip(0..).collect();
    order.sort_unstable();
    order
}

/// Sorts `items` by ascending `rank`. Equal ones keep their order.
pub fn sort_by_rank<T: Clone>(items: &mut [T], rank: impl FnMut(&T) -> u64) {
    let ranks: Vec<u64> = items.iter().map(rank).collect();
    if ranks.is_sorted() {
        return;
    }
    let unsorted = items.to_vec();
    for (item, (_, index)) in items.iter_mut().zip(order_of(&ranks)) {
        item.clone_from(&unsorted[index]);
    }
}

/// The rank that orders numbers as [`f64::total_cmp`] does. Its complement `!` orders them downward.
#[inline]
pub fn rank_of(value: f64) -> u64 {
    // The bits of positive numbers ascend with them, and those of negative ones descend.
    if value.is_sign_negative() { !value.to_bits() } else { value.to_bits() | 1 << 63 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_ascend_and_equal_ones_keep_their_order() {
        let mut items =
            [(2.5, 'a'), (-1.0, 'b'), (f64::INFINITY, 'c'), (2.5, 'd'), (-3.0, 'e'), (0.0, 'f')];
        sort_by_rank(&mut items, |item| rank_of(item.0));
        assert_eq!(String::from_iter(items.map(|item| item.1)), "ebfadc");
    }
}
