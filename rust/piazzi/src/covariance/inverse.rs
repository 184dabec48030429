//! The inverse of `JᵀJ` plus pins, and its blocks.

use super::factored::Factored;
use super::options::CovarianceAlgorithmType;
use super::rank::{CovarianceRequest, NORMAL_RESOLUTION, NullSpace};
use super::svd;
use piazzi_base::error::{Error, Result};
use piazzi_base::interrupt::poll;
use piazzi_base::memory::{split_lengths, zeroed_vec};
use piazzi_base::simd::simd;
use piazzi_base::threads::{Team, even_ranges};
use piazzi_base::vectors::{dot, dot_in};
use piazzi_linear::kernels::Operand;
use piazzi_linear::{Cells, Jacobian, PointCovariance, ReducedCovariance, SelectedInverse, Sweep};

/// Up to this many unknowns, singular values take a fraction of a second.
const SMALL: usize = 500;
/// The selected inverse costs about as much as this many solves.
const FEW_SOLVES: usize = 24;
/// A thread is given at least this many blocks to look up.
const LEAST_PORTION: usize = 256;

/// A variance that is a sum of terms this many times as large has only five digits left, and is solved for.
pub(super) const MOST_CANCELLATION: f64 = 1e10;

/// The unknowns that a gradient has entries for, with those.
pub(super) type SparseRow = Vec<(usize, f64)>;

pub(super) fn sparse_dot(row: &SparseRow, vector: &[f64]) -> f64 {
    row.iter().map(|&(unknown, entry)| entry * vector[unknown]).sum()
}

pub(super) enum NormalInverse {
    /// The whole matrix.
    Dense(Vec<f64>),
    Factored(Box<Factored>),
}

/// Two column blocks.
pub(super) type BlockPair = [usize; 2];

impl NormalInverse {
    /// The inverse, or the null space that the pins leave.
    pub fn new(
        request: CovarianceRequest,
        algorithm: CovarianceAlgorithmType,
    ) -> Result<Result<Self, NullSpace>> {
        use CovarianceAlgorithmType::{Auto, DenseSvd, SparseCholesky};
        if algorithm == DenseSvd {
            return Ok(svd::invert(&request, 0)?.map(Self::Dense));
        }
        // The normal equations settle nearly every case, and name the directions that they cannot resolve.
        let coarse =
            CovarianceRequest { threshold: request.threshold.max(NORMAL_RESOLUTION), ..request };
        let null = match coarse.factorize(algorithm)? {
            Ok(factored) => return Ok(Ok(Self::Factored(Box::new(factored)))),
            Err(null) => null,
        };
        // Those get a second look through J itself, which has twice the digits.
        let resolved = if request.threshold == coarse.threshold || algorithm == SparseCholesky {
            None
        } else if algorithm == Auto && request.norms.len() <= SMALL {
            svd::invert(&request, 0)?.ok().map(Self::Dense)
        } else if !null.is_exact {
            request.resolve()?.map(|factored| Self::Factored(Box::new(factored)))
        } else {
            None
        };
        Ok(resolved.ok_or(null))
    }

    pub fn algorithm_type(&self) -> CovarianceAlgorithmType {
        match self {
            Self::Dense(_) => CovarianceAlgorithmType::DenseSvd,
            Self::Factored(factored) => factored.algorithm,
        }
    }

    /// Multiplies `b` by the inverse.
    pub fn solve(&self, jacobian: Jacobian, b: &mut [f64]) -> Result<()> {
        poll()?;
        match self {
            Self::Dense(matrix) => {
                let product: Vec<f64> = matrix.chunks(b.len()).map(|row| dot(row, b)).collect();
                b.copy_from_slice(&product);
                Ok(())
            }
            Self::Factored(factored) => factored.solve(jacobian, b),
        }
    }

    /// The product with a gradient.
    pub fn times(&self, jacobian: Jacobian, gradient: &SparseRow) -> Result<Vec<f64>> {
        let mut product = zeroed_vec(jacobian.structure.num_columns(), "a row of the covariance")?;
        gradient.iter().for_each(|&(unknown, entry)| product[unknown] += entry);
        self.solve(jacobian, &mut product).map(|()| product)
    }

    /// The rows of a column block.
    pub fn rows(&self, jacobian: Jacobian, block: usize) -> Result<Vec<Vec<f64>>> {
        let n = jacobian.structure.num_columns();
        let row = |unknown: usize| {
            let mut row = zeroed_vec(n, "a row of the covariance")?;
            match self {
                Self::Dense(matrix) => row.copy_from_slice(&matrix[unknown * n..][..n]),
                Self::Factored(_) => {
                    row[unknown] = 1.0;
                    self.solve(jacobian, &mut row)?;
                }
            }
            Ok(row)
        };
        jacobian.structure.column_range(block).map(row).collect()
    }

