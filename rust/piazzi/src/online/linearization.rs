//! The linear model of a whole problem, with a linearization point for each parameter block.
//!
//! A block's estimate is `origin ⊞ δ`, where `δ` solves the linear model. A residual block's *error* is the
//! squared distance between its true residuals and the model's, at the estimate. If the model's solution is
//! taken for the true one, that raises the sum of squares by at most about the sum of the errors.

use crate::modelling::Manifold;
use crate::problem::{Problem, SampleRequest};
use piazzi_base::error::{Result, invalid, require};
use piazzi_base::id::{ParameterBlockId, ResidualBlockId};
use piazzi_base::slab::Slab;
use piazzi_base::vectors::{add_scaled, dot, max_norm};
use piazzi_linear::IncrementalFactor;
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// A residual is known to about this fraction of the size of its terms, `|J| |x|`.
const ROUNDING: f64 = 1e-14;

/// A parameter block that some residual block uses.
pub(super) struct BlockNode {
    pub id: ParameterBlockId,
    /// Its key in the factor, unless it is constant.
    pub variable: Option<u32>,
    pub manifold: Option<Arc<dyn Manifold>>,
    pub origin: Vec<f64>,
    /// The values that it last had in the problem.
    pub estimate: Vec<f64>,
    /// Its `δ` when the errors of its residual blocks were last measured.
    measured_at: Vec<f64>,
    pub edges: Vec<u32>,
}

/// Sums over residual blocks, all in squared residuals.
#[derive(Clone, Copy, Default)]
pub(super) struct EdgeSums {
    /// Twice the cost, when it was last measured.
    pub square: f64,
    pub error: f64,
    /// How much twice the cost exceeds the model's.
    pub gap: f64,
    pub rounding: f64,
}

impl EdgeSums {
    fn add(&mut self, sign: f64, other: Self) {
        self.square += sign * other.square;
        self.error += sign * other.error;
        self.gap += sign * other.gap;
        self.rounding += sign * other.rounding;
    }
}

/// A residual block.
pub(super) struct Edge {
    id: ResidualBlockId,
    pub nodes: Vec<u32>,
    pub has_loss: bool,
    /// Its key in the factor, once it is linearized and if it has a variable block.
    term: Option<u32>,
    /// The columns of `[J -r]`.
    columns: Vec<f64>,
    /// Twice its cost at the origins, less `‖r‖²`. That is zero without a loss.
    shift: f64,
    /// The square of the largest entry of `J`.
    steepness: f64,
    pub sums: EdgeSums,
}

#[derive(Default)]
pub(super) struct LinearizedProblem {
    pub factor: IncrementalFactor,
    pub nodes: Slab<BlockNode>,
    pub edges: Slab<Edge>,
    nodes_by_slot: FxHashMap<u32, u32>,
    /// By the key in the factor.
    nodes_by_variable: Vec<u32>,
    edges_by_id: FxHashMap<ResidualBlockId, u32>,
    pub totals: EdgeSums,
    /// The largest sum of squares since the totals were added up afresh.
    peak: f64,
}

impl LinearizedProblem {
    pub fn node_of(&self, block: ParameterBlockId) -> Option<&BlockNode> {
        self.nodes_by_slot
            .get(&block.index)
            .map(|&key| &self.nodes[key])
            .filter(|node| node.id == block)
    }

    pub fn id_of(&self, edge: u32) -> ResidualBlockId {
        self.edges[edge].id
    }

    /// Removes a residual block if it is there, and the nodes that only it used.
    pub fn remove(&mut self, id: ResidualBlockId) {
        let Some(key) = self.edges_by_id.remove(&id) else { return };
        let edge = self.edges.remove(key);
        self.totals.add(-1.0, edge.sums);
        edge.term.into_iter().for_each(|term| self.factor.remove_term(term));
        for node in edge.nodes {
            let edges = &mut self.nodes[node].edges;
            edges.swap_remove(edges.iter().take_while(|&&other| other != key).count());
            if edges.is_empty() {
                let node = self.nodes.remove(node);
                self.nodes_by_slot.remove(&node.id.index);
                node.variable
                    .into_iter()
                    .for_each(|variable| self.factor.remove_variable(variable));
            }
        }
    }

    /// Adds a residual block, unless it is there already or gone from the problem. It has yet to be linearized.
    pub fn add(&mut self, problem: &Problem, id: ResidualBlockId) -> Result<Option<u32>> {
        let Some((group, member)) =
            problem.residuals.get(id).ok().filter(|_| !self.edges_by_id.contains_key(&id))
        else {
            return Ok(None);
        };
        let nodes: Vec<u32> = group
            .blocks_of(member)
            .iter()
            .map(|&slot| self.find_or_add(problem, slot))
            .collect::<Result<_>>()?;
        let has_loss = group.run_of(member).loss.is_some();
        let edge = Edge {
            id,
            nodes,
            has_loss,
            term: None,
            columns: Vec::new(),
            shift: 0.0,
            steepness: 0.0,
            sums: EdgeSums::default(),
        };
        let key = self.edges.insert(edge);
        self.edges[key].nodes.iter().for_each(|&node| self.nodes[node].edges.push(key));
        self.edges_by_id.insert(id, key);
        Ok(Some(key))
    }

