//! The problem that a user edits, and its evaluation and solution.

mod dump;
mod edit;
mod evaluate;
mod extract;
mod inner;
mod model;
mod plan;
mod solve;

pub use edit::{Blocks, EvaluationCallback, Problem};
pub use evaluate::{CrsMatrix, EvaluateOptions, Evaluation, ResidualBlockEvaluation};
pub use solve::{solve, solve_with_callback};
