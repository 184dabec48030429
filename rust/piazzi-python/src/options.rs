//! Options, from dictionaries of those that the user set.

use crate::errors::OrRaise;
use piazzi::{CovarianceOptions, NumericDiffOptions, SolverOptions};
use pyo3::exceptions::{PyOverflowError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// Sets the fields of `$target` from `$given`: the first list by value, the second by name.
macro_rules! assign {
    ($target:ident from $given:ident; $($plain:ident),*; $($named:ident),*) => {
        for (key, value) in $given.iter() {
            let name: &str = key.extract()?;
            let wrong = |error: PyErr| match error.is_instance_of::<PyOverflowError>($given.py()) {
                true => PyValueError::new_err(format!("{name} must be at least 0 and of ordinary size, not {value}")),
                false => PyTypeError::new_err(format!("{name} cannot be {value:?}: {}", error.value($given.py()))),
            };
            match name {
                $(stringify!($plain) => $target.$plain = value.extract().map_err(wrong)?,)*
                $(stringify!($named) => {
                    let parsed = value.extract::<&str>().map_err(wrong)?.parse();
                    $target.$named = parsed.map_err(|error| PyValueError::new_err(format!("{name}: {error}")))?;
                })*
                _ => return Err(PyTypeError::new_err(format!("unknown option {name}"))),
            }
        }
    };
}

/// `options` with all but those that name blocks, which only a problem can resolve.
pub fn solver_options(
    mut options: SolverOptions,
    given: &Bound<PyDict>,
) -> PyResult<SolverOptions> {
    assign!(options from given;
        max_num_iterations, max_solver_time_in_seconds, num_threads, function_tolerance,
        gradient_tolerance, parameter_tolerance, jacobi_scaling, use_nonmonotonic_steps,
        max_consecutive_nonmonotonic_steps, initial_trust_region_radius,
        max_trust_region_radius, min_trust_region_radius, min_relative_decrease,
        min_lm_diagonal, max_lm_diagonal, max_num_consecutive_invalid_steps,
        use_inner_iterations, inner_iteration_tolerance, dynamic_sparsity,
        use_mixed_precision_solves, max_num_refinement_iterations,
        use_explicit_schur_complement, min_linear_solver_iterations,
        max_linear_solver_iterations, eta, max_num_spse_iterations, use_spse_initialization,
        spse_tolerance, max_lbfgs_rank, use_approximate_eigenvalue_bfgs_scaling,
        min_line_search_step_size, line_search_sufficient_function_decrease,
        line_search_sufficient_curvature_decrease, max_line_search_step_contraction,
        min_line_search_step_contraction, max_line_search_step_expansion,
        max_num_line_search_step_size_iterations, max_num_line_search_direction_restarts,
        minimizer_progress_to_stdout, update_state_every_iteration, check_gradients,
        gradient_check_relative_precision, gradient_check_numeric_derivative_relative_step_size,
        trust_region_minimizer_iterations_to_dump, trust_region_problem_dump_directory;
        minimizer_type, trust_region_strategy_type, dogleg_type, linear_solver_type,
        linear_solver_ordering_type, sparse_linear_algebra_library_type, preconditioner_type, visibility_clustering_type,
        line_search_direction_type, line_search_type, nonlinear_conjugate_gradient_type,
        line_search_interpolation_type, logging_type, trust_region_problem_dump_format_type);
    Ok(options)
}

/// Checks what can be checked without a problem.
#[pyfunction]
pub fn validate_options(
    given: &Bound<PyDict>,
    subset: Vec<PyRef<crate::residuals::Ids>>,
) -> PyResult<()> {
    let mut options = solver_options(SolverOptions::default(), given)?;
    options.residual_blocks_for_subset_preconditioner =
        subset.iter().flat_map(|ids| ids.0.iter()).collect();
    options.validate().or_raise()
}

pub fn numeric_diff_options(given: &Bound<PyDict>) -> PyResult<NumericDiffOptions> {
    let mut options = NumericDiffOptions::default();
    assign!(options from given;
        relative_step_size, ridders_relative_initial_step_size, max_num_ridders_extrapolations,
        ridders_epsilon, ridders_step_shrink_factor;
        method);
    Ok(options)
}

pub fn covariance_options(given: &Bound<PyDict>) -> PyResult<CovarianceOptions> {
    let mut options = CovarianceOptions::default();
    assign!(options from given;
        min_reciprocal_condition_number, null_space_rank, apply_loss_function, num_threads;
        algorithm_type);
    Ok(options)
}
