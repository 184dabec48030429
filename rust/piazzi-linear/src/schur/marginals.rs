//! The diagonal blocks of an inverse that belong to eliminated columns.
//!
//! With `T = C⁻¹ EᵀF`, a point's block is `C⁻¹ + T S⁻¹ Tᵀ`. That needs `S⁻¹` only for pairs of cameras
//! which see a common point, and those are the blocks of `S` itself.

use super::elimination::Sweep;
use crate::cholesky::{Factor, SelectedInverse};
use crate::matrix::kernels::{Operand, apply_inverse};
use crate::matrix::symmetric::Pattern;
use piazzi_base::error::Result;
use piazzi_base::simd::simd;
use piazzi_base::vectors::{add_scaled, dot_in};
use rustc_hash::FxHashMap;

/// The blocks of `S⁻¹` on the pattern of `S`, row-major, with the diagonal ones halved.
pub struct ReducedCovariance {
    offsets: FxHashMap<(u32, u32), usize>,
    values: Vec<f64>,
}

impl ReducedCovariance {
    pub fn new(pattern: &Pattern, factor: &Factor<f64>, inverse: &SelectedInverse) -> Self {
        let mut offsets = FxHashMap::default();
        let mut values = Vec::new();
        for block in &pattern.blocks {
            offsets.insert((block.row, block.column), values.len());
            let weight = if block.row == block.column { 0.5 } else { 1.0 };
            for row in pattern.range(block.row) {
                values.extend(
                    pattern.range(block.column).map(|column| {
                        weight * inverse.get(factor, row, column).unwrap_or(f64::NAN)
                    }),
                );
            }
        }
        Self { offsets, values }
    }

    /// Sets each target to the row-major marginal of its leading block.
    pub fn marginals<'a>(
        &self,
        sweep: Sweep,
        targets: impl Iterator<Item = (usize, &'a mut [f64])>,
    ) -> Result<()> {
        let structure = sweep.jacobian.structure;
        let first = structure.num_leading();
        let mut met = Vec::new();
        let mut couplings = Vec::new();
        let mut products = Vec::new();
        let mut vector = Vec::new();
        for (block, target) in targets {
            let chunk = structure
                .chunks
                .partition_point(|chunk| !chunk.leading.is_empty() && chunk.leading.end <= block);
            let size = structure.column_range(block).len();
            let inverse = sweep.inverses.block(block);
            sweep.jacobian.for_chunks(chunk..chunk + 1, |_, values| {
                simd!(|isa| {
                    // T, with a part for each cell of F. One block may have several; they add up.
                    met.clear();
                    couplings.clear();
                    for row in structure.rows_of_leading(block) {
                        let mut cells = structure.row(row).cells(values);
                        let Some(leading) = cells.next() else { continue };
                        vector.clear();
                        vector.extend_from_slice(leading.values);
                        for row in vector.chunks_exact_mut(size) {
                            apply_inverse(isa, inverse, row);
                        }
                        for cell in cells {
                            let id = (cell.block - first) as u32;
                            let start = met
                                .iter()
                                .find(|(other, _, _)| *other == id)
                                .map_or(couplings.len(), |&(_, start, _)| start);
                            if start == couplings.len() {
                                met.push((id, start, cell.width));
                                couplings.resize(start + size * cell.width, 0.0);
                            }
                            for k in 0..size {
                                products.clear();
                                products.extend(vector[k..].iter().step_by(size));
                                Operand { values: cell.values, width: cell.width }
                                    .multiply_transposed(
                                        isa,
                                        &products,
                                        &mut couplings[start + k * cell.width..],
                                    );
                            }
                        }
                    }
                    met.sort_unstable();

                    // M = Σ Tᵢ Zᵢⱼ Tⱼᵀ over i <= j, so that T S⁻¹ Tᵀ = M + Mᵀ.
                    target.fill(0.0);
                    for (j, &(column, start, width)) in met.iter().enumerate() {
                        products.clear();
                        products.resize(size * width, 0.0);
                        for &(row, left, height) in &met[..=j] {
                            let z = Operand {
                                values: &self.values[self.offsets[&(row, column)]..],
                                width,
                            };
                            for k in 0..size {
                                z.multiply_transposed(
                                    isa,
                                    &couplings[left + k * height..][..height],
                                    &mut products[k * width..],
                                );
                            }
                        }
                        for (a, product) in products.chunks_exact(width).enumerate() {
                            for (b, right) in
                                couplings[start..][..size * width].chunks_exact(width).enumerate()
                            {
                                let entry = dot_in(isa, product, right);
                                target[a * size + b] += entry;
                                target[b * size + a] += entry;
                            }
                        }
                    }
                    for (k, row) in inverse.chunks_exact(size).enumerate() {
                        for a in 0..=k {
                            add_scaled(&mut target[a * size..], row[a], &row[..=k]);
                        }
                    }
                })
            })?;
        }
        Ok(())
    }
}
