//! Costs that come with the solver.

use super::cost::Cost;
use super::cost_function::{CostFunction, CostShape};
use piazzi_base::error::{Result, require};
use piazzi_base::vectors::{all_finite, dot};

struct NormalPrior {
    a: Vec<f64>,
    b: Vec<f64>,
}

impl CostFunction for NormalPrior {
    fn shape(&self) -> CostShape {
        CostShape::new(self.a.len() / self.b.len(), &[self.b.len()])
    }

    fn evaluate(
        &self,
        parameters: &[&[f64]],
        _: &[f64],
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<bool> {
        let offset: Vec<f64> = parameters[0].iter().zip(&self.b).map(|(x, b)| x - b).collect();
        for (residual, row) in residuals.iter_mut().zip(self.a.chunks(offset.len())) {
            *residual = dot(row, &offset);
        }
        jacobians.iter_mut().flatten().for_each(|jacobian| jacobian.copy_from_slice(&self.a));
        Ok(true)
    }
}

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
        Self::built_in(NormalPrior { a: a.to_vec(), b: b.to_vec() })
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
                        *conditioner.shape() == CostShape::new(1, &[1]),
                        "conditioners[{index}] must take one value and return one"
                    );
                    residuals[index] = conditioner.call(&[&[residuals[index]]], &[])?[0];
                }
            }
            Ok(residuals)
        })
    }
}
