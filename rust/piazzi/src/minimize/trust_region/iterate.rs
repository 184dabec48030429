//! The current point of a trust-region solve, with the shape of the region around it.

use super::strategy::Slope;
use crate::minimize::objective::{Objective, Point};
use crate::minimize::options::SolverOptions;
use crate::program::Bounds;
use piazzi_base::vectors::{max_norm, sum_over};

/// So small a fraction of the coordinates may run off to where they have no effect, as far points do.
pub(crate) const FEW_COORDINATES: f64 = 0.1;
/// The fraction of the way to a bound that a step may go while it may not yet land on it.
const FRACTION_TO_BOUNDARY: f64 = 0.9;
/// A coordinate may land on its bound after this many accepted steps in a row have pressed on it.
const STEPS_BEFORE_LANDING: u8 = 2;
/// The fraction of its former value that a unit keeps at each step. A column that collapses at once stays
/// damped, and one that shrinks steadily, by any number of digits, is followed.
const UNIT_MEMORY: f64 = 0.25;
/// The same for a column at the end of a rejected step. It must last until the radius has grown again.
const END_MEMORY: f64 = 0.9;
/// The most that one rejected step multiplies the metric by, since its end may be absurdly far away.
const MAX_METRIC_GROWTH: f64 = 100.0;
/// A step is long if it changes the parameters by this fraction of their size, in the root mean square.
const LONG_STEP: f64 = 0.3;
/// A parameter has lost its effect if a step longer than its size leaves this fraction of its column's square.
const LOST_COLUMN: f64 = 1e-4;

#[derive(Default)]
pub(crate) struct Iterate {
    pub point: Point,
    pub gradient_max_norm: f64,
    pub gradient_norm: f64,
    /// The largest squared norm that each column has had of late, which the scaling goes by (Moré, 1978).
    units: Vec<f64>,
    /// The squared norms that columns had at the ends of recent rejected steps, or nothing before the first.
    end_squares: Vec<f64>,
    metric: Vec<f64>,
    /// The magnitude of each coordinate, but at least 1, since a value near zero says nothing of its unit.
    sizes: Vec<f64>,
    /// The weight of the metric's floor, which is zero until a step has left the range of the model.
    floor_weight: f64,
    is_bounded: bool,
    /// How far each coordinate is from its bounds, and how far the next step may take it.
    distances: Bounds,
    limits: Bounds,
    /// For each coordinate, the steps in a row that its limit has stopped.
    times_stopped: Vec<u8>,
}

/// Unlike `f64::max` this is one instruction. NaN in `b` is passed over.
#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

#[inline(always)]
fn smaller(a: f64, b: f64) -> f64 {
    if b < a { b } else { a }
}

/// Whether the mean over all coordinates exceeds `limit`. This process has `count` of them, with this `sum`.
#[inline(always)]
fn mean_exceeds(objective: &Objective, sum: f64, count: usize, limit: f64) -> bool {
    objective.sum(sum - limit * count as f64) > 0.0
}

impl Iterate {
    /// Forgets all but the point, at which `objective` is linearized.
    pub fn restart(&mut self, options: &SolverOptions, objective: &Objective) {
        let tangent_size = self.point.gradient.len();
        for vector in [&mut self.units, &mut self.metric, &mut self.sizes] {
            vector.clear();
            vector.resize(tangent_size, 0.0);
        }
        self.end_squares.clear();
        self.end_squares.reserve(tangent_size);
        self.floor_weight = 0.0;
        self.times_stopped.clear();
        self.times_stopped.resize(tangent_size, 0);
        self.update(options, objective);
    }

    /// Whether a step is long enough to need [`Self::has_changed_columns`].
    #[inline]
    pub fn is_first_long_step(&self, objective: &Objective, step: &[f64]) -> bool {
        let squares = || sum_over([step, &self.sizes], |[step, size]| (step / size).powi(2));
        self.floor_weight == 0.0
            && mean_exceeds(objective, squares(), step.len(), LONG_STEP * LONG_STEP)
    }

    /// Whether the columns' squared norms at `end` differ by more than a factor of e, in the geometric mean.
    pub fn has_changed_columns(&self, objective: &Objective, end: &Point) -> bool {
        let pairs =
            self.point.squares.iter().zip(&end.squares).filter(|(before, _)| **before > 0.0);
        let changes = pairs.map(|(before, after)| (after / before).ln().abs());
        mean_exceeds(objective, changes.sum(), end.squares.len(), 1.0)
    }

    /// Whether the `step` to `end` throws parameters to where they have lost their effect.
    #[inline]
    pub fn loses_parameters(&self, objective: &Objective, step: &[f64], end: &Point) -> bool {
        let lost = sum_over(
            [step, &self.sizes, &self.point.squares, &end.squares],
            |[step, size, before, after]| {
                if (step.abs() > size) & (after < LOST_COLUMN * before) { 1.0 } else { 0.0 }
            },
        );
        mean_exceeds(objective, lost, step.len(), FEW_COORDINATES)
    }

    /// Raises the metric's floor until steps that are damped by `factor` keep to the parameters' sizes.
    pub fn raise_floor(&mut self, options: &SolverOptions, factor: f64) {
        self.floor_weight = (1.0 / factor).max(2.0 * self.floor_weight);
        self.update_metric(options, 1.0);
    }

    /// The length in the metric of as much of `step` as changes no parameter by more than its size.
    pub fn length_within_sizes(&self, objective: &Objective, step: &[f64]) -> f64 {
        let relative = step.iter().zip(&self.sizes).map(|(step, size)| step.abs() / size);
        let longest = objective.max(relative.fold(1.0, f64::max));
        self.slope().inner(objective, step, step).sqrt() / longest
    }

