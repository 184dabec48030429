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
mod view;

pub use factorization::Factorization;
pub use faer_factor::FaerFactor;
pub use incremental::IncrementalFactor;
pub use inverse::SelectedInverse;
pub use numeric::Factor;
pub use symbolic::Symbolic;
