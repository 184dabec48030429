//! The choice among the linear solvers.

use super::dense::Dense;
use super::direct::{Direct, DynamicSparsity};
use super::iterative::Iterative;
use super::solver::LinearSolver;
use super::sparse_qr::SparseQr;
use crate::matrix::structure::Structure;
use crate::options::{LinearOptions, LinearSolverType};
use piazzi_base::error::Result;
use piazzi_base::threads::Team;

/// Plans a solver. `AUTO` eliminates the structure's leading blocks, if it has any.
pub fn create_solver(
    team: &Team,
    structure: &Structure,
    options: &LinearOptions,
) -> Result<Box<dyn LinearSolver>> {
    use LinearSolverType::*;
    let n = structure.num_columns();
    // QR is the safest, and for few unknowns costs little more than reading the Jacobian.
    let qr_work = (structure.num_rows() + n) as f64 * (n as f64).powi(2);
    let qr_is_cheap = qr_work < (30.0 * structure.num_values() as f64).max(1e6);
    let wants_cholesky = options.mixed_precision
        || options.refinement_iterations > 0
        || !options.groups.is_empty()
        || options.wants_sparse_factor();
    Ok(match options.solver {
        Auto | SparseNormalCholesky if options.dynamic_sparsity => {
            Box::new(DynamicSparsity::new(options))
        }
        Auto if qr_is_cheap && !wants_cholesky && structure.num_leading() == 0 => {
            let is_tall = structure.num_rows() >= Dense::MIN_NORMAL_ROWS;
            Box::new(Dense::new(structure, if is_tall { Auto } else { DenseQr })?)
        }
        DenseQr => Box::new(Dense::new(structure, DenseQr)?),
        SparseQr => Box::new(self::SparseQr::new(structure, options)?),
        IterativeSchur | Cgnr => Box::new(Iterative::new(team, structure, options)?),
        _ => Box::new(Direct::new(team, structure, options)?),
    })
}
