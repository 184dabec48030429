//! A hash-consed expression graph that simplifies as it grows.

use super::op::{Binary, Unary};
use super::trace::{Algebra, Call, External, Node, Table, Trace, intern};
use crate::error::Result;
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// The index of a node. Operands always come before their users.
pub(crate) type NodeId = u32;

/// Equal subexpressions are one node, constants are folded, and signs move outward until an
/// addition absorbs them. Apart from small integer powers and the rule `0 x = 0`, which drops
/// structural zeros, no rewrite changes a finite result.
pub(crate) struct Graph {
    pub(super) nodes: Vec<Node>,
    pub(super) constants: Vec<f64>,
    pub(super) tables: Vec<Table>,
    pub(super) calls: Vec<Call>,
    known_nodes: FxHashMap<Node, NodeId>,
    known_constants: FxHashMap<u64, NodeId>,
    known_calls: FxHashMap<Call, u32>,
}

impl Graph {
    pub const ZERO: NodeId = 0;
    pub const ONE: NodeId = 1;

    pub fn new() -> Self {
        let mut graph = Self {
            nodes: Vec::new(),
            constants: Vec::new(),
            tables: Vec::new(),
            calls: Vec::new(),
            known_nodes: FxHashMap::default(),
            known_constants: FxHashMap::default(),
            known_calls: FxHashMap::default(),
        };
        graph.constant(0.0);
        graph.constant(1.0);
        graph
    }

    /// Adds the operations of `trace`, with the given nodes for its inputs and its constants.
    pub fn import(
        &mut self,
        trace: &Trace,
        inputs: &[NodeId],
        constants: &[NodeId],
    ) -> Result<Vec<NodeId>> {
        trace.replay(&mut Importer { graph: self, constants }, inputs)
    }

    pub fn input(&mut self, index: usize) -> NodeId {
        self.node(Node::Input(index as u32))
    }

    pub fn constant(&mut self, value: f64) -> NodeId {
        *self.known_constants.entry(value.to_bits()).or_insert_with(|| {
            self.nodes.push(Node::Constant(self.constants.len() as u32));
            self.constants.push(value);
            self.nodes.len() as NodeId - 1
        })
    }

