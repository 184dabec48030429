//! The limit of one row of a Jacobian, from samples at a rising distance `h` on both sides of a point.
//!
//! Let `d` be the direction, and `f±` and `J±` the values and Jacobians at `x ± h d`. If the function
//! outside a guard is smooth across it, then
//!
//! ```text
//! (J₊ + J₋) / 2 = J(x) + O(h²)      and      defect := f₊ - f₋ - h (J₊ + J₋) d = O(h³),
//! ```
//!
//! the second being the trapezoidal rule. Near a removable singularity `J±` lose digits as `h`
//! shrinks, so the rung is taken at which the mean changes least and the defect is smallest, as in
//! Ridders's method. The same rule over a short stretch outside each side measures that noise. A
//! defect far above it is no rounding: something real lies between the two sides, and only the
//! far side of another guard can tell more.
//! All of these tests compare like with like, so none depends on units.

use super::neighbourhood::{GuardSample, direction};

/// The short stretch outside each side, as a fraction of `h`. It is no round number either.
pub(crate) const STRETCH: f64 = 0.0618;
/// An estimate with this relative error ends the climb: about `√ε`, the best that a difference gives.
const GOOD_ERROR: f64 = 1e-8;
/// An estimate with a larger relative error is not evidence of a smooth function.
const MAX_ERROR: f64 = 1e-3;
/// Truncation grows 16-fold with each rung, so an error this far above the least is past the best rung.
const PAST_THE_BEST: f64 = 10.0;
/// Noise exceeds its two samples by this factor about once in a million times.
const ABOVE_NOISE: f64 = 1e3;
/// The defect of a cubic is `(2 / STRETCH)³ / 2`, or some 17,000, times its noise. One this far above is a jump.
const ABOVE_TRUNCATION: f64 = 1e6;
/// Slopes that differ by this fraction are a good part of the function's own scale apart.
const BENT: f64 = 0.01;
/// A guard changes the value by about the slope times its width. This many times more is a pulse.
const PULSE: f64 = 32.0;

/// What one rung says about one row.
pub(crate) struct Rung {
    /// The guards that its two sides still sit on.
    guards: [f64; 2],
    /// `(J₊ + J₋) / 2` and `|J₊ - J₋|` in the columns of `d`.
    mean: Vec<f64>,
    gap: Vec<f64>,
    /// The size of the slope along `d`, without cancellation. Errors are measured against it.
    size: f64,
    length: f64,
    defect: f64,
    /// How far the value at `x` is from the mean of `f±`.
    bulge: f64,
    /// The rounding of `f±` themselves.
    rounding: f64,
    /// The defects of the stretches outside the sides, where they were sampled.
    noise: f64,
}

/// The product with `d` of a value for each of its columns.
fn along(values: impl Iterator<Item = f64>, columns: &[usize]) -> f64 {
    values.zip(columns).map(|(value, &column)| value * direction(column)).sum()
}

fn slope_along(sample: GuardSample, row: usize, columns: &[usize]) -> f64 {
    along(columns.iter().map(|&column| sample.slope(row, column)), columns)
}

/// The error of the trapezoidal rule between two samples that are `length d` apart.
fn defect(ends: [GuardSample; 2], row: usize, columns: &[usize], length: f64) -> f64 {
    let [from, to] = ends;
    let slope = (slope_along(from, row, columns) + slope_along(to, row, columns)) / 2.0;
    (to.values[row] - from.values[row] - length * slope).abs()
}

impl Rung {
    pub fn new(
        centre: GuardSample,
        [ahead, behind]: [GuardSample; 2],
        row: usize,
        columns: &[usize],
        length: f64,
    ) -> Self {
        let slopes = || columns.iter().map(|&k| (ahead.slope(row, k), behind.slope(row, k), k));
        let [middle, a, b] = [centre, ahead, behind].map(|sample| sample.values[row]);
        Self {
            guards: [ahead.guards, behind.guards],
            mean: slopes().map(|(a, b, _)| (a + b) / 2.0).collect(),
            gap: slopes().map(|(a, b, _)| (a - b).abs()).collect(),
            size: slopes().map(|(a, b, k)| (a.abs() + b.abs()) / 2.0 * direction(k)).sum(),
            length,
            defect: defect([behind, ahead], row, columns, 2.0 * length),
            bulge: (middle - (a + b) / 2.0).abs(),
            rounding: f64::EPSILON * (a.abs() + b.abs()),
            noise: 0.0,
        }
    }

