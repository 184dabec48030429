//! Covariances.

use crate::bridge::arrays::{Array, Vector, flat};
use crate::bridge::errors::detached;
use crate::modelling::ids::Ids;
use crate::modelling::parameters::Selection;
use crate::modelling::problem::Problem;
use crate::modelling::state::State;
use crate::solving::options::covariance_options;
use numpy::IntoPyArray;
use piazzi::{Error, ParameterBlockId, RankDeficiency, Space};
use pyo3::prelude::*;
use pyo3::types::PyDict;

#[pyclass(frozen, module = "piazzi._core")]
pub struct Covariance(piazzi::Covariance);

#[derive(IntoPyObject)]
struct Marginals<'py> {
    values: Vector<'py>,
    /// The positions of the blocks that were left out.
    skipped: Vec<usize>,
}

/// A `RankDeficientError` with the user's names and arrays.
fn rank_error<'py>(
    py: Python<'py>,
    state: &State,
    found: &RankDeficiency,
) -> PyResult<Bound<'py, PyAny>> {
    let message = found.describe(|id| state.registry().describe(id.index()));
    let blocks = state.registry().unconstrained(py, &found.blocks)?;
    py.import("piazzi._errors")?
        .call_method1("rank_deficient", (message, found.null_space_size, blocks))
}

pub fn raise(py: Python, state: &State, error: Error) -> PyErr {
    match error {
        Error::RankDeficient(found) => {
            rank_error(py, state, &found).map_or_else(|error| error, PyErr::from_value)
        }
        error => state.raise(error),
    }
}

fn ids(selections: &[PyRef<Selection>]) -> Vec<ParameterBlockId> {
    selections.iter().flat_map(|selection| selection.ids.iter().copied()).collect()
}

/// `count` rows with a block of each selection. A single block is in every row.
fn side_by_side(selections: &[&Selection], count: usize) -> Vec<ParameterBlockId> {
    let row = |row: usize| {
        selections.iter().filter_map(move |blocks| blocks.ids.get(row % blocks.ids.len().max(1)))
    };
    (0..count).flat_map(row).copied().collect()
}

pub fn space(tangent: bool) -> Space {
    if tangent { Space::Tangent } else { Space::Ambient }
}

impl Covariance {
    fn answer<'py>(
        &self,
        py: Python<'py>,
        problem: &Problem,
        query: impl FnOnce(&piazzi::Covariance) -> piazzi::Result<Vec<f64>> + Send,
    ) -> PyResult<Vector<'py>> {
        detached(py, || query(&self.0)).map(|values| values.into_pyarray(py)).map_err(|error| {
            problem.state().map_or_else(|busy| busy, |state| raise(py, &state, error))
        })
    }
}

#[pymethods]
impl Covariance {
    #[new]
    fn new(
        problem: &Problem,
        given: &Bound<PyDict>,
        datum: Vec<PyRef<Selection>>,
    ) -> PyResult<Self> {
        let py = given.py();
        let mut options = covariance_options(given)?;
        options.datum = ids(&datum);
        let mut state = problem.state()?;
        state.load(py)?;
        let problem = &state.problem;
        detached(py, || piazzi::Covariance::new(problem, &options))
            .map(Self)
            .map_err(|error| raise(py, &state, error))
    }

    #[getter]
    fn algorithm_type(&self) -> String {
        self.0.algorithm_type().to_string()
    }

    #[getter]
    fn gauge_size(&self) -> usize {
        self.0.gauge_size()
    }

    /// The error that asking for the unconstrained blocks would raise.
    fn unconstrained<'py>(
        &self,
        py: Python<'py>,
        problem: &Problem,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.0.unconstrained().map(|found| rank_error(py, &*problem.state()?, &found)).transpose()
    }

    fn sizes(&self, blocks: &Selection, tangent: bool) -> PyResult<Vec<usize>> {
        blocks
            .ids
            .iter()
            .map(|&id| self.0.block_size(id, space(tangent)))
            .collect::<Result<_, _>>()
            .map_err(crate::bridge::errors::to_python)
    }

    fn block<'py>(
        &self,
        py: Python<'py>,
        problem: &Problem,
        a: &Selection,
        b: &Selection,
        count: usize,
        tangent: bool,
    ) -> PyResult<Vector<'py>> {
        let pairs = side_by_side(&[a, b], count);
        self.answer(py, problem, |covariance| {
            covariance.blocks(pairs.as_chunks().0, space(tangent))
        })
    }

    fn values<'py>(
        &self,
        py: Python<'py>,
        problem: &Problem,
        blocks: &Selection,
    ) -> PyResult<Vector<'py>> {
        self.answer(py, problem, |covariance| {
            Ok(blocks
                .ids
                .iter()
                .map(|&id| covariance.values(id))
                .collect::<Result<Vec<_>, _>>()?
                .concat())
        })
    }

    /// `slopes` has the axes (rows, outputs, the values of all blocks).
    fn of_linear_functions<'py>(
        &self,
        problem: &Bound<'py, Problem>,
        blocks: Vec<PyRef<Selection>>,
        shape: (usize, usize),
        slopes: Array,
    ) -> PyResult<Vector<'py>> {
        let (count, num_outputs) = shape;
        let arity = blocks.len();
        let ids = side_by_side(&blocks.iter().map(|blocks| &**blocks).collect::<Vec<_>>(), count);
        let slopes = flat(&slopes)?;
        self.answer(problem.py(), problem.get(), |covariance| {
            covariance.of_linear_functions(&ids, arity, num_outputs, slopes)
        })
    }

    fn leverage<'py>(
        &self,
        py: Python<'py>,
        problem: &Problem,
        rows: Vec<PyRef<Ids>>,
    ) -> PyResult<Vector<'py>> {
        let ids: Vec<_> = rows.iter().flat_map(|ids| ids.0.iter()).collect();
        self.answer(py, problem, |covariance| covariance.leverage(&ids))
    }

    fn matrix<'py>(
        &self,
        py: Python<'py>,
        problem: &Problem,
        blocks: Vec<PyRef<Selection>>,
        tangent: bool,
    ) -> PyResult<Vector<'py>> {
        let ids = ids(&blocks);
        self.answer(py, problem, |covariance| covariance.matrix(&ids, space(tangent)))
    }

    /// With `skip`, the unconstrained blocks are left out.
    fn marginals<'py>(
        &self,
        py: Python<'py>,
        problem: &Problem,
        blocks: &Selection,
        tangent: bool,
        skip: bool,
    ) -> PyResult<Marginals<'py>> {
        let loose = skip
            .then(|| self.0.unconstrained())
            .flatten()
            .map_or_else(Vec::new, |found| found.blocks);
        let is_loose =
            |id: &ParameterBlockId| loose.binary_search_by_key(id, |(id, _)| *id).is_ok();
        let known: Vec<_> = blocks.ids.iter().copied().filter(|id| !is_loose(id)).collect();
        let skipped =
            (0..blocks.ids.len()).filter(|&position| is_loose(&blocks.ids[position])).collect();
        let values =
            self.answer(py, problem, |covariance| covariance.marginals(&known, space(tangent)))?;
        Ok(Marginals { values, skipped })
    }
}
