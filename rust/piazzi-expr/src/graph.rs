//! A hash-consed expression graph that simplifies as it grows.

use super::op::{Binary, Unary};
use super::trace::{Algebra, Call, External, Node, Table, Trace, intern};
use piazzi_base::error::Result;
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// The index of a node. Operands always come before their users.
pub type NodeId = u32;

/// Up to this exponent, repeated squaring is quicker than `pow` and loses at most four bits.
const MAX_EXPANDED_EXPONENT: f64 = 16.0;

/// Equal subexpressions are one node, constants are folded, and signs move outward until an
/// addition absorbs them.
///
/// There are two sets of rules. A function's *values* are built with [`Graph::binary`], which keeps
/// every bit, NaN and the sign of zero included; only small powers may round differently. Its
/// *derivatives* are built with [`Graph::algebraic`], which also uses `0 x = 0` and `x + 0 = x`.
pub struct Graph {
    pub(crate) nodes: Vec<Node>,
    pub(crate) constants: Vec<f64>,
    pub(crate) tables: Vec<Table>,
    pub(crate) calls: Vec<Call>,
    /// The base and the exponent of each half power that was expanded into a root and products.
    pub(crate) half_powers: FxHashMap<NodeId, (NodeId, f64)>,
    /// For nodes such as `0 x + 1`, the constant that they equal wherever they are finite.
    finite_values: FxHashMap<NodeId, NodeId>,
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
            half_powers: FxHashMap::default(),
            finite_values: FxHashMap::default(),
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

