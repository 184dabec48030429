//! The solver for few unknowns and very many rows: the normal equations for as long as they are well
//! conditioned, and QR from then on.

use super::dense_qr::DenseQr;
use super::solver::{LinearSolver, Solved, System};
use crate::dense::gram::{Gram, SAFE_INFLATION};
use crate::matrix::structure::Structure;
use crate::options::LinearSolverType;
use piazzi_base::error::{Error, Result};
use piazzi_base::threads::Team;

pub struct Tall {
    gram: Gram,
    factor: Vec<f64>,
    qr: DenseQr,
    uses_qr: bool,
}

impl Tall {
    /// Below this many rows QR takes a few microseconds, and nothing is gained.
    pub const MIN_ROWS: usize = 2000;

    pub fn new(structure: &Structure) -> Result<Self> {
        let n = structure.num_columns();
        Ok(Self {
            gram: Gram::new(n)?,
            factor: vec![0.0; n * n],
            qr: DenseQr::new(structure)?,
            uses_qr: false,
        })
    }

    fn form_normal_equations(&mut self, team: &Team, system: &System) -> Result<()> {
        let structure = system.jacobian.structure;
        let sums = team.try_map(&structure.portions, |chunks| {
            let mut sum = Gram::new(structure.num_columns())?;
            let mut scratch = Vec::new();
            system.jacobian.for_chunks(chunks.clone(), |chunk, values| {
                sum.add_rows(structure.dense_rows(chunk, values, system.residuals), &mut scratch);
            })?;
            Ok::<_, Error>(sum)
        })?;
        self.gram.reset(structure.num_columns())?;
        sums.iter().for_each(|sum| self.gram.add(sum));
        Ok(())
    }
}

impl LinearSolver for Tall {
    fn restart(&mut self) {
        self.uses_qr = false;
    }

    fn solve(&mut self, team: &Team, system: &System, x: &mut [f64]) -> Result<Option<Solved>> {
        if system.is_new && !self.uses_qr {
            self.form_normal_equations(team, system)?;
            // Damping would hide the ill conditioning until the steps that need the digits.
            self.uses_qr = !self.gram.invert(SAFE_INFLATION, &mut self.factor);
        }
        if self.uses_qr {
            return self.qr.solve(team, system, x);
        }
        let is_solved =
            self.gram.solve(system.damping, system.gradient, f64::INFINITY, &mut self.factor, x);
        Ok(is_solved.then_some(Solved::EXACTLY))
    }

    fn kind(&self) -> LinearSolverType {
        if self.uses_qr { LinearSolverType::DenseQr } else { LinearSolverType::DenseNormalCholesky }
    }
}
