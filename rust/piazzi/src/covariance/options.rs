//! The options of a covariance computation.

use super::rank::rank_threshold;
use piazzi_base::choice::choice;
use piazzi_base::error::{Result, require};
use piazzi_base::id::ParameterBlockId;

choice! {
    /// How `(JᵀJ)⁻¹` is computed.
    CovarianceAlgorithmType {
        /// Sparse Cholesky, and sparse QR if that would lose too many digits. Dense SVD for a
        /// pseudo-inverse, and for a small problem that is nearly singular.
        Auto = "AUTO",
        /// The singular values of `J`: slow, and the only way to a pseudo-inverse.
        DenseSvd = "DENSE_SVD",
        /// The Cholesky factor of `JᵀJ`, through the Schur complement for a bundle adjustment.
        SparseCholesky = "SPARSE_CHOLESKY",
        /// The QR factorization of `J`, which keeps twice the digits.
        SparseQr = "SPARSE_QR",
    }
}

/// The coordinates that a block's covariance is expressed in. They differ only on a manifold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Space {
    /// Those of its values.
    Ambient,
    /// Those of its steps.
    Tangent,
}

/// How to compute a [`Covariance`](super::Covariance).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CovarianceOptions {
    /// How `(JᵀJ)⁻¹` is computed.
    pub algorithm_type: CovarianceAlgorithmType,
    /// A direction is unconstrained if its eigenvalue of `JᵀJ` is below this. The columns of `J` are
    /// first scaled to unit norm, so units play no part. The default is 1e-22. It stands for 1e-14
    /// with `SparseCholesky`, and if a cost is not traced, since its derivatives may be numeric.
    pub min_reciprocal_condition_number: f64,
    /// For a pseudo-inverse: how many of the weakest directions to drop, or -1 for all that are
    /// unconstrained. Default 0.
    pub null_space_rank: i64,
    /// For a free network: of all gauges, the one is taken in which these blocks have the least total variance
    /// in tangent space. The default is none.
    pub datum: Vec<ParameterBlockId>,
    /// Whether losses weight the Jacobian. Default true.
    pub apply_loss_function: bool,
    /// The most threads. The default is the number of cores.
    pub num_threads: usize,
}

impl Default for CovarianceOptions {
    fn default() -> Self {
        Self {
            algorithm_type: CovarianceAlgorithmType::Auto,
            min_reciprocal_condition_number: rank_threshold(true),
            null_space_rank: 0,
            datum: Vec::new(),
            apply_loss_function: true,
            num_threads: piazzi_base::threads::available_cores(),
        }
    }
}

impl CovarianceOptions {
    /// The eigenvalue below which a direction is unconstrained.
    pub(super) fn threshold(&self, has_exact_derivatives: bool) -> f64 {
        let keeps_all_digits =
            has_exact_derivatives && self.algorithm_type != CovarianceAlgorithmType::SparseCholesky;
        match self.min_reciprocal_condition_number {
            default if default == rank_threshold(true) => rank_threshold(keeps_all_digits),
            given => given,
        }
    }

    /// Checks the options, and returns the algorithm that they lead to.
    pub(super) fn algorithm(&self) -> Result<CovarianceAlgorithmType> {
        use CovarianceAlgorithmType::*;
        let limit = self.min_reciprocal_condition_number;
        let rank = self.null_space_rank;
        require!(
            limit > 0.0 && limit < 1.0,
            "min_reciprocal_condition_number must be between 0 and 1, not {limit}"
        );
        require!(rank >= -1, "null_space_rank must be at least -1, not {rank}");
        require!(
            rank == 0 || self.datum.is_empty(),
            "datum and null_space_rank each choose a gauge; give only one"
        );
        require!(self.num_threads > 0, "num_threads must be at least 1");
        require!(
            rank == 0 || matches!(self.algorithm_type, Auto | DenseSvd),
            "null_space_rank needs algorithm_type DENSE_SVD, not {}",
            self.algorithm_type
        );
        Ok(if rank == 0 { self.algorithm_type } else { DenseSvd })
    }
}
