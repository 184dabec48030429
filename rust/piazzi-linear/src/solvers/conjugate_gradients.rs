//! Preconditioned conjugate gradients.

use crate::options::LinearOptions;
use piazzi_base::error::Result;
use piazzi_base::vectors::{add_scaled, dot};

/// Improves `x` toward the solution of `A x = b`, where `residual` is `b - A x` at the start.
/// Returns the number of iterations, or `None` if `A` turns out indefinite before any progress.
///
/// It stops by the rule of Nash and Sofer (1990): when iteration `i` lowers the quadratic
/// `Q = xᵀAx / 2 - bᵀx`, which starts at `quadratic`, by less than the fraction `eta / i`.
pub fn conjugate_gradients(
    options: &LinearOptions,
    mut multiply: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
    mut precondition: impl FnMut(&mut [f64]) -> Result<()>,
    mut residual: Vec<f64>,
    mut quadratic: f64,
    x: &mut [f64],
) -> Result<Option<usize>> {
    let mut direction = vec![0.0; x.len()];
    let mut work = vec![0.0; x.len()];
    let mut previous_energy = f64::INFINITY;
    for iteration in 1..=options.max_iterations {
        work.copy_from_slice(&residual);
        precondition(&mut work)?;
        let energy = dot(&residual, &work);
        if energy == 0.0 {
            return Ok(Some(iteration - 1));
        }
        let beta = energy / previous_energy;
        direction
            .iter_mut()
            .zip(&work)
            .for_each(|(direction, z)| *direction = z + beta * *direction);
        multiply(&direction, &mut work)?;
        let alpha = energy / dot(&direction, &work);
        if !(energy > 0.0 && alpha > 0.0 && alpha.is_finite()) {
            return Ok((iteration > 1).then_some(iteration - 1));
        }
        add_scaled(x, alpha, &direction);
        add_scaled(&mut residual, -alpha, &work);
        let decrease = alpha * energy / 2.0;
        quadratic -= decrease;
        if iteration >= options.min_iterations
            && iteration as f64 * decrease < options.eta * -quadratic
        {
            return Ok(Some(iteration));
        }
        previous_energy = energy;
    }
    Ok(Some(options.max_iterations))
}
