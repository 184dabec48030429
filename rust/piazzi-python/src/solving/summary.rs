//! Summaries, as dictionaries for the Python dataclasses.

use piazzi::IterationSummary;
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// A dictionary of fields: the first list by value, the second by name, the third by name or `None`.
macro_rules! fields {
    ($py:expr, $source:expr; $($plain:ident),* $(; $($named:ident),*; $($optional:ident),*)?) => {{
        let py = $py;
        let source = &$source;
        let fields = pyo3::types::PyDict::new(py);
        $(fields.set_item(pyo3::intern!(py, stringify!($plain)), &source.$plain)?;)*
        $(
            $(fields.set_item(pyo3::intern!(py, stringify!($named)), source.$named.to_string())?;)*
            $(fields.set_item(pyo3::intern!(py, stringify!($optional)), source.$optional.map(|value| value.to_string()))?;)*
        )?
        PyResult::Ok(fields)
    }};
}
pub(crate) use fields;

pub fn iteration_fields<'py>(
    py: Python<'py>,
    iteration: &IterationSummary,
) -> PyResult<Bound<'py, PyDict>> {
    fields!(py, iteration;
        iteration, step_is_valid, step_is_nonmonotonic, step_is_successful, cost, cost_change,
        gradient_max_norm, gradient_norm, step_norm, relative_decrease, trust_region_radius,
        eta, step_size, line_search_function_evaluations, line_search_gradient_evaluations,
        line_search_iterations, linear_solver_iterations, iteration_time_in_seconds,
        step_solver_time_in_seconds, cumulative_time_in_seconds)
}

#[pyclass(frozen, module = "piazzi._core")]
pub struct Summary {
    pub native: piazzi::Summary,
    /// As `Registry::unconstrained` gives them, unless there are none.
    pub flat_blocks: Option<Py<PyAny>>,
}

#[pymethods]
impl Summary {
    fn fields<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        fields!(py, self.native;
            message, initial_cost, final_cost, fixed_cost, num_successful_steps,
            num_unsuccessful_steps, num_inner_iteration_steps, num_line_search_steps,
            preprocessor_time_in_seconds, minimizer_time_in_seconds, postprocessor_time_in_seconds,
            total_time_in_seconds, linear_solver_time_in_seconds, num_linear_solves,
            residual_evaluation_time_in_seconds, num_residual_evaluations,
            jacobian_evaluation_time_in_seconds, num_jacobian_evaluations,
            inner_iteration_time_in_seconds, num_parameter_blocks, num_parameters,
            num_effective_parameters, num_residual_blocks, num_residuals,
            num_parameter_blocks_reduced, num_parameters_reduced, num_effective_parameters_reduced,
            num_residual_blocks_reduced, num_residuals_reduced, num_parts, is_constrained, plan_was_reused,
            num_threads_given, num_threads_used, linear_solver_ordering_given,
            linear_solver_ordering_used, schur_structure_given, schur_structure_used,
            inner_iterations_given, inner_iterations_used, inner_iteration_ordering_given,
            inner_iteration_ordering_used, max_lbfgs_rank;
            minimizer_type, termination_type, stop_reason, linear_solver_type_given, preconditioner_type_given,
            visibility_clustering_type, trust_region_strategy_type, dogleg_type,
            line_search_direction_type, line_search_type, line_search_interpolation_type,
            nonlinear_conjugate_gradient_type;
            linear_solver_type_used, linear_solver_ordering_type, preconditioner_type_used)
    }

    fn iterations<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyDict>>> {
        self.native.iterations.iter().map(|iteration| iteration_fields(py, iteration)).collect()
    }

    fn flat_blocks(&self) -> Option<&Py<PyAny>> {
        self.flat_blocks.as_ref()
    }

    /// The slot and the coordinates of each flat block. In a restored problem a slot is a position.
    fn flat_slots(&self) -> Vec<(usize, Vec<usize>)> {
        self.native
            .flat_blocks
            .iter()
            .map(|(id, coordinates)| (id.index(), coordinates.clone()))
            .collect()
    }

    fn reports(&self) -> (String, String) {
        (self.native.brief_report(), self.native.full_report())
    }
}
