//! Turns a layout into a program: the Jacobian's structure, and the code that fills it.

use super::inputs::Curved;
use super::kernel::{Kernel, Stage};
use super::layout::{CONSTANT, Layout};
use super::rows::lay_out_rows;
use super::segment::{Role, Segment, chart_of};
use super::traced::TracedKernel;
use crate::modelling::{CostKind, Parameters, Residuals, Schedule};
use piazzi_base::error::{Error, Result};
use piazzi_base::id::ResidualBlockId;
use piazzi_base::threads::Team;
use piazzi_expr::Chart;
use piazzi_linear::Structure;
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
    /// Whether some cost has finite differences for derivatives.
    pub is_numeric: bool,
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

/// Work that keeps a second thread busy while a program is planned.
pub(crate) struct OtherPlanning<'a> {
    /// Runs while the rows are laid out.
    pub independent: &'a (dyn Fn() + Sync),
    /// Runs while the kernels are compiled.
    pub on_structure: &'a mut (dyn FnMut(&Structure) -> Result<()> + Send),
}

impl Program {
    pub fn new(
        parameters: &Parameters,
        residuals: &Residuals,
        layout: Layout,
        team: &Team,
    ) -> Result<Self> {
        Self::plan(parameters, residuals, &layout, team, None)
    }

    /// As [`Program::new`]. For a solve, which has other planning to do beside this, the code for the Jacobian is
    /// made right away.
    pub fn plan(
        parameters: &Parameters,
        residuals: &Residuals,
        layout: &Layout,
        team: &Team,
        solve: Option<OtherPlanning>,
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

        let lay_out =
            || lay_out_rows(parameters, residuals, layout, &column_of, &roles, team.portions());
        let (structure, segments) = match &solve {
            Some(other) => team.join(lay_out, other.independent).0?,
            None => lay_out()?,
        };
        let is_for_solve = solve.is_some();
        let compile = |segment: &Segment| {
            let group = &residuals.groups[&segment.group];
            let CostKind::Traced(_) = group.cost().kind() else { return Ok(Kernel::Called) };
            let kernel = Box::new(TracedKernel::new(group, segment, &charts)?);
            if is_for_solve {
                kernel.native_code(segment, true);
            }
            Ok::<_, Error>(Kernel::Traced(kernel))
        };
        let compile_all = || team.try_map(&segments, compile);
        let mut kernels = match solve {
            Some(other) => {
                let (outcome, kernels) =
                    team.join(|| (other.on_structure)(&structure), compile_all);
                kernels.and_then(|kernels| outcome.map(|()| kernels))?
            }
            None => compile_all()?,
        };
        let mut stages = Vec::new();
        for (segment, kernel) in segments.iter().zip(&mut kernels) {
            let group = &residuals.groups[&segment.group];
            let is_staged =
                matches!(kernel, Kernel::Called) && group.cost().schedule() != Schedule::Parallel;
            if is_staged {
                *kernel = Stage::enlist(&mut stages, group, segment, layout);
            }
        }
        let pieces = cut_into_pieces(&structure, &segments);
        Ok(Self {
            is_exact: layout.rows.iter().all(|(key, _)| residuals.groups[key].cost().is_exact()),
            is_numeric: layout
                .rows
                .iter()
                .any(|(key, _)| residuals.groups[key].cost().is_numeric()),
            columns: layout.columns.clone(),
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
        let unset = ResidualBlockId { serial: 0, group: 0, problem: 0 };
        let mut ids = vec![unset; self.structure.num_row_blocks()];
        for segment in &self.segments {
            for (&row, &member) in segment.rows.iter().zip(&segment.members) {
                ids[row as usize] = residuals.id(segment.group, member as usize);
            }
        }
        ids
    }

    /// Whether a cost must be called with all its residual blocks at once.
    pub fn has_whole_stage(&self) -> bool {
        self.stages.iter().any(|stage| stage.is_whole)
    }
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
