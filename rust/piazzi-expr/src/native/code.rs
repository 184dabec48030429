//! Machine code in executable memory, and the safe way to call it.

use super::Transfers;
use super::allocate::emit_steps;
use super::lower::lower;
use super::x86::{Emitter, Entry};
use crate::machine::{LANES, Machine};
use crate::tape::Tape;
use memmap2::{Mmap, MmapMut};
use piazzi_base::error::Result;
use piazzi_base::memory::Buffer;
use piazzi_base::simd::Isa;
use std::ops::Range;

/// Larger tapes stay with the interpreter. It keeps all offsets far within 32 bits.
const MAX_INSTRUCTIONS: usize = 1 << 17;

/// The code of one tape with its [`Transfers`].
pub struct NativeCode {
    memory: Mmap,
    /// Where each loop starts, unless it is empty, and the tape's instructions that follow it.
    stages: Vec<(Option<usize>, Range<usize>)>,
    /// A strip of each.
    constants: Buffer,
    lanes_per_vector: usize,
    num_registers: usize,
    num_spills: usize,
    /// The row length of each table that is read, and then of each that is written.
    row_lens: Vec<usize>,
    num_reads: usize,
}

impl NativeCode {
    /// Returns `None` if the system refuses executable memory.
    pub(super) fn assemble(tape: &Tape, transfers: &Transfers, isa: Isa) -> Option<Self> {
        if !isa.has_avx2() || tape.instructions.len() + tape.outputs.len() > MAX_INSTRUCTIONS {
            return None;
        }
        let reads = transfers.reads.iter().flatten().flatten();
        let writes = transfers.writes.iter().flatten().chain(&transfers.kept);
        let used = tape.instructions.iter().flat_map(|i| i.operands.iter().chain([&i.target]));
        let mut registers = reads.chain(writes).chain(used);
        // The code addresses them without checks.
        assert!(registers.all(|&register| (register as usize) < tape.num_registers));
        let lowered = lower(tape, transfers);
        let mut assembler = Emitter::new(isa);
        let mut stages = Vec::new();
        let mut num_spills = 0;
        for (code, interpreted) in lowered.stages {
            let is_needed = !code.steps.is_empty();
            let body = |assembler: &mut Emitter| {
                emit_steps(code, assembler).map(|needed| num_spills = needed.max(num_spills))
            };
            let start = is_needed.then(|| assembler.entry(body)).transpose().ok()?;
            stages.push((start, interpreted));
        }
        let lanes_per_vector = assembler.lanes();
        let bytes = assembler.finish();
        let mut memory = MmapMut::map_anon(bytes.len()).ok()?;
        memory.copy_from_slice(&bytes);
        let mut constants = Buffer::zeroed(8 * lowered.constants.len(), "constants").ok()?;
        constants.chunks_mut(8).zip(lowered.constants).for_each(|(strip, value)| strip.fill(value));
        let reads = transfers.reads.iter().map(Vec::len);
        Some(Self {
            memory: memory.make_exec().ok()?,
            stages,
            constants,
            lanes_per_vector,
            num_registers: tape.num_registers,
            num_spills,
            row_lens: reads.chain(transfers.writes.iter().map(Vec::len)).collect(),
            num_reads: transfers.reads.len(),
        })
    }

    /// Begins a run over `active` lanes of a machine that is prepared for [`LANES`].
    pub fn batch<'a>(&'a self, machine: &'a mut Machine, active: usize) -> NativeRun<'a> {
        assert!((1..=LANES).contains(&active));
        machine.rows.resize(self.row_lens.len(), [0; LANES]);
        NativeRun { code: self, machine, active, num_bound: 0 }
    }
}

/// A run that is being given its tables, in the order of the [`Transfers`]. It borrows them until it has run.
pub struct NativeRun<'a> {
    code: &'a NativeCode,
    machine: &'a mut Machine,
    active: usize,
    num_bound: usize,
}

impl<'a> NativeRun<'a> {
    /// The next table's row for each lane is in `source`, from its entry of `starts` on.
    #[inline(always)]
    pub fn read(&mut self, source: &'a [f64], starts: &[usize]) {
        assert!(self.num_bound < self.code.num_reads);
        self.bind(source.as_ptr().expose_provenance(), source.len(), starts);
    }

    #[inline(always)]
    pub fn write(&mut self, target: &'a mut [f64], starts: &[usize]) {
        self.bind(target.as_mut_ptr().expose_provenance(), target.len(), starts);
    }

    #[inline(always)]
    fn bind(&mut self, address: usize, len: usize, starts: &[usize]) {
        let starts = &starts[..self.active];
        let last = starts.iter().fold(0, |last, &start| start.max(last));
        assert!(last <= len && self.code.row_lens[self.num_bound] <= len - last);
        let rows = &mut self.machine.rows[self.num_bound];
        rows.iter_mut().zip(starts).for_each(|(row, start)| *row = address + 8 * start);
        // The spare lanes of the last vector repeat a row, and write the same values to it.
        let repeated = rows[self.active - 1];
        rows[self.active..self.active.next_multiple_of(8)].fill(repeated);
        self.num_bound += 1;
    }

    /// `tape` is the one that the code was made from.
    pub fn run(self, tape: &Tape) -> Result<()> {
        let Self { code, machine, active, num_bound } = self;
        assert!(num_bound == code.row_lens.len());
        assert!(machine.lanes == LANES && machine.registers.len() >= code.num_registers * LANES);
        machine.spills.ensure(8 * code.num_spills, "the registers of a traced function")?;
        for (start, interpreted) in &code.stages {
            if let Some(start) = *start {
                // SAFETY: `Emitter::entry` put a function of this type there, for a supported instruction
                // set. It touches the first `num_registers` of the file, its own constants and spills, and a
                // row's length at each bound address, all of which have been checked and are borrowed.
                unsafe {
                    let entry =
                        std::mem::transmute::<*const u8, Entry>(code.memory[start..].as_ptr());
                    entry(
                        machine.registers.as_mut_ptr(),
                        machine.rows.as_ptr(),
                        code.constants.as_ptr(),
                        machine.spills.as_mut_ptr(),
                        active.div_ceil(code.lanes_per_vector),
                    );
                }
            }
            if !interpreted.is_empty() {
                machine.interpret(tape, interpreted.clone(), active)?;
            }
        }
        Ok(())
    }
}
