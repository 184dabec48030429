//! Turns a layout into a program: the Jacobian's structure, and the code that fills it.

use super::inputs::Curved;
use super::kernel::{Kernel, Stage};
use super::layout::{CONSTANT, Layout};
use super::segment::{Role, Segment, chart_of};
use super::traced::TracedKernel;
use crate::error::Result;
use crate::expr::Chart;
use crate::id::ResidualBlockId;
use crate::linear::{Structure, StructureBuilder};
use crate::model::{CostKind, Group, Parameters, Residuals, Schedule};
use crate::runtime::lists::Lists;
use crate::runtime::threads::Team;
use rustc_hash::FxHashMap;
use std::ops::Range;
use std::sync::Arc;

/// Everything about evaluating a problem that depends on its structure alone.
///
/// The *state* is the values of the variable blocks in the order of the columns. Data, losses and
/// constant blocks are read from the problem at each evaluation, so they may change in between.
pub(crate) struct Program {
    /// The parameter slot of each column block.
    pub columns: Vec<u32>,
    pub structure: Structure,
    /// Whether all costs are traced or built in. Then their derivatives are right to rounding, and
    /// evaluating again is cheap and runs no code of the user's but losses.
    pub is_exact: bool,
    pub(super) column_of: Vec<u32>,
    pub(super) state_starts: Vec<u32>,
    pub(super) curved: Vec<Curved>,
    /// Whether a manifold asks to be called from the calling thread.
    pub(super) has_serial_manifold: bool,
    /// Where each column block's plus Jacobian starts, if any block has one.
    pub(super) jacobian_starts: Vec<usize>,
    pub(super) segments: Vec<Segment>,
    /// One for each segment.
    pub(super) kernels: Vec<Kernel>,
    /// For each chunk: the segments with rows in it, and the positions of those rows.
    pub(super) pieces: Vec<Vec<(u32, Range<usize>)>>,
    pub(super) stages: Vec<Stage>,
}

impl Program {
    pub fn new(
        parameters: &Parameters,
        residuals: &Residuals,
        layout: Layout,
        team: &Team,
    ) -> Result<Self> {
        let column_of = layout.column_of(parameters.blocks.len());
        let mut state_starts = vec![0];
        let mut roles = Vec::with_capacity(layout.columns.len());
        let mut curved = Vec::<Curved>::new();
        let mut charts = Vec::<Chart>::new();
        let mut known = FxHashMap::default();
        for (column, block) in
            layout.columns.iter().map(|&slot| &parameters.blocks[slot as usize]).enumerate()
        {
            state_starts.push(state_starts[column] + block.size);
            let Some(manifold) = &block.manifold else {
                roles.push(Role::Flat);
                continue;
            };
            roles.push(*known.entry(Arc::as_ptr(manifold).addr()).or_insert_with(|| {
                let chart = chart_of(manifold.as_ref());
                Role::Curved(charts.iter().position(|other| *other == chart).unwrap_or_else(|| {
                    charts.push(chart);
                    charts.len() - 1
                }) as u32)
            }));
            let start = curved.last().map_or(0, |last| last.jacobian.end);
            curved.push(Curved {
                column,
                manifold: manifold.clone(),
                jacobian: start..start + block.size as usize * block.tangent_size(),
            });
        }
        let mut jacobian_starts = vec![0; if curved.is_empty() { 0 } else { roles.len() }];
        curved.iter().for_each(|block| jacobian_starts[block.column] = block.jacobian.start);

        let (structure, segments) =
            lay_out_rows(parameters, residuals, &layout, &column_of, &roles, team.parts())?;
        let mut kernels = team.try_map(&segments, |segment| {
            let group = &residuals.groups[&segment.group];
            match group.cost().kind() {
                CostKind::Traced(_) => TracedKernel::new(group, segment, &charts)
                    .map(|kernel| Kernel::Traced(Box::new(kernel))),
                CostKind::Opaque(_) => Ok(Kernel::Called),
            }
        })?;
        let mut stages = Vec::new();
        for (segment, kernel) in segments.iter().zip(&mut kernels) {
            let group = &residuals.groups[&segment.group];
            let is_staged =
                matches!(kernel, Kernel::Called) && group.cost().schedule() != Schedule::Parallel;
            if is_staged {
                *kernel = Stage::enlist(&mut stages, group, segment, &layout);
            }
        }
        let pieces = cut_into_pieces(&structure, &segments);
        Ok(Self {
            is_exact: layout.rows.iter().all(|(key, _)| residuals.groups[key].cost().is_exact()),
            columns: layout.columns,
            structure,
            column_of,
            state_starts,
            has_serial_manifold: curved.iter().any(|block| !block.manifold.is_parallel()),
            curved,
            jacobian_starts,
            segments,
            kernels,
            pieces,
            stages,
        })
    }

    /// The column block of a parameter slot.
    pub fn column_of(&self, slot: u32) -> Option<usize> {
        self.column_of
            .get(slot as usize)
            .filter(|&&column| column != CONSTANT)
            .map(|&column| column as usize)
    }

    /// The residual block of each row block.
    pub fn row_ids(&self, residuals: &Residuals) -> Vec<ResidualBlockId> {
        let of_segment = |segment: &Segment| -> Vec<_> {
            segment
                .rows
                .iter()
                .zip(&segment.members)
                .map(|(&row, &member)| (row, residuals.id(segment.group, member as usize)))
                .collect()
        };
        let mut ids: Vec<_> = self.segments.iter().flat_map(of_segment).collect();
        ids.sort_by_key(|(row, _)| *row);
        ids.into_iter().map(|(_, id)| id).collect()
    }

