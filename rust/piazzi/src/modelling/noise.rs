//! The noise of a function, from its values at a few equally spaced points: the method ECNoise of Moré and Wild
//! ("Estimating computational noise", 2011).
//!
//! A difference of order k of a smooth function falls as the spacing to the power of k. That of noise with the
//! deviation σ has the mean square σ² (2k)! / (k!)². So once the order is high enough, the estimates of σ from
//! successive orders agree, and the differences change sign at random.
//!
//! A finite difference has only three points, but many residuals. [`Differences`] is the table for those.

/// The points to sample. They give three estimates from each of the first four orders on.
pub(crate) const NOISE_SAMPLES: usize = 7;
/// Estimates from three successive orders agree if they are within this factor, as in the paper.
const AGREEMENT: f64 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NoiseEstimate {
    /// The standard deviation.
    Level(f64),
    /// Half of the neighbours are equal, so the spacing is below the function's resolution.
    SpacingTooSmall,
    /// The function's own shape dominates the differences of every order.
    NotFound,
}

pub(crate) fn estimate_noise(mut table: [f64; NOISE_SAMPLES]) -> NoiseEstimate {
    let mut levels = [0.0; NOISE_SAMPLES];
    let mut changes_sign = [false; NOISE_SAMPLES];
    let mut normalization = 1.0;
    for order in 1..NOISE_SAMPLES {
        let len = NOISE_SAMPLES - order;
        (0..len).for_each(|i| table[i] = table[i + 1] - table[i]);
        let differences = &table[..len];
        if order == 1
            && 2 * differences.iter().filter(|&&difference| difference == 0.0).count() >= len
        {
            return NoiseEstimate::SpacingTooSmall;
        }
        // (k!)² / (2k)! follows from its predecessor by the factor k / (2 (2k - 1)).
        normalization *= order as f64 / (4 * order - 2) as f64;
        let mean_square =
            differences.iter().map(|difference| difference * difference).sum::<f64>() / len as f64;
        levels[order] = (normalization * mean_square).sqrt();
        changes_sign[order] =
            differences.iter().any(|&d| d > 0.0) && differences.iter().any(|&d| d < 0.0);
    }
    let shows_noise = |&order: &usize| {
        let three = &levels[order..order + 3];
        changes_sign[order] && three.iter().all(|a| three.iter().all(|b| *a <= AGREEMENT * b))
    };
    (1..NOISE_SAMPLES - 2)
        .find(shows_noise)
        .map_or(NoiseEstimate::NotFound, |order| NoiseEstimate::Level(levels[order]))
}

/// Noise is estimated from one sample, so it can explain a discrepancy this many times as large.
pub(super) const NOISE_MARGIN: f64 = 8.0;

