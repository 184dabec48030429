//! Steps that respect bounds.
//!
//! Projecting a step onto the box can spoil it: the other coordinates still count on a move that was
//! cut short. Here a feasible step moves toward the unconstrained one along its projection, as far as
//! the model falls. The coordinates that then lie on a bound are held there and the rest are solved for
//! again, until the held ones are exactly those that press outward. The model never rises, so this
//! cannot cycle (Moré and Toraldo, 1991).

use super::strategy::{Proposal, Slope, Strategy};
use crate::minimize::objective::Objective;
use crate::program::Bounds;
use piazzi_base::error::Result;
use piazzi_base::vectors::add_scaled;

#[derive(Default)]
pub(crate) struct ActiveSet {
    /// For each coordinate, the step that it is held to.
    held: Vec<Option<f64>>,
    shift: Vec<f64>,
    gradient: Vec<f64>,
    scale: Vec<f64>,
    /// The feasible step so far, the step that the held coordinates call for, and one between them.
    current: Vec<f64>,
    trial: Vec<f64>,
    between: Vec<f64>,
    product: Vec<f64>,
}

fn is_within(objective: &Objective, step: &[f64], [low, high]: &Bounds) -> bool {
    let limits = low.iter().zip(high);
    let is_inside = |all, (step, (low, high))| all & (low <= step) & (step <= high);
    objective.all(step.iter().zip(limits).fold(true, is_inside))
}

impl ActiveSet {
    /// Sets `step` to the strategy's step within `low <= step <= high`.
    pub fn propose(
        &mut self,
        strategy: &mut dyn Strategy,
        objective: &mut Objective,
        slope: Slope,
        limits @ [low, high]: &Bounds,
        step: &mut [f64],
    ) -> Result<Option<Proposal>> {
        let n = step.len();
        let g = slope.gradient;
        // Each round is a factorization. The next iteration carries on where these leave off.
        let size = objective.sum(n as f64) as usize;
        let max_rounds = if size <= 300 { 20 + 3 * size } else { 20 };
        self.held.clear();
        self.held.extend(g.iter().zip(low.iter().zip(high)).map(|(&g, (&low, &high))| {
            (((low >= 0.0) & (g > 0.0)) | ((high <= 0.0) & (g < 0.0)) | (low >= high))
                .then_some(0.0)
        }));
        if self.current.len() != n {
            let Self { shift, gradient, scale, current, trial, between, product, .. } = self;
            for vector in [shift, gradient, scale, current, trial, between, product] {
                vector.resize(n, 0.0);
            }
        }
        let (_, damping) = strategy.next_step();
        let mut best = 0.0;
        let mut value = 0.0;
        let mut linear_iterations = 0;
        for round in 0..max_rounds {
            let Some(proposal) = self.solve_for_the_free(strategy, objective, slope)? else {
                return Ok(None);
            };
            linear_iterations += proposal.linear_iterations;
            if round == 0 {
                let is_free = objective.all(self.held.iter().all(Option::is_none));
                if is_free && proposal.decrease > 0.0 && is_within(objective, &self.trial, limits) {
                    step.copy_from_slice(&self.trial);
                    return Ok(Some(proposal));
                }
                self.current.fill(0.0);
            }

            let (decrease, is_blocked) =
                self.advance(objective, slope, damping, limits, &mut value)?;
            let is_final = !is_blocked && !objective.any(self.release(slope, damping, limits));
            if decrease > best || (is_final && decrease > 0.0) {
                best = decrease;
                step.copy_from_slice(&self.current);
            }
            if is_final {
                break;
            }
        }
        if best <= 0.0 {
            // The projected gradient always leads down.
            let damping = 1.0 + damping;
            (0..n).for_each(|i| {
                step[i] = if g[i] == 0.0 {
                    0.0
                } else {
                    (-g[i] / (slope.metric[i] * damping)).clamp(low[i], high[i])
                }
            });
            let descent = -objective.dot(g, step);
            let curvature = objective.function.normal_product(step, &mut self.product)?;
            let length = (descent / curvature).min(1.0);
            step.iter_mut().for_each(|step| *step *= length);
            best = length * (descent - length * curvature / 2.0);
        }
        Ok(Some(Proposal { decrease: best, linear_iterations, size: None }))
    }

