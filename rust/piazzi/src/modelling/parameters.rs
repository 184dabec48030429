//! Storage for the parameter blocks of a problem.

use super::manifold::Manifold;
use piazzi_base::error::{Error, Result, invalid, require};
use piazzi_base::id::{ParameterBlockId, fresh_stamp};
use piazzi_base::memory::reserve;
use piazzi_base::sorting::sort_by_rank;
use rustc_hash::FxHashMap;
use std::ops::Range;
use std::sync::Arc;

pub(crate) struct ParameterBlock {
    /// Where its values start. A removed block's slot keeps its place for the next of its size.
    pub offset: u32,
    pub size: u32,
    /// That of its id, or 0 if the slot is free.
    stamp: u32,
    pub held_constant: bool,
    /// Ascends in the order of adding.
    order: u64,
    pub manifold: Option<Arc<dyn Manifold>>,
}

impl ParameterBlock {
    pub fn range(&self) -> Range<usize> {
        self.offset as usize..(self.offset + self.size) as usize
    }

    pub fn tangent_size(&self) -> usize {
        self.manifold.as_ref().map_or(self.size as usize, |manifold| manifold.tangent_size())
    }

    pub fn is_constant(&self) -> bool {
        self.held_constant || self.tangent_size() == 0
    }
}

/// The values of a problem's parameter blocks, as callbacks see them during a solve.
#[derive(Default)]
pub struct Parameters {
    pub(crate) blocks: Vec<ParameterBlock>,
    pub(crate) values: Vec<f64>,
    /// Lower and upper bounds laid out like `values`, once any is set.
    pub(crate) bounds: Option<[Vec<f64>; 2]>,
    free_by_size: FxHashMap<u32, Vec<u32>>,
    next_order: u64,
    pub(crate) num_blocks: usize,
    pub(crate) num_values: usize,
}

/// Checks one coordinate's bounds. `place` names it in the error.
pub(crate) fn check_bounds(lower: f64, upper: f64, place: impl Fn() -> String) -> Result<()> {
    require!(
        !lower.is_nan() && !upper.is_nan(),
        "{}: a bound is NaN; use infinity for no bound",
        place()
    );
    require!(
        lower <= upper && lower < f64::INFINITY && upper > f64::NEG_INFINITY,
        "{}: no number lies between the lower bound {lower} and the upper bound {upper}",
        place()
    );
    Ok(())
}

impl Parameters {
    /// The values of a block.
    pub fn values(&self, id: ParameterBlockId) -> Result<&[f64]> {
        Ok(&self.values[self.get(id)?.range()])
    }

    /// Whether a block is held constant, or has a manifold with no tangent directions.
    pub fn is_constant(&self, id: ParameterBlockId) -> Result<bool> {
        Ok(self.get(id)?.is_constant())
    }

    #[inline]
    pub(crate) fn get(&self, id: ParameterBlockId) -> Result<&ParameterBlock> {
        match self.blocks.get(id.index()) {
            Some(block) if block.stamp == id.stamp => Ok(block),
            _ => {
                Err(invalid!("{id} is not in this problem: it was removed, or belongs to another"))
            }
        }
    }

    pub(crate) fn get_mut(&mut self, id: ParameterBlockId) -> Result<&mut ParameterBlock> {
        self.get(id)?;
        Ok(&mut self.blocks[id.index()])
    }

    /// The id of the live block in slot `index`.
    pub(crate) fn id(&self, index: u32) -> ParameterBlockId {
        ParameterBlockId { index, stamp: self.blocks[index as usize].stamp }
    }

    /// The slots of the live blocks, in the order of adding.
    pub(crate) fn in_order(&self) -> Vec<u32> {
        let mut indices: Vec<u32> = (0..self.blocks.len() as u32)
            .filter(|&index| self.blocks[index as usize].stamp != 0)
            .collect();
        sort_by_rank(&mut indices, |&index| self.blocks[index as usize].order);
        indices
    }

    pub(crate) fn num_tangent_dimensions(&self) -> usize {
        self.blocks.iter().filter(|block| block.stamp != 0).map(ParameterBlock::tangent_size).sum()
    }

    /// The lower and upper bound of the value at `position`.
    pub(crate) fn bounds_at(&self, position: usize) -> (f64, f64) {
        self.bounds.as_ref().map_or((f64::NEG_INFINITY, f64::INFINITY), |[lower, upper]| {
            (lower[position], upper[position])
        })
    }

    pub(crate) fn bounds_mut(&mut self) -> &mut [Vec<f64>; 2] {
        self.bounds.get_or_insert_with(|| {
            [f64::NEG_INFINITY, f64::INFINITY].map(|bound| vec![bound; self.values.len()])
        })
    }

