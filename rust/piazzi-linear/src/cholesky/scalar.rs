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
    const IDENTITY: &'static [[Self; 8]; 8];
    fn from_f64(value: f64) -> Self;
    fn to_f64(self) -> f64;
    fn sqrt(self) -> Self;
    /// `a b + c` in each lane.
    fn fma<const W: usize>(isa: Isa, a: [Self; W], b: Self, c: [Self; W]) -> [Self; W];
    fn transposed<const W: usize>(isa: Isa, rows: [[Self; 4]; W]) -> [[Self; W]; 4];

    /// The transpose of a square, four columns at a time.
    #[inline(always)]
    fn transposed_square<const W: usize>(isa: Isa, rows: [[Self; W]; W]) -> [[Self; W]; W] {
        let mut columns = rows;
        for quad in 0..W / 4 {
            let mut entries = [[Self::ZERO; 4]; W];
            for row in 0..W {
                entries[row].copy_from_slice(&rows[row][4 * quad..][..4]);
            }
            columns[4 * quad..][..4].copy_from_slice(&Self::transposed(isa, entries));
        }
        columns
    }
}

/// The items that read the same in both precisions.
macro_rules! common_items {
    () => {
        const ZERO: Self = 0.0;
        const ONE: Self = 1.0;
        const IS_DOUBLE: bool = size_of::<Self>() == 8;
        const IDENTITY: &'static [[Self; 8]; 8] = &{
            let mut identity = [[0.0; 8]; 8];
            let mut i = 0;
            while i < 8 {
                identity[i][i] = 1.0;
                i += 1;
            }
            identity
        };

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
    };
}

impl Scalar for f64 {
    common_items!();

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
    common_items!();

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
