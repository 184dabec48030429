//! Which blocks a program has, and in what order.

use crate::model::{Group, Parameters, Residuals};
use crate::runtime::lists::Lists;

/// Marks a parameter block that is not a column.
pub(super) const CONSTANT: u32 = u32::MAX;

/// Residual blocks: for each group, its key and some of its members.
pub(crate) type Selection = Vec<(u32, Vec<u32>)>;

/// The rows and columns of a program.
#[derive(Default)]
pub(crate) struct Layout {
    pub rows: Selection,
    /// The slots of the variable parameter blocks.
    pub columns: Vec<u32>,
    /// The first this many columns share no residual block.
    pub num_leading: usize,
    /// Whether the user picked the rows. If not, a vectorized cost is always called with all its
    /// blocks, also those that this program leaves out.
    pub is_subset: bool,
}

impl Layout {
    /// The part of a problem that varies, and the residual blocks whose parameters are all constant.
    pub fn reduced(parameters: &Parameters, residuals: &Residuals) -> (Self, Self) {
        let varies: Vec<bool> =
            parameters.blocks.iter().map(|block| !block.is_constant()).collect();
        let mut used = vec![false; varies.len()];
        let mut varying = Self::default();
        let mut fixed = Self::default();
        for (&key, group) in &residuals.groups {
            let mut members = [Vec::new(), Vec::with_capacity(group.num_alive)];
            for (member, slots) in group
                .blocks
                .chunks_exact(group.arity())
                .enumerate()
                .filter(|(member, _)| group.alive[*member])
            {
                slots.iter().for_each(|&slot| used[slot as usize] = true);
                members[usize::from(slots.iter().any(|&slot| varies[slot as usize]))]
                    .push(member as u32);
            }
            for (layout, members) in [&mut fixed, &mut varying]
                .into_iter()
                .zip(members)
                .filter(|(_, members)| !members.is_empty())
            {
                layout.rows.push((key, members));
            }
        }
        varying.columns = parameters
            .in_order()
            .into_iter()
            .filter(|&slot| used[slot as usize] && varies[slot as usize])
            .collect();
        (varying, fixed)
    }

    pub fn num_rows(&self) -> usize {
        self.rows.iter().map(|(_, members)| members.len()).sum()
    }

    /// The parameter slots of each row.
    pub fn slots<'a>(
        &'a self,
        residuals: &'a Residuals,
    ) -> impl Iterator<Item = &'a [u32]> + Clone {
        self.rows.iter().flat_map(|(key, members)| {
            let group: &Group = &residuals.groups[key];
            let arity = group.arity();
            members.iter().map(move |&member| &group.blocks[member as usize * arity..][..arity])
        })
    }

    /// For each parameter slot its column, or [`CONSTANT`].
    pub(super) fn column_of(&self, num_slots: usize) -> Vec<u32> {
        let mut columns = vec![CONSTANT; num_slots];
        (0u32..).zip(&self.columns).for_each(|(column, &slot)| columns[slot as usize] = column);
        columns
    }

    /// Two marked parameter slots that share a residual block.
    pub fn conflict(&self, residuals: &Residuals, marked: &[bool]) -> Option<(u32, u32)> {
        self.slots(residuals).find_map(|slots| {
            let mut found = slots.iter().filter(|&&slot| marked[slot as usize]);
            found.next().copied().zip(found.next().copied())
        })
    }

    /// Marks a large set among the `candidates` (by slot) that share no residual block, taking
    /// blocks with few residual blocks first (Li and Saad, 2006).
    pub fn independent_set(&self, residuals: &Residuals, candidates: &[bool]) -> Vec<bool> {
        let uses = (0u32..)
            .zip(self.slots(residuals))
            .flat_map(|(row, slots)| slots.iter().map(move |&slot| (slot as usize, row)));
        let rows = Lists::new(candidates.len(), uses);
        let mut order: Vec<u32> =
            self.columns.iter().copied().filter(|&slot| candidates[slot as usize]).collect();
        order.sort_by_key(|&slot| rows.of(slot as usize).len());
        let mut chosen = vec![false; candidates.len()];
        let mut taken = vec![false; self.num_rows()];
        for slot in order.into_iter().map(|slot| slot as usize) {
            let own = rows.of(slot);
            if own.iter().all(|&row| !taken[row as usize]) {
                own.iter().for_each(|&row| taken[row as usize] = true);
                chosen[slot] = true;
            }
        }
        chosen
    }

    /// Marks the slots of the columns.
    pub fn variables(&self, parameters: &Parameters) -> Vec<bool> {
        self.column_of(parameters.blocks.len()).iter().map(|&column| column != CONSTANT).collect()
    }

    /// Whether eliminating the marked blocks leaves so little that a Schur solver is the best choice.
    pub fn favours_elimination(&self, marked: &[bool]) -> bool {
        let count = self.columns.iter().filter(|&&slot| marked[slot as usize]).count();
        count >= 16 && count >= 2 * (self.columns.len() - count)
    }

    /// Makes the marked blocks, which must share no residual block, the leading columns.
    pub fn lead_with(&mut self, marked: &[bool]) {
        let (leading, rest): (Vec<u32>, Vec<u32>) =
            self.columns.iter().partition(|&&slot| marked[slot as usize]);
        self.num_leading = leading.len();
        self.columns = [leading, rest].concat();
    }
}
