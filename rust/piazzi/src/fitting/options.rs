//! The options of a curve fit.

use crate::choice::choice;
use crate::error::{Result, require};
use crate::linear::LinearSolverType;
use crate::minimize::SolverOptions;
use crate::model::LossFunction;
use std::sync::Arc;

choice! {
    /// What a sample with NaN in it means.
    NanPolicy {
        /// A mistake: an error for one fit, and the status `INVALID_DATA` in a batch.
        Raise = "RAISE",
        /// That it is missing.
        Omit = "OMIT",
    }
}

/// How to fit.
#[derive(Clone)]
#[non_exhaustive]
pub struct FitOptions {
    /// A robust loss on each sample's squared residual, in units of its sigma.
    pub loss: Option<Arc<dyn LossFunction>>,
    /// Whether the sigmas are true standard deviations. If not, the covariance is scaled by the
    /// reduced chi-square. Default false.
    pub absolute_sigma: bool,
    /// The indices of parameters that keep their starting values.
    pub fixed: Vec<usize>,
    /// What NaN in a sample means.
    pub nan_policy: NanPolicy,
    /// The options of the trust region, its tolerances, limits, threads and logging. The others must
    /// keep their defaults. Fits start with tighter tolerances and more iterations than problems do.
    pub solver: SolverOptions,
}

impl Default for FitOptions {
    fn default() -> Self {
        let solver = SolverOptions {
            max_num_iterations: 5000,
            function_tolerance: 1e-12,
            parameter_tolerance: 1e-10,
            gradient_tolerance: 1e-12,
            ..SolverOptions::default()
        };
        Self {
            loss: None,
            absolute_sigma: false,
            fixed: Vec::new(),
            nan_policy: NanPolicy::Raise,
            solver,
        }
    }
}

impl FitOptions {
    /// Checks the options, and returns the indices of the parameters that vary.
    pub(super) fn free_parameters(&self, num_parameters: usize) -> Result<Vec<usize>> {
        let given = &self.solver;
        given.validate()?;
        let mut applicable = SolverOptions::default();
        macro_rules! copy {
            ($($name:ident),+) => { $(applicable.$name = given.$name;)+ };
        }
        copy!(
            max_num_iterations,
            max_solver_time_in_seconds,
            num_threads,
            function_tolerance,
            gradient_tolerance,
            parameter_tolerance,
            jacobi_scaling,
            trust_region_strategy_type,
            dogleg_type,
            use_nonmonotonic_steps,
            max_consecutive_nonmonotonic_steps,
            initial_trust_region_radius,
            max_trust_region_radius,
            min_trust_region_radius,
            min_relative_decrease,
            min_lm_diagonal,
            max_lm_diagonal,
            max_num_consecutive_invalid_steps,
            linear_solver_type,
            logging_type,
            minimizer_progress_to_stdout
        );
        require!(
            applicable == *given,
            "a fit takes only the options of the trust region, tolerances, limits, threads and logging; build a Problem for the others"
        );
        let solver = given.linear_solver_type;
        require!(
            matches!(
                solver,
                LinearSolverType::Auto
                    | LinearSolverType::DenseQr
                    | LinearSolverType::DenseNormalCholesky
            ),
            "linear_solver_type must be AUTO, DENSE_QR or DENSE_NORMAL_CHOLESKY in a fit, whose Jacobian is dense, not {solver}"
        );
        for index in &self.fixed {
            require!(
                *index < num_parameters,
                "fixed: {index} is out of range for {num_parameters} parameters"
            );
        }
        Ok((0..num_parameters).filter(|index| !self.fixed.contains(index)).collect())
    }
}
