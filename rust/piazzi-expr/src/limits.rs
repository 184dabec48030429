//! The Jacobian on a guard, as the limit of the Jacobians beside it.
//!
//! Let `d` be a direction in general position, and `f±` and `J±` the values and Jacobians at
//! `x ± h d`, with `h` large enough to leave the guard. If the function outside the guard is smooth
//! across it, then
//!
//! ```text
//! (J₊ + J₋) / 2 = J(x) + O(h²)      and      (f₊ - f₋) / 2h = (J₊ + J₋) d / 2 + O(h²).
//! ```
//!
//! Near a removable singularity `J±` lose digits as `h` shrinks, and the function's scale is unknown.
//! So `h` climbs a geometric ladder, as in Ridders's method, and each row takes the rung at which
//! the mean changes least and the second equation holds best. A jump or a saturation fails that
//! equation, and the row stays as it is. It also stays if its own slopes differ from the mean by less
//! than `J₊` from `J₋`, as those of a sound Taylor series, a hinge and a norm at zero do.

use super::machine::Machine;
use super::tape::Tape;
use piazzi_base::error::{Error, Result};
use piazzi_base::sorting::sort_by_rank;

/// The ladder runs from below any threshold that rounding leaves room for up to a small angle.
const LAST_STEP: f64 = 0.25;
const RUNG_RATIO: f64 = 4.0;
const NUM_RUNGS: i32 = 22;
/// The step of the first look. It leaves most guards, and its `h²` is below [`AGREEMENT`].
const FIRST_LOOK: f64 = 2e-3;
/// A Jacobian that is this close to the mean at the first look is kept with no further work.
const AGREEMENT: f64 = 1e-5;
/// An estimate with this relative error ends the climb: about `√ε`, the best that a difference gives.
const GOOD_ERROR: f64 = 1e-8;
/// An estimate with a larger relative error is not evidence of a smooth function.
const MAX_ERROR: f64 = 1e-3;
/// Truncation grows 16-fold with each rung, so an error this far above the least is past the best rung.
const PAST_THE_BEST: f64 = 10.0;
/// The steps tried in turn for a finite slope beside an infinite one. Large values absorb the first.
const ONE_SIDED_STEPS: [f64; 3] = [1e-8, 1e-4, 1.0];

/// Given a lane and a step in the Jacobian's columns, sets all inputs of the tape to that point.
pub type Displace<'a> = dyn FnMut(usize, &[f64], &mut [f64]) -> Result<()> + 'a;

/// The outputs of a tape at one point.
#[derive(Clone, Copy)]
pub(crate) struct GuardSample<'a> {
    pub values: &'a [f64],
    pub jacobian: &'a [f64],
    /// The signature of the guards that it sits on.
    pub guards: f64,
}

impl<'a> GuardSample<'a> {
    pub fn new(outputs: &'a [f64], num_values: usize, num_columns: usize) -> Self {
        let (values, rest) = outputs.split_at(num_values);
        let (jacobian, guards) = rest.split_at(num_values * num_columns);
        Self { values, jacobian, guards: guards.first().copied().unwrap_or(0.0) }
    }

    fn slope(&self, row: usize, column: usize) -> f64 {
        self.jacobian[row * (self.jacobian.len() / self.values.len()) + column]
    }
}

/// A new value for an entry of a lane's row-major Jacobian.
pub(crate) struct SlopeCorrection {
    pub lane: usize,
    pub entry: usize,
    pub slope: f64,
}

/// Evaluates a tape beside the points that its lanes hold.
pub(crate) struct Neighbourhood<'a, 'b> {
    pub tape: &'a Tape,
    pub num_inputs: usize,
    pub num_values: usize,
    pub num_columns: usize,
    /// The columns that the guards depend on. The slopes by the others are right as they are.
    pub columns: &'a [usize],
    pub displace: &'a mut Displace<'b>,
    pub machine: Machine,
}

/// The outputs at `x + step` and `x - step` for some lanes.
struct Pairs {
    outputs: Vec<f64>,
    width: usize,
    num_values: usize,
    num_columns: usize,
}

