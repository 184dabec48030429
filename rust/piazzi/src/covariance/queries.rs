//! Asks a covariance for its blocks.

use super::datum::DatumChange;
use super::inverse::{BlockPair, NormalInverse};
use super::options::{CovarianceAlgorithmType, Space};
use super::weak_blocks::WeakBlocks;
use crate::modelling::to_tangent;
use crate::program::{Linearization, Program};
use piazzi_base::error::{Error, RankDeficiency, Result, invalid};
use piazzi_base::id::{ParameterBlockId, ResidualBlockId};
use piazzi_base::interrupt::poll;
use piazzi_base::memory::{reserve, split_lengths, zeroed_vec};
use piazzi_base::sorting::sort_by_rank;
use piazzi_base::threads::Team;
use piazzi_linear::Jacobian;
use rustc_hash::FxHashMap;

/// The blocks that each thread solves for between two checks for an interrupt.
const BLOCKS_PER_ROUND: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Status {
    Constant,
    /// No residual depends on it.
    Unused,
    Column(usize),
}

impl Status {
    pub fn column(self) -> Option<usize> {
        if let Self::Column(column) = self { Some(column) } else { None }
    }
}

#[derive(Clone, Copy)]
pub(super) struct KnownBlock {
    pub id: ParameterBlockId,
    pub status: Status,
    /// Where its values start.
    pub start: usize,
    pub ambient_size: usize,
    pub tangent_size: usize,
}

impl KnownBlock {
    fn size(&self, space: Space) -> usize {
        if space == Space::Tangent { self.tangent_size } else { self.ambient_size }
    }
}

/// The covariance `(JᵀJ)⁻¹` of a problem's parameters, for residuals of unit variance.
///
/// It is a snapshot: later changes to the problem do not affect it. It can be shared between threads.
/// Results are row-major, and zero for constant blocks.
///
/// ```
/// use piazzi::{Blocks, Cost, Covariance, CovarianceOptions, Problem, Space};
///
/// let mut problem = Problem::new();
/// let line = problem.add_parameter_block(&[0.0, 0.0])?;
/// let cost = Cost::autodiff(&[2], 1, |line, t| Ok(vec![line[0][0] + line[0][1] * t[0]]))?;
/// problem.add_residual_blocks(&cost, None, &[Blocks::Shared(line)], &[0.0, 1.0, 2.0, 3.0])?;
///
/// let covariance = Covariance::new(&problem, &CovarianceOptions::default())?;
/// let block = covariance.block(line, line, Space::Ambient)?;
/// assert!((block[0] - 0.7).abs() < 1e-12 && (block[1] + 0.3).abs() < 1e-12);
/// # Ok::<(), piazzi::Error>(())
/// ```
pub struct Covariance {
    pub(super) program: Program,
    /// It has the *internal* coordinates: tangent ones, but for the blocks that are `weak`.
    pub(super) linearization: Linearization,
    /// By parameter slot.
    pub(super) blocks: Vec<Option<KnownBlock>>,
    pub(super) values: Vec<f64>,
    /// The residual block of each row block.
    pub(super) rows: Vec<ResidualBlockId>,
    /// Those that no variable affects, with their numbers of residuals.
    pub(super) idle: Vec<(ResidualBlockId, usize)>,
    pub(super) weak: WeakBlocks,
    pub(super) inverse: NormalInverse,
    pub(super) change: DatumChange,
    pub(super) threads: usize,
}

impl Covariance {
    /// The algorithm that was used.
    pub fn algorithm_type(&self) -> CovarianceAlgorithmType {
        self.inverse.algorithm_type()
    }

    /// The blocks that have no covariance although the rest do: those that are loose on their own,
    /// and those that no residual depends on.
    pub fn unconstrained(&self) -> Option<RankDeficiency> {
        self.deficiency(self.blocks.iter().flatten())
    }

    /// How many free directions the datum has fixed. More than the network should have, such as 3 for
    /// distances in a plane, means that a part of it is loose, and has errors that only the datum keeps finite.
    pub fn gauge_size(&self) -> usize {
        self.change.size()
    }

    /// Whether a column block has a null direction of its own.
    pub(super) fn is_loose(&self, column: usize) -> bool {
        self.weak.get(&column).is_some_and(|spectrum| spectrum.rank < spectrum.values.len())
    }

