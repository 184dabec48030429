//! The public face of a covariance: computing it, and asking it for blocks.

use super::factored::{CovarianceRequest, Factored};
use super::options::{CovarianceAlgorithmType, CovarianceOptions, Space};
use super::rank::{NORMAL_RESOLUTION, NullSpace, pin_local};
use super::svd;
use crate::modelling::to_tangent;
use crate::problem::Problem;
use crate::program::{Layout, Linearization, Program, ProgramEvaluator};
use piazzi_base::error::{Error, RankDeficiency, Result, invalid};
use piazzi_base::id::ParameterBlockId;
use piazzi_base::memory::{split_lengths, zeroed_vec};
use piazzi_base::sorting::sort_by_rank;
use piazzi_base::threads::{Team, even_ranges};
use piazzi_linear::{Jacobian, Sweep};

enum Route {
    /// The whole matrix.
    Dense(Vec<f64>),
    Factored(Box<Factored>),
}

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Constant,
    /// No residual depends on it.
    Unused,
    /// It has a null direction of its own.
    Loose(usize),
    Column(usize),
}

#[derive(Clone, Copy)]
struct KnownBlock {
    id: ParameterBlockId,
    status: Status,
    ambient_size: usize,
    tangent_size: usize,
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
    program: Program,
    linearization: Linearization,
    /// By parameter slot.
    blocks: Vec<Option<KnownBlock>>,
    route: Route,
    /// The null directions that lie within single blocks.
    loose: NullSpace,
    pins: Vec<f64>,
    threads: usize,
}

impl Covariance {
    /// Linearizes the problem at its current values and factorizes.
    ///
    /// An unconstrained direction is an [`Error::RankDeficient`]. The exception is a minority of blocks
    /// that are each loose on their own, like a point seen once: those are listed by
    /// [`Covariance::unconstrained`], and only asking for them is an error.
    pub fn new(problem: &Problem, options: &CovarianceOptions) -> Result<Self> {
        let algorithm = options.algorithm()?;
        let team = problem.team(options.num_threads);
        let parameters = &problem.parameters;
        let residuals = &problem.residuals;
        let (mut layout, _) = Layout::reduced(parameters, residuals);
        let independent = layout.independent_set(residuals, &layout.variables(parameters));
        if layout.favours_elimination(&independent) {
            layout.lead_with(&independent);
        }
        let program = Program::new(parameters, residuals, layout, &team)?;
        let evaluator = ProgramEvaluator {
            program: &program,
            parameters,
            residuals,
            team: &team,
            apply_loss: options.apply_loss_function,
            least_stiffness: 1.0,
        };
        let state = program.read_state(parameters);
        let mut linearization = Linearization::new(&program, true)?;
        let [mut pins, mut norms] = [(); 2].map(|()| vec![0.0; program.structure.num_columns()]);
        problem.announce_evaluation(true, true)?;
        if evaluator.linearize(&state, &mut linearization, &mut pins, &mut norms)?.is_nan() {
            return Err(Error::Evaluation(evaluator.explain_failure(&state, true)?));
        }
        pins.fill(0.0);
        norms.iter_mut().for_each(|norm| *norm = if *norm > 0.0 { norm.sqrt() } else { 1.0 });

        let mut blocks = vec![None; parameters.blocks.len()];
        for slot in parameters.in_order() {
            let block = &parameters.blocks[slot as usize];
            let status = program.column_of(slot).map_or(
                if block.is_constant() { Status::Constant } else { Status::Unused },
                Status::Column,
            );
            blocks[slot as usize] = Some(KnownBlock {
                id: parameters.id(slot),
                status,
                ambient_size: block.size as usize,
                tangent_size: block.tangent_size(),
            });
        }
        let mut covariance = Self {
            program,
            linearization,
            blocks,
            route: Route::Dense(Vec::new()),
            loose: NullSpace::default(),
            pins,
            threads: team.portions(),
        };
        if !norms.is_empty() {
            let found = covariance.factorize(&team, &norms, algorithm, options)?;
            covariance.route =
                found.map_err(|null| Error::RankDeficient(Box::new(covariance.describe(&null))))?;
        }
        Ok(covariance)
    }

