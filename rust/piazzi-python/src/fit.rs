//! Curve fits.

use crate::bridge::arrays::{Array, Vector, copy_out, flat};
use crate::bridge::errors::{OrRaise, attached, detached, to_python};
use crate::bridge::interpreter::call;
use crate::bridge::watch::Watch;
use crate::modelling::cost::Cost;
use crate::modelling::terms::native_loss;
use crate::solving::distributed::Exchange;
use crate::solving::options::solver_options;
use crate::tracing::function::Function;
use numpy::{IntoPyArray, PyArray1, PyUntypedArrayMethods};
use piazzi::{
    Batch, BatchCostFunction, CostShape, CurveModel, Curves, FitOptions, FitStatus, MinimizerType,
    Schedule,
};
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// The fields of `piazzi._fitting.settings.Settings`.
#[derive(FromPyObject)]
pub struct Settings<'py> {
    statistic: String,
    loss: Option<Bound<'py, PyAny>>,
    absolute_sigma: bool,
    fixed: Vec<usize>,
    shared: Vec<usize>,
    nan_policy: String,
    options: Bound<'py, PyDict>,
}

/// The fields of `piazzi._fitting.settings.Inputs`. They are read without the GIL, so the Python layer passes
/// copies wherever the user's code runs meanwhile.
#[derive(FromPyObject)]
pub struct Inputs<'py> {
    x: Array<'py>,
    y: Array<'py>,
    start: Array<'py>,
    sigma: Array<'py>,
    sigma_x: Array<'py>,
    covariance: Array<'py>,
    lower: Array<'py>,
    upper: Array<'py>,
}

/// Calls `predict(parameters, x)` for the predictions of a whole curve. It lives for one call of this module.
struct Predictor {
    predict: Py<PyAny>,
    shape: CostShape,
}

impl BatchCostFunction for Predictor {
    fn shape(&self) -> CostShape {
        self.shape.clone()
    }

    fn schedule(&self) -> Schedule {
        Schedule::Serial
    }

    fn evaluate(
        &self,
        batch: &Batch,
        predictions: &mut [f64],
        _: &mut [Option<&mut [f64]>],
    ) -> piazzi::Result<()> {
        attached(|py| {
            let arguments = (
                PyArray1::from_slice(py, batch.parameters[0]),
                PyArray1::from_slice(py, batch.data),
            );
            copy_out(&call(self.predict.bind(py), arguments)?, predictions)
        })
    }
}

/// `model` is a traced function of one sample, a cost for the whole curve, or a function for a [`Predictor`].
/// `x` has an axis of curves, and the rest of it is one curve's.
fn prepare<'a>(
    model: &Bound<PyAny>,
    inputs: &'a Inputs,
    settings: Settings,
) -> PyResult<(CurveModel, Curves<'a>, FitOptions)> {
    let last_axis = |array: &Array| array.shape().last().copied().unwrap_or(0);
    let model = if let Ok(function) = model.cast::<Function>() {
        CurveModel::from_function(function.get().0.clone(), last_axis(&inputs.start))
    } else if let Ok(cost) = model.cast::<Cost>() {
        CurveModel::whole_curve(cost.get().0.clone())
    } else {
        let shape = CostShape::new(last_axis(&inputs.y), &[last_axis(&inputs.start)])
            .with_data(inputs.x.shape().iter().skip(1).product());
        piazzi::Cost::vectorized(Predictor { predict: model.clone().unbind(), shape })
            .and_then(|cost| CurveModel::numeric(&cost))
    };
    let mut curves =
        Curves::new(last_axis(&inputs.y), flat(&inputs.x)?, flat(&inputs.y)?, flat(&inputs.start)?);
    curves.sigma = flat(&inputs.sigma)?;
    curves.sigma_x = flat(&inputs.sigma_x)?;
    curves.covariance = flat(&inputs.covariance)?;
    curves.lower = flat(&inputs.lower)?;
    curves.upper = flat(&inputs.upper)?;
    let mut options = FitOptions::default();
    options.solver = solver_options(options.solver, &settings.options)?;
    options.statistic = settings.statistic.parse().or_raise()?;
    options.loss = native_loss(settings.loss.as_ref())?;
    options.absolute_sigma = settings.absolute_sigma;
    options.fixed = settings.fixed;
    options.shared = settings.shared;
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

/// A dictionary with these fields of `$source` as arrays.
macro_rules! arrays {
    ($py:expr, $source:expr; $($name:ident),*) => {{
        let fields = PyDict::new($py);
        $(fields.set_item(pyo3::intern!($py, stringify!($name)), $source.$name.into_pyarray($py))?;)*
        fields
    }};
}

#[pyfunction]
pub fn fit<'py>(
    model: &Bound<'py, PyAny>,
    inputs: Inputs,
    settings: Settings,
    observer: Option<Py<PyAny>>,
) -> PyResult<Bound<'py, PyDict>> {
    let py = model.py();
    let watch = Watch::new(observer);
    let (model, curve, options) = prepare(model, &inputs, settings)?;
    let observe =
        |iteration: &_| watch.iteration(iteration, MinimizerType::TrustRegion, |py| Ok(py.None()));
    let fit =
        detached(py, || piazzi::fit_with_callback(&model, &curve, &options, observe)).or_raise()?;
    let fields = crate::solving::summary::fields!(py, fit; cost, message, num_iterations, degrees_of_freedom)?;
    fields.set_item("status", code(fit.status))?;
    fields.update(arrays!(py, fit; parameters, covariance, at_bound, residuals).as_mapping())?;
    Ok(fields)
}

