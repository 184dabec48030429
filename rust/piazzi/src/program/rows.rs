//! Puts the rows of a layout in order, and sorts them into segments.

use super::layout::{CONSTANT, Layout};
use super::segment::{Role, Segment};
use crate::modelling::{Group, Parameters, Residuals};
use piazzi_base::error::Result;
use piazzi_base::lists::Lists;
use piazzi_base::simd::specialize;
use piazzi_linear::{Structure, StructureBuilder};
use rustc_hash::FxHashMap;

/// The rows that are laid out at a time. Their blocks stay in the cache between the passes over them.
const STRETCH_LEN: usize = 1024;
/// So many segments get room for all members of their group. That takes no memory until it is used, and saves
/// copying a large segment as it grows.
const ROOMY_SEGMENTS: usize = 64;

/// How a parameter slot takes part in the rows that use it.
#[derive(Clone, Copy)]
struct Usage {
    /// Equal for slots that have the same role, and are both leading or both not.
    form: u32,
    /// Its entry in [`Segment::arguments`].
    argument: u32,
}

struct RowLayout<'a> {
    layout: &'a Layout,
    column_of: &'a [u32],
    column_roles: &'a [Role],
    usages: Vec<Usage>,
    builder: StructureBuilder,
    num_rows: u32,
    segments: Vec<Segment>,
    /// The segment for a group's place in the layout followed by the forms of its arguments.
    known: FxHashMap<Vec<u32>, usize>,
    key: Vec<u32>,
    cells: Vec<u32>,
}

pub(super) fn lay_out_rows(
    parameters: &Parameters,
    residuals: &Residuals,
    layout: &Layout,
    column_of: &[u32],
    column_roles: &[Role],
    portions: usize,
) -> Result<(Structure, Vec<Segment>)> {
    let groups: Vec<&Group> = layout.rows.iter().map(|(key, _)| &residuals.groups[key]).collect();
    let num_cells = layout
        .rows
        .iter()
        .zip(&groups)
        .map(|((_, members), group)| members.len() * group.arity())
        .sum();
    let widths = layout.columns.iter().map(|&slot| parameters.blocks[slot as usize].tangent_size());
    let usages = parameters.blocks.iter().zip(column_of).map(|(block, &column)| {
        let role = match column_roles.get(column as usize) {
            None | Some(Role::Constant) => return Usage { form: CONSTANT, argument: block.offset },
            Some(Role::Flat) => 0,
            Some(Role::Curved(chart)) => 1 + chart,
        };
        Usage {
            form: 2 * role + u32::from((column as usize) < layout.num_leading),
            argument: column,
        }
    });
    let mut rows = RowLayout {
        layout,
        column_of,
        column_roles,
        usages: usages.collect(),
        builder: StructureBuilder::new(
            widths,
            layout.num_leading,
            layout.num_rows(),
            num_cells,
            portions,
        )?,
        num_rows: 0,
        segments: Vec::new(),
        known: FxHashMap::default(),
        key: Vec::new(),
        cells: Vec::new(),
    };
    match sort_by_leading(residuals, layout, column_of) {
        None => {
            for (place, (_, members)) in layout.rows.iter().enumerate() {
                rows.add(place, groups[place], members)?;
            }
        }
        Some(sorted) => {
            let mut members = Vec::new();
            for alike in
                sorted.chunks(STRETCH_LEN).flat_map(|rows| rows.chunk_by(|a, b| a.0 == b.0))
            {
                members.clear();
                members.extend(alike.iter().map(|(_, member)| member));
                let place = alike[0].0 as usize;
                rows.add(place, groups[place], &members)?;
            }
        }
    }
    let RowLayout { builder, mut segments, .. } = rows;
    let structure = builder.finish();
    for segment in &mut segments {
        segment.height = structure.row(segment.rows[0] as usize).height;
        segment.row_len = structure.row_len(segment.rows[0] as usize);
        let group = &residuals.groups[&segment.group];
        let members =
            &segment.members[..if group.runs.len() == 1 { 1 } else { segment.members.len() }];
        segment.runs =
            members.iter().map(|&member| group.run_index(member as usize) as u32).collect();
    }
    Ok((structure, segments))
}

