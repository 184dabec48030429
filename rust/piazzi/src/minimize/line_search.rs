//! The line-search loop, for least squares and for any smooth objective.

use super::direction::Directions;
use super::model::Objective;
use super::options::{LineSearchDirectionType, LineSearchType, SolverOptions};
use super::step_size::{Sample, StepSizeSearch};
use super::stop::{Outcome, Stop};
use super::summary::IterationSummary;
use crate::error::Result;
use crate::runtime::simd::{all_finite, dot, max_norm, norm};

#[derive(Clone)]
struct Point {
    x: Vec<f64>,
    cost: f64,
    gradient: Vec<f64>,
    /// The squared norms of the Jacobian's columns, for least squares.
    squares: Vec<f64>,
}

struct LineSearch<'a, O> {
    options: &'a SolverOptions,
    objective: &'a mut O,
    is_least_squares: bool,
    at: Point,
    trial: Point,
    initial_cost: f64,
    /// The directions work on the parameters divided by these.
    scale: Vec<f64>,
    /// For each coordinate the largest squared column norm so far, or without columns the largest
    /// squared gradient. They tell what a small gradient is in this problem's units.
    yardstick: Vec<f64>,
}

/// Minimizes from `best`, which always holds the best iterate so far, also after an error.
pub(super) fn minimize(
    options: &SolverOptions,
    objective: &mut impl Objective,
    is_least_squares: bool,
    best: &mut [f64],
) -> Result<Outcome> {
    let n = objective.tangent_size();
    let mut directions = Directions::new(options, n)?;
    let mut at =
        Point { x: best.to_vec(), cost: f64::NAN, gradient: vec![0.0; n], squares: vec![0.0; n] };
    if all_finite(best) {
        at.cost = objective.linearize(&at.x, &mut at.gradient, &mut at.squares)?;
    }
    if at.cost.is_nan() {
        return Ok(Outcome { stop: Stop::BadStart, cost: f64::NAN, iterations: 0 });
    }
    let scale = at
        .squares
        .iter()
        .map(
            |&square| {
                if options.jacobi_scaling && square > 0.0 { square.sqrt().recip() } else { 1.0 }
            },
        )
        .collect();
    let mut search = LineSearch {
        options,
        objective,
        is_least_squares,
        trial: at.clone(),
        initial_cost: at.cost,
        at,
        scale,
        yardstick: vec![0.0; n],
    };

    let (mut report, mut converged, mut restarts) = (IterationSummary::default(), None, 0);
    // A short step may only mean that the direction has yet to learn of a stiff coordinate.
    let (patience, mut quiet_steps) = (n.min(5), 0);
    loop {
        search.update_yardstick();
        (report.cost, report.gradient_max_norm, report.gradient_norm) =
            (search.at.cost, max_norm(&search.at.gradient), norm(&search.at.gradient));
        let interruption = search.objective.observe(&report, best)?;
        let verdict = search.converged(&report);
        quiet_steps = if verdict.is_some() { quiet_steps + 1 } else { 0 };
        let verdict =
            verdict.filter(|stop| quiet_steps > patience || matches!(stop, Stop::Gradient(..)));
        if let Some(stop) =
            Stop::first(options, report.iteration, interruption, converged.or(verdict))
        {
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
            restarts = if last.step_is_successful { 0 } else { restarts };
        } else if !last.step_is_successful {
            // That was the steepest descent already.
            converged = Some(search.after_stall());
        } else if restarts == options.max_num_line_search_direction_restarts {
            converged = Some(
                Some(search.after_stall())
                    .filter(|stop| *stop != Stop::Stalled)
                    .unwrap_or(Stop::Restarts(restarts)),
            );
        } else {
            directions.restart();
            restarts += 1;
        }
    }
}

