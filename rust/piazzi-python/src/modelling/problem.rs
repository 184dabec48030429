//! The problem as Python sees it, with the lock that gives it one user at a time.

use crate::bridge::arrays::{Array, Vector, flat};
use crate::bridge::callbacks::Weak;
use crate::bridge::errors::{OrRaise, PiazziError, attached};
use crate::bridge::interpreter::call_method;
use crate::modelling::arguments::{Data, Reference};
use crate::modelling::evaluate::Evaluation;
use crate::modelling::ids::Ids;
use crate::modelling::parameters::Selection;
use crate::modelling::registry::Registry;
use crate::modelling::state::{State, lock};
use crate::modelling::terms::Term;
use crate::modelling::transport::Exported;
use crate::modelling::witnesses::Witness;
use crate::solving::parts::Partition;
use crate::solving::solve::Ordering;
use crate::solving::summary::Summary;
use numpy::IntoPyArray;
use piazzi::{EvaluateOptions, EvaluationCallback, Parameters};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use pyo3::{PyTraverseError, PyVisit};
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};

/// Writes the point into the arrays, and then tells the user's callback.
struct Announcer {
    registry: Arc<Mutex<Registry>>,
    callback: Weak,
}

impl EvaluationCallback for Announcer {
    fn prepare_for_evaluation(
        &self,
        parameters: &Parameters,
        with_jacobians: bool,
        is_new: bool,
    ) -> piazzi::Result<()> {
        attached(|py| {
            lock(&self.registry).store(py, parameters)?;
            let callback = self.callback.get(py)?;
            call_method(&callback, "prepare_for_evaluation", (with_jacobians, is_new)).map(drop)
        })
    }
}

#[pyclass(frozen, module = "piazzi._core")]
pub struct Problem {
    state: Mutex<State>,
    /// A copy of the counts, which stays readable during a solve.
    counts: Mutex<Counts>,
}

type Subset<'py, T> = Option<Vec<PyRef<'py, T>>>;

#[derive(Clone, Copy, Default, IntoPyObject)]
struct Counts {
    parameter_blocks: usize,
    parameters: usize,
    residual_blocks: usize,
    residuals: usize,
    residual_groups: usize,
}

/// An entry for each of some parameter blocks.
#[derive(Default, IntoPyObject)]
struct Description {
    is_constant: Vec<bool>,
    tangent_size: Vec<usize>,
    manifold: Vec<Option<Py<PyAny>>>,
}

impl Problem {
    pub fn of(state: State) -> Self {
        Self { state: Mutex::new(state), counts: Mutex::default() }
    }

    /// Never waits: the holder may be this very thread, further up the stack.
    pub fn state(&self) -> PyResult<MutexGuard<'_, State>> {
        match self.state.try_lock() {
            Ok(state) => Ok(state),
            Err(TryLockError::Poisoned(state)) => Ok(state.into_inner()),
            Err(TryLockError::WouldBlock) => Err(PiazziError::new_err(
                "the problem is in use: it cannot be edited, evaluated or solved from its own callbacks, or from another thread, until that solve returns",
            )),
        }
    }

    fn edit<T>(&self, change: impl FnOnce(&mut State) -> PyResult<T>) -> PyResult<T> {
        let mut state = self.state()?;
        let result = change(&mut state);
        let problem = &state.problem;
        *lock(&self.counts) = Counts {
            parameter_blocks: problem.num_parameter_blocks(),
            parameters: problem.num_parameters(),
            residual_blocks: problem.num_residual_blocks(),
            residuals: problem.num_residuals(),
            residual_groups: problem.num_residual_groups(),
        };
        result
    }
}

#[pymethods]
impl Problem {
    /// The caller keeps `evaluation_callback` alive.
    #[new]
    fn new(evaluation_callback: Option<&Bound<PyAny>>) -> PyResult<Self> {
        let mut state = State::default();
        if let Some(callback) = evaluation_callback {
            let announcer =
                Announcer { registry: state.registry.clone(), callback: Weak::new(callback)? };
            state.problem.set_evaluation_callback(Some(Arc::new(announcer)));
        }
        state.has_callback = evaluation_callback.is_some();
        Ok(Self::of(state))
    }

