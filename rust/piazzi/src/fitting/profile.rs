//! Confidence intervals from the profile of the cost (Bates and Watts, Nonlinear Regression Analysis, 1988,
//! chapter 6).
//!
//! The profile at a value of one parameter is the least cost over the others. Its *deviation* is the root of
//! twice its rise, over the scale of the errors. For a linear model that is the distance from the estimate in
//! standard errors, so it is nearly straight, and a few secant steps find where it has a given value.

use super::curve::{CurveModel, Curves};
use super::fit::FitWorker;
use super::fitter::{Fitter, Observer, Workspace};
use super::loading::{Samples, Setup};
use super::options::FitOptions;
use super::threads::{batch_observer, for_each_curve};
use crate::minimize::TrustRegion;
use piazzi_base::dispatch::Dispatcher;
use piazzi_base::error::{Error, Result, require};
use piazzi_base::memory::zeroed_vec;

/// The relative accuracy of an interval's ends.
const TOLERANCE: f64 = 1e-6;
/// A profile that is still below the level this many standard errors away is taken never to reach it.
const HORIZON: f64 = 1e6;
/// The most that the distance grows in a step, so that each fit starts near its minimum.
const MAX_GROWTH: f64 = 3.0;
/// Enough steps to reach the horizon and then bisect down to the tolerance.
const MAX_STEPS: usize = 80;
/// A profile that dips this far below the estimate's cost, as a squared deviation, shows that the estimate is
/// no minimum. Less would not move an interval visibly.
const MAX_DIP: f64 = 0.01;

/// For each curve and parameter, the values on both sides of the estimate `curves.start` at which the profile
/// of the cost has risen as much as a linear model's would at `quantiles` standard errors.
///
/// `quantiles` has one value, or one for each curve. For 95% it is 1.96 if the errors are known, and else
/// Student's quantile for the degrees of freedom. An interval ends at a bound, or at infinity, if the
/// profile stays lower up to there. It is NaN if the curve's data are unusable or the profile falls below the
/// estimate's cost.
pub fn profile_intervals(
    model: &CurveModel,
    curves: &Curves,
    options: &FitOptions,
    quantiles: &[f64],
) -> Result<Vec<[f64; 2]>> {
    profile_intervals_with_callback(model, curves, options, quantiles, |_| Ok(()))
}

/// As [`profile_intervals`], calling `callback` often on this thread with the number of curves finished. An
/// error from it stops the work.
pub fn profile_intervals_with_callback(
    model: &CurveModel,
    curves: &Curves,
    options: &FitOptions,
    quantiles: &[f64],
    callback: impl Fn(usize) -> Result<()> + Sync,
) -> Result<Vec<[f64; 2]>> {
    let setup = Setup::new(model, curves, options)?;
    require!(
        setup.num_own() == setup.free.len(),
        "a fit with shared parameters has no profile intervals; use its standard errors"
    );
    require!(
        [1, setup.num_curves].contains(&quantiles.len())
            && quantiles.iter().all(|&quantile| quantile > 0.0),
        "quantiles must be one positive value, or one for each of the {} curves",
        setup.num_curves
    );
    let n = model.num_parameters();
    let mut intervals = zeroed_vec(setup.num_curves * n, "the intervals")?;
    let dispatcher = Dispatcher::new(&callback);
    for_each_curve(&setup, curves, &dispatcher, intervals.chunks_mut(n), |worker, index, own| {
        let mut observer = batch_observer(&setup, curves.num_samples, &dispatcher);
        let quantile = quantiles[index % quantiles.len()];
        match profile_curve(
            worker,
            &setup,
            curves.member(model, index),
            &mut observer,
            quantile,
            own,
        ) {
            Err(Error::InvalidArgument(_)) => own.fill([f64::NAN; 2]),
            result => result?,
        }
        Ok(())
    });
    dispatcher.finish().map(|()| intervals)
}

fn profile_curve(
    worker: &mut FitWorker,
    setup: &Setup,
    curve: Curves,
    observer: &mut Observer,
    quantile: f64,
    intervals: &mut [[f64; 2]],
) -> Result<()> {
    let FitWorker { workspace, loader, minimizer, .. } = worker;
    workspace.start.load(setup, &curve)?;
    let samples = &loader.load(setup, curve)?;
    let n = intervals.len();
    intervals.iter_mut().zip(curve.start).for_each(|(interval, &value)| *interval = [value; 2]);
    if setup.free.is_empty() {
        return Ok(());
    }
    let estimate: Vec<f64> = setup.free.iter().map(|&index| curve.start[index]).collect();
    let mut covariance = vec![0.0; n * n];
    let (_, scale) = Fitter::new(setup, workspace, samples, observer).covariance(
        &estimate,
        &[],
        &mut covariance,
    )?;
    let least_cost = workspace.current_cost();
    let mut profile = Profile {
        setup,
        workspace,
        minimizer,
        samples,
        observer,
        least_cost,
        scale: scale.cost,
        quantile,
    };
    for (place, &index) in setup.free.iter().enumerate() {
        // To first order, the others follow by their regression on this parameter.
        let variance = covariance[index * n + index];
        let rate = |&other: &usize| {
            Some(covariance[other * n + index] / variance).filter(|rate| rate.is_finite())
        };
        let rates: Vec<f64> = setup.free.iter().map(|other| rate(other).unwrap_or(0.0)).collect();
        for (side, sign) in [-1.0, 1.0].into_iter().enumerate() {
            intervals[index][side] =
                profile.find_end(&estimate, place, sign, variance.sqrt(), &rates)?;
        }
        if intervals[index].iter().any(|end| end.is_nan()) {
            intervals[index] = [f64::NAN; 2];
        }
    }
    Ok(())
}

