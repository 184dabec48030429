//! Turns the predictions of a block of samples into the rows of a least-squares problem.

use crate::modelling::{Correction, LossFunction};
use piazzi_base::error::Result;
use piazzi_base::simd::{Isa, strip_sum};
use piazzi_expr::{LANES, log};

/// Sums over the samples for the covariance of an M-estimator. With the loss `ρ(r²)`, `ψ = ρ' r` is a
/// residual's pull on the fit, and `ψ' = ρ' + 2 r² ρ''` its stiffness.
#[derive(Clone, Copy, Default)]
pub(super) struct Influence {
    pub squared_pull: f64,
    pub stiffness: f64,
    pub squared_stiffness: f64,
    /// The squares of the factors that the loss has put on the Jacobian's rows.
    pub squared_weight: f64,
}

impl Influence {
    pub fn add(&mut self, other: Self) {
        self.squared_pull += other.squared_pull;
        self.stiffness += other.stiffness;
        self.squared_stiffness += other.squared_stiffness;
        self.squared_weight += other.squared_weight;
    }
}

#[inline(always)]
fn scale_rows(jacobian: &mut [f64], height: usize, weights: &[f64; LANES]) {
    for column in jacobian.chunks_exact_mut(height) {
        for (entry, weight) in column.iter_mut().zip(weights) {
            *entry *= weight;
        }
    }
}

/// Divides the first `len` rows by `sigma`, if there is one, and applies the loss. Returns their cost if
/// there is a loss.
#[inline(always)]
pub(super) fn weigh_gaussian(
    jacobian: &mut [f64],
    residuals: &mut [f64],
    sigma: &[f64],
    len: usize,
    loss: Option<&dyn LossFunction>,
    least_stiffness: f64,
    influence: &mut Influence,
) -> Result<f64> {
    let mut weights = [1.0; LANES];
    let mut cost = 0.0;
    for ((weight, residual), sigma) in weights.iter_mut().zip(&mut *residuals).zip(sigma) {
        *weight = 1.0 / sigma;
        *residual *= *weight;
    }
    if let Some(loss) = loss {
        for (weight, residual) in weights.iter_mut().zip(&mut residuals[..len]) {
            let square = *residual * *residual;
            let derivatives @ [_, slope, curvature] = Correction::evaluate(loss, square)?;
            let correction = Correction::with_least_stiffness(derivatives, square, least_stiffness);
            let mut factor = [1.0];
            correction.apply(std::slice::from_mut(residual), &mut factor, std::iter::once(1));
            *weight *= factor[0];
            cost += correction.value / 2.0;
            let stiffness = slope + 2.0 * square * curvature;
            influence.add(Influence {
                squared_pull: slope * slope * square,
                stiffness,
                squared_stiffness: stiffness * stiffness,
                squared_weight: factor[0] * factor[0],
            });
        }
    }
    scale_rows(jacobian, residuals.len(), &weights);
    Ok(cost)
}

/// A mean below this counts as this in the Fisher information, which is infinite at zero. Otherwise the
/// empty tail of a peak would freeze a background that starts at zero.
pub(super) const LEAST_MEAN: f64 = 1e-6;
/// Where a count is more than this many times its mean `f`, the Fisher information `1 / f` is far below the
/// true curvature `y / f²`, and the model promises a gain that no step can make. A step then takes this
/// fraction of the true one, and multiplies the mean by about as much.
const MAX_EXCESS: f64 = 10.0;

/// Half the deviance of a count `y` with the mean `f`, `f - y + y ln(y / f)`, with `1 / f` and `y / f`.
/// It is NaN for a negative mean.
#[inline(always)]
pub(super) fn half_deviance(isa: Isa, f: f64, y: f64) -> [f64; 3] {
    // The floors only keep 0 / 0 and 0 ln 0 at zero.
    let mean = if f < 1e-150 { 1e-150 } else { f };
    let inverse = 1.0 / mean;
    let ratio = y * inverse;
    // With the same rounded ratio in both terms, their cancellation near 1 loses nothing more.
    let logarithm = log(isa, if ratio < 1e-300 { 1e-300 } else { ratio });
    let cost = mean * isa.fma(ratio, logarithm, 1.0 - ratio);
    [if f < 0.0 { f64::NAN } else { cost }, inverse, ratio]
}

/// Replaces the predictions `f` of the `counts` by residuals. Returns their cost, and whether all weights
/// are the Fisher information, which they are anyway if that `is_wanted`.
///
/// A sample's cost has the slope `1 - y / f` in `f`, and the expected curvature `w² = 1 / f`. So the row
/// `w J` with the residual `(1 - y / f) / w` has its gradient, whatever `w` is, and a Gauss-Newton step on
/// such rows is Fisher scoring.
#[inline(always)]
pub(super) fn weigh_poisson(
    isa: Isa,
    jacobian: &mut [f64],
    predictions: &mut [f64],
    counts: &[f64],
    is_wanted: bool,
    least_mean: f64,
) -> (f64, bool) {
    let excess_fraction = if is_wanted { 0.0 } else { 1.0 / MAX_EXCESS };
    let mut weights = [0.0; LANES];
    let mut costs = [0.0; LANES];
    let mut is_raised = false;
    let most_weight = 1.0 / least_mean;
    for (((f, &y), weight), cost) in
        predictions.iter_mut().zip(counts).zip(&mut weights).zip(&mut costs)
    {
        let [own, inverse, ratio] = half_deviance(isa, *f, y);
        let fisher = if inverse < most_weight { inverse } else { most_weight };
        let steep = excess_fraction * ratio * inverse;
        is_raised |= steep > fisher;
        *weight = (if steep > fisher { steep } else { fisher }).sqrt();
        *f = (1.0 - ratio) / *weight;
        *cost = own;
    }
    scale_rows(jacobian, predictions.len(), &weights);
    let mut sums = [0.0; 8];
    for strip in costs.as_chunks::<8>().0 {
        (0..8).for_each(|lane| sums[lane] += strip[lane]);
    }
    (strip_sum(sums), !is_raised)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_the_deviance_is_the_log_of_the_likelihood_ratio() {
        for (mean, count) in [(2.0f64, 5.0f64), (7.5, 3.0), (1e3, 1001.0)] {
            let expected = mean - count + count * (count / mean).ln();
            assert!((half_deviance(Isa::BASELINE, mean, count)[0] - expected).abs() < 1e-12);
        }
        assert!((half_deviance(Isa::BASELINE, 2.0, 0.0)[0] - 2.0).abs() < 1e-12);
    }
}
