//! Supernodal Cholesky factorization of block matrices.
//!
//! faer's own sparse driver has no block input, nested dissection, constrained ordering, selected
//! inverse or parallelism across the elimination tree, so the default driver is ours. All analysis is on
//! the graph of blocks. A dense matrix is the case of one supernode.

mod factorization;
mod faer_factor;
mod incremental;
mod inverse;
mod load;
mod numeric;
mod ordering;
mod panel;
mod scalar;
mod solve;
mod substitute;
mod symbolic;
mod tree;

pub(crate) use factorization::Factorization;
pub(crate) use faer_factor::FaerFactor;
pub(crate) use incremental::IncrementalFactor;
pub(crate) use inverse::SelectedInverse;
pub(crate) use numeric::Factor;
pub(crate) use symbolic::Symbolic;
