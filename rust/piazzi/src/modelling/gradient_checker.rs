//! Compares a cost's derivatives with finite differences.

use super::cost::{Cost, CostValue};
use super::cost_function::Batch;
use super::manifold::Manifold;
use super::numeric_diff::{NumericDiffMethod, NumericDiffOptions};
use piazzi_base::error::{Result, require};
use piazzi_base::vectors::{all_finite, max_norm};
use std::fmt::Write;
use std::sync::Arc;

/// Checks the derivatives of a cost, in the tangent spaces of its parameter blocks.
///
/// An entry passes if it differs from Ridders's estimate by at most the relative precision. Only the
/// part of the difference that exceeds the estimate's own uncertainty counts.
pub struct GradientChecker {
    /// The cost itself and Ridders's estimate. Then, to show the uncertainty of that, a central
    /// difference and Ridders's estimate from other steps.
    costs: [Cost; 4],
}

/// What a [`GradientChecker`] found. Each Jacobian is row-major, one for each parameter block.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GradientCheckResults {
    /// Whether the cost could be evaluated and every entry passed.
    pub is_valid: bool,
    /// The residuals at the point.
    pub residuals: Vec<f64>,
    /// The cost's own derivatives in ambient space.
    pub jacobians: Vec<Vec<f64>>,
    /// The cost's own derivatives in tangent space.
    pub local_jacobians: Vec<Vec<f64>>,
    /// The finite differences in ambient space.
    pub numeric_jacobians: Vec<Vec<f64>>,
    /// The finite differences in tangent space.
    pub local_numeric_jacobians: Vec<Vec<f64>>,
    /// The largest relative difference of an entry.
    pub maximum_relative_error: f64,
    /// A line for each of the first entries that failed.
    pub error_log: String,
}

impl GradientChecker {
    /// A checker for `cost`. The `method` of `options` plays no part.
    pub fn new(cost: &Cost, options: &NumericDiffOptions) -> Result<Self> {
        let numeric = |method, stretch: f64| {
            let mut options = NumericDiffOptions { method, ..options.clone() };
            options.ridders_relative_initial_step_size *= stretch;
            cost.with_numeric_derivatives(&options)
        };
        Ok(Self {
            costs: [
                cost.clone(),
                numeric(NumericDiffMethod::Ridders, 1.0)?,
                numeric(NumericDiffMethod::Central, 1.0)?,
                numeric(NumericDiffMethod::Ridders, std::f64::consts::E)?,
            ],
        })
    }

    /// Checks one point. `manifolds` is empty, or has an entry for each parameter block.
    pub fn probe(
        &self,
        parameters: &[&[f64]],
        data: &[f64],
        manifolds: &[Option<Arc<dyn Manifold>>],
        relative_precision: f64,
    ) -> Result<GradientCheckResults> {
        self.costs[0].shape().check_arguments(parameters, data)?;
        require!(
            relative_precision >= 0.0,
            "relative_precision must be at least 0, not {relative_precision}"
        );
        require!(
            manifolds.is_empty() || manifolds.len() == parameters.len(),
            "manifolds: there are {}, for {} parameter blocks",
            manifolds.len(),
            parameters.len()
        );
        for (slot, (manifold, block)) in manifolds.iter().zip(parameters).enumerate() {
            let size = manifold.as_ref().map_or(block.len(), |manifold| manifold.ambient_size());
            require!(
                size == block.len(),
                "manifolds[{slot}] has ambient size {size}, for a block of size {}",
                block.len()
            );
        }
        let batch = Batch { len: 1, parameters, data, bounds: &[] };
        let manifold = |_, slot: usize| Some(manifolds.get(slot).and_then(Option::as_ref));
        Ok(self.probe_batch(&batch, manifold, relative_precision)?.1)
    }

    /// The position and results of the first block that fails, or else of the last.
    /// `manifold(block, slot)` is `None` for a parameter block that is not to be checked.
    pub(crate) fn probe_batch<'a>(
        &self,
        batch: &Batch,
        manifold: impl Fn(usize, usize) -> Option<Option<&'a Arc<dyn Manifold>>>,
        relative_precision: f64,
    ) -> Result<(usize, GradientCheckResults)> {
        let values: Vec<CostValue> = self
            .costs
            .iter()
            .map(|cost| cost.evaluate_to_vectors(batch, true))
            .collect::<Result<_>>()?;
        let mut outcome = (0, GradientCheckResults::default());
        for block in 0..batch.len {
            let portion = |all: &[f64]| {
                all[block * (all.len() / batch.len)..][..all.len() / batch.len].to_vec()
            };
            let mut results = GradientCheckResults {
                residuals: portion(&values[0].residuals),
                ..Default::default()
            };
            let rows = results.residuals.len();
            for slot in 0..batch.parameters.len() {
                let Some(manifold) = manifold(block, slot) else { continue };
                let ambient = [0, 1, 2, 3].map(|source| portion(&values[source].jacobians[slot]));
                let mut local = ambient.clone();
                if let Some(manifold) = manifold {
                    for (local, ambient) in local.iter_mut().zip(&ambient) {
                        local.resize(rows * manifold.tangent_size(), 0.0);
                        manifold.right_multiply_by_plus_jacobian(
                            &portion(batch.parameters[slot]),
                            ambient,
                            local,
                        )?;
                    }
                }
                results.compare(slot, &local, relative_precision);
                let [given, numeric, ..] = ambient;
                let [local_given, local_numeric, ..] = local;
                results.jacobians.push(given);
                results.numeric_jacobians.push(numeric);
                results.local_jacobians.push(local_given);
                results.local_numeric_jacobians.push(local_numeric);
            }
            if !all_finite(&results.residuals) {
                results.error_log = "the cost cannot be evaluated at this point\n".into();
            }
            results.is_valid = results.error_log.is_empty();
            outcome = (block, results);
            if !outcome.1.is_valid {
                break;
            }
        }
        Ok(outcome)
    }
}

impl GradientCheckResults {
    fn compare(
        &mut self,
        slot: usize,
        [given, ridders, central, second]: &[Vec<f64>; 4],
        relative_precision: f64,
    ) {
        const LOGGED_BYTES: usize = 2000;
        let width = given.len() / self.residuals.len();
        for (entry, (&given, &numeric)) in given.iter().zip(ridders).enumerate() {
            let row = entry / width;
            let column = entry % width;
            let floor =
                1e-11 * max_norm(&ridders[row * width..][..width]).max(self.residuals[row].abs());
            // Longer steps may leave the function's domain, and then say nothing.
            let spread = (numeric - second[entry]).abs().max(0.0);
            let uncertainty = (numeric - central[entry]).abs() + 4.0 * spread + floor;
            let excess = (given - numeric).abs() - uncertainty;
            let error = match excess {
                ..=0.0 => 0.0,
                _ if excess.is_finite() => excess / given.abs().max(numeric.abs()),
                _ => f64::INFINITY,
            };
            self.maximum_relative_error = self.maximum_relative_error.max(error);
            if error > relative_precision && self.error_log.len() < LOGGED_BYTES {
                let _ = writeln!(
                    self.error_log,
                    "argument {slot}, row {row}, column {column}: the cost gives {given:e} and \
                     finite differences give {numeric:e} (relative error {error:.1e})"
                );
            }
        }
    }
}
