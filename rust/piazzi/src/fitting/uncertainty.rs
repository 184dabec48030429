//! The covariance of fitted parameters.

use super::loading::Setup;
use super::options::Statistic;
use super::weights::Influence;
use crate::covariance::rank_threshold;
use piazzi_base::error::Result;
use piazzi_base::simd::Isa;
use piazzi_linear::Triangle;
use piazzi_linear::kernels::invert_lower;

/// What the scatter of the residuals says about their errors.
#[derive(Clone, Copy)]
pub(super) struct Scale {
    /// The covariance is this times `(JᵀJ)⁻¹`.
    pub covariance: f64,
    /// Twice the cost rises by this at one standard error from the minimum.
    pub cost: f64,
}

impl Scale {
    pub fn new(
        setup: &Setup,
        cost: f64,
        influence: Influence,
        num_samples: usize,
        num_free: usize,
    ) -> Self {
        let options = setup.options;
        let is_known = options.absolute_sigma || options.statistic == Statistic::Poisson;
        let m = num_samples as f64;
        let freedom = m - num_free as f64;
        let both = |scale: f64| Self { covariance: scale, cost: scale };
        if options.loss.is_none() || freedom <= 0.0 {
            return both(if is_known {
                1.0
            } else if freedom > 0.0 {
                2.0 * cost / freedom
            } else {
                f64::INFINITY
            });
        }
        // An M-estimator has the covariance `E[ψ²] / E[ψ']²` times that of least squares with errors of 1.
        // The fit itself pulls a residual for each parameter to where the loss is stiff, which inflates the
        // estimate of `E[ψ']` by the fraction `bias`. Huber corrects by `1 + bias` (Robust Statistics, 1981,
        // section 7.6). That is the first order of `1 / (1 - bias)`, which also serves a narrow loss.
        let stiffness = influence.stiffness / m;
        let spread = influence.squared_stiffness / m / stiffness.powi(2) - 1.0;
        let bias = spread * num_free as f64 / m;
        if stiffness <= 0.0 || bias >= 1.0 {
            return both(f64::INFINITY);
        }
        let correction = 1.0 / (1.0 - bias);
        let variance = correction.powi(2) * influence.squared_pull / freedom / stiffness.powi(2);
        // With errors that are known, no estimator does better than least squares does without outliers.
        let variance = if is_known { variance.max(1.0) } else { variance };
        // `JᵀJ` has the loss's weights in it, so that a sample which the loss rejects determines nothing.
        Self { covariance: variance * influence.squared_weight / m, cost: variance * stiffness }
    }
}

/// The inverse `L⁻¹` of a lower triangular factor `L Lᵀ = JᵀJ`.
pub(super) struct InverseFactor {
    /// Row-major.
    pub values: Vec<f64>,
    pub damped: Triangle,
    pub scratch: Vec<f64>,
    /// Room for a second covariance of a Poisson fit.
    pub floored: Vec<f64>,
    /// The eigenvalue of the scaled `JᵀJ` below which a direction is undetermined.
    threshold: f64,
}

impl InverseFactor {
    pub fn new(setup: &Setup) -> Result<Self> {
        let n = setup.free.len();
        Ok(Self {
            damped: Triangle::new(n)?,
            values: vec![0.0; n * n],
            scratch: Vec::new(),
            floored: Vec::new(),
            threshold: rank_threshold(setup.model.cost.is_exact()),
        })
    }

    /// Sets `damped` to `triangle` with a ridge on its first `count` columns, which keeps their pivots
    /// clear of rounding errors. The columns have the squared norms `square`.
    pub fn add_ridge(&mut self, triangle: &Triangle, count: usize, square: impl Fn(usize) -> f64) {
        /// The ridge over the threshold. It changes no variance by 0.1%.
        const RIDGE: f64 = 1e-3;
        let scale = |i: usize| if square(i) > 0.0 { square(i) } else { 1.0 };
        let ridge = |i: usize| if i < count { RIDGE * self.threshold * scale(i) } else { 0.0 };
        self.damped.set_damped(triangle, ridge, None, &mut self.scratch);
    }

    /// Sets it from the QR factorization of `J`, whose columns have the squared norms `square`.
    pub fn set(&mut self, triangle: &Triangle, n: usize, square: impl Fn(usize) -> f64) {
        self.add_ridge(triangle, n, square);
        for i in 0..n {
            (0..i).for_each(|j| self.values[i * n + j] = self.damped.row(j)[i]);
            self.values[i * n + i] = 1.0 / self.damped.row(i)[i];
        }
        invert_lower(Isa::BASELINE, n, &mut self.values);
    }

    /// Sets the rows and columns of the `free` parameters in `covariance` to `scale (JᵀJ)⁻¹`, with infinity
    /// for those that are undetermined or `flat`. Returns whether none is.
    #[inline]
    pub fn write_covariance(
        &self,
        free: &[usize],
        square: impl Fn(usize) -> f64,
        flat: &[usize],
        scale: f64,
        covariance: &mut [f64],
    ) -> bool {
        let n = free.len();
        let size = covariance.len().isqrt();
        let entry = |i: usize, j: usize| {
            (i.max(j)..n).fold(0.0, |sum, k| sum + self.values[k * n + i] * self.values[k * n + j])
        };
        // An eigenvalue λ of the scaled JᵀJ inflates the variances of its parameters by about 1 / λ.
        let is_determined = |i: usize| {
            square(i) > 0.0 && entry(i, i) * square(i) * self.threshold < 1.0 && !flat.contains(&i)
        };
        let all_determined = (0..n).all(is_determined);
        for i in 0..n {
            for j in 0..=i {
                let is_known =
                    scale.is_finite() && (all_determined || (is_determined(i) && is_determined(j)));
                let value = if is_known { scale * entry(i, j) } else { f64::INFINITY };
                covariance[free[i] * size + free[j]] = value;
                covariance[free[j] * size + free[i]] = value;
            }
        }
        all_determined
    }
}
