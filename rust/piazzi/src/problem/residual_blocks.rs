//! Adding, removing and asking for residual blocks.

use super::edit::{EvaluationCallback, Problem};
use crate::modelling::{Cost, DataField, LossFunction, Schedule};
use piazzi_base::error::{Result, invalid, require};
use piazzi_base::id::{ParameterBlockId, ResidualBlockId, ResidualBlocks};
use piazzi_base::memory::zeroed_vec;
use piazzi_base::simd::specialize;
use std::sync::{Arc, Mutex};

/// Which parameter block each of many residual blocks gets as one of its arguments.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Blocks<'a> {
    /// All get this one.
    Shared(ParameterBlockId),
    /// Residual block `i` gets `blocks[i]`.
    Each(&'a [ParameterBlockId]),
    /// Residual block `i` gets `table[index[i]]`.
    Indexed(&'a [ParameterBlockId], &'a [usize]),
}

impl Blocks<'_> {
    /// The number of residual blocks that it is for, unless it serves any number.
    fn len(&self) -> Option<usize> {
        match self {
            Self::Shared(_) => None,
            Self::Each(blocks) => Some(blocks.len()),
            Self::Indexed(_, index) => Some(index.len()),
        }
    }
}

/// Residual blocks.
impl Problem {
    /// Adds the term `½ loss(‖cost(parameters, data)‖²)`. The data is copied.
    pub fn add_residual_block(
        &mut self,
        cost: &Cost,
        loss: Option<Arc<dyn LossFunction>>,
        parameters: &[ParameterBlockId],
        data: &[f64],
    ) -> Result<ResidualBlockId> {
        let size = cost.shape().data_size;
        require!(data.len() == size, "data: the cost takes {size} values, not {}", data.len());
        let parameters: Vec<_> = parameters.iter().map(|&block| Blocks::Shared(block)).collect();
        Ok(self.add_residual_blocks(cost, loss, &parameters, data)?.first)
    }

    /// Adds many terms with one cost and loss. `data` holds one residual block's values after
    /// another's, and is copied. Their number follows from `parameters`, or else from `data`.
    pub fn add_residual_blocks(
        &mut self,
        cost: &Cost,
        loss: Option<Arc<dyn LossFunction>>,
        parameters: &[Blocks],
        data: &[f64],
    ) -> Result<ResidualBlocks> {
        let width = cost.shape().data_size;
        let len =
            parameters.iter().find_map(Blocks::len).or(data.len().checked_div(width)).unwrap_or(1);
        require!(
            data.len() == len * width,
            "data: {len} residual blocks take {width} values each, but there are {}",
            data.len()
        );
        self.add_residual_blocks_by_field(
            cost,
            loss,
            parameters,
            len,
            &[DataField { width, values: data }],
        )
    }

    /// For the Python bindings: adds `len` terms, whose data are the `fields` side by side.
    #[doc(hidden)]
    pub fn add_residual_blocks_by_field(
        &mut self,
        cost: &Cost,
        loss: Option<Arc<dyn LossFunction>>,
        parameters: &[Blocks],
        len: usize,
        fields: &[DataField],
    ) -> Result<ResidualBlocks> {
        let sizes = &cost.shape().parameter_block_sizes;
        let data_size = cost.shape().data_size;
        let arity = sizes.len();
        require!(
            parameters.len() == arity,
            "parameters: the cost takes {arity} blocks, not {}",
            parameters.len()
        );
        let fits =
            |field: &DataField| [field.width, len * field.width].contains(&field.values.len());
        let width: usize = fields.iter().map(|field| field.width).sum();
        require!(
            width == data_size && fields.iter().all(fits),
            "data: {len} residual blocks take {data_size} values each, not {width}"
        );
        let mut slots = zeroed_vec::<u32>(len * arity, "the residual blocks")?;
        for (argument, blocks) in parameters.iter().enumerate() {
            let own_len = blocks.len().unwrap_or(len);
            require!(
                own_len == len,
                "parameters[{argument}] is for {own_len} residual blocks, but an earlier one is for {len}"
            );
            let column = slots.chunks_exact_mut(arity).map(|row| &mut row[argument]);
            self.resolve(blocks, sizes[argument], column)
                .map_err(|error| invalid!("parameters[{argument}]: {error}"))?;
        }
        let repeat = specialize!(arity in [1, 2] => {
            slots.chunks_exact(arity).enumerate().find_map(|(position, row)| Some((position, repeated(row)?)))
        });
        if let Some((position, (first, second))) = repeat {
            return Err(invalid!(
                "parameters[{first}] and parameters[{second}] are the same block at position {position}; a residual block takes each parameter block once"
            ));
        }
        self.structure_changed();
        let added = self.residuals.add(cost, loss, slots, fields)?;
        self.note(|journal| journal.added.extend(added.iter()));
        Ok(added)
    }

