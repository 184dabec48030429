//! A trace in progress.

use crate::bridge::callbacks::Weak;
use crate::bridge::errors::{OrRaise, TraceError, attached};
use crate::bridge::interpreter::call_method;
use crate::tracing::function::Function;
use crate::tracing::trace::{self, Expr, values};
use piazzi::__private as core;
use pyo3::intern;
use pyo3::prelude::*;

/// Records a call of a function whose paths are traced on demand, to be made where `guard` is not
/// zero. `tracer(outcomes, point)` returns a path's function and its outcomes.
#[pyfunction]
pub fn call_paths(
    tracer: &Bound<PyAny>,
    num_variables: usize,
    num_values: usize,
    guard: &Bound<PyAny>,
    inputs: Vec<Bound<PyAny>>,
) -> PyResult<Vec<Expr>> {
    let tracer = Weak::new(tracer)?;
    let paths = core::Paths::new(num_variables, num_values, move |outcomes, point| {
        attached(|py| {
            let traced = call_method(&tracer.get(py)?, intern!(py, "trace"), (outcomes, point))?;
            let (function, outcomes): (PyRef<Function>, Vec<f64>) = traced.extract()?;
            Ok(core::Path { function: function.0.clone(), outcomes })
        })
    });
    Expr::all_checked(paths.call(trace::value(guard)?, &values(&inputs)?).or_raise()?)
}

/// A trace in progress, and a point at which its values can be seen.
#[pyclass(unsendable, module = "piazzi._core")]
pub struct Recording {
    recording: Option<core::Recording>,
    point: Vec<f64>,
    #[pyo3(get)]
    inputs: Vec<Expr>,
}

fn has_ended() -> PyErr {
    TraceError::new_err("the trace has ended")
}

#[pymethods]
impl Recording {
    #[classattr]
    const MAX_SIZE: usize = core::MAX_TRACE_SIZE;

    #[new]
    fn new(num_variables: usize, point: Vec<f64>) -> PyResult<Self> {
        let (recording, inputs) = core::Recording::begin(num_variables, point.len()).or_raise()?;
        let inputs = inputs.into_iter().map(Expr::new).collect();
        Ok(Self { recording: Some(recording), point, inputs })
    }

    /// The number of operations so far.
    #[getter]
    fn size(&self) -> usize {
        core::Recording::size()
    }

    /// What a traced value is at the point.
    fn value(&self, value: &Bound<PyAny>) -> PyResult<f64> {
        let recording = self.recording.as_ref().ok_or_else(has_ended)?;
        recording.value_at(&self.point, trace::value(value)?).or_raise()
    }

    /// Ends the recording, and returns the function that gives `outputs`.
    fn finish(&mut self, outputs: Vec<Bound<PyAny>>) -> PyResult<Function> {
        let outputs = values(&outputs)?;
        Ok(self.recording.take().ok_or_else(has_ended)?.finish(&outputs).or_raise()?.into())
    }

    fn close(&mut self) {
        self.recording = None;
    }
}
