//! A Schur complement as a sum of contributions, one from each part of a problem.
//!
//! A part's columns are its leading blocks, its other private blocks, and the shared blocks that it uses. It
//! eliminates the first kind. The *reduced system* has the second kind of all parts, and then all shared blocks.

use super::assembler::{Assembler, Keep};
use super::elimination::Sweep;
use crate::cholesky::{Factor, Factorization, Symbolic};
use crate::matrix::jacobian::Jacobian;
use crate::matrix::structure::Structure;
use crate::matrix::symmetric::{BlockDiagonal, PatternBuilder, SymmetricMatrix};
use crate::options::{
    LinearOptions, LinearSolverOrderingType, LinearSolverType, PreconditionerType,
};
use crate::solvers::conjugate_gradients::conjugate_gradients;
use crate::solvers::direct::plan_factor;
use crate::solvers::solver::{Solved, check_dense_size};
use piazzi_base::error::Result;
use piazzi_base::memory::Buffer;
use piazzi_base::threads::Team;
use piazzi_base::vectors::{add_scaled, dot};

/// One part's side.
pub struct SchurContribution(Assembler);

impl SchurContribution {
    /// With a preconditioner, only the blocks of that are formed.
    pub fn new(
        team: &Team,
        structure: &Structure,
        preconditioner: Option<PreconditionerType>,
    ) -> Result<Self> {
        let keep = match preconditioner {
            None => Keep::All,
            Some(PreconditionerType::Jacobi) => Keep::DiagonalBeforeElimination,
            Some(_) => Keep::Diagonal,
        };
        Assembler::new(team, structure, true, keep).map(Self)
    }

    pub fn num_values(&self) -> usize {
        self.0.matrix.pattern.len
    }

    /// The row, the column and the offset of each block of its matrix.
    pub fn blocks(&self) -> Vec<f64> {
        let blocks = self.0.matrix.pattern.blocks.iter();
        blocks.flat_map(|block| [block.row, block.column, block.offset].map(f64::from)).collect()
    }

    /// Its right side, its damping and its matrix, one after another, unless elimination fails.
    pub fn reduce(
        &mut self,
        team: &Team,
        jacobian: Jacobian,
        damping: &[f64],
        gradient: &[f64],
    ) -> Result<Option<Vec<f64>>> {
        let right_side = self.0.assemble(team, jacobian, damping, gradient)?;
        Ok(right_side.map(|right_side| {
            let damping = &damping[damping.len() - right_side.len()..];
            [&right_side, damping, &self.0.matrix.values].concat()
        }))
    }

    /// The products and the back substitution for the last reduction.
    pub fn sweep<'a>(&'a self, team: &'a Team, jacobian: Jacobian<'a>) -> Sweep<'a> {
        Sweep { team, jacobian, inverses: &self.0.inverses }
    }
}

/// Where a contribution goes in the reduced system.
pub struct ContributionShape<'a> {
    /// For each of its column blocks, that of the reduced system. They ascend.
    pub columns: &'a [u32],
    /// As [`SchurContribution::blocks`] gives them.
    pub blocks: &'a [f64],
}

/// A run of values of a contribution's matrix, and its place in the sum.
struct Transfer {
    from: usize,
    to: usize,
    len: usize,
}

enum Method {
    Direct(Box<dyn Factorization>),
    Iterative(BlockDiagonal),
    /// The system is not solved, but inverted.
    None,
}

/// The sum of the contributions.
pub struct ReducedSystem {
    options: LinearOptions,
    matrix: SymmetricMatrix,
    right_side: Vec<f64>,
    damping: Vec<f64>,
    /// For each part: the place of each of its unknowns, and of the values of its matrix.
    unknowns: Vec<Vec<usize>>,
    transfers: Vec<Vec<Transfer>>,
    method: Method,
}

/// The covariance of the shared blocks, in their tangent spaces.
#[derive(Default)]
pub struct SharedCovariance {
    /// That of each block by itself, one after another.
    pub marginals: Vec<f64>,
    /// The whole matrix, unless it is large.
    pub matrix: Option<Vec<f64>>,
}

