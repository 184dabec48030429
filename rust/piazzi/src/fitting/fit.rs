//! Fitting one curve.

use super::curve::{CurveModel, Curves};
use super::evaluation::CurvePoint;
use super::fitter::{Fitter, Observer, Workspace};
use super::loading::{Loader, Setup};
use super::options::{FitOptions, Statistic};
use crate::minimize::{
    CallbackReturnType, IterationSummary, Outcome, Progress, Stop, TerminationType, TrustRegion,
};
use piazzi_base::choice::choice;
use piazzi_base::error::{Result, require};
use piazzi_base::memory::zeroed_vec;
use piazzi_base::threads::Team;

choice! {
    /// How a fit ended.
    FitStatus {
        /// The model could not be evaluated, or no step could be computed.
        Failure = "FAILURE",
        /// At a minimum that determines every parameter.
        Converged = "CONVERGED",
        /// At a minimum, but the data do not determine some parameters. Their errors are infinite.
        RankDeficient = "RANK_DEFICIENT",
        /// The fit ran out of iterations or time, or stalled. The parameters are the best so far.
        NoConvergence = "NO_CONVERGENCE",
        /// The curve's samples, sigmas, start or bounds are unusable. Its results are NaN.
        InvalidData = "INVALID_DATA",
    }
}

impl FitStatus {
    pub(super) fn new(stop: Stop, is_determined: bool) -> Self {
        match stop.termination_type() {
            TerminationType::Convergence | TerminationType::UserSuccess if is_determined => {
                Self::Converged
            }
            TerminationType::Convergence | TerminationType::UserSuccess => Self::RankDeficient,
            TerminationType::NoConvergence => Self::NoConvergence,
            TerminationType::Failure | TerminationType::UserFailure => Self::Failure,
        }
    }
}

/// The result of fitting one curve.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fit {
    /// The parameters.
    pub parameters: Vec<f64>,
    /// The covariance of the parameters, row-major: zero for fixed ones and infinite for
    /// undetermined ones.
    pub covariance: Vec<f64>,
    /// For each parameter: -1 if it lies on its lower bound, 1 on its upper, and else 0. The covariance
    /// knows nothing of bounds.
    pub at_bound: Vec<i8>,
    /// `(y - f) / sigma` for each sample, or NaN if it is missing. For counts they are the deviance
    /// residuals, for correlated errors the whitened ones, and for errors in `x` the signed distances from
    /// the curve.
    pub residuals: Vec<f64>,
    /// `½ Σ ρ(residual²)`.
    pub cost: f64,
    /// Whether the fit converged, and if not, what went wrong.
    pub status: FitStatus,
    /// Why the fit ended, in words.
    pub message: String,
    /// The number of iterations.
    pub num_iterations: usize,
    /// The samples used less the free parameters.
    pub degrees_of_freedom: i64,
}

impl Fit {
    /// The square roots of the variances.
    pub fn standard_errors(&self) -> Vec<f64> {
        self.covariance
            .iter()
            .step_by(self.parameters.len() + 1)
            .map(|variance| variance.sqrt())
            .collect()
    }

    /// The correlations of the parameters, row-major: NaN for fixed and undetermined ones.
    pub fn correlation(&self) -> Vec<f64> {
        let errors = self.standard_errors();
        let products = errors.iter().flat_map(|a| errors.iter().map(move |b| a * b));
        self.covariance.iter().zip(products).map(|(entry, product)| entry / product).collect()
    }
}

/// Fits a model to one curve, starting from `curve.start`.
///
/// ```
/// use piazzi::{CurveModel, Curves, FitOptions, FitStatus, Real};
///
/// let decay = CurveModel::pointwise(1, 2, |x, p| Ok(p[0] * (-p[1] * x[0]).exp()))?;
/// let (x, y) = ([0.0, 1.0, 2.0, 3.0], [8.1, 3.9, 2.0, 1.0]);
/// let fit = piazzi::fit(&decay, &Curves::new(4, &x, &y, &[1.0, 1.0]), &FitOptions::default())?;
/// assert_eq!(fit.status, FitStatus::Converged);
/// assert!((fit.parameters[1] - 2f64.ln()).abs() < 3.0 * fit.standard_errors()[1]);
/// # Ok::<(), piazzi::Error>(())
/// ```
pub fn fit(model: &CurveModel, curve: &Curves, options: &FitOptions) -> Result<Fit> {
    fit_with_callback(model, curve, options, |_| Ok(CallbackReturnType::SolverContinue))
}

