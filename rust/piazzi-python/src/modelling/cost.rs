//! Costs, each for one shape of arguments.

use crate::bridge::arrays::slices;
use crate::bridge::callbacks::{PythonCost, Weak};
use crate::bridge::errors::OrRaise;
use crate::modelling::manifold::Manifold;
use crate::solving::options::numeric_diff_options;
use crate::tracing::function::Function;
use crate::tracing::trace::{Expr, values};
use piazzi::{CostShape, GradientChecker, Schedule};
use pyo3::prelude::*;
use pyo3::types::PyDict;

#[pyclass(frozen, module = "piazzi._core")]
pub struct Cost(pub piazzi::Cost);

type Blocks = Vec<Vec<f64>>;

#[pymethods]
impl Cost {
    #[staticmethod]
    fn traced(function: &Function, sizes: Vec<usize>) -> PyResult<Self> {
        piazzi::Cost::from_function(function.0.clone(), &sizes).map(Self).or_raise()
    }

    #[staticmethod]
    fn callback(
        adapter: &Bound<PyAny>,
        num_residuals: usize,
        sizes: Vec<usize>,
        data_size: usize,
        vectorized: bool,
    ) -> PyResult<Self> {
        let shape = CostShape::new(num_residuals, &sizes).with_data(data_size);
        let schedule = if vectorized { Schedule::Whole } else { Schedule::Serial };
        piazzi::Cost::vectorized(PythonCost { adapter: Weak::new(adapter)?, shape, schedule })
            .map(Self)
            .or_raise()
    }

    #[staticmethod]
    fn normal_prior(a: Vec<f64>, b: Vec<f64>) -> PyResult<Self> {
        piazzi::Cost::normal_prior(&a, &b).map(Self).or_raise()
    }

    fn conditioned(&self, conditioners: Vec<Option<PyRef<Self>>>) -> PyResult<Self> {
        let conditioners: Vec<_> =
            conditioners.iter().map(|cost| cost.as_ref().map(|cost| cost.0.clone())).collect();
        self.0.conditioned(&conditioners).map(Self).or_raise()
    }

    fn with_numeric_derivatives(&self, options: &Bound<PyDict>) -> PyResult<Self> {
        self.0.with_numeric_derivatives(&numeric_diff_options(options)?).map(Self).or_raise()
    }

    #[getter]
    fn num_residuals(&self) -> usize {
        self.0.shape().num_residuals
    }

    #[getter]
    fn function(&self) -> Option<Function> {
        self.0.function().cloned().map(Function)
    }

    /// The residuals and, if asked, the Jacobians.
    fn evaluate(
        &self,
        parameters: Blocks,
        data: Vec<f64>,
        with_jacobians: bool,
    ) -> PyResult<Option<(Vec<f64>, Blocks)>> {
        match with_jacobians {
            true => self
                .0
                .evaluate(&slices(&parameters), &data)
                .map(|value| value.map(|value| (value.residuals, value.jacobians))),
            false => self
                .0
                .residuals(&slices(&parameters), &data)
                .map(|value| value.map(|residuals| (residuals, Vec::new()))),
        }
        .or_raise()
    }

    fn call(
        &self,
        guard: Bound<PyAny>,
        parameters: Vec<Vec<Bound<PyAny>>>,
        data: Vec<Bound<PyAny>>,
    ) -> PyResult<Vec<Expr>> {
        let parameters =
            parameters.iter().map(|block| values(block)).collect::<PyResult<Vec<_>>>()?;
        let parameters: Vec<_> = parameters.iter().map(Vec::as_slice).collect();
        Ok(self
            .0
            .call_if(values(&[guard])?[0], &parameters, &values(&data)?)
            .or_raise()?
            .into_iter()
            .map(Expr::new)
            .collect())
    }

    fn check_gradient<'py>(
        &self,
        parameters: Blocks,
        data: Vec<f64>,
        manifolds: Vec<Option<PyRef<Manifold>>>,
        options: &Bound<'py, PyDict>,
        precision: f64,
    ) -> PyResult<Bound<'py, PyDict>> {
        let manifolds: Vec<_> = manifolds
            .iter()
            .map(|manifold| manifold.as_ref().map(|manifold| manifold.0.clone()))
            .collect();
        let checker = GradientChecker::new(&self.0, &numeric_diff_options(options)?).or_raise()?;
        let results =
            checker.probe(&slices(&parameters), &data, &manifolds, precision).or_raise()?;
        crate::solving::summary::fields!(options.py(), results; is_valid, residuals, jacobians, local_jacobians, numeric_jacobians,
            local_numeric_jacobians, maximum_relative_error, error_log)
    }
}
