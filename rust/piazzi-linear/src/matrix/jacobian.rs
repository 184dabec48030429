//! A block-sparse Jacobian and its products.

use super::stripes::Subvector;
use super::structure::{Chunk, Structure};
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_base::vectors::dot;
use std::ops::Range;

/// Computes a Jacobian's values again, for one that is too large to be worth storing.
pub trait Source: Sync {
    /// Calls `visit` with each of `chunks` and its values, in order.
    fn stream(&self, chunks: Range<usize>, visit: &mut dyn FnMut(&Chunk, &[f64])) -> Result<()>;
}

/// A structure with values. All access is chunk by chunk, so they need not exist all at once.
#[derive(Clone, Copy)]
pub struct Jacobian<'a> {
    pub structure: &'a Structure,
    stored: &'a [f64],
    source: Option<&'a dyn Source>,
}

impl<'a> Jacobian<'a> {
    #[inline]
    pub fn stored(structure: &'a Structure, values: &'a [f64]) -> Self {
        Self { structure, stored: values, source: None }
    }

    #[inline]
    pub fn streamed(structure: &'a Structure, source: &'a dyn Source) -> Self {
        Self { structure, stored: &[], source: Some(source) }
    }

    pub fn for_chunks(
        &self,
        chunks: Range<usize>,
        mut visit: impl FnMut(&Chunk, &[f64]),
    ) -> Result<()> {
        if let Some(source) = self.source {
            return source.stream(chunks, &mut visit);
        }
        self.structure.chunks[chunks]
            .iter()
            .for_each(|chunk| visit(chunk, &self.stored[chunk.values.clone()]));
        Ok(())
    }

    /// Calls `visit(row, column, value)` for each stored entry, by ascending row.
    pub fn for_entries(&self, mut visit: impl FnMut(usize, usize, f64)) -> Result<()> {
        self.for_chunks(0..self.structure.chunks.len(), |chunk, values| {
            for row in chunk.rows.clone().map(|row| self.structure.row(row)) {
                for (i, cell) in
                    (0..row.height).flat_map(|i| row.cells(values).map(move |cell| (i, cell)))
                {
                    (0..cell.width).for_each(|j| {
                        visit(
                            row.first_residual + i,
                            cell.start + j,
                            cell.values[i * cell.width + j],
                        )
                    });
                }
            }
        })
    }

    /// Sets `product = JᵀJ x`, and returns `‖J x‖²`.
    pub fn normal_product(&self, team: &Team, x: &[f64], product: &mut [f64]) -> Result<f64> {
        let structure = self.structure;
        let squares = structure.accumulate(
            team,
            [product],
            std::iter::repeat(()),
            |(), chunks, [sink]| {
                let mut y = Vec::new();
                let mut square = 0.0;
                self.for_chunks(chunks, |chunk, values| {
                    for run in structure.runs(chunk.rows.clone()) {
                        y.clear();
                        y.resize(run.len * run.height, 0.0);
                        for stripe in run.stripes(values) {
                            stripe.multiply(Subvector { first_column: 0, values: x }, &mut y);
                        }
                        for stripe in run.stripes(values) {
                            stripe.multiply_transposed(&y, sink.around(stripe.first_column()));
                        }
                        square += dot(&y, &y);
                    }
                })?;
                Ok(square)
            },
        )?;
        Ok(squares.iter().sum())
    }

    /// Sets `gradient = Jᵀ residuals`, and the squared norm of each column.
    pub fn gradient_and_squares(
        &self,
        residuals: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<()> {
        gradient.fill(0.0);
        squares.fill(0.0);
        self.for_entries(|row, column, value| {
            gradient[column] += value * residuals[row];
            squares[column] += value * value;
        })
    }

    /// Adds `J x` to `y`.
    #[inline]
    pub fn add_product(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        self.for_entries(|row, column, value| y[row] += value * x[column])
    }
}
