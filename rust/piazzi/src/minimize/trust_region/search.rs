//! The trust-region loop (Nocedal and Wright, algorithm 4.1).

use super::active_set::ActiveSet;
use super::correction::Corrector;
use super::dogleg::Dogleg;
use super::iterate::Iterate;
use super::levenberg_marquardt::LevenbergMarquardt;
use super::nonmonotonic::History;
use super::strategy::{Proposal, StepKind, Strategy};
use super::trial::{Rejections, Step, Trial};
use super::verdict::{Gain, Verdict, judge};
use crate::minimize::objective::{Objective, ObjectiveFunction, Point};
use crate::minimize::options::{SolverOptions, TrustRegionStrategyType};
use crate::minimize::reporting::summary::IterationSummary;
use crate::minimize::stopping::escape::Escape;
use crate::minimize::stopping::newton::NewtonStep;
use crate::minimize::stopping::stationarity::{
    Finding, Pace, Stationarity, gains_little, tolerance_met,
};
use crate::minimize::stopping::stop::{Outcome, Stop};
use piazzi_base::error::Result;
use piazzi_base::vectors::all_finite;

/// A trust-region minimizer. Running it again on a problem of the same size allocates nothing.
#[derive(Default)]
pub(crate) struct TrustRegion {
    levenberg_marquardt: LevenbergMarquardt,
    dogleg: Dogleg,
    memory: SearchMemory,
}

#[derive(Default)]
struct SearchMemory {
    at: Iterate,
    step: Vec<f64>,
    candidate: Point,
    active_set: ActiveSet,
    corrector: Corrector,
    stationarity: Stationarity,
    newton: NewtonStep,
    escape: Escape,
}

/// A solve in progress.
struct Search<'a> {
    options: &'a SolverOptions,
    objective: Objective<'a>,
    strategy: &'a mut dyn Strategy,
    memory: &'a mut SearchMemory,
    history: History,
    rejections: Rejections,
    /// The steps in a row that the linear solver has failed on.
    failures: usize,
    /// The last iteration, for the user and for the stop test.
    report: IterationSummary,
    evidence: Evidence,
    /// Whether the stop test has found a lower point, which the next iteration goes to.
    has_escape: bool,
}

/// What the last step says about convergence.
#[derive(Clone, Copy, Default)]
struct Evidence {
    promise: f64,
    /// A bound on the promise of the Newton step, if the step was damped little enough to give one.
    newton_bound: Option<f64>,
    pace: Pace,
}

impl TrustRegion {
    /// Minimizes from `best`, which always holds the best iterate so far, also after an error.
    pub async fn minimize(
        &mut self,
        options: &SolverOptions,
        function: &mut dyn ObjectiveFunction,
        best: &mut [f64],
    ) -> Result<Outcome> {
        let strategy: &mut dyn Strategy = match options.trust_region_strategy_type {
            TrustRegionStrategyType::LevenbergMarquardt => &mut self.levenberg_marquardt,
            TrustRegionStrategyType::Dogleg => &mut self.dogleg,
        };
        let mut search = Search {
            options,
            objective: Objective::new(function),
            strategy,
            memory: &mut self.memory,
            history: History::default(),
            rejections: Rejections::default(),
            failures: 0,
            report: IterationSummary::default(),
            evidence: Evidence::default(),
            has_escape: false,
        };
        search.run(best).await
    }

    /// The tangent coordinates on which the cost did not depend where the last solve ended.
    pub fn flat_coordinates(&self) -> &[usize] {
        &self.memory.stationarity.flat
    }
}

