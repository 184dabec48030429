//! Adds sums of products of small matrices to blocks, with each sum in registers.

use super::script::{SKIP, Stack, Sum, bits};
use crate::matrix::kernels::{array, padded};
use crate::matrix::stripes::Stripe;
use piazzi_base::indexing::{Strided, slice_at, slice_at_mut};
use piazzi_base::memory::prefetch_ahead;
use piazzi_base::simd::{Isa, load_partial, pinned, simd};

/// Each product is `Aᵀ B`, of a `depth × height` matrix and a `depth × width` one, both row-major.
#[derive(Clone, Copy)]
struct Shape {
    depth: usize,
    height: usize,
    width: usize,
}

/// Sums of products, each for one tiled block.
trait Sums: Copy {
    const SIGN: f64;
    /// Whether the factors may still be in main memory.
    const IS_STREAMED: bool;

    fn len(self) -> usize;

    /// Where the block of a sum starts, unless it is left out.
    fn offset(self, sum: usize) -> Option<usize>;

    /// Where the `A` and `B` of each of its products start.
    fn terms(self, sum: usize, shape: Shape) -> impl Iterator<Item = [usize; 2]>;
}

/// One product for each row of a run.
#[derive(Clone, Copy)]
struct RowProducts<'a> {
    len: usize,
    row_len: usize,
    starts: [usize; 2],
    offsets: Strided<'a, u32, 1>,
}

impl Sums for RowProducts<'_> {
    const SIGN: f64 = 1.0;
    const IS_STREAMED: bool = true;

    #[inline(always)]
    fn len(self) -> usize {
        self.len
    }

    #[inline(always)]
    fn offset(self, row: usize) -> Option<usize> {
        let offset = self.offsets.get(row, 0)[0];
        (offset != SKIP).then_some(offset as usize)
    }

    #[inline(always)]
    fn terms(self, row: usize, _: Shape) -> impl Iterator<Item = [usize; 2]> {
        std::iter::once([self.starts[0] + row * self.row_len, self.starts[1] + row * self.row_len])
    }
}

/// For pairs of stacks, a product for each leading block that both meet.
#[derive(Clone, Copy)]
struct StackProducts<'a> {
    stacks: &'a [Stack],
    sums: &'a [Sum],
}

impl Sums for StackProducts<'_> {
    const SIGN: f64 = -1.0;
    const IS_STREAMED: bool = false;

    #[inline(always)]
    fn len(self) -> usize {
        self.sums.len()
    }

    #[inline(always)]
    fn offset(self, sum: usize) -> Option<usize> {
        Some(self.sums[sum].offset as usize)
    }

    #[inline(always)]
    fn terms(
        self,
        sum: usize,
        Shape { depth, height, width }: Shape,
    ) -> impl Iterator<Item = [usize; 2]> {
        let left = self.stacks[self.sums[sum].left as usize];
        let right = self.stacks[self.sums[sum].right as usize];
        bits(left.members & right.members).map(
            #[inline(always)]
            move |bit| [left.start_of(bit, depth * height), right.start_of(bit, depth * width)],
        )
    }
}

/// Runs `Products::add_to`, with the shape as a constant if it is one of those listed.
macro_rules! add_products {
    ($shape:expr, $values:expr, $sums:expr, $target:expr, [$(($depth:literal, $size:literal)),+]) => {
        match $shape {
            $(Shape { depth: $depth, height: $size, width: $size } => simd!(|isa| {
                let shape = Shape { depth: $depth, height: $size, width: $size };
                Products { shape, values: $values, sums: $sums }.add_to(isa, $target)
            }),)+
            shape => simd!(|isa| Products { shape, values: $values, sums: $sums }.add_to(isa, $target)),
        }
    };
}

/// Adds `Aᵀ B` for each row of a run, with `A` its cell in `left` and `B` that in `right`. The offset of its
/// block in `target` is every `stride`-th of `offsets`.
pub(super) fn add_row_products(
    left: &Stripe,
    right: &Stripe,
    offsets: &[u32],
    stride: usize,
    target: &mut [f64],
) {
    let run = &left.run;
    let shape = Shape { depth: run.height, height: left.width, width: right.width };
    let sums = || RowProducts {
        len: run.len,
        row_len: run.row_len,
        starts: [left.first_value, right.first_value],
        offsets: Strided::new(offsets, [run.len, 1], [stride, 0]),
    };
    add_products!(shape, left.values, sums(), target, [(2, 3), (2, 6), (2, 9), (3, 3), (6, 6)]);
}

/// Subtracts `sums` of the products of `stacks`, whose blocks have `depth` rows and are in `values`. All the sums
/// have one shape.
pub(super) fn subtract_stack_products(
    depth: usize,
    stacks: &[Stack],
    sums: &[Sum],
    values: &[f64],
    target: &mut [f64],
) {
    let [height, width] =
        [sums[0].left, sums[0].right].map(|stack| stacks[stack as usize].width as usize);
    add_products!(
        Shape { depth, height, width },
        values,
        StackProducts { stacks, sums },
        target,
        [(3, 6), (3, 9)]
    );
}

#[derive(Clone, Copy)]
struct Products<'a, S> {
    shape: Shape,
    values: &'a [f64],
    sums: S,
}

impl<S: Sums> Products<'_, S> {
    /// Adds each sum to its block in `target`, in tiles of one vector's width.
    #[inline(always)]
    fn add_to(&self, isa: Isa, target: &mut [f64]) {
        let width = self.shape.width;
        // The ninth column of a camera would take a whole tile, so it goes along with the one before.
        if (self.shape.height, width) == (9, 9) {
            if isa.has_avx512() {
                return self.add_tile::<9, 8, true>(isa, 0, 0, target);
            }
            self.add_tile::<9, 4, false>(isa, 0, 0, target);
            return self.add_tile::<9, 4, true>(isa, 0, 4, target);
        }
        let mut left = 0;
        while left < width {
            left += match isa.has_avx512() && width - left > 4 {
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
        for sum in 0..self.sums.len() {
            if let Some(offset) = self.sums.offset(sum) {
                self.add_sum::<H, W, NINTH>(isa, sum, [top, left], offset, target);
            }
        }
    }

    #[inline(always)]
    fn add_sum<const H: usize, const W: usize, const NINTH: bool>(
        &self,
        isa: Isa,
        sum: usize,
        [top, left]: [usize; 2],
        offset: usize,
        target: &mut [f64],
    ) {
        let Shape { depth, height, width } = self.shape;
        let mut sums = [[0.0; W]; H];
        let mut ninth = [0.0; 8];
        let mut corner = 0.0;
        for [a, b] in self.sums.terms(sum, self.shape) {
            let a = pinned(slice_at(self.values, a, depth * height));
            let b = pinned(slice_at(self.values, b, depth * width));
            if S::IS_STREAMED && top == 0 && left == 0 {
                prefetch_ahead(b);
            }
            for k in 0..depth {
                // The lanes past the end of a row hold the next one, and their sums are dropped.
                let rest = &b[k * width + left..];
                let across = match rest.len() >= W {
                    true => array::<W>(rest, 0),
                    false => array(&load_partial(isa, rest), 0),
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
            signs[lane] = if left + lane < width { S::SIGN } else { 0.0 };
        }
        let rows = slice_at_mut(target, offset + start, (H - 1) * stride + W.min(stride));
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
            let column = slice_at_mut(target, offset + 8 * height, 9);
            let sum = isa.fma_strip(ninth, [S::SIGN; 8], array(column, 0));
            column[..8].copy_from_slice(&sum);
            column[8] += S::SIGN * corner;
        }
    }
}
