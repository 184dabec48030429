//! The dense kernels of the factorization.
//!
//! Most updates in a sparse factor are too small for a packing matrix product to pay, and end in a
//! scatter. These kernels work on the panels where they lie, and subtract straight from registers.

use crate::runtime::simd::{Isa, opaque};
use std::ops::{Div, Mul, Neg, Range, Sub};

/// The precision of a factor.
pub(crate) trait Scalar:
    bytemuck::Pod
    + Send
    + Sync
    + PartialOrd
    + Neg<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
{
    const ZERO: Self;
    const IS_DOUBLE: bool;
    fn from_f64(value: f64) -> Self;
    fn to_f64(self) -> f64;
    fn sqrt(self) -> Self;
    fn fma(isa: Isa, a: Self, b: Self, c: Self) -> Self;
    fn fma_strip(isa: Isa, a: [Self; 8], b: Self, c: [Self; 8]) -> [Self; 8];
}

macro_rules! scalars {
    ($($type:ty),+) => {$(
        impl Scalar for $type {
            const ZERO: Self = 0.0;
            const IS_DOUBLE: bool = size_of::<Self>() == 8;
            #[inline(always)]
            fn from_f64(value: f64) -> Self { value as Self }
            #[inline(always)]
            fn to_f64(self) -> f64 { self.into() }
            #[inline(always)]
            fn sqrt(self) -> Self { self.sqrt() }
            #[inline(always)]
            fn fma_strip(isa: Isa, a: [Self; 8], b: Self, mut c: [Self; 8]) -> [Self; 8] {
                if let (Ok(a), Ok(c)) = (bytemuck::try_cast(a), bytemuck::try_cast(c)) {
                    return bytemuck::cast(isa.fma_strip(a, [b.into(); 8], c));
                }
                for lane in 0..8 {
                    c[lane] = Self::fma(isa, a[lane], b, c[lane]);
                }
                c
            }
            #[inline(always)]
            fn fma(isa: Isa, a: Self, b: Self, c: Self) -> Self { if isa.fuses() { a.mul_add(b, c) } else { a * b + c } }
        }
    )+};
}
scalars!(f32, f64);

