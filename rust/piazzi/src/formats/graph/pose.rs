//! The groups `SE2` and `SE3` behind one interface, on slices whose lengths have been checked.

use super::Dimension;
use crate::geometry::lie::{SE2, SE3};
use piazzi_expr::Real;
use std::array::from_fn;

/// Evaluates `$body` with `$pose` turning a slice into an element of the space's group.
macro_rules! with_group {
    ($space:expr, |$pose:ident| $body:expr) => {
        match $space {
            Dimension::Planar => {
                let $pose = |values: &[T]| SE2::from_array(from_fn(|i| values[i]));
                $body
            }
            Dimension::Spatial => {
                let $pose = |values: &[T]| SE3::from_array(from_fn(|i| values[i]));
                $body
            }
        }
    };
}

impl Dimension {
    pub(super) fn identity(self) -> Vec<f64> {
        match self {
            Self::Planar => SE2::identity().to_array().to_vec(),
            Self::Spatial => SE3::identity().to_array().to_vec(),
        }
    }

    pub(super) fn inverse<T: Real>(self, a: &[T]) -> Vec<T> {
        with_group!(self, |pose| pose(a).inverse().to_array().to_vec())
    }

    /// `a b`, where `b` is a pose or a point.
    pub(super) fn compose<T: Real>(self, a: &[T], b: &[T]) -> Vec<T> {
        with_group!(self, |pose| match b.len() == a.len() {
            true => (pose(a) * pose(b)).to_array().to_vec(),
            false => (pose(a) * from_fn(|i| b[i])).to_vec(),
        })
    }

    /// `a⁻¹ b`. Subtracting the positions first keeps the digits of coordinates far from the origin.
    pub(super) fn relative<T: Real>(self, a: &[T], b: &[T]) -> Vec<T> {
        let mut shifted = b.to_vec();
        let mut turn = a.to_vec();
        for i in 0..self.dimension() {
            shifted[i] -= a[i];
            turn[i] = 0.0.into();
        }
        self.compose(&self.inverse(&turn), &shifted)
    }

    /// The row-major rotation matrix of a pose.
    pub(super) fn rotation<T: Real>(self, a: &[T]) -> Vec<T> {
        with_group!(self, |pose| pose(a).rotation.matrix().concat())
    }

    /// Gives a pose the rotation with this row-major matrix.
    pub(super) fn set_rotation(self, pose: &mut [f64], matrix: &[f64]) {
        use crate::geometry::lie::{SO2, SO3};
        let entry = |i: usize, j: usize| matrix[i * self.dimension() + j];
        match self {
            Self::Planar => pose[2] = SO2::from_matrix(from_fn(|i| from_fn(|j| entry(i, j)))).angle,
            Self::Spatial => pose[3..].copy_from_slice(
                &SO3::from_matrix(from_fn(|i| from_fn(|j| entry(i, j)))).to_array(),
            ),
        }
    }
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