    /// Computes what [`BlockReader`]s need. With `has_points` they can also read eliminated blocks.
    fn selection<'a>(
        &'a self,
        team: &Team,
        jacobian: Jacobian<'a>,
        has_points: bool,
    ) -> Result<Selection<'a>> {
        let mut selection = Selection { inverse: self, jacobian, selected: None, reduced: None };
        if let Self::Factored(factored) = self {
            selection.selected = Some(factored.selected(team)?);
            let is_needed = has_points && factored.inverses.num_blocks() > 0;
            selection.reduced = is_needed.then(|| factored.reduced(team)).transpose()?;
        }
        Ok(selection)
    }

    /// The row-major block of each pair, one after another.
    ///
    /// The selected inverse has those of blocks that share a residual. The others come from solves, for
    /// whichever block of a pair is in more pairs.
    pub fn blocks(&self, team: &Team, jacobian: Jacobian, pairs: &[BlockPair]) -> Result<Vec<f64>> {
        let structure = jacobian.structure;
        let width = |block: usize| structure.column_range(block).len();
        let lengths = || pairs.iter().map(|&[a, b]| width(a) * width(b));
        let mut values = zeroed_vec(lengths().sum(), "the blocks of the covariance")?;
        let mut counts = vec![0usize; structure.num_column_blocks()];
        pairs.as_flattened().iter().for_each(|&block| counts[block] += 1);
        let solved = |[a, b]: BlockPair| if (counts[a], a) >= (counts[b], b) { a } else { b };
        let mut open: Vec<_> =
            pairs.iter().copied().zip(split_lengths(&mut values, lengths())).collect();

        let mut is_solved = vec![false; counts.len()];
        pairs.iter().for_each(|&pair| is_solved[solved(pair)] = true);
        if (0..counts.len()).filter(|&block| is_solved[block]).map(width).sum::<usize>()
            > FEW_SOLVES
        {
            let has_points =
                pairs.as_flattened().iter().any(|&block| block < structure.num_leading());
            let selection = self.selection(team, jacobian, has_points)?;
            let portions = portions(team, open.len());
            let found = team.try_map(split_lengths(&mut open, portions), |own| {
                let mut reader = BlockReader::new(selection);
                own.iter_mut()
                    .map(|(pair, target)| reader.read(*pair, target))
                    .collect::<Result<Vec<_>>>()
            })?;
            let mut is_found = found.into_iter().flatten();
            open.retain(|_| is_found.next() == Some(false));
        }

        open.sort_unstable_by_key(|(pair, _)| solved(*pair));
        let mut groups: Vec<_> = open.chunk_by_mut(|a, b| solved(a.0) == solved(b.0)).collect();
        for round in groups.chunks_mut(FEW_SOLVES * team.portions()) {
            poll()?;
            team.try_map(round, |group| {
                let block = solved(group[0].0);
                let rows = self.rows(jacobian, block)?;
                for ([a, b], target) in group.iter_mut() {
                    let [first, second] = [*a, *b].map(|block| structure.column_start(block));
                    fill(target, width(*b), |i, j| match (*a == block, *b == block) {
                        (true, true) => rows[i.min(j)][second + i.max(j)],
                        (true, false) => rows[i][second + j],
                        _ => rows[j][first + i],
                    });
                }
                Ok::<_, Error>(())
            })?;
        }
        Ok(values)
    }

    /// The diagonal of `J Σ Jᵀ` in some row blocks, one after another.
    pub fn leverages(&self, team: &Team, jacobian: Jacobian, rows: &[usize]) -> Result<Vec<f64>> {
        let structure = jacobian.structure;
        let heights = || rows.iter().map(|&row| structure.row(row).height);
        let mut leverages = zeroed_vec(heights().sum(), "the leverages")?;
        let mut tasks: Vec<_> =
            rows.iter().copied().zip(split_lengths(&mut leverages, heights())).collect();
        // The rows of one point then follow one another.
        tasks.sort_unstable_by_key(|(row, _)| *row);
        let selection = self.selection(team, jacobian, true)?;
        let portions = portions(team, tasks.len());
        team.try_map(split_lengths(&mut tasks, portions), |own| {
            let mut reader = BlockReader::new(selection);
            let mut product = Vec::new();
            own.iter_mut().try_for_each(|(row, target)| reader.leverage(*row, target, &mut product))
        })?;
        Ok(leverages)
    }
}

fn portions(team: &Team, len: usize) -> impl Iterator<Item = usize> + use<> {
    even_ranges(len, (len / LEAST_PORTION).clamp(1, 8 * team.portions()))
        .map(|portion| portion.len())
}

/// Sets a row-major matrix.
fn fill(target: &mut [f64], width: usize, entry: impl Fn(usize, usize) -> f64) {
    for (i, row) in target.chunks_mut(width).enumerate() {
        row.iter_mut().enumerate().for_each(|(j, target)| *target = entry(i, j));
    }
}

/// The blocks of an inverse that need no solve.
#[derive(Clone, Copy)]
struct Selection<'a> {
    inverse: &'a NormalInverse,
    jacobian: Jacobian<'a>,
    selected: Option<&'a SelectedInverse>,
    reduced: Option<&'a ReducedCovariance>,
}

/// One thread's access to them.
struct BlockReader<'a> {
    selection: Selection<'a>,
    point: PointCovariance,
    /// The block that `point` is of, and whether it is complete.
    current: Option<(usize, bool)>,
    block: Vec<f64>,
}

