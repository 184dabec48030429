//! Symmetric block-sparse matrices.

use super::kernels::{apply_inverse, invert_factor, padded, tiled_index, tiled_len};
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::{Buffer, split_lengths};
use piazzi_base::simd::{load_partial, opaque, simd, specialize, strip_sum};
use piazzi_base::threads::{Team, even_ranges};
use piazzi_base::vectors::add_scaled;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// A stored block, with `row <= column`.
#[derive(Clone, Copy)]
pub struct MatrixBlock {
    pub row: u32,
    pub column: u32,
    pub offset: u32,
}

/// Which blocks of the upper triangle exist, and where each is stored, tiled.
#[derive(Default)]
pub struct Pattern {
    /// Where each block row starts, and the end.
    pub starts: Vec<usize>,
    pub blocks: Vec<MatrixBlock>,
    pub len: usize,
}

impl Pattern {
    pub fn num_block_rows(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn dimension(&self) -> usize {
        self.starts[self.num_block_rows()]
    }

    #[inline(always)]
    pub fn range(&self, block: u32) -> Range<usize> {
        self.starts[block as usize]..self.starts[block as usize + 1]
    }

    pub fn storage(&self, block: &MatrixBlock) -> Range<usize> {
        block.offset as usize
            ..block.offset as usize
                + tiled_len(self.range(block.row).len(), self.range(block.column).len())
    }
}

/// Grows a [`Pattern`] block by block.
pub struct PatternBuilder {
    pub pattern: Pattern,
    offsets: FxHashMap<(u32, u32), u32>,
    /// Diagonal blocks are asked for most, so they skip the hash table.
    diagonal: Vec<u32>,
}

impl PatternBuilder {
    pub fn new(sizes: &[usize]) -> Self {
        let mut starts = vec![0];
        sizes.iter().for_each(|size| starts.push(starts[starts.len() - 1] + size));
        Self {
            pattern: Pattern { starts, ..Pattern::default() },
            offsets: FxHashMap::default(),
            diagonal: vec![u32::MAX; sizes.len()],
        }
    }

    /// The offset of a block, which is added if it is new.
    #[inline]
    pub fn offset(&mut self, row: u32, column: u32) -> u32 {
        let slot = if row == column {
            &mut self.diagonal[row as usize]
        } else {
            self.offsets.entry((row, column)).or_insert(u32::MAX)
        };
        if *slot == u32::MAX {
            let pattern = &mut self.pattern;
            let height = pattern.range(row).len();
            let width = pattern.range(column).len();
            let offset = pattern.len.next_multiple_of(padded(width));
            *slot = offset as u32;
            pattern.blocks.push(MatrixBlock { row, column, offset: *slot });
            pattern.len = offset + tiled_len(height, width);
        }
        *slot
    }

    /// Fails once the offsets no longer fit.
    pub fn check_size(&self) -> Result<()> {
        if self.pattern.len >= u32::MAX as usize {
            return Err(Error::TooLarge("the normal equations have over 2^32 entries; use ITERATIVE_SCHUR or CGNR, which do not form them".into()));
        }
        Ok(())
    }

    /// The pattern, with every diagonal block.
    pub fn finish(mut self) -> Result<Pattern> {
        (0..self.diagonal.len() as u32).for_each(|block| _ = self.offset(block, block));
        self.check_size().map(|()| self.pattern)
    }
}

/// The upper block triangle of a symmetric matrix. Diagonal blocks are stored whole.
#[derive(Default)]
pub struct SymmetricMatrix {
    pub pattern: Pattern,
    pub values: Buffer,
}

impl SymmetricMatrix {
    /// Calls `visit(row, column, value)` for each entry of a block, counting from its corner.
    #[inline(always)]
    pub fn for_entries(&self, block: &MatrixBlock, mut visit: impl FnMut(usize, usize, f64)) {
        let height = self.pattern.range(block.row).len();
        let width = self.pattern.range(block.column).len();
        let values = &self.values[block.offset as usize..];
        specialize!(width in [3, 6, 9] => for row in 0..height {
            for column in 0..width {
                visit(row, column, values[tiled_index(height, width, row, column)]);
            }
        });
    }

    pub fn diagonal(&self) -> Vec<f64> {
        let mut diagonal = vec![0.0; self.pattern.dimension()];
        for block in self.pattern.blocks.iter().filter(|block| block.row == block.column) {
            let portion = &mut diagonal[self.pattern.range(block.row)];
            self.for_entries(block, |row, column, value| {
                if row == column {
                    portion[row] = value
                }
            });
        }
        diagonal
    }

