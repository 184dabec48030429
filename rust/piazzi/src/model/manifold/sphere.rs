//! Directions, and lines through space.

use super::{Manifold, check_not_zero, check_step, clear_jacobian, invert_plus_jacobian};
use crate::error::{Result, require};
use crate::runtime::simd::{add_scaled, dot, norm};

/// The Householder reflection that exchanges the direction of a vector with the last axis. It takes
/// the other axes to a basis of the plane perpendicular to the vector (Hertzberg et al., 2013, B.2).
struct Frame {
    normal: Vec<f64>,
    length: f64,
}

impl Frame {
    fn new(x: &[f64]) -> Self {
        let (length, last) = (norm(x), x.len() - 1);
        let mut normal = x.to_vec();
        // x[last] - length, without cancellation.
        normal[last] = if x[last] > 0.0 {
            -dot(&x[..last], &x[..last]) / (x[last] + length)
        } else {
            x[last] - length
        };
        let size = norm(&normal);
        normal.iter_mut().for_each(|entry| *entry = if size > 0.0 { *entry / size } else { 0.0 });
        Self { normal, length }
    }

    fn reflect(&self, vector: &mut [f64]) {
        add_scaled(vector, -2.0 * dot(&self.normal, vector), &self.normal);
    }

    /// Sets `target` to the vector with these coordinates in the plane and along the direction.
    fn compose(&self, factor: f64, in_plane: &[f64], along: f64, target: &mut [f64]) {
        target.iter_mut().zip(in_plane).for_each(|(target, entry)| *target = factor * entry);
        target[in_plane.len()] = along;
        self.reflect(target);
    }

    /// Sets `in_plane` to the coordinates of `vector` in the plane, and returns the remaining one.
    fn decompose(&self, mut vector: Vec<f64>, in_plane: &mut [f64]) -> f64 {
        self.reflect(&mut vector);
        in_plane.copy_from_slice(&vector[..in_plane.len()]);
        vector[in_plane.len()]
    }

    /// Turns the vector along a great circle by the angle `‖delta‖`.
    fn turn(&self, delta: &[f64], moved: &mut [f64]) {
        let angle = norm(delta);
        let sinc = if angle == 0.0 { 1.0 } else { angle.sin() / angle };
        self.compose(self.length * sinc, delta, self.length * angle.cos(), moved);
    }

    fn angle_to(&self, y: &[f64], delta: &mut [f64]) {
        let along = self.decompose(y.to_vec(), delta);
        let across = norm(delta);
        let angle = across.atan2(along);
        match across {
            0.0 => delta[delta.len() - 1] = angle,
            _ => delta.iter_mut().for_each(|entry| *entry *= angle / across),
        }
    }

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

impl Manifold for SphereManifold {
    fn ambient_size(&self) -> usize {
        self.size
    }

    fn tangent_size(&self) -> usize {
        self.size - 1
    }

    fn plus(&self, x: &[f64], delta: &[f64], moved: &mut [f64]) -> Result<()> {
        check_step(self, x, moved, delta).map(|()| Frame::new(x).turn(delta, moved))
    }

    fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        check_not_zero(x, "a point on a sphere")?;
        clear_jacobian(self, x, jacobian)
            .map(|()| Frame::new(x).write_basis(norm(x), jacobian, self.size - 1))
    }

    fn minus(&self, y: &[f64], x: &[f64], delta: &mut [f64]) -> Result<()> {
        check_step(self, x, y, delta).map(|()| Frame::new(x).angle_to(y, delta))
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

impl Manifold for LineManifold {
    fn ambient_size(&self) -> usize {
        2 * self.dimension
    }

    fn tangent_size(&self) -> usize {
        2 * (self.dimension - 1)
    }

    fn plus(&self, x: &[f64], delta: &[f64], moved: &mut [f64]) -> Result<()> {
        check_step(self, x, moved, delta)?;
        let n = self.dimension;
        let (frame, (point, direction)) = (Frame::new(&x[n..]), moved.split_at_mut(n));
        frame.compose(1.0, &delta[..n - 1], 0.0, point);
        add_scaled(point, 1.0, &x[..n]);
        frame.turn(&delta[n - 1..], direction);
        Ok(())
    }

    fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        clear_jacobian(self, x, jacobian)?;
        let (n, stride) = (self.dimension, self.tangent_size());
        check_not_zero(&x[n..], "the direction of a line")?;
        let frame = Frame::new(&x[n..]);
        frame.write_basis(1.0, jacobian, stride);
        frame.write_basis(frame.length, &mut jacobian[n * stride + n - 1..], stride);
        Ok(())
    }

    fn minus(&self, y: &[f64], x: &[f64], delta: &mut [f64]) -> Result<()> {
        check_step(self, x, y, delta)?;
        let n = self.dimension;
        let frame = Frame::new(&x[n..]);
        frame.decompose((0..n).map(|k| y[k] - x[k]).collect(), &mut delta[..n - 1]);
        frame.angle_to(&y[n..], &mut delta[n - 1..]);
        Ok(())
    }

    fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        invert_plus_jacobian(self, x, jacobian)
    }
}
