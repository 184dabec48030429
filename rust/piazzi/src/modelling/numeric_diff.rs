//! Derivatives by finite differences, with steps that adapt to each coordinate.

use super::cost::{Cost, CostKind, DerivativeSource};
use super::cost_function::{Batch, BatchCostFunction, CostFunction, CostShape, Schedule};
use super::noise::Stencil;
use super::step_search::{ACCEPTABLE_ERROR, StepSearch};
use piazzi_base::choice::choice;
use piazzi_base::error::{Error, Result, require};
use piazzi_base::vectors::all_finite;

choice! {
    /// A finite-difference formula.
    NumericDiffMethod {
        /// Two evaluations a coordinate, with an error of second order.
        Central = "CENTRAL",
        /// One evaluation a coordinate, with an error of first order. One more checks them all, and
        /// central differences take over where noise or curvature spoils them.
        Forward = "FORWARD",
        /// Central differences extrapolated to a step of zero (Ridders, 1982): slow and accurate.
        Ridders = "RIDDERS",
    }
}

/// How to take finite differences.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NumericDiffOptions {
    /// The finite-difference formula.
    pub method: NumericDiffMethod,
    /// The first step as a fraction of the parameter. Default 1e-6.
    pub relative_step_size: f64,
    /// Ridders's first step as a fraction of the parameter. Default 1e-2.
    pub ridders_relative_initial_step_size: f64,
    /// The most steps that Ridders's method takes. Default 10.
    pub max_num_ridders_extrapolations: usize,
    /// The estimated relative error at which Ridders's method stops. Default 1e-12.
    pub ridders_epsilon: f64,
    /// The ratio of Ridders's successive steps. Default 2.
    pub ridders_step_shrink_factor: f64,
}

impl Default for NumericDiffOptions {
    fn default() -> Self {
        Self {
            method: NumericDiffMethod::Central,
            relative_step_size: 1e-6,
            ridders_relative_initial_step_size: 1e-2,
            max_num_ridders_extrapolations: 10,
            ridders_epsilon: 1e-12,
            ridders_step_shrink_factor: 2.0,
        }
    }
}

impl NumericDiffOptions {
    /// Checks each option, and names the first that is wrong.
    pub fn validate(&self) -> Result<()> {
        for (name, value, floor) in [
            ("relative_step_size", self.relative_step_size, 0.0),
            ("ridders_relative_initial_step_size", self.ridders_relative_initial_step_size, 0.0),
            ("ridders_step_shrink_factor", self.ridders_step_shrink_factor, 1.0),
        ] {
            require!(
                value > floor && value.is_finite(),
                "{name} must be finite and above {floor}, not {value}"
            );
        }
        require!(
            self.ridders_epsilon >= 0.0,
            "ridders_epsilon must be at least 0, not {}",
            self.ridders_epsilon
        );
        let count = self.max_num_ridders_extrapolations;
        require!(
            (1..=100).contains(&count),
            "max_num_ridders_extrapolations must be from 1 to 100, not {count}"
        );
        Ok(())
    }
}

impl Cost {
    /// A cost differentiated numerically. `residuals(parameters, data, out)` returns `Ok(false)`
    /// where it cannot be evaluated. It is never called outside the parameters' bounds.
    pub fn numeric_diff(
        shape: CostShape,
        options: &NumericDiffOptions,
        residuals: impl Fn(&[&[f64]], &[f64], &mut [f64]) -> Result<bool> + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::analytic(ValuesOnly(shape, residuals))?.with_numeric_derivatives(options)
    }

    /// This cost's residuals with numeric derivatives. It is never asked for its own.
    pub fn with_numeric_derivatives(&self, options: &NumericDiffOptions) -> Result<Self> {
        options.validate()?;
        let function = NumericDiff { cost: self.clone(), options: options.clone() };
        Self::new(
            self.shape().clone(),
            self.schedule(),
            CostKind::Opaque(Box::new(function)),
            DerivativeSource::Differences,
        )
    }
}

struct ValuesOnly<F>(CostShape, F);

