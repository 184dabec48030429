//! Adding and removing residual blocks, and keeping their Python objects alive meanwhile.

use crate::arguments::{Data, Reference, entries, helper};
use crate::cost::Cost;
use crate::errors::OrRaise;
use crate::interpreter::call;
use crate::loss::Loss;
use crate::problem::State;
use piazzi::{ResidualBlockId, ResidualBlocks};
use pyo3::exceptions::{PyIndexError, PyValueError};
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit, intern};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Consecutive residual blocks.
#[pyclass(frozen, eq, hash, module = "piazzi._core")]
#[derive(PartialEq, Hash)]
pub struct Ids(pub ResidualBlocks);

#[pymethods]
impl Ids {
    fn __len__(&self) -> usize {
        self.0.len()
    }

    fn at(&self, position: usize) -> PyResult<Self> {
        self.0
            .get(position)
            .map(|id| Self(id.into()))
            .ok_or_else(|| PyIndexError::new_err("residual block index out of range"))
    }

    #[getter]
    fn number(&self) -> Option<u64> {
        self.0.get(0).map(ResidualBlockId::number)
    }
}

impl Ids {
    pub fn first(&self) -> PyResult<ResidualBlockId> {
        self.0.get(0).ok_or_else(|| PyValueError::new_err("there is no residual block"))
    }
}

/// A Python cost's address, the sizes of its blocks, a separator, and the layout of its data.
type Key = Arc<[usize]>;

/// The address of a `piazzi._costs.base.Binding`.
type Address = usize;

/// A Python cost made ready for one shape of arguments.
struct Binding {
    object: Py<PyAny>,
    cost: piazzi::Cost,
    key: Key,
    /// For a trace that can go out of date, a callable that says whether it still serves.
    is_current: Option<Py<PyAny>>,
    num_blocks: usize,
}

impl Binding {
    fn new(object: Bound<PyAny>, key: &[usize]) -> PyResult<Self> {
        Ok(Self {
            cost: native_cost(&object)?,
            key: key.into(),
            is_current: object.getattr(intern!(object.py(), "is_current"))?.extract()?,
            object: object.unbind(),
            num_blocks: 0,
        })
    }
}

/// Residual blocks with consecutive numbers, one binding and one loss.
struct Record {
    end: u64,
    num_alive: usize,
    binding: Address,
    loss: Option<Py<PyAny>>,
}

/// The Python objects behind a problem's residual blocks.
#[derive(Default)]
pub struct Terms {
    bindings: FxHashMap<Address, Binding>,
    /// The binding that each cost and shape was last added with.
    latest: FxHashMap<Key, Address>,
    /// By the number of their first block.
    records: BTreeMap<u64, Record>,
}

impl Terms {
    pub fn traverse(&self, visit: &PyVisit) -> Result<(), PyTraverseError> {
        for binding in self.bindings.values() {
            visit.call(&binding.object)?;
            visit.call(&binding.is_current)?;
        }
        self.records.values().try_for_each(|record| visit.call(&record.loss))
    }

    /// The number of the first block like this one, their binding and their loss.
    pub fn of<'py>(
        &self,
        py: Python<'py>,
        id: ResidualBlockId,
    ) -> Option<(u64, Bound<'py, PyAny>, Option<Bound<'py, PyAny>>)> {
        let (&first, record) = self.records.range(..=id.number()).next_back()?;
        Some((
            first,
            self.bindings[&record.binding].object.bind(py).clone(),
            record.loss.as_ref().map(|loss| loss.bind(py).clone()),
        ))
    }

    fn latest(&self, key: &[usize]) -> Option<&Binding> {
        self.bindings.get(self.latest.get(key)?).filter(|binding| *binding.key == *key)
    }

    /// Notes new blocks of the binding at `address`, which is given if it may be new too.
    fn note(
        &mut self,
        blocks: ResidualBlocks,
        address: Address,
        binding: Option<Binding>,
        loss: Option<&Bound<PyAny>>,
    ) {
        let Some(first) = blocks.get(0).map(ResidualBlockId::number) else { return };
        if let Some(binding) = binding {
            self.latest.insert(binding.key.clone(), address);
            self.bindings.entry(address).or_insert(binding);
        }
        self.bindings.entry(address).and_modify(|binding| binding.num_blocks += blocks.len());
        let end = first + blocks.len() as u64;
        match self.records.values_mut().next_back() {
            Some(last)
                if last.end == first
                    && last.binding == address
                    && last.loss.as_ref().map(Py::as_ptr) == loss.map(Bound::as_ptr) =>
            {
                (last.end, last.num_alive) = (end, last.num_alive + blocks.len());
            }
            _ => {
                _ = self.records.insert(
                    first,
                    Record {
                        end,
                        num_alive: blocks.len(),
                        binding: address,
                        loss: loss.cloned().map(Bound::unbind),
                    },
                )
            }
        }
    }

    /// Lets go of a removed block's objects, if it was their last.
    pub fn release(&mut self, id: ResidualBlockId) {
        let Some((&first, record)) = self.records.range_mut(..=id.number()).next_back() else {
            return;
        };
        record.num_alive -= 1;
        let address = record.binding;
        self.bindings.entry(address).and_modify(|binding| binding.num_blocks -= 1);
        if self.bindings[&address].num_blocks == 0 {
            let key = self.bindings[&address].key.clone();
            self.bindings.remove(&address);
            if self.latest.get(&key) == Some(&address) {
                self.latest.remove(&key);
            }
        }
        if record.num_alive == 0 {
            self.records.remove(&first);
        }
    }
}

