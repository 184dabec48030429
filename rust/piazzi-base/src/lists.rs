//! Many short lists in one array, and the counting sort that fills them.

/// A list for each key from 0 on. All together have fewer than 2^32 items.
#[derive(Clone)]
pub struct Lists<T> {
    /// Where each list starts, and the end.
    starts: Vec<u32>,
    items: Vec<T>,
}

impl<T> Default for Lists<T> {
    fn default() -> Self {
        Self { starts: vec![0], items: Vec::new() }
    }
}

impl<T: Copy + Default> Lists<T> {
    /// Sorts pairs of a key below `len` and an item by their keys. Items keep their order within a list.
    #[inline]
    pub fn new(len: usize, entries: impl Iterator<Item = (usize, T)> + Clone) -> Self {
        let mut starts = vec![0u32; len + 2];
        entries.clone().for_each(|(key, _)| starts[key + 2] += 1);
        (1..=len).for_each(|key| starts[key + 1] += starts[key]);
        // Each list's start now sits one place late. Filling the list moves it on to the next one's start.
        let mut items = vec![T::default(); starts[len + 1] as usize];
        entries.for_each(|(key, item)| {
            items[starts[key + 1] as usize] = item;
            starts[key + 1] += 1;
        });
        starts.pop();
        Self { starts, items }
    }
}

impl<T> Lists<T> {
    /// Appends a list.
    #[inline]
    pub fn push(&mut self, items: impl IntoIterator<Item = T>) {
        self.items.extend(items);
        self.starts.push(self.items.len() as u32);
    }

    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "nothing asks")]
    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn of(&self, key: usize) -> &[T] {
        &self.items[self.starts[key] as usize..self.starts[key + 1] as usize]
    }

    #[inline]
    pub fn of_mut(&mut self, key: usize) -> &mut [T] {
        &mut self.items[self.starts[key] as usize..self.starts[key + 1] as usize]
    }

    /// The items of all later lists.
    #[inline(always)]
    pub fn items_after(&self, key: usize) -> &[T] {
        &self.items[self.starts[key + 1] as usize..]
    }

    #[inline]
    pub fn starts(&self) -> &[u32] {
        &self.starts
    }

    /// One list after another.
    #[inline]
    pub fn items(&self) -> &[T] {
        &self.items
    }

    #[inline]
    pub fn into_items(self) -> Vec<T> {
        self.items
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_are_sorted_by_key_and_keep_their_order() {
        let lists = Lists::new(4, [(2, 'a'), (0, 'b'), (2, 'c')].into_iter());
        assert_eq!([0, 1, 2, 3].map(|key| String::from_iter(lists.of(key))), ["b", "", "ac", ""]);
    }
}
