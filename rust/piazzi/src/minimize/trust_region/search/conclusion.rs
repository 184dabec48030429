//! When the trust-region loop asks whether it is at a minimum, and what it makes of the answer.

use super::{Evidence, Search, SearchMemory};
use crate::minimize::stopping::newton::NewtonStep;
use crate::minimize::stopping::stationarity::{
    Finding, MIN_TOLERANCE, Pace, gains_little, tolerance_met,
};
use crate::minimize::stopping::stop::{Outcome, Stop};
use crate::minimize::trust_region::strategy::Proposal;
use crate::minimize::trust_region::verdict::Verdict;
use piazzi_base::error::Result;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Conclusion {
    GoOn,
    /// A probe has found a lower point, and the objective refers to it.
    Escape,
    Stop(Stop),
}

impl Conclusion {
    pub fn stop(self) -> Option<Stop> {
        if let Self::Stop(stop) = self { Some(stop) } else { None }
    }
}

/// A minimum that the model denies and no probe refutes. It stands if solving again from it gains nothing.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    reason: Stop,
    cost: f64,
}

impl Search<'_> {
    /// What the solve will have stopped for if this is a minimum, provided that it has slowed down.
    #[inline]
    pub(super) fn reason_to_test(&self, interruption: Option<Stop>) -> Option<Stop> {
        if !matches!(interruption, None | Some(Stop::Time(_))) {
            return None;
        }
        let point = &self.memory.at.point;
        tolerance_met(self.options, &self.objective, point, &self.report, self.evidence.promise)
            .or((self.evidence.pace != Pace::Advancing).then_some(Stop::Precision))
    }

    pub(super) async fn test_for_minimum(&mut self, reason: Stop) -> Result<Conclusion> {
        let SearchMemory { at, stationarity, .. } = &mut *self.memory;
        if matches!(reason, Stop::Gradient(..))
            && stationarity.has_reached_zero(self.options, &self.objective, &at.point)
        {
            return Ok(Conclusion::Stop(reason));
        }
        let Evidence { promise, pace, .. } = self.evidence;
        stationarity.steps_gain_little =
            pace == Pace::Stalled || gains_little(self.options, &at.point, &self.report, promise);
        let finding = self.examine().await?;
        self.conclude(finding, reason).await
    }

    async fn examine(&mut self) -> Result<Finding> {
        let SearchMemory { at, step, active_set, corrector, stationarity, newton, .. } =
            &mut *self.memory;
        let objective = &mut self.objective;
        if let Some(bound) = self.evidence.newton_bound {
            newton.adopt(&at.point, step, bound);
            if stationarity.is_negligible(objective, &at.point, newton) {
                return Ok(Finding::Minimum);
            }
        }
        objective.linearize(&mut at.point).await?;
        if !newton.solve(objective, at, active_set)? {
            return Ok(Finding::Inconsistent);
        }
        stationarity
            .examine(objective, &at.point, newton, self.evidence.pace, Some(corrector))
            .await
    }

    /// A bound on what the Newton step promises at the iterate, if the proposed step gives a small one. That saves
    /// a factorization.
    #[inline]
    pub(super) fn newton_bound(&self, proposal: &Proposal) -> Option<f64> {
        let SearchMemory { at, step, stationarity, .. } = &*self.memory;
        let small_gain = stationarity.small_gain(&at.point);
        // Only a step that no bound and no radius has cut comes with its size. The bound is at least its descent.
        proposal.size.filter(|size| size.descent <= small_gain)?;
        let bound = NewtonStep::bound(&self.objective, at, step, self.strategy.next_step().1);
        (bound <= small_gain).then_some(bound)
    }

    /// Whether the step shows that this is a minimum, and would gain too little to be worth an evaluation.
    #[inline]
    pub(super) fn is_not_worth_trying(&mut self, proposal: &Proposal) -> bool {
        let negligible =
            self.options.function_tolerance.min(MIN_TOLERANCE) * self.memory.at.point.cost;
        let bound =
            if proposal.decrease <= negligible { self.newton_bound(proposal) } else { None };
        let SearchMemory { at, step, stationarity, newton, .. } = &mut *self.memory;
        bound.is_some_and(|bound| {
            newton.adopt(&at.point, step, bound);
            stationarity.steps_gain_little = true;
            stationarity.is_negligible(&self.objective, &at.point, newton)
        })
    }

    /// Concludes where a step [is not worth trying](Self::is_not_worth_trying).
    pub(super) async fn stop_before(&mut self, proposal: &Proposal) -> Result<Conclusion> {
        let change = proposal.decrease / self.memory.at.point.cost;
        self.conclude(Finding::Minimum, Stop::Function(change, self.options.function_tolerance))
            .await
    }

    async fn conclude(&mut self, finding: Finding, reason: Stop) -> Result<Conclusion> {
        if finding != Finding::Descent && self.find_escape().await? {
            return Ok(Conclusion::Escape);
        }
        if let Finding::Minimum | Finding::Level = finding {
            let SearchMemory { at, stationarity, .. } = &mut *self.memory;
            stationarity.find_lost_coordinates(&mut self.objective, &at.point).await?;
        }
        Ok(match finding {
            Finding::Minimum => Conclusion::Stop(reason),
            Finding::Level => self.claim_minimum(reason).await?,
            Finding::Leap => self.leap().await?,
            Finding::Plateau => Conclusion::Stop(Stop::Plateau),
            _ if self.has_failed_too_often() => {
                Conclusion::Stop(Stop::InvalidSteps(self.options.max_num_consecutive_invalid_steps))
            }
            Finding::Inconsistent => Conclusion::Stop(Stop::Stalled),
            Finding::Descent => self.loosen_region(),
        })
    }

    /// Takes the Newton step that the test has tried. No radius allows one with so little damping.
    async fn leap(&mut self) -> Result<Conclusion> {
        let SearchMemory { escape, stationarity, .. } = &mut *self.memory;
        std::mem::swap(&mut escape.target, &mut stationarity.probe);
        let is_defined = self.objective.linearize(&mut escape.target).await?;
        Ok(if is_defined { Conclusion::Escape } else { Conclusion::Stop(Stop::Stalled) })
    }

    /// There is more to gain. Unless rejections explain why the steps do not gain it, the region holds them back.
    fn loosen_region(&mut self) -> Conclusion {
        if self.evidence.pace == Pace::Stalled || self.rejections.count == 0 {
            self.strategy.update(Verdict::HeldBack);
            self.memory.at.forget_units(self.options);
        }
        if self.has_collapsed() { Conclusion::Stop(Stop::Stalled) } else { Conclusion::GoOn }
    }

    /// Looks for a lower point where the model sees none.
    #[inline]
    async fn find_escape(&mut self) -> Result<bool> {
        let SearchMemory { at, newton, escape, stationarity, .. } = &mut *self.memory;
        // What a small Newton step would gain anyway is no sign of a saddle.
        let is_small = newton.promise <= stationarity.small_gain(&at.point);
        let expected = if is_small { newton.promise } else { 0.0 };
        let least_gain = stationarity.least_gain(&at.point) + 2.0 * expected;
        Ok(escape.search(&mut self.objective, at, least_gain).await?
            && self.objective.linearize(&mut escape.target).await?)
    }

    /// Solves again from the iterate, unless that has just been done to no avail.
    async fn claim_minimum(&mut self, reason: Stop) -> Result<Conclusion> {
        let SearchMemory { at, stationarity, claimed_flat, .. } = &mut *self.memory;
        if self
            .claim
            .is_some_and(|claim| claim.cost - at.point.cost <= stationarity.small_gain(&at.point))
        {
            return Ok(Conclusion::Stop(reason));
        }
        self.claim = Some(Claim { reason, cost: at.point.cost });
        claimed_flat.clone_from(&stationarity.flat);
        self.objective.linearize(&mut at.point).await?;
        self.begin_here().map(|()| Conclusion::GoOn)
    }

    /// How the solve has ended. However a solve from a claim ends, the claim stands if it has gained nothing.
    pub(super) fn outcome(&mut self, mut stop: Stop, iterations: usize) -> Outcome {
        let SearchMemory { at, stationarity, claimed_flat, .. } = &mut *self.memory;
        let allowed = match stop {
            Stop::Iterations(_) | Stop::Time(_) => stationarity.least_gain(&at.point),
            _ => stationarity.small_gain(&at.point),
        };
        let is_interrupted =
            matches!(stop, Stop::UserAbort | Stop::UserSuccess | Stop::WrongDerivatives);
        if let Some(claim) = self
            .claim
            .filter(|claim| !is_interrupted && claim.cost - self.history.lowest <= allowed)
        {
            stop = claim.reason;
            std::mem::swap(&mut stationarity.flat, claimed_flat);
        }
        Outcome { stop, cost: self.history.lowest, iterations }
    }
}
