//! Cuts a tape into stages, and turns those of elementary operations into steps of one vector instruction.

use super::Transfers;
use crate::op::{Binary, Unary};
use crate::tape::{Code, Instruction, Tape};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// The result of a step, or something in memory. Each is defined once.
pub(super) type Value = u32;

/// Where in memory a vector is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    /// In this register of the tape.
    File(u32),
    Constant(u32),
    Spill(u32),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Arithmetic {
    Add,
    Sub,
    Mul,
    Div,
    And,
    Or,
    Xor,
    /// The first entries of each pair of both operands, in turn.
    InterleaveFirsts,
    InterleaveSeconds,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fused {
    /// `a b + c`
    MulAdd,
    /// `a b - c`
    MulSub,
    /// `c - a b`
    SubMul,
}

/// The values are the processor's codes. All but the last are false for NaN.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Comparison {
    Equal = 0,
    Less = 1,
    LessEqual = 2,
    EitherIsNan = 3,
}

/// Two neighbouring entries, or one, in the rows of the even or the odd lanes.
///
/// A vector holds them row after row. Interleaving that of the even lanes with that of the odd ones gives a
/// vector of each entry, and the other way round.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Entries {
    pub table: usize,
    pub row_len: usize,
    pub first: usize,
    pub parity: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operation {
    Arithmetic(Arithmetic),
    Sqrt,
    Floor,
    Fused(Fused),
    /// The third operand where the first two compare so, and the fourth elsewhere.
    Choose(Comparison),
    Read(Entries),
    Write(Entries),
    Store(Place),
}

pub(super) struct Step {
    pub operation: Operation,
    operands: [Value; 4],
    num_operands: usize,
    pub result: Value,
}

impl Step {
    pub fn operands(&self) -> &[Value] {
        &self.operands[..self.num_operands]
    }
}

/// Code without branches, to be run for each vector of lanes.
#[derive(Default)]
pub(super) struct Loop {
    pub steps: Vec<Step>,
    /// For each value, where it is before the first step.
    pub places: Vec<Option<Place>>,
}

/// Loops, each but the last followed by instructions of the tape that are left to the interpreter.
pub(super) struct Lowered {
    pub stages: Vec<(Loop, Range<usize>)>,
    pub constants: Vec<f64>,
}

/// Where the content of one of the tape's registers is to be had.
#[derive(Clone, Copy, PartialEq)]
enum Content {
    File,
    Constant(f64),
    Row { table: usize, entry: usize },
}

struct Lowering<'a> {
    transfers: &'a Transfers,
    sources: Vec<Content>,
    /// The value of each register that the current loop has met.
    values: FxHashMap<u32, Value>,
    /// The last stage that needs each *definition*: the first content of each register, and then the result of
    /// each instruction. Loops have the even numbers.
    last_stages: Vec<usize>,
    stage: usize,
    current: Loop,
    constants: Vec<f64>,
    constant_places: FxHashMap<u64, u32>,
}

/// The instructions of each stage. The first and the last stage are loops, and may have none.
fn cut_into_stages(tape: &Tape) -> Vec<Range<usize>> {
    let mut stages = Vec::new();
    let mut start = 0;
    while start < tape.instructions.len() || stages.len() % 2 == 0 {
        let is_loop = stages.len() % 2 == 0;
        let rest = tape.instructions[start..].iter();
        let len =
            rest.take_while(|instruction| instruction.code.is_elementary() == is_loop).count();
        stages.push(start..start + len);
        start += len;
    }
    stages
}

/// The tape must make no calls.
pub(super) fn lower(tape: &Tape, transfers: &Transfers) -> Lowered {
    let stages = cut_into_stages(tape);
    let last_stage = stages.len() - 1;
    let mut definitions: Vec<usize> = (0..tape.num_registers).collect();
    let mut last_stages = vec![0; tape.num_registers + tape.instructions.len()];
    for (stage, range) in stages.iter().enumerate() {
        for index in range.clone() {
            let Instruction { operands, target, .. } = tape.instructions[index];
            operands.iter().for_each(|&operand| last_stages[definitions[operand as usize]] = stage);
            definitions[target as usize] = tape.num_registers + index;
        }
    }
    for &output in transfers.writes.iter().flatten() {
        last_stages[definitions[output as usize]] = last_stage;
    }
    for &output in &transfers.kept {
        last_stages[definitions[output as usize]] = usize::MAX;
    }

    let mut lowering = Lowering::new(tape, transfers, last_stages);
    let mut writes = plan_writes(transfers, |register| {
        let index = definitions[register as usize].checked_sub(tape.num_registers);
        index.filter(|index| stages[last_stage].contains(index)).unwrap_or(usize::MAX)
    });
    let mut loops = Vec::new();
    for stage in (0..stages.len()).step_by(2) {
        lowering.stage = stage;
        for index in stages[stage].clone() {
            lowering.instruction(&tape.instructions[index], tape.num_registers + index);
            while let Some(write) = writes.pop_if(|write| write.after == index) {
                lowering.write(write);
            }
        }
        let interpreted = stages.get(stage + 1).cloned().unwrap_or_default();
        for instruction in &tape.instructions[interpreted.clone()] {
            instruction.operands.iter().for_each(|&operand| lowering.read_if_pending(operand));
            lowering.sources[instruction.target as usize] = Content::File;
        }
        if stage == last_stage {
            writes.drain(..).for_each(|write| lowering.write(write));
            transfers.kept.iter().for_each(|&output| lowering.read_if_pending(output));
        }
        lowering.values.clear();
        loops.push((std::mem::take(&mut lowering.current), interpreted));
    }
    Lowered { stages: loops, constants: lowering.constants }
}

