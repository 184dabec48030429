//! Chooses between forward and reverse mode for each row of a wide Jacobian.
//!
//! Forward mode spends an operation on each pair of a node and a column that it depends on, and rows
//! share those. Reverse mode spends a few on each pair of a row and a node that it depends on. So the
//! rows that depend on the most columns go in reverse, and the rest forward.

use super::differentiate::Tangent;
use super::graph::{Graph, NodeId};
use super::op::{Binary, Unary};
use super::trace::Node;
use piazzi_base::sorting::sort_by_rank;

/// With this many columns for each row, reverse mode is never much worse, and counting would cost more
/// than it could save.
const COLUMNS_PER_ROW: usize = 8;

pub(crate) struct Modes {
    pub is_reverse: Vec<bool>,
    /// About how many operations the derivatives will take, or 0 if that was not counted.
    pub cost: usize,
}

impl Graph {
    pub(crate) fn choose_modes(
        &self,
        outputs: &[NodeId],
        seeds: &[(NodeId, Tangent)],
        columns: usize,
    ) -> Modes {
        let is_wide = columns > COLUMNS_PER_ROW * outputs.len();
        let mut rows: Vec<usize> = (0..outputs.len()).collect();
        if is_wide {
            let cost = self.reverse_costs(outputs).iter().sum();
            return Modes { is_reverse: vec![true; rows.len()], cost };
        }
        let widths = self.widths(seeds, columns);
        sort_by_rank(&mut rows, |&row| !u64::from(widths[outputs[row] as usize]));
        let widest_first: Vec<NodeId> = rows.iter().map(|&row| outputs[row]).collect();
        let forward = self.forward_costs(&widest_first, &widths);
        // More reverse sweeps than there are columns would cost more than forward mode throughout.
        let reverse = self.reverse_costs(&widest_first[..rows.len().min(columns)]);

        let mut cost: usize = forward.iter().sum();
        let mut least_cost = cost;
        let mut num_reversed = 0;
        for (place, reverse) in reverse.iter().enumerate() {
            cost = cost - forward[place] + reverse;
            if cost < least_cost {
                least_cost = cost;
                num_reversed = place + 1;
            }
        }
        let mut is_reverse = vec![false; rows.len()];
        rows[..num_reversed].iter().for_each(|&row| is_reverse[row] = true);
        Modes { is_reverse, cost: least_cost }
    }

    /// For each node, the number of columns that it depends on. They are counted 64 at a time, as bits.
    fn widths(&self, seeds: &[(NodeId, Tangent)], columns: usize) -> Vec<u32> {
        let mut widths = vec![0; self.nodes.len()];
        for word in 0..columns.div_ceil(64) as u32 {
            let mut bits = vec![0u64; self.nodes.len()];
            for (input, seed) in seeds {
                for (column, _) in seed.iter().filter(|(column, _)| column / 64 == word) {
                    bits[*input as usize] |= 1 << (column % 64);
                }
            }
            for id in 0..bits.len() {
                self.for_each_smooth_operand(id as NodeId, |from| bits[id] |= bits[from as usize]);
                widths[id] += bits[id].count_ones();
            }
        }
        widths
    }

    /// For each of `outputs`, the cost of the tangents that it needs and no later one does.
    fn forward_costs(&self, outputs: &[NodeId], widths: &[u32]) -> Vec<usize> {
        let mut last_user = vec![None; self.nodes.len()];
        outputs.iter().enumerate().for_each(|(row, &node)| last_user[node as usize] = Some(row));
        let mut costs = vec![0; outputs.len()];
        for id in (0..self.nodes.len()).rev() {
            let Some(row) = last_user[id] else { continue };
            let mut entries = 0;
            self.for_each_smooth_operand(id as NodeId, |operand| {
                last_user[operand as usize] = last_user[operand as usize].max(Some(row));
                entries += widths[operand as usize] as usize;
            });
            // Each entry of an operand's tangent is multiplied, unless the node is linear, and those
            // that fall in the same column are added.
            let products = if self.is_sum(id) { 0 } else { entries };
            costs[row] += products + entries.saturating_sub(widths[id] as usize);
        }
        costs
    }

    /// For each of `outputs`, the cost of its reverse sweep. They are counted 64 at a time, as bits.
    fn reverse_costs(&self, outputs: &[NodeId]) -> Vec<usize> {
        let mut costs = vec![0; outputs.len()];
        for (outputs, costs) in outputs.chunks(64).zip(costs.chunks_mut(64)) {
            let mut bits = vec![0u64; self.nodes.len()];
            outputs.iter().enumerate().for_each(|(row, &node)| bits[node as usize] |= 1 << row);
            for id in (0..bits.len()).rev() {
                let mut rows = bits[id];
                if rows == 0 {
                    continue;
                }
                // A product for each operand, and a sum if another user has been there before.
                let mut cost = 0;
                self.for_each_smooth_operand(id as NodeId, |operand| {
                    if self.value(operand).is_none() {
                        cost += usize::from(!self.is_sum(id));
                        cost += usize::from(bits[operand as usize] & rows == rows);
                        bits[operand as usize] |= rows;
                    }
                });
                while rows != 0 && cost != 0 {
                    costs[rows.trailing_zeros() as usize] += cost;
                    rows &= rows - 1;
                }
            }
        }
        costs
    }

    fn is_sum(&self, node: usize) -> bool {
        matches!(
            self.nodes[node],
            Node::Unary(Unary::Neg, _) | Node::Binary(Binary::Add | Binary::Sub, ..)
        )
    }
}
