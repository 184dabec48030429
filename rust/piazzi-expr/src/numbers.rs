//! Replays a trace on plain numbers.

use super::op::{Binary, Unary};
use super::real::Primitives;
use super::trace::{Algebra, External, Table};
use piazzi_base::error::Result;
use std::sync::Arc;

/// Plain arithmetic, in which each result that rounds is off by up to the fraction `jitter`.
pub(crate) struct Numbers<'a> {
    constants: &'a [f64],
    jitter: f64,
    random: fastrand::Rng,
}

impl<'a> Numbers<'a> {
    pub fn exact(constants: &'a [f64]) -> Self {
        Self::jittered(constants, 0.0, 0)
    }

    pub fn jittered(constants: &'a [f64], jitter: f64, seed: u64) -> Self {
        Self { constants, jitter, random: fastrand::Rng::with_seed(seed) }
    }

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
