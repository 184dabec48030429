//! What the minimizers minimize.
//!
//! They see an [`ObjectiveFunction`] through an [`Objective`], and are compiled once for all of them. In one
//! process that function is a [`Composite`] of an [`Evaluator`], which knows the residuals, and a
//! [`LinearSystem`], which solves with their Jacobian. A distributed solve wraps a
//! composite in each process.

mod composite;
mod evaluator;
mod function;
mod handle;
mod linear_system;

pub(crate) use composite::{Composite, Linearizations};
pub(crate) use evaluator::{BlockEvaluator, BlockJacobian, DenseEvaluator, Evaluator};
pub(crate) use function::{Combination, ObjectiveFunction, Properties, Subproblem};
pub(crate) use handle::{Objective, Point};
pub(crate) use linear_system::{DenseSystem, LinearSystem, Linearized, NoSystem, SparseSystem};
