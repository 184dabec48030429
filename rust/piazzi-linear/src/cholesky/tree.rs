//! The elimination tree of a graph of blocks, and its supernodes.

use super::ordering::BlockGraph;
use crate::options::LinearSolverOrderingType;
use piazzi_base::error::Result;
use piazzi_base::sorting::sort_by_rank;
use std::ops::Range;

const NONE: u32 = u32::MAX;

/// An elimination order with its tree. All lists are by position in the order.
pub(super) struct Tree {
    pub method: LinearSolverOrderingType,
    pub order: Vec<u32>,
    parents: Vec<u32>,
    /// The number of scalar rows below each block's diagonal in `L`.
    below: Vec<usize>,
    work: f64,
}

pub(super) fn inverse_of(order: &[u32]) -> Vec<u32> {
    let mut positions = vec![0; order.len()];
    order
        .iter()
        .enumerate()
        .for_each(|(position, &block)| positions[block as usize] = position as u32);
    positions
}

impl Tree {
    /// An order with little fill, in postorder. Blocks of a lower group, if there are `groups`, are
    /// eliminated before those of a higher one.
    pub fn analyze(
        graph: &BlockGraph,
        groups: &[usize],
        method: LinearSolverOrderingType,
    ) -> Result<Self> {
        use LinearSolverOrderingType::{Amd, Auto, Nesdis};
        let dissected =
            || graph.nested_dissection().map(|order| Self::new(graph, Nesdis, order, groups));
        let mut tree = if method == Nesdis {
            dissected()?
        } else {
            Self::new(graph, Amd, graph.minimum_degree()?, groups)
        };
        // Dissection saves perhaps a sixth of each of some six factorizations.
        if method == Auto && tree.work > graph.dissection_cost() {
            let other = dissected()?;
            tree = if other.work < tree.work { other } else { tree };
        }
        Ok(tree.postordered())
    }

    /// Calls `visit` for each supernode in order, with the positions of its blocks and the ascending ones
    /// of the blocks below them in `L`. No supernode has blocks of two `groups`.
    pub fn for_supernodes(
        &self,
        graph: &BlockGraph,
        groups: &[usize],
        mut visit: impl FnMut(Range<usize>, &[u32]) -> Result<()>,
    ) -> Result<()> {
        // A supernode's rows are its blocks' neighbours and its children's rows.
        let positions = inverse_of(&self.order);
        let mut pending = Vec::<Vec<u32>>::new();
        let mut marks = vec![usize::MAX; positions.len()];
        for supernode in self.supernodes(&graph.sizes, groups) {
            let mut below = Vec::new();
            let mut include = |k: u32| {
                if k as usize >= supernode.end
                    && std::mem::replace(&mut marks[k as usize], supernode.start) != supernode.start
                {
                    below.push(k);
                }
            };
            while let Some(child) = pending.pop_if(|child| (child[0] as usize) < supernode.end) {
                child.into_iter().for_each(&mut include);
            }
            for &block in supernode.clone().flat_map(|k| graph.neighbours(self.order[k])) {
                include(positions[block as usize]);
            }
            below.sort_unstable();
            visit(supernode, &below)?;
            if !below.is_empty() {
                pending.push(below);
            }
        }
        Ok(())
    }

    /// Row `i` of `L` is the union of the paths from its earlier neighbours up to `i` (Liu, 1990).
    fn new(
        graph: &BlockGraph,
        method: LinearSolverOrderingType,
        mut order: Vec<u32>,
        groups: &[usize],
    ) -> Self {
        if !groups.is_empty() {
            sort_by_rank(&mut order, |&block| groups[block as usize] as u64);
        }
        let n = order.len();
        let positions = inverse_of(&order);
        let mut parents = vec![NONE; n];
        let mut below = vec![0; n];
        let mut visited = vec![NONE; n];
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
        Self { method, order, parents, below, work }
    }

    /// An equivalent order in which subtrees are consecutive and each parent follows its tallest child.
    fn postordered(self) -> Self {
        let n = self.order.len();
        let mut sizes = vec![1u32; n];
        let mut tallest = vec![NONE; n];
        for k in (0..n).filter(|&k| self.parents[k] != NONE) {
            let parent = self.parents[k] as usize;
            sizes[parent] += sizes[k];
            if tallest[parent] == NONE || self.below[k] >= self.below[tallest[parent] as usize] {
                tallest[parent] = k as u32;
            }
        }
        // From the roots down, each subtree takes the last free places of its parent's range.
        let mut places = vec![0u32; n];
        let mut free = vec![0u32; n];
        let mut free_for_roots = n as u32;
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
            ..self
        }
    }

    /// Ranges of positions to treat as dense. A few explicit zeros buy larger, faster products.
    fn supernodes(&self, sizes: &[usize], groups: &[usize]) -> Vec<Range<usize>> {
        let mut supernodes: Vec<Range<usize>> = Vec::new();
        let mut width = 0;
        let mut zeros = 0;
        for (k, &block) in self.order.iter().enumerate() {
            let size = sizes[block as usize];
            let continues = || {
                self.parents[k - 1] == k as u32
                    && groups.get(self.order[k - 1] as usize) == groups.get(block as usize)
            };
            if let Some(last) = supernodes.last_mut().filter(|_| continues()) {
                let added = width * (size + self.below[k] - self.below[k - 1]);
                let merged = width + size;
                let fraction =
                    (zeros + added) as f64 / (merged * (merged / 2 + self.below[k])).max(1) as f64;
                let allowed = match merged {
                    0..=12 => 0.5,
                    13..=32 => 0.25,
                    _ => 0.06,
                };
                if added == 0 || fraction <= allowed {
                    last.end = k + 1;
                    width = merged;
                    zeros += added;
                    continue;
                }
            }
            supernodes.push(k..k + 1);
            width = size;
            zeros = 0;
        }
        supernodes
    }
}
