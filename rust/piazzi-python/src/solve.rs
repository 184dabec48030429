//! Solving without the GIL, while Ctrl-C and the user's callbacks still get through.

use crate::arrays::{Array, Vector, flat};
use crate::cost::Cost;
use crate::errors::{OrRaise, attached, detached};
use crate::interpreter::call;
use crate::manifold::Manifold;
use crate::options::solver_options;
use crate::problem::{Problem, State, lock};
use crate::residuals::Ids;
use crate::summary::{Summary, iteration_fields};
use numpy::{IntoPyArray, PyArray1};
use piazzi::{
    CallbackReturnType, IterationSummary, MinimizerType, ParameterBlockOrdering, Parameters,
    RobustOptions, SolverOptions,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rustc_hash::FxHashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// The address of each block's first value, and its group.
pub type Ordering = Vec<(usize, usize)>;

/// What a robust solve finds besides its summary.
#[derive(Default)]
pub struct Outliers {
    pub weights: Vec<f64>,
    pub truncated_cost: f64,
}

/// Stands between a running solve and Python.
pub struct Watch {
    observer: Option<Py<PyAny>>,
    last: Mutex<Instant>,
}

impl Watch {
    pub fn new(observer: Option<Py<PyAny>>) -> Self {
        Self { observer, last: Mutex::new(Instant::now()) }
    }

    /// Taking the GIL can mean waiting for another thread, so without need it is done only so often.
    fn is_due(&self) -> bool {
        let mut last = lock(&self.last);
        let is_due = last.elapsed() > Duration::from_millis(25);
        if is_due {
            *last = Instant::now();
        }
        is_due
    }

    /// Calls `observer(fields, progress line, prepare())` after an iteration.
    pub fn iteration(
        &self,
        iteration: &IterationSummary,
        minimizer: MinimizerType,
        prepare: impl FnOnce(Python) -> PyResult<Py<PyAny>>,
    ) -> piazzi::Result<CallbackReturnType> {
        let answer = match &self.observer {
            Some(observer) => attached(|py| {
                let fields = iteration_fields(py, iteration)?;
                let line = iteration.progress_line(minimizer);
                call(observer.bind(py), (fields, line, prepare(py)?))?.extract::<String>()
            })?,
            None if self.is_due() => {
                return attached(|py| {
                    py.check_signals().map(|()| CallbackReturnType::SolverContinue)
                });
            }
            None => return Ok(CallbackReturnType::SolverContinue),
        };
        answer.parse()
    }

    /// Calls `observer(finished)` now and then during a batch.
    pub fn batch(&self, finished: usize) -> piazzi::Result<()> {
        if !self.is_due() {
            return Ok(());
        }
        attached(|py| {
            py.check_signals().and_then(|()| {
                self.observer
                    .iter()
                    .try_for_each(|observer| call(observer.bind(py), (finished,)).map(drop))
            })
        })
    }
}

impl State {
    fn ordering(
        &self,
        ordering: Option<Ordering>,
        option: &str,
    ) -> PyResult<Option<ParameterBlockOrdering>> {
        let registry = self.registry();
        let resolve = |(address, group)| registry.block_at(address).map(|id| (id, group));
        let resolved =
            ordering.map(|members| members.into_iter().map(resolve).collect::<Option<_>>());
        resolved
            .map(|found| {
                found.ok_or_else(|| {
                    PyValueError::new_err(format!(
                        "{option} lists an array that is not a parameter block of this problem"
                    ))
                })
            })
            .transpose()
    }

    /// Writes the result to the arrays, also after an error.
    pub fn conclude(
        &self,
        py: Python,
        outcome: piazzi::Result<piazzi::Summary>,
    ) -> PyResult<Summary> {
        let stored = self.registry().store(py, self.problem.parameters());
        let mut summary = outcome.map_err(|error| self.raise(error))?;
        summary.message = self.registry().reword(summary.message);
        let flat_blocks = match summary.flat_blocks.is_empty() {
            true => None,
            false => Some(self.registry().unconstrained(py, &summary.flat_blocks)?.unbind()),
        };
        stored.map(|()| Summary { native: summary, flat_blocks })
    }

    /// With `outliers` it is a robust solve, which also gives a weight for each residual block.
    pub fn solve(
        &mut self,
        given: &Bound<PyDict>,
        [linear, inner]: [Option<Ordering>; 2],
        subset: &[PyRef<Ids>],
        observer: Option<Py<PyAny>>,
        outliers: Option<RobustOptions>,
    ) -> PyResult<(Summary, Outliers)> {
        let py = given.py();
        let mut options = solver_options(SolverOptions::default(), given)?;
        options.linear_solver_ordering = self.ordering(linear, "linear_solver_ordering")?;
        options.inner_iteration_ordering = self.ordering(inner, "inner_iteration_ordering")?;
        options.residual_blocks_for_subset_preconditioner =
            subset.iter().flat_map(|ids| ids.0.iter()).collect();
        self.load(py)?;
        let watch = Watch::new(observer);
        let Self { problem, registry, .. } = &mut *self;
        let callback = |iteration: &IterationSummary, parameters: &Parameters| {
            watch.iteration(iteration, options.minimizer_type, |py| {
                if options.update_state_every_iteration {
                    lock(registry).store(py, parameters)?;
                }
                Ok(py.None())
            })
        };
        let mut verdict = Outliers::default();
        let outcome = detached(py, || {
            let Some(mut robust) = outliers else {
                return piazzi::solve_with_callback(problem, &options, callback);
            };
            robust.solver = options.clone();
            let found = piazzi::solve_robust_with_callback(problem, &robust, callback)?;
            verdict = Outliers { weights: found.weights, truncated_cost: found.truncated_cost };
            Ok(found.summary)
        });
        Ok((self.conclude(py, outcome)?, verdict))
    }
}

pub fn check_disjoint(problems: &[PyRef<Problem>]) -> PyResult<()> {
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
    let (py, options, watch) =
        (given.py(), solver_options(SolverOptions::default(), given)?, Watch::new(observer));
    let mut states =
        problems.iter().map(|problem| problem.state()).collect::<PyResult<Vec<_>>>()?;
    states.iter_mut().try_for_each(|state| state.load(py))?;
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

#[pyfunction]
pub fn minimize<'py>(
    function: &Cost,
    start: Array,
    manifold: Option<&Manifold>,
    given: &Bound<'py, PyDict>,
    observer: Option<Py<PyAny>>,
) -> PyResult<(Vector<'py>, Summary)> {
    let (py, options, watch) =
        (given.py(), solver_options(SolverOptions::default(), given)?, Watch::new(observer));
    let (mut x, manifold) = (flat(&start)?.to_vec(), manifold.map(|manifold| manifold.0.clone()));
    let summary = detached(py, || {
        piazzi::minimize_with_callback(&function.0, &mut x, manifold, &options, |iteration, x| {
            watch.iteration(iteration, MinimizerType::LineSearch, |py| {
                Ok(PyArray1::from_slice(py, x).into_any().unbind())
            })
        })
    });
    Ok((x.into_pyarray(py), Summary { native: summary.or_raise()?, flat_blocks: None }))
}
