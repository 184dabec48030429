//! Sparse QR of `[J; √D]` by faer's multifrontal method, in our own column order.

use super::solver::{DampedProblem, LinearSolver, Solved, System};
use crate::cholesky::{Factor, Symbolic};
use crate::matrix::jacobian::Jacobian;
use crate::matrix::structure::Structure;
use crate::matrix::symmetric::{Pattern, PatternBuilder};
use crate::options::{LinearOptions, LinearSolverOrderingType, LinearSolverType};
use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::sparse::linalg::cholesky::supernodal::SupernodalLltRef;
use faer::sparse::linalg::qr::{self, supernodal};
use faer::sparse::{SparseColMatRef, SymbolicSparseRowMatRef};
use faer::{Conj, MatMut, Par};
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::{Buffer, out_of_memory, reserve, zeroed_vec};
use piazzi_base::threads::Team;
use piazzi_base::vectors::all_finite;

const PURPOSE: &str = "a sparse QR factorization; SPARSE_NORMAL_CHOLESKY needs less";

pub struct SparseQr {
    pattern: Pattern,
    /// The analysis of `JᵀJ`, whose Cholesky factor is `Rᵀ`.
    analysis: Symbolic,
    /// The permuted matrix by rows, with columns scaled to unit norm.
    row_starts: Vec<usize>,
    columns: Vec<usize>,
    values: Vec<f64>,
    /// For each entry of the Jacobian in its own order, its place in `values`.
    places: Vec<usize>,
    scale: Vec<f64>,
    symbolic: supernodal::SymbolicSupernodalQr<usize>,
    indices: [Vec<usize>; 4],
    /// `Rᵀ`, the Householder vectors and their coefficients.
    factors: [Buffer; 3],
    /// Whether the last Jacobian has a direction that it does not see, once that has been asked.
    is_singular: Option<bool>,
}

fn workspace(size: StackReq) -> Result<MemBuffer> {
    MemBuffer::try_new(size).map_err(|_| out_of_memory(size.size_bytes() as f64, PURPOSE))
}

fn too_large(error: impl std::fmt::Debug) -> Error {
    Error::TooLarge(format!("{error:?} in {PURPOSE}"))
}

impl SparseQr {
    pub fn new(structure: &Structure, options: &LinearOptions) -> Result<Self> {
        let mut builder = PatternBuilder::new(&structure.widths(0));
        for row in (0..structure.num_row_blocks()).map(|row| structure.row(row)) {
            for (k, &a) in row.blocks.iter().enumerate() {
                row.blocks[..k].iter().for_each(|&b| _ = builder.offset(a.min(b), a.max(b)));
            }
        }
        let pattern = builder.finish()?;
        let analysis = Symbolic::sparse(&pattern, &options.groups, options.ordering)?;

        let n = structure.num_columns();
        let mut row_starts = vec![0];
        let mut columns = Vec::new();
        let mut places = Vec::new();
        reserve(&mut columns, structure.num_values() + n, PURPOSE)?;
        reserve(&mut places, structure.num_values(), PURPOSE)?;
        for row in (0..structure.num_row_blocks()).map(|row| structure.row(row)) {
            let own = row.blocks.iter().flat_map(|&block| structure.column_range(block as usize));
            let permuted: Vec<usize> = own.map(|column| analysis.position(column)).collect();
            let mut sorted = permuted.clone();
            sorted.sort_unstable();
            for _ in 0..row.height {
                places.extend(
                    permuted.iter().map(|column| {
                        columns.len() + sorted.partition_point(|other| other < column)
                    }),
                );
                columns.extend(&sorted);
                row_starts.push(columns.len());
            }
        }
        for column in 0..n {
            columns.push(analysis.position(column));
            row_starts.push(columns.len());
        }

        let symbolic = analyze(SymbolicSparseRowMatRef::new_checked(
            row_starts.len() - 1,
            n,
            &row_starts,
            None,
            &columns,
        ))?;
        let householder = symbolic.householder();
        let blocks = householder.len_householder_row_idx() + householder.n_supernodes();
        let index_list = |len| zeroed_vec(len, PURPOSE);
        let indices = [
            index_list(householder.len_householder_row_idx())?,
            index_list(blocks)?,
            index_list(blocks)?,
            index_list(blocks)?,
        ];
        let buffer = |len| Buffer::zeroed(len, PURPOSE);
        let factors = [
            buffer(symbolic.R_adjoint().len_val())?,
            buffer(householder.len_householder_val())?,
            buffer(householder.len_tau_val())?,
        ];
        let values = zeroed_vec(columns.len(), PURPOSE)?;
        Ok(Self {
            pattern,
            analysis,
            row_starts,
            columns,
            values,
            places,
            scale: vec![0.0; n],
            symbolic,
            indices,
            factors,
            is_singular: None,
        })
    }

