//! A piece of a problem as a problem of its own.

use super::edit::Problem;
use crate::program::Layout;
use rustc_hash::FxHashMap;

impl Problem {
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
