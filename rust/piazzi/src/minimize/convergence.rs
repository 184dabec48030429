//! When a trust-region solve has converged.
//!
//! Each of Ceres's three tests must hold as Ceres states it, and also in a form that no change of
//! units can affect. The scale-free measure of the gradient is the *cosine* between the residuals and
//! a Jacobian column. Its square is the fraction of the cost that moving that one parameter would
//! remove. A short step counts only if the model made it short, not the trust region.

use super::iterate::Iterate;
use super::model::{Model, Proposal};
use super::options::SolverOptions;
use super::stop::Stop;
use crate::error::Result;
use crate::runtime::simd::norm;

/// A step below this share of the parameters is judged by its gain alone.
pub(super) const LEAST_TRAVEL: f64 = 1e-4;

/// A step and what became of it.
pub(super) struct Trial {
    pub proposal: Proposal,
    /// The distance moved in ambient space.
    pub distance: f64,
    /// The actual decrease, which is NaN if the candidate could not be evaluated.
    pub decrease: f64,
    pub is_accepted: bool,
    /// Whether it was too short to be judged.
    pub is_unresolved: bool,
    /// Whether the model predicted it well.
    pub is_foretold: bool,
}

#[derive(Default)]
pub(super) struct Convergence {
    start: Vec<f64>,
    initial_cost: f64,
    /// The cost after the last step that removed nearly all of it.
    reference_cost: f64,
    /// The sum of the accepted decreases since.
    gain: f64,
    was_foretold: bool,
    /// Whether a step that should have shown left the cost exactly as it was.
    is_coarse: bool,
    sizes: Vec<f64>,
    scratch: Vec<f64>,
}

impl Convergence {
    pub fn reset(&mut self, at: &Iterate) {
        at.x.clone_into(&mut self.start);
        (self.initial_cost, self.reference_cost, self.gain) = (at.cost, at.cost, 0.0);
        (self.was_foretold, self.is_coarse) = (false, false);
    }

    /// The gradient test. At a solution with zero residuals the cosine need not be small, so there
    /// the residuals must have shrunk by even more than the tolerance. Steps that remove nearly all of
    /// the cost do not count toward that: they may only be bringing the parameters to their scale.
    #[inline]
    pub fn at_point(&self, options: &SolverOptions, at: &Iterate) -> Option<Stop> {
        let tolerance = options.gradient_tolerance;
        let holds = at.gradient_max_norm <= tolerance
            && (at.squared_cosine(&at.squares) <= tolerance * tolerance
                || at.cost.abs() <= (1e-4 * tolerance).powi(2) * self.reference_cost
                || at.cost.abs() <= 1e-100 * self.initial_cost);
        holds.then_some(Stop::Gradient(at.gradient_max_norm, tolerance))
    }

    /// The function test on a step that is yet to be tried. If a model that has just predicted well
    /// promises next to nothing, no evaluation is needed to confirm that.
    #[inline]
    pub fn before_step(
        &self,
        options: &SolverOptions,
        at: &Iterate,
        step: &[f64],
        proposal: &Proposal,
    ) -> Option<Stop> {
        const NEGLIGIBLE: f64 = 1e-12;
        let (tolerance, gain) = (options.function_tolerance, proposal.decrease / at.cost.abs());
        let holds = self.was_foretold
            && gain <= tolerance.min(NEGLIGIBLE)
            && proposal.restraint < 0.01
            && !proposal.is_partial
            && !self.is_travelling(at, step, proposal.decrease, LEAST_TRAVEL)
            && at.squared_cosine(&at.squares) <= tolerance;
        holds.then_some(Stop::Function(gain, tolerance))
    }

    /// Whether a step is a real part of the gain so far, and more than `share` of the parameters. Then
    /// it is not negligible, however large a part of the cost there is that nothing can remove.
    #[inline]
    pub fn is_travelling(&self, at: &Iterate, step: &[f64], decrease: f64, share: f64) -> bool {
        let weighted = |values: &[f64]| {
            values
                .iter()
                .zip(&at.squares)
                .map(|(value, square)| square * value * value)
                .sum::<f64>()
        };
        decrease > 1e-12 * self.gain
            && decrease > 1e-24 * at.cost.abs()
            && weighted(step) > share * share * weighted(&at.x)
    }

