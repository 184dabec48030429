//! Finds the guards of a function, and builds the test of whether a point sits on one.
//!
//! A *guard* is what a programmer writes to get past a removable singularity: `if angle < 1e-10`,
//! `w / (angle + 1e-12)`, `max(angle, 1e-12)`, `nan_to_num(w / angle)`, or just a root whose argument
//! can vanish. On a guard the function's value is right, but the derivative of the formula that gives
//! it need not be. The test here only raises a suspicion, which [`limits`](super::limits) settles, so
//! a false alarm costs time and nothing else.

use super::differentiate::Tangent;
use super::graph::{Graph, NodeId};
use super::limits::direction;
use super::op::{Binary, Unary};
use super::trace::Node;

/// The largest threshold that is taken for "as good as zero".
const MAX_THRESHOLD: f64 = 1e-3;
/// The largest addend that is taken for "only there to avoid a division by zero".
const MAX_EPSILON: f64 = 1e-6;
/// A difference below this fraction of its terms has too few digits left for its root to have a slope.
const CANCELLATION: f64 = 1e-12;
/// Besides zero, guards test cosines against ±1 and the traces of rotations against 3.
const MAX_CENTRE: f64 = 3.0;

pub(crate) struct Guards {
    /// The sum of a weight for each guard that a point sits on. It is zero off all guards, and the
    /// weights differ, so that it changes whenever the set of guards does.
    pub signature: NodeId,
    /// The columns of the Jacobian along which a point can leave one.
    pub columns: Vec<usize>,
}

impl Graph {
    /// The guards in `values`, if there are any. `seeds` names the inputs that vary.
    pub(crate) fn find_guards(
        &mut self,
        values: &[NodeId],
        seeds: &[(NodeId, Tangent)],
    ) -> Option<Guards> {
        let suspects = self.suspects(values);
        let mut finder = Finder::new(self, seeds);
        let mut tests: Vec<NodeId> =
            suspects.into_iter().filter_map(|node| finder.test(node)).collect();
        tests.sort_unstable();
        tests.dedup();
        let mut signature = Self::ZERO;
        for test in tests {
            let weighted = self.scale(test, direction(test as usize));
            signature = self.add(signature, weighted);
        }
        let uses = self.count_uses(&[signature]);
        let mut columns: Vec<usize> = (seeds.iter())
            .filter(|(input, _)| uses[*input as usize] > 0)
            .flat_map(|(_, seed)| seed.iter().map(|&(column, _)| column as usize))
            .collect();
        columns.sort_unstable();
        columns.dedup();
        (!columns.is_empty()).then_some(Guards { signature, columns })
    }

    /// The nodes that `values` need, less those that are known to be harmless.
    fn suspects(&self, values: &[NodeId]) -> Vec<NodeId> {
        let mut is_suspect = vec![false; self.nodes.len()];
        values.iter().for_each(|&node| is_suspect[node as usize] = true);
        let is_nan = |node: NodeId| self.value(node).is_some_and(f64::is_nan);
        for id in (0..self.nodes.len()).rev() {
            if !is_suspect[id] {
                continue;
            }
            let mut mark = |node: NodeId| is_suspect[node as usize] = true;
            if let Some(&(base, _)) = self.half_powers.get(&(id as NodeId)) {
                mark(base);
                continue;
            }
            match self.nodes[id] {
                // The other side is singular only where the series stands in for it.
                Node::Select(condition, series, _)
                    if matches!(
                        self.nodes[condition as usize],
                        Node::Binary(Binary::InSeries, ..)
                    ) =>
                {
                    mark(series)
                }
                // A check of the arguments, which chooses between a value and none.
                Node::Select(_, yes, no) if is_nan(yes) || is_nan(no) => {
                    [yes, no].into_iter().for_each(mark)
                }
                node => node.for_each_operand(&self.calls, mark),
            }
        }
        (0..self.nodes.len() as NodeId).filter(|&id| is_suspect[id as usize]).collect()
    }
}

fn inverse_of(op: Binary) -> Option<Binary> {
    match op {
        Binary::Add => Some(Binary::Sub),
        Binary::Sub => Some(Binary::Add),
        Binary::Mul => Some(Binary::Div),
        Binary::Div => Some(Binary::Mul),
        _ => None,
    }
}

struct Finder<'a> {
    graph: &'a mut Graph,
    /// For each node, whether it has a derivative.
    varies: Vec<bool>,
    /// For each node, whether it is a length or an angle, the square of one, or in proportion to one.
    is_length: Vec<bool>,
}