impl Pairs {
    fn get(&self, place: usize) -> [GuardSample<'_>; 2] {
        [2 * place, 2 * place + 1].map(|row| {
            GuardSample::new(
                &self.outputs[row * self.width..][..self.width],
                self.num_values,
                self.num_columns,
            )
        })
    }

    fn guards(&self, place: usize) -> [f64; 2] {
        self.get(place).map(|side| side.guards)
    }
}

/// The entry of `d` for a column. Multiples of the golden ratio, modulo 1, are all far apart, so
/// that `d` also leaves a guard on the difference of two parameters.
pub(crate) fn direction(column: usize) -> f64 {
    const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;
    0.5 + (column as f64 * GOLDEN_RATIO).fract()
}

impl Neighbourhood<'_, '_> {
    fn sample<'c>(&self, outputs: &'c [f64]) -> GuardSample<'c> {
        GuardSample::new(outputs, self.num_values, self.num_columns)
    }

    /// The samples at `x ± length d`.
    fn along_direction(&mut self, lanes: &[usize], length: f64) -> Result<Pairs> {
        let mut step = vec![0.0; self.num_columns];
        self.columns.iter().for_each(|&column| step[column] = length * direction(column));
        self.on_both_sides(lanes, &step)
    }

    fn on_both_sides(&mut self, lanes: &[usize], step: &[f64]) -> Result<Pairs> {
        let opposite: Vec<f64> = step.iter().map(|entry| -entry).collect();
        let width = self.tape.outputs().len();
        let mut inputs = vec![0.0; 2 * lanes.len() * self.num_inputs];
        let points = lanes.iter().flat_map(|&lane| [(lane, step), (lane, &opposite)]);
        let outputs = points
            .zip(inputs.chunks_mut(self.num_inputs))
            .try_for_each(|((lane, step), inputs)| (self.displace)(lane, step, inputs))
            .and_then(|()| self.machine.outputs_at(self.tape, &inputs, 2 * lanes.len()));
        let outputs = match outputs {
            // The user's code need not accept points that the solver never asked for.
            Err(Error::Callback(_)) => vec![f64::NAN; 2 * lanes.len() * width],
            outputs => outputs?,
        };
        Ok(Pairs { outputs, width, num_values: self.num_values, num_columns: self.num_columns })
    }
}

/// What one rung says about one row.
struct LimitEstimate {
    /// The guards that its two sides still sit on.
    guards: [f64; 2],
    /// `(J₊ + J₋) / 2` and `|J₊ - J₋|` in the guards' columns.
    mean: Vec<f64>,
    gap: Vec<f64>,
    /// The size of the slope along `d`, without cancellation. Errors are measured against it.
    size: f64,
    /// How far the values are from being those of a smooth function with this slope.
    mismatch: f64,
}

impl LimitEstimate {
    fn new(
        centre: GuardSample,
        [ahead, behind]: [GuardSample; 2],
        row: usize,
        columns: &[usize],
        length: f64,
    ) -> Self {
        let guards = [ahead.guards, behind.guards];
        let mut estimate =
            Self { guards, mean: Vec::new(), gap: Vec::new(), size: 0.0, mismatch: 0.0 };
        let mut slope = 0.0;
        for &column in columns {
            let [a, b] = [ahead, behind].map(|side| side.slope(row, column));
            estimate.mean.push((a + b) / 2.0);
            estimate.gap.push((a - b).abs());
            estimate.size += (a.abs() + b.abs()) / 2.0 * direction(column);
            slope += (a + b) / 2.0 * direction(column);
        }
        let [middle, a, b] = [centre, ahead, behind].map(|sample| sample.values[row]);
        let rounding = f64::EPSILON * (a.abs() + b.abs());
        let is_continuous = (middle - (a + b) / 2.0).abs() <= estimate.size * length + rounding;
        estimate.mismatch = match is_continuous {
            true => ((a - b) / (2.0 * length) - slope).abs() + rounding / length,
            false => f64::INFINITY,
        };
        estimate
    }

    /// How far other slopes in the guards' columns are from the mean, along `d`.
    fn distance(&self, slopes: impl Iterator<Item = f64>, columns: &[usize]) -> f64 {
        let differences = slopes.zip(&self.mean).map(|(slope, mean)| (slope - mean).abs());
        differences.zip(columns).map(|(difference, &column)| difference * direction(column)).sum()
    }
}