    /// How much the value changes from `x` to a side.
    fn rise(&self) -> f64 {
        self.size * self.length
    }

    /// Whether the values are those of a smooth function with `slopes`, within a relative `tolerance`.
    pub fn confirms(&self, slopes: &[f64], columns: &[usize], tolerance: f64) -> bool {
        // Each column answers for itself too, since their units may differ.
        let is_near = |k: usize| match slopes[k] {
            0.0 => self.mean[k].abs() <= self.gap[k] * BENT,
            slope => (slope - self.mean[k]).abs() <= tolerance * self.mean[k].abs(),
        };
        (0..slopes.len()).all(is_near)
            && self.distance(slopes, columns) <= tolerance * self.size
            // A parabola has half of this. More is a kink, or noise.
            && self.bulge <= 0.75 * self.rise() + self.rounding
            && self.defect <= 2.0 * tolerance * self.rise() + self.rounding
    }

    /// How far the values are from being those of a smooth function with this slope.
    fn mismatch(&self) -> f64 {
        match self.bulge <= self.rise() + self.rounding {
            true => (self.defect / 2.0 + self.rounding + self.noise) / self.length,
            false => f64::INFINITY,
        }
    }

    /// Whether a real feature lies between the sides.
    fn is_rough(&self) -> bool {
        let noise = self.noise + self.rounding;
        let is_bent = self.defect > BENT * self.rise();
        let is_pulse = self.bulge > PULSE * self.rise() && self.bulge > ABOVE_TRUNCATION * noise;
        // A guard on one side alone leaves a defect of its own.
        self.guards[0] == self.guards[1]
            && (self.defect > ABOVE_TRUNCATION * noise
                || (self.defect > ABOVE_NOISE * noise && is_bent)
                || (is_pulse && self.size > 0.0))
    }

    /// How far other slopes are from the mean, along `d`.
    fn distance(&self, slopes: &[f64], columns: &[usize]) -> f64 {
        let differences = slopes.iter().zip(&self.mean).map(|(slope, mean)| (slope - mean).abs());
        along(differences, columns)
    }
}

/// What a row needs of the next rungs.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Need {
    /// The very next one.
    #[default]
    Next,
    /// One far higher: its slope is still lost in the rounding of its values.
    Higher,
    /// The first one past another guard.
    OtherGuards,
    Nothing,
}

/// One row's way up the ladder.
#[derive(Default)]
pub(crate) struct Climb {
    pub need: Need,
    previous: Option<Rung>,
    /// Whether some rung had a slope.
    has_seen_slope: bool,
    /// Whether the best rung is poor for a column whose slope is too small to count along `d`.
    pub has_blurred_column: bool,
    /// The rung with the least relative error, if that is small enough, and the error.
    best: Option<(Rung, f64)>,
}

impl Climb {
    pub fn finished() -> Self {
        Self { need: Need::Nothing, ..Self::default() }
    }

