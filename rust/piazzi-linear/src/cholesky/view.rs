//! Checked access to the storage of a panel, and the packed factors of its products.
//!
//! All `unsafe` of the factorization's kernels is here. Every function is safe for any argument: a place outside
//! the panel panics. The checks are on whole windows and rows, so the inner loops have none.

use super::scalar::Scalar;
use super::symbolic::{MAX_PANEL_WIDTH, padded_width};
use piazzi_base::simd::{Isa, opaque, pinned};
use std::cell::Cell;
use std::mem::MaybeUninit;

/// A row-major matrix whose rows are padded to whole fours.
///
/// Views may overlap, as the source and the target of an update in a front do, so they hold cells.
#[derive(Clone, Copy)]
pub(super) struct View<'a, T> {
    /// It holds `height` rows of `padded_width` values, `stride` apart.
    cells: &'a [Cell<T>],
    stride: usize,
    height: usize,
    width: usize,
    padded_width: usize,
}

impl<'a, T: Scalar> View<'a, T> {
    #[inline(always)]
    pub fn new(cells: &'a [Cell<T>], height: usize, width: usize, stride: usize) -> Self {
        assert!(width <= cells.len());
        let padded_width = padded_width(width);
        let last_row = height.saturating_sub(1).checked_mul(stride);
        let room = cells.len().checked_sub(padded_width);
        assert!(last_row.zip(room).is_some_and(|(last_row, room)| last_row <= room));
        Self { cells, stride, height, width, padded_width }
    }

    #[inline(always)]
    pub fn width(self) -> usize {
        self.width
    }

    /// A row with its padding.
    #[inline(always)]
    pub fn row(self, row: usize) -> &'a [Cell<T>] {
        assert!(row < self.height);
        let start = row * self.stride;
        // SAFETY: `new` has checked that the last row ends within the cells.
        unsafe { self.cells.get_unchecked(start..start + self.padded_width) }
    }

    /// The first `len` entries of `R` consecutive rows.
    #[inline(always)]
    pub fn rows<const R: usize>(self, first: usize, len: usize) -> [&'a [Cell<T>]; R] {
        assert!(first < self.height.saturating_sub(R - 1) && len <= self.padded_width);
        let mut rows = [&[][..]; R];
        for i in 0..R {
            let start = (first + i) * self.stride;
            // SAFETY: as in `row`.
            rows[i] = unsafe { self.cells.get_unchecked(start..start + len) };
        }
        rows
    }

    /// `N` consecutive entries of a row.
    #[inline(always)]
    pub fn window<const N: usize>(self, row: usize, column: usize) -> &'a Cell<[T; N]> {
        assert!(column < self.padded_width.saturating_sub(N - 1));
        // SAFETY: the row has `N` cells from `column` on, and cells have the layout of their values.
        unsafe { &*self.row(row).as_ptr().add(column).cast() }
    }

    /// The `W × W` block on the diagonal at `first`, of which only `size` rows exist. The others are those of
    /// the identity.
    #[inline(always)]
    pub fn diagonal_block<const W: usize>(self, first: usize, size: usize) -> [[T; W]; W] {
        let mut rows = [[T::ZERO; W]; W];
        for_lanes!(W, |i| {
            let row: *const [T; W] = match i < size {
                true => self.window::<W>(first + i, first).as_ptr(),
                false => T::IDENTITY[i][..W].as_ptr().cast(),
            };
            // SAFETY: both come from references to `W` values, and nothing writes before they are copied.
            rows[i] = pinned(std::slice::from_ref(unsafe { &*row }))[0];
        });
        rows
    }
}

/// Runs `$body` for each of four or eight lanes. Compilers do not unroll such a nest, and so keep it in memory.
macro_rules! for_lanes {
    ($W:ident, |$k:ident| $body:expr) => {
        for_lanes!(@ $W, $k, $body, 0 1 2 3 4 5 6 7)
    };
    (@ $W:ident, $k:ident, $body:expr, $($lane:literal)+) => {
        $(if $lane < $W {
            let $k: usize = $lane % $W;
            $body
        })+
    };
}
pub(super) use for_lanes;

/// Stands for the rows of a source that a window lacks. Its bits are zero in either precision.
static ZEROS: [f64; MAX_PANEL_WIDTH] = [0.0; MAX_PANEL_WIDTH];

/// For each lane of a window, a row of a source panel, or else zeros.
pub(super) struct LaneRows<'a, T, const W: usize> {
    source: View<'a, T>,
    /// Each is `ZEROS`, or the start of a row of `source`.
    starts: [*const T; W],
}

