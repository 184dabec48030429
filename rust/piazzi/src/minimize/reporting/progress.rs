//! Timing, logging and bookkeeping between iterations.

use super::summary::{IterationSummary, Summary};
use crate::minimize::options::{LoggingType, SolverOptions};
use crate::minimize::stopping::stop::{Outcome, Stop};
use piazzi_base::choice::choice;
use std::io::Write;
use std::time::Instant;

choice! {
    /// What an iteration callback tells the solver.
    CallbackReturnType {
        /// Go on with the next iteration.
        SolverContinue = "SOLVER_CONTINUE",
        /// Stop with `USER_FAILURE`. The parameters go back to the start, unless
        /// `update_state_every_iteration` is set.
        SolverAbort = "SOLVER_ABORT",
        /// Stop with `USER_SUCCESS`, and keep the best iterate.
        SolverTerminateSuccessfully = "SOLVER_TERMINATE_SUCCESSFULLY",
    }
}

impl CallbackReturnType {
    /// Goes on, or else stops at the best iterate.
    pub(crate) fn continuing(goes_on: bool) -> Self {
        if goes_on { Self::SolverContinue } else { Self::SolverTerminateSuccessfully }
    }
}

/// Fills a summary as a solve goes on.
pub(crate) struct Progress<'a> {
    options: &'a SolverOptions,
    pub summary: Summary,
    start: Instant,
    /// The elapsed and the linear solver's time at the end of the last iteration.
    last: (f64, f64),
}

impl<'a> Progress<'a> {
    pub fn new(options: &'a SolverOptions) -> Self {
        Self { options, start: Instant::now(), summary: Summary::new(options), last: (0.0, 0.0) }
    }

    pub fn elapsed(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    pub fn start_minimizing(&mut self) {
        self.last.0 = self.elapsed();
        self.summary.preprocessor_time_in_seconds = self.last.0;
    }

    /// Books an evaluation that began at the elapsed time `began`.
    pub fn count_evaluation(&mut self, began: f64, with_jacobian: bool) {
        let seconds = self.elapsed() - began;
        let summary = &mut self.summary;
        let (time, count) = match with_jacobian {
            true => (
                &mut summary.jacobian_evaluation_time_in_seconds,
                &mut summary.num_jacobian_evaluations,
            ),
            false => (
                &mut summary.residual_evaluation_time_in_seconds,
                &mut summary.num_residual_evaluations,
            ),
        };
        *time += seconds;
        *count += 1;
    }

    /// Completes, stores and logs an iteration.
    pub fn record(&mut self, mut iteration: IterationSummary) -> IterationSummary {
        let now = (self.elapsed(), self.summary.linear_solver_time_in_seconds);
        let summary = &mut self.summary;
        iteration.cost += summary.fixed_cost;
        iteration.cumulative_time_in_seconds = now.0;
        iteration.iteration_time_in_seconds = now.0 - self.last.0;
        iteration.step_solver_time_in_seconds = now.1 - self.last.1;
        iteration.eta =
            if summary.preconditioner_type_used.is_some() { self.options.eta } else { 0.0 };
        self.last = now;
        match iteration.iteration {
            0 => summary.initial_cost = iteration.cost,
            _ if iteration.step_is_successful => summary.num_successful_steps += 1,
            _ => summary.num_unsuccessful_steps += 1,
        }
        summary.num_line_search_steps += iteration.line_search_iterations;
        summary.iterations.push(iteration);
        match (self.options.logging_type, self.options.minimizer_progress_to_stdout) {
            (LoggingType::Silent, _) => {}
            // A closed pipe is no reason to lose a solve.
            (_, true) => {
                _ = writeln!(
                    std::io::stdout(),
                    "{}",
                    iteration.progress_line(summary.minimizer_type)
                )
            }
            (_, false) => log::debug!("{}", iteration.progress_line(summary.minimizer_type)),
        }
        iteration
    }

    /// Whether a callback's answer, or the clock, ends the solve.
    pub fn verdict(&self, answer: CallbackReturnType) -> Option<Stop> {
        let limit = self.options.max_solver_time_in_seconds;
        match answer {
            CallbackReturnType::SolverAbort => Some(Stop::UserAbort),
            CallbackReturnType::SolverTerminateSuccessfully => Some(Stop::UserSuccess),
            CallbackReturnType::SolverContinue => {
                (self.last.0 >= limit).then_some(Stop::Time(limit))
            }
        }
    }

    /// Whether the parameters go back to the start after this stop.
    pub fn discards_progress(&self, stop: Stop) -> bool {
        stop == Stop::BadStart
            || (stop == Stop::UserAbort && !self.options.update_state_every_iteration)
    }

    pub fn stop_minimizing(&mut self) {
        self.summary.minimizer_time_in_seconds =
            self.elapsed() - self.summary.preprocessor_time_in_seconds;
    }

    /// The finished summary. `detail` follows the reason in its message.
    pub fn finish(mut self, outcome: Outcome, detail: &str) -> Summary {
        let total = self.elapsed();
        let discards = self.discards_progress(outcome.stop);
        let summary = &mut self.summary;
        summary.termination_type = outcome.stop.termination_type();
        summary.stop_reason = outcome.stop.reason();
        summary.message = format!("{} {detail}", outcome.stop).trim_end().into();
        if let Some(advice) = summary.advice() {
            summary.message = format!("{} {advice}", summary.message);
        }
        summary.final_cost =
            if discards { summary.initial_cost } else { outcome.cost + summary.fixed_cost };
        summary.total_time_in_seconds = total;
        summary.postprocessor_time_in_seconds =
            total - summary.preprocessor_time_in_seconds - summary.minimizer_time_in_seconds;
        if self.options.logging_type != LoggingType::Silent {
            log::debug!("{}: {}", summary.termination_type, summary.message);
        }
        self.summary
    }
}
