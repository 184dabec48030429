//! The covariance of functions of the parameters, `G Σ Gᵀ` for their Jacobian `G`.

use super::inverse::{BlockPair, MOST_CANCELLATION, SparseRow, sparse_dot};
use super::queries::{Covariance, KnownBlock, Status};
use crate::modelling::{Cost, to_tangent};
use piazzi_base::error::{Result, require};
use piazzi_base::id::ParameterBlockId;
use piazzi_base::interrupt::poll;
use piazzi_base::memory::{reserve, zeroed_vec};
use piazzi_base::threads::Team;
use piazzi_base::vectors::dot;

/// Functions of the parameters, with their uncertainty to first order.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Propagated {
    /// The number of values that the function returns.
    pub num_outputs: usize,
    /// The values of one row of arguments after another. They are NaN where it cannot be evaluated.
    pub value: Vec<f64>,
    /// For each row, the row-major covariance of its values. It is infinite for one that is not determined.
    pub covariance: Vec<f64>,
}

impl Propagated {
    /// The square roots of the variances, laid out like the values.
    pub fn standard_errors(&self) -> Vec<f64> {
        let matrices = self.covariance.chunks(self.num_outputs.pow(2).max(1));
        matrices
            .flat_map(|matrix| matrix.iter().step_by(self.num_outputs + 1))
            .map(|variance| variance.sqrt())
            .collect()
    }

    /// Appends the function's values at one row of arguments, and to `slopes` its row-major Jacobian by all.
    pub(crate) fn evaluate(
        &mut self,
        function: &Cost,
        arguments: &[&[f64]],
        data: &[f64],
        slopes: &mut Vec<f64>,
    ) -> Result<()> {
        poll()?;
        let shape = function.shape();
        self.num_outputs = shape.num_residuals;
        let len = shape.num_residuals * shape.num_parameters();
        reserve(slopes, len, "the derivatives of the function")?;
        let Some(found) = function.evaluate(arguments, data)? else {
            self.value.resize(self.value.len() + shape.num_residuals, f64::NAN);
            slopes.resize(slopes.len() + len, f64::NAN);
            return Ok(());
        };
        self.value.extend(found.residuals);
        for output in 0..shape.num_residuals {
            for (jacobian, &size) in found.jacobians.iter().zip(&shape.parameter_block_sizes) {
                slopes.extend(&jacobian[output * size..][..size]);
            }
        }
        Ok(())
    }
}

/// Makes the row and the column of each output that is not determined infinite.
pub(crate) fn mark_undetermined(covariance: &mut [f64], is_determined: &[bool]) {
    for (row, &own) in covariance.chunks_mut(is_determined.len()).zip(is_determined) {
        let entries = row.iter_mut().zip(is_determined);
        entries
            .filter(|(_, other)| !(own && **other))
            .for_each(|(entry, _)| *entry = f64::INFINITY);
    }
}

fn columns_of(blocks: &[KnownBlock]) -> impl Iterator<Item = usize> + Clone {
    blocks.iter().filter_map(|block| block.status.column())
}

/// Each pair of `items` once, with each item also paired with itself.
fn pairs_of<T: Copy>(items: impl Iterator<Item = T> + Clone) -> impl Iterator<Item = [T; 2]> {
    items
        .clone()
        .enumerate()
        .flat_map(move |(k, first)| items.clone().skip(k).map(move |second| [first, second]))
}

impl Covariance {
    /// A function of some blocks, at the values that this covariance was computed at, with its uncertainty.
    ///
    /// `blocks` and `data` hold the arguments of one row after another. A quantity that the residuals determine
    /// has a finite variance, even if it takes a block that is [unconstrained](Covariance::unconstrained).
    ///
    /// ```
    /// use piazzi::{Cost, Covariance, Problem};
    ///
    /// let mut problem = Problem::new();
    /// let sides = problem.add_parameter_block(&[3.0, 4.0])?;
    /// problem.add_residual_block(&Cost::normal_prior(&[1.0, 0.0, 0.0, 1.0], &[3.0, 4.0])?, None, &[sides], &[])?;
    /// let area = Cost::autodiff(&[2], 0, |x, _| Ok(vec![x[0][0] * x[0][1]]))?;
    /// let found = Covariance::new(&problem, &Default::default())?.propagate(&area, &[sides], &[])?;
    /// assert!((found.standard_errors()[0] - 5.0).abs() < 1e-12);
    /// # Ok::<(), piazzi::Error>(())
    /// ```
    pub fn propagate(
        &self,
        function: &Cost,
        blocks: &[ParameterBlockId],
        data: &[f64],
    ) -> Result<Propagated> {
        let shape = function.shape();
        let arity = shape.parameter_block_sizes.len();
        require!(
            blocks.len().is_multiple_of(arity)
                && data.len() == blocks.len() / arity * shape.data_size,
            "the function takes {arity} blocks and {} values of data, but there are {} and {}",
            shape.data_size,
            blocks.len(),
            data.len()
        );
        let mut found = Propagated { num_outputs: shape.num_residuals, ..Propagated::default() };
        let mut slopes = Vec::new();
        for (row, ids) in blocks.chunks(arity).enumerate() {
            let arguments = ids.iter().map(|&id| self.values(id)).collect::<Result<Vec<_>>>()?;
            found.evaluate(
                function,
                &arguments,
                &data[row * shape.data_size..][..shape.data_size],
                &mut slopes,
            )?;
        }
        found.covariance = self.of_linear_functions(blocks, arity, shape.num_residuals, &slopes)?;
        Ok(found)
    }

