//! Adding and removing residual blocks.

use crate::bridge::errors::OrRaise;
use crate::bridge::interpreter::call;
use crate::modelling::arguments::{Data, Reference, entries, helper};
use crate::modelling::ids::Ids;
use crate::modelling::state::State;
use crate::modelling::terms::{Binding, native_loss};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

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
        let mut key = vec![cost.as_ptr() as usize];
        let mut len = None;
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
        ids.sort_unstable();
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
