//! Selections of parameter blocks, and changes to all blocks of one.

use crate::bridge::errors::OrRaise;
use crate::modelling::arguments::Reference;
use crate::modelling::manifold::Manifold;
use crate::modelling::registry::root_array;
use crate::modelling::state::{Retired, State};
use piazzi::ParameterBlockId;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyWeakrefReference;

/// The blocks that one argument names. They all have one size.
#[pyclass(frozen, module = "piazzi._core")]
pub struct Selection {
    pub ids: Vec<ParameterBlockId>,
    /// Whether the argument was a block rather than a table.
    #[pyo3(get)]
    is_single: bool,
    #[pyo3(get)]
    size: usize,
}

#[pymethods]
impl Selection {
    fn __len__(&self) -> usize {
        self.ids.len()
    }
}

impl State {
    /// Removes blocks, and remembers their manifolds and bounds for as long as their memory lives.
    pub fn retire(&mut self, py: Python, ids: &[ParameterBlockId]) -> PyResult<()> {
        for &id in ids {
            let Some(cell) =
                self.registry().cell_of(id).filter(|_| self.problem.has_parameter_block(id))
            else {
                continue;
            };
            let (array, _) = self.registry().source(py, id)?;
            let manifold = self.manifolds.get(&id).map(|manifold| manifold.clone_ref(py));
            let is_bounded = |(lower, upper): &(Vec<f64>, Vec<f64>)| {
                lower.iter().chain(upper).any(|bound| bound.is_finite())
            };
            let bounds = Some(self.bounds(&[id]).or_raise()?).filter(is_bounded);
            if manifold.is_some() || bounds.is_some() {
                // Clearing out only when the map would grow takes constant time per block.
                if self.retired.len() == self.retired.capacity() {
                    self.retired.retain(|_, block| block.is_alive(py));
                    self.retired.reserve(self.retired.len());
                }
                let owner = PyWeakrefReference::new(&root_array(array.cast()?))?.unbind();
                self.retired.insert(cell, Retired { owner, manifold, bounds });
            }
        }
        self.remove_parameters(ids)
    }

    /// Gives new blocks what they had when they were retired, unless they have a manifold already.
    pub fn revive(&mut self, ids: &[ParameterBlockId]) -> PyResult<()> {
        for &id in ids {
            let cell = self.registry().cell_of(id);
            let Some(Retired { manifold, bounds, .. }) = cell
                .and_then(|cell| self.retired.remove(&cell))
                .filter(|block| Python::attach(|py| block.is_alive(py)))
            else {
                continue;
            };
            if let Some((lower, upper)) = bounds {
                self.problem.set_bounds(id, &lower, &upper).or_raise()?;
            }
            if let (Some(manifold), false) = (manifold, self.problem.has_manifold(id).or_raise()?) {
                Python::attach(|py| self.set_manifold(&[id], Some(manifold.bind(py))))?;
            }
        }
        Ok(())
    }

    pub fn select(&self, block: &Bound<PyAny>, name: &str) -> PyResult<Selection> {
        let reference = Reference::new(block, &|| name.into())?;
        let found = reference.find(&self.registry())?;
        let is_single = reference.len().is_none();
        if let Some(position) = found.iter().position(Option::is_none) {
            let which =
                if is_single { name.into() } else { format!("{name} at position {position}") };
            return Err(PyValueError::new_err(format!(
                "{which} is not a parameter block of this problem; blocks are known by their memory, so pass the array that was added or a view of it, not a copy, or add it first"
            )));
        }
        Ok(Selection {
            ids: found.into_iter().flatten().collect(),
            is_single,
            size: reference.geometry.size,
        })
    }

    pub fn add_parameters(
        &mut self,
        block: &Bound<PyAny>,
        manifold: Option<&Bound<PyAny>>,
        name: Option<&str>,
    ) -> PyResult<()> {
        let label = || name.unwrap_or("values").into();
        let reference = Reference::new(block, &label)?;
        let native = native_manifold(manifold)?;
        let ids = self.atomically(|registry, problem, fresh| {
            let ids = reference.add(registry, problem, fresh, &label)?.into_ids();
            ids.iter()
                .filter(|_| native.is_some())
                .try_for_each(|&id| problem.set_manifold(id, native.clone()))
                .or_raise()?;
            name.iter().for_each(|name| ids.iter().for_each(|&id| registry.set_name(id, name)));
            Ok(ids)
        })?;
        if manifold.is_some() {
            self.keep_manifold(&ids, manifold);
        }
        Ok(())
    }

    pub fn remove_parameters(&mut self, ids: &[ParameterBlockId]) -> PyResult<()> {
        for &id in ids {
            if self.problem.has_parameter_block(id) {
                self.problem
                    .remove_parameter_block(id)
                    .or_raise()?
                    .into_iter()
                    .for_each(|user| self.terms.release(user));
                self.registry().remove(id);
                self.manifolds.remove(&id);
            }
        }
        Ok(())
    }

    pub fn set_manifold(
        &mut self,
        ids: &[ParameterBlockId],
        manifold: Option<&Bound<PyAny>>,
    ) -> PyResult<()> {
        let native = native_manifold(manifold)?;
        ids.iter().try_for_each(|&id| self.problem.set_manifold(id, native.clone())).or_raise()?;
        self.keep_manifold(ids, manifold);
        Ok(())
    }

    fn keep_manifold(&mut self, ids: &[ParameterBlockId], manifold: Option<&Bound<PyAny>>) {
        for &id in ids {
            match manifold {
                Some(manifold) => self.manifolds.insert(id, manifold.clone().unbind()),
                None => self.manifolds.remove(&id),
            };
        }
    }

    /// The lower and the upper bounds of one block after another.
    pub fn bounds(&self, ids: &[ParameterBlockId]) -> piazzi::Result<(Vec<f64>, Vec<f64>)> {
        let mut lower = Vec::new();
        let mut upper = Vec::new();
        for &id in ids {
            for index in 0..self.problem.parameter_block_size(id)? {
                lower.push(self.problem.parameter_lower_bound(id, index)?);
                upper.push(self.problem.parameter_upper_bound(id, index)?);
            }
        }
        Ok((lower, upper))
    }

    /// Sets all of them, or none.
    pub fn set_bounds(
        &mut self,
        ids: &[ParameterBlockId],
        lower: &[f64],
        upper: &[f64],
    ) -> piazzi::Result<()> {
        let before = self.bounds(ids)?;
        let mut set = |mut lower: &[f64], mut upper: &[f64]| {
            ids.iter().try_for_each(|&id| {
                let size = self.problem.parameter_block_size(id)?;
                self.problem.set_bounds(
                    id,
                    lower.split_off(..size).unwrap_or_default(),
                    upper.split_off(..size).unwrap_or_default(),
                )
            })
        };
        set(lower, upper).or_else(|error| set(&before.0, &before.1).and(Err(error)))
    }
}

pub fn native_manifold(
    manifold: Option<&Bound<PyAny>>,
) -> PyResult<Option<std::sync::Arc<dyn piazzi::Manifold>>> {
    manifold
        .map(|manifold| Ok(manifold.getattr("_native")?.cast::<Manifold>()?.get().0.clone()))
        .transpose()
}
