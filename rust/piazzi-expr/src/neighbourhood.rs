//! Evaluates a tape beside the points that its lanes hold.

use super::machine::Machine;
use super::tape::Tape;
use piazzi_base::error::{Error, Result};

/// Given a lane and a step in the Jacobian's columns, sets all inputs of the tape to that point.
pub type Displace<'a> = dyn FnMut(usize, &[f64], &mut [f64]) -> Result<()> + 'a;

/// The outputs of a tape at one point.
#[derive(Clone, Copy)]
pub(crate) struct GuardSample<'a> {
    pub values: &'a [f64],
    pub jacobian: &'a [f64],
    /// The signature of the guards that it sits on.
    pub guards: f64,
}

impl<'a> GuardSample<'a> {
    pub fn new(outputs: &'a [f64], num_values: usize, num_columns: usize) -> Self {
        let (values, rest) = outputs.split_at(num_values);
        let (jacobian, guards) = rest.split_at(num_values * num_columns);
        Self { values, jacobian, guards: guards.first().copied().unwrap_or(0.0) }
    }

    pub fn slope(&self, row: usize, column: usize) -> f64 {
        self.jacobian[row * (self.jacobian.len() / self.values.len()) + column]
    }
}

/// The entry for a column of a direction in general position. Multiples of the golden ratio, modulo
/// 1, are all far apart, so that it also leaves a guard on the difference of two parameters. None is a
/// round number, at whose multiples rounding errors would repeat and so look smooth.
pub(crate) fn direction(column: usize) -> f64 {
    const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;
    0.5 + ((column + 1) as f64 * GOLDEN_RATIO).fract()
}

/// The point `x + length d` of a lane, where `d` is [`direction`] in `columns` and else zero.
#[derive(Clone, Copy)]
pub(crate) struct Offset<'a> {
    pub lane: usize,
    pub columns: &'a [usize],
    pub length: f64,
}

pub(crate) struct Neighbourhood<'a, 'b> {
    pub tape: &'a Tape,
    /// Whether the tape calls the user's code.
    pub has_calls: bool,
    pub num_inputs: usize,
    pub num_values: usize,
    pub num_columns: usize,
    /// The columns that the guards depend on. The slopes by the others are right as they are.
    pub columns: &'a [usize],
    pub displace: &'a mut Displace<'b>,
    pub machine: Machine,
}

/// The outputs at some points.
pub(crate) struct Probes {
    outputs: Vec<f64>,
    width: usize,
    num_values: usize,
    num_columns: usize,
}

impl Probes {
    /// The samples of the offset at `place`, if each offset has `N`.
    pub fn of<const N: usize>(&self, place: usize) -> [GuardSample<'_>; N] {
        std::array::from_fn(|k| {
            let outputs = &self.outputs[(N * place + k) * self.width..][..self.width];
            GuardSample::new(outputs, self.num_values, self.num_columns)
        })
    }
}

impl Neighbourhood<'_, '_> {
    /// The samples at some multiples of each offset.
    pub fn sample(&mut self, offsets: &[Offset], multiples: &[f64]) -> Result<Probes> {
        let len = offsets.len() * multiples.len();
        let width = self.tape.outputs().len();
        let mut inputs = vec![0.0; len * self.num_inputs];
        let mut step = vec![0.0; self.num_columns];
        let points = offsets.iter().flat_map(|offset| multiples.iter().map(move |m| (offset, m)));
        let outputs = points
            .zip(inputs.chunks_mut(self.num_inputs))
            .try_for_each(|((offset, multiple), inputs)| {
                step.fill(0.0);
                for &column in offset.columns {
                    step[column] = multiple * offset.length * direction(column);
                }
                (self.displace)(offset.lane, &step, inputs)
            })
            .and_then(|()| self.machine.outputs_at(self.tape, &inputs, len));
        let outputs = match outputs {
            // The user's code need not accept points that the solver never asked for.
            Err(Error::Callback(_)) => vec![f64::NAN; len * width],
            outputs => outputs?,
        };
        Ok(Probes { outputs, width, num_values: self.num_values, num_columns: self.num_columns })
    }
}
