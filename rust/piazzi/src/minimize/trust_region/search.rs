//! The trust-region loop.

use super::active_set::ActiveSet;
use super::correction::Corrector;
use super::dogleg::Dogleg;
use super::iterate::Iterate;
use super::levenberg_marquardt::LevenbergMarquardt;
use super::nonmonotonic::History;
use crate::minimize::model::{Model, POOR_QUALITY, Point, Proposal, StepKind, Strategy, Verdict};
use crate::minimize::options::{SolverOptions, TrustRegionStrategyType};
use crate::minimize::reporting::summary::IterationSummary;
use crate::minimize::stopping::newton::NewtonStep;
use crate::minimize::stopping::stationarity::{
    COST_ROUNDING, Finding, Stationarity, gains_little, tolerance_met,
};
use crate::minimize::stopping::stop::{Outcome, Stop};
use piazzi_base::error::Result;
use piazzi_base::vectors::{all_finite, sum_over};

/// A trust-region minimizer. Running it again on a problem of the same size allocates nothing.
#[derive(Default)]
pub(crate) struct TrustRegion {
    levenberg_marquardt: LevenbergMarquardt,
    dogleg: Dogleg,
    search: Search,
}

#[derive(Default)]
struct Search {
    at: Iterate,
    step: Vec<f64>,
    candidate: Point,
    active_set: ActiveSet,
    corrector: Corrector,
    stationarity: Stationarity,
    history: History,
    newton: NewtonStep,
    /// The steps since the last accepted one, and those in a row that the linear solver failed on.
    rejections: usize,
    failures: usize,
    /// Whether the cost has contradicted the derivatives at this iterate.
    is_refuted: bool,
    /// Whether the model was last linearized somewhere else than at the iterate.
    is_elsewhere: bool,
    /// Whether the strategy has yet to see the current linearization.
    is_new: bool,
}

/// What the last step says about convergence.
#[derive(Clone, Copy, Default)]
struct Evidence {
    promise: f64,
    /// A bound on the promise of the Newton step, if the step was damped little enough to give one.
    newton_bound: Option<f64>,
    /// Whether shorter steps can no longer be told from none.
    has_stalled: bool,
}

impl TrustRegion {
    /// Minimizes from `best`, which always holds the best iterate so far, also after an error.
    pub async fn minimize(
        &mut self,
        options: &SolverOptions,
        model: &mut impl Model,
        best: &mut [f64],
    ) -> Result<Outcome> {
        match options.trust_region_strategy_type {
            TrustRegionStrategyType::LevenbergMarquardt => {
                self.levenberg_marquardt.reset(options);
                self.search.run(options, &mut self.levenberg_marquardt, model, best).await
            }
            TrustRegionStrategyType::Dogleg => {
                self.dogleg.reset(options);
                self.search.run(options, &mut self.dogleg, model, best).await
            }
        }
    }

    /// The tangent coordinates on which the cost did not depend where the last solve ended.
    pub fn flat_coordinates(&self) -> &[usize] {
        &self.search.stationarity.flat
    }
}

impl Search {
    async fn run<S: Strategy>(
        &mut self,
        options: &SolverOptions,
        strategy: &mut S,
        model: &mut impl Model,
        best: &mut [f64],
    ) -> Result<Outcome> {
        if !self.start(options, model, best).await? {
            return Ok(Outcome { stop: Stop::BadStart, cost: f64::NAN, iterations: 0 });
        }
        let mut report = IterationSummary::default();
        let mut evidence = Evidence::default();
        let stop = loop {
            report.cost = self.at.point.cost;
            report.gradient_max_norm = self.at.gradient_max_norm;
            report.gradient_norm = self.at.gradient_norm;
            report.trust_region_radius = strategy.radius();
            let interruption = model.observe(&report, best)?;
            let conclusion = match interruption {
                None | Some(Stop::Time(_)) => {
                    self.conclude(options, strategy, model, &report, evidence).await?
                }
                Some(_) => None,
            };
            if let Some(stop) = Stop::first(options, report.iteration, interruption, conclusion) {
                break stop;
            }

            report = IterationSummary { iteration: report.iteration + 1, ..Default::default() };
            let verdict;
            (verdict, evidence) = match self.propose(strategy, model).await? {
                Some(proposal) => {
                    self.try_step(options, strategy, model, proposal, &mut report).await?
                }
                None => {
                    self.failures += 1;
                    let has_stalled = self.failures > options.max_num_consecutive_invalid_steps;
                    (Verdict::Failed, Evidence { has_stalled, ..Evidence::default() })
                }
            };
            strategy.update(verdict);
            if let Verdict::OutsideModel { .. } = verdict {
                let (kind, factor) = strategy.next_step();
                self.at.raise_floor(options, if kind == StepKind::Dogleg { 1.0 } else { factor });
                self.is_new = true;
            }
            evidence.has_stalled |= strategy.radius() < options.min_trust_region_radius;
            if report.step_is_successful && self.at.point.cost <= self.history.lowest {
                best.copy_from_slice(&self.at.point.x);
            }
        };
        Ok(Outcome { stop, cost: self.history.lowest, iterations: report.iteration })
    }

