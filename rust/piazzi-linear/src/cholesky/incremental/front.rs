//! The dense matrix of one step of a multifrontal factorization.

use crate::cholesky::symbolic::stride_for;
use crate::cholesky::view::View;
use piazzi_base::error::Result;
use piazzi_base::memory::zeroed_vec;
use piazzi_base::simd::simd;
use piazzi_base::vectors::{add_scaled, dot_in};
use std::cell::Cell;

/// The columns that are eliminated together. They stay in the cache while they update the rest.
const PANEL_WIDTH: usize = 48;

/// The lower triangle of `H` by rows, with `bᵀ` as one more row, for the equations `H x = b`.
///
/// Eliminating the first unknowns turns their columns into those of the Cholesky factor `L`, with `yᵀ` in the
/// last row, where `L y = b`. The other columns are then the equations that remain for the other unknowns.
#[derive(Default)]
pub(super) struct Front {
    pub size: usize,
    stride: usize,
    /// The rows, and after an elimination a copy of its columns, each of `size + 1` values.
    values: Vec<f64>,
}

impl Front {
    /// With room to eliminate `num_own` unknowns.
    pub fn zeroed(size: usize, num_own: usize) -> Result<Self> {
        let stride = stride_for(size);
        let values = zeroed_vec((stride + num_own) * (size + 1), "a front of the factorization")?;
        Ok(Self { size, stride, values })
    }

    /// The equations `JᵀJ x = -Jᵀr`, from the columns of `[J -r]`, each of `height` values.
    pub fn of_rows(columns: &[f64], height: usize) -> Result<Self> {
        let mut front = Self::zeroed(columns.len() / height - 1, 0)?;
        simd!(|isa| for (i, own) in columns.chunks_exact(height).enumerate() {
            let row = &mut front.values[i * front.stride..][..front.size.min(i + 1)];
            for (entry, other) in row.iter_mut().zip(columns.chunks_exact(height)) {
                *entry = dot_in(isa, own, other);
            }
        });
        Ok(front)
    }

    pub fn diagonal(&self, j: usize) -> f64 {
        self.values[j * self.stride + j]
    }

    /// An eliminated column from its diagonal down, with the right side last.
    #[inline(always)]
    pub fn column(&self, j: usize) -> &[f64] {
        &self.values[(self.stride + j) * (self.size + 1)..][j..=self.size]
    }

    /// Adds the equation `weight x[j] = weight value`.
    pub fn damp(&mut self, j: usize, weight: f64, value: f64) {
        self.values[j * self.stride + j] += weight;
        self.values[self.size * self.stride + j] += weight * value;
    }

    /// Adds the equations of the last unknowns of `source`, which are at `places` here.
    pub fn extend_add(&mut self, source: &Self, places: &[u32], run_ends: &mut Vec<usize>) {
        // The ends of the runs of columns that land on consecutive ones.
        let is_end = |&j: &usize| places.get(j).is_none_or(|&place| place != places[j - 1] + 1);
        run_ends.clear();
        run_ends.extend((1..=places.len()).filter(is_end));
        let first = source.size - places.len();
        let stride = self.stride;
        let values = &mut self.values;
        simd!(|_| for i in 0..places.len() + 1 {
            let row = &source.values[(first + i) * source.stride + first..];
            let target = places.get(i).map_or(self.size, |&place| place as usize);
            let mut start = 0;
            for &end in run_ends.iter() {
                let run = &row[start..end.min(i + 1)];
                let place = places[start] as usize;
                if place <= target {
                    add_scaled(&mut values[target * stride + place..], 1.0, run);
                } else {
                    // These unknowns come later here, so their entries belong across the diagonal.
                    (place..)
                        .zip(run)
                        .for_each(|(other, entry)| values[other * stride + target] += entry);
                }
                start = end;
                if start > i {
                    break;
                }
            }
        });
    }

    /// Eliminates as many unknowns as `inverses` has places, and sets those to the reciprocals of the
    /// diagonal of `L`. Returns whether their block is positive definite.
    pub fn eliminate(&mut self, inverses: &mut [f64]) -> bool {
        let size = self.size;
        let stride = self.stride;
        assert!(inverses.len() <= size);
        let (rows, columns) = self.values.split_at_mut(stride * (size + 1));
        let cells = Cell::from_mut(&mut *rows).as_slice_of_cells();
        let view = |row: usize, column: usize, width: usize| {
            View::new(&cells[row * stride + column..], size + 1 - row, width, stride)
        };
        for (first, inverses) in (0..).step_by(PANEL_WIDTH).zip(inverses.chunks_mut(PANEL_WIDTH)) {
            let width = inverses.len();
            let end = first + width;
            let panel = view(first, first, width);
            if !panel.factorize(0..size + 1 - first) {
                return false;
            }
            panel.invert_diagonal(inverses);
            let source = view(0, first, width);
            simd!(|isa| view(0, 0, size).update(isa, source, end..size + 1, end..size, |row| row));
        }
        for (j, column) in columns.chunks_exact_mut(size + 1).enumerate() {
            for (entry, row) in column.iter_mut().zip(rows.chunks_exact(stride)).skip(j) {
                *entry = row[j];
            }
        }
        true
    }
}