impl ReducedSystem {
    /// `sizes` are those of its blocks.
    pub fn new(sizes: &[usize], contributions: &[ContributionShape]) -> Result<Self> {
        let mut builder = PatternBuilder::new(sizes);
        let mut transfers = Vec::new();
        for ContributionShape { columns, blocks } in contributions {
            let transfer = |&[row, column, offset]: &[f64; 3]| {
                let row = columns[row as usize];
                let column = columns[column as usize];
                let len =
                    crate::matrix::kernels::tiled_len(sizes[row as usize], sizes[column as usize]);
                Transfer { from: offset as usize, to: builder.offset(row, column) as usize, len }
            };
            transfers.push(blocks.as_chunks().0.iter().map(transfer).collect());
            builder.check_size()?;
        }
        let pattern = builder.finish()?;
        let unknowns_of = |contribution: &ContributionShape| {
            contribution.columns.iter().flat_map(|&block| pattern.range(block)).collect()
        };
        Ok(Self {
            options: LinearOptions::default(),
            unknowns: contributions.iter().map(unknowns_of).collect(),
            transfers,
            right_side: vec![0.0; pattern.dimension()],
            damping: vec![0.0; pattern.dimension()],
            matrix: SymmetricMatrix {
                values: Buffer::zeroed(pattern.len, "the reduced system")?,
                pattern,
            },
            method: Method::None,
        })
    }

    /// Readies it for [`ReducedSystem::solve`], and returns the solver and the ordering that it will use.
    pub fn plan(
        &mut self,
        team: &Team,
        options: &LinearOptions,
    ) -> Result<(LinearSolverType, Option<LinearSolverOrderingType>)> {
        use LinearSolverType::{DenseSchur, IterativeSchur, SparseSchur};
        self.options = options.clone();
        let pattern = &self.matrix.pattern;
        if options.solver == IterativeSchur {
            let sizes = pattern.starts.windows(2).map(|ends| ends[1] - ends[0]);
            self.method = Method::Iterative(BlockDiagonal::new(sizes)?);
            return Ok((IterativeSchur, None));
        }
        if options.solver == DenseSchur {
            check_dense_size(pattern.dimension(), DenseSchur, "SPARSE_SCHUR")?;
        }
        let factor = plan_factor(team, &self.matrix, &[], options, options.solver == DenseSchur)?;
        let ordering = factor.ordering();
        self.method = Method::Direct(factor);
        Ok((if ordering.is_none() { DenseSchur } else { SparseSchur }, ordering))
    }

    pub fn dimension(&self) -> usize {
        self.right_side.len()
    }

    /// Adds up what [`SchurContribution::reduce`] gave, in the order of the parts. `gradient` and `damping` are those of the
    /// shared blocks.
    pub fn assemble(&mut self, contributions: &[&[f64]], gradient: &[f64], damping: &[f64]) {
        self.matrix.values.fill(0.0);
        for (total, shared) in [(&mut self.right_side, gradient), (&mut self.damping, damping)] {
            let (private, rest) =
                total.split_at_mut(self.matrix.pattern.dimension() - shared.len());
            private.fill(0.0);
            rest.copy_from_slice(shared);
        }
        for ((contribution, unknowns), transfers) in
            contributions.iter().zip(&self.unknowns).zip(&self.transfers)
        {
            let (vectors, values) = contribution.split_at(2 * unknowns.len());
            for (own, &unknown) in unknowns.iter().enumerate() {
                self.right_side[unknown] += vectors[own];
                self.damping[unknown] += vectors[unknowns.len() + own];
            }
            for &Transfer { from, to, len } in transfers {
                add_scaled(&mut self.matrix.values[to..], 1.0, &values[from..][..len]);
            }
        }
    }

    /// Each part's entries of a vector.
    pub fn split(&self, x: &[f64]) -> Vec<Vec<f64>> {
        self.unknowns
            .iter()
            .map(|unknowns| unknowns.iter().map(|&unknown| x[unknown]).collect())
            .collect()
    }

