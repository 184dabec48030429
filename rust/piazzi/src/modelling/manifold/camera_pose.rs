//! Poses from the world to a camera, which turn about the camera.

use super::{
    EigenQuaternionManifold, Manifold, ManifoldOperations, SubsetManifold, clear_jacobian,
    from_chart,
};
use crate::geometry::lie::{SE3, SO3};
use nalgebra::{Matrix3, Matrix3x4, Vector3};
use piazzi_base::error::Result;
use piazzi_expr::{Expr, Real};
use std::array::from_fn;

/// A pose `x y z qx qy qz qw` that takes `p` to `R p + t`. A step moves the camera's centre `c = -Rᵀt` along
/// the world's axes, and then turns it as on [`EigenQuaternionManifold`].
///
/// A step in `R` at constant `t` would swing the camera round the world's origin, which may be far away.
#[derive(Clone, Debug)]
pub struct CameraPoseManifold {
    /// The coordinates of the centre that move.
    free: Vec<usize>,
}

impl CameraPoseManifold {
    /// With some coordinates of the centre `held`.
    pub fn new(held: &[usize]) -> Result<Self> {
        SubsetManifold::new(3, held)?;
        Ok(Self { free: (0..3).filter(|axis| !held.contains(axis)).collect() })
    }
}

fn pose<T: Real>(x: &[T]) -> SE3<T> {
    SE3::from_array(from_fn(|k| x[k]))
}

/// `R`, and the derivative of `t` by the turn `δ`, which is `2 δ × t`.
fn slopes(x: &[f64]) -> [Matrix3<f64>; 2] {
    let rotation = Matrix3::from_row_slice(pose(x).rotation.matrix().as_flattened());
    [rotation, Vector3::from_row_slice(&x[..3]).cross_matrix() * -2.0]
}

impl ManifoldOperations for CameraPoseManifold {
    fn advance<T: Real>(&self, x: &[T], delta: &[T], moved: &mut [T]) {
        let (steps, turn) = delta.split_at(self.free.len());
        let mut shift = [T::from(0.0); 3];
        self.free.iter().zip(steps).for_each(|(&axis, &step)| shift[axis] = step);
        // t' = -R' (c + shift) = exp(2 δ) (t - R shift), which leaves `t` exact for a step of zero.
        let shift = pose(x).rotation * shift;
        let translation =
            SO3::exp(from_fn(|k| turn[k] * 2.0)) * from_fn::<T, 3, _>(|k| x[k] - shift[k]);
        moved[..3].copy_from_slice(&translation);
        EigenQuaternionManifold.advance(&x[3..], turn, &mut moved[3..]);
    }

    fn difference<T: Real>(&self, y: &[T], x: &[T], delta: &mut [T]) {
        let (steps, turn) = delta.split_at_mut(self.free.len());
        let [to, from] = [y, x].map(|values| pose(values).inverse().translation);
        self.free.iter().zip(steps).for_each(|(&axis, step)| *step = to[axis] - from[axis]);
        EigenQuaternionManifold.difference(&y[3..], &x[3..], turn);
    }
}

impl Manifold for CameraPoseManifold {
    fn ambient_size(&self) -> usize {
        7
    }

    fn tangent_size(&self) -> usize {
        self.free.len() + 3
    }

    from_chart!();

    fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        clear_jacobian(self, x, jacobian)?;
        let mut quaternion = [0.0; 12];
        EigenQuaternionManifold.plus_jacobian(&x[3..], &mut quaternion)?;
        let [rotation, by_turn] = slopes(x);
        for (i, row) in jacobian.chunks_mut(self.tangent_size()).enumerate() {
            let (steps, turn) = row.split_at_mut(self.free.len());
            if i < 3 {
                self.free
                    .iter()
                    .zip(steps)
                    .for_each(|(&axis, entry)| *entry = -rotation[(i, axis)]);
                (0..3).for_each(|j| turn[j] = by_turn[(i, j)]);
            } else {
                turn.copy_from_slice(&quaternion[3 * (i - 3)..][..3]);
            }
        }
        Ok(())
    }

    fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        clear_jacobian(self, x, jacobian)?;
        let mut turn = [0.0; 12];
        EigenQuaternionManifold.minus_jacobian(&x[3..], &mut turn)?;
        // From dt = -R dc + (∂t/∂δ) δ.
        let [rotation, by_turn] = slopes(x);
        let by_quaternion = rotation.transpose() * by_turn * Matrix3x4::from_row_slice(&turn);
        let mut rows = jacobian.chunks_mut(7);
        for (&axis, row) in self.free.iter().zip(&mut rows) {
            (0..3).for_each(|j| row[j] = -rotation[(j, axis)]);
            (0..4).for_each(|j| row[3 + j] = by_quaternion[(axis, j)]);
        }
        rows.zip(turn.chunks(4)).for_each(|(row, own)| row[3..].copy_from_slice(own));
        Ok(())
    }

    fn project_start(&self, x: &mut [f64]) {
        x.get_mut(3..)
            .into_iter()
            .for_each(|quaternion| EigenQuaternionManifold.project_start(quaternion));
    }

    fn layout(&self) -> Vec<super::ValueKind> {
        [vec![super::ValueKind::Other(3)], EigenQuaternionManifold.layout()].concat()
    }
}
