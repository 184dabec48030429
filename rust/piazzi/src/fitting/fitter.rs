//! One curve as a model for the trust-region minimizer.
//!
//! Steps come from the normal equations and rough derivatives while those are well conditioned, and from QR
//! and accurate ones after that.

use super::evaluation::{CurveEvaluator, CurvePoint, Derivatives};
use super::loading::{Samples, Setup, Start};
use super::reduction::Reduced;
use super::uncertainty::{InverseFactor, Scale};
use crate::minimize::{IterationSummary, Model, Objective, Outcome, Stop, Subproblem, TrustRegion};
use crate::program::{Bounds, advance_within};
use piazzi_base::error::Result;
use piazzi_base::suspend::complete;
use piazzi_base::threads::Team;
use piazzi_base::vectors::all_finite;
use piazzi_linear::{LinearSolverType, SAFE_INFLATION, Solved};

/// A reduction, and the free parameters that it is at, or nothing if it lacks the Jacobian.
struct CurveEvaluation {
    x: Vec<f64>,
    reduced: Reduced,
}

/// One thread's memory, which serves one fit after another.
pub(super) struct Workspace {
    pub evaluator: CurveEvaluator,
    /// Its parameters are the point last evaluated.
    pub start: Start,
    current: CurveEvaluation,
    /// Where the Jacobian is cheap, each candidate is linearized right away, since most are accepted.
    candidate: CurveEvaluation,
    factor: InverseFactor,
}

impl Workspace {
    pub fn new(setup: &Setup, num_samples: usize, team: Team) -> Result<Self> {
        let evaluation = || {
            Reduced::new(setup.free.len()).map(|reduced| CurveEvaluation { x: Vec::new(), reduced })
        };
        Ok(Self {
            evaluator: CurveEvaluator::new(setup, num_samples, team)?,
            start: Start::default(),
            current: evaluation()?,
            candidate: evaluation()?,
            factor: InverseFactor::new(setup)?,
        })
    }

    pub fn current_cost(&self) -> f64 {
        self.current.reduced.cost
    }
}

pub(super) type Observer<'a> = dyn FnMut(&IterationSummary) -> Result<Option<Stop>> + 'a;

pub(super) struct Fitter<'a, 'b> {
    setup: &'a Setup<'a>,
    workspace: &'a mut Workspace,
    samples: &'a Samples<'a>,
    observer: &'a mut Observer<'b>,
    is_bounded: bool,
    uses_qr: bool,
    /// Whether evaluations must give the information matrix, and not just a good model.
    wants_information: bool,
}

impl<'a, 'b> Fitter<'a, 'b> {
    /// The workspace must hold the curve's start and bounds.
    pub fn new(
        setup: &'a Setup,
        workspace: &'a mut Workspace,
        samples: &'a Samples,
        observer: &'a mut Observer<'b>,
    ) -> Self {
        let uses_qr = match setup.options.solver.linear_solver_type {
            // Beside a call of the user's code, QR costs nothing.
            LinearSolverType::Auto => setup.kernel.is_none() && setup.model.rough.is_none(),
            solver => solver == LinearSolverType::DenseQr,
        };
        workspace.current.x.clear();
        workspace.candidate.x.clear();
        let is_bounded = workspace.start.bounds.iter().flatten().any(|bound| bound.is_finite());
        Self { setup, workspace, samples, observer, is_bounded, uses_qr, wants_information: false }
    }

    /// Minimizes from the free parameters `x`.
    pub fn minimize(&mut self, minimizer: &mut TrustRegion, x: &mut [f64]) -> Result<Outcome> {
        if !x.is_empty() {
            return complete(minimizer.minimize(&self.setup.options.solver, self, x));
        }
        let cost = complete(self.cost(x))?;
        let stop = if cost.is_finite() { Stop::NothingToOptimize } else { Stop::BadStart };
        Ok(Outcome { stop, cost, iterations: 0 })
    }

    /// Evaluates at `x` into the candidate.
    fn evaluate(&mut self, x: &[f64], with_jacobian: bool) -> Result<()> {
        let derivatives = match (with_jacobian, self.is_rough()) {
            (false, _) => Derivatives::None,
            (true, true) => Derivatives::Rough,
            (true, false) => Derivatives::Accurate,
        };
        let Workspace { evaluator, start, candidate, .. } = &mut *self.workspace;
        self.setup.free.iter().zip(x).for_each(|(&index, &value)| start.parameters[index] = value);
        candidate.x.clear();
        candidate.reduced.has_triangle = self.uses_qr && with_jacobian;
        candidate.reduced.is_information = self.wants_information;
        evaluator.reduce(
            CurvePoint { setup: self.setup, samples: self.samples, start },
            derivatives,
            &mut candidate.reduced,
        )?;
        if with_jacobian {
            candidate.x.extend_from_slice(x);
        }
        Ok(())
    }

    fn is_rough(&self) -> bool {
        self.setup.model.rough.is_some() && !self.uses_qr && !self.squares_the_jacobian()
    }