    /// Moves `current` toward `trial`, and holds the coordinates that it takes to a bound. `value` is
    /// the damped model there. Returns the undamped decrease, and whether a bound was in the way.
    fn advance(
        &mut self,
        objective: &mut Objective,
        slope: Slope,
        damping: f64,
        limits @ [low, high]: &Bounds,
        value: &mut f64,
    ) -> Result<(f64, bool)> {
        let Self { current, trial, between, product, held, .. } = self;
        let mut decrease_at = |objective: &mut Objective, step: &[f64]| -> Result<(f64, f64)> {
            let decrease = -objective.dot(slope.gradient, step)
                - objective.function.normal_product(step, product)? / 2.0;
            Ok((decrease, damping * slope.inner(objective, step, step) / 2.0 - decrease))
        };
        if is_within(objective, trial, limits) {
            let decrease;
            (decrease, *value) = decrease_at(objective, trial)?;
            std::mem::swap(current, trial);
            return Ok((decrease, false));
        }
        let bound = |i: usize| trial[i].clamp(low[i], high[i]);
        let reach = |i: usize| match bound(i) == trial[i] {
            true => f64::INFINITY,
            false => (bound(i) - current[i]) / (trial[i] - current[i]),
        };
        // Up to the first bound the model is sure to fall.
        let first = -objective.max(-(0..trial.len()).map(reach).fold(f64::INFINITY, f64::min));
        let mut length = 1.0;
        loop {
            for (i, between) in between.iter_mut().enumerate() {
                let free = current[i] + length * (trial[i] - current[i]);
                *between = if length == 1.0 || length >= reach(i) {
                    bound(i)
                } else {
                    free.clamp(low[i], high[i])
                };
            }
            let (decrease, damped) = decrease_at(objective, between)?;
            if damped < *value || length <= first {
                (0..held.len())
                    .filter(|&i| length >= reach(i))
                    .for_each(|i| held[i] = Some(bound(i)));
                *value = damped;
                std::mem::swap(current, between);
                return Ok((decrease, first <= 1.0));
            }
            length = if length < 0.01 { first } else { (length / 4.0).max(first) };
        }
    }

    /// Lets go of the coordinates that the model's gradient pulls back inside, if there are any.
    fn release(&mut self, slope: Slope, damping: f64, [low, high]: &Bounds) -> bool {
        let mut has_released = false;
        for (i, (held, &step)) in self.held.iter_mut().zip(&self.current).enumerate() {
            if held.is_none() {
                continue;
            }
            let pull = -(slope.gradient[i] + self.product[i] + damping * slope.metric[i] * step);
            let room = if pull > 0.0 { high[i] - step } else { step - low[i] };
            if room > 0.0 && pull.abs() > 1e-12 * slope.gradient[i].abs() {
                *held = None;
                has_released = true;
            }
        }
        has_released
    }

    /// Sets `trial` to the held steps, and the strategy's step for the other coordinates.
    fn solve_for_the_free(
        &mut self,
        strategy: &mut dyn Strategy,
        objective: &mut Objective,
        slope: Slope,
    ) -> Result<Option<Proposal>> {
        strategy.forget_slope();
        if objective.all(self.held.iter().all(Option::is_none)) {
            return strategy.propose(objective, slope, &mut self.trial);
        }
        self.shift
            .iter_mut()
            .zip(&self.held)
            .for_each(|(shift, held)| *shift = held.unwrap_or(0.0));
        self.gradient.copy_from_slice(slope.gradient);
        let is_shifted = objective.any(self.shift.iter().any(|&shift| shift != 0.0));
        if is_shifted {
            objective.function.normal_product(&self.shift, &mut self.product)?;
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
        let proposal = strategy.propose(objective, reduced, &mut self.trial)?;
        if is_shifted {
            add_scaled(&mut self.trial, 1.0, &self.shift);
        }
        Ok(proposal)
    }
}