/// The rows as `(place in the layout's list of groups, member)`, sorted by their leading column, unless the layout
/// has them in that order already.
fn sort_by_leading(
    residuals: &Residuals,
    layout: &Layout,
    column_of: &[u32],
) -> Option<Vec<(u32, u32)>> {
    if layout.num_leading == 0 {
        return None;
    }
    let leading = |slots: &[u32]| {
        slots.iter().fold(layout.num_leading as u32, |key, &slot| key.min(column_of[slot as usize]))
    };
    let mut last = 0;
    let mut is_sorted = true;
    layout.for_slots(residuals, |slots| {
        is_sorted &= std::mem::replace(&mut last, leading(slots)) <= last
    });
    if is_sorted {
        return None;
    }
    let mut keys = Vec::with_capacity(layout.num_rows());
    layout.for_slots(residuals, |slots| keys.push(leading(slots)));
    let mut rest = &keys[..];
    let groups: Vec<_> = (0u32..)
        .zip(&layout.rows)
        .map(|(place, (_, members))| {
            (place, members, rest.split_off(..members.len()).unwrap_or_default())
        })
        .collect();
    let keyed = groups.iter().flat_map(|&(place, members, keys)| {
        members.iter().zip(keys).map(move |(&member, &key)| (key as usize, (place, member)))
    });
    Some(Lists::new(layout.num_leading + 1, keyed).into_items())
}

impl RowLayout<'_> {
    /// Appends `members` of the group at `place` in the layout.
    fn add(&mut self, place: usize, group: &Group, mut members: &[u32]) -> Result<()> {
        let arity = group.arity();
        while let Some(&first) = members.first() {
            let index = self.segment_of(place, group.blocks_of(first as usize));
            let segment = &mut self.segments[index];
            let usages = &self.usages[..];
            let first_argument = segment.arguments.len();
            let len = specialize!(arity in [1, 2, 3] => {
                let slots = |member: u32| &group.blocks[member as usize * arity..][..arity];
                let forms = &self.key[1..][..arity];
                let is_alike = |&&member: &&u32| {
                    slots(member).iter().zip(forms).all(|(&slot, &form)| usages[slot as usize].form == form)
                };
                let len = members.iter().take(STRETCH_LEN).take_while(is_alike).count();
                segment.arguments.resize(first_argument + len * arity, 0);
                let arguments = &mut segment.arguments[first_argument..];
                for (arguments, &member) in arguments.chunks_exact_mut(arity).zip(members) {
                    for (argument, &slot) in arguments.iter_mut().zip(slots(member)) {
                        *argument = usages[slot as usize].argument;
                    }
                }
                let num_cells = segment.cell_order.len();
                self.cells.resize(len * num_cells, 0);
                for (cell, &argument) in segment.cell_order.iter().enumerate() {
                    for (row, arguments) in arguments.chunks_exact(arity).enumerate() {
                        self.cells[row * num_cells + cell] = arguments[argument];
                    }
                }
                len
            });
            segment.members.extend_from_slice(members.split_off(..len).unwrap_or_default());
            segment.rows.extend(self.num_rows..self.num_rows + len as u32);
            self.num_rows += len as u32;
            self.builder.extend(len, group.cost().shape().num_residuals, &self.cells)?;
        }
        Ok(())
    }

    /// Finds or adds the segment for a row with these parameter `slots`, and leaves its key in `self.key`.
    fn segment_of(&mut self, place: usize, slots: &[u32]) -> usize {
        self.key.clear();
        self.key.push(place as u32);
        self.key.extend(slots.iter().map(|&slot| self.usages[slot as usize].form));
        if let Some(&index) = self.known.get(&self.key) {
            return index;
        }
        let columns = || slots.iter().map(|&slot| self.column_of[slot as usize] as usize);
        let roles: Vec<Role> = columns()
            .map(|column| self.column_roles.get(column).copied().unwrap_or(Role::Constant))
            .collect();
        let leader = columns().position(|column| column < self.layout.num_leading);
        let others = (0..roles.len())
            .filter(|&argument| roles[argument] != Role::Constant && Some(argument) != leader);
        let (group, members) = &self.layout.rows[place];
        let mut segment = Segment {
            group: *group,
            cell_order: leader.into_iter().chain(others).collect(),
            roles,
            height: 0,
            row_len: 0,
            members: Vec::new(),
            rows: Vec::new(),
            arguments: Vec::new(),
            runs: Vec::new(),
        };
        if self.segments.len() < ROOMY_SEGMENTS {
            segment.members.reserve(members.len());
            segment.rows.reserve(members.len());
            segment.arguments.reserve(members.len() * slots.len());
        }
        self.known.insert(self.key.clone(), self.segments.len());
        self.segments.push(segment);
        self.segments.len() - 1
    }
}
