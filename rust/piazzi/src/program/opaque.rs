//! Calls the costs that were not traced, and moves their results into the Jacobian.

use super::evaluator::{Evaluator, Output, Point};
use super::layout::Layout;
use super::segment::{Kernel, Placement, Role, Segment};
use crate::error::Result;
use crate::id::ResidualBlockId;
use crate::model::{
    Batch, BatchBuffers, CostValue, GradientChecker, Group, NumericDiffOptions, Schedule,
    to_tangent,
};
use crate::runtime::memory::zeroed_vec;
use std::ops::Range;

/// Members of a group that are evaluated on the calling thread, before the threaded pass.
pub(super) struct Stage {
    pub group: u32,
    pub members: Vec<u32>,
    /// For each argument, whether any member needs its derivative.
    pub wanted: Vec<bool>,
    /// Whether the cost must be called with all these members at once.
    pub is_whole: bool,
}

impl Stage {
    /// Finds or adds the stage for a segment. A vectorized cost has one for all its segments.
    pub fn enlist(
        stages: &mut Vec<Self>,
        group: &Group,
        segment: &Segment,
        layout: &Layout,
    ) -> Kernel {
        if group.cost().schedule() != Schedule::Whole {
            stages.push(Self {
                group: segment.group,
                members: segment.members.clone(),
                wanted: segment.wanted(),
                is_whole: false,
            });
            return Kernel::Staged {
                stage: stages.len() - 1,
                places: (0..segment.members.len() as u32).collect(),
            };
        }
        let stage =
            stages.iter().position(|stage| stage.group == segment.group).unwrap_or_else(|| {
                let selected =
                    layout.rows.iter().find(|(key, _)| layout.is_subset && *key == segment.group);
                let members = selected.map_or_else(
                    || group.members().map(|member| member as u32).collect(),
                    |(_, members)| members.clone(),
                );
                stages.push(Self {
                    group: segment.group,
                    members,
                    wanted: vec![false; segment.roles.len()],
                    is_whole: true,
                });
                stages.len() - 1
            });
        let Self { members, wanted, .. } = &mut stages[stage];
        segment.cell_order.iter().for_each(|&argument| wanted[argument] = true);
        Kernel::Staged {
            stage,
            places: segment
                .members
                .iter()
                .map(|member| members.partition_point(|other| other < member) as u32)
                .collect(),
        }
    }
}

impl Segment {
    pub fn wanted(&self) -> Vec<bool> {
        self.roles.iter().map(|&role| role != Role::Constant).collect()
    }

    /// Writes a member's results, which are those at `place` in `value`, to `output`.
    pub fn store(
        &self,
        point: &Point,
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
            let (ambient, tangent) =
                (program.state_range(column).len(), program.structure.column_range(column).len());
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

impl Evaluator<'_> {
    /// Calls `visit` for each stretch of `members` with one cost, and the arguments at `state`.
    fn for_batches(
        &self,
        state: &[f64],
        group: &Group,
        members: &[u32],
        mut visit: impl FnMut(Range<usize>, &Batch) -> Result<()>,
    ) -> Result<()> {
        let (mut buffers, mut start) = (BatchBuffers::default(), 0);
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
        let (height, sizes) =
            (group.cost().shape().num_residuals, &group.cost().shape().parameter_block_sizes);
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
