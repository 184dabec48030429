//! A piece of a problem as a problem of its own.

use super::edit::Problem;
use crate::modelling::Schedule;
use crate::program::{Layout, Partition};
use piazzi_base::error::Result;
use piazzi_base::id::{ParameterBlockId, ResidualBlockId};
use piazzi_base::sorting::sort_by_rank;
use rustc_hash::FxHashMap;

/// The blocks of some consecutive parts, in the order of their adding.
#[derive(Clone, Default)]
pub struct ProblemPiece {
    /// Those of the parts, and the constant ones that they use.
    pub parameter_blocks: Vec<ParameterBlockId>,
    /// Those that use a variable block of the parts.
    pub residual_blocks: Vec<ResidualBlockId>,
}

impl Problem {
    /// For the Python bindings: the parts in up to `count` pieces, to be solved in other processes.
    #[doc(hidden)]
    pub fn pieces(&self, partition: &Partition, count: usize) -> Result<Vec<ProblemPiece>> {
        // A vectorized cost needs all its rows at once, also those that are in no part.
        let is_whole =
            self.residuals.groups.values().any(|group| group.cost().schedule() == Schedule::Whole);
        let count = if is_whole { 1 } else { count.min(partition.num_parts()) };
        let mut pieces = vec![ProblemPiece::default(); count];
        let mut rank = vec![0; self.parameters.blocks.len()];
        self.parameter_blocks()
            .iter()
            .enumerate()
            .for_each(|(place, block)| rank[block.index()] = place);
        for id in self.residual_blocks() {
            let blocks = self.parameter_blocks_for_residual_block(id)?;
            let part = blocks.iter().find_map(|&block| partition.of(block));
            let Some(part) = part.or(is_whole.then_some(0)) else { continue };
            let piece = &mut pieces[part * count / partition.num_parts().max(1)];
            piece.residual_blocks.push(id);
            piece.parameter_blocks.extend(blocks);
        }
        for ProblemPiece { parameter_blocks, .. } in &mut pieces {
            sort_by_rank(parameter_blocks, |block| rank[block.index()] as u64);
            parameter_blocks.dedup();
        }
        Ok(pieces)
    }

    /// A copy of the layout's rows, in time proportional to their number. Its first parameter blocks are
    /// the layout's columns, and the others that the rows need are held constant.
    pub(crate) fn extract(&self, layout: &Layout) -> Self {
        let mut slots = layout.columns.clone();
        let mut new_slots: FxHashMap<u32, u32> = slots.iter().copied().zip(0..).collect();
        let residuals = self.residuals.extract(&layout.rows, |slot| {
            if let Some(&known) = new_slots.get(&slot) {
                return known;
            }
            let new = slots.len() as u32;
            slots.push(slot);
            new_slots.insert(slot, new);
            new
        });
        let parameters = self.parameters.extract(&slots, layout.columns.len());
        Self { parameters, residuals, ..Self::default() }
    }
}
