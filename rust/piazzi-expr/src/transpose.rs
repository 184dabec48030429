//! Moves values between registers, where a lane is a column, and memory, where it is a row.

use super::machine::Machine;
use piazzi_base::simd::{load_partial, simd, store_partial, transpose};

impl Machine {
    /// Sets lane `l` of `registers[k]` to `source[starts[l] + k]`. The lanes past `starts`, which
    /// must not be empty, repeat its last.
    pub fn gather(&mut self, registers: &[Option<u32>], source: &[f64], starts: &[usize]) {
        let lanes = self.file().1;
        let width = registers.len();
        simd!(|isa| for first_lane in (0..lanes).step_by(8) {
            // The observations of one block often fill a strip, which then needs no transposing.
            if let Some(own) = starts.get(first_lane..first_lane + 8)
                && own.iter().fold(true, |all, &start| all & (start == own[0]))
            {
                for (register, &value) in registers.iter().zip(&source[own[0]..]) {
                    if let Some(register) = *register {
                        self.register_mut(register)[first_lane..][..8].copy_from_slice(&[value; 8]);
                    }
                }
                continue;
            }
            let mut rows = [source; 8];
            for lane in 0..8 {
                // Reading on into the next row is harmless, and quicker than a partial load.
                rows[lane] = &source[starts[(first_lane + lane).min(starts.len() - 1)]..];
            }
            for first in (0..width).step_by(8) {
                let registers = &registers[first..width.min(first + 8)];
                if registers.len() > 2 {
                    let mut tile = [[0.0; 8]; 8];
                    for lane in 0..8 {
                        tile[lane] = load_partial(isa, &rows[lane][first..]);
                    }
                    let tile = transpose(isa, tile);
                    for k in 0..8 {
                        if let Some(&Some(register)) = registers.get(k) {
                            self.register_mut(register)[first_lane..][..8]
                                .copy_from_slice(&tile[k]);
                        }
                    }
                    continue;
                }
                for (k, register) in registers.iter().enumerate() {
                    if let Some(register) = *register {
                        let target = &mut self.register_mut(register)[first_lane..][..8];
                        for lane in 0..8 {
                            target[lane] = rows[lane][first + k];
                        }
                    }
                }
            }
        });
    }

    /// Sets `target[starts[l] + k]` to lane `l` of `registers[k]`.
    pub fn scatter(&self, registers: &[u32], target: &mut [f64], starts: &[usize]) {
        let (file, lanes) = self.file();
        simd!(|isa| for (strip, starts) in starts.chunks(8).enumerate() {
            let column = |register: u32| &file[register as usize * lanes + 8 * strip..][..8];
            for (group, registers) in registers.chunks(8).enumerate() {
                if registers.len() > 2 && starts.len() == 8 {
                    let mut tile = [[0.0; 8]; 8];
                    for k in 0..8 {
                        tile[k].copy_from_slice(column(registers[k.min(registers.len() - 1)]));
                    }
                    let tile = transpose(isa, tile);
                    for lane in 0..8 {
                        store_partial(
                            isa,
                            &mut target[starts[lane] + 8 * group..][..registers.len()],
                            tile[lane],
                        );
                    }
                    continue;
                }
                for (k, &register) in registers.iter().enumerate() {
                    for (start, value) in starts.iter().zip(column(register)) {
                        target[start + 8 * group + k] = *value;
                    }
                }
            }
        });
    }
}
