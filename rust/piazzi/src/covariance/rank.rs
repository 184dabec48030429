//! Finds the directions that a Jacobian leaves unconstrained. All of it works on columns scaled to
//! unit norm, so that no decision depends on units.

use nalgebra::DMatrix;
use piazzi_base::error::Result;
use piazzi_base::memory::zeroed_vec;
use piazzi_base::threads::Team;
use piazzi_base::vectors::{add_scaled, dot, max_norm, norm};
use piazzi_linear::{Assembler, BlockDiagonal, Jacobian, Keep};

/// The least eigenvalue that the normal equations tell from zero, a hundred times their rounding.
pub(super) const NORMAL_RESOLUTION: f64 = 1e-14;

/// The rank test: a direction is unconstrained if its eigenvalue of the scaled `JᵀJ` is below this.
///
/// With exact derivatives that is a singular value of 1e-11, at which QR still gives a variance to five
/// digits. Finite differences have about half the digits, and their error acts as one more column.
pub(crate) const fn rank_threshold(has_exact_derivatives: bool) -> f64 {
    if has_exact_derivatives { 1e-22 } else { NORMAL_RESOLUTION }
}

/// A null space, by the columns that take part in it.
#[derive(Clone, Default)]
pub(super) struct NullSpace {
    pub size: usize,
    pub size_is_lower_bound: bool,
    /// Whether it is null to the rounding of `J` itself, and not only of `JᵀJ`: in one direction at
    /// least, or if it comes from [`pin_local`], in all.
    pub is_exact: bool,
    /// Ascending.
    pub columns: Vec<usize>,
}

impl NullSpace {
    /// From an orthonormal basis.
    pub fn spanned_by(basis: &[Vec<f64>]) -> Self {
        let fraction = |column: usize| basis.iter().map(|vector| vector[column].powi(2)).sum();
        let fractions: Vec<f64> = (0..basis.first().map_or(0, Vec::len)).map(fraction).collect();
        let floor = 1e-10 * max_norm(&fractions);
        Self {
            size: basis.len(),
            size_is_lower_bound: false,
            is_exact: false,
            columns: (0..fractions.len()).filter(|&column| fractions[column] > floor).collect(),
        }
    }

    pub fn join(mut self, other: &Self) -> Self {
        self.size += other.size;
        self.columns.extend(&other.columns);
        self.columns.sort_unstable();
        self.columns.dedup();
        self
    }
}

/// Finds the null directions that lie within one block, such as the depth of a point seen once, and
/// pins one coordinate of each by an entry of `pins`. Since `J` is zero along them, that changes no
/// other block's covariance.
pub(super) fn pin_local(
    team: &Team,
    jacobian: Jacobian,
    norms: &[f64],
    threshold: f64,
    pins: &mut [f64],
) -> Result<NullSpace> {
    let structure = jacobian.structure;
    let mut assembler = Assembler::new(team, structure, false, Keep::Diagonal)?;
    assembler.assemble(team, jacobian, pins, pins)?;
    let mut blocks = BlockDiagonal::new(structure.widths(0))?;
    blocks.load(&assembler.matrix);
    let mut found = NullSpace::default();
    let mut is_free = Vec::new();
    // In each block a sum of its null vectors, unscaled, with weights that will not cancel.
    let mut directions = vec![0.0; norms.len()];
    for block in 0..structure.num_column_blocks() {
        let columns = structure.column_range(block);
        let a = blocks.block_mut(block);
        let n = columns.len();
        let norms = &norms[columns.clone()];
        a.chunks_mut(n).zip(norms).for_each(|(row, own)| {
            row.iter_mut().zip(norms).for_each(|(entry, other)| *entry /= own * other)
        });
        is_free.clear();
        is_free.resize(n, true);
        // Gauss-Jordan with the largest pivots first. What is left over depends on the others, and
        // its column then holds the coefficients.
        let best = |a: &[f64], is_free: &[bool]| {
            (0..n)
                .filter(|&k| is_free[k] && a[k * n + k] >= threshold)
                .max_by(|&i, &j| a[i * n + i].total_cmp(&a[j * n + j]))
        };
        while let Some(k) = best(a, &is_free) {
            is_free[k] = false;
            for i in (0..n).filter(|&i| i != k) {
                let factor = a[i * n + k] / a[k * n + k];
                (0..n).for_each(|j| a[i * n + j] -= factor * a[k * n + j]);
            }
        }
        for k in (0..n).filter(|&k| is_free[k]) {
            pins[columns.start + k] = norms[k] * norms[k];
            found.size += 1;
            let weight = 1.0 / (k as f64 + std::f64::consts::E);
            for i in (0..n).filter(|&i| i == k || !is_free[i]) {
                let entry = if i == k { 1.0 } else { -a[i * n + k] / a[i * n + i] };
                directions[columns.start + i] += weight * entry / norms[i];
            }
        }
        let takes_part = |&i: &usize| {
            is_free[i] || (0..n).any(|k| is_free[k] && a[i * n + k].abs() > 1e-5 * a[i * n + i])
        };
        found.columns.extend((0..n).filter(takes_part).map(|i| columns.start + i));
    }
    found.is_exact =
        found.size == 0 || largest_image(jacobian, &directions)? < rank_threshold(true);
    Ok(found)
}

/// The largest `‖J v‖²` over the blocks, where `v` is that block's part of `directions`.
fn largest_image(jacobian: Jacobian, directions: &[f64]) -> Result<f64> {
    let structure = jacobian.structure;
    let count = structure.num_column_blocks();
    let owners: Vec<usize> =
        (0..count).flat_map(|block| structure.column_range(block).map(move |_| block)).collect();
    let mut squares = vec![0.0; count];
    // The entries of one row in one block come together, in order.
    let mut sum = 0.0;
    jacobian.for_entries(|_, column, value| {
        sum += value * directions[column];
        if owners.get(column + 1) != Some(&owners[column]) {
            squares[owners[column]] += std::mem::take(&mut sum).powi(2);
        }
    })?;
    Ok(max_norm(&squares))
}

