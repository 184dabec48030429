//! Products with the cells of a Jacobian, many of one shape at a time.
//!
//! A cell is so small that finding it, and the code for its shape, would take longer than its arithmetic. So rows
//! are taken in *runs* of one shape, and a kernel goes down one *stripe* of a run: the first cell of each row, or the
//! second, and so on.

use super::kernels::{array, for_strips};
use piazzi_base::indexing::{Strided, slice_at, slice_at_mut};
use piazzi_base::memory::prefetch_ahead;
use piazzi_base::simd::{opaque, simd};

/// Consecutive rows of one chunk whose cells have the same sizes.
#[derive(Clone, Copy)]
pub struct RowRun<'a> {
    pub len: usize,
    pub height: usize,
    /// The number of cells in a row, and of values.
    pub arity: usize,
    pub row_len: usize,
    /// Where its residuals start among all, and its values within its chunk.
    pub first_residual: usize,
    pub first_value: usize,
    /// The column block of each cell, row after row, and the first column of each block.
    pub(super) blocks: &'a [u32],
    pub(super) columns: &'a [u32],
}

/// The cells at one position in the rows of a run.
#[derive(Clone, Copy)]
pub struct Stripe<'a> {
    pub run: RowRun<'a>,
    pub position: usize,
    pub width: usize,
    /// The values of the chunk, and where its first cell starts in them.
    pub values: &'a [f64],
    pub first_value: usize,
}

/// Consecutive entries of a vector over the columns.
pub struct Subvector<V> {
    pub first_column: usize,
    pub values: V,
}

impl<'a> RowRun<'a> {
    /// The stripes, given the values of the run's chunk.
    #[inline(always)]
    pub fn stripes(self, values: &'a [f64]) -> impl Iterator<Item = Stripe<'a>> + Clone {
        let mut end = self.first_value;
        (0..self.arity).map(move |position| {
            let block = self.blocks[position] as usize;
            let width = (self.columns[block + 1] - self.columns[block]) as usize;
            let first_value = end;
            end += self.height * width;
            Stripe { run: self, position, width, values, first_value }
        })
    }

    /// The column blocks of each row.
    #[inline(always)]
    pub fn rows(self) -> impl Iterator<Item = &'a [u32]> {
        (0..self.len).map(move |row| slice_at(self.blocks, row * self.arity, self.arity))
    }

    /// Its residuals, in a vector that starts at the residual `first`.
    #[inline(always)]
    pub fn residuals(&self, first: usize) -> std::ops::Range<usize> {
        self.first_residual - first..self.first_residual - first + self.len * self.height
    }
}

/// Runs `$body` for each strip of a stripe's columns, as [`for_strips`] does. For observations in an image and for
/// edges between poses, `$height` is a constant too.
macro_rules! for_stripe_strips {
    ($stripe:expr, |$height:ident, $start:ident, $N:ident| $body:block) => {
        match ($stripe.run.height, $stripe.width) {
            (3, 3) => for_stripe_strips!(@ 3, $height, $start, $N, $body),
            (6, 6) => for_stripe_strips!(@ 6, $height, $start, $N, $body),
            (2, width) => {
                let $height: usize = 2;
                for_strips!(width, |$start, $N| $body)
            }
            ($height, width) => for_strips!(width, |$start, $N| $body),
        }
    };
    (@ $size:literal, $height:ident, $start:ident, $N:ident, $body:block) => {{
        const $N: usize = $size;
        let $height: usize = $size;
        let $start: usize = 0;
        $body
    }};
}

/// `N` columns of each cell of a stripe.
#[derive(Clone, Copy)]
pub struct StripeStrip<'a, const N: usize> {
    blocks: Strided<'a, u32, 1>,
    columns: &'a [u32],
    start: usize,
    values: Strided<'a, f64, N>,
}