    /// For the Python bindings: the covariances of [`Covariance::propagate`], given the row-major Jacobians.
    #[doc(hidden)]
    pub fn of_linear_functions(
        &self,
        blocks: &[ParameterBlockId],
        arity: usize,
        num_outputs: usize,
        mut slopes: &[f64],
    ) -> Result<Vec<f64>> {
        let blocks = self.find_all(blocks)?;
        let width =
            |blocks: &[KnownBlock]| blocks.iter().map(|block| block.ambient_size).sum::<usize>();
        require!(
            arity > 0 && num_outputs > 0 && slopes.len() == num_outputs * width(&blocks),
            "the derivatives do not fit the blocks"
        );
        let mut pairs: Vec<BlockPair> = Vec::new();
        reserve(&mut pairs, blocks.len() * (arity + 1) / 2, "the pairs of blocks")?;
        blocks.chunks(arity).for_each(|row| pairs.extend(pairs_of(columns_of(row))));
        let all = self.inverse.blocks(&Team::new(self.threads), self.jacobian(), &pairs)?;
        let mut entries = &all[..];
        let len = num_outputs.saturating_mul(num_outputs);
        let mut covariances = zeroed_vec(
            len.saturating_mul(blocks.len() / arity),
            "the covariance of the function's values",
        )?;
        for (row, covariance) in blocks.chunks(arity).zip(covariances.chunks_mut(len)) {
            poll()?;
            let own = slopes.split_off(..num_outputs * width(row)).unwrap_or_default();
            let mut is_determined = vec![true; num_outputs];
            let gradients = self.internal_gradients(row, own, &mut is_determined);
            let mut largest_terms = vec![0.0f64; num_outputs];
            for [a, b] in pairs_of(0..gradients.len()) {
                let [height, width] = [a, b].map(|k| gradients[k].len() / num_outputs);
                let block = entries.split_off(..height * width).unwrap_or_default();
                let mut product = vec![0.0; num_outputs * width];
                to_tangent(&gradients[a], block, &mut product, num_outputs);
                let weight = if a == b { 0.5 } else { 1.0 };
                for (i, left) in product.chunks(width).enumerate() {
                    for (j, right) in gradients[b].chunks(width).enumerate() {
                        let entry = weight * dot(left, right);
                        covariance[i * num_outputs + j] += entry;
                        covariance[j * num_outputs + i] += entry;
                        if i == j {
                            largest_terms[i] = largest_terms[i].max(entry.abs());
                        }
                    }
                }
            }
            let rows = self.sparse_rows(row, &gradients, num_outputs);
            for i in (0..num_outputs).filter(|&i| is_determined[i]) {
                if largest_terms[i] > MOST_CANCELLATION * covariance[i * num_outputs + i] {
                    let product = self.inverse.times(self.jacobian(), &rows[i])?;
                    for (j, other) in rows.iter().enumerate() {
                        covariance[i * num_outputs + j] = sparse_dot(other, &product);
                        covariance[j * num_outputs + i] = covariance[i * num_outputs + j];
                    }
                }
            }
            self.change.apply_to_functions(&rows, covariance);
            mark_undetermined(covariance, &is_determined);
        }
        Ok(covariances)
    }

    /// The gradient of each output, from the Jacobians by those of `blocks` that have a column.
    fn sparse_rows(
        &self,
        blocks: &[KnownBlock],
        jacobians: &[Vec<f64>],
        num_outputs: usize,
    ) -> Vec<SparseRow> {
        let mut rows = vec![SparseRow::new(); num_outputs];
        for (column, jacobian) in columns_of(blocks).zip(jacobians) {
            let unknowns = self.program.structure.column_range(column);
            for (row, entries) in rows.iter_mut().zip(jacobian.chunks(unknowns.len())) {
                row.extend(unknowns.clone().zip(entries.iter().copied()));
            }
        }
        rows
    }

    /// The row-major Jacobian by each block that has a column, in the coordinates of the inverse.
    fn internal_gradients(
        &self,
        blocks: &[KnownBlock],
        slopes: &[f64],
        is_determined: &mut [bool],
    ) -> Vec<Vec<f64>> {
        let mut gradients = Vec::new();
        let mut start = 0;
        for block in blocks {
            let rows = slopes.chunks(slopes.len() / is_determined.len());
            let rows = rows.map(|row| &row[start..][..block.ambient_size]);
            let mut gradient = vec![0.0; is_determined.len() * block.tangent_size];
            let targets = gradient.chunks_mut(block.tangent_size.max(1)).zip(&mut *is_determined);
            for (row, (target, is_determined)) in rows.zip(targets) {
                match block.status {
                    Status::Constant => {}
                    Status::Unused => *is_determined &= row.iter().all(|&slope| slope == 0.0),
                    Status::Column(column) => {
                        match self.plus_jacobian(column) {
                            Some(lift) => to_tangent(row, lift, target, 1),
                            None => target.copy_from_slice(row),
                        }
                        *is_determined &= self.transform_gradient(column, target);
                    }
                }
            }
            gradients.extend(block.status.column().map(|_| gradient));
            start += block.ambient_size;
        }
        gradients
    }
}
