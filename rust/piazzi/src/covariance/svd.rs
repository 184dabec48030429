//! The dense inverse or pseudo-inverse, from singular values.

use super::rank::{CovarianceRequest, NullSpace, orthonormalize};
use piazzi_base::error::{Result, require};
use piazzi_base::memory::zeroed_vec;
use piazzi_base::vectors::{add_scaled, dot};
use piazzi_linear::{check_dense_size, outer_square, singular_pairs, triangularize};

/// The covariance, or the null space that the options do not allow for.
pub(super) fn invert(
    request: &CovarianceRequest,
    null_space_rank: i64,
) -> Result<Result<Vec<f64>, NullSpace>> {
    let CovarianceRequest { team, jacobian, norms, pins, threshold } = *request;
    let n = norms.len();
    check_dense_size(n, "DENSE_SVD", "a sparse algorithm_type with the gauge fixed")?;
    // faer aborts where an allocation fails, so find out first whether its matrices would fit.
    zeroed_vec::<f64>(10 * n * n, "DENSE_SVD; a sparse algorithm_type needs less")?;
    require!(
        null_space_rank <= n as i64,
        "null_space_rank is {null_space_rank}, but there are only {n} unknowns"
    );
    let residuals = zeroed_vec(jacobian.structure.num_rows(), "the residuals")?;
    let mut triangle = triangularize(team, jacobian, &residuals)?;
    for (column, pin) in pins.iter().enumerate().filter(|(_, pin)| **pin > 0.0) {
        let mut row = vec![0.0; n + 1];
        row[column] = pin.sqrt();
        triangle.fold(&mut row);
    }
    let mut pairs = singular_pairs(n, &|i, j| triangle.row(i)[j] / norms[j])?;
    let floor = pairs[0].0 * threshold.sqrt();
    let mut null: Vec<Vec<f64>> = pairs
        .iter()
        .filter(|(value, _)| *value < floor || *value == 0.0)
        .map(|(_, vector)| vector.clone())
        .collect();
    let dropped = usize::try_from(null_space_rank).unwrap_or(null.len());
    if dropped < null.len() {
        return Ok(Err(NullSpace { basis: null, ..NullSpace::default() }));
    }

    // The pseudo-inverse is defined in the parameters' own units. Where those resolve what is kept,
    // take it there. Otherwise project the scaled one off the null space, which gives the same.
    let unscaled =
        if dropped > 0 { Some(singular_pairs(n, &|i, j| triangle.row(i)[j])?) } else { None };
    if let Some(unscaled) = unscaled.filter(|pairs| {
        dropped > null.len() || dropped == n || pairs[n - dropped - 1].0 > 1e-7 * pairs[0].0
    }) {
        pairs = unscaled;
    } else {
        // Rounding errors in the null vectors would be blown up by the units of their columns.
        let noise = 100.0 * f64::EPSILON * pairs[0].0 / pairs[n - dropped - 1].0;
        null.iter_mut()
            .flatten()
            .filter(|entry| entry.abs() < noise)
            .for_each(|entry| *entry = 0.0);
        let vectors = pairs.iter_mut().map(|(_, vector)| vector).chain(&mut null);
        vectors.for_each(|vector| {
            vector.iter_mut().zip(norms).for_each(|(entry, norm)| *entry /= norm)
        });
        for k in 0..null.len() {
            let (earlier, rest) = null.split_at_mut(k);
            orthonormalize(&mut rest[0], earlier);
            for (_, vector) in &mut pairs {
                let overlap = dot(vector, &rest[0]);
                add_scaled(vector, -overlap, &rest[0]);
            }
        }
    }
    Ok(Ok(outer_square(n, n - dropped, &|i, k| pairs[k].1[i] / pairs[k].0)))
}
