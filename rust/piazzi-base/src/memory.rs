//! Large buffers: aligned for vector loads, and an error rather than an abort when they do not fit.

use crate::error::{Error, Result};
use std::cell::Cell;
use std::ops::{Deref, DerefMut};

const CACHE_LINE: usize = 64;
const HUGE_PAGE: usize = 2 << 20;

/// A zero-initialized array that starts on a cache line.
#[derive(Default)]
pub struct Buffer<T = f64> {
    storage: Vec<T>,
    start: usize,
    len: usize,
}

impl<T: bytemuck::Zeroable> Buffer<T> {
    /// `len` zeros. `purpose` names them in the error.
    pub fn zeroed(len: usize, purpose: &str) -> Result<Self> {
        let bytes = len.saturating_mul(size_of::<T>());
        // A page fault costs as much as clearing dozens of small pages, so buffers of this size
        // are padded to whole huge pages. Padding that is never touched takes no memory.
        let alignment = if bytes >= HUGE_PAGE / 2 { HUGE_PAGE } else { CACHE_LINE };
        let padded = bytes.div_ceil(alignment).saturating_mul(alignment);
        let storage: Vec<T> =
            zeroed_vec(padded.saturating_add(alignment) / size_of::<T>(), purpose)?;
        let start = (storage.as_ptr() as usize).wrapping_neg() % alignment / size_of::<T>();
        if alignment == HUGE_PAGE {
            prefer_huge_pages(&storage[start..start + padded / size_of::<T>()]);
        }
        Ok(Self { storage, start, len })
    }

    /// Makes room for at least `len` values. Their contents are unspecified.
    pub fn ensure(&mut self, len: usize, purpose: &str) -> Result<()> {
        if self.len < len {
            *self = Self::zeroed(len, purpose)?;
        }
        Ok(())
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.storage[self.start..self.start + self.len]
    }
}

impl<T> DerefMut for Buffer<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.storage[self.start..self.start + self.len]
    }
}

/// `len` zeros in an ordinary vector. `purpose` names them in the error.
pub fn zeroed_vec<T: bytemuck::Zeroable>(len: usize, purpose: &str) -> Result<Vec<T>> {
    let bytes = len as f64 * size_of::<T>() as f64;
    if exceeds_physical_memory(bytes) {
        return Err(out_of_memory(bytes, purpose));
    }
    bytemuck::allocation::try_zeroed_vec(len).map_err(|()| out_of_memory(bytes, purpose))
}

/// Makes room for `additional` more values. `purpose` names them in the error.
#[inline]
pub fn reserve<T>(vector: &mut Vec<T>, additional: usize, purpose: &str) -> Result<()> {
    if vector.capacity() - vector.len() >= additional {
        Ok(())
    } else {
        grow(vector, additional, purpose)
    }
}

/// Makes `vector` hold `len` copies of `value`. `purpose` names them in the error.
pub fn refill<T: Clone>(vector: &mut Vec<T>, len: usize, value: T, purpose: &str) -> Result<()> {
    vector.clear();
    reserve(vector, len, purpose)?;
    vector.resize(len, value);
    Ok(())
}

#[cold]
fn grow<T>(vector: &mut Vec<T>, additional: usize, purpose: &str) -> Result<()> {
    let bytes = (vector.len() as f64 + additional as f64) * size_of::<T>() as f64;
    if exceeds_physical_memory(bytes) || vector.try_reserve(additional).is_err() {
        return Err(out_of_memory(bytes, purpose));
    }
    prefer_huge_pages(&vector.spare_capacity_mut()[..additional]);
    Ok(())
}

pub fn out_of_memory(bytes: f64, purpose: &str) -> Error {
    Error::TooLarge(format!("not enough memory: {:.2} GB are needed for {purpose}", bytes / 1e9))
}

