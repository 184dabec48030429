//! The choices among linear solvers.

use piazzi_base::choice::choice;

choice! {
    /// How each trust-region step's linear least-squares problem is solved.
    LinearSolverType {
        /// One of the direct solvers, chosen from the problem's structure.
        Auto = "AUTO",
        /// QR of the dense Jacobian: the most accurate, for up to a few hundred parameters.
        DenseQr = "DENSE_QR",
        /// Cholesky of the dense normal equations.
        DenseNormalCholesky = "DENSE_NORMAL_CHOLESKY",
        /// Supernodal Cholesky of the sparse normal equations.
        SparseNormalCholesky = "SPARSE_NORMAL_CHOLESKY",
        /// QR of the sparse Jacobian, for large ill-conditioned problems.
        SparseQr = "SPARSE_QR",
        /// Eliminates the points of a bundle adjustment, and factorizes the rest as a dense matrix.
        DenseSchur = "DENSE_SCHUR",
        /// Eliminates the points, and factorizes the rest as a sparse matrix.
        SparseSchur = "SPARSE_SCHUR",
        /// Eliminates the points, and solves the rest by conjugate gradients.
        IterativeSchur = "ITERATIVE_SCHUR",
        /// Conjugate gradients on the normal equations.
        Cgnr = "CGNR",
    }
}

impl LinearSolverType {
    #[doc(hidden)]
    pub fn is_qr(self) -> bool {
        matches!(self, Self::DenseQr | Self::SparseQr)
    }

    #[doc(hidden)]
    pub fn is_schur(self) -> bool {
        matches!(self, Self::DenseSchur | Self::SparseSchur | Self::IterativeSchur)
    }

    #[doc(hidden)]
    pub fn is_iterative(self) -> bool {
        matches!(self, Self::IterativeSchur | Self::Cgnr)
    }
}

choice! {
    /// The preconditioner of an iterative linear solver.
    PreconditionerType {
        /// The block diagonal of the normal equations.
        Jacobi = "JACOBI",
        /// No preconditioner.
        Identity = "IDENTITY",
        /// The block diagonal of the Schur complement.
        SchurJacobi = "SCHUR_JACOBI",
        /// The first terms of a power series for the inverse of the Schur complement.
        SchurPowerSeriesExpansion = "SCHUR_POWER_SERIES_EXPANSION",
        /// The Schur complement within clusters of cameras that see the same points.
        ClusterJacobi = "CLUSTER_JACOBI",
        /// The Schur complement within clusters, and along chains of strongly coupled clusters.
        ClusterTridiagonal = "CLUSTER_TRIDIAGONAL",
        /// For CGNR: the normal equations of a chosen subset of the residual blocks.
        Subset = "SUBSET",
    }
}

choice! {
    /// How the cluster preconditioners group cameras.
    VisibilityClusteringType {
        /// Around representative views (Simon, Snavely and Seitz, 2007).
        CanonicalViews = "CANONICAL_VIEWS",
        /// By chains of cameras that see nearly the same points.
        SingleLinkage = "SINGLE_LINKAGE",
    }
}

choice! {
    /// The fill-reducing ordering of a sparse factorization.
    LinearSolverOrderingType {
        /// Whichever of AMD and NESDIS predicts less work. Nested dissection is tried only where the
        /// factorization is costly enough to repay it.
        Auto = "AUTO",
        /// Approximate minimum degree.
        Amd = "AMD",
        /// Multilevel nested dissection (Karypis and Kumar, 1998).
        Nesdis = "NESDIS",
    }
}

choice! {
    /// Whose sparse Cholesky factorization is used.
    SparseLinearAlgebraLibraryType {
        /// Piazzi's own, which works on blocks and on all threads.
        Piazzi = "PIAZZI",
        /// The factorization of the crate faer, on one thread.
        Faer = "FAER",
    }
}

/// All that a linear solver is planned from, besides the structure of the Jacobian.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LinearOptions {
    pub solver: LinearSolverType,
    pub preconditioner: PreconditionerType,
    pub clustering: VisibilityClusteringType,
    pub ordering: LinearSolverOrderingType,
    pub library: SparseLinearAlgebraLibraryType,
    pub explicit_schur_complement: bool,
    pub dynamic_sparsity: bool,
    pub mixed_precision: bool,
    pub refinement_iterations: usize,
    pub min_iterations: usize,
    pub max_iterations: usize,
    pub eta: f64,
    pub spse_iterations: usize,
    pub spse_initialization: bool,
    pub spse_tolerance: f64,
    /// For each column block its elimination group, or nothing for no constraint.
    pub groups: Vec<usize>,
    /// For each row block, whether the subset preconditioner uses it.
    pub subset: Vec<bool>,
}

impl LinearOptions {
    /// Whether an option is set that only a sparse factorization can honour.
    pub fn wants_sparse_factor(&self) -> bool {
        self.ordering != LinearSolverOrderingType::Auto || self.library != Default::default()
    }

    /// Whether a small problem is to be solved by one dense factorization in double precision.
    pub fn is_plain_dense(&self) -> bool {
        use LinearSolverType::{Auto, DenseNormalCholesky, DenseQr};
        matches!(self.solver, Auto | DenseNormalCholesky | DenseQr)
            && !self.wants_sparse_factor()
            && !(self.dynamic_sparsity || self.mixed_precision || self.refinement_iterations > 0)
    }
}
