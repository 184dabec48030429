//! The dense kernels of the factorization.
//!
//! Most updates in a sparse factor are small, and land on scattered rows and columns. So panels are stored by
//! rows, and the kernels work on *windows* of one vector's width in a row. A scattered row is then just another
//! address. The columns are scattered once for all rows, when the right factor of the product is packed: it gets
//! zeros in the lanes of a window that the update does not touch.

use super::scalar::Scalar;
use super::symbolic::{MAX_PANEL_WIDTH, padded_width};
use piazzi_base::memory::prefetch_ahead;
use piazzi_base::simd::{Isa, opaque, pinned, simd, specialize};
use std::mem::MaybeUninit;
use std::ops::Range;

/// The most windows in a tile. With six rows, their sums take 24 of the 32 registers of AVX-512.
const MAX_WINDOWS: usize = 4;

/// The rows that are taken through all columns of a panel together, so that they stay in the second-level cache.
/// The first pass must hold the diagonal block.
const ROWS_PER_PASS: usize = 5 * MAX_PANEL_WIDTH / 2;

/// Stands for the rows of a source that a window lacks. Its bits are zero in either precision.
static ZEROS: [f64; MAX_PANEL_WIDTH] = [0.0; MAX_PANEL_WIDTH];

/// The right factor of a product for one window: a vector for each column of the source.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Packed<T: Copy, const W: usize>([MaybeUninit<[T; W]>; MAX_PANEL_WIDTH]);

impl<T: Scalar, const W: usize> Packed<T, W> {
    /// Sets the first `depth` vectors to the columns of `rows`.
    #[inline(always)]
    fn fill(&mut self, isa: Isa, rows: [*const T; W], depth: usize) {
        for (quad, vectors) in
            self.0.as_chunks_mut::<4>().0[..depth.div_ceil(4)].iter_mut().enumerate()
        {
            let mut entries = [[T::ZERO; 4]; W];
            for lane in 0..W {
                // SAFETY: each is a row of a view, which is padded to whole fours, or else `ZEROS`.
                entries[lane] = unsafe { rows[lane].cast::<[T; 4]>().add(opaque(quad)).read() };
            }
            let columns = T::transposed(isa, entries);
            for k in 0..4 {
                vectors[k].write(columns[k]);
            }
        }
    }

    #[inline(always)]
    fn get(&self, k: usize) -> [T; W] {
        // SAFETY: the kernels read only as deep as they have filled.
        unsafe { self.0.get_unchecked(k).assume_init() }
    }
}

