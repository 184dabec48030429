//! The Levenberg-Marquardt step: Gauss-Newton, damped by the metric over the radius.

use super::strategy::{Proposal, Slope, StepKind, Strategy};
use super::verdict::{GOOD_QUALITY, StepSize, Verdict};
use crate::minimize::objective::Objective;
use crate::minimize::options::SolverOptions;
use piazzi_base::error::Result;

/// Past this radius the damping is below the rounding of the normal equations, and noise can drive the
/// step along a direction that nothing determines. The radius passes it only if it holds a step back.
const ROUNDING_RADIUS: f64 = 1e14;
/// The radius of a step that stands for Gauss-Newton's. It leaves enough damping to factorize a problem
/// with a free gauge.
const GAUSS_NEWTON_RADIUS: f64 = 1e12;
/// A solve that starts below this radius, which is the default, has asked for damped steps only.
const CAUTIOUS_RADIUS: f64 = 1e4;
/// Gauss-Newton is tried after a step whose quality is this close to 1.
const GAUSS_NEWTON_ERROR: f64 = 0.1;
/// It is tried again after this many rejections, which are the mark of a curved valley.
const REJECTIONS_PER_ATTEMPT: usize = 4;
/// Nielsen's first limits on the factors by which the radius grows and shrinks. Each doubles while the
/// verdicts stay the same.
const FIRST_GROWTH: f64 = 3.0;
const FIRST_SHRINK: f64 = 2.0;

#[derive(Default)]
pub(crate) struct LevenbergMarquardt {
    radius: f64,
    /// The largest radius, which drops below one at which the factorization failed.
    max_radius: f64,
    max_growth: f64,
    min_shrink: f64,
    /// The rejections to wait for before Gauss-Newton may be tried.
    wait: usize,
    is_trying_gauss_newton: bool,
    has_been_rejected: bool,
    /// The radius before the last attempt at Gauss-Newton. A rejection goes back to it, unless a
    /// further good step has confirmed the attempt.
    fallback: Option<f64>,
    damping: Vec<f64>,
}

impl LevenbergMarquardt {
    pub fn set_damping(&mut self, factor: f64) {
        self.radius = 1.0 / factor;
    }

    /// Nielsen's rule (1999), but a good step at least doubles the radius, as in Moré's (1978).
    fn after_acceptance(&mut self, quality: f64, step: StepSize) -> f64 {
        let nielsen = 1.0 / (1.0 - (2.0 * quality.min(1.0) - 1.0).powi(3));
        let growth =
            if quality > GOOD_QUALITY { nielsen.clamp(2.0, self.max_growth) } else { nielsen };
        self.max_growth *= 2.0;
        self.min_shrink = FIRST_SHRINK;

        let ceiling = if step.is_restrained_by(1.0 / self.radius) {
            f64::INFINITY
        } else {
            self.radius.max(ROUNDING_RADIUS)
        };
        let radius = (self.radius * growth).min(ceiling);

        // The softest directions of a long chain, such as a pose graph, are a million times softer than
        // the rest, and damped steps crawl along them. Once the model has earned trust, try without.
        let error = if self.has_been_rejected { 1.0 - GOOD_QUALITY } else { GAUSS_NEWTON_ERROR };
        if self.wait > 0 || (quality - 1.0).abs() >= error || radius >= GAUSS_NEWTON_RADIUS {
            return radius;
        }
        self.wait = REJECTIONS_PER_ATTEMPT;
        self.is_trying_gauss_newton = true;
        self.fallback = Some(radius);
        GAUSS_NEWTON_RADIUS
    }

    fn after_rejection(&mut self, step: StepSize) -> f64 {
        self.wait = self.wait.saturating_sub(1);
        self.has_been_rejected = true;
        self.max_growth = FIRST_GROWTH;
        let nielsen = self.radius / self.min_shrink;
        self.min_shrink *= 2.0;
        // Along the step, the damping δᵀMδ / radius equals the curvature, about -gᵀδ, at this radius,
        // and so halves the step. Radii far above it would only give the same step again.
        let halving = step.squared_length / step.descent;
        if halving > 0.0 && halving < nielsen { halving.sqrt() * nielsen.sqrt() } else { nielsen }
    }
}

impl Strategy for LevenbergMarquardt {
    fn reset(&mut self, options: &SolverOptions) {
        let radius = options.initial_trust_region_radius;
        *self = Self {
            radius,
            max_radius: options.max_trust_region_radius.min(f64::MAX),
            max_growth: FIRST_GROWTH,
            min_shrink: FIRST_SHRINK,
            wait: if radius < CAUTIOUS_RADIUS { usize::MAX } else { 0 },
            damping: std::mem::take(&mut self.damping),
            ..Self::default()
        };
    }

    #[inline]
    fn propose(
        &mut self,
        objective: &mut Objective,
        slope: Slope,
        step: &mut [f64],
    ) -> Result<Option<Proposal>> {
        let factor = 1.0 / self.radius;
        let Some(solved) = slope.solve(objective, factor, &mut self.damping, step)? else {
            return Ok(None);
        };
        let size = slope.size_of(objective, step);
        let decrease = match solved.is_balanced {
            true => size.predicted_decrease(factor),
            false => {
                size.descent - objective.function.normal_product(step, &mut self.damping)? / 2.0
            }
        };
        Ok(Some(Proposal { decrease, size: Some(size), linear_iterations: solved.iterations }))
    }

    #[inline]
    fn update(&mut self, verdict: Verdict) {
        let was_trying = std::mem::take(&mut self.is_trying_gauss_newton);
        let radius = match verdict {
            Verdict::Accepted { quality, step } => {
                self.fallback.take_if(|_| quality > GOOD_QUALITY && !was_trying);
                self.after_acceptance(quality, step)
            }
            Verdict::Rejected { step } => match self.fallback.take() {
                Some(fallback) if fallback < self.radius => fallback,
                _ => self.after_rejection(step),
            },
            // The metric's floor shortens the next step.
            Verdict::OutsideModel { .. } => {
                self.wait = self.wait.max(REJECTIONS_PER_ATTEMPT);
                self.fallback.take().unwrap_or(self.radius).min(self.radius)
            }
            Verdict::HeldBack => self.radius * Verdict::LOOSENING,
            // Rounding has made the matrix indefinite, and takes whole digits of damping to overcome.
            Verdict::Failed => {
                self.max_radius = self.radius / 10.0;
                self.min_shrink = self.min_shrink.max(10.0) * 2.0;
                self.radius / self.min_shrink
            }
        };
        self.radius = radius.min(self.max_radius);
    }

    fn radius(&self) -> f64 {
        self.radius
    }

    fn next_step(&self) -> (StepKind, f64) {
        let kind =
            if self.is_trying_gauss_newton { StepKind::GaussNewton } else { StepKind::Damped };
        (kind, 1.0 / self.radius)
    }
}
