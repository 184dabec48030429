//! Finds the directions that a Jacobian leaves unconstrained. All of it works on columns scaled to
//! unit norm, so that no decision depends on units.

use nalgebra::DMatrix;
use piazzi_base::error::Result;
use piazzi_base::interrupt::poll;
use piazzi_base::memory::zeroed_vec;
use piazzi_base::threads::Team;
use piazzi_base::vectors::{add_scaled, dot, norm};
use piazzi_linear::Jacobian;

/// The least eigenvalue that the normal equations tell from zero, a hundred times their rounding.
pub(super) const NORMAL_RESOLUTION: f64 = 1e-14;

/// A null space is counted up to this size.
const MAX_VECTORS: usize = 128;

/// The rank test: a direction is unconstrained if its eigenvalue of the scaled `JᵀJ` is below this.
///
/// With exact derivatives that is a singular value of 1e-11, at which QR still gives a variance to five
/// digits. Finite differences have about half the digits, and their error acts as one more column.
pub(crate) const fn rank_threshold(has_exact_derivatives: bool) -> f64 {
    if has_exact_derivatives { 1e-22 } else { NORMAL_RESOLUTION }
}

/// What the factorizations share.
#[derive(Clone, Copy)]
pub(super) struct CovarianceRequest<'a> {
    pub team: &'a Team,
    pub jacobian: Jacobian<'a>,
    pub norms: &'a [f64],
    pub pins: &'a [f64],
    pub threshold: f64,
}

/// The directions without information.
#[derive(Clone, Default)]
pub(super) struct NullSpace {
    /// Orthonormal, in scaled coordinates.
    pub basis: Vec<Vec<f64>>,
    pub size_is_lower_bound: bool,
    /// Whether some direction is null to the rounding of `J` itself, and not only of `JᵀJ`.
    pub is_exact: bool,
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
    poll()?;
    scale(vector);
    solve(vector).map(|()| scale(vector))
}

/// Estimates of the smallest eigenvalue of the scaled matrix and of its vector, among those orthogonal to
/// `known`, by inverse iteration.
fn weakest_direction(
    solve: &impl Fn(&mut [f64]) -> Result<()>,
    norms: &[f64],
    known: &[Vec<f64>],
) -> Result<(f64, Vec<f64>)> {
    let mut vector = random_vector(norms.len(), known.len())?;
    let mut growth = 0.0;
    for _ in 0..3 {
        orthonormalize(&mut vector, known);
        solve_scaled(solve, norms, &mut vector)?;
        growth = norm(&vector);
    }
    orthonormalize(&mut vector, known);
    Ok((1.0 / growth, vector))
}

pub(super) fn smallest_eigenvalue(
    solve: impl Fn(&mut [f64]) -> Result<()>,
    norms: &[f64],
) -> Result<f64> {
    Ok(weakest_direction(&solve, norms, &[])?.0)
}

pub(super) fn eigenvectors_below(
    limit: f64,
    solve: impl Fn(&mut [f64]) -> Result<()>,
    norms: &[f64],
) -> Result<Vec<Vec<f64>>> {
    let mut found = Vec::new();
    while found.len() < MAX_VECTORS.min(norms.len()) {
        match weakest_direction(&solve, norms, &found)? {
            (eigenvalue, vector) if eigenvalue < limit => found.push(vector),
            _ => break,
        }
    }
    Ok(found)
}

/// The eigenvectors of the scaled `JᵀJ + diag(pins)` with eigenvalues below `threshold`.
///
/// `solve` inverts that matrix with a little damping, which draws a few random vectors toward the
/// weakest directions.
pub(super) fn find_null_space(
    request: CovarianceRequest,
    solve: impl Fn(&mut [f64]) -> Result<()>,
) -> Result<NullSpace> {
    let norms = request.norms;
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
        let null = null_among(request, &basis)?;
        let is_complete = null.basis.len() < count || count == n;
        if is_complete || count == MAX_VECTORS {
            return Ok(NullSpace { size_is_lower_bound: !is_complete, ..null });
        }
    }
}

/// The null space within the span of an orthonormal `basis`. Eigenvalues are measured through `J` itself
/// (Rayleigh-Ritz), which is accurate far below the rounding error of a factorization.
pub(super) fn null_among(request: CovarianceRequest, basis: &[Vec<f64>]) -> Result<NullSpace> {
    /// The most that a sum over a million rows can lose.
    const PROJECTION_ROUNDING: f64 = 1e-10;
    let CovarianceRequest { team, jacobian, norms, pins, threshold } = request;
    let (n, count) = (norms.len(), basis.len());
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
    for vector in
        (0..count).filter(|&k| eigen.eigenvalues[k] < threshold + PROJECTION_ROUNDING).map(combine)
    {
        let unscaled: Vec<f64> =
            vector.iter().zip(norms).map(|(entry, norm)| entry / norm).collect();
        let pinned: f64 = pins.iter().zip(&unscaled).map(|(pin, entry)| pin * entry * entry).sum();
        let eigenvalue = jacobian.normal_product(team, &unscaled, &mut product)? + pinned;
        is_exact |= eigenvalue < rank_threshold(true);
        null.extend((eigenvalue < threshold).then_some(vector));
    }
    Ok(NullSpace { basis: null, size_is_lower_bound: false, is_exact })
}

/// Gram-Schmidt, twice, since the first pass may cancel nearly everything.
pub(super) fn orthonormalize(vector: &mut [f64], earlier: &[Vec<f64>]) {
    for _ in 0..2 {
        earlier.iter().for_each(|other| add_scaled(vector, -dot(vector, other), other));
        let length = norm(vector).max(f64::MIN_POSITIVE);
        vector.iter_mut().for_each(|entry| *entry /= length);
    }
}
