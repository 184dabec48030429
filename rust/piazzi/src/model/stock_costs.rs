//! Costs that come with the solver.

use super::cost::Cost;
use crate::error::{Result, require};
use crate::expr::Expr;
use crate::runtime::simd::all_finite;

impl Cost {
    /// The residuals `A (x - b)`: a Gaussian prior with mean `b` and information `AᵀA`. `a` is
    /// row-major, with as many columns as `b` has entries and any number of rows.
    pub fn normal_prior(a: &[f64], b: &[f64]) -> Result<Self> {
        require!(
            !a.is_empty() && !b.is_empty() && a.len().is_multiple_of(b.len()),
            "a: {} values are not rows of {} columns, the size of b",
            a.len(),
            b.len()
        );
        require!(all_finite(a) && all_finite(b), "a and b must be finite");
        Self::autodiff(&[b.len()], 0, |blocks, _| {
            let offset: Vec<Expr> = blocks[0].iter().zip(b).map(|(&x, &b)| x - b).collect();
            Ok(a.chunks(b.len())
                .map(|row| row.iter().zip(&offset).map(|(&a, &x)| x * a).sum())
                .collect())
        })
    }

    /// This cost with residual `i` passed through `conditioners[i]`, a cost from one value to one
    /// value, or left alone where that is `None`. It is Ceres's `ConditionedCostFunction`.
    pub fn conditioned(&self, conditioners: &[Option<Cost>]) -> Result<Self> {
        let shape = self.shape();
        require!(
            conditioners.len() == shape.num_residuals,
            "conditioners: there are {}, for a cost with {} residuals",
            conditioners.len(),
            shape.num_residuals
        );
        Self::autodiff(&shape.parameter_block_sizes, shape.data_size, |blocks, data| {
            let mut residuals = self.call(blocks, data)?;
            for (index, conditioner) in conditioners.iter().enumerate() {
                if let Some(conditioner) = conditioner {
                    require!(
                        *conditioner.shape() == super::CostShape::new(1, &[1]),
                        "conditioners[{index}] must take one value and return one"
                    );
                    residuals[index] = conditioner.call(&[&[residuals[index]]], &[])?[0];
                }
            }
            Ok(residuals)
        })
    }
}
