//! The noise of a function, from its values at a few equally spaced points: the method ECNoise of Moré and Wild
//! ("Estimating computational noise", 2011).
//!
//! A difference of order k of a smooth function falls as the spacing to the power of k. That of noise with the
//! deviation σ has the mean square σ² (2k)! / (k!)². So once the order is high enough, the estimates of σ from
//! successive orders agree, and the differences change sign at random.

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
