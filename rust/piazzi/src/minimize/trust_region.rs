//! The trust-region loop.

use super::active_set::ActiveSet;
use super::convergence::{Convergence, Trial};
use super::dogleg::Dogleg;
use super::levenberg_marquardt::LevenbergMarquardt;
use super::model::{Model, Proposal, Slope, Strategy};
use super::options::{SolverOptions, TrustRegionStrategyType};
use super::stop::{Outcome, Stop};
use super::summary::IterationSummary;
use crate::error::Result;
use crate::program::Bounds;
use crate::runtime::simd::all_finite;

/// The number of heavily damped, mediocre steps in a row that make a crawl.
const CRAWL: usize = 20;

/// The current point and its linearization.
#[derive(Default)]
pub(super) struct Iterate {
    pub x: Vec<f64>,
    pub cost: f64,
    pub gradient: Vec<f64>,
    /// The squared norm of each Jacobian column, and the largest that it has been.
    pub squares: Vec<f64>,
    pub largest_squares: Vec<f64>,
    pub gradient_max_norm: f64,
    gradient_norm: f64,
    /// The squared norms that the scaling goes by. They do not follow a column down, which keeps some
    /// damping on one that vanishes (Moré, 1978).
    units: Vec<f64>,
    /// The steps in a row that were held back by the trust region and still fell short of their promise.
    crawled: usize,
    scale: Vec<f64>,
    metric: Vec<f64>,
    is_bounded: bool,
    limits: Bounds,
}

/// Unlike `f64::max` this is one instruction. NaN in `b` is passed over.
#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

impl Iterate {
    /// Linearizes at `x`. Returns the cost, or NaN if that fails.
    #[inline]
    fn linearize(&mut self, options: &SolverOptions, model: &mut impl Model) -> Result<f64> {
        let cost = model.linearize(&self.x, &mut self.gradient, &mut self.squares)?;
        if cost.is_nan() {
            return Ok(cost);
        }
        self.is_bounded = model.step_limits(&self.x, &mut self.limits);
        let (mut largest, mut sum) = (0.0, 0.0);
        for i in 0..self.gradient.len() {
            let square = self.squares[i];
            self.largest_squares[i] = larger(self.largest_squares[i], square);
            self.units[i] = larger(self.units[i], square);
            let slope = if self.is_bounded {
                (-self.gradient[i]).clamp(self.limits[0][i], self.limits[1][i])
            } else {
                self.gradient[i]
            };
            (largest, sum) = (larger(largest, slope.abs()), sum + slope * slope);
        }
        (self.gradient_max_norm, self.gradient_norm) = (largest, sum.sqrt());
        self.rescale(options);
        Ok(cost)
    }

    #[inline]
    fn rescale(&mut self, options: &SolverOptions) {
        // A crawl is the mark of large residuals, whose curvature stays where a column shrinks.
        let least = if self.crawled >= CRAWL && options.jacobi_scaling {
            options.min_lm_diagonal.max(1.0).min(options.max_lm_diagonal)
        } else {
            options.min_lm_diagonal
        };
        let columns = self.units.iter().zip(&self.squares);
        for ((metric, scale), (&unit, &square)) in
            self.metric.iter_mut().zip(&mut self.scale).zip(columns)
        {
            let unit = if options.jacobi_scaling && unit > 0.0 { unit } else { 1.0 };
            let (floor, cap) = (least * unit, options.max_lm_diagonal * unit);
            *metric =
                larger(if square < cap { larger(square, floor) } else { cap }, f64::MIN_POSITIVE);
            *scale = unit;
        }
    }

    /// Measures in the columns' present norms, and returns whether that frees one that had shrunk.
    fn forget_units(&mut self, options: &SolverOptions) -> bool {
        let is_floored = |(unit, square): (&f64, &f64)| {
            *square > 0.0 && options.min_lm_diagonal * unit > 4.0 * square
        };
        let helps = options.jacobi_scaling
            && options.min_lm_diagonal <= 1.0
            && self.units.iter().zip(&self.squares).any(is_floored);
        let helps = helps || std::mem::take(&mut self.crawled) >= CRAWL;
        if helps {
            self.units.copy_from_slice(&self.squares);
            self.rescale(options);
        }
        helps
    }

    /// An entry of the gradient, less what a bound keeps the coordinate from following.
    #[inline]
    pub fn free_gradient(&self, i: usize) -> f64 {
        let (g, curvature) = (self.gradient[i], self.squares[i]);
        if self.is_bounded && curvature > 0.0 {
            -(-g / curvature).clamp(self.limits[0][i], self.limits[1][i]) * curvature
        } else {
            g
        }
    }

