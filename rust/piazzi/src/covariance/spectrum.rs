//! The singular values of a few columns, which keep the digits that their normal equations lose.

use piazzi_base::error::Result;
use piazzi_base::vectors::{dot, norm};
use piazzi_linear::{Triangle, singular_pairs};

/// A gradient with this fraction of its scaled length in the null space still belongs to a determined
/// quantity. Numeric derivatives are some hundred times as accurate.
const NULL_FRACTION: f64 = 1e-6;

/// Coordinates `x = T x'` in which some columns are orthogonal.
#[derive(Clone, Debug)]
pub(crate) struct Spectrum {
    /// The columns of `T`: the right singular vectors of the scaled columns, in the units of `x`.
    pub axes: Vec<Vec<f64>>,
    /// The norms of the new columns, in descending order.
    pub values: Vec<f64>,
    /// How many of them are information.
    pub rank: usize,
}

impl Spectrum {
    /// From the triangle of `n` columns. A scaled eigenvalue below `threshold` counts as zero.
    pub fn new(triangle: &Triangle, n: usize, threshold: f64) -> Result<Self> {
        let length =
            |j: usize| (0..=j).fold(0.0, |length: f64, i| length.hypot(triangle.row(i)[j]));
        let norms: Vec<f64> =
            (0..n).map(length).map(|norm| if norm > 0.0 { norm } else { 1.0 }).collect();
        let pairs = if n == 0 {
            Vec::new()
        } else {
            singular_pairs(n, &|i, j| triangle.row(i)[j] / norms[j])?
        };
        let unscaled = |vector: &Vec<f64>| {
            vector.iter().zip(&norms).map(|(entry, norm)| entry / norm).collect()
        };
        Ok(Self {
            rank: pairs.iter().take_while(|(value, _)| value * value >= threshold).count(),
            axes: pairs.iter().map(|(_, vector)| unscaled(vector)).collect(),
            values: pairs.iter().map(|(value, _)| *value).collect(),
        })
    }

    /// Replaces a row `g` by `g T`.
    pub fn transform(&self, row: &mut [f64]) {
        let new: Vec<f64> = self.axes.iter().map(|axis| dot(row, axis)).collect();
        row.copy_from_slice(&new);
    }

    /// Replaces a column `x'` by `T x'`.
    pub fn restore(&self, column: &mut [f64]) {
        let entry =
            |i: usize| self.axes.iter().zip(&*column).map(|(axis, weight)| axis[i] * weight).sum();
        let old: Vec<f64> = (0..column.len()).map(entry).collect();
        column.copy_from_slice(&old);
    }

    /// Whether a coordinate of `x` stays in place along the null space.
    pub fn determines(&self, coordinate: usize) -> bool {
        let mut gradient = vec![0.0; self.axes.len()];
        gradient[coordinate] = 1.0;
        self.transform_gradient(&mut gradient)
    }

    /// As `transform` for a gradient, less its part in the null space. Returns whether that was negligible.
    pub fn transform_gradient(&self, gradient: &mut [f64]) -> bool {
        self.transform(gradient);
        let is_undetermined = norm(&gradient[self.rank..]) > NULL_FRACTION * norm(gradient);
        gradient[self.rank..].fill(0.0);
        !is_undetermined
    }
}
