//! Rotations and rigid motions of space. `K` is the matrix of the cross product with `ω`, and `θ = ‖ω‖`.

use super::{SERIES_LIMIT, add, group, identity_matrix, part, polynomial, set_block};
use crate::geometry::rotation::{
    angle_axis_to_quaternion, angle_over_sine, cross_product, dot_product, half_angle,
    quaternion_conjugate, quaternion_product, quaternion_rotate_point, quaternion_to_angle_axis,
    quaternion_to_rotation, rodrigues, rotation_matrix_to_quaternion,
};
use piazzi_expr::{Real, series_below};
use std::array::from_fn;

/// A rotation of space.
#[derive(Clone, Copy, Debug)]
pub struct SO3<T = f64> {
    /// `[w, x, y, z]`.
    quaternion: [T; 4],
}

group!(SO3, 4, 3);

impl<T: Real> SO3<T> {
    /// The element with these values.
    pub fn from_array([x, y, z, w]: [T; 4]) -> Self {
        Self { quaternion: [w, x, y, z] }
    }

    /// Its values, as a parameter block holds them.
    pub fn to_array(self) -> [T; 4] {
        let [w, x, y, z] = self.quaternion;
        [x, y, z, w]
    }

    /// Where a constant velocity `tangent` leads from the identity in unit time.
    pub fn exp(tangent: [T; 3]) -> Self {
        Self { quaternion: angle_axis_to_quaternion(tangent) }
    }

    /// The inverse of `exp`, with an angle of at most π.
    pub fn log(self) -> [T; 3] {
        quaternion_to_angle_axis(self.quaternion)
    }

    /// The element that undoes this one.
    pub fn inverse(self) -> Self {
        Self { quaternion: quaternion_conjugate(self.quaternion) }
    }

    /// The rows of its matrix.
    pub fn matrix(self) -> [[T; 3]; 3] {
        quaternion_to_rotation(self.quaternion)
    }

    /// The inverse of `matrix`.
    pub fn from_matrix(matrix: [[T; 3]; 3]) -> Self {
        let quaternion = rotation_matrix_to_quaternion(matrix);
        let length = dot_product(quaternion, quaternion).sqrt();
        Self { quaternion: quaternion.map(|entry| entry / length) }
    }

    /// The rows of the matrix `A` with `self * exp(δ) = exp(A δ) * self`.
    pub fn adjoint(self) -> [[T; 3]; 3] {
        self.matrix()
    }

    fn compose(self, other: Self) -> Self {
        Self { quaternion: quaternion_product(self.quaternion, other.quaternion) }
    }

    fn transform(self, point: [T; 3]) -> [T; 3] {
        quaternion_rotate_point(self.quaternion, point)
    }
}

/// A rigid motion of space: a rotation and then a translation.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SE3<T = f64> {
    /// Where the origin goes.
    pub translation: [T; 3],
    /// The rotation.
    pub rotation: SO3<T>,
}

group!(SE3, 7, 3);

impl<T: Real> SE3<T> {
    /// The element with these values.
    pub fn from_array(values: [T; 7]) -> Self {
        Self { translation: part(&values, 0), rotation: SO3::from_array(part(&values, 3)) }
    }

    /// Its values, as a parameter block holds them.
    pub fn to_array(self) -> [T; 7] {
        let [x, y, z] = self.translation;
        let [qx, qy, qz, qw] = self.rotation.to_array();
        [x, y, z, qx, qy, qz, qw]
    }

    /// Where a constant velocity `tangent` leads from the identity in unit time.
    pub fn exp(tangent: [T; 6]) -> Self {
        // t = ∫₀¹ exp(u K) du v = (I + (1 - cos θ) / θ² K + (1 - sin θ / θ) / θ² K²) v.
        const SERIES: [f64; 5] =
            [1.0 / 6.0, -1.0 / 120.0, 1.0 / 5040.0, -1.0 / 362_880.0, 1.0 / 39_916_800.0];
        let omega = part(&tangent, 3);
        let square = dot_product(omega, omega);
        let (cos, ratio) = half_angle(square);
        let first = ratio * ratio * 2.0;
        let general = (ratio * cos * -2.0 + 1.0) / square;
        let second = series_below(square, SERIES_LIMIT, polynomial(square, &SERIES), general);
        let translation = rodrigues(omega, first, second, part(&tangent, 0));
        Self { translation, rotation: SO3::exp(omega) }
    }

    /// The inverse of `exp`, with an angle of at most π.
    pub fn log(self) -> [T; 6] {
        // v = (I - K / 2 + (1 - (θ/2) cot(θ/2)) / θ² K²) t, and cot(θ/2) is w over the sine.
        const SERIES: [f64; 5] =
            [1.0 / 12.0, 1.0 / 720.0, 1.0 / 30_240.0, 1.0 / 1_209_600.0, 1.0 / 47_900_160.0];
        let quaternion = self.rotation.quaternion;
        let omega = self.rotation.log();
        let square = dot_product(omega, omega);
        let general = (angle_over_sine(quaternion) * quaternion[0] * -0.5 + 1.0) / square;
        let second = series_below(square, SERIES_LIMIT, polynomial(square, &SERIES), general);
        let [vx, vy, vz] = rodrigues(omega, (-0.5).into(), second, self.translation);
        [vx, vy, vz, omega[0], omega[1], omega[2]]
    }

    /// The element that undoes this one.
    pub fn inverse(self) -> Self {
        let rotation = self.rotation.inverse();
        Self { translation: (rotation * self.translation).map(T::neg), rotation }
    }

    /// The rows of its matrix, which acts on homogeneous coordinates.
    pub fn matrix(self) -> [[T; 4]; 4] {
        let mut matrix = identity_matrix();
        set_block(&mut matrix, (0, 0), &self.rotation.matrix());
        set_block(&mut matrix, (0, 3), &self.translation.map(|entry| [entry]));
        matrix
    }

    /// The inverse of `matrix`.
    pub fn from_matrix(m: [[T; 4]; 4]) -> Self {
        let rotation = SO3::from_matrix(from_fn(|i| part(&m[i], 0)));
        Self { translation: from_fn(|i| m[i][3]), rotation }
    }

    /// The rows of the matrix `A` with `self * exp(δ) = exp(A δ) * self`.
    pub fn adjoint(self) -> [[T; 6]; 6] {
        // A turn ω about the body's origin is one about the world's, with the velocity t × R ω.
        let rotation = self.rotation.matrix();
        let levers: [[T; 3]; 3] =
            from_fn(|j| cross_product(self.translation, rotation.map(|row| row[j])));
        let mut adjoint = identity_matrix();
        set_block(&mut adjoint, (0, 0), &rotation);
        set_block(&mut adjoint, (0, 3), &[0, 1, 2].map(|i| levers.map(|column| column[i])));
        set_block(&mut adjoint, (3, 3), &rotation);
        adjoint
    }

    fn compose(self, other: Self) -> Self {
        Self { translation: self * other.translation, rotation: self.rotation * other.rotation }
    }

    fn transform(self, point: [T; 3]) -> [T; 3] {
        add(self.rotation * point, self.translation)
    }
}
