//! What the minimizers ask of the thing that they minimize.

use crate::minimize::reporting::summary::IterationSummary;
use crate::minimize::stopping::stop::Stop;
use crate::program::Bounds;
use piazzi_base::error::Result;
use piazzi_base::vectors::{all_finite, dot, sum_over};
use piazzi_linear::Solved;

/// A state, with what [`Objective::linearize`] says of it.
#[derive(Clone, Default)]
pub(crate) struct Point {
    pub x: Vec<f64>,
    pub cost: f64,
    pub gradient: Vec<f64>,
    /// The squared norm of each Jacobian column, which is zero unless the cost is a sum of squares.
    pub squares: Vec<f64>,
}

impl Point {
    pub fn reset(&mut self, x: &[f64], tangent_size: usize) {
        x.clone_into(&mut self.x);
        for vector in [&mut self.gradient, &mut self.squares] {
            vector.clear();
            vector.resize(tangent_size, 0.0);
        }
    }

    /// Fills in the rest for `x`, and returns the cost. That is NaN if anything is not finite.
    #[inline]
    pub async fn linearize(&mut self, objective: &mut impl Objective) -> Result<f64> {
        self.cost = match objective.all(all_finite(&self.x)) {
            true => objective.linearize(&self.x, &mut self.gradient, &mut self.squares).await?,
            false => f64::NAN,
        };
        Ok(self.cost)
    }
}

/// A smooth function of a state, which moves by steps in a tangent space.
///
/// Its evaluations may [pause](piazzi_base::suspend), so that those of many small problems can be
/// done together. Those of a problem that is solved alone never do.
///
/// The unknowns may be spread over several processes, each with a minimizer that holds its own share of every
/// vector. So whatever a minimizer concludes from a whole vector goes through [`Objective::combine`]. All then
/// see the same numbers, and take the same decisions.
pub(crate) trait Objective {
    fn tangent_size(&self) -> usize;

    /// The cost at `x`, which is not finite if it cannot be evaluated.
    async fn cost(&mut self, x: &[f64]) -> Result<f64>;

    /// Makes `x` the point that the other methods refer to. Sets the gradient and, for least squares,
    /// each Jacobian column's squared norm. Returns the cost, or NaN if anything is not finite.
    async fn linearize(
        &mut self,
        x: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<f64>;

    /// Sets `moved = x ⊞ step`, within the bounds, or puts NaN in it.
    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()>;

    /// Expresses the size of the state-shaped vector `value(i)` in each tangent coordinate.
    fn magnitudes(&self, value: impl Fn(usize) -> f64, magnitudes: &mut [f64]) {
        magnitudes.iter_mut().enumerate().for_each(|(i, magnitude)| *magnitude = value(i).abs());
    }

    /// Whether its derivatives are known to be right to rounding.
    fn has_exact_derivatives(&self) -> bool;

    /// Hears of each iteration, with the best state so far, and may end the solve.
    fn observe(&mut self, iteration: &IterationSummary, best: &[f64]) -> Result<Option<Stop>>;

    /// Replaces what this process has found of each value by what all have found together.
    #[inline(always)]
    fn combine(&self, _how: Combination, _values: &mut [f64]) {}

    #[inline(always)]
    fn sums<const N: usize>(&self, mut shares: [f64; N]) -> [f64; N] {
        self.combine(Combination::Sum, &mut shares);
        shares
    }

    #[inline(always)]
    fn sum(&self, share: f64) -> f64 {
        self.sums([share])[0]
    }

    #[inline(always)]
    fn dot(&self, a: &[f64], b: &[f64]) -> f64 {
        self.sum(dot(a, b))
    }

    #[inline(always)]
    fn max(&self, mut own: f64) -> f64 {
        self.combine(Combination::Max, std::slice::from_mut(&mut own));
        own
    }

    #[inline(always)]
    fn any(&self, holds_here: bool) -> bool {
        self.max(f64::from(holds_here)) > 0.0
    }

    #[inline(always)]
    fn all(&self, holds_here: bool) -> bool {
        !self.any(!holds_here)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Combination {
    Sum,
    Max,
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

    /// Whether `solve` forms the normal equations, and so resolves only half as many digits.
    fn squares_the_jacobian(&self) -> bool;

    /// Sets how far each coordinate may step from `x`, and returns whether there are bounds at all.
    fn step_limits(&self, x: &[f64], limits: &mut Bounds) -> bool;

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
pub(crate) struct Slope<'a> {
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
        Ok(solved.filter(|_| model.all(all_finite(step))))
    }

    #[inline]
    pub fn size_of(self, objective: &impl Objective, step: &[f64]) -> StepSize {
        StepSize {
            squared_length: self.inner(objective, step, step),
            descent: -objective.dot(self.gradient, step),
        }
    }

    /// `Σ metric a b`.
    #[inline]
    pub fn inner(self, objective: &impl Objective, a: &[f64], b: &[f64]) -> f64 {
        objective.sum(sum_over([self.metric, a, b], |[metric, a, b]| metric * a * b))
    }
}

/// A proposed step.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Proposal {
    /// By how much it lowers the Gauss-Newton model.
    pub decrease: f64,
    pub linear_iterations: usize,
    /// Its size, if that was found on the way.
    pub size: Option<StepSize>,
}

/// The size of a step `δ`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StepSize {
    /// `δᵀMδ`, in the metric of the trust region.
    pub squared_length: f64,
    /// `-gᵀδ`, the decrease to first order.
    pub descent: f64,
}

impl StepSize {
    /// Whether damping by `factor` noticeably shortened the step. It takes the share `factor δᵀMδ / -gᵀδ`
    /// off it, and a solve that loses a twentieth at each step gains only about one digit at each.
    pub fn is_restrained_by(self, factor: f64) -> bool {
        factor * self.squared_length > self.descent / 20.0
    }
}

/// A step below the first quality is poor, and one above the second good (Nocedal and Wright, algorithm
/// 4.1). The quality is the fraction of its predicted decrease that a step achieves.
pub(crate) const POOR_QUALITY: f64 = 0.25;
pub(crate) const GOOD_QUALITY: f64 = 0.75;

/// What became of a step.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Verdict {
    Accepted {
        quality: f64,
        step: StepSize,
    },
    Rejected {
        step: StepSize,
    },
    /// It went to where the Jacobian is another, and is rejected whatever it gained.
    OutsideModel {
        step: StepSize,
    },
    /// It was far too short: a much longer one is known to gain more.
    HeldBack,
    /// The linear solver gave none.
    Failed,
}

impl Verdict {
    /// The factor by which a region grows that has held a step back. Each costs a test of stationarity,
    /// and the radius may be wrong by twenty digits.
    pub const LOOSENING: f64 = 1e3;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum StepKind {
    /// It minimizes the damped model.
    Damped,
    /// The same, in an attempt to do without damping.
    GaussNewton,
    /// It is cut to the radius, and its damping only serves the factorization.
    Dogleg,
}

/// A way to find a step within a trust region, and to resize that.
pub(crate) trait Strategy {
    /// `is_new` says whether `slope` differs from that of the last call.
    fn propose(
        &mut self,
        model: &mut impl Model,
        slope: Slope,
        is_new: bool,
        step: &mut [f64],
    ) -> Result<Option<Proposal>>;

    fn update(&mut self, verdict: Verdict);

    fn radius(&self) -> f64;

    /// The kind of the next step, and the multiple of the metric that it is damped with.
    fn next_step(&self) -> (StepKind, f64);
}
