//! The structure of a Cholesky factor: its order, its panels and who updates whom.

use super::ordering::BlockGraph;
use super::tree::{Tree, inverse_of};
use crate::matrix::symmetric::Pattern;
use crate::options::LinearSolverOrderingType;
use piazzi_base::error::Result;
use piazzi_base::memory::reserve;
use piazzi_base::sorting::sort_by_rank;
use std::ops::Range;

/// Wider supernodes are cut into panels, which bounds the serial work and the unused upper triangles.
pub(super) const MAX_PANEL_WIDTH: usize = 96;

/// The kernels read and write a row in vectors of four or eight, as far as this.
#[inline(always)]
pub(super) fn padded_width(width: usize) -> usize {
    width.next_multiple_of(4)
}

/// The distance between rows of this width. Long ones start on cache lines, and an odd number of those keeps very
/// long ones from evicting each other.
#[inline(always)]
pub(super) fn stride_for(width: usize) -> usize {
    match width {
        0..=12 => padded_width(width),
        13..=MAX_PANEL_WIDTH => width.next_multiple_of(8),
        _ => (width.div_ceil(8) | 1) * 8,
    }
}

/// Consecutive columns of `L` with one row structure, stored as a dense row-major matrix that is padded with zeros.
/// Its first rows are its own columns, and hold no meaningful values above the diagonal.
#[derive(Clone, Debug)]
pub(super) struct Panel {
    pub first: usize,
    pub width: usize,
    /// Its part of `Symbolic::rows`.
    pub rows: Range<usize>,
    pub offset: usize,
}

impl Panel {
    /// The distance between its rows.
    #[inline(always)]
    pub fn stride(&self) -> usize {
        stride_for(self.width)
    }

    pub fn height(&self) -> usize {
        self.rows.len()
    }

    pub fn columns(&self) -> Range<usize> {
        self.first..self.first + self.width
    }

    pub fn storage(&self) -> Range<usize> {
        self.offset..self.offset + self.stride() * self.height()
    }
}

/// Panels come after their descendants in the elimination tree, and each subtree is consecutive.
#[derive(Default)]
pub struct Symbolic {
    /// The method used, or `None` for a dense factor.
    pub ordering: Option<LinearSolverOrderingType>,
    /// The place of each unknown in the order of elimination.
    positions: Vec<u32>,
    /// The unknown at each place.
    pub(super) unknowns: Vec<u32>,
    pub(super) panels: Vec<Panel>,
    /// The panel of each column.
    pub(super) owners: Vec<u32>,
    pub(super) rows: Vec<u32>,
    len: usize,
}

impl Symbolic {
    /// A full lower triangle. Blocks of a lower group, if there are `groups`, come first.
    pub fn dense(pattern: &Pattern, groups: &[usize]) -> Self {
        let mut order: Vec<u32> = (0..pattern.num_block_rows() as u32).collect();
        sort_by_rank(&mut order, |&block| {
            groups.get(block as usize).map_or(0, |&group| group as u64)
        });
        let mut symbolic = Self::with_order(pattern, &order);
        symbolic.rows = (0..pattern.dimension() as u32).collect();
        symbolic.add_supernode(0, pattern.dimension(), 0);
        symbolic
    }

    /// A factor with little fill. Blocks of a lower group, if there are `groups`, come first.
    pub fn sparse(
        pattern: &Pattern,
        groups: &[usize],
        method: LinearSolverOrderingType,
    ) -> Result<Self> {
        let graph = BlockGraph::new(pattern)?;
        let tree = Tree::analyze(&graph, groups, method)?;
        let mut symbolic =
            Self { ordering: Some(tree.method), ..Self::with_order(pattern, &tree.order) };
        let columns = |&block: &u32| {
            let first = symbolic.positions[pattern.range(block).start];
            first..first + graph.sizes[block as usize] as u32
        };
        let columns: Vec<Range<u32>> = tree.order.iter().map(columns).collect();
        tree.for_supernodes(&graph, &[], |own, below| {
            let own = columns[own.start].start..columns[own.end - 1].end;
            let start = symbolic.rows.len();
            let height =
                own.len() + below.iter().map(|&k| columns[k as usize].len()).sum::<usize>();
            reserve(&mut symbolic.rows, height, "the structure of the Cholesky factor")?;
            symbolic.rows.extend(own.clone());
            below.iter().for_each(|&k| symbolic.rows.extend(columns[k as usize].clone()));
            symbolic.add_supernode(own.start as usize, own.len(), start);
            Ok(())
        })?;
        Ok(symbolic)
    }

    fn with_order(pattern: &Pattern, order: &[u32]) -> Self {
        let unknowns: Vec<u32> = order
            .iter()
            .flat_map(|&block| pattern.range(block))
            .map(|unknown| unknown as u32)
            .collect();
        Self { positions: inverse_of(&unknowns), unknowns, ..Self::default() }
    }

    /// Adds the panels of a supernode whose rows are `self.rows[rows_start..]`.
    fn add_supernode(&mut self, first: usize, width: usize, rows_start: usize) {
        let widest =
            width.div_ceil(width.div_ceil(MAX_PANEL_WIDTH).max(1)).next_multiple_of(24).max(24);
        for skipped in (0..width).step_by(widest) {
            let rows = rows_start + skipped..self.rows.len();
            let own_width = widest.min(width - skipped);
            let panel = Panel {
                first: first + skipped,
                width: own_width,
                rows,
                offset: self.len.next_multiple_of(8),
            };
            self.len = panel.storage().end;
            self.owners.resize(panel.first + panel.width, self.panels.len() as u32);
            self.panels.push(panel);
        }
    }

    /// The number of values stored.
    pub fn num_entries(&self) -> usize {
        self.len
    }

    pub fn dimension(&self) -> usize {
        self.positions.len()
    }

    /// The place of an unknown in the order of elimination.
    #[inline(always)]
    pub fn position(&self, unknown: usize) -> usize {
        self.positions[unknown] as usize
    }

    #[inline(always)]
    pub(super) fn rows_of(&self, panel: &Panel) -> &[u32] {
        &self.rows[panel.rows.clone()]
    }

    pub(super) fn parent(&self, panel: &Panel) -> Option<usize> {
        self.rows_of(panel).get(panel.width).map(|&row| self.owners[row as usize] as usize)
    }

    /// The panel of the entry of `L` at these positions and its row and column there, if it is stored. Needs `row >= column`.
    #[inline]
    pub(super) fn locate(&self, row: usize, column: usize) -> Option<(&Panel, usize, usize)> {
        let panel = &self.panels[self.owners[column] as usize];
        let place = match row - panel.first {
            own if own < panel.width => own,
            _ => self.rows_of(panel).binary_search(&(row as u32)).ok()?,
        };
        Some((panel, place, column - panel.first))
    }

    /// The rows of `panel` below its diagonal, cut by the panel that owns them as columns:
    /// `(that panel, the range among the rows of this one)`.
    pub(super) fn ancestors(&self, panel: &Panel) -> impl Iterator<Item = (usize, Range<usize>)> {
        let rows = self.rows_of(panel);
        let mut start = panel.width;
        std::iter::from_fn(move || {
            let owner = self.owners[*rows.get(start)? as usize] as usize;
            let limit = (self.panels[owner].first + self.panels[owner].width) as u32;
            let end = start + rows[start..].iter().take_while(|&&row| row < limit).count();
            Some((owner, std::mem::replace(&mut start, end)..end))
        })
    }
}
