//! The structure of a Cholesky factor: its order, its panels and who updates whom.

use super::ordering::Graph;
use crate::error::Result;
use crate::linear::options::LinearSolverOrderingType;
use crate::linear::symmetric::Pattern;
use crate::runtime::memory::reserve;
use std::ops::Range;

const NONE: u32 = u32::MAX;

/// Wider supernodes are cut into panels, which bounds the serial work and the unused upper triangles.
pub(super) const MAX_PANEL_WIDTH: usize = 96;

/// Kernels read whole tiles, so each panel is followed by this many spare values.
pub(super) const PADDING: usize = 24;

/// Consecutive columns of `L` with one row structure, stored as a dense column-major matrix. Its
/// first rows are its own columns.
#[derive(Clone, Debug)]
pub(super) struct Panel {
    pub first: usize,
    pub width: usize,
    /// Its part of `Symbolic::rows`.
    pub rows: Range<usize>,
    /// The distance between its columns.
    pub stride: usize,
    pub offset: usize,
}

impl Panel {
    pub fn height(&self) -> usize {
        self.rows.len()
    }

    pub fn storage(&self) -> Range<usize> {
        self.offset..self.offset + self.stride * self.width + PADDING
    }
}

/// Panels come after their descendants in the elimination tree, and each subtree is consecutive.
#[derive(Default)]
pub(crate) struct Symbolic {
    /// The method used, or `None` for a dense factor.
    pub ordering: Option<LinearSolverOrderingType>,
    /// The place of each unknown in the order of elimination.
    positions: Vec<u32>,
    pub(super) panels: Vec<Panel>,
    /// The panel of each column.
    pub(super) owners: Vec<u32>,
    pub(super) rows: Vec<u32>,
    len: usize,
}

/// An elimination order with its tree. All lists are by position in the order.
struct Tree {
    order: Vec<u32>,
    parents: Vec<u32>,
    /// The number of scalar rows below each block's diagonal in `L`.
    below: Vec<usize>,
    work: f64,
}

fn inverse_of(order: &[u32]) -> Vec<u32> {
    let mut positions = vec![0; order.len()];
    order
        .iter()
        .enumerate()
        .for_each(|(position, &block)| positions[block as usize] = position as u32);
    positions
}

impl Tree {
    /// Row `i` of `L` is the union of the paths from its earlier neighbours up to `i` (Liu, 1990).
    fn new(graph: &Graph, mut order: Vec<u32>, groups: &[usize]) -> Self {
        if !groups.is_empty() {
            order.sort_by_key(|&block| groups[block as usize]);
        }
        let (n, positions) = (order.len(), inverse_of(&order));
        let (mut parents, mut below, mut visited) = (vec![NONE; n], vec![0; n], vec![NONE; n]);
        for (i, &block) in (0u32..).zip(&order) {
            let size = graph.sizes[block as usize];
            for &neighbour in graph.neighbours(block) {
                let mut k = positions[neighbour as usize];
                while k < i && visited[k as usize] != i {
                    visited[k as usize] = i;
                    below[k as usize] += size;
                    parents[k as usize] = parents[k as usize].min(i);
                    k = parents[k as usize];
                }
            }
        }
        let work = |k: usize| {
            let size = graph.sizes[order[k] as usize] as f64;
            size * (below[k] as f64 + size / 2.0).powi(2)
        };
        let work = (0..n).map(work).sum();
        Self { order, parents, below, work }
    }

    /// An equivalent order in which subtrees are consecutive and each parent follows its tallest child.
    fn postordered(self) -> Self {
        let n = self.order.len();
        let (mut sizes, mut tallest) = (vec![1u32; n], vec![NONE; n]);
        for k in (0..n).filter(|&k| self.parents[k] != NONE) {
            let parent = self.parents[k] as usize;
            sizes[parent] += sizes[k];
            if tallest[parent] == NONE || self.below[k] >= self.below[tallest[parent] as usize] {
                tallest[parent] = k as u32;
            }
        }
        // From the roots down, each subtree takes the last free places of its parent's range.
        let (mut places, mut free, mut free_for_roots) = (vec![0u32; n], vec![0u32; n], n as u32);
        for k in (0..n).rev() {
            let parent = self.parents[k];
            places[k] = if parent != NONE && tallest[parent as usize] == k as u32 {
                places[parent as usize] - 1
            } else {
                let end =
                    if parent == NONE { &mut free_for_roots } else { &mut free[parent as usize] };
                *end -= sizes[k];
                *end + sizes[k] - 1
            };
            free[k] = places[k] - sizes.get(tallest[k] as usize).unwrap_or(&0);
        }
        let old = inverse_of(&places);
        Self {
            order: old.iter().map(|&k| self.order[k as usize]).collect(),
            parents: old
                .iter()
                .map(|&k| *places.get(self.parents[k as usize] as usize).unwrap_or(&NONE))
                .collect(),
            below: old.iter().map(|&k| self.below[k as usize]).collect(),
            work: self.work,
        }
    }

    /// Ranges of positions to treat as dense. A few explicit zeros buy larger, faster products.
    fn supernodes(&self, sizes: &[usize]) -> Vec<Range<usize>> {
        let mut supernodes: Vec<Range<usize>> = Vec::new();
        let (mut width, mut zeros) = (0, 0);
        for (k, &block) in self.order.iter().enumerate() {
            let size = sizes[block as usize];
            if let Some(last) = supernodes.last_mut().filter(|_| self.parents[k - 1] == k as u32) {
                let added = width * (size + self.below[k] - self.below[k - 1]);
                let merged = width + size;
                let share =
                    (zeros + added) as f64 / (merged * (merged / 2 + self.below[k])).max(1) as f64;
                let allowed = match merged {
                    0..=12 => 0.5,
                    13..=32 => 0.25,
                    _ => 0.06,
                };
                if added == 0 || share <= allowed {
                    (last.end, width, zeros) = (k + 1, merged, zeros + added);
                    continue;
                }
            }
            supernodes.push(k..k + 1);
            (width, zeros) = (size, 0);
        }
        supernodes
    }
}

