//! Keeps the Python objects of residual blocks alive while they are in a problem.

use crate::modelling::arguments::helper;
use crate::modelling::cost::Cost;
use crate::modelling::loss::Loss;
use piazzi::{ResidualBlockId, ResidualBlocks};
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit, intern};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeMap;
use std::sync::Arc;

/// A Python cost's address, the sizes of its blocks, a separator, and the layout of its data.
type Key = Arc<[usize]>;

/// The address of a `piazzi._modelling.costs.base.Binding`.
pub type Address = usize;

/// A Python cost made ready for one shape of arguments.
pub struct Binding {
    pub object: Py<PyAny>,
    pub cost: piazzi::Cost,
    key: Key,
    /// For a trace that can go out of date, a callable that says whether it still serves.
    pub is_current: Option<Py<PyAny>>,
    /// Whether its cost stands in for a function of the user's, as a trace or a copy does.
    is_stand_in: bool,
    /// The paths that its witnesses have taken.
    paths: FxHashSet<u64>,
    num_blocks: usize,
}

impl Binding {
    pub fn new(object: Bound<PyAny>, key: &[usize]) -> PyResult<Self> {
        Ok(Self {
            cost: native_cost(&object)?,
            key: key.into(),
            is_current: object.getattr(intern!(object.py(), "is_current"))?.extract()?,
            is_stand_in: !object.getattr(intern!(object.py(), "stand_in"))?.is_none(),
            paths: FxHashSet::default(),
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

#[derive(IntoPyObject)]
pub struct Term<'py> {
    /// The number of the first of the consecutive residual blocks that have both objects.
    pub first: u64,
    pub binding: Bound<'py, PyAny>,
    pub loss: Option<Bound<'py, PyAny>>,
}

/// The Python objects behind a problem's residual blocks.
#[derive(Default)]
pub struct Terms {
    bindings: FxHashMap<Address, Binding>,
    /// The binding that each cost and shape was last added with.
    latest: FxHashMap<Key, Address>,
    /// By the number of their first block.
    records: BTreeMap<u64, Record>,
    /// The number of the first block that was added after the last survey.
    surveyed: u64,
}

impl Terms {
    pub fn traverse(&self, visit: &PyVisit) -> Result<(), PyTraverseError> {
        for binding in self.bindings.values() {
            visit.call(&binding.object)?;
            visit.call(&binding.is_current)?;
        }
        self.records.values().try_for_each(|record| visit.call(&record.loss))
    }

    /// The objects behind a residual block.
    pub fn of<'py>(&self, py: Python<'py>, id: ResidualBlockId) -> Option<Term<'py>> {
        let (&first, record) = self.records.range(..=id.number()).next_back()?;
        Some(Term {
            first,
            binding: self.bindings[&record.binding].object.bind(py).clone(),
            loss: record.loss.as_ref().map(|loss| loss.bind(py).clone()),
        })
    }

    pub fn address_of(&self, id: ResidualBlockId) -> Option<Address> {
        self.records.range(..=id.number()).next_back().map(|(_, record)| record.binding)
    }

    pub fn objects<'py>(&self, py: Python<'py>) -> Vec<Bound<'py, PyAny>> {
        self.bindings.values().map(|binding| binding.object.bind(py).clone()).collect()
    }

    pub fn has_stand_ins(&self) -> bool {
        self.bindings.values().any(|binding| binding.is_stand_in)
    }

    /// The numbers of all blocks, or of those that are new since the last call.
    pub fn numbers_to_survey(&mut self, only_news: bool) -> std::ops::Range<u64> {
        let end = self.records.values().next_back().map_or(0, |record| record.end);
        let first = std::mem::replace(&mut self.surveyed, end);
        if only_news { first..end } else { 0..end }
    }

    /// The binding of a block, if it is a stand-in, and whether `path` is new to it.
    pub fn note_path<'py>(
        &mut self,
        py: Python<'py>,
        id: ResidualBlockId,
        path: u64,
    ) -> Option<(Bound<'py, PyAny>, bool)> {
        /// Choices among many table entries are paths too, and need no witness each.
        const MAX_PATHS: usize = 64;
        let address = self.address_of(id)?;
        let binding = self.bindings.get_mut(&address).filter(|binding| binding.is_stand_in)?;
        let is_new = binding.paths.len() < MAX_PATHS && binding.paths.insert(path);
        Some((binding.object.bind(py).clone(), is_new))
    }

    /// Reads each binding's cost again, and returns those that have changed.
    pub fn reread_costs(&mut self, py: Python) -> PyResult<FxHashMap<Address, piazzi::Cost>> {
        let mut changed = FxHashMap::default();
        for (&address, binding) in &mut self.bindings {
            let cost = native_cost(binding.object.bind(py))?;
            if !cost.is(&binding.cost) {
                binding.cost = cost.clone();
                changed.insert(address, cost);
            }
        }
        Ok(changed)
    }

    pub fn latest(&self, key: &[usize]) -> Option<&Binding> {
        self.bindings.get(self.latest.get(key)?).filter(|binding| *binding.key == *key)
    }

    /// Notes new blocks of the binding at `address`, which is given if it may be new too.
    pub fn note(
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
                last.end = end;
                last.num_alive += blocks.len();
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

/// The solver's cost in a `piazzi._modelling.costs.base.Binding`.
pub fn native_cost(binding: &Bound<PyAny>) -> PyResult<piazzi::Cost> {
    Ok(binding.getattr(intern!(binding.py(), "native"))?.cast::<Cost>()?.get().0.clone())
}