    /// Solves the assembled system. `multiply` asks each part for the product of its contribution with its entries.
    pub fn solve(
        &mut self,
        team: &Team,
        mut multiply: impl FnMut(Vec<Vec<f64>>) -> Result<Vec<Vec<f64>>>,
        x: &mut [f64],
    ) -> Result<Option<Solved>> {
        let is_definite = match &mut self.method {
            Method::Direct(factor) => {
                if !factor.factorize(team, &self.matrix, &self.damping) {
                    return Ok(None);
                }
                x.copy_from_slice(&self.right_side);
                factor.solve(team, x);
                return Ok(Some(Solved::EXACTLY));
            }
            Method::Iterative(blocks) => {
                blocks.load(&self.matrix);
                blocks.invert(&self.damping)
            }
            Method::None => false,
        };
        let (Method::Iterative(blocks), true) = (&self.method, is_definite) else {
            return Ok(None);
        };
        let product = |x: &[f64], y: &mut [f64]| {
            (0..x.len()).for_each(|i| y[i] = self.damping[i] * x[i]);
            for (product, unknowns) in multiply(self.split(x))?.iter().zip(&self.unknowns) {
                unknowns.iter().zip(product).for_each(|(&unknown, value)| y[unknown] += value);
            }
            Ok(())
        };
        let precondition = |x: &mut [f64]| {
            blocks.solve(team, x);
            Ok(())
        };
        x.fill(0.0);
        let iterations = conjugate_gradients(
            &self.options,
            product,
            precondition,
            self.right_side.clone(),
            0.0,
            x,
        )?;
        Ok(iterations.map(|iterations| Solved { iterations, is_balanced: false }))
    }

    /// Inverts the assembled system on the shared blocks, whose columns of the Jacobian have the squared norms
    /// `squares`. Returns `None` if some direction of them has a scaled curvature below `least_curvature`.
    pub fn covariance(
        &self,
        team: &Team,
        squares: &[f64],
        least_curvature: f64,
    ) -> Result<Option<SharedCovariance>> {
        /// The whole matrix of this many unknowns takes 32 MB, and as many solves.
        const MAX_WHOLE: usize = 2000;
        /// Each multiplies the weight of a free direction by many digits.
        const INVERSE_ITERATIONS: usize = 4;
        let pattern = &self.matrix.pattern;
        let first = self.dimension() - squares.len();
        let mut factor =
            Factor::<f64>::new(Symbolic::sparse(pattern, &[], Default::default())?, pattern, team)?;
        if !factor.factorize(team, &self.matrix, &self.damping) {
            return Ok(None);
        }
        let solve = |shared: &[f64]| {
            let mut x = [&vec![0.0; first], shared].concat();
            factor.solve(team, &mut x);
            x.split_off(first)
        };

        // With the norms N on a diagonal, the largest eigenvalue of N S⁻¹ N is the inverse of the least curvature.
        let mut random = fastrand::Rng::with_seed(0);
        let mut direction: Vec<f64> = squares.iter().map(|_| random.f64() - 0.5).collect();
        let scaled = |vector: &[f64], factor: f64| -> Vec<f64> {
            vector
                .iter()
                .zip(squares)
                .map(|(entry, square)| factor * entry * square.sqrt())
                .collect()
        };
        for _ in 0..INVERSE_ITERATIONS {
            let length = dot(&direction, &direction).sqrt();
            direction = scaled(&solve(&scaled(&direction, 1.0 / length)), 1.0);
        }
        let eigenvalue = dot(&direction, &direction).sqrt();
        if eigenvalue.is_nan() || eigenvalue * least_curvature > 1.0 {
            return Ok(None);
        }

        let inverse = factor.selected_inverse(team)?;
        let mut marginals = Vec::new();
        for ends in pattern.starts.windows(2).filter(|ends| ends[0] >= first) {
            let pairs = (ends[0]..ends[1]).flat_map(|i| (ends[0]..ends[1]).map(move |j| (i, j)));
            marginals.extend(pairs.filter_map(|(i, j)| inverse.get(&factor, i, j)));
        }
        let column =
            |j: usize| solve(&Vec::from_iter((0..squares.len()).map(|i| f64::from(i == j))));
        let matrix =
            (squares.len() <= MAX_WHOLE).then(|| (0..squares.len()).flat_map(column).collect());
        Ok(Some(SharedCovariance { marginals, matrix }))
    }
}
