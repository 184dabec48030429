//! The trust-region loop (Nocedal and Wright, algorithm 4.1).

mod conclusion;

use super::active_set::ActiveSet;
use super::correction::{Corrector, Patience};
use super::dogleg::Dogleg;
use super::iterate::Iterate;
use super::levenberg_marquardt::LevenbergMarquardt;
use super::nonmonotonic::History;
use super::stiffness::LeastStiffness;
use super::strategy::{Proposal, StepKind, Strategy, TrialStep};
use super::trial::{Rejections, Trial};
use super::verdict::{Gain, Verdict, judge};
use crate::minimize::objective::{Objective, ObjectiveFunction, Point};
use crate::minimize::options::{SolverOptions, TrustRegionStrategyType};
use crate::minimize::reporting::summary::IterationSummary;
use crate::minimize::stopping::escape::Escape;
use crate::minimize::stopping::newton::NewtonStep;
use crate::minimize::stopping::stationarity::{Pace, Stationarity};
use crate::minimize::stopping::stop::{Outcome, Stop};
use conclusion::{Claim, Conclusion};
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
    /// The flat coordinates of the claim.
    claimed_flat: Vec<usize>,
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
    stiffness: LeastStiffness,
    patience: Patience,
    claim: Option<Claim>,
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
            stiffness: LeastStiffness::SAFE,
            patience: Patience::default(),
            claim: None,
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
            let mut conclusion = match self.reason_to_test(interruption) {
                Some(reason) => self.test_for_minimum(reason).await?,
                None => Conclusion::GoOn,
            };
            if let Some(stop) =
                Stop::first(self.options, iteration, interruption, conclusion.stop())
            {
                return Ok(self.outcome(stop, iteration));
            }

            self.report = IterationSummary { iteration: iteration + 1, ..Default::default() };
            if conclusion == Conclusion::GoOn {
                match self.propose_step().await? {
                    None => self.note_failure(),
                    Some(step) if self.is_not_worth_trying(&step) => {
                        conclusion = self.stop_before(&step).await?
                    }
                    Some(step) => self.try_step(step).await?,
                }
            }
            match conclusion {
                Conclusion::Stop(stop) => return Ok(self.outcome(stop, iteration)),
                Conclusion::Escape => self.move_to_escape()?,
                Conclusion::GoOn => {}
            }
            self.keep_if_best(best);
        }
    }

    #[inline]
    fn keep_if_best(&self, best: &mut [f64]) {
        let point = &self.memory.at.point;
        if self.report.step_is_successful && point.cost <= self.history.lowest {
            best.copy_from_slice(&point.x);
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
        escape.clear();
        if !(self.objective.all(all_finite(x)) && self.objective.linearize(&mut at.point).await?) {
            return Ok(false);
        }
        self.history = History::new(at.point.cost);
        self.begin_here()?;
        Ok(true)
    }

    /// Goes on from the iterate as a new solve would.
    fn begin_here(&mut self) -> Result<()> {
        let SearchMemory { at, stationarity, escape, .. } = &mut *self.memory;
        self.strategy.reset(self.options);
        at.restart(self.options, &self.objective);
        stationarity.reset(self.options, &at.point);
        self.history.restart(at.point.cost);
        self.rejections = Rejections::default();
        self.evidence = Evidence::default();
        escape.reset(&mut self.objective, &at.point)
    }

    /// An iteration that goes to the lower point which the stop test has found.
    fn move_to_escape(&mut self) -> Result<()> {
        let SearchMemory { at, escape, .. } = &mut *self.memory;
        self.report.step_is_valid = true;
        self.report.step_is_successful = true;
        self.report.cost_change = at.point.cost - escape.target.cost;
        self.report.step_norm = self.objective.distance(&at.point, &escape.target);
        std::mem::swap(&mut at.point, &mut escape.target);
        self.begin_here()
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

    fn note_failure(&mut self) {
        self.failures += 1;
        let pace = if self.has_failed_too_often() { Pace::Stalled } else { Pace::Advancing };
        self.evidence = Evidence { pace, ..Evidence::default() };
        self.resize_region(Verdict::Failed);
    }

    fn has_failed_too_often(&self) -> bool {
        self.failures > self.options.max_num_consecutive_invalid_steps
    }

    /// Evaluates the step, and moves if it is good enough.
    #[inline]
    async fn try_step(&mut self, proposal: Proposal) -> Result<()> {
        let SearchMemory { at, step: delta, candidate: end, corrector, stationarity, .. } =
            &mut *self.memory;
        let (kind, damping) = self.strategy.next_step();
        let size = proposal.size.unwrap_or_else(|| at.slope().size_of(&self.objective, delta));
        let step = TrialStep { delta, kind, damping, size, predicted: proposal.decrease };
        let may_be_noise = stationarity.may_be_noise(&self.objective, &at.point, step.predicted);
        let is_worth_correcting =
            stationarity.is_worth_correcting(&self.objective, &at.point, step.predicted);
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
        if trial.needs_correction() && (is_worth_correcting || self.patience.runs_out()) {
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
        let stake = self.memory.stationarity.stake(&self.memory.at.point);
        if self.stiffness.update(gain.own_quality(), gain.actual, stake) {
            self.objective.function.set_least_stiffness(self.stiffness.value());
        }
        match verdict {
            Verdict::Accepted { .. } => self.accept(&gain, &proposal),
            _ => self.reject(&gain, has_end_columns && matches!(verdict, Verdict::Rejected { .. })),
        }
        self.resize_region(verdict);
        Ok(())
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

    /// Moves to the candidate.
    #[inline]
    fn accept(&mut self, gain: &Gain, proposal: &Proposal) {
        self.evidence.newton_bound = self.newton_bound(proposal);
        let SearchMemory { at, step, candidate, stationarity, .. } = &mut *self.memory;
        at.note_step(step, true);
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
            self.strategy.limit_length(
                self.memory.at.length_within_sizes(&self.objective, &self.memory.step),
            );
        }
        if self.has_collapsed() {
            self.evidence.pace = Pace::Stalled;
        }
    }

    fn has_collapsed(&self) -> bool {
        self.strategy.radius() < self.options.min_trust_region_radius
    }
}
