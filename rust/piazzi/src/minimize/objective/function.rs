//! The interface between the minimizers and everything that they run on.

use crate::minimize::reporting::summary::IterationSummary;
use crate::minimize::stopping::stop::Stop;
use crate::program::Bounds;
use piazzi_base::error::Result;
use piazzi_linear::Solved;
use std::task::Poll;

/// What does not change during a solve.
#[derive(Clone, Copy, Default)]
pub(crate) struct Properties {
    pub tangent_size: usize,
    /// Whether the derivatives are known to be right to rounding.
    pub has_exact_derivatives: bool,
    /// Whether a promising candidate should be linearized at once, in place of evaluating its cost. That saves a
    /// pass if it is accepted, and takes one more to go back if it is not.
    pub looks_ahead: bool,
    /// Whether the linear solver forms the normal equations, and so resolves only half as many digits.
    pub squares_the_jacobian: bool,
    /// Whether other processes hold some of the unknowns.
    pub is_distributed: bool,
}

/// `min ‖J (x + shift) + r‖² + xᵀ diag(damping) x`, for the current `J` and `r`.
#[derive(Clone, Copy)]
pub(crate) struct Subproblem<'a> {
    /// `Jᵀ (r + J shift)`, but zero where `scale` is.
    pub gradient: &'a [f64],
    pub shift: Option<&'a [f64]>,
    pub damping: &'a [f64],
    /// The squared norm that each unknown's column is measured against, or zero if it is held.
    pub scale: &'a [f64],
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Combination {
    Sum,
    Max,
}

/// A smooth function of a state, which moves by steps in a tangent space.
///
/// An evaluation may be pending, so that those of many small problems can be done together. The minimizer then
/// [pauses](piazzi_base::suspend), and asks again with the same arguments.
pub(crate) trait ObjectiveFunction {
    fn properties(&self) -> Properties;

    /// The cost at `x`, which is not finite if it cannot be evaluated.
    fn cost(&mut self, x: &[f64]) -> Result<Poll<f64>>;

    /// Makes `x` the point that the other methods refer to. Sets the gradient and, for least squares, each
    /// Jacobian column's squared norm. Returns the cost, or NaN if anything is not finite.
    fn linearize(
        &mut self,
        x: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<Poll<f64>>;

    /// Sets `x` to the *negative* of the solution, or returns `None` if that fails.
    fn solve(&mut self, subproblem: &Subproblem, x: &mut [f64]) -> Result<Option<Solved>>;

    /// Sets `product = JᵀJ x`, and returns `‖J x‖²`.
    fn normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<f64>;

    /// Sets `moved = x ⊞ step`, within the bounds, or puts NaN in it.
    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()>;

    /// Expresses the size of a state-shaped vector in each tangent coordinate.
    fn magnitudes(&self, vector: &[f64], magnitudes: &mut [f64]);

    /// Sets how far each coordinate may step from `x`, and returns whether there are bounds at all.
    fn step_limits(&self, x: &[f64], limits: &mut Bounds) -> bool;

    /// Lowers the `cost` of `candidate` by other means, if it can, and returns the new cost.
    fn improve(&mut self, _candidate: &mut [f64], cost: f64) -> Result<f64> {
        Ok(cost)
    }

    /// Sets how little curvature a robust loss may give the model along a residual, for the linearizations to come.
    /// See [`Correction::with_least_stiffness`](crate::modelling::Correction::with_least_stiffness).
    fn set_least_stiffness(&mut self, _least: f64) {}

    /// Hears of each iteration, with the best state so far, and may end the solve.
    fn observe(&mut self, iteration: &IterationSummary, best: &[f64]) -> Result<Option<Stop>>;

    /// Replaces what this process has found of each value by what all have found together.
    fn combine(&self, _how: Combination, _values: &mut [f64]) {}
}
