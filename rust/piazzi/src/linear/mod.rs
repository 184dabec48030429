//! Block-sparse matrices and the solvers of the damped linear least-squares problem. Nothing here
//! knows of parameters, costs or problems.

mod cholesky;
pub(crate) mod dense;
pub(crate) mod matrix;
mod options;
pub(crate) mod schur;
pub(crate) mod solvers;
#[cfg(test)]
mod tests;

pub(crate) use cholesky::{Factor, IncrementalFactor, SelectedInverse, Symbolic};
pub(crate) use dense::dense_rows::DenseRows;
pub(crate) use dense::gram::{Gram, SAFE_INFLATION};
pub(crate) use dense::triangle::Triangle;
pub(crate) use matrix::builder::StructureBuilder;
pub(crate) use matrix::jacobian::{Jacobian, Source};
pub(crate) use matrix::structure::{Cells, Chunk, Row, Structure};
pub(crate) use matrix::symmetric::{BlockDiagonal, Pattern};
pub(crate) use options::LinearOptions;
pub use options::{
    LinearSolverOrderingType, LinearSolverType, PreconditionerType, SparseLinearAlgebraLibraryType,
    VisibilityClusteringType,
};
pub(crate) use schur::assembler::{Assembler, Keep};
pub(crate) use schur::elimination::Sweep;
pub(crate) use schur::marginals::ReducedCovariance;
pub use schur::shares::SharedCovariance;
pub(crate) use schur::shares::{ReducedSystem, SchurShare, ShareShape};
pub(crate) use solvers::dense_qr::triangularize;
pub(crate) use solvers::selection::create_solver;
pub(crate) use solvers::solver::{LinearSolver, Solved, System, check_dense_size};
pub(crate) use solvers::sparse_qr::SparseQr;
