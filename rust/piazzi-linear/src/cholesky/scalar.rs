//! The precision of a factor.

use piazzi_base::simd::{Isa, transpose_quads};
use std::array::from_fn;
use std::ops::{Div, Mul, Neg, Sub};

pub trait Scalar:
    bytemuck::Pod
    + Send
    + Sync
    + PartialOrd
    + Neg<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
{
    const ZERO: Self;
    const ONE: Self;
    const IS_DOUBLE: bool;
    const IDENTITY: [[Self; 8]; 8] = {
        let mut identity = [[Self::ZERO; 8]; 8];
        let mut i = 0;
        while i < 8 {
            identity[i][i] = Self::ONE;
            i += 1;
        }
        identity
    };
    fn identity() -> &'static [[Self; 8]; 8];
    fn from_f64(value: f64) -> Self;
    fn to_f64(self) -> f64;
    fn sqrt(self) -> Self;
    /// `a b + c` in each lane.
    fn fma<const W: usize>(isa: Isa, a: [Self; W], b: Self, c: [Self; W]) -> [Self; W];
    fn transposed<const W: usize>(isa: Isa, rows: [[Self; 4]; W]) -> [[Self; W]; 4];
}

impl Scalar for f64 {
    const ZERO: Self = 0.0;
    const ONE: Self = 1.0;
    const IS_DOUBLE: bool = true;

    #[inline(always)]
    fn identity() -> &'static [[Self; 8]; 8] {
        &Self::IDENTITY
    }

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        value
    }

    #[inline(always)]
    fn to_f64(self) -> f64 {
        self
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        self.sqrt()
    }

    #[inline(always)]
    fn fma<const W: usize>(isa: Isa, a: [Self; W], b: Self, c: [Self; W]) -> [Self; W] {
        isa.fma_lanes(a, [b; W], c)
    }

    #[inline(always)]
    fn transposed<const W: usize>(isa: Isa, rows: [[Self; 4]; W]) -> [[Self; W]; 4] {
        transpose_quads(isa, rows)
    }
}

impl Scalar for f32 {
    const ZERO: Self = 0.0;
    const ONE: Self = 1.0;
    const IS_DOUBLE: bool = false;

    #[inline(always)]
    fn identity() -> &'static [[Self; 8]; 8] {
        &Self::IDENTITY
    }

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        value as Self
    }

    #[inline(always)]
    fn to_f64(self) -> f64 {
        self.into()
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        self.sqrt()
    }

    #[inline(always)]
    fn fma<const W: usize>(isa: Isa, a: [Self; W], b: Self, mut c: [Self; W]) -> [Self; W] {
        for lane in 0..W {
            c[lane] = if isa.fuses() { a[lane].mul_add(b, c[lane]) } else { a[lane] * b + c[lane] };
        }
        c
    }

    #[inline(always)]
    fn transposed<const W: usize>(_: Isa, rows: [[Self; 4]; W]) -> [[Self; W]; 4] {
        from_fn(|column| from_fn(|row| rows[row][column]))
    }
}
