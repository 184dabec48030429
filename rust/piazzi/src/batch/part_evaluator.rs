//! One part of a problem, evaluated by its lane's rounds.

use super::context::{Context, LaneRequest};
use crate::minimize::{
    BlockEvaluator, BlockJacobian, DenseEvaluator, Evaluator, IterationSummary, Properties, Stop,
};
use crate::program::{Bounds, ProgramEvaluator, StateSpace};
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_linear::{DenseRows, Gram, Jacobian, Row, Structure, StructureBuilder, Triangle};
use std::task::Poll;

/// A part's residuals and Jacobian, and the dense forms of them that have been needed so far.
#[derive(Default)]
pub(super) struct PartLinearization {
    plus_jacobians: Vec<f64>,
    residuals: Vec<f64>,
    values: Vec<f64>,
    gram: Gram,
    has_gram: bool,
    triangle: Triangle,
    has_triangle: bool,
}

pub(super) struct PartEvaluator<'a, 'b> {
    context: &'a Context<'b>,
    lane: usize,
    part: usize,
    space: StateSpace<'b>,
    bounds: Option<&'a Bounds>,
    /// Where the Jacobian has its cells, if a sparse solver needs to know.
    structure: Option<Box<Structure>>,
    scratch: &'a mut Vec<f64>,
    least_stiffness: f64,
    /// NaN until the start has been evaluated.
    pub initial_cost: f64,
}

impl<'a, 'b> PartEvaluator<'a, 'b> {
    pub fn new(
        context: &'a Context<'b>,
        lane: usize,
        part: usize,
        space: StateSpace<'b>,
        scratch: &'a mut Vec<f64>,
    ) -> Self {
        let bounds = context.bounds.as_ref().filter(|bounds| space.is_bounded(bounds));
        Self {
            context,
            lane,
            part,
            space,
            bounds,
            structure: None,
            scratch,
            least_stiffness: 1.0,
            initial_cost: f64::NAN,
        }
    }

    fn rows(&self) -> impl Iterator<Item = Row<'a>> + use<'a, 'b> {
        self.context.rows.rows(self.context.evaluator.program, self.part)
    }

    fn dense_rows<'c>(
        &self,
        values: &'c [f64],
        residuals: &'c [f64],
    ) -> DenseRows<'c, impl Iterator<Item = Row<'c>> + use<'c, 'a, 'b>>
    where
        'a: 'c,
    {
        DenseRows {
            rows: self.context.rows.rows(self.context.evaluator.program, self.part),
            values,
            residuals,
            first_column: self.space.tangent.start,
            is_one_block: self.space.columns.len() == 1,
        }
    }

    /// Makes its Jacobian a block-sparse one, and returns the structure.
    pub fn plan_structure(&mut self) -> Result<&Structure> {
        let whole = &self.context.evaluator.program.structure;
        let columns = self.space.columns.clone();
        let widths = columns.clone().map(|column| whole.column_range(column).len());
        let num_cells = self.rows().map(|row| row.blocks.len()).sum();
        let mut builder = StructureBuilder::new(widths, 0, self.rows().count(), num_cells, 1)?;
        for row in self.rows() {
            let blocks: Vec<u32> =
                row.blocks.iter().map(|block| block - columns.start as u32).collect();
            builder.push(row.height, &blocks)?;
        }
        Ok(self.structure.insert(Box::new(builder.finish())))
    }

    /// Asks the next round to evaluate at `x`. Called again after that, it collects the answer.
    #[inline]
    fn evaluate(
        &mut self,
        x: &[f64],
        with_jacobian: bool,
        target: &mut PartLinearization,
    ) -> Result<Poll<f64>> {
        let exchange = &mut **self.context.exchange.borrow_mut();
        let Some(LaneRequest { slice, error, .. }) = exchange.requests[self.lane].take() else {
            if with_jacobian && !self.space.jacobians.is_empty() {
                target.plus_jacobians.resize(self.space.jacobians.len(), 0.0);
                self.space.plus_jacobians(&Team::SOLO, x, &mut target.plus_jacobians)?;
                exchange.plus_jacobians[self.space.jacobians.clone()]
                    .copy_from_slice(&target.plus_jacobians);
            }
            exchange.state[self.space.state.clone()].copy_from_slice(x);
            exchange.requests[self.lane] =
                Some(LaneRequest { part: self.part, with_jacobian, ..LaneRequest::default() });
            return Ok(Poll::Pending);
        };
        error.map_or(Ok(()), Err)?;
        exchange.round.residuals[slice.residuals].clone_into(&mut target.residuals);
        if with_jacobian {
            exchange.round.values[slice.values].clone_into(&mut target.values);
        }
        target.has_gram = false;
        target.has_triangle = false;
        let values = with_jacobian.then_some(&mut target.values[..]);
        self.context
            .rows
            .robustify(
                ProgramEvaluator {
                    least_stiffness: self.least_stiffness,
                    ..self.context.evaluator
                },
                self.part,
                &mut target.residuals,
                values,
            )
            .map(Poll::Ready)
    }
}

