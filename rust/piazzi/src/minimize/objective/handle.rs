//! An objective function as the minimizers use it.

use super::function::{Combination, ObjectiveFunction, Properties};
use piazzi_base::error::Result;
use piazzi_base::vectors::{all_finite, dot, sum_over};
use std::future::poll_fn;
use std::task::Poll;

/// A state, with its cost and perhaps its derivatives.
#[derive(Clone, Default)]
pub(crate) struct Point {
    pub x: Vec<f64>,
    pub cost: f64,
    pub gradient: Vec<f64>,
    /// The squared norm of each Jacobian column, which is zero unless the cost is a sum of squares.
    pub squares: Vec<f64>,
    /// Which of the objective's linearizations the derivatives are from, if they are those of `x`.
    linearization: Option<usize>,
}

impl Point {
    pub fn reset(&mut self, x: &[f64], tangent_size: usize) {
        x.clone_into(&mut self.x);
        self.linearization = None;
        for vector in [&mut self.gradient, &mut self.squares] {
            vector.clear();
            vector.resize(tangent_size, 0.0);
        }
    }

    pub fn has_derivatives(&self) -> bool {
        self.linearization.is_some()
    }
}

/// An objective function, and the knowledge of where it was last linearized.
///
/// The unknowns may be spread over several processes, each with a minimizer that holds its own entries of every
/// vector. So whatever a minimizer concludes from a whole vector goes through [`Objective::sum`] and its kin. All
/// then see the same numbers, and take the same decisions.
pub(crate) struct Objective<'a> {
    pub function: &'a mut dyn ObjectiveFunction,
    pub properties: Properties,
    num_linearizations: usize,
}

/// `Ok(Pending)` as `Pending`.
#[inline(always)]
fn transposed(outcome: Result<Poll<f64>>) -> Poll<Result<f64>> {
    outcome.map_or_else(|error| Poll::Ready(Err(error)), |poll| poll.map(Ok))
}

impl<'a> Objective<'a> {
    pub fn new(function: &'a mut dyn ObjectiveFunction) -> Self {
        Self { properties: function.properties(), function, num_linearizations: 0 }
    }

    /// Puts `target` at `origin ⊞ step`. Returns whether that is a point.
    #[inline]
    pub fn place(&mut self, origin: &[f64], step: &[f64], target: &mut Point) -> Result<bool> {
        target.linearization = None;
        target.cost = f64::NAN;
        self.function.plus(origin, step, &mut target.x)?;
        Ok(self.all(all_finite(&target.x)))
    }

    /// Sets and returns the cost of a point, which is not finite if it cannot be evaluated.
    #[inline]
    pub fn evaluate(&mut self, point: &mut Point) -> impl Future<Output = Result<f64>> {
        poll_fn(move |_| {
            transposed(self.function.cost(&point.x)).map_ok(|cost| {
                point.cost = cost;
                cost
            })
        })
    }

    /// Makes the function refer to `point`, unless it does. The first time, that sets the point's cost and
    /// derivatives. Returns whether they are finite.
    #[inline]
    pub fn linearize(&mut self, point: &mut Point) -> impl Future<Output = Result<bool>> {
        poll_fn(move |_| {
            if point.linearization != Some(self.num_linearizations) {
                let outcome =
                    self.function.linearize(&point.x, &mut point.gradient, &mut point.squares);
                let cost = std::task::ready!(transposed(outcome))?;
                if !point.has_derivatives() {
                    point.cost = cost;
                }
                self.num_linearizations += 1;
                point.linearization = Some(self.num_linearizations);
            }
            Poll::Ready(Ok(!point.cost.is_nan()))
        })
    }

    /// Lowers the cost of `point` by the function's own means, if it has any. Returns the gain.
    #[inline]
    pub fn improve(&mut self, point: &mut Point) -> Result<f64> {
        let before = point.cost;
        point.cost = self.function.improve(&mut point.x, before)?;
        point.linearization.take_if(|_| point.cost != before);
        Ok(before - point.cost)
    }

    #[inline(always)]
    fn combine(&self, how: Combination, values: &mut [f64]) {
        if self.properties.is_distributed {
            self.function.combine(how, values);
        }
    }

    /// The sum of each of `terms` over all processes.
    #[inline(always)]
    pub fn sums<const N: usize>(&self, mut terms: [f64; N]) -> [f64; N] {
        self.combine(Combination::Sum, &mut terms);
        terms
    }

    #[inline(always)]
    pub fn sum(&self, term: f64) -> f64 {
        self.sums([term])[0]
    }

    #[inline(always)]
    pub fn dot(&self, a: &[f64], b: &[f64]) -> f64 {
        self.sum(dot(a, b))
    }

    #[inline(always)]
    pub fn distance(&self, a: &Point, b: &Point) -> f64 {
        self.sum(sum_over([&a.x, &b.x], |[a, b]| (a - b).powi(2))).sqrt()
    }

    #[inline(always)]
    pub fn max(&self, mut own: f64) -> f64 {
        self.combine(Combination::Max, std::slice::from_mut(&mut own));
        own
    }

    #[inline(always)]
    pub fn any(&self, holds_here: bool) -> bool {
        self.max(f64::from(holds_here)) > 0.0
    }

    #[inline(always)]
    pub fn all(&self, holds_here: bool) -> bool {
        !self.any(!holds_here)
    }
}
