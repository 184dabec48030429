//! A traced function that can be called on its own, on numbers or on traced values.

use super::graph::{Graph, NodeId};
use super::machine::{LANES, Machine};
use super::op::{Binary, Unary};
use super::real::Primitives;
use super::record::{Expr, Inliner, Recording};
use super::tape::Tape;
use super::trace::{Algebra, External, Table, Traced};
use crate::error::{Result, require};
use std::sync::{Arc, OnceLock};

/// A function from some numbers to some numbers, compiled when it is first run.
pub struct Function {
    pub(crate) traced: Traced,
    values: OnceLock<Tape>,
    derivatives: OnceLock<Tape>,
}

impl Function {
    pub(crate) fn new(traced: Traced) -> Self {
        Self { traced, values: OnceLock::new(), derivatives: OnceLock::new() }
    }

    /// Traces `body`. Derivatives are with respect to the first `num_variables` inputs.
    pub fn trace(
        num_variables: usize,
        num_inputs: usize,
        body: impl FnOnce(&[Expr]) -> Result<Vec<Expr>>,
    ) -> Result<Self> {
        let (recording, inputs) = Recording::begin(num_variables, num_inputs)?;
        recording.finish(&body(&inputs)?)
    }

    /// The number of inputs.
    pub fn num_inputs(&self) -> usize {
        self.traced.trace.num_inputs
    }

    /// The number of outputs.
    pub fn num_outputs(&self) -> usize {
        self.traced.trace.outputs.len()
    }

    /// The function as plain numbers, or `None` if it calls code that was not traced.
    pub fn encode(&self) -> Option<Vec<f64>> {
        self.traced.encode()
    }

    /// The inverse of [`Function::encode`] in the same version of the crate.
    pub fn decode(words: &[f64]) -> Result<Self> {
        Traced::decode(words).map(Self::new)
    }

    /// Applies the function to traced values. Its calls are made only where `guard` is not zero.
    pub fn inline(&self, inputs: &[Expr], guard: Expr) -> Result<Vec<Expr>> {
        self.traced.trace.replay(&mut Inliner { constants: &self.traced.constants, guard }, inputs)
    }

    /// Adds the function to `graph`, and returns the nodes of its inputs and outputs.
    pub(crate) fn import(&self, graph: &mut Graph) -> Result<(Vec<NodeId>, Vec<NodeId>)> {
        let inputs: Vec<_> = (0..self.num_inputs()).map(|input| graph.input(input)).collect();
        self.import_at(graph, &inputs).map(|outputs| (inputs, outputs))
    }

    fn import_at(&self, graph: &mut Graph, inputs: &[NodeId]) -> Result<Vec<NodeId>> {
        let constants: Vec<_> =
            self.traced.constants.iter().map(|&value| graph.constant(value)).collect();
        graph.import(&self.traced.trace, inputs, &constants)
    }

    /// For a function of `shared` inputs and then two equal sets of others, with an output for each
    /// set: the function of one set, if each output is that same function of its own set alone.
    pub fn elementwise(&self, shared: usize) -> Result<Option<Self>> {
        require!(
            self.num_outputs() == 2 && shared <= self.num_inputs(),
            "the function must have two outputs"
        );
        let (own, mut graph) = ((self.num_inputs() - shared) / 2, Graph::new());
        let (inputs, outputs) = self.import(&mut graph)?;
        // Give the second set the first one's values, and the first set new ones.
        let mut moved = inputs[..shared].to_vec();
        moved.extend((0..own).map(|input| graph.input(inputs.len() + input)));
        moved.extend(&inputs[shared..shared + own]);
        if self.import_at(&mut graph, &moved)?[1] != outputs[0] {
            return Ok(None);
        }
        Self::trace(shared, shared + own, |inputs| {
            Ok(vec![self.inline(&[inputs, &inputs[shared..]].concat(), 1.0.into())?[0]])
        })
        .map(Some)
    }