impl Search<'_> {
    async fn run(&mut self, best: &mut [f64]) -> Result<Outcome> {
        if !self.start(best).await? {
            return Ok(Outcome { stop: Stop::BadStart, cost: f64::NAN, iterations: 0 });
        }
        loop {
            let iteration = self.report.iteration;
            let interruption = self.report_iteration(best)?;
            let conclusion = match self.reason_to_test(interruption) {
                Some(reason) => self.test_for_minimum(reason).await?,
                None => None,
            };
            if let Some(stop) = Stop::first(self.options, iteration, interruption, conclusion) {
                return Ok(Outcome { stop, cost: self.history.lowest, iterations: iteration });
            }

            self.report = IterationSummary { iteration: iteration + 1, ..Default::default() };
            if std::mem::take(&mut self.has_escape) {
                self.restart_at_escape();
            } else {
                let verdict = match self.propose_step().await? {
                    Some(proposal) => self.try_step(proposal).await?,
                    None => self.note_failure(),
                };
                self.resize_region(verdict);
            }
            let point = &self.memory.at.point;
            if self.report.step_is_successful && point.cost <= self.history.lowest {
                best.copy_from_slice(&point.x);
            }
        }
    }

    /// Returns whether the cost and its derivatives are finite at `x`.
    async fn start(&mut self, x: &[f64]) -> Result<bool> {
        let SearchMemory { at, step, candidate, stationarity, escape, .. } = &mut *self.memory;
        let size = self.objective.properties.tangent_size;
        at.point.reset(x, size);
        candidate.reset(x, size);
        step.resize(size, 0.0);
        stationarity.flat.clear();
        if !(self.objective.all(all_finite(x)) && self.objective.linearize(&mut at.point).await?) {
            return Ok(false);
        }
        escape.reset(&at.point);
        self.begin_here();
        Ok(true)
    }

    /// Goes on from the iterate as a new solve would.
    fn begin_here(&mut self) {
        let SearchMemory { at, stationarity, .. } = &mut *self.memory;
        self.strategy.reset(self.options);
        at.restart(self.options, &self.objective);
        stationarity.reset(self.options, &at.point);
        self.history = History::new(at.point.cost);
        self.rejections = Rejections::default();
        self.evidence = Evidence::default();
    }

    fn restart_at_escape(&mut self) {
        let SearchMemory { at, escape, .. } = &mut *self.memory;
        self.report.step_is_valid = true;
        self.report.step_is_successful = true;
        self.report.cost_change = at.point.cost - escape.target.cost;
        self.report.step_norm = self.objective.distance(&at.point, &escape.target);
        std::mem::swap(&mut at.point, &mut escape.target);
        self.begin_here();
    }

    /// Shows the iteration to whoever observes the solve, who may interrupt it.
    #[inline]
    fn report_iteration(&mut self, best: &[f64]) -> Result<Option<Stop>> {
        let at = &self.memory.at;
        self.report.cost = at.point.cost;
        self.report.gradient_max_norm = at.gradient_max_norm;
        self.report.gradient_norm = at.gradient_norm;
        self.report.trust_region_radius = self.strategy.radius();
        self.objective.function.observe(&self.report, best)
    }

    /// A step that lowers the model, if the linear solver finds one.
    #[inline]
    async fn propose_step(&mut self) -> Result<Option<Proposal>> {
        let SearchMemory { at, step, active_set, .. } = &mut *self.memory;
        self.objective.linearize(&mut at.point).await?;
        let proposal = match at.limits() {
            Some(limits) => {
                active_set.propose(self.strategy, &mut self.objective, at.slope(), limits, step)?
            }
            None => self.strategy.propose(&mut self.objective, at.slope(), step)?,
        };
        Ok(proposal.filter(|proposal| proposal.decrease > 0.0 && proposal.decrease.is_finite()))
    }

    fn note_failure(&mut self) -> Verdict {
        self.failures += 1;
        let pace = if self.has_failed_too_often() { Pace::Stalled } else { Pace::Advancing };
        self.evidence = Evidence { pace, ..Evidence::default() };
        Verdict::Failed
    }

    fn has_failed_too_often(&self) -> bool {
        self.failures > self.options.max_num_consecutive_invalid_steps
    }

    /// Evaluates the step, and moves if it is good enough.
    #[inline]
    async fn try_step(&mut self, proposal: Proposal) -> Result<Verdict> {
        let SearchMemory { at, step: delta, candidate: end, corrector, stationarity, .. } =
            &mut *self.memory;
        let (kind, damping) = self.strategy.next_step();
        let size = proposal.size.unwrap_or_else(|| at.slope().size_of(&self.objective, delta));
        let step = Step { delta, kind, damping, size, predicted: proposal.decrease };
        let may_be_noise = stationarity.may_be_noise(&self.objective, &at.point, step.predicted);
        let history = self.options.use_nonmonotonic_steps.then_some(&self.history);
        let mut trial = Trial {
            objective: &mut self.objective,
            at,
            step,
            end,
            rejections: self.rejections,
            history,
        };
        let min_quality = self.options.min_relative_decrease;

        trial.evaluate().await?;
        if trial.needs_correction() && !may_be_noise {
            trial.correct(corrector).await?;
        }
        let gain = trial.measure_gain()?;
        let has_end_columns = trial.end.has_derivatives() && !trial.is_below_rounding();
        let landing = trial.examine_landing(gain.is_sufficient(min_quality)).await?;
        let verdict = judge(&gain, landing, size, min_quality);

        let is_imperceptible = trial.is_below_rounding() || !gain.has_moved;
        let pace = match verdict {
            Verdict::Rejected { .. } if is_imperceptible => Pace::Stalled,
            Verdict::Rejected { .. } if may_be_noise && self.rejections.count == 0 => {
                Pace::Stumbling
            }
            _ => Pace::Advancing,
        };
        self.evidence = Evidence { promise: proposal.decrease, newton_bound: None, pace };
        self.describe_step(&proposal, &gain, verdict);
        match verdict {
            Verdict::Accepted { step, .. } => self.accept(&gain, step.descent),
            _ => self.reject(&gain, has_end_columns && matches!(verdict, Verdict::Rejected { .. })),
        }
        Ok(verdict)
    }

    #[inline]
    fn describe_step(&mut self, proposal: &Proposal, gain: &Gain, verdict: Verdict) {
        let SearchMemory { at, step, candidate, .. } = &*self.memory;
        let distance = self.objective.distance(&at.point, candidate);
        let is_accepted = matches!(verdict, Verdict::Accepted { .. });
        let or_worst = |value: f64| if gain.actual.is_nan() { f64::NEG_INFINITY } else { value };
        let report = &mut self.report;
        report.step_is_valid = true;
        report.step_is_successful = is_accepted;
        report.step_is_nonmonotonic = is_accepted
            && self.options.use_nonmonotonic_steps
            && gain.own_quality() <= self.options.min_relative_decrease;
        report.cost_change = or_worst(gain.actual);
        report.relative_decrease = or_worst(gain.quality());
        report.step_norm =
            if distance.is_nan() { self.objective.dot(step, step).sqrt() } else { distance };
        report.linear_solver_iterations = proposal.linear_iterations;
    }

    /// Moves to the candidate. `descent` is the step's decrease to first order.
    #[inline]
    fn accept(&mut self, gain: &Gain, descent: f64) {
        let SearchMemory { at, step, candidate, stationarity, .. } = &mut *self.memory;
        let (kind, damping) = self.strategy.next_step();
        at.note_step(step, true);
        // The bound is at least the step's descent, and is of use only if it is a small gain.
        let gives_bound = kind != StepKind::Dogleg
            && at.limits().is_none()
            && self.objective.properties.squares_the_jacobian
            && descent <= stationarity.small_gain(candidate);
        self.evidence.newton_bound =
            gives_bound.then(|| NewtonStep::bound(&self.objective, at, step, damping));
        std::mem::swap(&mut at.point, candidate);
        at.update(self.options, &self.objective);
        self.history.accept(
            at.point.cost,
            gain.predicted,
            self.options.max_consecutive_nonmonotonic_steps,
        );
        stationarity.note_move(&at.point, gain.actual);
        self.rejections = Rejections::default();
        self.failures = 0;
    }

    /// Stays, and learns from the candidate's columns if those `are_informative`.
    fn reject(&mut self, gain: &Gain, are_informative: bool) {
        let SearchMemory { at, step, candidate, .. } = &mut *self.memory;
        let (kind, damping) = self.strategy.next_step();
        at.note_step(step, false);
        // From a damping of 1 on, the coordinates that are well modelled are held back too.
        if are_informative
            && kind == StepKind::Damped
            && damping >= 1.0
            && candidate.cost.is_finite()
        {
            at.note_columns(self.options, candidate);
        }
        self.rejections.count += 1;
        self.rejections.refute_derivatives |=
            !gain.is_sufficient(self.options.min_relative_decrease);
        self.failures = 0;
    }

    #[inline]
    fn resize_region(&mut self, verdict: Verdict) {
        self.strategy.update(verdict);
        if let Verdict::OutsideModel { .. } = verdict {
            let (kind, damping) = self.strategy.next_step();
            self.memory
                .at
                .raise_floor(self.options, if kind == StepKind::Dogleg { 1.0 } else { damping });
        }
        if self.has_collapsed() {
            self.evidence.pace = Pace::Stalled;
        }
    }

    fn has_collapsed(&self) -> bool {
        self.strategy.radius() < self.options.min_trust_region_radius
    }

    /// What the solve will have stopped for if this is a minimum, provided that it has slowed down.
    #[inline]
    fn reason_to_test(&self, interruption: Option<Stop>) -> Option<Stop> {
        if !matches!(interruption, None | Some(Stop::Time(_))) {
            return None;
        }
        let point = &self.memory.at.point;
        tolerance_met(self.options, &self.objective, point, &self.report, self.evidence.promise)
            .or((self.evidence.pace != Pace::Advancing).then_some(Stop::Precision))
    }

    /// How the solve ends here, unless it has more to gain.
    async fn test_for_minimum(&mut self, reason: Stop) -> Result<Option<Stop>> {
        let SearchMemory { at, stationarity, .. } = &mut *self.memory;
        if matches!(reason, Stop::Gradient(..))
            && stationarity.has_reached_zero(self.options, &at.point)
        {
            return Ok(Some(reason));
        }
        let Evidence { promise, pace, .. } = self.evidence;
        let has_stalled = pace == Pace::Stalled;
        stationarity.steps_gain_little =
            has_stalled || gains_little(self.options, &at.point, &self.report, promise);
        let finding = self.examine().await?;
        if finding != Finding::Descent && self.find_escape().await? {
            return Ok(None);
        }
        Ok(match finding {
            Finding::Minimum => {
                let SearchMemory { at, stationarity, .. } = &mut *self.memory;
                stationarity.find_lost_coordinates(&mut self.objective, &at.point).await?;
                Some(reason)
            }
            Finding::Plateau => Some(Stop::Plateau),
            _ if self.has_failed_too_often() => {
                Some(Stop::InvalidSteps(self.options.max_num_consecutive_invalid_steps))
            }
            Finding::Inconsistent => Some(Stop::Stalled),
            Finding::Descent => {
                if has_stalled || self.rejections.count == 0 {
                    self.strategy.update(Verdict::HeldBack);
                    self.memory.at.forget_units(self.options);
                }
                self.has_collapsed().then_some(Stop::Stalled)
            }
        })
    }

    /// Looks for a lower point where the model sees none, and leaves the objective at it.
    #[inline]
    async fn find_escape(&mut self) -> Result<bool> {
        let SearchMemory { at, newton, escape, stationarity, .. } = &mut *self.memory;
        // What the Newton step would gain anyway is no sign of a saddle.
        let least_gain = stationarity.least_gain(&at.point) + 2.0 * newton.promise;
        self.has_escape = escape.search(&mut self.objective, &mut at.point, least_gain).await?
            && self.objective.linearize(&mut escape.target).await?;
        Ok(self.has_escape)
    }

    async fn examine(&mut self) -> Result<Finding> {
        let SearchMemory { at, step, active_set, corrector, stationarity, newton, .. } =
            &mut *self.memory;
        let objective = &mut self.objective;
        if let Some(bound) =
            self.evidence.newton_bound.filter(|&bound| bound <= stationarity.small_gain(&at.point))
        {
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
}