fn random_vector(len: usize, seed: usize) -> Result<Vec<f64>> {
    let mut vector = zeroed_vec(len, "the search for a null space")?;
    let mut random = fastrand::Rng::with_seed(seed as u64);
    vector.fill_with(|| random.f64() - 0.5);
    Ok(vector)
}

/// Applies the inverse of the scaled matrix, given `solve` for the unscaled one.
fn solve_scaled(
    solve: &impl Fn(&mut [f64]) -> Result<()>,
    norms: &[f64],
    vector: &mut [f64],
) -> Result<()> {
    let scale =
        |vector: &mut [f64]| vector.iter_mut().zip(norms).for_each(|(entry, norm)| *entry *= norm);
    scale(vector);
    solve(vector).map(|()| scale(vector))
}

/// An estimate of the smallest eigenvalue of the scaled matrix, by inverse iteration.
pub(super) fn smallest_eigenvalue(
    solve: impl Fn(&mut [f64]) -> Result<()>,
    norms: &[f64],
) -> Result<f64> {
    let mut vector = random_vector(norms.len(), 0)?;
    let mut growth = 0.0;
    for _ in 0..3 {
        let length = norm(&vector);
        vector.iter_mut().for_each(|entry| *entry /= length);
        solve_scaled(&solve, norms, &mut vector)?;
        growth = norm(&vector);
    }
    Ok(1.0 / growth)
}

/// The eigenvectors of the scaled `JᵀJ + diag(pins)` with eigenvalues below `threshold`.
///
/// `solve` inverts that matrix with a little damping, which draws a few random vectors toward the
/// weakest directions. Their eigenvalues are then measured through `J` itself (Rayleigh-Ritz), which
/// is accurate far below the rounding error of the factorization.
pub(super) fn find_null_space(
    team: &Team,
    jacobian: Jacobian,
    pins: &[f64],
    norms: &[f64],
    threshold: f64,
    solve: impl Fn(&mut [f64]) -> Result<()>,
) -> Result<NullSpace> {
    const MAX_VECTORS: usize = 128;
    /// The most that a sum over a million rows can lose.
    const PROJECTION_ROUNDING: f64 = 1e-10;
    let n = norms.len();
    let mut basis: Vec<Vec<f64>> = Vec::new();
    loop {
        let known = basis.len();
        let count = (4 * basis.len()).clamp(8, MAX_VECTORS).min(n);
        basis
            .extend((known..count).map(|seed| random_vector(n, seed)).collect::<Result<Vec<_>>>()?);
        for k in (0..3).flat_map(|_| known..count) {
            let (earlier, rest) = basis.split_at_mut(k);
            orthonormalize(&mut rest[0], earlier);
            // Vectors that span everything need no guidance, and would only lose their weak parts.
            if count < n {
                solve_scaled(&solve, norms, &mut rest[0])?;
                orthonormalize(&mut rest[0], earlier);
            }
        }
        let mut projected = DMatrix::zeros(count, count);
        let mut product = vec![0.0; n];
        for (k, vector) in basis.iter().enumerate() {
            let unscaled: Vec<f64> =
                vector.iter().zip(norms).map(|(entry, norm)| entry / norm).collect();
            jacobian.normal_product(team, &unscaled, &mut product)?;
            (0..n).for_each(|i| product[i] = (product[i] + pins[i] * unscaled[i]) / norms[i]);
            (k..count).for_each(|other| projected[(other, k)] = dot(&basis[other], &product));
        }
        let Some(eigen) = projected.try_symmetric_eigen(f64::EPSILON, 100_000) else {
            return Ok(NullSpace::default());
        };
        let combine = |k: usize| {
            let mut vector = vec![0.0; n];
            basis
                .iter()
                .zip(eigen.eigenvectors.column(k).iter())
                .for_each(|(part, &weight)| add_scaled(&mut vector, weight, part));
            vector
        };
        // The projected matrix has the rounding of its largest entries, so ‖J v‖² has the last word.
        let mut null = Vec::new();
        let mut is_exact = false;
        for vector in (0..count)
            .filter(|&k| eigen.eigenvalues[k] < threshold + PROJECTION_ROUNDING)
            .map(combine)
        {
            let unscaled: Vec<f64> =
                vector.iter().zip(norms).map(|(entry, norm)| entry / norm).collect();
            let pinned: f64 =
                pins.iter().zip(&unscaled).map(|(pin, entry)| pin * entry * entry).sum();
            let eigenvalue = jacobian.normal_product(team, &unscaled, &mut product)? + pinned;
            is_exact |= eigenvalue < rank_threshold(true);
            null.extend((eigenvalue < threshold).then_some(vector));
        }
        let is_complete = null.len() < count || count == n;
        if is_complete || count == MAX_VECTORS {
            return Ok(NullSpace {
                is_exact,
                size_is_lower_bound: !is_complete,
                ..NullSpace::spanned_by(&null)
            });
        }
    }
}

/// Gram-Schmidt, twice, since the first pass may cancel nearly everything.
pub(super) fn orthonormalize(vector: &mut [f64], earlier: &[Vec<f64>]) {
    for _ in 0..2 {
        earlier.iter().for_each(|other| add_scaled(vector, -dot(vector, other), other));
        let length = norm(vector).max(f64::MIN_POSITIVE);
        vector.iter_mut().for_each(|entry| *entry /= length);
    }
}