    fn factorize(
        &mut self,
        team: &Team,
        norms: &[f64],
        algorithm: CovarianceAlgorithmType,
        options: &CovarianceOptions,
    ) -> Result<Result<Route, NullSpace>> {
        use CovarianceAlgorithmType::{Auto, DenseSvd, SparseCholesky};
        /// Up to this many unknowns, singular values take a fraction of a second.
        const SMALL: usize = 500;
        let jacobian = Jacobian::stored(&self.program.structure, self.linearization.stored());
        let threshold = options.threshold(self.program.is_exact);
        let by_svd = || {
            let residuals = &self.linearization.residuals;
            svd::invert(team, jacobian, residuals, norms, threshold, options.null_space_rank)
        };
        if algorithm == DenseSvd {
            return Ok(by_svd()?.map(Route::Dense));
        }

        // The normal equations settle nearly every case, and name the directions that they cannot resolve.
        let coarse = threshold.max(NORMAL_RESOLUTION);
        self.loose = pin_local(team, jacobian, norms, coarse, &mut self.pins)?;
        let loose = self.describe(&self.loose).blocks;
        let request =
            CovarianceRequest { team, jacobian, norms, pins: &self.pins, threshold: coarse };
        let found = match request.factorize(algorithm)? {
            Err(null) => Err(null.join(&self.loose)),
            Ok(_) if 2 * loose.len() >= self.program.columns.len() => Err(self.loose.clone()),
            Ok(factored) => Ok(factored),
        };

        // Those get a second look through J itself, which has twice the digits.
        let is_open = threshold < coarse && algorithm != SparseCholesky;
        let resolved = match &found {
            Ok(_) if loose.is_empty() => None,
            _ if is_open && algorithm == Auto && norms.len() <= SMALL => {
                by_svd()?.ok().map(Route::Dense)
            }
            _ if is_open
                && !found.as_ref().map_or_else(|null| null.is_exact, |_| self.loose.is_exact) =>
            {
                let request =
                    CovarianceRequest { pins: &vec![0.0; norms.len()], threshold, ..request };
                request.resolve()?.map(|factored| Route::Factored(Box::new(factored)))
            }
            _ => None,
        };
        if let Some(route) = resolved {
            self.loose = NullSpace::default();
            self.pins.fill(0.0);
            return Ok(Ok(route));
        }
        // Pinning a direction that is weak but not null would add information to the other blocks.
        if found.is_ok()
            && self.program.is_exact
            && options.min_reciprocal_condition_number < NORMAL_RESOLUTION
            && !self.loose.is_exact
        {
            return Ok(Err(self.loose.clone()));
        }
        let factored = match found {
            Ok(factored) => factored,
            Err(null) => return Ok(Err(null)),
        };
        for (id, _) in loose {
            if let Some(KnownBlock { status: status @ Status::Column(_), .. }) =
                &mut self.blocks[id.index()]
            {
                *status = Status::Loose(self.program.column_of(id.index).unwrap_or_default());
            }
        }
        Ok(Ok(Route::Factored(Box::new(factored))))
    }

    fn describe(&self, null: &NullSpace) -> RankDeficiency {
        let mut columns = &null.columns[..];
        let mut blocks = Vec::new();
        for (column, &slot) in self.program.columns.iter().enumerate() {
            let range = self.program.structure.column_range(column);
            let own = columns
                .split_off(..columns.partition_point(|&other| other < range.end))
                .unwrap_or_default();
            if let Some(block) = self.blocks[slot as usize].filter(|_| !own.is_empty()) {
                blocks.push((block.id, own.iter().map(|other| other - range.start).collect()));
            }
        }
        sort_by_rank(&mut blocks, |(block, _)| block.index.into());
        RankDeficiency::new(null.size, null.size_is_lower_bound, blocks)
    }

    /// The algorithm that was used.
    pub fn algorithm_type(&self) -> CovarianceAlgorithmType {
        match &self.route {
            Route::Dense(_) => CovarianceAlgorithmType::DenseSvd,
            Route::Factored(factored) => factored.algorithm,
        }
    }

    /// The blocks that have no covariance although the rest do: those that are loose on their own,
    /// and those that no residual depends on.
    pub fn unconstrained(&self) -> Option<RankDeficiency> {
        self.deficiency(self.blocks.iter().flatten())
    }

