//! The options of the minimizers.

use crate::choice::choice;
use crate::id::ResidualBlockId;
use crate::linear::{
    LinearOptions, LinearSolverOrderingType, LinearSolverType, PreconditionerType,
    SparseLinearAlgebraLibraryType, VisibilityClusteringType,
};
use crate::model::ParameterBlockOrdering;
use std::path::PathBuf;

choice! {
    /// The family of method.
    MinimizerType {
        /// Chooses how far to go, and then the best step within that distance.
        TrustRegion = "TRUST_REGION",
        /// Chooses a direction, and then how far to go. It takes no bounds.
        LineSearch = "LINE_SEARCH",
    }
}

choice! {
    /// How a step within the trust region is found.
    TrustRegionStrategyType {
        /// By damping the Gauss-Newton step.
        LevenbergMarquardt = "LEVENBERG_MARQUARDT",
        /// From the gradient and the Gauss-Newton step, so a rejected step needs no new factorization.
        Dogleg = "DOGLEG",
    }
}

choice! {
    /// The variant of the dogleg method.
    DoglegType {
        /// Powell's path of two segments.
        TraditionalDogleg = "TRADITIONAL_DOGLEG",
        /// The best step in the plane of the two (Byrd, Schnabel and Shultz, 1988).
        SubspaceDogleg = "SUBSPACE_DOGLEG",
    }
}

choice! {
    /// The direction of a line search.
    LineSearchDirectionType {
        /// Quasi-Newton from the last few steps.
        Lbfgs = "LBFGS",
        /// Quasi-Newton with a dense inverse Hessian.
        Bfgs = "BFGS",
        /// Nonlinear conjugate gradients.
        NonlinearConjugateGradient = "NONLINEAR_CONJUGATE_GRADIENT",
        /// Down the gradient.
        SteepestDescent = "STEEPEST_DESCENT",
    }
}

choice! {
    /// The conditions on a line search's step.
    LineSearchType {
        /// Sufficient decrease and a flattened slope: the strong Wolfe conditions.
        Wolfe = "WOLFE",
        /// Sufficient decrease alone, by backtracking.
        Armijo = "ARMIJO",
    }
}

choice! {
    /// The formula of nonlinear conjugate gradients, with `y = g - g₀` and the last direction `d`.
    NonlinearConjugateGradientType {
        /// `β = gᵀg / g₀ᵀg₀`
        FletcherReeves = "FLETCHER_REEVES",
        /// `β = gᵀy / g₀ᵀg₀`
        PolakRibiere = "POLAK_RIBIERE",
        /// `β = gᵀy / dᵀy`
        HestenesStiefel = "HESTENES_STIEFEL",
    }
}

choice! {
    /// How a line search picks its next trial.
    LineSearchInterpolationType {
        /// From two values and two slopes.
        Cubic = "CUBIC",
        /// From two values and one slope.
        Quadratic = "QUADRATIC",
        /// By halving.
        Bisection = "BISECTION",
    }
}

choice! {
    /// Whether iterations are logged.
    LoggingType {
        /// A line for each, at the debug level or on standard output.
        PerMinimizerIteration = "PER_MINIMIZER_ITERATION",
        /// Not at all.
        Silent = "SILENT",
    }
}

choice! {
    /// Where linear problems are dumped.
    DumpFormatType {
        /// Into text files that NumPy and Octave load.
        Textfile = "TEXTFILE",
        /// To standard error.
        Console = "CONSOLE",
    }
}

