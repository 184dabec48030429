//! How much curvature the model takes from a robust loss.
//!
//! Along an outlier's residual, a loss such as Huber's is straight. Reweighted least squares gives it the same
//! curvature as across the residual, which is an upper bound. So its steps are safe, but they gain twice what they
//! predict, and converge linearly. With the true curvature they would converge quadratically, but only from where no
//! residual changes sides. The *least stiffness* moves between the two, by the quality of the steps.

use super::verdict::GOOD_QUALITY;

/// A step above this quality shows that the model is too stiff. Without a loss, few steps are.
const UNDERESTIMATED: f64 = 1.1;
/// A step that gains more than this fraction of what is at stake still takes many residuals from outliers to inliers.
const SETTLING: f64 = 0.05;
/// The factor by which one step changes it.
const RATE: f64 = 3.0;
/// Its lowest value. Below it, the few blocks that have only outliers overshoot, and spoil the step for all.
const FLOOR: f64 = 0.1;

#[derive(Clone, Copy)]
pub(super) struct LeastStiffness(f64);

impl LeastStiffness {
    /// That of reweighted least squares.
    pub const SAFE: Self = Self(1.0);

    pub fn value(self) -> f64 {
        self.0
    }

    /// Hears of a step of this `quality`, which gained `gain` where `stake` is at stake. Returns whether that changes it.
    #[inline]
    pub fn update(&mut self, quality: f64, gain: f64, stake: f64) -> bool {
        let before = self.0;
        if quality > UNDERESTIMATED && gain < SETTLING * stake {
            self.0 = (self.0 / RATE).max(FLOOR);
        } else if quality < GOOD_QUALITY || quality.is_nan() {
            self.0 = (self.0 * RATE).min(1.0);
        }
        self.0 != before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_falls_after_small_steps_that_beat_the_model_and_rises_after_poor_ones() {
        let mut stiffness = LeastStiffness::SAFE;
        let steps = [
            (2.0, 50.0, 1.0),
            (2.0, 1.0, 1.0 / 3.0),
            (1.0, 1.0, 1.0 / 3.0),
            (2.0, 1.0, 1.0 / 9.0),
            (2.0, 1.0, 0.1),
            (f64::NAN, f64::NAN, 0.3),
            (0.5, 1.0, 0.9),
            (-3.0, -1.0, 1.0),
        ];
        for (quality, gain, expected) in steps {
            stiffness.update(quality, gain, 100.0);
            assert!((stiffness.value() - expected).abs() < 1e-12, "{quality} {gain}");
        }
    }
}
