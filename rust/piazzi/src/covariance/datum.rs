//! The covariance of a free network (Baarda's S-transformation, 1973).
//!
//! Pins on as many coordinates as the null space `N` has dimensions give the covariance `Σₕ` of one gauge. Any
//! other has `(I - N Bᵀ) Σₕ (I - N Bᵀ)ᵀ`, for some `B` with `BᵀN = I`. If `W` selects the datum's coordinates
//! and `NᵀW N = I`, then `B = W N` gives them the least total variance. Multiplied out, that is
//!
//! ```text
//! Σ = Σₕ - N Vᵀ - V Nᵀ,    V = Σₕ B - N (BᵀΣₕ B) / 2
//! ```

use super::inverse::{NormalInverse, SparseRow, sparse_dot};
use super::options::CovarianceAlgorithmType;
use super::rank::{CovarianceRequest, NullSpace, null_among, orthonormalize};
use super::weak_blocks::WeakBlocks;
use nalgebra::DMatrix;
use piazzi_base::error::{Result, invalid, require};
use piazzi_base::memory::zeroed_vec;
use piazzi_base::vectors::{add_scaled, dot, norm};
use std::ops::Range;

/// The eigenvalue up to which a direction belongs to the gauge. At UTM coordinates the rounding of `J` gives a
/// true gauge about 1e-20, and finite differences about 1e-12.
pub(super) const fn gauge_threshold(has_exact_derivatives: bool) -> f64 {
    if has_exact_derivatives { 1e-18 } else { 1e-10 }
}

/// A direction of the gauge is not fixed if the datum has less than this fraction of its squared length.
const LEAST_FRACTION: f64 = 1e-14;

/// A slope along the gauge that cancels to this fraction of its terms is only the error of the null vectors.
const INVARIANT: f64 = 1e-7;

/// An inverse with a minimal gauge held, and a basis of the null space that is orthonormal when scaled.
pub(super) struct Held {
    pub inverse: NormalInverse,
    null: Vec<Vec<f64>>,
}

/// Pins that remove the span of the scaled and orthonormal `null` vectors: the coordinates that move most.
fn minimal_pins(null: &[Vec<f64>]) -> Vec<usize> {
    let mut rest = null.to_vec();
    let mut pins = Vec::new();
    while let Some(vector) = rest.pop() {
        let pin = (0..vector.len())
            .max_by(|&i, &j| vector[i].abs().total_cmp(&vector[j].abs()))
            .unwrap_or(0);
        for other in &mut rest {
            let factor = -other[pin] / vector[pin];
            add_scaled(other, factor, &vector);
        }
        pins.push(pin);
    }
    pins
}

impl Held {
    /// Pins whatever has no information, or returns a null space that is no gauge.
    pub fn new(
        free: CovarianceRequest,
        algorithm: CovarianceAlgorithmType,
    ) -> Result<Result<Self, NullSpace>> {
        let guess = free.guess_null_space()?;
        let num_eliminated = guess.first().map_or(0, |vector| free.norms.len() - vector.len());
        let mut held: Vec<usize> =
            minimal_pins(&guess).iter().map(|pin| num_eliminated + pin).collect();
        let mut is_settled = false;
        loop {
            let mut pins = free.pins.to_vec();
            held.iter().for_each(|&column| pins[column] = free.norms[column].powi(2));
            let request = CovarianceRequest { pins: &pins, ..free };
            let inverse = match NormalInverse::new(request, algorithm)? {
                Ok(inverse) => inverse,
                Err(null) => {
                    let more = minimal_pins(&null.basis);
                    if is_settled
                        || null.size_is_lower_bound
                        || more.iter().any(|pin| held.contains(pin))
                    {
                        return Ok(Err(null));
                    }
                    held.extend(more);
                    continue;
                }
            };
            let null = null_vectors(request, free, &inverse, &held)?;
            if null.len() == held.len() {
                return Ok(Ok(Self { inverse, null }));
            }
            // Some directions were only weak, and a pin on them would add information.
            held = minimal_pins(&null);
            is_settled = true;
        }
    }
}

