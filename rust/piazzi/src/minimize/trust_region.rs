//! The trust-region loop.

use super::active_set::ActiveSet;
use super::convergence::{Convergence, LEAST_TRAVEL, Trial};
use super::dogleg::Dogleg;
use super::iterate::{Candidate, Iterate};
use super::levenberg_marquardt::LevenbergMarquardt;
use super::model::{Model, Proposal, Strategy};
use super::options::{SolverOptions, TrustRegionStrategyType};
use super::stop::{Outcome, Stop};
use super::summary::IterationSummary;
use crate::error::Result;
use crate::runtime::simd::{all_finite, dot, norm};

/// Judges a step against an earlier iterate too, so that the cost may rise for a few steps (Conn,
/// Gould and Toint, "Trust-region methods", algorithm 10.1.2).
#[derive(Default)]
struct History {
    lowest: f64,
    /// A cost, and the decrease that the models have predicted since.
    reference: (f64, f64),
    candidate: (f64, f64),
    steps_since_lowest: usize,
}

impl History {
    fn quality(&self, cost: f64, predicted: f64) -> f64 {
        (self.reference.0 - cost) / (self.reference.1 + predicted)
    }

    fn accept(&mut self, cost: f64, predicted: f64, window: usize) {
        self.reference.1 += predicted;
        self.candidate.1 += predicted;
        if cost < self.lowest {
            (self.lowest, self.candidate, self.steps_since_lowest) = (cost, (cost, 0.0), 0);
        } else {
            self.steps_since_lowest += 1;
            if cost > self.candidate.0 {
                self.candidate = (cost, 0.0);
            }
        }
        if self.steps_since_lowest == window {
            self.reference = self.candidate;
        }
    }
}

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
    candidate: Candidate,
    active_set: ActiveSet,
    convergence: Convergence,
    history: History,
    /// The rejections since the last accepted step that rounding cannot explain.
    rejections: usize,
    failures: usize,
    /// Whether the strategy has yet to see the current linearization.
    is_new: bool,
}

impl TrustRegion {
    /// Minimizes from `best`, which always holds the best iterate so far, also after an error.
    pub fn minimize(
        &mut self,
        options: &SolverOptions,
        model: &mut impl Model,
        best: &mut [f64],
    ) -> Result<Outcome> {
        if !self.search.start(options, model, best)? {
            return Ok(Outcome { stop: Stop::BadStart, cost: f64::NAN, iterations: 0 });
        }
        match options.trust_region_strategy_type {
            TrustRegionStrategyType::LevenbergMarquardt => {
                self.levenberg_marquardt.reset(options, model.has_points());
                self.search.run(options, &mut self.levenberg_marquardt, model, best)
            }
            TrustRegionStrategyType::Dogleg => {
                self.dogleg.reset(options, self.search.at.cost);
                self.search.run(options, &mut self.dogleg, model, best)
            }
        }
    }

    /// [`Iterate::has_lost_a_parameter`] for the last solve.
    pub fn has_lost_a_parameter(&self) -> bool {
        self.search.at.has_lost_a_parameter()
    }
}

impl Search {
    fn start(
        &mut self,
        options: &SolverOptions,
        model: &mut impl Model,
        x: &[f64],
    ) -> Result<bool> {
        let at = &mut self.at;
        at.reset(&mut self.candidate, x, model.tangent_size());
        self.step.resize(model.tangent_size(), 0.0);
        let cost = self.candidate.linearize(model)?;
        if cost.is_nan() {
            return Ok(false);
        }
        at.move_to(options, model, &mut self.candidate, cost);
        self.history = History {
            lowest: at.cost,
            reference: (at.cost, 0.0),
            candidate: (at.cost, 0.0),
            steps_since_lowest: 0,
        };
        self.convergence.reset(at);
        (self.rejections, self.failures, self.is_new) = (0, 0, true);
        Ok(true)
    }

