//! Traced functions.

use crate::bridge::arrays::{Array, Vector, flat};
use crate::bridge::errors::{OrRaise, detached};
use crate::tracing::trace::{Expr, values};
use numpy::IntoPyArray;
use piazzi::__private as core;
use pyo3::prelude::*;
use std::sync::Arc;

#[pyclass(frozen, module = "piazzi._core")]
pub struct Function(pub Arc<core::Function>);

impl From<core::Function> for Function {
    fn from(function: core::Function) -> Self {
        Self(Arc::new(function))
    }
}

#[pymethods]
impl Function {
    #[new]
    fn decode(words: Array) -> PyResult<Self> {
        Ok(core::Function::decode(flat(&words)?).or_raise()?.into())
    }

    fn encode<'py>(&self, py: Python<'py>) -> Option<Vector<'py>> {
        self.0.encode().map(|words| words.into_pyarray(py))
    }

    #[getter]
    fn num_outputs(&self) -> usize {
        self.0.num_outputs()
    }

    /// Whether it calls code that was not traced.
    #[getter]
    fn calls_python(&self) -> bool {
        !self.0.traced.trace.calls.is_empty()
    }

    fn inline(&self, inputs: Vec<Bound<PyAny>>) -> PyResult<Vec<Expr>> {
        Expr::all_checked(self.0.inline(&values(&inputs)?, 1.0.into()).or_raise()?)
    }

    /// The outputs of each row of `inputs`, and if asked their derivatives by all inputs.
    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        inputs: Array,
        with_jacobians: bool,
    ) -> PyResult<(Vector<'py>, Vector<'py>)> {
        let inputs = flat(&inputs)?.to_vec();
        let width = self.0.num_inputs();
        let mut outputs = vec![0.0; inputs.len() / width.max(1) * self.0.num_outputs()];
        let mut jacobians = vec![0.0; if with_jacobians { outputs.len() * width } else { 0 }];
        let mut run = || match with_jacobians {
            true => self.0.differentiate(width, &inputs, &mut outputs, &mut jacobians),
            false => self.0.evaluate(&inputs, &mut outputs),
        };
        if inputs.len() > 4096 { detached(py, run) } else { run() }.or_raise()?;
        Ok((outputs.into_pyarray(py), jacobians.into_pyarray(py)))
    }

    fn first_mismatch(
        &self,
        points: Vec<Array>,
        results: Vec<Option<Array>>,
    ) -> PyResult<Option<(usize, Vec<f64>)>> {
        let points = points.iter().map(flat).collect::<PyResult<Vec<_>>>()?.concat();
        let results = results.iter().map(|result| result.as_ref().map(flat).transpose());
        self.0.first_mismatch(&points, &results.collect::<PyResult<Vec<_>>>()?).or_raise()
    }

    fn output_with_wrong_slope(
        &self,
        num_variables: usize,
        points: Array,
        direction: Vec<f64>,
    ) -> PyResult<Option<usize>> {
        self.0.output_with_wrong_slope(num_variables, flat(&points)?, &direction).or_raise()
    }

    fn worst_columns(
        &self,
        shared: Vec<f64>,
        columns: Array,
        expected: Array,
    ) -> PyResult<Vec<usize>> {
        self.0.worst_columns(&shared, flat(&columns)?, flat(&expected)?).or_raise()
    }

    fn elementwise(&self, shared: usize) -> PyResult<Option<Self>> {
        Ok(self.0.elementwise(shared).or_raise()?.map(Self::from))
    }
}
