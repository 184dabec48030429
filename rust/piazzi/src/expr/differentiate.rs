//! Symbolic differentiation. Derivatives are more nodes of the same graph.

use super::graph::{Graph, NodeId};
use super::op::{Binary, Unary};
use super::trace::Node;
use crate::error::{Error, Result};
use std::f64::consts::FRAC_2_SQRT_PI;

/// The most nodes and Jacobian entries that differentiation may produce.
const MAX_DERIVATIVE_SIZE: usize = 20_000_000;

/// A sparse row of derivatives: `(column, value)` pairs in ascending order.
pub(crate) type Tangent = Vec<(u32, NodeId)>;

/// How a node's derivative follows from its operands'.
enum Rule {
    /// The sum over `(operand, partial derivative)`.
    Chain(Vec<(NodeId, NodeId)>),
    /// The same, where a partial may be infinite while the operand's derivative is zero, as for the
    /// norm of a zero vector. Such a term is zero.
    Singular(Vec<(NodeId, NodeId)>),
    /// That of one operand or the other. A product with 0 would let NaN through.
    Choice { condition: NodeId, yes: NodeId, no: NodeId },
}

impl Graph {
    /// The derivatives of `outputs` along `columns` directions, in row-major order. `seeds` gives
    /// those of the inputs, which for a block on a manifold are the rows of its plus Jacobian.
    pub fn jacobian(
        &mut self,
        outputs: &[NodeId],
        seeds: &[(NodeId, Tangent)],
        columns: usize,
    ) -> Result<Vec<NodeId>> {
        self.check_size(outputs.len().saturating_mul(columns))?;
        if columns > 32 && columns > 8 * outputs.len() {
            return self.reverse(outputs, seeds, columns);
        }
        let mut jacobian = vec![Self::ZERO; outputs.len() * columns];
        let tangents = self.forward(outputs, seeds)?;
        for (row, &output) in outputs.iter().enumerate() {
            for &(column, value) in &tangents[output as usize] {
                jacobian[row * columns + column as usize] = value;
            }
        }
        // In between, only trying tells which way takes fewer operations.
        if columns > 3 * outputs.len() && self.nodes.len() < 100_000 {
            let reversed = self.reverse(outputs, seeds, columns)?;
            let size = |entries: &[NodeId]| {
                self.count_uses(&[outputs, entries].concat())
                    .iter()
                    .filter(|&&uses| uses > 0)
                    .count()
            };
            if size(&reversed) < size(&jacobian) {
                return Ok(reversed);
            }
        }
        Ok(jacobian)
    }

