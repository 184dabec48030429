//! The elementary operations, and what they do to plain numbers.

macro_rules! operations {
    ($(#[$doc:meta])* $name:ident($($argument:ident),+) { $($variant:ident => $value:expr,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[allow(missing_docs)]
        pub enum $name { $($variant),+ }

        impl $name {
            /// Every operation, each at the index of its discriminant.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The operation on plain numbers.
            #[inline(always)]
            pub fn apply(self, $($argument: f64),+) -> f64 {
                match self { $(Self::$variant => $value),+ }
            }
        }
    };
}

operations! {
    /// An operation on one value.
    Unary(a) {
        Neg => -a,
        Abs => a.abs(),
        Sqrt => a.sqrt(),
        Cbrt => a.cbrt(),
        Exp => a.exp(),
        Expm1 => a.exp_m1(),
        Log => a.ln(),
        Log1p => a.ln_1p(),
        Log2 => a.log2(),
        Log10 => a.log10(),
        Sin => a.sin(),
        Cos => a.cos(),
        Tan => a.tan(),
        Asin => a.asin(),
        Acos => a.acos(),
        Atan => a.atan(),
        Sinh => a.sinh(),
        Cosh => a.cosh(),
        Tanh => a.tanh(),
        Asinh => libm::asinh(a),
        Acosh => libm::acosh(a),
        Atanh => libm::atanh(a),
        Erf => libm::erf(a),
        Erfc => libm::erfc(a),
        Logistic => 1.0 / (1.0 + (-a).exp()),
        Floor => a.floor(),
        Ceil => a.ceil(),
        Round => a.round_ties_even(),
        Trunc => a.trunc(),
    }
}

operations! {
    /// An operation on two values. Comparisons give 1 or 0, and `Min` and `Max` pass NaN on.
    /// `Absorb` is a product in which zero wins against infinity and NaN. `InSeries` is `Less`
    /// as the condition for a Taylor series that is known to have the right derivatives.
    Binary(a, b) {
        Add => a + b,
        Sub => a - b,
        Mul => a * b,
        Div => a / b,
        Absorb => if (a == 0.0) | (b == 0.0) { 0.0 } else { a * b },
        Pow => a.powf(b),
        Atan2 => a.atan2(b),
        Hypot => a.hypot(b),
        Fmod => a % b,
        CopySign => a.copysign(b),
        Min => if (a <= b) | a.is_nan() { a } else { b },
        Max => if (a >= b) | a.is_nan() { a } else { b },
        Less => if a < b { 1.0 } else { 0.0 },
        InSeries => if a < b { 1.0 } else { 0.0 },
        LessEqual => if a <= b { 1.0 } else { 0.0 },
        Equal => if a == b { 1.0 } else { 0.0 },
    }
}

impl Binary {
    pub fn commutes(self) -> bool {
        matches!(self, Self::Add | Self::Mul | Self::Absorb | Self::Equal | Self::Hypot)
    }
}
