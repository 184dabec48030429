//! Block-sparse matrices and the solvers of the damped linear least-squares problem. Nothing here
//! knows of parameters, costs or problems.
//!
//! This crate is internal, and may change in any release. Depend on `piazzi`.

mod cholesky;
mod dense;
mod matrix;
mod options;
mod schur;
mod solvers;
#[cfg(test)]
mod tests;

pub use cholesky::{Factor, IncrementalFactor, SelectedInverse, Symbolic};
pub use dense::decompositions::{dense_cholesky, outer_square, singular_pairs, solve_lower};
pub use dense::dense_rows::DenseRows;
pub use dense::gram::{Gram, SAFE_INFLATION};
pub use dense::marginalization::{BlockRows, Marginal, marginalize};
pub use dense::solver::{DenseForms, DenseSolver};
pub use dense::triangle::Triangle;
pub use matrix::builder::StructureBuilder;
pub use matrix::jacobian::{Jacobian, Source};
pub use matrix::kernels;
pub use matrix::structure::{Cells, Chunk, Row, Structure};
pub use matrix::symmetric::{BlockDiagonal, Pattern};
pub use options::LinearOptions;
pub use options::{
    LinearSolverOrderingType, LinearSolverType, PreconditionerType, SparseLinearAlgebraLibraryType,
    VisibilityClusteringType,
};
pub use schur::assembler::{Assembler, Keep};
pub use schur::contributions::SharedCovariance;
pub use schur::contributions::{ContributionShape, ReducedSystem, SchurContribution};
pub use schur::elimination::Sweep;
pub use schur::marginals::{PointCovariance, ReducedCovariance};
pub use solvers::dense::triangularize;
pub use solvers::selection::create_solver;
pub use solvers::solver::{
    DIFFERENCE_RESOLUTION, DampedProblem, LinearSolver, ROUNDING_RESOLUTION, Solved, System,
    check_dense_size,
};
pub use solvers::sparse_qr::SparseQr;