/// With `exchange`, the curves are one part of a distributed fit.
#[pyfunction]
pub fn fit_batch<'py>(
    model: &Bound<'py, PyAny>,
    inputs: Inputs,
    settings: Settings,
    observer: Option<Py<PyAny>>,
    exchange: Option<Py<PyAny>>,
) -> PyResult<Bound<'py, PyDict>> {
    let py = model.py();
    let watch = Watch::new(observer);
    let (model, curves, options) = prepare(model, &inputs, settings)?;
    let fits = detached(py, || match exchange {
        Some(exchange) => {
            piazzi::__private::fit_batch_as_part(&model, &curves, &options, &mut Exchange(exchange))
        }
        None => piazzi::fit_batch_with_callback(&model, &curves, &options, |finished| {
            watch.batch(finished)
        }),
    })
    .or_raise()?;
    let fields = arrays!(py, fits; parameters, covariance, at_bound, cost, num_iterations, degrees_of_freedom);
    fields.set_item("status", PyArray1::from_iter(py, fits.status.into_iter().map(code)))?;
    fields.set_item(
        "first_error",
        fits.first_error.map(|(_, error)| to_python(error).into_value(py)),
    )?;
    Ok(fields)
}

#[pyfunction]
pub fn fit_residuals<'py>(
    model: &Bound<'py, PyAny>,
    inputs: Inputs,
    settings: Settings,
) -> PyResult<Vector<'py>> {
    let py = model.py();
    let (model, curves, options) = prepare(model, &inputs, settings)?;
    Ok(detached(py, || piazzi::fit_residuals(&model, &curves, &options))
        .or_raise()?
        .into_pyarray(py))
}

#[pyfunction]
pub fn fit_leverages<'py>(
    model: &Bound<'py, PyAny>,
    inputs: Inputs,
    settings: Settings,
) -> PyResult<Vector<'py>> {
    let py = model.py();
    let (model, curves, options) = prepare(model, &inputs, settings)?;
    let fits = detached(py, || piazzi::linearize_fits(&model, &curves, &options)).or_raise()?;
    Ok(fits.into_iter().flat_map(|fit| fit.leverage).collect::<Vec<_>>().into_pyarray(py))
}

/// The covariances of `count` linear functions for each curve, whose Jacobians are in `slopes`.
#[pyfunction]
pub fn fit_covariances<'py>(
    model: &Bound<'py, PyAny>,
    inputs: Inputs,
    settings: Settings,
    count: usize,
    slopes: Array,
) -> PyResult<Vector<'py>> {
    let py = model.py();
    let (model, curves, options) = prepare(model, &inputs, settings)?;
    let slopes = flat(&slopes)?;
    let found = detached(py, || {
        let fits = piazzi::linearize_fits(&model, &curves, &options)?;
        let jacobians = slopes.chunks((slopes.len() / (fits.len() * count).max(1)).max(1));
        let owners = fits.iter().flat_map(|fit| std::iter::repeat_n(fit, count));
        owners
            .zip(jacobians)
            .map(|(fit, jacobian)| fit.of_linear_function(jacobian))
            .collect::<Result<Vec<_>, _>>()
    });
    Ok(found.or_raise()?.concat().into_pyarray(py))
}

#[pyfunction]
pub fn profile_intervals<'py>(
    model: &Bound<'py, PyAny>,
    inputs: Inputs,
    settings: Settings,
    quantiles: Vec<f64>,
) -> PyResult<Vector<'py>> {
    let py = model.py();
    let watch = Watch::new(None);
    let (model, curves, options) = prepare(model, &inputs, settings)?;
    let intervals = detached(py, || {
        piazzi::profile_intervals_with_callback(&model, &curves, &options, &quantiles, |finished| {
            watch.batch(finished)
        })
    });
    Ok(intervals.or_raise()?.into_flattened().into_pyarray(py))
}

#[pyfunction]
pub fn pinned_parameters(lower: Vec<f64>, upper: Vec<f64>) -> Vec<usize> {
    piazzi::__private::pinned_parameters(&lower, &upper)
}

/// The parameters, the cost and the count of a minimum.
type Found<'py> = (Vector<'py>, f64, usize);

/// For each curve, its `most` lowest minima. `search` is the number of starts, the seed, and whether the
/// start is a guess.
#[pyfunction]
pub fn search_minima<'py>(
    model: &Bound<'py, PyAny>,
    inputs: Inputs,
    settings: Settings,
    search: (Option<usize>, u64, bool),
    most: usize,
    observer: Option<Py<PyAny>>,
) -> PyResult<Vec<Vec<Found<'py>>>> {
    let py = model.py();
    let watch = Watch::new(observer);
    let (model, curves, options) = prepare(model, &inputs, settings)?;
    let mut given = piazzi::SearchOptions::default();
    (given.num_starts, given.seed, given.start_is_guess) = search;
    let minima = detached(py, || {
        piazzi::search_minima_with_callback(&model, &curves, &options, &given, |finished| {
            watch.batch(finished)
        })
    });
    let found =
        |each: piazzi::LocalMinimum| (each.parameters.into_pyarray(py), each.cost, each.count);
    let of_curve = |minima: Vec<_>| minima.into_iter().take(most).map(found).collect();
    Ok(minima.or_raise()?.into_iter().map(of_curve).collect())
}
