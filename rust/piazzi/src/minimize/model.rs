//! What the minimizers ask of the thing that they minimize.

use super::stop::Stop;
use super::summary::IterationSummary;
use crate::error::Result;
use crate::linear::Solved;
use crate::program::Bounds;

/// A smooth function of a state, which moves by steps in a tangent space.
pub(crate) trait Objective {
    fn tangent_size(&self) -> usize;

    /// The cost at `x`, which is not finite if it cannot be evaluated.
    fn cost(&mut self, x: &[f64]) -> Result<f64>;

    /// Makes `x` the point that the other methods refer to. Sets the gradient and, for least squares,
    /// each Jacobian column's squared norm. Returns the cost, or NaN if anything is not finite.
    fn linearize(&mut self, x: &[f64], gradient: &mut [f64], squares: &mut [f64]) -> Result<f64>;

    /// Sets `moved = x ⊞ step`, within the bounds, or puts NaN in it.
    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()>;

    /// Expresses the size of the state-shaped vector `value(i)` in each tangent coordinate.
    fn magnitudes(&self, value: impl Fn(usize) -> f64, magnitudes: &mut [f64]) {
        magnitudes.iter_mut().enumerate().for_each(|(i, magnitude)| *magnitude = value(i).abs());
    }

    /// Hears of each iteration, with the best state so far, and may end the solve.
    fn observe(&mut self, iteration: &IterationSummary, best: &[f64]) -> Result<Option<Stop>>;
}

/// `min ‖J (x + shift) + r‖² + xᵀ diag(damping) x`, for the current `J` and `r`.
#[derive(Clone, Copy)]
pub(crate) struct Subproblem<'a> {
    /// `Jᵀ (r + J shift)`, but zero where `scale` is.
    pub gradient: &'a [f64],
    pub shift: Option<&'a [f64]>,
    pub damping: &'a [f64],
    /// The squared norm that each unknown's column is measured against, or zero if it is held.
    pub scale: &'a [f64],
}

/// A least-squares objective, which has a Gauss-Newton model.
pub(crate) trait Model: Objective {
    /// Sets `x` to the *negative* of the solution, or returns `None` if that fails.
    fn solve(&mut self, subproblem: Subproblem, x: &mut [f64]) -> Result<Option<Solved>>;

    /// Sets `product = JᵀJ x`, and returns `‖J x‖²`.
    fn normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<f64>;

    /// Sets `product` to `|J|ᵀ |J| x` or an upper bound of it.
    fn absolute_normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<()>;

    /// Sets how far each coordinate may step from `x`, and returns whether there are bounds at all.
    fn step_limits(&self, x: &[f64], limits: &mut Bounds) -> bool;

    /// Whether most unknowns are in small blocks with few residuals each, like the points of a bundle
    /// adjustment. Some of those are always barely determined, and only damping keeps them in place.
    fn has_points(&self) -> bool {
        false
    }

    /// Whether a promising candidate should be linearized at once, in place of evaluating its cost.
    /// That saves a pass if it is accepted, and takes one more to go back if it is not.
    fn looks_ahead(&self) -> bool {
        false
    }

    /// Lowers the `cost` of `candidate` by other means, if it can, and returns the new cost.
    fn improve(&mut self, _candidate: &mut [f64], cost: f64) -> Result<f64> {
        Ok(cost)
    }
}

/// What a trust-region strategy knows of the current point.
#[derive(Clone, Copy)]
pub(super) struct Slope<'a> {
    pub gradient: &'a [f64],
    pub shift: Option<&'a [f64]>,
    /// The squares of the trust region's axes: the region is `Σ metric δ² <= radius²`.
    pub metric: &'a [f64],
    pub scale: &'a [f64],
}

impl<'a> Slope<'a> {
    /// Solves with `factor × metric` as damping, and sets `step`. A held coordinate gets so much
    /// damping that it drops out of any factorization.
    #[inline]
    pub fn solve(
        self,
        model: &mut impl Model,
        factor: f64,
        damping: &mut Vec<f64>,
        step: &mut [f64],
    ) -> Result<Option<Solved>> {
        damping.clear();
        damping.extend(self.metric.iter().zip(self.scale).map(|(metric, &scale)| {
            if scale == 0.0 { (metric * 1e40).clamp(1e-200, 1e300) } else { metric * factor }
        }));
        let solved = model.solve(
            Subproblem { gradient: self.gradient, shift: self.shift, damping, scale: self.scale },
            step,
        )?;
        step.iter_mut()
            .zip(self.scale)
            .for_each(|(step, &scale)| *step = if scale == 0.0 { 0.0 } else { -*step });
        Ok(solved.filter(|_| crate::runtime::simd::all_finite(step)))
    }

    /// `Σ metric a b`.
    #[inline]
    pub fn inner(self, a: &[f64], b: &[f64]) -> f64 {
        self.metric
            .iter()
            .zip(a.iter().zip(b))
            .fold(0.0, |sum, (metric, (a, b))| sum + metric * a * b)
    }
}

/// A proposed step.
#[derive(Clone, Copy, Debug)]
pub(super) struct Proposal {
    /// By how much it lowers the Gauss-Newton model.
    pub decrease: f64,
    /// From 0 to 1, how much of its shortness is due to the trust region and not the model.
    pub restraint: f64,
    pub linear_iterations: usize,
    /// Whether the search for the coordinates to hold on their bounds was cut short.
    pub is_partial: bool,
}

/// A way to find a step within a trust region, and to resize that.
pub(super) trait Strategy {
    /// `is_new` says whether `slope` differs from that of the last call.
    fn propose(
        &mut self,
        model: &mut impl Model,
        slope: Slope,
        is_new: bool,
        step: &mut [f64],
    ) -> Result<Option<Proposal>>;
    fn accepted(&mut self, quality: f64);
    fn rejected(&mut self);
    /// The linear solver failed.
    fn failed(&mut self);
    /// Lets the next step be much longer.
    fn loosen(&mut self);
    /// Makes the region at least as large as it was at first, since its units have changed.
    fn reopen(&mut self, initial_radius: f64);
    /// Whether the next step is a gamble, however well the last one went.
    fn is_leaping(&self) -> bool {
        false
    }

    /// Whether a good step would make the next one longer.
    fn can_grow(&self) -> bool;
    /// Lifts the cap that keeps rounding errors from driving the steps, since it holds back a real one.
    fn lift_cap(&mut self);
    fn radius(&self) -> f64;
    /// The multiple of the metric that the last step was damped with.
    fn damping_factor(&self) -> f64;
}
