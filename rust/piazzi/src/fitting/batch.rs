//! Fitting many curves.

use super::curve::{CurveModel, Curves};
use super::fit::{Estimate, FitStatus, Worker};
use super::global::fit_together;
use super::loading::Setup;
use super::options::FitOptions;
use crate::distributed::PartLink;
use crate::error::{Error, Result, require};
use crate::minimize::{IterationSummary, Stop};
use crate::runtime::dispatch::Dispatcher;
use crate::runtime::memory::{reserve, zeroed_vec};
use crate::runtime::threads::{Team, lock};
use std::sync::Mutex;
use std::time::Instant;

/// The samples that a thread takes at a time. Fewer are not worth waking it.
const SAMPLES_PER_SHARE: usize = 4096;
const PURPOSE: &str = "the results of the fits";

/// The results of a batch. Each array holds what [`Fit`](super::Fit) does, for one curve after another.
#[derive(Debug)]
#[non_exhaustive]
pub struct Fits {
    /// The parameters.
    pub parameters: Vec<f64>,
    /// Their covariances.
    pub covariance: Vec<f64>,
    /// Which bound each parameter lies on.
    pub at_bound: Vec<i8>,
    /// The costs.
    pub cost: Vec<f64>,
    /// How each fit ended.
    pub status: Vec<FitStatus>,
    /// The numbers of iterations.
    pub num_iterations: Vec<usize>,
    /// The samples used less the free parameters that are not shared.
    pub degrees_of_freedom: Vec<i64>,
    /// The first curve whose model or loss returned an error, and that error.
    pub first_error: Option<(usize, Error)>,
}

impl Fits {
    /// Room for `count` fits of `n` parameters, each a failure so far.
    fn new(count: usize, n: usize) -> Result<Self> {
        fn filled<T: Clone>(value: T, count: usize) -> Result<Vec<T>> {
            let mut vector = Vec::new();
            reserve(&mut vector, count, PURPOSE)?;
            vector.resize(count, value);
            Ok(vector)
        }
        Ok(Self {
            parameters: filled(0.0, count * n)?,
            covariance: filled(0.0, count * n * n)?,
            at_bound: filled(0, count * n)?,
            cost: filled(f64::NAN, count)?,
            status: filled(FitStatus::Failure, count)?,
            num_iterations: filled(0, count)?,
            degrees_of_freedom: filled(0, count)?,
            first_error: None,
        })
    }

    /// The results of each curve.
    pub(super) fn slots(&mut self, n: usize) -> impl Iterator<Item = Slot<'_>> + Send {
        let mut covariance = self.covariance.chunks_mut(n * n);
        let mut at_bound = self.at_bound.chunks_mut(n);
        let mut cost = self.cost.iter_mut();
        let mut status = self.status.iter_mut();
        let mut num_iterations = self.num_iterations.iter_mut();
        let mut degrees_of_freedom = self.degrees_of_freedom.iter_mut();
        self.parameters.chunks_mut(n).map_while(move |parameters| {
            Some(Slot {
                parameters,
                covariance: covariance.next()?,
                at_bound: at_bound.next()?,
                cost: cost.next()?,
                status: status.next()?,
                num_iterations: num_iterations.next()?,
                degrees_of_freedom: degrees_of_freedom.next()?,
            })
        })
    }
}

/// One curve's part of [`Fits`].
pub(super) struct Slot<'a> {
    pub parameters: &'a mut [f64],
    pub covariance: &'a mut [f64],
    pub at_bound: &'a mut [i8],
    pub cost: &'a mut f64,
    pub status: &'a mut FitStatus,
    pub num_iterations: &'a mut usize,
    pub degrees_of_freedom: &'a mut i64,
}

/// The first curve whose model or loss has returned an error, and that error.
pub(super) type FirstError = Mutex<Option<(usize, Error)>>;

impl Slot<'_> {
    /// Notes that curve `index` has no result. An error that is not that curve's alone is passed on.
    pub fn fail(&mut self, index: usize, error: Error, first_error: &FirstError) -> Result<()> {
        self.parameters.fill(f64::NAN);
        self.covariance.fill(f64::NAN);
        match error {
            Error::InvalidArgument(_) => *self.status = FitStatus::InvalidData,
            Error::Callback(_) => {
                let mut first = lock(first_error);
                *first = first.take().filter(|(known, _)| *known < index).or(Some((index, error)));
            }
            error => return Err(error),
        }
        Ok(())
    }
}

pub(super) fn team_for(setup: &Setup, curves: &Curves) -> Team {
    Team::new(if setup.is_parallel() {
        setup.options.solver.num_threads.min(curves.y.len() / SAMPLES_PER_SHARE)
    } else {
        1
    })
}

