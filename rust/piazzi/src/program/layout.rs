//! Which blocks a program has, and in what order.

use crate::modelling::{Group, Parameters, Residuals};
use piazzi_base::lists::Lists;
use piazzi_base::simd::specialize;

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
            let arity = group.arity();
            let is_whole = group.num_alive == group.alive.len()
                && group.blocks.iter().fold(true, |all, &slot| {
                    used[slot as usize] = true;
                    all & varies[slot as usize]
                });
            if is_whole {
                members[1].extend(0..group.num_alive as u32);
            } else {
                for (member, slots) in (0..)
                    .zip(group.blocks.chunks_exact(arity))
                    .filter(|(member, _)| group.alive[*member as usize])
                {
                    slots.iter().for_each(|&slot| used[slot as usize] = true);
                    members[usize::from(slots.iter().any(|&slot| varies[slot as usize]))]
                        .push(member);
                }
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
            members.iter().map(|&member| group.blocks_of(member as usize))
        })
    }

    /// Calls `visit` with each of [`Layout::slots`], in far fewer instructions.
    #[inline(always)]
    pub fn for_slots(&self, residuals: &Residuals, mut visit: impl FnMut(&[u32])) {
        for (key, members) in &self.rows {
            let group = &residuals.groups[key];
            let arity = group.arity();
            specialize!(arity in [1, 2] => for &member in members {
                visit(group.blocks_with_arity(member as usize, arity));
            });
        }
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
        // Blocks are taken in the order of their ranks: their number of rows, and then their column.
        let mut ranks: Vec<u64> =
            self.column_of(candidates.len()).into_iter().map(u64::from).collect();
        self.for_slots(residuals, |slots| {
            slots.iter().for_each(|&slot| ranks[slot as usize] += 1 << 32)
        });
        let mut chosen: Vec<bool> = candidates
            .iter()
            .zip(&ranks)
            .map(|(&is, &rank)| is && rank as u32 != CONSTANT)
            .collect();
        ranks
            .iter_mut()
            .zip(&chosen)
            .filter(|(_, is)| !**is)
            .for_each(|(rank, _)| *rank = u64::MAX);

        // One that is first in all its rows is sure to be taken, and its neighbours are sure not to be. In a bundle
        // adjustment that settles all.
        let mut is_open = chosen.clone();
        self.for_slots(residuals, |slots| {
            let first = slots.iter().fold(u64::MAX, |first, &slot| first.min(ranks[slot as usize]));
            slots.iter().for_each(|&slot| chosen[slot as usize] &= ranks[slot as usize] == first);
        });
        self.for_slots(residuals, |slots| {
            let is_taken = slots.iter().fold(false, |any, &slot| any | chosen[slot as usize]);
            slots.iter().for_each(|&slot| is_open[slot as usize] &= !is_taken);
        });
        let mut order: Vec<u32> =
            self.columns.iter().copied().filter(|&slot| is_open[slot as usize]).collect();
        if order.is_empty() {
            return chosen;
        }

        order.sort_unstable_by_key(|&slot| ranks[slot as usize]);
        let mut uses = Vec::new();
        let mut row = 0u32;
        self.for_slots(residuals, |slots| {
            uses.extend(
                slots.iter().filter(|&&slot| is_open[slot as usize]).map(|&slot| (slot, row)),
            );
            row += 1;
        });
        let rows =
            Lists::new(candidates.len(), uses.iter().map(|&(slot, row)| (slot as usize, row)));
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
