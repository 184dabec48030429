//! Storage for the residual blocks of a problem: flat arrays, in groups that evaluate alike.

use super::cost::Cost;
use super::data::{Data, DataField};
use super::group::Group;
use super::loss::LossFunction;
use piazzi_base::error::{Error, Result, invalid};
use piazzi_base::id::{ResidualBlockId, ResidualBlocks, fresh_stamp};
use piazzi_base::memory::reserve;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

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
        ids.sort_unstable();
        ids
    }

    /// Adds a block for each row of the checked `blocks` and `data`.
    pub fn add(
        &mut self,
        cost: &Cost,
        loss: Option<Arc<dyn LossFunction>>,
        blocks: Vec<u32>,
        data: &[DataField],
    ) -> Result<ResidualBlocks> {
        let shape = cost.shape();
        let len = blocks.len() / shape.parameter_block_sizes.len();
        let rows = len.saturating_mul(shape.num_residuals);
        if self.num_residuals.saturating_add(rows) >= u32::MAX as usize {
            return Err(Error::TooLarge("a problem can have at most 2^32 - 2 residuals".into()));
        }
        let candidates = self.groups_by_hash.get(&cost.group_hash()).into_iter().flatten();
        // A cost that is called gets an array of each block's data anyway.
        let shared_ranges =
            cost.function().map_or(Vec::new(), |_| DataField::shared_ranges(data, len));
        let known = candidates.copied().find(|key| {
            let group = &self.groups[key];
            group.data.shared_ranges == shared_ranges && group.cost().groups_with(cost)
        });
        let first = ResidualBlockId {
            serial: self.next_serial,
            group: known.unwrap_or(self.next_group),
            problem: self.stamp,
        };
        let added = ResidualBlocks { first, len };
        if len == 0 {
            return Ok(added);
        }
        let mut fresh = Group::new(
            shape.parameter_block_sizes.len(),
            Data::new(shape.data_size, shared_ranges),
        );
        let group = self.groups.get_mut(&first.group).unwrap_or(&mut fresh);
        if known.is_some() {
            reserve(&mut group.blocks, blocks.len(), "the residual blocks")?;
        }
        reserve(&mut group.alive, len, "the residual blocks")?;
        let first_shared = group.data.extend(data, len)?;
        if let Some(users) = self.users.get_mut() {
            for (id, slots) in added.iter().zip(blocks.chunks(blocks.len() / len)) {
                note_user(users, id, slots);
            }
        }
        match known {
            Some(_) => group.blocks.extend_from_slice(&blocks),
            None => group.blocks = blocks,
        }
        group.push_run(len, first.serial, first_shared, cost, &loss);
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

    /// A copy of some members of each listed group, numbered anew. `slot` gives the new slot of each
    /// parameter block.
    pub fn extract(&self, rows: &[(u32, Vec<u32>)], mut slot: impl FnMut(u32) -> u32) -> Self {
        let mut copy = Self { next_group: self.next_group, ..Self::default() };
        for (key, members) in rows {
            let mut group = self.groups[key].select(members, Some(copy.next_serial));
            group.blocks.iter_mut().for_each(|block| *block = slot(*block));
            copy.next_serial += members.len() as u64;
            copy.num_blocks += members.len();
            copy.num_residuals += members.len() * group.cost().shape().num_residuals;
            copy.groups.insert(*key, group);
        }
        copy
    }

    fn unlist(&mut self, hash: u64, group: u32) {
        let keys = self.groups_by_hash.entry(hash).or_default();
        keys.retain(|&key| key != group);
        if keys.is_empty() {
            self.groups_by_hash.remove(&hash);
        }
    }

    /// Gives each run of a group a new cost. The costs are not traced, and group with each other.
    pub fn set_costs(&mut self, key: u32, costs: Vec<Cost>) -> Result<()> {
        let Some(group) = self.groups.get_mut(&key) else { return Ok(()) };
        group.unshare_data()?;
        let old_hash = group.cost().group_hash();
        group.runs.iter_mut().zip(costs).for_each(|(run, cost)| run.cost = cost);
        let new_hash = group.cost().group_hash();
        self.unlist(old_hash, key);
        self.groups_by_hash.entry(new_hash).or_default().push(key);
        Ok(())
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
            self.unlist(hash, id.group);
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
        found.sort_unstable();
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
