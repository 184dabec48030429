//! Rows of a block Jacobian, laid out as the columns of a dense matrix.

use super::triangle::Triangle;
use crate::matrix::structure::{Chunk, Row, Structure};

/// Consecutive row blocks, with exactly their values and residuals.
pub struct DenseRows<'a, Rows> {
    pub rows: Rows,
    pub values: &'a [f64],
    pub residuals: &'a [f64],
    /// The column of the structure that is the first unknown.
    pub first_column: usize,
    /// Whether the unknowns are one column block, so that `values` is the row-major Jacobian itself.
    pub is_one_block: bool,
}

impl Structure {
    /// The rows of a chunk, given its `values` and the residuals of all chunks.
    pub fn dense_rows<'a>(
        &'a self,
        chunk: &Chunk,
        values: &'a [f64],
        residuals: &'a [f64],
    ) -> DenseRows<'a, impl Iterator<Item = Row<'a>> + use<'a>> {
        DenseRows {
            rows: chunk.rows.clone().map(|row| self.row(row)),
            values,
            residuals: &residuals[self.residual_range(&chunk.rows)],
            first_column: 0,
            is_one_block: values.len()
                == self.residual_range(&chunk.rows).len() * self.num_columns()
                && self.num_column_blocks() == 1,
        }
    }
}

impl<'a, Rows: Iterator<Item = Row<'a>>> DenseRows<'a, Rows> {
    /// Calls `visit` with `[J r]`, some rows at a time: `n + 1` columns, padded with zeros to whole strips.
    pub fn for_blocks(self, n: usize, block: &mut Vec<f64>, mut visit: impl FnMut(&mut [f64])) {
        let mut residuals = self.residuals.iter();
        let mut height = 0;
        let mut filled = 0;
        for row in self.rows {
            for i in 0..row.height {
                if filled == 0 {
                    height = residuals.len().next_multiple_of(8).min(Triangle::BLOCK);
                    block.clear();
                    block.resize((n + 1) * height, 0.0);
                }
                for cell in row.cells(self.values) {
                    let first = cell.start - self.first_column;
                    for (j, &value) in
                        cell.values[i * cell.width..][..cell.width].iter().enumerate()
                    {
                        block[(first + j) * height + filled] = value;
                    }
                }
                block[n * height + filled] = residuals.next().copied().unwrap_or_default();
                filled += 1;
                if filled == height || residuals.len() == 0 {
                    visit(block);
                    filled = 0;
                }
            }
        }
    }
}
