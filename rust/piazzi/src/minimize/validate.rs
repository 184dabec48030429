//! Checks options, alone and in combination.

use crate::minimize::options::{
    LineSearchDirectionType, LineSearchType, MinimizerType, SolverOptions,
};
use piazzi_base::error::{Result, require};
use piazzi_linear::{LinearSolverType, PreconditionerType};

impl SolverOptions {
    /// Checks the options, and names the first that is wrong. Solving does this too.
    pub fn validate(&self) -> Result<()> {
        self.validate_ranges()?;
        match self.minimizer_type {
            MinimizerType::TrustRegion => self.validate_linear_solver(),
            MinimizerType::LineSearch => self.validate_line_search(),
        }
    }

    fn validate_ranges(&self) -> Result<()> {
        macro_rules! each {
            ($($name:ident),+ => |$value:ident| $holds:expr, $wanted:literal) => {$(
                let $value = self.$name;
                require!($holds, "{} must be {}, not {:?}", stringify!($name), $wanted, $value);
            )+};
        }
        macro_rules! ordered {
            ($($low:ident $relation:tt $high:ident),+) => {$(
                require!(
                    self.$low $relation self.$high,
                    "{} must be {} {}, but they are {:?} and {:?}",
                    stringify!($low), stringify!($relation), stringify!($high), self.$low, self.$high
                );
            )+};
        }
        each!(max_solver_time_in_seconds, function_tolerance, gradient_tolerance, parameter_tolerance, inner_iteration_tolerance,
            min_lm_diagonal, spse_tolerance => |value| value >= 0.0, "at least 0");
        each!(initial_trust_region_radius, min_trust_region_radius, eta, min_line_search_step_size, gradient_check_relative_precision,
            gradient_check_numeric_derivative_relative_step_size => |value| value > 0.0 && value.is_finite(), "positive and finite");
        each!(max_trust_region_radius, max_lm_diagonal => |value| value > 0.0, "positive");
        each!(num_threads, max_consecutive_nonmonotonic_steps, max_linear_solver_iterations, max_num_spse_iterations, max_lbfgs_rank,
            max_num_line_search_step_size_iterations => |value| value > 0, "at least 1");
        each!(min_relative_decrease => |value| (0.0..1.0).contains(&value), "at least 0 and below 1");
        each!(line_search_sufficient_function_decrease, line_search_sufficient_curvature_decrease, max_line_search_step_contraction,
            min_line_search_step_contraction => |value| value > 0.0 && value < 1.0, "between 0 and 1");
        each!(max_line_search_step_expansion => |value| value > 1.0 && value.is_finite(), "finite and above 1");
        ordered!(
            min_trust_region_radius <= initial_trust_region_radius,
            initial_trust_region_radius <= max_trust_region_radius,
            min_lm_diagonal <= max_lm_diagonal,
            min_linear_solver_iterations <= max_linear_solver_iterations,
            max_line_search_step_contraction < min_line_search_step_contraction,
            line_search_sufficient_function_decrease < line_search_sufficient_curvature_decrease
        );
        Ok(())
    }

    fn validate_linear_solver(&self) -> Result<()> {
        use {LinearSolverType::*, PreconditionerType::*};
        let solver = self.linear_solver_type;
        let preconditioner = self.preconditioner_type;
        require!(
            solver != Cgnr || matches!(preconditioner, Identity | Jacobi | Subset),
            "preconditioner_type must be IDENTITY, JACOBI or SUBSET with CGNR, not {preconditioner}"
        );
        require!(
            solver != IterativeSchur || preconditioner != Subset,
            "preconditioner_type SUBSET is for CGNR, not ITERATIVE_SCHUR"
        );
        require!(
            solver != Cgnr
                || preconditioner != Subset
                || !self.residual_blocks_for_subset_preconditioner.is_empty(),
            "preconditioner_type SUBSET needs residual_blocks_for_subset_preconditioner"
        );
        require!(
            solver != IterativeSchur
                || !self.use_explicit_schur_complement
                || preconditioner == SchurJacobi,
            "use_explicit_schur_complement needs preconditioner_type SCHUR_JACOBI, not {preconditioner}"
        );
        require!(
            !self.use_explicit_schur_complement || solver == IterativeSchur,
            "use_explicit_schur_complement needs linear_solver_type ITERATIVE_SCHUR, not {solver}"
        );
        require!(
            !self.use_spse_initialization || solver == IterativeSchur,
            "use_spse_initialization needs linear_solver_type ITERATIVE_SCHUR, not {solver}"
        );
        require!(
            !self.dynamic_sparsity || matches!(solver, Auto | SparseNormalCholesky),
            "dynamic_sparsity needs linear_solver_type SPARSE_NORMAL_CHOLESKY, not {solver}"
        );
        if self.sparse_linear_algebra_library_type != Default::default() {
            require!(
                matches!(solver, Auto | SparseNormalCholesky | SparseSchur),
                "sparse_linear_algebra_library_type FAER needs SPARSE_NORMAL_CHOLESKY or SPARSE_SCHUR, not {solver}"
            );
            require!(
                !self.use_mixed_precision_solves,
                "use_mixed_precision_solves needs sparse_linear_algebra_library_type PIAZZI"
            );
        }
        let is_cholesky = !solver.is_iterative() && !matches!(solver, DenseQr | SparseQr);
        require!(
            !self.use_mixed_precision_solves || is_cholesky,
            "use_mixed_precision_solves needs a Cholesky or direct Schur solver, not {solver}"
        );
        require!(
            self.max_num_refinement_iterations == 0 || is_cholesky,
            "max_num_refinement_iterations needs a Cholesky or direct Schur solver, not {solver}"
        );
        Ok(())
    }

    pub(super) fn validate_line_search(&self) -> Result<()> {
        for (name, is_set) in [
            ("use_inner_iterations", self.use_inner_iterations),
            ("use_nonmonotonic_steps", self.use_nonmonotonic_steps),
            ("use_mixed_precision_solves", self.use_mixed_precision_solves),
            ("dynamic_sparsity", self.dynamic_sparsity),
        ] {
            require!(!is_set, "{name} needs minimizer_type TRUST_REGION");
        }
        let direction = self.line_search_direction_type;
        require!(
            self.line_search_type == LineSearchType::Wolfe
                || !matches!(
                    direction,
                    LineSearchDirectionType::Bfgs | LineSearchDirectionType::Lbfgs
                ),
            "line_search_type must be WOLFE with line_search_direction_type {direction}, whose update needs the curvature condition"
        );
        Ok(())
    }
}
