//! Replaces parameter blocks and their residual blocks by a prior on their neighbours.

use super::edit::Problem;
use super::free_motions::LinearRows;
use super::sample::SampleRequest;
use crate::modelling::{Correction, Cost, Origin, Prior};
use nalgebra::DMatrix;
use piazzi_base::error::Result;
use piazzi_base::id::{ParameterBlockId, ResidualBlockId};
use piazzi_base::vectors::dot;
use piazzi_linear::{BlockRows, Marginal, marginalize};
use rustc_hash::FxHashMap;

/// The least singular value, among columns of length 1, that is information and not the error of exact and of
/// numeric derivatives.
const EXACT_RESOLUTION: f64 = 1e-10;
const NUMERIC_RESOLUTION: f64 = 1e-7;

/// Far from the origin, rounding passes for this much information along a gauge. A prior that is stronger in all
/// directions has no symmetry.
const WEAK_DIRECTION: f64 = 1e-6;

/// How [`Problem::marginalize`] linearizes.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MarginalizeOptions {
    /// Whether a block that is in a prior already keeps that prior's linearization point for its Jacobians.
    /// Then directions that the measurements cannot see gain no information (Huang, Mourikis and
    /// Roumeliotis, 2008). The default is to do so if one of those priors leaves a direction undetermined, other
    /// than a rigid motion of the world.
    pub first_estimate_jacobians: Option<bool>,
}

/// The variable blocks of some residual blocks, in the order of the columns.
#[derive(Default)]
struct Columns {
    slots: Vec<u32>,
    places: FxHashMap<u32, usize>,
}

impl Problem {
    /// Removes parameter blocks and the residual blocks that use them, and adds a prior that says about their
    /// neighbours what those did, to first order at the current values. Returns the prior, unless nothing is
    /// left to say.
    ///
    /// Losses keep the weights that they have now. Constant blocks keep their present values, and are no part
    /// of the prior. Bounds play no part.
    ///
    /// ```
    /// use piazzi::{Cost, Problem};
    ///
    /// let mut problem = Problem::new();
    /// let [a, b] = [problem.add_parameter_block(&[0.0])?, problem.add_parameter_block(&[0.0])?];
    /// problem.add_residual_block(&Cost::normal_prior(&[1.0], &[2.0])?, None, &[a], &[])?;
    /// let step = Cost::autodiff(&[1, 1], 0, |x, _| Ok(vec![x[1][0] - x[0][0] - 1.0]))?;
    /// problem.add_residual_block(&step, None, &[a, b], &[])?;
    /// problem.marginalize(&[a], &Default::default())?;
    /// piazzi::solve(&mut problem, &Default::default())?;
    /// assert!((problem.values(b)?[0] - 3.0).abs() < 1e-8);
    /// # Ok::<(), piazzi::Error>(())
    /// ```
    pub fn marginalize(
        &mut self,
        blocks: &[ParameterBlockId],
        options: &MarginalizeOptions,
    ) -> Result<Option<ResidualBlockId>> {
        let prior = self.marginal_prior(blocks, options)?;
        let added = prior
            .map(|(cost, neighbours)| self.add_residual_block(&cost, None, &neighbours, &[]))
            .transpose()?;
        for &block in blocks {
            if self.has_parameter_block(block) {
                self.remove_parameter_block(block)?;
            }
        }
        Ok(added)
    }

    /// For the Python bindings: the prior of [`Problem::marginalize`] and its blocks, with nothing changed.
    #[doc(hidden)]
    pub fn marginal_prior(
        &self,
        blocks: &[ParameterBlockId],
        options: &MarginalizeOptions,
    ) -> Result<Option<(Cost, Vec<ParameterBlockId>)>> {
        let mut users = Vec::new();
        let mut columns = Columns::default();
        for &block in blocks {
            users.extend(self.residual_blocks_for_parameter_block(block)?);
            self.add_column(&mut columns, block.index);
        }
        users.sort_unstable();
        users.dedup();
        let num_eliminated = columns.slots.len();
        let mut is_exact = true;
        for &user in &users {
            let (group, member) = self.residuals.get(user)?;
            group.blocks_of(member).iter().for_each(|&slot| self.add_column(&mut columns, slot));
            is_exact &= group.run_of(member).cost.is_exact();
        }
        if columns.slots.len() == num_eliminated {
            return Ok(None);
        }

        let mut origins = self.origins(&columns.slots, options)?;
        let rows = self.linear_rows(&users, &columns, &origins)?;
        let sizes: Vec<usize> = origins.iter().map(Origin::tangent_size).collect();
        let resolution = if is_exact { EXACT_RESOLUTION } else { NUMERIC_RESOLUTION };
        let Marginal { root, offset, weakest } =
            marginalize(rows, &sizes, num_eliminated, resolution)?;
        if offset.is_empty() {
            return Ok(None);
        }
        let mut symmetry = None;
        if weakest < WEAK_DIRECTION {
            let rows = &self.linear_rows(&users, &columns, &origins)?;
            let model = LinearRows {
                users: &users,
                rows,
                slots: &columns.slots,
                origins: &origins,
                resolution,
            };
            symmetry = self.free_motions(&model, num_eliminated)?;
        }
        let prior = Prior { root, offset, origins: origins.split_off(num_eliminated), symmetry };
        // A manifold that cannot measure steps must fail now, and not in the next solve.
        let cost = Cost::from_prior(prior)?;
        let neighbours: Vec<_> =
            columns.slots[num_eliminated..].iter().map(|&slot| self.parameters.id(slot)).collect();
        if !cost.is_exact() {
            cost.evaluate(
                &neighbours.iter().map(|&id| self.values(id)).collect::<Result<Vec<_>>>()?,
                &[],
            )?;
        }
        Ok(Some((cost, neighbours)))
    }

