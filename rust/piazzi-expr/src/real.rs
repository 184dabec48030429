//! One vocabulary for plain and traced numbers.

use super::op::{Binary, Unary};
use super::trace::Table;
use std::ops::{Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Sub, SubAssign};

/// The primitives behind [`Real`]. It cannot be named outside the crate, which seals `Real`.
pub trait Primitives: Sized {
    #[doc(hidden)]
    fn unary(self, op: Unary) -> Self;
    #[doc(hidden)]
    fn binary(self, op: Binary, other: Self) -> Self;
    #[doc(hidden)]
    fn choose(self, yes: Self, no: Self) -> Self;
    #[doc(hidden)]
    fn look_up(self, table: &Table) -> Self;
}

macro_rules! unary_methods {
    ($($name:ident $op:ident $doc:literal,)+) => {$(
        #[doc = $doc]
        #[inline]
        fn $name(self) -> Self { self.unary(Unary::$op) }
    )+};
}

macro_rules! binary_methods {
    ($($name:ident $op:ident $doc:literal,)+) => {$(
        #[doc = $doc]
        #[inline]
        fn $name(self, other: impl Into<Self>) -> Self { self.binary(Binary::$op, other.into()) }
    )+};
}

/// A number that is either an `f64` or a traced [`Expr`](super::Expr). A function that is generic
/// over `Real` can be both called and differentiated.
///
/// A traced value has no truth value, so comparisons give 1 or 0 and [`select`](Real::select)
/// takes the place of `if`. What is not selected never leaks NaN into a value or a derivative.
///
/// ```
/// use piazzi::Real;
///
/// fn sinc<T: Real>(x: T) -> T {
///     x.abs().less_than(1e-8).select(1.0, x.sin() / x)
/// }
/// assert_eq!(sinc(0.0), 1.0);
/// ```
pub trait Real:
    Primitives
    + Copy
    + From<f64>
    + Neg<Output = Self>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Add<f64, Output = Self>
    + Sub<f64, Output = Self>
    + Mul<f64, Output = Self>
    + Div<f64, Output = Self>
    + AddAssign
    + SubAssign
    + MulAssign
    + DivAssign
    + std::iter::Sum
{
    unary_methods! {
        abs Abs "The absolute value. Its derivative at 0 is 1.",
        sqrt Sqrt "The square root. Where the argument and its derivative are 0, so is the result's.",
        cbrt Cbrt "The cube root.",
        exp Exp "The exponential.",
        exp_m1 Expm1 "`exp(x) - 1`, accurate near 0.",
        ln Log "The natural logarithm.",
        ln_1p Log1p "`ln(1 + x)`, accurate near 0.",
        log2 Log2 "The logarithm to base 2.",
        log10 Log10 "The logarithm to base 10.",
        sin Sin "The sine.",
        cos Cos "The cosine.",
        tan Tan "The tangent.",
        asin Asin "The inverse sine.",
        acos Acos "The inverse cosine.",
        atan Atan "The inverse tangent.",
        sinh Sinh "The hyperbolic sine.",
        cosh Cosh "The hyperbolic cosine.",
        tanh Tanh "The hyperbolic tangent.",
        asinh Asinh "The inverse hyperbolic sine.",
        acosh Acosh "The inverse hyperbolic cosine.",
        atanh Atanh "The inverse hyperbolic tangent.",
        erf Erf "The error function.",
        erfc Erfc "`1 - erf(x)`, accurate for large `x`.",
        logistic Logistic "`1 / (1 + exp(-x))`.",
        floor Floor "The nearest integer below.",
        ceil Ceil "The nearest integer above.",
        round_ties_even Round "The nearest integer.",
        trunc Trunc "The nearest integer toward zero.",
    }

    binary_methods! {
        powf Pow "`self` to the power `other`.",
        atan2 Atan2 "The angle of the point `(other, self)`.",
        hypot Hypot "The length of the vector `(self, other)`.",
        copysign CopySign "The magnitude of `self` with the sign of `other`.",
        minimum Min "The smaller value, or NaN if either is NaN.",
        maximum Max "The larger value, or NaN if either is NaN.",
        less_than Less "1 if `self < other`, else 0.",
        at_most LessEqual "1 if `self <= other`, else 0.",
        equals Equal "1 if `self == other`, else 0.",
    }

    /// 1 if `self > other`, else 0.
    #[inline]
    fn greater_than(self, other: impl Into<Self>) -> Self {
        other.into().binary(Binary::Less, self)
    }

    /// 1 if `self >= other`, else 0.
    #[inline]
    fn at_least(self, other: impl Into<Self>) -> Self {
        other.into().binary(Binary::LessEqual, self)
    }

    /// `self` to an integer power.
    #[inline]
    fn powi(self, exponent: i32) -> Self {
        self.powf(f64::from(exponent))
    }

    /// `1 / self`.
    #[inline]
    fn recip(self) -> Self {
        Self::from(1.0) / self
    }

    /// `yes` where `self` is not zero, else `no`.
    #[inline]
    fn select(self, yes: impl Into<Self>, no: impl Into<Self>) -> Self {
        self.choose(yes.into(), no.into())
    }
}

/// `series` where `argument < limit`, else `general`. The caller vouches that the series has the
/// derivatives of the general formula, so that this is not examined as a guard.
pub fn series_below<T: Real>(argument: T, limit: f64, series: T, general: T) -> T {
    argument.binary(Binary::InSeries, limit.into()).choose(series, general)
}

impl Real for f64 {}

impl Primitives for f64 {
    #[inline(always)]
    fn unary(self, op: Unary) -> Self {
        op.apply(self)
    }

    #[inline(always)]
    fn binary(self, op: Binary, other: Self) -> Self {
        op.apply(self, other)
    }

    #[inline(always)]
    fn choose(self, yes: Self, no: Self) -> Self {
        if self != 0.0 { yes } else { no }
    }

    #[inline(always)]
    fn look_up(self, table: &Table) -> Self {
        table.get(self)
    }
}