    pub fn slope(&self) -> Slope<'_> {
        Slope {
            gradient: &self.point.gradient,
            shift: None,
            metric: &self.metric,
            scale: &self.units,
        }
    }

    /// How far each coordinate is from its bounds, if there are any.
    pub fn distances(&self) -> Option<&Bounds> {
        self.is_bounded.then_some(&self.distances)
    }

    /// How far the next step may take each coordinate, if there are bounds.
    pub fn limits(&self) -> Option<&Bounds> {
        self.is_bounded.then_some(&self.limits)
    }

    /// Hears what became of a step. A bound that is merely in the way of one bold step would hold its
    /// parameter where others may lose their effect, so landing on it takes several steps that press on it.
    #[inline]
    pub fn note_step(&mut self, step: &[f64], is_accepted: bool) {
        if !self.is_bounded {
            return;
        }
        let [low, high] = &self.limits;
        for i in 0..step.len() {
            let is_stopped = (step[i] != 0.0) & ((step[i] == low[i]) | (step[i] == high[i]));
            self.times_stopped[i] = match (is_accepted, is_stopped) {
                (true, true) => self.times_stopped[i].saturating_add(1),
                (false, false) => self.times_stopped[i],
                _ => 0,
            };
        }
        if !is_accepted {
            self.update_limits();
        }
    }

    fn update_limits(&mut self) {
        for (limits, distances) in
            self.limits.iter_mut().zip(&self.distances).filter(|_| self.is_bounded)
        {
            let fraction = |&times: &u8| {
                if times >= STEPS_BEFORE_LANDING { 1.0 } else { FRACTION_TO_BOUNDARY }
            };
            limits.clear();
            limits.extend(
                distances
                    .iter()
                    .zip(&self.times_stopped)
                    .map(|(distance, times)| distance * fraction(times)),
            );
        }
    }

    /// Brings all else up to date with the point, at which `objective` is linearized.
    #[inline]
    pub fn update(&mut self, options: &SolverOptions, objective: &Objective) {
        self.end_squares.iter_mut().for_each(|square| *square *= END_MEMORY);
        self.is_bounded = objective.function.step_limits(&self.point.x, &mut self.distances);
        self.update_limits();
        objective.function.magnitudes(&self.point.x, &mut self.sizes);
        self.sizes.iter_mut().for_each(|size| *size = larger(1.0, *size));
        let gradient = &self.point.gradient;
        let mut largest = 0.0;
        let mut sum = 0.0;
        if let Some([low, high]) = self.distances() {
            for (gradient, (&low, &high)) in gradient.iter().zip(low.iter().zip(high)) {
                let projected = smaller(larger(-gradient, low), high);
                largest = larger(largest, projected.abs());
                sum += projected * projected;
            }
        } else {
            largest = max_norm(gradient);
            sum = sum_over([gradient], |[slope]| slope * slope);
        }
        self.gradient_max_norm = objective.max(largest);
        self.gradient_norm = objective.sum(sum).sqrt();
        self.update_metric(options, UNIT_MEMORY);
    }

    /// Takes in the columns at the `end` of a rejected step. With large residuals, a column that grows along
    /// the step has a curvature that the model lacks, so its parameter needs more damping than the others.
    pub fn note_columns(&mut self, options: &SolverOptions, end: &Point) {
        self.end_squares.resize(self.metric.len(), 0.0);
        for (i, noted) in self.end_squares.iter_mut().enumerate() {
            *noted = larger(*noted, end.squares[i].min(MAX_METRIC_GROWTH * self.metric[i]));
        }
        self.update_metric(options, 1.0);
    }

    /// Measures in the columns' present norms again.
    pub fn forget_units(&mut self, options: &SolverOptions) {
        self.update_metric(options, 0.0);
    }

    /// Marquardt's metric, the columns' squared norms, lets a parameter with a small column go any
    /// distance. So it gets a floor (Transtrum and Sethna, 2012). With a damping of |g| / size, a
    /// coordinate's own step g / (curvature + damping) is shorter than its size, however flat the cost.
    ///
    /// The units keep the fraction `memory` of their former values.
    #[inline]
    fn update_metric(&mut self, options: &SolverOptions, memory: f64) {
        // Slices of one length, and no access to `self` in the loop, let it run on vectors.
        let len = self.metric.len();
        let gradient = &self.point.gradient[..len];
        let squares = &self.point.squares[..len];
        let end_squares = self.end_squares.get(..len).unwrap_or(squares);
        let sizes = &self.sizes[..len];
        let units = &mut self.units[..len];
        let metric = &mut self.metric[..len];
        let floor_weight = self.floor_weight;
        let SolverOptions { jacobi_scaling, min_lm_diagonal, max_lm_diagonal, .. } = *options;
        for i in 0..len {
            let unit = if jacobi_scaling { larger(squares[i], memory * units[i]) } else { 1.0 };
            let unit = larger(f64::MIN_POSITIVE, unit);
            units[i] = unit;
            let norm = larger(squares[i], end_squares[i]);
            let marquardt = smaller(larger(norm, min_lm_diagonal * unit), max_lm_diagonal * unit);
            let floor =
                if floor_weight > 0.0 { floor_weight * gradient[i].abs() / sizes[i] } else { 0.0 };
            metric[i] = larger(f64::MIN_POSITIVE, marquardt + floor);
        }
    }
}
