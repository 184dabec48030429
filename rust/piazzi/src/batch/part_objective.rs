//! One part of a problem as a model for the trust-region minimizer, evaluated by its lane's rounds.

use super::context::{Context, LaneRequest};
use super::part_system::{Linearized, PartJacobian, PartSolver};
use crate::minimize::{IterationSummary, Model, Objective, Stop, Subproblem};
use crate::program::{Bounds, StateSpace};
use piazzi_base::error::Result;
use piazzi_base::suspend::pause;
use piazzi_base::threads::Team;
use piazzi_base::vectors::all_finite;
use piazzi_linear::Solved;

/// A part at one point.
#[derive(Default)]
struct PartEvaluation {
    /// The point, or nothing unless the Jacobian is known there.
    x: Vec<f64>,
    cost: f64,
    plus_jacobians: Vec<f64>,
    linearized: Linearized,
}

/// The memory of one lane's models.
#[derive(Default)]
pub(super) struct PartMemory {
    /// The point that the model refers to, and the last other one. So neither accepting a candidate nor
    /// coming back from it takes another evaluation.
    current: PartEvaluation,
    other: PartEvaluation,
    solver: PartSolver,
}

pub(super) struct PartObjective<'a, 'b> {
    context: &'a Context<'b>,
    lane: usize,
    part: usize,
    space: StateSpace<'b>,
    bounds: Option<&'a Bounds>,
    memory: &'a mut PartMemory,
    /// NaN until the start has been evaluated.
    pub initial_cost: f64,
}

impl<'a, 'b> PartObjective<'a, 'b> {
    pub fn new(
        context: &'a Context<'b>,
        lane: usize,
        part: usize,
        space: StateSpace<'b>,
        memory: &'a mut PartMemory,
    ) -> Result<Self> {
        memory.current.x.clear();
        memory.other.x.clear();
        memory.solver.plan(PartJacobian::new(context, part, &space), &context.linear)?;
        let bounds = context.bounds.as_ref().filter(|bounds| space.is_bounded(bounds));
        Ok(Self { context, lane, part, space, bounds, memory, initial_cost: f64::NAN })
    }

    /// Evaluates at `x` into the other point.
    async fn evaluate(&mut self, x: &[f64], with_jacobian: bool) -> Result<()> {
        self.ask(x, with_jacobian)?;
        pause().await;
        self.collect(x)
    }

    fn ask(&mut self, x: &[f64], with_jacobian: bool) -> Result<()> {
        let mut exchange = self.context.exchange.borrow_mut();
        let other = &mut self.memory.other;
        other.x.clear();
        if with_jacobian && !self.space.jacobians.is_empty() {
            other.plus_jacobians.resize(self.space.jacobians.len(), 0.0);
            self.space.plus_jacobians(&Team::SOLO, x, &mut other.plus_jacobians)?;
            exchange.plus_jacobians[self.space.jacobians.clone()]
                .copy_from_slice(&other.plus_jacobians);
        }
        exchange.state[self.space.state.clone()].copy_from_slice(x);
        exchange.requests[self.lane] =
            Some(LaneRequest { part: self.part, with_jacobian, ..LaneRequest::default() });
        Ok(())
    }

    fn collect(&mut self, x: &[f64]) -> Result<()> {
        let mut exchange = self.context.exchange.borrow_mut();
        let LaneRequest { with_jacobian, slice, error, .. } =
            exchange.requests[self.lane].take().unwrap_or_default();
        error.map_or(Ok(()), Err)?;
        let PartEvaluation { x: point, cost, linearized, .. } = &mut self.memory.other;
        let values = if with_jacobian { &exchange.round.values[slice.values] } else { &[] };
        linearized.set(&exchange.round.residuals[slice.residuals], values);
        let values = with_jacobian.then_some(&mut linearized.values[..]);
        *cost = self.context.rows.robustify(
            self.context.evaluator,
            self.part,
            &mut linearized.residuals,
            values,
        )?;
        point.extend_from_slice(if with_jacobian { x } else { &[] });
        Ok(())
    }
}

impl Objective for PartObjective<'_, '_> {
    fn tangent_size(&self) -> usize {
        self.space.tangent.len()
    }

    async fn cost(&mut self, x: &[f64]) -> Result<f64> {
        self.evaluate(x, self.context.always_linearizes).await?;
        Ok(self.memory.other.cost)
    }

    async fn linearize(
        &mut self,
        x: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<f64> {
        if self.memory.current.x != x {
            if self.memory.other.x != x {
                self.evaluate(x, true).await?;
            }
            std::mem::swap(&mut self.memory.current, &mut self.memory.other);
        }
        let PartMemory { current, solver, .. } = &mut *self.memory;
        let jacobian = PartJacobian::new(self.context, self.part, &self.space);
        solver.linearize(jacobian, &mut current.linearized, gradient, squares)?;
        let is_finite = current.cost.is_finite() && all_finite(gradient) && all_finite(squares);
        Ok(if is_finite { current.cost } else { f64::NAN })
    }

    #[inline]
    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        self.space.plus(&Team::SOLO, x, step, self.bounds, moved)
    }

    #[inline]
    fn magnitudes(&self, value: impl Fn(usize) -> f64, magnitudes: &mut [f64]) {
        self.space.tangent_magnitudes(&self.memory.current.plus_jacobians, value, magnitudes);
    }

    fn has_exact_derivatives(&self) -> bool {
        self.context.evaluator.program.is_exact
    }

    #[inline]
    fn observe(&mut self, iteration: &IterationSummary, _: &[f64]) -> Result<Option<Stop>> {
        if iteration.iteration == 0 {
            self.initial_cost = iteration.cost;
        }
        Ok(self.context.stop.get())
    }
}

impl Model for PartObjective<'_, '_> {
    #[inline]
    fn solve(&mut self, subproblem: Subproblem, x: &mut [f64]) -> Result<Option<Solved>> {
        let jacobian = PartJacobian::new(self.context, self.part, &self.space);
        self.memory.solver.solve(jacobian, &mut self.memory.current.linearized, subproblem, x)
    }

    #[inline]
    fn normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<f64> {
        self.memory.solver.normal_product(&self.memory.current.linearized, x, product)
    }

    fn squares_the_jacobian(&self) -> bool {
        self.memory.solver.squares_the_jacobian()
    }

    #[inline]
    fn step_limits(&self, x: &[f64], limits: &mut Bounds) -> bool {
        let limit =
            |bounds| self.space.step_limits(x, &self.memory.current.plus_jacobians, bounds, limits);
        self.bounds.map(limit).is_some()
    }
}