/// As [`fit`], calling `callback` at the start and after each iteration.
pub fn fit_with_callback(
    model: &CurveModel,
    curve: &Curves,
    options: &FitOptions,
    mut callback: impl FnMut(&IterationSummary) -> Result<CallbackReturnType>,
) -> Result<Fit> {
    const SAMPLES_PER_THREAD: usize = 20_000;
    let mut progress = Progress::new(&options.solver);
    let setup = Setup::new(model, curve, options)?;
    require!(
        setup.num_curves == 1,
        "y must hold one curve of {} samples, but has {} values",
        curve.num_samples,
        curve.y.len()
    );
    let threads = if setup.is_parallel() {
        options.solver.num_threads.min(curve.num_samples / SAMPLES_PER_THREAD)
    } else {
        1
    };
    let mut worker = FitWorker::new(&setup, curve.num_samples, Team::new(threads))?;
    let n = model.num_parameters();
    let mut parameters = vec![0.0; n];
    let mut covariance = zeroed_vec(n * n, "a fit")?;
    let mut at_bound = vec![0; n];
    let mut observer = |iteration: &IterationSummary| {
        callback(&progress.record(*iteration)).map(|answer| progress.verdict(answer))
    };
    let estimate = Estimate {
        parameters: &mut parameters,
        covariance: &mut covariance,
        at_bound: &mut at_bound,
    };
    let Ending { outcome: Outcome { stop, cost, iterations }, status, degrees_of_freedom } =
        worker.fit(&setup, *curve, &mut observer, estimate)?;
    let mut residuals = zeroed_vec(curve.num_samples, "the residuals")?;
    worker.residuals(&setup, Curves { start: &parameters, ..*curve }, &mut residuals)?;
    let message = match status {
        FitStatus::RankDeficient => {
            format!("The data do not determine every parameter here. {stop}")
        }
        _ if options.statistic == Statistic::Poisson
            && matches!(stop, Stop::BadStart | Stop::Stalled) =>
        {
            format!(
                "{stop} The mean of a count must be positive: start where the model is, and bound it to stay so."
            )
        }
        _ => stop.to_string(),
    };
    Ok(Fit {
        parameters,
        covariance,
        at_bound,
        residuals,
        cost,
        status,
        message,
        num_iterations: iterations,
        degrees_of_freedom,
    })
}

/// Where one curve's estimates go. The covariance and `at_bound` start as zeros.
pub(super) struct Estimate<'a> {
    pub parameters: &'a mut [f64],
    pub covariance: &'a mut [f64],
    pub at_bound: &'a mut [i8],
}

/// How one curve's fit ended.
pub(super) struct Ending {
    pub outcome: Outcome,
    pub status: FitStatus,
    pub degrees_of_freedom: i64,
}

/// Fits one curve after another in the same memory.
pub(super) struct FitWorker {
    pub workspace: Workspace,
    pub loader: Loader,
    pub minimizer: TrustRegion,
    /// The free parameters.
    x: Vec<f64>,
}

impl FitWorker {
    pub fn new(setup: &Setup, num_samples: usize, team: Team) -> Result<Self> {
        Ok(Self {
            workspace: Workspace::new(setup, num_samples, team)?,
            loader: Loader::default(),
            minimizer: TrustRegion::default(),
            x: Vec::new(),
        })
    }

    pub fn fit(
        &mut self,
        setup: &Setup,
        curve: Curves,
        observer: &mut Observer,
        estimate: Estimate,
    ) -> Result<Ending> {
        let Estimate { parameters, covariance, at_bound } = estimate;
        self.workspace.start.load(setup, &curve)?;
        parameters.copy_from_slice(&self.workspace.start.parameters);
        self.x.clear();
        self.x.extend(setup.free.iter().map(|&index| parameters[index]));
        let samples = self.loader.load(setup, curve)?;
        let degrees_of_freedom = samples.curve.num_samples as i64 - self.x.len() as i64;
        let mut fitter = Fitter::new(setup, &mut self.workspace, &samples, observer);
        let outcome = fitter.minimize(&mut self.minimizer, &mut self.x)?;
        if outcome.stop == Stop::BadStart {
            covariance.fill(f64::NAN);
            return Ok(Ending { outcome, status: FitStatus::Failure, degrees_of_freedom });
        }
        setup.free.iter().zip(&self.x).for_each(|(&index, &value)| parameters[index] = value);
        let is_determined = self.x.is_empty()
            || fitter.covariance(&self.x, self.minimizer.flat_coordinates(), covariance)?.0;
        self.workspace.start.mark_bounds(&setup.free, parameters, at_bound);
        Ok(Ending {
            outcome,
            status: FitStatus::new(outcome.stop, is_determined),
            degrees_of_freedom,
        })
    }

    /// The residuals at `curve.start`.
    pub fn residuals(&mut self, setup: &Setup, curve: Curves, residuals: &mut [f64]) -> Result<()> {
        let Workspace { evaluator, start, .. } = &mut self.workspace;
        start.load(setup, &curve)?;
        let samples = &self.loader.load(setup, curve)?;
        evaluator.residuals(CurvePoint { setup, samples, start }, residuals)
    }
}
