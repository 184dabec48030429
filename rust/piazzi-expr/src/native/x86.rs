//! Encodes loops for AVX2 or AVX-512.
//!
//! Each loop is an [`Entry`]. Its arguments arrive in the five registers below, and eight more hold the
//! addresses of the rows of one table, a row for each lane.

use super::lower::{Arithmetic, Comparison, Entries, Fused, Operation, Place};
use crate::machine::LANES;
use iced_x86::Code::*;
use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand, Register};
use piazzi_base::simd::{Isa, Strip};

/// Runs a loop over `num_vectors` vectors of lanes, which must be at least one.
pub(super) type Entry = unsafe extern "sysv64" fn(
    file: *mut f64,
    rows: *const [usize; LANES],
    constants: *const f64,
    spills: *mut f64,
    num_vectors: usize,
);

const FILE: Register = Register::RDI;
const ROWS: Register = Register::RSI;
const CONSTANTS: Register = Register::RDX;
const SPILLS: Register = Register::RCX;
const COUNT: Register = Register::R8;
const ROW_ADDRESSES: [Register; 8] = {
    use Register::*;
    [RAX, R9, R10, R11, RBX, RBP, R12, R13]
};
/// Those of them that the calling convention makes us restore.
const SAVED: &[Register] = ROW_ADDRESSES.split_at(4).1;

/// Rows are mostly written in order, to memory that is not in the cache. So writing one fetches the row this
/// many further on, which leaves time for it to arrive.
const ROWS_AHEAD: usize = 24;

pub(super) type Emitted<T> = Result<T, IcedError>;

/// The number of a vector register that values may be kept in. The processor's first is scratch, and has none.
pub(super) type Vector = usize;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Location {
    Vector(Vector),
    Memory(Place),
}

/// An instruction's code for AVX2 and for AVX-512.
type Codes = [Code; 2];

pub(super) struct Emitter {
    encoder: Encoder,
    len: usize,
    is_wide: bool,
    /// The tables whose addresses are loaded for the even lanes, and for the odd.
    tables: [Option<usize>; 2],
}

fn at(base: Register, offset: usize) -> MemoryOperand {
    MemoryOperand::with_base_displ(base, offset as i64)
}

impl Emitter {
    pub fn new(isa: Isa) -> Self {
        Self { encoder: Encoder::new(64), len: 0, is_wide: isa.has_avx512(), tables: [None; 2] }
    }

    pub fn lanes(&self) -> usize {
        if self.is_wide { 8 } else { 4 }
    }

    pub fn num_vectors(&self) -> usize {
        if self.is_wide { 31 } else { 15 }
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.encoder.take_buffer()
    }

    fn emit(&mut self, instruction: Emitted<Instruction>) -> Emitted<()> {
        self.len += self.encoder.encode(&instruction?, self.len as u64)?;
        Ok(())
    }

    fn code(&self, codes: Codes) -> Code {
        codes[usize::from(self.is_wide)]
    }

    fn register(&self, vector: Vector) -> Register {
        (if self.is_wide { Register::ZMM1 } else { Register::YMM1 }) + vector as u32
    }

    fn address(place: Place) -> MemoryOperand {
        match place {
            Place::File(register) => at(FILE, register as usize * size_of::<[f64; LANES]>()),
            Place::Constant(index) => at(CONSTANTS, index as usize * size_of::<Strip>()),
            Place::Spill(index) => at(SPILLS, index as usize * size_of::<Strip>()),
        }
    }

