//! The choice of a finite-difference step, for one coordinate of one residual block.
//!
//! A difference errs by noise, which falls as the step grows, and by truncation, which rises. The search tries a
//! step relative to the parameter, and for a smooth, well scaled function that is the end. Otherwise:
//!
//! 1. As in Gill, Murray, Saunders and Wright ("Computing forward-difference intervals for numerical
//!    optimization", 1983), the step grows while its *condition error*, the rounding over the difference, is too
//!    large, and shrinks while the slopes on its two sides disagree.
//! 2. They also disagree if the function is noisy. As in Moré and Wild's ECNoise, a second difference that does
//!    not scale with the step measures the noise. The residuals stand in for that method's many points.
//! 3. As in Moré and Wild ("Estimating derivatives of noisy simulations", 2012), the noise and the curvature give
//!    the step at which the two errors balance. One that proves too long is bisected, as in Shi, Xie, Xuan and
//!    Nocedal ("Adaptive finite-difference interval estimation for noisy derivative-free optimization", 2022).
//!
//! The papers are given the noise or spend some eight evaluations on it. Here each trial is both a measurement and
//! a candidate. Differences turn one-sided at a bound, and where the function cannot be evaluated.

use super::noise::{Differences, NOISE_MARGIN, Stencil};
use piazzi_base::vectors::all_finite;

/// The relative error of a derivative that a solve hardly notices.
pub(super) const ACCEPTABLE_ERROR: f64 = 1e-3;
/// A well scaled function's rounding is within this many units of its change over the parameter's size.
const ORDINARY_ROUNDING: f64 = 100.0 * f64::EPSILON;
/// A well scaled function's bend is within this multiple of the relative step.
const ORDINARY_BEND: f64 = 10.0;
/// A bend of this multiple of the relative step calls for another step. It leaves a central difference
/// with the default step an error of 1e-7.
const EXCESSIVE_BEND: f64 = 1e3;
/// A greater bend says nothing about curvature: the step spans a whole feature, or is all noise. A corner gives 2.
const SMOOTH_BEND: f64 = 0.25;
/// A second difference below this fraction of the values is more likely noise than a feature of the function.
const FAINT: f64 = 1e-5;
/// A change above this fraction of the values is not their rounding, however round a number it is.
const DISTINCT: f64 = 1e-9;
/// A step below this fraction of the one for a parameter of size 1 may be rounded inside the function.
const TINY_STEP: f64 = 1e-4;
/// A straight, longer step replaces slopes that are off by up to this fraction, as rounding can leave them.
const ROUGH_AGREEMENT: f64 = 0.7;
/// The longest step that rounding can call for, as a fraction of the parameter. It suits single precision.
const MAX_ROUNDED_STEP: f64 = 1e-3;
/// The longest step that noise can call for, as a fraction of the parameter.
const MAX_NOISY_STEP: f64 = 0.05;
/// The shortest step, as a fraction of the parameter. It keeps three digits when added to it.
const MIN_STEP: f64 = 1e3 * f64::EPSILON;
/// The most that a step shrinks on the word of one trial, so as not to pass over the good steps.
const MAX_SHRINKAGE: f64 = 1e-3;
/// Steps within this ratio have about the same error, since that is flat near its minimum.
const SIMILAR_STEPS: f64 = 2.0;
/// Bisection ends when its bracket spans less than this ratio.
const NARROW_BRACKET: f64 = 100.0;
/// The growth of a step that has no effect at any ordinary length. It is half of the digits, so it passes over
/// no scale.
const EXPLORATION: f64 = 1e7;
/// Exploration ends at this step, which would show an effect of the rounding unit on values of size 1.
const MAX_EXPLORED_STEP: f64 = 1e15;

/// Why the current step is being tried.
#[derive(Clone, Copy, PartialEq)]
enum SearchStage {
    /// It is the one that the options ask for.
    First,
    /// It is a second opinion on a tiny step.
    Repeating,
    /// The kept difference is lost in rounding.
    Growing,
    /// The kept difference is bent.
    Shrinking,
    /// It is the shortest. Unless it is smooth, the function has this much noise.
    Shortest(f64),
    /// It is the best step if the function has this much noise, which is yet to be shown.
    TestingNoise(f64),
    /// It is the best step for this much noise.
    Balancing(f64),
}