    /// For each node, whether an exponential feeds it, so that it may well be infinite.
    fn overflows(&self) -> Vec<bool> {
        let mut overflows = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            let mut grows = matches!(
                node,
                Node::Unary(Unary::Exp | Unary::Expm1 | Unary::Sinh | Unary::Cosh, _)
                    | Node::Binary(Binary::Pow, ..)
            );
            node.for_each_operand(&self.calls, |operand| grows |= overflows[operand as usize]);
            overflows.push(grows);
        }
        overflows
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
    fn forward(&mut self, outputs: &[NodeId], seeds: &[(NodeId, Tangent)]) -> Result<Vec<Tangent>> {
        let uses = self.count_uses(outputs);
        let mut tangents = vec![Tangent::new(); uses.len()];
        for (input, seed) in seeds {
            tangents[*input as usize] = seed.clone();
        }
        let (overflows, mut entries) = (self.overflows(), 0);
        for id in (0..uses.len()).filter(|&id| uses[id] > 0) {
            let mut varies = false;
            self.nodes[id].for_each_operand(&self.calls, |operand| {
                varies |= !tangents[operand as usize].is_empty();
            });
            if !varies {
                continue;
            }
            let of = |operand: NodeId| &tangents[operand as usize];
            let (terms, product) = match self.rule(id as NodeId, &overflows) {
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
                    let term = if derivative == Self::ZERO {
                        Self::ZERO
                    } else {
                        self.binary(product, partial, derivative)
                    };
                    self.add(sum, term)
                });
            }
            entries += sum.len();
            self.check_size(entries / 4)?;
            tangents[id] = sum;
        }
        Ok(tangents)
    }

    /// Pulls each output's adjoint back to the inputs: the cheaper way for more columns than rows.
    fn reverse(
        &mut self,
        outputs: &[NodeId],
        seeds: &[(NodeId, Tangent)],
        columns: usize,
    ) -> Result<Vec<NodeId>> {
        let (mut jacobian, overflows) =
            (vec![Self::ZERO; outputs.len() * columns], self.overflows());
        for (&output, row) in outputs.iter().zip(jacobian.chunks_mut(columns)) {
            let adjoints = self.adjoints(output, &overflows)?;
            for (input, seed) in seeds.iter().filter(|(input, _)| *input <= output) {
                for &(column, entry) in seed {
                    let term = self.mul(adjoints[*input as usize], entry);
                    row[column as usize] = self.add(row[column as usize], term);
                }
            }
        }
        Ok(jacobian)
    }

    /// The derivative of `output` by each earlier node. Behind a branch an adjoint may be zero, and
    /// behind a singular rule infinite, so from there on the products absorb.
    fn adjoints(&mut self, output: NodeId, overflows: &[bool]) -> Result<Vec<NodeId>> {
        let mut adjoints = vec![Self::ZERO; output as usize + 1];
        let mut absorbs = vec![false; adjoints.len()];
        adjoints[output as usize] = Self::ONE;
        for id in (0..adjoints.len()).rev() {
            let adjoint = adjoints[id];
            if adjoint == Self::ZERO {
                continue;
            }
            let rule = self.rule(id as NodeId, overflows);
            let is_delicate = absorbs[id] || !matches!(rule, Rule::Chain(_));
            let product = if is_delicate { Binary::Absorb } else { Binary::Mul };
            let terms = match rule {
                Rule::Chain(terms) | Rule::Singular(terms) => terms
                    .into_iter()
                    .map(|(operand, partial)| (operand, self.binary(product, adjoint, partial)))
                    .collect(),
                Rule::Choice { condition, yes, no } => vec![
                    (yes, self.select(condition, adjoint, Self::ZERO)),
                    (no, self.select(condition, Self::ZERO, adjoint)),
                ],
            };
            for (operand, term) in terms {
                adjoints[operand as usize] = self.add(adjoints[operand as usize], term);
                absorbs[operand as usize] |= is_delicate;
            }
            self.check_size(0)?;
        }
        Ok(adjoints)
    }

    fn rule(&mut self, id: NodeId, overflows: &[bool]) -> Rule {
        match self.nodes[id as usize] {
            Node::Input(_) | Node::Constant(_) | Node::Lookup { .. } => Rule::Chain(Vec::new()),
            Node::Unary(op, a) => self.unary_rule(op, a, id),
            Node::Binary(op, a, b) => match self.binary_rule(op, a, b, id) {
                // 1 / (1 + exp(800)) is 0 and so is its derivative, although the divisor's is infinite.
                Rule::Chain(terms) if op == Binary::Div && overflows[b as usize] => {
                    Rule::Singular(terms)
                }
                rule => rule,
            },
            Node::Select(condition, yes, no) => Rule::Choice { condition, yes, no },
            Node::Result { call, output } => {
                let function = &self.calls[call as usize].function;
                let variables = function.num_variables();
                let first = (function.num_outputs() + output as usize * variables) as u32;
                let term = |variable: usize| {
                    let argument = self.calls[call as usize].arguments[1 + variable];
                    (argument, self.node(Node::Result { call, output: first + variable as u32 }))
                };
                Rule::Chain((0..variables).map(term).collect())
            }
        }
    }

    /// The rule for `y = op(a)`.
    fn unary_rule(&mut self, op: Unary, a: NodeId, y: NodeId) -> Rule {
        use Unary::*;
        let one = Self::ONE;
        // `offset + sign x²`
        let quadratic = |graph: &mut Self, offset: f64, sign: f64, x: NodeId| {
            let (square, offset) = (graph.mul(x, x), graph.constant(offset));
            let term = graph.scale(square, sign);
            graph.add(term, offset)
        };
        // The partial is `factor * value`, or `factor / value` where it is inverted.
        let (factor, inverted, value) = match op {
            Floor | Ceil | Round | Trunc => return Rule::Chain(Vec::new()),
            Neg => (-1.0, false, one),
            Abs => (1.0, false, self.binary(Binary::CopySign, one, a)),
            Sqrt => (0.5, true, y),
            Cbrt => (1.0 / 3.0, true, self.mul(y, y)),
            Exp => (1.0, false, y),
            Expm1 => (1.0, false, self.unary(Exp, a)),
            Log => (1.0, true, a),
            Log1p => (1.0, true, self.add(a, one)),
            Sin => (1.0, false, self.unary(Cos, a)),
            Cos => (-1.0, false, self.unary(Sin, a)),
            Tan => (1.0, false, quadratic(self, 1.0, 1.0, y)),
            Atan => (1.0, true, quadratic(self, 1.0, 1.0, a)),
            Sinh => (1.0, false, self.unary(Cosh, a)),
            Cosh => (1.0, false, self.unary(Sinh, a)),
            Tanh => (1.0, false, quadratic(self, 1.0, -1.0, y)),
            Atanh => (1.0, true, quadratic(self, 1.0, -1.0, a)),
            Asin | Acos | Asinh | Acosh => {
                let radicand = quadratic(
                    self,
                    if op == Acosh { -1.0 } else { 1.0 },
                    if matches!(op, Asin | Acos) { -1.0 } else { 1.0 },
                    a,
                );
                (if op == Acos { -1.0 } else { 1.0 }, true, self.unary(Sqrt, radicand))
            }
            Erf | Erfc => {
                let exponent = quadratic(self, 0.0, -1.0, a);
                (
                    if op == Erf { FRAC_2_SQRT_PI } else { -FRAC_2_SQRT_PI },
                    false,
                    self.unary(Exp, exponent),
                )
            }
            Logistic => {
                let mirrored = self.neg(a);
                let complement = self.unary(Logistic, mirrored);
                (1.0, false, self.mul(y, complement))
            }
        };
        let value = if inverted { self.recip(value) } else { value };
        let terms = vec![(a, self.scale(value, factor))];
        if matches!(op, Sqrt | Cbrt | Asin | Acos | Acosh | Exp) {
            Rule::Singular(terms)
        } else {
            Rule::Chain(terms)
        }
    }

    /// The rule for `y = op(a, b)`.
    fn binary_rule(&mut self, op: Binary, a: NodeId, b: NodeId, y: NodeId) -> Rule {
        use Binary::*;
        let (one, minus_one) = (Self::ONE, self.constant(-1.0));
        let [by_a, by_b] = match op {
            Less | LessEqual | Equal => return Rule::Chain(Vec::new()),
            Min => return Rule::Choice { condition: self.binary(LessEqual, a, b), yes: a, no: b },
            Max => return Rule::Choice { condition: self.binary(LessEqual, b, a), yes: a, no: b },
            Mul if a == b => return Rule::Chain(vec![(a, self.add(a, a))]),
            Add => [one, one],
            Sub => [one, minus_one],
            Mul | Absorb => [b, a],
            Div => {
                let inverse = self.recip(b);
                let ratio = self.mul(y, inverse);
                [inverse, self.neg(ratio)]
            }
            Pow => {
                let lowered = self.sub(b, one);
                let (power, log) = (self.binary(Pow, a, lowered), self.unary(Unary::Log, a));
                let by_a = self.binary(Absorb, b, power);
                return Rule::Singular(vec![(a, by_a), (b, self.binary(Absorb, y, log))]);
            }
            Atan2 => {
                let squares = [self.mul(a, a), self.mul(b, b)];
                let sum = self.add(squares[0], squares[1]);
                let (inverse, minus_a) = (self.recip(sum), self.neg(a));
                [self.binary(Absorb, b, inverse), self.binary(Absorb, minus_a, inverse)]
            }
            Hypot => {
                let inverse = self.recip(y);
                [self.binary(Absorb, a, inverse), self.binary(Absorb, b, inverse)]
            }
            Fmod => {
                let removed = self.sub(y, a);
                let multiples = self.binary(Div, removed, b);
                [one, self.unary(Unary::Round, multiples)]
            }
            CopySign => {
                let signs = [self.binary(CopySign, one, a), self.binary(CopySign, one, b)];
                return Rule::Chain(vec![(a, self.mul(signs[0], signs[1]))]);
            }
        };
        Rule::Chain(vec![(a, by_a), (b, by_b)])
    }
}

/// Combines two tangents column by column. An absent entry is zero, and zeros are left out.
fn merge(
    left: &Tangent,
    right: &Tangent,
    mut combine: impl FnMut(NodeId, NodeId) -> NodeId,
) -> Tangent {
    let mut merged = Tangent::with_capacity(left.len().max(right.len()));
    let (mut left, mut right) = (left.iter().peekable(), right.iter().peekable());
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