/// The residuals at a point and at two offsets along one coordinate, or twice at the same for a forward difference.
pub(super) struct Stencil<'a> {
    pub centre: &'a [f64],
    pub sides: [(f64, &'a [f64]); 2],
}

/// A short difference table, with the magnitudes of its entries summed over the residuals.
#[derive(Clone, Copy, Default)]
pub(super) struct Differences {
    pub step: f64,
    /// Whether there is a point beside that of a forward difference, and so a second difference.
    pub has_two_points: bool,
    pub values: f64,
    pub first: f64,
    pub second: f64,
    /// The rounding error of the first difference.
    pub rounding: f64,
    /// The distance of the slopes from the earlier ones.
    pub disagreement: f64,
    /// Whether any residual's two slopes differ in sign.
    pub reverses: bool,
}

impl Differences {
    /// The relative change of the slope over the step.
    pub fn bend(&self) -> f64 {
        if self.second == 0.0 { 0.0 } else { self.second / self.first }
    }

    /// The part of the bend that `noise` cannot explain.
    pub fn true_bend(&self, noise: f64) -> f64 {
        (self.second - NOISE_MARGIN * noise).max(0.0) / self.first
    }

    /// The relative error of a central difference: the condition error, and the truncation error h² f‴ / 6 f′ with
    /// f‴ taken for f″² / f′.
    pub fn total_error(&self, noise: f64) -> f64 {
        if self.first == 0.0 {
            f64::INFINITY
        } else {
            noise / self.first + self.true_bend(noise).powi(2) / 6.0
        }
    }
}

impl Stencil<'_> {
    /// For each residual, the slope at the centre of the parabola through the points, and those to each side.
    fn slopes(&self) -> impl Iterator<Item = (f64, [f64; 2])> {
        let [(a, at_a), (b, at_b)] = self.sides;
        let weights = if a == b { [1.0, 0.0] } else { [b / (b - a), a / (a - b)] };
        let inverses = [1.0 / a, 1.0 / b];
        self.centre.iter().zip(at_a).zip(at_b).map(move |((centre, at_a), at_b)| {
            let sides = [(at_a - centre) * inverses[0], (at_b - centre) * inverses[1]];
            (weights[0] * sides[0] + weights[1] * sides[1], sides)
        })
    }

    pub fn write_slopes(&self, slopes: &mut [f64]) {
        slopes.iter_mut().zip(self.slopes()).for_each(|(target, (slope, _))| *target = slope);
    }

    pub fn differences(&self, step: f64, earlier_slopes: &[f64]) -> Differences {
        let [(a, at_a), (b, at_b)] = self.sides;
        let mut sums = Differences { step, has_two_points: a != b, ..Default::default() };
        for (row, (slope, [slope_a, slope_b])) in self.slopes().enumerate() {
            let centre = self.centre[row];
            sums.values += centre.abs();
            sums.first += (slope_a.abs() + slope_b.abs()) * a.abs() / 2.0;
            sums.second += (slope_a - slope_b).abs() * a.abs();
            sums.disagreement += (slope - earlier_slopes[row]).abs();
            sums.reverses |= slope_a * slope_b < 0.0;
            let grain_a = grain(centre, at_a[row]);
            let finest = if a == b { grain_a } else { grain_a.min(grain(centre, at_b[row])) };
            // A row that did not change may have lost its change in rounding.
            sums.rounding += if finest.is_finite() { finest } else { f64::EPSILON * centre.abs() };
        }
        Differences { rounding: if sums.first > 0.0 { sums.rounding } else { 0.0 }, ..sums }
    }
}

/// The rounding error in `moved - centre`, or infinity if they are equal. A difference that is a multiple
/// of a large power of two betrays coarser arithmetic inside the function: single precision, or
/// cancellation between a large model value and its observation.
fn grain(centre: f64, moved: f64) -> f64 {
    const EXPONENT_BITS: u64 = 0x7ff << 52;
    if moved == centre {
        return f64::INFINITY;
    }
    let magnitude = centre.abs().max(moved.abs()).max(f64::MIN_POSITIVE / f64::EPSILON);
    let unit = f64::from_bits(magnitude.to_bits() & EXPONENT_BITS) * 2.0 * f64::EPSILON;
    let units = ((moved - centre).abs() / unit + 0.5) as i64;
    unit * (1i64 << units.max(1).trailing_zeros()) as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::array::from_fn;

    #[test]
    fn noise_on_a_parabola_is_found_within_a_factor_of_four() {
        let mut random = fastrand::Rng::with_seed(0);
        // Uniform noise of this width has the deviation 1e-6.
        let width = 1e-6 * 12f64.sqrt();
        let is_found = |_: &usize| {
            let estimate =
                estimate_noise(from_fn(|i| (0.3 + 1e-2 * i as f64).powi(2) + width * random.f64()));
            matches!(estimate, NoiseEstimate::Level(level) if (0.25e-6..4e-6).contains(&level))
        };
        assert!((0..200).filter(is_found).count() >= 170);
    }

    #[test]
    fn a_smooth_function_has_none_and_a_staircase_needs_a_wider_spacing() {
        assert_eq!(estimate_noise(from_fn(|i| (0.1 * i as f64).exp())), NoiseEstimate::NotFound);
        assert_eq!(estimate_noise(from_fn(|i| (i / 4) as f64)), NoiseEstimate::SpacingTooSmall);
    }
}