/// The step to try next, if any.
type Next = Option<(SearchStage, f64)>;

/// The search for one coordinate's step in one residual block.
pub(super) struct StepSearch {
    pub x: f64,
    /// The bounds, narrowed where the function turns out to fail.
    pub limits: [f64; 2],
    relative_step: f64,
    /// The parameter's magnitude, or 1 if rounding has made the step outgrow a smaller one.
    size: f64,
    step: f64,
    stage: SearchStage,
    pub pending: bool,
    /// The trial behind the current slopes. Its step is 0 if there are none yet.
    kept: Differences,
    /// The shortest step that was tried for noise and reached into the function's own features.
    too_long: f64,
    has_tested_noise: bool,
    /// Whether a longer step has contradicted the slopes.
    pub is_doubtful: bool,
}

impl StepSearch {
    pub fn new(x: f64, limits: [f64; 2], relative_step: f64) -> Self {
        let limits = [limits[0].min(x), limits[1].max(x)];
        Self {
            x,
            limits,
            relative_step,
            size: magnitude(x),
            step: relative_step * magnitude(x),
            stage: SearchStage::First,
            pending: limits[0] < limits[1],
            kept: Differences::default(),
            too_long: f64::INFINITY,
            has_tested_noise: false,
            is_doubtful: false,
        }
    }

    pub fn inside(&self, offset: f64) -> f64 {
        (self.x + offset).max(self.limits[0]).min(self.limits[1])
    }

    /// Where to sample: on both sides if there is room, else toward the side with more.
    pub fn places(&self, two_points: bool) -> [f64; 2] {
        let below = self.x - self.limits[0];
        let above = self.limits[1] - self.x;
        let step = if self.pending { self.step } else { self.kept.step };
        if above >= step && (below >= step || !two_points) {
            return [self.inside(step), self.inside(-step)];
        }
        let step = step.min(above.max(below) / 2.0).copysign(above - below);
        [self.inside(step), self.inside(2.0 * step)]
    }

    pub fn kept_step(&self) -> f64 {
        self.kept.step
    }

    /// Whether a step has made any difference.
    pub fn has_slope(&self) -> bool {
        self.kept.first > 0.0
    }

    /// Whether the slopes come from a single sample, which shows neither noise nor curvature.
    pub fn is_unchecked(&self) -> bool {
        self.has_slope() && !self.kept.has_two_points
    }

    /// Whether no ordinary step made any difference.
    pub fn is_flat(&self) -> bool {
        !self.pending
            && !self.has_slope()
            && self.kept.step >= self.largest_step()
            && self.kept.step == self.step
    }

    /// Whether the step is a guess, long enough to leave the domain of a function that needs no such step.
    pub fn is_tentative(&self) -> bool {
        self.pending && matches!(self.stage, SearchStage::TestingNoise(_))
    }

    /// A parameter says little about its scale, which may be huge.
    pub fn explore(&mut self) {
        if self.step < MAX_EXPLORED_STEP {
            self.go_on(Some((SearchStage::Growing, self.step * EXPLORATION)));
        }
    }

    /// Goes on with central differences, after forward ones have missed a prediction by `error`.
    pub fn turn_central(&mut self, error: f64) {
        if self.kept.step > 0.0 && !self.kept.has_two_points {
            let next = self.suspect_noise(error).or_else(|| self.start_again());
            self.go_on(next);
        }
    }

