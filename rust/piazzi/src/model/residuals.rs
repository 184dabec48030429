//! Storage for the residual blocks of a problem: flat arrays, in groups that evaluate alike.

use super::cost::Cost;
use super::loss::LossFunction;
use crate::error::{Error, Result, invalid};
use crate::id::{ResidualBlockId, ResidualBlocks, fresh_stamp};
use crate::runtime::memory::reserve;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

/// Consecutive members of a group with consecutive serial numbers and one cost and loss.
#[derive(Clone)]
pub(crate) struct Run {
    pub first_member: usize,
    pub first_serial: u64,
    pub cost: Cost,
    pub loss: Option<Arc<dyn LossFunction>>,
}

/// Residual blocks whose costs have one shape and, if traced, one trace. Members stay in the order of
/// adding. Removed ones stay as gaps until they are the majority.
pub(crate) struct Group {
    /// For each member, the slot of each of its parameter blocks.
    pub blocks: Vec<u32>,
    pub data: Vec<f64>,
    pub alive: Vec<bool>,
    pub num_alive: usize,
    /// Never empty.
    pub runs: Vec<Run>,
}

impl Group {
    /// A cost with the shape and kind that all members share.
    pub fn cost(&self) -> &Cost {
        &self.runs[0].cost
    }

    pub fn arity(&self) -> usize {
        self.cost().shape().parameter_block_sizes.len()
    }

    pub fn blocks_of(&self, member: usize) -> &[u32] {
        &self.blocks[member * self.arity()..][..self.arity()]
    }

    pub fn data_range(&self, member: usize) -> std::ops::Range<usize> {
        let size = self.cost().shape().data_size;
        member * size..(member + 1) * size
    }

    pub fn run_index(&self, member: usize) -> usize {
        self.runs.partition_point(|run| run.first_member <= member) - 1
    }

    pub fn run_of(&self, member: usize) -> &Run {
        &self.runs[self.run_index(member)]
    }

    pub fn serial(&self, member: usize) -> u64 {
        let run = self.run_of(member);
        run.first_serial + (member - run.first_member) as u64
    }

    pub fn members(&self) -> impl Iterator<Item = usize> {
        (0..self.alive.len()).filter(|&member| self.alive[member])
    }

    fn find(&self, serial: u64) -> Option<usize> {
        let index = self.runs.partition_point(|run| run.first_serial <= serial).checked_sub(1)?;
        let member =
            self.runs[index].first_member + (serial - self.runs[index].first_serial) as usize;
        let end = self.runs.get(index + 1).map_or(self.alive.len(), |next| next.first_member);
        (member < end && self.alive[member]).then_some(member)
    }

    /// Notes that the next member has this serial, cost and loss.
    fn continue_run(
        runs: &mut Vec<Run>,
        first_member: usize,
        first_serial: u64,
        cost: &Cost,
        loss: &Option<Arc<dyn LossFunction>>,
    ) {
        let address = |loss: &Option<Arc<dyn LossFunction>>| {
            loss.as_ref().map(|loss| Arc::as_ptr(loss).addr())
        };
        let continues = runs.last().is_some_and(|last| {
            last.first_serial + (first_member - last.first_member) as u64 == first_serial
                && last.cost.is(cost)
                && address(&last.loss) == address(loss)
        });
        if !continues {
            runs.push(Run { first_member, first_serial, cost: cost.clone(), loss: loss.clone() });
        }
    }

    fn close_gaps(&mut self) {
        let (mut blocks, mut data, mut runs) = (Vec::new(), Vec::new(), Vec::new());
        for (position, member) in self.members().enumerate() {
            let run = self.run_of(member);
            Self::continue_run(&mut runs, position, self.serial(member), &run.cost, &run.loss);
            blocks.extend_from_slice(self.blocks_of(member));
            data.extend_from_slice(&self.data[self.data_range(member)]);
        }
        *self = Self {
            blocks,
            data,
            alive: vec![true; self.num_alive],
            num_alive: self.num_alive,
            runs,
        };
    }
}

pub(crate) struct Residuals {
    stamp: u32,
    pub groups: BTreeMap<u32, Group>,
    groups_by_hash: FxHashMap<u64, Vec<u32>>,
    next_group: u32,
    next_serial: u64,
    /// For each parameter slot, the blocks that use it and some that did, with the number that do.
    /// Only removals and queries need it, so the first of them builds it.
    users: OnceLock<Vec<(Vec<ResidualBlockId>, usize)>>,
    pub num_blocks: usize,
    pub num_residuals: usize,
}

impl Default for Residuals {
    fn default() -> Self {
        Self {
            stamp: fresh_stamp(),
            groups: BTreeMap::new(),
            groups_by_hash: FxHashMap::default(),
            next_group: 0,
            next_serial: 0,
            users: OnceLock::new(),
            num_blocks: 0,
            num_residuals: 0,
        }
    }
}

impl Residuals {
    pub fn id(&self, group: u32, member: usize) -> ResidualBlockId {
        ResidualBlockId { serial: self.groups[&group].serial(member), group, problem: self.stamp }
    }

    fn find(&self, id: ResidualBlockId) -> Option<(&Group, usize)> {
        let group = self.groups.get(&id.group).filter(|_| id.problem == self.stamp)?;
        Some((group, group.find(id.serial)?))
    }