    /// The largest squared cosine between the residuals and a column with the given squared norm.
    #[inline]
    pub fn squared_cosine(&self, squares: &[f64]) -> f64 {
        let gain = |i: usize| self.free_gradient(i) / squares[i] * self.free_gradient(i);
        let largest = (0..squares.len()).map(gain).fold(0.0, larger);
        if largest == 0.0 { 0.0 } else { largest / (2.0 * self.cost.abs()) }
    }
}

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
    candidate: Vec<f64>,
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
                self.levenberg_marquardt.reset(options);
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
        for vector in [
            &mut at.gradient,
            &mut at.squares,
            &mut at.largest_squares,
            &mut at.units,
            &mut at.scale,
            &mut at.metric,
            &mut self.step,
        ] {
            vector.clear();
            vector.resize(model.tangent_size(), 0.0);
        }
        x.clone_into(&mut at.x);
        at.crawled = 0;
        x.clone_into(&mut self.candidate);
        at.cost = if all_finite(x) { at.linearize(options, model)? } else { f64::NAN };
        self.history = History {
            lowest: at.cost,
            reference: (at.cost, 0.0),
            candidate: (at.cost, 0.0),
            steps_since_lowest: 0,
        };
        self.convergence.reset(at);
        (self.rejections, self.failures, self.is_new) = (0, 0, true);
        Ok(!at.cost.is_nan())
    }

    fn run(
        &mut self,
        options: &SolverOptions,
        strategy: &mut impl Strategy,
        model: &mut impl Model,
        best: &mut [f64],
    ) -> Result<Outcome> {
        let (mut report, mut converged) = (IterationSummary::default(), None);
        loop {
            report.cost = self.at.cost;
            (report.gradient_max_norm, report.gradient_norm) =
                (self.at.gradient_max_norm, self.at.gradient_norm);
            report.trust_region_radius = strategy.radius();
            let interruption = model.observe(&report, best)?;
            converged = converged.or_else(|| self.convergence.at_point(options, &self.at));
            if let Some(stop) = Stop::first(options, report.iteration, interruption, converged) {
                return Ok(Outcome {
                    stop,
                    cost: self.history.lowest,
                    iterations: report.iteration,
                });
            }

            report = IterationSummary { iteration: report.iteration + 1, ..Default::default() };
            converged = match self.propose(strategy, model)? {
                Some(proposal) => self.try_step(options, strategy, model, proposal, &mut report)?,
                None => self.recover(options, strategy, model)?,
            };
            if report.step_is_successful && self.at.cost <= self.history.lowest {
                best.copy_from_slice(&self.at.x);
            }
        }
    }

    /// A step that lowers the model, if the linear solver finds one.
    #[inline]
    fn propose(
        &mut self,
        strategy: &mut impl Strategy,
        model: &mut impl Model,
    ) -> Result<Option<Proposal>> {
        let at = &self.at;
        let slope =
            Slope { gradient: &at.gradient, shift: None, metric: &at.metric, scale: &at.scale };
        let proposal = match at.is_bounded {
            true => self.active_set.propose(strategy, model, slope, &at.limits, &mut self.step)?,
            false => {
                strategy.propose(model, slope, std::mem::take(&mut self.is_new), &mut self.step)?
            }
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
        model.plus(&self.at.x, &self.step, &mut self.candidate)?;
        let plain_cost =
            if all_finite(&self.candidate) { model.cost(&self.candidate)? } else { f64::NAN };
        let cost = if plain_cost.is_finite() {
            model.improve(&mut self.candidate, plain_cost)?
        } else {
            f64::NAN
        };
        let (decrease, predicted) = (self.at.cost - cost, proposal.decrease + (plain_cost - cost));
        let own_quality = decrease / predicted;
        let quality = if options.use_nonmonotonic_steps {
            own_quality.max(self.history.quality(cost, predicted))
        } else {
            own_quality
        };
        let distance = self
            .at
            .x
            .iter()
            .zip(&self.candidate)
            .fold(0.0, |sum, (x, moved)| sum + (x - moved) * (x - moved))
            .sqrt();
        let has_moved = self.at.x != self.candidate;
        // Close to a minimum the cost no longer resolves a step, which the gradient still does.
        let is_unresolved = proposal.decrease <= 1e-14 * self.at.cost.abs() || !has_moved;
        let is_worthy = has_moved
            && (quality > options.min_relative_decrease || (cost < plain_cost && decrease > 0.0));
        let is_accepted = is_worthy && self.move_to_candidate(options, model, cost)?;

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
            let crawls = proposal.restraint > 0.5 && quality < 0.9;
            self.at.crawled =
                if crawls || self.at.crawled >= CRAWL { self.at.crawled + 1 } else { 0 };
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

    /// Returns false, and stays, if the derivatives cannot be evaluated there.
    #[inline]
    fn move_to_candidate(
        &mut self,
        options: &SolverOptions,
        model: &mut impl Model,
        cost: f64,
    ) -> Result<bool> {
        std::mem::swap(&mut self.at.x, &mut self.candidate);
        self.is_new = true;
        if !self.at.linearize(options, model)?.is_nan() {
            self.at.cost = cost;
            return Ok(true);
        }
        std::mem::swap(&mut self.at.x, &mut self.candidate);
        self.at.linearize(options, model)?;
        Ok(false)
    }
}