    /// Takes the samples at the current step into `slopes` if they improve on it, and picks the next step.
    pub fn judge(&mut self, samples: &Stencil, slopes: &mut [f64]) {
        let failures = samples.sides.map(|(offset, values)| offset == 0.0 || !all_finite(values));
        if failures.contains(&true) {
            if self.kept.step == 0.0 {
                slopes.fill(f64::NAN);
            }
            return self.avoid(samples.sides.map(|(offset, _)| offset), failures);
        }
        let mut trial = samples.differences(self.step, slopes);
        if self.stage == SearchStage::Repeating {
            trial.rounding += trial.disagreement * self.kept.step;
        }
        let is_improvement = self.is_improvement(&trial);
        if self.stage == SearchStage::Growing && (is_improvement || !self.has_slope()) {
            self.outgrow_size();
        }
        let next = if is_improvement {
            samples.write_slopes(slopes);
            let previous = std::mem::replace(&mut self.kept, trial);
            self.after_keeping(&previous)
        } else {
            self.after_rejecting(&trial)
        };
        self.go_on(next);
    }

    /// Gives up a tentative step that the function could not take.
    pub fn withdraw(&mut self) {
        let next = self.dismiss_noise(true);
        self.go_on(next);
    }

    /// Steps back from samples that the function could not give.
    fn avoid(&mut self, [a, b]: [f64; 2], failures: [bool; 2]) {
        if self.is_tentative() {
            self.withdraw();
        } else if self.kept.step != 0.0 {
            self.pending = false;
        } else if failures == [true; 2] && a != b || self.limits.contains(&self.x) {
            self.step *= MAX_SHRINKAGE;
        } else {
            self.limits[usize::from(if failures[0] { a } else { b } > 0.0)] = self.x;
        }
    }

    fn go_on(&mut self, next: Next) {
        let next = next.filter(|&(_, step)| step != self.kept.step);
        self.pending = next.is_some();
        (self.stage, self.step) = next.unwrap_or((self.stage, self.step));
    }

    fn is_improvement(&self, trial: &Differences) -> bool {
        match self.stage {
            SearchStage::First | SearchStage::Repeating => true,
            SearchStage::Growing => {
                self.agrees(trial, self.kept.rounding.max(trial.rounding))
                    || self.is_plausible(trial)
            }
            SearchStage::Shrinking | SearchStage::Shortest(_) => self.shows_curvature(trial),
            SearchStage::TestingNoise(noise) => self.shows_noise(trial, noise),
            SearchStage::Balancing(noise) => {
                (trial.bend() < SMOOTH_BEND || trial.true_bend(noise) == 0.0)
                    && trial.total_error(noise) < self.kept.total_error(noise)
            }
        }
    }

    fn after_keeping(&self, previous: &Differences) -> Next {
        match self.stage {
            SearchStage::First if self.is_tiny() => {
                Some((SearchStage::Repeating, self.step * std::f64::consts::E))
            }
            SearchStage::First | SearchStage::Repeating if self.is_bent() => {
                self.suspect_noise(self.kept.second).or_else(|| self.shrink())
            }
            SearchStage::First | SearchStage::Repeating => self.grow(),
            // A step that was computed from a measured condition error is final.
            SearchStage::Growing if previous.first > 0.0 => None,
            SearchStage::Growing => self.grow(),
            SearchStage::Shrinking if self.is_bent() => self.shrink(),
            SearchStage::Shrinking | SearchStage::Shortest(_) => None,
            SearchStage::TestingNoise(noise) | SearchStage::Balancing(noise) => {
                self.balance(&self.kept, noise)
            }
        }
    }

    fn after_rejecting(&mut self, trial: &Differences) -> Next {
        match self.stage {
            SearchStage::First | SearchStage::Repeating => None,
            SearchStage::Growing => {
                self.is_doubtful = true;
                match self.has_slope() {
                    true => self.bisect(SearchStage::Growing),
                    // Rounded output looks like this, once a step is long enough to change it at all.
                    false => self.balance(trial, trial.second),
                }
            }
            SearchStage::Shrinking => self.measure_noise(trial),
            SearchStage::Shortest(noise) => self.balance(&self.kept, noise),
            SearchStage::TestingNoise(noise) => {
                self.dismiss_noise(trial.true_bend(noise) >= SMOOTH_BEND)
            }
            SearchStage::Balancing(noise) => {
                self.too_long = self.step.max(self.kept.step);
                self.bisect(SearchStage::Balancing(noise)).filter(|_| self.has_slope())
            }
        }
    }