/// The scaled null vectors of the `free` matrix `A`. With pins `P`, each solves `(A + P) n = P n`.
fn null_vectors(
    pinned: CovarianceRequest,
    free: CovarianceRequest,
    inverse: &NormalInverse,
    held: &[usize],
) -> Result<Vec<Vec<f64>>> {
    let CovarianceRequest { team, jacobian, norms, pins, threshold } = pinned;
    let mut vectors = Vec::new();
    // Each term of this sum has at least length 1 when scaled, and the weights will not cancel.
    let mut sum = zeroed_vec(norms.len(), "the null space")?;
    for (k, &pin) in held.iter().enumerate() {
        let vector = inverse.times(jacobian, &vec![(pin, pins[pin])])?;
        add_scaled(&mut sum, (k as f64 + 2.0).sqrt() / (norms[pin] * vector[pin]), &vector);
        vectors.push(vector);
    }
    let mut residual = zeroed_vec(norms.len(), "the null space")?;
    let are_all_null = jacobian.normal_product(team, &sum, &mut residual)? < threshold;
    let mut basis: Vec<Vec<f64>> = Vec::new();
    for (mut vector, &pin) in vectors.into_iter().zip(held) {
        if !are_all_null {
            // That may be the error of the factorization, which one refinement through J itself removes.
            jacobian.normal_product(team, &vector, &mut residual)?;
            (0..norms.len()).for_each(|i| residual[i] += pins[i] * vector[i]);
            residual[pin] -= pins[pin];
            inverse.solve(jacobian, &mut residual)?;
            add_scaled(&mut vector, -1.0, &residual);
        }
        vector.iter_mut().zip(norms).for_each(|(entry, norm)| *entry *= norm);
        orthonormalize(&mut vector, &basis);
        basis.push(vector);
    }
    if are_all_null { Ok(basis) } else { Ok(null_among(free, &basis)?.basis) }
}

/// The change from the held gauge to that of a datum. Without a null space it is none.
#[derive(Default)]
pub(super) struct DatumChange {
    /// The columns of `N` and of `V`.
    null: Vec<Vec<f64>>,
    shifts: Vec<Vec<f64>>,
}

impl DatumChange {
    /// `datum` lists column blocks.
    pub fn new(
        request: CovarianceRequest,
        held: &Held,
        weak: &WeakBlocks,
        datum: &[usize],
    ) -> Result<Self> {
        let structure = request.jacobian.structure;
        let columns: Vec<usize> =
            datum.iter().flat_map(|&block| structure.column_range(block)).collect();
        check_fixes_gauge(&held.null, &columns)?;
        let unscaled = |vector: &Vec<f64>| {
            vector.iter().zip(request.norms).map(|(entry, norm)| entry / norm).collect()
        };
        let mut null: Vec<Vec<f64>> = held.null.iter().map(unscaled).collect();

        // What each vector does to the datum, in the blocks' own coordinates. Those are made orthonormal.
        let weak_datum = || {
            datum
                .iter()
                .filter_map(|block| Some((structure.column_range(*block), weak.get(block)?)))
        };
        let mut duals: Vec<Vec<f64>> = Vec::new();
        for k in 0..null.len() {
            let (earlier, rest) = null.split_at_mut(k);
            let mut dual = zeroed_vec(request.norms.len(), "the datum")?;
            columns.iter().for_each(|&column| dual[column] = rest[0][column]);
            weak_datum().for_each(|(range, spectrum)| spectrum.restore(&mut dual[range]));
            // Twice, since the first pass may cancel nearly everything.
            for (other, other_dual) in earlier.iter().zip(&duals).cycle().take(2 * k) {
                let overlap = dot(&dual, other_dual);
                add_scaled(&mut dual, -overlap, other_dual);
                add_scaled(&mut rest[0], -overlap, other);
            }
            let length = norm(&dual);
            dual.iter_mut().chain(&mut rest[0]).for_each(|entry| *entry /= length);
            duals.push(dual);
        }
        for dual in &mut duals {
            weak_datum().for_each(|(range, spectrum)| spectrum.transform(&mut dual[range]));
        }

        let mut shifts = duals.clone();
        for shift in &mut shifts {
            held.inverse.solve(request.jacobian, shift)?;
            let overlaps: Vec<f64> = duals.iter().map(|dual| dot(dual, shift)).collect();
            null.iter()
                .zip(overlaps)
                .for_each(|(vector, overlap)| add_scaled(shift, -overlap / 2.0, vector));
        }
        Ok(Self { null, shifts })
    }

