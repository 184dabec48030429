//! Random values for a parameter whose unit is unknown.
//!
//! A parameter that does not enter linearly is nearly always a place on the axis of `x`, a length along
//! it, a rate, or a pure number. So each draw picks one of these roles, and a value that the samples
//! could resolve in it. A few draws have other units.

use crate::fitting::curve::Curves;
use fastrand::Rng;
use piazzi_base::error::Result;
use piazzi_base::memory::reserve;
use piazzi_base::sorting::{rank_of, sort_by_rank};
use piazzi_base::vectors::max_norm;
use std::f64::consts::PI;

/// The share of magnitudes that get a minus sign. People write their models for positive parameters.
const NEGATIVE: f64 = 0.2;
/// Lengths reach this many spans, and rates as far the other way: a curve may show only its beginning.
const REACH: f64 = 4.0;
/// Draws that miss the bounds are repeated so often, and then mirrored into them.
const MAX_MISSES: usize = 8;

/// A constant in the model, such as Planck's, can put a parameter this many decades from 1.
pub(super) const DECADES: i32 = 40;

/// One predictor.
pub(super) struct PredictorScales {
    /// Its distinct values, ascending.
    values: Vec<f64>,
    span: f64,
    /// A small distance between neighbours: the first decile.
    pub spacing: f64,
}

impl PredictorScales {
    fn new(x: &[f64]) -> Result<Option<Self>> {
        let mut values = Vec::new();
        reserve(&mut values, x.len(), "the search for starts")?;
        values.extend(x.iter().filter(|value| value.is_finite()));
        sort_by_rank(&mut values, |&value| rank_of(value));
        values.dedup();
        let mut gaps: Vec<f64> = values.windows(2).map(|pair| pair[1] - pair[0]).collect();
        sort_by_rank(&mut gaps, |&gap| rank_of(gap));
        let span = gaps.iter().sum();
        Ok(gaps.get(gaps.len() / 10).map(|&spacing| Self { values, span, spacing }))
    }
}

pub(super) struct Draws<'a> {
    pub random: Rng,
    pub axes: Vec<PredictorScales>,
    /// The size of the observations.
    height: f64,
    lower: &'a [f64],
    upper: &'a [f64],
    guess: Option<&'a [f64]>,
}

impl<'a> Draws<'a> {
    pub fn new(curve: &Curves<'a>, seed: u64, guess: Option<&'a [f64]>) -> Result<Self> {
        let is_by_sample = curve.x.len().is_multiple_of(curve.num_samples);
        let rows = curve.x.chunks(if is_by_sample { curve.num_samples } else { curve.x.len() });
        let mut axes: Vec<PredictorScales> =
            rows.filter_map(|row| PredictorScales::new(row).transpose()).collect::<Result<_>>()?;
        if axes.is_empty() {
            // The model keeps its own x, which may well count the samples.
            axes.extend(PredictorScales::new(&Vec::from_iter(
                (0..=curve.num_samples).map(|k| k as f64),
            ))?);
        }
        let height = curve.y.iter().fold(0.0, |height: f64, y| height.max(y.abs()));
        let height = if height > 0.0 { height } else { 1.0 };
        Ok(Self {
            random: Rng::with_seed(seed),
            axes,
            height,
            lower: curve.lower,
            upper: curve.upper,
            guess,
        })
    }

    pub fn bounds(&self, index: usize) -> [f64; 2] {
        let side = |bounds: &[f64], none| bounds.get(index).copied().unwrap_or(none);
        [side(self.lower, f64::NEG_INFINITY), side(self.upper, f64::INFINITY)]
    }

    pub fn clamped(&self, index: usize, value: f64) -> f64 {
        let [lower, upper] = self.bounds(index);
        value.max(lower).min(upper)
    }

    /// A value whose logarithm is uniform.
    fn between(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.random.f64())
    }

    /// A factor between `1 / reach` and `reach`.
    pub fn factor(&mut self, reach: f64) -> f64 {
        self.between(1.0 / reach, reach)
    }

    /// A positive value that owes nothing to the data, within the parameter's bounds.
    pub fn any_magnitude(&mut self, index: usize) -> f64 {
        let value = self.factor(10f64.powi(DECADES));
        self.clamped(index, value)
    }

    /// A value for one parameter, within its bounds.
    pub fn value(&mut self, index: usize) -> f64 {
        let [lower, upper] = self.bounds(index);
        if (upper - lower).is_finite() && self.random.bool() {
            let is_wide = lower > 0.0 && self.random.bool();
            let value = if is_wide {
                self.between(lower, upper)
            } else {
                lower + (upper - lower) * self.random.f64()
            };
            return self.clamped(index, value);
        }
        let mut value = 0.0;
        for _ in 0..MAX_MISSES {
            value = self.unbounded(index);
            if lower <= value && value <= upper {
                return value;
            }
        }
        self.clamped(index, if value < lower { lower + value.abs() } else { upper - value.abs() })
    }

    fn unbounded(&mut self, index: usize) -> f64 {
        let axis = &self.axes[self.random.usize(..self.axes.len())];
        let PredictorScales { span, spacing, .. } = *axis;
        let extent = max_norm(&[axis.values[0], axis.values[axis.values.len() - 1]]);
        let sign = if self.random.f64() < NEGATIVE { -1.0 } else { 1.0 };
        match self.random.u8(..20) {
            0..4 => {
                let neighbours = &axis.values[self.random.usize(..axis.values.len() - 1)..];
                neighbours[0] + (neighbours[1] - neighbours[0]) * self.random.f64()
            }
            4..8 => sign * self.between(spacing, REACH * span),
            // Up to half a turn between two samples.
            8..13 => sign * self.between(1.0 / (REACH * span), PI / spacing),
            13..16 => sign * self.factor(10.0),
            16 => match self.guess {
                Some(guess) => guess[index] * self.factor(REACH),
                None => sign * self.factor(1e4),
            },
            17 => {
                let length = self.between(spacing, REACH * span);
                sign * length.powi([2, -2][self.random.usize(..2)])
            }
            18 => sign * extent.powi(self.random.i32(-3..=2)) * self.factor(100.0),
            _ => {
                let height = self.height.powi([1, -1][self.random.usize(..2)]);
                sign * height * span.powi(self.random.i32(-1..=1)) * self.factor(30.0)
            }
        }
    }
}