impl<'a> Finder<'a> {
    fn new(graph: &'a mut Graph, seeds: &[(NodeId, Tangent)]) -> Self {
        use {Binary::*, Unary::*};
        let mut varies = vec![false; graph.nodes.len()];
        seeds.iter().for_each(|(input, seed)| varies[*input as usize] = !seed.is_empty());
        let mut is_length = vec![false; graph.nodes.len()];
        for (id, &node) in graph.nodes.iter().enumerate() {
            graph.for_each_smooth_operand(id as NodeId, |from| varies[id] |= varies[from as usize]);
            is_length[id] = match node {
                Node::Unary(Sqrt, square) => {
                    is_length[square as usize] = true;
                    true
                }
                Node::Unary(Abs | Acos, _) | Node::Binary(Hypot, ..) => true,
                Node::Unary(Sin | Tan | Asin | Atan | Sinh | Tanh, a) => is_length[a as usize],
                Node::Binary(Div | Atan2 | Pow, a, _) => is_length[a as usize],
                Node::Binary(Mul, a, b) => is_length[a as usize] || is_length[b as usize],
                _ => false,
            };
        }
        Self { graph, varies, is_length }
    }

    /// A node that is positive where `id` acts as a guard, if it ever can.
    fn test(&mut self, id: NodeId) -> Option<NodeId> {
        use {Binary::*, Unary::*};
        let node = self.graph.nodes[id as usize];
        let mut varies = false;
        node.for_each_operand(&self.graph.calls, |operand| varies |= self.varies[operand as usize]);
        if !varies {
            return None;
        }
        match node {
            Node::Binary(Equal, a, b) if a == b => Some(self.graph.sub(Graph::ONE, id)),
            Node::Binary(Equal, ..) => Some(id),
            Node::Binary(Less | LessEqual, a, b) => self.comparison(a, b),
            Node::Binary(Max, a, b) => self.floor_on(a, b).or_else(|| self.floor_on(b, a)),
            Node::Binary(Add, a, b) => self.epsilon_on(a, b).or_else(|| self.epsilon_on(b, a)),
            Node::Unary(Sqrt | Cbrt, a) => Some(self.vanishes(a)),
            Node::Binary(Pow, base, exponent) if self.varies[base as usize] => {
                let has_slope = self.graph.value(exponent).is_some_and(|value| value >= 1.0);
                (!has_slope).then(|| self.vanishes(base))
            }
            Node::Binary(Hypot, ..) => Some(self.is_within(id, 0.0, 0.0)),
            Node::Binary(Atan2, a, b) => {
                let [a, b] = [a, b].map(|side| self.is_within(side, 0.0, 0.0));
                Some(self.graph.mul(a, b))
            }
            Node::Unary(Asin | Acos | Acosh, a) => {
                let magnitude = self.graph.unary(Abs, a);
                Some(self.is_within(magnitude, 1.0, CANCELLATION))
            }
            Node::Result { call, .. } => {
                let called = &self.graph.calls[call as usize];
                let is_called = called.arguments[0];
                let output = called.function.num_outputs() as u32 - 1;
                called.function.reports_guards().then(|| {
                    let signature = self.graph.node(Node::Result { call, output });
                    self.graph.select(is_called, signature, Graph::ZERO)
                })
            }
            _ => None,
        }
    }

    /// The test for `smaller < larger`.
    fn comparison(&mut self, smaller: NodeId, larger: NodeId) -> Option<NodeId> {
        let (value, threshold) = match [smaller, larger].map(|node| self.varies[node as usize]) {
            [false, _] => (larger, smaller),
            [true, false] => (smaller, larger),
            // As in `isclose`, whose tolerance is a multiple of a value, or that plus a constant.
            [true, true] if self.is_length[smaller as usize] && self.is_tolerance(larger) => {
                (smaller, larger)
            }
            [true, true] => return None,
        };
        let Some(threshold) = self.graph.value(threshold) else {
            return Some(self.is_below_small(value, threshold));
        };
        self.near_threshold(value, threshold, 0)
    }

    /// The test for comparing `value` with a constant, in whatever units and from whatever origin.
    fn near_threshold(&mut self, value: NodeId, threshold: f64, depth: usize) -> Option<NodeId> {
        // A change of units and one of origin.
        if depth < 2
            && let Node::Binary(op, inner, constant) = self.graph.nodes[value as usize]
            && let Some(constant) = self.graph.value(constant)
            && let Some(inverse) = inverse_of(op)
            && let Some(test) =
                self.near_threshold(inner, inverse.apply(threshold, constant), depth + 1)
        {
            return Some(test);
        }
        let centre = threshold.round();
        let radius = (threshold - centre).abs();
        if !(radius <= MAX_THRESHOLD && centre.abs() <= MAX_CENTRE) {
            return None;
        }
        if centre == 0.0 {
            return Some(self.is_within(value, 0.0, radius));
        }
        // A cosine may overshoot 1 by more than rounding, if its vectors are not quite of unit length.
        let overshoot = MAX_THRESHOLD / 2.0;
        let middle = centre + overshoot.copysign(centre);
        Some(self.is_within(value, middle, overshoot + radius + CANCELLATION))
    }

