//! Parameter blocks that live on smooth surfaces.

mod autodiff;
mod camera_pose;
mod flat;
mod lie;
mod product;
mod quaternion;
mod sphere;

pub use autodiff::AutoDiffManifold;
pub use camera_pose::CameraPoseManifold;
pub use flat::{EuclideanManifold, SubsetManifold};
pub use product::ProductManifold;
pub use quaternion::{EigenQuaternionManifold, QuaternionManifold};
pub use sphere::{LineManifold, SphereManifold};

use super::symmetry::MotionRole;
use crate::geometry::rotation::SERIES_LIMIT;
use piazzi_base::error::{Error, Result, require};
use piazzi_expr::{Expr, Real, series_below};

/// A surface with points of `ambient_size` numbers and steps of `tangent_size`. The solver takes
/// its steps in the tangent space and applies them with `plus`.
///
/// Matrices are row-major. A step that cannot be taken gives NaN, and the solver tries a shorter one.
/// [`AutoDiffManifold`] derives the two Jacobians for you.
///
/// ```
/// use piazzi::{Manifold, Result};
///
/// /// Positive numbers, which move by factors.
/// struct Positive;
///
/// impl Manifold for Positive {
///     fn ambient_size(&self) -> usize { 1 }
///     fn tangent_size(&self) -> usize { 1 }
///     fn plus(&self, x: &[f64], delta: &[f64], moved: &mut [f64]) -> Result<()> {
///         Ok(moved[0] = x[0] * delta[0].exp())
///     }
///     fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
///         Ok(jacobian[0] = x[0])
///     }
///     fn minus(&self, y: &[f64], x: &[f64], delta: &mut [f64]) -> Result<()> {
///         Ok(delta[0] = (y[0] / x[0]).ln())
///     }
///     fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
///         Ok(jacobian[0] = 1.0 / x[0])
///     }
/// }
///
/// let mut problem = piazzi::Problem::new();
/// let variance = problem.add_parameter_block(&[1.0])?;
/// problem.set_manifold(variance, Some(std::sync::Arc::new(Positive)))?;
/// # Ok::<(), piazzi::Error>(())
/// ```
pub trait Manifold: Send + Sync + 'static {
    /// The number of values in a point.
    fn ambient_size(&self) -> usize;

    /// The number of values in a step.
    fn tangent_size(&self) -> usize;

    /// Sets `moved` to the point that the step `delta` leads to from `x`.
    fn plus(&self, x: &[f64], delta: &[f64], moved: &mut [f64]) -> Result<()>;

    /// The ambient × tangent derivative of `plus(x, delta)` by `delta`, at zero.
    fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()>;

    /// Sets `delta` to the step that leads from `x` to `y`.
    fn minus(&self, y: &[f64], x: &[f64], delta: &mut [f64]) -> Result<()>;

    /// The tangent × ambient derivative of `minus(y, x)` by `y`, at `x`.
    fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()>;

    /// Sets `tangent_matrix` to `ambient_matrix` times the plus Jacobian at `x`. Only `minimize`
    /// and the gradient checker call it, since a problem keeps its plus Jacobians.
    fn right_multiply_by_plus_jacobian(
        &self,
        x: &[f64],
        ambient_matrix: &[f64],
        tangent_matrix: &mut [f64],
    ) -> Result<()> {
        let ambient = self.ambient_size();
        let tangent = self.tangent_size();
        let rows = ambient_matrix.len() / ambient.max(1);
        check_lengths([
            (ambient_matrix.len(), rows * ambient),
            (tangent_matrix.len(), rows * tangent),
        ])?;
        let mut jacobian = vec![0.0; ambient * tangent];
        self.plus_jacobian(x, &mut jacobian)?;
        to_tangent(ambient_matrix, &jacobian, tangent_matrix, rows);
        Ok(())
    }

    /// Moves a start that lies off the manifold onto it. The default leaves it as it is.
    fn project_start(&self, _x: &mut [f64]) {}

    /// The value of an entry of the plus Jacobian, if it is the same at every point. This is only a
    /// hint, with which traced costs drop the products with known zeros and ones.
    fn constant_plus_jacobian_entry(&self, _row: usize, _column: usize) -> Option<f64> {
        None
    }

    /// Whether calling it from several threads is worthwhile. If not, the solver calls it from the
    /// calling thread.
    fn is_parallel(&self) -> bool {
        true
    }

    /// For priors: what the values of a point are, in order.
    #[doc(hidden)]
    fn layout(&self) -> Vec<ValueKind> {
        vec![ValueKind::Other(self.ambient_size())]
    }

    /// For the Python bindings: `plus` on traced values of the right lengths.
    #[doc(hidden)]
    fn traced_plus(&self, _x: &[Expr], _delta: &[Expr]) -> Result<Vec<Expr>> {
        Err(Error::Trace("this manifold's plus takes only plain numbers".into()))
    }

    /// For the Python bindings: `minus` on traced values of the right lengths.
    #[doc(hidden)]
    fn traced_minus(&self, _y: &[Expr], _x: &[Expr]) -> Result<Vec<Expr>> {
        Err(Error::Trace("this manifold's minus takes only plain numbers".into()))
    }
}