    fn __traverse__(&self, visit: PyVisit) -> Result<(), PyTraverseError> {
        // A problem in use is reachable anyway.
        let Ok(state) = self.state.try_lock() else { return Ok(()) };
        state.terms.traverse(&visit)?;
        state.retired.values().try_for_each(|row| visit.call(&row.manifold))?;
        state.manifolds.values().try_for_each(|manifold| visit.call(manifold))
    }

    fn __clear__(&self) {
        drop(self.state().map(|mut state| std::mem::take(&mut *state)));
    }

    fn counts(&self) -> Counts {
        *lock(&self.counts)
    }

    fn select(&self, block: &Bound<PyAny>, name: &str) -> PyResult<Selection> {
        self.state()?.select(block, name)
    }

    fn has_parameters(&self, block: &Bound<PyAny>) -> PyResult<bool> {
        let reference = Reference::new(block, &|| "block".into())?;
        Ok(reference.find(&self.state()?.registry())?.iter().all(Option::is_some))
    }

    fn add_parameters(
        &self,
        block: &Bound<PyAny>,
        manifold: Option<&Bound<PyAny>>,
        name: Option<&str>,
    ) -> PyResult<()> {
        self.edit(|state| state.add_parameters(block, manifold, name))
    }

    fn remove_parameters(&self, blocks: &Selection) -> PyResult<()> {
        self.edit(|state| state.remove_parameters(&blocks.ids))
    }