    // Step 1: rounding and curvature.

    /// A tiny parameter may be rounded inside the function, as in 1 + x, with no trace in the result. A step of
    /// similar length, in no simple ratio to the first, shows that.
    fn is_tiny(&self) -> bool {
        self.kept.has_two_points && self.has_slope() && self.step < TINY_STEP * self.absolute_step()
    }

    /// Whether the slopes on the two sides disagree, and by more than rounding explains.
    fn is_bent(&self) -> bool {
        let kept = &self.kept;
        let turns = kept.reverses && kept.first > DISTINCT * kept.values;
        kept.bend() > EXCESSIVE_BEND * self.relative_step
            && (kept.second > NOISE_MARGIN * kept.rounding || turns)
    }

    /// The step that brings the condition error well within that of a well scaled function, if it is not.
    fn grow(&self) -> Next {
        /// Aims inside what is acceptable, as the rounding at the next step will differ.
        const OVERSHOOT: f64 = 10.0;
        let largest = self.largest_step();
        if !self.has_slope() {
            let step = if self.step < self.absolute_step() {
                self.absolute_step()
            } else {
                largest.max(self.step)
            };
            return Some((SearchStage::Growing, step));
        }
        let excess =
            self.kept.rounding / self.kept.first / (ORDINARY_ROUNDING / self.relative_step);
        let limit = if self.step > largest { f64::INFINITY } else { largest };
        (excess > 1.0)
            .then_some((SearchStage::Growing, (self.step * OVERSHOOT * excess).min(limit)))
    }

    fn outgrow_size(&mut self) {
        if self.step > self.relative_step.max(MAX_ROUNDED_STEP) * self.size {
            self.size = self.size.max(1.0);
        }
    }

    /// Whether a trial's slopes are the kept ones, to within the error that `noise` gives those.
    fn agrees(&self, trial: &Differences, noise: f64) -> bool {
        trial.disagreement * self.kept.step <= NOISE_MARGIN * noise
    }

    /// Whether a longer step is to be believed though it disagrees: the function is straight along it. One point
    /// cannot show that, so it only overrules a step that would be lost beside 1.
    fn is_plausible(&self, trial: &Differences) -> bool {
        if !trial.has_two_points {
            return !self.has_slope() && self.kept.step < ORDINARY_ROUNDING;
        }
        trial.bend() <= EXCESSIVE_BEND / ORDINARY_BEND * self.relative_step
            && (!self.has_slope()
                || trial.disagreement * trial.step <= ROUGH_AGREEMENT * trial.first)
    }

    /// The step that leaves an ordinary bend, if the kept one comes from curvature.
    fn shrink(&self) -> Next {
        let factor = (ORDINARY_BEND * self.relative_step / self.kept.bend()).max(MAX_SHRINKAGE);
        Some((
            SearchStage::Shrinking,
            (self.kept.step * factor).max(self.shortest_step()).min(self.kept.step),
        ))
    }

    /// The geometric mean of the kept step and the current one, which was too long.
    fn bisect(&self, stage: SearchStage) -> Next {
        (self.step > NARROW_BRACKET * self.kept.step)
            .then(|| (stage, (self.step * self.kept.step).sqrt()))
    }

    // Step 2: telling noise from curvature.

    /// Whether a shorter step's second difference has fallen faster than the step, as only that of curvature does.
    /// That of a step which spans a whole feature is no measure.
    fn shows_curvature(&self, trial: &Differences) -> bool {
        let has_fallen = trial.second / trial.step < self.kept.second / self.kept.step;
        trial.first > 0.0
            && trial.bend() < SMOOTH_BEND
            && (has_fallen || self.kept.bend() >= SMOOTH_BEND)
    }

