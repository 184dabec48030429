//! Follows a script, and sums the products of one thread's rows.

use super::products::{add_row_products, subtract_stack_products};
use super::script::{Bundle, Coupling, Script, Stack, Sum};
use crate::matrix::kernels::{
    apply_inverse, array, for_strips, invert_factor, tiled_index, tiled_len,
};
use crate::matrix::stripes::{RowRun, Stripe};
use crate::matrix::structure::{Chunk, Structure};
use piazzi_base::indexing::{Strided, slice_at, slice_at_mut};
use piazzi_base::simd::{opaque, simd, specialize};
use std::ops::Range;

/// What is left to read of a [`Script`].
pub(super) struct Cursor<'a> {
    offsets: &'a [u32],
    bundles: &'a [Bundle],
    stacks: &'a [Stack],
    sums: &'a [Sum],
    batches: &'a [u32],
    couplings: &'a [Coupling],
}

impl<'a> Cursor<'a> {
    pub fn new(Script { offsets, bundles, stacks, sums, batches, couplings }: &'a Script) -> Self {
        Self { offsets, bundles, stacks, sums, batches, couplings }
    }
}

/// Cuts `len` items from the front of a list.
#[inline(always)]
fn read<'a, T>(list: &mut &'a [T], len: usize) -> &'a [T] {
    let (items, rest) = list.split_at(len);
    *list = rest;
    items
}

/// With `T = [L⁻ᵀ  C⁻¹ b_E]` for a leading block, `(E T)ᵀ F` holds its `W` and then one more row, its contribution of the
/// right side. The rows of `T` and of `E T` are padded to whole fours.
#[derive(Default)]
pub(super) struct BundleScratch {
    /// For each leading block of the bundle, `EᵀE` as a tiled block, and `T`.
    diagonals: Vec<f64>,
    transforms: Vec<f64>,
    /// For each row of a run, the offset of its `EᵀE`, and `E T`.
    offsets: Vec<u32>,
    weights: Vec<[f64; 4]>,
    /// The stacks of `W`.
    couplings: Vec<f64>,
}

/// The number of fours in a row of `T`.
#[inline(always)]
fn num_quads(size: usize) -> usize {
    size / 4 + 1
}

fn clear(vector: &mut Vec<f64>, len: usize) {
    vector.clear();
    vector.resize(len, 0.0);
}

pub(super) struct AssemblyWorker<'a> {
    pub structure: &'a Structure,
    pub num_eliminated: usize,
    pub damping: &'a [f64],
    pub right_side: &'a [f64],
    pub script: Cursor<'a>,
    pub target: &'a mut [f64],
    /// Those still to be computed.
    pub inverses: &'a mut [f64],
    /// `FᵀE C⁻¹ b_E`.
    pub correction: Vec<f64>,
    pub definite: bool,
    pub scratch: BundleScratch,
}

