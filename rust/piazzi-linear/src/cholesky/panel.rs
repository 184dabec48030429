//! The dense kernels of the factorization.
//!
//! Most updates in a sparse factor are small, and land on scattered rows and columns. So panels are stored by
//! rows, and the kernels work on *windows* of one vector's width in a row. A scattered row is then just another
//! address. The columns are scattered once for all rows, when the right factor of the product is packed: it gets
//! zeros in the lanes of a window that the update does not touch.

use super::scalar::Scalar;
use super::symbolic::{MAX_PANEL_WIDTH, padded_width};
use super::view::{LaneRows, Packed, View, for_lanes};
use piazzi_base::memory::prefetch_ahead;
use piazzi_base::simd::{Isa, opaque, pinned, simd, specialize};
use std::ops::Range;

/// The most windows in a tile. With six rows, their sums take 24 of the 32 registers of AVX-512.
const MAX_WINDOWS: usize = 4;

/// The rows that are taken through all columns of a panel together, so that they stay in the second-level cache.
/// The first pass must hold the diagonal block.
const ROWS_PER_PASS: usize = 5 * MAX_PANEL_WIDTH / 2;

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

/// What it takes to substitute a row into a triangle `L` on the diagonal: `x Lᵀ = a`.
///
/// With `z[k] = x[k] L[k][k]` that reads `z[j] = a[j] - Σ z[k] L[j][k] / L[k][k]`, summed over `k < j`.
struct Pivots<T, const W: usize> {
    /// `-L[j][k] / L[k][k]` at `[k][j]` for `j > k`, and zero elsewhere.
    multipliers: [[T; W]; W],
    /// `1 / L[k][k]`, and one past the triangle.
    scales: [T; W],
}