impl<F: Fn(&[&[f64]], &[f64], &mut [f64]) -> Result<bool> + Send + Sync + 'static> CostFunction
    for ValuesOnly<F>
{
    fn shape(&self) -> CostShape {
        self.0.clone()
    }

    fn evaluate(
        &self,
        parameters: &[&[f64]],
        data: &[f64],
        residuals: &mut [f64],
        _: &mut [Option<&mut [f64]>],
    ) -> Result<bool> {
        (self.1)(parameters, data, residuals)
    }
}

struct NumericDiff {
    cost: Cost,
    options: NumericDiffOptions,
}

impl BatchCostFunction for NumericDiff {
    fn shape(&self) -> CostShape {
        self.cost.shape().clone()
    }

    fn schedule(&self) -> Schedule {
        self.cost.schedule()
    }

    fn evaluate(
        &self,
        batch: &Batch,
        residuals: &mut [f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<()> {
        self.values(batch, residuals)?;
        if jacobians.iter().all(Option::is_none) {
            Ok(())
        } else if self.schedule() == Schedule::Whole {
            self.differentiate(batch, residuals, jacobians)
        } else {
            batch.for_each_block(residuals, jacobians, |block, residuals, jacobians| {
                self.differentiate(block, residuals, jacobians)
            })
        }
    }
}

impl NumericDiff {
    fn values(&self, batch: &Batch, residuals: &mut [f64]) -> Result<()> {
        let mut none: Vec<_> = batch.parameters.iter().map(|_| None).collect();
        self.cost.evaluate_batch(batch, residuals, &mut none)
    }

    fn differentiate(
        &self,
        batch: &Batch,
        centre: &[f64],
        jacobians: &mut [Option<&mut [f64]>],
    ) -> Result<()> {
        let mut unchecked = Vec::new();
        for (slot, &size) in self.cost.shape().parameter_block_sizes.iter().enumerate() {
            for coordinate in 0..if jacobians[slot].is_some() { size } else { 0 } {
                let column = Column { owner: self, batch, centre, slot, coordinate, size };
                let estimate = column.estimate()?;
                column.write(&estimate, jacobians);
                if self.options.method == NumericDiffMethod::Forward {
                    unchecked.push((column, estimate));
                }
            }
        }
        let Some(errors) = self.failed_prediction(batch, centre, &unchecked)? else {
            return Ok(());
        };
        for (column, mut estimate) in unchecked {
            for (block, search) in estimate.searches.iter_mut().enumerate() {
                search
                    .turn_central(errors[column.rows(block)].iter().map(|error| error.abs()).sum());
            }
            column.search(&mut estimate, true)?;
            column.write(&estimate, jacobians);
        }
        Ok(())
    }

    /// Tests all `columns` at once, at a point where each coordinate has moved by a part of its step. Returns the
    /// errors of the residuals that they predict there, unless those are acceptable.
    fn failed_prediction(
        &self,
        batch: &Batch,
        centre: &[f64],
        columns: &[(Column, ColumnEstimate)],
    ) -> Result<Option<Vec<f64>>> {
        /// In no simple ratio to the step, so that the rounding there is unrelated to that at its end.
        const PART: f64 = 1.0 / std::f64::consts::E;
        if columns.is_empty() {
            return Ok(None);
        }
        let mut moved: Vec<Vec<f64>> =
            batch.parameters.iter().map(|values| values.to_vec()).collect();
        let mut changes = vec![0.0; centre.len()];
        let mut signal = 0.0;
        for (column, ColumnEstimate { slopes, searches }) in columns {
            for (block, search) in
                searches.iter().enumerate().filter(|(_, search)| search.is_unchecked())
            {
                let place = search.x + PART * (search.places(false)[0] - search.x);
                moved[column.slot][column.index(block)] = place;
                for row in column.rows(block) {
                    let change = slopes[row] * (place - search.x);
                    changes[row] += change;
                    signal += change.abs();
                }
            }
        }
        if signal == 0.0 {
            return Ok(None);
        }
        let parameters: Vec<&[f64]> = moved.iter().map(Vec::as_slice).collect();
        let mut errors = vec![0.0; centre.len()];
        self.values(&Batch { parameters: &parameters, ..*batch }, &mut errors)?;
        (0..errors.len()).for_each(|row| errors[row] = errors[row] - centre[row] - changes[row]);
        // Where the function fails, the test says nothing.
        let error: f64 = errors.iter().map(|error| error.abs()).sum();
        Ok((error.is_finite() && error > ACCEPTABLE_ERROR * signal).then_some(errors))
    }
}

/// A column's slopes, and the search for each block's step.
struct ColumnEstimate {
    slopes: Vec<f64>,
    searches: Vec<StepSearch>,
}

/// One coordinate of one parameter block, in every residual block of a batch.
struct Column<'a> {
    owner: &'a NumericDiff,
    batch: &'a Batch<'a>,
    centre: &'a [f64],
    slot: usize,
    coordinate: usize,
    size: usize,
}

impl Column<'_> {
    fn rows(&self, block: usize) -> std::ops::Range<usize> {
        let height = self.centre.len() / self.batch.len;
        block * height..(block + 1) * height
    }

