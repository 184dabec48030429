//! The user's Python code behind the solver's traits.
//!
//! The garbage collector cannot see into the solver, so these hold weak references, and the Python
//! objects that own them hold the strong ones. Arguments are copies, which the user may keep.

use crate::bridge::arrays::{copy_out, table};
use crate::bridge::errors::{PiazziError, attached};
use crate::bridge::interpreter::{call, call_method};
use numpy::PyArray1;
use piazzi::{Batch, BatchCostFunction, CostShape, LossFunction, Manifold, Result, Schedule};
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple, PyWeakrefReference};

pub struct Weak(Py<PyWeakrefReference>);

impl Weak {
    pub fn new(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(Self(PyWeakrefReference::new(object)?.unbind()))
    }

    pub fn get<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.0
            .bind(py)
            .upgrade()
            .ok_or_else(|| PiazziError::new_err("a callback was garbage collected while in use"))
    }
}

/// Calls `adapter(parameters, data, wanted)` on whole batches.
pub struct PythonCost {
    pub adapter: Weak,
    pub shape: CostShape,
    pub schedule: Schedule,
}

impl BatchCostFunction for PythonCost {
    fn shape(&self) -> CostShape {
        self.shape.clone()
    }

    fn schedule(&self) -> Schedule {
        self.schedule
    }

    fn evaluate(
        &self,
        batch: &Batch,
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<()> {
        attached(|py| {
            let parameters = batch
                .parameters
                .iter()
                .map(|values| table(py, values, batch.len))
                .collect::<PyResult<Vec<_>>>()?;
            let data =
                (!batch.data.is_empty()).then(|| table(py, batch.data, batch.len)).transpose()?;
            let wanted = jacobians
                .iter()
                .any(Option::is_some)
                .then(|| PyList::new(py, jacobians.iter().map(Option::is_some)))
                .transpose()?;
            let (values, derivatives): (Bound<PyAny>, Bound<PyAny>) =
                call(&self.adapter.get(py)?, (parameters, data, wanted))?.extract()?;
            copy_out(&values, residuals)?;
            for (argument, jacobian) in jacobians.iter_mut().enumerate() {
                jacobian
                    .as_mut()
                    .map(|jacobian| copy_out(&derivatives.get_item(argument)?, jacobian))
                    .transpose()?;
            }
            Ok(())
        })
    }
}

pub struct PythonLoss(pub Weak);

impl LossFunction for PythonLoss {
    fn evaluate(&self, s: f64) -> Result<[f64; 3]> {
        attached(|py| {
            call_method(&self.0.get(py)?, pyo3::intern!(py, "_evaluate_checked"), (s,))?.extract()
        })
    }

    fn is_parallel(&self) -> bool {
        false
    }
}

pub struct PythonManifold {
    pub object: Weak,
    pub ambient_size: usize,
    pub tangent_size: usize,
}

impl PythonManifold {
    fn call(&self, method: &str, arguments: &[&[f64]], result: &mut [f64]) -> Result<()> {
        attached(|py| {
            let arguments =
                PyTuple::new(py, arguments.iter().map(|values| PyArray1::from_slice(py, values)))?;
            copy_out(
                &call_method(&self.object.get(py)?, "_call_checked", (method, arguments))?,
                result,
            )
        })
    }
}

impl Manifold for PythonManifold {
    fn ambient_size(&self) -> usize {
        self.ambient_size
    }

    fn tangent_size(&self) -> usize {
        self.tangent_size
    }

    fn plus(&self, x: &[f64], delta: &[f64], moved: &mut [f64]) -> Result<()> {
        self.call("plus", &[x, delta], moved)
    }

    fn plus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        self.call("plus_jacobian", &[x], jacobian)
    }

    fn minus(&self, y: &[f64], x: &[f64], delta: &mut [f64]) -> Result<()> {
        self.call("minus", &[y, x], delta)
    }

    fn minus_jacobian(&self, x: &[f64], jacobian: &mut [f64]) -> Result<()> {
        self.call("minus_jacobian", &[x], jacobian)
    }

    fn is_parallel(&self) -> bool {
        false
    }
}
