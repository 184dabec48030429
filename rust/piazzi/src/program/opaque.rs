//! Calls the costs that were not traced, and moves their results into the Jacobian.

use super::evaluator::{EvaluationPoint, ProgramEvaluator};
use super::inputs::Output;
use super::segment::{Placement, Role, Segment};
use crate::modelling::{
    Batch, BatchBuffers, CostValue, GradientChecker, Group, NumericDiffOptions, Schedule,
    to_tangent,
};
use piazzi_base::error::Result;
use piazzi_base::id::ResidualBlockId;
use piazzi_base::memory::zeroed_vec;
use std::ops::Range;

impl Segment {
    /// Writes a member's results, which are those at `place` in `value`, to `output`.
    pub fn store(
        &self,
        point: &EvaluationPoint,
        member: Placement,
        value: &CostValue,
        place: usize,
        output: &mut Output,
    ) {
        let program = point.evaluator.program;
        let position = member.position;
        let row = program.structure.row(self.rows[position] as usize);
        output.residuals[member.first_residual..][..row.height]
            .copy_from_slice(&value.residuals[place * row.height..][..row.height]);
        let Some(values) = &mut output.values else { return };
        let mut start = member.first_value;
        for &argument in &self.cell_order {
            let column = self.argument(position, argument);
            let ambient = program.state_range(column).len();
            let tangent = program.structure.column_range(column).len();
            let given =
                &value.jacobians[argument][place * row.height * ambient..][..row.height * ambient];
            let cell = &mut values[start..][..row.height * tangent];
            match self.roles[argument] {
                Role::Curved(_) => to_tangent(
                    given,
                    &point.plus_jacobians[program.jacobian_starts[column]..],
                    cell,
                    row.height,
                ),
                _ => cell.copy_from_slice(given),
            }
            start += cell.len();
        }
    }
}

impl ProgramEvaluator<'_> {
    /// Calls `visit` for each stretch of `members` with one cost, and the arguments at `state`.
    fn for_batches(
        &self,
        state: &[f64],
        group: &Group,
        members: &[u32],
        mut visit: impl FnMut(Range<usize>, &Batch) -> Result<()>,
    ) -> Result<()> {
        let mut buffers = BatchBuffers::default();
        let mut start = 0;
        let cost = |member: &u32| &group.run_of(*member as usize).cost;
        for members in members.chunk_by(|a, b| group.runs.len() == 1 || cost(a).is(cost(b))) {
            buffers.reset(group.cost().shape(), members.len())?;
            for &member in members {
                buffers.push(self.parameters, group, member as usize, |slot| {
                    Some(&state[self.program.state_range(self.program.column_of(slot)?)])
                });
            }
            buffers
                .with_batch(members.len(), |batch| visit(start..start + members.len(), batch))?;
            start += members.len();
        }
        Ok(())
    }

    /// The residuals of `members`, and their ambient Jacobians for the `wanted` arguments.
    pub(super) fn call(
        &self,
        state: &[f64],
        group: u32,
        members: &[u32],
        wanted: &[bool],
        with_jacobians: bool,
    ) -> Result<CostValue> {
        let group = &self.residuals.groups[&group];
        let height = group.cost().shape().num_residuals;
        let sizes = &group.cost().shape().parameter_block_sizes;
        let zeros =
            |width: usize| zeroed_vec(members.len() * height * width, "the results of a cost");
        let jacobians = sizes
            .iter()
            .zip(wanted)
            .map(|(&size, &wanted)| zeros(if wanted && with_jacobians { size } else { 0 }));
        let mut value =
            CostValue { residuals: zeros(1)?, jacobians: jacobians.collect::<Result<_>>()? };
        self.for_batches(state, group, members, |places, batch| {
            let rows = places.start * height..places.end * height;
            let mut jacobians: Vec<_> = value
                .jacobians
                .iter_mut()
                .zip(sizes)
                .map(|(all, size)| all.get_mut(rows.start * size..rows.end * size))
                .collect();
            group.run_of(members[places.start] as usize).cost.evaluate_batch(
                batch,
                &mut value.residuals[rows],
                &mut jacobians,
            )
        })?;
        Ok(value)
    }

    /// Compares every derivative at `state` with finite differences, and reports the first mismatch.
    pub(crate) fn check_gradients(
        &self,
        state: &[f64],
        options: &NumericDiffOptions,
        precision: f64,
    ) -> Result<Option<(ResidualBlockId, String)>> {
        let mut failure = None;
        for (&key, group) in &self.residuals.groups {
            let all: Vec<u32> = group.members().map(|member| member as u32).collect();
            for members in all.chunks(if group.cost().schedule() == Schedule::Whole {
                all.len()
            } else {
                4096
            }) {
                self.for_batches(state, group, members, |places, batch| {
                    if failure.is_some() {
                        return Ok(());
                    }
                    let member = |block: usize| members[places.start + block] as usize;
                    let manifold = |block: usize, argument: usize| {
                        let slot = group.blocks_of(member(block))[argument];
                        self.program
                            .column_of(slot)
                            .map(|_| self.parameters.blocks[slot as usize].manifold.as_ref())
                    };
                    let (block, results) =
                        GradientChecker::new(&group.run_of(member(0)).cost, options)?
                            .probe_batch(batch, manifold, precision)?;
                    failure = (!results.is_valid)
                        .then(|| (self.residuals.id(key, member(block)), results.error_log));
                    Ok(())
                })?;
            }
        }
        Ok(failure)
    }
}
