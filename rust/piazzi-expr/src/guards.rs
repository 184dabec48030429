//! Finds the guards of a function, and builds the test of whether a point sits on one.
//!
//! A *guard* is what a programmer writes to get past a removable singularity: `if angle < 1e-10`,
//! `w / (angle + 1e-12)`, `max(angle, 1e-12)`, `nan_to_num(w / angle)`, or just a root whose argument
//! can vanish. On a guard the function's value is right, but the derivative of the formula that gives
//! it need not be. The same holds where several of `max`, `min`, `abs` and `<` tie, since each takes
//! its own side. The test here only raises a suspicion, which [`limits`](super::limits) settles, so
//! a false alarm costs time and nothing else.

use super::differentiate::Tangent;
use super::graph::{Graph, NodeId};
use super::neighbourhood::direction;
use super::op::{Binary, Unary};
use super::trace::{Call, Node};
use rustc_hash::FxHashMap;

/// The largest threshold that is taken for "as good as zero".
const MAX_THRESHOLD: f64 = 1e-3;
/// The largest addend that is taken for "only there to avoid a division by zero".
const MAX_EPSILON: f64 = 1e-6;
/// `length + ε` is a guard up to this many `ε`. Beyond, the slope is within a thousandth of the limit.
const EPSILON_REACH: f64 = 1e3;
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
    /// The sums `length + ε` among them.
    pub epsilons: Vec<(NodeId, Epsilon)>,
}

#[derive(Clone, Copy)]
pub(crate) struct Epsilon {
    length: NodeId,
    /// The test of whether the addend, which may be a datum, is small enough to be an `ε`.
    is_small: NodeId,
}

/// The varying inputs that a node depends on, as one bit for each, modulo 64.
type Sources = u64;

impl Graph {
    /// The guards in `values`, if there are any. `seeds` names the inputs that vary. `is_path` says
    /// that the graph is one path of a function, so that a singularity may lie on another.
    pub(crate) fn find_guards(
        &mut self,
        values: &[NodeId],
        seeds: &[(NodeId, Tangent)],
        is_path: bool,
    ) -> Option<Guards> {
        let suspects = self.suspects(values);
        let mut finder = Finder::new(self, values, seeds);
        finder.is_partial = is_path || finder.graph.calls_paths();
        let mut tests: Vec<NodeId> =
            suspects.iter().filter_map(|&node| finder.test(node)).collect();
        tests.extend(finder.joint_ties(&suspects, seeds));
        let epsilons = finder.epsilons;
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
        (!columns.is_empty()).then_some(Guards { signature, columns, epsilons })
    }

    /// The derivatives of `nodes` along [`direction`], or none if they would be too large.
    fn slopes_in_general_direction(
        &mut self,
        nodes: &[NodeId],
        seeds: &[(NodeId, Tangent)],
    ) -> Vec<NodeId> {
        if nodes.is_empty() {
            return Vec::new();
        }
        let mut combined = Vec::new();
        for (input, seed) in seeds {
            let rate = seed.iter().fold(Self::ZERO, |sum, &(column, rate)| {
                let term = self.scale(rate, direction(column as usize));
                self.add(sum, term)
            });
            combined.push((*input, vec![(0, rate)]));
        }
        self.jacobian(nodes, &combined, 1).unwrap_or_default()
    }

    /// Whether some paths of the function are traced on demand.
    pub(crate) fn calls_paths(&self) -> bool {
        self.calls.iter().any(|call| call.function.reports_guards())
    }

    /// What `id` divides by, if that can vanish.
    fn divisor_of(&self, id: NodeId) -> Option<NodeId> {
        use {Binary::*, Unary::*};
        let divisor = match self.nodes[id as usize] {
            Node::Binary(Div, _, divisor) => divisor,
            Node::Binary(Pow, base, _) => base,
            // These may divide by any of their arguments.
            Node::Binary(Atan2, ..) => id,
            Node::Result { call, .. } if !self.calls[call as usize].function.reports_guards() => id,
            _ => return None,
        };
        let is_positive = match self.nodes[divisor as usize] {
            Node::Unary(Exp | Cosh, _) => true,
            Node::Binary(Add, term, constant) => {
                self.is_nonnegative(term) && self.value(constant).is_some_and(|c| c > MAX_EPSILON)
            }
            _ => false,
        };
        (!is_positive).then_some(divisor)
    }

