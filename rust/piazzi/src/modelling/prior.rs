//! A Gaussian prior on several parameter blocks, as marginalization leaves it.

use super::cost_function::{CostFunction, CostShape};
use super::manifold::{Manifold, to_tangent};
use piazzi_base::error::{Result, require};
use piazzi_base::vectors::{all_finite, dot};
use std::sync::Arc;

/// The step of the differences that give the slope of `minus`. It is near the cube root of the rounding
/// unit, and a power of two, so that adding it to a position is exact.
const DIFFERENCE_STEP: f64 = 1.0 / 131_072.0;

/// Where a prior measures one of its blocks from.
#[derive(Clone)]
pub struct Origin {
    /// The linearization point.
    pub point: Vec<f64>,
    /// The block's manifold.
    pub manifold: Option<Arc<dyn Manifold>>,
}

impl Origin {
    pub(crate) fn tangent_size(&self) -> usize {
        self.manifold.as_ref().map_or(self.point.len(), |manifold| manifold.tangent_size())
    }

    /// `x ⊟ point`.
    pub(crate) fn step_to(&self, x: &[f64]) -> Result<Vec<f64>> {
        let Some(manifold) = &self.manifold else {
            return Ok(x.iter().zip(&self.point).map(|(x, point)| x - point).collect());
        };
        let mut step = vec![0.0; manifold.tangent_size()];
        manifold.minus(x, &self.point, &mut step)?;
        Ok(step)
    }

    /// The derivative of `x ⊟ point` by `x`, along the manifold.
    ///
    /// A manifold gives that only at `x` itself, as `M = ∂(y ⊟ x)/∂y`. The rest is the chain rule with
    /// `D = ∂((x ⊞ δ) ⊟ point)/∂δ`, which is the identity if `x` is the point.
    fn slope(&self, manifold: &dyn Manifold, x: &[f64]) -> Result<Vec<f64>> {
        let n = manifold.tangent_size();
        let mut local = vec![0.0; n * x.len()];
        manifold.minus_jacobian(x, &mut local)?;
        if x == self.point {
            return Ok(local);
        }
        let mut transport = vec![0.0; n * n];
        let mut delta = vec![0.0; n];
        let mut moved = x.to_vec();
        let mut step = vec![0.0; n];
        for column in 0..n {
            for sign in [1.0, -1.0] {
                delta[column] = sign * DIFFERENCE_STEP;
                manifold.plus(x, &delta, &mut moved)?;
                manifold.minus(&moved, &self.point, &mut step)?;
                (0..n).for_each(|row| {
                    transport[row * n + column] += sign * step[row] / (2.0 * DIFFERENCE_STEP)
                });
            }
            delta[column] = 0.0;
        }
        let mut slope = vec![0.0; local.len()];
        to_tangent(&transport, &local, &mut slope, n);
        Ok(slope)
    }
}

/// The residuals `R δ + offset`, where `δ` is the step from the origins to the blocks.
pub struct Prior {
    /// `R`, row-major.
    pub root: Vec<f64>,
    /// The residuals at the origins.
    pub offset: Vec<f64>,
    /// One for each parameter block.
    pub origins: Vec<Origin>,
}

impl Prior {
    pub(crate) fn num_columns(&self) -> usize {
        self.origins.iter().map(Origin::tangent_size).sum()
    }

    pub(super) fn validate(&self) -> Result<()> {
        let fits = |origin: &Origin| {
            origin.manifold.iter().all(|manifold| manifold.ambient_size() == origin.point.len())
        };
        require!(
            self.root.len() == self.offset.len() * self.num_columns()
                && self.origins.iter().all(fits),
            "the parts of a prior have different sizes"
        );
        require!(all_finite(&self.root) && all_finite(&self.offset), "the prior is not finite");
        Ok(())
    }
}

impl CostFunction for Arc<Prior> {
    fn shape(&self) -> CostShape {
        CostShape::new(
            self.offset.len(),
            &self.origins.iter().map(|origin| origin.point.len()).collect::<Vec<_>>(),
        )
    }

    fn evaluate(
        &self,
        parameters: &[&[f64]],
        _: &[f64],
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<bool> {
        let rows = || self.root.chunks_exact(self.root.len() / self.offset.len());
        let mut steps = Vec::new();
        for (block, (origin, x)) in self.origins.iter().zip(parameters).enumerate() {
            let first = steps.len();
            steps.extend(origin.step_to(x)?);
            let Some(Some(jacobian)) = jacobians.get_mut(block) else { continue };
            let columns: Vec<f64> =
                rows().flat_map(|row| &row[first..steps.len()]).copied().collect();
            match &origin.manifold {
                Some(manifold) => to_tangent(
                    &columns,
                    &origin.slope(manifold.as_ref(), x)?,
                    jacobian,
                    residuals.len(),
                ),
                None => jacobian.copy_from_slice(&columns),
            }
        }
        for ((residual, row), offset) in residuals.iter_mut().zip(rows()).zip(&self.offset) {
            *residual = dot(row, &steps) + offset;
        }
        Ok(true)
    }
}