/// The storage of one panel, unchecked, since threads interleave their rows in it.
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
    /// `storage` must be a panel of this shape with its padding, valid while the view is used. The
    /// row and column indices given to the kernels must lie within the panel. While a kernel runs,
    /// no other thread may write a source, or touch the rows of the target that it was given.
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
        assert!(column * self.stride + row + N <= self.len);
        // SAFETY: within the panel and its padding, by the contract of `new`.
        unsafe { self.start.add(column * self.stride + row).cast() }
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
    pub fn set(self, (row, column): (usize, usize), value: f64) {
        self.store(row, column, [T::from_f64(value)]);
    }

    #[inline(always)]
    fn subtract<const N: usize>(self, row: usize, column: usize, amounts: &[T]) {
        let mut values = self.load::<N>(row, column);
        for lane in 0..N {
            values[lane] = values[lane] - amounts[lane];
        }
        self.store(row, column, values);
    }

    /// `A[row.., ..depth] A[across, ..depth]ᵀ` for `8 V` rows, by column.
    #[inline(always)]
    fn tile<const V: usize, const N: usize>(
        self,
        isa: Isa,
        row: usize,
        across: [usize; N],
        depth: usize,
    ) -> [[[T; 8]; V]; N] {
        let mut sums = [[[T::ZERO; 8]; V]; N];
        for k in 0..depth {
            let mut down = [[T::ZERO; 8]; V];
            for v in 0..V {
                down[v] = self.load(row + 8 * v, opaque(k));
            }
            for j in 0..N {
                let factor = self.get(across[j], k);
                for v in 0..V {
                    sums[j][v] = T::fma_strip(isa, down[v], factor, sums[j][v]);
                }
            }
        }
        sums
    }

    /// Subtracts `source[rows] source[columns]ᵀ` from this panel, at least on and below its
    /// diagonal. `places` holds, for each row of `source`, its row here.
    #[inline(always)]
    pub fn update(
        self,
        isa: Isa,
        source: Self,
        rows: Range<usize>,
        columns: Range<usize>,
        places: &[u32],
    ) {
        let mut row = rows.start;
        while row < rows.end {
            row += match rows.end - row {
                17.. if isa == Isa::Avx512 => self.update_rows::<3>(
                    isa,
                    source,
                    row..rows.end.min(row + 24),
                    &columns,
                    places,
                ),
                9.. if isa == Isa::Avx512 => {
                    self.update_rows::<2>(isa, source, row..rows.end, &columns, places)
                }
                _ => {
                    self.update_rows::<1>(isa, source, row..rows.end.min(row + 8), &columns, places)
                }
            };
        }
    }

    #[inline(always)]
    fn update_rows<const V: usize>(
        self,
        isa: Isa,
        source: Self,
        rows: Range<usize>,
        columns: &Range<usize>,
        places: &[u32],
    ) -> usize {
        let mut column = columns.start;
        let end = columns.end.min(rows.end);
        while column < end {
            column += match end - column {
                4.. if isa != Isa::Baseline => self.update_tile::<V, 6>(
                    isa,
                    source,
                    &rows,
                    column..end.min(column + 6),
                    places,
                ),
                _ => self.update_tile::<V, 3>(
                    isa,
                    source,
                    &rows,
                    column..end.min(column + 3),
                    places,
                ),
            };
        }
        rows.len()
    }

    #[inline(always)]
    fn update_tile<const V: usize, const N: usize>(
        self,
        isa: Isa,
        source: Self,
        rows: &Range<usize>,
        columns: Range<usize>,
        places: &[u32],
    ) -> usize {
        let sums = source.tile::<V, N>(
            isa,
            rows.start,
            std::array::from_fn(|j| columns.start + j),
            source.width,
        );
        let targets = &places[columns.clone()];
        let places = &places[rows.clone()];
        // The rows land in runs, of at least a block each.
        let mut done = 0;
        while done < places.len() {
            let row = places[done] as usize;
            let runs = |len: usize| {
                places.get(done + len - 1).is_some_and(|&last| last as usize == row + len - 1)
            };
            macro_rules! subtract {
                ($len:literal) => {{
                    for (sums, &target) in sums.iter().zip(targets) {
                        self.subtract::<$len>(
                            row,
                            target as usize,
                            &sums.as_flattened()[done..done + $len],
                        );
                    }
                    $len
                }};
            }
            done += match () {
                _ if runs(8) => subtract!(8),
                _ if runs(4) => subtract!(4),
                _ if runs(2) => subtract!(2),
                _ => subtract!(1),
            };
        }
        columns.len()
    }

    /// Factorizes the diagonal block, and sets `inverses` to the reciprocals of its diagonal.
    /// Returns whether it is positive definite.
    #[inline(always)]
    pub fn factorize_diagonal(self, isa: Isa, inverses: &mut [T]) -> bool {
        let mut definite = true;
        for first in (0..self.width).step_by(8) {
            let end = self.width.min(first + 8);
            // Eight rows at a time: their part left of the diagonal, and then their own triangle.
            if first > 0 {
                self.substitute::<1>(isa, first..end, first, inverses);
                self.update(isa, Self { width: first, ..self }, first..end, first..end, &IN_PLACE);
            }
            for j in first..end {
                for i in j..end {
                    let mut sum = self.get(i, j);
                    for k in first..j {
                        sum = T::fma(isa, -self.get(i, opaque(k)), self.get(j, k), sum);
                    }
                    if i == j {
                        definite &= sum > T::ZERO;
                        inverses[j] = T::from_f64(1.0) / sum.sqrt();
                    }
                    self.store(i, j, [sum * inverses[j]]);
                }
            }
        }
        definite
    }

    /// Finishes `rows` below the factorized diagonal block: `A ← A L⁻ᵀ`. Unless their number is a
    /// multiple of 24, it reads up to seven rows past their end.
    #[inline(always)]
    pub fn finish_rows(self, isa: Isa, rows: Range<usize>, inverses: &[T]) {
        let mut row = rows.start;
        while isa == Isa::Avx512 && rows.end.saturating_sub(row) > 16 {
            self.substitute::<3>(isa, row..rows.end.min(row + 24), self.width, inverses);
            row += 24;
        }
        while row < rows.end {
            self.substitute::<1>(isa, row..rows.end.min(row + 8), self.width, inverses);
            row += 8;
        }
    }

    /// Forward substitution on the first `width` columns of up to `8 V` rows.
    #[inline(always)]
    fn substitute<const V: usize>(
        self,
        isa: Isa,
        rows: Range<usize>,
        width: usize,
        inverses: &[T],
    ) {
        const N: usize = 4;
        for first in (0..width).step_by(N) {
            let across = std::array::from_fn(|j| (first + j).min(width - 1));
            let mut sums = self.tile::<V, N>(isa, rows.start, across, first);
            for j in 0..N {
                if first + j == width {
                    break;
                }
                for v in 0..V {
                    let row = rows.start + 8 * v;
                    let mut values = self.load::<8>(row, first + j);
                    for lane in 0..8 {
                        values[lane] = (values[lane] - sums[j][v][lane]) * inverses[first + j];
                    }
                    for later in j + 1..N {
                        let factor = self.get(across[later], first + j);
                        sums[later][v] = T::fma_strip(isa, values, factor, sums[later][v]);
                    }
                    if row + 8 <= rows.end {
                        self.store(row, first + j, values);
                    } else {
                        (row..rows.end)
                            .zip(values)
                            .for_each(|(row, value)| self.store(opaque(row), first + j, [value]));
                    }
                }
            }
        }
    }
}

/// The places of a panel's own rows when it updates itself.
static IN_PLACE: [u32; super::symbolic::MAX_PANEL_WIDTH] = {
    let mut places = [0; super::symbolic::MAX_PANEL_WIDTH];
    let mut row = 0;
    while row < places.len() {
        places[row] = row as u32;
        row += 1;
    }
    places
};
