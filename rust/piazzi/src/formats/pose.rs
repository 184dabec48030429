//! The algebra of poses as g2o stores them: `x y θ` in the plane, `x y z qx qy qz qw` in space.

use crate::expr::Real;
use crate::geometry::rotation::{
    quaternion_conjugate, quaternion_product, unit_quaternion_rotate_point,
};
use nalgebra::DMatrix;
use std::f64::consts::{PI, TAU};

fn quaternion<T: Real>(pose: &[T]) -> [T; 4] {
    [pose[6], pose[3], pose[4], pose[5]]
}

/// Turns a vector by a pose's rotation, or by its inverse.
fn rotate<T: Real>(pose: &[T], vector: &[T], inverse: bool) -> Vec<T> {
    if pose.len() == 3 {
        let (cos, sin) = (pose[2].cos(), if inverse { -pose[2].sin() } else { pose[2].sin() });
        return vec![cos * vector[0] - sin * vector[1], sin * vector[0] + cos * vector[1]];
    }
    let q = if inverse { quaternion_conjugate(quaternion(pose)) } else { quaternion(pose) };
    unit_quaternion_rotate_point(q, [vector[0], vector[1], vector[2]]).to_vec()
}

/// `a b`, or `a⁻¹ b` if `inverse`. `b` is a pose, or a point of the plane.
pub(super) fn compose<T: Real>(a: &[T], b: &[T], inverse: bool) -> Vec<T> {
    let dimension = if a.len() == 3 { 2 } else { 3 };
    let mut result: Vec<T> = match inverse {
        true => rotate(a, &(0..dimension).map(|k| b[k] - a[k]).collect::<Vec<_>>(), true),
        false => rotate(a, b, false)
            .into_iter()
            .zip(a)
            .map(|(turned, &origin)| turned + origin)
            .collect(),
    };
    match b.len() {
        2 => {}
        3 => result.push(if inverse { b[2] - a[2] } else { b[2] + a[2] }),
        _ => {
            let [w, x, y, z] = quaternion_product(
                if inverse { quaternion_conjugate(quaternion(a)) } else { quaternion(a) },
                quaternion(b),
            );
            result.extend([x, y, z, w]);
        }
    }
    result
}

pub(super) fn identity(size: usize) -> Vec<f64> {
    (0..size).map(|k| f64::from(k == 6)).collect()
}

/// g2o's error of measuring `b` from `a`: for poses `z⁻¹ a⁻¹ b`, with the angle wrapped or the
/// vector part of the quaternion that has `w >= 0`.
pub(super) fn error<T: Real>(a: &[T], b: &[T], measured: &[T]) -> Vec<T> {
    let seen = compose(a, b, true);
    if b.len() == 2 {
        return vec![seen[0] - measured[0], seen[1] - measured[1]];
    }
    let mut error = compose(measured, &seen, true);
    if b.len() == 3 {
        error[2] = error[2] - ((error[2] + PI) / TAU).floor() * TAU;
    } else {
        let sign = error[6].less_than(0.0).select(-1.0, 1.0);
        error.truncate(6);
        error[3..].iter_mut().for_each(|entry| *entry *= sign);
    }
    error
}

/// Scales the quaternion of a spatial pose to unit length. Returns false if it is zero.
pub(super) fn normalize(pose: &mut [f64]) -> bool {
    let Some(q) = pose.get_mut(3..7) else { return true };
    let length = q.iter().fold(0.0, |length: f64, &entry| length.hypot(entry));
    // Leaving nearly unit ones alone lets a written file read back exactly.
    if (length - 1.0).abs() > 1e-13 {
        q.iter_mut().for_each(|entry| *entry /= length);
    }
    length.is_normal()
}

/// A row-major `R` whose `RᵀR` is the positive semi-definite matrix nearest to `information`, and
/// whether that differs from it by more than rounding.
pub(super) fn information_root(information: &[f64]) -> (Vec<f64>, bool) {
    let n = information.len().isqrt();
    let matrix = DMatrix::from_row_slice(n, n, information);
    // Column-major `L` is row-major `Lᵀ`.
    if let Some(cholesky) = matrix.clone().cholesky() {
        return (cholesky.l().as_slice().to_vec(), false);
    }
    let Some(mut eigen) = matrix.try_symmetric_eigen(f64::EPSILON, 1000) else {
        return (vec![f64::NAN; n * n], true);
    };
    let is_indefinite = eigen.eigenvalues.min() < -1e-12 * eigen.eigenvalues.amax();
    eigen
        .eigenvectors
        .column_iter_mut()
        .zip(eigen.eigenvalues.iter())
        .for_each(|(mut vector, value)| vector *= value.max(0.0).sqrt());
    (eigen.eigenvectors.as_slice().to_vec(), is_indefinite)
}
