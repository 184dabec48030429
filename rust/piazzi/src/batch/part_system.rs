//! The linear system of one part: dense for a small one, and any sparse solver for a large one.

use super::part_evaluator::PartEvaluator;
use crate::minimize::{DenseSystem, Evaluator, LinearSystem, Linearized, SparseSystem, Subproblem};
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_linear::{DenseSolver, LinearOptions, Solved, create_solver};

/// Up to this many unknowns a dense factorization costs less than planning a sparse one.
pub(super) const MAX_DENSE_UNKNOWNS: usize = 32;

pub(super) enum PartSystem<'a> {
    Dense(DenseSystem<'a>),
    Sparse(SparseSystem),
}

impl<'a> PartSystem<'a> {
    pub fn plan(
        evaluator: &mut PartEvaluator,
        options: &LinearOptions,
        dense: &'a mut DenseSolver,
    ) -> Result<Self> {
        let n = evaluator.properties().tangent_size;
        if n <= MAX_DENSE_UNKNOWNS && options.is_plain_dense() {
            dense.reset(options.solver, n);
            return Ok(Self::Dense(DenseSystem(dense)));
        }
        let solver = create_solver(&Team::SOLO, evaluator.plan_structure()?, options)?;
        Ok(Self::Sparse(SparseSystem::new(Some(solver))))
    }
}

impl<'a, 'b> LinearSystem<PartEvaluator<'a, 'b>> for PartSystem<'_> {
    fn squares_the_jacobian(&self) -> bool {
        match self {
            Self::Dense(system) => LinearSystem::<PartEvaluator>::squares_the_jacobian(system),
            Self::Sparse(system) => LinearSystem::<PartEvaluator>::squares_the_jacobian(system),
        }
    }

    #[inline]
    fn forget_jacobian(&mut self) {
        if let Self::Sparse(system) = self {
            LinearSystem::<PartEvaluator>::forget_jacobian(system);
        }
    }

    #[inline]
    fn solve(
        &mut self,
        linearized: Linearized<PartEvaluator<'a, 'b>>,
        subproblem: &Subproblem,
        x: &mut [f64],
    ) -> Result<Option<Solved>> {
        match self {
            Self::Dense(system) => system.solve(linearized, subproblem, x),
            Self::Sparse(system) => system.solve(linearized, subproblem, x),
        }
    }

    #[inline]
    fn normal_product(
        &self,
        linearized: Linearized<PartEvaluator<'a, 'b>>,
        x: &[f64],
        product: &mut [f64],
    ) -> Result<f64> {
        match self {
            Self::Dense(system) => system.normal_product(linearized, x, product),
            Self::Sparse(system) => system.normal_product(linearized, x, product),
        }
    }
}
