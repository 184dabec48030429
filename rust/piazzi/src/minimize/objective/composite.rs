//! An evaluator and a linear system, which together are an objective function.

use super::evaluator::{BlockEvaluator, BlockJacobian, Evaluator};
use super::function::{ObjectiveFunction, Properties, Subproblem};
use super::linear_system::{LinearSystem, Linearized};
use crate::minimize::reporting::summary::IterationSummary;
use crate::minimize::stopping::stop::Stop;
use crate::program::Bounds;
use piazzi_base::error::Result;
use piazzi_base::vectors::all_finite;
use piazzi_linear::Solved;
use std::task::Poll;

/// The memory of one linearization.
struct Kept<L> {
    /// The point, or nothing unless the linearization is complete.
    x: Vec<f64>,
    cost: f64,
    linearization: L,
}

impl<L> Kept<L> {
    fn new(linearization: L) -> Self {
        Self { x: Vec::new(), cost: f64::NAN, linearization }
    }

    #[inline]
    fn is_at(&self, x: &[f64]) -> bool {
        !x.is_empty() && self.x == x
    }

    /// Linearizes at `x`, unless it holds that.
    #[inline]
    fn move_to(
        &mut self,
        evaluator: &mut impl Evaluator<Linearization = L>,
        x: &[f64],
    ) -> Result<Poll<f64>> {
        if !self.is_at(x) {
            self.x.clear();
            let Poll::Ready(cost) = evaluator.linearize(x, &mut self.linearization)? else {
                return Ok(Poll::Pending);
            };
            self.cost = cost;
            self.x.extend_from_slice(x);
        }
        Ok(Poll::Ready(self.cost))
    }
}

/// The linearization that a solve refers to and, where memory allows, that of the last other point. Then neither
/// accepting a candidate nor coming back from it takes another evaluation.
pub(crate) struct Linearizations<L> {
    current: Kept<L>,
    candidate: Option<Kept<L>>,
}

impl<L: Default> Default for Linearizations<L> {
    fn default() -> Self {
        Self::new(L::default(), Some(L::default()))
    }
}

impl<L> Linearizations<L> {
    pub fn new(current: L, candidate: Option<L>) -> Self {
        Self { current: Kept::new(current), candidate: candidate.map(Kept::new) }
    }

    pub fn current(&self) -> &L {
        &self.current.linearization
    }

    pub fn current_mut(&mut self) -> &mut L {
        &mut self.current.linearization
    }

    /// Makes the next request evaluate, as it must once the function is another.
    pub fn forget(&mut self) {
        self.current.x.clear();
        self.candidate.iter_mut().for_each(|candidate| candidate.x.clear());
    }

    /// Makes the linearization at `x` the current one, and returns its cost.
    #[inline]
    pub fn move_to(
        &mut self,
        evaluator: &mut impl Evaluator<Linearization = L>,
        x: &[f64],
    ) -> Result<Poll<f64>> {
        match &mut self.candidate {
            Some(candidate) if !self.current.is_at(x) => {
                let cost = candidate.move_to(evaluator, x)?;
                if cost.is_ready() {
                    std::mem::swap(&mut self.current, candidate);
                }
                Ok(cost)
            }
            _ => self.current.move_to(evaluator, x),
        }
    }
}

pub(crate) struct Composite<'a, E: Evaluator, S> {
    pub evaluator: E,
    pub system: S,
    pub linearizations: &'a mut Linearizations<E::Linearization>,
}

impl<'a, E: Evaluator, S> Composite<'a, E, S> {
    pub fn new(
        evaluator: E,
        system: S,
        linearizations: &'a mut Linearizations<E::Linearization>,
    ) -> Self {
        linearizations.forget();
        Self { evaluator, system, linearizations }
    }

    /// The system, and what it works on.
    #[inline]
    fn split(&mut self) -> (&mut S, Linearized<'_, E>) {
        let Kept { x, linearization: at, .. } = &mut self.linearizations.current;
        (&mut self.system, Linearized { evaluator: &mut self.evaluator, x, at })
    }
}

impl<E: BlockEvaluator, S> Composite<'_, E, S> {
    /// Lends out the current Jacobian.
    pub fn with_jacobian<R>(&self, visit: impl FnOnce(BlockJacobian) -> R) -> R {
        self.evaluator.with_jacobian(self.linearizations.current(), visit)
    }
}

impl<E: Evaluator, S: LinearSystem<E>> ObjectiveFunction for Composite<'_, E, S> {
    fn properties(&self) -> Properties {
        Properties {
            squares_the_jacobian: self.system.squares_the_jacobian(),
            ..self.evaluator.properties()
        }
    }

    fn cost(&mut self, x: &[f64]) -> Result<Poll<f64>> {
        let Some(candidate) = &mut self.linearizations.candidate else {
            return self.evaluator.cost(x, None);
        };
        if self.evaluator.always_linearizes() {
            return candidate.move_to(&mut self.evaluator, x);
        }
        candidate.x.clear();
        self.evaluator.cost(x, Some(&mut candidate.linearization))
    }

    fn linearize(
        &mut self,
        x: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<Poll<f64>> {
        let Poll::Ready(cost) = self.linearizations.move_to(&mut self.evaluator, x)? else {
            return Ok(Poll::Pending);
        };
        self.system.forget_jacobian();
        self.evaluator.read_gradient(self.linearizations.current_mut(), gradient, squares)?;
        let is_finite = cost.is_finite() && all_finite(gradient) && all_finite(squares);
        Ok(Poll::Ready(if is_finite { cost } else { f64::NAN }))
    }

    fn solve(&mut self, subproblem: &Subproblem, x: &mut [f64]) -> Result<Option<Solved>> {
        let (system, linearized) = self.split();
        system.solve(linearized, subproblem, x)
    }

    fn normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<f64> {
        let (system, linearized) = self.split();
        system.normal_product(linearized, x, product)
    }

    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        self.evaluator.plus(x, step, moved)
    }

    fn magnitudes(&self, vector: &[f64], magnitudes: &mut [f64]) {
        self.evaluator.magnitudes(self.linearizations.current(), vector, magnitudes);
    }

    fn step_limits(&self, x: &[f64], limits: &mut Bounds) -> bool {
        self.evaluator.step_limits(self.linearizations.current(), x, limits)
    }

    fn improve(&mut self, candidate: &mut [f64], cost: f64) -> Result<f64> {
        self.evaluator.improve(candidate, cost)
    }

    fn set_least_stiffness(&mut self, least: f64) {
        self.evaluator.set_least_stiffness(least);
    }

    fn observe(&mut self, iteration: &IterationSummary, best: &[f64]) -> Result<Option<Stop>> {
        self.evaluator.observe(iteration, best)
    }
}
