//! Similarities of space. `K` is the matrix of the cross product with `ω`, `θ = ‖ω‖` and `σ = ln(scale)`.

use super::spatial::{SE3, SO3};
use super::{SERIES_LIMIT, add, group, identity_matrix, part, set_block};
use crate::geometry::rotation::{dot_product, half_angle, rodrigues};
use piazzi_expr::{Real, series_below};
use std::array::from_fn;

/// A similarity of space: a scaling, a rotation and then a translation.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Sim3<T = f64> {
    /// Where the origin goes.
    pub translation: [T; 3],
    /// The rotation.
    pub rotation: SO3<T>,
    /// The positive factor on lengths.
    pub scale: T,
}

group!(Sim3, 8, 3);

/// The matrix `c I + a K + b K²`. Since `K³ = -θ² K`, every function of `σ I + K` has this form.
#[derive(Clone, Copy)]
struct Quadratic<T> {
    c: T,
    a: T,
    b: T,
}

impl<T: Real> Quadratic<T> {
    /// `W = ∫₀¹ exp(u (σ I + K)) du`, given `θ²`.
    ///
    /// Along the axis it is the number `c = φ(σ)`, with `φ(z) = (e^z - 1) / z`. Across the axis `K` acts
    /// as `iθ`, so there `c - θ² b + iθ a = φ(σ + iθ)`.
    fn integral(sigma: T, square: T) -> Self {
        let (cos, ratio) = half_angle(square);
        let sinc = ratio * cos * 2.0;
        // (1 - cos θ) / θ²
        let versine = ratio * ratio * 2.0;
        let scale = sigma.exp();
        let modulus = sigma * sigma + square;
        let series = Self::integral_by_series(sigma, square);
        let c = series_below(sigma * sigma, SERIES_LIMIT, series.c, sigma.exp_m1() / sigma);
        let a = (scale * (sigma * sinc + square * versine) - sigma.exp_m1()) / modulus;
        let b = (c + scale * (sigma * versine - sinc)) / modulus;
        let either = |series, general| series_below(modulus, SERIES_LIMIT, series, general);
        Self { c, a: either(series.a, a), b: either(series.b, b) }
    }

    /// `φ(X) = I + X/2 (I + X/3 (I + ...))` for `X = σ I + K`.
    fn integral_by_series(sigma: T, square: T) -> Self {
        const LAST_DIVISOR: u32 = 12;
        let one = Self { c: 1.0.into(), a: 0.0.into(), b: 0.0.into() };
        (2..=LAST_DIVISOR).rev().fold(one, |Self { c, a, b }, divisor| {
            let fraction = 1.0 / f64::from(divisor);
            Self {
                c: sigma * c * fraction + 1.0,
                a: (sigma * a + c - square * b) * fraction,
                b: (sigma * b + a) * fraction,
            }
        })
    }

    /// The reciprocal of `c` along the axis, and of `p + iθ a` across it, where `p = c - θ² b`.
    fn inverse(self, square: T) -> Self {
        let Self { c, a, b } = self;
        let p = c - square * b;
        let modulus = p * p + square * a * a;
        Self { c: c.recip(), a: -a / modulus, b: (a * a - p * b) / (c * modulus) }
    }

    fn apply(self, omega: [T; 3], vector: [T; 3]) -> [T; 3] {
        rodrigues(omega, self.a / self.c, self.b / self.c, vector).map(|entry| entry * self.c)
    }
}

impl<T: Real> Sim3<T> {
    /// The element with these values.
    pub fn from_array(values: [T; 8]) -> Self {
        let SE3 { translation, rotation } = SE3::from_array(part(&values, 0));
        Self { translation, rotation, scale: values[7] }
    }

    /// Its values, as a parameter block holds them.
    pub fn to_array(self) -> [T; 8] {
        let [x, y, z, qx, qy, qz, qw] = self.rigid().to_array();
        [x, y, z, qx, qy, qz, qw, self.scale]
    }

    /// Where a constant velocity `tangent` leads from the identity in unit time.
    pub fn exp(tangent: [T; 7]) -> Self {
        let omega = part(&tangent, 3);
        let integral = Quadratic::integral(tangent[6], dot_product(omega, omega));
        Self {
            translation: integral.apply(omega, part(&tangent, 0)),
            rotation: SO3::exp(omega),
            scale: tangent[6].exp(),
        }
    }

    /// The inverse of `exp`, with an angle of at most π.
    pub fn log(self) -> [T; 7] {
        let omega = self.rotation.log();
        let sigma = self.scale.ln();
        let square = dot_product(omega, omega);
        let inverse = Quadratic::integral(sigma, square).inverse(square);
        let [vx, vy, vz] = inverse.apply(omega, self.translation);
        [vx, vy, vz, omega[0], omega[1], omega[2], sigma]
    }

    /// The element that undoes this one.
    pub fn inverse(self) -> Self {
        let SE3 { translation, rotation } = self.rigid().inverse();
        let scale = self.scale.recip();
        Self { translation: translation.map(|entry| entry * scale), rotation, scale }
    }

    /// The rows of its matrix, which acts on homogeneous coordinates.
    pub fn matrix(self) -> [[T; 4]; 4] {
        let mut matrix = self.rigid().matrix();
        set_block(&mut matrix, (0, 0), &self.linear());
        matrix
    }

    /// The inverse of `matrix`.
    pub fn from_matrix(m: [[T; 4]; 4]) -> Self {
        let linear: [[T; 3]; 3] = from_fn(|i| part(&m[i], 0));
        let scale = (linear.iter().map(|&row| dot_product(row, row)).sum::<T>() / 3.0).sqrt();
        let rotation = SO3::from_matrix(linear.map(|row| row.map(|entry| entry / scale)));
        Self { translation: from_fn(|i| m[i][3]), rotation, scale }
    }

    /// The rows of the matrix `A` with `self * exp(δ) = exp(A δ) * self`.
    pub fn adjoint(self) -> [[T; 7]; 7] {
        let mut adjoint = identity_matrix();
        set_block(&mut adjoint, (0, 0), &self.rigid().adjoint());
        set_block(&mut adjoint, (0, 0), &self.linear());
        set_block(&mut adjoint, (0, 6), &self.translation.map(|entry| [-entry]));
        adjoint
    }

    fn rigid(self) -> SE3<T> {
        SE3 { translation: self.translation, rotation: self.rotation }
    }

    /// The scaled rotation matrix.
    pub(crate) fn linear(self) -> [[T; 3]; 3] {
        self.rotation.matrix().map(|row| row.map(|entry| entry * self.scale))
    }

    fn compose(self, other: Self) -> Self {
        Self {
            translation: self * other.translation,
            rotation: self.rotation * other.rotation,
            scale: self.scale * other.scale,
        }
    }

    fn transform(self, point: [T; 3]) -> [T; 3] {
        add((self.rotation * point).map(|entry| entry * self.scale), self.translation)
    }
}
