//! The normal equations of a problem with few unknowns, as one dense matrix.

use super::dense_rows::DenseRows;
use crate::matrix::kernels::invert_lower;
use crate::matrix::structure::Row;
use piazzi_base::error::Result;
use piazzi_base::memory::reserve;
use piazzi_base::simd::{Isa, load_partial, simd, specialize, strip_sum};
use piazzi_base::vectors::{add_scaled, dot};

/// A Cholesky pivot this many times smaller than its column's squared norm has lost about five digits.
/// Up to it, the normal equations give variances as good as those of QR for any purpose.
pub const SAFE_INFLATION: f64 = 1e5;

/// `[J r]ᵀ [J r]` for `n` unknowns: the lower triangle of `n + 1` rows.
#[derive(Default)]
pub struct Gram {
    n: usize,
    values: Vec<f64>,
}

impl Gram {
    pub fn new(n: usize) -> Result<Self> {
        let mut gram = Self::default();
        gram.reset(n)?;
        Ok(gram)
    }

    /// Makes it that of no rows and `n` unknowns.
    #[inline]
    pub fn reset(&mut self, n: usize) -> Result<()> {
        self.n = n;
        self.values.clear();
        reserve(&mut self.values, (n + 1) * (n + 1), "the normal equations")?;
        self.values.resize((n + 1) * (n + 1), 0.0);
        Ok(())
    }

    /// The squared norm of a column of `[J r]`.
    #[inline(always)]
    pub fn square(&self, column: usize) -> f64 {
        self.values[column * (self.n + 2)]
    }

    /// Sets `gradient = Jᵀr`, and the squared norm of each column of `J`.
    #[inline]
    pub fn read_gradient(&self, gradient: &mut [f64], squares: &mut [f64]) {
        for i in 0..self.n {
            gradient[i] = self.values[self.n * (self.n + 1) + i];
            squares[i] = self.square(i);
        }
    }

    pub fn add(&mut self, other: &Self) {
        add_scaled(&mut self.values, 1.0, &other.values);
    }

    /// Adds rows of `[J r]`, given as `n + 1` columns of whole strips.
    #[inline(always)]
    pub fn add_columns<'a>(&mut self, isa: Isa, column: impl Fn(usize) -> &'a [f64]) {
        match self.n + 1 {
            3 => add_narrow_gram::<3>(isa, column, &mut self.values),
            4 => add_narrow_gram::<4>(isa, column, &mut self.values),
            5 => add_narrow_gram::<5>(isa, column, &mut self.values),
            width => add_gram(isa, column, width, &mut self.values),
        }
    }

    /// Adds rows of a block Jacobian. The squared norm of `r` may be left out.
    pub fn add_rows<'a>(
        &mut self,
        rows: DenseRows<'a, impl Iterator<Item = Row<'a>>>,
        scratch: &mut Vec<f64>,
    ) {
        let n = self.n;
        if rows.is_one_block && n <= 8 {
            let gram = &mut self.values;
            return simd!(|isa| match n {
                1 => add_narrow_rows::<1>(isa, rows.values, rows.residuals, gram),
                2 => add_narrow_rows::<2>(isa, rows.values, rows.residuals, gram),
                3 => add_narrow_rows::<3>(isa, rows.values, rows.residuals, gram),
                4 => add_narrow_rows::<4>(isa, rows.values, rows.residuals, gram),
                5 => add_narrow_rows::<5>(isa, rows.values, rows.residuals, gram),
                6 => add_narrow_rows::<6>(isa, rows.values, rows.residuals, gram),
                7 => add_narrow_rows::<7>(isa, rows.values, rows.residuals, gram),
                _ => add_narrow_rows::<8>(isa, rows.values, rows.residuals, gram),
            });
        }
        rows.for_blocks(n, scratch, |block| {
            let height = block.len() / (n + 1);
            simd!(|isa| self.add_columns(
                isa,
                #[inline(always)]
                |j| &block[j * height..][..height]
            ));
        });
    }

    /// Sets `product = JᵀJ x`, and returns `‖J x‖²`.
    pub fn normal_product(&self, x: &[f64], product: &mut [f64]) -> f64 {
        let n = self.n;
        specialize!(n in [3, 4, 6, 7] => {
            let values = &self.values[..(n + 1) * (n + 1)];
            let x = &x[..n];
            let product = &mut product[..n];
            for i in 0..n {
                let mut sum = 0.0;
                for j in 0..n {
                    sum += values[i.max(j) * (n + 1) + i.min(j)] * x[j];
                }
                product[i] = sum;
            }
            dot(x, product)
        })
    }

    /// Sets `factor` to `JᵀJ + diag(damping) = L D Lᵀ`: the unit triangle `L` below the diagonal, `D⁻¹` on it,
    /// and `D Lᵀ` above. `n` is the number of unknowns. Returns the *inflation*: the largest ratio of a
    /// column's squared norm to its pivot. It is infinite unless all pivots are positive.
    #[inline(always)]
    fn factorize(&self, n: usize, damping: impl Fn(usize) -> f64, factor: &mut [f64]) -> f64 {
        let gram = &self.values[..(n + 1) * (n + 1)];
        let factor = &mut factor[..n * n];
        let mut is_definite = true;
        let mut inflation = 0.0;
        for j in 0..n {
            let mut pivot = gram[j * (n + 2)] + damping(j);
            for k in 0..j {
                pivot -= factor[j * n + k] * factor[k * n + j];
            }
            let inverse = 1.0 / pivot;
            let ratio = gram[j * (n + 2)] * inverse;
            is_definite &= (pivot > 0.0) & (ratio < f64::INFINITY);
            inflation = if ratio > inflation { ratio } else { inflation };
            factor[j * n + j] = inverse;
            for i in j + 1..n {
                let mut entry = gram[i * (n + 1) + j];
                for k in 0..j {
                    entry -= factor[i * n + k] * factor[k * n + j];
                }
                factor[j * n + i] = entry;
                factor[i * n + j] = entry * inverse;
            }
        }
        if is_definite { inflation } else { f64::INFINITY }
    }

    /// Sets `factor` to the inverse Cholesky factor of `JᵀJ`, and returns the inflation.
    pub fn invert(&self, factor: &mut [f64]) -> f64 {
        let n = self.n;
        let inflation = self.factorize(n, |_| 0.0, factor);
        // The Cholesky factor is L √D.
        for j in 0..n {
            let inverse_root = factor[j * n + j].sqrt();
            factor[j * n + j] = inverse_root;
            (j + 1..n).for_each(|i| factor[i * n + j] = factor[j * n + i] * inverse_root);
        }
        invert_lower(Isa::BASELINE, n, factor);
        inflation
    }

    /// Solves `(JᵀJ + diag(damping)) x = right`, and returns the inflation. `factor` is
    /// workspace of `n²` values.
    pub fn solve(&self, damping: &[f64], right: &[f64], factor: &mut [f64], x: &mut [f64]) -> f64 {
        let n = self.n;
        specialize!(n in [1, 2, 3, 4, 5, 6, 7] => {
            let damping = &damping[..n];
            let right = &right[..n];
            let x = &mut x[..n];
            let factor = &mut factor[..n * n];
            let inflation = self.factorize(n, |i| damping[i], factor);
            for i in 0..n {
                let mut sum = right[i];
                for k in 0..i {
                    sum -= factor[i * n + k] * x[k];
                }
                x[i] = sum;
            }
            for i in (0..n).rev() {
                let mut sum = x[i] * factor[i * n + i];
                for k in (i + 1..n).rev() {
                    sum -= factor[k * n + i] * x[k];
                }
                x[i] = sum;
            }
            inflation
        })
    }
}