    /// For a function of `shared` inputs and then of one value from each row of `columns`: the columns
    /// at which it is furthest from `expected`, in absolute and in relative terms, unless those agree
    /// to rounding. Columns with inputs that are not finite are passed over.
    pub fn worst_columns(
        &self,
        shared: &[f64],
        columns: &[f64],
        expected: &[f64],
    ) -> Result<Vec<usize>> {
        let len = expected.len();
        require!(
            self.num_outputs() == 1
                && (shared.len() * len + columns.len()) == self.num_inputs() * len,
            "the function does not fit these inputs"
        );
        let mut graph = Graph::new();
        let (inputs, value) = self.import(&mut graph)?;
        let tape = Tape::compile(&graph, &value, &[], |input| input < shared.len());
        let (registers, mut machine) = (tape.input_registers(inputs.len()), Machine::default());
        let (lanes, mut worst) = (machine.prepare(&tape, len)?, [(0.0, None); 2]);
        for first in (0..len).step_by(lanes) {
            let range = first..len.min(first + lanes);
            machine.load_columns(&registers, shared, columns, len, range.clone());
            machine.run(&tape, range.len())?;
            for (column, found) in range.zip(machine.register(tape.outputs()[0])) {
                let (gap, size) = ((found - expected[column]).abs(), expected[column].abs());
                if gap <= 1e-14 * size
                    || !(found.is_finite() || size.is_finite())
                    || !columns[column..].iter().step_by(len).all(|value| value.is_finite())
                {
                    continue;
                }
                for (worst, error) in worst.iter_mut().zip([gap, gap / size]) {
                    if error > worst.0 || error.is_nan() {
                        *worst = (error, Some(column));
                    }
                }
            }
        }
        Ok(worst.iter().filter_map(|(_, column)| *column).collect())
    }

    /// Evaluates one point for each row of `inputs` and `outputs`.
    pub fn evaluate(&self, inputs: &[f64], outputs: &mut [f64]) -> Result<()> {
        self.run(&self.values, 0, inputs, outputs, &mut [])
    }

    /// Also gives each point's row-major Jacobian by the first `num_variables` inputs, a number that
    /// must be the same in every call.
    pub fn differentiate(
        &self,
        num_variables: usize,
        inputs: &[f64],
        outputs: &mut [f64],
        jacobians: &mut [f64],
    ) -> Result<()> {
        self.run(&self.derivatives, num_variables, inputs, outputs, jacobians)
    }

    fn run(
        &self,
        cache: &OnceLock<Tape>,
        num_variables: usize,
        inputs: &[f64],
        outputs: &mut [f64],
        jacobians: &mut [f64],
    ) -> Result<()> {
        let (width, height) = (self.num_inputs(), self.num_outputs());
        let len = outputs.len().checked_div(height).unwrap_or(0);
        require!(
            inputs.len() == len * width,
            "{} values are not {len} rows of {width} inputs",
            inputs.len()
        );
        let tape = match cache.get() {
            Some(tape) => tape,
            None => {
                let mut graph = Graph::new();
                let (inputs, values) = self.import(&mut graph)?;
                let seeds: Vec<_> =
                    (0..num_variables).map(|k| (inputs[k], vec![(k as u32, Graph::ONE)])).collect();
                let derivatives = graph.jacobian(&values, &seeds, num_variables)?;
                cache.get_or_init(|| Tape::compile(&graph, &values, &derivatives, |_| false))
            }
        };
        let registers = tape.input_registers(width);
        let (values, derivatives) = tape.outputs().split_at(height);
        let mut machine = Machine::default();
        let lanes = machine.prepare(tape, len)?;
        for first in (0..len).step_by(lanes) {
            let active = lanes.min(len - first);
            let starts = |stride: usize| -> [usize; LANES] {
                std::array::from_fn(|lane| (first + lane) * stride)
            };
            machine.gather(&registers, inputs, &starts(width)[..active]);
            machine.run(tape, active)?;
            machine.scatter(values, outputs, &starts(height)[..active]);
            machine.scatter(derivatives, jacobians, &starts(derivatives.len())[..active]);
        }
        Ok(())
    }

    /// The outputs at one point, straight from the trace, each with a generous bound on how far
    /// another order of rounding could move it.
    pub fn probe(&self, inputs: &[f64]) -> Result<Vec<(f64, f64)>> {
        let replay = |jitter: f64, seed: u64| {
            let mut numbers = Numbers {
                constants: &self.traced.constants,
                jitter,
                random: fastrand::Rng::with_seed(seed),
            };
            self.traced.trace.replay(&mut numbers, inputs)
        };
        let (exact, first, second) = (replay(0.0, 0)?, replay(1e-10, 1)?, replay(1e-10, 2)?);
        let bound = |k: usize| {
            10.0 * ((first[k] - exact[k]).abs() + (second[k] - exact[k]).abs())
                + 1e-10 * exact[k].abs()
        };
        Ok((0..exact.len()).map(|k| (exact[k], bound(k))).collect())
    }
}

/// Plain arithmetic, in which each result that rounds is off by up to the fraction `jitter`.
struct Numbers<'a> {
    constants: &'a [f64],
    jitter: f64,
    random: fastrand::Rng,
}

