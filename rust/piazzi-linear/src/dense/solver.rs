//! The solver for few unknowns, with the one rule for choosing between the normal equations and QR.

use super::gram::Gram;
use super::triangle::Triangle;
use crate::options::LinearSolverType;
use crate::solvers::solver::{DampedProblem, ROUNDING_RESOLUTION, Solved};
use piazzi_base::error::Result;
use piazzi_base::memory::{reserve, zeroed_vec};

/// A step needs only three digits, since the next one corrects it. The normal equations give those up to this
/// condition number, and a damping of its reciprocal keeps them below it.
const MAX_CONDITION: f64 = 1e13;
/// With less damping the pivots must tell. One that is this many times smaller than its column's squared norm is
/// still safe, although the condition number can be 1e5 times that ratio, as for a polynomial of high degree.
const MAX_INFLATION: f64 = 1e8;

/// `[J r]` in the two forms that a dense solver works from. Each is made only when it is asked for.
pub trait DenseForms {
    fn gram(&mut self) -> Result<&Gram>;

    fn triangle(&mut self) -> Result<&Triangle>;
}

/// Solves a [`DampedProblem`].
#[derive(Default)]
pub struct DenseSolver {
    /// The normal equations, QR, or with `Auto` the first where they are accurate. They are several times as fast.
    kind: LinearSolverType,
    has_used_qr: bool,
    factor: Vec<f64>,
    truncated: Triangle,
    damped: Triangle,
    scratch: Vec<f64>,
}

impl DenseSolver {
    /// Readies it for a problem of `n` unknowns.
    #[inline]
    pub fn reset(&mut self, kind: LinearSolverType, n: usize) {
        self.kind = kind;
        self.has_used_qr = kind == LinearSolverType::DenseQr;
        self.factor.resize(if self.has_used_qr { 0 } else { n * n }, 0.0);
    }

    /// Takes the memory for `n` unknowns at once, or says that there is not enough.
    pub fn reserve(&mut self, kind: LinearSolverType, n: usize) -> Result<()> {
        if kind != LinearSolverType::DenseQr {
            self.factor = zeroed_vec(n * n, "the normal equations")?;
        }
        self.damped = Triangle::new(n)?;
        self.truncated = Triangle::new(n)?;
        reserve(&mut self.scratch, n.max(Triangle::BLOCK) * (n + 3), "a dense QR factorization")?;
        Ok(())
    }

    #[inline]
    pub fn squares_the_jacobian(&self) -> bool {
        self.kind == LinearSolverType::DenseNormalCholesky
    }

    /// The method that it has needed since the last reset.
    pub fn kind_used(&self) -> LinearSolverType {
        if self.has_used_qr {
            LinearSolverType::DenseQr
        } else {
            LinearSolverType::DenseNormalCholesky
        }
    }

    /// Sets `x`, or returns `None` if there is no unique solution.
    #[inline]
    pub fn solve(
        &mut self,
        forms: &mut impl DenseForms,
        problem: &DampedProblem,
        x: &mut [f64],
    ) -> Result<Option<Solved>> {
        let DampedProblem { gradient, shift, damping, resolution, .. } = *problem;
        if self.kind != LinearSolverType::DenseQr {
            let gram = forms.gram()?;
            let inflation = gram.solve(damping, gradient, &mut self.factor, x);
            let is_damped = |i: usize| damping[i] * MAX_CONDITION >= gram.square(i);
            let is_accurate = inflation < MAX_INFLATION
                || (inflation.is_finite()
                    && resolution <= ROUNDING_RESOLUTION
                    && (0..x.len()).all(is_damped));
            if is_accurate || self.squares_the_jacobian() {
                return Ok(inflation.is_finite().then_some(Solved::EXACTLY));
            }
        }
        self.has_used_qr = true;
        let mut triangle = forms.triangle()?;
        if triangle.has_small_pivot(MAX_INFLATION.sqrt().recip())
            && self.truncated.set_truncated(triangle, resolution, &mut self.scratch)
        {
            triangle = &self.truncated;
        }
        self.damped.reset(x.len());
        let is_solved = self.damped.solve_damped(triangle, damping, shift, x, &mut self.scratch);
        Ok(is_solved.then_some(Solved::EXACTLY))
    }
}