    /// Whether `id` is plainly a length, a square or an exponential, or a sum that ends in one.
    fn is_nonnegative(&self, id: NodeId) -> bool {
        use {Binary::*, Unary::*};
        let is_plainly = |id: NodeId| match self.nodes[id as usize] {
            Node::Unary(Abs | Sqrt | Exp | Acos, _) | Node::Binary(Hypot, ..) => true,
            Node::Binary(Mul, a, b) => a == b,
            _ => false,
        };
        match self.nodes[id as usize] {
            Node::Binary(Add, a, b) => is_plainly(a) || is_plainly(b),
            _ => is_plainly(id),
        }
    }

    /// Copies of `values` with each `ε` left out, so that their singularities are bare.
    pub(crate) fn without_epsilons(&mut self, values: &[NodeId], guards: &Guards) -> Vec<NodeId> {
        let uses = self.count_uses(values);
        let mut bare: Vec<NodeId> = (0..uses.len() as NodeId).collect();
        let mut bare_calls = FxHashMap::default();
        let epsilons: FxHashMap<_, _> = guards.epsilons.iter().copied().collect();
        for id in (0..uses.len()).filter(|&id| uses[id] > 0) {
            let of = |operand: NodeId| bare[operand as usize];
            let mut copy = match self.nodes[id] {
                Node::Input(_) | Node::Constant(_) => continue,
                Node::Unary(op, a) => self.unary(op, of(a)),
                Node::Binary(op, a, b) => self.binary(op, of(a), of(b)),
                Node::Select(condition, yes, no) => self.select(of(condition), of(yes), of(no)),
                Node::Lookup { table, index } => {
                    self.node(Node::Lookup { table, index: of(index) })
                }
                Node::Result { call, output } => {
                    let call = *bare_calls.entry(call).or_insert_with(|| {
                        let Call { function, arguments } = &self.calls[call as usize];
                        self.intern_call(Call {
                            function: function.without_epsilons().unwrap_or(function.clone()),
                            arguments: arguments.iter().copied().map(of).collect(),
                        })
                    });
                    self.node(Node::Result { call, output })
                }
            };
            if let Some(&Epsilon { length, is_small }) = epsilons.get(&(id as NodeId)) {
                copy = self.select(is_small, of(length), copy);
            }
            bare[id] = copy;
        }
        values.iter().map(|&value| bare[value as usize]).collect()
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
    /// For each node, the inputs by which it has a derivative.
    sources: Vec<Sources>,
    /// For each node, whether its derivative reaches a value, as it does not through a comparison.
    has_effect: Vec<bool>,
    /// The sources of the divisors that can vanish. A threshold on anything else shields nothing.
    singular: Sources,
    /// Whether the function has paths that the graph does not show.
    is_partial: bool,
    epsilons: Vec<(NodeId, Epsilon)>,
    /// For each node, whether it is a length or an angle, the square of one, or in proportion to one.
    is_length: Vec<bool>,
    /// The last small threshold that each signed value was compared with.
    thresholds: FxHashMap<NodeId, f64>,
}

impl<'a> Finder<'a> {
    fn new(graph: &'a mut Graph, values: &[NodeId], seeds: &[(NodeId, Tangent)]) -> Self {
        use {Binary::*, Unary::*};
        let mut sources: Vec<Sources> = vec![0; graph.nodes.len()];
        for (place, (input, _)) in seeds.iter().filter(|(_, seed)| !seed.is_empty()).enumerate() {
            sources[*input as usize] = Sources::rotate_left(1, place as u32);
        }
        let mut is_length = vec![false; graph.nodes.len()];
        for (id, &node) in graph.nodes.iter().enumerate() {
            graph.for_each_smooth_operand(id as NodeId, |from| {
                sources[id] |= sources[from as usize]
            });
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
        let mut has_effect = vec![false; graph.nodes.len()];
        values.iter().for_each(|&node| has_effect[node as usize] = true);
        let mut singular = 0;
        for id in (0..graph.nodes.len()).rev() {
            if has_effect[id] {
                graph
                    .for_each_smooth_operand(id as NodeId, |from| has_effect[from as usize] = true);
                singular |= graph.divisor_of(id as NodeId).map_or(0, |node| sources[node as usize]);
            }
        }
        Self {
            graph,
            sources,
            has_effect,
            singular,
            is_partial: false,
            epsilons: Vec::new(),
            is_length,
            thresholds: FxHashMap::default(),
        }
    }

    fn varies(&self, node: NodeId) -> bool {
        self.sources[node as usize] != 0
    }

    /// Whether `node` is an input, or a sum or difference of two, and so passes through zero.
    fn is_signed(&self, node: NodeId) -> bool {
        let is_input = |node: NodeId| matches!(self.graph.nodes[node as usize], Node::Input(_));
        match self.graph.nodes[node as usize] {
            Node::Binary(Binary::Add | Binary::Sub, a, b) => is_input(a) && is_input(b),
            _ => is_input(node),
        }
    }

    /// Whether a small `node` may go with a small divisor.
    fn may_be_singular(&self, node: NodeId) -> bool {
        self.sources[node as usize] & self.singular != 0
    }

    /// The two sides of a node that has a kink or a jump where they are equal.
    fn tie(&self, id: NodeId) -> Option<(NodeId, NodeId)> {
        use {Binary::*, Unary::*};
        match self.graph.nodes[id as usize] {
            Node::Unary(Abs, a) if self.has_effect[id as usize] => Some((a, Graph::ZERO)),
            Node::Binary(Min | Max, a, b) if self.has_effect[id as usize] => Some((a, b)),
            Node::Binary(Less | LessEqual, a, b) => Some((a, b)),
            _ => None,
        }
    }

    /// For each set of kinks with common sources, how many of them tie, if two or more do. The
    /// kinks may then cancel, as in `max(0, z) + log1p(exp(-|z|))`.
    fn joint_ties(&mut self, nodes: &[NodeId], seeds: &[(NodeId, Tangent)]) -> Vec<NodeId> {
        let mut sets: Vec<(Sources, Vec<(NodeId, NodeId)>)> = Vec::new();
        for (a, b) in nodes.iter().filter_map(|&id| self.tie(id)) {
            let mut sources = self.sources[a as usize] | self.sources[b as usize];
            let mut ties = Vec::new();
            sets.retain_mut(|(other_sources, others)| {
                let is_apart = *other_sources & sources == 0;
                if !is_apart {
                    sources |= *other_sources;
                    others.append(&mut ties);
                    ties = std::mem::take(others);
                }
                is_apart
            });
            ties.push((a, b));
            sets.extend((sources != 0).then_some((sources, ties)));
        }
        sets.retain(|(_, ties)| ties.len() > 1);
        let graph = &mut *self.graph;
        let gaps: Vec<NodeId> =
            sets.iter().flat_map(|(_, ties)| ties).map(|&(a, b)| graph.sub(a, b)).collect();
        let mut slopes = graph.slopes_in_general_direction(&gaps, seeds).into_iter();
        let test = |(_, ties): (Sources, Vec<(NodeId, NodeId)>)| {
            let count = ties.into_iter().fold(Graph::ZERO, |count, (a, b)| {
                let is_tied = graph.binary(Binary::Equal, a, b);
                // Two sides that move together, as in `max(x, x)`, make no kink.
                let slope = slopes.next().unwrap_or(Graph::ONE);
                let stays_tied = graph.binary(Binary::Equal, slope, Graph::ZERO);
                let is_kink = graph.select(stays_tied, Graph::ZERO, is_tied);
                graph.add(count, is_kink)
            });
            let are_several = graph.binary(Binary::Less, Graph::ONE, count);
            graph.mul(are_several, count)
        };
        sets.into_iter().map(test).collect()
    }

    /// A node that is positive where `id` acts as a guard, if it ever can.
    fn test(&mut self, id: NodeId) -> Option<NodeId> {
        use {Binary::*, Unary::*};
        let node = self.graph.nodes[id as usize];
        let mut varies = false;
        node.for_each_operand(&self.graph.calls, |operand| varies |= self.varies(operand));
        if !varies {
            return None;
        }
        let is_condition = matches!(node, Node::Binary(Equal | Less | LessEqual, ..));
        if !(is_condition || self.has_effect[id as usize]) {
            return None;
        }
        match node {
            Node::Binary(Equal, a, b) if a == b => Some(self.graph.sub(Graph::ONE, id)),
            Node::Binary(Equal, ..) => Some(id),
            Node::Binary(Less | LessEqual, a, b) => self.comparison(a, b),
            Node::Binary(Max, a, b) => self.floor_on(a, b).or_else(|| self.floor_on(b, a)),
            Node::Binary(Add, a, b) => {
                self.epsilon_on(id, a, b).or_else(|| self.epsilon_on(id, b, a))
            }
            Node::Unary(Sqrt | Cbrt, a) => Some(self.vanishes(a)),
            Node::Binary(Pow, base, exponent) if self.varies(base) => {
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
        let (value, threshold) = match [smaller, larger].map(|node| self.varies(node)) {
            [false, _] => (larger, smaller),
            [true, false] => (smaller, larger),
            // As in `isclose`, whose tolerance is a multiple of a value, or that plus a constant.
            [true, true] if self.is_length[smaller as usize] && self.is_tolerance(larger) => {
                (smaller, larger)
            }
            [true, true] => return None,
        };
        // A test of the sign alone, such as `rate < 0`, checks an argument. Its other side is left alone.
        let is_sign_test = threshold == Graph::ZERO && !self.graph.is_nonnegative(value);
        if !(self.may_be_singular(value) || (self.is_partial && !is_sign_test)) {
            return None;
        }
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
        if centre == 0.0 && radius > 0.0 && self.is_signed(value) {
            // Alone, this is an ordinary branch in small units. It takes two to enclose zero.
            let other = self.thresholds.insert(value, threshold)?;
            let encloses_zero = other.signum() != threshold.signum();
            return encloses_zero.then(|| self.is_within(value, 0.0, radius.max(other.abs())));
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
    fn epsilon_on(&mut self, sum: NodeId, length: NodeId, epsilon: NodeId) -> Option<NodeId> {
        let is_epsilon = |value: f64| value > 0.0 && value <= MAX_EPSILON;
        let may_be_epsilon =
            !self.varies(epsilon) && self.graph.value(epsilon).is_none_or(is_epsilon);
        if !(may_be_epsilon && self.is_length[length as usize] && self.may_be_singular(length)) {
            return None;
        }
        let is_small = self.is_within(epsilon, 0.0, MAX_EPSILON);
        self.epsilons.push((sum, Epsilon { length, is_small }));
        let reach = self.graph.scale(epsilon, EPSILON_REACH);
        let magnitude = self.graph.unary(Unary::Abs, length);
        let is_near = self.graph.binary(Binary::LessEqual, magnitude, reach);
        Some(self.graph.mul(is_near, is_small))
    }

    /// The test for `max(value, floor)`. With a floor of zero or a signed value it is a hinge.
    fn floor_on(&mut self, value: NodeId, floor: NodeId) -> Option<NodeId> {
        if !self.may_be_singular(value) || self.is_signed(value) {
            return None;
        }
        match self.graph.value(floor) {
            Some(floor) => {
                (floor > 0.0 && floor <= MAX_THRESHOLD).then(|| self.is_within(value, 0.0, floor))
            }
            None => (!self.varies(floor)).then(|| self.is_below_small(value, floor)),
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
