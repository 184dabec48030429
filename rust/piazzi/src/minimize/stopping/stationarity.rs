//! Whether a point is a minimum: the one test behind every `CONVERGENCE`.
//!
//! Ceres's three tolerances only say that the solve has slowed down, which it also does in a narrow
//! valley, behind a small trust region or in unlucky units. So they raise the question, and this module
//! answers it: would solving again gain anything? The minimizer supplies a *Newton step*, the minimum of
//! its quadratic model with next to no damping and in fresh units, and the decrease that it promises.
//! If that is negligible, the point is a minimum. If not, the cost is probed along the step.

use super::newton::NewtonStep;
use super::stop::Stop;
use crate::minimize::objective::{Objective, Point};
use crate::minimize::options::SolverOptions;
use crate::minimize::reporting::summary::IterationSummary;
use crate::minimize::trust_region::correction::Corrector;
use crate::minimize::trust_region::iterate::FEW_COORDINATES;
use crate::minimize::trust_region::verdict::{COST_ROUNDING, POOR_QUALITY};
use crate::modelling::{NOISE_SAMPLES, NoiseEstimate, estimate_noise};
use piazzi_base::error::Result;
use piazzi_base::vectors::sum_over;

/// The function tolerance is taken to be at least this where it serves to judge a model's promise or a
/// probe. A tighter one would mistake noise for a gain.
pub(crate) const MIN_TOLERANCE: f64 = 1e-12;
/// A cost that has fallen to this fraction of its first value is taken for zero if no step can lower it:
/// the residuals are then at the rounding of single precision.
const VANISHED: f64 = 1e-12;
/// Residuals are computed from data that may be thousands of times as large as the parameters. So their
/// rounding can hide the effect of this fraction of each parameter.
const RESIDUAL_ROUNDING: f64 = 1e-12;
/// The fraction of their size by which parameters are moved to see whether the cost depends on them.
const PROBE_LENGTH: f64 = 0.1;
/// The fraction of its size that takes a parameter close to zero, but not onto it.
const ALMOST_ALL: f64 = 1.0 - 1e-6;
/// A parameter below this fraction of its start is on its way to zero. That is the root of what the residuals have
/// left when the cost has vanished, as at a double root.
const SHRUNK: f64 = 1e-3;
/// A step is short if its square is below this many function tolerances of the parameters' squares.
const SHORT_STEP: f64 = 100.0;
/// The most probes for parameters that never had an effect, so that they cost less than an iteration or two.
const MAX_PROBES: usize = 4;
/// Below this scaled curvature, a direction may be nothing but the error of numeric derivatives.
const NUMERIC_CURVATURE: f64 = 1e-12;
/// A promise up to this fraction of the cost is given up if noise in the cost hides it. A larger one behind
/// a rough cost is more likely to be behind a wall.
const NOISY_GAIN: f64 = 1e-3;
/// Noise is measured over at most this fraction of the parameters' sizes. Further apart, the values of a smooth
/// function can look random too.
const NOISE_SPAN: f64 = 0.01;
/// A gain shows if it is this many times the noise. A single jump of the cost is estimated at a third of its height.
const VISIBLE_GAIN: f64 = 10.0;

/// A step that leaves less than this fraction of what it removes has removed nearly all of the cost.
const NEARLY_ALL: f64 = 1e-5;
/// Where the cost is flat and the model promises less than this fraction of it, some parameters run off
/// toward an asymptote and the rest are at their minimum. With a larger promise it is a plateau.
const ASYMPTOTE: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Finding {
    Minimum,
    /// The model promises more, but no probe finds it, and no coordinate alone offers much. That holds at a
    /// minimum whose Jacobian is singular, and also on the floor of a very curved valley.
    Level,
    /// There is more to gain.
    Descent,
    /// The Newton step gains what it promises, though the minimizer's own have stalled. Its end is the probe.
    Leap,
    /// The model promises much, and the cost neither falls nor rises that way.
    Plateau,
    /// The gradient is not small, and yet nothing can be gained along it.
    Inconsistent,
}

/// How the minimizer's own steps are faring.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Pace {
    #[default]
    Advancing,
    /// The last was rejected, and was to gain so little that noise may be the reason.
    Stumbling,
    /// Shorter ones can no longer be told from none.
    Stalled,
}

