//! The interpreter. Each instruction works on a whole batch of lanes, one lane per residual block,
//! so that decoding it costs little beside the vector arithmetic.

use super::math;
use super::op::{Binary, Unary};
use super::tape::{Code, Instruction, Invocation, Tape};
use piazzi_base::error::Result;
use piazzi_base::memory::{Buffer, zeroed_vec};
use piazzi_base::simd::{Isa, Strip, simd};
use std::cell::Cell;
use std::f64::consts::{LOG2_E, LOG10_E};

/// The most lanes in a batch.
pub const LANES: usize = 64;
/// The lanes in a batch when there are few blocks, or too many registers for the cache.
const FEW_LANES: usize = 8;

/// One thread's registers.
#[derive(Default)]
pub struct Machine {
    pub(crate) registers: Buffer,
    pub(crate) lanes: usize,
    /// For native code: its scratch memory, and the address of each lane's row in each table.
    pub(crate) spills: Buffer,
    pub(crate) rows: Vec<[usize; LANES]>,
}

impl Machine {
    /// Whether the registers of [`LANES`] lanes fit in a megabyte of cache.
    pub(crate) fn fits_all_lanes(tape: &Tape) -> bool {
        tape.num_registers * size_of::<[f64; LANES]>() <= 1 << 20
    }

    /// Readies the machine to run `tape` over `len` points in all. Returns the lanes per batch.
    pub fn prepare(&mut self, tape: &Tape, len: usize) -> Result<usize> {
        self.lanes =
            if len > 2 * FEW_LANES && Self::fits_all_lanes(tape) { LANES } else { FEW_LANES };
        self.registers
            .ensure(tape.num_registers.max(1) * self.lanes, "the registers of a traced function")?;
        for &(register, value) in &tape.constants {
            self.register_mut(register).fill(value);
        }
        Ok(self.lanes)
    }

    /// The lanes per batch that it is prepared for.
    #[inline]
    pub fn lanes(&self) -> usize {
        self.lanes
    }

    #[inline(always)]
    pub fn register(&self, register: u32) -> &[f64] {
        &self.registers[register as usize * self.lanes..][..self.lanes]
    }

    #[inline(always)]
    pub fn register_mut(&mut self, register: u32) -> &mut [f64] {
        &mut self.registers[register as usize * self.lanes..][..self.lanes]
    }

    /// All registers, one after another, and the length of each.
    #[inline(always)]
    pub(crate) fn file(&self) -> (&[f64], usize) {
        (&self.registers, self.lanes)
    }

    /// Loads the inputs `shared` into all lanes, and each further input from `range` of its row of
    /// `columns`, whose rows are `len` long.
    #[inline]
    pub fn load_columns(
        &mut self,
        registers: &[Option<u32>],
        shared: &[f64],
        columns: &[f64],
        len: usize,
        range: std::ops::Range<usize>,
    ) {
        simd!(|_| for (input, register) in registers.iter().enumerate() {
            let Some(register) = *register else { continue };
            let lanes = self.register_mut(register);
            match input.checked_sub(shared.len()) {
                None => lanes.as_chunks_mut().0.fill([shared[input]; 8]),
                Some(row) => {
                    let values = &columns[row * len..][range.clone()];
                    lanes[..values.len()].copy_from_slice(values);
                    lanes[values.len()..].fill(values[values.len() - 1]);
                }
            }
        });
    }

