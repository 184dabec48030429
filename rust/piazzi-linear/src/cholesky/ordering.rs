//! Fill-reducing orderings of the graph of blocks.

use crate::matrix::symmetric::Pattern;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;
use feral_metis::{CscPattern, MetisOptions, metis_order_full};
use piazzi_base::error::{Error, Result};
use piazzi_base::lists::Lists;

/// Each block's neighbours, and its size.
pub(super) struct BlockGraph {
    neighbours: Lists<u32>,
    pub sizes: Vec<usize>,
}

/// The ordering libraries count in 32 bits, with room to spare.
const MAX_EDGES: usize = 1 << 30;

fn too_large() -> Error {
    Error::TooLarge(
        "the normal equations are too large to order; use ITERATIVE_SCHUR or CGNR".into(),
    )
}

impl BlockGraph {
    pub fn new(pattern: &Pattern) -> Result<Self> {
        if 2 * pattern.blocks.len() >= MAX_EDGES {
            return Err(too_large());
        }
        let n = pattern.num_block_rows();
        let edges =
            (pattern.blocks.iter().filter(|block| block.row != block.column)).flat_map(|block| {
                [(block.row as usize, block.column), (block.column as usize, block.row)]
            });
        let mut neighbours = Lists::new(n, edges);
        (0..n).for_each(|block| neighbours.of_mut(block).sort_unstable());
        Ok(Self {
            neighbours,
            sizes: (0..n as u32).map(|block| pattern.range(block).len()).collect(),
        })
    }

    /// The graph in which each of `cliques` joins all its blocks to one another.
    pub fn of_cliques(sizes: Vec<usize>, cliques: &Lists<u32>) -> Result<Self> {
        let n = sizes.len();
        let memberships = (0..cliques.len()).flat_map(|clique| {
            cliques.of(clique).iter().map(move |&block| (block as usize, clique as u32))
        });
        let cliques_of = Lists::new(n, memberships);
        let mut last_seen_from = vec![usize::MAX; n];
        let mut edges = Vec::new();
        for block in 0..n {
            last_seen_from[block] = block;
            for &other in
                cliques_of.of(block).iter().flat_map(|&clique| cliques.of(clique as usize))
            {
                if std::mem::replace(&mut last_seen_from[other as usize], block) != block {
                    edges.push((other as usize, block as u32));
                }
            }
            if edges.len() >= MAX_EDGES {
                return Err(too_large());
            }
        }
        // Listing each edge under its far end leaves every list sorted.
        Ok(Self { neighbours: Lists::new(n, edges.into_iter()), sizes })
    }

    pub fn neighbours(&self, block: u32) -> &[u32] {
        self.neighbours.of(block as usize)
    }

    /// Roughly how many floating-point operations of a factorization take as long as dissecting.
    pub fn dissection_cost(&self) -> f64 {
        2.5e4 * self.sizes.len() as f64 + 5e3 * self.neighbours.items().len() as f64
    }

    /// The blocks in an order of approximate minimum degree.
    pub fn minimum_degree(&self) -> Result<Vec<u32>> {
        let n = self.sizes.len();
        let mut order = vec![0u32; n];
        let mut inverse = vec![0u32; n];
        let matrix = SymbolicSparseColMatRef::new_checked(
            n,
            n,
            self.neighbours.starts(),
            None,
            self.neighbours.items(),
        );
        let mut memory =
            MemBuffer::try_new(amd::order_scratch::<u32>(n, self.neighbours.items().len()))
                .map_err(|_| too_large())?;
        amd::order(
            &mut order,
            &mut inverse,
            matrix,
            amd::Control::default(),
            MemStack::new(&mut memory),
        )
        .map_err(|_| too_large())?;
        Ok(order)
    }

    /// The blocks in an order of nested dissection. METIS itself orders a little better, but takes
    /// over the process's SIGTERM handler and its random generator while it runs.
    pub fn nested_dissection(&self) -> Result<Vec<u32>> {
        // Blocks with very many neighbours go last in any case, and those that have no others first.
        // Both would only slow the partitioning down.
        let n = self.sizes.len() as u32;
        let is_hub = |block: u32| self.neighbours(block).len() > 40.max(10 * n.isqrt() as usize);
        let others =
            |block: u32| self.neighbours(block).iter().filter(move |&&other| !is_hub(other));
        let (hubs, rest): (Vec<u32>, Vec<u32>) = (0..n).partition(|&block| is_hub(block));
        let (mut order, inner): (Vec<u32>, Vec<u32>) =
            rest.into_iter().partition(|&block| others(block).next().is_none());
        let mut starts = vec![0];
        let mut neighbours = Vec::new();
        for &block in &inner {
            neighbours
                .extend(others(block).map(|other| inner.partition_point(|b| b < other) as i32));
            starts.push(neighbours.len() as i32);
        }
        let graph = CscPattern::new(inner.len(), &starts, &neighbours).ok_or_else(too_large)?;
        let options = MetisOptions { niparts: 2, fm_passes: 4, ..Default::default() };
        let (places, ..) = metis_order_full(&graph, &options).map_err(|_| too_large())?;
        order.extend(places.into_iter().map(|place| inner[place as usize]).chain(hubs));
        Ok(order)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use piazzi_base::disjoint_sets::DisjointSets;

    /// The last blocks of a dissection are a separator. As many at the end of minimum degree cut nothing off.
    #[test]
    fn dissecting_a_large_grid_ends_with_a_short_separator() {
        const SIDE: u32 = 60;
        let mut edges = Lists::default();
        for node in 0..SIDE * SIDE {
            edges.push([node, if (node + 1) % SIDE == 0 { node } else { node + 1 }]);
            edges.push([node, if node + SIDE < SIDE * SIDE { node + SIDE } else { node }]);
        }
        let graph = BlockGraph::of_cliques(vec![1; (SIDE * SIDE) as usize], &edges).unwrap();
        let largest_piece = |order: Vec<u32>| {
            let separator = &order[order.len() - 5 * SIDE as usize / 4..];
            let mut pieces = DisjointSets::new(order.len());
            for edge in edges.items().chunks(2) {
                if !edge.iter().any(|node| separator.contains(node)) {
                    pieces.join(edge[0], edge[1]);
                }
            }
            let mut sizes = vec![0; order.len()];
            (0..SIDE * SIDE).for_each(|node| sizes[pieces.find(node) as usize] += 1);
            sizes.into_iter().max().unwrap()
        };
        let limit = 2 * SIDE * SIDE / 3;
        assert!(largest_piece(graph.nested_dissection().unwrap()) < limit);
        assert!(largest_piece(graph.minimum_degree().unwrap()) > limit);
    }
}
