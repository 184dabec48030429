//! The trust-region loop.

use super::active_set::ActiveSet;
use super::convergence::{Convergence, Trial};
use super::dogleg::Dogleg;
use super::iterate::{Candidate, Iterate};
use super::levenberg_marquardt::LevenbergMarquardt;
use super::model::{Model, Proposal, Strategy};
use super::options::{SolverOptions, TrustRegionStrategyType};
use super::stop::{Outcome, Stop};
use super::summary::IterationSummary;
use crate::error::Result;
use crate::runtime::simd::all_finite;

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

    /// Whether the last solve, which had no manifolds, ended with a parameter on a plateau: its column
    /// has all but vanished, and even doubling it would not show in the residuals.
    pub fn has_lost_a_parameter(&self) -> bool {
        let at = &self.search.at;
        (0..at.x.len()).any(|i| {
            at.squares[i] < 1e-12 * at.largest_squares[i]
                && at.squares[i] * at.x[i] * at.x[i] < 1e-12 * at.cost
        })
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
            if let Some(stop) =
                proposal.and_then(|step| self.convergence.before_step(options, &self.at, &step))
            {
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
        let looks_ahead = self.rejections == 0 && !strategy.is_leaping() && model.looks_ahead();
        let [plain_cost, cost] = self.evaluate_step(model, looks_ahead)?;
        let (decrease, predicted) = (self.at.cost - cost, proposal.decrease + (plain_cost - cost));
        let own_quality = decrease / predicted;
        let quality = if options.use_nonmonotonic_steps {
            own_quality.max(self.history.quality(cost, predicted))
        } else {
            own_quality
        };
        let moves = self.at.x.iter().zip(&self.candidate.x).map(|(x, moved)| x - moved);
        let distance = moves.fold(0.0, |sum, change| sum + change * change).sqrt();
        let has_moved = self.at.x != self.candidate.x;
        // Close to a minimum the cost no longer resolves a step, which the gradient still does.
        let is_unresolved = proposal.decrease <= 1e-14 * self.at.cost.abs() || !has_moved;
        let is_worthy = has_moved
            && (quality > options.min_relative_decrease || (cost < plain_cost && decrease > 0.0));
        let is_accepted = is_worthy && (looks_ahead || !self.candidate.linearize(model)?.is_nan());
        if is_accepted {
            self.at.move_to(options, model, &mut self.candidate, cost);
            self.is_new = true;
        } else if is_worthy || looks_ahead {
            self.at.x.clone_into(&mut self.candidate.x);
            self.candidate.linearize(model)?;
        }

        let is_foretold = is_accepted && own_quality > 0.9;
        let is_held_back = proposal.restraint > 0.5
            && (is_foretold || (is_unresolved && self.rejections == 0))
            && (strategy.can_grow() || self.at.forget_units(options));
        if is_held_back && is_unresolved {
            strategy.loosen();
            self.is_new = true;
        } else if is_accepted {
            strategy.accepted(quality);
        } else {
            strategy.rejected();
            self.rejections += 1;
        }
        if is_accepted {
            self.history.accept(cost, predicted, options.max_consecutive_nonmonotonic_steps);
            self.rejections = 0;
            self.at.note_crawling(proposal.restraint > 0.5 && quality < 0.9);
        }
        self.failures = 0;
        *report = IterationSummary {
            step_is_valid: true,
            step_is_successful: is_accepted,
            step_is_nonmonotonic: is_accepted
                && options.use_nonmonotonic_steps
                && own_quality <= options.min_relative_decrease,
            cost_change: if cost.is_nan() { f64::NEG_INFINITY } else { decrease },
            relative_decrease: if cost.is_nan() { f64::NEG_INFINITY } else { quality },
            step_norm: if distance.is_nan() {
                crate::runtime::simd::norm(&self.step)
            } else {
                distance
            },
            linear_solver_iterations: proposal.linear_iterations,
            ..*report
        };

        let trial = Trial {
            step: &self.step,
            proposal,
            distance,
            decrease,
            is_accepted,
            is_held_back,
            is_foretold,
        };
        let converged = self.convergence.after_step(options, model, &self.at, &trial)?;
        let has_stalled = (is_unresolved && !is_accepted && !is_held_back)
            || strategy.radius() < options.min_trust_region_radius;
        if converged.is_none() && has_stalled {
            return self.convergence.after_stall(options, model, &self.at).map(Some);
        }
        Ok(converged)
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
