//! A problem as picklable parts, to be solved by another process of the same version.

use crate::arrays::{Array, flat};
use crate::errors::{OrRaise, PiazziError};
use crate::parameters::native_manifold;
use crate::problem::State;
use crate::residuals::{native_cost, native_loss};
use numpy::IntoPyArray;
use piazzi::Blocks;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use rustc_hash::FxHashMap;

type Object<'py> = Bound<'py, PyAny>;
/// The size of a parameter block, whether it is constant, and its manifold.
type Block<'py> = (usize, bool, Option<Object<'py>>);
/// A binding, a loss, the position of each residual block's parameter blocks, and their data.
type Term<'py> = (Object<'py>, Option<Object<'py>>, Array<'py, usize>, Array<'py>);

impl State {
    /// The values of all blocks, in the order of adding.
    pub fn values(&self) -> piazzi::Result<Vec<f64>> {
        Ok(self
            .problem
            .parameter_blocks()
            .into_iter()
            .map(|id| self.problem.values(id))
            .collect::<piazzi::Result<Vec<_>>>()?
            .concat())
    }

    /// The inverse of [`State::values`], which also updates the arrays.
    pub fn assign(&mut self, py: Python, mut values: &[f64]) -> PyResult<()> {
        if values.len() != self.problem.num_parameters() {
            return Err(PiazziError::new_err(
                "the problem was edited while it was being solved elsewhere",
            ));
        }
        for id in self.problem.parameter_blocks() {
            let target = self.problem.values_mut(id).or_raise()?;
            target.copy_from_slice(values.split_off(..target.len()).unwrap_or_default());
        }
        self.registry().store(py, self.problem.parameters())
    }

    pub fn export<'py>(&mut self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        self.load(py)?;
        let (problem, ids) = (&self.problem, self.problem.parameter_blocks());
        let block = |&id| {
            Ok((
                problem.parameter_block_size(id)?,
                problem.is_parameter_block_constant(id)?,
                self.manifolds.get(&id).map(|m| m.bind(py).clone()),
            ))
        };
        let blocks: Vec<Block> = ids.iter().map(block).collect::<piazzi::Result<_>>().or_raise()?;
        let positions: FxHashMap<_, usize> = ids.iter().copied().zip(0..).collect();
        let (mut terms, mut last) = (Vec::<(_, _, Vec<usize>, Vec<f64>)>::new(), None);
        for id in problem.residual_blocks() {
            let Some((first, binding, loss)) = self.terms.of(py, id) else { continue };
            if last.replace(first) != Some(first) {
                terms.push((binding, loss, Vec::new(), Vec::new()));
            }
            if let Some((_, _, blocks, data)) = terms.last_mut() {
                blocks.extend(
                    problem
                        .parameter_blocks_for_residual_block(id)
                        .or_raise()?
                        .iter()
                        .map(|block| positions[block]),
                );
                problem.append_data(id, data).or_raise()?;
            }
        }
        let terms: Vec<_> = terms
            .into_iter()
            .map(|(binding, loss, blocks, data)| {
                (binding, loss, blocks.into_pyarray(py), data.into_pyarray(py))
            })
            .collect();
        let (lower, upper) = self.bounds(&ids).or_raise()?;
        (
            blocks,
            [self.values().or_raise()?, lower, upper].map(|numbers| numbers.into_pyarray(py)),
            terms,
        )
            .into_pyobject(py)
    }

    /// A problem with no arrays behind it. The caller keeps `exported` alive while it is used.
    pub fn restore(exported: &Bound<PyTuple>) -> PyResult<Self> {
        let (blocks, [values, lower, upper], terms): (Vec<Block>, [Array; 3], Vec<Term>) =
            exported.extract()?;
        let (mut state, mut values, mut ids) = (Self::default(), flat(&values)?, Vec::new());
        for (size, is_constant, manifold) in blocks {
            let id = state
                .problem
                .add_parameter_block(values.split_off(..size).unwrap_or_default())
                .or_raise()?;
            state.problem.set_manifold(id, native_manifold(manifold.as_ref())?).or_raise()?;
            if is_constant {
                state.problem.set_parameter_block_constant(id).or_raise()?;
            }
            ids.push(id);
        }
        state.set_bounds(&ids, flat(&lower)?, flat(&upper)?).or_raise()?;
        for (binding, loss, positions, data) in terms {
            let (cost, positions) = (native_cost(&binding)?, flat(&positions)?);
            let arity = cost.shape().parameter_block_sizes.len();
            let columns: Vec<Vec<usize>> = (0..arity)
                .map(|k| positions.iter().skip(k).step_by(arity).copied().collect())
                .collect();
            let blocks: Vec<_> = columns.iter().map(|index| Blocks::Indexed(&ids, index)).collect();
            state
                .problem
                .add_residual_blocks(&cost, native_loss(loss.as_ref())?, &blocks, flat(&data)?)
                .or_raise()?;
        }
        Ok(state)
    }
}
