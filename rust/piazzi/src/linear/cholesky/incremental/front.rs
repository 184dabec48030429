//! The dense matrix of one step of a multifrontal factorization.

use crate::error::Result;
use crate::linear::cholesky::panel::View;
use crate::linear::cholesky::symbolic::{PADDING, stride_for};
use crate::runtime::memory::zeroed_vec;
use crate::runtime::simd::{add_scaled, dot_in, simd};

/// The columns that are eliminated together. They stay in the cache while they update the rest.
const PANEL_WIDTH: usize = 48;

/// The lower triangle of `H` by columns, with `bᵀ` as one more row, for the equations `H x = b`.
///
/// Eliminating the first unknowns turns their columns into those of the Cholesky factor `L`, with `yᵀ` in the
/// last row, where `L y = b`. The other columns are then the equations that remain for the other unknowns.
#[derive(Default)]
pub(super) struct Front {
    pub size: usize,
    stride: usize,
    values: Vec<f64>,
}

impl Front {
    pub fn zeroed(size: usize) -> Result<Self> {
        let stride = stride_for(size + 1);
        Ok(Self {
            size,
            stride,
            values: zeroed_vec(stride * size + PADDING, "a front of the factorization")?,
        })
    }

    /// The equations `JᵀJ x = -Jᵀr`, from the columns of `[J -r]`, each of `height` values.
    pub fn of_rows(columns: &[f64], height: usize) -> Result<Self> {
        let mut front = Self::zeroed(columns.len() / height - 1)?;
        simd!(|isa| for j in 0..front.size {
            let own = &columns[j * height..][..height];
            let later = columns[j * height..].chunks_exact(height);
            for (entry, other) in front.column_mut(j).iter_mut().zip(later) {
                *entry = dot_in(isa, own, other);
            }
        });
        Ok(front)
    }

    /// A column from its diagonal down, with the right side last.
    #[inline(always)]
    pub fn column(&self, j: usize) -> &[f64] {
        &self.values[j * self.stride..][j..=self.size]
    }

    #[inline(always)]
    pub fn column_mut(&mut self, j: usize) -> &mut [f64] {
        &mut self.values[j * self.stride..][j..=self.size]
    }

    /// Adds the equations of the last unknowns of `source`, which are at `places` here.
    pub fn extend_add(&mut self, source: &Self, places: &[u32], run_ends: &mut Vec<usize>) {
        // For each row, where the run ends that lands on consecutive rows from it on.
        let place = |i: usize| places.get(i).map_or(self.size, |&place| place as usize);
        run_ends.clear();
        run_ends.resize(places.len() + 1, places.len() + 1);
        for i in (0..places.len()).rev() {
            run_ends[i] = if place(i) + 1 == place(i + 1) { run_ends[i + 1] } else { i + 1 };
        }
        let first = source.size - places.len();
        let stride = self.stride;
        let values = &mut self.values;
        simd!(|_| for j in 0..places.len() {
            let column = source.column(first + j);
            let target = place(j);
            let mut i = j;
            while i <= places.len() {
                let run = &column[i - j..run_ends[i] - j];
                if place(i) >= target {
                    add_scaled(&mut values[target * stride + place(i)..], 1.0, run);
                } else {
                    // These unknowns come earlier here, so their entries belong across the diagonal.
                    (place(i)..)
                        .zip(run)
                        .for_each(|(other, entry)| values[other * stride + target] += entry);
                }
                i = run_ends[i];
            }
        });
    }

    /// Eliminates as many unknowns as `inverses` has places, and sets those to the reciprocals of the
    /// diagonal of `L`. Returns whether their block is positive definite.
    pub fn eliminate(&mut self, inverses: &mut [f64]) -> bool {
        let size = self.size;
        let stride = self.stride;
        assert!(inverses.len() <= size);
        let places: Vec<u32> = (0..=size as u32).collect();
        let storage: *mut [f64] = &mut self.values[..];
        let view = |row: usize, column: usize, width: usize| {
            let start = column * stride + row;
            // SAFETY: we hold the values exclusively. They end in padding, and the kernels below get only rows
            // and columns of this front.
            unsafe {
                let rest = std::ptr::slice_from_raw_parts_mut(
                    storage.cast::<f64>().add(start),
                    storage.len() - start,
                );
                View::new(rest, stride, width)
            }
        };
        simd!(|isa| {
            for (first, inverses) in
                (0..).step_by(PANEL_WIDTH).zip(inverses.chunks_mut(PANEL_WIDTH))
            {
                let width = inverses.len();
                let end = first + inverses.len();
                let panel = view(first, first, width);
                if !panel.factorize_diagonal(isa, inverses) {
                    return false;
                }
                panel.finish_rows(isa, width..size + 1 - first, inverses);
                view(0, 0, size).update(
                    isa,
                    view(0, first, width),
                    end..size + 1,
                    end..size,
                    &places,
                );
            }
            true
        })
    }
}