    fn deficiency<'a>(
        &self,
        blocks: impl Iterator<Item = &'a KnownBlock>,
    ) -> Option<RankDeficiency> {
        let has_none = |block: &&KnownBlock| {
            block
                .status
                .column()
                .map_or(block.status == Status::Unused, |column| self.is_loose(column))
        };
        let mut blocks: Vec<&KnownBlock> = blocks.filter(has_none).collect();
        sort_by_rank(&mut blocks, |block| block.id.index.into());
        blocks.dedup_by_key(|block| block.id);
        let mut found = RankDeficiency::new(0, false, Vec::new());
        for block in blocks {
            let spectrum = block.status.column().map(|column| &self.weak[&column]);
            let moves = |&k: &usize| spectrum.is_none_or(|spectrum| !spectrum.determines(k));
            found.blocks.push((block.id, (0..block.tangent_size).filter(moves).collect()));
            found.null_space_size +=
                block.tangent_size - spectrum.map_or(0, |spectrum| spectrum.rank);
        }
        (!found.blocks.is_empty()).then_some(found)
    }

    fn find(&self, id: ParameterBlockId) -> Result<KnownBlock> {
        let block = self.blocks.get(id.index()).copied().flatten().filter(|block| block.id == id);
        block.ok_or_else(|| {
            invalid!("{id} was not in the problem when this covariance was computed")
        })
    }

    pub(super) fn find_all(&self, ids: &[ParameterBlockId]) -> Result<Vec<KnownBlock>> {
        let mut blocks = Vec::new();
        reserve(&mut blocks, ids.len(), "the list of blocks")?;
        ids.iter().try_for_each(|&id| self.find(id).map(|block| blocks.push(block)))?;
        Ok(blocks)
    }

    /// Looks the blocks up, and checks that each has a covariance.
    fn resolve(&self, ids: &[ParameterBlockId]) -> Result<Vec<KnownBlock>> {
        let blocks = self.find_all(ids)?;
        self.deficiency(blocks.iter())
            .map_or(Ok(blocks), |found| Err(Error::RankDeficient(Box::new(found))))
    }

    pub(super) fn jacobian(&self) -> Jacobian<'_> {
        Jacobian::stored(&self.program.structure, self.linearization.stored())
    }

    pub(super) fn plus_jacobian(&self, column: usize) -> Option<&[f64]> {
        self.program.plus_jacobian(&self.linearization.plus_jacobians, column)
    }

    /// Takes a gradient from tangent to internal coordinates, and returns whether its quantity is determined.
    pub(super) fn transform_gradient(&self, column: usize, gradient: &mut [f64]) -> bool {
        self.weak.get(&column).is_none_or(|spectrum| spectrum.transform_gradient(gradient))
    }

    /// The number of rows that a block has in a result.
    pub fn block_size(&self, block: ParameterBlockId, space: Space) -> Result<usize> {
        Ok(self.find(block)?.size(space))
    }

    /// The values that a block had when this was computed.
    pub fn values(&self, block: ParameterBlockId) -> Result<&[f64]> {
        self.find(block).map(|block| &self.values[block.start..][..block.ambient_size])
    }

    /// The covariance between two blocks.
    pub fn block(
        &self,
        a: ParameterBlockId,
        b: ParameterBlockId,
        space: Space,
    ) -> Result<Vec<f64>> {
        self.blocks(&[[a, b]], space)
    }

    /// Each block's own covariance, one after another. All blocks of a problem together cost a small
    /// multiple of one factorization.
    pub fn marginals(&self, blocks: &[ParameterBlockId], space: Space) -> Result<Vec<f64>> {
        self.blocks(&blocks.iter().map(|&block| [block; 2]).collect::<Vec<_>>(), space)
    }

    /// The covariance between the blocks of each pair, one after another. Pairs that share a residual cost as
    /// little as marginals, and the others share their solves.
    pub fn blocks(&self, pairs: &[[ParameterBlockId; 2]], space: Space) -> Result<Vec<f64>> {
        let blocks = self.resolve(pairs.as_flattened())?;
        let pairs = blocks.as_chunks::<2>().0;
        let columns = |[a, b]: &[KnownBlock; 2]| Some([a.status.column()?, b.status.column()?]);
        let mut all =
            self.internal_blocks(&pairs.iter().filter_map(columns).collect::<Vec<_>>())?;
        let mut result = Vec::new();
        let len = pairs.iter().map(|[a, b]| a.size(space) * b.size(space)).sum();
        reserve(&mut result, len, "the blocks of the covariance")?;
        let lengths = pairs
            .iter()
            .map(|pair| columns(pair).map_or(0, |_| pair[0].tangent_size * pair[1].tangent_size));
        for ([a, b], internal) in pairs.iter().zip(split_lengths(&mut all, lengths)) {
            self.push_in(space, a, b, internal, &mut result);
        }
        Ok(result)
    }

    /// The row-major block of each pair, in internal coordinates.
    fn internal_blocks(&self, pairs: &[BlockPair]) -> Result<Vec<f64>> {
        let mut values = self.inverse.blocks(&Team::new(self.threads), self.jacobian(), pairs)?;
        let ranges =
            |pair: &BlockPair| pair.map(|block| self.program.structure.column_range(block));
        let lengths = pairs.iter().map(ranges).map(|[rows, columns]| rows.len() * columns.len());
        for ([rows, columns], block) in
            pairs.iter().map(ranges).zip(split_lengths(&mut values, lengths))
        {
            self.change.apply(rows, columns, block);
        }
        Ok(values)
    }

    /// Appends the covariance of `a` and `b` in `space`, given that in internal coordinates: `Lₐ C L_bᵀ`.
    fn push_in(
        &self,
        space: Space,
        a: &KnownBlock,
        b: &KnownBlock,
        internal: &[f64],
        target: &mut Vec<f64>,
    ) {
        let (Status::Column(row), Status::Column(column)) = (a.status, b.status) else {
            return target.resize(target.len() + a.size(space) * b.size(space), 0.0);
        };
        let lifts = [row, column].map(|column| {
            (self.weak.get(&column), self.plus_jacobian(column).filter(|_| space == Space::Ambient))
        });
        if lifts.iter().all(|(spectrum, lift)| spectrum.is_none() && lift.is_none()) {
            return target.extend_from_slice(internal);
        }
        // Each round multiplies from the left and transposes.
        let mut matrix = internal.to_vec();
        for (block, (spectrum, lift)) in [a, b].into_iter().zip(lifts) {
            let width = matrix.len() / block.tangent_size;
            let mut transposed = vec![0.0; width * block.size(space)];
            for (j, line) in transposed.chunks_mut(block.size(space)).enumerate() {
                let mut column: Vec<f64> = matrix[j..].iter().step_by(width).copied().collect();
                spectrum.into_iter().for_each(|spectrum| spectrum.restore(&mut column));
                match lift {
                    Some(lift) => to_tangent(lift, &column, line, block.ambient_size),
                    None => line.copy_from_slice(&column),
                }
            }
            matrix = transposed;
        }
        target.extend(matrix);
    }

    /// The joint covariance of several blocks, in their order. It costs one solve for each column.
    pub fn matrix(&self, blocks: &[ParameterBlockId], space: Space) -> Result<Vec<f64>> {
        let blocks = self.resolve(blocks)?;
        let n: usize = blocks.iter().map(|block| block.size(space)).sum();
        let mut matrix =
            zeroed_vec(n.saturating_mul(n), "the covariance matrix; marginals need less")?;
        let strips = split_lengths(&mut matrix, blocks.iter().map(|block| block.size(space) * n));
        let mut tasks: Vec<_> = blocks.iter().zip(strips).collect();
        let team = Team::new(self.threads);
        for round in tasks.chunks_mut(BLOCKS_PER_ROUND * team.portions()) {
            poll()?;
            team.try_map(round, |(row, strip)| self.fill_strip(row, &blocks, space, strip))?;
        }
        (0..n).for_each(|i| (0..i).for_each(|j| matrix[i * n + j] = matrix[j * n + i]));
        Ok(matrix)
    }

    /// Sets a strip of zeros to the covariance of the block `row` with `columns`.
    fn fill_strip(
        &self,
        row: &KnownBlock,
        columns: &[KnownBlock],
        space: Space,
        strip: &mut [f64],
    ) -> Result<()> {
        let Some(own) = row.status.column() else { return Ok(()) };
        let structure = &self.program.structure;
        let solutions = self.inverse.rows(self.jacobian(), own)?;
        let width = strip.len() / row.size(space);
        let mut start = 0;
        for column in columns {
            if let Some(range) = column.status.column().map(|other| structure.column_range(other)) {
                let mut internal: Vec<f64> =
                    solutions.iter().flat_map(|x| &x[range.clone()]).copied().collect();
                self.change.apply(structure.column_range(own), range, &mut internal);
                let mut block = Vec::new();
                self.push_in(space, row, column, &internal, &mut block);
                for (values, line) in block.chunks(column.size(space)).zip(strip.chunks_mut(width))
                {
                    line[start..][..values.len()].copy_from_slice(values);
                }
            }
            start += column.size(space);
        }
        Ok(())
    }

    /// For each residual of some blocks, how much of a change in its measurement the solution follows: the
    /// diagonal of the hat matrix `J Σ Jᵀ`. One less this is its redundancy number. No gauge changes it.
    ///
    /// All residuals of a problem together cost about as much as its marginals.
    pub fn leverage(&self, blocks: &[ResidualBlockId]) -> Result<Vec<f64>> {
        let structure = &self.program.structure;
        let row_of: FxHashMap<ResidualBlockId, usize> =
            self.rows.iter().copied().zip(0..).collect();
        let idle: FxHashMap<ResidualBlockId, usize> = self.idle.iter().copied().collect();
        let places: Vec<Option<usize>> = blocks.iter().map(|id| row_of.get(id).copied()).collect();
        let rows: Vec<usize> = places.iter().flatten().copied().collect();
        let all = self.inverse.leverages(&Team::new(self.threads), self.jacobian(), &rows)?;
        let mut found = all.iter().copied();
        let mut leverages = Vec::new();
        reserve(&mut leverages, all.len(), "the leverages")?;
        for (id, place) in blocks.iter().zip(places) {
            match (place, idle.get(id)) {
                (Some(row), _) => leverages.extend(found.by_ref().take(structure.row(row).height)),
                (None, Some(height)) => leverages.resize(leverages.len() + height, 0.0),
                (None, None) => {
                    return Err(invalid!(
                        "{id} was not in the problem when this covariance was computed"
                    ));
                }
            }
        }
        Ok(leverages)
    }
}
