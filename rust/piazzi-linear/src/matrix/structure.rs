//! The sparsity structure of a block Jacobian, and its division among threads.

use super::stripes::{RowRun, Subvector};
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::split_lengths;
use piazzi_base::threads::Team;
use piazzi_base::vectors::add_scaled;
use std::ops::Range;

#[derive(Clone, Copy, Default)]
pub(super) struct RowStart {
    pub residual: u32,
    pub cell: u32,
    /// Counted from the start of the row's chunk, so that it cannot overflow.
    pub value: u32,
}

/// Consecutive row blocks whose values fit in the cache together.
#[derive(Clone, Debug)]
pub struct Chunk {
    pub rows: Range<usize>,
    /// The leading column blocks that these rows, and no others, touch.
    pub leading: Range<usize>,
    pub values: Range<usize>,
}

/// A Jacobian `[E F]` of row blocks and column blocks.
///
/// A row block's values are its cells one after another, each a dense row-major matrix. The
/// *leading* column blocks `E` (the points of a bundle adjustment) share no row. Rows are sorted by
/// their leading block, which is their first cell, and rows without one come last.
#[derive(Default)]
pub struct Structure {
    /// Where each column block starts, and the end.
    pub(super) columns: Vec<u32>,
    /// The first row of each leading block, and the end.
    pub(super) leading_rows: Vec<u32>,
    pub(super) rows: Vec<RowStart>,
    /// For each row, the number of rows from it to the end of its run.
    pub(super) run_lens: Vec<u8>,
    pub(super) cells: Vec<u32>,
    pub chunks: Vec<Chunk>,
    /// The chunks of each thread.
    pub portions: Vec<Range<usize>>,
}

/// One row block.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    columns: &'a [u32],
    pub blocks: &'a [u32],
    pub first_residual: usize,
    pub height: usize,
    /// Where its values start within its chunk.
    pub first_value: usize,
}

/// One dense row-major block of a row.
#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub block: usize,
    pub start: usize,
    pub width: usize,
    pub values: &'a [f64],
}

impl<'a> Row<'a> {
    /// The number of its entries in the Jacobian.
    #[inline(always)]
    pub fn num_values(self) -> usize {
        self.height * self.widths().sum::<usize>()
    }

    #[inline(always)]
    pub fn residuals(&self) -> Range<usize> {
        self.first_residual..self.first_residual + self.height
    }

    #[inline(always)]
    pub fn widths(&self) -> impl Iterator<Item = usize> {
        self.blocks.iter().map(|&block| {
            (self.columns[block as usize + 1] - self.columns[block as usize]) as usize
        })
    }

    /// The same row with its residuals and values somewhere else.
    #[inline(always)]
    pub fn placed(self, first_residual: usize, first_value: usize) -> Self {
        Self { first_residual, first_value, ..self }
    }

    /// The cells, given the values of the row's chunk.
    #[inline(always)]
    pub fn cells(&self, chunk_values: &'a [f64]) -> Cells<'a> {
        Cells { row: *self, values: &chunk_values[self.first_value..] }
    }
}

#[derive(Clone, Copy)]
pub struct Cells<'a> {
    row: Row<'a>,
    values: &'a [f64],
}

impl<'a> Iterator for Cells<'a> {
    type Item = Cell<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Cell<'a>> {
        let block = *self.row.blocks.split_off_first()? as usize;
        let end = self.row.columns[block + 1] as usize;
        let start = self.row.columns[block] as usize;
        let width = end - start;
        let (values, rest) = self.values.split_at(width * self.row.height);
        self.values = rest;
        Some(Cell { block, start, width, values })
    }
}

impl Structure {
    #[inline]
    pub fn num_row_blocks(&self) -> usize {
        self.rows.len() - 1
    }

    #[inline]
    pub fn num_column_blocks(&self) -> usize {
        self.columns.len() - 1
    }

    #[inline]
    pub fn num_leading(&self) -> usize {
        self.leading_rows.len() - 1
    }

    #[inline]
    pub fn num_rows(&self) -> usize {
        self.rows[self.num_row_blocks()].residual as usize
    }

    #[inline]
    pub fn num_columns(&self) -> usize {
        self.column_start(self.num_column_blocks())
    }

    #[inline]
    pub fn num_values(&self) -> usize {
        self.chunks.last().map_or(0, |chunk| chunk.values.end)
    }

    #[inline(always)]
    pub fn column_start(&self, block: usize) -> usize {
        self.columns[block] as usize
    }

    #[inline(always)]
    pub fn column_range(&self, block: usize) -> Range<usize> {
        self.column_start(block)..self.column_start(block + 1)
    }

    /// The widths of the column blocks from `first` on.
    #[inline]
    pub fn widths(&self, first: usize) -> Vec<usize> {
        (first..self.num_column_blocks()).map(|block| self.column_range(block).len()).collect()
    }

    #[inline(always)]
    pub fn rows_of_leading(&self, block: usize) -> Range<usize> {
        self.leading_rows[block] as usize..self.leading_rows[block + 1] as usize
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> Row<'_> {
        let next = self.rows[row + 1];
        let this = self.rows[row];
        Row {
            columns: &self.columns,
            blocks: &self.cells[this.cell as usize..next.cell as usize],
            first_residual: this.residual as usize,
            height: (next.residual - this.residual) as usize,
            first_value: this.value as usize,
        }
    }

