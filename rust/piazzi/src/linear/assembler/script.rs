//! Plans where each product of an assembly goes.
//!
//! A script is read in step with the rows. A row has the offset of each product in `FᵀF`. A leading
//! block starts with a width, and goes on in one of two ways:
//!
//! - Width 0: the number of `F` blocks that it meets and those blocks; for each row, the place among
//!   them of each `F` cell; the offset of each product in `WᵀW`; and then its rows.
//! - Otherwise it is a *point*: three unknowns, seen in rows of height two by distinct cameras of that
//!   width. The number of those rows follows, the rows by ascending camera, and the offset of each pair.

use super::Keep;
use crate::error::Result;
use crate::linear::structure::Structure;
use crate::linear::symmetric::PatternBuilder;
use crate::runtime::memory::reserve;
use std::ops::Range;

/// Marks a product that is left out.
pub(super) const SKIP: u32 = u32::MAX;

/// The widest camera of a point.
pub(super) const MAX_CAMERA_WIDTH: usize = 16;

const PURPOSE: &str = "the plan of the normal equations; ITERATIVE_SCHUR and CGNR need less";

pub(super) struct Planner<'a> {
    pub structure: &'a Structure,
    pub first: u32,
    pub keep: Keep<'a>,
    pub subtracts: (bool, bool),
}

/// A script being written, and the pattern of the blocks that it names.
struct Draft {
    script: Vec<u32>,
    builder: PatternBuilder,
    /// The `F` cells of the current leading block, as their block and row.
    cells: Vec<(u32, u32)>,
}

impl Planner<'_> {
    pub fn plan(
        &self,
        chunks: Range<usize>,
        sizes: &[usize],
    ) -> Result<(Vec<u32>, PatternBuilder)> {
        let mut draft =
            Draft { script: Vec::new(), builder: PatternBuilder::new(sizes), cells: Vec::new() };
        reserve(&mut draft.script, 8 * self.structure.span(&chunks).rows.len(), PURPOSE)?;
        for chunk in &self.structure.chunks[chunks] {
            if self.first > 0 && !chunk.leading.is_empty() {
                chunk.leading.clone().try_for_each(|block| self.leading(&mut draft, block))?;
            } else {
                self.rows(&mut draft, chunk.rows.clone(), 0)?;
            }
        }
        Ok((draft.script, draft.builder))
    }

    fn leading(&self, draft: &mut Draft, block: usize) -> Result<()> {
        let (structure, Draft { script, builder, cells }) = (self.structure, &mut *draft);
        let rows = structure.rows_of_leading(block);
        let mut is_point = structure.column_range(block).len() == 3;
        cells.clear();
        for index in rows.clone() {
            let row = structure.row(index);
            is_point &= row.blocks.len() == 1 || (row.blocks.len(), row.height) == (2, 2);
            cells.extend(row.blocks[1..].iter().map(|&other| (other, index as u32)));
        }
        let (num_cells, width_of) =
            (cells.len(), |cell: &(u32, u32)| structure.column_range(cell.0 as usize).len());
        cells.sort_unstable();
        cells.dedup_by_key(|cell| cell.0);
        let (count, width) = (cells.len(), cells.first().map_or(0, width_of));
        is_point &= count == num_cells
            && (1..=MAX_CAMERA_WIDTH).contains(&width)
            && cells.iter().all(|cell| width_of(cell) == width);

        let pairs = if self.subtracts.0 { count * (count + 1) / 2 } else { count };
        reserve(script, 2 + count + num_cells + pairs, PURPOSE)?;
        script.extend([if is_point { width as u32 } else { 0 }, count as u32]);
        script.extend(cells.iter().map(|&(block, row)| if is_point { row } else { block }));
        for row in rows.clone().filter(|_| !is_point) {
            let place = |block: &u32| cells.partition_point(|cell| cell.0 < *block) as u32;
            script.extend(structure.row(row).blocks[1..].iter().map(place));
        }
        for (j, &(column, _)) in cells.iter().enumerate().filter(|_| self.subtracts.1 || is_point) {
            let lefts = &cells[if self.subtracts.0 { 0 } else { j }..=j];
            script.extend(lefts.iter().map(|&(row, _)| self.offset(builder, row, column)));
        }
        self.rows(draft, if is_point { 0..0 } else { rows }, 1)
    }

    /// The products within each row, leaving out its first `skipped` cells.
    fn rows(&self, draft: &mut Draft, rows: Range<usize>, skipped: usize) -> Result<()> {
        let Draft { script, builder, .. } = draft;
        for row in rows {
            let cells = &self.structure.row(row).blocks[skipped..];
            let dropped = matches!(self.keep, Keep::Rows(kept) if !kept[row]);
            reserve(script, cells.len().pow(2), PURPOSE)?;
            for &b in cells {
                script.extend(
                    cells
                        .iter()
                        .map(|&a| if a > b || dropped { SKIP } else { self.offset(builder, a, b) }),
                );
            }
        }
        builder.check_size()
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