    async fn start(
        &mut self,
        options: &SolverOptions,
        model: &mut impl Model,
        x: &[f64],
    ) -> Result<bool> {
        let size = model.tangent_size();
        self.at.reset(x, size);
        self.candidate.reset(x, size);
        self.step.resize(size, 0.0);
        let cost = self.at.point.linearize(model).await?;
        self.stationarity.reset(options, &self.at.point);
        if cost.is_nan() {
            return Ok(false);
        }
        self.at.update(options, model);
        self.history = History::new(cost);
        self.rejections = 0;
        self.is_refuted = false;
        self.failures = 0;
        self.is_elsewhere = false;
        self.is_new = true;
        Ok(true)
    }

    /// Makes the model refer to the iterate again.
    #[inline]
    async fn come_back(&mut self, model: &mut impl Model) -> Result<()> {
        if std::mem::take(&mut self.is_elsewhere) {
            self.candidate.x.copy_from_slice(&self.at.point.x);
            self.candidate.linearize(model).await?;
        }
        Ok(())
    }

    /// A step that lowers the model, if the linear solver finds one.
    #[inline]
    async fn propose(
        &mut self,
        strategy: &mut impl Strategy,
        model: &mut impl Model,
    ) -> Result<Option<Proposal>> {
        self.come_back(model).await?;
        let slope = self.at.slope();
        let step = &mut self.step;
        let proposal = match self.at.limits() {
            Some(limits) => self.active_set.propose(strategy, model, slope, limits, step)?,
            None => strategy.propose(model, slope, std::mem::take(&mut self.is_new), step)?,
        };
        Ok(proposal.filter(|proposal| proposal.decrease > 0.0 && proposal.decrease.is_finite()))
    }

    /// Evaluates the step's end, and corrects it if it is poor. Returns whether the model is linearized there.
    #[inline]
    async fn evaluate(
        &mut self,
        options: &SolverOptions,
        model: &mut impl Model,
        next_step: (StepKind, f64),
        predicted: f64,
    ) -> Result<bool> {
        let before = self.at.point.cost;
        let is_below_rounding = predicted <= COST_ROUNDING * before.abs();
        model.plus(&self.at.point.x, &self.step, &mut self.candidate.x)?;
        let is_linearized = is_below_rounding || (self.rejections == 0 && model.looks_ahead());
        self.candidate.cost = match is_linearized {
            true => self.candidate.linearize(model).await?,
            false if model.all(all_finite(&self.candidate.x)) => {
                model.cost(&self.candidate.x).await?
            }
            false => f64::NAN,
        };
        self.is_elsewhere = is_linearized;
        let goal = before - POOR_QUALITY * predicted;
        let is_poor = self.candidate.cost.is_finite() && self.candidate.cost > goal;
        let may_rise = options.use_nonmonotonic_steps
            && self.history.quality(self.candidate.cost, predicted) > POOR_QUALITY;
        if !is_poor || may_rise || is_below_rounding || next_step.0 == StepKind::Dogleg {
            return Ok(is_linearized);
        }
        self.is_elsewhere = true;
        if !is_linearized && self.candidate.linearize(model).await?.is_nan() {
            return Ok(false);
        }
        self.corrector
            .correct(model, &self.at, next_step, &self.step, goal, &mut self.candidate)
            .await
    }

