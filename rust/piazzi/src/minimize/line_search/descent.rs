//! The line-search loop, for least squares and for any smooth objective.

use super::direction::Directions;
use super::step_size::{LinePoint, StepSizeSearch};
use crate::minimize::objective::{Objective, ObjectiveFunction, Point};
use crate::minimize::options::{LineSearchDirectionType, LineSearchType, SolverOptions};
use crate::minimize::reporting::summary::IterationSummary;
use crate::minimize::stopping::newton::{MAX_CONJUGATE_STEPS, NewtonStep};
use crate::minimize::stopping::stationarity::{Finding, Pace, Stationarity, tolerance_met};
use crate::minimize::stopping::stop::{Outcome, Stop};
use piazzi_base::error::Result;
use piazzi_base::suspend::complete;
use piazzi_base::vectors::{all_finite, dot, max_norm, norm};

struct LineSearch<'a> {
    options: &'a SolverOptions,
    objective: Objective<'a>,
    is_least_squares: bool,
    at: Point,
    trial: Point,
    /// The directions work on the parameters divided by these.
    scale: Vec<f64>,
    stationarity: &'a mut Stationarity,
    newton: NewtonStep,
    /// The first iteration at which the tolerances are heard again. A test of stationarity takes as
    /// many gradients as several iterations do, so that many pass between two tests.
    next_test: usize,
}

/// Minimizes from `best`, which always holds the best iterate so far, also after an error.
pub(crate) fn minimize(
    options: &SolverOptions,
    function: &mut dyn ObjectiveFunction,
    is_least_squares: bool,
    stationarity: &mut Stationarity,
    best: &mut [f64],
) -> Result<Outcome> {
    let mut objective = Objective::new(function);
    let n = objective.properties.tangent_size;
    let mut directions = Directions::new(options, n)?;
    let mut at = Point::default();
    at.reset(best, n);
    if !all_finite(best) || !complete(objective.linearize(&mut at))? {
        return Ok(Outcome { stop: Stop::BadStart, cost: f64::NAN, iterations: 0 });
    }
    stationarity.reset(options, &at);
    let unit = |&square: &f64| {
        if options.jacobi_scaling && square > 0.0 { square.sqrt().recip() } else { 1.0 }
    };
    let mut search = LineSearch {
        options,
        objective,
        is_least_squares,
        scale: at.squares.iter().map(unit).collect(),
        trial: at.clone(),
        at,
        stationarity,
        newton: NewtonStep::default(),
        next_test: 0,
    };

    let mut report = IterationSummary::default();
    let mut restarts = 0;
    // Why no further step can be taken, once that is so.
    let mut dead_end = None;
    loop {
        report.cost = search.at.cost;
        report.gradient_max_norm = max_norm(&search.at.gradient);
        report.gradient_norm = norm(&search.at.gradient);
        let interruption = search.objective.function.observe(&report, best)?;
        let conclusion = match interruption {
            None | Some(Stop::Time(_)) => search.conclude(&report, dead_end)?,
            Some(_) => None,
        };
        if let Some(stop) = Stop::first(options, report.iteration, interruption, conclusion) {
            return Ok(Outcome { stop, cost: search.at.cost, iterations: report.iteration });
        }

        let last = std::mem::take(&mut report);
        report.iteration = last.iteration + 1;
        let gradient: Vec<f64> =
            search.at.gradient.iter().zip(&search.scale).map(|(g, scale)| g * scale).collect();
        let direction = directions.next(&gradient, last.step_size)?;
        search.advance(&direction, &last, &mut report)?;
        if report.step_is_successful {
            best.copy_from_slice(&search.at.x);
            search.stationarity.note_move(&search.at, report.cost_change);
            restarts = if last.step_is_successful { 0 } else { restarts };
        } else if !last.step_is_successful {
            // That was the steepest descent already.
            dead_end = Some(Stop::Stalled);
        } else if restarts == options.max_num_line_search_direction_restarts {
            dead_end = Some(Stop::Restarts(restarts));
        } else {
            directions.restart();
            restarts += 1;
        }
    }
}

