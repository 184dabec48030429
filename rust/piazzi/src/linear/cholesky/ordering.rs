//! Fill-reducing orderings of the graph of blocks.

use crate::error::{Error, Result};
use crate::linear::symmetric::Pattern;
use crate::runtime::threads::Exclusive;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;

/// Each block's neighbours, and its size.
pub(super) struct Graph {
    starts: Vec<u32>,
    neighbours: Vec<u32>,
    pub sizes: Vec<usize>,
}

fn too_large() -> Error {
    Error::TooLarge(
        "the normal equations are too large to order; use ITERATIVE_SCHUR or CGNR".into(),
    )
}

impl Graph {
    pub fn new(pattern: &Pattern) -> Result<Self> {
        if pattern.blocks.len() >= 1 << 29 {
            return Err(too_large());
        }
        let n = pattern.num_block_rows();
        let edges = || {
            pattern
                .blocks
                .iter()
                .filter(|block| block.row != block.column)
                .flat_map(|block| [(block.row, block.column), (block.column, block.row)])
        };
        let mut starts = vec![0u32; n + 1];
        edges().for_each(|(from, _)| starts[from as usize + 1] += 1);
        (0..n).for_each(|block| starts[block + 1] += starts[block]);
        let (mut next, mut neighbours) = (starts.clone(), vec![0; starts[n] as usize]);
        for (from, to) in edges() {
            neighbours[next[from as usize] as usize] = to;
            next[from as usize] += 1;
        }
        starts
            .windows(2)
            .for_each(|ends| neighbours[ends[0] as usize..ends[1] as usize].sort_unstable());
        Ok(Self {
            starts,
            neighbours,
            sizes: (0..n as u32).map(|block| pattern.range(block).len()).collect(),
        })
    }

    pub fn neighbours(&self, block: u32) -> &[u32] {
        &self.neighbours
            [self.starts[block as usize] as usize..self.starts[block as usize + 1] as usize]
    }

    /// Roughly how many floating-point operations of a factorization take as long as dissecting.
    pub fn dissection_cost(&self) -> f64 {
        2.5e4 * self.sizes.len() as f64 + 5e3 * self.neighbours.len() as f64
    }

    /// The blocks in an order of approximate minimum degree.
    pub fn minimum_degree(&self) -> Result<Vec<u32>> {
        let n = self.sizes.len();
        let (mut order, mut inverse) = (vec![0u32; n], vec![0u32; n]);
        let matrix =
            SymbolicSparseColMatRef::new_checked(n, n, &self.starts, None, &self.neighbours);
        let mut memory = MemBuffer::try_new(amd::order_scratch::<u32>(n, self.neighbours.len()))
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

    /// The blocks in an order of nested dissection.
    pub fn nested_dissection(&self) -> Result<Vec<u32>> {
        // METIS draws from the C library's one random generator, which it seeds on entry.
        static METIS: Exclusive = Exclusive::new();
        let n = self.sizes.len();
        if self.neighbours.is_empty() {
            return Ok((0..n as u32).collect());
        }
        let signed =
            |list: &[u32]| -> Vec<i32> { list.iter().map(|&entry| entry as i32).collect() };
        let (mut count, mut starts, mut neighbours) =
            (n as i32, signed(&self.starts), signed(&self.neighbours));
        let (mut order, mut inverse, none) = (vec![0i32; n], vec![0i32; n], std::ptr::null_mut());
        // SAFETY: the arrays are a symmetric graph without loops in METIS's format, with 32-bit
        // indices that `Graph::new` keeps in range. Null means no weights and default options.
        let status = METIS.with(|| unsafe {
            metis_sys::METIS_NodeND(
                &mut count,
                starts.as_mut_ptr(),
                neighbours.as_mut_ptr(),
                none,
                none,
                order.as_mut_ptr(),
                inverse.as_mut_ptr(),
            )
        });
        if status != metis_sys::rstatus_et_METIS_OK {
            return Err(too_large());
        }
        Ok(order.into_iter().map(|block| block as u32).collect())
    }
}