macro_rules! options {
    ($($(#[$doc:meta])* $name:ident: $type:ty = $default:expr,)+) => {
        /// How to solve. The names and defaults are those of Ceres unless stated. An option of a method
        /// that is not chosen, such as `dogleg_type` with Levenberg-Marquardt, has no effect.
        ///
        /// ```
        /// let mut options = piazzi::SolverOptions::default();
        /// options.linear_solver_type = "sparse_schur".parse()?;
        /// options.max_num_iterations = 100;
        /// options.validate()?;
        /// # Ok::<(), piazzi::Error>(())
        /// ```
        #[derive(Clone, Debug, PartialEq)]
        #[non_exhaustive]
        pub struct SolverOptions {
            $($(#[$doc])* pub $name: $type,)+
        }

        impl Default for SolverOptions {
            fn default() -> Self {
                Self { $($name: $default,)+ }
            }
        }
    };
}

options! {
    /// Trust region or line search.
    minimizer_type: MinimizerType = Default::default(),
    /// The most iterations. Default 50.
    max_num_iterations: usize = 50,
    /// The most time, checked after each iteration. Default 1e9.
    max_solver_time_in_seconds: f64 = 1e9,
    /// The most threads. The default is the number of cores; small problems use fewer.
    num_threads: usize = crate::runtime::threads::available_cores(),
    /// Converged when a step changes the cost by at most this fraction. Default 1e-6.
    function_tolerance: f64 = 1e-6,
    /// Converged when no entry of the projected gradient exceeds this. Default 1e-10.
    gradient_tolerance: f64 = 1e-10,
    /// Converged when a step is at most this fraction of the parameters. Default 1e-8.
    parameter_tolerance: f64 = 1e-8,
    /// Whether to measure each parameter in the unit that gives its Jacobian column norm 1. Unlike in
    /// Ceres, this also applies to a line search on a least-squares problem. Default true.
    jacobi_scaling: bool = true,

    /// Levenberg-Marquardt or dogleg.
    trust_region_strategy_type: TrustRegionStrategyType = Default::default(),
    /// The variant of dogleg.
    dogleg_type: DoglegType = Default::default(),
    /// Whether the cost may rise for a while. The best iterate is returned. Default false.
    use_nonmonotonic_steps: bool = false,
    /// For how many steps. Default 5.
    max_consecutive_nonmonotonic_steps: usize = 5,
    /// The first radius, which for Levenberg-Marquardt is the reciprocal damping. Default 1e4.
    initial_trust_region_radius: f64 = 1e4,
    /// The largest radius. Default 1e32. Levenberg-Marquardt's stays below 1e14, where its damping is
    /// lost in rounding, unless that holds a step back.
    max_trust_region_radius: f64 = 1e32,
    /// The radius below which the solve ends. Default 1e-32.
    min_trust_region_radius: f64 = 1e-32,
    /// The share of its predicted decrease that a step must achieve. Default 1e-3.
    min_relative_decrease: f64 = 1e-3,
    /// The floor on a scaled column's squared norm in the damping. Default 1e-6.
    min_lm_diagonal: f64 = 1e-6,
    /// The cap on a scaled column's squared norm in the damping. Default 1e32.
    max_lm_diagonal: f64 = 1e32,
    /// How often in a row the linear solver may fail before the solve does. Default 5.
    max_num_consecutive_invalid_steps: usize = 5,
    /// Whether each step is improved by minimizing over sets of blocks in turn. Default false.
    use_inner_iterations: bool = false,
    /// Inner iterations stop for good once they gain less than this fraction. Default 1e-3.
    inner_iteration_tolerance: f64 = 1e-3,
    /// Their sets, none with two blocks of one residual block. The default is automatic.
    inner_iteration_ordering: Option<ParameterBlockOrdering> = None,

    /// The linear solver. The default is `AUTO`.
    linear_solver_type: LinearSolverType = Default::default(),
    /// The order of elimination, which must list every variable block. A Schur solver eliminates the
    /// first group. The default is automatic.
    linear_solver_ordering: Option<ParameterBlockOrdering> = None,
    /// The fill-reducing ordering. The default is `AUTO`.
    linear_solver_ordering_type: LinearSolverOrderingType = Default::default(),
    /// Whose factorization `SPARSE_NORMAL_CHOLESKY` and `SPARSE_SCHUR` use. The default is `PIAZZI`.
    sparse_linear_algebra_library_type: SparseLinearAlgebraLibraryType = Default::default(),
    /// Whether sparse Cholesky looks at which entries are zero in each Jacobian. Default false.
    dynamic_sparsity: bool = false,
    /// Whether Cholesky solvers factorize in single precision. Default false.
    use_mixed_precision_solves: bool = false,
    /// The steps of iterative refinement after a Cholesky solve. Default 0.
    max_num_refinement_iterations: usize = 0,
    /// The preconditioner of an iterative solver.
    preconditioner_type: PreconditionerType = Default::default(),
    /// The clustering of the cluster preconditioners.
    visibility_clustering_type: VisibilityClusteringType = Default::default(),
    /// The rows of the subset preconditioner.
    residual_blocks_for_subset_preconditioner: Vec<ResidualBlockId> = Vec::new(),
    /// Whether `ITERATIVE_SCHUR` forms its matrix, which needs `SCHUR_JACOBI`. Default false.
    use_explicit_schur_complement: bool = false,
    /// The fewest iterations of an iterative solver. Default 0.
    min_linear_solver_iterations: usize = 0,
    /// The most iterations of an iterative solver. Default 500.
    max_linear_solver_iterations: usize = 500,
    /// The accuracy of an iterative solver. Default 0.1.
    eta: f64 = 0.1,
    /// The terms of the power series after the first. Default 5.
    max_num_spse_iterations: usize = 5,
    /// Whether `ITERATIVE_SCHUR` starts from the power series. Default false.
    use_spse_initialization: bool = false,
    /// The relative size of a term at which that start is good enough. Default 0.1.
    spse_tolerance: f64 = 0.1,

    /// The direction of a line search.
    line_search_direction_type: LineSearchDirectionType = Default::default(),
    /// The conditions on its step.
    line_search_type: LineSearchType = Default::default(),
    /// The formula of nonlinear conjugate gradients.
    nonlinear_conjugate_gradient_type: NonlinearConjugateGradientType = Default::default(),
    /// The steps that L-BFGS remembers. Default 20.
    max_lbfgs_rank: usize = 20,
    /// Whether the first inverse Hessian is scaled by `yᵀs / yᵀy`. Default false.
    use_approximate_eigenvalue_bfgs_scaling: bool = false,
    /// How the next trial step is picked.
    line_search_interpolation_type: LineSearchInterpolationType = Default::default(),
    /// The shortest step in the max norm, relative to the parameters if those are below 1. Default 1e-9.
    min_line_search_step_size: f64 = 1e-9,
    /// The constant of the Armijo condition. Default 1e-4.
    line_search_sufficient_function_decrease: f64 = 1e-4,
    /// The constant of the curvature condition. Default 0.9.
    line_search_sufficient_curvature_decrease: f64 = 0.9,
    /// Backtracking keeps at least this fraction of a step. Default 1e-3.
    max_line_search_step_contraction: f64 = 1e-3,
    /// Backtracking keeps at most this fraction of a step. Default 0.6.
    min_line_search_step_contraction: f64 = 0.6,
    /// The most that a step grows while a minimum is bracketed. Default 10.
    max_line_search_step_expansion: f64 = 10.0,
    /// The most trials in one line search. Default 20.
    max_num_line_search_step_size_iterations: usize = 20,
    /// How often in a row of iterations the direction may be reset to the gradient. Default 5.
    max_num_line_search_direction_restarts: usize = 5,

    /// Whether iterations are logged.
    logging_type: LoggingType = Default::default(),
    /// Whether they are printed, rather than sent to the `log` crate. Default false.
    minimizer_progress_to_stdout: bool = false,
    /// Whether the problem holds the best iterate whenever the callback runs. Default false.
    update_state_every_iteration: bool = false,
    /// Whether every Jacobian is compared with finite differences. Default false.
    check_gradients: bool = false,
    /// The relative error at which that fails the solve. Default 1e-8.
    gradient_check_relative_precision: f64 = 1e-8,
    /// The relative step of those differences. Default 1e-6.
    gradient_check_numeric_derivative_relative_step_size: f64 = 1e-6,
    /// The iterations whose linear problem is dumped.
    trust_region_minimizer_iterations_to_dump: Vec<usize> = Vec::new(),
    /// Where to. The default is the system's temporary directory.
    trust_region_problem_dump_directory: Option<PathBuf> = None,
    /// In which form.
    trust_region_problem_dump_format_type: DumpFormatType = Default::default(),
}

impl SolverOptions {
    pub(crate) fn linear_options(&self) -> LinearOptions {
        LinearOptions {
            solver: self.linear_solver_type,
            preconditioner: self.preconditioner_type,
            clustering: self.visibility_clustering_type,
            ordering: self.linear_solver_ordering_type,
            library: self.sparse_linear_algebra_library_type,
            explicit_schur_complement: self.use_explicit_schur_complement
                && self.linear_solver_type.is_schur(),
            dynamic_sparsity: self.dynamic_sparsity,
            mixed_precision: self.use_mixed_precision_solves,
            refinement_iterations: self.max_num_refinement_iterations,
            min_iterations: self.min_linear_solver_iterations,
            max_iterations: self.max_linear_solver_iterations,
            eta: self.eta,
            spse_iterations: self.max_num_spse_iterations,
            spse_initialization: self.use_spse_initialization,
            spse_tolerance: self.spse_tolerance,
            groups: Vec::new(),
            subset: Vec::new(),
        }
    }

    pub(crate) fn gradient_check_options(&self) -> crate::model::NumericDiffOptions {
        let step = self.gradient_check_numeric_derivative_relative_step_size;
        crate::model::NumericDiffOptions {
            relative_step_size: step,
            ridders_relative_initial_step_size: step.max(1e-2),
            ..Default::default()
        }
    }
}