impl LineSearch<'_> {
    /// Searches along `direction`, which is in scaled units, and moves if that succeeds.
    fn advance(
        &mut self,
        direction: &[f64],
        last: &IterationSummary,
        report: &mut IterationSummary,
    ) -> Result<()> {
        let direction: Vec<f64> =
            direction.iter().zip(&self.scale).map(|(d, scale)| d * scale).collect();
        let origin =
            LinePoint { size: 0.0, value: self.at.cost, slope: dot(&self.at.gradient, &direction) };
        report.step_is_valid = origin.slope < 0.0 && origin.slope.is_finite();
        if !report.step_is_valid {
            return Ok(());
        }
        let first_size = self.first_size(&direction, origin, last);
        let min_size = self.options.min_line_search_step_size * max_norm(&self.at.x).min(1.0)
            / max_norm(&direction);
        let mut linearized_at = f64::NAN;
        let mut gradients = 0;
        let mut evaluations = 0;
        let mut evaluate = |size: f64, with_slope: bool| {
            if linearized_at != size {
                let step: Vec<f64> = direction.iter().map(|d| d * size).collect();
                match with_slope {
                    _ if !self.objective.place(&self.at.x, &step, &mut self.trial)? => {}
                    true => _ = complete(self.objective.linearize(&mut self.trial))?,
                    false => _ = complete(self.objective.evaluate(&mut self.trial))?,
                }
                linearized_at = if with_slope { size } else { f64::NAN };
                evaluations += 1;
                gradients += usize::from(with_slope);
            }
            let Point { cost, gradient, .. } = &self.trial;
            Ok(LinePoint {
                size,
                value: if cost.is_finite() { *cost } else { f64::NAN },
                slope: if with_slope { dot(gradient, &direction) } else { f64::NAN },
            })
        };
        let mut search = StepSizeSearch {
            options: self.options,
            evaluate: &mut evaluate,
            origin,
            min_size,
            trials: 0,
        };
        let found = search.run(first_size)?;
        report.line_search_iterations = search.trials;
        let found = found
            .map(|found| evaluate(found.size, true))
            .transpose()?
            .filter(|found| found.value.is_finite());
        report.line_search_function_evaluations = evaluations;
        report.line_search_gradient_evaluations = gradients;
        if let Some(found) = found {
            let moved: Vec<f64> =
                self.trial.x.iter().zip(&self.at.x).map(|(new, old)| new - old).collect();
            report.step_is_successful = true;
            report.step_size = found.size;
            report.cost_change = self.at.cost - found.value;
            report.step_norm = norm(&moved);
            std::mem::swap(&mut self.at, &mut self.trial);
        }
        Ok(())
    }

    fn first_size(&self, direction: &[f64], origin: LinePoint, last: &IterationSummary) -> f64 {
        // Expect to gain as much as last time, or at first all that a sum of squares has to give.
        let gain = if last.step_is_successful { last.cost_change } else { origin.value.abs() };
        let size = 2.02 * gain / -origin.slope;
        let is_quasi_newton = matches!(
            self.options.line_search_direction_type,
            LineSearchDirectionType::Bfgs | LineSearchDirectionType::Lbfgs
        );
        let reach = max_norm(&self.at.x).max(1.0) / max_norm(direction);
        match last.step_is_successful {
            _ if !size.is_normal() => reach,
            false if self.is_least_squares => size / 2.02,
            false => size.min(reach),
            true if is_quasi_newton && size < 1e3 => size.min(1.0),
            // Backtracking never lengthens a step, so it has to start long.
            true if self.options.line_search_type == LineSearchType::Armijo => 2.0 * size,
            true => size.min(reach.max(1.0)),
        }
    }

    /// The reason to stop here, if the solve has slowed down and has no more to gain.
    fn conclude(
        &mut self,
        report: &IterationSummary,
        dead_end: Option<Stop>,
    ) -> Result<Option<Stop>> {
        let moved = IterationSummary { step_is_valid: report.step_is_successful, ..*report };
        let tolerance =
            tolerance_met(self.options, &self.objective, &self.at, &moved, report.cost_change);
        let is_due = report.iteration >= self.next_test.min(self.options.max_num_iterations);
        let reason = match dead_end {
            Some(_) => tolerance.unwrap_or(Stop::Precision),
            None => match tolerance.filter(|_| is_due) {
                Some(reason) => reason,
                None => return Ok(None),
            },
        };
        if matches!(reason, Stop::Gradient(..))
            && self.stationarity.has_reached_zero(self.options, &self.objective, &self.at)
        {
            return Ok(Some(reason));
        }
        self.next_test = report.iteration + self.scale.len().min(MAX_CONJUGATE_STEPS);
        self.newton.estimate(&mut self.objective, &self.at, &mut self.trial)?;
        let has_stalled = dead_end.is_some();
        // A line search can crawl, so its small gains show nothing.
        self.stationarity.steps_gain_little = has_stalled;
        Ok(
            match complete(self.stationarity.examine(
                &mut self.objective,
                &self.at,
                &self.newton,
                if has_stalled { Pace::Stalled } else { Pace::Advancing },
                None,
            ))? {
                Finding::Minimum | Finding::Level => {
                    complete(
                        self.stationarity.find_lost_coordinates(&mut self.objective, &self.at),
                    )?;
                    Some(reason)
                }
                Finding::Plateau => Some(Stop::Plateau),
                _ if has_stalled && self.stationarity.has_vanished(&self.objective, &self.at) => {
                    Some(reason)
                }
                Finding::Descent | Finding::Leap | Finding::Inconsistent => dead_end,
            },
        )
    }
}
