//! Rotations, rigid motions and similarities as Lie groups, for `f64` and for traced values alike.
//!
//! | Group | Array | Tangent |
//! |---|---|---|
//! | [`SO2`], [`SE2`] | `θ`; `x y θ` | `ω`; `vx vy ω` |
//! | [`SO3`], [`SE3`] | `qx qy qz qw`; `x y z qx qy qz qw` | `ω`; `v ω`, in whole angles |
//! | [`Sim3`] | `x y z qx qy qz qw scale` | `v ω ln(scale)` |
//!
//! All have the same methods. `a * b` is the motion `b` followed by `a`, and `a * point` moves a point.
//! A quaternion may have any length but zero. Values and derivatives are accurate at and near the
//! angles 0 and π.
//!
//! ```
//! use piazzi::lie::SE3;
//! use piazzi::{Cost, Problem, SolverOptions};
//!
//! let prior = Cost::autodiff(&[7], 7, |pose, measured| {
//!     let error = SE3::from_slice(measured)?.inverse() * SE3::from_slice(pose[0])?;
//!     Ok(error.log().to_vec())
//! })?;
//! let mut problem = Problem::new();
//! let pose = problem.add_parameter_block(&SE3::identity().to_array())?;
//! problem.set_manifold(pose, Some(SE3::manifold()))?;
//! let measured = SE3::exp([1.0, 0.0, 0.0, 0.0, 0.0, 3.0]);
//! problem.add_residual_block(&prior, None, &[pose], &measured.to_array())?;
//! assert!(piazzi::solve(&mut problem, &SolverOptions::default())?.final_cost < 1e-15);
//! # Ok::<(), piazzi::Error>(())
//! ```

mod planar;
mod similarity;
mod spatial;
#[cfg(test)]
mod tests;

pub use planar::{SE2, SO2};
pub use similarity::Sim3;
pub use spatial::{SE3, SO3};

use piazzi_expr::Real;
use std::array::from_fn;

/// Below this square of its argument, a function that cancels is taken from its series. The closed forms
/// lose two digits here, and the series are long enough to be exact to rounding.
const SERIES_LIMIT: f64 = 1e-2;

/// `Σ coefficients[k] xᵏ`.
fn polynomial<T: Real>(x: T, coefficients: &[f64]) -> T {
    let terms = coefficients.iter().rev().map(|&coefficient| T::from(coefficient));
    terms.reduce(|sum, coefficient| sum * x + coefficient).unwrap_or(0.0.into())
}

fn add<T: Real, const N: usize>(a: [T; N], b: [T; N]) -> [T; N] {
    from_fn(|i| a[i] + b[i])
}

/// The `N` values from `start` on.
fn part<T: Real, const N: usize>(values: &[T], start: usize) -> [T; N] {
    from_fn(|i| values[start + i])
}

fn identity_matrix<T: Real, const N: usize>() -> [[T; N]; N] {
    from_fn(|i| from_fn(|j| f64::from(i == j).into()))
}

/// Writes `block` into `matrix`, with its first entry at `(row, column)`.
fn set_block<T: Real, const N: usize, const M: usize>(
    matrix: &mut [[T; N]; N],
    (row, column): (usize, usize),
    block: &[[T; M]],
) {
    for (target, source) in matrix[row..].iter_mut().zip(block) {
        target[column..column + M].copy_from_slice(source);
    }
}

/// Implements what all groups have alike, given the lengths of an element's array and of a point.
macro_rules! group {
    ($name:ident, $size:literal, $dimension:literal) => {
        impl<T: Real> $name<T> {
            /// The element that moves nothing.
            pub fn identity() -> Self {
                Self::exp(std::array::from_fn(|_| 0.0.into()))
            }

            /// The element with these values, such as a parameter block's.
            pub fn from_slice(values: &[T]) -> piazzi_base::error::Result<Self> {
                let array = values.try_into().map_err(|_| {
                    let name = stringify!($name);
                    piazzi_base::error::invalid!(
                        "an {name} has {} values, not {}",
                        $size,
                        values.len()
                    )
                })?;
                Ok(Self::from_array(array))
            }
        }

        impl<T: Real> std::ops::Mul for $name<T> {
            type Output = Self;

            fn mul(self, other: Self) -> Self {
                self.compose(other)
            }
        }

        impl<T: Real> std::ops::Mul<[T; $dimension]> for $name<T> {
            type Output = [T; $dimension];

            fn mul(self, point: [T; $dimension]) -> [T; $dimension] {
                self.transform(point)
            }
        }
    };
}
use group;