    /// Makes `x` the current point, unless it is already.
    fn move_to(&mut self, x: &[f64]) -> Result<()> {
        let is_at = |CurveEvaluation { x: point, reduced }: &CurveEvaluation| {
            point == x
                && reduced.has_triangle == self.uses_qr
                && (reduced.is_information || !self.wants_information)
        };
        if !is_at(&self.workspace.current) {
            if !is_at(&self.workspace.candidate) {
                self.evaluate(x, true)?;
            }
            std::mem::swap(&mut self.workspace.current, &mut self.workspace.candidate);
        }
        Ok(())
    }

    fn switch_to_qr(&mut self) -> Result<()> {
        self.uses_qr = true;
        let x = std::mem::take(&mut self.workspace.current.x);
        self.move_to(&x)?;
        self.workspace.candidate.x = x;
        self.workspace.candidate.x.clear();
        Ok(())
    }

    fn max_inflation(&self) -> f64 {
        if self.squares_the_jacobian() { f64::INFINITY } else { SAFE_INFLATION }
    }

    /// Sets the rows and columns of the free parameters in `covariance` to those at `x`, with infinity for
    /// the `flat` and the undetermined ones. Returns whether there are none, and the scale.
    pub fn covariance(
        &mut self,
        x: &[f64],
        flat: &[usize],
        covariance: &mut [f64],
    ) -> Result<(bool, Scale)> {
        self.wants_information = true;
        self.move_to(x)?;
        let max_inflation = self.max_inflation();
        let Workspace { current, factor, .. } = &mut *self.workspace;
        if !self.uses_qr && !current.reduced.gram.invert(max_inflation, &mut factor.values) {
            self.switch_to_qr()?;
        }
        self.wants_information = false;
        let Workspace { current: CurveEvaluation { reduced, .. }, factor, .. } =
            &mut *self.workspace;
        let square = |i: usize| reduced.gram.square(i);
        if self.uses_qr {
            factor.set(&reduced.triangle, x.len(), square);
        }
        let scale = Scale::new(
            self.setup,
            reduced.cost,
            reduced.influence,
            self.samples.curve.num_samples,
            x.len(),
        );
        Ok((
            factor.write_covariance(&self.setup.free, square, flat, scale.covariance, covariance),
            scale,
        ))
    }
}

impl Objective for Fitter<'_, '_> {
    fn tangent_size(&self) -> usize {
        self.setup.free.len()
    }

    async fn cost(&mut self, x: &[f64]) -> Result<f64> {
        self.evaluate(x, self.setup.kernel.is_some() || self.is_rough())?;
        Ok(self.workspace.candidate.reduced.cost)
    }

    #[inline]
    async fn linearize(
        &mut self,
        x: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<f64> {
        self.move_to(x)?;
        let reduced = &self.workspace.current.reduced;
        reduced.gram.read_gradient(gradient, squares);
        let is_finite = reduced.cost.is_finite() && all_finite(gradient) && all_finite(squares);
        Ok(if is_finite { reduced.cost } else { f64::NAN })
    }

    #[inline]
    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        let [lower, upper] = &self.workspace.start.bounds;
        for (i, &index) in self.setup.free.iter().enumerate() {
            moved[i] = advance_within(x[i], step[i], lower[index], upper[index]);
        }
        Ok(())
    }

    fn has_exact_derivatives(&self) -> bool {
        self.setup.model.cost.is_exact()
    }

    #[inline]
    fn observe(&mut self, iteration: &IterationSummary, _: &[f64]) -> Result<Option<Stop>> {
        (self.observer)(iteration)
    }
}

impl Model for Fitter<'_, '_> {
    fn solve(
        &mut self,
        Subproblem { gradient, shift, damping, .. }: Subproblem,
        x: &mut [f64],
    ) -> Result<Option<Solved>> {
        if !self.uses_qr {
            let max_inflation = self.max_inflation();
            let Workspace { current, factor, .. } = &mut *self.workspace;
            let is_sound =
                current.reduced.gram.solve(damping, gradient, max_inflation, &mut factor.values, x);
            if is_sound || self.squares_the_jacobian() {
                return Ok(is_sound.then_some(Solved::EXACTLY));
            }
            self.switch_to_qr()?;
        }
        let Workspace { factor: InverseFactor { damped, scratch, .. }, current, .. } =
            &mut *self.workspace;
        Ok(damped
            .solve_damped(&current.reduced.triangle, damping, shift, x, scratch)
            .then_some(Solved::EXACTLY))
    }

    fn normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<f64> {
        let reduced = &self.workspace.current.reduced;
        Ok(match reduced.has_triangle {
            true => reduced.triangle.normal_product(x, product),
            false => reduced.gram.normal_product(x, product),
        })
    }

    /// By default, `solve` goes over to QR where the normal equations would lose too much.
    fn squares_the_jacobian(&self) -> bool {
        self.setup.options.solver.linear_solver_type == LinearSolverType::DenseNormalCholesky
    }

    #[inline]
    fn step_limits(&self, x: &[f64], limits: &mut Bounds) -> bool {
        for (limits, bounds) in
            limits.iter_mut().zip(&self.workspace.start.bounds).filter(|_| self.is_bounded)
        {
            limits.clear();
            limits.extend(self.setup.free.iter().zip(x).map(|(&index, x)| bounds[index] - x));
        }
        self.is_bounded
    }
}