    /// Sets `y = (A + diag(damping)) x`.
    pub fn multiply(&self, team: &Team, damping: &[f64], x: &[f64], y: &mut [f64]) {
        let pattern = &self.pattern;
        let portions = if pattern.len < 1 << 14 { 1 } else { team.portions() };
        let sums = team.map(even_ranges(pattern.blocks.len(), portions), |blocks| {
            let mut y = vec![0.0; x.len()];
            simd!(|isa| for block in &pattern.blocks[blocks] {
                let rows = pattern.range(block.row);
                let columns = pattern.range(block.column);
                for first in (0..columns.len()).step_by(8) {
                    let strip = columns.start + first..columns.end.min(columns.start + first + 8);
                    let along = load_partial(isa, &x[strip.clone()]);
                    let mut down = [0.0; 8];
                    let stride = padded(strip.len());
                    let values = &self.values[block.offset as usize + first * rows.len()..];
                    for (i, row) in rows.clone().enumerate() {
                        let a = load_partial(isa, &values[i * stride..][..stride]);
                        let mut products = [0.0; 8];
                        for lane in 0..8 {
                            products[lane] = a[lane] * along[lane];
                            down[lane] = isa.fma(a[lane], x[row], down[lane]);
                        }
                        y[row] += strip_sum(products);
                    }
                    if block.row != block.column {
                        add_scaled(&mut y[strip], 1.0, &down);
                    }
                }
            });
            y
        });
        (0..y.len()).for_each(|i| y[i] = damping[i] * x[i]);
        sums.iter().for_each(|sum| add_scaled(y, 1.0, sum));
    }
}

/// A square matrix for each block of a vector, each row-major.
#[derive(Default)]
pub struct BlockDiagonal {
    /// For each block and the end: where it starts in a vector, and in `values`.
    starts: Vec<(usize, usize)>,
    pub values: Buffer,
}

impl BlockDiagonal {
    pub fn new(sizes: impl IntoIterator<Item = usize>) -> Result<Self> {
        let mut starts = vec![(0, 0)];
        let mut end = (0, 0);
        for size in sizes {
            end = (end.0 + size, end.1 + size * size);
            starts.push(end);
        }
        Ok(Self { starts, values: Buffer::zeroed(end.1, "a block-diagonal matrix")? })
    }

    pub fn num_blocks(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn storage(&self, blocks: Range<usize>) -> Range<usize> {
        self.starts[blocks.start].1..self.starts[blocks.end].1
    }

    #[inline(always)]
    pub fn block(&self, block: usize) -> &[f64] {
        &self.values[self.storage(block..block + 1)]
    }

    pub fn block_mut(&mut self, block: usize) -> &mut [f64] {
        let storage = self.storage(block..block + 1);
        &mut self.values[storage]
    }

    /// Copies the diagonal blocks of `matrix`.
    pub fn load(&mut self, matrix: &SymmetricMatrix) {
        for block in matrix.pattern.blocks.iter().filter(|block| block.row == block.column) {
            let size = matrix.pattern.range(block.row).len();
            let target = self.block_mut(block.row as usize);
            matrix.for_entries(block, |row, column, value| target[row * size + column] = value);
        }
    }

    /// Adds `damping` to the diagonal and replaces each block `L Lᵀ` by `L⁻¹`. Returns whether all
    /// were positive definite.
    pub fn invert(&mut self, damping: &[f64]) -> bool {
        let mut definite = true;
        simd!(|isa| for ends in self.starts.windows(2) {
            let size = ends[1].0 - ends[0].0;
            let block = &mut self.values[ends[0].1..ends[1].1];
            (0..size).for_each(|i| block[i * size + i] += damping[ends[0].0 + i]);
            definite &= specialize!(size in [3] => invert_factor(isa, size, block));
        });
        definite
    }

    /// Multiplies `x` by the inverse, after [`BlockDiagonal::invert`].
    pub fn solve(&self, team: &Team, x: &mut [f64]) {
        let portions =
            even_ranges(self.num_blocks(), if x.len() < 4096 { 1 } else { team.portions() });
        let pieces = split_lengths(
            x,
            portions.clone().map(|blocks| self.starts[blocks.end].0 - self.starts[blocks.start].0),
        );
        team.map(portions.zip(pieces), |(blocks, x)| self.solve_blocks(blocks, x));
    }

    /// The same for some `blocks`, of which `x` has the entries.
    pub fn solve_blocks(&self, blocks: Range<usize>, mut x: &mut [f64]) {
        let mut values = &self.values[self.storage(blocks.clone())];
        // Sizes with a mean of 3 and a mean square of 9 are all 3.
        let are_points = x.len() == 3 * blocks.len() && values.len() == 9 * blocks.len();
        simd!(|isa| if are_points {
            for (inverse, x) in values.as_chunks::<9>().0.iter().zip(x.as_chunks_mut::<3>().0) {
                apply_inverse(isa, opaque(inverse), x);
            }
        } else {
            for ends in self.starts[blocks.start..=blocks.end].windows(2) {
                let size = ends[1].0 - ends[0].0;
                let inverse = values.split_off(..size * size).unwrap_or_default();
                apply_inverse(isa, inverse, x.split_off_mut(..size).unwrap_or_default());
            }
        });
    }
}