    /// Goes on from a shorter step that did not help.
    fn measure_noise(&self, trial: &Differences) -> Next {
        // A smooth trial's second difference may be curvature, so the shorter step's is the better measure.
        let is_smooth = self.kept.bend() < SMOOTH_BEND && trial.second > 0.0;
        let noise = if is_smooth { trial.second } else { trial.second.max(self.kept.second) };
        if trial.first > 0.0 && self.step > self.shortest_step() {
            // Both steps may span a feature that is narrower still.
            return Some((SearchStage::Shortest(noise), self.shortest_step()));
        }
        self.balance(&self.kept, noise)
    }

    /// Takes a faint discrepancy for noise, since the step that tests this is then also the answer.
    fn suspect_noise(&self, noise: f64) -> Next {
        if !self.has_slope() || noise > FAINT * self.kept.values || self.has_tested_noise {
            return None;
        }
        let step = self.balanced_step(&self.kept, noise);
        (step > SIMILAR_STEPS * self.kept.step).then_some((SearchStage::TestingNoise(noise), step))
    }

    /// Whether a longer step bears `noise` out: it finds the same slopes, and is not bent as curvature would bend it.
    fn shows_noise(&self, trial: &Differences, noise: f64) -> bool {
        let is_ordinary = trial.bend() < ORDINARY_BEND * trial.step / self.size;
        // Noise gives a central difference √(1/2) of its deviation, and a second difference √6. But the few
        // jumps of rounded output, which leave a trial all bent, are as large in both.
        let is_spread = self.kept.has_two_points && self.kept.bend() < SMOOTH_BEND;
        let slope_noise = if is_spread { noise / 12f64.sqrt() } else { noise };
        // A corner is equally bent at every step.
        let is_straighter = SIMILAR_STEPS * trial.bend() < noise / self.kept.first;
        trial.first > 0.0
            && trial.bend() < SMOOTH_BEND
            && (is_ordinary || is_straighter)
            && self.agrees(trial, slope_noise)
    }

    fn dismiss_noise(&mut self, was_too_long: bool) -> Next {
        self.has_tested_noise = true;
        self.too_long = if was_too_long { self.step } else { self.too_long };
        if self.kept.has_two_points { self.shrink() } else { self.start_again() }
    }

    fn start_again(&mut self) -> Next {
        self.kept = Differences::default();
        self.size = magnitude(self.x);
        Some((SearchStage::First, self.relative_step * self.size))
    }

    // Step 3: the balance of noise and truncation.

    /// The step that is best for `noise`, unless that of `trial` will do.
    fn balance(&self, trial: &Differences, noise: f64) -> Next {
        if noise == 0.0 || trial.total_error(noise) <= ACCEPTABLE_ERROR {
            return None;
        }
        let step = self
            .balanced_step(trial, noise)
            .min((trial.step * self.too_long).sqrt())
            .max(self.shortest_step());
        ((step / trial.step).max(trial.step / step) > SIMILAR_STEPS)
            .then_some((SearchStage::Balancing(noise), step))
    }

    /// If the slope changes by itself over a length L, a central difference with the step h has a relative error of
    /// about noise / (slope h) + (h / L)², which is least near h = ∛(L² noise / slope). L is the parameter's size,
    /// or less if the trial shows that.
    fn balanced_step(&self, trial: &Differences, noise: f64) -> f64 {
        let length = self.size.min(trial.step / trial.true_bend(noise));
        (length * (noise / trial.first * trial.step / length).cbrt())
            .min(MAX_NOISY_STEP * self.size)
    }

    fn absolute_step(&self) -> f64 {
        self.relative_step * self.x.abs().max(1.0)
    }

    fn largest_step(&self) -> f64 {
        self.relative_step.max(MAX_ROUNDED_STEP) * self.x.abs().max(1.0)
    }

    fn shortest_step(&self) -> f64 {
        // Any step can be added to zero.
        MIN_STEP * if self.x == 0.0 { MAX_SHRINKAGE } else { self.x.abs() }
    }
}

/// What the first step is relative to. A fraction of a number near underflow would be no step.
fn magnitude(x: f64) -> f64 {
    if x.abs() < f64::MIN_POSITIVE / f64::EPSILON { 1.0 } else { x.abs() }
}
