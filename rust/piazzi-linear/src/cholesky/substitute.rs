//! Forward and back substitution with one panel of a factor.

use super::scalar::Scalar;
use super::symbolic::{MAX_PANEL_WIDTH, padded_width, stride_for};
use piazzi_base::indexing::slice_at;
use piazzi_base::memory::prefetch;
use piazzi_base::simd::{Isa, opaque, simd};

/// How many values ahead of the current row the factor is fetched.
const LOOKAHEAD: isize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Forward = 1,
    Backward = -1,
}

/// A finished panel of `L`.
pub(super) struct FinishedPanel<'a, T> {
    pub rows: &'a [u32],
    pub values: &'a [T],
    /// The reciprocals of its diagonal.
    pub inverses: &'a [T],
}

impl<T: Scalar> FinishedPanel<'_, T> {
    /// Forwards, solves for the panel's unknowns and subtracts their effect on the later ones. Backwards, solves for
    /// them given the later ones.
    pub fn substitute(&self, direction: Direction, x: &mut [f64]) {
        simd!(|isa| {
            macro_rules! substitute {
                ($width:expr, $capacity:expr) => {{
                    let mut own = [0.0; $capacity];
                    let own = &mut own[..padded_width($width)];
                    match direction {
                        Direction::Forward => self.forward(isa, $width, own, x),
                        Direction::Backward => self.backward(isa, $width, own, x),
                    }
                }};
            }
            // The unknowns of a narrow panel stay in registers.
            match self.inverses.len() {
                3 if T::IS_DOUBLE => substitute!(3, 4),
                6 if T::IS_DOUBLE => substitute!(6, 8),
                9 if T::IS_DOUBLE => substitute!(9, 12),
                12 if T::IS_DOUBLE => substitute!(12, 12),
                width => substitute!(width, MAX_PANEL_WIDTH),
            }
        });
    }

    /// The first `len` values of a row.
    #[inline(always)]
    fn row(&self, width: usize, row: usize, len: usize) -> &[T] {
        slice_at(self.values, row * stride_for(width), len)
    }

    /// `own` starts as zeros for a padded row.
    #[inline(always)]
    fn forward(&self, isa: Isa, width: usize, own: &mut [f64], x: &mut [f64]) {
        let unknowns = &mut x[self.rows[0] as usize..][..width];
        for j in 0..width {
            let row = self.row(width, j, own.len());
            // The last few were stored too recently to be loaded as a vector.
            let settled = if width > 12 { j.saturating_sub(2) / 4 * 4 } else { 0 };
            let mut sum = unknowns[j] - product(isa, &row[..settled], &own[..settled]);
            for k in settled..j {
                sum = isa.fma(-row[k].to_f64(), own[k], sum);
            }
            own[j] = sum * self.inverses[j].to_f64();
            unknowns[j] = own[j];
        }
        for (row, &unknown) in (width..).zip(&self.rows[width..]) {
            x[opaque(unknown) as usize] -= product(isa, self.row(width, row, own.len()), own);
        }
    }

    #[inline(always)]
    fn backward(&self, isa: Isa, width: usize, own: &mut [f64], x: &mut [f64]) {
        let first = self.rows[0] as usize;
        own[..width].copy_from_slice(&x[first..][..width]);
        for row in (width..self.rows.len()).rev() {
            let known = x[opaque(self.rows[row]) as usize];
            subtract_multiple(isa, own, known, self.row(width, row, own.len()));
        }
        let unknowns = &mut x[first..][..width];
        for j in (0..width).rev() {
            unknowns[j] = own[j] * self.inverses[j].to_f64();
            // Whole vectors also spoil entries from `j` on, which are no longer needed.
            let len = j.next_multiple_of(8).min(own.len());
            subtract_multiple(isa, &mut own[..len], unknowns[j], self.row(width, j, len));
        }
    }
}

/// Loads part of a row, and asks for what a pass in this direction will come to.
#[inline(always)]
fn fetch<T: Scalar, const N: usize>(values: &[T; N], direction: Direction) -> [f64; N] {
    prefetch(values.as_ptr().wrapping_offset(direction as isize * LOOKAHEAD), 1);
    let mut wide = [0.0; N];
    for lane in 0..N {
        wide[lane] = values[lane].to_f64();
    }
    wide
}

/// The dot product of two slices whose length is a multiple of four.
#[inline(always)]
fn product<T: Scalar>(isa: Isa, row: &[T], x: &[f64]) -> f64 {
    let (row_strips, row_rest) = row.as_chunks::<8>();
    let (x_strips, x_rest) = x.as_chunks::<8>();
    let mut quad = [-0.0; 4];
    if !row_strips.is_empty() {
        let mut sums = [-0.0; 8];
        for (row, x) in row_strips.iter().zip(x_strips) {
            sums = isa.fma_strip(fetch(opaque(row), Direction::Forward), *x, sums);
        }
        for lane in 0..4 {
            quad[lane] = sums[lane] + sums[lane + 4];
        }
    }
    if let (Some(row), Some(x)) = (row_rest.first_chunk::<4>(), x_rest.first_chunk()) {
        quad = isa.fma_lanes(fetch(row, Direction::Forward), *x, quad);
    }
    (quad[0] + quad[2]) + (quad[1] + quad[3])
}

/// `x -= factor * row`, for slices whose length is a multiple of four.
#[inline(always)]
fn subtract_multiple<T: Scalar>(isa: Isa, x: &mut [f64], factor: f64, row: &[T]) {
    let (row_strips, row_rest) = row.as_chunks::<8>();
    let (x_strips, x_rest) = x.as_chunks_mut::<8>();
    for (row, x) in row_strips.iter().zip(x_strips) {
        *x = isa.fma_strip(fetch(opaque(row), Direction::Backward), [-factor; 8], *x);
    }
    if let (Some(row), Some(x)) = (row_rest.first_chunk::<4>(), x_rest.first_chunk_mut()) {
        *x = isa.fma_lanes(fetch(row, Direction::Backward), [-factor; 4], *x);
    }
}
