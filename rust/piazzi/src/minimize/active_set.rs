//! Steps that respect bounds.
//!
//! Projecting a step onto the box can spoil it: the other coordinates still count on a move that was
//! cut short. Here a coordinate that would leave the box is held on its bound and the rest are solved
//! for again, until the held ones are exactly those that press outward.

use super::model::{Model, Proposal, Slope, Strategy};
use crate::error::Result;
use crate::program::Bounds;
use crate::runtime::simd::{add_scaled, dot};

#[derive(Default)]
pub(super) struct ActiveSet {
    /// For each coordinate, the step that it is held to.
    held: Vec<Option<f64>>,
    shift: Vec<f64>,
    gradient: Vec<f64>,
    scale: Vec<f64>,
    trial: Vec<f64>,
    product: Vec<f64>,
}

impl ActiveSet {
    /// Sets `step` to the strategy's step within `low <= step <= high`.
    pub fn propose(
        &mut self,
        strategy: &mut impl Strategy,
        model: &mut impl Model,
        slope: Slope,
        [low, high]: &Bounds,
        step: &mut [f64],
    ) -> Result<Option<Proposal>> {
        /// Each round is a factorization. The next iteration carries on where these leave off.
        const MAX_ROUNDS: usize = 12;
        let (n, g) = (step.len(), slope.gradient);
        self.held.clear();
        self.held.extend((0..n).map(|i| {
            ((low[i] >= 0.0 && g[i] > 0.0) || (high[i] <= 0.0 && g[i] < 0.0) || low[i] >= high[i])
                .then_some(0.0)
        }));
        for vector in [
            &mut self.shift,
            &mut self.gradient,
            &mut self.scale,
            &mut self.trial,
            &mut self.product,
        ] {
            vector.resize(n, 0.0);
        }
        let (mut best, mut linear_iterations) =
            (Proposal { decrease: 0.0, restraint: 1.0, linear_iterations: 0 }, 0);
        for _ in 0..MAX_ROUNDS {
            let Some(proposal) = self.solve_for_the_free(strategy, model, slope)? else {
                return Ok(None);
            };
            linear_iterations += proposal.linear_iterations;
            let mut changed = false;
            for (i, trial) in self
                .trial
                .iter_mut()
                .enumerate()
                .filter(|(i, trial)| **trial < low[*i] || **trial > high[*i])
            {
                *trial = trial.clamp(low[i], high[i]);
                (self.held[i], changed) = (Some(*trial), true);
            }
            let decrease =
                -dot(g, &self.trial) - model.normal_product(&self.trial, &mut self.product)? / 2.0;
            if !changed {
                // Let go of those that the model's gradient pulls back inside.
                for i in 0..n {
                    let pull = -(g[i]
                        + self.product[i]
                        + strategy.damping_factor() * slope.metric[i] * self.trial[i]);
                    let room =
                        if pull > 0.0 { high[i] - self.trial[i] } else { self.trial[i] - low[i] };
                    if self.held[i].is_some() && room > 0.0 && pull.abs() > 1e-12 * g[i].abs() {
                        (self.held[i], changed) = (None, true);
                    }
                }
            }
            if decrease > best.decrease || (!changed && decrease > 0.0) {
                let restraint = if changed {
                    1.0
                } else {
                    proposal.restraint.min(1.0) * (proposal.decrease / decrease).min(1.0)
                };
                best = Proposal {
                    decrease,
                    restraint: if restraint.is_nan() { 0.0 } else { restraint },
                    linear_iterations,
                };
                step.copy_from_slice(&self.trial);
            }
            if !changed {
                break;
            }
        }
        if best.decrease <= 0.0 {
            // The projected gradient always leads down.
            let damping = 1.0 + strategy.damping_factor();
            (0..n).for_each(|i| {
                step[i] = if g[i] == 0.0 {
                    0.0
                } else {
                    (-g[i] / (slope.metric[i] * damping)).clamp(low[i], high[i])
                }
            });
            let (descent, curvature) =
                (-dot(g, step), model.normal_product(step, &mut self.product)?);
            let length = (descent / curvature).min(1.0);
            step.iter_mut().for_each(|step| *step *= length);
            best.decrease = length * (descent - length * curvature / 2.0);
        }
        Ok(Some(Proposal { linear_iterations, ..best }))
    }

    /// Sets `trial` to the held steps, and the strategy's step for the other coordinates.
    fn solve_for_the_free(
        &mut self,
        strategy: &mut impl Strategy,
        model: &mut impl Model,
        slope: Slope,
    ) -> Result<Option<Proposal>> {
        self.shift
            .iter_mut()
            .zip(&self.held)
            .for_each(|(shift, held)| *shift = held.unwrap_or(0.0));
        self.gradient.copy_from_slice(slope.gradient);
        let is_shifted = self.shift.iter().any(|&shift| shift != 0.0);
        if is_shifted {
            model.normal_product(&self.shift, &mut self.product)?;
            add_scaled(&mut self.gradient, 1.0, &self.product);
        }
        for (i, held) in self.held.iter().enumerate() {
            (self.gradient[i], self.scale[i]) =
                if held.is_some() { (0.0, 0.0) } else { (self.gradient[i], slope.scale[i]) };
        }
        let reduced = Slope {
            gradient: &self.gradient,
            shift: is_shifted.then_some(&self.shift),
            scale: &self.scale,
            ..slope
        };
        let proposal = strategy.propose(model, reduced, true, &mut self.trial)?;
        add_scaled(&mut self.trial, 1.0, &self.shift);
        Ok(proposal)
    }
}
