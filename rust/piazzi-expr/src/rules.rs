//! The derivative of each operation.

use super::graph::{Graph, NodeId};
use super::op::{Binary, Unary};
use super::trace::Node;
use std::f64::consts::{FRAC_2_SQRT_PI, LOG2_E, LOG10_E};

/// How a node's derivative follows from its operands'.
pub(crate) enum Rule {
    /// The sum over `(operand, partial derivative)`.
    Chain(Vec<(NodeId, NodeId)>),
    /// The same, where a partial may be infinite while the operand's derivative is zero, as for the
    /// norm of a zero vector. Such a term is zero.
    Singular(Vec<(NodeId, NodeId)>),
    /// That of one operand or the other. A product with 0 would let NaN through.
    Choice { condition: NodeId, yes: NodeId, no: NodeId },
}

impl Graph {
    /// For each node, whether an exponential feeds it, so that it may well be infinite.
    pub(crate) fn overflows(&self) -> Vec<bool> {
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

    pub(crate) fn rule(&mut self, id: NodeId, overflows: &[bool]) -> Rule {
        // The product rule would give x^1.5 = x √x the slope 0 · ∞ at zero.
        if let Some(&(base, exponent)) = self.half_powers.get(&id) {
            let lowered = self.constant(exponent - 1.0);
            let power = self.binary(Binary::Pow, base, lowered);
            return Rule::Chain(vec![(base, self.scale(power, exponent))]);
        }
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
            let square = graph.mul(x, x);
            let offset = graph.constant(offset);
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
            Log2 => (LOG2_E, true, a),
            Log10 => (LOG10_E, true, a),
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
        let one = Self::ONE;
        let minus_one = self.constant(-1.0);
        let [by_a, by_b] = match op {
            Less | InSeries | LessEqual | Equal => return Rule::Chain(Vec::new()),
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
                let power = self.binary(Pow, a, lowered);
                let log = self.unary(Unary::Log, a);
                let by_a = self.algebraic(Absorb, b, power);
                return Rule::Singular(vec![(a, by_a), (b, self.algebraic(Absorb, y, log))]);
            }
            Atan2 => {
                let squares = [self.mul(a, a), self.mul(b, b)];
                let sum = self.add(squares[0], squares[1]);
                let inverse = self.recip(sum);
                let minus_a = self.neg(a);
                [self.algebraic(Absorb, b, inverse), self.algebraic(Absorb, minus_a, inverse)]
            }
            Hypot => {
                let inverse = self.recip(y);
                [self.algebraic(Absorb, a, inverse), self.algebraic(Absorb, b, inverse)]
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
