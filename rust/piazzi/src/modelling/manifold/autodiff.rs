//! A manifold from its plus and minus alone.

use super::{Manifold, check_step, clear_jacobian};
use nalgebra::DMatrix;
use piazzi_base::error::{Result, require};
use piazzi_expr::{Expr, Function};
use std::sync::Arc;

/// A manifold whose Jacobians come from tracing its two operations.
///
/// ```
/// use piazzi::{AutoDiffManifold, Manifold, Real};
///
/// let positive = AutoDiffManifold::new(
///     1,
///     1,
///     |x, delta| Ok(vec![x[0] * delta[0].exp()]),
///     |y, x| Ok(vec![(y[0] / x[0]).ln()]),
/// )?;
/// let mut jacobian = [0.0];
/// positive.plus_jacobian(&[5.0], &mut jacobian)?;
/// assert_eq!(jacobian, [5.0]);
/// # Ok::<(), piazzi::Error>(())
/// ```
#[derive(Clone)]
pub struct AutoDiffManifold {
    /// Takes the step and then the point.
    plus: Arc<Function>,
    /// Takes `y` and then `x`.
    minus: Arc<Function>,
}

impl AutoDiffManifold {
    /// Traces `plus(x, delta)` and `minus(y, x)`. Their derivatives are taken at `delta = 0` and
    /// `y = x`, so a formula that divides by a norm needs a guard that gives its value there.
    pub fn new(
        ambient_size: usize,
        tangent_size: usize,
        plus: impl FnOnce(&[Expr], &[Expr]) -> Result<Vec<Expr>>,
        minus: impl FnOnce(&[Expr], &[Expr]) -> Result<Vec<Expr>>,
    ) -> Result<Self> {
        let ambient = ambient_size;
        let tangent = tangent_size;
        let plus = Function::trace(tangent, tangent.saturating_add(ambient), |all| {
            plus(&all[tangent..], &all[..tangent])
        })?;
        let minus = Function::trace(ambient, ambient.saturating_mul(2), |all| {
            minus(&all[..ambient], &all[ambient..])
        })?;
        Self::from_functions(ambient, tangent, Arc::new(plus), Arc::new(minus))
    }

    /// For the Python bindings: the manifold of traced `plus(delta, x)` and `minus(y, x)`.
    #[doc(hidden)]
    pub fn from_functions(
        ambient: usize,
        tangent: usize,
        plus: Arc<Function>,
        minus: Arc<Function>,
    ) -> Result<Self> {
        require!(
            plus.num_outputs() == ambient,
            "plus returns {} values, but the ambient size is {ambient}",
            plus.num_outputs()
        );
        require!(
            minus.num_outputs() == tangent,
            "minus returns {} values, but the tangent size is {tangent}",
            minus.num_outputs()
        );
        require!(tangent > 0, "tangent_size must be at least 1");
        Ok(Self { plus, minus })
    }
}

impl Manifold for AutoDiffManifold {
    fn ambient_size(&self) -> usize {
        self.plus.num_outputs()
    }

    fn tangent_size(&self) -> usize {
        self.minus.num_outputs()
    }

    fn plus(&self, x: &[f64], delta: &[f64], moved: &mut [f64]) -> Result<()> {
        check_step(self, x, moved, delta)?;
        self.plus.evaluate(&[delta, x].concat(), moved)
    }

    fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        clear_jacobian(self, x, jacobian)?;
        let zero = vec![0.0; self.tangent_size()];
        self.plus.differentiate(zero.len(), &[&zero, x].concat(), &mut x.to_vec(), jacobian)
    }

    fn minus(&self, y: &[f64], x: &[f64], delta: &mut [f64]) -> Result<()> {
        check_step(self, x, y, delta)?;
        self.minus.evaluate(&[y, x].concat(), delta)
    }

    fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        clear_jacobian(self, x, jacobian)?;
        let ambient = x.len();
        let tangent = self.tangent_size();
        let point = x.repeat(2);
        self.minus.differentiate(ambient, &point, &mut vec![0.0; tangent], jacobian)?;
        if !self.minus.is_on_guard(ambient, &point)? {
            return Ok(());
        }
        // The points beside a guard were off the manifold, where `minus` may mean nothing. But along
        // the manifold its Jacobian M inverts the plus Jacobian P, and M + (I - M P) P⁺ does.
        let mut plus = vec![0.0; jacobian.len()];
        self.plus_jacobian(x, &mut plus)?;
        let plus = DMatrix::from_row_slice(ambient, tangent, &plus);
        let finite = jacobian.iter().map(|&entry| if entry.is_finite() { entry } else { 0.0 });
        let minus = DMatrix::from_row_iterator(tangent, ambient, finite);
        if let Some(gram) = plus.tr_mul(&plus).cholesky() {
            let defect = DMatrix::identity(tangent, tangent) - &minus * &plus;
            let corrected = minus + defect * gram.solve(&plus.transpose());
            jacobian.copy_from_slice(corrected.transpose().as_slice());
        }
        Ok(())
    }

    fn is_parallel(&self) -> bool {
        self.plus.traced.trace.is_parallel()
    }

    fn traced_plus(&self, x: &[Expr], delta: &[Expr]) -> Result<Vec<Expr>> {
        self.plus.inline(&[delta, x].concat(), 1.0.into())
    }

    fn traced_minus(&self, y: &[Expr], x: &[Expr]) -> Result<Vec<Expr>> {
        self.minus.inline(&[y, x].concat(), 1.0.into())
    }
}