    /// Changes a row-major block of `Σₕ` into that of `Σ`.
    pub fn apply(&self, rows: Range<usize>, columns: Range<usize>, block: &mut [f64]) {
        for (null, shift) in self.null.iter().zip(&self.shifts) {
            for (i, row) in rows.clone().zip(block.chunks_mut(columns.len())) {
                for (j, entry) in columns.clone().zip(row) {
                    *entry -= null[i] * shift[j] + shift[i] * null[j];
                }
            }
        }
        if rows == columns {
            clamp_variances(block, rows.len());
        }
    }

    /// Changes `G Σₕ Gᵀ` into `G Σ Gᵀ`. For a quantity that the gauge leaves alone, `G N` vanishes before it
    /// meets the datum's variances, which may be huge.
    pub fn apply_to_functions(&self, gradients: &[SparseRow], covariance: &mut [f64]) {
        for (null, shift) in self.null.iter().zip(&self.shifts) {
            let along_gauge = |row: &SparseRow| {
                let terms: f64 =
                    row.iter().map(|&(unknown, entry)| (entry * null[unknown]).abs()).sum();
                Some(sparse_dot(row, null))
                    .filter(|slope| slope.abs() > INVARIANT * terms)
                    .unwrap_or(0.0)
            };
            let null: Vec<f64> = gradients.iter().map(along_gauge).collect();
            let shift: Vec<f64> = gradients.iter().map(|row| sparse_dot(row, shift)).collect();
            for (i, row) in covariance.chunks_mut(gradients.len()).enumerate() {
                for (j, entry) in row.iter_mut().enumerate() {
                    *entry -= null[i] * shift[j] + shift[i] * null[j];
                }
            }
        }
        clamp_variances(covariance, gradients.len());
    }

    /// The number of directions that the datum fixes.
    pub fn size(&self) -> usize {
        self.null.len()
    }
}

/// Rounding may take a variance of zero below it.
fn clamp_variances(covariance: &mut [f64], size: usize) {
    let variances = covariance.iter_mut().step_by(size + 1);
    variances.filter(|variance| **variance < 0.0).for_each(|variance| *variance = 0.0);
}

fn check_fixes_gauge(null: &[Vec<f64>], columns: &[usize]) -> Result<()> {
    let size = null.len();
    if size == 0 {
        return Ok(());
    }
    let overlap =
        |i: usize, j: usize| columns.iter().map(|&k| null[i][k] * null[j][k]).sum::<f64>();
    let eigen = DMatrix::from_fn(size, size, overlap).try_symmetric_eigen(f64::EPSILON, 100_000);
    let fractions = eigen.ok_or_else(|| invalid!("the null space is not finite"))?.eigenvalues;
    let num_open = fractions.iter().filter(|&&fraction| fraction < LEAST_FRACTION).count();
    require!(
        num_open == 0,
        "the datum does not fix the gauge: {num_open} of the {size} free directions move none of its blocks, \
         as a turn about a line moves no point on it. Add blocks to it, from every part of the network"
    );
    Ok(())
}
