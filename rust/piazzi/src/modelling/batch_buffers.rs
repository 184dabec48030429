//! Gathers the arguments of residual blocks for a cost that is called rather than traced.

use super::cost_function::{Batch, CostShape};
use super::group::Group;
use super::parameters::Parameters;
use piazzi_base::error::Result;
use piazzi_base::memory::reserve;

/// Reusable storage for the arguments of a [`Batch`].
#[derive(Default)]
pub(crate) struct BatchBuffers {
    /// For each parameter block: values, lower bounds, upper bounds.
    blocks: Vec<[Vec<f64>; 3]>,
    data: Vec<f64>,
}

impl BatchBuffers {
    /// Empties the buffers and makes room for `len` residual blocks.
    pub fn reset(&mut self, shape: &CostShape, len: usize) -> Result<()> {
        self.blocks.resize_with(shape.parameter_block_sizes.len(), Default::default);
        for (block, size) in self.blocks.iter_mut().zip(&shape.parameter_block_sizes) {
            block.iter_mut().for_each(Vec::clear);
            reserve(&mut block[0], len * size, "the arguments of a cost")?;
        }
        self.data.clear();
        Ok(())
    }

    /// Appends a member's arguments. `moved` gives the values of blocks that differ from `parameters`.
    pub fn push<'a>(
        &mut self,
        parameters: &Parameters,
        group: &Group,
        member: usize,
        moved: impl Fn(u32) -> Option<&'a [f64]>,
    ) {
        for (&slot, [values, lower, upper]) in group.blocks_of(member).iter().zip(&mut self.blocks)
        {
            let range = parameters.blocks[slot as usize].range();
            values.extend_from_slice(moved(slot).unwrap_or(&parameters.values[range.clone()]));
            if let Some([all_lower, all_upper]) = &parameters.bounds {
                lower.extend_from_slice(&all_lower[range.clone()]);
                upper.extend_from_slice(&all_upper[range]);
            }
        }
        group.append_data(member, &mut self.data);
    }

    pub fn with_batch<R>(&self, len: usize, visit: impl FnOnce(&Batch) -> R) -> R {
        let parameters: Vec<&[f64]> = self.blocks.iter().map(|block| &block[0][..]).collect();
        let bounded = self.blocks.iter().filter(|block| !block[1].is_empty());
        let bounds: Vec<_> = bounded.map(|[_, lower, upper]| [&lower[..], &upper[..]]).collect();
        visit(&Batch { len, parameters: &parameters, data: &self.data, bounds: &bounds })
    }
}