    /// Runs `tape` at `len` points, each a row of `inputs`. Each of `targets` pairs registers with
    /// the array that gets a row of them for each point. `finish` sees each batch before that.
    pub(crate) fn run_rows(
        &mut self,
        tape: &Tape,
        inputs: &[f64],
        len: usize,
        targets: &mut [(&[u32], &mut [f64])],
        mut finish: impl FnMut(&mut Self, std::ops::Range<usize>) -> Result<()>,
    ) -> Result<()> {
        let width = inputs.len().checked_div(len).unwrap_or(0);
        if len == 0 {
            return Ok(());
        }
        let registers = tape.input_registers(width);
        let lanes = self.prepare(tape, len)?;
        for first in (0..len).step_by(lanes) {
            let active = lanes.min(len - first);
            let starts = |stride: usize| -> [usize; LANES] {
                std::array::from_fn(|lane| (first + lane) * stride)
            };
            self.gather(&registers, inputs, &starts(width)[..active]);
            self.run(tape, active)?;
            finish(self, first..first + active)?;
            for (registers, target) in targets.iter_mut() {
                self.scatter(registers, target, &starts(registers.len())[..active]);
            }
        }
        Ok(())
    }

    /// All outputs of `tape` at `len` points, each a row of `inputs` and of the result.
    pub(crate) fn outputs_at(
        &mut self,
        tape: &Tape,
        inputs: &[f64],
        len: usize,
    ) -> Result<Vec<f64>> {
        let mut outputs = zeroed_vec(len * tape.outputs.len(), "the results of a traced function")?;
        self.run_rows(tape, inputs, len, &mut [(&tape.outputs, &mut outputs)], |_, _| Ok(()))?;
        Ok(outputs)
    }

    /// Runs the prepared tape on the loaded inputs. Only the first `active` lanes matter, but fill
    /// the others with ordinary values: left-overs may be subnormal, which is slow.
    pub fn run(&mut self, tape: &Tape, active: usize) -> Result<()> {
        self.interpret(tape, 0..tape.instructions.len(), active)
    }

    /// Runs some of the tape's instructions.
    pub(crate) fn interpret(
        &mut self,
        tape: &Tape,
        range: std::ops::Range<usize>,
        active: usize,
    ) -> Result<()> {
        let instructions = &tape.instructions[range];
        assert!(self.lanes >= active.max(FEW_LANES));
        let strips = self.registers.as_chunks_mut().0;
        if self.lanes == LANES {
            let file = File::<{ LANES / 8 }>::new(strips);
            simd!(|isa| file.run(isa, tape, instructions, active))
        } else {
            let file = File::<{ FEW_LANES / 8 }>::new(strips);
            simd!(|isa| file.run(isa, tape, instructions, active))
        }
    }
}

/// The registers, `STRIPS` strips each. An instruction's target may be one of its operands, so they are cells.
#[derive(Clone, Copy)]
struct File<'a, const STRIPS: usize>(&'a [[Cell<Strip>; STRIPS]]);

impl<'a, const STRIPS: usize> File<'a, STRIPS> {
    fn new(strips: &'a mut [Strip]) -> Self {
        Self(Cell::from_mut(strips).as_slice_of_cells().as_chunks().0)
    }

    #[inline(always)]
    fn load(self, register: u32, strip: usize) -> Strip {
        self.0[register as usize][strip].get()
    }

    #[inline(always)]
    fn store(self, register: u32, strip: usize, value: Strip) {
        self.0[register as usize][strip].set(value);
    }

    #[inline(always)]
    fn strip(self, [a, b, c]: [u32; 3], strip: usize, f: impl Fn(f64, f64, f64) -> f64) -> Strip {
        let a = self.load(a, strip);
        let b = self.load(b, strip);
        let c = self.load(c, strip);
        let mut result = [0.0; 8];
        for lane in 0..8 {
            result[lane] = f(a[lane], b[lane], c[lane]);
        }
        result
    }

    #[inline(always)]
    fn map(self, instruction: &Instruction, f: impl Fn(f64, f64, f64) -> f64 + Copy) {
        let target = instruction.target;
        let operands = instruction.operands;
        for strip in 0..STRIPS {
            self.store(target, strip, self.strip(operands, strip, f));
        }
    }

    /// [`File::map`] for costly operations, which are done once if the operands are uniform.
    #[inline(always)]
    fn map_costly(self, instruction: &Instruction, f: impl Fn(f64, f64, f64) -> f64 + Copy) {
        if STRIPS > 1 && instruction.uniform {
            let result = self.strip(instruction.operands, 0, f);
            (0..STRIPS).for_each(|strip| self.store(instruction.target, strip, result));
        } else {
            self.map(instruction, f);
        }
    }