/// The solver's loss for a Python one.
pub fn native_loss(loss: Option<&Bound<PyAny>>) -> PyResult<Option<Arc<dyn piazzi::LossFunction>>> {
    let native = |loss: &Bound<PyAny>| {
        let found = loss
            .getattr(intern!(loss.py(), "_native"))
            .ok()
            .and_then(|native| native.cast_into::<Loss>().ok());
        let native = found.map_or_else(
            || helper(loss.py(), "refuse_loss", (loss,))?.cast_into().map_err(PyErr::from),
            Ok,
        )?;
        Ok(native.get().function.clone())
    };
    loss.map(native).transpose()
}

/// The solver's cost in a `piazzi._costs.base.Binding`.
pub fn native_cost(binding: &Bound<PyAny>) -> PyResult<piazzi::Cost> {
    Ok(binding.getattr(intern!(binding.py(), "native"))?.cast::<Cost>()?.get().0.clone())
}

impl State {
    pub fn add_residuals<'py>(
        &mut self,
        cost: &Bound<'py, PyAny>,
        loss: Option<&Bound<'py, PyAny>>,
        parameters: &Bound<'py, PyAny>,
        data: &Bound<'py, PyAny>,
        is_bulk: bool,
    ) -> PyResult<Ids> {
        let native_loss = native_loss(loss)?;
        let (mut key, mut len) = (vec![cost.as_ptr() as usize], None);
        let (mut references, mut values) =
            read_arguments(parameters, data, is_bulk, &mut key, &mut len)?;
        let mut known = self.terms.latest(&key);
        if let Some(binding) = known {
            // Missing data take a function down paths that no trace shows, so it is tried on them.
            let is_new_case = binding.cost.function().is_some()
                && values
                    .fields()?
                    .iter()
                    .flat_map(|field| field.values)
                    .any(|value| !value.is_finite());
            let is_current = |test: &Py<PyAny>| call(test.bind(cost.py()), ())?.is_truthy();
            if is_new_case || !binding.is_current.as_ref().map_or(Ok(true), is_current)? {
                known = None;
            }
        }
        let (address, native, binding) = match known {
            Some(known) => (known.object.as_ptr().addr(), known.cost.clone(), None),
            None => {
                // Binding runs the user's code, which could change the arrays. So read them again.
                drop((references, values));
                let count = is_bulk.then_some(len.unwrap_or(1));
                let object = helper(cost.py(), "bind", (cost, parameters, data, count))?;
                let binding = Binding::new(object, &key)?;
                (references, values) =
                    read_arguments(parameters, data, is_bulk, &mut Vec::new(), &mut len)?;
                (binding.object.as_ptr().addr(), binding.cost.clone(), Some(binding))
            }
        };
        let blocks = self.atomically(|registry, problem, fresh| {
            let resolve = |(k, reference): (usize, _)| {
                Reference::add(reference, registry, problem, fresh, &|| format!("parameters[{k}]"))
            };
            let resolved =
                references.iter().enumerate().map(resolve).collect::<PyResult<Vec<_>>>()?;
            let blocks: Vec<_> = resolved.iter().map(|resolved| resolved.blocks()).collect();
            problem
                .add_residual_blocks_by_field(
                    &native,
                    native_loss,
                    &blocks,
                    len.unwrap_or(1),
                    &values.fields()?,
                )
                .or_raise()
        })?;
        self.terms.note(blocks, address, binding, loss);
        Ok(Ids(blocks))
    }

    pub fn remove_residuals(&mut self, ids: &[PyRef<Ids>]) -> PyResult<()> {
        let mut ids: Vec<_> = ids.iter().flat_map(|ids| ids.0.iter()).collect();
        ids.sort();
        ids.dedup();
        self.problem.remove_residual_blocks(ids.iter().copied()).or_raise()?;
        ids.into_iter().for_each(|id| self.terms.release(id));
        Ok(())
    }
}

/// Checks both lists. Extends `key` by their shapes, and sets `len` to the number of residual blocks.
fn read_arguments<'py>(
    parameters: &Bound<'py, PyAny>,
    data: &Bound<'py, PyAny>,
    is_bulk: bool,
    key: &mut Vec<usize>,
    len: &mut Option<usize>,
) -> PyResult<(Vec<Reference<'py>>, Data<'py>)> {
    let mut references = Vec::new();
    for (k, entry) in entries(parameters, "parameters")?.iter().enumerate() {
        let reference = Reference::new(entry, &|| format!("parameters[{k}]"))?;
        match reference.len() {
            Some(_) if !is_bulk => {
                return Err(PyValueError::new_err(format!(
                    "parameters[{k}] is a table of blocks; pass one row, a flattened view, or use add_residual_blocks"
                )));
            }
            Some(own) if *len.get_or_insert(own) != own => {
                return Err(PyValueError::new_err(format!(
                    "parameters[{k}] is for {own} residual blocks, but an earlier entry is for {}",
                    len.unwrap_or(0)
                )));
            }
            _ => key.push(reference.geometry.size),
        }
        references.push(reference);
    }
    let data = Data::new(data, is_bulk, *len)?;
    *len = data.len;
    key.extend([0].iter().chain(&data.layout));
    Ok((references, data))
}
