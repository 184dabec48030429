//! Copies the blocks of the matrix into the panels of its factor.

use super::scalar::Scalar;
use super::symbolic::Symbolic;
use super::view::View;
use crate::matrix::kernels::{tiled_index, tiled_len};
use crate::matrix::symmetric::{Pattern, SymmetricMatrix};
use piazzi_base::indexing::slice_at;
use piazzi_base::lists::Lists;
use piazzi_base::memory::prefetch;
use piazzi_base::simd::{opaque, simd};
use std::array::from_fn;
use std::ops::Range;

/// A block of the matrix that has columns in one panel.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    offset: u32,
    height: u32,
    width: u32,
    /// The unknowns of its first row and column.
    unknowns: [u32; 2],
    /// Where its corner lands in the panel. A block that starts before the panel has a negative place.
    top: i32,
    left: i32,
    /// Whether its rows are the panel's columns.
    is_transposed: bool,
}

/// The loads of each panel.
pub(super) fn plan_loads(symbolic: &Symbolic, pattern: &Pattern) -> Lists<Load> {
    let mut loads = Vec::with_capacity(pattern.blocks.len());
    for block in &pattern.blocks {
        let rows = pattern.range(block.row);
        let columns = pattern.range(block.column);
        let a = symbolic.position(rows.start);
        let b = symbolic.position(columns.start);
        let is_transposed = a <= b;
        let (first, len) = if is_transposed { (a, rows.len()) } else { (b, columns.len()) };
        // Until the panel's rows are at hand, `top` is a position in the whole factor.
        let load = Load {
            offset: block.offset,
            height: rows.len() as u32,
            width: columns.len() as u32,
            unknowns: [rows.start as u32, columns.start as u32],
            top: a.max(b) as i32,
            left: first as i32,
            is_transposed,
        };
        for panel in symbolic.owners[first]..symbolic.owners[first + len - 1] + 1 {
            loads.push((panel as usize, load));
        }
    }
    let mut loads = Lists::new(symbolic.panels.len(), loads.iter().copied());
    let mut places = vec![0; symbolic.dimension()];
    for (index, panel) in symbolic.panels.iter().enumerate() {
        (0..).zip(symbolic.rows_of(panel)).for_each(|(place, &row)| places[row as usize] = place);
        let first = panel.first as i32;
        for load in loads.of_mut(index) {
            load.left -= first;
            load.top = if load.top < first { load.top - first } else { places[load.top as usize] };
        }
    }
    loads
}

/// The damped matrix. In single precision both its sides are multiplied by `scale`.
#[derive(Clone, Copy)]
pub(super) struct DampedMatrix<'a> {
    pub matrix: &'a SymmetricMatrix,
    pub damping: &'a [f64],
    pub scale: &'a [f64],
}

/// Blocks are stored in another order than they are loaded, so each is asked for this many loads ahead.
const LOOKAHEAD: usize = 12;

impl DampedMatrix<'_> {
    /// Applies `loads` to the `rows` of a panel of `num_columns`. The `later` ones follow them.
    pub fn load<T: Scalar>(
        self,
        loads: &[Load],
        later: &[Load],
        panel: View<T>,
        num_columns: usize,
        rows: Range<usize>,
    ) {
        let values = &self.matrix.values[..];
        simd!(|_| for (index, &load) in loads.iter().enumerate() {
            let ahead = index + LOOKAHEAD;
            let next = loads.get(ahead).or_else(|| later.get(ahead - loads.len())).unwrap_or(&load);
            prefetch(self.damping.as_ptr().wrapping_add(next.unknowns[0] as usize), 1);
            let next = values.as_ptr().wrapping_add(next.offset as usize);
            let is_ours =
                |(row, column): (usize, usize)| column < num_columns && rows.contains(&row);
            let last = (load.width as usize).wrapping_sub(1);
            let is_plain = T::IS_DOUBLE
                && load.height == load.width
                && is_ours(load.place(0, 0))
                && is_ours(load.place(last, last));
            match load.width {
                3 if is_plain => load.apply_square::<T, 3>(values, self.damping, panel, next),
                6 if is_plain => load.apply_square::<T, 6>(values, self.damping, panel, next),
                9 if is_plain => load.apply_square::<T, 9>(values, self.damping, panel, next),
                // Another thread has all its rows.
                _ if load.top >= rows.end as i32
                    || load.top + load.height.max(load.width) as i32 <= rows.start as i32 => {}
                _ => load.apply(self, panel, &is_ours),
            }
        });
    }
}

impl Load {
    /// The place in the panel of an entry. Negative places wrap around, and so are outside any range.
    #[inline(always)]
    fn place(self, down: usize, across: usize) -> (usize, usize) {
        ((self.top as usize).wrapping_add(down), (self.left as usize).wrapping_add(across))
    }

    /// For a block of `N × N` that lies wholly in the panel. Also fetches one of that size at `next`.
    #[inline(always)]
    fn apply_square<T: Scalar, const N: usize>(
        self,
        values: &[f64],
        damping: &[f64],
        panel: View<T>,
        next: *const f64,
    ) {
        prefetch(next, tiled_len(N, N));
        let values = slice_at(values, self.offset as usize, tiled_len(N, N));
        let entry = |i: usize, j: usize| values[tiled_index(N, N, i, j)];
        let is_diagonal = self.unknowns[0] == self.unknowns[1];
        if self.is_transposed && !is_diagonal {
            for j in 0..N {
                panel.set::<N>(self.place(opaque(j), 0), from_fn(|i| entry(i, j)));
            }
            return;
        }
        for i in 0..N {
            panel.set::<N>(self.place(opaque(i), 0), from_fn(|j| entry(i, j)));
        }
        if is_diagonal {
            for (i, damping) in slice_at(damping, self.unknowns[0] as usize, N).iter().enumerate() {
                panel.set(self.place(opaque(i), i), [entry(i, i) + damping]);
            }
        }
    }

    /// Sets those of its entries that are ours.
    #[inline(never)]
    fn apply<T: Scalar>(
        self,
        source: DampedMatrix,
        panel: View<T>,
        is_ours: &impl Fn((usize, usize)) -> bool,
    ) {
        let height = self.height as usize;
        let width = self.width as usize;
        let [first_row, first_column] = self.unknowns.map(|unknown| unknown as usize);
        let values = &source.matrix.values[self.offset as usize..];
        for i in 0..height {
            for j in 0..width {
                let place = if self.is_transposed { self.place(j, i) } else { self.place(i, j) };
                if !is_ours(place) {
                    continue;
                }
                let mut value = values[tiled_index(height, width, i, j)];
                if first_row + i == first_column + j {
                    value += source.damping[first_row + i];
                }
                if !T::IS_DOUBLE {
                    // One after the other, since the product of the scales of two empty columns overflows.
                    value *= source.scale[first_row + i];
                    value *= source.scale[first_column + j];
                }
                panel.set(place, [value]);
            }
        }
    }
}
