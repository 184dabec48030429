//! Forms the normal equations, or their Schur complement, block by block.
//!
//! With `J = [E F]`, damping `D` and `C = EᵀE + D = L Lᵀ` block diagonal, the reduced camera matrix is
//!
//! ```text
//! S = FᵀF - Σ WᵀW,   W = L⁻¹ EᵀF for each leading block.
//! ```
//!
//! With nothing eliminated that is `JᵀJ`. The damping of the `F` columns is left to whoever uses `S`.
//! Each thread sums into its own copy of the blocks that its rows touch, following a list of offsets
//! planned once, and the copies are then added in order.

use super::jacobian::Jacobian;
use super::kernels::{Operand, add_products, apply_inverse_factor, invert_factor};
use super::structure::{Cell, Chunk, Structure};
use super::symmetric::{Block, BlockDiagonal, PatternBuilder, SymmetricMatrix};
use crate::error::{Error, Result};
use crate::runtime::memory::{Buffer, reserve, split_lengths};
use crate::runtime::simd::{Isa, Strip, add_scaled, load_partial, opaque, simd, specialize};
use crate::runtime::threads::{Team, balanced_ranges, even_ranges};
use std::ops::Range;

/// Marks a product that is left out.
const SKIP: u32 = u32::MAX;

/// Which terms to form. Anything but `All` is for a preconditioner.
#[derive(Clone, Copy)]
pub(crate) enum Keep<'a> {
    All,
    /// The diagonal blocks of `S`.
    Diagonal,
    /// The diagonal blocks of `FᵀF`.
    DiagonalBeforeElimination,
    /// The blocks of `S` for which this holds.
    Blocks(&'a (dyn Fn(u32, u32) -> bool + Sync)),
    /// The contributions of the marked row blocks. Nothing may be eliminated.
    Rows(&'a [bool]),
}

/// One thread's share.
struct Part {
    chunks: Range<usize>,
    /// Read in step with the rows. For a leading block: the number of `F` blocks that it meets and
    /// those blocks; for each row, the place among them of each `F` cell; the offset of each product
    /// in `WᵀW`. Then for each row of the chunk, the offset of each product in `FᵀF`.
    script: Vec<u32>,
    /// Unused by the first part, which sums straight into the result.
    values: Buffer,
    /// `(offset in the result, offset here, length)`, ascending.
    transfers: Vec<[u32; 3]>,
}

pub(crate) struct Assembler {
    num_eliminated: usize,
    /// Whether `WᵀW` is formed off the diagonal, and on it.
    subtracts: (bool, bool),
    parts: Vec<Part>,
    pub matrix: SymmetricMatrix,
    /// `L⁻¹` for each eliminated block.
    pub inverses: BlockDiagonal,
}

impl Assembler {
    pub fn new(team: &Team, structure: &Structure, eliminate: bool, keep: Keep) -> Result<Self> {
        let num_eliminated = if eliminate { structure.num_leading() } else { 0 };
        let subtracts = (
            matches!(keep, Keep::All | Keep::Blocks(_)),
            !matches!(keep, Keep::DiagonalBeforeElimination),
        );
        let work = |chunk: &Chunk| {
            let pairs = |block| {
                structure.rows_of_leading(block).len().pow(2) as f64 / chunk.rows.len() as f64
            };
            let per_row: f64 =
                if eliminate && subtracts.0 { chunk.leading.clone().map(pairs).sum() } else { 0.0 };
            chunk.values.len() as f64 * (7.0 + per_row)
        };
        let ranges = balanced_ranges(
            &structure.chunks.iter().map(work).collect::<Vec<_>>(),
            structure.parts.len(),
        );
        let sizes = structure.widths(num_eliminated);
        let planner = Planner { structure, first: num_eliminated as u32, keep, subtracts };
        let plans = team.try_map(ranges.iter().cloned(), |chunks| planner.plan(chunks, &sizes))?;

        let (mut parts, mut whole) = (Vec::new(), None::<PatternBuilder>);
        for (chunks, (script, own)) in ranges.into_iter().zip(plans) {
            let mut part =
                Part { chunks, script, values: Buffer::default(), transfers: Vec::new() };
            if let Some(whole) = &mut whole {
                let transfer = |block: &Block| {
                    [
                        whole.offset(block.row, block.column),
                        block.offset,
                        own.pattern.storage(block).len() as u32,
                    ]
                };
                part.transfers = own.pattern.blocks.iter().map(transfer).collect();
                part.transfers.sort_unstable();
                part.values = Buffer::zeroed(own.pattern.len, "the normal equations")?;
            } else {
                whole = Some(own);
            }
            parts.push(part);
        }
        let pattern = whole.expect("a structure has at least one part").finish()?;
        let matrix = SymmetricMatrix {
            values: Buffer::zeroed(pattern.len, "the normal equations")?,
            pattern,
        };
        let inverses = BlockDiagonal::new(
            (0..num_eliminated).map(|block| structure.column_range(block).len()),
        )?;
        Ok(Self { num_eliminated, subtracts, parts, matrix, inverses })
    }

    pub fn num_eliminated(&self) -> usize {
        self.num_eliminated
    }

    /// Forms the matrix, and returns the reduced right side `b_F - FᵀE C⁻¹ b_E`, or `None` if some
    /// block of `C` is not positive definite.
    pub fn assemble(
        &mut self,
        team: &Team,
        jacobian: Jacobian,
        damping: &[f64],
        right_side: &[f64],
    ) -> Result<Option<Vec<f64>>> {
        let structure = jacobian.structure;
        let first_column = structure.column_start(self.num_eliminated);
        let eliminated = |part: &Part| {
            if self.num_eliminated == 0 { 0..0 } else { structure.span(&part.chunks).leading }
        };
        let lengths: Vec<usize> =
            self.parts.iter().map(|part| self.inverses.storage(eliminated(part)).len()).collect();
        let mut result = Some(&mut *self.matrix.values);
        let shares = (self.parts.iter_mut().zip(split_lengths(&mut self.inverses.values, lengths)))
            .map(|(part, inverses)| {
                (
                    part.chunks.clone(),
                    &part.script[..],
                    result.take().unwrap_or(&mut part.values),
                    inverses,
                )
            });
        let (num_eliminated, subtracts) = (self.num_eliminated, self.subtracts);
        let corrections = team.try_map(shares, |(chunks, script, target, inverses)| {
            target.fill(0.0);
            let correction =
                vec![0.0; if num_eliminated == 0 { 0 } else { right_side.len() - first_column }];
            let mut worker = Worker {
                structure,
                num_eliminated,
                subtracts,
                damping,
                right_side,
                script,
                target,
                inverses,
                correction,
                definite: true,
                scratch: Scratch::default(),
            };
            jacobian.for_chunks(chunks, |chunk, values| worker.add_chunk(chunk, values))?;
            Ok::<_, Error>(worker.definite.then_some(worker.correction))
        })?;
        self.merge(team);
        let mut reduced = right_side[first_column..].to_vec();
        Ok(corrections
            .into_iter()
            .try_for_each(|correction| correction.map(|part| add_scaled(&mut reduced, -1.0, &part)))
            .map(|()| reduced))
    }

    fn merge(&mut self, team: &Team) {
        let (pattern, others) = (&self.matrix.pattern, &self.parts[1..]);
        if others.is_empty() {
            return;
        }
        let start = |block: usize| {
            pattern.blocks.get(block).map_or(pattern.len, |block| block.offset as usize)
        };
        let ranges = even_ranges(pattern.blocks.len(), self.parts.len())
            .map(|blocks| start(blocks.start)..start(blocks.end));
        let pieces =
            split_lengths(&mut self.matrix.values, ranges.clone().map(|range| range.len()));
        team.map(ranges.zip(pieces), |(range, piece)| {
            simd!(|_| for part in others {
                let [from, to] = [range.start, range.end].map(|bound| {
                    part.transfers.partition_point(|transfer| (transfer[0] as usize) < bound)
                });
                for &[there, here, len] in &part.transfers[from..to] {
                    add_scaled(
                        &mut piece[there as usize - range.start..],
                        1.0,
                        &part.values[here as usize..][..len as usize],
                    );
                }
            });
        });
    }
}

/// Writes the scripts.
struct Planner<'a> {
    structure: &'a Structure,
    first: u32,
    keep: Keep<'a>,
    subtracts: (bool, bool),
}

