//! Manifolds on which a step is an addition.

use super::{
    Manifold, ManifoldOperations, ValueKind, clear_jacobian, from_chart, invert_plus_jacobian,
};
use piazzi_base::error::{Result, require};
use piazzi_expr::{Expr, Real};

/// Ordinary space, for use as a factor of a [`ProductManifold`](super::ProductManifold).
#[derive(Clone, Copy, Debug)]
pub struct EuclideanManifold {
    size: usize,
}

impl EuclideanManifold {
    /// The space of `size` numbers.
    pub fn new(size: usize) -> Self {
        Self { size }
    }

    fn free(&self, direction: usize) -> usize {
        direction
    }

    fn num_free(&self) -> usize {
        self.size
    }
}

/// Ordinary space with some coordinates held constant.
#[derive(Clone, Debug)]
pub struct SubsetManifold {
    size: usize,
    free: Vec<usize>,
}

impl SubsetManifold {
    /// The space of `size` numbers in which those at `constant_parameters` do not move.
    pub fn new(size: usize, constant_parameters: &[usize]) -> Result<Self> {
        let mut constant = piazzi_base::memory::zeroed_vec::<bool>(size, "a manifold")?;
        for &index in constant_parameters {
            require!(index < size, "constant_parameters: {index} is out of range for size {size}");
            require!(
                !std::mem::replace(&mut constant[index], true),
                "constant_parameters: {index} is listed twice"
            );
        }
        Ok(Self { size, free: (0..size).filter(|&index| !constant[index]).collect() })
    }

    fn free(&self, direction: usize) -> usize {
        self.free[direction]
    }

    fn num_free(&self) -> usize {
        self.free.len()
    }
}

/// Implements a manifold whose tangent direction `k` is the coordinate `free(k)`.
macro_rules! flat {
    ($($name:ident),+) => {$(
        impl ManifoldOperations for $name {
            fn advance<T: Real>(&self, x: &[T], delta: &[T], moved: &mut [T]) {
                moved.copy_from_slice(x);
                delta.iter().enumerate().for_each(|(k, &delta)| moved[self.free(k)] += delta);
            }

            fn difference<T: Real>(&self, y: &[T], x: &[T], delta: &mut [T]) {
                delta.iter_mut().enumerate().for_each(|(k, delta)| *delta = y[self.free(k)] - x[self.free(k)]);
            }
        }

        impl Manifold for $name {
            fn ambient_size(&self) -> usize {
                self.size
            }

            fn tangent_size(&self) -> usize {
                self.num_free()
            }

            from_chart!();

            fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
                clear_jacobian(self, x, jacobian)?;
                (0..self.num_free()).for_each(|k| jacobian[self.free(k) * self.num_free() + k] = 1.0);
                Ok(())
            }

            fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
                invert_plus_jacobian(self, x, jacobian)
            }

            fn layout(&self) -> Vec<ValueKind> {
                let is_free = self.num_free() == self.size;
                vec![if is_free { ValueKind::Plain(self.size) } else { ValueKind::Other(self.size) }]
            }

            fn constant_plus_jacobian_entry(&self, row: usize, column: usize) -> Option<f64> {
                (column < self.num_free()).then(|| f64::from(self.free(column) == row))
            }
        }
    )+};
}

flat!(EuclideanManifold, SubsetManifold);
