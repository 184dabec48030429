//! What the least cost would be without a residual block, or with one more, to first order.
//!
//! Let `Σ = (JᵀJ)⁻¹` over the blocks that are in use, and `H = Jᵢ Σ Jᵢᵀ` for block `i` with residuals `r`.
//! By the Woodbury identity (Cook and Weisberg, 1982):
//!
//! - Without a block that is in use, its residuals would be `e = (I - H)⁻¹ r`.
//! - With one that is not, they would be `e = (I + H)⁻¹ r`.
//!
//! In both cases the least sum of squares with the block exceeds the one without it by `rᵀe`.

use crate::program::{Linearization, ProgramEvaluator};
use nalgebra::{DMatrix, DVector};
use piazzi_base::error::Result;
use piazzi_linear::{Assembler, Factor, Jacobian, Keep, Symbolic};

/// The damping, relative to each column, that gives a free gauge a finite variance.
const GAUGE_DAMPING: f64 = 1e-13;
/// In a direction that a block alone determines, `I - H` is zero up to the error of `Σ`. This covers that.
const LEAST_REDUNDANCY: f64 = 1e-6;

/// How much each row block adds to the least sum of squares, at a minimum over those `in_use`. It is zero
/// for the rows that are not `wanted`, and `None` if the minimum has no covariance.
pub(super) fn influences(
    evaluator: ProgramEvaluator,
    in_use: &[bool],
    wanted: &[bool],
) -> Result<Option<Vec<f64>>> {
    let ProgramEvaluator { program, team, .. } = evaluator;
    let structure = &program.structure;
    let mut linearization = Linearization::new(program, true)?;
    let mut gradient = vec![0.0; structure.num_columns()];
    let mut squares = gradient.clone();
    let state = program.read_state(evaluator.parameters);
    evaluator.linearize(&state, &mut linearization, &mut gradient, &mut squares)?;
    let jacobian = Jacobian::stored(structure, linearization.stored());
    let damping: Vec<f64> = squares
        .iter()
        .map(|&square| if square > 0.0 { GAUGE_DAMPING * square } else { 1.0 })
        .collect();

    // The pattern has all rows, so the selected inverse also has the entries that unused ones need.
    let pattern = Assembler::new(team, structure, false, Keep::All)?.matrix.pattern;
    let symbolic = Symbolic::sparse(&pattern, &[], Default::default())?;
    let mut assembler = Assembler::new(team, structure, false, Keep::Rows(in_use))?;
    let mut factor = Factor::<f64>::new(symbolic, &assembler.matrix.pattern, team)?;
    assembler.assemble(team, jacobian, &damping, &gradient)?;
    if !factor.factorize(team, &assembler.matrix, &damping) {
        return Ok(None);
    }
    let inverse = factor.selected_inverse(team)?;

    let mut found = vec![0.0; in_use.len()];
    jacobian.for_chunks(0..structure.chunks.len(), |chunk, values| {
        for index in chunk.rows.clone().filter(|&index| wanted[index]) {
            let row = structure.row(index);
            let mut unknowns = Vec::new();
            let mut entries = Vec::new();
            for cell in row.cells(values) {
                for j in 0..cell.width {
                    unknowns.push(cell.start + j);
                    entries.extend(cell.values[j..].iter().step_by(cell.width));
                }
            }
            let n = unknowns.len();
            let slopes = DMatrix::<f64>::from_vec(row.height, n, entries);
            let covariance = DMatrix::from_fn(n, n, |i, j| {
                inverse.get(&factor, unknowns[i], unknowns[j]).unwrap_or(f64::NAN)
            });
            let sign = if in_use[index] { -1.0 } else { 1.0 };
            let identity = DMatrix::identity(row.height, row.height);
            let matrix = identity * (1.0 + LEAST_REDUNDANCY)
                + &slopes * covariance * slopes.transpose() * sign;
            let residuals = DVector::from_row_slice(&linearization.residuals[row.residuals()]);
            found[index] = matrix
                .cholesky()
                .map_or(f64::NAN, |factor| residuals.dot(&factor.solve(&residuals)));
        }
    })?;
    Ok(Some(found))
}
