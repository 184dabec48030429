//! Reduces many sparse rows `[J r]` to as many dense ones as the rank of `J`, with the same sum of squares
//! up to a constant.
//!
//! Reflections would fill all the rows in. The normal equations keep their sparsity, but have only half the
//! digits, too few to tell a weak direction from none. So each does its part. Cholesky with pivoting takes
//! the columns `S` that are far from dependent, and gives `[R₁₁ R₁₂]`. The few others `W` are projected
//! off those through `J` itself, `J_W - J_S R₁₁⁻¹ R₁₂`, and reflections reduce what is left of them.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use nalgebra::DMatrix;
use piazzi_base::error::Result;
use piazzi_base::interrupt::poll;
use piazzi_base::memory::zeroed_vec;
use piazzi_base::vectors::{add_scaled, dot, norm};

/// A pivot that keeps this fraction of its column's square loses only four digits to cancellation.
const LEAST_FRACTION: f64 = 1e-4;
/// A smaller pivot, among columns that once had length 1, has a direction that rounding has blurred.
const LEAST_PIVOT: f64 = 1e-8;
/// The columns of a product that are formed between two checks for an interrupt.
const STRIP: usize = 64;

/// Rows of a wider matrix. The last column is `r`.
pub(super) struct SparseRows {
    /// The place of each column in that matrix.
    pub columns: Vec<usize>,
    pub matrix: DMatrix<f64>,
}

pub(super) fn zeros(height: usize, width: usize) -> Result<DMatrix<f64>> {
    let purpose = "the prior, which is dense in the neighbours of the marginalized blocks";
    Ok(DMatrix::from_vec(height, width, zeroed_vec(height.saturating_mul(width), purpose)?))
}

fn view(matrix: &DMatrix<f64>) -> MatRef<'_, f64> {
    MatRef::from_column_major_slice(matrix.as_slice(), matrix.nrows(), matrix.ncols())
}

fn product(left: MatRef<f64>, right: MatRef<f64>) -> Result<DMatrix<f64>> {
    poll()?;
    let (height, width) = (left.nrows(), right.ncols());
    let mut product = zeros(height, width)?;
    let target = MatMut::from_column_major_slice_mut(product.as_mut_slice(), height, width);
    matmul(target, Accum::Replace, left, right, 1.0, Par::Seq);
    Ok(product)
}

/// Reflects the rows so that the first `width` columns are zero below their rank, and returns the pivots. The
/// longest column goes first (Businger and Golub, 1965), and one shorter than `resolution` counts as zero.
pub(super) fn reflect(
    matrix: &mut DMatrix<f64>,
    width: usize,
    resolution: f64,
) -> Result<Vec<f64>> {
    let height = matrix.nrows();
    let values = matrix.as_mut_slice();
    let mut pivots = Vec::new();
    for top in 0..height.min(width) {
        poll()?;
        let columns = values.chunks(height).take(width).map(|column| &column[top..]);
        let longest =
            columns.map(|column| (norm(column), column)).max_by(|a, b| a.0.total_cmp(&b.0));
        let Some((length, column)) = longest.filter(|(length, _)| *length > resolution) else {
            break;
        };
        let mut mirror = column.to_vec();
        mirror[0] += length.copysign(mirror[0]);
        let factor = -2.0 / dot(&mirror, &mirror);
        for column in values.chunks_mut(height).map(|column| &mut column[top..]) {
            add_scaled(column, factor * dot(&mirror, column), &mirror);
        }
        pivots.push(length);
    }
    Ok(pivots)
}

/// The rows for `width` unknowns, and about their least singular value.
pub(super) fn compress(
    parts: &[SparseRows],
    width: usize,
    resolution: f64,
) -> Result<(DMatrix<f64>, f64)> {
    let (strong, transposed) = partial_cholesky(&normal_matrix(parts, width)?)?;
    let mut is_strong = vec![false; width + 1];
    strong.iter().for_each(|&column| is_strong[column] = true);
    let weak: Vec<usize> = (0..=width).filter(|&column| !is_strong[column]).collect();
    let mut pivots: Vec<f64> =
        strong.iter().enumerate().map(|(k, &j)| transposed[(j, k)]).collect();
    let mut rest = DMatrix::zeros(0, weak.len());
    if strong.len() < width {
        rest = projected(parts, &transposed, &strong, &weak)?;
        pivots.extend(reflect(&mut rest, weak.len() - 1, resolution)?);
    }

    let mut rows = zeros(pivots.len(), width + 1)?;
    for i in 0..strong.len() {
        (0..=width).for_each(|j| rows[(i, j)] = transposed[(j, i)]);
    }
    for i in strong.len()..pivots.len() {
        weak.iter().enumerate().for_each(|(k, &j)| rows[(i, j)] = rest[(i - strong.len(), k)]);
    }
    let weakest = pivots.iter().copied().fold(1.0, f64::min);
    Ok((rows, if pivots.len() < width { 0.0 } else { weakest }))
}