impl Symbolic {
    /// A full lower triangle. Blocks of a lower group, if there are `groups`, come first.
    pub fn dense(pattern: &Pattern, groups: &[usize]) -> Self {
        let mut order: Vec<u32> = (0..pattern.num_block_rows() as u32).collect();
        order.sort_by_key(|&block| groups.get(block as usize));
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
        use LinearSolverOrderingType::*;
        let graph = Graph::new(pattern)?;
        let mut used = if method == Nesdis { Nesdis } else { Amd };
        let mut tree = Tree::new(
            &graph,
            if used == Nesdis { graph.nested_dissection()? } else { graph.minimum_degree()? },
            groups,
        );
        // Dissection saves perhaps a sixth of each of some six factorizations.
        if method == Auto && tree.work > graph.dissection_cost() {
            let dissected = Tree::new(&graph, graph.nested_dissection()?, groups);
            if dissected.work < tree.work {
                (tree, used) = (dissected, Nesdis);
            }
        }
        let tree = tree.postordered();
        let mut symbolic = Self { ordering: Some(used), ..Self::with_order(pattern, &tree.order) };

        // A supernode's rows are its blocks' neighbours and its children's rows.
        let positions = inverse_of(&tree.order);
        let first_column = |k: usize| symbolic.positions[pattern.range(tree.order[k]).start];
        let columns: Vec<Range<u32>> = (0..positions.len())
            .map(|k| first_column(k)..first_column(k) + graph.sizes[tree.order[k] as usize] as u32)
            .collect();
        let (mut pending, mut marks) = (Vec::<Vec<u32>>::new(), vec![usize::MAX; positions.len()]);
        for supernode in tree.supernodes(&graph.sizes) {
            let mut blocks = Vec::new();
            let mut include = |k: u32| {
                if k as usize >= supernode.end
                    && std::mem::replace(&mut marks[k as usize], supernode.start) != supernode.start
                {
                    blocks.push(k);
                }
            };
            while let Some(child) = pending.pop_if(|child| (child[0] as usize) < supernode.end) {
                child.into_iter().for_each(&mut include);
            }
            supernode
                .clone()
                .flat_map(|k| graph.neighbours(tree.order[k]))
                .for_each(|&block| include(positions[block as usize]));
            blocks.sort_unstable();
            let (own, start) = (
                columns[supernode.start].start..columns[supernode.end - 1].end,
                symbolic.rows.len(),
            );
            reserve(
                &mut symbolic.rows,
                own.len() + tree.below[supernode.end - 1],
                "the structure of the Cholesky factor",
            )?;
            symbolic.rows.extend(own.clone());
            blocks.iter().for_each(|&k| symbolic.rows.extend(columns[k as usize].clone()));
            symbolic.add_supernode(own.start as usize, own.len(), start);
            if !blocks.is_empty() {
                pending.push(blocks);
            }
        }
        Ok(symbolic)
    }

    fn with_order(pattern: &Pattern, order: &[u32]) -> Self {
        let unknowns: Vec<u32> = order
            .iter()
            .flat_map(|&block| pattern.range(block))
            .map(|unknown| unknown as u32)
            .collect();
        Self { positions: inverse_of(&unknowns), ..Self::default() }
    }

    /// Adds the panels of a supernode whose rows are `self.rows[rows_start..]`.
    fn add_supernode(&mut self, first: usize, width: usize, rows_start: usize) {
        let widest =
            width.div_ceil(width.div_ceil(MAX_PANEL_WIDTH).max(1)).next_multiple_of(24).max(24);
        for skipped in (0..width).step_by(widest) {
            let rows = rows_start + skipped..self.rows.len();
            // An odd number of cache lines keeps the columns of a tall panel from evicting each other.
            let stride =
                if rows.len() < 64 { rows.len() } else { (rows.len().div_ceil(8) | 1) * 8 };
            let panel = Panel {
                first: first + skipped,
                width: widest.min(width - skipped),
                rows,
                stride,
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

    /// Where the entry of `L` at these positions is stored, if it is. Needs `row >= column`.
    #[inline]
    pub(super) fn locate(&self, row: usize, column: usize) -> Option<usize> {
        let panel = &self.panels[self.owners[column] as usize];
        let place = match row - panel.first {
            own if own < panel.width => own,
            _ => self.rows_of(panel).binary_search(&(row as u32)).ok()?,
        };
        Some(panel.offset + (column - panel.first) * panel.stride + place)
    }

    /// The rows of `panel` below its diagonal, cut by the panel that owns them as columns:
    /// `(that panel, the range among the rows of this one)`.
    pub(super) fn ancestors(&self, panel: &Panel) -> impl Iterator<Item = (usize, Range<usize>)> {
        let (rows, mut start) = (self.rows_of(panel), panel.width);
        std::iter::from_fn(move || {
            let owner = self.owners[*rows.get(start)? as usize] as usize;
            let limit = (self.panels[owner].first + self.panels[owner].width) as u32;
            let end = start + rows[start..].iter().take_while(|&&row| row < limit).count();
            Some((owner, std::mem::replace(&mut start, end)..end))
        })
    }
}