    /// The least entry that the damping adds to a column of unit norm. faer skips a column whose
    /// remainder is below 16 ε times the rows of its front, which misaligns R. This rules that out.
    pub fn ridge(&self) -> f64 {
        let rows = self.row_starts.len() - 1;
        (20.0 * f64::EPSILON * rows as f64).max(1e-11)
    }

    /// Factorizes, and solves in place for `right_side` if there is one.
    fn factorize(
        &mut self,
        jacobian: Jacobian,
        damping: &[f64],
        right_side: Option<&mut [f64]>,
    ) -> Result<()> {
        let n = damping.len();
        let m = self.row_starts.len() - 1;
        self.scale.copy_from_slice(damping);
        jacobian.for_entries(|_, column, value| self.scale[column] += value * value)?;
        self.scale
            .iter_mut()
            .for_each(|scale| *scale = if *scale > 0.0 { scale.sqrt().recip() } else { 1.0 });
        let mut places = self.places.iter();
        jacobian.for_entries(|_, column, value| {
            self.values[places.next().copied().unwrap_or_default()] = value * self.scale[column]
        })?;
        let floor = self.ridge();
        let diagonal = self.values[self.places.len()..].iter_mut();
        diagonal
            .zip(damping.iter().zip(&self.scale))
            .for_each(|(entry, (damping, scale))| *entry = (damping.sqrt() * scale).max(floor));

        let transposed =
            SymbolicSparseRowMatRef::new_checked(m, n, &self.row_starts, None, &self.columns)
                .transpose();
        let size = supernodal::factorize_supernodal_numeric_qr_scratch::<usize, f64>(
            &self.symbolic,
            Par::Seq,
            Default::default(),
        );
        let solve_size = self
            .symbolic
            .solve_in_place_scratch::<f64>(1, Par::Seq)
            .and(StackReq::new::<f64>(2 * m + 64));
        let mut memory = workspace(size.or(solve_size))?;
        let stack = MemStack::new(&mut memory);
        let [rows, block_sizes, heights, widths] = &mut self.indices;
        let [r, householder, tau] = &mut self.factors;
        let matrix = SparseColMatRef::new(transposed, &self.values);
        let factorization = supernodal::factorize_supernodal_numeric_qr(
            rows,
            block_sizes,
            heights,
            widths,
            r,
            householder,
            tau,
            matrix,
            None,
            &self.symbolic,
            Par::Seq,
            stack,
            Default::default(),
        );
        if let Some(right_side) = right_side {
            factorization.solve_in_place_with_conj(
                Conj::No,
                MatMut::from_column_major_slice_mut(right_side, m, 1),
                Par::Seq,
                stack,
            );
        }
        Ok(())
    }

    /// The system's damping, raised where a singular Jacobian would otherwise get a step along its null space.
    /// This factorization cannot pivot, and so cannot leave that space out as the dense one does.
    fn safe_damping(&mut self, system: &System) -> Result<Vec<f64>> {
        let DampedProblem { damping, scale, resolution, .. } = system.problem;
        self.is_singular.take_if(|_| system.is_new);
        let mut floors = vec![0.0; damping.len()];
        // An error σ in the Jacobian gives the step σ r / λ, and σ is far below the resolution.
        system
            .jacobian
            .for_entries(|_, column, value| floors[column] += resolution * value * value)?;
        if damping.iter().zip(&floors).all(|(damping, floor)| damping >= floor) {
            return Ok(damping.to_vec());
        }
        if self.is_singular.is_none() {
            // A column that is empty or held takes no step anyway.
            let holds =
                |i: usize| if scale[i] == 0.0 || floors[i] == 0.0 { damping[i] } else { 0.0 };
            self.factorize(system.jacobian, &Vec::from_iter((0..damping.len()).map(holds)), None)?;
            // A null vector of n equal entries leaves a pivot of √n times the ridge.
            let limit = 2.0 * (damping.len() as f64).sqrt() * self.ridge();
            self.is_singular = Some(self.least_pivot() <= limit.max(resolution));
        }
        let raised = |(&damping, floor): (&f64, f64)| {
            if self.is_singular == Some(true) { damping.max(floor) } else { damping }
        };
        Ok(damping.iter().zip(floors).map(raised).collect())
    }