    /// Applies a function with no vector form to the active lanes, and repeats the last result.
    #[inline(never)]
    fn map_scalar(self, instruction: &Instruction, active: usize, f: &dyn Fn(f64, f64) -> f64) {
        let active = if instruction.uniform { 1 } else { active };
        let mut value = 0.0;
        for strip in 0..STRIPS {
            let a = self.load(instruction.operands[0], strip);
            let b = self.load(instruction.operands[1], strip);
            let result = std::array::from_fn(|lane| {
                if 8 * strip + lane < active {
                    value = f(a[lane], b[lane]);
                }
                value
            });
            self.store(instruction.target, strip, result);
        }
    }

    /// Uses `fast` in the lanes where `in_range` holds and libm in the others. Each lane's result
    /// depends on that lane alone, so a block gets the same bits in any company.
    #[inline(always)]
    fn map_in_range(
        self,
        instruction: &Instruction,
        op: Unary,
        in_range: impl Fn(f64) -> bool,
        fast: impl Fn(f64) -> f64 + Copy,
    ) {
        let mut all_in_range = true;
        for strip in 0..STRIPS {
            for value in self.load(instruction.operands[0], strip) {
                all_in_range &= in_range(value);
            }
        }
        if all_in_range {
            self.map_costly(
                instruction,
                #[inline(always)]
                |a, _, _| fast(a),
            );
        } else {
            self.map_scalar(instruction, 8 * STRIPS, &|a, _| {
                if in_range(a) { fast(a) } else { op.apply(a) }
            });
        }
    }