    fn run(
        &mut self,
        options: &SolverOptions,
        strategy: &mut impl Strategy,
        model: &mut impl Model,
        best: &mut [f64],
    ) -> Result<Outcome> {
        let (mut report, mut converged) = (IterationSummary::default(), None);
        let stop = loop {
            report.cost = self.at.cost;
            (report.gradient_max_norm, report.gradient_norm) =
                (self.at.gradient_max_norm, self.at.gradient_norm);
            report.trust_region_radius = strategy.radius();
            let interruption = model.observe(&report, best)?;
            converged = converged.or_else(|| self.convergence.at_point(options, &self.at));
            if let Some(stop) = Stop::first(options, report.iteration, interruption, converged) {
                break stop;
            }
            let proposal = self.propose(strategy, model)?;
            if let Some(stop) = proposal.and_then(|proposal| {
                self.convergence.before_step(options, &self.at, &self.step, &proposal)
            }) {
                break stop;
            }

            report = IterationSummary { iteration: report.iteration + 1, ..Default::default() };
            converged = match proposal {
                Some(proposal) => self.try_step(options, strategy, model, proposal, &mut report)?,
                None => self.recover(options, strategy, model)?,
            };
            if report.step_is_successful && self.at.cost <= self.history.lowest {
                best.copy_from_slice(&self.at.x);
            }
        };
        Ok(Outcome { stop, cost: self.history.lowest, iterations: report.iteration })
    }

    /// A step that lowers the model, if the linear solver finds one.
    #[inline]
    fn propose(
        &mut self,
        strategy: &mut impl Strategy,
        model: &mut impl Model,
    ) -> Result<Option<Proposal>> {
        let (slope, step) = (self.at.slope(), &mut self.step);
        let proposal = match self.at.limits() {
            Some(limits) => self.active_set.propose(strategy, model, slope, limits, step)?,
            None => strategy.propose(model, slope, std::mem::take(&mut self.is_new), step)?,
        };
        Ok(proposal.filter(|proposal| proposal.decrease > 0.0 && proposal.decrease.is_finite()))
    }

    fn recover(
        &mut self,
        options: &SolverOptions,
        strategy: &mut impl Strategy,
        model: &mut impl Model,
    ) -> Result<Option<Stop>> {
        strategy.failed();
        self.failures += 1;
        if self.failures <= options.max_num_consecutive_invalid_steps {
            return Ok(None);
        }
        Ok(Some(match self.convergence.after_stall(options, model, &self.at)? {
            Stop::Stalled => Stop::InvalidSteps(options.max_num_consecutive_invalid_steps),
            stop => stop,
        }))
    }

    /// Evaluates the step, takes it if it is good enough, resizes the region and tests for convergence.
    #[inline]
    fn try_step(
        &mut self,
        options: &SolverOptions,
        strategy: &mut impl Strategy,
        model: &mut impl Model,
        proposal: Proposal,
        report: &mut IterationSummary,
    ) -> Result<Option<Stop>> {
        let is_likely = self.rejections == 0 && !strategy.is_leaping();
        let trial = self.judge(options, model, proposal, is_likely, report)?;
        let is_held_back = self.resize(options, strategy, &trial, report.relative_decrease);
        let mut stop = self.convergence.after_step(
            options,
            model,
            &self.at,
            &self.step,
            &trial,
            is_held_back,
        )?;
        let has_stalled = (trial.is_unresolved && !trial.is_accepted && !is_held_back)
            || strategy.radius() < options.min_trust_region_radius;
        if stop.is_none() && has_stalled {
            stop = Some(self.convergence.after_stall(options, model, &self.at)?);
        }
        // Units from earlier iterates may be all that keeps a parameter from moving.
        let is_doubtful = stop.is_some()
            && (trial.is_unresolved || self.at.squared_cosine(&self.at.squares) > 1e-4);
        if is_doubtful
            && !matches!(stop, Some(Stop::Parameter(..)))
            && self.at.forget_units(options)
        {
            (stop, self.is_new, self.rejections) = (None, true, 0);
            strategy.reopen(options.initial_trust_region_radius);
        }
        Ok(stop)
    }

