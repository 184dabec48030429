//! For the Python bindings: the residual blocks on which to compare a trace with the function that it
//! stands for, and the exchange of a cost that fails the comparison.

use super::edit::Problem;
use crate::modelling::{Cost, Group, Run};
use piazzi_base::error::{Result, require};
use piazzi_base::id::ResidualBlockId;
use piazzi_expr::{Function, LANES};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// The most costs of one group that are surveyed. They differ in their constants alone.
const MAX_COSTS: usize = 4;
/// The most blocks of one cost that are surveyed. These take about 10 ms for a bundle adjustment.
const MAX_SURVEYED: usize = 1 << 15;
/// The most paths of one cost that get a witness.
const MAX_PATHS: usize = 32;

/// A residual block to compare on.
pub struct Witness {
    /// The block.
    pub id: ResidualBlockId,
    /// Equal for the blocks of one cost that take the same path.
    pub path: u64,
    /// The values of its parameter blocks, and then its data.
    pub point: Vec<f64>,
    /// The bounds of those parameters.
    pub bounds: [Vec<f64>; 2],
}

#[doc(hidden)]
impl Problem {
    /// For each cost, the block with the largest residuals on each path that its blocks take, largest
    /// first. Only the blocks with these `numbers` are considered.
    pub fn witnesses(&self, numbers: Range<u64>) -> Result<Vec<Witness>> {
        let mut witnesses = Vec::new();
        for (&key, group) in &self.residuals.groups {
            let costs = members_by_cost(group, &numbers);
            for (cost, ranges) in costs.iter().step_by(costs.len().div_ceil(MAX_COSTS).max(1)) {
                let members = spread(ranges, MAX_SURVEYED).filter(|&member| group.alive[member]);
                let members: Vec<usize> = members.collect();
                let chosen = match cost.function() {
                    Some(function) => self.largest_on_each_path(function, group, &members)?,
                    None => members.first().map(|&member| (0, member)).into_iter().collect(),
                };
                witnesses.extend(chosen.into_iter().map(|(path, member)| {
                    let mut point = Vec::new();
                    self.append_point(group, member, &mut point);
                    let bounds = self.bounds_of_arguments(group, member);
                    Witness { id: self.residuals.id(key, member), path, point, bounds }
                }));
            }
        }
        Ok(witnesses)
    }

    fn append_point(&self, group: &Group, member: usize, target: &mut Vec<f64>) {
        for &slot in group.blocks_of(member) {
            let range = self.parameters.blocks[slot as usize].range();
            target.extend_from_slice(&self.parameters.values[range]);
        }
        group.append_data(member, target);
    }

    fn bounds_of_arguments(&self, group: &Group, member: usize) -> [Vec<f64>; 2] {
        let slots = group.blocks_of(member).iter();
        let positions = slots.flat_map(|&slot| self.parameters.blocks[slot as usize].range());
        [(0, f64::NEG_INFINITY), (1, f64::INFINITY)].map(|(side, none)| {
            let bounds = self.parameters.bounds.as_ref().map(|bounds| &bounds[side]);
            let bound =
                |position| bounds.and_then(|all| all.get(position)).copied().unwrap_or(none);
            positions.clone().map(bound).collect()
        })
    }

    fn largest_on_each_path(
        &self,
        function: &Function,
        group: &Group,
        members: &[usize],
    ) -> Result<Vec<(u64, usize)>> {
        let mut largest = FxHashMap::<u64, (f64, usize)>::default();
        let mut inputs = Vec::new();
        let batch_size = (MAX_SURVEYED / function.num_inputs().max(1)).max(LANES);
        for batch in members.chunks(batch_size) {
            inputs.clear();
            batch.iter().for_each(|&member| self.append_point(group, member, &mut inputs));
            for (&member, found) in batch.iter().zip(function.survey(&inputs)?) {
                let entry = largest.entry(found.path).or_insert((found.size, member));
                if found.size > entry.0 {
                    *entry = (found.size, member);
                }
            }
        }
        let mut largest: Vec<_> = largest.into_iter().collect();
        largest.sort_unstable_by(|(_, a), (_, b)| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        largest.truncate(MAX_PATHS);
        Ok(largest.into_iter().map(|(path, (_, member))| (path, member)).collect())
    }

    /// Gives residual blocks another cost of the same shape, which is not traced. `replacement` is
    /// asked about one block of each run that shares a cost. The blocks keep their ids.
    pub fn replace_costs(
        &mut self,
        replacement: impl Fn(ResidualBlockId) -> Option<Cost>,
    ) -> Result<()> {
        let keys: Vec<u32> = self.residuals.groups.keys().copied().collect();
        for key in keys {
            let group = &self.residuals.groups[&key];
            let of_run = |run: usize| {
                let member = group.members_of_run(run).find(|&member| group.alive[member])?;
                replacement(self.residuals.id(key, member))
            };
            let replacements: Vec<Option<Cost>> = (0..group.runs.len()).map(of_run).collect();
            let Some(model) = replacements.iter().flatten().next().cloned() else { continue };
            require!(model.shape() == group.cost().shape(), "the new cost has another shape");
            // All costs of a group are evaluated in one way.
            let cost = |(run, new): (&Run, Option<Cost>)| {
                new.map_or_else(|| run.cost.grouped_like(&model), Ok)
            };
            let costs = group.runs.iter().zip(replacements).map(cost).collect::<Result<_>>()?;
            let ids: Vec<_> =
                group.members().map(|member| self.residuals.id(key, member)).collect();
            self.residuals.set_costs(key, costs)?;
            self.structure_changed();
            self.note(|journal| {
                journal.removed.extend(&ids);
                journal.added.extend(&ids);
            });
        }
        Ok(())
    }
}

/// The members of a group with some `numbers`, as the ranges that have each cost.
fn members_by_cost<'a>(
    group: &'a Group,
    numbers: &Range<u64>,
) -> Vec<(&'a Cost, Vec<Range<usize>>)> {
    let mut costs: Vec<(&Cost, Vec<Range<usize>>)> = Vec::new();
    let first_run =
        group.runs.partition_point(|run| run.first_serial <= numbers.start).saturating_sub(1);
    let runs = group.runs.iter().enumerate().skip(first_run);
    for (index, run) in runs.take_while(|(_, run)| run.first_serial < numbers.end) {
        let all = group.members_of_run(index);
        let member = |number: u64| {
            all.start + number.saturating_sub(run.first_serial).min(all.len() as u64) as usize
        };
        let members = member(numbers.start)..member(numbers.end);
        let mut recent = costs.iter_mut().rev().take(MAX_COSTS);
        match recent.find(|(cost, _)| cost.is(&run.cost)) {
            Some((_, ranges)) => ranges.push(members),
            None if members.is_empty() => {}
            None => costs.push((&run.cost, vec![members])),
        }
    }
    costs
}

/// At most `count` of the numbers in `ranges`, evenly spread.
fn spread(ranges: &[Range<usize>], count: usize) -> impl Iterator<Item = usize> {
    let len: usize = ranges.iter().map(Range::len).sum();
    // An odd stride meets both of two kinds that alternate.
    ranges.iter().cloned().flatten().step_by(len.div_ceil(count) | 1)
}
