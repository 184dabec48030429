//! Symbolic differentiation. Derivatives are more nodes of the same graph.

use super::graph::{Graph, NodeId};
use super::op::Binary;
use super::rules::Rule;
use piazzi_base::error::{Error, Result};
use std::collections::BinaryHeap;

/// The most nodes and Jacobian entries that differentiation may produce.
const MAX_DERIVATIVE_SIZE: usize = 20_000_000;

/// Up to this many columns and nodes, building a Jacobian both ways costs too little to matter.
const FEW_COLUMNS: usize = 32;
const FEW_NODES: usize = 100_000;

/// A sparse row of derivatives: `(column, value)` pairs in ascending order.
pub type Tangent = Vec<(u32, NodeId)>;

impl Graph {
    /// The derivatives of `outputs` along `columns` directions, in row-major order. `seeds` gives
    /// those of the inputs, which for a block on a manifold are the rows of its plus Jacobian.
    pub(crate) fn jacobian(
        &mut self,
        outputs: &[NodeId],
        seeds: &[(NodeId, Tangent)],
        columns: usize,
    ) -> Result<Vec<NodeId>> {
        self.check_size(outputs.len().saturating_mul(columns))?;
        if columns > FEW_COLUMNS {
            let modes = self.choose_modes(outputs, seeds, columns);
            self.check_size(modes.cost)?;
            return self.jacobian_by(outputs, &modes.is_reverse, seeds, columns);
        }
        let forward = self.jacobian_by(outputs, &vec![false; outputs.len()], seeds, columns)?;
        // A reverse sweep costs about three forward ones. Near that ratio only trying tells.
        if columns <= 3 * outputs.len() || self.nodes.len() > FEW_NODES {
            return Ok(forward);
        }
        let reverse = self.jacobian_by(outputs, &vec![true; outputs.len()], seeds, columns)?;
        let size = |entries: &[NodeId]| {
            let uses = self.count_uses(&[outputs, entries].concat());
            uses.iter().filter(|&&uses| uses > 0).count()
        };
        Ok(if size(&reverse) < size(&forward) { reverse } else { forward })
    }

    /// The Jacobian, with reverse mode for the marked rows and forward mode for the others.
    fn jacobian_by(
        &mut self,
        outputs: &[NodeId],
        is_reverse: &[bool],
        seeds: &[(NodeId, Tangent)],
        columns: usize,
    ) -> Result<Vec<NodeId>> {
        let rows = 0..outputs.len();
        let forward_outputs: Vec<NodeId> =
            rows.clone().filter(|&row| !is_reverse[row]).map(|row| outputs[row]).collect();
        let overflows = self.overflows();
        let tangents = self.forward(&forward_outputs, seeds, &overflows)?;
        let mut sweep = DerivativeSweep::new(tangents.len(), seeds);
        let mut jacobian = vec![Self::ZERO; outputs.len() * columns];
        for (row, entries) in rows.zip(jacobian.chunks_mut(columns.max(1))) {
            if is_reverse[row] {
                self.reverse(outputs[row], &mut sweep, &overflows, entries)?;
                continue;
            }
            for &(column, value) in &tangents[outputs[row] as usize] {
                entries[column as usize] = value;
            }
        }
        Ok(jacobian)
    }

    fn check_size(&self, extra: usize) -> Result<()> {
        if self.nodes.len().saturating_add(extra) > MAX_DERIVATIVE_SIZE {
            return Err(Error::Trace(format!(
                "the derivatives of the function take more than {MAX_DERIVATIVE_SIZE} operations; \
                 split it into many small residual blocks, or use analytic derivatives"
            )));
        }
        Ok(())
    }

