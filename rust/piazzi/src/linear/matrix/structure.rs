//! The sparsity structure of a block Jacobian, and its division among threads.

use crate::error::{Error, Result};
use crate::runtime::memory::{prefetch_ahead, reserve, split_lengths};
use crate::runtime::simd::add_scaled;
use crate::runtime::threads::{Team, balanced_ranges};
use std::ops::Range;

#[derive(Clone, Copy, Default)]
struct RowStart {
    residual: u32,
    cell: u32,
    /// Counted from the start of the row's chunk, so that it cannot overflow.
    value: u32,
}

/// The commonest rows, as their height and the widths of their two cells: observations of points by
/// cameras, and edges between poses. They get copies of the kernels with constant sizes.
pub(crate) const COMMON_SHAPES: [[usize; 3]; 4] = [[2, 3, 9], [2, 3, 6], [3, 3, 3], [6, 6, 6]];

/// If a row has one of the listed [`COMMON_SHAPES`], runs `$body` with that as a constant.
macro_rules! with_common_shape {
    ($structure:expr, $row:expr, [$($index:literal),+], |$shape:pat_param| $body:block) => {
        match $structure.shape($row) {
            $($index => {
                let $shape = $crate::linear::matrix::structure::COMMON_SHAPES[$index];
                $body
            })+
            _ => {}
        }
    };
}
pub(crate) use with_common_shape;

/// Consecutive row blocks whose values fit in the cache together.
#[derive(Clone, Debug)]
pub(crate) struct Chunk {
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
pub(crate) struct Structure {
    /// Where each column block starts, and the end.
    columns: Vec<u32>,
    /// The first row of each leading block, and the end.
    leading_rows: Vec<u32>,
    rows: Vec<RowStart>,
    /// Each row's place in [`COMMON_SHAPES`], or one past them.
    shapes: Vec<u8>,
    cells: Vec<u32>,
    pub chunks: Vec<Chunk>,
    /// The chunks of each thread.
    pub parts: Vec<Range<usize>>,
}

/// One row block.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    columns: &'a [u32],
    pub blocks: &'a [u32],
    pub first_residual: usize,
    pub height: usize,
    /// Where its values start within its chunk.
    pub first_value: usize,
}

/// One dense `height × width` block of a row.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    pub block: usize,
    pub start: usize,
    pub width: usize,
    pub height: usize,
    pub values: &'a [f64],
}

impl<'a> Row<'a> {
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
pub(crate) struct Cells<'a> {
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
        let height = self.row.height;
        let (values, rest) = self.values.split_at(width * height);
        self.values = rest;
        Some(Cell { block, start, width, height, values })
    }
}

impl Structure {
    pub fn num_row_blocks(&self) -> usize {
        self.rows.len() - 1
    }

    pub fn num_column_blocks(&self) -> usize {
        self.columns.len() - 1
    }

    pub fn num_leading(&self) -> usize {
        self.leading_rows.len() - 1
    }

    pub fn num_rows(&self) -> usize {
        self.rows[self.num_row_blocks()].residual as usize
    }

    pub fn num_columns(&self) -> usize {
        self.column_start(self.num_column_blocks())
    }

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

    /// Calls `visit(cell, whether it is its row's first, its residuals within the chunk)` for each cell
    /// of a chunk, row by row. With `FIRST_LAST`, the first cell of a row comes after the others.
    #[inline(always)]
    pub fn for_cells<const FIRST_LAST: bool>(
        &self,
        chunk: &Chunk,
        values: &[f64],
        mut visit: impl FnMut(Cell, bool, Range<usize>),
    ) {
        let origin = self.residual_start(chunk.rows.start);
        for index in chunk.rows.clone() {
            let RowStart { residual, cell, value } = self.rows[index];
            let top = residual as usize - origin;
            with_common_shape!(self, index, [0, 1, 2, 3], |[height, left, right]| {
                let blocks = &self.cells[cell as usize..][..2];
                let both = &values[value as usize..][..height * (left + right)];
                prefetch_ahead(both);
                let (a, b) = both.split_at(height * left);
                let first = self.cell(blocks[0], height, left, a);
                if !FIRST_LAST {
                    visit(first, true, top..top + height);
                }
                visit(self.cell(blocks[1], height, right, b), false, top..top + height);
                if FIRST_LAST {
                    visit(first, true, top..top + height);
                }
                continue;
            });
            let row = self.row(index);
            let mut cells = row.cells(values);
            let Some(first) = cells.next() else { continue };
            if !FIRST_LAST {
                visit(first, true, top..top + row.height);
            }
            for cell in cells {
                prefetch_ahead(cell.values);
                visit(cell, false, top..top + row.height);
            }
            if FIRST_LAST {
                visit(first, true, top..top + row.height);
            }
        }
    }

