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

mod products;
mod script;
mod worker;

use crate::matrix::jacobian::Jacobian;
use crate::matrix::structure::{Chunk, Structure};
use crate::matrix::symmetric::{BlockDiagonal, MatrixBlock, PatternBuilder, SymmetricMatrix};
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::{Buffer, split_lengths};
use piazzi_base::simd::simd;
use piazzi_base::threads::{Team, balanced_ranges, even_ranges};
use piazzi_base::vectors::add_scaled;
use script::{Planner, Script};
use std::ops::Range;
use worker::{AssemblyWorker, BundleScratch, Cursor};

/// Which terms to form. Anything but `All` is for a preconditioner.
#[derive(Clone, Copy)]
pub enum Keep<'a> {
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

/// One thread's portion.
struct Portion {
    chunks: Range<usize>,
    script: Script,
    /// Unused by the first portion, which sums straight into the result.
    values: Buffer,
    /// `(offset in the result, offset here, length)`, ascending.
    transfers: Vec<[u32; 3]>,
}

pub struct Assembler {
    num_eliminated: usize,
    portions: Vec<Portion>,
    pub matrix: SymmetricMatrix,
    /// `L⁻¹` for each eliminated block.
    pub inverses: BlockDiagonal,
}

impl Assembler {
    pub fn new(team: &Team, structure: &Structure, eliminate: bool, keep: Keep) -> Result<Self> {
        let num_eliminated = if eliminate { structure.num_leading() } else { 0 };
        let has_pairs = eliminate && matches!(keep, Keep::All | Keep::Blocks(_));
        let work = |chunk: &Chunk| {
            let pairs = |block| {
                structure.rows_of_leading(block).len().pow(2) as f64 / chunk.rows.len() as f64
            };
            let per_row: f64 = if has_pairs { chunk.leading.clone().map(pairs).sum() } else { 0.0 };
            chunk.values.len() as f64 * (7.0 + per_row)
        };
        let ranges = balanced_ranges(
            &structure.chunks.iter().map(work).collect::<Vec<_>>(),
            structure.portions.len(),
        );
        let sizes = structure.widths(num_eliminated);
        let plans = team.try_map(ranges.iter().cloned(), |chunks| {
            Planner::new(structure, &sizes, keep).plan(chunks)
        })?;

        let mut portions = Vec::new();
        let mut whole = None::<PatternBuilder>;
        for (chunks, (script, own)) in ranges.into_iter().zip(plans) {
            let mut portion =
                Portion { chunks, script, values: Buffer::default(), transfers: Vec::new() };
            if let Some(whole) = &mut whole {
                let transfer = |block: &MatrixBlock| {
                    [
                        whole.offset(block.row, block.column),
                        block.offset,
                        own.pattern.storage(block).len() as u32,
                    ]
                };
                portion.transfers = own.pattern.blocks.iter().map(transfer).collect();
                portion.transfers.sort_unstable();
                portion.values = Buffer::zeroed(own.pattern.len, "the normal equations")?;
            } else {
                whole = Some(own);
            }
            portions.push(portion);
        }
        let pattern = whole.expect("a structure has at least one portion").finish()?;
        let matrix = SymmetricMatrix {
            values: Buffer::zeroed(pattern.len, "the normal equations")?,
            pattern,
        };
        let inverses = BlockDiagonal::new(
            (0..num_eliminated).map(|block| structure.column_range(block).len()),
        )?;
        Ok(Self { num_eliminated, portions, matrix, inverses })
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
        let eliminated = |portion: &Portion| {
            if self.num_eliminated == 0 { 0..0 } else { structure.span(&portion.chunks).leading }
        };
        let lengths: Vec<usize> = self
            .portions
            .iter()
            .map(|portion| self.inverses.storage(eliminated(portion)).len())
            .collect();
        let mut result = Some(&mut *self.matrix.values);
        let portions =
            (self.portions.iter_mut().zip(split_lengths(&mut self.inverses.values, lengths))).map(
                |(portion, inverses)| {
                    (
                        portion.chunks.clone(),
                        Cursor::new(&portion.script),
                        result.take().unwrap_or(&mut portion.values),
                        inverses,
                    )
                },
            );
        let num_eliminated = self.num_eliminated;
        let corrections = team.try_map(portions, |(chunks, script, target, inverses)| {
            target.fill(0.0);
            let correction =
                vec![0.0; if num_eliminated == 0 { 0 } else { right_side.len() - first_column }];
            let mut worker = AssemblyWorker {
                structure,
                num_eliminated,
                damping,
                right_side,
                script,
                target,
                inverses,
                correction,
                definite: true,
                scratch: BundleScratch::default(),
            };
            jacobian.for_chunks(chunks, |chunk, values| worker.add_chunk(chunk, values))?;
            Ok::<_, Error>(worker.definite.then_some(worker.correction))
        })?;
        self.merge(team);
        let mut reduced = right_side[first_column..].to_vec();
        Ok(corrections
            .into_iter()
            .try_for_each(|correction| {
                correction.map(|portion| add_scaled(&mut reduced, -1.0, &portion))
            })
            .map(|()| reduced))
    }

    fn merge(&mut self, team: &Team) {
        let pattern = &self.matrix.pattern;
        let others = &self.portions[1..];
        if others.is_empty() {
            return;
        }
        let start = |block: usize| {
            pattern.blocks.get(block).map_or(pattern.len, |block| block.offset as usize)
        };
        let ranges = even_ranges(pattern.blocks.len(), self.portions.len())
            .map(|blocks| start(blocks.start)..start(blocks.end));
        let pieces =
            split_lengths(&mut self.matrix.values, ranges.clone().map(|range| range.len()));
        team.map(ranges.zip(pieces), |(range, piece)| {
            simd!(|_| for portion in others {
                let [from, to] = [range.start, range.end].map(|bound| {
                    portion.transfers.partition_point(|transfer| (transfer[0] as usize) < bound)
                });
                for &[there, here, len] in &portion.transfers[from..to] {
                    add_scaled(
                        &mut piece[there as usize - range.start..],
                        1.0,
                        &portion.values[here as usize..][..len as usize],
                    );
                }
            });
        });
    }
}
