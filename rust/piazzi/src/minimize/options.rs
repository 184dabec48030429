//! The options of the minimizers.

use crate::minimize::fields::{AsField, OptionField, fields};
use crate::modelling::ParameterBlockOrdering;
use piazzi_base::choice::choice;
use piazzi_base::id::ResidualBlockId;
use piazzi_linear::{
    LinearOptions, LinearSolverOrderingType, LinearSolverType, PreconditionerType,
    SparseLinearAlgebraLibraryType, VisibilityClusteringType,
};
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
        /// Damps the Gauss-Newton step.
        LevenbergMarquardt = "LEVENBERG_MARQUARDT",
        /// Combines the gradient with the Gauss-Newton step, so a rejected step needs no new
        /// factorization.
        Dogleg = "DOGLEG",
    }
}

choice! {
    /// The variant of the dogleg method.
    DoglegType {
        /// Powell's path of two segments.
        TraditionalDogleg = "TRADITIONAL_DOGLEG",
        /// The best step in the plane of the gradient and the Gauss-Newton step (Byrd, Schnabel and
        /// Shultz, 1988).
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
        /// The negative gradient.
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
        /// The minimum of the cubic through two values and two slopes.
        Cubic = "CUBIC",
        /// The minimum of the parabola through two values and one slope.
        Quadratic = "QUADRATIC",
        /// The middle of the interval.
        Bisection = "BISECTION",
    }
}

choice! {
    /// Whether iterations are logged.
    LoggingType {
        /// A line for each iteration, at the debug level or on standard output.
        PerMinimizerIteration = "PER_MINIMIZER_ITERATION",
        /// Nothing is logged.
        Silent = "SILENT",
    }
}

choice! {
    /// Where linear problems are dumped.
    DumpFormatType {
        /// Text files that NumPy and Octave load.
        Textfile = "TEXTFILE",
        /// Text on standard error.
        Console = "CONSOLE",
    }
}

macro_rules! options {
    ($($(#[$doc:meta])* $name:ident: $type:ty = $default:expr,)+) => {
        /// How to solve. The names and defaults are those of Ceres unless stated. An option of a method
        /// that is not chosen, such as `dogleg_type` with Levenberg-Marquardt, has no effect. Switching on a
        /// feature that the chosen method lacks, such as `use_inner_iterations` with a line search, is an error.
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

        impl SolverOptions {
            /// The name of each option.
            #[doc(hidden)]
            pub const NAMES: &[&str] = &[$(stringify!($name)),+];

            /// The first option that differs from its default, among those that `counts`.
            pub(crate) fn first_changed(&self, counts: impl Fn(&str) -> bool) -> Option<&'static str> {
                let defaults = Self::default();
                $(if self.$name != defaults.$name && counts(stringify!($name)) {
                    return Some(stringify!($name));
                })+
                None
            }

            /// The option of this name.
            #[doc(hidden)]
            pub fn field(&mut self, name: &str) -> Option<OptionField<'_>> {
                match name {
                    $(stringify!($name) => Some(self.$name.as_field()),)+
                    _ => None,
                }
            }
        }

        impl Default for SolverOptions {
            fn default() -> Self {
                Self { $($name: $default,)+ }
            }
        }
    };
}

