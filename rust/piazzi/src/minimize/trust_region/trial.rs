//! The trial of a step: its end is evaluated, corrected if it is poor, and examined.

use super::correction::Corrector;
use super::iterate::Iterate;
use super::nonmonotonic::History;
use super::strategy::{StepKind, TrialStep};
use super::verdict::{COST_ROUNDING, Gain, Landing, POOR_QUALITY};
use crate::minimize::objective::{Objective, Point};
use piazzi_base::error::Result;

/// The steps that have been rejected at the current iterate.
#[derive(Clone, Copy, Default)]
pub(super) struct Rejections {
    pub count: usize,
    /// Whether the cost has contradicted the derivatives in one of them.
    pub refute_derivatives: bool,
}

pub(super) struct Trial<'a, 'b> {
    pub objective: &'a mut Objective<'b>,
    pub at: &'a Iterate,
    pub step: TrialStep<'a>,
    /// The step's end.
    pub end: &'a mut Point,
    pub rejections: Rejections,
    /// The earlier iterates, if the cost may rise.
    pub history: Option<&'a History>,
}

impl Trial<'_, '_> {
    /// Whether the predicted gain is too small to show in the cost.
    pub fn is_below_rounding(&self) -> bool {
        self.step.predicted <= COST_ROUNDING * self.at.point.cost.abs()
    }

    /// Finds the cost at the end, and the derivatives with it if those are likely to be needed.
    #[inline]
    pub async fn evaluate(&mut self) -> Result<()> {
        if !self.objective.place(&self.at.point.x, self.step.delta, self.end)? {
            return Ok(());
        }
        let is_promising = self.rejections.count == 0 && self.objective.properties.looks_ahead;
        if is_promising || self.is_below_rounding() {
            self.objective.linearize(self.end).await?;
        } else {
            self.objective.evaluate(self.end).await?;
        }
        Ok(())
    }

    /// The cost above which the step is poor.
    fn goal(&self) -> f64 {
        self.at.point.cost - POOR_QUALITY * self.step.predicted
    }

    /// Whether the step is poor in a way that a correction can mend.
    #[inline]
    pub fn needs_correction(&self) -> bool {
        let cost = self.end.cost;
        let may_rise =
            |history: &History| history.quality(cost, self.step.predicted) > POOR_QUALITY;
        cost.is_finite()
            && cost > self.goal()
            && !self.history.is_some_and(may_rise)
            && !self.is_below_rounding()
            && self.step.kind != StepKind::Dogleg
    }

    pub async fn correct(&mut self, corrector: &mut Corrector) -> Result<()> {
        if !self.objective.linearize(self.end).await? {
            return Ok(());
        }
        corrector.correct(self.objective, self.at, self.step, self.goal(), self.end).await
    }

    /// Lets inner iterations improve the end, and measures what the step has gained.
    #[inline]
    pub fn measure_gain(&mut self) -> Result<Gain> {
        let before = self.at.point.cost;
        let improvement = match self.end.cost.is_finite() {
            true => self.objective.improve(self.end)?,
            false => f64::NAN,
        };
        let predicted = self.step.predicted + improvement;
        let mut actual = if improvement.is_nan() { f64::NAN } else { before - self.end.cost };
        let is_hidden = self.is_below_rounding() && actual.abs() <= COST_ROUNDING * before.abs();
        if is_hidden && self.end.has_derivatives() && !self.rejections.refute_derivatives {
            // The trapezoid rule on the slopes at both ends still measures it.
            actual = (self.step.size.descent
                - self.objective.dot(&self.end.gradient, self.step.delta))
                / 2.0;
            self.end.cost = self.end.cost.min(before);
        }
        Ok(Gain {
            actual,
            predicted,
            joint_quality: self.history.map(|history| history.quality(self.end.cost, predicted)),
            has_moved: self.objective.any(self.at.point.x != self.end.x),
            was_improved: improvement > 0.0,
        })
    }

    /// Looks at the Jacobian at the end, if the verdict depends on it. If the gain `is_sufficient`, the objective
    /// refers to the end afterwards.
    #[inline]
    pub async fn examine_landing(&mut self, is_sufficient: bool) -> Result<Landing> {
        let is_acceptable = is_sufficient && self.objective.linearize(self.end).await?;
        let unremarkable =
            if is_sufficient && !is_acceptable { Landing::Undefined } else { Landing::Regular };
        // A rejection shortens a dogleg step anyway.
        if !is_acceptable && self.step.kind == StepKind::Dogleg {
            return Ok(unremarkable);
        }
        let is_unlike = if self.at.is_first_long_step(self.objective, self.step.delta) {
            if self.end.cost.is_finite() && !self.end.has_derivatives() {
                self.objective.linearize(self.end).await?;
            }
            !self.end.cost.is_finite() || self.at.has_changed_columns(self.objective, self.end)
        } else {
            is_acceptable && self.at.loses_parameters(self.objective, self.step.delta, self.end)
        };
        Ok(if is_unlike { Landing::Unlike } else { unremarkable })
    }
}