impl<const N: usize> StripeStrip<'_, N> {
    /// The column block of cell `i`.
    #[inline(always)]
    pub fn block(&self, i: usize) -> usize {
        self.blocks.get(i, 0)[0] as usize
    }

    /// Its first column in cell `i`, counted from the column `origin`.
    #[inline(always)]
    pub fn column(&self, i: usize, origin: usize) -> usize {
        (self.columns[self.block(i)] as usize).wrapping_add(self.start.wrapping_sub(origin))
    }

    /// Row `k` of cell `i`.
    #[inline(always)]
    pub fn row(&self, i: usize, k: usize) -> [f64; N] {
        let row = self.values.get(i, opaque(k));
        if k * N % 8 < N {
            prefetch_ahead(&row[..1]);
        }
        *row
    }
}

impl<'a> Stripe<'a> {
    /// The first column of its first cell.
    #[inline(always)]
    pub fn first_column(&self) -> usize {
        self.run.columns[self.run.blocks[self.position] as usize] as usize
    }

    /// The `N` columns from `start` on. `height` is the run's, which the caller may know as a constant.
    #[inline(always)]
    pub fn strip<const N: usize>(&self, height: usize, start: usize) -> StripeStrip<'a, N> {
        let RowRun { len, arity, row_len, blocks, columns, .. } = self.run;
        StripeStrip {
            blocks: Strided::new(&blocks[self.position..], [len, 1], [arity, 0]),
            columns,
            start,
            values: Strided::new(
                &self.values[self.first_value + start..],
                [len, height],
                [row_len, self.width],
            ),
        }
    }

    /// `y += A x`, where `y` has the residuals of the run.
    pub fn multiply(&self, x: Subvector<&[f64]>, y: &mut [f64]) {
        simd!(|isa| for_stripe_strips!(self, |height, start, N| {
            let cells = self.strip::<N>(height, start);
            for i in 0..self.run.len {
                let x = array::<N>(slice_at(x.values, cells.column(i, x.first_column), N), 0);
                for (k, y) in slice_at_mut(y, i * height, height).iter_mut().enumerate() {
                    let a = cells.row(i, k);
                    let mut sum = *y;
                    for lane in 0..N {
                        sum = isa.fma(a[lane], x[lane], sum);
                    }
                    *y = sum;
                }
            }
        }));
    }

    /// `x += Aᵀ y`.
    pub fn multiply_transposed(&self, y: &[f64], x: Subvector<&mut [f64]>) {
        simd!(|isa| for_stripe_strips!(self, |height, start, N| {
            let cells = self.strip::<N>(height, start);
            for i in 0..self.run.len {
                let x = slice_at_mut(x.values, cells.column(i, x.first_column), N);
                let mut sum = array::<N>(x, 0);
                for (k, &y) in slice_at(y, i * height, height).iter().enumerate() {
                    sum = isa.fma_lanes(cells.row(i, k), [y; N], sum);
                }
                x.copy_from_slice(&sum);
            }
        }));
    }

    /// `gradient += Aᵀ residuals`, and adds each column's squared norm to `squares`, which has the same columns.
    pub fn add_gradient_and_squares(
        &self,
        residuals: &[f64],
        gradient: Subvector<&mut [f64]>,
        squares: &mut [f64],
    ) {
        let Subvector { first_column, values: gradient } = gradient;
        simd!(|isa| {
            let squares = &mut squares[..gradient.len()];
            for_stripe_strips!(self, |height, start, N| {
                let cells = self.strip::<N>(height, start);
                for i in 0..self.run.len {
                    let column = cells.column(i, first_column);
                    let gradient = slice_at_mut(gradient, column, N);
                    let squares = slice_at_mut(squares, column, N);
                    let mut sum = array::<N>(gradient, 0);
                    let mut square = array::<N>(squares, 0);
                    for (k, &residual) in slice_at(residuals, i * height, height).iter().enumerate()
                    {
                        let a = cells.row(i, k);
                        sum = isa.fma_lanes(a, [residual; N], sum);
                        square = isa.fma_lanes(a, a, square);
                    }
                    gradient.copy_from_slice(&sum);
                    squares.copy_from_slice(&square);
                }
            })
        });
    }
}
