//! What a solve reports.

use crate::minimize::options::{
    DoglegType, LineSearchDirectionType, LineSearchInterpolationType, LineSearchType,
    MinimizerType, NonlinearConjugateGradientType, SolverOptions, TrustRegionStrategyType,
};
use crate::minimize::stopping::stop::{StopReason, TerminationType};
use piazzi_base::id::ParameterBlockId;
use piazzi_linear::{
    LinearSolverOrderingType, LinearSolverType, PreconditionerType, VisibilityClusteringType,
};

/// The state after one iteration. Iteration 0 is the start.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct IterationSummary {
    /// The number of the iteration.
    pub iteration: usize,
    /// Whether the step was finite and lowered the linearized cost.
    pub step_is_valid: bool,
    /// Whether the step was accepted only because non-monotonic steps are allowed.
    pub step_is_nonmonotonic: bool,
    /// Whether the step was accepted.
    pub step_is_successful: bool,
    /// The cost at the current iterate, which a rejected step leaves as it was.
    pub cost: f64,
    /// By how much the step lowered the cost, or would have.
    pub cost_change: f64,
    /// The largest entry of the gradient, projected onto the bounds.
    pub gradient_max_norm: f64,
    /// The Euclidean norm of the gradient, projected onto the bounds.
    pub gradient_norm: f64,
    /// The Euclidean norm of the change in the parameters.
    pub step_norm: f64,
    /// The actual decrease of the cost, divided by the decrease that the linearization predicted.
    pub relative_decrease: f64,
    /// The radius for the next step.
    pub trust_region_radius: f64,
    /// The accuracy asked of an iterative linear solver, or 0 for a direct one.
    pub eta: f64,
    /// The multiple of its direction that a line search took.
    pub step_size: f64,
    /// The evaluations of the cost in the line search.
    pub line_search_function_evaluations: usize,
    /// The evaluations of the gradient in the line search.
    pub line_search_gradient_evaluations: usize,
    /// The trial steps in the line search.
    pub line_search_iterations: usize,
    /// The iterations of the linear solver. A factorization counts as one.
    pub linear_solver_iterations: usize,
    /// The time of this iteration.
    pub iteration_time_in_seconds: f64,
    /// The time that this iteration spent in the linear solver.
    pub step_solver_time_in_seconds: f64,
    /// The time since the solve was called.
    pub cumulative_time_in_seconds: f64,
}

