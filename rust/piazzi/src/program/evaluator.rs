//! Evaluates a program chunk by chunk: costs, then losses, then sums, while the chunk is in cache.

use super::inputs::{Inputs, Output};
use super::kernel::{Kernel, Stage};
use super::plan::Program;
use super::segment::{Placement, Segment};
use crate::modelling::{
    Correction, CostValue, Group, LossFunction, Parameters, Residuals, Schedule, compose,
    geman_mcclure,
};
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::{Buffer, split_lengths};
use piazzi_base::simd::simd;
use piazzi_base::threads::Team;
use piazzi_base::vectors::{all_finite, dot};
use piazzi_expr::Machine;
use piazzi_linear::{Chunk, Jacobian, Row, Source};
use std::ops::Range;

/// A program together with the problem that it was planned for.
#[derive(Clone, Copy)]
pub(crate) struct ProgramEvaluator<'a> {
    pub program: &'a Program,
    pub parameters: &'a Parameters,
    pub residuals: &'a Residuals,
    pub team: &'a Team,
    pub apply_loss: bool,
    /// See [`Correction::with_least_stiffness`].
    pub least_stiffness: f64,
}

/// What an evaluation at one state shares among its chunks.
pub(super) struct EvaluationPoint<'a> {
    pub evaluator: ProgramEvaluator<'a>,
    pub state: &'a [f64],
    pub plus_jacobians: &'a [f64],
    /// The results of each stage that has been called.
    staged: Vec<Option<CostValue>>,
}

/// The residuals and the Jacobian at one state, with losses and manifolds applied.
pub(crate) struct Linearization {
    /// Empty if they are not kept.
    pub residuals: Buffer,
    pub plus_jacobians: Vec<f64>,
    /// `None` if the Jacobian is computed again for each use.
    values: Option<Buffer>,
    state: Vec<f64>,
    least_stiffness: f64,
}

impl Linearization {
    pub fn new(program: &Program, store_jacobian: bool) -> Result<Self> {
        let structure = &program.structure;
        Ok(Self {
            residuals: Buffer::zeroed(structure.num_rows(), "the residuals")?,
            values: store_jacobian
                .then(|| Buffer::zeroed(structure.num_values(), "the Jacobian"))
                .transpose()?,
            ..Self::bare(program)
        })
    }

    /// One that keeps neither the Jacobian nor the residuals.
    pub fn bare(program: &Program) -> Self {
        Self {
            residuals: Buffer::default(),
            plus_jacobians: vec![0.0; program.curved.last().map_or(0, |last| last.jacobian.end)],
            values: None,
            state: Vec::new(),
            least_stiffness: 1.0,
        }
    }

    pub fn stores_jacobian(&self) -> bool {
        self.values.is_some()
    }

    /// The values of the Jacobian, or nothing if it is not stored.
    pub fn stored(&self) -> &[f64] {
        self.values.as_deref().unwrap_or_default()
    }

    pub fn stored_mut(&mut self) -> &mut [f64] {
        self.values.as_deref_mut().unwrap_or_default()
    }

    /// Lends out the Jacobian. One that is not stored needs a program that [is exact](Program::is_exact).
    pub fn with_jacobian<R>(
        &self,
        evaluator: ProgramEvaluator,
        visit: impl FnOnce(Jacobian) -> R,
    ) -> R {
        let structure = &evaluator.program.structure;
        match &self.values {
            Some(values) => visit(Jacobian::stored(structure, values)),
            None => visit(Jacobian::streamed(
                structure,
                &EvaluationPoint {
                    evaluator: ProgramEvaluator {
                        least_stiffness: self.least_stiffness,
                        ..evaluator
                    },
                    state: &self.state,
                    plus_jacobians: &self.plus_jacobians,
                    staged: Vec::new(),
                },
            )),
        }
    }
}

/// One thread's working memory.
#[derive(Default)]
struct Scratch {
    machine: Machine,
    residuals: Buffer,
    values: Buffer,
}