    fn marginal_prior<'py>(
        &self,
        py: Python<'py>,
        blocks: Vec<PyRef<Selection>>,
        first_estimate_jacobians: Option<bool>,
    ) -> PyResult<Option<Bound<'py, PyDict>>> {
        let ids: Vec<_> =
            blocks.iter().flat_map(|selection| selection.ids.iter().copied()).collect();
        self.state()?.marginal_prior(py, &ids, first_estimate_jacobians)
    }

    fn retire_parameters(&self, py: Python, blocks: &Selection) -> PyResult<()> {
        self.edit(|state| state.retire(py, &blocks.ids))
    }

    fn set_constant(&self, blocks: &Selection, constant: bool) -> PyResult<()> {
        let problem = &mut self.state()?.problem;
        let set = |&id| {
            if constant {
                problem.set_parameter_block_constant(id)
            } else {
                problem.set_parameter_block_variable(id)
            }
        };
        blocks.ids.iter().try_for_each(set).or_raise()
    }

    fn set_manifold(&self, blocks: &Selection, manifold: Option<&Bound<PyAny>>) -> PyResult<()> {
        self.state()?.set_manifold(&blocks.ids, manifold)
    }

    fn describe(&self, py: Python, blocks: &Selection) -> PyResult<Description> {
        let State { problem, manifolds, .. } = &*self.state()?;
        let mut found = Description::default();
        for &id in &blocks.ids {
            found.is_constant.push(problem.is_parameter_block_constant(id).or_raise()?);
            found.tangent_size.push(problem.parameter_block_tangent_size(id).or_raise()?);
            found.manifold.push(manifolds.get(&id).map(|manifold| manifold.clone_ref(py)));
        }
        Ok(found)
    }

    fn bounds<'py>(
        &self,
        py: Python<'py>,
        blocks: &Selection,
    ) -> PyResult<(Vector<'py>, Vector<'py>)> {
        let (lower, upper) = self.state()?.bounds(&blocks.ids).or_raise()?;
        Ok((lower.into_pyarray(py), upper.into_pyarray(py)))
    }

    fn set_bounds(&self, blocks: &Selection, lower: Array, upper: Array) -> PyResult<()> {
        let mut state = self.state()?;
        state
            .set_bounds(&blocks.ids, flat(&lower)?, flat(&upper)?)
            .map_err(|error| state.raise(error))
    }

    /// The arrays of all parameter blocks, or of one residual block's.
    fn parameter_blocks<'py>(
        &self,
        py: Python<'py>,
        of: Option<&Ids>,
    ) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let state = self.state()?;
        let ids = match of {
            Some(ids) => {
                state.problem.parameter_blocks_for_residual_block(ids.first()?).or_raise()?
            }
            None => state.problem.parameter_blocks(),
        };
        state.views(py, &ids)
    }

    fn add_residuals<'py>(
        &self,
        cost: &Bound<'py, PyAny>,
        loss: Option<&Bound<'py, PyAny>>,
        parameters: &Bound<'py, PyAny>,
        data: &Bound<'py, PyAny>,
        is_bulk: bool,
    ) -> PyResult<Ids> {
        self.edit(|state| state.add_residuals(cost, loss, parameters, data, is_bulk))
    }

    fn remove_residuals(&self, ids: Vec<PyRef<Ids>>) -> PyResult<()> {
        self.edit(|state| state.remove_residuals(&ids))
    }

    fn has_residuals(&self, ids: &Ids) -> PyResult<bool> {
        let state = self.state()?;
        Ok(ids.0.iter().all(|id| state.problem.has_residual_block(id)))
    }

    fn set_data(&self, ids: &Ids, data: &Bound<PyAny>, is_bulk: bool) -> PyResult<()> {
        let data = Data::new(data, is_bulk, Some(ids.0.len()))?;
        self.state()?.problem.set_data(ids.0, &data.joined()?).or_raise()
    }

    /// All residual blocks, or those that use any of some parameter blocks.
    fn residual_blocks(&self, of: Option<&Selection>) -> PyResult<Vec<Ids>> {
        let problem = &mut self.state()?.problem;
        let mut ids = match of {
            Some(blocks) => blocks
                .ids
                .iter()
                .map(|&id| problem.residual_blocks_for_parameter_block(id))
                .collect::<piazzi::Result<Vec<_>>>()
                .or_raise()?
                .concat(),
            None => problem.residual_blocks(),
        };
        ids.sort_unstable();
        ids.dedup();
        Ok(ids.into_iter().map(|id| Ids(id.into())).collect())
    }

    /// The binding and the loss of the first of `ids`.
    fn term<'py>(&self, py: Python<'py>, ids: &Ids) -> PyResult<Option<Term<'py>>> {
        let state = self.state()?;
        state.problem.cost_function_for_residual_block(ids.first()?).or_raise()?;
        Ok(state.terms.of(py, ids.first()?))
    }

    #[allow(clippy::too_many_arguments)]
    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        columns: Subset<Selection>,
        rows: Subset<Ids>,
        apply_loss_function: bool,
        derivatives: bool,
        num_threads: Option<usize>,
        accepts_non_finite: bool,
    ) -> PyResult<Evaluation<'py>> {
        let mut options = EvaluateOptions::default();
        options.accepts_non_finite = accepts_non_finite;
        options.parameter_blocks =
            columns.map(|all| all.iter().flat_map(|blocks| blocks.ids.clone()).collect());
        options.residual_blocks = rows.map(|all| all.iter().flat_map(|ids| ids.0.iter()).collect());
        options.apply_loss_function = apply_loss_function;
        options.derivatives = derivatives;
        options.num_threads = num_threads.unwrap_or(options.num_threads);
        self.state()?.evaluate(py, &options)
    }

    fn evaluate_block<'py>(
        &self,
        py: Python<'py>,
        ids: &Ids,
        apply_loss_function: bool,
        is_new: bool,
    ) -> PyResult<Bound<'py, PyDict>> {
        self.state()?.evaluate_block(py, ids.first()?, apply_loss_function, is_new)
    }

    fn solve(
        &self,
        options: &Bound<PyDict>,
        orderings: [Option<Ordering>; 2],
        subset: Vec<PyRef<Ids>>,
        observer: Option<Py<PyAny>>,
    ) -> PyResult<Summary> {
        Ok(self.state()?.solve(options, orderings, &subset, observer, None)?.0)
    }

    /// The fields of a `RobustSummary`.
    fn solve_robust<'py>(
        &self,
        options: &Bound<'py, PyDict>,
        orderings: [Option<Ordering>; 2],
        subset: Vec<PyRef<Ids>>,
        observer: Option<Py<PyAny>>,
        threshold: Option<f64>,
        trusted: Vec<PyRef<Ids>>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let mut robust = piazzi::RobustOptions::default();
        robust.threshold = threshold;
        robust.trusted = trusted.iter().flat_map(|ids| ids.0.iter()).collect();
        let mut state = self.state()?;
        let (summary, outliers) =
            state.solve(options, orderings, &subset, observer, Some(robust))?;
        let numbers: Vec<u64> =
            state.problem.residual_blocks().iter().map(|id| id.number()).collect();
        let py = options.py();
        let found = crate::solving::summary::fields!(py, outliers; truncated_cost)?;
        found.set_item("summary", summary)?;
        found.set_item("weights", outliers.weights.into_pyarray(py))?;
        found.set_item("_numbers", numbers.into_pyarray(py))?;
        Ok(found)
    }

    fn solve_parts<'py>(
        &self,
        options: &Bound<'py, PyDict>,
        observer: Option<Py<PyAny>>,
    ) -> PyResult<Bound<'py, PyDict>> {
        self.state()?.solve_parts(options, observer)
    }

    fn witnesses<'py>(
        &self,
        py: Python<'py>,
        only_news: bool,
        among: Option<&Ids>,
    ) -> PyResult<Vec<Witness<'py>>> {
        self.state()?.witnesses(py, only_news, among)
    }

    fn bindings<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        Ok(self.state()?.terms.objects(py))
    }

    fn follow_fallbacks(&self, py: Python) -> PyResult<bool> {
        self.state()?.follow_fallbacks(py)
    }

    fn rewind(&self, py: Python) -> PyResult<()> {
        self.state()?.rewind(py)
    }

    fn partition(&self) -> PyResult<Partition> {
        Ok(Partition(self.state()?.problem.partition()))
    }

    /// The part of a block, or an array with that of each row.
    fn parts_of<'py>(
        &self,
        partition: &Partition,
        block: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let state = self.state()?;
        let reference = Reference::new(block, &|| "block".into())?;
        let found = reference.find(&state.registry())?;
        if found.iter().all(Option::is_none) {
            // This raises, since the array is most likely a copy.
            state.select(block, "block")?;
        }
        let parts = partition.numbers(block.py(), found);
        if reference.len().is_some() { Ok(parts.into_any()) } else { parts.call_method0("item") }
    }

    /// The part of each parameter block, in the order of adding.
    fn export_pieces<'py>(
        &self,
        py: Python<'py>,
        partition: &Partition,
        count: usize,
    ) -> PyResult<Vec<(Vector<'py, usize>, Exported<'py>)>> {
        self.state()?.export_pieces(py, &partition.0, count)
    }

    /// Names the blocks at these positions in the order of adding, as `Summary.flat_blocks` does.
    fn blocks_at<'py>(
        &self,
        py: Python<'py>,
        positions: Vec<(usize, Vec<usize>)>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let state = self.state()?;
        let ids = state.problem.parameter_blocks();
        let block = |(position, coordinates): (usize, _)| Some((*ids.get(position)?, coordinates));
        state
            .registry()
            .unconstrained(py, &positions.into_iter().filter_map(block).collect::<Vec<_>>())
    }

    fn export<'py>(&self, py: Python<'py>) -> PyResult<Exported<'py>> {
        self.state()?.export(py)
    }

    #[staticmethod]
    fn restore(exported: Exported) -> PyResult<Self> {
        State::restore(exported).map(Self::of)
    }

    fn values<'py>(&self, py: Python<'py>) -> PyResult<Vector<'py>> {
        Ok(self.state()?.values().or_raise()?.into_pyarray(py))
    }

    fn assign(&self, values: Array) -> PyResult<()> {
        self.state()?.assign(values.py(), flat(&values)?)
    }
}
