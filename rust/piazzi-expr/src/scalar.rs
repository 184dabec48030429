//! [`Expr`] as a scalar of nalgebra.
//!
//! nalgebra has a second set of number traits, for SIMD lanes, whose comparisons give masks and whose
//! branches are selections. A traced value is such a number with one lane.

use super::op::Binary;
use super::real::{Primitives, Real};
use super::record::Expr;
use num_traits::{Num, One, Zero};
use simba::scalar::{Field, SubsetOf};
use simba::simd::{
    SimdBool, SimdComplexField, SimdPartialOrd, SimdRealField, SimdSigned, SimdValue,
};
use std::f64::consts;
use std::ops::{BitAnd, BitOr, BitXor, Not, Rem, RemAssign};

/// Only constants can be compared. Comparing a traced value makes its trace fail.
impl PartialEq for Expr {
    fn eq(&self, other: &Self) -> bool {
        self.known() == other.known()
    }
}

impl Zero for Expr {
    fn zero() -> Self {
        0.0.into()
    }

    fn is_zero(&self) -> bool {
        self.known() == 0.0
    }
}

impl One for Expr {
    fn one() -> Self {
        1.0.into()
    }
}

impl Rem for Expr {
    type Output = Self;

    fn rem(self, other: Self) -> Self {
        self.binary(Binary::Fmod, other)
    }
}

impl RemAssign for Expr {
    fn rem_assign(&mut self, other: Self) {
        *self = *self % other;
    }
}

impl Num for Expr {
    type FromStrRadixErr = <f64 as Num>::FromStrRadixErr;

    fn from_str_radix(text: &str, radix: u32) -> Result<Self, Self::FromStrRadixErr> {
        f64::from_str_radix(text, radix).map(Self::from)
    }
}

impl Field for Expr {}

macro_rules! subsets {
    ($($type:ty, |$value:ident| $lift:expr, |$element:ident| $lower:expr;)+) => {$(
        impl SubsetOf<Expr> for $type {
            fn to_superset(&self) -> Expr { let $value = *self; $lift }
            fn from_superset_unchecked($element: &Expr) -> Self { $lower }
            fn is_in_subset(_: &Expr) -> bool { true }
        }
    )+};
}

subsets! {
    Expr, |value| value, |element| *element;
    f64, |value| value.into(), |element| element.known();
    f32, |value| f64::from(value).into(), |element| element.known() as f32;
}

/// The result of a comparison: 1 or 0.
#[derive(Clone, Copy)]
pub struct Mask(Expr);

macro_rules! logic {
    ($($trait:ident $method:ident |$a:ident, $b:ident| $result:expr;)+) => {$(
        impl $trait for Mask {
            type Output = Self;
            fn $method(self, Self($b): Self) -> Self { let $a = self.0; Self($result) }
        }
    )+};
}

logic! {
    BitAnd bitand |a, b| a.minimum(b);
    BitOr bitor |a, b| a.maximum(b);
    BitXor bitxor |a, b| a.equals(b).equals(0.0);
}

impl Not for Mask {
    type Output = Self;

    fn not(self) -> Self {
        Self(1.0 - self.0)
    }
}

/// Defines methods of one line each.
macro_rules! methods {
    ($($name:ident($($argument:tt)*) -> $type:ty = $result:expr;)+) => {$(
        fn $name($($argument)*) -> $type { $result }
    )+};
}

impl SimdBool for Mask {
    methods! {
        bitmask(self) -> u64 = self.all().into();
        and(self) -> bool = self.all();
        or(self) -> bool = self.all();
        xor(self) -> bool = self.all();
        all(self) -> bool = !self.0.is_zero();
        any(self) -> bool = self.all();
        none(self) -> bool = !self.all();
    }

    fn if_else<R: SimdValue<SimdBool = Self>>(
        self,
        yes: impl FnOnce() -> R,
        no: impl FnOnce() -> R,
    ) -> R {
        yes().select(self, no())
    }

    fn if_else2<R: SimdValue<SimdBool = Self>>(
        self,
        yes: impl FnOnce() -> R,
        second: (impl FnOnce() -> Self, impl FnOnce() -> R),
        no: impl FnOnce() -> R,
    ) -> R {
        self.if_else(yes, || second.0().if_else(second.1, no))
    }

    fn if_else3<R: SimdValue<SimdBool = Self>>(
        self,
        yes: impl FnOnce() -> R,
        second: (impl FnOnce() -> Self, impl FnOnce() -> R),
        third: (impl FnOnce() -> Self, impl FnOnce() -> R),
        no: impl FnOnce() -> R,
    ) -> R {
        self.if_else(yes, || second.0().if_else2(second.1, third, no))
    }
}

impl SimdValue for Expr {
    const LANES: usize = 1;
    type Element = f64;
    type SimdBool = Mask;

    methods! {
        splat(value: f64) -> Self = value.into();
        extract(&self, _: usize) -> f64 = self.known();
        select(self, condition: Mask, other: Self) -> Self = condition.0.choose(self, other);
    }

    fn replace(&mut self, _: usize, value: f64) {
        *self = value.into();
    }

    unsafe fn extract_unchecked(&self, lane: usize) -> f64 {
        self.extract(lane)
    }

    unsafe fn replace_unchecked(&mut self, lane: usize, value: f64) {
        self.replace(lane, value);
    }
}