/// Whether a step met the function tolerance. One that overshoots to the other wall of a valley also
/// leaves the cost as it was, so its `promise` must be of the same order.
#[inline]
pub(crate) fn gains_little(
    options: &SolverOptions,
    at: &Point,
    report: &IterationSummary,
    promise: f64,
) -> bool {
    let allowed = options.function_tolerance * at.cost.abs();
    report.step_is_valid && report.cost_change.abs() <= allowed && promise <= 10.0 * allowed
}

/// The first of Ceres's tolerances that an iteration meets. `promise` is what its step was to gain.
#[inline]
pub(crate) fn tolerance_met(
    options: &SolverOptions,
    objective: &Objective,
    at: &Point,
    report: &IterationSummary,
    promise: f64,
) -> Option<Stop> {
    if report.gradient_max_norm <= options.gradient_tolerance {
        return Some(Stop::Gradient(report.gradient_max_norm, options.gradient_tolerance));
    }
    if !report.step_is_valid {
        return None;
    }
    if gains_little(options, at, report, promise) {
        let change = report.cost_change.abs() / at.cost.abs();
        return Some(Stop::Function(change, options.function_tolerance));
    }
    let step =
        report.step_norm / (objective.dot(&at.x, &at.x).sqrt() + options.parameter_tolerance);
    (step <= options.parameter_tolerance)
        .then_some(Stop::Parameter(step, options.parameter_tolerance))
}

#[derive(Default)]
pub(crate) struct Stationarity {
    function_tolerance: f64,
    parameter_tolerance: f64,
    /// Whether the steps themselves have shown that little more can be gained. If not, as when a gradient
    /// is merely small in the user's units, the promise is held to the function tolerance itself.
    pub steps_gain_little: bool,
    start: Vec<f64>,
    initial_cost: f64,
    /// The cost after the last step that removed nearly all of it. Such steps may only be bringing the
    /// parameters to the scale of the data, so progress counts from here.
    reference_cost: f64,
    /// The largest squared norm that each Jacobian column has had.
    largest_squares: Vec<f64>,
    /// The tangent coordinates on which the cost was last found not to depend.
    pub flat: Vec<usize>,
    /// The magnitude of each tangent coordinate, and how far it has come.
    magnitudes: Vec<f64>,
    travelled: Vec<f64>,
    step: Vec<f64>,
    pub probe: Point,
}

impl Stationarity {
    pub(crate) fn reset(&mut self, options: &SolverOptions, at: &Point) {
        self.function_tolerance = options.function_tolerance.max(MIN_TOLERANCE);
        self.parameter_tolerance = options.parameter_tolerance;
        at.x.clone_into(&mut self.start);
        at.squares.clone_into(&mut self.largest_squares);
        self.initial_cost = at.cost;
        self.reference_cost = at.cost;
        self.flat.clear();
        self.magnitudes.resize(at.gradient.len(), 0.0);
        // Most solves never use these, and memory that is only reserved costs nothing.
        for vector in [
            &mut self.travelled,
            &mut self.step,
            &mut self.probe.x,
            &mut self.probe.gradient,
            &mut self.probe.squares,
        ] {
            vector.clear();
            vector.reserve(at.x.len());
        }
    }

    /// Sets the probe to `at` moved by the step. Returns whether that is a point.
    fn place_probe(&mut self, objective: &mut Objective, at: &Point) -> Result<bool> {
        self.probe.reset(&at.x, at.gradient.len());
        objective.place(&at.x, &self.step, &mut self.probe)
    }

    /// The same, and whether it is another than `at`.
    fn place_new_probe(&mut self, objective: &mut Objective, at: &Point) -> Result<bool> {
        Ok(self.place_probe(objective, at)? && objective.any(self.probe.x != at.x))
    }

    /// Hears of a move to `at` that lowered the cost by `decrease`.
    #[inline]
    pub(crate) fn note_move(&mut self, at: &Point, decrease: f64) {
        if at.cost.abs() < NEARLY_ALL * decrease {
            self.reference_cost = at.cost;
        }
        for (largest, &square) in self.largest_squares.iter_mut().zip(&at.squares) {
            *largest = if square > *largest { square } else { *largest };
        }
    }

    /// A gain below this is within the function tolerance.
    #[inline]
    pub(crate) fn least_gain(&self, at: &Point) -> f64 {
        self.function_tolerance * at.cost.abs()
    }