impl AssemblyWorker<'_> {
    pub fn add_chunk(&mut self, chunk: &Chunk, values: &[f64]) {
        let structure = self.structure;
        if self.num_eliminated == 0 || chunk.leading.is_empty() {
            return structure.runs(chunk.rows.clone()).for_each(|run| self.add_run(run, 0, values));
        }
        while self.script.bundles.first().is_some_and(|next| next.leading.start < chunk.leading.end)
        {
            let bundle = &read(&mut self.script.bundles, 1)[0];
            self.add_bundle(bundle, values);
        }
    }

    fn add_bundle(&mut self, bundle: &Bundle, values: &[f64]) {
        let structure = self.structure;
        let leading = &bundle.leading;
        let size = structure.column_range(leading.start).len();
        let rows = structure.rows_of_all_leading(leading);
        self.sum_diagonals(leading, size, rows.clone(), values);
        self.invert_diagonals(leading, size);
        let couplings = &mut self.scratch.couplings;
        couplings.resize(couplings.len().max(bundle.len), 0.0);
        couplings[..bundle.summed_len].fill(0.0);
        for run in structure.runs(rows) {
            let places = read(&mut self.script.couplings, run.len * (run.arity - 1));
            for stripe in run.stripes(values) {
                match stripe.position {
                    0 => self.weigh(&stripe, leading.start),
                    position => self.couple(&stripe, size, &places[position - 1..]),
                }
            }
            self.add_run(run, 1, values);
        }
        let stacks = read(&mut self.script.stacks, bundle.num_stacks);
        for &len in read(&mut self.script.batches, bundle.num_batches) {
            let sums = read(&mut self.script.sums, len as usize);
            subtract_stack_products(size, stacks, sums, &self.scratch.couplings, self.target);
        }
    }

    /// Adds the products within each row of a run, leaving out its first `skipped` cells.
    fn add_run(&mut self, run: RowRun, skipped: usize, values: &[f64]) {
        let num_pairs = (run.arity - skipped).pow(2);
        let mut offsets = read(&mut self.script.offsets, run.len * num_pairs);
        for right in run.stripes(values).skip(skipped) {
            for left in run.stripes(values).skip(skipped) {
                add_row_products(&left, &right, offsets, num_pairs, self.target);
                offsets = &offsets[1..];
            }
        }
    }

    /// Computes `EᵀE` for each leading block.
    fn sum_diagonals(
        &mut self,
        leading: &Range<usize>,
        size: usize,
        rows: Range<usize>,
        values: &[f64],
    ) {
        let BundleScratch { diagonals, offsets, .. } = &mut self.scratch;
        let len = tiled_len(size, size);
        clear(diagonals, leading.len() * len);
        for run in self.structure.runs(rows) {
            let Some(stripe) = run.stripes(values).next() else { continue };
            let cells = stripe.strip::<1>(run.height, 0);
            offsets.clear();
            offsets.extend((0..run.len).map(|i| ((cells.block(i) - leading.start) * len) as u32));
            add_row_products(&stripe, &stripe, offsets, 1, diagonals);
        }
    }

    /// Computes `L⁻¹` and `T` for each leading block. Each is a long chain of divisions, and they overlap in the
    /// processor if done together.
    fn invert_diagonals(&mut self, leading: &Range<usize>, size: usize) {
        let columns =
            self.structure.column_start(leading.start)..self.structure.column_start(leading.end);
        let damping = &self.damping[columns.clone()];
        let right_side = &self.right_side[columns];
        let inverses =
            self.inverses.split_off_mut(..leading.len() * size * size).unwrap_or_default();
        let BundleScratch { diagonals, transforms, .. } = &mut self.scratch;
        clear(transforms, leading.len() * size * 4 * num_quads(size));
        let mut large = vec![0.0; if size > 3 { size } else { 0 }];
        self.definite &= simd!(|isa| specialize!(size in [1, 3] => {
            let stride = 4 * num_quads(size);
            let mut definite = true;
            let sides = damping.chunks_exact(size).zip(right_side.chunks_exact(size));
            let matrices = diagonals.chunks_exact(tiled_len(size, size)).zip(inverses.chunks_exact_mut(size * size));
            for ((diagonal, inverse), ((damping, right_side), transform)) in
                matrices.zip(sides.zip(transforms.chunks_exact_mut(size * stride)))
            {
                // Small ones are kept in registers.
                let mut small_matrix = [0.0; 9];
                let mut small_vector = [0.0; 3];
                let matrix = if size <= 3 { &mut small_matrix[..size * size] } else { &mut *inverse };
                let solution = if size <= 3 { &mut small_vector[..size] } else { &mut large[..] };
                for i in 0..size {
                    for j in 0..i + 1 {
                        matrix[i * size + j] = diagonal[tiled_index(size, size, i, j)];
                    }
                    matrix[i * size + i] += damping[i];
                }
                definite &= invert_factor(isa, size, matrix);
                solution.copy_from_slice(right_side);
                apply_inverse(isa, matrix, solution);
                for j in 0..size {
                    for i in j..size {
                        transform[j * stride + i] = matrix[i * size + j];
                    }
                    transform[j * stride + size] = solution[j];
                }
                if size <= 3 {
                    inverse.copy_from_slice(&small_matrix[..size * size]);
                }
            }
            definite
        }));
    }

    /// Computes `E T` for the cells of a stripe of leading blocks, of which the bundle's first is `first`.
    fn weigh(&mut self, stripe: &Stripe, first: usize) {
        let RowRun { len, height, .. } = stripe.run;
        let size = stripe.width;
        let transforms = self.scratch.transforms.as_chunks::<4>().0;
        let weights = &mut self.scratch.weights;
        weights.resize(weights.len().max(len * height * num_quads(size)), [0.0; 4]);
        let weights = &mut weights[..];
        simd!(|isa| {
            macro_rules! weigh {
                ($height:expr, $size:expr) => {{
                    let quads = num_quads($size);
                    let cells = stripe.strip::<1>($height, 0);
                    for i in 0..len {
                        let e = slice_at(
                            stripe.values,
                            stripe.first_value + i * stripe.run.row_len,
                            $height * $size,
                        );
                        let transform = slice_at(
                            transforms,
                            cells.block(i).wrapping_sub(first) * $size * quads,
                            $size * quads,
                        );
                        let weights = slice_at_mut(weights, i * $height * quads, $height * quads);
                        for k in 0..$height {
                            for quad in 0..quads {
                                let mut sum = [0.0; 4];
                                for j in 0..$size {
                                    sum = isa.fma_lanes(
                                        transform[j * quads + quad],
                                        [e[k * $size + j]; 4],
                                        sum,
                                    );
                                }
                                weights[k * quads + quad] = sum;
                            }
                        }
                    }
                }};
            }
            match (height, size) {
                (2, 3) => weigh!(2, 3),
                _ => weigh!(height, size),
            }
        });
    }

    /// Adds `(E T)ᵀ F` for a stripe of `F` cells. `places` has, for each `F` cell of the run from the stripe's first
    /// on, where its `W` starts.
    fn couple(&mut self, stripe: &Stripe, size: usize, places: &[Coupling]) {
        let RowRun { len, height, arity, .. } = stripe.run;
        let width = stripe.width;
        let first_column = self.structure.column_start(self.num_eliminated);
        let weights = self.scratch.weights.as_flattened();
        let couplings = &mut self.scratch.couplings[..];
        let correction = &mut self.correction[..];
        simd!(|isa| {
            let places = Strided::<_, 1>::new(places, [len, 1], [arity - 1, 0]);
            macro_rules! couple {
                ($height:expr, $size:expr, $width:expr) => {
                    for_strips!($width, |start, N| {
                        let stride = 4 * num_quads($size);
                        let cells = stripe.strip::<N>($height, start);
                        for i in 0..len {
                            let weights = slice_at(weights, i * $height * stride, $height * stride);
                            let place = places.get(i, 0)[0];
                            let coupling = slice_at_mut(couplings, place.start(), $size * $width);
                            let contribution = slice_at_mut(correction, cells.column(i, first_column), N);
                            let first = cells.row(i, 0);
                            let last = cells.row(i, $height - 1);
                            for j in 0..$size + 1 {
                                let target = if j < $size { &mut coupling[j * $width + start..][..N] } else { &mut *contribution };
                                let is_summed = j == $size || place.is_summed();
                                let mut sum = if opaque(is_summed) { array::<N>(target, 0) } else { [0.0; N] };
                                for k in 0..$height {
                                    // Observations have only these two rows, which then stay in registers.
                                    let row = if k == 0 { first } else if k == $height - 1 { last } else { cells.row(i, k) };
                                    sum = isa.fma_lanes(row, [weights[k * stride + j]; N], sum);
                                }
                                target.copy_from_slice(&sum);
                            }
                        }
                    })
                };
            }
            match (height, size, width) {
                (2, 3, 9) => couple!(2, 3, 9),
                (2, 3, _) => couple!(2, 3, width),
                _ => couple!(height, size, width),
            }
        });
    }
}
