//! The Newton steps by which [`super::stationarity`] judges a point.

use crate::minimize::objective::{Objective, Point};
use crate::minimize::trust_region::active_set::ActiveSet;
use crate::minimize::trust_region::iterate::Iterate;
use crate::minimize::trust_region::levenberg_marquardt::LevenbergMarquardt;
use crate::minimize::trust_region::strategy::{Slope, Strategy};
use piazzi_base::error::Result;
use piazzi_base::suspend::complete;
use piazzi_base::vectors::{add_scaled, dot, sum_over};

/// The least damping: just above the rounding of the normal equations, and of a QR factorization.
const NORMAL_DAMPING: f64 = 1e-14;
const QR_DAMPING: f64 = 1e-26;
/// The fraction of its size by which a point is moved to difference its gradient. It is well above the
/// root of the rounding unit, since the gradient may be numeric itself.
const DIFFERENCE_STEP: f64 = 1e-6;
/// The most conjugate gradient steps, each of which takes one gradient.
pub(crate) const MAX_CONJUGATE_STEPS: usize = 30;

pub(super) fn least_damping(objective: &Objective) -> f64 {
    if objective.properties.squares_the_jacobian { NORMAL_DAMPING } else { QR_DAMPING }
}

/// The minimum of the local model, with next to no damping.
#[derive(Default)]
pub(crate) struct NewtonStep {
    pub step: Vec<f64>,
    /// The decrease that the model promises.
    pub promise: f64,
    /// The model's curvature along each coordinate alone.
    pub curvatures: Vec<f64>,
    /// How far each coordinate can go downhill before it meets a bound, or nothing without bounds.
    pub room: Vec<f64>,
    solver: LevenbergMarquardt,
}

impl NewtonStep {
    fn measure_columns(&mut self, at: &Point) {
        self.step.resize(at.squares.len(), 0.0);
        self.room.clear();
        self.curvatures.clear();
        self.curvatures
            .extend(at.squares.iter().map(|&square| if square > 0.0 { square } else { 1.0 }));
    }

    /// An upper bound on the promise at `at`, from a `step` that was damped by `factor`.
    ///
    /// Along an eigenvector of eigenvalue μ, that step is δ = -g / (μ + λ), and the Newton step with
    /// damping ν promises at most g² / (μ + ν). This is at most -g δ + (λ δ)² / ν.
    pub fn bound(objective: &Objective, at: &Iterate, step: &[f64], factor: f64) -> f64 {
        let slope = at.slope();
        let hidden = sum_over([step, slope.metric, &at.point.squares], |[step, metric, square]| {
            if step == 0.0 { 0.0 } else { (factor * metric * step).powi(2) / square }
        });
        objective.sum(hidden / least_damping(objective) - dot(slope.gradient, step))
    }

    /// Takes a step for which [`Self::bound`] is `promise`, which saves a factorization.
    pub fn adopt(&mut self, at: &Point, step: &[f64], promise: f64) {
        self.measure_columns(at);
        self.step.copy_from_slice(step);
        self.promise = promise;
    }

    /// Finds the Gauss-Newton step within the bounds, with as little damping as the linear solver can
    /// take. Returns whether there is one.
    pub fn solve(
        &mut self,
        objective: &mut Objective,
        at: &Iterate,
        active_set: &mut ActiveSet,
    ) -> Result<bool> {
        self.measure_columns(&at.point);
        if let Some([low, high]) = at.distances() {
            let room = |(i, &slope): (usize, &f64)| if slope > 0.0 { -low[i] } else { high[i] };
            self.room.extend(at.point.gradient.iter().enumerate().map(room));
        }
        let slope = Slope { metric: &self.curvatures, scale: &self.curvatures, ..at.slope() };
        let mut damping = least_damping(objective);
        while damping < 1.0 {
            self.solver.set_damping(damping);
            let proposal = match at.distances() {
                Some(limits) => active_set.propose(
                    &mut self.solver,
                    objective,
                    slope,
                    limits,
                    &mut self.step,
                )?,
                None => self.solver.propose(objective, slope, &mut self.step)?,
            };
            if let Some(proposal) = proposal.filter(|proposal| proposal.decrease.is_finite()) {
                self.promise = proposal.decrease.abs();
                return Ok(true);
            }
            damping *= 100.0;
        }
        Ok(false)
    }

    /// Finds the step without a Jacobian, by conjugate gradients on differences of the gradient (Nocedal
    /// and Wright, algorithm 7.1). `probe` is scratch space.
    pub fn estimate(
        &mut self,
        objective: &mut Objective,
        at: &Point,
        probe: &mut Point,
    ) -> Result<()> {
        let n = at.gradient.len();
        let mut sizes = vec![0.0; n];
        objective.function.magnitudes(&at.x, &mut sizes);
        sizes.iter_mut().for_each(|size| *size = size.max(1.0));
        self.measure_columns(at);
        let has_columns = at.squares.iter().any(|&square| square > 0.0);
        if !has_columns {
            self.curvatures
                .iter_mut()
                .zip(&sizes)
                .for_each(|(weight, size)| *weight = size.powi(-2).max(f64::MIN_POSITIVE));
        }
        self.step.fill(0.0);
        self.promise = 0.0;
        let mut residual: Vec<f64> = at.gradient.iter().map(|g| -g).collect();
        let mut direction = vec![0.0; n];
        let mut last_square = f64::INFINITY;
        // Rounding spoils conjugacy, so an ill-conditioned problem takes more than n steps.
        for _ in 0..MAX_CONJUGATE_STEPS.min(2 * n) {
            let scaled: Vec<f64> =
                residual.iter().zip(&self.curvatures).map(|(r, weight)| r / weight).collect();
            let square = dot(&residual, &scaled);
            direction.iter_mut().zip(&scaled).for_each(|(d, z)| *d = z + square / last_square * *d);
            last_square = square;
            let reach = 1.0
                / direction.iter().zip(&sizes).map(|(d, size)| d.abs() / size).fold(0.0, f64::max);
            if !(square > 0.0 && reach.is_finite()) {
                break;
            }
            let h = DIFFERENCE_STEP * reach;
            let nudge: Vec<f64> = direction.iter().map(|d| h * d).collect();
            let is_defined =
                objective.place(&at.x, &nudge, probe)? && complete(objective.linearize(probe))?;
            let product: Vec<f64> =
                probe.gradient.iter().zip(&at.gradient).map(|(new, old)| (new - old) / h).collect();
            let curvature = if is_defined { dot(&direction, &product).max(0.0) } else { 0.0 };
            // Without curvature the model holds for as far as the parameters are large.
            let length = (square / curvature).min(reach);
            add_scaled(&mut self.step, length, &direction);
            self.promise += length * (square - length * curvature / 2.0);
            if length == reach {
                break;
            }
            add_scaled(&mut residual, -length, &product);
        }
        if !has_columns {
            // Scale the weights so that they give the step its true curvature, twice its promise.
            let weighted: f64 =
                self.step.iter().zip(&self.curvatures).map(|(d, weight)| weight * d * d).sum();
            let scale = if weighted > 0.0 { 2.0 * self.promise / weighted } else { 1.0 };
            self.curvatures.iter_mut().for_each(|weight| *weight *= scale);
        }
        Ok(())
    }
}