    /// Pushes sparse tangents from the inputs to every node that `outputs` need.
    fn forward(
        &mut self,
        outputs: &[NodeId],
        seeds: &[(NodeId, Tangent)],
        overflows: &[bool],
    ) -> Result<Vec<Tangent>> {
        let uses = self.count_uses(outputs);
        let mut tangents = vec![Tangent::new(); uses.len()];
        for (input, seed) in seeds {
            tangents[*input as usize] = seed.clone();
        }
        let mut entries = 0;
        for id in (0..uses.len()).filter(|&id| uses[id] > 0) {
            let mut varies = false;
            self.for_each_smooth_operand(id as NodeId, |operand| {
                varies |= !tangents[operand as usize].is_empty();
            });
            if !varies {
                continue;
            }
            let of = |operand: NodeId| &tangents[operand as usize];
            let (terms, product) = match self.rule(id as NodeId, overflows) {
                Rule::Choice { condition, yes, no } => {
                    tangents[id] =
                        merge(of(yes), of(no), |yes, no| self.select(condition, yes, no));
                    continue;
                }
                Rule::Chain(terms) => (terms, Binary::Mul),
                Rule::Singular(terms) => (terms, Binary::Absorb),
            };
            let mut sum = Tangent::new();
            for (operand, partial) in terms {
                sum = merge(&sum, of(operand), |sum, derivative| {
                    let term = self.algebraic(product, partial, derivative);
                    self.add(sum, term)
                });
            }
            entries += sum.len();
            self.check_size(entries / 4)?;
            tangents[id] = sum;
        }
        Ok(tangents)
    }

    /// Pulls the adjoint of `output` back to the inputs, and sets its row of the Jacobian. Only the
    /// nodes that it depends on are visited.
    ///
    /// Behind a branch an adjoint may be zero, and behind a singular rule infinite, so from there on
    /// the products absorb.
    fn reverse(
        &mut self,
        output: NodeId,
        sweep: &mut DerivativeSweep,
        overflows: &[bool],
        row: &mut [NodeId],
    ) -> Result<()> {
        sweep.adjoints[output as usize] = Some(Self::ONE);
        let mut pending = BinaryHeap::from([output]);
        while let Some(id) = pending.pop() {
            let adjoint = sweep.adjoints[id as usize].take().unwrap_or(Self::ZERO);
            let absorbs = std::mem::take(&mut sweep.absorbs[id as usize]);
            if adjoint == Self::ZERO {
                continue;
            }
            for &(column, entry) in sweep.seeds[id as usize] {
                let term = self.mul(adjoint, entry);
                row[column as usize] = self.add(row[column as usize], term);
            }
            let rule = self.rule(id, overflows);
            let absorbs = absorbs || !matches!(rule, Rule::Chain(_));
            let product = if absorbs { Binary::Absorb } else { Binary::Mul };
            let terms = match rule {
                Rule::Chain(terms) | Rule::Singular(terms) => terms
                    .into_iter()
                    .map(|(operand, partial)| (operand, self.algebraic(product, adjoint, partial)))
                    .collect(),
                Rule::Choice { condition, yes, no } => vec![
                    (yes, self.select(condition, adjoint, Self::ZERO)),
                    (no, self.select(condition, Self::ZERO, adjoint)),
                ],
            };
            for (operand, term) in terms {
                let sum = sweep.adjoints[operand as usize].unwrap_or_else(|| {
                    pending.push(operand);
                    Self::ZERO
                });
                sweep.adjoints[operand as usize] = Some(self.add(sum, term));
                sweep.absorbs[operand as usize] |= absorbs;
            }
            self.check_size(0)?;
        }
        Ok(())
    }
}

/// What reverse sweeps know of each node. Each sweep leaves it as it found it.
struct DerivativeSweep<'a> {
    seeds: Vec<&'a [(u32, NodeId)]>,
    adjoints: Vec<Option<NodeId>>,
    absorbs: Vec<bool>,
}

impl<'a> DerivativeSweep<'a> {
    fn new(num_nodes: usize, seeds: &'a [(NodeId, Tangent)]) -> Self {
        let mut sweep = Self {
            seeds: vec![&[]; num_nodes],
            adjoints: vec![None; num_nodes],
            absorbs: vec![false; num_nodes],
        };
        for (input, seed) in seeds {
            sweep.seeds[*input as usize] = seed;
        }
        sweep
    }
}

/// Combines two tangents column by column. An absent entry is zero, and zeros are left out.
fn merge(
    left: &Tangent,
    right: &Tangent,
    mut combine: impl FnMut(NodeId, NodeId) -> NodeId,
) -> Tangent {
    let mut merged = Tangent::with_capacity(left.len().max(right.len()));
    let mut left = left.iter().peekable();
    let mut right = right.iter().peekable();
    while let Some(column) =
        [left.peek(), right.peek()].into_iter().flatten().map(|entry| entry.0).min()
    {
        let [a, b] = [&mut left, &mut right].map(|side| {
            side.next_if(|entry| entry.0 == column).map_or(Graph::ZERO, |entry| entry.1)
        });
        let value = combine(a, b);
        if value != Graph::ZERO {
            merged.push((column, value));
        }
    }
    merged
}
