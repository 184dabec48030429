//! Machine code for a tape, made in the running process.
//!
//! The interpreter loads the operands of each instruction and stores its result. Native code takes one vector of
//! lanes through many instructions, with the values in registers. It also reads its inputs from the rows of
//! their arrays, and writes its outputs to rows. Functions such as `sin` are left to the interpreter, between loops.

#[cfg(all(feature = "native-code", target_arch = "x86_64"))]
mod allocate;
#[cfg_attr(not(all(feature = "native-code", target_arch = "x86_64")), path = "absent.rs")]
mod code;
#[cfg(all(feature = "native-code", target_arch = "x86_64"))]
mod lower;
#[cfg(all(test, feature = "native-code", target_arch = "x86_64"))]
mod tests;
#[cfg(all(feature = "native-code", target_arch = "x86_64"))]
mod x86;

use super::machine::{LANES, Machine};
use super::tape::Tape;
pub use code::NativeCode;
use piazzi_base::error::Result;
use piazzi_base::simd::Isa;

/// How values get into and out of a run. A *table* has a row of consecutive values for each lane.
#[derive(Clone, Default, PartialEq)]
pub struct Transfers {
    /// For each table of inputs, the register of each entry of a row. Other inputs are taken from the registers.
    pub reads: Vec<Vec<Option<u32>>>,
    /// The same for outputs.
    pub writes: Vec<Vec<u32>>,
    /// The outputs that are left in their registers.
    pub kept: Vec<u32>,
}

impl NativeCode {
    /// Compiling takes about as long as interpreting 2,500 lanes, and a solve evaluates five times or more.
    pub const WORTHWHILE_LANES: usize = 512;

    /// The code, if this machine allows it and it passes a comparison with the interpreter.
    pub(super) fn compile(tape: &Tape, transfers: &Transfers) -> Option<Self> {
        let is_refused = std::env::var_os("PIAZZI_NATIVE_CODE").is_some_and(|value| value == "0");
        // The comparison would call the user's code, which takes most of the time anyway.
        if is_refused || !tape.invocations.is_empty() || !Machine::fits_all_lanes(tape) {
            return None;
        }
        let code = Self::assemble(tape, transfers, Isa::current())?;
        let mut random = fastrand::Rng::with_seed(0);
        let agrees = code.agrees_with_interpreter(tape, transfers, 11, || 4.0 * random.f64() - 1.0);
        let agrees = agrees.ok()?;
        if !agrees {
            log::warn!(
                "native code disagrees with the interpreter, and is not used; please report this"
            );
        }
        agrees.then_some(code)
    }

    /// Whether both give the same bits in `active` lanes, apart from those of NaN, for inputs from `draw`.
    fn agrees_with_interpreter(
        &self,
        tape: &Tape,
        transfers: &Transfers,
        active: usize,
        mut draw: impl FnMut() -> f64,
    ) -> Result<bool> {
        let tape = &tape.without_uniform_inputs();
        let starts = |row_len: usize| Vec::from_iter((0..active).map(|lane| lane * row_len));
        let mut machines = [Machine::default(), Machine::default()];
        machines.iter_mut().try_for_each(|machine| machine.prepare(tape, LANES).map(drop))?;
        for &(_, register) in &tape.inputs {
            let value = draw();
            machines.iter_mut().for_each(|machine| machine.register_mut(register).fill(value));
        }
        let [interpreter, native] = &mut machines;
        let sources: Vec<Vec<f64>> = (transfers.reads.iter())
            .map(|row| (0..active * row.len()).map(|_| draw()).collect())
            .collect();
        let mut targets: Vec<Vec<f64>> =
            transfers.writes.iter().map(|row| vec![0.0; active * row.len()]).collect();
        let mut expected = targets.clone();

        let mut batch = self.batch(native, active);
        for (row, source) in transfers.reads.iter().zip(&sources) {
            interpreter.gather(row, source, &starts(row.len()));
            batch.read(source, &starts(row.len()));
        }
        interpreter.run(tape, active)?;
        for ((row, target), expected) in
            transfers.writes.iter().zip(&mut targets).zip(&mut expected)
        {
            interpreter.scatter(row, expected, &starts(row.len()));
            batch.write(target, &starts(row.len()));
        }
        batch.run(tape)?;
        for &register in &transfers.kept {
            targets.push(native.register(register)[..active].to_vec());
            expected.push(interpreter.register(register)[..active].to_vec());
        }
        let mut pairs = targets.iter().flatten().zip(expected.iter().flatten());
        Ok(pairs.all(|(a, b)| a.to_bits() == b.to_bits() || (a.is_nan() && b.is_nan())))
    }
}