    /// Emits an [`Entry`] around `body`, and returns where it starts.
    pub fn entry(&mut self, body: impl FnOnce(&mut Self) -> Emitted<()>) -> Emitted<usize> {
        let start = self.len;
        SAVED.iter().try_for_each(|&saved| self.emit(Instruction::with1(Push_r64, saved)))?;
        let top = self.len;
        self.tables = [None; 2];
        body(self)?;
        for pointer in [FILE, ROWS] {
            self.emit(Instruction::with2(Add_rm64_imm8, pointer, 8 * self.lanes() as i32))?;
        }
        self.emit(Instruction::with2(Sub_rm64_imm8, COUNT, 1))?;
        self.emit(Instruction::with_branch(Jne_rel32_64, top as u64))?;
        SAVED.iter().rev().try_for_each(|&saved| self.emit(Instruction::with1(Pop_r64, saved)))?;
        self.emit(Ok(Instruction::with(VEX_Vzeroupper)))?;
        self.emit(Ok(Instruction::with(Retnq)))?;
        Ok(start)
    }

    pub fn copy(&mut self, target: Vector, source: Location) -> Emitted<()> {
        let code = self.code([VEX_Vmovupd_ymm_ymmm256, EVEX_Vmovupd_zmm_k1z_zmmm512]);
        let target = self.register(target);
        self.emit(match source {
            Location::Vector(source) => Instruction::with2(code, target, self.register(source)),
            Location::Memory(place) => Instruction::with2(code, target, Self::address(place)),
        })
    }

    pub fn store(&mut self, place: Place, source: Vector) -> Emitted<()> {
        let code = self.code([VEX_Vmovupd_ymmm256_ymm, EVEX_Vmovupd_zmmm512_k1z_zmm]);
        self.emit(Instruction::with2(code, Self::address(place), self.register(source)))
    }

    /// Only the second operand may be in memory.
    pub fn step(
        &mut self,
        operation: Operation,
        target: Vector,
        operands: [Location; 4],
    ) -> Emitted<()> {
        let b = operands[1];
        let [a, _, c, d] = operands.map(|operand| match operand {
            Location::Vector(vector) => vector,
            Location::Memory(_) => 0,
        });
        let [result, first] = [target, a].map(|vector| self.register(vector));
        match operation {
            Operation::Arithmetic(arithmetic) => {
                self.binary(Self::arithmetic(arithmetic), target, a, b)
            }
            Operation::Sqrt => {
                let code = self.code([VEX_Vsqrtpd_ymm_ymmm256, EVEX_Vsqrtpd_zmm_k1z_zmmm512b64_er]);
                self.emit(Instruction::with2(code, result, first))
            }
            Operation::Floor => {
                const DOWN_AND_QUIET: i32 = 0b1001;
                let code = self.code([
                    VEX_Vroundpd_ymm_ymmm256_imm8,
                    EVEX_Vrndscalepd_zmm_k1z_zmmm512b64_imm8_sae,
                ]);
                self.emit(Instruction::with3(code, result, first, DOWN_AND_QUIET))
            }
            Operation::Fused(fused) => self.multiply_add(fused, target, a, b, c),
            Operation::Choose(comparison) => self.choose(comparison, [target, a, c, d], b),
            Operation::Read(entries) => self.read(entries, target),
            Operation::Write(entries) => self.write(entries, a),
            Operation::Store(place) => self.store(place, a),
        }
    }

    fn arithmetic(arithmetic: Arithmetic) -> Codes {
        match arithmetic {
            Arithmetic::Add => [VEX_Vaddpd_ymm_ymm_ymmm256, EVEX_Vaddpd_zmm_k1z_zmm_zmmm512b64_er],
            Arithmetic::Sub => [VEX_Vsubpd_ymm_ymm_ymmm256, EVEX_Vsubpd_zmm_k1z_zmm_zmmm512b64_er],
            Arithmetic::Mul => [VEX_Vmulpd_ymm_ymm_ymmm256, EVEX_Vmulpd_zmm_k1z_zmm_zmmm512b64_er],
            Arithmetic::Div => [VEX_Vdivpd_ymm_ymm_ymmm256, EVEX_Vdivpd_zmm_k1z_zmm_zmmm512b64_er],
            Arithmetic::And => [VEX_Vandpd_ymm_ymm_ymmm256, EVEX_Vandpd_zmm_k1z_zmm_zmmm512b64],
            Arithmetic::Or => [VEX_Vorpd_ymm_ymm_ymmm256, EVEX_Vorpd_zmm_k1z_zmm_zmmm512b64],
            Arithmetic::Xor => [VEX_Vxorpd_ymm_ymm_ymmm256, EVEX_Vxorpd_zmm_k1z_zmm_zmmm512b64],
            Arithmetic::InterleaveFirsts => {
                [VEX_Vunpcklpd_ymm_ymm_ymmm256, EVEX_Vunpcklpd_zmm_k1z_zmm_zmmm512b64]
            }
            Arithmetic::InterleaveSeconds => {
                [VEX_Vunpckhpd_ymm_ymm_ymmm256, EVEX_Vunpckhpd_zmm_k1z_zmm_zmmm512b64]
            }
        }
    }

