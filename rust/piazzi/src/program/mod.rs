//! The immutable plan of a problem, and its threaded evaluation.

mod evaluate;
mod evaluator;
mod layout;
mod opaque;
mod plan;
mod segment;
mod state;
mod traced;

pub use evaluate::{CrsMatrix, EvaluateOptions, Evaluation, ResidualBlockEvaluation};
pub(crate) use evaluator::{Evaluator, Linearization};
pub(crate) use layout::Layout;
pub(crate) use plan::Program;
pub(crate) use state::{Bounds, advance_within};
