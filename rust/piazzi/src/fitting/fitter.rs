//! One curve as an objective function.

use super::evaluation::{CurveEvaluator, CurvePoint, Derivatives};
use super::loading::{Samples, Setup, Start};
use super::options::Statistic;
use super::reduction::Reduced;
use super::uncertainty::{InverseFactor, Scale};
use super::weights::LEAST_MEAN;
use crate::minimize::{
    Composite, DenseEvaluator, DenseSystem, Evaluator, IterationSummary, Linearizations, Outcome,
    Properties, Stop, TrustRegion,
};
use crate::program::{Bounds, advance_within};
use piazzi_base::error::Result;
use piazzi_base::suspend::complete;
use piazzi_base::threads::Team;
use piazzi_linear::{DenseSolver, Gram, LinearSolverType, SAFE_INFLATION, Triangle};
use std::task::Poll;

/// One thread's memory, which serves one fit after another.
pub(super) struct Workspace {
    pub evaluator: CurveEvaluator,
    /// Its parameters are the point last evaluated.
    pub start: Start,
    linearizations: Linearizations<Box<Reduced>>,
    solver: DenseSolver,
    factor: InverseFactor,
}

impl Workspace {
    pub fn new(setup: &Setup, num_samples: usize, team: Team) -> Result<Self> {
        let n = setup.free.len();
        let mut solver = DenseSolver::default();
        solver.reserve(setup.options.solver.linear_solver_type, n)?;
        let reduced = || Reduced::new(n).map(Box::new);
        Ok(Self {
            evaluator: CurveEvaluator::new(setup, num_samples, team)?,
            start: Start::default(),
            linearizations: Linearizations::new(reduced()?, Some(reduced()?)),
            solver,
            factor: InverseFactor::new(setup)?,
        })
    }

    pub fn current_cost(&self) -> f64 {
        self.linearizations.current().cost
    }
}

pub(super) type Observer<'a> = dyn FnMut(&IterationSummary) -> Result<Option<Stop>> + 'a;

/// A curve as a function of its free parameters.
struct FitEvaluator<'a, 'b> {
    setup: &'a Setup<'a>,
    samples: &'a Samples<'a>,
    evaluator: &'a mut CurveEvaluator,
    start: &'a mut Start,
    factor: &'a mut InverseFactor,
    observer: &'a mut Observer<'b>,
    is_bounded: bool,
    /// Rough ones serve until the fit turns out to be ill conditioned.
    derivatives: Derivatives,
    /// Whether each linearization includes its QR factorization. The Jacobian is not stored, so that would
    /// otherwise take a second pass.
    with_triangle: bool,
    /// Whether evaluations must give the information matrix, and not just a good model.
    wants_information: bool,
    least_stiffness: f64,
    least_mean: f64,
}

impl FitEvaluator<'_, '_> {
    #[inline]
    fn reduce(&mut self, x: &[f64], derivatives: Derivatives, target: &mut Reduced) -> Result<f64> {
        self.setup
            .free
            .iter()
            .zip(x)
            .for_each(|(&index, &value)| self.start.parameters[index] = value);
        target.has_triangle = self.with_triangle && derivatives != Derivatives::None;
        target.is_information = self.wants_information;
        target.least_stiffness = self.least_stiffness;
        target.least_mean = self.least_mean;
        let point = CurvePoint { setup: self.setup, samples: self.samples, start: self.start };
        self.evaluator.reduce(point, derivatives, target).map(|()| target.cost)
    }
}

impl Evaluator for FitEvaluator<'_, '_> {
    type Linearization = Box<Reduced>;

    fn properties(&self) -> Properties {
        Properties {
            tangent_size: self.setup.free.len(),
            has_exact_derivatives: self.setup.model.cost.is_exact(),
            looks_ahead: self.always_linearizes() || self.derivatives == Derivatives::Rough,
            ..Properties::default()
        }
    }

    fn has_numeric_derivatives(&self) -> bool {
        self.setup.model.cost.is_numeric()
    }

    fn always_linearizes(&self) -> bool {
        self.setup.kernel.is_some()
    }

