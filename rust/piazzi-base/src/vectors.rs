//! Sums and norms of whole vectors.

use super::simd::{Isa, simd, strip_sum};

/// The dot product of two slices of one length, for use inside a kernel.
#[inline(always)]
pub fn dot_in(isa: Isa, a: &[f64], b: &[f64]) -> f64 {
    let (a_strips, a_rest) = a.as_chunks::<8>();
    let (b_strips, b_rest) = b.as_chunks::<8>();
    let mut total = 0.0;
    if !a_strips.is_empty() {
        let mut sums = [0.0; 8];
        for (a, b) in a_strips.iter().zip(b_strips) {
            sums = isa.fma_strip(*a, *b, sums);
        }
        total = strip_sum(sums);
    }
    for (a, b) in a_rest.iter().zip(b_rest) {
        total = isa.fma(*a, *b, total);
    }
    total
}

/// The dot product of two slices of one length.
#[inline]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    if a.len() < 32 {
        return a.iter().zip(b).fold(0.0, |sum, (a, b)| sum + a * b);
    }
    long_dot(a, b)
}

fn long_dot(a: &[f64], b: &[f64]) -> f64 {
    simd!(|isa| dot_in(isa, a, b))
}

/// The Euclidean norm.
#[inline]
pub fn norm(a: &[f64]) -> f64 {
    dot(a, a).sqrt()
}

/// The largest magnitude. NaN entries are passed over, so check for them first.
#[inline]
pub fn max_norm(a: &[f64]) -> f64 {
    let larger =
        |largest: f64, value: f64| if value.abs() > largest { value.abs() } else { largest };
    let (quads, rest) = a.as_chunks::<4>();
    let mut largest = [0.0; 4];
    for quad in quads {
        for lane in 0..4 {
            largest[lane] = larger(largest[lane], quad[lane]);
        }
    }
    largest.iter().chain(rest).copied().fold(0.0, larger)
}

/// The sum of `term` over the entries of vectors of one length. It is taken in four parts, which do not wait for each
/// other.
#[inline(always)]
pub fn sum_over<const K: usize>(vectors: [&[f64]; K], term: impl Fn([f64; K]) -> f64) -> f64 {
    let len = vectors[0].len();
    let mut quads = [&[][..]; K];
    let mut rests = [&[][..]; K];
    for k in 0..K {
        (quads[k], rests[k]) = vectors[k][..len].as_chunks::<4>();
    }
    let mut entries = [0.0; K];
    let mut sums = [0.0; 4];
    for quad in 0..len / 4 {
        for lane in 0..4 {
            (0..K).for_each(|k| entries[k] = quads[k][quad][lane]);
            sums[lane] += term(entries);
        }
    }
    let mut total = (sums[0] + sums[2]) + (sums[1] + sums[3]);
    for i in 0..len % 4 {
        (0..K).for_each(|k| entries[k] = rests[k][i]);
        total += term(entries);
    }
    total
}

/// Whether there is no NaN and no infinity.
#[inline]
pub fn all_finite(a: &[f64]) -> bool {
    sum_over([a], |[value]| 0.0 * value) == 0.0
}

/// `y += factor * x`.
#[inline(always)]
pub fn add_scaled(y: &mut [f64], factor: f64, x: &[f64]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += factor * x;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_entry_counts_at_every_length() {
        for len in 0..40 {
            let mut values: Vec<f64> = (1..=len).map(|k| k as f64).collect();
            let squares = (len * (len + 1) * (2 * len + 1) / 6) as f64;
            assert_eq!(sum_over([&values, &values], |[a, b]| a * b), squares);
            assert_eq!(max_norm(&values), len as f64);
            values.fill(f64::MAX);
            assert!(all_finite(&values));
            for (index, odd) in
                (0..len).zip([f64::NAN, f64::INFINITY, f64::NEG_INFINITY].into_iter().cycle())
            {
                values[index] = odd;
                assert!(!all_finite(&values));
                values[index] = 1.0;
            }
        }
    }
}
