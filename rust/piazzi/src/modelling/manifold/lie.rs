//! The Lie groups as manifolds, with steps on the right: `plus(x, δ) = x exp(δ)`.

use super::{
    EigenQuaternionManifold, Manifold, ManifoldOperations, MotionRole, ValueKind, check_not_zero,
    clear_jacobian, from_chart, invert_plus_jacobian,
};
use crate::geometry::lie::{SE2, SE3, SO2, SO3, Sim3};
use piazzi_base::error::{Result, require};
use piazzi_expr::{Expr, Real};
use std::array::from_fn;
use std::marker::PhantomData;
use std::sync::Arc;

/// The parts of a group's array. Each moves with its own part of a step, so the plus Jacobian is
/// block diagonal.
#[derive(Clone, Copy)]
enum GroupComponent {
    /// A position with this many coordinates.
    Translation(usize),
    Angle,
    Quaternion,
    Scale,
}

impl GroupComponent {
    /// Its lengths in the array and in a step.
    fn sizes(self) -> (usize, usize) {
        match self {
            Self::Translation(dimension) => (dimension, dimension),
            Self::Quaternion => (4, 3),
            Self::Angle | Self::Scale => (1, 1),
        }
    }

    fn kind(self) -> ValueKind {
        match self {
            Self::Translation(dimension) => ValueKind::Plain(dimension),
            Self::Quaternion => ValueKind::Rotation(MotionRole::EigenQuaternion),
            Self::Angle => ValueKind::Rotation(MotionRole::Angle),
            Self::Scale => ValueKind::Other(1),
        }
    }
}

/// Each part with its first row and column in the plus Jacobian.
fn placed(parts: &[GroupComponent]) -> impl Iterator<Item = (GroupComponent, usize, usize)> {
    parts.iter().scan((0, 0), |(row, column), &part| {
        let place = (part, *row, *column);
        *row += part.sizes().0;
        *column += part.sizes().1;
        Some(place)
    })
}

/// Fills the blocks of a cleared plus Jacobian. `linear` is the group element's matrix on vectors.
fn fill_plus_jacobian(
    parts: &[GroupComponent],
    x: &[f64],
    linear: &[f64],
    jacobian: &mut [f64],
) -> Result<()> {
    let width = jacobian.len() / x.len();
    for (part, row, column) in placed(parts) {
        let mut set =
            |i: usize, j: usize, value: f64| jacobian[(row + i) * width + column + j] = value;
        match part {
            GroupComponent::Translation(n) => (0..n * n).for_each(|k| set(k / n, k % n, linear[k])),
            GroupComponent::Angle => set(0, 0, 1.0),
            GroupComponent::Scale => {
                require!(x[row] != 0.0, "the scale of a Sim3 is zero; start it at 1");
                set(0, 0, x[row]);
            }
            GroupComponent::Quaternion => {
                check_not_zero(&x[row..row + 4], "a quaternion")?;
                let rotation = SO3::from_array(from_fn(|i| x[row + i]));
                for j in 0..3 {
                    // To first order, exp(δ) is the quaternion 1 + δ / 2.
                    let half_unit = SO3::from_array(from_fn(|i| 0.5 * f64::from(i == j)));
                    let slope = (rotation * half_unit).to_array();
                    (0..4).for_each(|i| set(i, j, slope[i]));
                }
            }
        }
    }
    Ok(())
}

struct LieManifold<G>(PhantomData<G>);

macro_rules! manifolds {
    ($($group:ident $parts:expr, |$element:ident| $linear:expr;)+) => {$(
        impl $group {
            /// The manifold of parameter blocks that hold this group's arrays. It steps on the right,
            /// `x * exp(δ)`, so a covariance in tangent space refers to the body's frame.
            pub fn manifold() -> Arc<dyn Manifold> {
                Arc::new(LieManifold::<Self>(PhantomData))
            }
        }

        impl ManifoldOperations for LieManifold<$group> {
            fn advance<T: Real>(&self, x: &[T], delta: &[T], moved: &mut [T]) {
                let product = $group::from_array(from_fn(|i| x[i])) * $group::exp(from_fn(|i| delta[i]));
                moved.copy_from_slice(&product.to_array());
            }

            fn difference<T: Real>(&self, y: &[T], x: &[T], delta: &mut [T]) {
                let [y, x] = [y, x].map(|values| $group::from_array(from_fn(|i| values[i])));
                delta.copy_from_slice(&(x.inverse() * y).log());
            }
        }

        impl Manifold for LieManifold<$group> {
            fn ambient_size(&self) -> usize {
                $parts.iter().map(|part| part.sizes().0).sum()
            }

            fn tangent_size(&self) -> usize {
                $parts.iter().map(|part| part.sizes().1).sum()
            }

            from_chart!();

            fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
                clear_jacobian(self, x, jacobian)?;
                let $element = $group::from_array(from_fn(|i| x[i]));
                fill_plus_jacobian(&$parts, x, $linear.as_flattened(), jacobian)
            }

            fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
                invert_plus_jacobian(self, x, jacobian)
            }

            fn project_start(&self, x: &mut [f64]) {
                for (part, row, _) in placed(&$parts) {
                    if let (GroupComponent::Quaternion, Some(quaternion)) = (part, x.get_mut(row..row + 4)) {
                        EigenQuaternionManifold.project_start(quaternion);
                    }
                }
            }

            fn layout(&self) -> Vec<ValueKind> {
                $parts.map(GroupComponent::kind).to_vec()
            }

            fn constant_plus_jacobian_entry(&self, row: usize, column: usize) -> Option<f64> {
                let (part, _, first) = placed(&$parts).take_while(|&(_, first, _)| first <= row).last()?;
                if !(first..first + part.sizes().1).contains(&column) {
                    return Some(0.0);
                }
                matches!(part, GroupComponent::Angle).then_some(1.0)
            }
        }
    )+};
}

manifolds! {
    SO2 [GroupComponent::Angle], |x| x.matrix();
    SE2 [GroupComponent::Translation(2), GroupComponent::Angle], |x| x.rotation.matrix();
    SO3 [GroupComponent::Quaternion], |x| x.matrix();
    SE3 [GroupComponent::Translation(3), GroupComponent::Quaternion], |x| x.rotation.matrix();
    Sim3 [GroupComponent::Translation(3), GroupComponent::Quaternion, GroupComponent::Scale], |x| x.linear();
}
