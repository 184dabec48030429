//! The current point of a trust-region solve, and the units that its parameters are measured in.

use super::model::{Model, Slope};
use super::options::SolverOptions;
use crate::error::Result;
use crate::program::Bounds;
use crate::runtime::simd::all_finite;
use std::collections::BTreeSet;

/// The number of heavily damped, mediocre steps in a row that make a crawl.
const CRAWL: usize = 20;

/// The share of the way to a bound that a coordinate may go if it must not reach it.
const SHORT_OF_BOUND: f64 = 0.999;

/// The current point and its linearization.
#[derive(Default)]
pub(super) struct Iterate {
    pub x: Vec<f64>,
    pub cost: f64,
    pub gradient: Vec<f64>,
    /// The squared norm of each Jacobian column, and the largest that it has been.
    pub squares: Vec<f64>,
    pub largest_squares: Vec<f64>,
    pub gradient_max_norm: f64,
    pub gradient_norm: f64,
    /// The squared norms that the scaling goes by. They do not follow a column down, which keeps some
    /// damping on one that vanishes (Moré, 1978).
    units: Vec<f64>,
    /// The steps in a row that were held back by the trust region and still fell short of their promise.
    crawled: usize,
    scale: Vec<f64>,
    metric: Vec<f64>,
    is_bounded: bool,
    limits: Bounds,
    /// The coordinates that must stay off their bounds, where the derivatives are not finite.
    shy: BTreeSet<usize>,
}

/// Unlike `f64::max` this is one instruction. NaN in `b` is passed over.
#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

/// A point to move to, with room for its linearization.
#[derive(Default)]
pub(super) struct Candidate {
    pub x: Vec<f64>,
    pub gradient: Vec<f64>,
    squares: Vec<f64>,
}

impl Candidate {
    /// Returns the cost, or NaN if anything is not finite.
    #[inline]
    pub fn linearize(&mut self, model: &mut impl Model) -> Result<f64> {
        if !all_finite(&self.x) {
            return Ok(f64::NAN);
        }
        model.linearize(&self.x, &mut self.gradient, &mut self.squares)
    }
}

impl Iterate {
    /// Forgets all, and makes `x` the candidate.
    pub fn reset(&mut self, candidate: &mut Candidate, x: &[f64], tangent_size: usize) {
        for vector in [
            &mut self.gradient,
            &mut self.squares,
            &mut self.largest_squares,
            &mut self.units,
            &mut self.scale,
            &mut self.metric,
            &mut candidate.gradient,
            &mut candidate.squares,
        ] {
            vector.clear();
            vector.resize(tangent_size, 0.0);
        }
        x.clone_into(&mut self.x);
        x.clone_into(&mut candidate.x);
        self.crawled = 0;
        self.shy.clear();
    }

    /// Hears whether an accepted step was held back and still fell short of its promise.
    pub fn note_crawling(&mut self, crawls: bool) {
        self.crawled = if crawls || self.crawled >= CRAWL { self.crawled + 1 } else { 0 };
    }

    /// Keeps the coordinates that a failed step took to a bound a little short of it from now on.
    pub fn shun_bounds(&mut self, step: &[f64]) {
        for i in (0..step.len()).filter(|_| self.is_bounded) {
            if step[i] != 0.0
                && self.limits.iter().any(|side| side[i] == step[i])
                && self.shy.insert(i)
            {
                self.limits.iter_mut().for_each(|side| side[i] *= SHORT_OF_BOUND);
            }
        }
    }

    /// Whether the solve ended with a parameter on a plateau: its column has all but vanished, and even
    /// doubling it would not show in the residuals.
    pub fn has_lost_a_parameter(&self) -> bool {
        self.x.len() == self.squares.len()
            && (0..self.x.len()).any(|i| {
                self.squares[i] < 1e-12 * self.largest_squares[i]
                    && self.squares[i] * self.x[i] * self.x[i] < 1e-12 * self.cost
            })
    }

