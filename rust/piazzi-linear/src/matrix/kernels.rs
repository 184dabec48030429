//! Operations on small dense blocks of any size, for use inside [`simd!`](piazzi_base::simd).
//!
//! Each cuts its operands into strips of a width known at compile time, so no block shape falls off
//! the fast path.

use piazzi_base::simd::{Isa, opaque, specialize};

/// Runs `$body` for each strip of `$width` columns, with its start and its constant width `$N`.
#[doc(hidden)]
#[macro_export]
macro_rules! __for_strips {
    ($width:expr, |$start:ident, $N:ident| $body:block) => {
        $crate::kernels::for_strips!(@ $width, $start, $N, $body, 1 2 3 4 5 6 7 9)
    };
    (@ $width:expr, $start:ident, $N:ident, $body:block, $($size:literal)+) => {{
        let mut $start = 0;
        let width = $width;
        while $start < width {
            match width - $start {
                $($size => { const $N: usize = $size; $body; break })+
                _ => { const $N: usize = 8; $body; $start += 8 }
            }
        }
    }};
}

pub use __for_strips as for_strips;

#[inline(always)]
pub fn array<const N: usize>(values: &[f64], start: usize) -> [f64; N] {
    let mut array = [0.0; N];
    array.copy_from_slice(&values[start..start + N]);
    array
}

/// A row-major matrix of `width` columns.
#[derive(Clone, Copy)]
pub struct Operand<'a> {
    pub values: &'a [f64],
    pub width: usize,
}

impl Operand<'_> {
    /// `x += Aᵀ y`, with as many rows as `y` has.
    #[inline(always)]
    pub fn multiply_transposed(&self, isa: Isa, y: &[f64], x: &mut [f64]) {
        for_strips!(self.width, |start, N| {
            let mut sum = array::<N>(x, start);
            for (row, &y) in y.iter().enumerate() {
                let a = array::<N>(self.values, opaque(row) * self.width + start);
                for k in 0..N {
                    sum[k] = isa.fma(a[k], y, sum[k]);
                }
            }
            x[start..start + N].copy_from_slice(&sum);
        });
    }
}

/// The row length of a strip with this many columns: one whole vector.
#[inline(always)]
pub fn padded(columns: usize) -> usize {
    columns.min(8).next_power_of_two()
}

/// The storage of a *tiled* block: its strips of eight columns one after another, each row-major
/// with [`padded`] rows. Each row of a strip is then one aligned vector.
#[inline(always)]
pub fn tiled_len(height: usize, width: usize) -> usize {
    let last = if width.is_multiple_of(8) { 0 } else { padded(width % 8) };
    (height * (width / 8 * 8 + last)).next_multiple_of(padded(width))
}

/// Where an entry of a tiled block is.
#[inline(always)]
pub fn tiled_index(height: usize, width: usize, row: usize, column: usize) -> usize {
    let first = column / 8 * 8;
    first * height + row * padded(width - first) + column % 8
}

/// Replaces the lower triangle of a row-major positive definite `n × n` matrix `L Lᵀ` by `L⁻¹`.
/// Returns false if it is not positive definite.
#[inline(always)]
pub fn invert_factor(isa: Isa, n: usize, a: &mut [f64]) -> bool {
    let a = &mut a[..n * n];
    let mut definite = true;
    for i in 0..n {
        for j in 0..i + 1 {
            let mut sum = a[i * n + j];
            for k in 0..j {
                sum = isa.fma(-a[i * n + k], a[j * n + k], sum);
            }
            definite &= i != j || sum > 0.0;
            // The diagonal holds its reciprocal already.
            a[i * n + j] = if i == j { 1.0 / sum.sqrt() } else { sum * a[j * n + j] };
        }
    }
    invert_lower(isa, n, a);
    definite
}

/// Inverts a row-major lower triangle whose diagonal holds reciprocals already.
#[inline(always)]
pub fn invert_lower(isa: Isa, n: usize, a: &mut [f64]) {
    for i in 0..n {
        for j in 0..i {
            let mut sum = 0.0;
            for k in j..i {
                sum = isa.fma(a[i * n + k], a[k * n + j], sum);
            }
            a[i * n + j] = -sum * a[i * n + i];
        }
    }
}

/// `x ← L⁻¹ x`, given `L⁻¹` from [`invert_factor`].
#[inline(always)]
fn apply_inverse_factor(isa: Isa, n: usize, inverse: &[f64], x: &mut [f64]) {
    let inverse = &inverse[..n * n];
    let x = &mut x[..n];
    for i in (0..n).rev() {
        let mut sum = 0.0;
        for k in 0..i + 1 {
            sum = isa.fma(inverse[i * n + k], x[k], sum);
        }
        x[i] = sum;
    }
}

/// `x ← (L Lᵀ)⁻¹ x`, given `L⁻¹` from [`invert_factor`].
#[inline(always)]
pub fn apply_inverse(isa: Isa, inverse: &[f64], x: &mut [f64]) {
    let n = x.len();
    specialize!(n in [3] => {
        apply_inverse_factor(isa, n, inverse, x);
        for i in 0..n {
            let mut sum = 0.0;
            for k in i..n {
                sum = isa.fma(inverse[k * n + i], x[k], sum);
            }
            x[i] = sum;
        }
    });
}