/// Calls `task` on all threads with each curve's index and its item of `items`.
pub(super) fn for_each_curve<T: Send>(
    setup: &Setup,
    curves: &Curves,
    dispatcher: &Dispatcher,
    items: impl Iterator<Item = T> + Send,
    task: impl Fn(&mut Worker, usize, T) -> Result<()> + Sync,
) {
    let share_len = (SAMPLES_PER_SHARE / curves.num_samples).clamp(1, 64);
    let items = Mutex::new(items.enumerate());
    dispatcher.share(&team_for(setup, curves), 0..setup.num_curves.div_ceil(share_len), |turns| {
        let mut worker = Worker::new(setup, curves.num_samples, Team::SOLO)?;
        let mut share = Vec::with_capacity(share_len);
        for _ in turns {
            share.extend(lock(&items).by_ref().take(share_len));
            let len = share.len();
            share.drain(..).try_for_each(|(index, item)| task(&mut worker, index, item))?;
            dispatcher.check_in(len);
        }
        Ok(())
    });
}

/// Stops a fit in a batch when the batch is stopped, or its own time is up.
pub(super) fn batch_observer<'a>(
    setup: &Setup,
    num_samples: usize,
    dispatcher: &'a Dispatcher,
) -> impl FnMut(&IterationSummary) -> Result<Option<Stop>> + use<'a> {
    /// Asking takes as long as an iteration of a short curve.
    const ITERATIONS_PER_CHECK: usize = 16;
    let limit = setup.options.solver.max_solver_time_in_seconds;
    let started = (limit < 1e9).then(Instant::now);
    move |iteration| {
        let is_due = (iteration.iteration + 1).is_multiple_of(ITERATIONS_PER_CHECK)
            || num_samples >= SAMPLES_PER_SHARE;
        let is_stopped = is_due && !dispatcher.check_in(0);
        let is_late = started.is_some_and(|started| started.elapsed().as_secs_f64() >= limit);
        Ok(is_stopped.then_some(Stop::UserAbort).or(is_late.then_some(Stop::Time(limit))))
    }
}

/// Fits a model to many curves, on all threads. Each gets the result that [`fit`](super::fit()) would give it
/// on one thread, and a bad one affects no other. Nothing is allocated for a single curve of a
/// pointwise model.
///
/// With [`FitOptions::shared`] it is one fit of all curves. Those with unusable data, or that cannot be
/// evaluated at their start, are left out. A shared parameter starts at the median of its starts, and keeps
/// to the bounds of every curve. The covariances are scaled by the scatter of all curves together.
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
    fit_all(model, curves, options, &callback, None)
}

/// Fits curves as one part of a global fit. Its coordinator has one block, of the shared parameters.
pub fn fit_batch_as_part(
    model: &CurveModel,
    curves: &Curves,
    options: &FitOptions,
    link: &mut dyn PartLink,
) -> Result<Fits> {
    fit_all(model, curves, options, &|_| Ok(()), Some(link))
}

fn fit_all(
    model: &CurveModel,
    curves: &Curves,
    options: &FitOptions,
    callback: &(dyn Fn(usize) -> Result<()> + Sync),
    link: Option<&mut dyn PartLink>,
) -> Result<Fits> {
    require!(
        !options.solver.minimizer_progress_to_stdout,
        "minimizer_progress_to_stdout is for single fits; a batch logs nothing"
    );
    let setup = Setup::new(model, curves, options)?;
    let mut fits = Fits::new(setup.num_curves, model.num_parameters())?;
    let dispatcher = Dispatcher::new(callback);
    let first_error = FirstError::default();
    let slots = fits.slots(model.num_parameters());
    if setup.num_own() < setup.free.len() {
        fit_together(&setup, curves, &dispatcher, slots, &first_error, link)?;
    } else {
        for_each_curve(&setup, curves, &dispatcher, slots, |worker, index, mut slot| {
            let mut observer = batch_observer(&setup, curves.num_samples, &dispatcher);
            let estimate = Estimate {
                parameters: slot.parameters,
                covariance: slot.covariance,
                at_bound: slot.at_bound,
            };
            match worker.fit(&setup, curves.member(model, index), &mut observer, estimate) {
                Ok(ending) => {
                    *slot.cost = ending.outcome.cost;
                    *slot.status = ending.status;
                    *slot.num_iterations = ending.outcome.iterations;
                    *slot.degrees_of_freedom = ending.degrees_of_freedom;
                    Ok(())
                }
                Err(error) => slot.fail(index, error, &first_error),
            }
        });
    }
    dispatcher.finish()?;
    fits.first_error = lock(&first_error).take();
    Ok(fits)
}

/// The [residuals](super::Fit::residuals) of each curve with the parameters `curves.start`, one curve after
/// another. Those of a curve with unusable data or parameters are NaN.
pub fn fit_residuals(
    model: &CurveModel,
    curves: &Curves,
    options: &FitOptions,
) -> Result<Vec<f64>> {
    let setup = Setup::new(model, curves, options)?;
    let mut residuals = zeroed_vec(curves.y.len(), "the residuals")?;
    let dispatcher = Dispatcher::new(&|_| Ok(()));
    for_each_curve(
        &setup,
        curves,
        &dispatcher,
        residuals.chunks_mut(curves.num_samples),
        |worker, index, own| {
            match worker.residuals(&setup, curves.member(model, index), own) {
                Err(Error::InvalidArgument(_)) => own.fill(f64::NAN),
                result => result?,
            }
            Ok(())
        },
    );
    dispatcher.finish().map(|()| residuals)
}
