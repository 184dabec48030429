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

use nalgebra::DMatrix;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// The rows `[J r]` on some blocks.
pub struct BlockRows {
    pub blocks: Vec<usize>,
    pub matrix: DMatrix<f64>,
}

struct Eliminator {
    /// For each block, the norms that its columns had at first.
    norms: Vec<Vec<f64>>,
    resolution: f64,
    rows: Vec<Option<BlockRows>>,
    /// For each block, the places in `rows` that have it or had it.
    uses: Vec<Vec<usize>>,
}

/// What `rows` say about the blocks from `num_eliminated` on, in as many rows as its rank. A direction counts
/// as undetermined if its singular value is below `resolution`, with every column scaled to length 1.
pub fn marginalize(
    rows: Vec<BlockRows>,
    sizes: &[usize],
    num_eliminated: usize,
    resolution: f64,
) -> BlockRows {
    let mut norms: Vec<Vec<f64>> = sizes.iter().map(|&size| vec![0.0; size]).collect();
    for BlockRows { blocks, matrix } in &rows {
        let mut columns = matrix.column_iter();
        for &block in blocks {
            norms[block]
                .iter_mut()
                .zip(&mut columns)
                .for_each(|(norm, column)| *norm = norm.hypot(column.norm()));
        }
    }
    let mut eliminator =
        Eliminator { norms, resolution, rows: Vec::new(), uses: vec![Vec::new(); sizes.len()] };
    rows.into_iter().for_each(|rows| eliminator.add(rows));

    // The block with the fewest neighbours goes next. Counts that have grown meanwhile are noticed late.
    let mut queue: BinaryHeap<_> = (0..num_eliminated).map(|block| Reverse((0, block))).collect();
    while let Some(Reverse((known, block))) = queue.pop() {
        let neighbours = eliminator.neighbours(block);
        if neighbours.len() > known {
            queue.push(Reverse((neighbours.len(), block)));
        } else {
            eliminator.eliminate(block, neighbours);
        }
    }
    let places: Vec<usize> = (0..eliminator.rows.len()).collect();
    let rest = eliminator.stack(&places, (num_eliminated..sizes.len()).collect());
    eliminator.compress(rest)
}

impl Eliminator {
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

    /// Takes the rows at `places` out, and puts them below one another with the columns of `blocks`.
    fn stack(&mut self, places: &[usize], blocks: Vec<usize>) -> BlockRows {
        let parts: Vec<BlockRows> =
            places.iter().filter_map(|&place| self.rows[place].take()).collect();
        let mut starts = rustc_hash::FxHashMap::default();
        let mut width = 0;
        for &block in &blocks {
            starts.insert(block, width);
            width += self.norms[block].len();
        }
        let mut matrix =
            DMatrix::zeros(parts.iter().map(|part| part.matrix.nrows()).sum(), width + 1);
        let mut top = 0;
        for part in parts {
            let targets = part
                .blocks
                .iter()
                .flat_map(|block| starts[block]..starts[block] + self.norms[*block].len());
            for (target, column) in targets.chain([width]).zip(part.matrix.column_iter()) {
                matrix.view_mut((top, target), (column.len(), 1)).copy_from(&column);
            }
            top += part.matrix.nrows();
        }
        BlockRows { blocks, matrix }
    }

    /// Rotates the rows so that the columns of the first `num_blocks` are zero below their rank, and returns that.
    fn rotate(&self, BlockRows { blocks, matrix }: &mut BlockRows, num_blocks: usize) -> usize {
        let norms: Vec<f64> =
            blocks[..num_blocks].iter().flat_map(|&block| &self.norms[block]).copied().collect();
        if matrix.nrows() == 0 || norms.is_empty() {
            return 0;
        }
        let scaled =
            |i: usize, j: usize| if norms[j] > 0.0 { matrix[(i, j)] / norms[j] } else { 0.0 };
        let qr = DMatrix::from_fn(matrix.nrows(), norms.len(), scaled).col_piv_qr();
        qr.q_tr_mul(matrix);
        let r = qr.unpack_r();
        (0..r.nrows()).take_while(|&k| r[(k, k)].abs() > self.resolution).count()
    }

    fn compress(&self, mut rows: BlockRows) -> BlockRows {
        let num_blocks = rows.blocks.len();
        let rank = self.rotate(&mut rows, num_blocks);
        BlockRows { matrix: rows.matrix.rows(0, rank).into(), ..rows }
    }

    fn eliminate(&mut self, block: usize, neighbours: Vec<usize>) {
        let places = std::mem::take(&mut self.uses[block]);
        let mut rows = self.stack(&places, [&[block], &neighbours[..]].concat());
        let rank = self.rotate(&mut rows, 1);
        let matrix = rows.matrix.view_range(rank.., self.norms[block].len()..).into_owned();
        let is_tall = matrix.nrows() > 2 * matrix.ncols();
        let rest = BlockRows { blocks: neighbours, matrix };
        self.add(if is_tall { self.compress(rest) } else { rest });
    }
}
