//! Fitting one curve, or many.

use super::curve::{CurveModel, Curves};
use super::fitter::{Fitter, Observer, Setup, Workspace};
use super::options::{FitOptions, NanPolicy};
use crate::choice::choice;
use crate::error::{Error, Result, invalid, require};
use crate::minimize::{
    CallbackReturnType, IterationSummary, Objective, Outcome, Progress, Stop, TerminationType,
    TrustRegion,
};
use crate::model::{Schedule, check_bounds};
use crate::runtime::dispatch::Dispatcher;
use crate::runtime::memory::{reserve, zeroed_vec};
use crate::runtime::simd::all_finite;
use crate::runtime::suspend::complete;
use crate::runtime::threads::{Team, lock};
use std::sync::Mutex;
use std::time::Instant;

choice! {
    /// How a fit ended.
    FitStatus {
        /// The model could not be evaluated, or no step could be computed.
        Failure = "FAILURE",
        /// At a minimum that determines every parameter.
        Converged = "CONVERGED",
        /// At a minimum, but the data do not determine some parameters. Their errors are infinite.
        RankDeficient = "RANK_DEFICIENT",
        /// It ran out of iterations or time, or stalled. The parameters are the best so far.
        NoConvergence = "NO_CONVERGENCE",
        /// The curve's samples, sigmas, start or bounds are unusable. Its results are NaN.
        InvalidData = "INVALID_DATA",
    }
}

/// The result of fitting one curve.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fit {
    /// The parameters.
    pub parameters: Vec<f64>,
    /// Their covariance, row-major: zero for fixed parameters and infinite for undetermined ones.
    pub covariance: Vec<f64>,
    /// `½ Σ ρ(((f - y) / sigma)²)`.
    pub cost: f64,
    /// How it ended.
    pub status: FitStatus,
    /// Why it ended.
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
}

/// The results of a batch. Each array holds what [`Fit`] does, for one curve after another.
#[derive(Debug)]
#[non_exhaustive]
pub struct Fits {
    /// The parameters.
    pub parameters: Vec<f64>,
    /// Their covariances.
    pub covariance: Vec<f64>,
    /// The costs.
    pub cost: Vec<f64>,
    /// How each fit ended.
    pub status: Vec<FitStatus>,
    /// The numbers of iterations.
    pub num_iterations: Vec<usize>,
    /// The samples used less the free parameters.
    pub degrees_of_freedom: Vec<i64>,
    /// The first curve whose model or loss returned an error, and that error.
    pub first_error: Option<(usize, Error)>,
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
    require!(
        curve.count(model)? == 1,
        "y must hold one curve of {} samples, but has {} values",
        curve.num_samples,
        curve.y.len()
    );
    let (setup, n) = (setup(model, options)?, model.num_parameters());
    let threads = if is_parallel(&setup) {
        options.solver.num_threads.min(curve.num_samples / SAMPLES_PER_THREAD)
    } else {
        1
    };
    let mut worker = Worker::new(&setup, curve.num_samples, Team::new(threads))?;
    let (mut parameters, mut covariance) = (vec![0.0; n], zeroed_vec(n * n, "a fit")?);
    let mut observer = |iteration: &IterationSummary| {
        callback(&progress.record(*iteration)).map(|answer| progress.verdict(answer))
    };
    let (Outcome { stop, cost, iterations }, status, degrees_of_freedom) =
        worker.fit(&setup, *curve, &mut observer, &mut parameters, &mut covariance)?;
    let message = match status {
        FitStatus::RankDeficient => {
            format!("The data do not determine every parameter here. {stop}")
        }
        _ => stop.to_string(),
    };
    Ok(Fit {
        parameters,
        covariance,
        cost,
        status,
        message,
        num_iterations: iterations,
        degrees_of_freedom,
    })
}

/// Fits a model to many curves, on all threads. Each gets the result that [`fit`] would give it on
/// one thread, and a bad one affects no other. Nothing is allocated for a single curve of a
/// pointwise model.
pub fn fit_batch(model: &CurveModel, curves: &Curves, options: &FitOptions) -> Result<Fits> {
    fit_batch_with_callback(model, curves, options, |_| Ok(()))
}

