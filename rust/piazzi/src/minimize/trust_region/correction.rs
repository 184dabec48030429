//! The second-order correction of a step that leaves a curved valley.
//!
//! A straight step along a curved valley ends up its wall, so the cost rises although the step has
//! made progress. The correction solves the step's own damped problem, `min ‖r(x + t)‖² + tᵀDt`, once
//! more, now linearized at the step's end `x + δ`:
//!
//! ```text
//! min ‖r(x + δ) + J(x + δ) (t - δ)‖² + tᵀDt
//! ```
//!
//! `t - δ` is of second order in `δ`, and leads back down the wall. This is Fletcher's correction
//! (Nocedal and Wright, section 15.6), and to that order the geodesic acceleration of Transtrum and Sethna.
//! The corrections of a Gauss-Newton step are more Gauss-Newton steps. They are followed as long as they
//! descend, so that the first may lead uphill: the watchdog technique, in the same section.

use super::iterate::Iterate;
use super::strategy::{Slope, StepKind, TrialStep};
use crate::minimize::objective::{Objective, Point};
use piazzi_base::error::Result;
use piazzi_base::vectors::add_scaled;

/// The most corrections of one step. Each takes a factorization.
const MAX_ROUNDS: usize = 4;
/// Each correction of a damped step must be shorter than this fraction of the last. Otherwise they are not
/// of second order, and the step is just too long.
const CONTRACTION: f64 = 0.5;

/// Decides whether to correct a poor step that was to gain little. Most solves end within a few of those, but along
/// a narrow valley there are hundreds. So they are left alone until they have cost as much as one correction can.
#[derive(Clone, Copy, Default)]
pub(super) struct Patience {
    poor_steps: usize,
}

impl Patience {
    /// Hears of such a step.
    pub fn runs_out(&mut self) -> bool {
        self.poor_steps += 1;
        self.poor_steps > MAX_ROUNDS
    }
}

#[derive(Default)]
pub(crate) struct Corrector {
    /// The step so far in the coordinates that are free, negated.
    shift: Vec<f64>,
    gradient: Vec<f64>,
    scale: Vec<f64>,
    damping: Vec<f64>,
    correction: Vec<f64>,
    trial: Point,
}

impl Corrector {
    /// Moves `candidate`, the end of `step` from `at`, down the valley's wall until its cost is at most
    /// `goal`, or that stops paying. The objective must refer to `candidate`.
    pub(super) async fn correct(
        &mut self,
        objective: &mut Objective<'_>,
        at: &Iterate,
        TrialStep { delta: step, kind, damping: damping_factor, .. }: TrialStep<'_>,
        goal: f64,
        candidate: &mut Point,
    ) -> Result<()> {
        let slope = at.slope();
        let is_held = |i: usize| {
            at.limits().is_some_and(|limits| limits.iter().any(|side| side[i] == step[i]))
        };
        self.trial.reset(&candidate.x, step.len());
        self.correction.resize(step.len(), 0.0);
        self.gradient.resize(step.len(), 0.0);
        self.shift.clear();
        self.shift.extend((0..step.len()).map(|i| if is_held(i) { 0.0 } else { -step[i] }));
        self.scale.clear();
        self.scale.extend((0..step.len()).map(|i| if is_held(i) { 0.0 } else { slope.scale[i] }));
        let mut last_length = slope.inner(objective, step, step).sqrt();
        for _ in 0..MAX_ROUNDS {
            objective.function.normal_product(&self.shift, &mut self.gradient)?;
            add_scaled(&mut self.gradient, 1.0, &candidate.gradient);
            (0..step.len()).filter(|&i| is_held(i)).for_each(|i| self.gradient[i] = 0.0);
            let moved = Slope {
                gradient: &self.gradient,
                shift: Some(&self.shift),
                scale: &self.scale,
                ..slope
            };
            if moved
                .solve(objective, damping_factor, &mut self.damping, &mut self.correction)?
                .is_none()
            {
                break;
            }
            if let Some([low, high]) = at.limits() {
                (0..step.len())
                    .for_each(|i| self.correction[i] = self.correction[i].clamp(low[i], high[i]));
            }
            add_scaled(&mut self.correction, 1.0, &self.shift);
            let length = slope.inner(objective, &self.correction, &self.correction).sqrt();
            if kind == StepKind::Damped && length > CONTRACTION * last_length {
                break;
            }
            last_length = length;
            let is_lower = objective.place(&candidate.x, &self.correction, &mut self.trial)?
                && objective.linearize(&mut self.trial).await?
                && self.trial.cost < candidate.cost;
            if !is_lower {
                break;
            }
            std::mem::swap(candidate, &mut self.trial);
            add_scaled(&mut self.shift, -1.0, &self.correction);
            if candidate.cost <= goal {
                break;
            }
        }
        Ok(())
    }

    /// The cost at `point`, or after one well damped step from it if that is lower.
    pub async fn descend(
        &mut self,
        objective: &mut Objective<'_>,
        point: &mut Point,
    ) -> Result<f64> {
        /// This lets the step go down a valley's wall, and not along its floor.
        const DAMPING: f64 = 1e-4;
        if !objective.linearize(point).await? {
            return Ok(f64::NAN);
        }
        self.trial.reset(&point.x, point.gradient.len());
        self.correction.resize(point.gradient.len(), 0.0);
        let largest = objective.max(point.squares.iter().fold(f64::MIN_POSITIVE, |a, &b| a.max(b)));
        self.scale.clear();
        self.scale.extend(
            point.squares.iter().map(|&square| if square > 0.0 { square } else { largest }),
        );
        let slope = Slope {
            gradient: &point.gradient,
            shift: None,
            metric: &self.scale,
            scale: &self.scale,
        };
        if slope.solve(objective, DAMPING, &mut self.damping, &mut self.correction)?.is_none() {
            return Ok(point.cost);
        }
        if !objective.place(&point.x, &self.correction, &mut self.trial)? {
            return Ok(point.cost);
        }
        Ok(point.cost.min(objective.evaluate(&mut self.trial).await?))
    }
}