/// One row's way up the ladder.
#[derive(Default)]
struct Climb {
    previous: Option<LimitEstimate>,
    /// The estimate with the least relative error, if that is small enough, and the error.
    best: Option<(LimitEstimate, f64)>,
    /// Whether further rungs cannot improve on that, unless they leave another guard.
    is_settled: bool,
    is_done: bool,
}

impl Climb {
    /// Takes in the next rung, which tells the error of the one before.
    fn advance(&mut self, next: LimitEstimate, columns: &[usize], outside: [f64; 2]) {
        if let Some(estimate) = self.previous.take() {
            let change = estimate.distance(next.mean.iter().copied(), columns);
            // The gap of a kink stays and that of a smooth function grows. One that shrinks is noise.
            let gaps = estimate.gap.iter().zip(&next.gap);
            let noise: f64 = gaps.map(|(gap, next)| (gap - 2.0 * next).max(0.0)).sum();
            let error = (change + noise + estimate.mismatch) / estimate.size;
            let least = self.best.as_ref().map_or(MAX_ERROR, |(_, error)| *error);
            // Guards may nest. A slope that changes on leaving one more was that of its inside.
            let supersedes = |(best, _): &(LimitEstimate, f64)| {
                let blur = least * best.size + error * estimate.size;
                best.guards != estimate.guards
                    && estimate.distance(best.mean.iter().copied(), columns) > PAST_THE_BEST * blur
            };
            if (error < least && !self.is_settled)
                || (error < MAX_ERROR && self.best.as_ref().is_some_and(supersedes))
            {
                self.is_settled = error <= GOOD_ERROR;
                self.best = Some((estimate, error));
            } else {
                self.is_settled |= self.best.is_some() && error > PAST_THE_BEST * least;
            }
            self.is_done = self.is_settled
                && self.best.as_ref().is_some_and(|(best, _)| best.guards == outside);
        }
        self.previous = Some(next);
    }

    /// The slopes that should replace those of `centre`, if any should.
    fn verdict(&self, centre: GuardSample, row: usize, columns: &[usize]) -> Option<&[f64]> {
        let (estimate, error) = self.best.as_ref()?;
        let is_between = |k: usize| {
            let deviation = (centre.slope(row, columns[k]) - estimate.mean[k]).abs();
            deviation <= estimate.gap[k] + PAST_THE_BEST * error * estimate.size
        };
        (!(0..columns.len()).all(is_between)).then_some(&estimate.mean)
    }
}

/// A lane whose Jacobian is in doubt.
struct Doubt<'a> {
    lane: usize,
    centre: GuardSample<'a>,
    /// The guards that no step leaves, such as a check that a matrix is a rotation.
    outside: [f64; 2],
    rows: Vec<Climb>,
}

/// The corrections for lanes that sit on guards. `centres` has each lane with the tape's outputs.
pub(crate) fn corrections(
    beside: &mut Neighbourhood,
    centres: &[(usize, Vec<f64>)],
) -> Result<Vec<SlopeCorrection>> {
    let mut doubts = first_look(beside, centres)?;
    climb(beside, &mut doubts)?;
    let mut corrections = Vec::new();
    for Doubt { lane, centre, rows, .. } in doubts {
        let mut infinite = Vec::new();
        for (row, climb) in rows.iter().enumerate() {
            let entries = beside.columns.iter().map(|column| row * beside.num_columns + column);
            if let Some(slopes) = climb.verdict(centre, row, beside.columns) {
                let correction = |(entry, &slope)| SlopeCorrection { lane, entry, slope };
                corrections.extend(entries.zip(slopes).map(correction));
            } else if centre.values[row].is_finite() {
                infinite.extend(entries.filter(|&entry| !centre.jacobian[entry].is_finite()));
            }
        }
        replace_infinite_slopes(beside, lane, infinite, &mut corrections)?;
    }
    Ok(corrections)
}