    /// What gains are compared with, where a large cost that nothing can remove must not make them look small: the
    /// cost, or what the solve has gained if that is less.
    #[inline]
    pub(crate) fn stake(&self, at: &Point) -> f64 {
        at.cost.abs().min(self.initial_cost - at.cost)
    }

    /// Whether a step is worth more work at once if it fails. Those that were to gain less mostly fail for noise, or
    /// for a few parameters on their way to infinity, and a shorter step gains the rest more cheaply.
    #[inline]
    pub(crate) fn is_worth_correcting(&self, objective: &Objective, at: &Point, gain: f64) -> bool {
        let noisy = if objective.properties.has_exact_derivatives { 0.0 } else { NOISY_GAIN };
        gain > self.function_tolerance.sqrt().max(noisy) * self.stake(at)
    }

    /// A promise below this is not worth another solve. Models overstate a gain as often as steps fall
    /// short of one, so it is the root of the tolerance on what a step really gained.
    #[inline]
    pub(crate) fn small_gain(&self, at: &Point) -> f64 {
        self.function_tolerance.sqrt() * at.cost.abs()
    }

    /// Whether a solve that approaches a cost of zero has come close enough. There no relative test
    /// can hold, since each step removes a large part of what is left.
    #[inline]
    pub(crate) fn has_reached_zero(
        &mut self,
        options: &SolverOptions,
        objective: &Objective,
        at: &Point,
    ) -> bool {
        // Steps that each remove nearly all never move the reference; they end short of underflow.
        const UNDERFLOWING: f64 = 1e-100;
        let fraction = (1e-4 * options.gradient_tolerance).powi(2);
        let has_fallen = at.cost.abs() <= fraction * self.reference_cost.abs()
            || at.cost.abs() <= UNDERFLOWING * self.initial_cost.abs();
        has_fallen && self.is_small_here(objective, at, COST_ROUNDING)
    }

    /// Whether the cost is as good as zero, given that no step lowers it.
    pub(crate) fn has_vanished(&mut self, objective: &Objective, at: &Point) -> bool {
        at.cost.abs() <= VANISHED * (self.initial_cost - at.cost)
            && self.is_small_here(objective, at, VANISHED)
    }

    /// Whether the cost is small by a measure that a far start does not inflate: at most this `fraction` of what the
    /// parameters' terms would cost if none were to cancel. That says nothing where all parameters go to zero, or
    /// without a Jacobian.
    fn is_small_here(&mut self, objective: &Objective, at: &Point, fraction: f64) -> bool {
        objective.function.magnitudes(&at.x, &mut self.magnitudes);
        let terms = objective
            .sum(sum_over([&at.squares, &self.magnitudes], |[square, size]| square * size * size));
        let has_shrunk =
            |(x, start): (&f64, &f64)| x.abs() <= SHRUNK * start.abs() || *start == 0.0;
        terms == 0.0
            || at.cost.abs() <= fraction * terms
            || objective.all(at.x.iter().zip(&self.start).all(has_shrunk))
    }

    /// The size that a coordinate's steps are compared with. Near zero its value says nothing.
    fn size(&self, coordinate: usize) -> f64 {
        self.magnitudes[coordinate].max(1.0)
    }

