//! Automatic differentiation by tracing.
//!
//! Code that runs on [`Expr`] values leaves a [`Trace`]. The trace is replayed into a simplifying
//! [`graph::Graph`], differentiated there, and compiled into a [`Tape`], which a [`Machine`] runs over many
//! residual blocks at once.
//!
//! This crate is internal, and may change in any release. Depend on `piazzi`.

// Without a backend, native code is an uninhabited type, and what would call it is unreachable.
#![cfg_attr(not(feature = "native-code"), allow(unused))]

mod cache;
mod check;
mod climb;
mod differentiate;
mod function;
mod graph;
mod guards;
mod jacobian_tape;
mod limits;
mod machine;
mod math;
mod modes;
mod native;
mod neighbourhood;
mod numbers;
mod op;
mod paths;
mod real;
mod record;
mod rules;
mod scalar;
mod survey;
mod tape;
mod trace;
mod transpose;
mod variant;

pub use function::Function;
pub use jacobian_tape::JacobianTape;
pub use machine::{LANES, Machine};
pub use math::log;
pub use native::{NativeCode, Transfers};
pub use op::{Binary, Unary};
pub use paths::{Path, Paths};
pub use real::Real;
pub use real::series_below;
pub use record::{Expr, MAX_TRACE_SIZE, Recording};
pub use survey::Surveyed;
pub use tape::Tape;
pub use trace::{External, Table};
pub use variant::{Chart, Variable, Variant};
