//! Summaries as text.

use super::summary::{IterationSummary, Summary};
use crate::minimize::options::{MinimizerType, TrustRegionStrategyType};
use std::fmt::{Display, Write};

/// Scientific notation as C prints it, with a signed exponent of two digits.
fn scientific(value: f64, digits: usize) -> String {
    let text = format!("{value:.digits$e}");
    match text
        .split_once('e')
        .and_then(|(mantissa, exponent)| Some((mantissa, exponent.parse::<i32>().ok()?)))
    {
        Some((mantissa, exponent)) => format!("{mantissa}e{exponent:+03}"),
        None => text,
    }
}

impl IterationSummary {
    /// This iteration as a line of Ceres's progress table. For a trust region, iteration 0 has the
    /// heading above it.
    pub fn progress_line(&self, minimizer: MinimizerType) -> String {
        let iteration = self.iteration;
        let cost = scientific(self.cost, 6);
        let [change, gradient, step, ratio, radius, size, time, total] = [
            self.cost_change,
            self.gradient_max_norm,
            self.step_norm,
            self.relative_decrease,
            self.trust_region_radius,
            self.step_size,
            self.iteration_time_in_seconds,
            self.cumulative_time_in_seconds,
        ]
        .map(|value| scientific(value, 2));
        if minimizer == MinimizerType::LineSearch {
            let evaluations = self.line_search_function_evaluations;
            return format!(
                "{iteration:4}: f: {cost} d: {change} g: {gradient} h: {step} s: {size} e: {evaluations:2} it: {time} tt: {total}"
            );
        }
        let heading = "iter      cost      cost_change  |gradient|   |step|    tr_ratio  tr_radius  ls_iter  iter_time  total_time\n";
        let heading = if iteration == 0 { heading } else { "" };
        let linear = self.linear_solver_iterations;
        format!(
            "{heading}{iteration:4} {cost:>13} {change:>11} {gradient:>11} {step:>10} {ratio:>10} {radius:>9} {linear:8} {time:>11} {total:>11}"
        )
    }
}

/// Labelled rows with up to two columns.
struct ReportTable(String);

impl ReportTable {
    fn row(&mut self, label: &str, value: impl Display) {
        self.pair(label, value, "");
    }

    fn pair(&mut self, label: &str, first: impl Display, second: impl Display) {
        let _ = writeln!(self.0, "{}", format!("{label:<28}{first:>24}{second:>24}").trim_end());
    }

    fn heading(&mut self, first: &str, second: &str) {
        self.0.push('\n');
        self.pair("", first, second);
    }

    fn time(&mut self, label: &str, seconds: f64, count: Option<usize>) {
        self.pair(
            label,
            format!("{seconds:.6}"),
            count.map(|count| format!("({count} times)")).unwrap_or_default(),
        );
    }
}

fn sizes(groups: &[usize]) -> String {
    match groups.len() {
        0 => "AUTOMATIC".into(),
        1..=4 => groups.iter().map(usize::to_string).collect::<Vec<_>>().join(","),
        count => format!("{count} groups"),
    }
}

impl Summary {
    pub(crate) fn advice(&self) -> Option<String> {
        /// A few components are usual in a graph or a reconstruction, and do little harm to each other.
        const MANY_PARTS: usize = 10;
        (self.num_parts >= MANY_PARTS).then(|| {
            format!("Its {} independent parts shared one trust region; solve_parts solves each on its own.", self.num_parts)
        })
    }

    /// One line with the iterations, the costs and the outcome.
    pub fn brief_report(&self) -> String {
        format!(
            "Piazzi report: Iterations: {}, Initial cost: {}, Final cost: {}, Termination: {}{}",
            self.num_successful_steps + self.num_unsuccessful_steps,
            scientific(self.initial_cost, 6),
            scientific(self.final_cost, 6),
            self.termination_type,
            self.advice().map_or(String::new(), |advice| format!(". {advice}"))
        )
    }