/// Adds the outer product of each row of a row-major `J` with `N` columns, and of its residual.
/// A row fits in one strip, so all sums stay in registers.
#[inline(always)]
fn add_narrow_rows<const N: usize>(isa: Isa, values: &[f64], residuals: &[f64], gram: &mut [f64]) {
    let mut sums = [[0.0; 8]; N];
    let mut gradient = [0.0; 8];
    for (index, (row, &residual)) in values.as_chunks::<N>().0.iter().zip(residuals).enumerate() {
        // The lanes past `N` hold the next row, and their sums are dropped.
        let strip = load_partial(isa, &values[index * N..]);
        for i in 0..N {
            sums[i] = isa.fma_strip([row[i]; 8], strip, sums[i]);
        }
        gradient = isa.fma_strip([residual; 8], strip, gradient);
    }
    let gram = &mut gram[..(N + 1) * (N + 1)];
    for i in 0..N {
        for j in 0..=i {
            gram[i * (N + 1) + j] += sums[i][j];
        }
        gram[N * (N + 1) + i] += gradient[i];
    }
}

/// [`add_gram`] for so few columns that all sums stay in registers, and each value is loaded once.
#[inline(always)]
fn add_narrow_gram<'a, const N: usize>(
    isa: Isa,
    column: impl Fn(usize) -> &'a [f64],
    gram: &mut [f64],
) {
    let len = column(0).len() / 4;
    let mut columns = [&[][..]; N];
    for j in 0..N {
        columns[j] = &column(j).as_chunks::<4>().0[..len];
    }
    let mut sums = [[[0.0; 4]; N]; N];
    for row in 0..len {
        for i in 0..N {
            for j in 0..=i {
                sums[i][j] = isa.fma_lanes(columns[i][row], columns[j][row], sums[i][j]);
            }
        }
    }
    let gram = &mut gram[..N * N];
    for i in 0..N {
        for j in 0..=i {
            let [a, b, c, d] = sums[i][j];
            gram[i * N + j] += (a + c) + (b + d);
        }
    }
}

/// Adds the products of `width` columns, each of whole strips, to the lower triangle of `gram`.
#[inline(always)]
fn add_gram<'a>(isa: Isa, column: impl Fn(usize) -> &'a [f64], width: usize, gram: &mut [f64]) {
    for i in 0..width {
        // Several products at a time share their loads, and hide each other's latency.
        for first in (0..=i).step_by(4) {
            let sums = &mut gram[i * width + first..];
            match i - first {
                0 => add_products::<1>(isa, column(i), &column, first, sums),
                1 => add_products::<2>(isa, column(i), &column, first, sums),
                2 => add_products::<3>(isa, column(i), &column, first, sums),
                _ => add_products::<4>(isa, column(i), &column, first, sums),
            }
        }
    }
}

#[inline(always)]
fn add_products<'a, const N: usize>(
    isa: Isa,
    own: &[f64],
    column: &impl Fn(usize) -> &'a [f64],
    first: usize,
    totals: &mut [f64],
) {
    let own = own.as_chunks::<8>().0;
    let mut others = [own; N];
    let mut sums = [[0.0; 8]; N];
    for k in 0..N {
        others[k] = &column(first + k).as_chunks().0[..own.len()];
    }
    for strip in 0..own.len() {
        for k in 0..N {
            sums[k] = isa.fma_strip(own[strip], others[k][strip], sums[k]);
        }
    }
    for k in 0..N {
        totals[k] += strip_sum(sums[k]);
    }
}
