//! The two sides of a distributed solve, with Python to carry their messages.

use crate::bridge::arrays::{Array, flat};
use crate::bridge::errors::{attached, detached};
use crate::bridge::interpreter::{call, call_method};
use crate::bridge::watch::Watch;
use crate::modelling::parameters::Selection;
use crate::modelling::problem::Problem;
use crate::modelling::state::{State, lock};
use crate::solving::options::solver_options;
use numpy::IntoPyArray;
use piazzi::__private::{Coordinated, CoordinatorLink, PartLink};
use piazzi::{FitOptions, IterationSummary, Parameters, SolverOptions};
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// A function from a message to its reply.
pub struct Exchange(pub Py<PyAny>);

impl PartLink for Exchange {
    fn exchange(&mut self, message: Vec<f64>) -> piazzi::Result<Vec<f64>> {
        attached(|py| {
            let reply = call(self.0.bind(py), (message.into_pyarray(py),))?;
            Ok(flat::<f64>(&reply.extract()?)?.to_vec())
        })
    }
}

/// An object with the two methods of the link.
struct Cluster(Py<PyAny>);

impl CoordinatorLink for Cluster {
    fn gather(&mut self) -> piazzi::Result<Vec<Vec<f64>>> {
        attached(|py| {
            let messages: Vec<Array> = call_method(self.0.bind(py), "gather", ())?.extract()?;
            messages.iter().map(|message| Ok(flat(message)?.to_vec())).collect()
        })
    }

    fn reply(&mut self, replies: Vec<Vec<f64>>, is_lasting: bool) -> piazzi::Result<()> {
        attached(|py| {
            let replies: Vec<_> = replies.into_iter().map(|reply| reply.into_pyarray(py)).collect();
            call_method(self.0.bind(py), "reply", (replies, is_lasting)).map(drop)
        })
    }
}

/// Whether a residual block uses each of the blocks.
#[pyfunction]
pub fn are_used(problem: &Problem, blocks: &Selection) -> PyResult<Vec<bool>> {
    Ok(problem.state()?.problem.are_used(&blocks.ids))
}

#[derive(IntoPyObject)]
pub struct SolvedPart {
    summary: crate::solving::summary::Summary,
    /// Why it could not be evaluated at the start.
    obstacle: Option<String>,
}

#[pyfunction]
pub fn solve_as_part(
    problem: &Problem,
    shared: Vec<PyRef<Selection>>,
    given: &Bound<PyDict>,
    with_covariance: bool,
    exchange: Py<PyAny>,
) -> PyResult<SolvedPart> {
    let py = given.py();
    let options = solver_options(SolverOptions::default(), given)?;
    let shared: Vec<_> = shared.iter().flat_map(|selection| selection.ids.clone()).collect();
    let mut state = problem.state()?;
    state.load(py)?;
    let problem = &mut state.problem;
    let mut obstacle = None;
    let outcome = detached(py, || {
        let link = &mut Exchange(exchange);
        let summary;
        (summary, obstacle) =
            piazzi::__private::solve_as_part(problem, &shared, &options, with_covariance, link)?;
        Ok(summary)
    });
    let summary = state.conclude(py, outcome)?;
    Ok(SolvedPart { summary, obstacle: obstacle.map(|text| state.registry().reword(text)) })
}

/// Returns the fields of `Coordinated`, and those of its covariance. With `is_fit`, options have a fit's defaults.
#[pyfunction]
pub fn coordinate<'py>(
    problem: &Problem,
    given: &Bound<'py, PyDict>,
    is_fit: bool,
    with_covariance: bool,
    cluster: Py<PyAny>,
    observer: Option<Py<PyAny>>,
) -> PyResult<Bound<'py, PyDict>> {
    let py = given.py();
    let defaults = if is_fit { FitOptions::default().solver } else { SolverOptions::default() };
    let options = solver_options(defaults, given)?;
    let mut state = problem.state()?;
    state.load(py)?;
    let watch = Watch::new(observer);
    let State { problem, registry, .. } = &mut *state;
    let mut callback = |iteration: &IterationSummary, parameters: &Parameters| {
        watch.iteration(iteration, options.minimizer_type, |py| {
            if options.update_state_every_iteration {
                lock(registry).store(py, parameters)?;
            }
            Ok(py.None())
        })
    };
    let mut rest = None;
    let outcome = detached(py, || {
        let link = &mut Cluster(cluster);
        let Coordinated { summary, variables, covariance } =
            piazzi::__private::coordinate(problem, &options, with_covariance, link, &mut callback)?;
        rest = Some((variables, covariance));
        Ok(summary)
    });
    let fields = PyDict::new(py);
    fields.set_item("summary", state.conclude(py, outcome)?)?;
    let (variables, covariance) = rest.unwrap_or_default();
    fields.set_item("variables", variables)?;
    if let Some(covariance) = covariance {
        fields.set_item("marginals", covariance.marginals.into_pyarray(py))?;
        fields.set_item("matrix", covariance.matrix.map(|matrix| matrix.into_pyarray(py)))?;
    }
    Ok(fields)
}
