//! The four Cholesky solvers: with or without elimination, into a dense or a sparse factor.

use super::solver::{LinearSolver, Solved, System, check_dense_size};
use crate::cholesky::{Factor, Factorization, FaerFactor, Symbolic};
use crate::matrix::builder::StructureBuilder;
use crate::matrix::jacobian::Jacobian;
use crate::matrix::structure::Structure;
use crate::matrix::symmetric::SymmetricMatrix;
use crate::options::{
    LinearOptions, LinearSolverOrderingType, LinearSolverType, SparseLinearAlgebraLibraryType,
};
use crate::schur::assembler::{Assembler, Keep};
use crate::schur::elimination::Sweep;
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_base::vectors::add_scaled;

pub struct Direct {
    kind: LinearSolverType,
    assembler: Assembler,
    factor: Box<dyn Factorization>,
    is_double: bool,
    refinement_iterations: usize,
}

impl Direct {
    pub fn new(team: &Team, structure: &Structure, options: &LinearOptions) -> Result<Self> {
        use LinearSolverType::*;
        let eliminate =
            options.solver.is_schur() || (options.solver == Auto && structure.num_leading() > 0);
        let first = if eliminate { structure.num_leading() } else { 0 };
        let size = structure.num_columns() - structure.column_start(first);
        let (dense_kind, sparse_kind) = if eliminate {
            (DenseSchur, SparseSchur)
        } else {
            (DenseNormalCholesky, SparseNormalCholesky)
        };
        if options.solver == dense_kind {
            check_dense_size(size, dense_kind, &sparse_kind.to_string())?;
        }
        let assembler = Assembler::new(team, structure, eliminate, Keep::All)?;
        let groups = options.groups.get(first..).unwrap_or_default();
        let factor =
            plan_factor(team, &assembler.matrix, groups, options, options.solver == dense_kind)?;
        let dense = factor.ordering().is_none();
        Ok(Self {
            kind: if dense { dense_kind } else { sparse_kind },
            assembler,
            factor,
            is_double: !options.mixed_precision,
            refinement_iterations: options.refinement_iterations,
        })
    }
}

/// The factor that the options ask for. With `AUTO` it is dense where a sparse one would gain nothing.
pub fn plan_factor(
    team: &Team,
    matrix: &SymmetricMatrix,
    groups: &[usize],
    options: &LinearOptions,
    must_be_dense: bool,
) -> Result<Box<dyn Factorization>> {
    let pattern = &matrix.pattern;
    // Fill-in makes the factor of a matrix that is half full all but dense.
    let is_full = 4 * pattern.blocks.len() >= pattern.num_block_rows().pow(2);
    let may_be_dense = options.solver == LinearSolverType::Auto && !options.wants_sparse_factor();
    let symbolic = match must_be_dense || (may_be_dense && is_full) {
        true => Symbolic::dense(pattern, groups),
        false => Symbolic::sparse(pattern, groups, options.ordering)?,
    };
    Ok(match options.library {
        SparseLinearAlgebraLibraryType::Faer => Box::new(FaerFactor::new(&symbolic, matrix)?),
        _ if options.mixed_precision => Box::new(Factor::<f32>::new(symbolic, pattern, team)?),
        _ => Box::new(Factor::<f64>::new(symbolic, pattern, team)?),
    })
}

impl LinearSolver for Direct {
    fn solve(&mut self, team: &Team, system: &System, x: &mut [f64]) -> Result<Option<Solved>> {
        // Without elimination the matrix does not depend on the damping.
        let right_side = if system.is_new || self.assembler.num_eliminated() > 0 {
            self.assembler.assemble(
                team,
                system.jacobian,
                system.problem.damping,
                system.problem.gradient,
            )?
        } else {
            Some(system.problem.gradient.to_vec())
        };
        let Some(right_side) = right_side else { return Ok(None) };
        let matrix = &self.assembler.matrix;
        let damping = &system.problem.damping[x.len() - right_side.len()..];
        let mut reduced = right_side.clone();
        if !self.factor.factorize_and_solve(team, matrix, damping, &mut reduced) {
            return Ok(None);
        }
        for _ in 0..self.refinement_iterations {
            let mut excess = vec![0.0; reduced.len()];
            matrix.multiply(team, damping, &reduced, &mut excess);
            add_scaled(&mut excess, -1.0, &right_side);
            self.factor.solve(team, &mut excess);
            add_scaled(&mut reduced, -1.0, &excess);
        }
        Sweep { team, jacobian: system.jacobian, inverses: &self.assembler.inverses }
            .back_substitute(system.problem.gradient, &reduced, x)?;
        Ok(Some(Solved { iterations: 1, is_balanced: self.is_double }))
    }

    fn kind(&self) -> LinearSolverType {
        self.kind
    }

    fn ordering(&self) -> Option<LinearSolverOrderingType> {
        self.factor.ordering()
    }
}

/// Sparse Cholesky on the entries that are not zero right now, analyzed anew for each Jacobian.
pub struct DynamicSparsity {
    options: LinearOptions,
    current: Option<(Structure, Vec<f64>, Box<dyn LinearSolver>)>,
}

impl DynamicSparsity {
    pub fn new(options: &LinearOptions) -> Self {
        let options = LinearOptions {
            solver: LinearSolverType::SparseNormalCholesky,
            dynamic_sparsity: false,
            ..options.clone()
        };
        Self { options, current: None }
    }

    fn analyze(
        &self,
        team: &Team,
        jacobian: Jacobian,
    ) -> Result<(Structure, Vec<f64>, Box<dyn LinearSolver>)> {
        let whole = jacobian.structure;
        let mut lengths = vec![0; whole.num_rows()];
        let mut columns = Vec::new();
        let mut values = Vec::new();
        jacobian.for_entries(|row, column, value| {
            if value != 0.0 {
                lengths[row] += 1;
                columns.push(column as u32);
                values.push(value);
            }
        })?;
        let mut builder = StructureBuilder::new(
            vec![1; whole.num_columns()],
            0,
            lengths.len(),
            columns.len(),
            whole.portions.len(),
        )?;
        let mut rest = &columns[..];
        lengths
            .iter()
            .try_for_each(|&len| builder.push(1, rest.split_off(..len).unwrap_or_default()))?;
        let structure = builder.finish();
        let groups = (self.options.groups.iter().zip(whole.widths(0)))
            .flat_map(|(&group, width)| vec![group; width])
            .collect();
        let solver = Box::new(Direct::new(
            team,
            &structure,
            &LinearOptions { groups, ..self.options.clone() },
        )?);
        Ok((structure, values, solver))
    }
}

impl LinearSolver for DynamicSparsity {
    fn solve(&mut self, team: &Team, system: &System, x: &mut [f64]) -> Result<Option<Solved>> {
        let current = match self.current.take().filter(|_| !system.is_new) {
            Some(current) => current,
            None => self.analyze(team, system.jacobian)?,
        };
        let (structure, values, solver) = self.current.insert(current);
        solver.solve(team, &System { jacobian: Jacobian::stored(structure, values), ..*system }, x)
    }

    fn kind(&self) -> LinearSolverType {
        LinearSolverType::SparseNormalCholesky
    }

    fn ordering(&self) -> Option<LinearSolverOrderingType> {
        self.current.as_ref()?.2.ordering()
    }
}