    #[inline(always)]
    fn cell<'a>(&self, block: u32, height: usize, width: usize, values: &'a [f64]) -> Cell<'a> {
        Cell {
            block: block as usize,
            start: self.column_start(block as usize),
            width,
            height,
            values,
        }
    }

    /// Where a row block's residuals start. It may be one past the last.
    #[inline(always)]
    pub fn residual_start(&self, row: usize) -> usize {
        self.rows[row].residual as usize
    }

    /// A row's place in [`COMMON_SHAPES`], or one past them.
    #[inline(always)]
    pub(crate) fn shape(&self, row: usize) -> u8 {
        self.shapes[row]
    }

    /// The column block of a row's second cell.
    #[inline(always)]
    pub(crate) fn second_block(&self, row: usize) -> usize {
        self.cells[self.rows[row].cell as usize + 1] as usize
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
    pub fn row_len(&self, row: usize) -> usize {
        let row = self.row(row);
        row.height * row.widths().sum::<usize>()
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
        parts: &'a [Range<usize>],
    ) -> impl Iterator<Item = usize> + 'a {
        let len = |part| {
            let leading = self.span(part).leading;
            self.column_start(leading.end) - self.column_start(leading.start)
        };
        parts.iter().map(len)
    }

    /// Sets the column vectors `totals` to sums over the rows. `task` gets one item, the chunks of one
    /// part, and a sink for each vector to add into. The parts are summed in order.
    pub fn accumulate<const K: usize, T: Send, R: Send>(
        &self,
        team: &Team,
        mut totals: [&mut [f64]; K],
        items: impl IntoIterator<Item = T>,
        task: impl Fn(T, Range<usize>, &mut [Sink; K]) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let shared_start = self.column_start(self.num_leading());
        let mut pieces = totals.each_mut().map(|total| {
            split_lengths(&mut total[..shared_start], self.leading_lengths(&self.parts))
        });
        let shares = self.parts.iter().zip(items).map(|(part, item)| {
            (item, part, pieces.each_mut().map(|pieces| pieces.next().unwrap_or_default()))
        });
        let outcomes = team.try_map(shares, |(item, part, owned)| {
            let owned_start = self.column_start(self.span(part).leading.start);
            let mut sinks = owned.map(|owned| {
                owned.fill(0.0);
                Sink {
                    owned,
                    owned_start,
                    shared: vec![0.0; self.num_columns() - shared_start],
                    shared_start,
                }
            });
            Ok::<_, Error>((task(item, part.clone(), &mut sinks)?, sinks.map(|sink| sink.shared)))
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
pub(crate) struct Sink<'a> {
    owned: &'a mut [f64],
    owned_start: usize,
    shared: Vec<f64>,
    shared_start: usize,
}

impl Sink<'_> {
    /// The entries from column `start` on.
    #[inline(always)]
    pub fn at(&mut self, start: usize) -> &mut [f64] {
        match start.checked_sub(self.shared_start) {
            Some(offset) => &mut self.shared[offset..],
            None => &mut self.owned[start - self.owned_start..],
        }
    }
}

/// Builds a [`Structure`] from its rows, in order.
pub(crate) struct StructureBuilder {
    structure: Structure,
    num_leading: usize,
    num_residuals: usize,
    num_values: usize,
    chunk: Chunk,
    rows_per_chunk: usize,
    parts: usize,
}

impl StructureBuilder {
    /// Each of the first `num_leading` column blocks must get at least one row.
    pub fn new(
        widths: impl IntoIterator<Item = usize>,
        num_leading: usize,
        num_rows: usize,
        num_cells: usize,
        parts: usize,
    ) -> Result<Self> {
        let mut columns = vec![0];
        let mut end = 0;
        columns.extend(widths.into_iter().map(|width| {
            end += width as u32;
            end
        }));
        if num_cells >= u32::MAX as usize {
            return Err(Error::TooLarge("a Jacobian can have at most 2^32 - 2 blocks".into()));
        }
        let mut structure = Structure { columns, ..Structure::default() };
        reserve(&mut structure.rows, num_rows + 1, "the structure of the Jacobian")?;
        reserve(&mut structure.shapes, num_rows, "the structure of the Jacobian")?;
        reserve(&mut structure.cells, num_cells, "the structure of the Jacobian")?;
        // Enough chunks to balance the parts, each of whole batches of lanes.
        let rows_per_chunk = if parts == 1 {
            1024
        } else {
            (num_rows / (16 * parts)).next_multiple_of(64).clamp(64, 1024)
        };
        let chunk = Chunk { rows: 0..0, leading: 0..0, values: 0..0 };
        Ok(Self {
            structure,
            num_leading,
            num_residuals: 0,
            num_values: 0,
            chunk,
            rows_per_chunk,
            parts,
        })
    }

    #[inline]
    pub fn push(&mut self, height: usize, blocks: &[u32]) -> Result<()> {
        const VALUES_PER_CHUNK: usize = 1 << 15;
        let row = self.structure.rows.len();
        let seen = self.structure.leading_rows.len();
        let leading =
            blocks.first().map(|&block| block as usize).filter(|&block| block < self.num_leading);
        if leading.is_none_or(|block| block == seen) {
            let rows = row - self.chunk.rows.start;
            let full = rows >= self.rows_per_chunk
                || (self.num_values - self.chunk.values.start >= VALUES_PER_CHUNK
                    && (rows >= 64 || rows.is_multiple_of(8)));
            if full || (leading.is_none() && seen > self.chunk.leading.start) {
                self.close_chunk();
            }
            if leading.is_some() {
                self.structure.leading_rows.push(row as u32);
            }
        }
        let structure = &mut self.structure;
        let value = (self.num_values - self.chunk.values.start) as u32;
        structure.rows.push(RowStart {
            residual: self.num_residuals as u32,
            cell: structure.cells.len() as u32,
            value,
        });
        let mut shape = [height, 0, 0];
        for &block in blocks {
            structure.cells.push(block);
            shape = [height, shape[2], structure.column_range(block as usize).len()];
            self.num_values += height * shape[2];
        }
        let common = COMMON_SHAPES.iter().position(|common| blocks.len() == 2 && *common == shape);
        structure.shapes.push(common.unwrap_or(COMMON_SHAPES.len()) as u8);
        self.num_residuals += height;
        if (self.num_values - self.chunk.values.start).max(self.num_residuals) >= u32::MAX as usize
        {
            return Err(Error::TooLarge("the Jacobian of a few residual blocks has over 2^32 entries; split them into smaller blocks".into()));
        }
        Ok(())
    }

    fn close_chunk(&mut self) {
        let row = self.structure.rows.len();
        let leading = self.structure.leading_rows.len();
        let value = self.num_values;
        let open = std::mem::replace(
            &mut self.chunk,
            Chunk { rows: row..row, leading: leading..leading, values: value..value },
        );
        if open.rows.start < row {
            self.structure.chunks.push(Chunk {
                rows: open.rows.start..row,
                leading: open.leading.start..leading,
                values: open.values.start..value,
            });
        }
    }

    pub fn finish(mut self) -> Structure {
        self.close_chunk();
        let mut structure = self.structure;
        let last_leading = structure.chunks.iter().rfind(|chunk| !chunk.leading.is_empty());
        structure.leading_rows.push(last_leading.map_or(0, |chunk| chunk.rows.end as u32));
        structure.rows.push(RowStart {
            residual: self.num_residuals as u32,
            cell: structure.cells.len() as u32,
            value: 0,
        });
        let weights: Vec<f64> = structure
            .chunks
            .iter()
            .map(|chunk| (chunk.values.len() + 4 * chunk.rows.len()) as f64)
            .collect();
        structure.parts = balanced_ranges(&weights, self.parts);
        structure
    }
}