    pub(super) fn node(&mut self, node: Node) -> NodeId {
        *self.known_nodes.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.nodes.len() as NodeId - 1
        })
    }

    pub(super) fn value(&self, node: NodeId) -> Option<f64> {
        match self.nodes[node as usize] {
            Node::Constant(slot) => Some(self.constants[slot as usize]),
            _ => None,
        }
    }

    /// `x`, if `node` is `-x`.
    fn negated(&self, node: NodeId) -> Option<NodeId> {
        match self.nodes[node as usize] {
            Node::Unary(Unary::Neg, inner) => Some(inner),
            _ => None,
        }
    }

    pub(super) fn unary(&mut self, op: Unary, a: NodeId) -> NodeId {
        match (op, self.value(a), self.negated(a)) {
            (_, Some(value), _) => self.constant(op.apply(value)),
            (Unary::Neg, _, Some(inner)) => inner,
            (Unary::Abs | Unary::Cos, _, Some(inner)) => self.unary(op, inner),
            _ => self.node(Node::Unary(op, a)),
        }
    }

    pub(super) fn binary(&mut self, op: Binary, a: NodeId, b: NodeId) -> NodeId {
        use Binary::*;
        let (a, b) = match (self.value(a), self.value(b)) {
            (Some(a), Some(b)) => return self.constant(op.apply(a, b)),
            // A constant operand of a commutative operation goes second.
            (Some(_), None) if op.commutes() => (b, a),
            (None, None) if op.commutes() => (a.min(b), a.max(b)),
            _ => (a, b),
        };
        match (op, self.value(b)) {
            (Add | Sub, Some(0.0)) | (Mul | Div, Some(1.0)) => return a,
            (Mul | Absorb, Some(0.0)) => return Self::ZERO,
            (Mul | Div, Some(-1.0)) => return self.neg(a),
            (Absorb, Some(factor)) if factor.is_finite() => return self.mul(a, b),
            (Div, Some(divisor)) if divisor.is_normal() && divisor.to_bits() << 12 == 0 => {
                return self.scale(a, 1.0 / divisor);
            }
            (Pow, Some(exponent)) => {
                if let Some(power) = self.small_power(a, exponent) {
                    return power;
                }
            }
            _ => {}
        }
        let (negative, magnitude) = match (op, self.negated(a), self.negated(b)) {
            (Sub, ..) if a == Self::ZERO => (true, b),
            (Add, _, Some(b)) => (false, self.sub(a, b)),
            (Add, Some(a), _) => (false, self.sub(b, a)),
            (Sub, _, Some(b)) => (false, self.add(a, b)),
            (Sub, Some(a), _) => (true, self.add(a, b)),
            (Mul | Div | Absorb, Some(a), _) => (true, self.binary(op, a, b)),
            (Mul | Div | Absorb, _, Some(b)) => (true, self.binary(op, a, b)),
            _ => (false, self.node(Node::Binary(op, a, b))),
        };
        if negative { self.neg(magnitude) } else { magnitude }
    }

    /// `base` to a small whole or half power, by multiplications and a square root.
    fn small_power(&mut self, base: NodeId, exponent: f64) -> Option<NodeId> {
        if (2.0 * exponent).fract() != 0.0 || exponent.abs() > 16.0 {
            return None;
        }
        let mut power =
            if exponent.fract() == 0.0 { Self::ONE } else { self.unary(Unary::Sqrt, base) };
        let (mut square, mut bits) = (base, exponent.abs() as u32);
        while bits != 0 {
            if bits & 1 == 1 {
                power = self.mul(power, square);
            }
            bits >>= 1;
            square = self.mul(square, square);
        }
        Some(if exponent < 0.0 { self.recip(power) } else { power })
    }

    pub(super) fn select(&mut self, condition: NodeId, yes: NodeId, no: NodeId) -> NodeId {
        match self.value(condition) {
            Some(0.0) => no,
            Some(_) => yes,
            None if yes == no => yes,
            None => self.node(Node::Select(condition, yes, no)),
        }
    }

    pub(super) fn neg(&mut self, a: NodeId) -> NodeId {
        self.unary(Unary::Neg, a)
    }

    pub(super) fn add(&mut self, a: NodeId, b: NodeId) -> NodeId {
        self.binary(Binary::Add, a, b)
    }

    pub fn sub(&mut self, a: NodeId, b: NodeId) -> NodeId {
        self.binary(Binary::Sub, a, b)
    }

    pub fn mul(&mut self, a: NodeId, b: NodeId) -> NodeId {
        self.binary(Binary::Mul, a, b)
    }

    pub(super) fn recip(&mut self, a: NodeId) -> NodeId {
        self.binary(Binary::Div, Self::ONE, a)
    }

    pub(super) fn scale(&mut self, a: NodeId, factor: f64) -> NodeId {
        let factor = self.constant(factor);
        self.mul(a, factor)
    }

    /// For each node, how often `outputs` and the nodes that they need refer to it.
    pub(super) fn count_uses(&self, outputs: &[NodeId]) -> Vec<u32> {
        let mut uses = vec![0u32; self.nodes.len()];
        outputs.iter().for_each(|&node| uses[node as usize] += 1);
        for (id, node) in self.nodes.iter().enumerate().rev() {
            if uses[id] > 0 {
                node.for_each_operand(&self.calls, |operand| uses[operand as usize] += 1);
            }
        }
        uses
    }
}

struct Importer<'a> {
    graph: &'a mut Graph,
    constants: &'a [NodeId],
}

impl Algebra for Importer<'_> {
    type Value = NodeId;

    fn constant(&mut self, slot: usize) -> NodeId {
        self.constants[slot]
    }

    fn unary(&mut self, op: Unary, a: NodeId) -> NodeId {
        self.graph.unary(op, a)
    }

    fn binary(&mut self, op: Binary, a: NodeId, b: NodeId) -> NodeId {
        self.graph.binary(op, a, b)
    }

    fn select(&mut self, condition: NodeId, yes: NodeId, no: NodeId) -> NodeId {
        self.graph.select(condition, yes, no)
    }

    fn look_up(&mut self, table: &Table, index: NodeId) -> NodeId {
        let table = intern(&mut self.graph.tables, table);
        self.graph.node(Node::Lookup { table, index })
    }

    fn call(&mut self, function: &Arc<dyn External>, arguments: &[NodeId]) -> Result<Vec<NodeId>> {
        let graph = &mut *self.graph;
        let call = Call { function: function.clone(), arguments: arguments.to_vec() };
        let call = *graph.known_calls.entry(call).or_insert_with_key(|call| {
            graph.calls.push(call.clone());
            graph.calls.len() as u32 - 1
        });
        Ok((0..function.num_outputs() as u32)
            .map(|output| graph.node(Node::Result { call, output }))
            .collect())
    }
}