    /// The least magnitude on the diagonal of `R`.
    fn least_pivot(&self) -> f64 {
        let lower =
            SupernodalLltRef::<usize, f64>::new(self.symbolic.R_adjoint(), &self.factors[0]);
        let supernodes =
            (0..lower.symbolic().n_supernodes()).map(|index| lower.supernode(index).val());
        let pivots =
            supernodes.flat_map(|values| (0..values.ncols()).map(move |j| values[(j, j)].abs()));
        pivots.fold(f64::INFINITY, f64::min)
    }

    /// The Cholesky factor of `JᵀJ + diag(damping)`, computed without forming that matrix.
    pub fn into_factor(
        mut self,
        team: &Team,
        jacobian: Jacobian,
        damping: &[f64],
    ) -> Result<Factor<f64>> {
        self.factorize(jacobian, damping, None)?;
        let mut norms = vec![0.0; damping.len()];
        self.scale
            .iter()
            .enumerate()
            .for_each(|(column, scale)| norms[self.analysis.position(column)] = 1.0 / scale);
        let lower =
            SupernodalLltRef::<usize, f64>::new(self.symbolic.R_adjoint(), &self.factors[0]);
        let mut factor = Factor::new(self.analysis, &self.pattern, team)?;
        for supernode in (0..lower.symbolic().n_supernodes()).map(|index| lower.supernode(index)) {
            let start = supernode.start();
            let values = supernode.val();
            for j in 0..values.ncols() {
                let rows =
                    (start..start + values.ncols()).chain(supernode.pattern().iter().copied());
                factor.set_column(
                    start + j,
                    rows.enumerate().skip(j).map(|(i, row)| (row, values[(i, j)] * norms[row])),
                );
            }
        }
        Ok(factor)
    }
}

fn analyze(
    by_rows: SymbolicSparseRowMatRef<usize>,
) -> Result<supernodal::SymbolicSupernodalQr<usize>> {
    let m = by_rows.nrows();
    let n = by_rows.ncols();
    let by_columns = by_rows.to_col_major().map_err(too_large)?;
    let mut memory = workspace(StackReq::any_of(&[
        qr::col_etree_scratch::<usize>(m, n),
        qr::postorder_scratch::<usize>(n),
        qr::column_counts_aat_scratch::<usize>(n, m),
        supernodal::factorize_supernodal_symbolic_qr_scratch::<usize>(m, n),
    ]))?;
    let stack = MemStack::new(&mut memory);
    let mut parents = vec![0; n];
    let mut postorder = vec![0; n];
    let mut counts = vec![0; n];
    let mut first_columns = vec![0; m];
    let tree = qr::col_etree(by_columns.as_ref(), None, &mut parents, stack);
    qr::postorder(&mut postorder, tree, stack);
    qr::column_counts_ata(
        &mut counts,
        &mut first_columns,
        by_rows.transpose(),
        None,
        tree,
        &postorder,
        stack,
    );
    supernodal::factorize_supernodal_symbolic_qr(
        by_columns.as_ref(),
        None,
        first_columns,
        tree,
        &counts,
        stack,
        Default::default(),
    )
    .map_err(too_large)
}

impl LinearSolver for SparseQr {
    fn solve(&mut self, _: &Team, system: &System, x: &mut [f64]) -> Result<Option<Solved>> {
        let mut right_side = system.residuals.to_vec();
        if let Some(shift) = system.problem.shift {
            system.jacobian.add_product(shift, &mut right_side)?;
        }
        right_side.resize(self.row_starts.len() - 1, 0.0);
        let damping = self.safe_damping(system)?;
        self.factorize(system.jacobian, &damping, Some(&mut right_side))?;
        (0..x.len()).for_each(|column| {
            x[column] = right_side[self.analysis.position(column)] * self.scale[column]
        });
        Ok(all_finite(x).then_some(Solved::EXACTLY))
    }

    fn kind(&self) -> LinearSolverType {
        LinearSolverType::SparseQr
    }

    fn ordering(&self) -> Option<LinearSolverOrderingType> {
        self.analysis.ordering
    }
}
