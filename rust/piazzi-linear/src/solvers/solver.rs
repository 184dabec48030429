//! What all linear solvers have in common.

use crate::matrix::jacobian::Jacobian;
use crate::options::{LinearSolverOrderingType, LinearSolverType};
use piazzi_base::error::{Error, Result};
use piazzi_base::threads::Team;

/// The most unknowns in a dense factorization. Its time is cubic, and at this size takes minutes.
pub const MAX_DENSE_SIZE: usize = 30_000;

/// The resolution of derivatives that are right to rounding. It leaves room for a thousand roundings, as in a
/// prior that has been through many marginalizations.
pub const ROUNDING_RESOLUTION: f64 = 1e-13;
/// That of finite differences, which have about half the digits.
pub const DIFFERENCE_RESOLUTION: f64 = 1e-8;

/// `min ‖J x - (r + J shift)‖² + xᵀ diag(damping) x`, for some `J` and `r`. The step is `-x`.
#[derive(Clone, Copy)]
pub struct DampedProblem<'a> {
    /// `Jᵀ (r + J shift)`, but zero where `scale` is.
    pub gradient: &'a [f64],
    pub shift: Option<&'a [f64]>,
    pub damping: &'a [f64],
    /// For each unknown, the squared column norm that is its unit. Only solvers whose result depends
    /// on units use it. Zero marks an unknown that its damping holds at zero.
    pub scale: &'a [f64],
    /// With every column scaled to length 1, a singular value below this is only the error of `J`. Solvers that
    /// resolve so much take no step along its direction.
    pub resolution: f64,
}

/// A damped problem with its Jacobian.
pub struct System<'a> {
    pub jacobian: Jacobian<'a>,
    pub residuals: &'a [f64],
    pub problem: DampedProblem<'a>,
    /// Whether the Jacobian and residuals differ from those of the last call.
    pub is_new: bool,
}

/// How a solve went.
#[derive(Clone, Copy, Debug)]
pub struct Solved {
    pub iterations: usize,
    /// Whether `xᵀ (JᵀJ + D) x = xᵀ Jᵀr` to rounding, which gives the model's decrease for free.
    pub is_balanced: bool,
}

impl Solved {
    pub const EXACTLY: Self = Self { iterations: 1, is_balanced: true };
}

/// A solver planned for one structure.
pub trait LinearSolver: Send {
    /// Sets `x`, or returns `None` if the matrix is not numerically positive definite.
    fn solve(&mut self, team: &Team, system: &System, x: &mut [f64]) -> Result<Option<Solved>>;

    /// Forgets what it has learnt from the values of an earlier solve.
    fn restart(&mut self) {}

    /// Which solver this is.
    fn kind(&self) -> LinearSolverType;

    /// Whether it is bound to the normal equations, and so resolves only half as many digits.
    fn squares_the_jacobian(&self) -> bool {
        !self.kind().is_qr()
    }

    /// The fill-reducing ordering that it used, if any.
    fn ordering(&self) -> Option<LinearSolverOrderingType> {
        None
    }
}

/// Refuses a dense factorization that is out of reach.
pub fn check_dense_size(size: usize, method: impl std::fmt::Display, better: &str) -> Result<()> {
    if size > MAX_DENSE_SIZE {
        return Err(Error::TooLarge(format!(
            "{method} would need a dense {size} x {size} matrix ({:.1} GB), and the limit is \
             {MAX_DENSE_SIZE} unknowns; use {better}",
            8e-9 * (size as f64).powi(2)
        )));
    }
    Ok(())
}
