//! The Levenberg-Marquardt step: Gauss-Newton, damped by the metric over the radius.

use super::model::{Model, Proposal, Slope, Strategy};
use super::options::SolverOptions;
use crate::error::Result;
use crate::runtime::simd::dot;

#[derive(Default)]
pub(super) struct LevenbergMarquardt {
    radius: f64,
    /// The largest radius allowed, which drops below one at which the factorization failed.
    ceiling: f64,
    shrink: f64,
    growth: f64,
    damping: Vec<f64>,
}

/// The factor on the radius after a step of this quality (Nielsen, 1999), at most `limit`.
pub(super) fn growth_factor(quality: f64, limit: f64) -> f64 {
    1.0 / (1.0 - (2.0 * quality - 1.0).powi(3)).max(1.0 / limit)
}

impl LevenbergMarquardt {
    pub fn reset(&mut self, options: &SolverOptions) {
        (self.radius, self.ceiling) =
            (options.initial_trust_region_radius, options.max_trust_region_radius.min(1e300));
        (self.shrink, self.growth) = (2.0, 3.0);
    }
}

impl Strategy for LevenbergMarquardt {
    #[inline]
    fn propose(
        &mut self,
        model: &mut impl Model,
        slope: Slope,
        _: bool,
        step: &mut [f64],
    ) -> Result<Option<Proposal>> {
        let factor = 1.0 / self.radius;
        let Some(solved) = slope.solve(model, factor, &mut self.damping, step)? else {
            return Ok(None);
        };
        let (descent, damped) = (-dot(slope.gradient, step), factor * slope.inner(step, step));
        // From (JᵀJ + D) δ = -g follows δᵀJᵀJδ = -gᵀδ - δᵀDδ, with no pass over the Jacobian.
        let curvature = if solved.is_balanced {
            descent - damped
        } else {
            model.normal_product(step, &mut self.damping)?
        };
        Ok(Some(Proposal {
            decrease: descent - curvature / 2.0,
            restraint: damped / descent,
            linear_iterations: solved.iterations,
        }))
    }

    fn accepted(&mut self, quality: f64) {
        let factor = growth_factor(quality, self.growth);
        self.radius = (self.radius * factor).min(self.ceiling);
        self.growth =
            if (quality - 1.0).abs() < TUNE.0 { (self.growth * TUNE.1).min(TUNE.2) } else { 3.0 };
        self.shrink = 2.0;
    }

    fn rejected(&mut self) {
        self.radius /= self.shrink;
        (self.shrink, self.growth) = (2.0 * self.shrink, 3.0);
    }

    fn failed(&mut self) {
        self.ceiling = self.radius / 10.0;
        self.shrink = self.shrink.max(10.0) * 2.0;
        self.rejected();
    }

    fn loosen(&mut self) -> bool {
        let could = self.can_grow();
        self.radius = (self.radius * 1e3).min(self.ceiling);
        could
    }

    fn can_grow(&self) -> bool {
        self.radius < self.ceiling
    }

    fn radius(&self) -> f64 {
        self.radius
    }

    fn damping_factor(&self) -> f64 {
        1.0 / self.radius
    }
}
pub static TUNE: std::sync::LazyLock<(f64, f64, f64, f64, f64)> = std::sync::LazyLock::new(|| {
    let v: Vec<f64> = std::env::var("TUNE")
        .unwrap_or("0.1 5 100 0.01 0".into())
        .split(' ')
        .map(|x| x.parse().unwrap())
        .collect();
    (v[0], v[1], v[2], v[3], v[4])
});