/// Leaves out the lanes that one or two pairs of samples show to be right.
fn first_look<'a>(
    beside: &mut Neighbourhood,
    centres: &'a [(usize, Vec<f64>)],
) -> Result<Vec<Doubt<'a>>> {
    let lanes: Vec<usize> = centres.iter().map(|(lane, _)| *lane).collect();
    let near = beside.along_direction(&lanes, FIRST_LOOK)?;
    let is_still_on_guard = |place: usize| near.guards(place) != [0.0; 2];
    let stuck: Vec<usize> = (0..lanes.len()).filter(|&place| is_still_on_guard(place)).collect();
    let stuck_lanes: Vec<usize> = stuck.iter().map(|&place| lanes[place]).collect();
    let far = beside.along_direction(&stuck_lanes, LAST_STEP)?;

    let mut doubts = Vec::new();
    for (place, (lane, outputs)) in centres.iter().enumerate() {
        let centre = beside.sample(outputs);
        let columns = beside.columns;
        let outside =
            stuck.binary_search(&place).map_or([0.0; 2], |far_place| far.guards(far_place));
        let has_left = near.guards(place) == outside;
        let can_leave = !has_left || outside != [centre.guards; 2];
        let agrees = |row: usize| {
            let estimate = LimitEstimate::new(centre, near.get(place), row, columns, FIRST_LOOK);
            let own = columns.iter().map(|&column| centre.slope(row, column));
            estimate.distance(own, columns) <= AGREEMENT * estimate.size
        };
        let start = |row: usize| Climb {
            is_done: !can_leave || !centre.values[row].is_finite() || (has_left && agrees(row)),
            ..Climb::default()
        };
        let rows: Vec<Climb> = (0..beside.num_values).map(start).collect();
        let is_finite = centre.jacobian.iter().all(|slope| slope.is_finite());
        if !is_finite || rows.iter().any(|row| !row.is_done) {
            doubts.push(Doubt { lane: *lane, centre, outside, rows });
        }
    }
    Ok(doubts)
}

fn climb(beside: &mut Neighbourhood, doubts: &mut [Doubt]) -> Result<()> {
    for rung in (0..NUM_RUNGS).rev() {
        let length = LAST_STEP / RUNG_RATIO.powi(rung);
        let mut open: Vec<&mut Doubt> =
            doubts.iter_mut().filter(|doubt| doubt.rows.iter().any(|row| !row.is_done)).collect();
        if open.is_empty() {
            break;
        }
        let lanes: Vec<usize> = open.iter().map(|doubt| doubt.lane).collect();
        let pairs = beside.along_direction(&lanes, length)?;
        for (place, doubt) in open.iter_mut().enumerate() {
            let has_left = pairs.guards(place).iter().all(|&guards| guards != doubt.centre.guards);
            for (row, climb) in doubt.rows.iter_mut().enumerate() {
                if has_left && !climb.is_done {
                    let estimate = LimitEstimate::new(
                        doubt.centre,
                        pairs.get(place),
                        row,
                        beside.columns,
                        length,
                    );
                    climb.advance(estimate, beside.columns, doubt.outside);
                }
            }
        }
    }
    Ok(())
}

/// Replaces slopes that are truly infinite, such as that of `√x` at zero, by the steeper of those a
/// short way to each side. A step can then be taken, and it leads off the singular point.
fn replace_infinite_slopes(
    beside: &mut Neighbourhood,
    lane: usize,
    mut entries: Vec<usize>,
    corrections: &mut Vec<SlopeCorrection>,
) -> Result<()> {
    let num_columns = beside.num_columns;
    sort_by_rank(&mut entries, |entry| (entry % num_columns) as u64);
    for entries in entries.chunk_by(|a, b| a % num_columns == b % num_columns) {
        let mut step = vec![0.0; num_columns];
        let mut remaining = entries.to_vec();
        for length in ONE_SIDED_STEPS {
            if remaining.is_empty() {
                break;
            }
            step[entries[0] % num_columns] = length;
            let pair = beside.on_both_sides(&[lane], &step)?;
            remaining.retain(|&entry| {
                let steeper = (pair.get(0).into_iter())
                    .filter(|side| side.values[entry / num_columns].is_finite())
                    .map(|side| side.jacobian[entry])
                    .filter(|slope| slope.is_finite())
                    .max_by(|a, b| a.abs().total_cmp(&b.abs()));
                corrections.extend(steeper.map(|slope| SlopeCorrection { lane, entry, slope }));
                steeper.is_none()
            });
        }
    }
    Ok(())
}
