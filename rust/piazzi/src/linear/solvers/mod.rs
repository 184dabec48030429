//! The solvers of the damped linear least-squares problem.

pub(crate) mod clustering;
pub(crate) mod conjugate_gradients;
pub(crate) mod dense_qr;
pub(crate) mod direct;
pub(crate) mod iterative;
pub(crate) mod selection;
pub(crate) mod solver;
pub(crate) mod sparse_qr;
pub(crate) mod tall;