    /// Evaluates the step, and moves if it is good enough.
    #[inline]
    fn judge(
        &mut self,
        options: &SolverOptions,
        model: &mut impl Model,
        proposal: Proposal,
        is_likely: bool,
        report: &mut IterationSummary,
    ) -> Result<Trial> {
        // A step that is lost in the cost's rounding can still be judged by the gradients at its ends.
        let is_faint = proposal.decrease <= 1e-14 * self.at.cost.abs();
        let by_gradients = is_faint
            && self.convergence.is_travelling(
                &self.at,
                &self.step,
                proposal.decrease,
                LEAST_TRAVEL,
            );
        let linearizes = by_gradients || (is_likely && model.looks_ahead());
        let [plain_cost, mut cost] = self.evaluate_step(model, linearizes)?;
        let (mut decrease, mut predicted) =
            (self.at.cost - cost, proposal.decrease + (plain_cost - cost));
        let by_gradients = by_gradients && decrease.abs() <= 1e-14 * cost.abs();
        if by_gradients {
            let slopes = [&self.at.gradient, &self.candidate.gradient].map(|g| dot(g, &self.step));
            (decrease, predicted) = (-(slopes[0] + slopes[1]) / 2.0, proposal.decrease);
            cost = cost.min(self.at.cost);
        }
        let own_quality = decrease / predicted;
        let quality = match options.use_nonmonotonic_steps {
            true => own_quality.max(self.history.quality(cost, predicted)),
            false => own_quality,
        };
        let moves = self.at.x.iter().zip(&self.candidate.x).map(|(x, moved)| x - moved);
        let distance = moves.fold(0.0, |sum, change| sum + change * change).sqrt();
        let has_moved = self.at.x != self.candidate.x;
        let is_worthy = has_moved
            && (quality > options.min_relative_decrease || (cost < plain_cost && decrease > 0.0));
        let is_accepted = is_worthy && (linearizes || !self.candidate.linearize(model)?.is_nan());
        if is_accepted {
            self.at.move_to(options, model, &mut self.candidate, cost);
            self.history.accept(cost, predicted, options.max_consecutive_nonmonotonic_steps);
            self.is_new = true;
        } else if is_worthy || linearizes {
            self.at.x.clone_into(&mut self.candidate.x);
            self.candidate.linearize(model)?;
        }
        if !is_accepted && (is_worthy || cost.is_nan()) {
            self.at.shun_bounds(&self.step);
        }
        *report = IterationSummary {
            step_is_valid: true,
            step_is_successful: is_accepted,
            step_is_nonmonotonic: is_accepted
                && options.use_nonmonotonic_steps
                && own_quality <= options.min_relative_decrease,
            cost_change: if cost.is_nan() { f64::NEG_INFINITY } else { decrease },
            relative_decrease: if cost.is_nan() { f64::NEG_INFINITY } else { quality },
            step_norm: if distance.is_nan() { norm(&self.step) } else { distance },
            linear_solver_iterations: proposal.linear_iterations,
            ..*report
        };
        Ok(Trial {
            proposal,
            distance,
            decrease,
            is_accepted,
            is_foretold: is_accepted && own_quality > 0.9,
            is_unresolved: (is_faint && !(by_gradients && is_accepted)) || !has_moved,
        })
    }

    /// Resizes the region. Returns whether it held the step back, so that the next should gain more.
    #[inline]
    fn resize(
        &mut self,
        options: &SolverOptions,
        strategy: &mut impl Strategy,
        trial: &Trial,
        quality: f64,
    ) -> bool {
        let is_restrained = trial.proposal.restraint > 0.5;
        let mut is_held_back = is_restrained
            && (trial.is_foretold || (trial.is_unresolved && self.rejections == 0))
            && (strategy.can_grow() || self.at.forget_units(options));
        if is_restrained && !is_held_back && trial.is_foretold && !trial.is_unresolved {
            strategy.lift_cap();
            is_held_back = true;
        }
        if is_held_back && trial.is_unresolved {
            strategy.loosen();
            self.is_new = true;
        } else if trial.is_accepted {
            strategy.accepted(quality);
        } else {
            strategy.rejected();
            self.rejections += 1;
        }
        if trial.is_accepted {
            self.rejections = 0;
            self.at.note_crawling(is_restrained && quality < 0.9);
        }
        self.failures = 0;
        is_held_back
    }

    /// The cost after the step, and after any improvement of that candidate.
    #[inline]
    fn evaluate_step(&mut self, model: &mut impl Model, linearizes: bool) -> Result<[f64; 2]> {
        let candidate = &mut self.candidate;
        model.plus(&self.at.x, &self.step, &mut candidate.x)?;
        let cost = match linearizes {
            true => candidate.linearize(model)?,
            false if all_finite(&candidate.x) => model.cost(&candidate.x)?,
            false => f64::NAN,
        };
        Ok([cost, if cost.is_finite() { model.improve(&mut candidate.x, cost)? } else { f64::NAN }])
    }
}
