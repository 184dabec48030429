//! Rotations as unit quaternions.

use super::{Manifold, check_not_zero, check_step, clear_jacobian, invert_plus_jacobian};
use crate::error::Result;
use crate::geometry::rotation::{
    angle_axis_to_quaternion, quaternion_conjugate, quaternion_product,
};
use crate::runtime::simd::norm;

/// Unit quaternions stored as `[w, x, y, z]`, with `plus(q, δ) = exp(δ) ⊗ q`. As in Ceres, `δ` is
/// *half* the angle-axis vector of the rotation that it applies.
#[derive(Clone, Copy, Debug, Default)]
pub struct QuaternionManifold;

/// [`QuaternionManifold`] for quaternions stored as `[x, y, z, w]`, as Eigen, nalgebra, SciPy and
/// g2o do.
#[derive(Clone, Copy, Debug, Default)]
pub struct EigenQuaternionManifold;

/// Implements the manifold, given where `w`, `x`, `y` and `z` are stored.
macro_rules! quaternions {
    ($($name:ident $places:expr),+) => {$(
        impl Manifold for $name {
            fn ambient_size(&self) -> usize {
                4
            }

            fn tangent_size(&self) -> usize {
                3
            }

            fn plus(&self, x: &[f64], delta: &[f64], moved: &mut [f64]) -> Result<()> {
                check_step(self, x, moved, delta)?;
                let turn = angle_axis_to_quaternion([0, 1, 2].map(|k| 2.0 * delta[k]));
                let product = quaternion_product(turn, $places.map(|place| x[place]));
                (0..4).for_each(|k| moved[$places[k]] = product[k]);
                Ok(())
            }

            fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
                clear_jacobian(self, x, jacobian)?;
                check_not_zero(x, "a quaternion")?;
                for direction in 0..3 {
                    let unit = [0, 1, 2, 3].map(|k| f64::from(k == direction + 1));
                    let column = quaternion_product(unit, $places.map(|place| x[place]));
                    (0..4).for_each(|k| jacobian[3 * $places[k] + direction] = column[k]);
                }
                Ok(())
            }

            fn minus(&self, y: &[f64], x: &[f64], delta: &mut [f64]) -> Result<()> {
                check_step(self, x, y, delta)?;
                let inverse = quaternion_conjugate($places.map(|place| x[place]));
                delta.copy_from_slice(&logarithm(quaternion_product($places.map(|place| y[place]), inverse)));
                Ok(())
            }

            fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
                invert_plus_jacobian(self, x, jacobian)
            }
        }
    )+};
}

quaternions!(QuaternionManifold [0, 1, 2, 3], EigenQuaternionManifold [3, 0, 1, 2]);

/// The step from 1 to `q`. Unlike an angle-axis vector it tells `q` from `-q`.
fn logarithm([w, x, y, z]: [f64; 4]) -> [f64; 3] {
    let sine = norm(&[x, y, z]);
    let angle = sine.atan2(w);
    if sine == 0.0 { [angle, 0.0, 0.0] } else { [x, y, z].map(|entry| entry * angle / sine) }
}