    /// Whether the model's minimum is as good as here.
    #[inline]
    pub(crate) fn is_negligible(
        &mut self,
        objective: &Objective,
        at: &Point,
        newton: &NewtonStep,
    ) -> bool {
        objective.function.magnitudes(&at.x, &mut self.magnitudes);
        let squared_length = |vector: &[f64]| -> f64 {
            objective.sum(sum_over([vector, &newton.curvatures], |[entry, weight]| {
                weight * entry * entry
            }))
        };
        let gained = self.reference_cost - at.cost;
        let allowed = if self.steps_gain_little {
            self.small_gain(at)
        } else {
            self.function_tolerance * at.cost.abs()
        };
        if newton.promise <= allowed {
            // Beside a large cost that nothing can remove, any gain is small. So the step must also be
            // short, which is 1% by default, or gain little beside what the solve has gained.
            let short = SHORT_STEP * self.function_tolerance;
            let is_short = squared_length(&newton.step) <= short * squared_length(&self.magnitudes);
            let least =
                (self.function_tolerance * gained).max(COST_ROUNDING.powi(2) * at.cost.abs());
            if is_short || newton.promise <= least {
                return true;
            }
            // The far points of a bundle adjustment never take short steps, and never gain much.
            let is_long = |&i: &usize| newton.step[i].powi(2) > short * self.size(i).powi(2);
            let counts = [(0..newton.step.len()).filter(is_long).count(), newton.step.len()];
            let [num_long, num_coordinates] = objective.sums(counts.map(|count| count as f64));
            let are_few = num_long > 0.0 && num_long <= FEW_COORDINATES * num_coordinates;
            if are_few && newton.promise <= self.function_tolerance.sqrt() * gained {
                return true;
            }
        }
        // With residuals near zero the promise is all of the cost. Then each coordinate must have
        // settled: against both its value and the way it has come, or in its effect on the residuals.
        self.travelled.resize(at.gradient.len(), 0.0);
        self.step.clear();
        self.step.extend(at.x.iter().zip(&self.start).map(|(x, start)| x - start));
        objective.function.magnitudes(&self.step, &mut self.travelled);
        let tolerance = self.parameter_tolerance;
        let scale = self.stake(at);
        objective.all(newton.step.iter().enumerate().all(|(i, step)| {
            step.abs() <= tolerance * self.magnitudes[i].min(self.travelled[i])
                || step.abs() <= 4.0 * f64::EPSILON * self.magnitudes[i]
                || newton.curvatures[i] * step * step <= tolerance * tolerance * scale
        }))
    }

    /// Whether no coordinate alone offers much, to first order. Where its column vanishes at the
    /// minimum, it is the coordinate's size or the column's earlier norm that says what a small slope is.
    fn is_level(&self, at: &Point, newton: &NewtonStep) -> bool {
        (0..at.gradient.len()).all(|i| {
            let slope = at.gradient[i].abs();
            let curvature = newton.curvatures[i].max(self.largest_squares[i]);
            let room = newton.room.get(i).copied().unwrap_or(f64::INFINITY);
            let reach = (slope / curvature).min(self.size(i)).min(room);
            slope * reach <= self.small_gain(at)
        })
    }

    /// Whether the promise is no more than what moving each parameter by a `fraction` of itself could change.
    fn is_noise(&self, objective: &Objective, newton: &NewtonStep, fraction: f64) -> bool {
        let rounding = |(size, curvature): (&f64, &f64)| curvature * (fraction * size).powi(2);
        newton.promise
            <= objective.sum(self.magnitudes.iter().zip(&newton.curvatures).map(rounding).sum())
    }

    /// Whether no coordinate alone would move by more than its last two digits. Beside a large parameter,
    /// the whole promise can be below that one's rounding while a small one is still far off.
    fn is_settled(&self, at: &Point, newton: &NewtonStep) -> bool {
        (0..at.gradient.len()).all(|i| {
            let size = self.magnitudes[i].max(self.travelled[i]);
            at.gradient[i].abs() / newton.curvatures[i] <= 100.0 * f64::EPSILON * size
        })
    }

    /// Whether noise in the cost could be what keeps a step from making this `gain`.
    #[inline]
    pub(crate) fn may_be_noise(&self, objective: &Objective, at: &Point, gain: f64) -> bool {
        // With exact data the noise of the residuals is all that is left of the cost.
        let is_all_noise = at.cost.abs() <= NOISY_GAIN.powi(2) * self.reference_cost.abs();
        !objective.properties.has_exact_derivatives
            && (gain <= NOISY_GAIN * at.cost.abs() || is_all_noise)
    }

    /// Whether the promise cannot be kept because the cost is noisy, as in single precision or with an adaptive
    /// integrator. The noise is measured along the Newton step.
    async fn is_hidden_by_noise(
        &mut self,
        objective: &mut Objective<'_>,
        at: &Point,
        newton: &NewtonStep,
    ) -> Result<bool> {
        if !self.may_be_noise(objective, at, newton.promise) {
            return Ok(false);
        }
        // Noise can be smooth over a short step. At t times the step, the model has changed by about t² promise.
        let wide = (NOISY_GAIN * at.cost.abs() / newton.promise).sqrt().max(1.0);
        let span = (NOISE_SPAN / self.relative_length(objective, newton)).min(wide);
        let mut costs = [at.cost; NOISE_SAMPLES];
        for sample in 1..NOISE_SAMPLES {
            let fraction = span * sample as f64 / (NOISE_SAMPLES - 1) as f64;
            self.step.clear();
            self.step.extend(newton.step.iter().map(|full| fraction * full));
            if !self.place_new_probe(objective, at)? {
                return Ok(false);
            }
            costs[sample] = objective.evaluate(&mut self.probe).await?;
        }
        Ok(match estimate_noise(costs) {
            NoiseEstimate::Level(level) => newton.promise <= VISIBLE_GAIN * level,
            NoiseEstimate::SpacingTooSmall => span >= 1.0,
            NoiseEstimate::NotFound => false,
        })
    }

