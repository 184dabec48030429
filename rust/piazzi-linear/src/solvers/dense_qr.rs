//! The dense QR solver.

use super::solver::{LinearSolver, Solved, System, check_dense_size};
use crate::dense::triangle::Triangle;
use crate::matrix::jacobian::Jacobian;
use crate::matrix::structure::Structure;
use crate::options::LinearSolverType;
use piazzi_base::error::{Error, Result};
use piazzi_base::threads::Team;

/// Factorizes `[J r]` once, and then only a triangle and the damping for each step.
pub struct DenseQr {
    undamped: Triangle,
    damped: Triangle,
    scratch: Vec<f64>,
}

impl DenseQr {
    pub fn new(structure: &Structure) -> Result<Self> {
        check_dense_size(
            structure.num_columns(),
            LinearSolverType::DenseQr,
            "SPARSE_NORMAL_CHOLESKY or SPARSE_QR",
        )?;
        Ok(Self {
            undamped: Triangle::default(),
            damped: Triangle::new(structure.num_columns())?,
            scratch: Vec::new(),
        })
    }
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

impl LinearSolver for DenseQr {
    fn solve(&mut self, team: &Team, system: &System, x: &mut [f64]) -> Result<Option<Solved>> {
        if system.is_new {
            self.undamped = triangularize(team, system.jacobian, system.residuals)?;
        }
        let solved = self.damped.solve_damped(
            &self.undamped,
            system.damping,
            system.shift,
            x,
            &mut self.scratch,
        );
        Ok(solved.then_some(Solved::EXACTLY))
    }

    fn kind(&self) -> LinearSolverType {
        LinearSolverType::DenseQr
    }
}
