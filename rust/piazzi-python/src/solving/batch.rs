//! Solving separate problems in parallel.

use crate::bridge::errors::{OrRaise, detached};
use crate::bridge::watch::Watch;
use crate::modelling::problem::Problem;
use crate::modelling::state::State;
use crate::solving::options::solver_options;
use piazzi::SolverOptions;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rustc_hash::FxHashMap;

/// Refuses problems that share memory which one of them would write.
#[pyfunction]
pub fn check_disjoint(problems: Vec<PyRef<Problem>>) -> PyResult<()> {
    let mut users = FxHashMap::<usize, (usize, bool)>::default();
    for (index, problem) in problems.iter().enumerate() {
        let state = problem.state()?;
        let registry = state.registry();
        for (cell, id) in registry.cells() {
            let varies = !state.problem.is_parameter_block_constant(id).or_raise()?;
            if let Some((other, _)) =
                users.insert(cell, (index, varies)).filter(|(_, varied)| varies || *varied)
            {
                let block = registry.describe(id.index());
                return Err(PyValueError::new_err(format!(
                    "problems[{other}] and problems[{index}] share a variable block, {block}; give each a copy, hold it constant in both, or solve them as one problem"
                )));
            }
        }
    }
    Ok(())
}

/// For each problem its summary, or its exception.
#[pyfunction]
pub fn solve_batch(
    problems: Vec<PyRef<Problem>>,
    given: &Bound<PyDict>,
    observer: Option<Py<PyAny>>,
) -> PyResult<Vec<Py<PyAny>>> {
    let py = given.py();
    let options = solver_options(SolverOptions::default(), given)?;
    let watch = Watch::new(observer);
    let mut states =
        problems.iter().map(|problem| problem.state()).collect::<PyResult<Vec<_>>>()?;
    states.iter_mut().try_for_each(|state| state.load_start(py))?;
    let members: Vec<_> = states.iter_mut().map(|state| &mut state.problem).collect();
    match detached(py, || {
        piazzi::solve_batch_with_callback(members, &options, |finished| watch.batch(finished))
    }) {
        Ok(outcomes) => {
            let conclude = |(state, outcome): (&std::sync::MutexGuard<State>, _)| match state
                .conclude(py, outcome)
            {
                Ok(summary) => Py::new(py, summary).map(Py::into_any),
                Err(error) => Ok(error.into_value(py).into_any()),
            };
            states.iter().zip(outcomes).map(conclude).collect()
        }
        Err(error) => {
            states
                .iter()
                .for_each(|state| _ = state.registry().store(py, state.problem.parameters()));
            Err(error).or_raise()
        }
    }
}