    /// Checks `blocks`, and writes the slot of each into `column`.
    fn resolve<'a>(
        &self,
        blocks: &Blocks,
        size: usize,
        column: impl Iterator<Item = &'a mut u32>,
    ) -> Result<()> {
        let slot = |id: ParameterBlockId| {
            let found = self.parameters.get(id)?.size as usize;
            require!(found == size, "the cost takes a block of size {size}, not {found}");
            Ok(id.index)
        };
        match *blocks {
            Blocks::Shared(id) => {
                let slot = slot(id)?;
                column.for_each(|target| *target = slot);
            }
            Blocks::Each(ids) => {
                column.zip(ids).try_for_each(|(target, &id)| slot(id).map(|slot| *target = slot))?
            }
            Blocks::Indexed(table, index) => {
                let all_valid =
                    table.len() <= index.len() && table.iter().all(|&id| slot(id).is_ok());
                for (position, (target, &row)) in column.zip(index).enumerate() {
                    let Some(&id) = table.get(row) else {
                        return Err(invalid!(
                            "the index {row} at position {position} is out of range for a table of {} rows",
                            table.len()
                        ));
                    };
                    *target = if all_valid { id.index } else { slot(id)? };
                }
            }
        }
        Ok(())
    }

    /// Removes residual blocks, in time proportional to their number. The others keep their order.
    pub fn remove_residual_blocks(
        &mut self,
        blocks: impl IntoIterator<Item = ResidualBlockId>,
    ) -> Result<()> {
        let blocks: Vec<_> = blocks.into_iter().collect();
        blocks.iter().try_for_each(|&block| self.residuals.get(block).map(drop))?;
        blocks.iter().for_each(|&block| self.residuals.remove(block));
        self.note(|journal| journal.removed.extend(blocks));
        self.structure_changed();
        Ok(())
    }

    /// Removes one residual block.
    pub fn remove_residual_block(&mut self, block: ResidualBlockId) -> Result<()> {
        self.remove_residual_blocks([block])
    }

    /// Replaces the data of residual blocks. The next solve reuses all structural work.
    pub fn set_data(&mut self, blocks: impl Into<ResidualBlocks>, data: &[f64]) -> Result<()> {
        let blocks = blocks.into();
        let mut first_member = None;
        let mut len = 0;
        for block in blocks.iter() {
            let (group, member) = self.residuals.get(block)?;
            first_member.get_or_insert(member);
            len += group.cost().shape().data_size;
        }
        require!(
            data.len() == len,
            "data: the residual blocks take {len} values, not {}",
            data.len()
        );
        let group = self.residuals.groups.get_mut(&blocks.first.group);
        let (Some(group), Some(first_member)) = (group, first_member) else { return Ok(()) };
        if group.data.shared_size() > 0 {
            group.unshare_data()?;
            self.plan = Mutex::default();
        }
        let start = group.data.own_range(first_member).start;
        group.data.own[start..][..len].copy_from_slice(data);
        self.note(|journal| {
            journal.removed.extend(blocks.iter());
            journal.added.extend(blocks.iter());
        });
        Ok(())
    }

    /// Whether the residual block is in this problem.
    pub fn has_residual_block(&self, block: ResidualBlockId) -> bool {
        self.residuals.get(block).is_ok()
    }

    /// All residual blocks, in the order of adding.
    pub fn residual_blocks(&self) -> Vec<ResidualBlockId> {
        self.residuals.in_order()
    }

    /// The arguments of a residual block.
    pub fn parameter_blocks_for_residual_block(
        &self,
        block: ResidualBlockId,
    ) -> Result<Vec<ParameterBlockId>> {
        let (group, member) = self.residuals.get(block)?;
        Ok(group.blocks_of(member).iter().map(|&index| self.parameters.id(index)).collect())
    }

    /// The residual blocks that use a parameter block, in the order of adding. The first call
    /// indexes the problem.
    pub fn residual_blocks_for_parameter_block(
        &self,
        block: ParameterBlockId,
    ) -> Result<Vec<ResidualBlockId>> {
        self.parameters.get(block)?;
        Ok(self.residuals.users_of(block.index))
    }

    /// The cost of a residual block.
    pub fn cost_function_for_residual_block(&self, block: ResidualBlockId) -> Result<&Cost> {
        self.residuals.get(block).map(|(group, member)| &group.run_of(member).cost)
    }

    /// The loss of a residual block.
    pub fn loss_function_for_residual_block(
        &self,
        block: ResidualBlockId,
    ) -> Result<Option<&Arc<dyn LossFunction>>> {
        self.residuals.get(block).map(|(group, member)| group.run_of(member).loss.as_ref())
    }

    /// The data of a residual block.
    pub fn data_for_residual_block(&self, block: ResidualBlockId) -> Result<&[f64]> {
        let (group, member) = self.residuals.get(block)?;
        // Only the Python bindings can share data, and they read them with the next method.
        require!(group.data.shared_size() == 0, "{block} shares some of its data with others");
        Ok(&group.data.own[group.data.own_range(member)])
    }

    /// For the Python bindings: appends the data of a residual block to `target`.
    #[doc(hidden)]
    pub fn append_data(&self, block: ResidualBlockId, target: &mut Vec<f64>) -> Result<()> {
        self.residuals.get(block).map(|(group, member)| group.append_data(member, target))
    }

    /// The number of residual blocks.
    pub fn num_residual_blocks(&self) -> usize {
        self.residuals.num_blocks
    }

    /// The number of residuals in all residual blocks.
    pub fn num_residuals(&self) -> usize {
        self.residuals.num_residuals
    }

    /// The number of groups that the residual blocks are evaluated in. Blocks share a group if their
    /// costs differ at most in constants. Few large groups are fast; many small ones are not.
    pub fn num_residual_groups(&self) -> usize {
        self.residuals.groups.len()
    }

    /// Whether none of the user's code in it asks for the thread that calls the solver.
    pub(crate) fn is_parallel(&self) -> bool {
        let mut runs = self.residuals.groups.values().flat_map(|group| &group.runs);
        self.evaluation_callback.is_none()
            && runs.all(|run| {
                run.cost.schedule() == Schedule::Parallel
                    && run.loss.as_ref().is_none_or(|loss| loss.is_parallel())
            })
            && self
                .parameters
                .blocks
                .iter()
                .filter_map(|block| block.manifold.as_ref())
                .all(|manifold| manifold.is_parallel())
    }

    /// Sets or clears the callback that hears of each evaluation.
    pub fn set_evaluation_callback(&mut self, callback: Option<Arc<dyn EvaluationCallback>>) {
        self.evaluation_callback = callback;
    }
}

/// The positions of two equal entries.
#[inline(always)]
fn repeated(row: &[u32]) -> Option<(usize, usize)> {
    if row.len() > 32 && row.iter().collect::<rustc_hash::FxHashSet<_>>().len() == row.len() {
        return None;
    }
    (1..row.len()).find_map(|second| {
        Some((row[..second].iter().position(|&slot| slot == row[second])?, second))
    })
}