    #[inline(always)]
    fn run(self, isa: Isa, tape: &Tape, instructions: &[Instruction], active: usize) -> Result<()> {
        for i in instructions {
            match i.code {
                Code::Add => self.map(i, |a, b, _| a + b),
                Code::Sub => self.map(i, |a, b, _| a - b),
                Code::Mul => self.map(i, |a, b, _| a * b),
                Code::Neg => self.map(i, |a, _, _| -a),
                Code::Absorb => self.map(i, |a, b, _| Binary::Absorb.apply(a, b)),
                Code::MulAdd => self.map(
                    i,
                    #[inline(always)]
                    |a, b, c| isa.fma(a, b, c),
                ),
                Code::MulSub => self.map(
                    i,
                    #[inline(always)]
                    |a, b, c| isa.fma(a, b, -c),
                ),
                Code::SubMul => self.map(
                    i,
                    #[inline(always)]
                    |a, b, c| isa.fma(-a, b, c),
                ),
                Code::MulThenAdd => self.map(i, |a, b, c| a * b + c),
                Code::MulThenSub => self.map(i, |a, b, c| a * b - c),
                Code::SubAfterMul => self.map(i, |a, b, c| c - a * b),
                Code::Select => {
                    self.map(i, |condition, yes, no| if condition != 0.0 { yes } else { no })
                }
                Code::Unary(op) => self.unary(isa, i, op, active),
                Code::Binary(op) => self.binary(i, op, active),
                Code::Lookup(table) => {
                    let table = &tape.tables[table as usize];
                    self.map(
                        i,
                        #[inline(always)]
                        |index, _, _| table.get(index),
                    );
                }
                Code::Invoke(call) => self.invoke(&tape.invocations[call as usize], active)?,
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn unary(self, isa: Isa, i: &Instruction, op: Unary, active: usize) {
        let small_angle = |a: f64| a.abs() <= math::MAX_ANGLE;
        let positive = |a: f64| (f64::MIN_POSITIVE..=f64::MAX).contains(&a);
        match op {
            Unary::Abs => self.map(i, |a, _, _| a.abs()),
            Unary::Floor => self.map(
                i,
                #[inline(always)]
                |a, _, _| a.floor(),
            ),
            Unary::Sqrt => self.map_costly(
                i,
                #[inline(always)]
                |a, _, _| a.sqrt(),
            ),
            Unary::Exp => self.map_costly(
                i,
                #[inline(always)]
                |a, _, _| math::exp(isa, a),
            ),
            Unary::Logistic => self.map_costly(
                i,
                #[inline(always)]
                |a, _, _| 1.0 / (1.0 + math::exp(isa, -a)),
            ),
            Unary::Log => self.map_in_range(
                i,
                op,
                positive,
                #[inline(always)]
                move |a| math::log(isa, a),
            ),
            Unary::Log2 | Unary::Log10 => {
                let factor = if op == Unary::Log2 { LOG2_E } else { LOG10_E };
                self.map_in_range(
                    i,
                    op,
                    #[inline(always)]
                    move |a| positive(a) & !math::is_nearly_whole(math::log(isa, a) * factor),
                    #[inline(always)]
                    move |a| math::log(isa, a) * factor,
                )
            }
            Unary::Sin => self.map_in_range(
                i,
                op,
                small_angle,
                #[inline(always)]
                move |a| math::sine(isa, a, 0),
            ),
            Unary::Cos => self.map_in_range(
                i,
                op,
                small_angle,
                #[inline(always)]
                move |a| math::sine(isa, a, 1),
            ),
            _ => self.map_scalar(i, active, &|a, _| op.apply(a)),
        }
    }

    #[inline(always)]
    fn binary(self, i: &Instruction, op: Binary, active: usize) {
        match op {
            Binary::Div => self.map_costly(i, |a, b, _| a / b),
            Binary::CopySign => self.map(i, |a, b, _| a.copysign(b)),
            Binary::Min => self.map(i, |a, b, _| Binary::Min.apply(a, b)),
            Binary::Max => self.map(i, |a, b, _| Binary::Max.apply(a, b)),
            Binary::Less | Binary::InSeries => self.map(i, |a, b, _| Binary::Less.apply(a, b)),
            Binary::LessEqual => self.map(i, |a, b, _| Binary::LessEqual.apply(a, b)),
            Binary::Equal => self.map(i, |a, b, _| Binary::Equal.apply(a, b)),
            _ => self.map_scalar(i, active, &|a, b| op.apply(a, b)),
        }
    }

    /// Calls out for the active lanes whose guard is set. The others get NaN.
    #[inline(never)]
    fn invoke(self, call: &Invocation, active: usize) -> Result<()> {
        let at = |register: u32, lane: usize| self.load(register, lane / 8)[lane % 8];
        let lanes: Vec<usize> =
            (0..active).filter(|&lane| at(call.arguments[0], lane) != 0.0).collect();
        let inputs: Vec<f64> = (lanes.iter())
            .flat_map(|&lane| call.arguments[1..].iter().map(move |&register| at(register, lane)))
            .collect();
        let rows = call.function.num_outputs();
        let wants_jacobian = call.results.iter().any(|&(output, _)| output as usize >= rows);
        let entries = if wants_jacobian { rows * call.function.num_variables() } else { 0 };
        let mut outputs = vec![0.0; lanes.len() * rows];
        let mut jacobians = vec![0.0; lanes.len() * entries];
        if !lanes.is_empty() {
            call.function.evaluate(
                lanes.len(),
                &inputs,
                &mut outputs,
                wants_jacobian.then_some(&mut jacobians),
            )?;
        }
        for &(output, register) in &call.results {
            let mut strips = [[f64::NAN; 8]; STRIPS];
            for (point, &lane) in lanes.iter().enumerate() {
                strips[lane / 8][lane % 8] = match (output as usize).checked_sub(rows) {
                    None => outputs[point * rows + output as usize],
                    Some(entry) => jacobians[point * entries + entry],
                };
            }
            (0..STRIPS).for_each(|strip| self.store(register, strip, strips[strip]));
        }
        Ok(())
    }
}
