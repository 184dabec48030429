//! Branch-free `exp`, `log`, `sin` and `cos`, which vectorize where calls to libm cannot.
//!
//! Each reduces its argument to a small interval and sums a Taylor series there. The results are
//! within two units in the last place.

use piazzi_base::simd::Isa;
use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI, FRAC_PI_2, LN_2, LOG2_E};

/// Adding this rounds to an integer and leaves that integer in the low bits.
const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;

/// `value` with its low mantissa bits cleared, so that products with small integers are exact.
const fn head(value: f64) -> f64 {
    f64::from_bits(value.to_bits() & !0xff_ffff)
}

const LN_2_HEAD: f64 = head(LN_2);
const LN_2_TAIL: f64 = (LN_2 - LN_2_HEAD) + 2.319_046_813_846_299_6e-17;
const HALF_PI: [f64; 3] = [head(FRAC_PI_2), FRAC_PI_2 - head(FRAC_PI_2), 6.123_233_995_736_766e-17];

/// Beyond this the argument reduction of [`sine`] is no longer exact.
pub(crate) const MAX_ANGLE: f64 = 1e6;

/// `sign^k / (first + step k)!` for `k = 0..N`.
const fn series<const N: usize>(first: usize, step: usize, sign: f64) -> [f64; N] {
    let mut terms = [0.0; N];
    let mut k = 0;
    let mut n = 0;
    let mut factorial = 1.0;
    let mut power = 1.0;
    while k < N {
        while n < first + step * k {
            n += 1;
            factorial *= n as f64;
        }
        terms[k] = power / factorial;
        power *= sign;
        k += 1;
    }
    terms
}

/// Horner's rule for the two leading terms, which decide the rounding. The others go in two chains,
/// the even and the odd, which overlap in the processor.
#[inline(always)]
fn polynomial<const N: usize>(isa: Isa, x: f64, coefficients: [f64; N]) -> f64 {
    let mut sums = [coefficients[(N - 1) & !1], coefficients[(N - 2) | 1]];
    for k in (2..N - 2).rev() {
        sums[k % 2] = isa.fma(sums[k % 2], x * x, coefficients[k]);
    }
    isa.fma(isa.fma(isa.fma(sums[1], x, sums[0]), x, coefficients[1]), x, coefficients[0])
}

#[inline(always)]
pub(crate) fn exp(isa: Isa, x: f64) -> f64 {
    // x = k ln 2 + r. The clamps keep NaN, and lie past overflow and underflow.
    let x = if x > 710.0 { 710.0 } else { x };
    let x = if x < -746.0 { -746.0 } else { x };
    let rounded = isa.fma(x, LOG2_E, ROUNDER);
    let k = rounded - ROUNDER;
    let r = isa.fma(k, -LN_2_TAIL, isa.fma(k, -LN_2_HEAD, x));
    // 2^k in two factors, since it may be out of range where the result is not.
    let biased = rounded.to_bits().wrapping_sub(ROUNDER.to_bits() - 2 * 1023);
    let half = biased >> 1;
    let powers = (f64::from_bits(half << 52), f64::from_bits((biased - half) << 52));
    polynomial(isa, r, const { series::<14>(0, 1, 1.0) }) * powers.0 * powers.1
}

/// The logarithm of a positive normal number.
#[inline(always)]
pub fn log(isa: Isa, x: f64) -> f64 {
    // x = 2^k (1 + f) with 1 + f in [√½, √2), and log(1 + f) = 2 atanh(s) with s = f / (2 + f).
    let low = FRAC_1_SQRT_2.to_bits();
    let shifted = x.to_bits().wrapping_add(1f64.to_bits() - low);
    let k = f64::from_bits(ROUNDER.to_bits() + (shifted >> 52)) - (ROUNDER + 1023.0);
    let f = f64::from_bits((shifted & ((1 << 52) - 1)) + low) - 1.0;
    let s = f / (2.0 + f);
    let odd = [3.0, 5.0, 7.0, 9.0, 11.0, 13.0, 15.0, 17.0, 19.0, 21.0];
    let mut coefficients = [0.0; 10];
    for i in 0..10 {
        coefficients[i] = 2.0 / odd[i];
    }
    // 2s = f - s f, which keeps the leading term exact.
    let rest = s * (s * s * polynomial(isa, s * s, coefficients) - f);
    isa.fma(k, LN_2_HEAD, f + isa.fma(k, LN_2_TAIL, rest))
}

/// Whether a logarithm is so close to a whole number that its last bits decide its floor.
#[inline(always)]
pub(crate) fn is_nearly_whole(logarithm: f64) -> bool {
    let nearest = (logarithm + ROUNDER) - ROUNDER;
    (logarithm - nearest).abs() <= 8.0 * f64::EPSILON * logarithm.abs()
}

/// `sin(x + quarter_turns π/2)` for `|x| <= MAX_ANGLE`.
#[inline(always)]
pub(crate) fn sine(isa: Isa, x: f64, quarter_turns: u64) -> f64 {
    let rounded = isa.fma(x, FRAC_2_PI, ROUNDER);
    let k = rounded - ROUNDER;
    let r = isa.fma(k, -HALF_PI[2], isa.fma(k, -HALF_PI[1], isa.fma(k, -HALF_PI[0], x)));
    let square = r * r;
    let sin = isa.fma(-r * square, polynomial(isa, square, const { series::<8>(3, 2, -1.0) }), r);
    // The sum above would turn -0 into +0.
    let sin = if x == 0.0 { x } else { sin };
    let cos = polynomial(isa, square, const { series::<9>(0, 2, -1.0) });
    let quadrant = rounded.to_bits().wrapping_add(quarter_turns);
    let value = if quadrant & 1 == 0 { sin } else { cos };
    f64::from_bits(value.to_bits() ^ ((quadrant & 2) << 62))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_close(found: f64, expected: f64, x: f64) {
        let allowed = 2.0 * f64::EPSILON * expected.abs() + 1e-323;
        assert!(
            found == expected || (found - expected).abs() <= allowed,
            "{found} for {expected} at {x}"
        );
    }

    #[test]
    fn series_agree_with_libm_with_and_without_fusing() {
        let mut random = fastrand::Rng::with_seed(1);
        for isa in Isa::available() {
            for _ in 0..100_000 {
                let x = (2.0 * random.f64() - 1.0) * 10f64.powf(12.0 * random.f64() - 6.0);
                assert_close(exp(isa, x), x.exp(), x);
                assert_close(sine(isa, x, 0), x.sin(), x);
                assert_close(sine(isa, x, 1), x.cos(), x);
                let positive = x.clamp(-700.0, 700.0).exp();
                assert_close(log(isa, positive), positive.ln(), positive);
            }
            assert!(exp(isa, f64::NAN).is_nan());
            assert_eq!(
                [exp(isa, f64::NEG_INFINITY), exp(isa, f64::INFINITY)],
                [0.0, f64::INFINITY]
            );
        }
    }
}
