//! Solving one problem, and minimizing a general function.

use crate::bridge::arrays::{Array, Vector, flat};
use crate::bridge::errors::{OrRaise, detached};
use crate::bridge::watch::Watch;
use crate::modelling::cost::Cost;
use crate::modelling::ids::Ids;
use crate::modelling::manifold::Manifold;
use crate::modelling::state::{State, lock};
use crate::solving::options::solver_options;
use crate::solving::summary::Summary;
use numpy::{IntoPyArray, PyArray1};
use piazzi::{
    IterationSummary, MinimizerType, ParameterBlockOrdering, Parameters, RobustOptions,
    SolverOptions,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// The address of each block's first value, and its group.
pub type Ordering = Vec<(usize, usize)>;

/// What a robust solve finds besides its summary.
#[derive(Default)]
pub struct Outliers {
    pub weights: Vec<f64>,
    pub truncated_cost: f64,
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
        self.load_start(py)?;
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

#[derive(IntoPyObject)]
pub struct Minimum<'py> {
    x: Vector<'py>,
    summary: Summary,
}

#[pyfunction]
pub fn minimize<'py>(
    function: &Cost,
    start: Array,
    manifold: Option<&Manifold>,
    given: &Bound<'py, PyDict>,
    observer: Option<Py<PyAny>>,
) -> PyResult<Minimum<'py>> {
    let py = given.py();
    let options = solver_options(SolverOptions::default(), given)?;
    let watch = Watch::new(observer);
    let mut x = flat(&start)?.to_vec();
    let manifold = manifold.map(|manifold| manifold.0.clone());
    let summary = detached(py, || {
        piazzi::minimize_with_callback(&function.0, &mut x, manifold, &options, |iteration, x| {
            watch.iteration(iteration, MinimizerType::LineSearch, |py| {
                Ok(PyArray1::from_slice(py, x).into_any().unbind())
            })
        })
    });
    Ok(Minimum {
        x: x.into_pyarray(py),
        summary: Summary { native: summary.or_raise()?, flat_blocks: None },
    })
}
