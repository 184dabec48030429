//! Conversions between rotation representations, for `f64` and for traced values alike.
//!
//! An angle-axis vector points along the axis and is as long as the angle in radians. A quaternion is
//! `[w, x, y, z]` with Hamilton's product. A matrix is an array of rows. Values and derivatives are
//! accurate at and near the angles 0 and π.
//!
//! ```
//! use piazzi::rotation::angle_axis_rotate_point;
//!
//! let turned = angle_axis_rotate_point([0.0, 0.0, std::f64::consts::FRAC_PI_2], [1.0, 0.0, 0.0]);
//! assert!((turned[1] - 1.0).abs() < 1e-15);
//! ```

pub use super::euler::{
    EulerSystem, euler_angles_to_rotation, euler_angles_to_rotation_matrix,
    rotation_to_euler_angles,
};
use piazzi_expr::{Real, series_below};
use std::array::from_fn;

/// The dot product of two vectors.
pub fn dot_product<T: Real, const N: usize>(a: [T; N], b: [T; N]) -> T {
    (0..N).map(|i| a[i] * b[i]).sum()
}

/// The cross product `a × b`.
pub fn cross_product<T: Real>(a: [T; 3], b: [T; 3]) -> [T; 3] {
    from_fn(|i| a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3])
}

/// Below this squared angle, two terms of each series here are exact to rounding. The general
/// formulas divide by the angle, so their derivatives lose digits as it goes to zero.
pub(crate) const SERIES_LIMIT: f64 = 1e-8;

/// `cos(θ/2)` and `sin(θ/2) / θ`, given `θ²`.
pub(crate) fn half_angle<T: Real>(angle_squared: T) -> (T, T) {
    let angle = angle_squared.sqrt();
    let either = |series, general| series_below(angle_squared, SERIES_LIMIT, series, general);
    let cos = either(angle_squared * -0.125 + 1.0, (angle * 0.5).cos());
    let ratio = either(angle_squared * (-1.0 / 48.0) + 0.5, (angle * 0.5).sin() * angle.recip());
    (cos, ratio)
}

/// The unit quaternion of an angle-axis vector.
pub fn angle_axis_to_quaternion<T: Real>(angle_axis: [T; 3]) -> [T; 4] {
    let (w, factor) = half_angle(dot_product(angle_axis, angle_axis));
    let [x, y, z] = angle_axis.map(|entry| entry * factor);
    [w, x, y, z]
}

/// The angle-axis vector of a quaternion of any length, with an angle of at most π: `q` and `-q`
/// give the same one.
pub fn quaternion_to_angle_axis<T: Real>(q: [T; 4]) -> [T; 3] {
    let factor = angle_over_sine(q);
    [q[1] * factor, q[2] * factor, q[3] * factor]
}

/// The factor that takes the vector part of a quaternion to its angle-axis vector.
pub(super) fn angle_over_sine<T: Real>([w, x, y, z]: [T; 4]) -> T {
    let sine_squared = dot_product([x, y, z], [x, y, z]);
    let sine = sine_squared.sqrt();
    let tangent_squared = sine_squared / (w * w);
    let series = (tangent_squared * (-2.0 / 3.0) + 2.0) / w;
    let general = (sine.atan2(w.abs()) * 2.0 / sine).copysign(w);
    series_below(tangent_squared, SERIES_LIMIT, series, general)
}

/// `‖q‖²` times the rotation matrix of `q`.
pub fn quaternion_to_scaled_rotation<T: Real>([w, x, y, z]: [T; 4]) -> [[T; 3]; 3] {
    let twice = |a: T| a * 2.0;
    [
        [w * w + x * x - y * y - z * z, twice(x * y - w * z), twice(x * z + w * y)],
        [twice(x * y + w * z), w * w - x * x + y * y - z * z, twice(y * z - w * x)],
        [twice(x * z - w * y), twice(y * z + w * x), w * w - x * x - y * y + z * z],
    ]
}

/// The rotation matrix of a quaternion of any length but zero.
pub fn quaternion_to_rotation<T: Real>(q: [T; 4]) -> [[T; 3]; 3] {
    let factor = dot_product(q, q).recip();
    quaternion_to_scaled_rotation(q).map(|row| row.map(|entry| entry * factor))
}

