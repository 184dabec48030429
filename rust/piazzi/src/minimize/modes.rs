//! Which options each way of solving accepts. The Python package reads this too.

use super::options::SolverOptions;
use piazzi_base::choice::choice;
use piazzi_base::error::{Result, invalid};

choice! {
    /// A way of solving that accepts only some options.
    Mode {
        /// One curve.
        Fit = "FIT",
        /// Many curves.
        FitBatch = "FIT_BATCH",
        /// A function that is no sum of squares.
        Minimize = "MINIMIZE",
        /// Many problems.
        SolveBatch = "SOLVE_BATCH",
        /// The parts of a problem.
        SolveParts = "SOLVE_PARTS",
        /// One problem in several processes.
        SolveDistributed = "SOLVE_DISTRIBUTED",
    }
}

/// Limits, tolerances and the log.
const COMMON: &[&str] = &[
    "max_num_iterations",
    "max_solver_time_in_seconds",
    "num_threads",
    "function_tolerance",
    "gradient_tolerance",
    "parameter_tolerance",
    "logging_type",
];
/// The step of a trust-region method.
const TRUST_REGION: &[&str] = &[
    "jacobi_scaling",
    "trust_region_strategy_type",
    "dogleg_type",
    "use_nonmonotonic_steps",
    "max_consecutive_nonmonotonic_steps",
    "initial_trust_region_radius",
    "max_trust_region_radius",
    "min_trust_region_radius",
    "min_relative_decrease",
    "min_lm_diagonal",
    "max_lm_diagonal",
    "max_num_consecutive_invalid_steps",
    "linear_solver_type",
];
/// The step of a line search.
const LINE_SEARCH: &[&str] = &[
    "line_search_direction_type",
    "line_search_type",
    "max_lbfgs_rank",
    "use_approximate_eigenvalue_bfgs_scaling",
    "line_search_interpolation_type",
    "min_line_search_step_size",
    "line_search_sufficient_function_decrease",
    "line_search_sufficient_curvature_decrease",
    "max_line_search_step_contraction",
    "min_line_search_step_contraction",
    "max_line_search_step_expansion",
    "max_num_line_search_step_size_iterations",
    "max_num_line_search_direction_restarts",
    "nonlinear_conjugate_gradient_type",
];
/// What many solves at once would jumble.
const PRINTING: &[&str] = &["minimizer_progress_to_stdout"];
/// What needs all parameters at one iterate.
const STATE: &[&str] = &["update_state_every_iteration"];
/// The check of derivatives, and the choice of the line search.
const CHECKING: &[&str] = &[
    "check_gradients",
    "gradient_check_relative_precision",
    "gradient_check_numeric_derivative_relative_step_size",
    "minimizer_type",
];
/// What names the blocks or the iterations of one problem.
const OF_ONE_PROBLEM: &[&str] = &[
    "linear_solver_ordering",
    "inner_iteration_ordering",
    "trust_region_minimizer_iterations_to_dump",
];
/// What needs all rows in one process.
const OF_THE_WHOLE: &[&str] = &[
    "minimizer_type",
    "use_inner_iterations",
    "dynamic_sparsity",
    "max_num_refinement_iterations",
    "use_mixed_precision_solves",
    "use_explicit_schur_complement",
    "use_spse_initialization",
    "check_gradients",
];
/// It names blocks too, but has no effect unless its preconditioner is chosen.
const SUBSET: &[&str] = &["residual_blocks_for_subset_preconditioner"];

impl Mode {
    /// Whether it takes the option of this name.
    pub fn accepts(self, name: &str) -> bool {
        let is_in = |groups: &[&[&str]]| groups.iter().any(|group| group.contains(&name));
        match self {
            Self::Fit => is_in(&[COMMON, TRUST_REGION, PRINTING]),
            Self::FitBatch => is_in(&[COMMON, TRUST_REGION]),
            Self::Minimize => is_in(&[COMMON, LINE_SEARCH, CHECKING, STATE, PRINTING]),
            Self::SolveBatch => !is_in(&[OF_ONE_PROBLEM, SUBSET, PRINTING]),
            Self::SolveParts => !is_in(&[OF_ONE_PROBLEM, STATE, PRINTING]),
            Self::SolveDistributed => !is_in(&[OF_ONE_PROBLEM, SUBSET, OF_THE_WHOLE]),
        }
    }
}

impl SolverOptions {
    /// Checks the options, and that those which `mode` does not accept have their defaults.
    pub(crate) fn validate_for(&self, mode: Mode) -> Result<()> {
        self.validate()?;
        let refused = self.first_changed(|name| !mode.accepts(name));
        refused.map_or(Ok(()), |name| {
            Err(invalid!(
                "{name} does not apply to {}; solve a single Problem for it",
                mode.to_string().to_lowercase()
            ))
        })
    }
}
