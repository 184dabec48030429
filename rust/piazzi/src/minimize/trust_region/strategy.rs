//! What the ways of finding a step have in common.

use super::verdict::{StepSize, Verdict};
use crate::minimize::objective::{Objective, Subproblem};
use crate::minimize::options::SolverOptions;
use piazzi_base::error::Result;
use piazzi_base::vectors::{all_finite, sum_over};
use piazzi_linear::Solved;

/// What a trust-region strategy knows of the current point.
#[derive(Clone, Copy)]
pub(crate) struct Slope<'a> {
    pub gradient: &'a [f64],
    pub shift: Option<&'a [f64]>,
    /// The squares of the trust region's axes: the region is `Σ metric δ² <= radius²`.
    pub metric: &'a [f64],
    pub scale: &'a [f64],
}

/// So much damping that a coordinate with this metric drops out of any factorization, and nothing overflows.
#[inline]
pub(crate) fn holding_damping(metric: f64) -> f64 {
    (metric * 1e40).clamp(1e-200, 1e300)
}

impl<'a> Slope<'a> {
    /// Solves with `factor × metric` as damping, and sets `step`.
    #[inline]
    pub fn solve(
        self,
        objective: &mut Objective,
        factor: f64,
        damping: &mut Vec<f64>,
        step: &mut [f64],
    ) -> Result<Option<Solved>> {
        damping.clear();
        damping.extend(self.metric.iter().zip(self.scale).map(|(metric, &scale)| {
            if scale == 0.0 { holding_damping(*metric) } else { metric * factor }
        }));
        let solved = objective.function.solve(
            &Subproblem { gradient: self.gradient, shift: self.shift, damping, scale: self.scale },
            step,
        )?;
        step.iter_mut()
            .zip(self.scale)
            .for_each(|(step, &scale)| *step = if scale == 0.0 { 0.0 } else { -*step });
        Ok(solved.filter(|_| objective.all(all_finite(step))))
    }

    #[inline]
    pub fn size_of(self, objective: &Objective, step: &[f64]) -> StepSize {
        StepSize {
            squared_length: self.inner(objective, step, step),
            descent: -objective.dot(self.gradient, step),
        }
    }

    /// `Σ metric a b`.
    #[inline]
    pub fn inner(self, objective: &Objective, a: &[f64], b: &[f64]) -> f64 {
        objective.sum(sum_over([self.metric, a, b], |[metric, a, b]| metric * a * b))
    }
}

/// A proposed step.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Proposal {
    /// By how much it lowers the Gauss-Newton model.
    pub decrease: f64,
    pub linear_iterations: usize,
    /// Its size, if that was found on the way.
    pub size: Option<StepSize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum StepKind {
    /// It minimizes the damped model.
    Damped,
    /// The same, in an attempt to do without damping.
    GaussNewton,
    /// It is cut to the radius, and its damping only serves the factorization.
    Dogleg,
}

/// A way to find a step within a trust region, and to resize that.
pub(crate) trait Strategy {
    /// Forgets the last solve.
    fn reset(&mut self, options: &SolverOptions);

    /// After a rejection `slope` is that of the last call, unless [`Strategy::forget_slope`] says otherwise.
    fn propose(
        &mut self,
        objective: &mut Objective,
        slope: Slope,
        step: &mut [f64],
    ) -> Result<Option<Proposal>>;

    fn forget_slope(&mut self) {}

    /// Keeps the next step within this length in the metric, if the radius is such a length.
    fn limit_length(&mut self, _length: f64) {}

    fn update(&mut self, verdict: Verdict);

    fn radius(&self) -> f64;

    /// The kind of the next step, and the multiple of the metric that it is damped with.
    fn next_step(&self) -> (StepKind, f64);
}

/// A step, and what its strategy knows of it.
#[derive(Clone, Copy)]
pub(super) struct TrialStep<'a> {
    pub delta: &'a [f64],
    pub kind: StepKind,
    /// The multiple of the metric that it was damped with.
    pub damping: f64,
    pub size: StepSize,
    /// By how much it lowers the model.
    pub predicted: f64,
}