/// The next `len` values of those that are `kept`, or else as many of `scratch`.
fn next_or<'a>(
    kept: &'a mut Option<&mut [f64]>,
    scratch: &'a mut Buffer,
    len: usize,
    purpose: &str,
) -> Result<&'a mut [f64]> {
    match kept.as_mut().and_then(|kept| kept.split_off_mut(..len)) {
        Some(values) => Ok(values),
        None => scratch.ensure(len, purpose).map(|()| &mut scratch[..len]),
    }
}

impl Source for EvaluationPoint<'_> {
    fn stream(&self, chunks: Range<usize>, visit: &mut dyn FnMut(&Chunk, &[f64])) -> Result<()> {
        let mut scratch = Scratch::default();
        for index in chunks {
            let chunk = &self.evaluator.program.structure.chunks[index];
            self.evaluate_to_scratch(index, true, &mut scratch, None)?;
            visit(chunk, &scratch.values[..chunk.values.len()]);
        }
        Ok(())
    }
}

impl EvaluationPoint<'_> {
    fn evaluate_to_scratch(
        &self,
        chunk: usize,
        with_jacobian: bool,
        scratch: &mut Scratch,
        row_costs: Option<&mut [f64]>,
    ) -> Result<f64> {
        let structure = &self.evaluator.program.structure;
        let rows = structure.residual_range(&structure.chunks[chunk].rows);
        let len = structure.chunks[chunk].values.len();
        scratch.residuals.ensure(rows.len(), "the residuals")?;
        scratch.values.ensure(if with_jacobian { len } else { 0 }, "the Jacobian")?;
        let values = with_jacobian.then(|| &mut scratch.values[..len]);
        let mut output = Output { residuals: &mut scratch.residuals[..rows.len()], values };
        self.evaluate(chunk, &mut scratch.machine, &mut output, row_costs)
    }

    /// Calls the cost of `members` of the segment at `index`, and puts their residuals and Jacobians into `output`.
    pub(super) fn evaluate_members(
        &self,
        index: usize,
        members: &[Placement],
        machine: &mut Machine,
        output: &mut Output,
    ) -> Result<()> {
        let ProgramEvaluator { program, parameters, residuals, .. } = self.evaluator;
        let segment = &program.segments[index];
        if let Kernel::Traced(kernel) = &program.kernels[index] {
            let inputs = Inputs {
                parameters,
                residuals,
                state: self.state,
                plus_jacobians: self.plus_jacobians,
                state_starts: &program.state_starts,
                jacobian_starts: &program.jacobian_starts,
                curved: &program.curved,
            };
            return kernel.run(&inputs, segment, members, machine, output);
        }
        if let Kernel::Staged { stage, places } = &program.kernels[index]
            && let Some(value) = &self.staged[*stage]
        {
            segment.each(members).for_each(|member| {
                segment.store(self, member, value, places[member.position] as usize, output)
            });
            return Ok(());
        }
        let called: Vec<u32> =
            segment.each(members).map(|member| segment.members[member.position]).collect();
        let with_jacobians = output.values.is_some();
        let value = self.evaluator.call(
            self.state,
            segment.group,
            &called,
            &segment.wanted(),
            with_jacobians,
        )?;
        segment
            .each(members)
            .enumerate()
            .for_each(|(place, member)| segment.store(self, member, &value, place, output));
        Ok(())
    }

    /// Fills `output` and returns the chunk's cost. `row_costs` gets each row block's.
    fn evaluate(
        &self,
        chunk: usize,
        machine: &mut Machine,
        output: &mut Output,
        mut row_costs: Option<&mut [f64]>,
    ) -> Result<f64> {
        let ProgramEvaluator { program, residuals, .. } = self.evaluator;
        let pieces = program.pieces[chunk]
            .iter()
            .map(|(segment, positions)| (&program.segments[*segment as usize], positions.clone()));
        let first_row = program.structure.chunks[chunk].rows.start;
        let first_residual = program.structure.residual_start(first_row);
        let mut members = Vec::new();
        for (index, positions) in &program.pieces[chunk] {
            let rows = &program.segments[*index as usize].rows[..positions.end];
            let mut position = positions.start;
            while let rest @ [first, ..] = &rows[position..] {
                let is_unbroken = (rest[rest.len() - 1] - first) as usize + 1 == rest.len();
                let len = if is_unbroken {
                    rest.len()
                } else {
                    (*first..).zip(rest).take_while(|(next, row)| next == *row).count()
                };
                members.push(Placement {
                    position,
                    len,
                    first_residual: program.structure.residual_start(*first as usize)
                        - first_residual,
                    first_value: program.structure.value_start(*first as usize),
                });
                position += len;
            }
            self.evaluate_members(*index as usize, &members, machine, output)?;
            members.clear();
        }
        let has_loss = |(segment, _): (&Segment, _)| {
            let group = &residuals.groups[&segment.group];
            segment.runs.len() > 1
                || group.runs[segment.run(0)].loss.is_some()
                || !group.widths.is_empty()
        };
        if row_costs.is_none() && !(self.evaluator.apply_loss && pieces.clone().any(has_loss)) {
            return Ok(dot(output.residuals, output.residuals) / 2.0);
        }
        let mut total = 0.0;
        for (segment, positions) in pieces {
            let Group { runs, widths, .. } = &residuals.groups[&segment.group];
            let len = segment.row_len;
            simd!(|_| {
                for position in positions {
                    let index = segment.rows[position] as usize;
                    let row = program.structure.row(index);
                    let residuals =
                        &mut output.residuals[row.first_residual - first_residual..][..row.height];
                    let values =
                        output.values.as_mut().map(|values| &mut values[row.first_value..][..len]);
                    let loss = runs[segment.run(position)].loss.as_deref();
                    let cost = robustify(
                        loss.filter(|_| self.evaluator.apply_loss),
                        widths
                            .get(segment.members[position] as usize)
                            .copied()
                            .filter(|width| width.is_finite()),
                        self.evaluator.least_stiffness,
                        row,
                        residuals,
                        values,
                    )?;
                    total += cost;
                    if let Some(row_costs) = &mut row_costs {
                        row_costs[index - first_row] = cost;
                    }
                }
                Ok::<_, Error>(())
            })?;
        }
        Ok(total)
    }
}

