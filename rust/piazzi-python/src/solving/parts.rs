//! Solving the parts of a problem.

use crate::bridge::errors::detached;
use crate::bridge::watch::Watch;
use crate::modelling::state::State;
use crate::solving::options::solver_options;
use numpy::{Element, PyArray1};
use piazzi::{ParameterBlockId, PartSummary, SolverOptions};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::fmt::Display;

/// Which part each parameter block is in.
#[pyclass(frozen, module = "piazzi._core")]
pub struct Partition(pub piazzi::__private::Partition);

#[pymethods]
impl Partition {
    fn __len__(&self) -> usize {
        self.0.num_parts()
    }
}

impl Partition {
    /// The part of each block, or -1.
    pub fn numbers<'py>(
        &self,
        py: Python<'py>,
        blocks: impl IntoIterator<Item = Option<ParameterBlockId>>,
    ) -> Bound<'py, PyArray1<i64>> {
        let part = |block: Option<_>| self.0.of(block?);
        PyArray1::from_iter(
            py,
            blocks.into_iter().map(|block| part(block).map_or(-1, |part| part as i64)),
        )
    }
}

fn column<'py, T: Element>(
    py: Python<'py>,
    summaries: &[PartSummary],
    field: impl FnMut(&PartSummary) -> T,
) -> Bound<'py, PyArray1<T>> {
    PyArray1::from_iter(py, summaries.iter().map(field))
}

/// The names of the values of an enumeration that occur, and each summary's place among them.
fn named_column<'py, T: PartialEq + Display>(
    py: Python<'py>,
    summaries: &[PartSummary],
    field: impl Fn(&PartSummary) -> T,
) -> (Vec<String>, Bound<'py, PyArray1<u8>>) {
    let mut seen = Vec::new();
    let places = column(py, summaries, |summary| {
        let value = field(summary);
        seen.iter().position(|known| *known == value).unwrap_or_else(|| {
            seen.push(value);
            seen.len() - 1
        }) as u8
    });
    (seen.iter().map(T::to_string).collect(), places)
}

impl State {
    /// An array for each field of the summaries, the partition, and the first exception.
    pub fn solve_parts<'py>(
        &mut self,
        given: &Bound<'py, PyDict>,
        observer: Option<Py<PyAny>>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let py = given.py();
        let options = solver_options(SolverOptions::default(), given)?;
        self.load_start(py)?;
        let watch = Watch::new(observer);
        let problem = &mut self.problem;
        let outcome = detached(py, || {
            piazzi::solve_parts_with_callback(problem, &options, |finished, _| {
                watch.batch(finished)
            })
        });
        let stored = self.registry().store(py, self.problem.parameters());
        let piazzi::Parts { summaries, first_error, partition, .. } =
            outcome.map_err(|error| self.raise(error))?;
        stored?;
        let fields = PyDict::new(py);
        fields.set_item(
            "termination_type",
            named_column(py, &summaries, |part| part.termination_type),
        )?;
        fields.set_item("stop_reason", named_column(py, &summaries, |part| part.stop_reason))?;
        fields.set_item("success", column(py, &summaries, PartSummary::is_success))?;
        fields.set_item("is_flat", column(py, &summaries, |part| part.is_flat))?;
        fields.set_item("initial_cost", column(py, &summaries, |part| part.initial_cost))?;
        fields.set_item("final_cost", column(py, &summaries, |part| part.final_cost))?;
        fields.set_item(
            "num_iterations",
            column(py, &summaries, |part| part.num_iterations as i64),
        )?;
        fields.set_item("partition", Partition(partition))?;
        fields.set_item(
            "first_error",
            first_error.map(|(_, error)| self.raise(error).into_value(py)),
        )?;
        Ok(fields)
    }
}