    fn deficiency<'a>(
        &self,
        blocks: impl Iterator<Item = &'a KnownBlock>,
    ) -> Option<RankDeficiency> {
        let mut blocks: Vec<&KnownBlock> = blocks
            .filter(|block| matches!(block.status, Status::Unused | Status::Loose(_)))
            .collect();
        sort_by_rank(&mut blocks, |block| block.id.index.into());
        blocks.dedup_by_key(|block| block.id);
        let mut found = RankDeficiency::new(0, false, Vec::new());
        for block in blocks {
            let range = if let Status::Loose(column) = block.status {
                Some(self.program.structure.column_range(column))
            } else {
                None
            };
            let takes_part = |&k: &usize| {
                range.as_ref().is_none_or(|range| {
                    self.loose.columns.binary_search(&(range.start + k)).is_ok()
                })
            };
            found.blocks.push((block.id, (0..block.tangent_size).filter(takes_part).collect()));
            found.null_space_size += range.map_or(block.tangent_size, |range| {
                self.pins[range].iter().filter(|&&pin| pin > 0.0).count()
            });
        }
        (!found.blocks.is_empty()).then_some(found)
    }

    fn find(&self, id: ParameterBlockId) -> Result<KnownBlock> {
        let block = self.blocks.get(id.index()).copied().flatten().filter(|block| block.id == id);
        block.ok_or_else(|| {
            invalid!("{id} was not in the problem when this covariance was computed")
        })
    }

    /// Looks the blocks up, and checks that each has a covariance.
    fn resolve(&self, ids: &[ParameterBlockId]) -> Result<Vec<KnownBlock>> {
        let blocks: Vec<KnownBlock> = ids.iter().map(|&id| self.find(id)).collect::<Result<_>>()?;
        self.deficiency(blocks.iter())
            .map_or(Ok(blocks), |found| Err(Error::RankDeficient(Box::new(found))))
    }

    fn jacobian(&self) -> Jacobian<'_> {
        Jacobian::stored(&self.program.structure, self.linearization.stored())
    }

    /// The number of rows that a block has in a result.
    pub fn block_size(&self, block: ParameterBlockId, space: Space) -> Result<usize> {
        Ok(self.find(block)?.size(space))
    }

    /// The covariance between two blocks.
    pub fn block(
        &self,
        a: ParameterBlockId,
        b: ParameterBlockId,
        space: Space,
    ) -> Result<Vec<f64>> {
        if a == b {
            return self.marginals(&[a], space);
        }
        let blocks = self.resolve(&[a, b])?;
        self.rectangle(&blocks[..1], &blocks[1..], space)
    }

    /// The joint covariance of several blocks, in their order. It costs one solve for each column.
    pub fn matrix(&self, blocks: &[ParameterBlockId], space: Space) -> Result<Vec<f64>> {
        let blocks = self.resolve(blocks)?;
        let mut matrix = self.rectangle(&blocks, &blocks, space)?;
        let n = matrix.len().isqrt();
        (0..n).for_each(|i| (0..i).for_each(|j| matrix[i * n + j] = matrix[j * n + i]));
        Ok(matrix)
    }

    /// Each block's own covariance, one after another. All blocks of a problem together cost a small
    /// multiple of one factorization.
    pub fn marginals(&self, blocks: &[ParameterBlockId], space: Space) -> Result<Vec<f64>> {
        let blocks = self.resolve(blocks)?;
        let team = Team::new(self.threads);
        let structure = &self.program.structure;
        let lengths = || blocks.iter().map(|block| block.tangent_size.pow(2));
        let mut tangent = zeroed_vec(lengths().sum(), "the marginals")?;
        let column = |(block, target): (&KnownBlock, _)| {
            if let Status::Column(column) = block.status { Some((column, target)) } else { None }
        };
        let mut targets: Vec<(usize, &mut [f64])> =
            blocks.iter().zip(split_lengths(&mut tangent, lengths())).filter_map(column).collect();
        let fill = |targets: &mut [(usize, &mut [f64])],
                    first_block: usize,
                    entry: &dyn Fn(usize, usize) -> f64| {
            for (column, target) in targets.iter_mut().filter(|(column, _)| *column >= first_block)
            {
                let range = structure.column_range(*column);
                target.iter_mut().enumerate().for_each(|(k, target)| {
                    *target = entry(range.start + k / range.len(), range.start + k % range.len())
                });
            }
        };
        match &self.route {
            Route::Dense(matrix) => {
                let n = self.program.structure.num_columns();
                fill(&mut targets, 0, &|i, j| matrix[j * n + i])
            }
            Route::Factored(factored) => {
                let selected = factored.selected(&team)?;
                let eliminated = factored.inverses.num_blocks();
                let reduced = targets
                    .iter()
                    .any(|(column, _)| *column < eliminated)
                    .then(|| factored.reduced(&team))
                    .transpose()?;
                let first = structure.column_start(eliminated);
                let portions =
                    even_ranges(targets.len(), (targets.len() / 256).clamp(1, 8 * team.portions()));
                team.try_map(
                    split_lengths(&mut targets, portions.map(|portion| portion.len())),
                    |targets| {
                        fill(targets, eliminated, &|i, j| {
                            selected.get(&factored.factor, i - first, j - first).unwrap_or(f64::NAN)
                        });
                        let Some(reduced) = reduced else { return Ok(()) };
                        let sweep = Sweep {
                            team: &team,
                            jacobian: self.jacobian(),
                            inverses: &factored.inverses,
                        };
                        let mut point = piazzi_linear::PointCovariance::default();
                        for (column, target) in
                            targets.iter_mut().filter(|(column, _)| *column < eliminated)
                        {
                            reduced.point(sweep, *column, &mut point)?;
                            target.copy_from_slice(&point.marginal);
                        }
                        Ok::<_, Error>(())
                    },
                )?;
            }
        }
        let mut marginals = Vec::with_capacity(tangent.len());
        for (block, own) in blocks.iter().zip(split_lengths(&mut tangent, lengths())) {
            self.push_in(space, block, block, own, &mut marginals);
        }
        Ok(marginals)
    }

    /// Appends the covariance of `a` and `b` in `space`, given that in tangent space: `Pₐ C P_bᵀ`.
    fn push_in(
        &self,
        space: Space,
        a: &KnownBlock,
        b: &KnownBlock,
        tangent: &[f64],
        target: &mut Vec<f64>,
    ) {
        let (Status::Column(row), Status::Column(column)) = (a.status, b.status) else {
            return target.resize(target.len() + a.size(space) * b.size(space), 0.0);
        };
        let lifts = [row, column].map(|column| {
            self.program
                .plus_jacobian(&self.linearization.plus_jacobians, column)
                .filter(|_| space == Space::Ambient)
        });
        if lifts == [None, None] {
            return target.extend_from_slice(tangent);
        }
        // Each round multiplies from the left and transposes.
        let mut matrix = tangent.to_vec();
        for (block, lift) in [a, b].into_iter().zip(lifts) {
            let height = block.size(space);
            let width = matrix.len() / block.tangent_size;
            let mut product = matrix.clone();
            if let Some(lift) = lift {
                product.resize(height * width, 0.0);
                to_tangent(lift, &matrix, &mut product, height);
            }
            matrix =
                (0..height * width).map(|k| product[k % height * width + k / height]).collect();
        }
        target.extend(matrix);
    }

    /// The covariance of `rows` with `columns`, by a solve for each tangent coordinate of `rows`.
    fn rectangle(
        &self,
        rows: &[KnownBlock],
        columns: &[KnownBlock],
        space: Space,
    ) -> Result<Vec<f64>> {
        let structure = &self.program.structure;
        let unknowns = |block: &KnownBlock| {
            if let Status::Column(column) = block.status {
                structure.column_range(column)
            } else {
                0..0
            }
        };
        let [height, width] = [rows, columns]
            .map(|blocks| blocks.iter().map(|block| block.size(space)).sum::<usize>());
        let mut result =
            zeroed_vec(height.saturating_mul(width), "the covariance matrix; marginals need less")?;
        let strips = split_lengths(&mut result, rows.iter().map(|block| block.size(space) * width));
        Team::new(self.threads).try_map(rows.iter().zip(strips), |(row, strip)| {
            let solve = |unknown: usize| {
                let mut x = vec![0.0; structure.num_columns()];
                match &self.route {
                    Route::Dense(matrix) => {
                        let n = x.len();
                        x.copy_from_slice(&matrix[unknown * n..][..n]);
                    }
                    Route::Factored(factored) => {
                        x[unknown] = 1.0;
                        factored.solve(self.jacobian(), &mut x)?;
                    }
                }
                Ok(x)
            };
            let solutions = unknowns(row).map(solve).collect::<Result<Vec<_>>>()?;
            let mut start = 0;
            for column in columns.iter().filter(|column| column.size(space) > 0) {
                let (tangent, mut own): (Vec<f64>, _) = (
                    solutions.iter().flat_map(|x| &x[unknowns(column)]).copied().collect(),
                    Vec::new(),
                );
                self.push_in(space, row, column, &tangent, &mut own);
                own.chunks(column.size(space))
                    .zip(strip.chunks_mut(width))
                    .for_each(|(own, line)| line[start..][..own.len()].copy_from_slice(own));
                start += column.size(space);
            }
            Ok::<_, Error>(())
        })?;
        Ok(result)
    }
}