    /// The instruction overwrites either a factor or the other term.
    fn fused(fused: Fused, overwrites_factor: bool) -> Codes {
        match (fused, overwrites_factor) {
            (Fused::MulAdd, false) => {
                [VEX_Vfmadd231pd_ymm_ymm_ymmm256, EVEX_Vfmadd231pd_zmm_k1z_zmm_zmmm512b64_er]
            }
            (Fused::MulAdd, true) => {
                [VEX_Vfmadd132pd_ymm_ymm_ymmm256, EVEX_Vfmadd132pd_zmm_k1z_zmm_zmmm512b64_er]
            }
            (Fused::MulSub, false) => {
                [VEX_Vfmsub231pd_ymm_ymm_ymmm256, EVEX_Vfmsub231pd_zmm_k1z_zmm_zmmm512b64_er]
            }
            (Fused::MulSub, true) => {
                [VEX_Vfmsub132pd_ymm_ymm_ymmm256, EVEX_Vfmsub132pd_zmm_k1z_zmm_zmmm512b64_er]
            }
            (Fused::SubMul, false) => {
                [VEX_Vfnmadd231pd_ymm_ymm_ymmm256, EVEX_Vfnmadd231pd_zmm_k1z_zmm_zmmm512b64_er]
            }
            (Fused::SubMul, true) => {
                [VEX_Vfnmadd132pd_ymm_ymm_ymmm256, EVEX_Vfnmadd132pd_zmm_k1z_zmm_zmmm512b64_er]
            }
        }
    }

    fn binary(&mut self, codes: Codes, target: Vector, a: Vector, b: Location) -> Emitted<()> {
        let code = self.code(codes);
        let [target, a] = [target, a].map(|vector| self.register(vector));
        self.emit(match b {
            Location::Vector(b) => Instruction::with3(code, target, a, self.register(b)),
            Location::Memory(place) => Instruction::with3(code, target, a, Self::address(place)),
        })
    }

    fn multiply_add(
        &mut self,
        fused: Fused,
        target: Vector,
        a: Vector,
        b: Location,
        c: Vector,
    ) -> Emitted<()> {
        if target == a {
            return self.binary(Self::fused(fused, true), target, c, b);
        }
        if Location::Vector(target) == b {
            return self.binary(Self::fused(fused, true), target, c, Location::Vector(a));
        }
        if target != c {
            self.copy(target, Location::Vector(c))?;
        }
        self.binary(Self::fused(fused, false), target, a, b)
    }

    fn choose(&mut self, comparison: Comparison, vectors: [Vector; 4], b: Location) -> Emitted<()> {
        let [target, a, yes, no] = vectors.map(|vector| self.register(vector));
        let mask = if self.is_wide { Register::K1 } else { Register::YMM0 };
        let code =
            self.code([VEX_Vcmppd_ymm_ymm_ymmm256_imm8, EVEX_Vcmppd_kr_k1_zmm_zmmm512b64_imm8_sae]);
        self.emit(match b {
            Location::Vector(b) => {
                Instruction::with4(code, mask, a, self.register(b), comparison as i32)
            }
            Location::Memory(place) => {
                Instruction::with4(code, mask, a, Self::address(place), comparison as i32)
            }
        })?;
        if !self.is_wide {
            return self.emit(Instruction::with4(
                VEX_Vblendvpd_ymm_ymm_ymmm256_ymm,
                target,
                no,
                yes,
                mask,
            ));
        }
        let mut blend = Instruction::with3(EVEX_Vblendmpd_zmm_k1z_zmm_zmmm512b64, target, no, yes)?;
        blend.set_op_mask(mask);
        self.emit(Ok(blend))
    }