/// As [`fit_batch`], calling `callback` often on this thread with the number of curves finished. An
/// error from it stops the batch.
pub fn fit_batch_with_callback(
    model: &CurveModel,
    curves: &Curves,
    options: &FitOptions,
    callback: impl Fn(usize) -> Result<()> + Sync,
) -> Result<Fits> {
    const PURPOSE: &str = "the results of the fits";
    require!(
        !options.solver.minimizer_progress_to_stdout,
        "minimizer_progress_to_stdout is for single fits; a batch logs nothing"
    );
    let (count, setup, n) = (curves.count(model)?, setup(model, options)?, model.num_parameters());
    let (mut parameters, mut covariance, mut outcomes) =
        (zeroed_vec(count * n, PURPOSE)?, zeroed_vec(count * n * n, PURPOSE)?, Vec::new());
    reserve(&mut outcomes, count, PURPOSE)?;
    outcomes.resize(count, (f64::NAN, FitStatus::Failure, 0, 0));
    let team = Team::new(if is_parallel(&setup) {
        options.solver.num_threads.min(curves.y.len() / 4096)
    } else {
        1
    });
    let (dispatcher, first_error, share) =
        (Dispatcher::new(&callback), Mutex::new(None), (4096 / curves.num_samples).clamp(1, 64));
    let shares = outcomes
        .chunks_mut(share)
        .zip(parameters.chunks_mut(share * n).zip(covariance.chunks_mut(share * n * n)))
        .enumerate();
    let time_limit = Some(options.solver.max_solver_time_in_seconds).filter(|&limit| limit < 1e9);
    dispatcher.share(&team, shares, |shares| {
        let mut worker = Worker::new(&setup, curves.num_samples, Team::SOLO)?;
        for (number, (outcomes, (parameters, covariances))) in shares {
            let results = parameters.chunks_mut(n).zip(covariances.chunks_mut(n * n));
            for (index, (outcome, (parameters, covariance))) in
                (number * share..).zip(outcomes.iter_mut().zip(results))
            {
                let clock = time_limit.map(|limit| (Instant::now(), limit));
                let mut observer = |iteration: &IterationSummary| {
                    let is_stopped =
                        (iteration.iteration % 16 == 15 || share == 1) && !dispatcher.check_in(0);
                    let is_late =
                        clock.filter(|(start, limit)| start.elapsed().as_secs_f64() >= *limit);
                    Ok(is_stopped
                        .then_some(Stop::UserAbort)
                        .or(is_late.map(|(_, limit)| Stop::Time(limit))))
                };
                let error = match worker.fit(
                    &setup,
                    curves.member(model, index),
                    &mut observer,
                    parameters,
                    covariance,
                ) {
                    Ok((result, status, freedom)) => {
                        *outcome = (result.cost, status, result.iterations, freedom);
                        continue;
                    }
                    Err(error) => error,
                };
                parameters.fill(f64::NAN);
                covariance.fill(f64::NAN);
                match error {
                    Error::InvalidArgument(_) => outcome.1 = FitStatus::InvalidData,
                    Error::Callback(_) => {
                        let mut first = lock(&first_error);
                        *first = first
                            .take()
                            .filter(|(known, _)| *known < index)
                            .or(Some((index, error)));
                    }
                    error => return Err(error),
                }
            }
            dispatcher.check_in(outcomes.len());
        }
        Ok(())
    });
    dispatcher.finish()?;
    let (cost, status, num_iterations, degrees_of_freedom) = outcomes.into_iter().collect();
    Ok(Fits {
        parameters,
        covariance,
        cost,
        status,
        num_iterations,
        degrees_of_freedom,
        first_error: lock(&first_error).take(),
    })
}

fn setup<'a>(model: &'a CurveModel, options: &'a FitOptions) -> Result<Setup<'a>> {
    let free = options.free_parameters(model.num_parameters())?;
    crate::linear::check_dense_size(free.len(), "a fit", "a Problem with a sparse linear solver")?;
    Ok(Setup { kernel: model.compile(&free)?, model, options, free })
}

fn is_parallel(setup: &Setup) -> bool {
    setup.model.cost.schedule() == Schedule::Parallel
        && setup.options.loss.as_ref().is_none_or(|loss| loss.is_parallel())
}

/// Fits one curve after another in the same memory.
struct Worker {
    workspace: Workspace,
    minimizer: TrustRegion,
    /// The free parameters.
    x: Vec<f64>,
    /// The samples that are not missing, and their `x`, `y` and sigma.
    kept: Vec<usize>,
    compacted: [Vec<f64>; 3],
}

impl Worker {
    fn new(setup: &Setup, num_samples: usize, team: Team) -> Result<Self> {
        Ok(Self {
            workspace: Workspace::new(setup, num_samples, team)?,
            minimizer: TrustRegion::default(),
            x: Vec::new(),
            kept: Vec::new(),
            compacted: Default::default(),
        })
    }

