//! The crate's problem together with the Python objects behind it.

use crate::bridge::errors::to_python_with;
use crate::modelling::registry::Registry;
use crate::modelling::terms::Terms;
use piazzi::ParameterBlockId;
use pyo3::prelude::*;
use pyo3::types::PyWeakrefReference;
use rustc_hash::FxHashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// What a marginalized block had.
pub struct Retired {
    /// The array that owns its memory. Once that is gone, the address may be another array's.
    pub owner: Py<PyWeakrefReference>,
    pub manifold: Option<Py<PyAny>>,
    pub bounds: Option<(Vec<f64>, Vec<f64>)>,
}

impl Retired {
    pub fn is_alive(&self, py: Python) -> bool {
        self.owner.bind(py).upgrade().is_some()
    }
}

#[derive(Default)]
pub struct State {
    pub problem: piazzi::Problem,
    /// Shared with the evaluation callback. Locked only with the GIL, and never across Python code.
    pub registry: Arc<Mutex<Registry>>,
    pub terms: Terms,
    pub manifolds: FxHashMap<ParameterBlockId, Py<PyAny>>,
    /// What marginalized blocks get back when they are used again, by [`Registry::cell_of`].
    pub retired: FxHashMap<(usize, usize), Retired>,
    pub has_callback: bool,
    /// The problem's storage at the start of its last solve.
    pub start: Vec<f64>,
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl State {
    pub fn registry(&self) -> MutexGuard<'_, Registry> {
        lock(&self.registry)
    }

    /// The exception for an error, naming blocks as the user knows them.
    pub fn raise(&self, error: piazzi::Error) -> PyErr {
        to_python_with(error, |message| self.registry().reword(message))
    }

    /// The array of each block, which for a row of a table is a view.
    pub fn views<'py>(
        &self,
        py: Python<'py>,
        ids: &[ParameterBlockId],
    ) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let view = |&id| {
            // Indexing may run Python code, so the registry is unlocked first.
            let (array, row) = self.registry().source(py, id)?;
            row.map_or_else(|| Ok(array.clone()), |row| array.get_item(row))
        };
        ids.iter().map(view).collect()
    }

    /// Takes the current values from the arrays.
    pub fn load(&mut self, py: Python) -> PyResult<()> {
        lock(&self.registry).load(py, &mut self.problem, None)
    }

    /// Runs `change`, and if it fails removes the parameter blocks that it lists as fresh.
    pub fn atomically<T>(
        &mut self,
        change: impl FnOnce(
            &mut Registry,
            &mut piazzi::Problem,
            &mut Vec<ParameterBlockId>,
        ) -> PyResult<T>,
    ) -> PyResult<T> {
        let mut fresh = Vec::new();
        let result = change(&mut lock(&self.registry), &mut self.problem, &mut fresh);
        if result.is_err() {
            self.remove_parameters(&fresh)?;
        } else if !self.retired.is_empty() {
            self.revive(&fresh)?;
        }
        result
    }
}