    /// Whether the step leaves the land that the Jacobian describes. Such a step may lower the cost a lot,
    /// and yet take a parameter to a plateau from which nothing brings it back.
    #[inline]
    async fn is_outside_model(
        &mut self,
        model: &mut impl Model,
        is_linearized: bool,
        is_accepted: bool,
    ) -> Result<bool> {
        if !self.at.is_first_long_step(model, &self.step) {
            return Ok(is_accepted && self.at.evaporates(model, &self.step, &self.candidate));
        }
        if !is_linearized && self.candidate.cost.is_finite() {
            self.is_elsewhere = true;
            self.candidate.linearize(model).await?;
        }
        Ok(!self.candidate.cost.is_finite() || self.at.has_changed_columns(model, &self.candidate))
    }

    /// Evaluates the step, and moves if it is good enough.
    #[inline]
    async fn try_step(
        &mut self,
        options: &SolverOptions,
        strategy: &impl Strategy,
        model: &mut impl Model,
        proposal: Proposal,
        report: &mut IterationSummary,
    ) -> Result<(Verdict, Evidence)> {
        let size = proposal.size.unwrap_or_else(|| self.at.slope().size_of(model, &self.step));
        let before = self.at.point.cost;
        let mut predicted = proposal.decrease;
        let is_below_rounding = predicted <= COST_ROUNDING * before.abs();
        let mut is_linearized =
            self.evaluate(options, model, strategy.next_step(), predicted).await?;
        let mut cost = self.candidate.cost;
        let has_end_columns =
            self.is_elsewhere && !is_below_rounding && strategy.next_step().0 == StepKind::Damped;
        let plain_cost = cost;
        cost =
            if cost.is_finite() { model.improve(&mut self.candidate.x, cost)? } else { f64::NAN };
        is_linearized &= cost == plain_cost;
        predicted += plain_cost - cost;

        let mut decrease = before - cost;
        if is_below_rounding
            && is_linearized
            && !self.is_refuted
            && decrease.abs() <= COST_ROUNDING * before.abs()
        {
            // The trapezoid rule on the slopes at both ends still measures it.
            decrease = (size.descent - model.dot(&self.candidate.gradient, &self.step)) / 2.0;
            cost = cost.min(before);
        }
        let own_quality = decrease / predicted;
        let quality = match options.use_nonmonotonic_steps {
            true => own_quality.max(self.history.quality(cost, predicted)),
            false => own_quality,
        };
        let has_moved = model.any(self.at.point.x != self.candidate.x);
        let is_good = has_moved
            && (quality > options.min_relative_decrease || (cost < plain_cost && decrease > 0.0));
        self.is_elsewhere |= is_good;
        let is_accepted =
            is_good && (is_linearized || !self.candidate.linearize(model).await?.is_nan());

        // A rejection shortens a dogleg step anyway.
        let is_in_question =
            options.jacobi_scaling && (is_accepted || strategy.next_step().0 != StepKind::Dogleg);
        let is_outside_model = is_in_question
            && self.is_outside_model(model, is_linearized || is_good, is_accepted).await?;
        let is_accepted = is_accepted && !is_outside_model;

        let moves =
            sum_over([&self.at.point.x, &self.candidate.x], |[x, moved]| (x - moved).powi(2));
        let distance = model.sum(moves).sqrt();
        *report = IterationSummary {
            step_is_valid: true,
            step_is_successful: is_accepted,
            step_is_nonmonotonic: is_accepted
                && own_quality <= options.min_relative_decrease
                && options.use_nonmonotonic_steps,
            cost_change: if cost.is_nan() { f64::NEG_INFINITY } else { decrease },
            relative_decrease: if cost.is_nan() { f64::NEG_INFINITY } else { quality },
            step_norm: if distance.is_nan() {
                model.dot(&self.step, &self.step).sqrt()
            } else {
                distance
            },
            linear_solver_iterations: proposal.linear_iterations,
            ..*report
        };
        let mut evidence = Evidence {
            promise: proposal.decrease,
            newton_bound: None,
            has_stalled: !is_accepted && !is_outside_model && (is_below_rounding || !has_moved),
        };
        self.failures = 0;
        self.at.note_step(&self.step, is_accepted);
        if !is_accepted {
            // From a damping of 1 on, the coordinates that are well modelled are held back too.
            if has_end_columns
                && strategy.next_step().1 >= 1.0
                && !is_outside_model
                && self.candidate.cost.is_finite()
            {
                self.at.note_columns(options, &self.candidate);
            }
            self.rejections += 1;
            self.is_refuted |= !is_good;
            return Ok((
                if is_outside_model {
                    Verdict::OutsideModel { step: size }
                } else {
                    Verdict::Rejected { step: size }
                },
                evidence,
            ));
        }
        let (kind, factor) = strategy.next_step();
        self.candidate.cost = cost;
        // The bound is at least the step's descent, and is of use only if it is a small gain.
        let gives_bound = kind != StepKind::Dogleg
            && self.at.limits().is_none()
            && model.squares_the_jacobian()
            && size.descent <= self.stationarity.small_gain(&self.candidate);
        evidence.newton_bound =
            gives_bound.then(|| NewtonStep::bound(model, &self.at, &self.step, factor));
        std::mem::swap(&mut self.at.point, &mut self.candidate);
        self.at.update(options, model);
        self.history.accept(cost, predicted, options.max_consecutive_nonmonotonic_steps);
        self.stationarity.note_move(&self.at.point, decrease);
        self.rejections = 0;
        self.is_refuted = false;
        self.is_elsewhere = false;
        self.is_new = true;
        Ok((Verdict::Accepted { quality, step: size }, evidence))
    }