/// Runs `$body` for each tile of `$rows`, with its first row and its constant height `$R`.
macro_rules! for_tiles {
    ($isa:expr, $rows:expr, |$row:ident, $R:ident| $body:block) => {{
        let Range { start: mut $row, end } = $rows;
        while $isa.has_avx2() && $row + 6 <= end {
            const $R: usize = 6;
            $body;
            $row += 6;
        }
        while $row + 3 <= end {
            const $R: usize = 3;
            $body;
            $row += 3;
        }
        while $row < end {
            const $R: usize = 1;
            $body;
            $row += 1;
        }
    }};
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

/// What it takes to substitute a row into a triangle `L` on the diagonal: `x Lᵀ = a`.
///
/// With `z[k] = x[k] L[k][k]` that reads `z[j] = a[j] - Σ z[k] L[j][k] / L[k][k]`, summed over `k < j`.
struct Pivots<T, const W: usize> {
    /// `-L[j][k] / L[k][k]` at `[k][j]` for `j > k`, and zero elsewhere.
    multipliers: [[T; W]; W],
    /// `1 / L[k][k]`, and one past the triangle.
    scales: [T; W],
}

/// The storage of one panel, unchecked, since threads share it by rows.
#[derive(Clone, Copy)]
pub(super) struct View<T> {
    start: *mut T,
    stride: usize,
    width: usize,
    #[cfg(debug_assertions)]
    len: usize,
}

impl<T: Scalar> View<T> {
    /// # Safety
    /// `storage` must hold rows that are `stride` apart, each of at least [`padded_width`] values, and be valid
    /// while the view is used. The row and column indices given to the kernels must lie within it. While a kernel
    /// runs, no other thread may write a source, or touch the rows of the target that it was given.
    #[inline(always)]
    pub unsafe fn new(storage: *mut [T], stride: usize, width: usize) -> Self {
        Self {
            start: storage.cast(),
            stride,
            width,
            #[cfg(debug_assertions)]
            len: storage.len(),
        }
    }

    #[inline(always)]
    fn pointer<const N: usize>(self, row: usize, column: usize) -> *mut [T; N] {
        #[cfg(debug_assertions)]
        assert!(
            column + N <= padded_width(self.width) && row * self.stride + column + N <= self.len
        );
        // SAFETY: within the panel, by the contract of `new`.
        unsafe { self.start.add(row * self.stride + column).cast() }
    }

    #[inline(always)]
    fn row(self, row: usize) -> *const T {
        self.pointer::<1>(row, 0).cast()
    }

    #[inline(always)]
    fn load<const N: usize>(self, row: usize, column: usize) -> [T; N] {
        // SAFETY: valid and not written concurrently, by the contract of `new`.
        unsafe { self.pointer::<N>(row, column).read() }
    }

    #[inline(always)]
    fn store<const N: usize>(self, row: usize, column: usize, values: [T; N]) {
        // SAFETY: valid and exclusively ours, by the contract of `new`.
        unsafe { self.pointer::<N>(row, column).write(values) }
    }

    #[inline(always)]
    fn get(self, row: usize, column: usize) -> T {
        self.load::<1>(row, column)[0]
    }

    #[inline(always)]
    pub fn set<const N: usize>(self, (row, column): (usize, usize), values: [f64; N]) {
        let mut rounded = [T::ZERO; N];
        for lane in 0..N {
            rounded[lane] = T::from_f64(values[lane]);
        }
        self.store(row, column, rounded);
    }

    /// The window at `(row, left)` less `amounts`.
    #[inline(always)]
    fn less<const W: usize>(self, isa: Isa, row: usize, left: usize, amounts: [T; W]) -> [T; W] {
        T::fma(isa, amounts, -T::ONE, self.load(row, left))
    }

    /// The products of `R` rows from `row` on, as far as `depth`, with `V` packed factors.
    #[inline(always)]
    fn tile<const R: usize, const V: usize, const W: usize>(
        self,
        isa: Isa,
        row: usize,
        depth: usize,
        packed: &[Packed<T, W>],
    ) -> [[[T; W]; V]; R] {
        let mut sums = [[[T::ZERO; W]; V]; R];
        macro_rules! add_column {
            ($k:expr, |$i:ident| $factor:expr) => {
                let mut across = [[T::ZERO; W]; V];
                for v in 0..V {
                    across[v] = packed[v].get($k);
                }
                for $i in 0..R {
                    let factor = $factor;
                    for v in 0..V {
                        sums[$i][v] = T::fma(isa, across[v], factor, sums[$i][v]);
                    }
                }
            };
        }
        // With a single window, stepping the addresses would take as long as the arithmetic.
        let in_fours = if V == 1 && R == 6 && depth >= 8 { depth / 4 * 4 } else { 0 };
        for first in (0..in_fours / 4).map(|quad| 4 * quad) {
            let mut quads: [&[T]; R] = [&[]; R];
            for i in 0..R {
                // SAFETY: as in `load`.
                quads[i] = pinned(unsafe { &*self.pointer::<4>(row + i, first) });
            }
            for k in 0..4 {
                add_column!(first + k, |i| quads[i][k]);
            }
        }
        for k in in_fours..depth {
            add_column!(k, |i| self.get(row + i, k));
        }
        sums
    }

    /// Subtracts `source[rows] source[columns]ᵀ` from this panel, at least on and below its diagonal. `place`
    /// gives, for each row of `source`, its row here, and ascends.
    #[inline(always)]
    pub fn update(
        self,
        isa: Isa,
        source: Self,
        rows: Range<usize>,
        columns: Range<usize>,
        place: impl Fn(usize) -> usize + Copy,
    ) {
        if self.width <= 4 {
            self.update_windows::<4>(isa, source, rows, columns, place);
        } else {
            self.update_windows::<8>(isa, source, rows, columns, place);
        }
    }

    #[inline(always)]
    fn update_windows<const W: usize>(
        self,
        isa: Isa,
        source: Self,
        rows: Range<usize>,
        mut columns: Range<usize>,
        place: impl Fn(usize) -> usize + Copy,
    ) {
        let most = if isa.has_avx512() && W == 8 { MAX_WINDOWS } else { 1 };
        let mut packed = [Packed([MaybeUninit::<[T; W]>::uninit(); MAX_PANEL_WIDTH]); MAX_WINDOWS];
        let mut lefts = [0; MAX_WINDOWS];
        columns.end = columns.end.min(rows.end);
        while !columns.is_empty() {
            let rows = rows.start.max(columns.start)..rows.end;
            let mut count = 0;
            while count < most && !columns.is_empty() {
                // A window starts at its first column, unless it would then reach past the row.
                let left = place(columns.start).min(padded_width(self.width) - W);
                let mut lanes = [ZEROS.as_ptr().cast::<T>(); W];
                while !columns.is_empty()
                    && let Some(lane) = lanes.get_mut(place(columns.start) - left)
                {
                    *lane = source.row(columns.start);
                    columns.start += 1;
                }
                packed[count].fill(isa, lanes, source.width);
                lefts[count] = left;
                count += 1;
            }
            macro_rules! subtract {
                ($windows:literal, $depth:expr) => {
                    for_tiles!(isa, rows, |row, R| {
                        let sums = source.tile::<R, $windows, W>(isa, row, $depth, &packed);
                        for i in 0..R {
                            let target = place(row + i);
                            for v in 0..$windows {
                                self.store(
                                    target,
                                    lefts[v],
                                    self.less(isa, target, lefts[v], sums[i][v]),
                                );
                            }
                        }
                    })
                };
            }
            let depth = source.width;
            match count.min(most) {
                2 => subtract!(2, depth),
                3 => subtract!(3, depth),
                4 => subtract!(4, depth),
                _ => specialize!(depth in [3, 6] => subtract!(1, depth)),
            }
        }
    }

    /// Turns `rows` of the updated panel into those of `L`. They either include all of the diagonal block, or lie
    /// below it once it is done. Returns whether that block is positive definite.
    #[inline(never)]
    pub fn factorize(self, rows: Range<usize>) -> bool {
        simd!(|isa| self.factorize_in_passes(isa, rows))
    }

    #[inline(always)]
    fn factorize_in_passes(self, isa: Isa, rows: Range<usize>) -> bool {
        let mut definite = true;
        let mut top = rows.start;
        while top < rows.end {
            let pass = top..rows.end.min(top + ROWS_PER_PASS);
            top = pass.end;
            let mut left = 0;
            while left + 4 < self.width {
                definite &= self.factorize_window::<8>(isa, left, pass.clone());
                left += 8;
            }
            if left < self.width {
                definite &= self.factorize_window::<4>(isa, left, pass);
            }
        }
        definite
    }

    /// Finishes the window at `left` of `rows`, whose earlier columns are done.
    #[inline(always)]
    fn factorize_window<const W: usize>(self, isa: Isa, left: usize, rows: Range<usize>) -> bool {
        let size = (self.width - left).min(W);
        let mut packed = [Packed([MaybeUninit::<[T; W]>::uninit(); MAX_PANEL_WIDTH])];
        let has_triangle = rows.start == 0;
        if left > 0 {
            let mut lanes = [ZEROS.as_ptr().cast::<T>(); W];
            for lane in 0..size {
                lanes[lane] = self.row(left + opaque(lane));
            }
            packed[0].fill(isa, lanes, left);
            for_tiles!(isa, left..left + if has_triangle { size } else { 0 }, |row, R| {
                let sums = self.tile::<R, 1, W>(isa, row, left, &packed);
                for i in 0..R {
                    self.store(row + i, left, self.less(isa, row + i, left, sums[i][0]));
                }
            });
        }
        let definite = !has_triangle || self.factorize_triangle::<W>(isa, left, size);
        let pivots = [self.pivots::<W>(isa, left, size)];
        let pivots = &pinned(&pivots)[0];
        for_tiles!(isa, rows.start.max(left + size)..rows.end, |row, R| {
            let sums = self.tile::<R, 1, W>(isa, row, left, &packed);
            // All rows take each step together, since a row by itself is one long chain.
            let mut windows = [[T::ZERO; W]; R];
            for i in 0..R {
                windows[i] = self.less(isa, row + i, left, sums[i][0]);
            }
            for_lanes!(W, |k| if k + 1 < W {
                for window in &mut windows {
                    *window = T::fma(isa, pivots.multipliers[k], window[k], *window);
                }
            });
            for i in 0..R {
                self.store(row + i, left, scaled(windows[i], pivots.scales));
                // The next panels are fetched beside this arithmetic, or clearing them would wait for memory.
                // SAFETY: as in `load`.
                prefetch_ahead(unsafe { &*self.pointer::<1>(row + i, left) });
            }
        });
        definite
    }

    /// The columns of the `size × size` block at `(first, first)`, continued by the identity. With that, the code
    /// that uses them has no branches, across which compilers would take the vectors apart.
    #[inline(always)]
    fn triangle<const W: usize>(self, isa: Isa, first: usize, size: usize) -> [[T; W]; W] {
        let mut rows = [[T::ZERO; W]; W];
        for_lanes!(W, |i| {
            let unit = T::identity()[i].as_ptr().cast::<[T; W]>();
            let row = if i < size { self.pointer::<W>(first + i, first) } else { unit };
            // SAFETY: as in `load`, and a row of the identity has eight values.
            rows[i] = unsafe { pinned(std::slice::from_raw_parts(row, 1))[0] };
        });
        transposed(isa, rows)
    }

    /// Factorizes that block, and returns whether it is positive definite.
    #[inline(always)]
    fn factorize_triangle<const W: usize>(self, isa: Isa, first: usize, size: usize) -> bool {
        let mut columns = self.triangle::<W>(isa, first, size);
        let mut definite = true;
        for_lanes!(W, |k| {
            let pivot = columns[k][k];
            definite &= pivot > T::ZERO;
            columns[k] = scaled(columns[k], [T::ONE / pivot.sqrt(); W]);
            for_lanes!(W, |j| if j > k {
                columns[j] = T::fma(isa, columns[k], -columns[k][j], columns[j]);
            });
        });
        let rows = transposed(isa, columns);
        for (i, row) in pinned(&rows)[..size].iter().enumerate() {
            self.store(first + opaque(i), first, *row);
        }
        definite
    }

    #[inline(always)]
    fn pivots<const W: usize>(self, isa: Isa, first: usize, size: usize) -> Pivots<T, W> {
        let columns = self.triangle::<W>(isa, first, size);
        let mut pivots = Pivots { multipliers: [[T::ZERO; W]; W], scales: [T::ONE; W] };
        for_lanes!(W, |k| {
            pivots.scales[k] = T::ONE / columns[k][k];
            pivots.multipliers[k] = scaled(columns[k], [-pivots.scales[k]; W]);
            pivots.multipliers[k][..=k].fill(T::ZERO);
        });
        pivots
    }

    /// Sets `inverses` to the reciprocals of the diagonal.
    #[inline(always)]
    pub fn invert_diagonal(self, inverses: &mut [T]) {
        for (k, inverse) in inverses.iter_mut().enumerate() {
            *inverse = T::ONE / self.get(opaque(k), k);
        }
    }
}

#[inline(always)]
fn scaled<T: Scalar, const W: usize>(mut values: [T; W], scales: [T; W]) -> [T; W] {
    for lane in 0..W {
        values[lane] = values[lane] * scales[lane];
    }
    values
}

#[inline(always)]
fn transposed<T: Scalar, const W: usize>(isa: Isa, rows: [[T; W]; W]) -> [[T; W]; W] {
    let mut columns = rows;
    for quad in 0..W / 4 {
        let mut entries = [[T::ZERO; 4]; W];
        for row in 0..W {
            entries[row].copy_from_slice(&rows[row][4 * quad..][..4]);
        }
        columns[4 * quad..][..4].copy_from_slice(&T::transposed(isa, entries));
    }
    columns
}