impl Planner<'_> {
    fn plan(&self, chunks: Range<usize>, sizes: &[usize]) -> Result<(Vec<u32>, PatternBuilder)> {
        const PURPOSE: &str =
            "the plan of the normal equations; ITERATIVE_SCHUR and CGNR need less";
        let (structure, first) = (self.structure, self.first);
        let (mut script, mut builder) = (Vec::new(), PatternBuilder::new(sizes));
        reserve(&mut script, 8 * structure.span(&chunks).rows.len(), PURPOSE)?;
        let mut met: Vec<u32> = Vec::new();
        for chunk in &structure.chunks[chunks] {
            let eliminates = first > 0 && !chunk.leading.is_empty();
            let kept_cells = |row: usize| &structure.row(row).blocks[usize::from(eliminates)..];
            for block in chunk.leading.clone().filter(|_| eliminates) {
                met.clear();
                structure.rows_of_leading(block).for_each(|row| met.extend(kept_cells(row)));
                let num_cells = met.len();
                met.sort_unstable();
                met.dedup();
                let pairs =
                    if self.subtracts.0 { met.len() * (met.len() + 1) / 2 } else { met.len() };
                reserve(&mut script, 1 + met.len() + num_cells + pairs, PURPOSE)?;
                script.push(met.len() as u32);
                script.extend(&met);
                for row in structure.rows_of_leading(block) {
                    script.extend(
                        kept_cells(row)
                            .iter()
                            .map(|cell| met.partition_point(|other| other < cell) as u32),
                    );
                }
                for (j, &column) in met.iter().enumerate().filter(|_| self.subtracts.1) {
                    let rows = &met[if self.subtracts.0 { 0 } else { j }..=j];
                    script.extend(rows.iter().map(|&row| self.offset(&mut builder, row, column)));
                }
                builder.check_size()?;
            }
            for row in chunk.rows.clone() {
                let (cells, dropped) =
                    (kept_cells(row), matches!(self.keep, Keep::Rows(kept) if !kept[row]));
                reserve(&mut script, cells.len().pow(2), PURPOSE)?;
                for &b in cells {
                    script.extend(cells.iter().map(|&a| {
                        if a > b || dropped { SKIP } else { self.offset(&mut builder, a, b) }
                    }));
                }
            }
            builder.check_size()?;
        }
        Ok((script, builder))
    }

    #[inline]
    fn offset(&self, builder: &mut PatternBuilder, row: u32, column: u32) -> u32 {
        let (row, column) = (row - self.first, column - self.first);
        let kept = match self.keep {
            Keep::All | Keep::Rows(_) => true,
            Keep::Diagonal | Keep::DiagonalBeforeElimination => row == column,
            Keep::Blocks(kept) => row == column || kept(row, column),
        };
        if kept { builder.offset(row, column) } else { SKIP }
    }
}