impl SimdPartialOrd for Expr {
    methods! {
        simd_gt(self, other: Self) -> Mask = Mask(self.greater_than(other));
        simd_lt(self, other: Self) -> Mask = Mask(self.less_than(other));
        simd_ge(self, other: Self) -> Mask = Mask(self.at_least(other));
        simd_le(self, other: Self) -> Mask = Mask(self.at_most(other));
        simd_eq(self, other: Self) -> Mask = Mask(self.equals(other));
        simd_ne(self, other: Self) -> Mask = !self.simd_eq(other);
        simd_max(self, other: Self) -> Self = self.maximum(other);
        simd_min(self, other: Self) -> Self = self.minimum(other);
        simd_clamp(self, low: Self, high: Self) -> Self = self.maximum(low).minimum(high);
        simd_horizontal_min(self) -> f64 = self.known();
        simd_horizontal_max(self) -> f64 = self.known();
    }
}

impl SimdSigned for Expr {
    methods! {
        simd_abs(&self) -> Self = self.abs();
        simd_abs_sub(&self, other: &Self) -> Self = (*self - *other).maximum(0.0);
        simd_signum(&self) -> Self = Self::one().copysign(*self);
        is_simd_positive(&self) -> Mask = Mask(self.greater_than(0.0));
        is_simd_negative(&self) -> Mask = Mask(self.less_than(0.0));
    }
}

impl SimdComplexField for Expr {
    type SimdRealField = Self;

    methods! {
        from_simd_real(real: Self) -> Self = real;
        simd_real(self) -> Self = self;
        simd_imaginary(self) -> Self = Self::zero();
        simd_conjugate(self) -> Self = self;
        simd_modulus(self) -> Self = self.abs();
        simd_modulus_squared(self) -> Self = self * self;
        simd_argument(self) -> Self = self.less_than(0.0) * consts::PI;
        simd_norm1(self) -> Self = self.abs();
        simd_scale(self, factor: Self) -> Self = self * factor;
        simd_unscale(self, factor: Self) -> Self = self / factor;
        simd_to_exp(self) -> (Self, Self) = (self.abs(), Self::one().copysign(self));
        simd_round(self) -> Self = (self.abs() + 0.5).floor().copysign(self);
        simd_fract(self) -> Self = self - self.trunc();
        simd_mul_add(self, a: Self, b: Self) -> Self = self * a + b;
        simd_hypot(self, other: Self) -> Self = self.hypot(other);
        simd_sin_cos(self) -> (Self, Self) = (self.sin(), self.cos());
        simd_sinc(self) -> Self = self.equals(0.0).choose(Self::one(), self.sin() / self);
        simd_sinhc(self) -> Self = self.equals(0.0).choose(Self::one(), self.sinh() / self);
        simd_log(self, base: Self) -> Self = self.ln() / base.ln();
        simd_exp2(self) -> Self = (self * consts::LN_2).exp();
        simd_powi(self, exponent: i32) -> Self = self.powi(exponent);
        simd_powf(self, exponent: Self) -> Self = self.powf(exponent);
        simd_powc(self, exponent: Self) -> Self = self.powf(exponent);
        simd_horizontal_sum(self) -> f64 = self.known();
        simd_horizontal_product(self) -> f64 = self.known();
        simd_floor(self) -> Self = self.floor();
        simd_ceil(self) -> Self = self.ceil();
        simd_trunc(self) -> Self = self.trunc();
        simd_abs(self) -> Self = self.abs();
        simd_recip(self) -> Self = self.recip();
        simd_sin(self) -> Self = self.sin();
        simd_cos(self) -> Self = self.cos();
        simd_tan(self) -> Self = self.tan();
        simd_asin(self) -> Self = self.asin();
        simd_acos(self) -> Self = self.acos();
        simd_atan(self) -> Self = self.atan();
        simd_sinh(self) -> Self = self.sinh();
        simd_cosh(self) -> Self = self.cosh();
        simd_tanh(self) -> Self = self.tanh();
        simd_asinh(self) -> Self = self.asinh();
        simd_acosh(self) -> Self = self.acosh();
        simd_atanh(self) -> Self = self.atanh();
        simd_log2(self) -> Self = self.log2();
        simd_log10(self) -> Self = self.log10();
        simd_ln(self) -> Self = self.ln();
        simd_ln_1p(self) -> Self = self.ln_1p();
        simd_sqrt(self) -> Self = self.sqrt();
        simd_exp(self) -> Self = self.exp();
        simd_exp_m1(self) -> Self = self.exp_m1();
        simd_cbrt(self) -> Self = self.cbrt();
    }
}

impl SimdRealField for Expr {
    methods! {
        simd_copysign(self, sign: Self) -> Self = self.copysign(sign);
        simd_atan2(self, other: Self) -> Self = self.atan2(other);
        simd_default_epsilon() -> Self = f64::EPSILON.into();
        simd_two_pi() -> Self = consts::TAU.into();
        simd_pi() -> Self = consts::PI.into();
        simd_frac_pi_2() -> Self = consts::FRAC_PI_2.into();
        simd_frac_pi_3() -> Self = consts::FRAC_PI_3.into();
        simd_frac_pi_4() -> Self = consts::FRAC_PI_4.into();
        simd_frac_pi_6() -> Self = consts::FRAC_PI_6.into();
        simd_frac_pi_8() -> Self = consts::FRAC_PI_8.into();
        simd_frac_1_pi() -> Self = consts::FRAC_1_PI.into();
        simd_frac_2_pi() -> Self = consts::FRAC_2_PI.into();
        simd_frac_2_sqrt_pi() -> Self = consts::FRAC_2_SQRT_PI.into();
        simd_e() -> Self = consts::E.into();
        simd_log2_e() -> Self = consts::LOG2_E.into();
        simd_log10_e() -> Self = consts::LOG10_E.into();
        simd_ln_2() -> Self = consts::LN_2.into();
        simd_ln_10() -> Self = consts::LN_10.into();
    }
}
