//! What a direct solver asks of a Cholesky factor.

use super::numeric::Factor;
use super::scalar::Scalar;
use crate::matrix::symmetric::SymmetricMatrix;
use crate::options::LinearSolverOrderingType;
use piazzi_base::threads::Team;

/// A factor that is planned for one pattern.
pub trait Factorization: Send {
    /// Factorizes `matrix + diag(damping)`, and returns whether that is positive definite.
    fn factorize(&mut self, team: &Team, matrix: &SymmetricMatrix, damping: &[f64]) -> bool;

    /// Replaces `b` by the solution of the factorized system.
    fn solve(&mut self, team: &Team, b: &mut [f64]);

    /// Both, unless the matrix is not positive definite. Returns whether it is.
    fn factorize_and_solve(
        &mut self,
        team: &Team,
        matrix: &SymmetricMatrix,
        damping: &[f64],
        b: &mut [f64],
    ) -> bool {
        let is_definite = self.factorize(team, matrix, damping);
        if is_definite {
            self.solve(team, b);
        }
        is_definite
    }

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

    fn factorize_and_solve(
        &mut self,
        team: &Team,
        matrix: &SymmetricMatrix,
        damping: &[f64],
        b: &mut [f64],
    ) -> bool {
        self.factorize_for(team, matrix, damping, Some(b))
    }

    fn ordering(&self) -> Option<LinearSolverOrderingType> {
        self.symbolic().ordering
    }
}
