//! Blocks that are nearly or wholly undetermined even with all others held, like a far point or one seen once.
//!
//! Each gets coordinates in which its columns are orthogonal. Then the normal equations lose no digits to it,
//! and it can be told which of its directions are null. Pinning those changes no other covariance.

use super::rank::NORMAL_RESOLUTION;
use super::spectrum::Spectrum;
use piazzi_base::error::Result;
use piazzi_base::interrupt::poll;
use piazzi_base::simd::Isa;
use piazzi_base::threads::Team;
use piazzi_base::vectors::dot;
use piazzi_linear::kernels::invert_factor;
use piazzi_linear::{Assembler, BlockDiagonal, Jacobian, Keep, Structure, Triangle};
use std::collections::BTreeMap;

/// A block is weak if its own correlations inflate a variance by this much, which costs half the digits.
const WEAK_INFLATION: f64 = 1e8;

/// The new coordinates of each weak column block.
pub(super) type WeakBlocks = BTreeMap<usize, Spectrum>;

fn find(team: &Team, jacobian: Jacobian, norms: &[f64]) -> Result<Vec<usize>> {
    let structure = jacobian.structure;
    let zeros = vec![0.0; norms.len()];
    let mut assembler = Assembler::new(team, structure, false, Keep::Diagonal)?;
    assembler.assemble(team, jacobian, &zeros, &zeros)?;
    let mut blocks = BlockDiagonal::new(structure.widths(0))?;
    blocks.load(&assembler.matrix);
    let is_weak = |&block: &usize| {
        let norms = &norms[structure.column_range(block)];
        let n = norms.len();
        let matrix = blocks.block_mut(block);
        for (row, own) in matrix.chunks_mut(n).zip(norms) {
            row.iter_mut().zip(norms).for_each(|(entry, other)| *entry /= own * other);
        }
        let is_definite = invert_factor(Isa::BASELINE, n, matrix);
        let inflation: f64 =
            matrix.chunks(n).enumerate().map(|(i, row)| dot(&row[..=i], &row[..=i])).sum();
        !(is_definite && inflation < WEAK_INFLATION)
    };
    Ok((0..structure.num_column_blocks()).filter(is_weak).collect())
}

/// Calls `visit` with each cell's block and values.
fn for_cells(structure: &Structure, values: &mut [f64], mut visit: impl FnMut(usize, &mut [f64])) {
    for chunk in &structure.chunks {
        for row in chunk.rows.clone().map(|row| structure.row(row)) {
            let mut start = chunk.values.start + row.first_value;
            for (&block, width) in row.blocks.iter().zip(row.widths()) {
                visit(block as usize, &mut values[start..][..row.height * width]);
                start += row.height * width;
            }
        }
    }
}

/// Gives the weak blocks new coordinates, in the Jacobian's `values` and in the `norms` of its columns.
pub(super) fn rebase(
    team: &Team,
    structure: &Structure,
    values: &mut [f64],
    norms: &mut [f64],
    threshold: f64,
) -> Result<WeakBlocks> {
    let width = |block: usize| structure.column_range(block).len();
    let mut triangles = BTreeMap::new();
    for block in find(team, Jacobian::stored(structure, values), norms)? {
        triangles.insert(block, Triangle::new(width(block))?);
    }
    let mut weak = WeakBlocks::new();
    if triangles.is_empty() {
        return Ok(weak);
    }
    let mut columns = Vec::new();
    for_cells(structure, values, |block, cell| {
        let Some(triangle) = triangles.get_mut(&block) else { return };
        let n = width(block);
        columns.clear();
        (0..n).for_each(|j| columns.extend(cell[j..].iter().step_by(n)));
        columns.resize(cell.len() + cell.len() / n, 0.0);
        triangle.fold(&mut columns);
    });
    // A new column has the rounding of the old ones. With this least norm that stays below `threshold` in the
    // rank test, while a column that is information stays above what the normal equations resolve.
    let least_norm = (threshold / NORMAL_RESOLUTION).sqrt().min(1.0);
    for (block, triangle) in triangles {
        poll()?;
        let spectrum = Spectrum::new(&triangle, width(block), threshold)?;
        let own = &mut norms[structure.column_range(block)];
        own.iter_mut()
            .zip(&spectrum.values)
            .for_each(|(norm, value)| *norm = value.max(least_norm));
        own[spectrum.rank..].fill(1.0);
        weak.insert(block, spectrum);
    }
    for_cells(structure, values, |block, cell| {
        let Some(spectrum) = weak.get(&block) else { return };
        for row in cell.chunks_mut(width(block)) {
            spectrum.transform(row);
            row[spectrum.rank..].fill(0.0);
        }
    });
    Ok(weak)
}
