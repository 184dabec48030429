//! Builds a [`Structure`] from its rows, in order.

use super::structure::{Chunk, RowStart, Structure};
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::reserve;
use piazzi_base::threads::balanced_ranges;

/// The values and rows at which a chunk is full. It then takes a quarter of a second-level cache.
const VALUES_PER_CHUNK: usize = 1 << 15;
const ROWS_PER_CHUNK: usize = 1024;
/// The most rows in a run. Those of a bundle adjustment then stay in the first-level cache from stripe to stripe.
const MAX_RUN_LEN: usize = 64;

const PURPOSE: &str = "the structure of the Jacobian";

pub struct StructureBuilder {
    structure: Structure,
    num_residuals: usize,
    num_values: usize,
    /// The start of the chunk that is being filled.
    chunk: Chunk,
    /// One past the leading block of the last row that had one.
    num_met: usize,
    /// The height and then the widths of the last row.
    shape: Vec<usize>,
    rows_per_chunk: usize,
    portions: usize,
}

impl StructureBuilder {
    /// Each of the first `num_leading` column blocks must get at least one row.
    pub fn new(
        widths: impl IntoIterator<Item = usize>,
        num_leading: usize,
        num_rows: usize,
        num_cells: usize,
        portions: usize,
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
        let mut structure =
            Structure { columns, leading_rows: vec![0; num_leading + 1], ..Structure::default() };
        reserve(&mut structure.rows, num_rows + 1, PURPOSE)?;
        reserve(&mut structure.run_lens, num_rows, PURPOSE)?;
        reserve(&mut structure.cells, num_cells, PURPOSE)?;
        // Enough chunks to balance the portions, each of whole batches of lanes.
        let rows_per_chunk = if portions == 1 {
            ROWS_PER_CHUNK
        } else {
            (num_rows / (16 * portions)).next_multiple_of(64).clamp(64, ROWS_PER_CHUNK)
        };
        Ok(Self {
            structure,
            num_residuals: 0,
            num_values: 0,
            chunk: Chunk { rows: 0..0, leading: 0..0, values: 0..0 },
            num_met: 0,
            shape: Vec::new(),
            rows_per_chunk,
            portions,
        })
    }

    pub fn push(&mut self, height: usize, blocks: &[u32]) -> Result<()> {
        self.extend(1, height, blocks)
    }

    /// Adds `len` rows whose cells have the same widths. `blocks` has those of one row after another.
    pub fn extend(&mut self, len: usize, height: usize, blocks: &[u32]) -> Result<()> {
        let arity = blocks.len() / len;
        let row_len = self.note_shape(height, &blocks[..arity]);
        let first_cell = self.structure.cells.len();
        self.structure.cells.extend_from_slice(blocks);
        let num_leading = self.structure.num_leading();
        let mut done = 0;
        while done < len {
            let leading = |row: usize| {
                blocks
                    .get(row * arity)
                    .map(|&block| block as usize)
                    .filter(|&block| block < num_leading)
            };
            if self.starts_chunk(leading(done)) {
                self.close_chunk();
            }
            // Take the rows that surely belong to this chunk, which the last that has a leading block may end.
            let first_row = self.structure.rows.len();
            let first_value = self.num_values - self.chunk.values.start;
            let room = (self.rows_per_chunk.saturating_sub(first_row - self.chunk.rows.start))
                .min(VALUES_PER_CHUNK.saturating_sub(first_value) / row_len.max(1));
            let mut count = room.clamp(1, len - done);
            if leading(done).is_some() {
                let mut taken = 0;
                while taken < count
                    && let Some(block) = leading(done + taken)
                {
                    taken += 1;
                    self.structure.leading_rows[block + 1] = (first_row + taken) as u32;
                    self.num_met = block + 1;
                }
                count = taken;
            }
            let first_residual = self.num_residuals;
            self.structure.rows.extend((0..count).map(|k| RowStart {
                residual: (first_residual + k * height) as u32,
                cell: (first_cell + (done + k) * arity) as u32,
                value: (first_value + k * row_len) as u32,
            }));
            self.num_residuals += count * height;
            self.num_values += count * row_len;
            done += count;
            if (first_value + count * row_len).max(self.num_residuals) >= u32::MAX as usize {
                return Err(Error::TooLarge("the Jacobian of a few residual blocks has over 2^32 entries; split them into smaller blocks".into()));
            }
        }
        Ok(())
    }

    /// Ends the run unless the next row, which has these `blocks`, continues it. Returns the row's number of values.
    fn note_shape(&mut self, height: usize, blocks: &[u32]) -> usize {
        let widths = blocks.iter().map(|&block| self.structure.column_range(block as usize).len());
        let shape = std::iter::once(height).chain(widths);
        if !shape.clone().eq(self.shape.iter().copied()) {
            self.shape.clear();
            self.shape.extend(shape);
            self.close_run();
        }
        height * self.shape[1..].iter().sum::<usize>()
    }

    /// Whether the next row, which has this `leading` block, is the first of a chunk.
    fn starts_chunk(&self, leading: Option<usize>) -> bool {
        let num_rows = self.structure.rows.len() - self.chunk.rows.start;
        let has_values = self.num_values - self.chunk.values.start >= VALUES_PER_CHUNK;
        let is_full = num_rows >= self.rows_per_chunk
            || (has_values && (num_rows >= 64 || num_rows.is_multiple_of(8)));
        match leading {
            Some(block) => is_full && block == self.num_met,
            None => is_full || self.num_met > self.chunk.leading.start,
        }
    }

    fn close_run(&mut self) {
        let Structure { rows, run_lens, .. } = &mut self.structure;
        let len = rows.len() - run_lens.len();
        run_lens.extend((0..len).map(|row| (len - row).min(MAX_RUN_LEN) as u8));
    }

    fn close_chunk(&mut self) {
        self.close_run();
        let row = self.structure.rows.len();
        let leading = self.num_met;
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
        structure.portions = balanced_ranges(&weights, self.portions);
        structure
    }
}
