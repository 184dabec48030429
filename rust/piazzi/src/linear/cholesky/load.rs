//! Copies the blocks of the matrix into the panels of its factor.

use super::panel::{Scalar, View};
use super::symbolic::Symbolic;
use crate::linear::matrix::kernels::{tiled_index, tiled_len};
use crate::linear::matrix::symmetric::{Pattern, SymmetricMatrix};
use crate::runtime::lists::Lists;
use crate::runtime::memory::prefetch;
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

impl Load {
    #[inline(always)]
    pub fn prefetch(&self, matrix: &SymmetricMatrix) {
        let len = tiled_len(self.height as usize, self.width as usize);
        prefetch(matrix.values.as_ptr().wrapping_add(self.offset as usize), len);
    }

    /// Sets its entries in the `rows` of a panel of `num_columns`, with the `damping` on the diagonal. In single
    /// precision both sides are multiplied by `scale`.
    #[inline(always)]
    pub fn apply<T: Scalar>(
        &self,
        matrix: &SymmetricMatrix,
        damping: &[f64],
        scale: &[f64],
        panel: View<T>,
        num_columns: usize,
        rows: &Range<usize>,
    ) {
        let height = self.height as usize;
        let width = self.width as usize;
        let [first_row, first_column] = self.unknowns.map(|unknown| unknown as usize);
        let values = &matrix.values[self.offset as usize..];
        // Negative places wrap around, and so are outside any range.
        let place = |down: usize, across: usize| {
            ((self.top as usize).wrapping_add(down), (self.left as usize).wrapping_add(across))
        };
        let is_ours = |(row, column): (usize, usize)| column < num_columns && rows.contains(&row);
        if T::IS_DOUBLE
            && height == width
            && is_ours(place(0, 0))
            && is_ours(place(width - 1, width - 1))
        {
            macro_rules! square {
                ($size:literal) => {{
                    let values = &values[..tiled_len($size, $size)];
                    let entry = |i: usize, j: usize| values[tiled_index($size, $size, i, j)];
                    if self.is_transposed {
                        (0..$size).for_each(|i| {
                            (0..$size).for_each(|j| panel.set(place(j, i), entry(i, j)))
                        });
                    } else {
                        (0..$size).for_each(|j| {
                            (0..$size).for_each(|i| panel.set(place(i, j), entry(i, j)))
                        });
                    }
                    if first_row == first_column {
                        (0..$size).for_each(|i| {
                            panel.set(place(i, i), entry(i, i) + damping[first_row + i])
                        });
                    }
                    return;
                }};
            }
            match width {
                3 => square!(3),
                6 => square!(6),
                9 => square!(9),
                _ => {}
            }
        }
        for i in 0..height {
            for j in 0..width {
                let place = if self.is_transposed { place(j, i) } else { place(i, j) };
                if !is_ours(place) {
                    continue;
                }
                let mut value = values[tiled_index(height, width, i, j)];
                if first_row + i == first_column + j {
                    value += damping[first_row + i];
                }
                if !T::IS_DOUBLE {
                    value *= scale[first_row + i] * scale[first_column + j];
                }
                panel.set(place, value);
            }
        }
    }
}