    fn find_or_add(&mut self, problem: &Problem, slot: u32) -> Result<u32> {
        if let Some(&key) = self.nodes_by_slot.get(&slot) {
            return Ok(key);
        }
        let parameters = &problem.parameters;
        let id = parameters.id(slot);
        let block = parameters.get(id)?;
        let estimate = parameters.values[block.range()].to_vec();
        let mut origin = estimate.clone();
        let mut variable = None;
        if !block.is_constant() {
            let is_free = |position: usize| {
                parameters.bounds_at(position) == (f64::NEG_INFINITY, f64::INFINITY)
            };
            require!(
                block.range().all(is_free),
                "{id} has bounds, which a smoother cannot keep; use a manifold, or solve"
            );
            block.manifold.iter().for_each(|manifold| manifold.project_start(&mut origin));
            variable = Some(self.factor.add_variable(block.tangent_size()));
        }
        let measured_at = vec![0.0; block.tangent_size()];
        let node = BlockNode {
            id,
            variable,
            manifold: block.manifold.clone(),
            origin,
            estimate,
            measured_at,
            edges: Vec::new(),
        };
        let key = self.nodes.insert(node);
        self.nodes_by_slot.insert(slot, key);
        if let Some(variable) = variable {
            self.nodes_by_variable
                .resize(self.nodes_by_variable.len().max(variable as usize + 1), 0);
            self.nodes_by_variable[variable as usize] = key;
        }
        Ok(key)
    }

    pub fn node_of_variable(&self, variable: u32) -> u32 {
        self.nodes_by_variable[variable as usize]
    }

    /// The distinct residual blocks of some nodes, together with `more`.
    pub fn edges_of(&self, nodes: &[u32], mut more: Vec<u32>) -> Vec<u32> {
        nodes.iter().for_each(|&node| more.extend(&self.nodes[node].edges));
        more.sort_unstable();
        more.dedup();
        more
    }

    /// Moves a node's origin to its estimate, if that differs. Then its residual blocks must be linearized again.
    pub fn move_origin(&mut self, key: u32) -> bool {
        let node = &mut self.nodes[key];
        let Some(variable) =
            node.variable.filter(|&variable| max_norm(self.factor.solution(variable)) > 0.0)
        else {
            return false;
        };
        node.origin.copy_from_slice(&node.estimate);
        node.measured_at.fill(0.0);
        self.factor.reset(variable);
        true
    }

    /// Linearizes residual blocks at the origins.
    pub fn linearize(&mut self, problem: &Problem, keys: &[u32]) -> Result<()> {
        let Self { factor, nodes, edges, nodes_by_slot, totals, peak, .. } = self;
        let blocks: Vec<_> = keys.iter().map(|&key| edges[key].id).collect();
        let origin_of = |slot: u32| &nodes[nodes_by_slot[&slot]].origin[..];
        problem.sample(
            SampleRequest { blocks: &blocks, apply_loss: true, linearize_at: Some(&origin_of) },
            |sample| {
                let edge = &mut edges[keys[sample.index]];
                edge.columns.clear();
                for cell in sample.cells {
                    (0..cell.width).for_each(|j| {
                        edge.columns.extend(cell.values[j..].iter().step_by(cell.width))
                    });
                }
                edge.steepness = max_norm(&edge.columns).powi(2);
                // Each column goes with its own coordinate's size: a large one may well have a small slope.
                let mut columns = edge.columns.chunks_exact(sample.residuals.len());
                let mut rounding = 0.0;
                for node in edge
                    .nodes
                    .iter()
                    .map(|&node| &nodes[node])
                    .filter(|node| node.variable.is_some())
                {
                    for (coordinate, column) in (0..node.measured_at.len()).zip(&mut columns) {
                        let size = match node.manifold {
                            Some(_) => max_norm(&node.origin),
                            None => node.origin[coordinate],
                        };
                        rounding += (ROUNDING * size * max_norm(column)).powi(2);
                    }
                }
                edge.columns.extend(sample.residuals.iter().map(|residual| -residual));
                edge.shift = sample.square - dot(sample.residuals, sample.residuals);
                let sums = EdgeSums { square: sample.square, error: 0.0, gap: 0.0, rounding };
                totals.add(-1.0, std::mem::replace(&mut edge.sums, sums));
                totals.add(1.0, sums);
                *peak = peak.max(totals.square);

                edge.term.take().into_iter().for_each(|term| factor.remove_term(term));
                let variables: Vec<u32> =
                    edge.nodes.iter().filter_map(|&node| nodes[node].variable).collect();
                if !variables.is_empty() {
                    edge.term =
                        Some(factor.add_term(variables, &edge.columns, sample.residuals.len())?);
                }
                Ok(())
            },
        )
    }