/// `[J r]ᵀ [J r]`.
fn normal_matrix(parts: &[SparseRows], width: usize) -> Result<DMatrix<f64>> {
    let mut gram = zeros(width + 1, width + 1)?;
    for SparseRows { columns, matrix } in parts {
        for (strip, targets) in columns.chunks(STRIP).enumerate() {
            let own = product(
                view(matrix).transpose(),
                view(matrix).subcols(strip * STRIP, targets.len()),
            )?;
            for (&target, entries) in targets.iter().zip(own.as_slice().chunks(columns.len())) {
                let target = &mut gram.as_mut_slice()[target * (width + 1)..];
                columns.iter().zip(entries).for_each(|(&row, entry)| target[row] += entry);
            }
        }
    }
    Ok(gram)
}

/// The columns that are safe pivots, largest first, and a matrix with the factor's row for each as a column.
fn partial_cholesky(gram: &DMatrix<f64>) -> Result<(Vec<usize>, DMatrix<f64>)> {
    let len = gram.nrows();
    let mut factor = zeros(len, len - 1)?;
    let mut remaining: Vec<f64> = (0..len - 1).map(|j| gram[(j, j)]).collect();
    let mut pivots: Vec<usize> = Vec::new();
    loop {
        poll()?;
        let is_safe = |&j: &usize| remaining[j] >= LEAST_PIVOT.max(LEAST_FRACTION * gram[(j, j)]);
        let largest =
            (0..len - 1).filter(is_safe).max_by(|&i, &j| remaining[i].total_cmp(&remaining[j]));
        let Some(pivot) = largest else { return Ok((pivots, factor)) };
        let (earlier, later) = factor.as_mut_slice().split_at_mut(pivots.len() * len);
        let row = &mut later[..len];
        row.copy_from_slice(gram.column(pivot).as_slice());
        earlier.chunks(len).for_each(|other| add_scaled(row, -other[pivot], other));
        pivots.iter().for_each(|&done| row[done] = 0.0);
        let diagonal = row[pivot].sqrt();
        row.iter_mut().for_each(|entry| *entry /= diagonal);
        remaining.iter_mut().zip(&*row).for_each(|(square, entry)| *square -= entry * entry);
        remaining[pivot] = 0.0;
        pivots.push(pivot);
    }
}

/// The `weak` columns of all rows, less what the `strong` ones explain of them.
fn projected(
    parts: &[SparseRows],
    transposed: &DMatrix<f64>,
    strong: &[usize],
    weak: &[usize],
) -> Result<DMatrix<f64>> {
    // Each of these combinations has 1 in a weak column, and makes the factor's rows vanish.
    let mut combinations = zeros(transposed.nrows(), weak.len())?;
    for (combination, &own) in combinations.as_mut_slice().chunks_mut(transposed.nrows()).zip(weak)
    {
        poll()?;
        combination[own] = 1.0;
        for (k, &pivot) in strong.iter().enumerate().rev() {
            let row = transposed.column(k);
            combination[pivot] = -dot(row.as_slice(), combination) / row[pivot];
        }
    }
    let mut rest = zeros(parts.iter().map(|part| part.matrix.nrows()).sum(), weak.len())?;
    let mut top = 0;
    for SparseRows { columns, matrix } in parts {
        for first in (0..weak.len()).step_by(STRIP) {
            let entry = |i: usize, j: usize| combinations[(columns[i], first + j)];
            let strip = DMatrix::from_fn(columns.len(), STRIP.min(weak.len() - first), entry);
            let own = product(view(matrix), view(&strip))?;
            rest.view_mut((top, first), own.shape()).copy_from(&own);
        }
        top += matrix.nrows();
    }
    Ok(rest)
}
