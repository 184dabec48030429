//! What Python needs in order to compare a problem's traces with their functions.

use crate::bridge::arrays::Vector;
use crate::bridge::errors::{OrRaise, detached};
use crate::modelling::ids::Ids;
use crate::modelling::state::State;
use numpy::IntoPyArray;
use pyo3::prelude::*;

/// A residual block's binding, its point, and the lower and upper bounds of its parameters.
pub type Witness<'py> = (Bound<'py, PyAny>, Vector<'py>, Vector<'py>, Vector<'py>);

impl State {
    /// The blocks to compare on. With `only_news`, they are those that take a path which no earlier
    /// witness took, `among` some blocks or else among those added since the last call.
    pub fn witnesses<'py>(
        &mut self,
        py: Python<'py>,
        only_news: bool,
        among: Option<&Ids>,
    ) -> PyResult<Vec<Witness<'py>>> {
        let numbers = match among.and_then(|ids| Some((ids.0.get(0)?.number(), ids.0.len() as u64)))
        {
            Some((first, len)) => first..first + len,
            None => self.terms.numbers_to_survey(only_news),
        };
        if numbers.is_empty() || !self.terms.has_stand_ins() {
            return Ok(Vec::new());
        }
        let problem = &self.problem;
        let found = match only_news {
            true => problem.witnesses(numbers),
            false => detached(py, || problem.witnesses(numbers)),
        };
        let mut witnesses = Vec::new();
        for witness in found.map_err(|error| self.raise(error))? {
            let Some((binding, is_new)) = self.terms.note_path(py, witness.id, witness.path) else {
                continue;
            };
            if is_new || !only_news {
                let [lower, upper] = witness.bounds.map(|side| side.into_pyarray(py));
                witnesses.push((binding, witness.point.into_pyarray(py), lower, upper));
            }
        }
        Ok(witnesses)
    }

    /// Gives the blocks of each binding that has fallen back its new cost. Returns whether any has.
    pub fn follow_fallbacks(&mut self, py: Python) -> PyResult<bool> {
        let replaced = self.terms.reread_costs(py)?;
        let terms = &self.terms;
        if !replaced.is_empty() {
            let replacement = |id| replaced.get(&terms.address_of(id)?).cloned();
            self.problem.replace_costs(replacement).or_raise()?;
        }
        Ok(!replaced.is_empty())
    }

    /// Takes the current values from the arrays, as the start of a solve that may be repeated.
    pub fn load_start(&mut self, py: Python) -> PyResult<()> {
        self.load(py)?;
        self.start.clear();
        if self.terms.has_stand_ins() {
            self.start.extend_from_slice(self.problem.storage());
        }
        Ok(())
    }

    /// Puts the start of the last solve back into the arrays.
    pub fn rewind(&mut self, py: Python) -> PyResult<()> {
        self.problem.restore_storage(&self.start);
        self.registry().store(py, self.problem.parameters())
    }
}
