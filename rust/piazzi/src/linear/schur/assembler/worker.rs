//! Follows a script, and sums the products of one thread's rows.

use super::products::{Products, Shape, add_any_products};
use super::script::{BUNDLE_LEN, Bundle, Coupling, SKIP, Script, Stack, Sum, bits};
use crate::linear::matrix::kernels::{apply_inverse_factor, array, for_strips, invert_factor};
use crate::linear::matrix::structure::{Chunk, Structure, with_common_shape};
use crate::runtime::memory::prefetch_ahead;
use crate::runtime::simd::{Isa, opaque, simd, specialize};
use std::iter::once;
use std::ops::Range;

/// What is left to read of a [`Script`].
pub(super) struct Cursor<'a> {
    offsets: &'a [u32],
    bundles: &'a [Bundle],
    stacks: &'a [Stack],
    sums: &'a [Sum],
    couplings: &'a [Coupling],
}

impl<'a> Cursor<'a> {
    pub fn new(Script { offsets, bundles, stacks, sums, couplings }: &'a Script) -> Self {
        Self { offsets, bundles, stacks, sums, couplings }
    }
}

/// Cuts `len` items from the front of a list.
#[inline(always)]
fn read<'a, T>(list: &mut &'a [T], len: usize) -> &'a [T] {
    let (items, rest) = list.split_at(len);
    *list = rest;
    items
}

#[derive(Default)]
pub(super) struct BundleScratch {
    /// The stacks of `W`.
    couplings: Vec<f64>,
    /// `L⁻¹ b_E` for each leading block of the bundle.
    forward: Vec<f64>,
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
    /// `Wᵀ L⁻¹ b_E`.
    pub correction: Vec<f64>,
    pub definite: bool,
    pub scratch: BundleScratch,
}

/// One leading block's `L⁻¹` and `L⁻¹ b_E`.
#[derive(Clone, Copy)]
struct Pivot<'a> {
    inverse: &'a [f64],
    forward: &'a [f64],
}

impl Pivot<'_> {
    /// Adds `L⁻¹ EᵀF` of one row to its `place` in `couplings`, and that times `L⁻¹ b_E` to `correction`. The shape's
    /// height is the leading block's size.
    #[inline(always)]
    fn couple(
        self,
        isa: Isa,
        shape: Shape,
        [e, f]: [&[f64]; 2],
        place: Coupling,
        couplings: &mut [f64],
        correction: &mut [f64],
    ) {
        let Shape { depth, height: size, width } = shape;
        let e = &e[..depth * size];
        let f = &f[..depth * width];
        let inverse = &self.inverse[..size * size];
        let forward = &self.forward[..size];
        let coupling = &mut couplings[place.start()..][..size * width];
        let correction = &mut correction[..width];
        for_strips!(width, |start, N| {
            let mut shares = array::<N>(correction, start);
            for k in 0..size {
                let mut row = [0.0; N];
                for i in 0..depth {
                    let mut weight = 0.0;
                    for l in 0..=k {
                        weight = isa.fma(inverse[k * size + l], e[i * size + l], weight);
                    }
                    row = isa.fma_lanes([weight; N], array(f, i * width + start), row);
                }
                shares = isa.fma_lanes([forward[k]; N], row, shares);
                if place.is_begun() {
                    row = isa.fma_lanes([1.0; N], row, array(coupling, k * width + start));
                }
                coupling[k * width + start..][..N].copy_from_slice(&row);
            }
            correction[start..][..N].copy_from_slice(&shares);
        });
    }
}

