//! Follows a script, and sums the products of one thread's rows.

use super::script::{MAX_CAMERA_WIDTH, SKIP};
use crate::linear::kernels::{Operand, add_products, apply_inverse_factor, array, invert_factor};
use crate::linear::structure::{Cell, Chunk, Structure};
use crate::runtime::simd::{Isa, Strip, load_partial, opaque, simd, specialize};
use std::ops::Range;

#[derive(Default)]
pub(super) struct Scratch {
    /// `W`, for each `F` block that the leading block meets, with rows padded to whole strips.
    couplings: Vec<Strip>,
    /// For each of those blocks: where its part of `W` starts, its width, and its first column.
    met: Vec<(usize, usize, usize)>,
    /// `L⁻¹ b_E`, and one row of `E L⁻ᵀ`.
    vectors: Vec<f64>,
    /// For each camera of a point: `E L⁻ᵀ` of its row, and where that row's `F` starts.
    views: Vec<([[f64; 3]; 2], usize)>,
}

pub(super) struct Worker<'a> {
    pub structure: &'a Structure,
    pub num_eliminated: usize,
    pub subtracts: (bool, bool),
    pub damping: &'a [f64],
    pub right_side: &'a [f64],
    pub script: &'a [u32],
    pub target: &'a mut [f64],
    /// Those still to be computed.
    pub inverses: &'a mut [f64],
    pub correction: Vec<f64>,
    pub definite: bool,
    pub scratch: Scratch,
}

/// Cuts `len` words from the front of a script.
#[inline(always)]
fn read<'a>(script: &mut &'a [u32], len: usize) -> &'a [u32] {
    let (words, rest) = script.split_at(len);
    *script = rest;
    words
}

#[inline(always)]
fn add_dot(isa: Isa, sum: f64, a: [f64; 3], b: [f64; 3]) -> f64 {
    isa.fma(a[0], b[0], isa.fma(a[1], b[1], isa.fma(a[2], b[2], sum)))
}