    /// Sets a node's estimate from its `δ`, also in the problem.
    pub fn retract(&mut self, problem: &mut Problem, key: u32) -> Result<()> {
        let node = &mut self.nodes[key];
        let step =
            self.factor.solution(node.variable.ok_or_else(|| invalid!("{} is constant", node.id))?);
        match &node.manifold {
            Some(manifold) => manifold.plus(&node.origin, step, &mut node.estimate)?,
            None => (0..step.len()).for_each(|i| node.estimate[i] = node.origin[i] + step[i]),
        }
        problem.parameters.write(&[node.id.index], &node.estimate);
        Ok(())
    }

    /// The squared norm of all of a node's columns.
    pub fn square_of(&self, node: u32) -> f64 {
        self.nodes[node].variable.map_or(0.0, |variable| self.factor.squares(variable).iter().sum())
    }

    /// Whether the last eliminations damped a node by more than one of its residual blocks weighs. That happens
    /// where one is so much stiffer than another that the normal equations lose the softer.
    pub fn damping_exceeds_a_measurement(&mut self) -> bool {
        let damped = self.factor.take_damped();
        damped.into_iter().map(|variable| self.node_of_variable(variable)).any(|node| {
            let damping = IncrementalFactor::DAMPING * self.square_of(node);
            let mut edges = self.nodes[node].edges.iter().map(|&edge| &self.edges[edge]);
            edges.any(|edge| !edge.has_loss && edge.steepness > 0.0 && edge.steepness < damping)
        })
    }

    /// Up to `count` nodes, by breadth-first search from `seeds` along the latest edges of each.
    pub fn neighbourhood(&self, seeds: &[u32], count: usize) -> Vec<u32> {
        let mut found = Vec::with_capacity(count);
        let include = |found: &mut Vec<u32>, node: u32| {
            if found.len() < count && !found.contains(&node) {
                found.push(node);
            }
        };
        seeds.iter().for_each(|&node| include(&mut found, node));
        let mut next = 0;
        while next < found.len() && found.len() < count {
            let edges = self.nodes[found[next]].edges.iter().rev().take(count);
            for &node in edges.flat_map(|&edge| &self.edges[edge].nodes) {
                include(&mut found, node);
            }
            next += 1;
        }
        found
    }

    /// Whether a node has moved enough for its errors to be measured again, which is then taken to happen.
    ///
    /// Errors grow with the fourth power of `δ`, so it is enough to look each time that `δ` has changed by half.
    /// Lengths are those of the change in the residuals, and one below `least_square` is ignored.
    pub fn is_due(&mut self, key: u32, least_square: f64) -> bool {
        let node = &mut self.nodes[key];
        let Some(variable) = node.variable else { return false };
        let step = self.factor.solution(variable);
        let mut change = 0.0;
        let mut length = 0.0;
        for ((now, then), square) in
            step.iter().zip(&node.measured_at).zip(self.factor.squares(variable))
        {
            change += square * (now - then) * (now - then);
            length += square * then * then;
        }
        let is_small = change <= length / 4.0 + least_square;
        if !is_small {
            node.measured_at.copy_from_slice(step);
        }
        !is_small
    }

    /// Measures the errors of residual blocks at the estimate. Returns how much their gaps have grown.
    pub fn measure(&mut self, problem: &Problem, keys: &[u32]) -> Result<f64> {
        let Self { factor, nodes, edges, totals, peak, .. } = self;
        let blocks: Vec<_> = keys.iter().map(|&key| edges[key].id).collect();
        let mut model = Vec::new();
        let mut growth = 0.0;
        problem.sample(
            SampleRequest { blocks: &blocks, apply_loss: true, linearize_at: None },
            |sample| {
                let edge = &mut edges[keys[sample.index]];
                let (slopes, negated) =
                    edge.columns.split_at(edge.columns.len() - sample.residuals.len());
                model.clear();
                model.extend(negated.iter().map(|entry| -entry));
                let steps = edge
                    .nodes
                    .iter()
                    .filter_map(|&node| nodes[node].variable)
                    .flat_map(|variable| factor.solution(variable));
                steps
                    .zip(slopes.chunks_exact(negated.len()))
                    .for_each(|(&step, column)| add_scaled(&mut model, step, column));
                let gap = sample.square - edge.shift - dot(&model, &model);
                add_scaled(&mut model, -1.0, sample.residuals);
                let error = (dot(&model, &model) - edge.sums.rounding).max(0.0);
                growth += gap - edge.sums.gap;
                let sums = EdgeSums { square: sample.square, error, gap, ..edge.sums };
                totals.add(-1.0, std::mem::replace(&mut edge.sums, sums));
                totals.add(1.0, sums);
                *peak = peak.max(totals.square).max(totals.error);
                Ok(())
            },
        )?;
        Ok(growth)
    }

    /// Adds the totals up afresh once a large value that has left them may have taken `resolution` with it.
    pub fn refresh_totals(&mut self, resolution: f64) {
        if self.peak * f64::EPSILON > resolution * self.totals.square {
            self.totals = EdgeSums::default();
            self.edges.keys().for_each(|key| self.totals.add(1.0, self.edges[key].sums));
            self.peak = 0.0;
        }
    }
}
