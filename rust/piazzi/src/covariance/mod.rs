//! The covariance of a solution, `(JᵀJ)⁻¹`, and what to do when it does not exist.

mod construction;
mod datum;
mod factored;
mod inverse;
mod options;
mod propagate;
mod queries;
mod rank;
mod spectrum;
mod svd;
#[cfg(test)]
mod tests;
mod weak_blocks;

pub use options::{CovarianceAlgorithmType, CovarianceOptions, Space};
pub use propagate::Propagated;
pub use queries::Covariance;
#[cfg(feature = "fits")]
pub(crate) use {propagate::mark_undetermined, rank::rank_threshold, spectrum::Spectrum};