impl<T: Scalar> View<'_, T> {
    #[inline(always)]
    pub fn set<const N: usize>(self, (row, column): (usize, usize), values: [f64; N]) {
        let mut rounded = [T::ZERO; N];
        for lane in 0..N {
            rounded[lane] = T::from_f64(values[lane]);
        }
        self.window(row, column).set(rounded);
    }

    /// The products of `R` rows from `row` on with `V` packed factors.
    #[inline(always)]
    fn tile<const R: usize, const V: usize, const W: usize>(
        self,
        isa: Isa,
        row: usize,
        packed: [&[[T; W]]; V],
    ) -> [[[T; W]; V]; R] {
        let depth = packed[0].len();
        let rows = self.rows::<R>(row, depth);
        let mut sums = [[[T::ZERO; W]; V]; R];
        macro_rules! add_column {
            (|$v:ident| $vector:expr, |$i:ident| $factor:expr) => {
                let mut across = [[T::ZERO; W]; V];
                for $v in 0..V {
                    across[$v] = $vector;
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
        let num_quads = if V == 1 && R == 6 && depth >= 8 { depth / 4 } else { 0 };
        for quad in 0..num_quads {
            let vectors = &packed[0].as_chunks::<4>().0[quad];
            let mut factors = [&[][..]; R];
            for i in 0..R {
                factors[i] = pinned(&rows[i].as_chunks::<4>().0[quad]);
            }
            for k in 0..4 {
                add_column!(|v| vectors[k], |i| factors[i][k].get());
            }
        }
        for k in 4 * num_quads..depth {
            add_column!(|v| packed[v][k], |i| rows[i][k].get());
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
        if self.width() <= 4 {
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
        let mut packed = Packed::<T, W, MAX_WINDOWS>::new(source.width());
        let mut lefts = [0; MAX_WINDOWS];
        columns.end = columns.end.min(rows.end);
        while !columns.is_empty() {
            let rows = rows.start.max(columns.start)..rows.end;
            packed.clear();
            while packed.len() < most && !columns.is_empty() {
                // A window starts at its first column, unless it would then reach past the row.
                let left = place(columns.start).min(padded_width(self.width()) - W);
                let mut lanes = LaneRows::zeros(source);
                while !columns.is_empty() && place(columns.start) - left < W {
                    lanes.set(place(columns.start) - left, columns.start);
                    columns.start += 1;
                }
                lefts[packed.len()] = left;
                packed.push(isa, &lanes);
            }
            macro_rules! subtract {
                ($windows:literal, $depth:expr) => {{
                    let factors = packed.first::<$windows>($depth);
                    for_tiles!(isa, rows, |row, R| {
                        let sums = source.tile::<R, $windows, W>(isa, row, factors);
                        for i in 0..R {
                            let target = place(row + i);
                            for v in 0..$windows {
                                let window = self.window(target, lefts[v]);
                                window.set(minus(isa, window.get(), sums[i][v]));
                            }
                        }
                    })
                }};
            }
            let depth = source.width();
            match packed.len().min(most) {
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
            while left + 4 < self.width() {
                definite &= self.factorize_window::<8>(isa, left, pass.clone());
                left += 8;
            }
            if left < self.width() {
                definite &= self.factorize_window::<4>(isa, left, pass);
            }
        }
        definite
    }

    /// Finishes the window at `left` of `rows`, whose earlier columns are done.
    #[inline(always)]
    fn factorize_window<const W: usize>(self, isa: Isa, left: usize, rows: Range<usize>) -> bool {
        let size = (self.width() - left).min(W);
        let has_triangle = rows.start == 0;
        let mut lanes = LaneRows::zeros(self);
        if left > 0 {
            for lane in 0..size {
                lanes.set(lane, left + opaque(lane));
            }
        }
        let mut packed = Packed::<T, W, 1>::new(left);
        packed.push(isa, &lanes);
        let factors = packed.first::<1>(left);
        if left > 0 && has_triangle {
            for_tiles!(isa, left..left + size, |row, R| {
                let sums = self.tile::<R, 1, W>(isa, row, factors);
                for i in 0..R {
                    let window = self.window(row + i, left);
                    window.set(minus(isa, window.get(), sums[i][0]));
                }
            });
        }
        let definite = !has_triangle || self.factorize_triangle::<W>(isa, left, size);
        let pivots = [self.pivots::<W>(isa, left, size)];
        let pivots = &pinned(&pivots)[0];
        for_tiles!(isa, rows.start.max(left + size)..rows.end, |row, R| {
            let sums = self.tile::<R, 1, W>(isa, row, factors);
            // All rows take each step together, since a row by itself is one long chain.
            let mut windows = [[T::ZERO; W]; R];
            for i in 0..R {
                windows[i] = minus(isa, self.window(row + i, left).get(), sums[i][0]);
            }
            for_lanes!(W, |k| if k + 1 < W {
                for window in &mut windows {
                    *window = T::fma(isa, pivots.multipliers[k], window[k], *window);
                }
            });
            for i in 0..R {
                let window = self.window(row + i, left);
                window.set(scaled(windows[i], pivots.scales));
                // The next panels are fetched beside this arithmetic, or clearing them would wait for memory.
                prefetch_ahead(std::slice::from_ref(window));
            }
        });
        definite
    }

    /// The columns of the `size × size` block at `(first, first)`, continued by the identity. With that, the code
    /// that uses them has no branches, across which compilers would take the vectors apart.
    #[inline(always)]
    fn triangle<const W: usize>(self, isa: Isa, first: usize, size: usize) -> [[T; W]; W] {
        T::transposed_square(isa, self.diagonal_block::<W>(first, size))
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
        let rows = T::transposed_square(isa, columns);
        for (i, row) in pinned(&rows)[..size].iter().enumerate() {
            self.window(first + opaque(i), first).set(*row);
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
            *inverse = T::ONE / self.row(opaque(k))[k].get();
        }
    }
}

#[inline(always)]
fn minus<T: Scalar, const W: usize>(isa: Isa, values: [T; W], amounts: [T; W]) -> [T; W] {
    T::fma(isa, amounts, -T::ONE, values)
}

#[inline(always)]
fn scaled<T: Scalar, const W: usize>(mut values: [T; W], scales: [T; W]) -> [T; W] {
    for lane in 0..W {
        values[lane] = values[lane] * scales[lane];
    }
    values
}
