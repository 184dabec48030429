//! The options of a curve fit.

use crate::minimize::{Mode, SolverOptions};
use crate::modelling::LossFunction;
use piazzi_base::choice::choice;
use piazzi_base::error::{Result, require};
use piazzi_base::sorting::sort_by_rank;
use piazzi_linear::LinearSolverType;
use std::sync::Arc;

choice! {
    /// What a sample with NaN in it means.
    NanPolicy {
        /// A mistake: an error for one fit, and the status `INVALID_DATA` in a batch.
        Raise = "RAISE",
        /// A sample with NaN is missing, and is left out.
        Omit = "OMIT",
    }
}

choice! {
    /// The distribution of the observations.
    Statistic {
        /// Normal around the model, so that the fit is one of least squares.
        Gaussian = "GAUSSIAN",
        /// Counts whose mean is the model. The cost is half the deviance, and the covariance the inverse
        /// of the Fisher information. The model must not be negative.
        Poisson = "POISSON",
    }
}

/// How to fit.
#[derive(Clone)]
#[non_exhaustive]
pub struct FitOptions {
    /// The distribution of the observations.
    pub statistic: Statistic,
    /// A robust loss on each sample's squared residual, in units of its sigma. The covariance is then
    /// that of an M-estimator.
    pub loss: Option<Arc<dyn LossFunction>>,
    /// Whether the sigmas are true standard deviations. If not, the covariance is scaled by the
    /// reduced chi-square. Default false.
    pub absolute_sigma: bool,
    /// The indices of parameters that keep their starting values.
    pub fixed: Vec<usize>,
    /// The indices of parameters that have one value for all curves of a batch.
    pub shared: Vec<usize>,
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
            statistic: Statistic::Gaussian,
            shared: Vec::new(),
            loss: None,
            absolute_sigma: false,
            fixed: Vec::new(),
            nan_policy: NanPolicy::Raise,
            solver,
        }
    }
}

impl FitOptions {
    /// Checks the options, and returns the indices of the parameters that vary, the shared ones last.
    pub(super) fn free_parameters(&self, num_parameters: usize) -> Result<Vec<usize>> {
        let given = &self.solver;
        given.validate_for(Mode::Fit)?;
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
        for (name, indices) in [("fixed", &self.fixed), ("shared", &self.shared)] {
            for index in indices {
                require!(
                    *index < num_parameters,
                    "{name}: {index} is out of range for {num_parameters} parameters"
                );
            }
        }
        let mut free: Vec<usize> =
            (0..num_parameters).filter(|index| !self.fixed.contains(index)).collect();
        sort_by_rank(&mut free, |index| self.shared.contains(index).into());
        Ok(free)
    }
}
