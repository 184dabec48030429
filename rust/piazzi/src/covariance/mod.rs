//! The covariance of a solution, `(JᵀJ)⁻¹`, and what to do when it does not exist.

mod factored;
mod options;
mod queries;
mod rank;
mod svd;
#[cfg(test)]
mod tests;

pub use options::{CovarianceAlgorithmType, CovarianceOptions, Space};
pub use queries::Covariance;
pub(crate) use rank::rank_threshold;
