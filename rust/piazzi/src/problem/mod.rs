//! The problem that a user edits, and its evaluation and solution.

mod dump;
mod edit;
mod evaluate;
mod extract;
mod influence;
mod inner;
mod model;
mod plan;
mod robust;
mod solve;

pub use edit::{Blocks, EvaluationCallback, Problem};
pub use evaluate::{CrsMatrix, EvaluateOptions, Evaluation, ResidualBlockEvaluation};
pub use robust::{RobustOptions, RobustSummary, solve_robust, solve_robust_with_callback};
pub use solve::{solve, solve_with_callback};
