//! A dense QR factorization that takes its rows a block at a time.
//!
//! Only `R` is kept, so a million rows need no more memory than one block. The right side rides along
//! as the last column. Householder reflections make the result independent of column scaling.

use piazzi_base::error::Result;
use piazzi_base::memory::zeroed_vec;
use piazzi_base::simd::simd;
use piazzi_base::vectors::{add_scaled, all_finite, dot, dot_in};

/// `[R  Qᵀr]` for a matrix `[J  r]` with `n` unknowns: `n` rows of `n + 1`, row-major.
#[derive(Clone, Default)]
pub struct Triangle {
    n: usize,
    values: Vec<f64>,
}

impl Triangle {
    /// The rows that callers fold at a time.
    pub const BLOCK: usize = 64;

    pub fn new(n: usize) -> Result<Self> {
        Ok(Self {
            n,
            values: zeroed_vec(
                n * (n + 1),
                "a dense QR factorization; a sparse linear solver needs less",
            )?,
        })
    }

    /// Makes it that of no rows and `n` unknowns, which must be few.
    pub fn reset(&mut self, n: usize) {
        self.n = n;
        self.values.clear();
        self.values.resize(n * (n + 1), 0.0);
    }

    /// Sets `product = RᵀR x`, and returns `‖R x‖²`.
    pub fn normal_product(&self, x: &[f64], product: &mut [f64]) -> f64 {
        product.fill(0.0);
        let add_row = |i: usize| {
            let row = &self.row(i)[..self.n];
            let y = dot(row, x);
            add_scaled(product, y, row);
            y * y
        };
        (0..self.n).map(add_row).sum()
    }

    #[inline]
    pub fn clear(&mut self) {
        self.values.fill(0.0);
    }

    /// Row `i`, ending with its entry of `Qᵀr`.
    #[inline(always)]
    pub fn row(&self, i: usize) -> &[f64] {
        &self.values[i * (self.n + 1)..][..self.n + 1]
    }

    #[inline]
    pub fn row_mut(&mut self, i: usize) -> &mut [f64] {
        &mut self.values[i * (self.n + 1)..][..self.n + 1]
    }

    /// Adds rows, given as `n + 1` columns one after another, and destroys them.
    pub fn fold(&mut self, columns: &mut [f64]) {
        let n = self.n;
        let height = columns.len() / (self.n + 1);
        simd!(|isa| for j in 0..n {
            let (pivot, rest) = columns[j * height..].split_at_mut(height);
            let below = dot_in(isa, pivot, pivot);
            if below == 0.0 {
                continue;
            }
            // The reflection along v = (top - diagonal, pivot) leaves only `diagonal`.
            let row = &mut self.values[j * (n + 1)..][j..=n];
            let diagonal = -(isa.fma(row[0], row[0], below).sqrt().copysign(row[0]));
            let head = row[0] - diagonal;
            let inverse_head = 1.0 / head;
            let inverse_diagonal = 1.0 / diagonal;
            row[0] = diagonal;
            for (top, column) in row[1..].iter_mut().zip(rest.chunks_exact_mut(height)) {
                let factor =
                    isa.fma(dot_in(isa, pivot, column), inverse_head, *top) * inverse_diagonal;
                *top = isa.fma(factor, head, *top);
                for (entry, v) in column.iter_mut().zip(&*pivot) {
                    *entry = isa.fma(factor, *v, *entry);
                }
            }
        });
    }

    /// Adds the rows of `other`, with its right side moved by `R shift`.
    pub fn fold_triangle(&mut self, other: &Self, shift: Option<&[f64]>, scratch: &mut Vec<f64>) {
        let n = self.n;
        for first in (0..n).step_by(Self::BLOCK) {
            let height = Self::BLOCK.min(n - first);
            scratch.clear();
            scratch.resize(height * (n + 1), 0.0);
            for i in 0..height {
                let row = other.row(first + i);
                (first + i..=n).for_each(|j| scratch[j * height + i] = row[j]);
                scratch[n * height + i] += shift.map_or(0.0, |shift| dot(&row[..n], shift));
            }
            self.fold(scratch);
        }
    }

    /// Makes this the factorization of `undamped` with the rows `diag(√damping)` added.
    pub fn set_damped(
        &mut self,
        undamped: &Self,
        damping: impl Fn(usize) -> f64,
        shift: Option<&[f64]>,
        scratch: &mut Vec<f64>,
    ) {
        // With the damping on top, even a huge one costs no accuracy.
        self.clear();
        (0..self.n).for_each(|i| self.values[i * (self.n + 2)] = damping(i).sqrt());
        self.fold_triangle(undamped, shift, scratch);
    }

    /// Solves `min ‖J (x - shift) - r‖² + xᵀ diag(damping) x` for the problem in `undamped`, using
    /// `self` as workspace. Returns false if that has no unique solution.
    pub fn solve_damped(
        &mut self,
        undamped: &Self,
        damping: &[f64],
        shift: Option<&[f64]>,
        x: &mut [f64],
        scratch: &mut Vec<f64>,
    ) -> bool {
        let n = self.n;
        self.set_damped(undamped, |i| damping[i], shift, scratch);
        for i in (0..n).rev() {
            let row = self.row(i);
            x[i] = (row[n] - dot(&row[i + 1..n], &x[i + 1..])) / row[i];
        }
        all_finite(x)
    }
}
