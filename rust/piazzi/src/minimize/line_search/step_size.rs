//! One-dimensional searches for a step size (Nocedal and Wright, chapter 3).

use crate::minimize::options::{LineSearchInterpolationType, LineSearchType, SolverOptions};
use piazzi_base::error::Result;

/// The function along the line at one step size. The slope is NaN if it was not computed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LinePoint {
    pub size: f64,
    pub value: f64,
    pub slope: f64,
}

pub(crate) struct StepSizeSearch<'a, F> {
    pub options: &'a SolverOptions,
    /// Takes a size, and whether the slope is needed. The value is NaN where evaluation fails.
    pub evaluate: F,
    pub origin: LinePoint,
    pub min_size: f64,
    pub trials: usize,
}

impl<F: FnMut(f64, bool) -> Result<LinePoint>> StepSizeSearch<'_, F> {
    /// A size that meets the conditions, or else the best that meets the first, or `None`.
    pub fn run(&mut self, first_size: f64) -> Result<Option<LinePoint>> {
        match self.options.line_search_type {
            LineSearchType::Armijo => self.backtrack(first_size),
            LineSearchType::Wolfe => self.bracket(first_size),
        }
    }

    fn sample(&mut self, size: f64, with_slope: bool) -> Result<Option<LinePoint>> {
        if self.trials == self.options.max_num_line_search_step_size_iterations {
            return Ok(None);
        }
        self.trials += 1;
        (self.evaluate)(size, with_slope).map(Some)
    }

    fn decreases_enough(&self, sample: LinePoint) -> bool {
        let promised =
            self.options.line_search_sufficient_function_decrease * self.origin.slope * sample.size;
        sample.value <= self.origin.value + promised && sample.value < self.origin.value
    }

    fn is_flat_enough(&self, sample: LinePoint) -> bool {
        sample.slope.abs()
            <= -self.options.line_search_sufficient_curvature_decrease * self.origin.slope
    }

    fn contracted(&self, sample: LinePoint) -> f64 {
        let limits = [
            self.options.max_line_search_step_contraction,
            self.options.min_line_search_step_contraction,
        ];
        self.interpolate(self.origin, sample, limits.map(|limit| limit * sample.size))
    }

    fn backtrack(&mut self, mut size: f64) -> Result<Option<LinePoint>> {
        let with_slope =
            self.options.line_search_interpolation_type == LineSearchInterpolationType::Cubic;
        while let Some(sample) = self.sample(size, with_slope)? {
            if self.decreases_enough(sample) {
                return Ok(Some(sample));
            }
            size = self.contracted(sample);
            if size < self.min_size {
                break;
            }
        }
        Ok(None)
    }

    /// Lengthens the step until it is good or has passed a good one.
    fn bracket(&mut self, mut size: f64) -> Result<Option<LinePoint>> {
        let mut previous = self.origin;
        while let Some(sample) = self.sample(size, true)? {
            // A step too short for the value to resolve has passed nothing.
            let is_resolved = sample.value != self.origin.value
                || sample.slope >= 0.0
                || self.is_flat_enough(sample);
            if is_resolved {
                if !self.decreases_enough(sample) || sample.value >= previous.value {
                    return self.zoom(previous, sample);
                }
                if self.is_flat_enough(sample) {
                    return Ok(Some(sample));
                }
                if sample.slope >= 0.0 {
                    return self.zoom(sample, previous);
                }
            }
            let longest = size * self.options.max_line_search_step_expansion;
            size = match self.options.line_search_interpolation_type {
                LineSearchInterpolationType::Bisection => longest.min(2.0 * size),
                _ if is_resolved => {
                    self.interpolate(previous, sample, [longest.min(1.1 * size), longest])
                }
                _ => longest,
            };
            previous = if is_resolved { sample } else { previous };
        }
        Ok((previous.size > 0.0).then_some(previous))
    }

    /// Narrows an interval that holds a good size. `low` is the best sample so far.
    fn zoom(&mut self, mut low: LinePoint, mut high: LinePoint) -> Result<Option<LinePoint>> {
        while (high.size - low.size).abs() >= self.min_size {
            let inside = [0.1, 0.9].map(|share| low.size + share * (high.size - low.size));
            let size = if low.size == 0.0 {
                self.contracted(high)
            } else {
                self.interpolate(low, high, [inside[0].min(inside[1]), inside[0].max(inside[1])])
            };
            let Some(sample) = self.sample(size, true)? else { break };
            if !self.decreases_enough(sample) || sample.value >= low.value {
                high = sample;
            } else if self.is_flat_enough(sample) {
                return Ok(Some(sample));
            } else {
                if sample.slope * (high.size - low.size) >= 0.0 {
                    high = low;
                }
                low = sample;
            }
        }
        Ok((low.size > 0.0).then_some(low))
    }

    /// The size within `limits` at which the polynomial through two samples is lowest.
    fn interpolate(&self, a: LinePoint, b: LinePoint, limits: [f64; 2]) -> f64 {
        let width = b.size - a.size;
        let method = self.options.line_search_interpolation_type;
        if method == LineSearchInterpolationType::Bisection || !b.value.is_finite() {
            let share = if method == LineSearchInterpolationType::Bisection { 0.5 } else { 0.2 };
            return (a.size + share * width).clamp(limits[0], limits[1]);
        }
        // p(t) = c1 t + c2 t² + c3 t³, with t = 0 at a and t = 1 at b.
        let c1 = a.slope * width;
        let rise = b.value - a.value;
        let c3 = if method == LineSearchInterpolationType::Cubic && b.slope.is_finite() {
            c1 + b.slope * width - 2.0 * rise
        } else {
            0.0
        };
        let c2 = rise - c1 - c3;
        let minimum = a.size - width * c1 / (c2 + (c2 * c2 - 3.0 * c1 * c3).sqrt());
        let value = |size: &f64| {
            let t = (size - a.size) / width;
            t * (c1 + t * (c2 + t * c3))
        };
        let candidates = [limits[0], limits[1], minimum]
            .into_iter()
            .filter(|size| (limits[0]..=limits[1]).contains(size));
        candidates.min_by(|x, y| value(x).total_cmp(&value(y))).unwrap_or(limits[0])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search(
        conditions: &str,
        interpolation: &str,
        first: f64,
        f: impl Fn(f64) -> (f64, f64),
    ) -> (LinePoint, usize) {
        let options = SolverOptions {
            line_search_type: conditions.parse().unwrap(),
            line_search_interpolation_type: interpolation.parse().unwrap(),
            line_search_sufficient_curvature_decrease: 0.1,
            ..Default::default()
        };
        let at = |size: f64| LinePoint { size, value: f(size).0, slope: f(size).1 };
        let mut search = StepSizeSearch {
            options: &options,
            evaluate: |size, _| Ok(at(size)),
            origin: at(0.0),
            min_size: 1e-12,
            trials: 0,
        };
        (search.run(first).unwrap().unwrap(), search.trials)
    }

    #[test]
    fn each_interpolation_is_exact_on_its_own_polynomial() {
        let parabola = |t: f64| ((t - 1.0).powi(2), 2.0 * (t - 1.0));
        let cubic = |t: f64| (t.powi(3) - 3.0 * t, 3.0 * t * t - 3.0);
        for (found, trials) in
            [search("armijo", "quadratic", 7.0, parabola), search("armijo", "cubic", 7.0, cubic)]
        {
            assert!((found.size - 1.0).abs() < 1e-14 && trials == 2);
        }
        assert!((search("armijo", "quadratic", 7.0, cubic).0.size - 1.0).abs() > 0.1);
        assert_eq!(search("armijo", "bisection", 7.0, parabola).0.size, 1.75);
    }

    #[test]
    fn wolfe_steps_meet_both_strong_conditions_from_near_and_far() {
        let f = |t: f64| (-t / (t * t + 2.0), (t * t - 2.0) / (t * t + 2.0).powi(2));
        for interpolation in ["bisection", "quadratic", "cubic"] {
            for first in [1e-3, 0.1, 10.0, 1000.0] {
                let (found, _) = search("wolfe", interpolation, first, f);
                assert!(found.value <= -1e-4 * 0.5 * found.size && found.slope.abs() <= 0.05);
            }
        }
    }
}
