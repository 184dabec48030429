//! The problem that a user edits, and its evaluation and solution.

#[cfg(feature = "distributed")]
mod distributed;
mod dump;
mod edit;
mod evaluate;
mod evaluator;
mod extract;
mod free_motions;
mod influence;
mod inner;
mod journal;
mod marginalize;
mod plan;
mod residual_blocks;
mod robust;
mod sample;
mod solve;
#[cfg(test)]
mod tests;
mod witnesses;

#[cfg(feature = "distributed")]
pub use distributed::{Coordinated, coordinate, solve_as_part};
pub use edit::{EvaluationCallback, Problem};
pub use evaluate::{CrsMatrix, EvaluateOptions, Evaluation, ResidualBlockEvaluation};
pub use extract::ProblemPiece;
pub(crate) use journal::Journal;
pub use marginalize::MarginalizeOptions;
pub use residual_blocks::Blocks;
pub use robust::{RobustOptions, RobustSummary, solve_robust, solve_robust_with_callback};
pub(crate) use sample::SampleRequest;
pub use solve::{solve, solve_with_callback};
pub use witnesses::Witness;
