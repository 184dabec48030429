//! The one way from a trace to a tape.

use super::graph::{Graph, NodeId};
use super::jacobian_tape::{JacobianTape, Seeded};
use super::tape::Tape;
use super::trace::Traced;
use piazzi_base::error::Result;
use std::ops::Range;

/// What derivatives in a tangent space need to know of a manifold: the tangent size, and the bits of
/// those entries of the row-major plus Jacobian that are constant. Manifolds that agree in these share code.
#[derive(Clone, PartialEq)]
pub struct Chart {
    pub tangent_size: usize,
    pub entries: Vec<Option<u64>>,
}

/// Consecutive inputs to differentiate by, in the tangent space of `chart` if there is one.
#[derive(Clone, PartialEq)]
pub struct Variable {
    pub inputs: Range<usize>,
    pub chart: Option<Chart>,
}

impl Variable {
    pub fn flat(inputs: Range<usize>) -> Self {
        Self { inputs, chart: None }
    }

    pub fn num_columns(&self) -> usize {
        self.chart.as_ref().map_or(self.inputs.len(), |chart| chart.tangent_size)
    }
}

/// All that a function's code depends on, besides the function.
///
/// The tape's inputs are the function's, then the constants that vary, and then the plus Jacobian of
/// each variable that has a chart.
#[derive(Clone, Default, PartialEq)]
pub struct Variant {
    /// In the order of the Jacobian's columns.
    pub variables: Vec<Variable>,
    /// The function's inputs that are equal in all lanes.
    pub uniform: Vec<Range<usize>>,
    /// For each constant of the trace, its place among those that vary from lane to lane. The others,
    /// and those past the end, are folded into the code.
    pub varying: Vec<Option<usize>>,
    /// Whether the function is one path of another.
    pub is_path: bool,
}

impl Variant {
    /// Derivatives by the first `num_variables` inputs.
    pub fn by_leading(num_variables: usize) -> Self {
        Self { variables: vec![Variable::flat(0..num_variables)], ..Self::default() }
    }

    pub fn with_uniform(mut self, inputs: Range<usize>) -> Self {
        self.uniform.push(inputs);
        self
    }

    pub fn num_varying(&self) -> usize {
        self.varying.iter().flatten().max().map_or(0, |last| last + 1)
    }

    fn is_uniform(&self, input: usize) -> bool {
        self.uniform.iter().any(|range| range.contains(&input))
    }

    /// Adds the function to `graph`. Returns the nodes of its inputs and varying constants, and of its outputs.
    fn import(&self, traced: &Traced, graph: &mut Graph) -> Result<(Vec<NodeId>, Vec<NodeId>)> {
        let own = traced.trace.num_inputs;
        let inputs: Vec<NodeId> =
            (0..own + self.num_varying()).map(|input| graph.input(input)).collect();
        let node = |(slot, &value): (usize, &f64)| match self.varying.get(slot) {
            Some(&Some(place)) => inputs[own + place],
            _ => graph.constant(value),
        };
        let constants: Vec<NodeId> = traced.constants.iter().enumerate().map(node).collect();
        let outputs = graph.import(&traced.trace, &inputs[..own], &constants)?;
        Ok((inputs, outputs))
    }

    pub(crate) fn compile_values(&self, traced: &Traced) -> Result<Tape> {
        let mut graph = Graph::new();
        let (_, values) = self.import(traced, &mut graph)?;
        Ok(Tape::compile(&graph, &values, &[], |input| self.is_uniform(input)))
    }

    pub(crate) fn compile_jacobian(&self, traced: &Traced) -> Result<JacobianTape> {
        let variant = self.clone();
        let traced = traced.clone();
        JacobianTape::compile(move || variant.seed(&traced))
    }

    fn seed(&self, traced: &Traced) -> Result<Seeded> {
        let mut graph = Graph::new();
        let (inputs, values) = self.import(traced, &mut graph)?;
        let mut is_uniform: Vec<bool> =
            (0..inputs.len()).map(|input| self.is_uniform(input)).collect();
        let mut seeds = Vec::new();
        let mut first_column = 0;
        for variable in &self.variables {
            let block = &inputs[variable.inputs.clone()];
            match &variable.chart {
                None => {
                    let unit = |(&input, column)| (input, vec![(column, Graph::ONE)]);
                    seeds.extend(block.iter().zip(first_column..).map(unit));
                }
                // With x ⊞ δ for x, the derivative of entry i along δ is row i of the plus Jacobian.
                Some(chart) => {
                    for (&input, row) in block.iter().zip(chart.entries.chunks(chart.tangent_size))
                    {
                        let mut tangent = Vec::new();
                        for (entry, column) in row.iter().zip(first_column..) {
                            let loaded = graph.input(is_uniform.len());
                            is_uniform.push(self.is_uniform(variable.inputs.start));
                            let rate =
                                entry.map_or(loaded, |bits| graph.constant(f64::from_bits(bits)));
                            tangent.extend((rate != Graph::ZERO).then_some((column, rate)));
                        }
                        seeds.push((input, tangent));
                    }
                }
            }
            first_column += variable.num_columns() as u32;
        }
        let num_columns = first_column as usize;
        let guards = graph.find_guards(&values, &seeds, self.is_path);
        Ok(Seeded { graph, values, seeds, num_columns, is_uniform, guards })
    }
}
