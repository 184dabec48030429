//! faer's sparse Cholesky factorization, in our order of elimination.

use super::factorization::Factorization;
use super::symbolic::Symbolic;
use crate::matrix::symmetric::{Pattern, SymmetricMatrix};
use crate::options::LinearSolverOrderingType;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::{
    LltRef, SymbolicCholesky, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, MatMut, Par, Side};
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::{Buffer, out_of_memory, zeroed_vec};
use piazzi_base::threads::Team;

const PURPOSE: &str = "faer's Cholesky factor; ITERATIVE_SCHUR and CGNR need none";

pub struct FaerFactor {
    ordering: Option<LinearSolverOrderingType>,
    /// The place of each unknown in the order of elimination.
    positions: Vec<usize>,
    /// The upper triangle of the permuted matrix, by columns.
    starts: Vec<usize>,
    rows: Vec<usize>,
    values: Vec<f64>,
    symbolic: SymbolicCholesky<usize>,
    factor: Buffer,
    workspace: MemBuffer,
}

/// Calls `visit(row, column, value)` for each entry of the upper triangle of the permuted, damped matrix.
fn for_entries(
    matrix: &SymmetricMatrix,
    damping: &[f64],
    positions: &[usize],
    mut visit: impl FnMut(usize, usize, f64),
) {
    let Pattern { starts, blocks, .. } = &matrix.pattern;
    for block in blocks {
        let top = starts[block.row as usize];
        let left = starts[block.column as usize];
        matrix.for_entries(block, |i, j, value| {
            let a = positions[top + i];
            let b = positions[left + j];
            if top + i < left + j {
                visit(a.min(b), a.max(b), value);
            } else if a == b {
                visit(a, a, value + damping[top + i]);
            }
        });
    }
}

impl FaerFactor {
    /// Only the order is taken from `analysis`.
    pub fn new(analysis: &Symbolic, matrix: &SymmetricMatrix) -> Result<Self> {
        let n = analysis.dimension();
        let positions: Vec<usize> = (0..n).map(|unknown| analysis.position(unknown)).collect();
        let damping = vec![0.0; n];
        let mut starts = vec![0; n + 1];
        for_entries(matrix, &damping, &positions, |_, column, _| starts[column + 1] += 1);
        (0..n).for_each(|column| starts[column + 1] += starts[column]);
        let mut rows = zeroed_vec(starts[n], PURPOSE)?;
        let mut next = starts.clone();
        for_entries(matrix, &damping, &positions, |row, column, _| {
            rows[next[column]] = row;
            next[column] += 1;
        });

        let structure = SymbolicSparseColMatRef::new_unsorted_checked(n, n, &starts, None, &rows);
        let symbolic = factorize_symbolic_cholesky(
            structure,
            Side::Upper,
            SymmetricOrdering::Identity,
            Default::default(),
        )
        .map_err(|error| Error::TooLarge(format!("{error:?} in {PURPOSE}")))?;
        let size = symbolic
            .factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default())
            .or(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq));
        Ok(Self {
            ordering: analysis.ordering,
            positions,
            values: zeroed_vec(rows.len(), PURPOSE)?,
            starts,
            rows,
            factor: Buffer::zeroed(symbolic.len_val(), PURPOSE)?,
            workspace: MemBuffer::try_new(size)
                .map_err(|_| out_of_memory(size.size_bytes() as f64, PURPOSE))?,
            symbolic,
        })
    }
}

impl Factorization for FaerFactor {
    fn factorize(&mut self, _: &Team, matrix: &SymmetricMatrix, damping: &[f64]) -> bool {
        let n = self.positions.len();
        let mut next = self.starts.clone();
        for_entries(matrix, damping, &self.positions, |_, column, value| {
            self.values[next[column]] = value;
            next[column] += 1;
        });
        let structure =
            SymbolicSparseColMatRef::new_unsorted_checked(n, n, &self.starts, None, &self.rows);
        let outcome = self.symbolic.factorize_numeric_llt(
            &mut self.factor,
            SparseColMatRef::new(structure, &self.values),
            Side::Upper,
            Default::default(),
            Par::Seq,
            MemStack::new(&mut self.workspace),
            Default::default(),
        );
        outcome.is_ok()
    }

    fn solve(&mut self, _: &Team, b: &mut [f64]) {
        let mut permuted = vec![0.0; b.len()];
        self.positions.iter().zip(&*b).for_each(|(&position, &value)| permuted[position] = value);
        LltRef::new(&self.symbolic, &self.factor[..]).solve_in_place_with_conj(
            Conj::No,
            MatMut::from_column_major_slice_mut(&mut permuted, b.len(), 1),
            Par::Seq,
            MemStack::new(&mut self.workspace),
        );
        self.positions.iter().zip(b).for_each(|(&position, value)| *value = permuted[position]);
    }

    fn ordering(&self) -> Option<LinearSolverOrderingType> {
        self.ordering
    }
}
