//! Marginalization and the incremental smoother.

use crate::bridge::arrays::{Array, Vector, flat};
use crate::bridge::errors::{OrRaise, PiazziError, detached};
use crate::bridge::watch::Watch;
use crate::covariance::{raise, space};
use crate::modelling::cost::Cost;
use crate::modelling::parameters::{Selection, native_manifold};
use crate::modelling::problem::Problem;
use crate::modelling::state::{State, lock};
use crate::solving::summary::fields;
use numpy::{IntoPyArray, PyArray1};
use piazzi::__private::{Origin, Prior, Symmetry};
use piazzi::{MarginalizeOptions, ParameterBlockId, SmootherOptions};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::sync::{Mutex, MutexGuard, TryLockError};

impl State {
    /// The `root`, `offset`, `points`, `manifolds`, `symmetry` and `neighbours` of the prior that would replace some blocks.
    pub fn marginal_prior<'py>(
        &mut self,
        py: Python<'py>,
        blocks: &[ParameterBlockId],
        first_estimate_jacobians: Option<bool>,
    ) -> PyResult<Option<Bound<'py, PyDict>>> {
        let mut involved = Vec::new();
        for &block in blocks {
            for user in self.problem.residual_blocks_for_parameter_block(block).or_raise()? {
                involved.extend(self.problem.parameter_blocks_for_residual_block(user).or_raise()?);
            }
        }
        lock(&self.registry).load(
            py,
            &mut self.problem,
            (!self.has_callback).then_some(&involved),
        )?;
        let mut options = MarginalizeOptions::default();
        options.first_estimate_jacobians = first_estimate_jacobians;
        let found = detached(py, || self.problem.marginal_prior(blocks, &options))
            .map_err(|error| self.raise(error))?;
        let Some((prior, neighbours)) =
            found.as_ref().and_then(|(cost, neighbours)| Some((cost.prior()?, neighbours)))
        else {
            return Ok(None);
        };
        let fields = PyDict::new(py);
        fields.set_item("root", PyArray1::from_slice(py, &prior.root))?;
        fields.set_item("offset", PyArray1::from_slice(py, &prior.offset))?;
        fields.set_item(
            "points",
            prior
                .origins
                .iter()
                .map(|origin| PyArray1::from_slice(py, &origin.point))
                .collect::<Vec<_>>(),
        )?;
        fields.set_item(
            "manifolds",
            neighbours.iter().map(|id| self.manifolds.get(id)).collect::<Vec<_>>(),
        )?;
        let symmetry = prior.symmetry.as_ref().map(|symmetry| symmetry.encode().into_pyarray(py));
        fields.set_item("symmetry", symmetry)?;
        fields.set_item("neighbours", self.views(py, neighbours)?)?;
        Ok(Some(fields))
    }
}

/// The cost of a prior. The caller keeps the manifolds alive.
#[pyfunction]
pub fn prior_cost(
    root: Array,
    offset: Array,
    points: Vec<Array>,
    manifolds: Vec<Option<Bound<PyAny>>>,
    symmetry: Option<Array>,
) -> PyResult<Cost> {
    let origin = |(point, manifold): (&Array, &Option<Bound<PyAny>>)| {
        Ok(Origin { point: flat(point)?.to_vec(), manifold: native_manifold(manifold.as_ref())? })
    };
    let origins = points.iter().zip(&manifolds).map(origin).collect::<PyResult<_>>()?;
    let symmetry = symmetry.map(|words| Symmetry::decode(flat(&words)?).or_raise()).transpose()?;
    let prior =
        Prior { symmetry, root: flat(&root)?.to_vec(), offset: flat(&offset)?.to_vec(), origins };
    piazzi::Cost::from_prior(prior).map(Cost).or_raise()
}

#[pyclass(frozen, module = "piazzi._core")]
pub struct Smoother(Mutex<piazzi::Smoother>);

impl Smoother {
    fn inner(&self) -> PyResult<MutexGuard<'_, piazzi::Smoother>> {
        match self.0.try_lock() {
            Ok(smoother) => Ok(smoother),
            Err(TryLockError::Poisoned(smoother)) => Ok(smoother.into_inner()),
            Err(TryLockError::WouldBlock) => Err(PiazziError::new_err("the smoother is in use")),
        }
    }
}

#[pymethods]
impl Smoother {
    #[new]
    fn new(tolerance: Option<f64>) -> PyResult<Self> {
        let mut options = SmootherOptions::default();
        options.tolerance = tolerance.unwrap_or(options.tolerance);
        Ok(Self(Mutex::new(piazzi::Smoother::new(&options).or_raise()?)))
    }

    fn update<'py>(
        &self,
        py: Python<'py>,
        problem: &Problem,
        changed: Vec<PyRef<Selection>>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let state = &mut *problem.state()?;
        let smoother = &mut *self.inner()?;
        let mut blocks = smoother.blocks_to_read(&state.problem);
        changed.iter().for_each(|selection| blocks.extend(&selection.ids));
        lock(&state.registry).load(py, &mut state.problem, Some(&blocks))?;
        let watch = Watch::new(None);
        let problem = &mut state.problem;
        let outcome = detached(py, || smoother.update_with_callback(problem, || watch.batch(0)));
        let update = outcome.map_err(|error| state.raise(error))?;
        state.registry().store_some(py, state.problem.parameters(), Some(&update.changed))?;
        let found = fields!(py, update; num_iterations, num_linearized, num_eliminated, used_full_solve, is_converged)?;
        found.set_item(pyo3::intern!(py, "num_changed"), update.changed.len())?;
        Ok(found)
    }

    fn marginals<'py>(
        &self,
        py: Python<'py>,
        problem: &Problem,
        blocks: &Selection,
        tangent: bool,
    ) -> PyResult<Vector<'py>> {
        let state = problem.state()?;
        let smoother = &mut *self.inner()?;
        let problem = &state.problem;
        let found = detached(py, || {
            smoother.relinearize(problem)?;
            smoother.marginals(&blocks.ids, space(tangent))
        });
        Ok(found.map_err(|error| raise(py, &state, error))?.into_pyarray(py))
    }
}
