//! Block-sparse matrices and the solvers of the damped linear least-squares problem. Nothing here
//! knows of parameters, costs or problems.

mod assembler;
mod cholesky;
mod clustering;
mod conjugate_gradients;
mod dense_qr;
mod dense_rows;
mod direct;
mod elimination;
mod gram;
mod iterative;
mod jacobian;
pub(crate) mod kernels;
pub(crate) mod marginalization;
mod marginals;
mod options;
mod shares;
mod solver;
mod sparse_qr;
mod structure;
mod symmetric;
mod tall;
#[cfg(test)]
mod tests;
mod triangle;

pub(crate) use assembler::{Assembler, Keep};
pub(crate) use cholesky::{Factor, IncrementalFactor, SelectedInverse, Symbolic};
pub(crate) use dense_qr::triangularize;
pub(crate) use dense_rows::DenseRows;
pub(crate) use elimination::Sweep;
pub(crate) use gram::{Gram, SAFE_INFLATION};
pub(crate) use jacobian::{Jacobian, Source};
pub(crate) use marginals::ReducedCovariance;
pub(crate) use options::LinearOptions;
pub use options::{
    LinearSolverOrderingType, LinearSolverType, PreconditionerType, SparseLinearAlgebraLibraryType,
    VisibilityClusteringType,
};
pub use shares::SharedCovariance;
pub(crate) use shares::{ReducedSystem, Share, ShareShape};
pub(crate) use solver::{LinearSolver, Solved, System, check_dense_size, create_solver};
pub(crate) use sparse_qr::SparseQr;
pub(crate) use structure::{Cells, Chunk, Row, Structure, StructureBuilder};
pub(crate) use symmetric::{BlockDiagonal, Pattern};
pub(crate) use triangle::Triangle;
