//! Rotations as unit quaternions.

use super::{
    Manifold, ManifoldOperations, MotionRole, ValueKind, check_not_zero, clear_jacobian,
    from_chart, invert_plus_jacobian, scale_to_angle,
};
use crate::geometry::rotation::{
    angle_axis_to_quaternion, quaternion_conjugate, quaternion_product,
};
use piazzi_base::error::Result;
use piazzi_expr::{Expr, Real};

/// A length this close to 1 is what a solve leaves, so solving again changes no bit of it.
const LENGTH_ROUNDING: f64 = 1e-13;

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
    ($($name:ident $role:ident $places:expr),+) => {$(
        impl ManifoldOperations for $name {
            fn advance<T: Real>(&self, x: &[T], delta: &[T], moved: &mut [T]) {
                let turn = angle_axis_to_quaternion([0, 1, 2].map(|k| delta[k] * 2.0));
                let product = quaternion_product(turn, $places.map(|place| x[place]));
                (0..4).for_each(|k| moved[$places[k]] = product[k]);
            }

            /// Unlike an angle-axis vector, this tells `q` from `-q`.
            fn difference<T: Real>(&self, y: &[T], x: &[T], delta: &mut [T]) {
                let inverse = quaternion_conjugate($places.map(|place| x[place]));
                let [w, vector @ ..] = quaternion_product($places.map(|place| y[place]), inverse);
                delta.copy_from_slice(&vector);
                scale_to_angle(delta, w, 0);
            }
        }

        impl Manifold for $name {
            fn ambient_size(&self) -> usize {
                4
            }

            fn tangent_size(&self) -> usize {
                3
            }

            from_chart!();

            fn layout(&self) -> Vec<ValueKind> {
                vec![ValueKind::Rotation(MotionRole::$role)]
            }

            /// Steps keep the length, so a wrong one would scale every rotation to the end.
            fn project_start(&self, x: &mut [f64]) {
                let length = x.iter().fold(0.0, |length: f64, &value| length.hypot(value));
                if length.is_normal() && (length - 1.0).abs() > LENGTH_ROUNDING {
                    x.iter_mut().for_each(|value| *value /= length);
                }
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

            fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
                invert_plus_jacobian(self, x, jacobian)
            }
        }
    )+};
}

quaternions!(QuaternionManifold Quaternion [0, 1, 2, 3], EigenQuaternionManifold EigenQuaternion [3, 0, 1, 2]);
