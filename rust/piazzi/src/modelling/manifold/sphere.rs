//! Directions, and lines through space.

use super::{
    Manifold, ManifoldOperations, check_not_zero, clear_jacobian, from_chart, invert_plus_jacobian,
    scale_to_angle,
};
use crate::geometry::rotation::half_angle;
use piazzi_base::error::{Result, require};
use piazzi_expr::{Expr, Real};

fn dot<T: Real>(a: &[T], b: &[T]) -> T {
    a.iter().zip(b).map(|(&a, &b)| a * b).sum()
}

/// The Householder reflection that exchanges the direction of a vector with the last axis. It takes
/// the other axes to a basis of the plane perpendicular to the vector (Hertzberg et al., 2013, B.2).
struct TangentBasis<T> {
    normal: Vec<T>,
    length: T,
}

impl<T: Real> TangentBasis<T> {
    fn new(x: &[T]) -> Self {
        let length = dot(x, x).sqrt();
        let last = x.len() - 1;
        let mut normal = x.to_vec();
        // x[last] - length, without cancellation.
        let rewritten = -dot(&x[..last], &x[..last]) / (x[last] + length);
        normal[last] = x[last].greater_than(0.0).select(rewritten, x[last] - length);
        let size = dot(&normal, &normal).sqrt();
        for entry in &mut normal {
            *entry = size.greater_than(0.0).select(*entry / size, 0.0);
        }
        Self { normal, length }
    }

    fn reflect(&self, vector: &mut [T]) {
        let factor = dot(&self.normal, vector) * -2.0;
        vector.iter_mut().zip(&self.normal).for_each(|(entry, &normal)| *entry += factor * normal);
    }

    /// Sets `target` to the vector with these coordinates in the plane and along the direction.
    fn compose(&self, factor: T, in_plane: &[T], along: T, target: &mut [T]) {
        target.iter_mut().zip(in_plane).for_each(|(target, &entry)| *target = factor * entry);
        target[in_plane.len()] = along;
        self.reflect(target);
    }

    /// Sets `in_plane` to the coordinates of `vector` in the plane, and returns the remaining one.
    fn decompose(&self, mut vector: Vec<T>, in_plane: &mut [T]) -> T {
        self.reflect(&mut vector);
        in_plane.copy_from_slice(&vector[..in_plane.len()]);
        vector[in_plane.len()]
    }

    /// Turns the vector along a great circle by the angle `‖delta‖`.
    fn turn(&self, delta: &[T], moved: &mut [T]) {
        let (cos, half_sinc) = half_angle(dot(delta, delta) * 4.0);
        self.compose(self.length * half_sinc * 2.0, delta, self.length * cos, moved);
    }

    fn angle_to(&self, y: &[T], delta: &mut [T]) {
        let along = self.decompose(y.to_vec(), delta);
        scale_to_angle(delta, along, delta.len() - 1);
    }
}

impl TangentBasis<f64> {
    /// Writes `factor` times the plane's basis into the columns of a matrix with rows `stride` apart.
    fn write_basis(&self, factor: f64, matrix: &mut [f64], stride: usize) {
        for (row, &entry) in self.normal.iter().enumerate() {
            for column in 0..self.normal.len() - 1 {
                matrix[row * stride + column] =
                    factor * (f64::from(row == column) - 2.0 * entry * self.normal[column]);
            }
        }
    }
}

/// Vectors that keep their length. A step `δ` turns one by the angle `‖δ‖`.
#[derive(Clone, Copy, Debug)]
pub struct SphereManifold {
    size: usize,
}

impl SphereManifold {
    /// The sphere in a space of `size >= 2` dimensions.
    pub fn new(size: usize) -> Result<Self> {
        require!(size >= 2, "size must be at least 2, not {size}");
        Ok(Self { size })
    }
}

impl ManifoldOperations for SphereManifold {
    fn advance<T: Real>(&self, x: &[T], delta: &[T], moved: &mut [T]) {
        TangentBasis::new(x).turn(delta, moved);
    }

    fn difference<T: Real>(&self, y: &[T], x: &[T], delta: &mut [T]) {
        TangentBasis::new(x).angle_to(y, delta);
    }
}

impl Manifold for SphereManifold {
    fn ambient_size(&self) -> usize {
        self.size
    }

    fn tangent_size(&self) -> usize {
        self.size - 1
    }

    from_chart!();

    fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        check_not_zero(x, "a point on a sphere")?;
        clear_jacobian(self, x, jacobian)
            .map(|()| TangentBasis::new(x).write_basis(dot(x, x).sqrt(), jacobian, self.size - 1))
    }

    fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        invert_plus_jacobian(self, x, jacobian)
    }
}

/// Lines, each stored as a point on it and then a direction. The first half of a step moves the
/// point across the line, and the second turns the direction as on a [`SphereManifold`].
#[derive(Clone, Copy, Debug)]
pub struct LineManifold {
    dimension: usize,
}

impl LineManifold {
    /// The lines in a space of `dimension >= 2`. The ambient size is twice that.
    pub fn new(dimension: usize) -> Result<Self> {
        require!(
            (2..1 << 31).contains(&dimension),
            "dimension must be at least 2, not {dimension}"
        );
        Ok(Self { dimension })
    }
}

impl ManifoldOperations for LineManifold {
    fn advance<T: Real>(&self, x: &[T], delta: &[T], moved: &mut [T]) {
        let n = self.dimension;
        let frame = TangentBasis::new(&x[n..]);
        let (point, direction) = moved.split_at_mut(n);
        frame.compose(1.0.into(), &delta[..n - 1], 0.0.into(), point);
        point.iter_mut().zip(x).for_each(|(entry, &start)| *entry += start);
        frame.turn(&delta[n - 1..], direction);
    }

    fn difference<T: Real>(&self, y: &[T], x: &[T], delta: &mut [T]) {
        let n = self.dimension;
        let frame = TangentBasis::new(&x[n..]);
        frame.decompose((0..n).map(|k| y[k] - x[k]).collect(), &mut delta[..n - 1]);
        frame.angle_to(&y[n..], &mut delta[n - 1..]);
    }
}

impl Manifold for LineManifold {
    fn ambient_size(&self) -> usize {
        2 * self.dimension
    }

    fn tangent_size(&self) -> usize {
        2 * (self.dimension - 1)
    }

    from_chart!();

    fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        clear_jacobian(self, x, jacobian)?;
        let n = self.dimension;
        let stride = self.tangent_size();
        check_not_zero(&x[n..], "the direction of a line")?;
        let frame = TangentBasis::new(&x[n..]);
        frame.write_basis(1.0, jacobian, stride);
        frame.write_basis(frame.length, &mut jacobian[n * stride + n - 1..], stride);
        Ok(())
    }

    fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        invert_plus_jacobian(self, x, jacobian)
    }
}