/// The cost of a row block. If its Jacobian `values` are given, corrects them and the residuals for the loss,
/// and for the one of [this `width`](Group::widths) on top of it.
#[inline(always)]
pub(super) fn robustify(
    loss: Option<&dyn LossFunction>,
    width: Option<f64>,
    least_stiffness: f64,
    row: Row,
    residuals: &mut [f64],
    values: Option<&mut [f64]>,
) -> Result<f64> {
    let square = residuals.iter().fold(0.0, |sum, r| sum + r * r);
    if let Some(width) = width.filter(|&width| width == 0.0 || !square.is_finite()) {
        // A block that cannot be evaluated is infinitely far out, where that loss is flat.
        residuals.fill(0.0);
        values.into_iter().for_each(|values| values.fill(0.0));
        return Ok(width / 2.0);
    }
    let own = match (loss, width) {
        (Some(loss), _) => Correction::evaluate(loss, square)?,
        (None, Some(_)) => [square, 1.0, 0.0],
        (None, None) => return Ok(square / 2.0),
    };
    let derivatives = width.map_or(own, |width| compose(geman_mcclure(own[0], width), own));
    let correction = Correction::with_least_stiffness(derivatives, square, least_stiffness);
    if let Some(values) = values {
        correction.apply(residuals, values, row.widths());
    }
    Ok(correction.value / 2.0)
}