impl Evaluator for PartEvaluator<'_, '_> {
    type Linearization = PartLinearization;

    fn properties(&self) -> Properties {
        Properties {
            tangent_size: self.space.tangent.len(),
            has_exact_derivatives: self.context.evaluator.program.is_exact,
            looks_ahead: self.context.always_linearizes,
            ..Properties::default()
        }
    }

    fn has_numeric_derivatives(&self) -> bool {
        self.context.evaluator.program.is_numeric
    }

    fn always_linearizes(&self) -> bool {
        self.context.always_linearizes
    }

    fn cost(&mut self, x: &[f64], spare: Option<&mut PartLinearization>) -> Result<Poll<f64>> {
        self.evaluate(x, false, spare.unwrap_or(&mut PartLinearization::default()))
    }

    fn linearize(&mut self, x: &[f64], target: &mut PartLinearization) -> Result<Poll<f64>> {
        self.evaluate(x, true, target)
    }

    #[inline]
    fn read_gradient(
        &mut self,
        at: &mut PartLinearization,
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<()> {
        if let Some(structure) = &self.structure {
            return Jacobian::stored(structure, &at.values).gradient_and_squares(
                &at.residuals,
                gradient,
                squares,
            );
        }
        if !std::mem::replace(&mut at.has_gram, true) {
            at.gram.reset(gradient.len())?;
            at.gram.add_rows(self.dense_rows(&at.values, &at.residuals), self.scratch);
        }
        at.gram.read_gradient(gradient, squares);
        Ok(())
    }

    #[inline]
    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        self.space.plus(&Team::SOLO, x, step, self.bounds, moved)
    }

    #[inline]
    fn magnitudes(&self, at: &PartLinearization, vector: &[f64], magnitudes: &mut [f64]) {
        self.space.tangent_magnitudes(&at.plus_jacobians, vector, magnitudes);
    }

    #[inline]
    fn step_limits(&self, at: &PartLinearization, x: &[f64], limits: &mut Bounds) -> bool {
        let limit = |bounds| self.space.step_limits(x, &at.plus_jacobians, bounds, limits);
        self.bounds.map(limit).is_some()
    }

    fn set_least_stiffness(&mut self, least: f64) {
        self.least_stiffness = least;
    }

    #[inline]
    fn observe(&mut self, iteration: &IterationSummary, _: &[f64]) -> Result<Option<Stop>> {
        if iteration.iteration == 0 {
            self.initial_cost = iteration.cost;
        }
        Ok(self.context.stop.get())
    }
}

impl DenseEvaluator for PartEvaluator<'_, '_> {
    fn gram(at: &PartLinearization) -> &Gram {
        &at.gram
    }

    fn triangle(at: &PartLinearization) -> Option<&Triangle> {
        at.has_triangle.then_some(&at.triangle)
    }

    fn triangularize<'a>(
        &mut self,
        _: &[f64],
        at: &'a mut PartLinearization,
    ) -> Result<&'a Triangle> {
        if !std::mem::replace(&mut at.has_triangle, true) {
            let n = self.space.tangent.len();
            at.triangle.reset(n);
            self.dense_rows(&at.values, &at.residuals)
                .for_blocks(n, self.scratch, |block| at.triangle.fold(block));
        }
        Ok(&at.triangle)
    }
}

impl BlockEvaluator for PartEvaluator<'_, '_> {
    fn with_jacobian<R>(
        &self,
        at: &PartLinearization,
        visit: impl FnOnce(BlockJacobian) -> R,
    ) -> R {
        let structure =
            self.structure.as_ref().expect("a sparse system is planned with its structure");
        let jacobian = Jacobian::stored(structure, &at.values);
        visit(BlockJacobian { team: &Team::SOLO, jacobian, residuals: &at.residuals })
    }
}
