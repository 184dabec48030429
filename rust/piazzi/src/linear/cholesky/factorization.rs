//! What a direct solver asks of a Cholesky factor.

use super::numeric::Factor;
use super::panel::Scalar;
use crate::linear::matrix::symmetric::SymmetricMatrix;
use crate::linear::options::LinearSolverOrderingType;
use crate::runtime::threads::Team;

/// A factor that is planned for one pattern.
pub(crate) trait Factorization: Send {
    /// Factorizes `matrix + diag(damping)`, and returns whether that is positive definite.
    fn factorize(&mut self, team: &Team, matrix: &SymmetricMatrix, damping: &[f64]) -> bool;

    /// Replaces `b` by the solution of the factorized system.
    fn solve(&mut self, team: &Team, b: &mut [f64]);

    /// The fill-reducing ordering, or `None` for a dense factor.
    fn ordering(&self) -> Option<LinearSolverOrderingType>;
}

impl<T: Scalar> Factorization for Factor<T> {
    fn factorize(&mut self, team: &Team, matrix: &SymmetricMatrix, damping: &[f64]) -> bool {
        Factor::factorize(self, team, matrix, damping)
    }

    fn solve(&mut self, team: &Team, b: &mut [f64]) {
        Factor::solve(self, team, b);
    }

    fn ordering(&self) -> Option<LinearSolverOrderingType> {
        self.symbolic().ordering
    }
}