    fn is_tolerance(&self, node: NodeId) -> bool {
        match self.graph.nodes[node as usize] {
            Node::Binary(Binary::Add | Binary::Mul | Binary::Max, _, constant) => {
                self.graph.value(constant).is_some_and(|value| value.abs() <= MAX_THRESHOLD)
            }
            _ => false,
        }
    }

    /// The test for `length + ε`. The slope of `w / (length + ε)` is off by the fraction `ε / length`.
    fn epsilon_on(&mut self, length: NodeId, epsilon: NodeId) -> Option<NodeId> {
        let is_epsilon = |value: f64| value > 0.0 && value <= MAX_EPSILON;
        let may_be_epsilon = self.graph.value(epsilon).is_none_or(is_epsilon);
        (self.is_length[length as usize] && !self.varies[epsilon as usize] && may_be_epsilon).then(
            || {
                let square = self.graph.mul(length, length);
                let is_near = self.graph.binary(Binary::LessEqual, square, epsilon);
                let is_small = self.is_within(epsilon, 0.0, MAX_EPSILON);
                self.graph.mul(is_near, is_small)
            },
        )
    }

    /// The test for `max(value, floor)`. With a floor of zero that is a hinge, and no guard.
    fn floor_on(&mut self, value: NodeId, floor: NodeId) -> Option<NodeId> {
        match self.graph.value(floor) {
            Some(floor) => {
                (floor > 0.0 && floor <= MAX_THRESHOLD).then(|| self.is_within(value, 0.0, floor))
            }
            None => (!self.varies[floor as usize]).then(|| self.is_below_small(value, floor)),
        }
    }

    /// `|value| <= threshold <= MAX_THRESHOLD`.
    fn is_below_small(&mut self, value: NodeId, threshold: NodeId) -> NodeId {
        let magnitude = self.graph.unary(Unary::Abs, value);
        let is_below = self.graph.binary(Binary::LessEqual, magnitude, threshold);
        let is_small = self.is_within(threshold, 0.0, MAX_THRESHOLD);
        self.graph.mul(is_below, is_small)
    }

    /// `|value - centre| <= radius`.
    fn is_within(&mut self, value: NodeId, centre: f64, radius: f64) -> NodeId {
        let centre = self.graph.constant(centre);
        if radius == 0.0 {
            return self.graph.binary(Binary::Equal, value, centre);
        }
        let offset = self.graph.sub(value, centre);
        let distance = self.graph.unary(Unary::Abs, offset);
        let radius = self.graph.constant(radius);
        self.graph.binary(Binary::LessEqual, distance, radius)
    }

    /// Whether the argument of a root has just reached zero. Well behind a clamp it has not.
    fn vanishes(&mut self, node: NodeId) -> NodeId {
        use {Binary::*, Unary::*};
        let is_zero = |node: NodeId| self.graph.value(node) == Some(0.0);
        let is_square = |node: NodeId| matches!(self.graph.nodes[node as usize], Node::Binary(Mul, a, b) if a == b);
        match self.graph.nodes[node as usize] {
            Node::Unary(Neg | Abs, inner) => self.vanishes(inner),
            Node::Binary(Mul | Div, inner, factor) if self.graph.value(factor).is_some() => {
                self.vanishes(inner)
            }
            Node::Binary(Max, inner, zero) | Node::Select(_, inner, zero) if is_zero(zero) => {
                self.vanishes(inner)
            }
            Node::Binary(Max, zero, inner) | Node::Select(_, zero, inner) if is_zero(zero) => {
                self.vanishes(inner)
            }
            Node::Binary(Add, a, b) if is_square(a) || is_square(b) => {
                self.is_within(node, 0.0, 0.0)
            }
            Node::Binary(Add | Sub, term, _) => {
                let [magnitude, term] = [node, term].map(|node| self.graph.unary(Abs, node));
                let rounding = self.graph.scale(term, CANCELLATION);
                self.graph.binary(LessEqual, magnitude, rounding)
            }
            _ => self.is_within(node, 0.0, 0.0),
        }
    }
}
