//! Adds a sum of products of small matrices to one block, with the sum in registers.

use crate::linear::matrix::kernels::{array, padded};
use crate::runtime::simd::{Isa, load_partial, pinned, simd};

/// Each product is `Aᵀ B`, of a `depth × height` matrix and a `depth × width` one, both row-major.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub depth: usize,
    pub height: usize,
    pub width: usize,
}

/// `sign Σ Aᵀ B`. Each of the `terms` says where its `A` and `B` start in `values`.
#[derive(Clone, Copy)]
pub(super) struct Products<'a, I> {
    pub shape: Shape,
    pub sign: f64,
    pub values: &'a [f64],
    pub terms: I,
}

/// [`Products::add_to`] for a shape that is not known at compile time. It is large, so it exists once.
#[inline(never)]
pub(super) fn add_any_products(products: Products<&[[usize; 2]]>, target: &mut [f64]) {
    let Products { shape, sign, values, terms } = products;
    simd!(|isa| Products { shape, sign, values, terms: terms.iter().copied() }.add_to(isa, target));
}

impl<I: Iterator<Item = [usize; 2]> + Clone> Products<'_, I> {
    /// Adds the sum to the tiled block at the start of `target`, in tiles of one vector's width.
    #[inline(always)]
    pub fn add_to(&self, isa: Isa, target: &mut [f64]) {
        let width = self.shape.width;
        // The ninth column of a camera would take a whole tile, so it goes along with the one before.
        if (self.shape.height, width) == (9, 9) {
            if isa == Isa::Avx512 {
                return self.add_tile::<9, 8, true>(isa, 0, 0, target);
            }
            self.add_tile::<9, 4, false>(isa, 0, 0, target);
            return self.add_tile::<9, 4, true>(isa, 0, 4, target);
        }
        let mut left = 0;
        while left < width {
            left += match isa == Isa::Avx512 && width - left > 4 {
                true => self.add_columns::<8>(isa, left, target),
                false => self.add_columns::<4>(isa, left, target),
            };
        }
    }

    #[inline(always)]
    fn add_columns<const W: usize>(&self, isa: Isa, left: usize, target: &mut [f64]) -> usize {
        let mut top = 0;
        while top < self.shape.height {
            macro_rules! rows {
                ($count:literal) => {{
                    self.add_tile::<$count, W, false>(isa, top, left, target);
                    $count
                }};
            }
            top += match self.shape.height - top {
                1 => rows!(1),
                2 => rows!(2),
                3 | 5 | 7 => rows!(3),
                4 | 8 => rows!(4),
                _ => rows!(6),
            };
        }
        W
    }

    /// The `H × W` tile at `(top, left)`, as far as the block is wide. With `NINTH`, also the ninth column.
    #[inline(always)]
    fn add_tile<const H: usize, const W: usize, const NINTH: bool>(
        &self,
        isa: Isa,
        top: usize,
        left: usize,
        target: &mut [f64],
    ) {
        let Shape { depth, height, width } = self.shape;
        let mut sums = [[0.0; W]; H];
        let mut ninth = [0.0; 8];
        let mut corner = 0.0;
        for [a, b] in self.terms.clone() {
            let a = pinned(&self.values[a..][..depth * height]);
            let b = pinned(&self.values[b..][..depth * width]);
            for k in 0..depth {
                // The lanes past the end of a row hold the next one, and their sums are dropped.
                let rest = &b[k * width + left..];
                let across = match rest.first_chunk::<W>() {
                    Some(whole) => *whole,
                    None => array(&load_partial(isa, rest), 0),
                };
                let down = &a[k * height + top..][..H];
                for i in 0..H {
                    sums[i] = isa.fma_lanes([down[i]; W], across, sums[i]);
                }
                if NINTH {
                    ninth = isa.fma_strip(array(down, 0), [b[k * width + 8]; 8], ninth);
                    corner = isa.fma(down[H - 1], b[k * width + 8], corner);
                }
            }
        }

        let strip = left / 8 * 8;
        let stride = padded(width - strip);
        let start = strip * height + top * stride + left % 8;
        let mut signs = [0.0; W];
        for lane in 0..W {
            signs[lane] = if left + lane < width { self.sign } else { 0.0 };
        }
        let rows = &mut target[start..][..(H - 1) * stride + W.min(stride)];
        for i in 0..H {
            if stride >= W {
                let row = isa.fma_lanes(sums[i], signs, array(rows, i * stride));
                rows[i * stride..][..W].copy_from_slice(&row);
                continue;
            }
            rows[i * stride] += signs[0] * sums[i][0];
            if stride == 2 {
                rows[2 * i + 1] += signs[1] * sums[i][1];
            }
        }
        if NINTH {
            let column = &mut target[8 * height..][..9];
            let sum = isa.fma_strip(ninth, [self.sign; 8], array(column, 0));
            column[..8].copy_from_slice(&sum);
            column[8] += self.sign * corner;
        }
    }
}