    /// The function and parameter tests. `at` is where the trial left the solve.
    #[inline]
    pub fn after_step(
        &mut self,
        options: &SolverOptions,
        model: &mut impl Model,
        at: &Iterate,
        step: &[f64],
        trial: &Trial,
        is_held_back: bool,
    ) -> Result<Option<Stop>> {
        self.was_foretold = trial.is_foretold;
        if trial.is_accepted {
            (self.gain, self.is_coarse) = (self.gain + trial.decrease, false);
            if at.cost.abs() < 1e-5 * trial.decrease {
                (self.reference_cost, self.gain) = (at.cost, 0.0);
            }
        }
        self.is_coarse |= trial.decrease == 0.0 && trial.proposal.decrease > 1e-12 * at.cost.abs();
        if is_held_back || trial.proposal.is_partial {
            return Ok(None);
        }
        let (tolerance, cost) = (options.function_tolerance, at.cost.abs());
        // Where a column vanishes at the minimum, the model promises a gain that never comes, and
        // only the column's earlier size says what a small slope is.
        let squares = if trial.is_foretold { &at.squares } else { &at.largest_squares };
        // This is 1% by default. The endless drift of a scene's distant points stays well below it.
        let travel = (10.0 * tolerance.sqrt()).max(LEAST_TRAVEL);
        if trial.decrease.abs() <= tolerance * cost
            && trial.proposal.decrease <= 10.0 * tolerance * cost
            && at.squared_cosine(squares) <= tolerance
            && !self.is_travelling(at, step, trial.proposal.decrease, travel)
        {
            return Ok(Some(Stop::Function(trial.decrease.abs() / cost, tolerance)));
        }
        let tolerance = options.parameter_tolerance;
        let relative_step = trial.distance / (norm(&at.x) + tolerance);
        if relative_step <= tolerance
            && ((trial.is_accepted && self.has_settled(model, at, step, tolerance))
                || self.is_at_rounding_level(model, at)?)
        {
            return Ok(Some(Stop::Parameter(relative_step, tolerance)));
        }
        Ok(None)
    }

    /// The verdict once steps of every length have failed.
    pub fn after_stall(
        &mut self,
        options: &SolverOptions,
        model: &mut impl Model,
        at: &Iterate,
    ) -> Result<Stop> {
        // The cost may be noisier than its parameters show, through large constants or single
        // precision inside it. Then a remainder that is tiny by some measure has to do.
        let is_stationary = at.squared_cosine(&at.largest_squares)
            <= options.function_tolerance.max(if self.is_coarse { 1e-4 } else { 1e-8 })
            || at.cost.abs() <= 1e-12 * self.initial_cost
            || self.is_at_rounding_level(model, at)?
            || (0..at.gradient.len()).all(|i| {
                at.free_gradient(i).abs() <= 1e-13 * at.squares[i] * self.sizes[i].max(norm(&at.x))
            });
        Ok(if is_stationary { Stop::Precision } else { Stop::Stalled })
    }

    /// Whether each coordinate's step, and the next that its gradient asks for, is negligible: against
    /// both its value and the way it has come, or in its effect on the residuals.
    fn has_settled(
        &mut self,
        model: &impl Model,
        at: &Iterate,
        step: &[f64],
        tolerance: f64,
    ) -> bool {
        self.measure(model, at);
        model.magnitudes(|i| at.x[i] - self.start[i], &mut self.scratch);
        (0..step.len()).all(|i| {
            let change = step[i].abs().max(at.free_gradient(i).abs() / at.squares[i]);
            change <= tolerance * self.sizes[i].min(self.scratch[i])
                || at.squares[i] * change * change <= tolerance * tolerance * at.cost.abs()
        })
    }

    /// Whether the gradient is no larger than rounding the parameters could make it.
    fn is_at_rounding_level(&mut self, model: &mut impl Model, at: &Iterate) -> Result<bool> {
        self.measure(model, at);
        model.absolute_normal_product(&self.sizes, &mut self.scratch)?;
        let noise = |i: usize| {
            4.0 * f64::EPSILON
                * (self.scratch[i] + (2.0 * at.cost.abs()).sqrt() * at.squares[i].sqrt())
        };
        Ok((0..at.gradient.len()).all(|i| at.free_gradient(i).abs() <= noise(i)))
    }

    fn measure(&mut self, model: &impl Model, at: &Iterate) {
        self.sizes.resize(at.gradient.len(), 0.0);
        self.scratch.resize(at.gradient.len(), 0.0);
        model.magnitudes(|i| at.x[i], &mut self.sizes);
    }
}