/// The pair of entries, in a row of `len`, that `entry` is moved with. The last may overlap the one before.
fn pair_of(entry: usize, len: usize) -> [usize; 2] {
    let second = (entry | 1).min(len - 1);
    [second.saturating_sub(1), second]
}

/// A pair of outputs, which is written as soon as both are known.
struct Write {
    after: usize,
    table: usize,
    pair: [usize; 2],
}

/// The latest first. `instruction_of` gives the instruction that computes a register.
fn plan_writes(transfers: &Transfers, instruction_of: impl Fn(u32) -> usize) -> Vec<Write> {
    let mut writes = Vec::new();
    for (table, registers) in transfers.writes.iter().enumerate() {
        for entry in (0..registers.len()).step_by(2) {
            let pair = pair_of(entry, registers.len());
            let known = pair.map(|entry| instruction_of(registers[entry]));
            let after = known.into_iter().filter(|&index| index != usize::MAX).max();
            writes.push(Write { after: after.unwrap_or(usize::MAX), table, pair });
        }
    }
    writes.sort_by_key(|write| std::cmp::Reverse(write.after));
    writes
}

impl<'a> Lowering<'a> {
    fn new(tape: &Tape, transfers: &'a Transfers, last_stages: Vec<usize>) -> Self {
        let mut sources = vec![Content::File; tape.num_registers];
        for &(register, value) in &tape.constants {
            sources[register as usize] = Content::Constant(value);
        }
        for (table, registers) in transfers.reads.iter().enumerate() {
            for (entry, register) in registers.iter().enumerate() {
                register
                    .iter()
                    .for_each(|&at| sources[at as usize] = Content::Row { table, entry });
            }
        }
        Self {
            transfers,
            sources,
            values: FxHashMap::default(),
            last_stages,
            stage: 0,
            current: Loop::default(),
            constants: Vec::new(),
            constant_places: FxHashMap::default(),
        }
    }

    fn fresh(&mut self, place: Option<Place>) -> Value {
        self.current.places.push(place);
        self.current.places.len() as Value - 1
    }

    fn step(&mut self, operation: Operation, given: &[Value]) -> Value {
        let mut operands = [0; 4];
        operands[..given.len()].copy_from_slice(given);
        let result = self.fresh(None);
        self.current.steps.push(Step { operation, operands, num_operands: given.len(), result });
        result
    }

    fn arithmetic(&mut self, operation: Arithmetic, a: Value, b: Value) -> Value {
        self.step(Operation::Arithmetic(operation), &[a, b])
    }

    fn constant(&mut self, value: f64) -> Value {
        let place = *self.constant_places.entry(value.to_bits()).or_insert_with(|| {
            self.constants.push(value);
            self.constants.len() as u32 - 1
        });
        self.fresh(Some(Place::Constant(place)))
    }

    /// Gives a register its value, and stores that if a later stage needs it.
    fn define(&mut self, register: u32, definition: usize, value: Value) {
        self.sources[register as usize] = Content::File;
        self.values.insert(register, value);
        if self.last_stages[definition] > self.stage {
            self.step(Operation::Store(Place::File(register)), &[value]);
        }
    }

    fn value_of(&mut self, register: u32) -> Value {
        self.read_if_pending(register);
        if let Some(&value) = self.values.get(&register) {
            return value;
        }
        let value = match self.sources[register as usize] {
            Content::Constant(constant) => self.constant(constant),
            _ => self.fresh(Some(Place::File(register))),
        };
        self.values.insert(register, value);
        value
    }

