//! faer's dense decompositions, on square column-major matrices in plain slices.
//!
//! faer is generic, so each crate that called it would compile its own copy of the matrix products.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::{Accum, Mat, MatMut, MatRef, Par};
use piazzi_base::error::{Error, Result};

/// The singular values of the `n × n` matrix of `entry(row, column)` in descending order, each with its right
/// singular vector.
pub fn singular_pairs(
    n: usize,
    entry: &dyn Fn(usize, usize) -> f64,
) -> Result<Vec<(f64, Vec<f64>)>> {
    let svd = Mat::from_fn(n, n, entry).svd().map_err(|_| {
        Error::Evaluation("the singular value decomposition did not converge".into())
    })?;
    Ok((0..n).map(|k| (svd.S()[k], svd.V().col(k).iter().copied().collect())).collect())
}

/// `A Aᵀ` for the `n × rank` matrix `A` of `entry(row, column)`.
pub fn outer_square(n: usize, rank: usize, entry: &dyn Fn(usize, usize) -> f64) -> Vec<f64> {
    let root = Mat::from_fn(n, rank, entry);
    let mut square = vec![0.0; n * n];
    let target = MatMut::from_column_major_slice_mut(&mut square, n, n);
    matmul(target, Accum::Replace, root.as_ref(), root.transpose(), 1.0, Par::Seq);
    square
}

/// Replaces the lower triangle of an `n × n` matrix by its Cholesky factor. Returns whether there is one.
pub fn dense_cholesky(n: usize, matrix: &mut [f64]) -> bool {
    let scratch = cholesky_in_place_scratch::<f64>(n, Par::Seq, Default::default());
    let outcome = cholesky_in_place(
        MatMut::from_column_major_slice_mut(matrix, n, n),
        Default::default(),
        Par::Seq,
        MemStack::new(&mut MemBuffer::new(scratch)),
        Default::default(),
    );
    outcome.is_ok()
}

/// Multiplies each of the `columns` by the inverse of the `n × n` lower triangle `factor`.
pub fn solve_lower(n: usize, factor: &[f64], columns: &mut [f64]) {
    let num_columns = columns.len() / n;
    solve_lower_triangular_in_place(
        MatRef::from_column_major_slice(factor, n, n),
        MatMut::from_column_major_slice_mut(columns, n, num_columns),
        Par::Seq,
    );
}
