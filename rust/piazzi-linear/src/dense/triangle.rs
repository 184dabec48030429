//! A dense QR factorization that takes its rows a block at a time.
//!
//! Only `R` is kept, so a million rows need no more memory than one block. The right side rides along
//! as the last column. Householder reflections make the result independent of column scaling.

use piazzi_base::error::Result;
use piazzi_base::memory::zeroed_vec;
use piazzi_base::simd::simd;
use piazzi_base::vectors::{add_scaled, all_finite, dot, dot_in, norm};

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

    /// Whether a pivot is at most `ratio` times the norm of its column.
    pub fn has_small_pivot(&self, ratio: f64) -> bool {
        (0..self.n).any(|j| self.row(j)[j].abs() <= ratio * self.column_norm(j))
    }

    fn column_norm(&self, j: usize) -> f64 {
        (0..=j).map(|i| self.row(i)[j].powi(2)).sum::<f64>().sqrt()
    }

    /// Makes this the factorization of `whole` without the directions whose singular values are below
    /// `resolution`, with every column scaled to length 1. Returns whether there are any.
    ///
    /// Such a singular value σ is only the error of the Jacobian. The residuals still have a component r along
    /// it, so a damping λ gives the step σ r / (σ² + λ), which has no limit as λ falls. Reflections with column
    /// pivoting (Businger and Golub, 1965) gather those directions in the last rows, which are left out.
    pub fn set_truncated(&mut self, whole: &Self, resolution: f64, columns: &mut Vec<f64>) -> bool {
        let n = whole.n;
        // The columns of `[R  Qᵀr]`, then their norms, and then a reflection's vector.
        columns.clear();
        columns.extend((0..=n).flat_map(|j| (0..n).map(move |i| whole.row(i)[j])));
        columns.extend((0..n).map(|j| whole.column_norm(j)));
        columns.resize(n * (n + 3), 0.0);
        let (matrix, rest) = columns.split_at_mut(n * (n + 1));
        let (norms, reflector) = rest.split_at_mut(n);
        let mut rank = 0;
        while rank < n {
            let remainder = |j: usize| &matrix[j * n..][rank..n];
            let length =
                |j: usize| if norms[j] > 0.0 { norm(remainder(j)) / norms[j] } else { 0.0 };
            let (pivot, longest) =
                (0..n).map(|j| (j, length(j))).fold((0, 0.0), |a, b| if b.1 > a.1 { b } else { a });
            if longest <= resolution {
                break;
            }
            // The reflection along v = a + sign(a₀) ‖a‖ e₀ takes the pivot's remainder a to a multiple of e₀.
            let reflector = &mut reflector[rank..];
            reflector.iter_mut().zip(remainder(pivot)).for_each(|(v, a)| *v = a / norms[pivot]);
            reflector[0] += longest.copysign(reflector[0]);
            let scale = -2.0 / dot(reflector, reflector);
            for column in matrix.chunks_exact_mut(n) {
                let overlap = dot(&column[rank..], reflector);
                add_scaled(&mut column[rank..], scale * overlap, reflector);
            }
            rank += 1;
        }
        if rank == n {
            return false;
        }
        matrix.chunks_exact_mut(n).for_each(|column| column[rank..].fill(0.0));
        self.reset(n);
        self.fold(matrix);
        true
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_truncated_triangle_gives_the_solution_of_least_norm_at_any_damping() {
        // Two equal columns u, and r = 6 u + a part that is perpendicular to u. So x = (3, 3).
        let u = [0.1, 0.7, 0.3];
        let r = [0.6 + 7.0, 4.2 - 1.0, 1.8];
        let mut whole = Triangle::new(2).unwrap();
        whole.fold(&mut [u, u.map(|value| value * (1.0 + 1e-15 * value)), r].concat());
        let mut truncated = Triangle::default();
        assert!(truncated.set_truncated(&whole, 1e-13, &mut Vec::new()));
        let mut x = [0.0; 2];
        assert!(whole.solve_damped(&truncated, &[1e-24; 2], None, &mut x, &mut Vec::new()));
        // Rounding leaves ε / √λ along the null space.
        assert!(x.iter().all(|x| (x - 3.0).abs() < 1e-3), "{x:?}");
    }
}