    /// Returns the outcome, the status and the degrees of freedom.
    fn fit(
        &mut self,
        setup: &Setup,
        curve: Curves,
        observer: &mut Observer,
        parameters: &mut [f64],
        covariance: &mut [f64],
    ) -> Result<(Outcome, FitStatus, i64)> {
        self.load_start(setup, &curve)?;
        parameters.copy_from_slice(&self.workspace.parameters);
        let has_gaps = self.find_gaps(setup, &curve)?;
        let mut curve = curve;
        if has_gaps {
            let [x, y, sigma] = &self.compacted;
            curve = Curves {
                num_samples: self.kept.len(),
                x: if setup.kernel.is_some() { x } else { curve.x },
                y,
                sigma,
                ..curve
            };
        }
        let mut observer = |iteration: &IterationSummary| observer(iteration);
        let mut fitter = Fitter::new(
            setup,
            &mut self.workspace,
            curve,
            has_gaps.then_some(&self.kept),
            &mut observer,
        );
        let outcome = match self.x.is_empty() {
            true => complete(fitter.cost(&[])).map(|cost| Outcome {
                stop: if cost.is_finite() { Stop::NothingToOptimize } else { Stop::BadStart },
                cost,
                iterations: 0,
            })?,
            false => {
                complete(self.minimizer.minimize(&setup.options.solver, &mut fitter, &mut self.x))?
            }
        };
        let freedom = curve.num_samples as i64 - self.x.len() as i64;
        if outcome.stop == Stop::BadStart {
            covariance.fill(f64::NAN);
            return Ok((outcome, FitStatus::Failure, freedom));
        }
        let scale = match freedom {
            _ if setup.options.absolute_sigma => 1.0,
            1.. => 2.0 * outcome.cost / freedom as f64,
            _ => f64::INFINITY,
        };
        setup.free.iter().zip(&self.x).for_each(|(&index, &value)| parameters[index] = value);
        let is_determined = self.x.is_empty()
            || (fitter.covariance(&self.x, scale, covariance)?
                && self.minimizer.flat_coordinates().is_empty());
        for &flat in self.minimizer.flat_coordinates().iter().filter(|_| !self.x.is_empty()) {
            let (index, size) = (setup.free[flat], parameters.len());
            for &other in &setup.free {
                covariance[index * size + other] = f64::INFINITY;
                covariance[other * size + index] = f64::INFINITY;
            }
        }
        let status = match outcome.stop.termination_type() {
            TerminationType::Convergence | TerminationType::UserSuccess if is_determined => {
                FitStatus::Converged
            }
            TerminationType::Convergence | TerminationType::UserSuccess => FitStatus::RankDeficient,
            TerminationType::NoConvergence => FitStatus::NoConvergence,
            TerminationType::Failure | TerminationType::UserFailure => FitStatus::Failure,
        };
        Ok((outcome, status, freedom))
    }

    /// Checks the start and the bounds, and moves the one into the other.
    fn load_start(&mut self, setup: &Setup, curve: &Curves) -> Result<()> {
        let Workspace { parameters, bounds: [lower, upper], .. } = &mut self.workspace;
        [&mut *parameters, lower, upper, &mut self.x].into_iter().for_each(Vec::clear);
        for (index, &start) in curve.start.iter().enumerate() {
            require!(start.is_finite(), "the start of parameter {index} is {start}");
            let mut pair = [
                curve.lower.get(index).copied().unwrap_or(f64::NEG_INFINITY),
                curve.upper.get(index).copied().unwrap_or(f64::INFINITY),
            ];
            check_bounds(pair[0], pair[1], || format!("bounds, index {index}"))?;
            if setup.free.get(self.x.len()) == Some(&index) {
                self.x.push(start.clamp(pair[0], pair[1]));
            } else if setup.kernel.is_none() {
                // Numeric derivatives must not move a fixed parameter either.
                pair = [start; 2];
            } else {
                pair = [f64::NEG_INFINITY, f64::INFINITY];
            }
            parameters.push(start.clamp(pair[0], pair[1]));
            lower.push(pair[0]);
            upper.push(pair[1]);
        }
        Ok(())
    }

    /// Checks the samples. If some are missing, copies the others and returns true.
    fn find_gaps(&mut self, setup: &Setup, curve: &Curves) -> Result<bool> {
        let (m, predictors) =
            (curve.num_samples, if setup.kernel.is_some() { curve.x } else { &[] });
        if all_finite(curve.y)
            && all_finite(predictors)
            && curve.sigma.iter().all(|&sigma| sigma > 0.0 && sigma < f64::INFINITY)
        {
            return Ok(false);
        }
        self.kept.clear();
        for sample in 0..m {
            let fields = [("x", predictors), ("y", curve.y), ("sigma", curve.sigma)];
            let values = || {
                fields.into_iter().flat_map(|(name, values)| {
                    values.iter().skip(sample).step_by(m).map(move |&value| (name, value))
                })
            };
            // An infinite sigma is a weight of zero.
            if values().any(|(name, value)| {
                (value.is_nan() && setup.options.nan_policy == NanPolicy::Omit)
                    || (name == "sigma" && value == f64::INFINITY)
            }) {
                continue;
            }
            if let Some((name, value)) = values()
                .find(|&(name, value)| !value.is_finite() || (name == "sigma" && value <= 0.0))
            {
                let remedy = if value.is_nan() {
                    "set nan_policy to \"omit\" if it is missing"
                } else if name == "sigma" {
                    "it must be positive"
                } else {
                    "it must be finite"
                };
                return Err(invalid!("{name} is {value} at sample {sample}; {remedy}"));
            }
            self.kept.push(sample);
        }
        require!(!self.kept.is_empty(), "every sample is missing");
        for (target, source) in self.compacted.iter_mut().zip([predictors, curve.y, curve.sigma]) {
            target.clear();
            source
                .chunks(m)
                .for_each(|row| target.extend(self.kept.iter().map(|&sample| row[sample])));
        }
        Ok(true)
    }
}