    /// The registers with the addresses of the rows, which are loaded unless they hold them already.
    fn rows(
        &mut self,
        Entries { table, parity, .. }: Entries,
    ) -> Emitted<impl Iterator<Item = Register> + use<>> {
        let lanes = (parity..self.lanes()).step_by(2);
        if self.tables[parity].replace(table) != Some(table) {
            for lane in lanes.clone() {
                let source = at(ROWS, (table * LANES + lane) * size_of::<usize>());
                self.emit(Instruction::with2(Mov_r64_rm64, ROW_ADDRESSES[lane], source))?;
            }
        }
        Ok(lanes.map(|lane| ROW_ADDRESSES[lane]))
    }

    fn read(&mut self, entries: Entries, target: Vector) -> Emitted<()> {
        let insert = self.code([
            VEX_Vinsertf128_ymm_ymm_xmmm128_imm8,
            EVEX_Vinsertf64x2_zmm_k1z_zmm_xmmm128_imm8,
        ]);
        let whole = self.register(target);
        let lowest = Register::XMM1 + target as u32;
        for (pair, row) in (0i32..).zip(self.rows(entries)?) {
            let source = at(row, 8 * entries.first);
            let instruction = match (entries.row_len, pair) {
                (1, 0) => Instruction::with2(
                    self.code([VEX_Vmovsd_xmm_m64, EVEX_Vmovsd_xmm_k1z_m64]),
                    lowest,
                    source,
                ),
                (1, _) => {
                    self.emit(Instruction::with2(VEX_Vmovsd_xmm_m64, Register::XMM0, source))?;
                    Instruction::with4(insert, whole, whole, Register::XMM0, pair)
                }
                (_, 0) => Instruction::with2(
                    self.code([VEX_Vmovupd_xmm_xmmm128, EVEX_Vmovupd_xmm_k1z_xmmm128]),
                    lowest,
                    source,
                ),
                _ => Instruction::with4(insert, whole, whole, source, pair),
            };
            self.emit(instruction)?;
        }
        Ok(())
    }

    fn write(&mut self, entries: Entries, source: Vector) -> Emitted<()> {
        let extract =
            self.code([VEX_Vextractf128_xmmm128_ymm_imm8, EVEX_Vextractf64x2_xmmm128_k1z_zmm_imm8]);
        let whole = self.register(source);
        let lowest = Register::XMM1 + source as u32;
        for (pair, row) in (0i32..).zip(self.rows(entries)?) {
            let target = at(row, 8 * entries.first);
            if entries.row_len >= 8 && entries.first.is_multiple_of(8) {
                let ahead = at(row, 8 * (entries.first + ROWS_AHEAD * entries.row_len));
                self.emit(Instruction::with1(Prefetcht1_m8, ahead))?;
            }
            let instruction = match (entries.row_len, pair) {
                (1, _) => {
                    self.emit(Instruction::with3(extract, Register::XMM0, whole, pair))?;
                    Instruction::with2(VEX_Vmovsd_m64_xmm, target, Register::XMM0)
                }
                (_, 0) => Instruction::with2(
                    self.code([VEX_Vmovupd_xmmm128_xmm, EVEX_Vmovupd_xmmm128_k1z_xmm]),
                    target,
                    lowest,
                ),
                _ => Instruction::with3(extract, target, whole, pair),
            };
            self.emit(instruction)?;
        }
        Ok(())
    }
}
