//! The immutable plan of a problem, and its threaded evaluation.

mod evaluator;
mod inputs;
mod kernel;
mod layout;
mod opaque;
mod partition;
mod plan;
mod round;
mod rows;
mod segment;
mod state;
#[cfg(test)]
mod tests;
mod traced;

pub(crate) use evaluator::{Linearization, ProgramEvaluator};
pub(crate) use layout::Layout;
pub use partition::Partition;
pub(crate) use plan::{OtherPlanning, Program};
pub(crate) use round::{PartRows, Round, Slice};
pub(crate) use state::{Bounds, StateSpace, advance_within};
