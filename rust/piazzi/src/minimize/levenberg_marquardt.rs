//! The Levenberg-Marquardt step: Gauss-Newton, damped by the metric over the radius.

use super::model::{Model, Proposal, Slope, Strategy};
use super::options::SolverOptions;
use crate::error::Result;
use crate::runtime::simd::dot;

/// From this radius on, the damping is slight for all but the softest directions.
const SLIGHT: f64 = 1e4;

#[derive(Default)]
pub(super) struct LevenbergMarquardt {
    radius: f64,
    /// The largest radius for now, and the largest ever. Both drop below one at which the
    /// factorization failed.
    ceiling: f64,
    limit: f64,
    /// What the next rejection divides the radius by.
    shrink: f64,
    /// The most that the next acceptance multiplies it by.
    growth: f64,
    /// The quality of step that earns the leap, which is infinite once that is used up.
    leap_quality: f64,
    is_leaping: bool,
    /// The radius to go back to if a step after the leap fails.
    retreat: Option<f64>,
    damping: Vec<f64>,
}

impl LevenbergMarquardt {
    pub fn reset(&mut self, options: &SolverOptions, has_points: bool) {
        (self.radius, self.limit) =
            (options.initial_trust_region_radius, options.max_trust_region_radius.min(1e300));
        self.ceiling = self.limit.min(self.radius.max(1e16));
        (self.shrink, self.growth, self.retreat) = (2.0, 3.0, None);
        self.is_leaping = false;
        self.leap_quality = match has_points {
            _ if !(SLIGHT..SLIGHT * SLIGHT).contains(&self.radius) => f64::INFINITY,
            true => 0.995,
            false => 0.9,
        };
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
            is_partial: false,
        }))
    }

    fn accepted(&mut self, quality: f64) {
        // Nielsen's rule (1999), whose cap of 3 lifts while the model keeps predicting well.
        let factor = 1.0 / (1.0 - (2.0 * quality - 1.0).powi(3)).max(1.0 / self.growth);
        self.radius = (self.radius * factor).min(self.ceiling);
        self.growth =
            if (quality - 1.0).abs() < 0.02 { (self.growth * 5.0).min(100.0) } else { 3.0 };
        self.shrink = 2.0;
        // The softest directions of a long chain, such as a pose graph, are a million times softer
        // than the rest, and damped steps crawl along them. So try Gauss-Newton once, early, while
        // there is still enough to gain. If that fails it has cost one iteration.
        self.is_leaping = quality > self.leap_quality && quality < 1.0 / self.leap_quality;
        if self.is_leaping {
            (self.retreat, self.leap_quality) = (Some(self.radius), f64::INFINITY);
            self.radius = (SLIGHT * SLIGHT * SLIGHT).max(self.radius).min(self.ceiling);
        }
    }

    fn rejected(&mut self) {
        self.is_leaping = false;
        if let Some(radius) = self.retreat.take().filter(|&radius| radius < self.radius) {
            self.radius = radius;
            return;
        }
        self.radius /= self.shrink;
        (self.shrink, self.growth) = (2.0 * self.shrink, 3.0);
    }

    fn failed(&mut self) {
        (self.ceiling, self.limit) = (self.radius / 10.0, self.radius / 10.0);
        self.shrink = self.shrink.max(10.0) * 2.0;
        self.rejected();
        self.radius = self.radius.min(self.ceiling);
    }

    fn loosen(&mut self) {
        self.radius = (self.radius * 1e3).min(self.ceiling);
    }

    fn reopen(&mut self, initial_radius: f64) {
        (self.radius, self.shrink) = (self.radius.max(initial_radius).min(self.ceiling), 2.0);
    }

    fn is_leaping(&self) -> bool {
        self.is_leaping
    }

    fn can_grow(&self) -> bool {
        self.radius < self.ceiling
    }

    fn lift_cap(&mut self) {
        self.ceiling = (self.ceiling * 1e4).min(self.limit);
    }

    fn radius(&self) -> f64 {
        self.radius
    }

    fn damping_factor(&self) -> f64 {
        1.0 / self.radius
    }
}