impl Worker<'_> {
    pub fn add_chunk(&mut self, chunk: &Chunk, values: &[f64]) {
        if self.num_eliminated == 0 || chunk.leading.is_empty() {
            return self.add_rows(chunk.rows.clone(), 0, values);
        }
        // The factorizations are long chains of divisions, which overlap if done together.
        let mut inverses = std::mem::take(&mut self.inverses);
        simd!(|isa| {
            let mut start = 0;
            for block in chunk.leading.clone() {
                let size = self.structure.column_range(block).len();
                specialize!(size in [1, 2, 3, 4] => self.invert_diagonal(isa, block, size, values, &mut inverses[start..]));
                start += size * size;
            }
        });
        for block in chunk.leading.clone() {
            let size = self.structure.column_range(block).len();
            let inverse = &*inverses.split_off_mut(..size * size).unwrap_or_default();
            let width = read(&mut self.script, 1)[0] as usize;
            if width > 0 {
                simd!(
                    |isa| specialize!(width in [6, 9] => self.add_point(isa, block, width, values, inverse))
                );
                continue;
            }
            simd!(|isa| {
                specialize!(size in [1, 2, 3, 4] => self.couple(isa, block, size, values, inverse));
                self.subtract_couplings(isa, size);
            });
            self.add_rows(self.structure.rows_of_leading(block), 1, values);
        }
        self.inverses = inverses;
    }

    /// Adds the products within each row, leaving out its first `skipped` cells.
    fn add_rows(&mut self, rows: Range<usize>, skipped: usize, values: &[f64]) {
        simd!(|isa| for row in rows {
            let row = self.structure.row(row);
            let mut cells = row.cells(values);
            if skipped > 0 {
                cells.next();
            }
            for right in cells {
                let terms = read(&mut self.script, row.blocks.len() - skipped)
                    .iter()
                    .zip(cells)
                    .filter(|(offset, _)| **offset != SKIP)
                    .map(|(&offset, left)| (offset as usize, left.into()));
                add_products(isa, self.target, row.height, 1.0, right.into(), terms);
            }
        });
    }

    /// Adds all terms of a point. With `Z = E L⁻ᵀ`, its rows `i` and `j` give `Fᵢᵀ (δᵢⱼ - Zᵢ Zⱼᵀ) Fⱼ`.
    /// That product is only two deep where `WᵀW` is three, and includes `FᵀF`.
    #[inline(always)]
    fn add_point(&mut self, isa: Isa, block: usize, width: usize, values: &[f64], inverse: &[f64]) {
        let (structure, views) = (self.structure, &mut self.scratch.views);
        let first_column = structure.column_start(self.num_eliminated);
        let camera =
            |start: usize| Operand { values: &values[start..][..2 * width], width, stride: width };
        let mut pulled = array(self.right_side, structure.column_start(block));
        apply_inverse_factor(isa, 3, inverse, &mut pulled);
        let count = read(&mut self.script, 1)[0] as usize;
        views.clear();
        for &row in read(&mut self.script, count) {
            let row = structure.row(row as usize);
            let mut z = [array(values, row.first_value), array(values, row.first_value + 3)];
            apply_inverse_factor(isa, 3, inverse, &mut z[0]);
            apply_inverse_factor(isa, 3, inverse, &mut z[1]);
            let column = structure.column_start(row.blocks[1] as usize) - first_column;
            let shares = [add_dot(isa, 0.0, z[0], pulled), add_dot(isa, 0.0, z[1], pulled)];
            camera(row.first_value + 6).multiply_transposed(
                isa,
                &shares,
                &mut self.correction[column..],
            );
            views.push((z, row.first_value + 6));
        }
        let sign = if self.subtracts.1 { -1.0 } else { 0.0 };
        for (j, &(z, start)) in views.iter().enumerate() {
            let (z, right) =
                (z.map(|[a, b, c]| [sign * a, sign * b, sign * c]), camera(start).values);
            let first = if self.subtracts.0 { 0 } else { j };
            for (i, &offset) in (first..).zip(read(&mut self.script, j + 1 - first)) {
                if offset == SKIP {
                    continue;
                }
                let (own, mut mixed) = (views[i], [[0.0; MAX_CAMERA_WIDTH]; 2]);
                for a in 0..2 {
                    let identity = |b: usize| if i == j && a == b { 1.0 } else { 0.0 };
                    let middle = [
                        add_dot(isa, identity(0), own.0[a], z[0]),
                        add_dot(isa, identity(1), own.0[a], z[1]),
                    ];
                    for k in 0..width {
                        mixed[a][k] = isa.fma(middle[0], right[k], middle[1] * right[width + k]);
                    }
                }
                let mixed =
                    Operand { values: mixed.as_flattened(), width, stride: MAX_CAMERA_WIDTH };
                add_products(
                    isa,
                    self.target,
                    2,
                    1.0,
                    mixed,
                    std::iter::once((offset as usize, camera(own.1))),
                );
            }
        }
    }

    /// Computes `L⁻¹` for one leading block.
    #[inline(always)]
    fn invert_diagonal(
        &mut self,
        isa: Isa,
        block: usize,
        size: usize,
        values: &[f64],
        inverse: &mut [f64],
    ) {
        let mut small = [0.0; 16];
        let inverse = &mut inverse[..size * size];
        let matrix = if size <= 4 { &mut small[..size * size] } else { &mut *inverse };
        let damping = &self.damping[self.structure.column_start(block)..][..size];
        for i in 0..size {
            for j in 0..size {
                matrix[i * size + j] = if i == j { damping[i] } else { 0.0 };
            }
        }
        for row in self.structure.rows_of_leading(block) {
            let row = self.structure.row(row);
            for e in values[row.first_value..][..row.height * size].chunks_exact(size) {
                for i in 0..size {
                    for j in 0..=opaque(i) {
                        matrix[i * size + j] = isa.fma(e[i], e[j], matrix[i * size + j]);
                    }
                }
            }
        }
        self.definite &= invert_factor(isa, size, matrix);
        if size <= 4 {
            inverse.copy_from_slice(&small[..size * size]);
        }
    }

    /// Computes `W` for one leading block, and its share of the right side.
    #[inline(always)]
    fn couple(&mut self, isa: Isa, block: usize, size: usize, values: &[f64], inverse: &[f64]) {
        let (structure, Scratch { couplings, met, vectors, .. }) =
            (self.structure, &mut self.scratch);
        let count = read(&mut self.script, 1)[0] as usize;
        let first_column = structure.column_start(self.num_eliminated);
        let mut len = 0;
        met.clear();
        for &other in read(&mut self.script, count) {
            let columns = structure.column_range(other as usize);
            met.push((len, columns.len(), columns.start - first_column));
            len += size * columns.len().div_ceil(8);
        }
        couplings.clear();
        couplings.resize(len, [0.0; 8]);
        vectors.resize(size, 0.0);
        let mut small = [0.0; 4];
        let vector = if size <= 4 { &mut small[..size] } else { &mut vectors[..size] };

        for row in structure.rows_of_leading(block) {
            let row = structure.row(row);
            let mut cells = row.cells(values);
            let Some(Cell { values: e, .. }) = cells.next() else { continue };
            for (cell, &place) in cells.zip(read(&mut self.script, row.blocks.len() - 1)) {
                let strips = cell.width.div_ceil(8);
                let coupling = &mut couplings[met[place as usize].0..][..size * strips];
                for i in 0..row.height {
                    vector.copy_from_slice(&e[i * size..][..size]);
                    apply_inverse_factor(isa, size, inverse, vector);
                    let f = &cell.values[i * cell.width..][..cell.width];
                    for strip in 0..strips {
                        let f = load_partial(isa, &f[8 * opaque(strip)..]);
                        for k in 0..size {
                            let sum = &mut coupling[k * strips + strip];
                            *sum = isa.fma_strip([vector[k]; 8], f, *sum);
                        }
                    }
                }
            }
        }

        vector.copy_from_slice(&self.right_side[structure.column_start(block)..][..size]);
        apply_inverse_factor(isa, size, inverse, vector);
        for &(start, width, column) in met.iter() {
            let coupling = Operand {
                values: couplings[start..].as_flattened(),
                width,
                stride: width.next_multiple_of(8),
            };
            coupling.multiply_transposed(isa, vector, &mut self.correction[column..]);
        }
    }

    /// Subtracts `WᵀW`.
    #[inline(always)]
    fn subtract_couplings(&mut self, isa: Isa, size: usize) {
        if !self.subtracts.1 {
            return;
        }
        let Scratch { couplings, met, .. } = &self.scratch;
        let operand = |&(start, width, _): &(usize, usize, usize)| Operand {
            values: couplings[start..].as_flattened(),
            width,
            stride: width.next_multiple_of(8),
        };
        for (j, right) in met.iter().enumerate() {
            let lefts = &met[if self.subtracts.0 { 0 } else { j }..=j];
            let offsets = read(&mut self.script, lefts.len());
            let terms = offsets
                .iter()
                .zip(lefts)
                .filter(|(offset, _)| **offset != SKIP)
                .map(|(&offset, left)| (offset as usize, operand(left)));
            add_products(isa, self.target, size, -1.0, operand(right), terms);
        }
    }
}