    /// Sizes, methods, costs and times.
    pub fn full_report(&self) -> String {
        let mut table = ReportTable(format!(
            "Piazzi {} ({})\n",
            env!("CARGO_PKG_VERSION"),
            piazzi_base::simd::Isa::current().name()
        ));
        table.heading("Original", "Reduced");
        table.pair(
            "Parameter blocks",
            self.num_parameter_blocks,
            self.num_parameter_blocks_reduced,
        );
        table.pair("Parameters", self.num_parameters, self.num_parameters_reduced);
        table.pair(
            "Effective parameters",
            self.num_effective_parameters,
            self.num_effective_parameters_reduced,
        );
        table.pair("Residual blocks", self.num_residual_blocks, self.num_residual_blocks_reduced);
        table.pair("Residuals", self.num_residuals, self.num_residuals_reduced);
        table.heading("Given", "Used");
        table.pair("Minimizer", self.minimizer_type, self.minimizer_type);
        table.pair("Threads", self.num_threads_given, self.num_threads_used);
        match self.minimizer_type {
            MinimizerType::TrustRegion => self.describe_trust_region(&mut table),
            MinimizerType::LineSearch => {
                table.row("Direction", self.line_search_direction_type);
                table.row(
                    "Line search",
                    format!("{} {}", self.line_search_interpolation_type, self.line_search_type),
                );
            }
        }
        table.heading("Cost", "");
        table.row("Initial", scientific(self.initial_cost, 6));
        table.row("Final", scientific(self.final_cost, 6));
        table.row("Change", scientific(self.initial_cost - self.final_cost, 6));
        table.heading("Steps", "");
        table.row("Successful", self.num_successful_steps);
        table.row("Unsuccessful", self.num_unsuccessful_steps);
        table.heading("Time (s)", "");
        table.time(
            if self.plan_was_reused { "Preprocessor (plan reused)" } else { "Preprocessor" },
            self.preprocessor_time_in_seconds,
            None,
        );
        table.time("Minimizer", self.minimizer_time_in_seconds, None);
        table.time(
            "  Residuals alone",
            self.residual_evaluation_time_in_seconds,
            Some(self.num_residual_evaluations),
        );
        table.time(
            "  Residuals and Jacobian",
            self.jacobian_evaluation_time_in_seconds,
            Some(self.num_jacobian_evaluations),
        );
        table.time(
            "  Linear solver",
            self.linear_solver_time_in_seconds,
            Some(self.num_linear_solves),
        );
        if self.inner_iterations_used {
            table.time(
                "  Inner iterations",
                self.inner_iteration_time_in_seconds,
                Some(self.num_inner_iteration_steps),
            );
        }
        table.time("Postprocessor", self.postprocessor_time_in_seconds, None);
        table.time("Total", self.total_time_in_seconds, None);
        format!("{}\nTermination: {} ({})\n", table.0, self.termination_type, self.message)
    }

    fn describe_trust_region(&self, table: &mut ReportTable) {
        match self.trust_region_strategy_type {
            TrustRegionStrategyType::Dogleg => table.pair(
                "Trust region strategy",
                self.trust_region_strategy_type,
                self.dogleg_type,
            ),
            strategy => table.pair("Trust region strategy", strategy, strategy),
        }
        if let Some(used) = self.linear_solver_type_used {
            table.pair("Linear solver", self.linear_solver_type_given, used);
            table.pair(
                "Linear solver ordering",
                sizes(&self.linear_solver_ordering_given),
                sizes(&self.linear_solver_ordering_used),
            );
        }
        if let Some(used) = self.preconditioner_type_used {
            table.pair("Preconditioner", self.preconditioner_type_given, used);
        }
        if let Some(used) = self.linear_solver_ordering_type {
            table.pair("Fill-reducing ordering", "", used);
        }
        if !self.schur_structure_used.is_empty() {
            table.pair("Schur structure", &self.schur_structure_given, &self.schur_structure_used);
        }
        if self.inner_iterations_used {
            table.pair(
                "Inner iteration ordering",
                sizes(&self.inner_iteration_ordering_given),
                sizes(&self.inner_iteration_ordering_used),
            );
        }
    }
}