    /// Adds a block for each `size` of `values`.
    pub(crate) fn add(&mut self, values: &[f64], size: usize) -> Result<Vec<ParameterBlockId>> {
        require!(size > 0, "a parameter block needs at least one value");
        require!(
            values.len().is_multiple_of(size),
            "values: {} numbers are not whole blocks of size {size}",
            values.len()
        );
        if self.values.len() + values.len() >= u32::MAX as usize {
            return Err(Error::TooLarge("a problem can have at most 2^32 - 2 parameters".into()));
        }
        let count = values.len() / size;
        reserve(&mut self.values, values.len(), "the parameters")?;
        reserve(&mut self.blocks, count, "the parameter blocks")?;
        for side in self.bounds.iter_mut().flatten() {
            reserve(side, values.len(), "the bounds")?;
        }
        let mut ids = Vec::new();
        reserve(&mut ids, count, "the parameter blocks")?;
        let stamp = fresh_stamp();
        let mut free = self.free_by_size.get_mut(&(size as u32));
        for values in values.chunks(size) {
            let offset = self.values.len() as u32;
            let block = ParameterBlock {
                offset,
                size: size as u32,
                stamp,
                held_constant: false,
                order: self.next_order,
                manifold: None,
            };
            self.next_order += 1;
            let index = if let Some(index) = free.as_mut().and_then(|free| free.pop()) {
                let slot = &mut self.blocks[index as usize];
                *slot = ParameterBlock { offset: slot.offset, ..block };
                self.values[slot.range()].copy_from_slice(values);
                index
            } else {
                self.blocks.push(block);
                self.values.extend_from_slice(values);
                self.blocks.len() as u32 - 1
            };
            ids.push(ParameterBlockId { index, stamp });
        }
        if let Some([lower, upper]) = &mut self.bounds {
            lower.resize(self.values.len(), f64::NEG_INFINITY);
            upper.resize(self.values.len(), f64::INFINITY);
        }
        self.num_blocks += count;
        self.num_values += values.len();
        Ok(ids)
    }

    /// Calls `visit` with the places of the values of the blocks in `slots`. Neighbours come as one.
    #[inline]
    pub(crate) fn for_stretches(&self, slots: &[u32], mut visit: impl FnMut(Range<usize>)) {
        let mut stretch = 0..0;
        for range in slots.iter().map(|&slot| self.blocks[slot as usize].range()) {
            if range.start != stretch.end {
                visit(std::mem::replace(&mut stretch, range.clone()));
            }
            stretch.end = range.end;
        }
        visit(stretch);
    }

    /// Sets the blocks in `slots` to `values`, which holds one after another.
    pub(crate) fn write(&mut self, slots: &[u32], mut values: &[f64]) {
        let mut own = std::mem::take(&mut self.values);
        self.for_stretches(slots, |range| {
            own[range.clone()].copy_from_slice(values.split_off(..range.len()).unwrap_or_default());
        });
        self.values = own;
    }

    /// A copy of the blocks in `slots`, in that order. Those past the first `num_variable` are held constant.
    pub(crate) fn extract(&self, slots: &[u32], num_variable: usize) -> Self {
        let mut copy =
            Self { num_blocks: slots.len(), next_order: slots.len() as u64, ..Self::default() };
        copy.bounds = self.bounds.as_ref().map(|_| Default::default());
        for (index, &slot) in slots.iter().enumerate() {
            let block = &self.blocks[slot as usize];
            copy.blocks.push(ParameterBlock {
                offset: copy.values.len() as u32,
                held_constant: index >= num_variable,
                order: index as u64,
                manifold: block.manifold.clone(),
                ..*block
            });
            copy.values.extend_from_slice(&self.values[block.range()]);
            for (target, source) in
                copy.bounds.iter_mut().flatten().zip(self.bounds.iter().flatten())
            {
                target.extend_from_slice(&source[block.range()]);
            }
        }
        copy.num_values = copy.values.len();
        copy
    }

    /// Frees the slot of a live block.
    pub(crate) fn remove(&mut self, index: u32) {
        let block = &mut self.blocks[index as usize];
        block.stamp = 0;
        block.manifold = None;
        if let Some([lower, upper]) = &mut self.bounds {
            lower[block.range()].fill(f64::NEG_INFINITY);
            upper[block.range()].fill(f64::INFINITY);
        }
        self.free_by_size.entry(block.size).or_default().push(index);
        self.num_blocks -= 1;
        self.num_values -= block.size as usize;
    }
}
