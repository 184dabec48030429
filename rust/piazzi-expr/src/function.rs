//! A traced function that can be called on its own, on numbers or on traced values.

use super::cache::Cache;
use super::graph::{Graph, NodeId};
use super::jacobian_tape::JacobianTape;
use super::machine::Machine;
use super::native::{NativeCode, Transfers};
use super::record::{Expr, Inliner, Recording};
use super::tape::Tape;
use super::trace::Traced;
use super::variant::Variant;
use piazzi_base::error::{Result, require};
use std::sync::{Arc, OnceLock};

/// A function from some numbers to some numbers, compiled when it is first run.
pub struct Function {
    pub traced: Traced,
    value_tapes: Cache<Variant, Tape>,
    jacobian_tapes: Cache<Variant, JacobianTape>,
    native_codes: Cache<(Variant, Transfers), Option<NativeCode>>,
    /// The variants for direct calls, which are too frequent to take a lock.
    values: OnceLock<Arc<Tape>>,
    derivatives: OnceLock<Arc<JacobianTape>>,
    pub(crate) survey: OnceLock<Arc<Tape>>,
}

impl Recording {
    /// Ends the recording, and returns the function from its inputs to `outputs`.
    pub fn finish(self, outputs: &[Expr]) -> Result<Function> {
        self.into_trace(outputs).map(Function::new)
    }
}

impl Function {
    pub fn new(traced: Traced) -> Self {
        Self {
            traced,
            value_tapes: Cache::default(),
            jacobian_tapes: Cache::default(),
            native_codes: Cache::default(),
            values: OnceLock::new(),
            derivatives: OnceLock::new(),
            survey: OnceLock::new(),
        }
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
        let own = (self.num_inputs() - shared) / 2;
        let mut graph = Graph::new();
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

    /// The code for the values alone.
    pub fn compile(&self, variant: &Variant) -> Result<Arc<Tape>> {
        self.value_tapes.get(variant, || variant.compile_values(&self.traced))
    }

    /// The code for the values and their derivatives.
    pub fn compile_jacobian(&self, variant: &Variant) -> Result<Arc<JacobianTape>> {
        self.jacobian_tapes.get(variant, || variant.compile_jacobian(&self.traced))
    }

    /// The machine code for `tape`, if there can be any. That is the tape of derivatives of `variant`, or
    /// of its values if it has no variables.
    pub fn compile_native(
        &self,
        variant: &Variant,
        tape: &Tape,
        transfers: Transfers,
    ) -> Result<Arc<Option<NativeCode>>> {
        let key = (variant.clone(), transfers);
        self.native_codes.get(&key, || Ok(NativeCode::compile(tape, &key.1)))
    }

    /// The kept code for the values.
    pub(crate) fn value_tape(&self) -> Result<&Tape> {
        cached(&self.values, || self.compile(&Variant::default()))
    }

    /// The kept code for derivatives by the first `num_variables` inputs.
    pub(crate) fn jacobian_tape(&self, num_variables: usize) -> Result<&JacobianTape> {
        cached(&self.derivatives, || self.compile_jacobian(&Variant::by_leading(num_variables)))
    }

    /// Evaluates one point for each row of `inputs` and `outputs`.
    pub fn evaluate(&self, inputs: &[f64], outputs: &mut [f64]) -> Result<()> {
        let len = self.count_points(inputs, outputs)?;
        let tape = self.value_tape()?;
        let targets = &mut [(tape.outputs(), outputs)];
        Machine::default().run_rows(tape, inputs, len, targets, |_, _| Ok(()))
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
        let len = self.count_points(inputs, outputs)?;
        self.jacobian_tape(num_variables)?.run_rows(inputs, len, outputs, jacobians)
    }

    /// Whether one point sits on a guard. `num_variables` is as for [`Function::differentiate`].
    pub fn is_on_guard(&self, num_variables: usize, inputs: &[f64]) -> Result<bool> {
        let code = self.jacobian_tape(num_variables)?;
        let outputs = Machine::default().outputs_at(&code.tape, inputs, 1)?;
        Ok(code.split(&outputs).guards > 0.0)
    }

    fn count_points(&self, inputs: &[f64], outputs: &[f64]) -> Result<usize> {
        let len = outputs.len().checked_div(self.num_outputs()).unwrap_or(0);
        require!(
            inputs.len() == len * self.num_inputs(),
            "{} values are not {len} rows of {} inputs",
            inputs.len(),
            self.num_inputs()
        );
        Ok(len)
    }
}

pub(crate) fn cached<T>(
    cache: &OnceLock<Arc<T>>,
    make: impl FnOnce() -> Result<Arc<T>>,
) -> Result<&T> {
    match cache.get() {
        Some(known) => Ok(known),
        None => make().map(|made| &**cache.get_or_init(|| made)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numbers::Numbers;
    use crate::real::Primitives;
    use crate::{Binary, Real, Table, Unary};

    /// Checks values against plain arithmetic and derivatives against central differences.
    fn check(point: &[f64], body: impl Fn(&[Expr]) -> Expr) {
        let n = point.len();
        let function = Function::trace(n, n, |x| Ok(vec![body(x)])).unwrap();
        let Traced { trace, constants } = &function.traced;
        let plain = |x: &[f64]| trace.replay(&mut Numbers::exact(constants), x).unwrap()[0];
        // Enough copies for a full batch and a partial one.
        let mut values = vec![0.0; 70];
        let mut jacobians = vec![0.0; 70 * n];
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

    fn slope_at(x: f64, body: impl Fn(Expr) -> Expr) -> f64 {
        let function = Function::trace(1, 1, |x| Ok(vec![body(x[0])])).unwrap();
        let mut slope = [0.0];
        function.differentiate(1, &[x], &mut [0.0], &mut slope).unwrap();
        slope[0]
    }

    #[test]
    fn a_guard_has_the_slope_of_the_smooth_function_and_a_kink_its_own() {
        let guarded = |x: Expr| x.abs().less_than(1e-9).select(1.0, x.exp_m1() / x);
        assert!((slope_at(0.0, guarded) - 0.5).abs() < 1e-7);
        assert!((slope_at(1e-12, guarded) - 0.5).abs() < 1e-7);
        assert_eq!(slope_at(0.0, |x| x.greater_than(0.0).select(x, x * 3.0)), 3.0);
        assert_eq!(slope_at(0.0, |x| x.powf(1.5)), 0.0);
        assert!((slope_at(0.0, Real::sqrt) - 5e3).abs() < 1e-6);
    }

    #[test]
    fn rows_that_need_different_modes_share_a_small_tape() {
        let n = 300;
        let function = Function::trace(n, n, |u| {
            let end = u.iter().fold(Expr::from(0.0), |state, &u| state.sin() + u);
            Ok([end].into_iter().chain(u.iter().map(|&u| u * u)).collect())
        })
        .unwrap();
        // Forward mode alone would take n² / 2 products.
        assert!(function.jacobian_tape(n).unwrap().tape.instructions.len() < 10 * n);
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