    fn add_column(&self, columns: &mut Columns, slot: u32) {
        if !self.parameters.blocks[slot as usize].is_constant()
            && !columns.places.contains_key(&slot)
        {
            columns.places.insert(slot, columns.slots.len());
            columns.slots.push(slot);
        }
    }

    /// The linearization point of each slot.
    fn origins(&self, slots: &[u32], options: &MarginalizeOptions) -> Result<Vec<Origin>> {
        let mut first_estimates = vec![None; slots.len()];
        let mut has_null_space = false;
        for (first, &slot) in first_estimates.iter_mut().zip(slots) {
            for user in self.residuals.users_of(slot) {
                let (group, member) = self.residuals.get(user)?;
                let cost = &group.run_of(member).cost;
                let Some(prior) = cost.prior() else { continue };
                has_null_space |= cost.needs_first_estimates();
                let argument =
                    group.blocks_of(member).iter().take_while(|&&other| other != slot).count();
                first.get_or_insert(&prior.origins[argument].point);
            }
        }
        let keeps_first = options.first_estimate_jacobians.unwrap_or(has_null_space);
        let origin = |(&slot, first): (&u32, Option<&Vec<f64>>)| {
            let block = &self.parameters.blocks[slot as usize];
            let mut point = self.parameters.values[block.range()].to_vec();
            block.manifold.iter().for_each(|manifold| manifold.project_start(&mut point));
            Origin {
                point: first.filter(|_| keeps_first).cloned().unwrap_or(point),
                manifold: block.manifold.clone(),
            }
        };
        Ok(slots.iter().zip(first_estimates).map(origin).collect())
    }

    /// The linear model of each of `users` in the steps from the `origins`. Its slope is that at the origins,
    /// and at the current values it has the true residuals.
    fn linear_rows(
        &self,
        users: &[ResidualBlockId],
        columns: &Columns,
        origins: &[Origin],
    ) -> Result<Vec<BlockRows>> {
        let mut steps = Vec::new();
        for (origin, &slot) in origins.iter().zip(&columns.slots) {
            let values = &self.parameters.values[self.parameters.blocks[slot as usize].range()];
            steps.push(if values == origin.point {
                vec![0.0; origin.tangent_size()]
            } else {
                origin.step_to(values)?
            });
        }
        let mut residuals = vec![Vec::new(); users.len()];
        self.announce_evaluation(true, true)?;
        self.sample(
            SampleRequest { blocks: users, apply_loss: false, linearize_at: None },
            |sample| {
                residuals[sample.index] = sample.residuals.to_vec();
                Ok(())
            },
        )?;

        let mut all = Vec::new();
        let origin_of = |slot: u32| &origins[columns.places[&slot]].point[..];
        self.sample(
            SampleRequest { blocks: users, apply_loss: false, linearize_at: Some(&origin_of) },
            |sample| {
                let (group, member) = self.residuals.get(users[sample.index])?;
                let blocks: Vec<usize> = group
                    .blocks_of(member)
                    .iter()
                    .filter_map(|slot| columns.places.get(slot))
                    .copied()
                    .collect();
                let residuals = &mut residuals[sample.index];
                let mut jacobian: Vec<f64> =
                    sample.cells.flat_map(|cell| cell.values).copied().collect();
                if let Some(loss) = &group.run_of(member).loss {
                    let square = dot(residuals, residuals);
                    let correction = Correction::from_derivatives(
                        Correction::evaluate(loss.as_ref(), square)?,
                        square,
                    );
                    correction.apply(residuals, &mut jacobian, sample.cells.map(|cell| cell.width));
                }
                let height = residuals.len();
                let mut entries = Vec::new();
                let mut rest = &jacobian[..];
                for step in blocks.iter().map(|&block| &steps[block]) {
                    let cell = rest.split_off(..height * step.len()).unwrap_or_default();
                    residuals
                        .iter_mut()
                        .zip(cell.chunks(step.len()))
                        .for_each(|(residual, row)| *residual -= dot(row, step));
                    (0..step.len())
                        .for_each(|j| entries.extend(cell[j..].iter().step_by(step.len())));
                }
                entries.extend_from_slice(residuals);
                all.push(BlockRows {
                    blocks,
                    matrix: DMatrix::from_vec(height, entries.len() / height, entries),
                });
                Ok(())
            },
        )?;
        Ok(all)
    }
}