struct Profile<'a, 'b> {
    setup: &'a Setup<'a>,
    workspace: &'a mut Workspace,
    minimizer: &'a mut TrustRegion,
    samples: &'a Samples<'a>,
    observer: &'a mut Observer<'b>,
    least_cost: f64,
    scale: f64,
    quantile: f64,
}

/// A point of a profile.
#[derive(Clone, Copy)]
struct Level {
    distance: f64,
    deviation: f64,
}

impl Profile<'_, '_> {
    /// The squared deviation with the free parameter at `place` held at its value in `x`, from which the
    /// others start. It is infinite where the model cannot be evaluated.
    fn squared_deviation(&mut self, x: &mut [f64], place: usize) -> Result<f64> {
        let index = self.setup.free[place];
        let [lower, upper] = &mut self.workspace.start.bounds;
        x.iter_mut()
            .zip(&self.setup.free)
            .for_each(|(x, &index)| *x = x.clamp(lower[index], upper[index]));
        let bounds = [lower, upper].map(|side| std::mem::replace(&mut side[index], x[place]));
        let outcome = Fitter::new(self.setup, self.workspace, self.samples, self.observer)
            .minimize(self.minimizer, x);
        self.workspace
            .start
            .bounds
            .iter_mut()
            .zip(bounds)
            .for_each(|(side, bound)| side[index] = bound);
        let rise = 2.0 * (outcome?.cost - self.least_cost) / self.scale;
        Ok(if rise.is_nan() { f64::INFINITY } else { rise })
    }

    /// The end of an interval in the direction `sign`. `rates` says how the others follow at first.
    fn find_end(
        &mut self,
        estimate: &[f64],
        place: usize,
        sign: f64,
        error: f64,
        rates: &[f64],
    ) -> Result<f64> {
        let origin = estimate[place];
        let bound = self.workspace.start.bounds[usize::from(sign > 0.0)][self.setup.free[place]];
        if !self.least_cost.is_finite() {
            return Ok(f64::NAN);
        } else if self.scale == 0.0 {
            return Ok(origin);
        } else if self.scale == f64::INFINITY || bound == origin {
            return Ok(bound);
        }
        let unit = if error.is_normal() { error } else { origin.abs().max(1.0) };
        let room = (bound - origin).abs();
        let mut inside = Level { distance: 0.0, deviation: 0.0 };
        let mut outside = None::<Level>;
        let mut last = inside;
        let mut best = estimate.to_vec();
        let mut rates = rates.to_vec();
        let mut distance = (self.quantile * unit).min(room);
        for _ in 0..MAX_STEPS {
            // A fit that has missed the minimum ends too high. So a point that seems to be outside gets a
            // second start, at the last point inside.
            let step = sign * (distance - inside.distance);
            let mut x: Vec<f64> =
                best.iter().zip(&rates).map(|(x, rate)| x + step * rate).collect();
            x[place] = origin + sign * distance;
            let mut square = self.squared_deviation(&mut x, place)?;
            if square > (1.0 + TOLERANCE) * self.quantile.powi(2) {
                let mut other = best.clone();
                other[place] = x[place];
                let second = self.squared_deviation(&mut other, place)?;
                if second < square {
                    square = second;
                    x = other;
                }
            }
            if square < -MAX_DIP {
                return Ok(f64::NAN);
            }
            let level = Level { distance, deviation: square.max(0.0).sqrt() };
            if (level.deviation - self.quantile).abs() <= TOLERANCE * self.quantile {
                break;
            } else if level.deviation > self.quantile {
                outside = Some(level);
            } else if distance == room || distance > HORIZON * unit {
                return Ok(bound);
            } else {
                rates
                    .iter_mut()
                    .zip(x.iter().zip(&best))
                    .for_each(|(rate, (new, old))| *rate = (new - old) / step);
                best = x;
                inside = level;
            }
            let secant = distance
                + (self.quantile - level.deviation) * (distance - last.distance)
                    / (level.deviation - last.deviation);
            last = level;
            distance = match outside {
                None if secant > distance => secant.min(MAX_GROWTH * distance).min(room),
                None => (MAX_GROWTH * distance).min(room),
                Some(outside)
                    if outside.distance - inside.distance <= TOLERANCE * inside.distance =>
                {
                    break;
                }
                Some(outside) if inside.distance < secant && secant < outside.distance => secant,
                Some(outside) => (inside.distance + outside.distance) / 2.0,
            };
        }
        Ok(origin + sign * distance)
    }
}