    /// The rows of consecutive leading blocks.
    #[inline(always)]
    pub fn rows_of_all_leading(&self, blocks: &Range<usize>) -> Range<usize> {
        self.leading_rows[blocks.start] as usize..self.leading_rows[blocks.end] as usize
    }

    /// Cuts rows into runs.
    #[inline(always)]
    pub fn runs(&self, mut rows: Range<usize>) -> impl Iterator<Item = RowRun<'_>> {
        std::iter::from_fn(move || {
            let row = self.row(rows.clone().next()?);
            let len = rows.len().min(self.run_lens[rows.start].into());
            let arity = row.blocks.len();
            let blocks = &self.cells[self.rows[rows.start].cell as usize..][..len * arity];
            rows.start += len;
            Some(RowRun {
                len,
                height: row.height,
                arity,
                row_len: row.num_values(),
                first_residual: row.first_residual,
                first_value: row.first_value,
                blocks,
                columns: &self.columns,
            })
        })
    }

    /// Where a row block's residuals start. It may be one past the last.
    #[inline(always)]
    pub fn residual_start(&self, row: usize) -> usize {
        self.rows[row].residual as usize
    }

    /// Where a row block's values start within its chunk.
    #[inline(always)]
    pub fn value_start(&self, row: usize) -> usize {
        self.rows[row].value as usize
    }

    #[inline(always)]
    pub fn residual_range(&self, rows: &Range<usize>) -> Range<usize> {
        self.residual_start(rows.start)..self.residual_start(rows.end)
    }

    /// The number of values in a row block.
    #[inline]
    pub fn row_len(&self, row: usize) -> usize {
        self.row(row).num_values()
    }

    /// The chunks `chunks` as one.
    pub fn span(&self, chunks: &Range<usize>) -> Chunk {
        let start = |chunk: usize| match self.chunks.get(chunk) {
            Some(chunk) => (chunk.rows.start, chunk.leading.start, chunk.values.start),
            None => (self.num_row_blocks(), self.num_leading(), self.num_values()),
        };
        let from = start(chunks.start);
        let to = start(chunks.end);
        Chunk { rows: from.0..to.0, leading: from.1..to.1, values: from.2..to.2 }
    }

    /// The number of leading columns that belong to each range of chunks.
    pub fn leading_lengths<'a>(
        &'a self,
        portions: &'a [Range<usize>],
    ) -> impl Iterator<Item = usize> + 'a {
        let len = |portion| {
            let leading = self.span(portion).leading;
            self.column_start(leading.end) - self.column_start(leading.start)
        };
        portions.iter().map(len)
    }

    /// Sets the column vectors `totals` to sums over the rows. `task` gets one item, the chunks of one
    /// portion, and a sink for each vector to add into. The portions are summed in order.
    pub fn accumulate<const K: usize, T: Send, R: Send>(
        &self,
        team: &Team,
        mut totals: [&mut [f64]; K],
        items: impl IntoIterator<Item = T>,
        task: impl Fn(T, Range<usize>, &mut [Sink; K]) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let shared_start = self.column_start(self.num_leading());
        let mut pieces = totals.each_mut().map(|total| {
            split_lengths(&mut total[..shared_start], self.leading_lengths(&self.portions))
        });
        let outputs = self.portions.iter().zip(items).map(|(portion, item)| {
            (item, portion, pieces.each_mut().map(|pieces| pieces.next().unwrap_or_default()))
        });
        let outcomes = team.try_map(outputs, |(item, portion, owned)| {
            let owned_start = self.column_start(self.span(portion).leading.start);
            let mut sinks = owned.map(|owned| {
                owned.fill(0.0);
                Sink {
                    owned,
                    owned_start,
                    shared: vec![0.0; self.num_columns() - shared_start],
                    shared_start,
                }
            });
            Ok::<_, Error>((
                task(item, portion.clone(), &mut sinks)?,
                sinks.map(|sink| sink.shared),
            ))
        })?;
        drop(pieces);
        for (k, total) in totals.into_iter().enumerate() {
            total[shared_start..].copy_from_slice(&outcomes[0].1[k]);
            outcomes[1..]
                .iter()
                .for_each(|(_, shared)| add_scaled(&mut total[shared_start..], 1.0, &shared[k]));
        }
        Ok(outcomes.into_iter().map(|(result, _)| result).collect())
    }
}

/// One thread's view of a vector over the columns: its own leading columns, and a private copy of
/// those that all threads share.
pub struct Sink<'a> {
    owned: &'a mut [f64],
    owned_start: usize,
    shared: Vec<f64>,
    shared_start: usize,
}

impl Sink<'_> {
    /// The leading columns or the others, whichever has `column`.
    #[inline(always)]
    pub fn around(&mut self, column: usize) -> Subvector<&mut [f64]> {
        match column < self.shared_start {
            true => Subvector { first_column: self.owned_start, values: self.owned },
            false => Subvector { first_column: self.shared_start, values: &mut self.shared },
        }
    }
}