    fn index(&self, block: usize) -> usize {
        block * self.size + self.coordinate
    }

    /// Whether the number of calls must not depend on what the blocks need.
    fn in_lockstep(&self) -> bool {
        self.owner.schedule() == Schedule::Whole
    }

    /// The residuals with the coordinate of each block set to `place(block)`.
    fn sample(&self, place: impl Fn(usize) -> f64) -> Result<Vec<f64>> {
        let mut moved = self.batch.parameters[self.slot].to_vec();
        (0..self.batch.len).for_each(|block| moved[self.index(block)] = place(block));
        let mut parameters = self.batch.parameters.to_vec();
        parameters[self.slot] = &moved;
        let mut residuals = vec![0.0; self.centre.len()];
        self.owner.values(&Batch { parameters: &parameters, ..*self.batch }, &mut residuals)?;
        Ok(residuals)
    }

    fn write(&self, estimate: &ColumnEstimate, jacobians: &mut [Option<&mut [f64]>]) {
        if let Some(jacobian) = &mut jacobians[self.slot] {
            let entries = jacobian[self.coordinate..].iter_mut().step_by(self.size);
            entries.zip(&estimate.slopes).for_each(|(entry, slope)| *entry = *slope);
        }
    }

    fn estimate(&self) -> Result<ColumnEstimate> {
        let method = self.owner.options.method;
        let is_forward = method == NumericDiffMethod::Forward;
        let mut estimate = self.differences(!is_forward)?;
        if is_forward
            && estimate.searches.iter().any(|search| search.is_doubtful && !search.has_slope())
        {
            estimate = self.differences(true)?;
        }
        if method == NumericDiffMethod::Ridders {
            self.extrapolate(&mut estimate.slopes, &estimate.searches)?;
        }
        Ok(estimate)
    }

    /// Forward or central differences, from the first step on.
    fn differences(&self, two_points: bool) -> Result<ColumnEstimate> {
        let start = |block: usize| {
            let index = self.index(block);
            let bounds = self.batch.bounds.get(self.slot);
            let limits = bounds
                .map_or([f64::NEG_INFINITY, f64::INFINITY], |sides| sides.map(|side| side[index]));
            let x = self.batch.parameters[self.slot][index];
            let mut search = StepSearch::new(x, limits, self.owner.options.relative_step_size);
            search.pending &= all_finite(&self.centre[self.rows(block)]);
            search
        };
        let searches = (0..self.batch.len).map(start).collect();
        let mut estimate = ColumnEstimate { slopes: vec![0.0; self.centre.len()], searches };
        self.search(&mut estimate, two_points)?;
        Ok(estimate)
    }

