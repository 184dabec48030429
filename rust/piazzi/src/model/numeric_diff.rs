//! Derivatives by finite differences, with steps that adapt to each coordinate.
//!
//! The first step is relative to the parameter. It grows when the difference is lost in rounding (a
//! parameter near zero, a model computed in single precision), shrinks when the slopes on the two
//! sides disagree (a parameter with a large offset), and turns one-sided at a bound or where the
//! function cannot be evaluated.

use super::cost::Cost;
use super::cost_function::{Batch, BatchCostFunction, CostFunction, CostShape, Schedule};
use crate::choice::choice;
use crate::error::{Error, Result, require};
use crate::runtime::simd::all_finite;

choice! {
    /// A finite-difference formula.
    NumericDiffMethod {
        /// Two evaluations a coordinate, with an error of second order.
        Central = "CENTRAL",
        /// One evaluation a coordinate, with an error of first order.
        Forward = "FORWARD",
        /// Central differences extrapolated to a step of zero (Ridders, 1982): slow and accurate.
        Ridders = "RIDDERS",
    }
}

/// How to take finite differences.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NumericDiffOptions {
    /// The formula.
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
        Self::vectorized(NumericDiff { cost: self.clone(), options: options.clone() })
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
        for (slot, jacobian) in jacobians.iter_mut().enumerate() {
            let Some(jacobian) = jacobian else { continue };
            let size = self.cost.shape().parameter_block_sizes[slot];
            for coordinate in 0..size {
                let column = Column { owner: self, batch, centre, slot, coordinate, size };
                let (mut slopes, searches) = column.differences()?;
                if self.options.method == NumericDiffMethod::Ridders {
                    column.extrapolate(&mut slopes, &searches)?;
                }
                jacobian[coordinate..]
                    .iter_mut()
                    .step_by(size)
                    .zip(slopes)
                    .for_each(|(entry, slope)| *entry = slope);
            }
        }
        Ok(())
    }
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

    /// Whether the number of calls must not depend on what the blocks need.
    fn in_lockstep(&self) -> bool {
        self.owner.schedule() == Schedule::Whole
    }

    /// The residuals with the coordinate of each block set to `place(block)`.
    fn sample(&self, place: impl Fn(usize) -> f64) -> Result<Vec<f64>> {
        let mut moved = self.batch.parameters[self.slot].to_vec();
        (0..self.batch.len)
            .for_each(|block| moved[block * self.size + self.coordinate] = place(block));
        let mut parameters = self.batch.parameters.to_vec();
        parameters[self.slot] = &moved;
        let mut residuals = vec![0.0; self.centre.len()];
        self.owner.values(&Batch { parameters: &parameters, ..*self.batch }, &mut residuals)?;
        Ok(residuals)
    }

    /// Forward or central differences, and the search that found each block's step.
    fn differences(&self) -> Result<(Vec<f64>, Vec<StepSearch>)> {
        const MAX_ROUNDS: usize = 10;
        let options = &self.owner.options;
        let two_points = options.method != NumericDiffMethod::Forward;
        let start = |block: usize| {
            let index = block * self.size + self.coordinate;
            let limits = self
                .batch
                .bounds
                .get(self.slot)
                .map_or([f64::NEG_INFINITY, f64::INFINITY], |sides| sides.map(|side| side[index]));
            let mut search = StepSearch::new(
                self.batch.parameters[self.slot][index],
                limits,
                options.relative_step_size,
            );
            search.pending &= all_finite(&self.centre[self.rows(block)]);
            search
        };
        let mut searches: Vec<StepSearch> = (0..self.batch.len).map(start).collect();
        let mut slopes = vec![0.0; self.centre.len()];
        for round in 0..MAX_ROUNDS {
            let exploring = searches.iter().all(StepSearch::is_flat);
            if exploring {
                searches.iter_mut().for_each(StepSearch::explore);
            }
            if !(searches.iter().any(|search| search.pending) || (self.in_lockstep() && round < 2))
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
                samples => samples?,
            };
            for (block, search) in
                searches.iter_mut().enumerate().filter(|(_, search)| search.pending)
            {
                let rows = self.rows(block);
                let side =
                    |side: usize| (places[block][side] - search.x, &samples[side][rows.clone()]);
                let sides = [side(0), side(samples.len() - 1)];
                search.judge(&self.centre[rows.clone()], sides, &mut slopes[rows]);
            }
        }
        Ok((slopes, searches))
    }

    /// Improves `slopes` by Ridders's method: Neville's table over central differences of shrinking
    /// steps, keeping the entry that agrees best with its neighbours.
    fn extrapolate(&self, slopes: &mut [f64], searches: &[StepSearch]) -> Result<()> {
        let options = &self.owner.options;
        let ratio = options.ridders_relative_initial_step_size / options.relative_step_size;
        let first_step = |search: &StepSearch| {
            let step = (search.kept_step * ratio)
                .min(options.ridders_relative_initial_step_size * search.x.abs().max(1.0))
                .max(search.kept_step);
            step.min(search.x - search.limits[0]).min(search.limits[1] - search.x)
        };
        let mut steps: Vec<f64> = searches.iter().map(first_step).collect();
        // At a bound, or within a step of it, the one-sided difference stands.
        let mut pending: Vec<bool> = searches
            .iter()
            .zip(&steps)
            .map(|(search, &step)| step > 0.0 && step >= search.kept_step)
            .collect();
        let mut best_errors = vec![f64::INFINITY; searches.len()];
        let mut previous: Vec<Vec<f64>> = Vec::new();
        for _ in 0..options.max_num_ridders_extrapolations {
            if !pending.contains(&true) && !self.in_lockstep() {
                break;
            }
            let place = |block: usize, sign: f64| searches[block].inside(sign * steps[block]);
            let (mut first, below) =
                (self.sample(|block| place(block, 1.0))?, self.sample(|block| place(block, -1.0))?);
            for block in 0..searches.len() {
                self.rows(block).for_each(|row| {
                    first[row] =
                        (first[row] - below[row]) / (place(block, 1.0) - place(block, -1.0))
                });
            }
            let (mut current, mut weight) = (vec![first], 1.0);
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

/// The search for one coordinate's step in one residual block.
struct StepSearch {
    x: f64,
    /// The bounds, narrowed where the function turns out to fail.
    limits: [f64; 2],
    relative_step: f64,
    step: f64,
    pending: bool,
    /// The step behind the current slopes, or 0 if there are none yet.
    kept_step: f64,
    /// The rounding error of the differences at that step, which is 0 if they all were.
    kept_noise: f64,
}

impl StepSearch {
    fn new(x: f64, limits: [f64; 2], relative_step: f64) -> Self {
        let limits = [limits[0].min(x), limits[1].max(x)];
        let step = relative_step * if x.abs() < 1e-290 { 1.0 } else { x.abs() };
        Self {
            x,
            limits,
            relative_step,
            step,
            pending: limits[0] < limits[1],
            kept_step: 0.0,
            kept_noise: 0.0,
        }
    }

    fn inside(&self, offset: f64) -> f64 {
        (self.x + offset).max(self.limits[0]).min(self.limits[1])
    }

    /// Where to sample: on both sides if there is room, else toward the side with more.
    fn places(&self, two_points: bool) -> [f64; 2] {
        let (below, above) = (self.x - self.limits[0], self.limits[1] - self.x);
        let step = if self.pending { self.step } else { self.kept_step };
        if above >= step && (below >= step || !two_points) {
            return [self.inside(step), self.inside(-step)];
        }
        let step = step.min(above.max(below) / 2.0).copysign(above - below);
        [self.inside(step), self.inside(2.0 * step)]
    }

    /// Whether no ordinary step made any difference.
    fn is_flat(&self) -> bool {
        !self.pending
            && self.kept_noise == 0.0
            && self.kept_step >= self.largest_step()
            && self.kept_step == self.step
    }

    /// A parameter near zero says nothing about its scale, which may be huge.
    fn explore(&mut self) {
        if self.x.abs() <= 1.0 && self.step < 1e15 {
            (self.step, self.pending) = (self.step * 1e7, true);
        }
    }

    fn largest_step(&self) -> f64 {
        self.relative_step.max(1e-3) * self.x.abs().max(1.0)
    }

    /// Takes the samples at the current step into `slopes` if they improve on it, and picks the next
    /// step. `sides` holds `(offset, residuals)` twice, the same twice for a forward difference.
    fn judge(&mut self, centre: &[f64], sides: [(f64, &[f64]); 2], slopes: &mut [f64]) {
        let [(a, at_a), (b, at_b)] = sides;
        let growing = self.kept_step != 0.0 && self.step > self.kept_step;
        let failures = [!all_finite(at_a) || a == 0.0, !all_finite(at_b) || b == 0.0];
        if failures.contains(&true) {
            if self.kept_step != 0.0 {
                self.pending = false;
            } else if failures == [true; 2] && a != b || self.limits.contains(&self.x) {
                self.step *= 1e-3;
            } else {
                self.limits[usize::from(if failures[0] { a } else { b } > 0.0)] = self.x;
            }
            if self.kept_step == 0.0 {
                slopes.fill(f64::NAN);
            }
            return;
        }

        let slope = |row: usize| {
            let (slope_a, slope_b) = ((at_a[row] - centre[row]) / a, (at_b[row] - centre[row]) / b);
            (if a == b { slope_a } else { (b * slope_a - a * slope_b) / (b - a) }, slope_a, slope_b)
        };
        let (mut signal, mut noise, mut bend, mut change, mut reverses) =
            (0.0, 0.0, 0.0, 0.0, false);
        for row in 0..centre.len() {
            let (estimate, slope_a, slope_b) = slope(row);
            signal += (slope_a.abs() + slope_b.abs()) * a.abs() / 2.0;
            bend += (slope_a - slope_b).abs() * a.abs();
            reverses |= slope_a * slope_b < 0.0;
            change += (estimate - slopes[row]).abs();
            let grains = [at_a[row], at_b[row]].map(|moved| grain(centre[row], moved));
            noise += if grains.contains(&0.0) {
                grains[0].max(grains[1])
            } else {
                grains[0].min(grains[1])
            };
        }
        // A longer step must agree with the shorter one to within its noise. If not, it has reached
        // into where the function bends, and one in between may still do better.
        if growing && change * self.kept_step > 8.0 * self.kept_noise.max(noise) {
            self.pending = self.kept_noise > 0.0 && self.step > 100.0 * self.kept_step;
            self.step = (self.step * self.kept_step).sqrt();
            return;
        }
        (0..centre.len()).for_each(|row| slopes[row] = slope(row).0);
        let shrinking = self.step < self.kept_step;
        let tried = std::mem::replace(&mut self.kept_step, self.step);
        let was_lost = tried != 0.0 && self.kept_noise == 0.0;
        self.kept_noise = noise;

        let (absolute_step, acceptable_noise) =
            (self.relative_step * self.x.abs().max(1.0), 100.0 * f64::EPSILON / self.relative_step);
        if !growing
            && bend > 1e3 * self.relative_step * signal
            && (bend > 8.0 * noise
                || reverses && signal > 1e-9 * centre.iter().map(|f| f.abs()).sum::<f64>())
        {
            let shortest = if self.x == 0.0 {
                1e-9 * absolute_step
            } else {
                1e3 * f64::EPSILON * self.x.abs()
            };
            self.step = (self.step * (10.0 * self.relative_step * signal / bend).max(1e-3))
                .max(shortest)
                .min(self.step);
        } else if !shrinking && signal == 0.0 {
            self.step = if self.step < absolute_step {
                absolute_step
            } else {
                self.largest_step().max(self.step)
            };
        } else if !shrinking && noise > acceptable_noise * signal && (!growing || was_lost) {
            let longest =
                if self.step > self.largest_step() { f64::INFINITY } else { self.largest_step() };
            self.step = (self.step * 10.0 * noise / (acceptable_noise * signal)).min(longest);
        }
        self.pending = self.step != self.kept_step;
    }
}

/// The rounding error in `moved - centre`, or 0 if they are equal. A difference that is a multiple
/// of a large power of two betrays coarser arithmetic inside the function: single precision, or
/// cancellation between a large model value and its observation.
fn grain(centre: f64, moved: f64) -> f64 {
    if moved == centre {
        return 0.0;
    }
    let magnitude = centre.abs().max(moved.abs()).max(1e-290);
    let unit = f64::from_bits(magnitude.to_bits() & (0x7ff << 52)) * 2.0 * f64::EPSILON;
    let units = ((moved - centre).abs() / unit).round() as u64;
    unit * (1u64 << units.max(1).trailing_zeros()) as f64
}