#[derive(Default)]
struct Scratch {
    /// `W`, for each `F` block that the leading block meets, with rows padded to whole strips.
    couplings: Vec<Strip>,
    /// For each of those blocks: where its part of `W` starts, its width, and its first column.
    met: Vec<(usize, usize, usize)>,
    /// `L⁻¹ b_E`, and one row of `E L⁻ᵀ`.
    vectors: Vec<f64>,
}

/// Follows one script.
struct Worker<'a> {
    structure: &'a Structure,
    num_eliminated: usize,
    subtracts: (bool, bool),
    damping: &'a [f64],
    right_side: &'a [f64],
    script: &'a [u32],
    target: &'a mut [f64],
    /// Those still to be computed.
    inverses: &'a mut [f64],
    correction: Vec<f64>,
    definite: bool,
    scratch: Scratch,
}

/// Cuts `len` words from the front of a script.
#[inline(always)]
fn read<'a>(script: &mut &'a [u32], len: usize) -> &'a [u32] {
    let (words, rest) = script.split_at(len);
    *script = rest;
    words
}

impl Worker<'_> {
    fn add_chunk(&mut self, chunk: &Chunk, values: &[f64]) {
        let eliminates = self.num_eliminated > 0 && !chunk.leading.is_empty();
        if eliminates {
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
            simd!(|isa| for block in chunk.leading.clone() {
                let size = self.structure.column_range(block).len();
                let (inverse, rest) = std::mem::take(&mut inverses).split_at_mut(size * size);
                inverses = rest;
                specialize!(size in [1, 2, 3, 4] => self.couple(isa, block, size, values, inverse));
                self.subtract_couplings(isa, size);
            });
            self.inverses = inverses;
        }
        simd!(|isa| for row in chunk.rows.clone() {
            let row = self.structure.row(row);
            let mut cells = row.cells(values);
            if eliminates {
                cells.next();
            }
            for right in cells {
                let offsets = read(&mut self.script, row.blocks.len() - usize::from(eliminates));
                let terms = offsets
                    .iter()
                    .zip(cells)
                    .filter(|(offset, _)| **offset != SKIP)
                    .map(|(&offset, left)| (offset as usize, left.into()));
                add_products(isa, self.target, row.height, 1.0, right.into(), terms);
            }
        });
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
        let (structure, Scratch { couplings, met, vectors }) = (self.structure, &mut self.scratch);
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