    /// Stencil until every block's search has ended.
    fn search(
        &self,
        ColumnEstimate { slopes, searches }: &mut ColumnEstimate,
        two_points: bool,
    ) -> Result<()> {
        /// Enough for a search that passes through every stage.
        const MAX_ROUNDS: usize = 10;
        /// Among many blocks, some need a second step. So in lockstep a few blocks take it too.
        const LOCKSTEP_ROUNDS: usize = 2;
        for round in 0..MAX_ROUNDS {
            let exploring = searches.iter().all(StepSearch::is_flat);
            if exploring {
                searches.iter_mut().for_each(StepSearch::explore);
            }
            if !(searches.iter().any(|search| search.pending)
                || (self.in_lockstep() && round < LOCKSTEP_ROUNDS))
            {
                break;
            }
            let places: Vec<[f64; 2]> =
                searches.iter().map(|search| search.places(two_points)).collect();
            let sides =
                (0..=usize::from(two_points)).map(|side| self.sample(|block| places[block][side]));
            let samples = match sides.collect::<Result<Vec<_>>>() {
                // Far from the point the function owes us nothing.
                Err(Error::Callback(_)) if exploring => break,
                Err(Error::Callback(_)) if searches.iter().any(StepSearch::is_tentative) => {
                    searches
                        .iter_mut()
                        .filter(|search| search.is_tentative())
                        .for_each(StepSearch::withdraw);
                    continue;
                }
                samples => samples?,
            };
            for (block, search) in
                searches.iter_mut().enumerate().filter(|(_, search)| search.pending)
            {
                let rows = self.rows(block);
                let side =
                    |side: usize| (places[block][side] - search.x, &samples[side][rows.clone()]);
                let sides = [side(0), side(samples.len() - 1)];
                search.judge(
                    &Stencil { centre: &self.centre[rows.clone()], sides },
                    &mut slopes[rows],
                );
            }
        }
        Ok(())
    }

    /// Improves `slopes` by Ridders's method: Neville's table over central differences of shrinking
    /// steps, keeping the entry that agrees best with its neighbours.
    fn extrapolate(&self, slopes: &mut [f64], searches: &[StepSearch]) -> Result<()> {
        let options = &self.owner.options;
        let ratio = options.ridders_relative_initial_step_size / options.relative_step_size;
        let first_step = |search: &StepSearch| {
            let step = (search.kept_step() * ratio)
                .min(options.ridders_relative_initial_step_size * search.x.abs().max(1.0))
                .max(search.kept_step());
            step.min(search.x - search.limits[0]).min(search.limits[1] - search.x)
        };
        let mut steps: Vec<f64> = searches.iter().map(first_step).collect();
        // At a bound, or within a step of it, the one-sided difference stands.
        let mut pending: Vec<bool> = searches
            .iter()
            .zip(&steps)
            .map(|(search, &step)| step > 0.0 && step >= search.kept_step())
            .collect();
        let mut best_errors = vec![f64::INFINITY; searches.len()];
        let mut previous: Vec<Vec<f64>> = Vec::new();
        for _ in 0..options.max_num_ridders_extrapolations {
            if !pending.contains(&true) && !self.in_lockstep() {
                break;
            }
            let place = |block: usize, sign: f64| searches[block].inside(sign * steps[block]);
            let mut first = self.sample(|block| place(block, 1.0))?;
            let below = self.sample(|block| place(block, -1.0))?;
            for block in 0..searches.len() {
                self.rows(block).for_each(|row| {
                    first[row] =
                        (first[row] - below[row]) / (place(block, 1.0) - place(block, -1.0))
                });
            }
            let mut current = vec![first];
            let mut weight = 1.0;
            for coarser in &previous {
                weight *= options.ridders_step_shrink_factor.powi(2);
                let finer = &current[current.len() - 1];
                let next: Vec<f64> = finer
                    .iter()
                    .zip(coarser)
                    .map(|(finer, coarser)| (weight * finer - coarser) / (weight - 1.0))
                    .collect();
                for block in (0..searches.len()).filter(|&block| pending[block]) {
                    let rows = self.rows(block);
                    let error: f64 = rows.clone().map(|row| (next[row] - coarser[row]).abs()).sum();
                    if error < best_errors[block] {
                        best_errors[block] = error;
                        slopes[rows.clone()].copy_from_slice(&next[rows]);
                    }
                }
                current.push(next);
            }
            for block in 0..searches.len() {
                let magnitude: f64 = slopes[self.rows(block)].iter().map(|slope| slope.abs()).sum();
                pending[block] &= best_errors[block] > options.ridders_epsilon * magnitude;
                steps[block] /= options.ridders_step_shrink_factor;
            }
            previous = current;
        }
        Ok(())
    }
}