/// How a solve went. "Reduced" counts leave out constant and unused parameter blocks, and residual
/// blocks that have only constant ones.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Summary {
    /// Whether a trust-region method or a line search was used.
    pub minimizer_type: MinimizerType,
    /// Whether the solve converged, stopped early or failed.
    pub termination_type: TerminationType,
    /// The test, limit or failure that ended the solve.
    pub stop_reason: StopReason,
    /// Why the solve ended, in words and with figures. The wording may change between releases.
    pub message: String,
    /// The parameter blocks in which some direction has lost its effect on the cost: on a plateau, or
    /// because a parameter runs off to infinity. Their values are not to be trusted.
    /// Each comes with the tangent coordinates concerned.
    pub flat_blocks: Vec<(ParameterBlockId, Vec<usize>)>,
    /// The cost at the start, or NaN if it could not be evaluated.
    pub initial_cost: f64,
    /// The cost at the values that the problem now holds.
    pub final_cost: f64,
    /// The cost of the residual blocks that have only constant parameters. The initial and the
    /// final cost include it.
    pub fixed_cost: f64,
    /// A record of the start, and one of each iteration.
    pub iterations: Vec<IterationSummary>,
    /// The number of accepted steps.
    pub num_successful_steps: usize,
    /// The number of rejected and invalid steps.
    pub num_unsuccessful_steps: usize,
    /// How often inner iterations ran.
    pub num_inner_iteration_steps: usize,
    /// The number of trial steps in all line searches.
    pub num_line_search_steps: usize,
    /// The time spent checking the problem and planning the solve.
    pub preprocessor_time_in_seconds: f64,
    /// The time spent iterating.
    pub minimizer_time_in_seconds: f64,
    /// The time spent writing the solution back.
    pub postprocessor_time_in_seconds: f64,
    /// The time of the whole solve.
    pub total_time_in_seconds: f64,
    /// The time in the linear solver.
    pub linear_solver_time_in_seconds: f64,
    /// The number of linear systems solved, apart from those of inner iterations.
    pub num_linear_solves: usize,
    /// The time spent evaluating residuals without Jacobians.
    pub residual_evaluation_time_in_seconds: f64,
    /// How often the residuals were evaluated without Jacobians.
    pub num_residual_evaluations: usize,
    /// The time spent evaluating residuals with their Jacobians.
    pub jacobian_evaluation_time_in_seconds: f64,
    /// How often the residuals were evaluated with their Jacobians.
    pub num_jacobian_evaluations: usize,
    /// The time in inner iterations.
    pub inner_iteration_time_in_seconds: f64,
    /// The number of parameter blocks.
    pub num_parameter_blocks: usize,
    /// The number of values in all parameter blocks.
    pub num_parameters: usize,
    /// The sum of the tangent sizes of all parameter blocks.
    pub num_effective_parameters: usize,
    /// The number of residual blocks.
    pub num_residual_blocks: usize,
    /// The number of residuals in all residual blocks.
    pub num_residuals: usize,
    /// The number of parameter blocks that are variable and used.
    pub num_parameter_blocks_reduced: usize,
    /// The number of values in the parameter blocks that are variable and used.
    pub num_parameters_reduced: usize,
    /// The sum of the tangent sizes of the parameter blocks that are variable and used.
    pub num_effective_parameters_reduced: usize,
    /// The number of residual blocks that have a variable parameter block.
    pub num_residual_blocks_reduced: usize,
    /// The number of residuals in the residual blocks that have a variable parameter block.
    pub num_residuals_reduced: usize,
    /// The connected components of the reduced problem. If there are many, [`solve_parts`](crate::solve_parts)
    /// gives each its own trust region and status.
    pub num_parts: usize,
    /// Whether a variable has a finite bound.
    pub is_constrained: bool,
    /// Whether the plan of an earlier solve was used, with no ordering, analysis or compilation.
    pub plan_was_reused: bool,
    /// The number of threads that the options allowed.
    pub num_threads_given: usize,
    /// The number of threads used, which is lower for a small problem or a small machine.
    pub num_threads_used: usize,
    /// The linear solver asked for.
    pub linear_solver_type_given: LinearSolverType,
    /// The linear solver used, if any.
    pub linear_solver_type_used: Option<LinearSolverType>,
    /// The fill-reducing ordering used, if any.
    pub linear_solver_ordering_type: Option<LinearSolverOrderingType>,
    /// The sizes of the elimination groups given.
    pub linear_solver_ordering_given: Vec<usize>,
    /// The sizes of the elimination groups used.
    pub linear_solver_ordering_used: Vec<usize>,
    /// For a Schur solver, the sizes of the residual, eliminated and other blocks, as in `"2,3,9"`,
    /// with `d` for one that varies.
    pub schur_structure_given: String,
    /// Equal to `schur_structure_given`, since the kernels adapt to any block sizes.
    pub schur_structure_used: String,
    /// Whether inner iterations were asked for.
    pub inner_iterations_given: bool,
    /// Whether inner iterations ran. They need at least two variable blocks.
    pub inner_iterations_used: bool,
    /// The sizes of the sets of blocks that were given for inner iterations.
    pub inner_iteration_ordering_given: Vec<usize>,
    /// The sizes of the sets of blocks that inner iterations used.
    pub inner_iteration_ordering_used: Vec<usize>,
    /// The preconditioner asked for.
    pub preconditioner_type_given: PreconditionerType,
    /// The preconditioner used, if the linear solver was iterative.
    pub preconditioner_type_used: Option<PreconditionerType>,
    /// The value that the option `visibility_clustering_type` had.
    pub visibility_clustering_type: VisibilityClusteringType,
    /// The value that the option `trust_region_strategy_type` had.
    pub trust_region_strategy_type: TrustRegionStrategyType,
    /// The value that the option `dogleg_type` had.
    pub dogleg_type: DoglegType,
    /// The value that the option `line_search_direction_type` had.
    pub line_search_direction_type: LineSearchDirectionType,
    /// The value that the option `line_search_type` had.
    pub line_search_type: LineSearchType,
    /// The value that the option `line_search_interpolation_type` had.
    pub line_search_interpolation_type: LineSearchInterpolationType,
    /// The value that the option `nonlinear_conjugate_gradient_type` had.
    pub nonlinear_conjugate_gradient_type: NonlinearConjugateGradientType,
    /// The value that the option `max_lbfgs_rank` had.
    pub max_lbfgs_rank: usize,
}

impl Summary {
    /// A summary with what the options alone determine.
    pub(crate) fn new(options: &SolverOptions) -> Self {
        let sizes = |ordering: &Option<crate::modelling::ParameterBlockOrdering>| {
            ordering.iter().flat_map(|ordering| ordering.sizes().into_values()).collect()
        };
        Self {
            minimizer_type: options.minimizer_type,
            initial_cost: f64::NAN,
            final_cost: f64::NAN,
            num_threads_given: options.num_threads,
            num_threads_used: 1,
            linear_solver_type_given: options.linear_solver_type,
            linear_solver_ordering_given: sizes(&options.linear_solver_ordering),
            inner_iterations_given: options.use_inner_iterations,
            inner_iteration_ordering_given: sizes(&options.inner_iteration_ordering),
            preconditioner_type_given: options.preconditioner_type,
            visibility_clustering_type: options.visibility_clustering_type,
            trust_region_strategy_type: options.trust_region_strategy_type,
            dogleg_type: options.dogleg_type,
            line_search_direction_type: options.line_search_direction_type,
            line_search_type: options.line_search_type,
            line_search_interpolation_type: options.line_search_interpolation_type,
            nonlinear_conjugate_gradient_type: options.nonlinear_conjugate_gradient_type,
            max_lbfgs_rank: options.max_lbfgs_rank,
            ..Self::default()
        }
    }

    /// Whether the parameters are numerically sane: the solve converged, ran out of iterations or
    /// time, or was ended by a content callback.
    pub fn is_solution_usable(&self) -> bool {
        !matches!(self.termination_type, TerminationType::Failure | TerminationType::UserFailure)
    }
}
