//! Eliminates blocks from a linear least-squares problem in square-root form, where some directions may be
//! undetermined.
//!
//! Rotate the rows that have a block `m` so that its columns are zero below their rank:
//!
//! ```text
//! Qᵀ [Jₘ  Jₙ  r] = [R  S   a]
//!                  [0  J'  r']
//! ```
//!
//! Whatever the other blocks `n` are, `m` can make the first rows vanish. So `[J' r']` is all that is left.
//! All of it works on columns scaled to length 1.

use super::compression::{SparseRows, compress, reflect, zeros};
use nalgebra::DMatrix;
use piazzi_base::error::Result;
use piazzi_base::interrupt::poll;
use piazzi_base::memory::zeroed_vec;
use rustc_hash::FxHashMap;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// The rows `[J r]` on some blocks.
pub struct BlockRows {
    pub blocks: Vec<usize>,
    pub matrix: DMatrix<f64>,
}

/// The rows `[R a]` that are left, as many as their rank.
pub struct Marginal {
    /// `R`, row-major.
    pub root: Vec<f64>,
    pub offset: Vec<f64>,
    /// About the least singular value of the scaled `R`, or zero if it has fewer rows than columns.
    pub weakest: f64,
}

struct Eliminator<'a> {
    sizes: &'a [usize],
    resolution: f64,
    rows: Vec<Option<BlockRows>>,
    /// For each block, the places in `rows` that have it or had it.
    uses: Vec<Vec<usize>>,
}

/// What `rows` say about the blocks from `num_eliminated` on. A direction counts as undetermined if its
/// singular value is below `resolution`.
pub fn marginalize(
    mut rows: Vec<BlockRows>,
    sizes: &[usize],
    num_eliminated: usize,
    resolution: f64,
) -> Result<Marginal> {
    let norms = scale_columns(&mut rows, sizes);
    let uses = vec![Vec::new(); sizes.len()];
    let mut eliminator = Eliminator { sizes, resolution, rows: Vec::new(), uses };
    rows.into_iter().for_each(|rows| eliminator.add(rows));

    // The block with the fewest neighbours goes next. Counts that have grown meanwhile are noticed late.
    let mut queue: BinaryHeap<_> = (0..num_eliminated).map(|block| Reverse((0, block))).collect();
    while let Some(Reverse((known, block))) = queue.pop() {
        poll()?;
        let neighbours = eliminator.neighbours(block);
        if neighbours.len() > known {
            queue.push(Reverse((neighbours.len(), block)));
        } else {
            eliminator.eliminate(block, neighbours)?;
        }
    }
    let places: Vec<usize> = (0..eliminator.rows.len()).collect();
    let (parts, width) = eliminator.take(&places, &Vec::from_iter(num_eliminated..sizes.len()));
    let (matrix, weakest) = compress(&parts, width, resolution)?;
    drop(parts);

    let norms = norms[num_eliminated..].concat();
    let mut root = zeroed_vec(matrix.nrows() * width, "the prior")?;
    for (i, row) in root.chunks_mut(width.max(1)).enumerate() {
        (0..width).for_each(|j| row[j] = matrix[(i, j)] * norms[j]);
    }
    Ok(Marginal { root, offset: matrix.column(width).as_slice().to_vec(), weakest })
}

/// Scales each column of `J` to length 1, and returns the lengths that each block's had.
fn scale_columns(rows: &mut [BlockRows], sizes: &[usize]) -> Vec<Vec<f64>> {
    let mut norms: Vec<Vec<f64>> = sizes.iter().map(|&size| vec![0.0; size]).collect();
    for BlockRows { blocks, matrix } in &*rows {
        let mut columns = matrix.column_iter();
        for &block in blocks {
            for (norm, column) in norms[block].iter_mut().zip(&mut columns) {
                *norm = norm.hypot(column.norm());
            }
        }
    }
    for BlockRows { blocks, matrix } in rows {
        let own = blocks.iter().flat_map(|&block| &norms[block]);
        for (&norm, mut column) in
            own.zip(matrix.column_iter_mut()).filter(|(norm, _)| **norm > 0.0)
        {
            column /= norm;
        }
    }
    norms
}

impl Eliminator<'_> {
    fn add(&mut self, rows: BlockRows) {
        rows.blocks.iter().for_each(|&block| self.uses[block].push(self.rows.len()));
        self.rows.push(Some(rows));
    }

    fn neighbours(&self, block: usize) -> Vec<usize> {
        let rows = self.uses[block].iter().filter_map(|&place| self.rows[place].as_ref());
        let mut found: Vec<usize> =
            rows.flat_map(|rows| &rows.blocks).copied().filter(|&other| other != block).collect();
        found.sort_unstable();
        found.dedup();
        found
    }

    /// Takes the rows at `places` out, as parts of a matrix with the columns of `blocks`. Also returns the
    /// number of those columns.
    fn take(&mut self, places: &[usize], blocks: &[usize]) -> (Vec<SparseRows>, usize) {
        let mut starts = FxHashMap::default();
        let mut width = 0;
        for &block in blocks {
            starts.insert(block, width);
            width += self.sizes[block];
        }
        let columns_of = |block: &usize| starts[block]..starts[block] + self.sizes[*block];
        let placed = |BlockRows { blocks, matrix }| SparseRows {
            columns: blocks.iter().flat_map(columns_of).chain([width]).collect(),
            matrix,
        };
        (places.iter().filter_map(|&place| self.rows[place].take()).map(placed).collect(), width)
    }

    fn eliminate(&mut self, block: usize, neighbours: Vec<usize>) -> Result<()> {
        let places = std::mem::take(&mut self.uses[block]);
        let (parts, width) = self.take(&places, &[&[block], &neighbours[..]].concat());
        let mut stacked = zeros(parts.iter().map(|part| part.matrix.nrows()).sum(), width + 1)?;
        let mut top = 0;
        for part in parts {
            poll()?;
            for (&target, column) in part.columns.iter().zip(part.matrix.column_iter()) {
                stacked.view_mut((top, target), (column.len(), 1)).copy_from(&column);
            }
            top += part.matrix.nrows();
        }
        let size = self.sizes[block];
        let rank = reflect(&mut stacked, size, self.resolution)?.len();
        let mut matrix = zeros(stacked.nrows() - rank, width + 1 - size)?;
        matrix.copy_from(&stacked.view_range(rank.., size..));
        if matrix.nrows() > 2 * matrix.ncols() {
            let whole = SparseRows { columns: (0..matrix.ncols()).collect(), matrix };
            matrix = compress(&[whole], width - size, self.resolution)?.0;
        }
        self.add(BlockRows { blocks: neighbours, matrix });
        Ok(())
    }
}
