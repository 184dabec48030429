//! Information matrices, each row-major.

use super::Edges;
use nalgebra::DMatrix;

fn matrix(entries: &[f64]) -> DMatrix<f64> {
    let n = entries.len().isqrt();
    DMatrix::from_row_slice(n, n, entries)
}

/// The places of the upper triangle, row by row.
pub(super) fn upper_triangle(n: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..n).flat_map(move |i| (i..n).map(move |j| (i, j)))
}

/// The symmetric `n × n` matrix with `entries` at `places`, and zeros elsewhere.
pub(super) fn symmetric(
    n: usize,
    places: impl IntoIterator<Item = (usize, usize)>,
    entries: &[f64],
) -> Vec<f64> {
    let mut matrix = vec![0.0; n * n];
    for ((i, j), &entry) in places.into_iter().zip(entries) {
        matrix[i * n + j] = entry;
        matrix[j * n + i] = entry;
    }
    matrix
}

pub(super) fn is_positive_definite(entries: &[f64]) -> bool {
    matrix(entries).cholesky().is_some()
}

/// The information of a covariance, if that is positive definite.
pub(super) fn from_covariance(covariance: &[f64]) -> Option<Vec<f64>> {
    let inverse = matrix(covariance).cholesky()?.inverse();
    Some(((&inverse + inverse.transpose()) / 2.0).as_slice().to_vec())
}

/// An `R` whose `RᵀR` is the positive semi-definite matrix nearest to `information`, and whether that
/// differs from it by more than rounding.
pub(super) fn root(information: &[f64]) -> (Vec<f64>, bool) {
    // Column-major `L` is row-major `Lᵀ`.
    if let Some(cholesky) = matrix(information).cholesky() {
        return (cholesky.l().as_slice().to_vec(), false);
    }
    let Some(mut eigen) = matrix(information).try_symmetric_eigen(f64::EPSILON, 1000) else {
        return (vec![f64::NAN; information.len()], true);
    };
    let is_indefinite = eigen.eigenvalues.min() < -1e-12 * eigen.eigenvalues.amax();
    for (mut vector, value) in eigen.eigenvectors.column_iter_mut().zip(&eigen.eigenvalues) {
        vector *= value.max(0.0).sqrt();
    }
    (eigen.eigenvectors.as_slice().to_vec(), is_indefinite)
}

/// Replaces an indefinite matrix by the nearest semi-definite one. Returns whether it did.
pub(super) fn project(information: &mut [f64]) -> bool {
    let n = information.len().isqrt();
    let (root, is_indefinite) = root(information);
    if is_indefinite {
        for (place, entry) in information.iter_mut().enumerate() {
            *entry = root.chunks(n).map(|row| row[place / n] * row[place % n]).sum();
        }
    }
    is_indefinite
}

/// The [`root`] of each of `count` matrices.
pub(super) fn roots(information: &[f64], count: usize) -> Vec<f64> {
    let size = information.len().checked_div(count).unwrap_or(1);
    information.chunks_exact(size.isqrt().pow(2).max(1)).flat_map(|matrix| root(matrix).0).collect()
}

impl Edges {
    /// For each edge, a row-major square root `R` of its information `RᵀR`.
    #[doc(hidden)]
    pub fn information_roots(&self) -> Vec<f64> {
        roots(&self.information, self.first.len())
    }
}