impl<O: Objective> LineSearch<'_, O> {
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
            Sample { size: 0.0, value: self.at.cost, slope: dot(&self.at.gradient, &direction) };
        report.step_is_valid = origin.slope < 0.0 && origin.slope.is_finite();
        if !report.step_is_valid {
            return Ok(());
        }
        let first_size = self.first_size(&direction, origin, last);
        let min_size = self.options.min_line_search_step_size * max_norm(&self.at.x).min(1.0)
            / max_norm(&direction);
        let (mut linearized_at, mut gradients, mut evaluations) = (f64::NAN, 0, 0);
        let mut evaluate = |size: f64, with_slope: bool| {
            let Point { x, cost, gradient, squares } = &mut self.trial;
            if linearized_at != size {
                self.objective.plus(
                    &self.at.x,
                    &direction.iter().map(|d| d * size).collect::<Vec<_>>(),
                    x,
                )?;
                *cost = match with_slope {
                    _ if !all_finite(x) => f64::NAN,
                    true => self.objective.linearize(x, gradient, squares)?,
                    false => self.objective.cost(x)?,
                };
                linearized_at = if with_slope { size } else { f64::NAN };
                (evaluations, gradients) = (evaluations + 1, gradients + usize::from(with_slope));
            }
            Ok(Sample {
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
        (report.line_search_function_evaluations, report.line_search_gradient_evaluations) =
            (evaluations, gradients);
        if let Some(found) = found {
            let moved: Vec<f64> =
                self.trial.x.iter().zip(&self.at.x).map(|(new, old)| new - old).collect();
            (report.step_is_successful, report.step_size) = (true, found.size);
            (report.cost_change, report.step_norm) = (self.at.cost - found.value, norm(&moved));
            std::mem::swap(&mut self.at, &mut self.trial);
        }
        Ok(())
    }

    fn first_size(&self, direction: &[f64], origin: Sample, last: &IterationSummary) -> f64 {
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

    fn update_yardstick(&mut self) {
        for (i, largest) in self.yardstick.iter_mut().enumerate() {
            *largest = largest.max(if self.is_least_squares {
                self.at.squares[i]
            } else {
                self.at.gradient[i].powi(2)
            });
        }
    }

    /// The gradient's squared size without units. For least squares it is the squared cosine between
    /// the residuals and a column, and otherwise how far each entry has fallen from its peak.
    fn steepness(&self) -> f64 {
        let largest = self
            .at
            .gradient
            .iter()
            .zip(&self.yardstick)
            .map(|(g, yardstick)| g / yardstick * g)
            .fold(0.0, f64::max);
        if self.is_least_squares && largest > 0.0 {
            largest / (2.0 * self.at.cost.abs())
        } else {
            largest
        }
    }

    /// Whether what is left of the cost is rounding error beside what it was.
    fn has_vanished(&self, fraction: f64) -> bool {
        self.at.cost.abs() <= fraction * (self.initial_cost - self.at.cost)
            && (self.is_least_squares || self.steepness() <= 1e-4)
    }

    /// Whether scaling the point would change the value by at most this fraction, to first order.
    /// After a steep start, a gradient far below its peak can still be large.
    fn is_level(&self, fraction: f64) -> bool {
        let mut sizes = vec![0.0; self.scale.len()];
        self.objective.magnitudes(|i| self.at.x[i], &mut sizes);
        let change = |(g, size): (&f64, f64)| (g * size).abs();
        self.at.gradient.iter().zip(sizes).map(change).fold(0.0, f64::max)
            <= fraction * self.at.cost.abs()
    }

    /// Whether the last step was short in each coordinate, so that no large one hides a small one.
    fn has_settled(&self, tolerance: f64) -> bool {
        let is_short = |(new, old): (&f64, &f64)| (new - old).abs() <= tolerance * new.abs();
        self.at.x.iter().zip(&self.trial.x).all(is_short)
    }

    /// Ceres's three tests, each only together with a gradient that is small in any units.
    fn converged(&self, report: &IterationSummary) -> Option<Stop> {
        let options = self.options;
        let (gradient, function, parameter) =
            (options.gradient_tolerance, options.function_tolerance, options.parameter_tolerance);
        let (change, step) = (
            report.cost_change / self.at.cost.abs(),
            report.step_norm / (norm(&self.at.x) + parameter),
        );
        if report.gradient_max_norm <= gradient
            && (self.steepness() <= gradient || self.has_vanished(gradient * gradient))
        {
            Some(Stop::Gradient(report.gradient_max_norm, gradient))
        } else if report.step_is_successful
            && change <= function
            && self.steepness() <= function
            && report.cost_change <= function * (self.initial_cost - self.at.cost)
            && (self.is_least_squares || self.is_level(function.sqrt()))
        {
            Some(Stop::Function(change, function))
        } else if report.step_is_successful
            && step <= parameter
            && self.has_settled(parameter)
            && (self.steepness() <= parameter || self.has_vanished(parameter * parameter))
        {
            Some(Stop::Parameter(step, parameter))
        } else {
            None
        }
    }

    /// The verdict once not even the steepest descent lowers the cost.
    fn after_stall(&mut self) -> Stop {
        let mut sizes = vec![0.0; self.scale.len()];
        self.objective.magnitudes(|i| self.at.x[i], &mut sizes);
        // A relative change of 1e-8 in any parameter would be lost in rounding, or overshoot.
        let is_lost = |i: usize| {
            let size = if sizes[i] > 0.0 || self.is_least_squares { sizes[i] } else { 1.0 };
            self.at.gradient[i].abs() * size <= 1e-7 * self.at.cost.abs() && size > 0.0
                || self.at.gradient[i].abs() <= 1e-8 * self.at.squares[i] * sizes[i]
        };
        let is_stationary = self.steepness() <= self.options.function_tolerance.max(1e-8)
            || self.has_vanished(1e-12)
            || (0..sizes.len()).all(is_lost);
        if is_stationary { Stop::Precision } else { Stop::Stalled }
    }
}
