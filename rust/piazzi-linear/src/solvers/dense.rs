//! The dense solver on a block-sparse Jacobian.

use super::solver::{LinearSolver, Solved, System, check_dense_size};
use crate::dense::gram::Gram;
use crate::dense::solver::{DenseForms, DenseSolver};
use crate::dense::triangle::Triangle;
use crate::matrix::jacobian::Jacobian;
use crate::matrix::structure::Structure;
use crate::options::LinearSolverType;
use piazzi_base::error::{Error, Result};
use piazzi_base::threads::Team;

/// Passes over `[J r]` once for each form that it needs, and then works on that form alone for each damping.
pub struct Dense {
    /// `DenseQr`, or `Auto` for the normal equations where those are accurate.
    kind: LinearSolverType,
    size: usize,
    solver: DenseSolver,
    gram: Option<Gram>,
    triangle: Option<Triangle>,
}

impl Dense {
    /// Below this many rows QR takes a few microseconds, and the normal equations gain nothing.
    pub const MIN_NORMAL_ROWS: usize = 2000;

    pub fn new(structure: &Structure, kind: LinearSolverType) -> Result<Self> {
        let size = structure.num_columns();
        check_dense_size(size, LinearSolverType::DenseQr, "SPARSE_NORMAL_CHOLESKY or SPARSE_QR")?;
        let mut dense =
            Self { kind, size, solver: DenseSolver::default(), gram: None, triangle: None };
        dense.solver.reserve(kind, size)?;
        dense.restart();
        Ok(dense)
    }
}

struct BlockForms<'a> {
    team: &'a Team,
    system: &'a System<'a>,
    gram: &'a mut Option<Gram>,
    triangle: &'a mut Option<Triangle>,
}

impl DenseForms for BlockForms<'_> {
    fn gram(&mut self) -> Result<&Gram> {
        let form = || normal_equations(self.team, self.system.jacobian, self.system.residuals);
        let gram = self.gram.take().map_or_else(form, Ok)?;
        Ok(self.gram.insert(gram))
    }

    fn triangle(&mut self) -> Result<&Triangle> {
        let form = || triangularize(self.team, self.system.jacobian, self.system.residuals);
        let triangle = self.triangle.take().map_or_else(form, Ok)?;
        Ok(self.triangle.insert(triangle))
    }
}

fn normal_equations(team: &Team, jacobian: Jacobian, residuals: &[f64]) -> Result<Gram> {
    let structure = jacobian.structure;
    let sums = team.try_map(&structure.portions, |chunks| {
        let mut sum = Gram::new(structure.num_columns())?;
        let mut scratch = Vec::new();
        jacobian.for_chunks(chunks.clone(), |chunk, values| {
            sum.add_rows(structure.dense_rows(chunk, values, residuals), &mut scratch);
        })?;
        Ok::<_, Error>(sum)
    })?;
    let mut total = Gram::new(structure.num_columns())?;
    sums.iter().for_each(|sum| total.add(sum));
    Ok(total)
}

/// The QR factorization of `[J r]`.
pub fn triangularize(team: &Team, jacobian: Jacobian, residuals: &[f64]) -> Result<Triangle> {
    let structure = jacobian.structure;
    let n = jacobian.structure.num_columns();
    // Merging two triangles costs as much as n rows, so only tall matrices are worth splitting.
    let whole = 0..structure.chunks.len();
    let portions = if structure.num_rows() > 4 * n * structure.portions.len() {
        &structure.portions[..]
    } else {
        std::slice::from_ref(&whole)
    };
    let mut triangles = team.try_map(portions, |chunks| {
        let mut triangle = Triangle::new(n)?;
        let mut scratch = Vec::new();
        jacobian.for_chunks(chunks.clone(), |chunk, values| {
            structure
                .dense_rows(chunk, values, residuals)
                .for_blocks(n, &mut scratch, |block| triangle.fold(block));
        })?;
        Ok::<_, Error>(triangle)
    })?;
    let mut total = triangles.remove(0);
    triangles.iter().for_each(|triangle| total.fold_triangle(triangle, None, &mut Vec::new()));
    Ok(total)
}

impl LinearSolver for Dense {
    fn restart(&mut self) {
        self.solver.reset(self.kind, self.size);
    }

    fn solve(&mut self, team: &Team, system: &System, x: &mut [f64]) -> Result<Option<Solved>> {
        if system.is_new {
            self.gram = None;
            self.triangle = None;
        }
        let mut forms =
            BlockForms { team, system, gram: &mut self.gram, triangle: &mut self.triangle };
        self.solver.solve(&mut forms, &system.problem, x)
    }

    fn kind(&self) -> LinearSolverType {
        self.solver.kind_used()
    }

    fn squares_the_jacobian(&self) -> bool {
        false
    }
}