/// Linux may grant such a request and then kill the process when it uses the memory.
fn exceeds_physical_memory(bytes: f64) -> bool {
    #[cfg(target_os = "linux")]
    if bytes > 1e9 {
        // SAFETY: `sysconf` takes no pointers.
        let [pages, size] =
            [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
        return pages > 0 && bytes > pages as f64 * size as f64;
    }
    bytes > isize::MAX as f64
}

/// Asks for huge pages wherever one lies wholly within `memory`.
fn prefer_huge_pages<T>(memory: &[T]) {
    let skipped = memory.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
    let _len = size_of_val(memory).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    #[cfg(target_os = "linux")]
    if _len > 0 {
        // SAFETY: the range is ours, and this advice changes no contents. Failure is harmless.
        unsafe {
            libc::madvise(memory.as_ptr().byte_add(skipped) as *mut _, _len, libc::MADV_HUGEPAGE)
        };
    }
}

/// For a pass over a large array that is now at `values`: starts to fetch as much from further on.
///
/// The processor's own prefetching stops at each page, and leaves a pass at half the speed of memory.
#[inline(always)]
pub fn prefetch_ahead<T>(values: &[T]) {
    /// More than a bundle of the elimination, and a small part of the second-level cache.
    const DISTANCE: usize = 64 << 10;
    prefetch(values.as_ptr().wrapping_byte_add(DISTANCE), values.len());
}

/// Starts to fetch `len` values into the cache. Any address is harmless.
#[inline(always)]
pub fn prefetch<T>(_start: *const T, _len: usize) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..(_len * size_of::<T>()).div_ceil(CACHE_LINE) {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        // SAFETY: a prefetch has no effect but on the cache.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(_start.wrapping_byte_add(line * CACHE_LINE).cast()) };
    }
}

/// A slice that several threads write at once, each in places that it alone owns.
pub struct SharedSlice<'a, T> {
    start: *mut T,
    len: usize,
    borrow: std::marker::PhantomData<&'a mut [T]>,
}

// SAFETY: access goes through the unsafe methods, whose callers rule out races.
unsafe impl<T: Send + Sync> Sync for SharedSlice<'_, T> {}

impl<'a, T> SharedSlice<'a, T> {
    pub fn new(slice: &'a mut [T]) -> Self {
        Self { start: slice.as_mut_ptr(), len: slice.len(), borrow: std::marker::PhantomData }
    }

    #[inline(always)]
    fn pointer(&self, range: std::ops::Range<usize>) -> *mut [T] {
        assert!(range.start <= range.end && range.end <= self.len);
        std::ptr::slice_from_raw_parts_mut(
            self.start.wrapping_add(range.start),
            range.end - range.start,
        )
    }

    /// # Safety
    /// Nothing may write to `range` while the result lives.
    #[inline(always)]
    pub unsafe fn read(&self, range: std::ops::Range<usize>) -> &[T] {
        // SAFETY: in bounds by `pointer`, and not written to by the contract.
        unsafe { &*self.pointer(range) }
    }

    /// # Safety
    /// Nothing else may access `range` while the result lives.
    #[inline(always)]
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn write(&self, range: std::ops::Range<usize>) -> &mut [T] {
        // SAFETY: in bounds by `pointer`, and exclusive by the contract.
        unsafe { &mut *self.pointer(range) }
    }

    /// `range` as cells, for threads that work on different places within it.
    ///
    /// # Safety
    /// No other thread may write a place that is read through the result, or access one that is written. No
    /// result of [`Self::read`] or [`Self::write`] may be live at such a place either.
    #[inline(always)]
    pub unsafe fn cells(&self, range: std::ops::Range<usize>) -> &[Cell<T>] {
        // SAFETY: in bounds by `pointer`, a cell has the layout of its value, and the contract rules out races.
        unsafe { &*(self.pointer(range) as *const [Cell<T>]) }
    }
}

/// Cuts consecutive pieces of the given lengths from the front of `slice`.
pub fn split_lengths<T>(
    mut slice: &mut [T],
    lengths: impl IntoIterator<Item = usize>,
) -> impl Iterator<Item = &mut [T]> {
    lengths.into_iter().map(move |len| {
        let (piece, rest) = std::mem::take(&mut slice).split_at_mut(len);
        slice = rest;
        piece
    })
}