    fn cost(&mut self, x: &[f64], spare: Option<&mut Box<Reduced>>) -> Result<Poll<f64>> {
        let cost = match spare {
            Some(spare) => self.reduce(x, Derivatives::None, spare),
            None => self.reduce(x, Derivatives::None, &mut Reduced::new(x.len())?),
        };
        cost.map(Poll::Ready)
    }

    #[inline]
    fn linearize(&mut self, x: &[f64], target: &mut Box<Reduced>) -> Result<Poll<f64>> {
        self.reduce(x, self.derivatives, target).map(Poll::Ready)
    }

    #[inline]
    fn read_gradient(
        &mut self,
        at: &mut Box<Reduced>,
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<()> {
        at.gram.read_gradient(gradient, squares);
        if self.derivatives == Derivatives::Rough
            && at.gram.invert(&mut self.factor.values) >= SAFE_INFLATION
        {
            self.derivatives = Derivatives::Accurate;
        }
        Ok(())
    }

    #[inline]
    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        let [lower, upper] = &self.start.bounds;
        for (i, &index) in self.setup.free.iter().enumerate() {
            moved[i] = advance_within(x[i], step[i], lower[index], upper[index]);
        }
        Ok(())
    }

    #[inline]
    fn step_limits(&self, _: &Box<Reduced>, x: &[f64], limits: &mut Bounds) -> bool {
        for (limits, bounds) in
            limits.iter_mut().zip(&self.start.bounds).filter(|_| self.is_bounded)
        {
            limits.clear();
            limits.extend(self.setup.free.iter().zip(x).map(|(&index, x)| bounds[index] - x));
        }
        self.is_bounded
    }

    fn set_least_stiffness(&mut self, least: f64) {
        self.least_stiffness = least;
    }

    #[inline]
    fn observe(&mut self, iteration: &IterationSummary, _: &[f64]) -> Result<Option<Stop>> {
        (self.observer)(iteration)
    }
}

impl DenseEvaluator for FitEvaluator<'_, '_> {
    fn gram(at: &Box<Reduced>) -> &Gram {
        &at.gram
    }

    fn triangle(at: &Box<Reduced>) -> Option<&Triangle> {
        at.has_triangle.then_some(&at.triangle)
    }

    fn triangularize<'a>(&mut self, x: &[f64], at: &'a mut Box<Reduced>) -> Result<&'a Triangle> {
        if !at.has_triangle {
            self.with_triangle = true;
            self.reduce(x, self.derivatives, at)?;
        }
        Ok(&at.triangle)
    }
}

pub(super) struct Fitter<'a, 'b>(Composite<'a, FitEvaluator<'a, 'b>, DenseSystem<'a>>);

impl<'a, 'b> Fitter<'a, 'b> {
    /// The workspace must hold the curve's start and bounds.
    pub fn new(
        setup: &'a Setup,
        workspace: &'a mut Workspace,
        samples: &'a Samples,
        observer: &'a mut Observer<'b>,
    ) -> Self {
        let Workspace { evaluator, start, linearizations, solver, factor } = workspace;
        let kind = setup.options.solver.linear_solver_type;
        solver.reset(kind, setup.free.len());
        let may_be_rough = setup.model.rough.is_some() && kind == LinearSolverType::Auto;
        let evaluator = FitEvaluator {
            setup,
            samples,
            evaluator,
            is_bounded: start.bounds.iter().flatten().any(|bound| bound.is_finite()),
            start,
            factor,
            observer,
            derivatives: if may_be_rough { Derivatives::Rough } else { Derivatives::Accurate },
            // Beside a call of the user's code, QR costs nothing.
            with_triangle: kind == LinearSolverType::DenseQr || setup.kernel.is_none(),
            wants_information: false,
            least_stiffness: 1.0,
            least_mean: LEAST_MEAN,
        };
        Self(Composite::new(evaluator, DenseSystem(solver), linearizations))
    }

