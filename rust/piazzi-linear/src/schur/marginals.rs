//! The blocks of an inverse that belong to eliminated columns.
//!
//! With `T = C⁻¹ EᵀF`, a point's own block is `C⁻¹ + T S⁻¹ Tᵀ`, and those with the cameras are `-T S⁻¹`. For
//! the cameras that see it, that needs `S⁻¹` only on the pattern of `S` itself.

use super::elimination::Sweep;
use crate::cholesky::{Factor, SelectedInverse};
use crate::matrix::kernels::{Operand, apply_inverse};
use crate::matrix::symmetric::Pattern;
use piazzi_base::error::Result;
use piazzi_base::simd::simd;
use piazzi_base::vectors::{add_scaled, dot_in};
use rustc_hash::FxHashMap;

/// The blocks of `S⁻¹` on the pattern of `S`, row-major.
pub struct ReducedCovariance {
    /// By row and column, both counted from the first block that is not eliminated.
    offsets: FxHashMap<(u32, u32), usize>,
    values: Vec<f64>,
}

/// A camera that sees a point.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Viewer {
    id: u32,
    /// Where its part of `T` starts.
    start: usize,
    width: usize,
}

/// One point's blocks, and room to compute them.
#[derive(Default)]
pub struct PointCovariance {
    /// Row-major.
    pub marginal: Vec<f64>,
    size: usize,
    viewers: Vec<Viewer>,
    /// `T`, with a row-major part for each viewer.
    couplings: Vec<f64>,
    /// Laid out like `couplings`.
    products: Vec<f64>,
    scratch: [Vec<f64>; 2],
}

impl PointCovariance {
    /// Its row-major block with a camera that sees it, after [`ReducedCovariance::complete`].
    pub fn with_camera(&self, camera: usize) -> Option<&[f64]> {
        let place = self.viewers.binary_search_by_key(&camera, |viewer| viewer.id as usize).ok()?;
        let Viewer { start, width, .. } = self.viewers[place];
        Some(&self.products[start..][..self.size * width])
    }

    /// Finds the viewers and `T`. One camera may have several cells; they add up.
    fn couple(&mut self, sweep: Sweep, block: usize) -> Result<()> {
        let structure = sweep.jacobian.structure;
        let chunk = (structure.chunks)
            .partition_point(|chunk| !chunk.leading.is_empty() && chunk.leading.end <= block);
        let size = structure.column_range(block).len();
        self.size = size;
        let Self { viewers, couplings, scratch: [solved, column], .. } = self;
        viewers.clear();
        couplings.clear();
        sweep.jacobian.for_chunks(chunk..chunk + 1, |_, values| {
            simd!(|isa| for row in structure.rows_of_leading(block) {
                let mut cells = structure.row(row).cells(values);
                let Some(leading) = cells.next() else { continue };
                leading.values.clone_into(solved);
                for row in solved.chunks_exact_mut(size) {
                    apply_inverse(isa, sweep.inverses.block(block), row);
                }
                for cell in cells {
                    let id = (cell.block - structure.num_leading()) as u32;
                    let known = viewers.iter().find(|viewer| viewer.id == id);
                    let start = known.map_or(couplings.len(), |viewer| viewer.start);
                    if start == couplings.len() {
                        viewers.push(Viewer { id, start, width: cell.width });
                        couplings.resize(start + size * cell.width, 0.0);
                    }
                    let operand = Operand { values: cell.values, width: cell.width };
                    for k in 0..size {
                        column.clear();
                        column.extend(solved[k..].iter().step_by(size));
                        operand.multiply_transposed(
                            isa,
                            column,
                            &mut couplings[start + k * cell.width..],
                        );
                    }
                }
            })
        })?;
        viewers.sort_unstable();
        Ok(())
    }
}

impl ReducedCovariance {
    pub fn new(pattern: &Pattern, factor: &Factor<f64>, inverse: &SelectedInverse) -> Self {
        let mut offsets = FxHashMap::default();
        let mut values = Vec::new();
        for block in &pattern.blocks {
            offsets.insert((block.row, block.column), values.len());
            for row in pattern.range(block.row) {
                let entry = |column| inverse.get(factor, row, column).unwrap_or(f64::NAN);
                values.extend(pattern.range(block.column).map(entry));
            }
        }
        Self { offsets, values }
    }

    /// The values from a block on, if the pattern has it. It has none below the diagonal.
    pub fn block(&self, row: usize, column: usize) -> Option<&[f64]> {
        self.offsets.get(&(row as u32, column as u32)).map(|&offset| &self.values[offset..])
    }

    /// Computes the marginal of a leading block.
    pub fn point(&self, sweep: Sweep, block: usize, point: &mut PointCovariance) -> Result<()> {
        point.couple(sweep, block)?;
        let PointCovariance { marginal, size, viewers, couplings, products, .. } = point;
        let size = *size;
        products.clear();
        products.resize(couplings.len(), 0.0);
        marginal.clear();
        marginal.resize(size * size, 0.0);
        // With Pⱼ = Tⱼ Zⱼⱼ / 2 + Σ Tᵢ Zᵢⱼ over i < j, and M = Σ Pⱼ Tⱼᵀ, the product T S⁻¹ Tᵀ is M + Mᵀ.
        simd!(|isa| for (j, &Viewer { id, start, width }) in viewers.iter().enumerate() {
            let product = &mut products[start..][..size * width];
            for other in viewers[..=j].iter().rev() {
                let z = Operand { values: &self.values[self.offsets[&(other.id, id)]..], width };
                for k in 0..size {
                    let left = &couplings[other.start + k * other.width..][..other.width];
                    z.multiply_transposed(isa, left, &mut product[k * width..]);
                }
                if other.id == id {
                    product.iter_mut().for_each(|entry| *entry /= 2.0);
                }
            }
            for (a, left) in product.chunks_exact(width).enumerate() {
                for (b, right) in couplings[start..][..size * width].chunks_exact(width).enumerate()
                {
                    let entry = dot_in(isa, left, right);
                    marginal[a * size + b] += entry;
                    marginal[b * size + a] += entry;
                }
            }
        });
        for (k, row) in sweep.inverses.block(block).chunks_exact(size).enumerate() {
            (0..=k).for_each(|a| add_scaled(&mut marginal[a * size..], row[a], &row[..=k]));
        }
        Ok(())
    }

    /// After [`Self::point`], adds to each `Pᵢ` the other half of its sum, and negates it.
    pub fn complete(&self, point: &mut PointCovariance) {
        let PointCovariance { size, viewers, couplings, products, .. } = point;
        simd!(|isa| for (i, &Viewer { id, start, width }) in viewers.iter().enumerate() {
            let product = &mut products[start..][..*size * width];
            for other in &viewers[i..] {
                let z = &self.values[self.offsets[&(id, other.id)]..];
                let weight = if other.id == id { 0.5 } else { 1.0 };
                let lefts = couplings[other.start..].chunks_exact(other.width);
                for (target, left) in product.chunks_exact_mut(width).zip(lefts) {
                    for (target, row) in target.iter_mut().zip(z.chunks_exact(other.width)) {
                        *target += weight * dot_in(isa, left, row);
                    }
                }
            }
            product.iter_mut().for_each(|entry| *entry = -*entry);
        })
    }
}
