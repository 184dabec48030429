//! Rotations and rigid motions of the plane.

use super::{add, group, identity_matrix, part, set_block};
use crate::geometry::rotation::half_angle;
use piazzi_expr::Real;
use std::f64::consts::TAU;

/// A rotation of the plane.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SO2<T = f64> {
    /// The angle in radians. Products let it grow past π.
    pub angle: T,
}

group!(SO2, 1, 2);

impl<T: Real> SO2<T> {
    /// The element with these values.
    pub fn from_array([angle]: [T; 1]) -> Self {
        Self { angle }
    }

    /// Its values, as a parameter block holds them.
    pub fn to_array(self) -> [T; 1] {
        [self.angle]
    }

    /// Where a constant velocity `tangent` leads from the identity in unit time.
    pub fn exp(tangent: [T; 1]) -> Self {
        Self::from_array(tangent)
    }

    /// The inverse of `exp`, with an angle of at most π.
    pub fn log(self) -> [T; 1] {
        [self.angle - (self.angle / TAU).round_ties_even() * TAU]
    }

    /// The element that undoes this one.
    pub fn inverse(self) -> Self {
        Self { angle: -self.angle }
    }

    /// The rows of its matrix.
    pub fn matrix(self) -> [[T; 2]; 2] {
        let cos = self.angle.cos();
        let sin = self.angle.sin();
        [[cos, -sin], [sin, cos]]
    }

    /// The inverse of `matrix`.
    pub fn from_matrix(m: [[T; 2]; 2]) -> Self {
        Self { angle: (m[1][0] - m[0][1]).atan2(m[0][0] + m[1][1]) }
    }

    /// The rows of the matrix `A` with `self * exp(δ) = exp(A δ) * self`.
    pub fn adjoint(self) -> [[T; 1]; 1] {
        identity_matrix()
    }

    fn compose(self, other: Self) -> Self {
        Self { angle: self.angle + other.angle }
    }

    fn transform(self, [x, y]: [T; 2]) -> [T; 2] {
        self.matrix().map(|row| row[0] * x + row[1] * y)
    }
}

/// A rigid motion of the plane: a rotation and then a translation.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SE2<T = f64> {
    /// Where the origin goes.
    pub translation: [T; 2],
    /// The rotation.
    pub rotation: SO2<T>,
}

group!(SE2, 3, 2);

impl<T: Real> SE2<T> {
    /// The element with these values.
    pub fn from_array([x, y, angle]: [T; 3]) -> Self {
        Self { translation: [x, y], rotation: SO2 { angle } }
    }

    /// Its values, as a parameter block holds them.
    pub fn to_array(self) -> [T; 3] {
        [self.translation[0], self.translation[1], self.rotation.angle]
    }

    /// Where a constant velocity `tangent` leads from the identity in unit time.
    pub fn exp([vx, vy, angle]: [T; 3]) -> Self {
        // With points as complex numbers, t = v (e^(iθ) - 1) / (iθ) = v 2 ratio (cos + i θ ratio).
        let (cos, ratio) = half_angle(angle * angle);
        let real = ratio * cos * 2.0;
        let imaginary = ratio * ratio * angle * 2.0;
        Self::from_array([real * vx - imaginary * vy, imaginary * vx + real * vy, angle])
    }

    /// The inverse of `exp`, with an angle of at most π.
    pub fn log(self) -> [T; 3] {
        // v = t iθ / (e^(iθ) - 1) = t (θ/2) (cot(θ/2) - i).
        let [angle] = self.rotation.log();
        let (cos, ratio) = half_angle(angle * angle);
        let real = cos * 0.5 / ratio;
        let imaginary = angle * -0.5;
        let [x, y] = self.translation;
        [real * x - imaginary * y, imaginary * x + real * y, angle]
    }

    /// The element that undoes this one.
    pub fn inverse(self) -> Self {
        let rotation = self.rotation.inverse();
        Self { translation: (rotation * self.translation).map(T::neg), rotation }
    }

    /// The rows of its matrix, which acts on homogeneous coordinates.
    pub fn matrix(self) -> [[T; 3]; 3] {
        let mut matrix = identity_matrix();
        set_block(&mut matrix, (0, 0), &self.rotation.matrix());
        set_block(&mut matrix, (0, 2), &self.translation.map(|entry| [entry]));
        matrix
    }

    /// The inverse of `matrix`.
    pub fn from_matrix(m: [[T; 3]; 3]) -> Self {
        let rotation = SO2::from_matrix([part(&m[0], 0), part(&m[1], 0)]);
        Self { translation: [m[0][2], m[1][2]], rotation }
    }

    /// The rows of the matrix `A` with `self * exp(δ) = exp(A δ) * self`.
    pub fn adjoint(self) -> [[T; 3]; 3] {
        let [x, y] = self.translation;
        Self { translation: [y, -x], ..self }.matrix()
    }

    fn compose(self, other: Self) -> Self {
        Self { translation: self * other.translation, rotation: self.rotation * other.rotation }
    }

    fn transform(self, point: [T; 2]) -> [T; 2] {
        add(self.rotation * point, self.translation)
    }
}
