//! Fitting many curves.

use super::curve::{CurveModel, Curves};
use super::fit::Estimate;
use super::global::{Minimize, fit_together, minimize_alone};
use super::loading::Setup;
use super::options::FitOptions;
use super::results::{FirstError, Fits};
use super::threads::{batch_observer, for_each_curve};
use crate::minimize::Mode;
use piazzi_base::dispatch::Dispatcher;
use piazzi_base::error::{Error, Result};
use piazzi_base::memory::zeroed_vec;
use piazzi_base::threads::lock;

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
    fit_all(model, curves, options, &callback, &mut minimize_alone)
}

pub(super) fn fit_all(
    model: &CurveModel,
    curves: &Curves,
    options: &FitOptions,
    callback: &(dyn Fn(usize) -> Result<()> + Sync),
    minimize_together: &mut Minimize,
) -> Result<Fits> {
    options.solver.validate_for(Mode::FitBatch)?;
    let setup = Setup::new(model, curves, options)?;
    let mut fits = Fits::new(setup.num_curves, model.num_parameters())?;
    let dispatcher = Dispatcher::new(callback);
    let first_error = FirstError::default();
    let slots = fits.slots(model.num_parameters());
    if setup.num_own() < setup.free.len() {
        fit_together(&setup, curves, &dispatcher, slots, &first_error, minimize_together)?;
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