    /// Minimizes from the free parameters `x`.
    pub fn minimize(&mut self, minimizer: &mut TrustRegion, x: &mut [f64]) -> Result<Outcome> {
        let Self(objective) = self;
        if !x.is_empty() {
            return complete(minimizer.minimize(
                &objective.evaluator.setup.options.solver,
                objective,
                x,
            ));
        }
        let cost = objective.evaluator.reduce(
            x,
            Derivatives::None,
            objective.linearizations.current_mut(),
        )?;
        let stop = if cost.is_finite() { Stop::NothingToOptimize } else { Stop::BadStart };
        Ok(Outcome { stop, cost, iterations: 0 })
    }

    /// Sets the rows and columns of the free parameters in `covariance` to those at `x`, with infinity for
    /// the `flat` and the undetermined ones. Returns whether there are none, and the scale.
    pub fn covariance(
        &mut self,
        x: &[f64],
        flat: &[usize],
        covariance: &mut [f64],
    ) -> Result<(bool, Scale)> {
        /// An error that grows by less than half is that of the Fisher information, which is the custom.
        const MOST_GROWTH: f64 = 1.5 * 1.5;
        let evaluator = &self.0.evaluator;
        let num_samples = evaluator.samples.curve.num_samples;
        if evaluator.setup.options.statistic != Statistic::Poisson
            || !evaluator.samples.curve.y.contains(&0.0)
        {
            return self.linearized_covariance(x, flat, covariance);
        }
        // The information `1 / f` of an empty bin is infinite as its mean `f` goes to zero, and holds only
        // for changes far below `f`. But `m` empty bins allow a mean of about `1 / m`. So where a floor of
        // that size changes an error much, the error with the floor is the true one.
        let found = self.linearized_covariance(x, flat, covariance)?;
        let mut floored = std::mem::take(&mut self.0.evaluator.factor.floored);
        floored.clear();
        floored.extend_from_slice(covariance);
        self.0.evaluator.least_mean = 1.0 / num_samples as f64;
        self.0.linearizations.current_mut().is_information = false;
        let outcome = self.linearized_covariance(x, flat, &mut floored);
        self.0.evaluator.least_mean = LEAST_MEAN;
        outcome?;
        let mut variances = floored.iter().zip(&*covariance).step_by(covariance.len().isqrt() + 1);
        if variances.any(|(new, old)| *new > MOST_GROWTH * old) {
            covariance.copy_from_slice(&floored);
        }
        self.0.evaluator.factor.floored = floored;
        Ok(found)
    }

    fn linearized_covariance(
        &mut self,
        x: &[f64],
        flat: &[usize],
        covariance: &mut [f64],
    ) -> Result<(bool, Scale)> {
        let Self(Composite { evaluator, linearizations, .. }) = self;
        let setup = evaluator.setup;
        evaluator.wants_information = true;
        _ = linearizations.move_to(evaluator, x)?;
        let reduced = linearizations.current_mut();
        if !reduced.is_information {
            evaluator.reduce(x, evaluator.derivatives, reduced)?;
        }
        let inflation = reduced.gram.invert(&mut evaluator.factor.values);
        let needs_qr = match setup.options.solver.linear_solver_type {
            LinearSolverType::Auto => inflation >= SAFE_INFLATION,
            kind => kind == LinearSolverType::DenseQr || inflation.is_infinite(),
        };
        if needs_qr {
            // Rough derivatives do not serve an ill-conditioned fit, and nor does a triangle of those.
            evaluator.derivatives = Derivatives::Accurate;
            reduced.has_triangle &= setup.model.rough.is_none();
            evaluator.triangularize(x, reduced)?;
            evaluator.factor.set(&reduced.triangle, x.len(), |i| reduced.gram.square(i));
        }
        evaluator.wants_information = false;
        let num_samples = evaluator.samples.curve.num_samples;
        let scale = Scale::new(setup, reduced.cost, reduced.influence, num_samples, x.len());
        let square = |i: usize| reduced.gram.square(i);
        Ok((
            evaluator.factor.write_covariance(
                &setup.free,
                square,
                flat,
                scale.covariance,
                covariance,
            ),
            scale,
        ))
    }
}