    /// Whether the Newton step makes a gain that is worth having, and as close to its promise as rounding is not.
    async fn keeps_promise(
        &mut self,
        objective: &mut Objective<'_>,
        at: &Point,
        newton: &NewtonStep,
    ) -> Result<bool> {
        self.step.clone_from(&newton.step);
        if newton.promise <= self.small_gain(at) || !self.place_new_probe(objective, at)? {
            return Ok(false);
        }
        let gain = at.cost - objective.evaluate(&mut self.probe).await?;
        Ok((gain / newton.promise - 1.0).abs() < POOR_QUALITY)
    }

    /// The largest entry of the Newton step, as a fraction of its coordinate's size.
    fn relative_length(&self, objective: &Objective, newton: &NewtonStep) -> f64 {
        objective.max(
            (0..newton.step.len()).map(|i| newton.step[i].abs() / self.size(i)).fold(0.0, f64::max),
        )
    }

    /// Decides what `at` is.
    /// With a `corrector`, each probe descends the valley's wall before it is judged.
    pub(crate) async fn examine(
        &mut self,
        objective: &mut Objective<'_>,
        at: &Point,
        newton: &NewtonStep,
        pace: Pace,
        mut corrector: Option<&mut Corrector>,
    ) -> Result<Finding> {
        let has_stalled = pace == Pace::Stalled;
        if self.is_negligible(objective, at, newton)
            || (self.is_noise(objective, newton, 4.0 * f64::EPSILON)
                && objective.all(self.is_settled(at, newton)))
        {
            return Ok(Finding::Minimum);
        }
        if has_stalled && self.is_noise(objective, newton, RESIDUAL_ROUNDING) {
            let is_real = self.keeps_promise(objective, at, newton).await?;
            return Ok(if is_real { Finding::Leap } else { Finding::Minimum });
        }
        if pace != Pace::Advancing && self.is_hidden_by_noise(objective, at, newton).await? {
            return Ok(Finding::Minimum);
        }
        if pace == Pace::Stumbling {
            // It was not for noise, so shorter steps have yet to be tried.
            return Ok(Finding::Descent);
        }
        let is_level = objective.all(self.is_level(at, newton));
        let is_measurable = newton.promise > self.small_gain(at);
        if !has_stalled && (!is_level || !is_measurable) {
            return Ok(Finding::Descent);
        }

        // Probe at the full step, at the probe length, and then ever closer, while a gain could show.
        let least_gain = self.least_gain(at);
        let relative_length = self.relative_length(objective, newton);
        let probe_fraction = PROBE_LENGTH / relative_length;
        let mut fraction = 1.0;
        let mut is_flat = false;
        while fraction >= probe_fraction || fraction * newton.promise > least_gain {
            self.step.clear();
            self.step.extend(newton.step.iter().map(|full| fraction * full));
            let cost = match &mut corrector {
                _ if !self.place_probe(objective, at)? => f64::NAN,
                Some(corrector) => corrector.descend(objective, &mut self.probe).await?,
                None => objective.evaluate(&mut self.probe).await?,
            };
            if at.cost - cost
                > least_gain.max(newton.promise * fraction / 4.0 * f64::from(!is_level))
            {
                return Ok(Finding::Descent);
            }
            is_flat |= fraction == probe_fraction && cost - at.cost <= least_gain;
            fraction = if fraction > probe_fraction { probe_fraction } else { fraction / 10.0 };
        }
        if self.has_vanished(objective, at) {
            return Ok(Finding::Minimum);
        }
        let weighted =
            newton.step.iter().zip(&newton.curvatures).map(|(step, weight)| weight * step * step);
        let is_real = objective.properties.has_exact_derivatives
            || newton.promise > NUMERIC_CURVATURE * objective.sum(weighted.sum());
        if is_flat && is_measurable && is_real {
            let takes_part =
                |&i: &usize| newton.step[i].abs() / self.size(i) > PROBE_LENGTH * relative_length;
            self.flat = (0..newton.step.len()).filter(takes_part).collect();
            let is_asymptote = is_level && newton.promise < ASYMPTOTE * at.cost.abs();
            return Ok(if is_asymptote { Finding::Minimum } else { Finding::Plateau });
        }
        Ok(if is_level { Finding::Level } else { Finding::Inconsistent })
    }