    pub fn slope(&self) -> Slope<'_> {
        Slope { gradient: &self.gradient, shift: None, metric: &self.metric, scale: &self.scale }
    }

    /// How far each coordinate may step, if there are bounds.
    pub fn limits(&self) -> Option<&Bounds> {
        self.is_bounded.then_some(&self.limits)
    }

    /// Moves to a candidate that has been linearized, and leaves the old vectors in it.
    #[inline]
    pub fn move_to(
        &mut self,
        options: &SolverOptions,
        model: &impl Model,
        to: &mut Candidate,
        cost: f64,
    ) {
        std::mem::swap(&mut self.x, &mut to.x);
        std::mem::swap(&mut self.gradient, &mut to.gradient);
        std::mem::swap(&mut self.squares, &mut to.squares);
        self.cost = cost;
        self.is_bounded = model.step_limits(&self.x, &mut self.limits);
        self.shy
            .iter()
            .for_each(|&i| self.limits.iter_mut().for_each(|side| side[i] *= SHORT_OF_BOUND));
        let (mut largest, mut sum) = (0.0, 0.0);
        for i in 0..self.gradient.len() {
            let square = self.squares[i];
            self.largest_squares[i] = larger(self.largest_squares[i], square);
            self.units[i] = larger(self.units[i], square);
            let slope = if self.is_bounded {
                (-self.gradient[i]).clamp(self.limits[0][i], self.limits[1][i])
            } else {
                self.gradient[i]
            };
            (largest, sum) = (larger(largest, slope.abs()), sum + slope * slope);
        }
        (self.gradient_max_norm, self.gradient_norm) = (largest, sum.sqrt());
        self.rescale(options);
    }

    #[inline]
    fn rescale(&mut self, options: &SolverOptions) {
        // A crawl is the mark of large residuals, whose curvature stays where a column shrinks.
        let least = if self.crawled >= CRAWL && options.jacobi_scaling {
            options.min_lm_diagonal.max(1.0).min(options.max_lm_diagonal)
        } else {
            options.min_lm_diagonal
        };
        let columns = self.units.iter().zip(&self.squares);
        for ((metric, scale), (&unit, &square)) in
            self.metric.iter_mut().zip(&mut self.scale).zip(columns)
        {
            let unit = if options.jacobi_scaling && unit > 0.0 { unit } else { 1.0 };
            let (floor, cap) = (least * unit, options.max_lm_diagonal * unit);
            *metric =
                larger(if square < cap { larger(square, floor) } else { cap }, f64::MIN_POSITIVE);
            *scale = unit;
        }
    }

    /// Measures in the columns' present norms, and returns whether that frees one that had shrunk.
    pub fn forget_units(&mut self, options: &SolverOptions) -> bool {
        let is_floored = |(unit, square): (&f64, &f64)| {
            *square > 0.0 && options.min_lm_diagonal * unit > 4.0 * square
        };
        let helps = options.jacobi_scaling
            && options.min_lm_diagonal <= 1.0
            && self.units.iter().zip(&self.squares).any(is_floored);
        if helps {
            self.units.copy_from_slice(&self.squares);
            self.rescale(options);
        }
        helps
    }

    /// An entry of the gradient, less what a bound keeps the coordinate from following.
    #[inline]
    pub fn free_gradient(&self, i: usize) -> f64 {
        let (g, curvature) = (self.gradient[i], self.squares[i]);
        if self.is_bounded && curvature > 0.0 {
            -(-g / curvature).clamp(self.limits[0][i], self.limits[1][i]) * curvature
        } else {
            g
        }
    }

    /// The largest squared cosine between the residuals and a column with the given squared norm.
    #[inline]
    pub fn squared_cosine(&self, squares: &[f64]) -> f64 {
        let gain = |i: usize| self.free_gradient(i) / squares[i] * self.free_gradient(i);
        let largest = (0..squares.len()).map(gain).fold(0.0, larger);
        if largest == 0.0 { 0.0 } else { largest / (2.0 * self.cost.abs()) }
    }
}
