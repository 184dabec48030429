//! The parts of a problem: the connected components of its variable blocks.

use super::layout::{CONSTANT, Layout};
use crate::modelling::{Parameters, Residuals};
use piazzi_base::disjoint_sets::DisjointSets;
use piazzi_base::id::ParameterBlockId;

/// Marks a parameter slot that is in no part.
const NO_PART: u32 = u32::MAX;

/// Which part each parameter block is in. Parts are numbered in the order of their first block.
#[derive(Clone, Debug, Default)]
pub struct Partition {
    /// By slot: the part, and the stamp of the block that had the slot.
    parts: Vec<u32>,
    stamps: Vec<u32>,
    num_parts: usize,
}

impl Partition {
    /// The parts of a layout in which each row has a column.
    pub(crate) fn new(parameters: &Parameters, residuals: &Residuals, layout: &Layout) -> Self {
        let column_of = layout.column_of(parameters.blocks.len());
        let mut sets = DisjointSets::new(layout.columns.len());
        layout.for_slots(residuals, |slots| {
            let mut first = CONSTANT;
            for column in slots
                .iter()
                .map(|&slot| column_of[slot as usize])
                .filter(|&column| column != CONSTANT)
            {
                match first {
                    CONSTANT => first = column,
                    _ => _ = sets.join(first, column),
                }
            }
        });
        let mut parts = vec![NO_PART; column_of.len()];
        let mut num_parts = 0;
        for (column, &slot) in (0..).zip(&layout.columns) {
            let first = sets.find(column);
            if first == column {
                parts[slot as usize] = num_parts as u32;
                num_parts += 1;
            } else {
                parts[slot as usize] = parts[layout.columns[first as usize] as usize];
            }
        }
        let stamps = (0..parts.len() as u32).map(|slot| parameters.id(slot).stamp).collect();
        Self { parts, stamps, num_parts }
    }

    /// The number of parts.
    pub fn num_parts(&self) -> usize {
        self.num_parts
    }

    /// The part of a block, unless it is constant, unused or was not in the problem.
    pub fn of(&self, block: ParameterBlockId) -> Option<usize> {
        let is_known = self.stamps.get(block.index()) == Some(&block.stamp);
        is_known
            .then(|| self.parts[block.index()])
            .filter(|&part| part != NO_PART)
            .map(|part| part as usize)
    }

    /// The part of a row or a column, given its parameter slots.
    #[inline]
    pub(crate) fn of_slots(&self, slots: &[u32]) -> usize {
        slots.iter().fold(NO_PART, |part, &slot| part.min(self.parts[slot as usize])) as usize
    }
}
