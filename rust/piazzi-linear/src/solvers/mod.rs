//! The solvers of the damped linear least-squares problem.

pub mod clustering;
pub mod conjugate_gradients;
pub mod dense;
pub mod direct;
pub mod iterative;
pub mod selection;
pub mod solver;
pub mod sparse_qr;