/// What some consecutive values of a block are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ValueKind {
    /// So many numbers that may take any values.
    Plain(usize),
    /// An angle or a quaternion.
    Rotation(MotionRole),
    /// So many numbers about which nothing is known.
    Other(usize),
}

impl ValueKind {
    pub(crate) fn len(self) -> usize {
        match self {
            Self::Plain(len) | Self::Other(len) => len,
            Self::Rotation(role) => role.len(3),
        }
    }
}

/// The two operations of a manifold, written once for plain and for traced numbers.
trait ManifoldOperations {
    fn advance<T: Real>(&self, x: &[T], delta: &[T], moved: &mut [T]);
    fn difference<T: Real>(&self, y: &[T], x: &[T], delta: &mut [T]);
}

/// Implements the methods of [`Manifold`] that follow from [`ManifoldOperations`].
macro_rules! from_chart {
    () => {
        fn plus(&self, x: &[f64], delta: &[f64], moved: &mut [f64]) -> Result<()> {
            super::check_step(self, x, moved, delta).map(|()| self.advance(x, delta, moved))
        }

        fn minus(&self, y: &[f64], x: &[f64], delta: &mut [f64]) -> Result<()> {
            super::check_step(self, x, y, delta).map(|()| self.difference(y, x, delta))
        }

        fn traced_plus(&self, x: &[Expr], delta: &[Expr]) -> Result<Vec<Expr>> {
            let mut moved = x.to_vec();
            self.advance(x, delta, &mut moved);
            Ok(moved)
        }

        fn traced_minus(&self, y: &[Expr], x: &[Expr]) -> Result<Vec<Expr>> {
            let mut delta = vec![Expr::default(); self.tangent_size()];
            self.difference(y, x, &mut delta);
            Ok(delta)
        }
    };
}
use from_chart;

/// Scales `across` to the length of the angle of the point `(along, ‖across‖)`. Half a turn has no
/// direction, so it goes along the axis `opposite`.
fn scale_to_angle<T: Real>(across: &mut [T], along: T, opposite: usize) {
    let sine_squared: T = across.iter().map(|&entry| entry * entry).sum();
    let sine = sine_squared.sqrt();
    let angle = sine.atan2(along);
    // With t = sine / along, angle / sine = atan(t) / (t along) = (1 - t²/3 + ...) / along.
    let tangent_squared = sine_squared / (along * along);
    let series = (tangent_squared * (-1.0 / 3.0) + 1.0) / along;
    let smallness = along.greater_than(0.0).select(tangent_squared, 1.0);
    for (axis, entry) in across.iter_mut().enumerate() {
        let half_turn = if axis == opposite { angle } else { 0.0.into() };
        let general = sine.equals(0.0).select(half_turn, *entry * angle / sine);
        *entry = series_below(smallness, SERIES_LIMIT, *entry * series, general);
    }
}

/// `product = matrix × plus_jacobian`, for a `matrix` of `rows` rows.
pub(crate) fn to_tangent(matrix: &[f64], plus_jacobian: &[f64], product: &mut [f64], rows: usize) {
    product.fill(0.0);
    if product.is_empty() {
        return;
    }
    let tangent = product.len() / rows;
    for (target, row) in product.chunks_mut(tangent).zip(matrix.chunks(matrix.len() / rows)) {
        for (&factor, basis) in row.iter().zip(plus_jacobian.chunks(tangent)) {
            piazzi_base::vectors::add_scaled(target, factor, basis);
        }
    }
}

/// From zero no step leads anywhere, which would pass for a minimum.
fn check_not_zero(x: &[f64], what: &str) -> Result<()> {
    require!(x.iter().any(|&value| value != 0.0), "{what} is all zeros; start it at length 1");
    Ok(())
}

/// Checks `(given, wanted)` lengths.
fn check_lengths<const N: usize>(lengths: [(usize, usize); N]) -> Result<()> {
    for (given, wanted) in lengths {
        require!(
            given == wanted,
            "the manifold got an argument of {given} values where it takes {wanted}"
        );
    }
    Ok(())
}

/// Checks the arguments of `plus` or `minus`: two points and a step.
fn check_step(manifold: &impl Manifold, x: &[f64], y: &[f64], delta: &[f64]) -> Result<()> {
    let ambient = manifold.ambient_size();
    check_lengths([(x.len(), ambient), (y.len(), ambient), (delta.len(), manifold.tangent_size())])
}

/// Checks the arguments of either Jacobian, and clears it.
fn clear_jacobian(manifold: &impl Manifold, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
    jacobian.fill(0.0);
    check_lengths([
        (x.len(), manifold.ambient_size()),
        (jacobian.len(), x.len() * manifold.tangent_size()),
    ])
}

/// The minus Jacobian of a manifold whose plus Jacobian has orthogonal columns: its pseudo-inverse.
fn invert_plus_jacobian(manifold: &impl Manifold, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
    let tangent = manifold.tangent_size();
    let mut plus = vec![0.0; jacobian.len()];
    manifold.plus_jacobian(x, &mut plus)?;
    for (direction, row) in jacobian.chunks_mut(x.len().max(1)).enumerate() {
        let column = || plus.iter().skip(direction).step_by(tangent);
        let squared_norm: f64 = column().map(|entry| entry * entry).sum();
        row.iter_mut().zip(column()).for_each(|(target, entry)| *target = entry / squared_norm);
    }
    Ok(())
}