    /// The group of a block and its place there.
    pub fn get(&self, id: ResidualBlockId) -> Result<(&Group, usize)> {
        self.find(id).ok_or_else(|| {
            invalid!("{id} is not in this problem: it was removed, or belongs to another")
        })
    }

    /// All blocks in the order of adding.
    pub fn in_order(&self) -> Vec<ResidualBlockId> {
        let of_group =
            |(&key, group)| Group::members(group).map(move |member| self.id(key, member));
        let mut ids: Vec<_> = self.groups.iter().flat_map(of_group).collect();
        ids.sort();
        ids
    }

    /// Adds a block for each row of the checked `blocks` and `data`.
    pub fn add(
        &mut self,
        cost: &Cost,
        loss: Option<Arc<dyn LossFunction>>,
        blocks: Vec<u32>,
        data: &[f64],
    ) -> Result<ResidualBlocks> {
        let shape = cost.shape();
        let len = blocks.len() / shape.parameter_block_sizes.len();
        let rows = len.saturating_mul(shape.num_residuals);
        if self.num_residuals.saturating_add(rows) >= u32::MAX as usize {
            return Err(Error::TooLarge("a problem can have at most 2^32 - 2 residuals".into()));
        }
        let candidates = self.groups_by_hash.get(&cost.group_hash()).into_iter().flatten();
        let known = candidates.copied().find(|key| self.groups[key].cost().groups_with(cost));
        let first = ResidualBlockId {
            serial: self.next_serial,
            group: known.unwrap_or(self.next_group),
            problem: self.stamp,
        };
        let added = ResidualBlocks { first, len };
        if len == 0 {
            return Ok(added);
        }
        let mut fresh = Group {
            blocks: Vec::new(),
            data: Vec::new(),
            alive: Vec::new(),
            num_alive: 0,
            runs: Vec::new(),
        };
        let group = self.groups.get_mut(&first.group).unwrap_or(&mut fresh);
        reserve(&mut group.data, data.len(), "the data of the residual blocks")?;
        if known.is_some() {
            reserve(&mut group.blocks, blocks.len(), "the residual blocks")?;
        }
        if let Some(users) = self.users.get_mut() {
            for (id, slots) in added.iter().zip(blocks.chunks(blocks.len() / len)) {
                note_user(users, id, slots);
            }
        }
        Group::continue_run(&mut group.runs, group.alive.len(), first.serial, cost, &loss);
        match known {
            Some(_) => group.blocks.extend_from_slice(&blocks),
            None => group.blocks = blocks,
        }
        group.data.extend_from_slice(data);
        group.alive.resize(group.alive.len() + len, true);
        group.num_alive += len;
        if known.is_none() {
            self.groups.insert(first.group, fresh);
            self.groups_by_hash.entry(cost.group_hash()).or_default().push(first.group);
            self.next_group = self.next_group.wrapping_add(1);
        }
        self.next_serial += len as u64;
        self.num_blocks += len;
        self.num_residuals += rows;
        Ok(added)
    }

    /// Removes a block if it is there, in constant time on average.
    pub fn remove(&mut self, id: ResidualBlockId) {
        let Some((group, member)) = self.find(id) else { return };
        let slots =
            if self.users.get().is_some() { group.blocks_of(member).to_vec() } else { Vec::new() };
        let group = self.groups.get_mut(&id.group).expect("found above");
        group.alive[member] = false;
        group.num_alive -= 1;
        self.num_blocks -= 1;
        self.num_residuals -= group.cost().shape().num_residuals;
        if group.num_alive == 0 {
            let hash = group.cost().group_hash();
            let keys = self.groups_by_hash.entry(hash).or_default();
            keys.retain(|&key| key != id.group);
            if keys.is_empty() {
                self.groups_by_hash.remove(&hash);
            }
            self.groups.remove(&id.group);
        } else if 2 * group.num_alive < group.alive.len() {
            group.close_gaps();
        }
        if let Some(mut users) = self.users.take() {
            for slot in slots {
                let (list, count) = &mut users[slot as usize];
                *count -= 1;
                if 2 * *count < list.len() {
                    list.retain(|&user| self.find(user).is_some());
                }
            }
            self.users = users.into();
        }
    }

    /// The blocks that use the parameter block in `slot`, in the order of adding.
    pub fn users_of(&self, slot: u32) -> Vec<ResidualBlockId> {
        let users = self.users.get_or_init(|| {
            let mut users = Vec::new();
            for (&key, group) in &self.groups {
                group.members().for_each(|member| {
                    note_user(&mut users, self.id(key, member), group.blocks_of(member))
                });
            }
            users
        });
        let listed = users.get(slot as usize).into_iter().flat_map(|(list, _)| list);
        let mut found: Vec<_> = listed.copied().filter(|&user| self.find(user).is_some()).collect();
        found.sort();
        found
    }
}

fn note_user(users: &mut Vec<(Vec<ResidualBlockId>, usize)>, id: ResidualBlockId, slots: &[u32]) {
    for &slot in slots {
        if users.len() <= slot as usize {
            users.resize_with(slot as usize + 1, Default::default);
        }
        users[slot as usize].0.push(id);
        users[slot as usize].1 += 1;
    }
}
