//! Ordered groups of parameter blocks.

use piazzi_base::id::ParameterBlockId;
use std::collections::{BTreeMap, BTreeSet};

/// Parameter blocks in numbered groups, for the order of elimination or of inner iterations. Lower
/// numbers come first, and the solver chooses the order within a group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ParameterBlockOrdering {
    groups: BTreeMap<ParameterBlockId, usize>,
}

impl ParameterBlockOrdering {
    /// An empty ordering.
    pub fn new() -> Self {
        Self::default()
    }

    /// Puts `block` in `group`, taking it out of any other.
    pub fn add_element_to_group(&mut self, block: ParameterBlockId, group: usize) {
        self.groups.insert(block, group);
    }

    /// Takes `block` out, and says whether it was in.
    pub fn remove(&mut self, block: ParameterBlockId) -> bool {
        self.groups.remove(&block).is_some()
    }

    /// Takes all blocks out.
    pub fn clear(&mut self) {
        self.groups.clear();
    }

    /// Reverses the order of the groups. The same group numbers stay in use.
    pub fn reverse(&mut self) {
        let numbers: Vec<usize> = self.sizes().into_keys().collect();
        for group in self.groups.values_mut() {
            *group = numbers[numbers.len() - 1 - numbers.partition_point(|number| number < group)];
        }
    }

    /// The group of `block`.
    pub fn group_id(&self, block: ParameterBlockId) -> Option<usize> {
        self.groups.get(&block).copied()
    }

    /// Whether `block` is in a group.
    pub fn is_member(&self, block: ParameterBlockId) -> bool {
        self.groups.contains_key(&block)
    }

    /// The number of blocks in `group`.
    pub fn group_size(&self, group: usize) -> usize {
        self.groups.values().filter(|&&number| number == group).count()
    }

    /// The number of blocks.
    pub fn num_elements(&self) -> usize {
        self.groups.len()
    }

    /// The number of groups that have blocks.
    pub fn num_groups(&self) -> usize {
        self.groups.values().collect::<BTreeSet<_>>().len()
    }

    /// Each block with its group.
    pub fn iter(&self) -> impl Iterator<Item = (ParameterBlockId, usize)> {
        self.groups.iter().map(|(&block, &group)| (block, group))
    }

    /// The size of each group that has blocks.
    pub(crate) fn sizes(&self) -> BTreeMap<usize, usize> {
        let mut sizes = BTreeMap::new();
        self.groups.values().for_each(|&group| *sizes.entry(group).or_default() += 1);
        sizes
    }
}

impl FromIterator<(ParameterBlockId, usize)> for ParameterBlockOrdering {
    fn from_iter<I: IntoIterator<Item = (ParameterBlockId, usize)>>(members: I) -> Self {
        Self { groups: members.into_iter().collect() }
    }
}
