//! Indexing for inner loops, with fewer checks than slicing has.

/// `&values[start..start + len]`, with a single comparison for each `start` in a loop.
#[inline(always)]
pub fn slice_at<T>(values: &[T], start: usize, len: usize) -> &[T] {
    assert!(start < (values.len() + 1).saturating_sub(len));
    // SAFETY: it has just been checked.
    unsafe { std::slice::from_raw_parts(values.as_ptr().add(start), len) }
}

#[inline(always)]
pub fn slice_at_mut<T>(values: &mut [T], start: usize, len: usize) -> &mut [T] {
    assert!(start < (values.len() + 1).saturating_sub(len));
    // SAFETY: it has just been checked.
    unsafe { std::slice::from_raw_parts_mut(values.as_mut_ptr().add(start), len) }
}

/// A grid of arrays within a slice. Its extent is checked once, so a loop over its shape needs no checks.
#[derive(Clone, Copy)]
pub struct Strided<'a, T, const N: usize> {
    values: &'a [T],
    shape: [usize; 2],
    strides: [usize; 2],
}

impl<'a, T, const N: usize> Strided<'a, T, N> {
    #[inline(always)]
    pub fn new(values: &'a [T], shape: [usize; 2], strides: [usize; 2]) -> Self {
        let reach = |axis: usize| shape[axis].saturating_sub(1).saturating_mul(strides[axis]);
        assert!(reach(0).saturating_add(reach(1)).saturating_add(N) <= values.len());
        Self { values, shape, strides }
    }

    #[inline(always)]
    pub fn get(&self, i: usize, j: usize) -> &'a [T; N] {
        assert!(i < self.shape[0] && j < self.shape[1]);
        // SAFETY: `new` has checked the last array of the grid.
        unsafe { &*self.values.as_ptr().add(i * self.strides[0] + j * self.strides[1]).cast() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::panic::catch_unwind;

    #[test]
    fn views_reach_the_last_value_and_no_further() {
        let values = [0, 1, 2, 3, 4, 5, 6, 7];
        assert_eq!(slice_at(&values, 6, 2), [6, 7]);
        assert_eq!(Strided::new(&values, [2, 2], [4, 2]).get(1, 1), &[6, 7]);
        for (start, len) in [(7, 2), (0, 9), (usize::MAX, 2)] {
            assert!(catch_unwind(|| slice_at(&values, start, len).len()).is_err());
        }
        for strides in [[5, 2], [usize::MAX, 2]] {
            assert!(catch_unwind(|| _ = Strided::<_, 2>::new(&values, [2, 2], strides)).is_err());
        }
        assert!(catch_unwind(|| *Strided::<_, 1>::new(&values, [2, 2], [1, 1]).get(2, 0)).is_err());
    }
}