    /// The reason to stop here, if the solve has slowed down and has no more to gain.
    #[inline]
    async fn conclude<S: Strategy>(
        &mut self,
        options: &SolverOptions,
        strategy: &mut S,
        model: &mut impl Model,
        report: &IterationSummary,
        evidence: Evidence,
    ) -> Result<Option<Stop>> {
        let tolerance = tolerance_met(options, model, &self.at.point, report, evidence.promise);
        let Some(reason) = tolerance.or(evidence.has_stalled.then_some(Stop::Precision)) else {
            return Ok(None);
        };
        if matches!(reason, Stop::Gradient(..))
            && self.stationarity.has_reached_zero(options, &self.at.point)
        {
            return Ok(Some(reason));
        }
        self.stationarity.steps_gain_little =
            evidence.has_stalled || gains_little(options, &self.at.point, report, evidence.promise);
        let has_failed = self.failures > options.max_num_consecutive_invalid_steps;
        Ok(match self.examine(model, evidence).await? {
            Finding::Minimum => {
                self.stationarity.find_lost_coordinates(model, &self.at.point).await?;
                Some(reason)
            }
            Finding::Plateau => Some(Stop::Plateau),
            _ if has_failed => Some(Stop::InvalidSteps(options.max_num_consecutive_invalid_steps)),
            Finding::Inconsistent => Some(Stop::Stalled),
            Finding::Descent => {
                if evidence.has_stalled || self.rejections == 0 {
                    strategy.update(Verdict::HeldBack);
                    self.at.forget_units(options);
                    self.is_new = true;
                }
                (strategy.radius() < options.min_trust_region_radius).then_some(Stop::Stalled)
            }
        })
    }

    async fn examine<M: Model>(&mut self, model: &mut M, evidence: Evidence) -> Result<Finding> {
        let point = &self.at.point;
        if let Some(promise) =
            evidence.newton_bound.filter(|&bound| bound <= self.stationarity.small_gain(point))
        {
            self.newton.adopt(point, &self.step, promise);
            if self.stationarity.is_negligible(model, point, &self.newton) {
                return Ok(Finding::Minimum);
            }
        }
        self.come_back(model).await?;
        if !self.newton.solve(model, &self.at, &mut self.active_set)? {
            return Ok(Finding::Inconsistent);
        }
        let mut descend = async |model: &mut M, x: &[f64]| {
            self.is_elsewhere = true;
            self.candidate.x.copy_from_slice(x);
            self.corrector.descend(model, &mut self.candidate).await
        };
        self.stationarity
            .examine(model, &self.at.point, &self.newton, evidence.has_stalled, &mut descend)
            .await
    }
}