impl<'a> BlockReader<'a> {
    fn new(selection: Selection<'a>) -> Self {
        Self { selection, point: PointCovariance::default(), current: None, block: Vec::new() }
    }

    /// The values from the block of `low <= high` on, if they are at hand.
    fn find(&mut self, low: usize, high: usize) -> Result<Option<&[f64]>> {
        let Selection { inverse, jacobian, selected, reduced } = self.selection;
        let structure = jacobian.structure;
        let [rows, columns] = [low, high].map(|block| structure.column_range(block));
        let eliminated = match inverse {
            NormalInverse::Factored(factored) => factored.inverses.num_blocks(),
            NormalInverse::Dense(_) => 0,
        };
        match (inverse, reduced) {
            (NormalInverse::Factored(factored), Some(reduced)) if low < eliminated => {
                if self.current.is_none_or(|(block, _)| block != low) {
                    let sweep = Sweep { team: &Team::SOLO, jacobian, inverses: &factored.inverses };
                    reduced.point(sweep, low, &mut self.point)?;
                    self.current = Some((low, false));
                }
                if low == high {
                    return Ok(Some(&self.point.marginal));
                }
                if self.current.replace((low, true)) != Some((low, true)) {
                    reduced.complete(&mut self.point);
                }
                Ok(high.checked_sub(eliminated).and_then(|camera| self.point.with_camera(camera)))
            }
            (_, Some(reduced)) => Ok(reduced.block(low - eliminated, high - eliminated)),
            _ => {
                let first = structure.column_start(eliminated);
                self.block.clear();
                for (i, j) in rows.flat_map(|i| columns.clone().map(move |j| (i, j))) {
                    let entry = match inverse {
                        NormalInverse::Dense(matrix) => {
                            Some(matrix[j * structure.num_columns() + i])
                        }
                        NormalInverse::Factored(factored) => selected.and_then(|selected| {
                            selected.get(&factored.factor, i - first, j - first)
                        }),
                    };
                    let Some(entry) = entry else { return Ok(None) };
                    self.block.push(entry);
                }
                Ok(Some(&self.block))
            }
        }
    }

    /// Sets `target` to the block of a pair, and returns whether that was at hand.
    fn read(&mut self, [a, b]: BlockPair, target: &mut [f64]) -> Result<bool> {
        let width = self.selection.jacobian.structure.column_range(b).len();
        let height = target.len() / width;
        let Some(values) = self.find(a.min(b), a.max(b))? else { return Ok(false) };
        fill(
            target,
            width,
            |i, j| if a <= b { values[i * width + j] } else { values[j * height + i] },
        );
        Ok(true)
    }

    /// `product` is room for one row of a cell.
    fn leverage(
        &mut self,
        row: usize,
        leverages: &mut [f64],
        product: &mut Vec<f64>,
    ) -> Result<()> {
        let jacobian = self.selection.jacobian;
        let structure = jacobian.structure;
        let chunk = structure.chunks.partition_point(|chunk| chunk.rows.end <= row);
        let mut outcome = Ok(());
        jacobian.for_chunks(chunk..chunk + 1, |_, values| {
            outcome = self.add_leverages(structure.row(row).cells(values), leverages, product);
        })?;
        leverages.iter_mut().for_each(|leverage| *leverage = leverage.clamp(0.0, 1.0));
        outcome
    }

    fn add_leverages(
        &mut self,
        cells: Cells,
        leverages: &mut [f64],
        product: &mut Vec<f64>,
    ) -> Result<()> {
        let mut largest_term = 0.0f64;
        let mut rest = cells;
        while let (from_here, Some(first)) = (rest, rest.next()) {
            for second in from_here {
                let (left, right) =
                    if first.block <= second.block { (first, second) } else { (second, first) };
                let missing =
                    || Error::Evaluation("the selected inverse lacks a block of a residual".into());
                let covariance = self.find(left.block, right.block)?.ok_or_else(missing)?;
                let weight = if left.block == right.block { 1.0 } else { 2.0 };
                let block = Operand { values: covariance, width: right.width };
                simd!(|isa| for (k, leverage) in leverages.iter_mut().enumerate() {
                    product.clear();
                    product.resize(right.width, 0.0);
                    block.multiply_transposed(
                        isa,
                        &left.values[k * left.width..][..left.width],
                        product,
                    );
                    let term =
                        dot_in(isa, product, &right.values[k * right.width..][..right.width]);
                    *leverage += weight * term;
                    largest_term = largest_term.max(term.abs());
                });
            }
        }
        if largest_term > MOST_CANCELLATION {
            let Selection { inverse, jacobian, .. } = self.selection;
            for (k, leverage) in leverages.iter_mut().enumerate() {
                let entries = cells.flat_map(|cell| {
                    (cell.start..).zip(&cell.values[k * cell.width..][..cell.width])
                });
                let gradient = entries.map(|(unknown, &entry)| (unknown, entry)).collect();
                *leverage = sparse_dot(&gradient, &inverse.times(jacobian, &gradient)?);
            }
        }
        Ok(())
    }
}
