//! Evaluating a problem at its arrays' values.

use crate::bridge::arrays::Vector;
use crate::bridge::errors::{OrRaise, detached};
use crate::modelling::state::{State, lock};
use crate::solving::summary::fields;
use numpy::IntoPyArray;
use piazzi::{CrsMatrix, EvaluateOptions, ResidualBlockId};
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// The arrays of a SciPy `csr_array`.
#[derive(IntoPyObject)]
struct CompressedRows<'py> {
    data: Vector<'py>,
    indices: Vector<'py, usize>,
    indptr: Vector<'py, usize>,
    shape: (usize, usize),
}

#[derive(IntoPyObject)]
pub struct Evaluation<'py> {
    cost: f64,
    residuals: Vector<'py>,
    gradient: Option<Vector<'py>>,
    jacobian: Option<CompressedRows<'py>>,
}

impl State {
    pub fn evaluate<'py>(
        &mut self,
        py: Python<'py>,
        options: &EvaluateOptions,
    ) -> PyResult<Evaluation<'py>> {
        self.load(py)?;
        let problem = &self.problem;
        let found =
            detached(py, || problem.evaluate(options)).map_err(|error| self.raise(error))?;
        let compressed = |matrix: CrsMatrix| CompressedRows {
            data: matrix.values.into_pyarray(py),
            indices: matrix.cols.into_pyarray(py),
            indptr: matrix.rows.into_pyarray(py),
            shape: (matrix.num_rows, matrix.num_cols),
        };
        Ok(Evaluation {
            cost: found.cost,
            residuals: found.residuals.into_pyarray(py),
            gradient: found.gradient.map(|gradient| gradient.into_pyarray(py)),
            jacobian: found.jacobian.map(compressed),
        })
    }

    /// `is_new` is what the evaluation callback is told about the point.
    pub fn evaluate_block<'py>(
        &mut self,
        py: Python<'py>,
        id: ResidualBlockId,
        apply_loss_function: bool,
        is_new: bool,
    ) -> PyResult<Bound<'py, PyDict>> {
        // The callback sees, and writes back, all blocks.
        let own = self.problem.parameter_blocks_for_residual_block(id).or_raise()?;
        lock(&self.registry).load(py, &mut self.problem, (!self.has_callback).then_some(&own))?;
        let found = match is_new {
            true => self.problem.evaluate_residual_block(id, apply_loss_function),
            false => self
                .problem
                .evaluate_residual_block_assuming_parameters_unchanged(id, apply_loss_function),
        };
        let found = found.map_err(|error| self.raise(error))?;
        fields!(py, found; cost, residuals, jacobians)
    }
}
