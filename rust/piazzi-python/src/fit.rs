//! Curve fits.

use crate::arrays::{Array, flat};
use crate::cost::Cost;
use crate::errors::{OrRaise, detached, to_python};
use crate::function::Function;
use crate::options::solver_options;
use crate::residuals::native_loss;
use crate::solve::Watch;
use numpy::{IntoPyArray, PyUntypedArrayMethods};
use piazzi::{CurveModel, Curves, FitOptions, FitStatus, MinimizerType};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

/// The fields of `piazzi._fitting.arguments.Settings`.
#[derive(FromPyObject)]
pub struct Settings<'py> {
    loss: Option<Bound<'py, PyAny>>,
    absolute_sigma: bool,
    fixed: Vec<usize>,
    nan_policy: String,
    options: Bound<'py, PyDict>,
}

/// `arrays` are `x`, `y`, `start`, `sigma`, `lower` and `upper`. They are read without the GIL, so the
/// Python layer passes copies wherever the user's code runs meanwhile.
fn prepare<'a>(
    model: &Bound<PyAny>,
    arrays: &'a [Array; 6],
    settings: Settings,
) -> PyResult<(CurveModel, Curves<'a>, FitOptions)> {
    let last_axis = |array: &Array| array.shape().last().copied().unwrap_or(0);
    let model = match model.cast::<Function>() {
        Ok(function) => CurveModel::from_function(function.get().0.clone(), last_axis(&arrays[2])),
        Err(_) => CurveModel::whole_curve(model.cast::<Cost>()?.get().0.clone()),
    };
    let mut curves =
        Curves::new(last_axis(&arrays[1]), flat(&arrays[0])?, flat(&arrays[1])?, flat(&arrays[2])?);
    (curves.sigma, curves.lower, curves.upper) =
        (flat(&arrays[3])?, flat(&arrays[4])?, flat(&arrays[5])?);
    let mut options = FitOptions::default();
    options.solver = solver_options(options.solver, &settings.options)?;
    (options.loss, options.absolute_sigma, options.fixed) =
        (native_loss(settings.loss.as_ref())?, settings.absolute_sigma, settings.fixed);
    options.nan_policy = settings.nan_policy.parse().or_raise()?;
    Ok((model.or_raise()?, curves, options))
}

/// The value of `piazzi.FitStatus`.
fn code(status: FitStatus) -> i8 {
    match status {
        FitStatus::Converged => 0,
        FitStatus::RankDeficient => 1,
        FitStatus::NoConvergence => 2,
        FitStatus::InvalidData => 3,
        _ => 4,
    }
}

#[pyfunction]
pub fn fit<'py>(
    model: &Bound<'py, PyAny>,
    arrays: [Array; 6],
    settings: Settings,
    observer: Option<Py<PyAny>>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, watch, (model, curve, options)) =
        (model.py(), Watch::new(observer), prepare(model, &arrays, settings)?);
    let observe =
        |iteration: &_| watch.iteration(iteration, MinimizerType::TrustRegion, |py| Ok(py.None()));
    let fit =
        detached(py, || piazzi::fit_with_callback(&model, &curve, &options, observe)).or_raise()?;
    let (parameters, covariance) =
        (fit.parameters.into_pyarray(py), fit.covariance.into_pyarray(py));
    (
        parameters,
        covariance,
        fit.cost,
        code(fit.status),
        fit.num_iterations,
        fit.degrees_of_freedom,
        fit.message,
    )
        .into_pyobject(py)
}

#[pyfunction]
pub fn fit_batch<'py>(
    model: &Bound<'py, PyAny>,
    arrays: [Array; 6],
    settings: Settings,
    observer: Option<Py<PyAny>>,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, watch, (model, curves, options)) =
        (model.py(), Watch::new(observer), prepare(model, &arrays, settings)?);
    let fits = detached(py, || {
        piazzi::fit_batch_with_callback(&model, &curves, &options, |finished| watch.batch(finished))
    })
    .or_raise()?;
    let status: Vec<i8> = fits.status.into_iter().map(code).collect();
    let error = fits.first_error.map(|(_, error)| to_python(error).into_value(py));
    let (parameters, covariance, cost) = (
        fits.parameters.into_pyarray(py),
        fits.covariance.into_pyarray(py),
        fits.cost.into_pyarray(py),
    );
    (
        parameters,
        covariance,
        cost,
        status.into_pyarray(py),
        fits.num_iterations.into_pyarray(py),
        fits.degrees_of_freedom.into_pyarray(py),
        error,
    )
        .into_pyobject(py)
}
