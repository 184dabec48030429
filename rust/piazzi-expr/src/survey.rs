//! Which path each of many points takes through a function, and how large its result is.

use super::function::{Function, cached};
use super::graph::Graph;
use super::machine::Machine;
use super::neighbourhood::direction;
use super::op::{Binary, Unary};
use super::tape::Tape;
use super::trace::Node;
use piazzi_base::error::Result;
use std::sync::Arc;

/// What a function does at one point.
#[derive(Clone, Copy)]
pub struct Surveyed {
    /// Equal for points that make the same choices. Paths that are traced on demand count as one.
    pub path: u64,
    /// The sum of the magnitudes of the outputs, or infinity if one is NaN.
    pub size: f64,
}

impl Function {
    /// Surveys the points that are the rows of `inputs`.
    pub fn survey(&self, inputs: &[f64]) -> Result<Vec<Surveyed>> {
        let tape = cached(&self.survey, || self.compile_survey().map(Arc::new))?;
        let len = inputs.len() / self.num_inputs().max(1);
        let outputs = Machine::default().outputs_at(tape, inputs, len)?;
        let surveyed = |&[path, size]: &[f64; 2]| Surveyed {
            path: path.to_bits(),
            size: if size.is_nan() { f64::INFINITY } else { size },
        };
        Ok(outputs.as_chunks().0.iter().map(surveyed).collect())
    }

    fn compile_survey(&self) -> Result<Tape> {
        let mut graph = Graph::new();
        let (_, values) = self.import(&mut graph)?;
        let mut path = Graph::ZERO;
        let mut is_counted = vec![false; graph.nodes.len()];
        for (id, uses) in graph.count_uses(&values).into_iter().enumerate() {
            if let Node::Select(condition, ..) = graph.nodes[id]
                && uses > 0
                && !std::mem::replace(&mut is_counted[condition as usize], true)
            {
                // Square roots of distinct weights have distinct sums.
                let weight = graph.constant(direction(id).sqrt());
                let term = graph.select(condition, weight, Graph::ZERO);
                path = graph.add(path, term);
            }
        }
        let size = values.into_iter().fold(Graph::ZERO, |size, value| {
            let magnitude = graph.unary(Unary::Abs, value);
            graph.binary(Binary::Add, size, magnitude)
        });
        Ok(Tape::compile(&graph, &[path, size], &[], |_| false))
    }
}