    /// Whether a cost must be called with all its residual blocks at once.
    pub fn has_whole_stage(&self) -> bool {
        self.stages.iter().any(|stage| stage.is_whole)
    }
}

/// The rows as `(place in the layout's list of groups, member)`, sorted by their leading column.
fn sort_rows(residuals: &Residuals, layout: &Layout, column_of: &[u32]) -> Vec<(u32, u32)> {
    let rows = (0u32..)
        .zip(&layout.rows)
        .flat_map(|(group, (_, members))| members.iter().map(move |&member| (group, member)));
    if layout.num_leading == 0 {
        let mut sorted = Vec::with_capacity(layout.num_rows());
        rows.for_each(|row| sorted.push(row));
        return sorted;
    }
    let leading = layout.num_leading as u32;
    let key = |slots: &[u32]| {
        slots.iter().fold(leading, |key, &slot| key.min(column_of[slot as usize])) as usize
    };
    let keyed = layout.slots(residuals).map(key).zip(rows);
    Lists::new(layout.num_leading + 1, keyed).into_items()
}

fn lay_out_rows(
    parameters: &Parameters,
    residuals: &Residuals,
    layout: &Layout,
    column_of: &[u32],
    column_roles: &[Role],
    parts: usize,
) -> Result<(Structure, Vec<Segment>)> {
    let groups: Vec<&Group> = layout.rows.iter().map(|(key, _)| &residuals.groups[key]).collect();
    let num_cells = layout
        .rows
        .iter()
        .zip(&groups)
        .map(|((_, members), group)| members.len() * group.arity())
        .sum();
    let widths = layout.columns.iter().map(|&slot| parameters.blocks[slot as usize].tangent_size());
    let mut builder =
        StructureBuilder::new(widths, layout.num_leading, layout.num_rows(), num_cells, parts)?;
    let mut segments = Vec::<Segment>::new();
    let mut known = FxHashMap::default();
    // For each group, the form and the segment of its last row, which the next most likely shares.
    let mut recent = vec![(Vec::new(), None, 0); groups.len()];
    let mut cells = Vec::new();
    let mut last_row: Option<(u32, &[u32])> = None;
    for (row, (place, member)) in (0u32..).zip(sort_rows(residuals, layout, column_of)) {
        let group = groups[place as usize];
        let recent = &mut recent[place as usize];
        let slots = group.blocks_of(member as usize);
        // The many observations of one block usually follow one another.
        let repeats = |(last, known): (u32, &[u32])| last == place && known.iter().eq(slots);
        if last_row.replace((place, slots)).is_some_and(repeats) {
            let segment = &mut segments[recent.2];
            segment.members.push(member);
            segment.rows.push(row);
            let start = segment.arguments.len() - slots.len();
            (start..start + slots.len())
                .for_each(|index| segment.arguments.push(segment.arguments[index]));
            builder.push(group.cost().shape().num_residuals, &cells)?;
            continue;
        }
        let role = |&slot: &u32| {
            column_roles.get(column_of[slot as usize] as usize).copied().unwrap_or(Role::Constant)
        };
        let leader =
            slots.iter().position(|&slot| (column_of[slot as usize] as usize) < layout.num_leading);
        if recent.1 != leader || !slots.iter().map(role).eq(recent.0.iter().copied()) {
            let roles: Vec<Role> = slots.iter().map(role).collect();
            let segment = *known.entry((place, roles.clone(), leader)).or_insert_with(|| {
                let others = (0..roles.len()).filter(|&argument| {
                    roles[argument] != Role::Constant && Some(argument) != leader
                });
                // Reserving takes no memory until it is used, and saves copying a large segment.
                let most =
                    if segments.len() < 64 { layout.rows[place as usize].1.len() } else { 0 };
                segments.push(Segment {
                    group: layout.rows[place as usize].0,
                    cell_order: leader.into_iter().chain(others).collect(),
                    members: Vec::with_capacity(most),
                    rows: Vec::with_capacity(most),
                    arguments: Vec::with_capacity(most * roles.len()),
                    roles: roles.clone(),
                    runs: Vec::new(),
                });
                segments.len() - 1
            });
            *recent = (roles, leader, segment);
        }
        let segment = &mut segments[recent.2];
        segment.members.push(member);
        segment.rows.push(row);
        segment.arguments.extend(slots.iter().map(|&slot| match column_of[slot as usize] {
            CONSTANT => parameters.blocks[slot as usize].offset,
            column => column,
        }));
        cells.clear();
        cells
            .extend(segment.cell_order.iter().map(|&argument| column_of[slots[argument] as usize]));
        builder.push(group.cost().shape().num_residuals, &cells)?;
    }
    for segment in &mut segments {
        let group = &residuals.groups[&segment.group];
        let members =
            &segment.members[..if group.runs.len() == 1 { 1 } else { segment.members.len() }];
        segment.runs =
            members.iter().map(|&member| group.run_index(member as usize) as u32).collect();
    }
    Ok((builder.finish(), segments))
}

fn cut_into_pieces(structure: &Structure, segments: &[Segment]) -> Vec<Vec<(u32, Range<usize>)>> {
    let mut pieces = vec![Vec::new(); structure.chunks.len()];
    for (index, segment) in (0u32..).zip(segments) {
        let mut start = 0;
        while let Some(&row) = segment.rows.get(start) {
            let chunk = structure.chunks.partition_point(|chunk| chunk.rows.end <= row as usize);
            let end = segment
                .rows
                .partition_point(|&row| (row as usize) < structure.chunks[chunk].rows.end);
            pieces[chunk].push((index, start..end));
            start = end;
        }
    }
    pieces
}
