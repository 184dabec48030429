//! Evaluates a few residual blocks, in time proportional to their number.

use super::edit::Problem;
use crate::program::{Layout, Linearization, Program, ProgramEvaluator};
use piazzi_base::error::{Error, Result};
use piazzi_base::id::ResidualBlockId;
use piazzi_base::threads::Team;
use piazzi_base::vectors::all_finite;
use piazzi_linear::Cells;
use rustc_hash::FxHashSet;

/// What to evaluate.
pub(crate) struct SampleRequest<'a> {
    pub blocks: &'a [ResidualBlockId],
    pub apply_loss: bool,
    /// If Jacobians are wanted, the values of the variable block in each slot. If not, all blocks have the
    /// problem's values.
    pub linearize_at: Option<&'a dyn Fn(u32) -> &'a [f64]>,
}

/// One residual block.
pub(crate) struct Sample<'a> {
    /// Its place in the request.
    pub index: usize,
    /// Twice its cost.
    pub square: f64,
    pub residuals: &'a [f64],
    /// Its Jacobian for each of its variable blocks, in the order of the arguments.
    pub cells: Cells<'a>,
}

impl Problem {
    /// Calls `visit` for each block. Anything that is not finite is an [`Error::Evaluation`].
    pub(crate) fn sample(
        &self,
        request: SampleRequest,
        mut visit: impl FnMut(Sample) -> Result<()>,
    ) -> Result<()> {
        let mut members = Vec::with_capacity(request.blocks.len());
        let mut columns = Vec::new();
        let mut seen = FxHashSet::default();
        let mut has_loss = false;
        for (index, &id) in request.blocks.iter().enumerate() {
            let (group, member) = self.residuals.get(id)?;
            members.push((id.group, member as u32, index));
            has_loss |= request.apply_loss && group.run_of(member).loss.is_some();
            let varies = |&&slot: &&u32| {
                !self.parameters.blocks[slot as usize].is_constant() && seen.insert(slot)
            };
            columns.extend(
                group
                    .blocks_of(member)
                    .iter()
                    .filter(|_| request.linearize_at.is_some())
                    .filter(varies),
            );
        }
        if members.is_empty() {
            return Ok(());
        }
        members.sort_unstable();
        let rows = members
            .chunk_by(|a, b| a.0 == b.0)
            .map(|same| (same[0].0, same.iter().map(|entry| entry.1).collect()));
        let layout = Layout { rows: rows.collect(), columns, ..Layout::default() };
        let state: Vec<f64> = request
            .linearize_at
            .iter()
            .flat_map(|at| layout.columns.iter().flat_map(|&slot| at(slot)))
            .copied()
            .collect();

        let part = self.extract(&layout);
        let renumbered = Layout {
            rows: layout
                .rows
                .iter()
                .map(|(key, members)| (*key, (0..members.len() as u32).collect()))
                .collect(),
            columns: (0..layout.columns.len() as u32).collect(),
            ..Layout::default()
        };
        let team = Team::SOLO;
        let program = Program::new(&part.parameters, &part.residuals, renumbered, &team)?;
        let evaluator =
            ProgramEvaluator { apply_loss: request.apply_loss, ..part.evaluator(&program, &team) };
        let structure = &program.structure;
        let mut linearization = Linearization::new(&program, true)?;
        let mut gradient = vec![0.0; structure.num_columns()];
        evaluator.linearize(&state, &mut linearization, &mut gradient.clone(), &mut gradient)?;
        // Corrected residuals do not give the cost.
        let mut costs = vec![0.0; if has_loss { members.len() } else { 0 }];
        if has_loss {
            evaluator.cost(&state, Some(&mut costs))?;
        }

        for chunk in &structure.chunks {
            for row_index in chunk.rows.clone() {
                let row = structure.row(row_index);
                let index = members[row_index].2;
                let residuals = &linearization.residuals[row.residuals()];
                let cells = row.cells(&linearization.stored()[chunk.values.clone()]);
                let square = costs
                    .get(row_index)
                    .map_or_else(|| residuals.iter().map(|r| r * r).sum(), |cost| 2.0 * cost);
                if !square.is_finite() || cells.into_iter().any(|cell| !all_finite(cell.values)) {
                    let id = request.blocks[index];
                    return Err(Error::Evaluation(format!(
                        "{id}: a residual or a derivative is not finite. Check its data and starting values"
                    )));
                }
                visit(Sample { index, square, residuals, cells })?;
            }
        }
        Ok(())
    }
}