    pub(crate) fn node(&mut self, node: Node) -> NodeId {
        *self.known_nodes.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.nodes.len() as NodeId - 1
        })
    }

    pub(crate) fn intern_call(&mut self, call: Call) -> u32 {
        *self.known_calls.entry(call).or_insert_with_key(|call| {
            self.calls.push(call.clone());
            self.calls.len() as u32 - 1
        })
    }

    pub(crate) fn value(&self, node: NodeId) -> Option<f64> {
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

    /// The constant that `node` equals wherever it is finite, or else `node`.
    pub(crate) fn where_finite(&self, node: NodeId) -> NodeId {
        self.finite_values.get(&node).copied().unwrap_or(node)
    }

    pub(crate) fn unary(&mut self, op: Unary, a: NodeId) -> NodeId {
        match (op, self.value(a), self.negated(a)) {
            (_, Some(value), _) => self.constant(op.apply(value)),
            (Unary::Neg, _, Some(inner)) => inner,
            (Unary::Abs | Unary::Cos, _, Some(inner)) => self.unary(op, inner),
            _ => {
                let node = self.node(Node::Unary(op, a));
                self.note_finite_value(node, self.value(self.where_finite(a)).map(|a| op.apply(a)));
                node
            }
        }
    }

    /// `op(a, b)`, rewritten only in ways that keep its value.
    pub(crate) fn binary(&mut self, op: Binary, a: NodeId, b: NodeId) -> NodeId {
        use Binary::*;
        let (a, b) = match (self.value(a), self.value(b)) {
            (Some(a), Some(b)) => return self.constant(op.apply(a, b)),
            // A constant operand of a commutative operation goes second.
            (Some(_), None) if op.commutes() => (b, a),
            (None, None) if op.commutes() => (a.min(b), a.max(b)),
            _ => (a, b),
        };
        match (op, self.value(b)) {
            (Sub, _) if b == Self::ZERO => return a,
            (Mul | Div, Some(1.0)) => return a,
            (Mul | Div, Some(-1.0)) => return self.unary(Unary::Neg, a),
            (Div, Some(divisor)) if is_power_of_two(divisor) => {
                let factor = self.constant(1.0 / divisor);
                return self.binary(Mul, a, factor);
            }
            (Pow, Some(exponent)) => {
                if let Some(power) = self.small_power(a, exponent) {
                    return power;
                }
            }
            _ => {}
        }
        let magnitude = match (op, self.negated(a), self.negated(b)) {
            (Add, _, Some(b)) => return self.binary(Sub, a, b),
            (Add, Some(a), _) => return self.binary(Sub, b, a),
            (Sub, _, Some(b)) => return self.binary(Add, a, b),
            (Mul | Div | Absorb, Some(a), _) => self.binary(op, a, b),
            (Mul | Div | Absorb, _, Some(b)) => self.binary(op, a, b),
            _ => return self.new_binary(op, a, b),
        };
        self.unary(Unary::Neg, magnitude)
    }

    fn new_binary(&mut self, op: Binary, a: NodeId, b: NodeId) -> NodeId {
        let node = self.node(Node::Binary(op, a, b));
        let value = match [a, b].map(|operand| self.value(self.where_finite(operand))) {
            [Some(a), Some(b)] => Some(op.apply(a, b)),
            [Some(0.0), _] | [_, Some(0.0)] if op == Binary::Mul => Some(0.0),
            _ => None,
        };
        self.note_finite_value(node, value);
        node
    }

    fn note_finite_value(&mut self, node: NodeId, value: Option<f64>) {
        // Zeros of either sign count as one here, so what depends on that sign is not known.
        let is_arithmetic = matches!(
            self.nodes[node as usize],
            Node::Unary(Unary::Neg, _) | Node::Binary(Binary::Add | Binary::Sub | Binary::Mul, ..)
        );
        if let Some(value) = value.filter(|_| is_arithmetic) {
            let constant = self.constant(value + 0.0);
            self.finite_values.insert(node, constant);
        }
    }

    /// `op(a, b)` by the rules of real numbers, which drop the terms that are structurally zero.
    pub(crate) fn algebraic(&mut self, op: Binary, a: NodeId, b: NodeId) -> NodeId {
        use Binary::*;
        let a = self.where_finite(a);
        let b = self.where_finite(b);
        let node = match (op, self.value(a), self.value(b), self.negated(a)) {
            (Mul | Absorb, Some(0.0), ..) | (Mul | Absorb, _, Some(0.0), _) => Self::ZERO,
            (Absorb, Some(factor), ..) | (Absorb, _, Some(factor), _) if factor.is_finite() => {
                self.binary(Mul, a, b)
            }
            (Add | Sub, _, Some(0.0), _) => a,
            (Add, Some(0.0), ..) => b,
            (Sub, Some(0.0), ..) => self.unary(Unary::Neg, b),
            (Sub, _, _, Some(a)) => {
                let sum = self.binary(Add, a, b);
                self.unary(Unary::Neg, sum)
            }
            _ => self.binary(op, a, b),
        };
        if self.value(node) == Some(0.0) { Self::ZERO } else { node }
    }

    /// `base` to a small whole or half power, by multiplications and a square root.
    fn small_power(&mut self, base: NodeId, exponent: f64) -> Option<NodeId> {
        if (2.0 * exponent).fract() != 0.0 || exponent.abs() > MAX_EXPANDED_EXPONENT {
            return None;
        }
        let is_whole = exponent.fract() == 0.0;
        let mut power = if is_whole { Self::ONE } else { self.unary(Unary::Sqrt, base) };
        let mut square = base;
        let mut bits = exponent.abs() as u32;
        while bits != 0 {
            if bits & 1 == 1 {
                power = self.binary(Binary::Mul, power, square);
            }
            bits >>= 1;
            square = self.binary(Binary::Mul, square, square);
        }
        if !is_whole && exponent > 1.0 {
            self.half_powers.insert(power, (base, exponent));
        }
        Some(if exponent < 0.0 { self.binary(Binary::Div, Self::ONE, power) } else { power })
    }

    pub(crate) fn select(&mut self, condition: NodeId, yes: NodeId, no: NodeId) -> NodeId {
        match self.value(condition) {
            Some(0.0) => no,
            Some(_) => yes,
            None if yes == no => yes,
            None => self.node(Node::Select(condition, yes, no)),
        }
    }

    pub(crate) fn neg(&mut self, a: NodeId) -> NodeId {
        self.sub(Self::ZERO, a)
    }

    pub(crate) fn add(&mut self, a: NodeId, b: NodeId) -> NodeId {
        self.algebraic(Binary::Add, a, b)
    }

    pub(crate) fn sub(&mut self, a: NodeId, b: NodeId) -> NodeId {
        self.algebraic(Binary::Sub, a, b)
    }

    pub(crate) fn mul(&mut self, a: NodeId, b: NodeId) -> NodeId {
        self.algebraic(Binary::Mul, a, b)
    }

    pub(crate) fn recip(&mut self, a: NodeId) -> NodeId {
        self.algebraic(Binary::Div, Self::ONE, a)
    }

    pub(crate) fn scale(&mut self, a: NodeId, factor: f64) -> NodeId {
        let factor = self.constant(factor);
        self.mul(a, factor)
    }

    /// Visits the operands through which a derivative passes to `node`.
    pub(crate) fn for_each_smooth_operand(&self, node: NodeId, mut visit: impl FnMut(NodeId)) {
        use {Binary::*, Unary::*};
        match self.nodes[node as usize] {
            _ if self.where_finite(node) != node => {}
            Node::Unary(Floor | Ceil | Round | Trunc, _)
            | Node::Binary(Less | InSeries | LessEqual | Equal, ..)
            | Node::Lookup { .. } => {}
            Node::Binary(CopySign, magnitude, _) => visit(magnitude),
            Node::Select(_, yes, no) => [yes, no].into_iter().for_each(visit),
            other => other.for_each_operand(&self.calls, visit),
        }
    }

    /// For each node, how often `outputs` and the nodes that they need refer to it.
    pub(crate) fn count_uses(&self, outputs: &[NodeId]) -> Vec<u32> {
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

/// Whether dividing by `value` is exactly multiplying by its reciprocal.
fn is_power_of_two(value: f64) -> bool {
    value.is_normal() && value.to_bits() << 12 == 0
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
        let call = graph.intern_call(call);
        Ok((0..function.num_outputs() as u32)
            .map(|output| graph.node(Node::Result { call, output }))
            .collect())
    }
}