/// A unit quaternion of a rotation matrix.
pub fn rotation_matrix_to_quaternion<T: Real>(r: [[T; 3]; 3]) -> [T; 4] {
    // Each row of 4 q qᵀ is a multiple of q. The one with the largest diagonal is the most accurate.
    let wx = r[2][1] - r[1][2];
    let wy = r[0][2] - r[2][0];
    let wz = r[1][0] - r[0][1];
    let xy = r[0][1] + r[1][0];
    let xz = r[0][2] + r[2][0];
    let yz = r[1][2] + r[2][1];
    let outer = [
        [r[0][0] + r[1][1] + r[2][2] + 1.0, wx, wy, wz],
        [wx, r[0][0] - r[1][1] - r[2][2] + 1.0, xy, xz],
        [wy, xy, r[1][1] - r[0][0] - r[2][2] + 1.0, yz],
        [wz, xz, yz, r[2][2] - r[0][0] - r[1][1] + 1.0],
    ];
    let mut best = outer[0];
    let mut diagonal = outer[0][0];
    for k in 1..4 {
        let better = outer[k][k].greater_than(diagonal);
        best = from_fn(|i| better.select(outer[k][i], best[i]));
        diagonal = better.select(outer[k][k], diagonal);
    }
    let factor = diagonal.sqrt().recip() * 0.5;
    best.map(|entry| entry * factor)
}

/// The rotation matrix of an angle-axis vector.
pub fn angle_axis_to_rotation_matrix<T: Real>(angle_axis: [T; 3]) -> [[T; 3]; 3] {
    quaternion_to_scaled_rotation(angle_axis_to_quaternion(angle_axis))
}

/// The angle-axis vector of a rotation matrix, with an angle of at most π.
pub fn rotation_matrix_to_angle_axis<T: Real>(matrix: [[T; 3]; 3]) -> [T; 3] {
    quaternion_to_angle_axis(rotation_matrix_to_quaternion(matrix))
}

/// The product `a ⊗ b`: the rotation `b` followed by `a`.
pub fn quaternion_product<T: Real>(a: [T; 4], b: [T; 4]) -> [T; 4] {
    let u = [a[1], a[2], a[3]];
    let v = [b[1], b[2], b[3]];
    let cross = cross_product(u, v);
    let [x, y, z] = from_fn(|i| a[0] * v[i] + b[0] * u[i] + cross[i]);
    [a[0] * b[0] - dot_product(u, v), x, y, z]
}

/// The conjugate, which for a unit quaternion is the inverse rotation.
pub fn quaternion_conjugate<T: Real>([w, x, y, z]: [T; 4]) -> [T; 4] {
    [w, -x, -y, -z]
}

/// `point + a (axis × point) + b (axis × (axis × point))`, the form of every rotation formula here.
pub(super) fn rodrigues<T: Real>(axis: [T; 3], a: T, b: T, point: [T; 3]) -> [T; 3] {
    let once = cross_product(axis, point);
    let twice = cross_product(axis, once);
    from_fn(|i| point[i] + a * once[i] + b * twice[i])
}

/// Rotates a point by a quaternion that is known to have unit length.
pub fn unit_quaternion_rotate_point<T: Real>([w, x, y, z]: [T; 4], point: [T; 3]) -> [T; 3] {
    rodrigues([x, y, z], w * 2.0, 2.0.into(), point)
}

/// Rotates a point by a quaternion of any length but zero.
pub fn quaternion_rotate_point<T: Real>(q: [T; 4], point: [T; 3]) -> [T; 3] {
    let factor = dot_product(q, q).recip() * 2.0;
    rodrigues([q[1], q[2], q[3]], q[0] * factor, factor, point)
}

/// Rotates a point by an angle-axis vector.
pub fn angle_axis_rotate_point<T: Real>(angle_axis: [T; 3], point: [T; 3]) -> [T; 3] {
    let (cos, factor) = half_angle(dot_product(angle_axis, angle_axis));
    let doubled = factor * 2.0;
    rodrigues(angle_axis, doubled * cos, doubled * factor, point)
}