impl<'a> ProgramEvaluator<'a> {
    /// Whether no user's code that runs within the chunks asks for the calling thread.
    pub fn is_parallel(&self) -> bool {
        self.program.segments.iter().zip(&self.program.kernels).all(|(segment, kernel)| {
            let group = &self.residuals.groups[&segment.group];
            let runs =
                segment.runs.chunk_by(|a, b| a == b).map(|same| &group.runs[same[0] as usize]);
            let calls_here = matches!(kernel, Kernel::Traced(kernel)
                if group.cost().schedule() != Schedule::Parallel
                    || (kernel.has_guards() && self.program.has_serial_manifold));
            !calls_here && runs.filter_map(|run| run.loss.as_ref()).all(|loss| loss.is_parallel())
        })
    }

    fn point<'b>(
        &self,
        state: &'b [f64],
        plus_jacobians: &'b [f64],
        with_jacobians: bool,
    ) -> Result<EvaluationPoint<'b>>
    where
        'a: 'b,
    {
        self.point_with_stages(state, plus_jacobians, with_jacobians, |_| true)
    }

    /// Calls the stages that are `wanted` now. The members of the others are called as they are needed.
    pub(super) fn point_with_stages<'b>(
        &self,
        state: &'b [f64],
        plus_jacobians: &'b [f64],
        with_jacobians: bool,
        wanted: impl Fn(&Stage) -> bool,
    ) -> Result<EvaluationPoint<'b>>
    where
        'a: 'b,
    {
        let staged = self.program.stages.iter().map(|stage| {
            let call =
                || self.call(state, stage.group, &stage.members, &stage.wanted, with_jacobians);
            wanted(stage).then(call).transpose()
        });
        Ok(EvaluationPoint {
            evaluator: *self,
            state,
            plus_jacobians,
            staged: staged.collect::<Result<_>>()?,
        })
    }

    /// The cost at `state`, which is not finite if it cannot be evaluated. `row_costs`, if given,
    /// gets that of each row block.
    pub fn cost(&self, state: &[f64], row_costs: Option<&mut [f64]>) -> Result<f64> {
        let structure = &self.program.structure;
        let point = self.point(state, &[], false)?;
        let mut outputs = row_costs.map(|costs| {
            split_lengths(
                costs,
                structure.portions.iter().map(|portion| structure.span(portion).rows.len()),
            )
        });
        let portions = structure
            .portions
            .iter()
            .map(|portion| (portion.clone(), outputs.as_mut().and_then(Iterator::next)));
        let costs = self.team.unless_serial(self.is_parallel()).try_map(
            portions,
            |(chunks, mut row_costs)| {
                let mut scratch = Scratch::default();
                let cost = |chunk: usize| {
                    let row_costs = row_costs.as_mut().and_then(|costs| {
                        costs.split_off_mut(..structure.chunks[chunk].rows.len())
                    });
                    point.evaluate_to_scratch(chunk, false, &mut scratch, row_costs)
                };
                chunks.map(cost).sum::<Result<f64>>()
            },
        )?;
        Ok(costs.iter().sum())
    }

    /// Linearizes at `state`, and sets the gradient and each column's squared norm. Returns the cost,
    /// or NaN if anything is not finite.
    pub fn linearize(
        &self,
        state: &[f64],
        linearization: &mut Linearization,
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<f64> {
        let structure = &self.program.structure;
        self.program.space().plus_jacobians(self.team, state, &mut linearization.plus_jacobians)?;
        if !linearization.stores_jacobian() {
            state.clone_into(&mut linearization.state);
            linearization.least_stiffness = self.least_stiffness;
        }
        let point = self.point(state, &linearization.plus_jacobians, true)?;
        let spans = || structure.portions.iter().map(|portion| structure.span(portion));
        let mut stored = linearization
            .values
            .as_mut()
            .map(|values| split_lengths(values, spans().map(|span| span.values.len())));
        let mut kept = (!linearization.residuals.is_empty()).then(|| {
            split_lengths(
                &mut linearization.residuals,
                spans().map(|span| structure.residual_range(&span.rows).len()),
            )
        });
        let outputs = spans().map(|_| {
            (kept.as_mut().and_then(Iterator::next), stored.as_mut().and_then(Iterator::next))
        });
        let team = self.team.unless_serial(self.is_parallel());
        let costs = structure.accumulate(
            team,
            [gradient, squares],
            outputs,
            |(mut residuals, mut stored), chunks, [gradient, squares]| {
                let mut scratch = Scratch::default();
                let mut cost = 0.0;
                for index in chunks {
                    let chunk = &structure.chunks[index];
                    let rows = structure.residual_range(&chunk.rows);
                    let len = chunk.values.len();
                    let residuals = next_or(
                        &mut residuals,
                        &mut scratch.residuals,
                        rows.len(),
                        "the residuals",
                    )?;
                    let values = next_or(&mut stored, &mut scratch.values, len, "the Jacobian")?;
                    cost += point.evaluate(
                        index,
                        &mut scratch.machine,
                        &mut Output { residuals, values: Some(values) },
                        None,
                    )?;
                    for run in structure.runs(chunk.rows.clone()) {
                        for stripe in run.stripes(values) {
                            let column = stripe.first_column();
                            stripe.add_gradient_and_squares(
                                &residuals[run.residuals(rows.start)],
                                gradient.around(column),
                                squares.around(column).values,
                            );
                        }
                    }
                }
                Ok(cost)
            },
        )?;
        let cost: f64 = costs.iter().sum();
        Ok(if cost.is_finite() && all_finite(gradient) && all_finite(squares) {
            cost
        } else {
            f64::NAN
        })
    }

    /// Says why the evaluation at `state` is not finite.
    pub fn explain_failure(&self, state: &[f64], with_jacobian: bool) -> Result<String> {
        let structure = &self.program.structure;
        let ids = self.program.row_ids(self.residuals);
        let mut plus_jacobians = Linearization::bare(self.program).plus_jacobians;
        self.program.space().plus_jacobians(self.team, state, &mut plus_jacobians)?;
        let mut scratch = Scratch::default();
        let mut first = None::<(usize, String)>;
        for apply_loss in [false, true] {
            let point = ProgramEvaluator { apply_loss: apply_loss && self.apply_loss, ..*self }
                .point(state, &plus_jacobians, with_jacobian)?;
            for (index, chunk) in structure.chunks.iter().enumerate() {
                let mut costs = vec![0.0; chunk.rows.len()];
                point.evaluate_to_scratch(index, with_jacobian, &mut scratch, Some(&mut costs))?;
                for (index, cost) in chunk.rows.clone().zip(costs) {
                    let row = structure.row(index);
                    let residuals = &scratch.residuals
                        [row.first_residual - structure.residual_start(chunk.rows.start)..]
                        [..row.height];
                    let bad = |values: &[f64]| {
                        values
                            .iter()
                            .position(|value| !(value * value).is_finite())
                            .map(|at| (at, values[at]))
                    };
                    let in_jacobian = || {
                        row.cells(&scratch.values).find_map(|cell| {
                            let (at, value) = bad(cell.values)?;
                            let block = self.parameters.id(self.program.columns[cell.block]);
                            Some(format!(
                                ", row {}: the derivative by coordinate {} of {block} is {value:e}",
                                at / cell.width,
                                at % cell.width
                            ))
                        })
                    };
                    let found = match apply_loss {
                        true => (!cost.is_finite()).then(|| {
                            ": its loss is not finite, or has a negative slope".to_string()
                        }),
                        false => bad(residuals)
                            .map(|(at, value)| format!(", row {at}: the residual is {value:e}"))
                            .or_else(|| with_jacobian.then(in_jacobian)?),
                    };
                    if let Some(found) = found.filter(|_| {
                        first.as_ref().is_none_or(|(known, _)| ids[index] < ids[*known])
                    }) {
                        first = Some((index, found));
                    }
                }
            }
            if let Some((index, found)) = first {
                return Ok(format!("{}{found}. Check its data and starting values", ids[index]));
            }
        }
        Ok("the sum of squares overflows, or a cost gave different results for the same arguments"
            .into())
    }
}