    /// At a minimum, notes the coordinates that have gone to where they have no effect, such as a decay
    /// rate so large that its exponential underflows. The model promises nothing there, as it sees nothing.
    #[inline]
    pub(crate) async fn find_lost_coordinates(
        &mut self,
        objective: &mut Objective<'_>,
        at: &Point,
    ) -> Result<()> {
        if objective.any(!self.flat.is_empty()) {
            return Ok(());
        }
        let has_shrunk = |square: f64, i: usize| square < VANISHED * self.largest_squares[i];
        // The line search on a general function has no columns at all.
        let has_columns = objective.any(self.largest_squares.iter().any(|&square| square > 0.0));
        let is_nil = |square: f64| has_columns && square < VANISHED * at.cost;
        let mut suspects = (0..at.squares.len())
            .filter(|&i| has_shrunk(at.squares[i], i) || is_nil(at.squares[i]))
            .peekable();
        if objective.all(suspects.peek().is_none()) {
            return Ok(());
        }
        objective.function.magnitudes(&at.x, &mut self.magnitudes);
        let least_gain = self.least_gain(at);
        let (mut lost, unseen): (Vec<usize>, Vec<usize>) = suspects
            .filter(|&i| at.squares[i] * self.magnitudes[i].powi(2) < least_gain)
            .partition(|&i| has_shrunk(at.squares[i], i));

        // One that started there is lost if it matters nearer to zero. Otherwise it is merely unused.
        // They are tried apart, as an amplitude near zero would hide its rate, but in a bounded number of groups.
        let mut groups = unseen.chunks(unseen.len().div_ceil(MAX_PROBES).max(1));
        for _ in 0..MAX_PROBES {
            let group = groups.next().unwrap_or_default();
            let rises = self.probe_both_ways(objective, at, group, ALMOST_ALL).await?;
            if rises.iter().any(|rise| rise.abs() > least_gain) {
                lost.extend(group);
            }
        }
        lost.sort_unstable();
        // A column also vanishes at the bottom of x² + 1, but there the cost rises on both sides.
        if self
            .probe_both_ways(objective, at, &lost, PROBE_LENGTH)
            .await?
            .iter()
            .any(|&rise| rise <= least_gain)
        {
            self.flat = lost;
        }
        Ok(())
    }

    /// The rise of the cost when `coordinates` move up and down by a `fraction` of their size. It is NaN
    /// where they cannot.
    async fn probe_both_ways(
        &mut self,
        objective: &mut Objective<'_>,
        at: &Point,
        coordinates: &[usize],
        fraction: f64,
    ) -> Result<[f64; 2]> {
        let mut rises = [f64::NAN; 2];
        if objective.all(coordinates.is_empty()) {
            return Ok(rises);
        }
        for (rise, sign) in rises.iter_mut().zip([1.0, -1.0]) {
            self.step.clear();
            self.step.resize(at.gradient.len(), 0.0);
            for &i in coordinates {
                self.step[i] = sign * fraction * self.size(i);
            }
            if self.place_new_probe(objective, at)? {
                *rise = objective.evaluate(&mut self.probe).await? - at.cost;
            }
        }
        Ok(rises)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_across_a_valley_does_not_meet_the_function_tolerance() {
        let options = SolverOptions::default();
        let mut at = Point::default();
        at.cost = 100.0;
        let level =
            IterationSummary { step_is_valid: true, cost_change: 1e-5, ..Default::default() };
        assert!(gains_little(&options, &at, &level, 1e-5));
        assert!(!gains_little(&options, &at, &level, 1.0));
        assert!(!gains_little(
            &options,
            &at,
            &IterationSummary { cost_change: 1e-3, ..level },
            1e-3
        ));
    }
}
