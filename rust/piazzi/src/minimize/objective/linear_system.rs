//! What solves the damped linear problem with an evaluator's Jacobian.

use super::evaluator::{BlockEvaluator, BlockJacobian, DenseEvaluator, Evaluator};
use super::function::Subproblem;
use piazzi_base::error::Result;
use piazzi_linear::{
    DIFFERENCE_RESOLUTION, DampedProblem, DenseForms, DenseSolver, Gram, LinearSolver,
    ROUNDING_RESOLUTION, Solved, System, Triangle,
};
use std::time::Instant;

/// An evaluator and its linearization at `x`.
pub(crate) struct Linearized<'a, E: Evaluator> {
    pub evaluator: &'a mut E,
    pub x: &'a [f64],
    pub at: &'a mut E::Linearization,
}

impl<E: Evaluator> Linearized<'_, E> {
    /// Adds what is known of the Jacobian's accuracy.
    #[inline]
    fn complete<'a>(&self, subproblem: &Subproblem<'a>) -> DampedProblem<'a> {
        let Subproblem { gradient, shift, damping, scale } = *subproblem;
        let resolution = if self.evaluator.has_numeric_derivatives() {
            DIFFERENCE_RESOLUTION
        } else {
            // The rounding of a factorization grows with its entries. With few of them, smaller singular values are
            // real, as are those of a cubic in Unix time.
            (f64::EPSILON * (gradient.len() as f64 + 1.0).powi(2)).min(ROUNDING_RESOLUTION)
        };
        DampedProblem { gradient, shift, damping, scale, resolution }
    }
}

/// Its methods are those of [`ObjectiveFunction`](super::ObjectiveFunction).
pub(crate) trait LinearSystem<E: Evaluator> {
    fn squares_the_jacobian(&self) -> bool;

    /// Hears that the next call is about another Jacobian.
    fn forget_jacobian(&mut self) {}

    fn solve(
        &mut self,
        linearized: Linearized<E>,
        subproblem: &Subproblem,
        x: &mut [f64],
    ) -> Result<Option<Solved>>;

    fn normal_product(
        &self,
        linearized: Linearized<E>,
        x: &[f64],
        product: &mut [f64],
    ) -> Result<f64>;
}

/// For a function that is no sum of squares, and so has no Jacobian.
pub(crate) struct NoSystem;

impl<E: Evaluator> LinearSystem<E> for NoSystem {
    fn squares_the_jacobian(&self) -> bool {
        true
    }

    fn solve(&mut self, _: Linearized<E>, _: &Subproblem, _: &mut [f64]) -> Result<Option<Solved>> {
        Ok(None)
    }

    fn normal_product(&self, _: Linearized<E>, _: &[f64], product: &mut [f64]) -> Result<f64> {
        product.fill(0.0);
        Ok(0.0)
    }
}

/// For few unknowns.
pub(crate) struct DenseSystem<'a>(pub &'a mut DenseSolver);

impl<E: DenseEvaluator> DenseForms for Linearized<'_, E> {
    fn gram(&mut self) -> Result<&Gram> {
        Ok(E::gram(self.at))
    }

    fn triangle(&mut self) -> Result<&Triangle> {
        self.evaluator.triangularize(self.x, self.at)
    }
}

impl<E: DenseEvaluator> LinearSystem<E> for DenseSystem<'_> {
    fn squares_the_jacobian(&self) -> bool {
        self.0.squares_the_jacobian()
    }

    #[inline]
    fn solve(
        &mut self,
        mut linearized: Linearized<E>,
        subproblem: &Subproblem,
        x: &mut [f64],
    ) -> Result<Option<Solved>> {
        let problem = linearized.complete(subproblem);
        self.0.solve(&mut linearized, &problem, x)
    }

    #[inline]
    fn normal_product(
        &self,
        linearized: Linearized<E>,
        x: &[f64],
        product: &mut [f64],
    ) -> Result<f64> {
        Ok(match E::triangle(linearized.at) {
            Some(triangle) => triangle.normal_product(x, product),
            None => E::gram(linearized.at).normal_product(x, product),
        })
    }
}

/// Any of the solvers for a block-sparse Jacobian. Without one it only multiplies.
pub(crate) struct SparseSystem {
    pub solver: Option<Box<dyn LinearSolver>>,
    /// Whether the solver has yet to see the Jacobian.
    is_new: bool,
}

impl SparseSystem {
    pub fn new(solver: Option<Box<dyn LinearSolver>>) -> Self {
        Self { solver, is_new: true }
    }
}

impl<E: BlockEvaluator> LinearSystem<E> for SparseSystem {
    fn squares_the_jacobian(&self) -> bool {
        self.solver.as_ref().is_none_or(|solver| solver.squares_the_jacobian())
    }

    fn forget_jacobian(&mut self) {
        self.is_new = true;
    }

    fn solve(
        &mut self,
        linearized: Linearized<E>,
        subproblem: &Subproblem,
        x: &mut [f64],
    ) -> Result<Option<Solved>> {
        let Some(solver) = &mut self.solver else { return Ok(None) };
        let began = Instant::now();
        let problem = linearized.complete(subproblem);
        let Linearized { evaluator, at, .. } = linearized;
        let is_new = std::mem::take(&mut self.is_new);
        let solved =
            evaluator.with_jacobian(at, |BlockJacobian { team, jacobian, residuals }| {
                let system = System { jacobian, residuals, problem, is_new };
                let solved = solver.solve(team, &system, x)?;
                evaluator.inspect_solve(&system, x).map(|()| solved)
            })?;
        evaluator.count_solve(began.elapsed().as_secs_f64());
        Ok(solved)
    }

    fn normal_product(
        &self,
        linearized: Linearized<E>,
        x: &[f64],
        product: &mut [f64],
    ) -> Result<f64> {
        linearized.evaluator.with_jacobian(linearized.at, |blocks| {
            blocks.jacobian.normal_product(blocks.team, x, product)
        })
    }
}
