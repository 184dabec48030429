//! Automatic differentiation by tracing.
//!
//! Code that runs on [`Expr`] values leaves a [`Trace`]. The trace is replayed into a simplifying
//! [`Graph`], differentiated there, and compiled into a [`Tape`], which a [`Machine`] runs over many
//! residual blocks at once.

mod differentiate;
mod function;
mod graph;
mod machine;
mod math;
mod op;
mod real;
mod record;
mod tape;
mod trace;
mod transpose;

pub use function::Function;
pub(crate) use graph::{Graph, NodeId};
pub(crate) use machine::{LANES, Machine};
pub use op::{Binary, Unary};
pub use real::Real;
pub use record::{Expr, Recording};
pub(crate) use tape::Tape;
pub use trace::{External, Table};