options! {
    /// Whether to use a trust-region method or a line search.
    minimizer_type: MinimizerType = Default::default(),
    /// The solve stops after this many iterations, rejected steps included. Default 50.
    max_num_iterations: usize = 50,
    /// The solve stops after the first iteration that ends later than this. Default 1e9.
    max_solver_time_in_seconds: f64 = 1e9,
    /// The largest number of threads to use. The default is the number of cores; small problems use
    /// fewer.
    num_threads: usize = piazzi_base::threads::available_cores(),
    /// Converged when a step changes the cost by at most this fraction. Default 1e-6.
    function_tolerance: f64 = 1e-6,
    /// Converged when no entry of the projected gradient exceeds this. Default 1e-10.
    gradient_tolerance: f64 = 1e-10,
    /// Converged when a step is at most this fraction of the parameters. Default 1e-8.
    parameter_tolerance: f64 = 1e-8,
    /// Whether to measure each parameter in the unit that gives its Jacobian column norm 1. Unlike in
    /// Ceres, this also applies to a line search on a least-squares problem. Default true.
    jacobi_scaling: bool = true,

    /// Whether a trust-region step is found by Levenberg-Marquardt or by dogleg.
    trust_region_strategy_type: TrustRegionStrategyType = Default::default(),
    /// The variant of dogleg.
    dogleg_type: DoglegType = Default::default(),
    /// Whether the cost may rise for a while. The best iterate is returned. Default false.
    use_nonmonotonic_steps: bool = false,
    /// With `use_nonmonotonic_steps`, for how many steps in a row the cost may stay above its
    /// lowest value. Default 5.
    max_consecutive_nonmonotonic_steps: usize = 5,
    /// The first radius of the trust region. For Levenberg-Marquardt it is the reciprocal of the
    /// damping. Default 1e4.
    initial_trust_region_radius: f64 = 1e4,
    /// The largest radius of the trust region. Levenberg-Marquardt raises its radius above 1e14
    /// only if the damping still shortens the step.
    /// Default 1e32.
    max_trust_region_radius: f64 = 1e32,
    /// The solve ends when the trust region's radius falls below this. Default 1e-32.
    min_trust_region_radius: f64 = 1e-32,
    /// A step is accepted if it achieves this fraction of the decrease that the linearization
    /// predicts. Default 1e-3.
    min_relative_decrease: f64 = 1e-3,
    /// The lower limit on each entry of the diagonal of the scaled `JᵀJ`, where that serves as
    /// damping. Default 1e-6.
    min_lm_diagonal: f64 = 1e-6,
    /// The upper limit on each entry of the diagonal of the scaled `JᵀJ`, where that serves as
    /// damping. Default 1e32.
    max_lm_diagonal: f64 = 1e32,
    /// The solve fails if the linear solver fails more often than this in a row. Default 5.
    max_num_consecutive_invalid_steps: usize = 5,
    /// Whether each step is improved by minimizing over sets of blocks in turn. Default false.
    use_inner_iterations: bool = false,
    /// Inner iterations are switched off once they lower the cost by less than this fraction.
    /// Default 1e-3.
    inner_iteration_tolerance: f64 = 1e-3,
    /// The sets of blocks that inner iterations minimize over in turn. No residual block may use
    /// two blocks of one set. The default is to choose them automatically.
    inner_iteration_ordering: Option<ParameterBlockOrdering> = None,

    /// The linear solver. The default is `Auto`.
    linear_solver_type: LinearSolverType = Default::default(),
    /// The order of elimination, which must list every variable block. A Schur solver eliminates the
    /// first group. The default is automatic.
    linear_solver_ordering: Option<ParameterBlockOrdering> = None,
    /// The fill-reducing ordering. The default is `Auto`.
    linear_solver_ordering_type: LinearSolverOrderingType = Default::default(),
    /// Whose factorization `SparseNormalCholesky` and `SparseSchur` use.
    sparse_linear_algebra_library_type: SparseLinearAlgebraLibraryType = Default::default(),
    /// Whether sparse Cholesky finds the nonzero entries of each Jacobian anew, and leaves out the
    /// rest. Default false.
    dynamic_sparsity: bool = false,
    /// Whether Cholesky solvers factorize in single precision. Default false.
    use_mixed_precision_solves: bool = false,
    /// The number of steps of iterative refinement after each Cholesky solve. Default 0.
    max_num_refinement_iterations: usize = 0,
    /// The preconditioner of an iterative linear solver.
    preconditioner_type: PreconditionerType = Default::default(),
    /// How the preconditioners `ClusterJacobi` and `ClusterTridiagonal` group cameras.
    visibility_clustering_type: VisibilityClusteringType = Default::default(),
    /// The residual blocks whose normal equations are the `Subset` preconditioner.
    residual_blocks_for_subset_preconditioner: Vec<ResidualBlockId> = Vec::new(),
    /// Whether `IterativeSchur` forms the Schur complement as a matrix. This needs the
    /// preconditioner `SchurJacobi`. Default false.
    use_explicit_schur_complement: bool = false,
    /// An iterative linear solver takes at least this many iterations for a step. Default 0.
    min_linear_solver_iterations: usize = 0,
    /// An iterative linear solver takes at most this many iterations for a step. Default 500.
    max_linear_solver_iterations: usize = 500,
    /// An iterative linear solver stops at the iteration `i` that lowers its quadratic model by
    /// less than `eta / i` of the model's value. Default 0.1.
    eta: f64 = 0.1,
    /// The number of terms after the first in the power series for the inverse of the Schur
    /// complement. Default 5.
    max_num_spse_iterations: usize = 5,
    /// Whether `IterativeSchur` starts from the solution that the power series gives. Default
    /// false.
    use_spse_initialization: bool = false,
    /// With `use_spse_initialization`, the series ends at a term that is this small relative to the
    /// first. Default 0.1.
    spse_tolerance: f64 = 0.1,

    /// How a line search chooses its direction.
    line_search_direction_type: LineSearchDirectionType = Default::default(),
    /// The conditions that the step of a line search must meet.
    line_search_type: LineSearchType = Default::default(),
    /// The formula of nonlinear conjugate gradients.
    nonlinear_conjugate_gradient_type: NonlinearConjugateGradientType = Default::default(),
    /// The number of past steps that L-BFGS remembers. Default 20.
    max_lbfgs_rank: usize = 20,
    /// Whether BFGS and L-BFGS scale their first inverse Hessian by `yᵀs / yᵀy`, for a step `s`
    /// that changed the gradient by `y`. Default false.
    use_approximate_eigenvalue_bfgs_scaling: bool = false,
    /// How a line search picks its next trial step.
    line_search_interpolation_type: LineSearchInterpolationType = Default::default(),
    /// A line search gives up on steps shorter than this in the max norm. For parameters below 1 it
    /// is relative to them. Default 1e-9.
    min_line_search_step_size: f64 = 1e-9,
    /// The constant `c₁` of a line search's Armijo condition, `f(t) ≤ f(0) + c₁ t f'(0)`. Default
    /// 1e-4.
    line_search_sufficient_function_decrease: f64 = 1e-4,
    /// The constant `c₂` of a line search's curvature condition, `|f'(t)| ≤ c₂ |f'(0)|`. Default
    /// 0.9.
    line_search_sufficient_curvature_decrease: f64 = 0.9,
    /// Backtracking keeps at least this fraction of a step. Default 1e-3.
    max_line_search_step_contraction: f64 = 1e-3,
    /// Backtracking keeps at most this fraction of a step. Default 0.6.
    min_line_search_step_contraction: f64 = 0.6,
    /// The largest factor by which a line search lengthens its step while it brackets a minimum.
    /// Default 10.
    max_line_search_step_expansion: f64 = 10.0,
    /// One line search tries at most this many steps. Default 20.
    max_num_line_search_step_size_iterations: usize = 20,
    /// The solve stops if the line search has to fall back on the gradient's direction in more
    /// iterations than this in a row. Default 5.
    max_num_line_search_direction_restarts: usize = 5,

    /// Whether iterations are logged.
    logging_type: LoggingType = Default::default(),
    /// Whether they are printed, rather than sent to the `log` crate. Default false.
    minimizer_progress_to_stdout: bool = false,
    /// Whether the problem holds the best iterate whenever the callback runs. Default false.
    update_state_every_iteration: bool = false,
    /// Whether every Jacobian is compared with finite differences. Default false.
    check_gradients: bool = false,
    /// With `check_gradients`, the relative error in a Jacobian at which the solve fails. Default
    /// 1e-8.
    gradient_check_relative_precision: f64 = 1e-8,
    /// With `check_gradients`, the relative step of the finite differences. Default 1e-6.
    gradient_check_numeric_derivative_relative_step_size: f64 = 1e-6,
    /// The iterations whose linear least-squares problem is written out.
    trust_region_minimizer_iterations_to_dump: Vec<usize> = Vec::new(),
    /// The directory that linear problems are written to. The default is the system's temporary
    /// directory.
    trust_region_problem_dump_directory: Option<PathBuf> = None,
    /// Whether linear problems are written to files or to the console.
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

    pub(crate) fn gradient_check_options(&self) -> crate::modelling::NumericDiffOptions {
        let step = self.gradient_check_numeric_derivative_relative_step_size;
        crate::modelling::NumericDiffOptions {
            relative_step_size: step,
            ridders_relative_initial_step_size: step.max(1e-2),
            ..Default::default()
        }
    }
}

fields! {
    DoglegType => OptionField::Choice,
    DumpFormatType => OptionField::Choice,
    LineSearchDirectionType => OptionField::Choice,
    LineSearchInterpolationType => OptionField::Choice,
    LineSearchType => OptionField::Choice,
    LoggingType => OptionField::Choice,
    MinimizerType => OptionField::Choice,
    NonlinearConjugateGradientType => OptionField::Choice,
    TrustRegionStrategyType => OptionField::Choice,
}
