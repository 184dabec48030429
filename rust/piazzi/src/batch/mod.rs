//! Many independent solves at once: of whole problems, or of the parts of one.

mod context;
mod lanes;
mod part_evaluator;
mod part_system;
mod parts;
mod results;
mod shard;
mod solve;

pub use parts::{solve_parts, solve_parts_with_callback};
pub use results::{PartSummary, Parts};
pub use solve::{solve_batch, solve_batch_with_callback};
