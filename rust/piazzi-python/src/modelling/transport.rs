//! A problem as picklable parts, to be solved by another process of the same version.

use crate::bridge::arrays::Vector;
use crate::bridge::errors::{OrRaise, PiazziError};
use crate::modelling::parameters::native_manifold;
use crate::modelling::state::State;
use crate::modelling::terms::{Term, native_cost, native_loss};
use numpy::{IntoPyArray, PyArrayMethods};
use piazzi::__private::{Partition, ProblemPiece};
use piazzi::{Blocks, ParameterBlockId, ResidualBlockId};
use pyo3::prelude::*;
use rustc_hash::FxHashMap;

#[derive(IntoPyObject, FromPyObject)]
#[pyo3(from_item_all)]
pub struct Exported<'py> {
    /// An entry for each parameter block.
    sizes: Vec<usize>,
    is_constant: Vec<bool>,
    manifolds: Vec<Option<Bound<'py, PyAny>>>,
    /// An entry for each of their values.
    values: Vector<'py>,
    lower: Vector<'py>,
    upper: Vector<'py>,
    terms: Vec<ExportedTerm<'py>>,
}

/// Consecutive residual blocks with one binding and one loss.
#[derive(IntoPyObject, FromPyObject)]
#[pyo3(from_item_all)]
struct ExportedTerm<'py> {
    binding: Bound<'py, PyAny>,
    loss: Option<Bound<'py, PyAny>>,
    /// For one residual block after another: the positions of its parameter blocks, and its data.
    positions: Vector<'py, usize>,
    data: Vector<'py>,
}

impl State {
    /// The values of all blocks, in the order of adding.
    pub fn values(&self) -> piazzi::Result<Vec<f64>> {
        self.values_of(&self.problem.parameter_blocks())
    }

    fn values_of(&self, ids: &[ParameterBlockId]) -> piazzi::Result<Vec<f64>> {
        let blocks = ids.iter().map(|&id| self.problem.values(id));
        Ok(blocks.collect::<piazzi::Result<Vec<_>>>()?.concat())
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

    pub fn export<'py>(&mut self, py: Python<'py>) -> PyResult<Exported<'py>> {
        self.load_start(py)?;
        self.export_blocks(py, &self.problem.parameter_blocks(), &self.problem.residual_blocks())
    }

    /// The parts in up to `count` pieces, each with the places of its values among [`State::values`].
    pub fn export_pieces<'py>(
        &mut self,
        py: Python<'py>,
        partition: &Partition,
        count: usize,
    ) -> PyResult<Vec<(Vector<'py, usize>, Exported<'py>)>> {
        self.load_start(py)?;
        let mut places_of = FxHashMap::default();
        let mut end = 0;
        for id in self.problem.parameter_blocks() {
            let start = end;
            end += self.problem.parameter_block_size(id).or_raise()?;
            places_of.insert(id, start..end);
        }
        let export = |piece: ProblemPiece| {
            let places = piece.parameter_blocks.iter().flat_map(|id| places_of[id].clone());
            let exported =
                self.export_blocks(py, &piece.parameter_blocks, &piece.residual_blocks)?;
            Ok((Vec::from_iter(places).into_pyarray(py), exported))
        };
        self.problem.pieces(partition, count).or_raise()?.into_iter().map(export).collect()
    }

    fn export_blocks<'py>(
        &self,
        py: Python<'py>,
        ids: &[ParameterBlockId],
        residual_blocks: &[ResidualBlockId],
    ) -> PyResult<Exported<'py>> {
        let problem = &self.problem;
        let position_of: FxHashMap<_, usize> = ids.iter().copied().zip(0..).collect();
        let mut terms = Vec::new();
        let first_of = |id| self.terms.of(py, id).map(|term| term.first);
        for members in residual_blocks.chunk_by(|&a, &b| first_of(a) == first_of(b)) {
            let Some(Term { binding, loss, .. }) = self.terms.of(py, members[0]) else { continue };
            let mut positions = Vec::new();
            let mut data = Vec::new();
            for &id in members {
                let blocks = problem.parameter_blocks_for_residual_block(id).or_raise()?;
                positions.extend(blocks.iter().map(|block| position_of[block]));
                problem.append_data(id, &mut data).or_raise()?;
            }
            terms.push(ExportedTerm {
                binding,
                loss,
                positions: positions.into_pyarray(py),
                data: data.into_pyarray(py),
            });
        }
        let (lower, upper) = self.bounds(ids).or_raise()?;
        let sizes = ids.iter().map(|&id| problem.parameter_block_size(id));
        let is_constant = ids.iter().map(|&id| problem.is_parameter_block_constant(id));
        let manifold = |id| self.manifolds.get(id).map(|manifold| manifold.bind(py).clone());
        Ok(Exported {
            sizes: sizes.collect::<piazzi::Result<_>>().or_raise()?,
            is_constant: is_constant.collect::<piazzi::Result<_>>().or_raise()?,
            manifolds: ids.iter().map(manifold).collect(),
            values: self.values_of(ids).or_raise()?.into_pyarray(py),
            lower: lower.into_pyarray(py),
            upper: upper.into_pyarray(py),
            terms,
        })
    }

    /// A problem with no arrays behind it. The caller keeps `exported` alive while it is used.
    pub fn restore(exported: Exported) -> PyResult<Self> {
        let mut state = Self::default();
        let mut ids = Vec::new();
        let values = exported.values.to_vec()?;
        let mut values = &values[..];
        let blocks = exported.sizes.iter().zip(exported.is_constant).zip(&exported.manifolds);
        for ((&size, is_constant), manifold) in blocks {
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
        state.set_bounds(&ids, &exported.lower.to_vec()?, &exported.upper.to_vec()?).or_raise()?;
        for ExportedTerm { binding, loss, positions, data } in exported.terms {
            let cost = native_cost(&binding)?;
            let positions = positions.to_vec()?;
            let arity = cost.shape().parameter_block_sizes.len();
            let columns: Vec<Vec<usize>> = (0..arity)
                .map(|k| positions.iter().skip(k).step_by(arity).copied().collect())
                .collect();
            let blocks: Vec<_> = columns.iter().map(|index| Blocks::Indexed(&ids, index)).collect();
            let loss = native_loss(loss.as_ref())?;
            state
                .problem
                .add_residual_blocks(&cost, loss, &blocks, data.readonly().as_slice()?)
                .or_raise()?;
        }
        Ok(state)
    }
}