    /// If a register is an input that is still in its rows, reads it together with its neighbour.
    fn read_if_pending(&mut self, register: u32) {
        let Content::Row { table, entry } = self.sources[register as usize] else { return };
        let registers = &self.transfers.reads[table];
        let row_len = registers.len();
        let pair = pair_of(entry, row_len);
        let [even, odd] = [0, 1].map(|parity| {
            self.step(Operation::Read(Entries { table, row_len, first: pair[0], parity }), &[])
        });
        let interleavings = [Arithmetic::InterleaveFirsts, Arithmetic::InterleaveSeconds];
        for (entry, interleaving) in pair.into_iter().zip(interleavings) {
            let is_pending = |&at: &u32| self.sources[at as usize] == Content::Row { table, entry };
            if let Some(register) = registers[entry].filter(is_pending) {
                let value = self.arithmetic(interleaving, even, odd);
                self.define(register, register as usize, value);
            }
        }
    }

    fn write(&mut self, Write { table, pair, .. }: Write) {
        let registers = &self.transfers.writes[table];
        let [a, b] = pair.map(|entry| self.value_of(registers[entry]));
        let table = self.transfers.reads.len() + table;
        let interleavings = [Arithmetic::InterleaveFirsts, Arithmetic::InterleaveSeconds];
        for (parity, interleaving) in interleavings.into_iter().enumerate() {
            let rows = self.arithmetic(interleaving, a, b);
            let entries = Entries { table, row_len: registers.len(), first: pair[0], parity };
            self.step(Operation::Write(entries), &[rows]);
        }
    }

    fn instruction(&mut self, instruction: &Instruction, definition: usize) {
        use Arithmetic::{Add, And, Mul, Sub, Xor};
        let [a, b, c] = instruction.operands.map(|register| self.value_of(register));
        let value = match instruction.code {
            Code::Add => self.arithmetic(Add, a, b),
            Code::Sub => self.arithmetic(Sub, a, b),
            Code::Mul => self.arithmetic(Mul, a, b),
            Code::MulAdd => self.step(Operation::Fused(Fused::MulAdd), &[a, b, c]),
            Code::MulSub => self.step(Operation::Fused(Fused::MulSub), &[a, b, c]),
            Code::SubMul => self.step(Operation::Fused(Fused::SubMul), &[a, b, c]),
            Code::MulThenAdd | Code::MulThenSub | Code::SubAfterMul => {
                let product = self.arithmetic(Mul, a, b);
                match instruction.code {
                    Code::MulThenAdd => self.arithmetic(Add, product, c),
                    Code::MulThenSub => self.arithmetic(Sub, product, c),
                    _ => self.arithmetic(Sub, c, product),
                }
            }
            Code::Neg => self.masked(Xor, a, SIGN),
            Code::Unary(Unary::Abs) => self.masked(And, a, !SIGN),
            Code::Unary(Unary::Sqrt) => self.step(Operation::Sqrt, &[a]),
            Code::Unary(Unary::Floor) => self.step(Operation::Floor, &[a]),
            Code::Select => {
                let zero = self.constant(0.0);
                self.step(Operation::Choose(Comparison::Equal), &[a, zero, c, b])
            }
            Code::Absorb => self.binary(Binary::Absorb, a, b),
            Code::Binary(operation) => self.binary(operation, a, b),
            code => unreachable!("{code:?} is not elementary"),
        };
        self.define(instruction.target, definition, value);
    }

    fn masked(&mut self, operation: Arithmetic, a: Value, bits: u64) -> Value {
        let mask = self.constant(f64::from_bits(bits));
        self.arithmetic(operation, a, mask)
    }

    /// Each follows [`Binary::apply`].
    fn binary(&mut self, operation: Binary, a: Value, b: Value) -> Value {
        use Comparison::{EitherIsNan, Equal, Less, LessEqual};
        let zero = self.constant(0.0);
        let (comparison, operands) = match operation {
            Binary::Div => return self.arithmetic(Arithmetic::Div, a, b),
            Binary::CopySign => {
                let magnitude = self.masked(Arithmetic::And, a, !SIGN);
                let sign = self.masked(Arithmetic::And, b, SIGN);
                return self.arithmetic(Arithmetic::Or, magnitude, sign);
            }
            Binary::Absorb => {
                let product = self.arithmetic(Arithmetic::Mul, a, b);
                let unless_b_is_zero =
                    self.step(Operation::Choose(Equal), &[b, zero, zero, product]);
                (Equal, [a, zero, zero, unless_b_is_zero])
            }
            Binary::Min | Binary::Max => {
                let [low, high] = if operation == Binary::Min { [a, b] } else { [b, a] };
                let extreme = self.step(Operation::Choose(LessEqual), &[low, high, a, b]);
                (EitherIsNan, [a, a, a, extreme])
            }
            Binary::Less | Binary::InSeries => (Less, [a, b, self.constant(1.0), zero]),
            Binary::LessEqual => (LessEqual, [a, b, self.constant(1.0), zero]),
            Binary::Equal => (Equal, [a, b, self.constant(1.0), zero]),
            _ => unreachable!("{operation:?} is not elementary"),
        };
        self.step(Operation::Choose(comparison), &operands)
    }
}

const SIGN: u64 = 1 << 63;