    /// Takes in the samples at `±length d` and then those a [`STRETCH`] further out. `leap` is the
    /// factor by which the ladder can skip ahead.
    pub fn advance(
        &mut self,
        centre: GuardSample,
        [ahead, behind, far_ahead, far_behind]: [GuardSample; 4],
        (row, columns): (usize, &[usize]),
        length: f64,
        leap: f64,
    ) {
        let stretches = [[ahead, far_ahead], [far_behind, behind]];
        let defects = stretches.map(|ends| defect(ends, row, columns, STRETCH * length));
        let next = Rung {
            noise: defects[0] + defects[1],
            ..Rung::new(centre, [ahead, behind], row, columns, length)
        };
        let is_past_guard = self.previous.as_ref().is_some_and(|last| last.guards != next.guards);
        let mut is_settled = self.need == Need::OtherGuards && !is_past_guard;
        let is_adjacent = |last: &Rung| next.length < leap * last.length && !is_past_guard;
        if let Some(last) = self.previous.take().filter(is_adjacent)
            && !is_settled
        {
            is_settled = self.judge(last, &next, columns);
        }
        let is_noise_measured = stretches.iter().all(|ends| {
            let [from, to] = ends.map(|end| slope_along(end, row, columns));
            // A stretch that rounding has swallowed measures nothing, and wild slopes may cancel.
            let is_swallowed = ends[0].values[row] == ends[1].values[row] && next.size > 0.0;
            let is_wild = (from - to).abs() > (from + to).abs() / 2.0;
            !is_swallowed && !is_wild
        });
        let is_rough = is_noise_measured && next.is_rough();
        self.need = if is_rough && self.has_limit_from(next.guards) {
            // This is the function's own scale.
            Need::Nothing
        } else if is_rough || is_settled {
            Need::OtherGuards
        } else if next.rise() * leap > next.rounding {
            Need::Next
        } else {
            Need::Higher
        };
        self.has_seen_slope |= next.size > 0.0;
        self.previous = Some(next);
    }

    /// Keeps `rung` if the `next` one shows it to be the best so far. Returns whether higher rungs on
    /// the same guards cannot improve on the best.
    fn judge(&mut self, rung: Rung, next: &Rung, columns: &[usize]) -> bool {
        let change = rung.distance(&next.mean, columns);
        // The gap of a kink stays and that of a smooth function grows. One that shrinks is noise.
        let shrinkage = |k: usize| (rung.gap[k] - 2.0 * next.gap[k]).max(0.0);
        let noise = along((0..columns.len()).map(shrinkage), columns);
        let error = (change + noise + rung.mismatch()) / rung.size;
        let is_better = match &self.best {
            None => error < MAX_ERROR,
            // Guards may nest. A slope that changes on leaving one more was that of its inside.
            Some((best, least)) if best.guards != rung.guards => {
                let blur = least * best.size + error * rung.size;
                let has_changed = rung.distance(&best.mean, columns) > PAST_THE_BEST * blur;
                if error < MAX_ERROR && !has_changed && *least <= error {
                    self.best.iter_mut().for_each(|(best, _)| best.guards = rung.guards);
                    return true;
                }
                // A guard that is left only at the function's own scale hid nothing.
                let slopes = rung.mean.iter().zip(&best.mean).map(|(a, b)| a.abs() + b.abs());
                let bend = along(rung.gap.iter().copied(), columns);
                error < MAX_ERROR && bend <= PAST_THE_BEST * BENT * along(slopes, columns)
            }
            Some((_, least)) if error > PAST_THE_BEST * least => return true,
            Some((_, least)) => error < *least,
        };
        if is_better {
            let is_sharp = |k: usize| {
                let blur = (rung.mean[k] - next.mean[k]).abs() + shrinkage(k);
                blur <= MAX_ERROR * (rung.mean[k].abs() + rung.gap[k])
            };
            self.has_blurred_column = !(0..columns.len()).all(is_sharp);
            self.best = Some((rung, error));
        }
        is_better && error <= GOOD_ERROR
    }

    /// Whether it was sampled outside the guard, and was not flat there throughout.
    pub fn may_have_slope(&self) -> bool {
        self.has_seen_slope
    }

    /// Whether it has found the limit from a place whose guards are those given.
    pub fn has_limit_from(&self, guards: [f64; 2]) -> bool {
        self.best.as_ref().is_some_and(|(best, _)| best.guards == guards)
    }

    /// The slopes to use, if it has found a limit. `own` stay if they differ from the mean by
    /// less than `J₊` from `J₋`, as those of a sound Taylor series, a hinge and a norm at zero do.
    pub fn verdict<'a>(&'a self, own: &'a [f64]) -> Option<&'a [f64]> {
        let (rung, error) = self.best.as_ref()?;
        let is_between = |k: usize| {
            (own[k] - rung.mean[k]).abs()
                <= rung.gap[k] + PAST_THE_BEST * error * rung.mean[k].abs()
        };
        Some(if (0..own.len()).all(is_between) { own } else { &rung.mean })
    }
}