impl AssemblyWorker<'_> {
    pub fn add_chunk(&mut self, chunk: &Chunk, values: &[f64]) {
        if self.num_eliminated == 0 || chunk.leading.is_empty() {
            return self.add_rows(chunk.rows.clone(), values);
        }
        while self.script.bundles.first().is_some_and(|next| next.leading.start < chunk.leading.end)
        {
            let bundle = &read(&mut self.script.bundles, 1)[0];
            let size = self.structure.column_range(bundle.leading.start).len();
            let inverses = self
                .inverses
                .split_off_mut(..bundle.leading.len() * size * size)
                .unwrap_or_default();
            self.invert_diagonals(bundle.leading.clone(), size, values, inverses);
            self.scratch.couplings.resize(bundle.len.max(self.scratch.couplings.len()), 0.0);
            self.add_eliminated_rows(bundle.leading.clone(), size, values, inverses);
            self.subtract_couplings(bundle, size);
        }
    }

    /// Adds `FᵀF` of rows without a leading block.
    fn add_rows(&mut self, rows: Range<usize>, values: &[f64]) {
        let structure = self.structure;
        simd!(|isa| for row in rows {
            with_common_shape!(structure, row, [2, 3], |[depth, width, _]| {
                let first = structure.value_start(row);
                prefetch_ahead(&values[first..][..2 * depth * width]);
                let starts = [first, first + depth * width];
                for (pair, &offset) in read(&mut self.script.offsets, 4).iter().enumerate() {
                    if offset != SKIP {
                        let terms = once([starts[pair % 2], starts[pair / 2]]);
                        Products {
                            shape: Shape { depth, height: width, width },
                            sign: 1.0,
                            values,
                            terms,
                        }
                        .add_to(isa, &mut self.target[offset as usize..]);
                    }
                }
                continue;
            });
            self.add_any_row(row, 0, values);
        });
    }

    /// Adds the products within a row, leaving out its first `skipped` cells.
    #[inline(never)]
    fn add_any_row(&mut self, row: usize, skipped: usize, values: &[f64]) {
        let row = self.structure.row(row);
        let cells = || {
            let place = |end: &mut usize, width: usize| {
                Some((std::mem::replace(end, *end + row.height * width), width))
            };
            row.widths().scan(row.first_value, place).skip(skipped)
        };
        for (right, width) in cells() {
            let offsets = read(&mut self.script.offsets, row.blocks.len() - skipped);
            for ((left, height), &offset) in
                cells().zip(offsets).filter(|(_, offset)| **offset != SKIP)
            {
                let shape = Shape { depth: row.height, height, width };
                let products = Products { shape, sign: 1.0, values, terms: &[[left, right]][..] };
                add_any_products(products, &mut self.target[offset as usize..]);
            }
        }
    }

    /// Computes `L⁻¹` and `L⁻¹ b_E` for each leading block. Each is a long chain of divisions, and they overlap in
    /// the processor if done together.
    fn invert_diagonals(
        &mut self,
        leading: Range<usize>,
        size: usize,
        values: &[f64],
        inverses: &mut [f64],
    ) {
        let structure = self.structure;
        let columns = structure.column_start(leading.start)..structure.column_start(leading.end);
        let damping = &self.damping[columns.clone()];
        let forward = &mut self.scratch.forward;
        self.right_side[columns].clone_into(forward);
        simd!(|isa| specialize!(size in [1, 3] => {
            for (member, block) in leading.clone().enumerate() {
                let mut small = [0.0; 9];
                let stored = &mut inverses[member * size * size..][..size * size];
                let matrix = if size <= 3 { &mut small[..size * size] } else { &mut *stored };
                matrix.fill(0.0);
                for i in 0..size {
                    matrix[i * size + i] = damping[member * size + i];
                }
                for row in structure.rows_of_leading(block) {
                    let height = structure.residual_range(&(row..row + 1)).len();
                    for e in values[structure.value_start(row)..][..height * size].chunks_exact(size) {
                        for i in 0..size {
                            for j in 0..=opaque(i) {
                                matrix[i * size + j] = isa.fma(e[i], e[j], matrix[i * size + j]);
                            }
                        }
                    }
                }
                if size <= 3 {
                    stored.copy_from_slice(&small[..size * size]);
                }
            }
            for (inverse, forward) in inverses.chunks_exact_mut(size * size).zip(forward.chunks_exact_mut(size)) {
                self.definite &= invert_factor(isa, size, inverse);
                apply_inverse_factor(isa, size, inverse, forward);
            }
        }));
    }

    /// Computes the stacks of `W` and their share of the right side, and adds `FᵀF`.
    fn add_eliminated_rows(
        &mut self,
        leading: Range<usize>,
        size: usize,
        values: &[f64],
        inverses: &[f64],
    ) {
        let structure = self.structure;
        let first_column = structure.column_start(self.num_eliminated);
        let forward = std::mem::take(&mut self.scratch.forward);
        simd!(|isa| for (member, block) in leading.enumerate() {
            let pivot = Pivot {
                inverse: &inverses[member * size * size..],
                forward: &forward[member * size..],
            };
            for row in structure.rows_of_leading(block) {
                with_common_shape!(structure, row, [0, 1], |[depth, size, width]| {
                    let first = structure.value_start(row);
                    let cells = &values[first..][..depth * (size + width)];
                    prefetch_ahead(cells);
                    let (e, f) = cells.split_at(depth * size);
                    let place = read(&mut self.script.couplings, 1)[0];
                    let column = structure.column_start(structure.second_block(row)) - first_column;
                    let shape = Shape { depth, height: size, width };
                    pivot.couple(
                        isa,
                        shape,
                        [e, f],
                        place,
                        &mut self.scratch.couplings,
                        &mut self.correction[column..],
                    );
                    let offset = read(&mut self.script.offsets, 1)[0] as usize;
                    Products {
                        shape: Shape { depth, height: width, width },
                        sign: 1.0,
                        values: f,
                        terms: once([0, 0]),
                    }
                    .add_to(isa, &mut self.target[offset..]);
                    continue;
                });
                self.couple_any_row(pivot, row, values);
                self.add_any_row(row, 1, values);
            }
        });
        self.scratch.forward = forward;
    }

    #[inline(never)]
    fn couple_any_row(&mut self, pivot: Pivot, row: usize, values: &[f64]) {
        let first_column = self.structure.column_start(self.num_eliminated);
        let row = self.structure.row(row);
        let mut cells = row.cells(values);
        let Some(e) = cells.next() else { return };
        let places = read(&mut self.script.couplings, row.blocks.len() - 1);
        simd!(|isa| for (f, &place) in cells.zip(places) {
            prefetch_ahead(f.values);
            let couplings = &mut self.scratch.couplings;
            let correction = &mut self.correction[f.start - first_column..];
            match (row.height, e.width) {
                (2, 3) => pivot.couple(
                    isa,
                    Shape { depth: 2, height: 3, width: f.width },
                    [e.values, f.values],
                    place,
                    couplings,
                    correction,
                ),
                (depth, height) => pivot.couple(
                    isa,
                    Shape { depth, height, width: f.width },
                    [e.values, f.values],
                    place,
                    couplings,
                    correction,
                ),
            }
        });
    }

    /// Subtracts `WᵀW`.
    fn subtract_couplings(&mut self, bundle: &Bundle, depth: usize) {
        let stacks = read(&mut self.script.stacks, bundle.num_stacks);
        let values = &self.scratch.couplings[..];
        let mut listed = [[0; 2]; BUNDLE_LEN];
        simd!(|isa| for sum in read(&mut self.script.sums, bundle.num_sums) {
            let left = stacks[sum.left as usize];
            let right = stacks[sum.right as usize];
            let target = &mut self.target[sum.offset as usize..];
            let terms = |depth: usize| {
                bits(left.members & right.members).map(
                    #[inline(always)]
                    move |bit| [left.start_of(bit, depth), right.start_of(bit, depth)],
                )
            };
            macro_rules! cameras {
                ($width:literal) => {
                    Products {
                        shape: Shape { depth: 3, height: $width, width: $width },
                        sign: -1.0,
                        values,
                        terms: terms(3),
                    }
                    .add_to(isa, target)
                };
            }
            match (depth, left.width as usize, right.width as usize) {
                (3, 9, 9) => cameras!(9),
                (3, 6, 6) => cameras!(6),
                (depth, height, width) => {
                    let count = (left.members & right.members).count_ones() as usize;
                    for (place, term) in listed.iter_mut().zip(terms(depth)) {
                        *place = term;
                    }
                    let shape = Shape { depth, height, width };
                    add_any_products(
                        Products { shape, sign: -1.0, values, terms: &listed[..count] },
                        target,
                    );
                }
            }
        });
    }
}
