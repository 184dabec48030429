//! What knows the residuals of one kind of problem.

use super::function::Properties;
use crate::minimize::reporting::summary::IterationSummary;
use crate::minimize::stopping::stop::Stop;
use crate::program::Bounds;
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_linear::{Gram, Jacobian, System, Triangle};
use std::task::Poll;

/// Evaluates at any point, and keeps nothing of it. Methods without a description here are those of
/// [`ObjectiveFunction`](super::ObjectiveFunction), with `at` for the point that they refer to.
pub(crate) trait Evaluator {
    /// The residuals and their Jacobian at one point, in whichever form suits the problem.
    type Linearization;

    /// Apart from those of the linear system.
    fn properties(&self) -> Properties;

    /// Whether some derivatives are finite differences.
    fn has_numeric_derivatives(&self) -> bool {
        false
    }

    /// Whether the Jacobian costs so little that it is worth having at every point whose cost is wanted.
    fn always_linearizes(&self) -> bool {
        false
    }

    /// The cost at `x`. `spare` is the linearization that is not in use, if two are kept, as workspace.
    fn cost(&mut self, x: &[f64], spare: Option<&mut Self::Linearization>) -> Result<Poll<f64>>;

    /// Sets `target`, and returns the cost.
    fn linearize(&mut self, x: &[f64], target: &mut Self::Linearization) -> Result<Poll<f64>>;

    /// Sets the gradient, and each Jacobian column's squared norm.
    fn read_gradient(
        &mut self,
        at: &mut Self::Linearization,
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<()>;

    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()>;

    fn magnitudes(&self, _at: &Self::Linearization, vector: &[f64], magnitudes: &mut [f64]) {
        magnitudes.iter_mut().zip(vector).for_each(|(magnitude, value)| *magnitude = value.abs());
    }

    fn step_limits(&self, _at: &Self::Linearization, _x: &[f64], _limits: &mut Bounds) -> bool {
        false
    }

    fn improve(&mut self, _candidate: &mut [f64], cost: f64) -> Result<f64> {
        Ok(cost)
    }

    fn set_least_stiffness(&mut self, _least: f64) {}

    fn observe(&mut self, iteration: &IterationSummary, best: &[f64]) -> Result<Option<Stop>>;
}

/// One whose Jacobian has few columns.
pub(crate) trait DenseEvaluator: Evaluator {
    /// The normal equations, once the gradient has been read.
    fn gram(at: &Self::Linearization) -> &Gram;

    /// The QR factorization, if it has been made.
    fn triangle(at: &Self::Linearization) -> Option<&Triangle>;

    /// Makes the QR factorization at `x`, unless there is one.
    fn triangularize<'a>(
        &mut self,
        x: &[f64],
        at: &'a mut Self::Linearization,
    ) -> Result<&'a Triangle>;
}

/// A block-sparse Jacobian, with its residuals and the threads that work on it.
#[derive(Clone, Copy)]
pub(crate) struct BlockJacobian<'a> {
    pub team: &'a Team,
    pub jacobian: Jacobian<'a>,
    pub residuals: &'a [f64],
}

/// One whose Jacobian is block-sparse.
pub(crate) trait BlockEvaluator: Evaluator {
    /// Lends out the Jacobian, which need not be stored.
    fn with_jacobian<R>(
        &self,
        at: &Self::Linearization,
        visit: impl FnOnce(BlockJacobian) -> R,
    ) -> R;

    /// Sees each linear system with its solution.
    fn inspect_solve(&self, _system: &System, _x: &[f64]) -> Result<()> {
        Ok(())
    }

    /// Hears how long each took.
    fn count_solve(&mut self, _seconds: f64) {}
}
