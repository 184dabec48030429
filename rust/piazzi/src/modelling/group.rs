//! Residual blocks that evaluate alike, in flat arrays.

use super::cost::Cost;
use super::data::Data;
use super::loss::LossFunction;
use piazzi_base::error::Result;
use piazzi_base::indexing::slice_at;
use piazzi_base::memory::reserve;
use std::sync::Arc;

/// Consecutive members of a group with consecutive serial numbers and one cost and loss.
#[derive(Clone)]
pub(crate) struct Run {
    pub first_member: usize,
    pub first_serial: u64,
    /// Where the values that they share start in the group's data.
    pub first_shared: usize,
    pub cost: Cost,
    pub loss: Option<Arc<dyn LossFunction>>,
}

/// Residual blocks whose costs have one shape and, if traced, one trace. Members stay in the order of
/// adding. Removed ones stay as gaps until they are the majority.
pub(crate) struct Group {
    /// For each member, the slot of each of its parameter blocks.
    pub blocks: Vec<u32>,
    arity: usize,
    pub data: Data,
    pub alive: Vec<bool>,
    pub num_alive: usize,
    /// Never empty.
    pub runs: Vec<Run>,
    /// During a robust solve, for each member the width of a Geman-McClure loss on top of its own. At
    /// infinity it changes nothing, and at zero it leaves the member out. Otherwise this is empty.
    pub widths: Vec<f64>,
}

impl Group {
    /// A group that has yet to get its first run.
    pub(super) fn new(arity: usize, data: Data) -> Self {
        Self {
            blocks: Vec::new(),
            arity,
            data,
            alive: Vec::new(),
            num_alive: 0,
            runs: Vec::new(),
            widths: Vec::new(),
        }
    }

    /// A cost with the shape and kind that all members share.
    pub fn cost(&self) -> &Cost {
        &self.runs[0].cost
    }

    #[inline]
    pub fn arity(&self) -> usize {
        self.arity
    }

    #[inline]
    pub fn blocks_of(&self, member: usize) -> &[u32] {
        self.blocks_with_arity(member, self.arity)
    }

    /// The same, for a loop that has made the arity a constant.
    #[inline(always)]
    pub fn blocks_with_arity(&self, member: usize, arity: usize) -> &[u32] {
        slice_at(&self.blocks, member * arity, arity)
    }

    pub fn append_data(&self, member: usize, target: &mut Vec<f64>) {
        self.data.append_to(member, self.run_of(member).first_shared, target);
    }

    pub fn run_index(&self, member: usize) -> usize {
        self.runs.partition_point(|run| run.first_member <= member) - 1
    }

    pub fn run_of(&self, member: usize) -> &Run {
        &self.runs[self.run_index(member)]
    }

    pub fn members_of_run(&self, index: usize) -> std::ops::Range<usize> {
        let end = self.runs.get(index + 1).map_or(self.alive.len(), |next| next.first_member);
        self.runs[index].first_member..end
    }

    pub fn serial(&self, member: usize) -> u64 {
        let run = self.run_of(member);
        run.first_serial + (member - run.first_member) as u64
    }

    pub fn members(&self) -> impl Iterator<Item = usize> {
        (0..self.alive.len()).filter(|&member| self.alive[member])
    }

    pub(super) fn find(&self, serial: u64) -> Option<usize> {
        let index = self.runs.partition_point(|run| run.first_serial <= serial).checked_sub(1)?;
        let member =
            self.runs[index].first_member + (serial - self.runs[index].first_serial) as usize;
        (member < self.members_of_run(index).end && self.alive[member]).then_some(member)
    }

    /// Notes `len` more members, whose blocks and data are there already.
    pub(super) fn push_run(
        &mut self,
        len: usize,
        first_serial: u64,
        first_shared: usize,
        cost: &Cost,
        loss: &Option<Arc<dyn LossFunction>>,
    ) {
        let first_member = self.alive.len();
        let address = |loss: &Option<Arc<dyn LossFunction>>| {
            loss.as_ref().map(|loss| Arc::as_ptr(loss).addr())
        };
        let continues = self.runs.last().is_some_and(|last| {
            last.first_serial + (first_member - last.first_member) as u64 == first_serial
                && last.first_shared == first_shared
                && last.cost.is(cost)
                && address(&last.loss) == address(loss)
        });
        if !continues {
            self.runs.push(Run {
                first_member,
                first_serial,
                first_shared,
                cost: cost.clone(),
                loss: loss.clone(),
            });
        }
        self.alive.resize(first_member + len, true);
        self.num_alive += len;
    }

    /// A copy of the ascending `members`. Their serial numbers count from `first_serial`, or else stay.
    pub(super) fn select(&self, members: &[u32], first_serial: Option<u64>) -> Self {
        let shared_size = self.data.shared_size();
        let mut copy = Self::new(
            self.arity,
            Data::new(self.data.own_size + shared_size, self.data.shared_ranges.clone()),
        );
        copy.blocks.reserve(members.len() * self.arity());
        copy.data.own.reserve(members.len() * self.data.own_size);
        let mut last_shared = None;
        let mut rest = members;
        while let Some(&first) = rest.first() {
            // Take the members that follow one another within one run.
            let first = first as usize;
            let index = self.run_index(first);
            let run = &self.runs[index];
            let end = self.members_of_run(index).end;
            let len = rest
                .iter()
                .zip(first..end)
                .take_while(|&(&member, next)| member as usize == next)
                .count();
            rest = &rest[len..];

            copy.blocks
                .extend_from_slice(&self.blocks[first * self.arity()..][..len * self.arity()]);
            copy.data.own.extend_from_slice(
                &self.data.own[first * self.data.own_size..][..len * self.data.own_size],
            );
            if last_shared.replace(run.first_shared) != Some(run.first_shared) {
                copy.data
                    .shared
                    .extend_from_slice(&self.data.shared[run.first_shared..][..shared_size]);
            }
            let serial = first_serial
                .map_or_else(|| self.serial(first), |serial| serial + copy.num_alive as u64);
            copy.push_run(len, serial, copy.data.shared.len() - shared_size, &run.cost, &run.loss);
        }
        copy
    }

    pub(super) fn close_gaps(&mut self) {
        let members: Vec<u32> = self.members().map(|member| member as u32).collect();
        *self = self.select(&members, None);
    }

    /// Gives each member its own copy of the data that it shares, so that they can be changed.
    pub fn unshare_data(&mut self) -> Result<()> {
        let mut data = Data::new(self.cost().shape().data_size, Vec::new());
        reserve(
            &mut data.own,
            self.alive.len().saturating_mul(data.own_size),
            "the data of the residual blocks",
        )?;
        (0..self.alive.len()).for_each(|member| self.append_data(member, &mut data.own));
        self.data = data;
        self.runs.iter_mut().for_each(|run| run.first_shared = 0);
        Ok(())
    }
}