impl<'a, T: Scalar, const W: usize> LaneRows<'a, T, W> {
    #[inline(always)]
    pub fn zeros(source: View<'a, T>) -> Self {
        let zeros: &[T] = bytemuck::cast_slice(&ZEROS);
        Self { source, starts: [zeros[..MAX_PANEL_WIDTH].as_ptr(); W] }
    }

    #[inline(always)]
    pub fn set(&mut self, lane: usize, row: usize) {
        self.starts[lane] = self.source.row(row).as_ptr().cast();
    }
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Vectors<T: Copy, const W: usize>([MaybeUninit<[T; W]>; MAX_PANEL_WIDTH]);

/// The right factors of a product for up to `N` windows. Each is a vector for each column of the source.
///
/// Clearing this memory would take longer than most updates do, so it starts uninitialized.
pub(super) struct Packed<T: Copy, const W: usize, const N: usize> {
    /// The first `len` windows are initialized as far as `depth`.
    windows: [Vectors<T, W>; N],
    len: usize,
    depth: usize,
}

impl<T: Scalar, const W: usize, const N: usize> Packed<T, W, N> {
    /// For the first `depth` columns of a source.
    #[inline(always)]
    pub fn new(depth: usize) -> Self {
        assert!(depth <= MAX_PANEL_WIDTH);
        Self { windows: [Vectors([MaybeUninit::uninit(); MAX_PANEL_WIDTH]); N], len: 0, depth }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Adds a window, whose vectors are the columns of `rows`.
    #[inline(always)]
    pub fn push(&mut self, isa: Isa, rows: &LaneRows<T, W>) {
        assert!(self.depth <= rows.source.padded_width);
        let quads = self.windows[self.len].0.as_chunks_mut::<4>().0;
        for (quad, vectors) in quads[..self.depth.div_ceil(4)].iter_mut().enumerate() {
            let mut entries = [[T::ZERO; 4]; W];
            for lane in 0..W {
                // SAFETY: the source's rows and `ZEROS` have at least `depth` values, in whole fours.
                entries[lane] =
                    unsafe { rows.starts[lane].cast::<[T; 4]>().add(opaque(quad)).read() };
            }
            let columns = T::transposed(isa, entries);
            for k in 0..4 {
                vectors[k].write(columns[k]);
            }
        }
        self.len += 1;
    }

    /// The first `depth` vectors of the first `V` windows.
    #[inline(always)]
    pub fn first<const V: usize>(&self, depth: usize) -> [&[[T; W]]; V] {
        assert!(V <= self.len && depth <= self.depth);
        let mut windows = [&[][..]; V];
        for v in 0..V {
            // SAFETY: `push` has written these.
            windows[v] =
                unsafe { std::slice::from_raw_parts(self.windows[v].0.as_ptr().cast(), depth) };
        }
        windows
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::panic::{AssertUnwindSafe, catch_unwind};

    fn panics<R>(action: impl FnOnce() -> R) -> bool {
        catch_unwind(AssertUnwindSafe(action)).is_err()
    }

    #[test]
    fn a_view_reaches_its_last_window_and_no_further() {
        let cells: Vec<_> = (0..20).map(|value| Cell::new(f64::from(value))).collect();
        let view = View::new(&cells, 3, 3, 8);
        assert_eq!(view.window::<4>(2, 0).get(), [16.0, 17.0, 18.0, 19.0]);
        for (row, column) in [(3, 0), (0, 1), (usize::MAX, 0), (0, usize::MAX)] {
            assert!(panics(|| view.window::<4>(row, column)));
        }
        assert!(panics(|| view.rows::<3>(1, 4)));
        assert!(panics(|| view.rows::<3>(0, 5)));
        for (height, width, stride) in
            [(4, 3, 8), (3, 5, 8), (3, 3, usize::MAX), (1, usize::MAX, 8)]
        {
            assert!(panics(|| View::new(&cells, height, width, stride)));
        }
    }

    #[test]
    fn only_what_was_packed_can_be_read() {
        let cells: Vec<_> = (0..8).map(|value| Cell::new(f64::from(value))).collect();
        let mut rows = LaneRows::<_, 4>::zeros(View::new(&cells, 2, 3, 4));
        rows.set(2, 1);
        let mut packed = Packed::<f64, 4, 2>::new(2);
        assert!(panics(|| packed.first::<1>(2)));
        packed.push(Isa::BASELINE, &rows);
        assert_eq!(packed.first::<1>(2)[0], [[0.0, 0.0, 4.0, 0.0], [0.0, 0.0, 5.0, 0.0]]);
        assert!(panics(|| packed.first::<1>(3)));
        assert!(panics(|| packed.first::<2>(2)));
        assert!(panics(|| Packed::<f64, 4, 1>::new(5).push(Isa::BASELINE, &rows)));
    }
}