impl Numbers<'_> {
    fn shake(&mut self, value: f64) -> f64 {
        if value.fract() == 0.0 && value.abs() < 1e15 {
            return value;
        }
        value * (1.0 + self.jitter * (2.0 * self.random.f64() - 1.0))
    }
}

impl Algebra for Numbers<'_> {
    type Value = f64;

    fn constant(&mut self, slot: usize) -> f64 {
        self.constants[slot]
    }

    fn unary(&mut self, op: Unary, a: f64) -> f64 {
        self.shake(op.apply(a))
    }

    fn binary(&mut self, op: Binary, a: f64, b: f64) -> f64 {
        self.shake(op.apply(a, b))
    }

    fn select(&mut self, condition: f64, yes: f64, no: f64) -> f64 {
        condition.choose(yes, no)
    }

    fn look_up(&mut self, table: &Table, index: f64) -> f64 {
        table.get(index)
    }

    fn call(&mut self, function: &Arc<dyn External>, arguments: &[f64]) -> Result<Vec<f64>> {
        let mut outputs = vec![f64::NAN; function.num_outputs()];
        if arguments[0] != 0.0 {
            function.evaluate(1, &arguments[1..], &mut outputs, None)?;
        }
        Ok(outputs.into_iter().map(|value| self.shake(value)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::expr::Real;

    /// Checks values against plain arithmetic and derivatives against central differences.
    fn check(point: &[f64], body: impl Fn(&[Expr]) -> Expr) {
        let n = point.len();
        let function = Function::trace(n, n, |x| Ok(vec![body(x)])).unwrap();
        let plain = |x: &[f64]| function.probe(x).unwrap()[0].0;
        // Enough copies for a full batch and a partial one.
        let (mut values, mut jacobians) = (vec![0.0; 70], vec![0.0; 70 * n]);
        function.differentiate(n, &point.repeat(70), &mut values, &mut jacobians).unwrap();
        assert!((values[69] - plain(point)).abs() <= 1e-13 * plain(point).abs());
        for k in 0..n {
            let moved = |step: f64| {
                plain(
                    &(0..n).map(|i| point[i] + if i == k { step } else { 0.0 }).collect::<Vec<_>>(),
                )
            };
            let expected = (moved(1e-6) - moved(-1e-6)) / 2e-6;
            for copy in 0..70 {
                let found = jacobians[copy * n + k];
                assert!(
                    (found - expected).abs() < 1e-7 * (1.0 + expected.abs()),
                    "{found} for {expected}"
                );
            }
        }
    }

    #[test]
    fn every_operation_has_the_right_value_and_derivative() {
        for &op in Unary::ALL {
            check(&[if op == Unary::Acosh { 1.7 } else { 0.37 }], |x| x[0].unary(op));
        }
        for &op in Binary::ALL {
            check(&[1.9, 0.7], |x| x[0].binary(op, x[1]));
            for constant in [-2.5, -1.0, 0.5, 1.0, 3.0] {
                check(&[1.9], |x| x[0].binary(op, constant.into()));
            }
        }
    }

    #[test]
    fn reverse_mode_serves_many_variables_and_ignores_untaken_branches() {
        let point: Vec<f64> = (0..50).map(|k| (k as f64 + 0.5).sin()).collect();
        check(&point, |x| {
            x.windows(2)
                .map(|w| w[0].greater_than(0.0).select(w[0].sqrt(), -w[0] * w[1]))
                .sum::<Expr>()
                .sin()
        });
    }

    #[test]
    fn an_encoded_function_decodes_to_the_same_values() {
        let table = Table([4.0, 5.0].into());
        let function = Function::trace(2, 2, |x| {
            Ok(vec![x[0].less_than(3.0).select(x[1].exp() * 2.0, x[0]), x[0].look_up(&table)])
        })
        .unwrap();
        let words = function.encode().unwrap();
        let mut outputs = [0.0; 2];
        Function::decode(&words).unwrap().evaluate(&[1.0, 0.0], &mut outputs).unwrap();
        assert_eq!(outputs, [2.0, 5.0]);
        assert!(Function::decode(&words[..9]).is_err());
    }

    #[test]
    fn a_value_from_another_trace_is_refused() {
        let mut kept = None;
        Function::trace(1, 1, |x| Ok(vec![*kept.insert(x[0])])).unwrap();
        let error = Function::trace(1, 1, |x| Ok(vec![x[0] + kept.unwrap()])).err().unwrap();
        assert!(error.to_string().contains("another trace"));
    }
}
