//! Computes a covariance, or says which directions forbid one.

use super::datum::{DatumChange, Held, gauge_threshold};
use super::inverse::NormalInverse;
use super::options::{CovarianceAlgorithmType, CovarianceOptions};
use super::queries::{Covariance, KnownBlock, Status};
use super::rank::{CovarianceRequest, NullSpace};
use super::svd;
use super::weak_blocks::{WeakBlocks, rebase};
use crate::problem::Problem;
use crate::program::{Layout, Linearization, Program, ProgramEvaluator};
use piazzi_base::error::{Error, RankDeficiency, Result};
use piazzi_base::id::ResidualBlockId;
use piazzi_base::sorting::sort_by_rank;
use piazzi_base::threads::Team;
use piazzi_base::vectors::{max_norm, norm};
use rustc_hash::FxHashSet;

/// A coordinate takes part in a null space if its squares in a basis sum to this fraction of the largest sum.
const LEAST_PART: f64 = 1e-10;

fn known_blocks(problem: &Problem, program: &Program) -> Vec<Option<KnownBlock>> {
    let parameters = &problem.parameters;
    let mut blocks = vec![None; parameters.blocks.len()];
    for slot in parameters.in_order() {
        let block = &parameters.blocks[slot as usize];
        let without_column = if block.is_constant() { Status::Constant } else { Status::Unused };
        blocks[slot as usize] = Some(KnownBlock {
            id: parameters.id(slot),
            status: program.column_of(slot).map_or(without_column, Status::Column),
            start: block.range().start,
            ambient_size: block.size as usize,
            tangent_size: block.tangent_size(),
        });
    }
    blocks
}

/// The residual blocks that are not among the `rows`, with their numbers of residuals.
fn idle_blocks(
    problem: &Problem,
    rows: &[ResidualBlockId],
) -> Result<Vec<(ResidualBlockId, usize)>> {
    if rows.len() == problem.num_residual_blocks() {
        return Ok(Vec::new());
    }
    let rows: FxHashSet<_> = rows.iter().collect();
    let with_height = |id| Ok((id, problem.residuals.get(id)?.0.cost().shape().num_residuals));
    problem.residual_blocks().into_iter().filter(|id| !rows.contains(id)).map(with_height).collect()
}

impl Covariance {
    /// Linearizes the problem at its current values and factorizes.
    ///
    /// An unconstrained direction is an [`Error::RankDeficient`], unless a [datum](CovarianceOptions::datum)
    /// fixes it. The exception is a minority of blocks that are each loose on their own, like a point seen
    /// once: those are listed by [`Covariance::unconstrained`], and only asking for them is an error.
    pub fn new(problem: &Problem, options: &CovarianceOptions) -> Result<Self> {
        let algorithm = options.algorithm()?;
        let team = problem.team(options.num_threads);
        let Problem { parameters, residuals, .. } = problem;
        let (mut layout, _) = Layout::reduced(parameters, residuals);
        let independent = layout.independent_set(residuals, &layout.variables(parameters));
        if layout.favours_elimination(&independent) {
            layout.lead_with(&independent);
        }
        let program = Program::new(parameters, residuals, layout, &team)?;
        let evaluator = ProgramEvaluator {
            apply_loss: options.apply_loss_function,
            ..problem.evaluator(&program, &team)
        };
        let state = program.read_state(parameters);
        let mut linearization = Linearization::new(&program, true)?;
        let [mut gradient, mut norms] =
            [(); 2].map(|()| vec![0.0; program.structure.num_columns()]);
        problem.announce_evaluation(true, true)?;
        if evaluator.linearize(&state, &mut linearization, &mut gradient, &mut norms)?.is_nan() {
            return Err(Error::Evaluation(evaluator.explain_failure(&state, true)?));
        }
        norms.iter_mut().for_each(|norm| *norm = if *norm > 0.0 { norm.sqrt() } else { 1.0 });

        let rows = program.row_ids(residuals);
        let mut covariance = Self {
            blocks: known_blocks(problem, &program),
            values: parameters.values.clone(),
            idle: idle_blocks(problem, &rows)?,
            rows,
            program,
            linearization,
            weak: WeakBlocks::new(),
            inverse: NormalInverse::Dense(Vec::new()),
            change: DatumChange::default(),
            threads: team.portions(),
        };
        let datum = covariance.find_all(&options.datum)?;
        if !norms.is_empty() {
            covariance.invert(&team, &norms, algorithm, options, &datum)?;
        }
        Ok(covariance)
    }

    fn invert(
        &mut self,
        team: &Team,
        old_norms: &[f64],
        algorithm: CovarianceAlgorithmType,
        options: &CovarianceOptions,
        datum: &[KnownBlock],
    ) -> Result<()> {
        let structure = &self.program.structure;
        let mut threshold = options.threshold(self.program.is_exact);
        let mut norms = old_norms.to_vec();
        if algorithm != CovarianceAlgorithmType::DenseSvd {
            // The singular values of a block keep all digits, whatever factorizes the rest.
            let auto = CovarianceOptions {
                algorithm_type: CovarianceAlgorithmType::Auto,
                ..options.clone()
            };
            let values = self.linearization.stored_mut();
            self.weak =
                rebase(team, structure, values, &mut norms, auto.threshold(self.program.is_exact))?;
        }
        let num_loose = self.weak.keys().filter(|&&column| self.is_loose(column)).count();
        let is_mostly_loose = 2 * num_loose >= self.program.columns.len();
        if !datum.is_empty() {
            threshold = threshold.max(gauge_threshold(self.program.is_exact));
            let mut columns = datum.iter().filter_map(|block| block.status.column());
            if is_mostly_loose && columns.all(|column| self.is_loose(column)) {
                // Then that is the gauge, as for a network in one block.
                self.weak.values_mut().for_each(|spectrum| spectrum.rank = spectrum.values.len());
            }
        }
        let mut pins = vec![0.0; norms.len()];
        for (&column, spectrum) in &self.weak {
            pins[structure.column_range(column)][spectrum.rank..].fill(1.0);
        }

        let request = CovarianceRequest {
            team,
            jacobian: self.jacobian(),
            norms: &norms,
            pins: &pins,
            threshold,
        };
        let refusal = |null| Error::RankDeficient(Box::new(self.describe(null, old_norms, &norms)));
        let (inverse, change) = if options.null_space_rank != 0 {
            (
                NormalInverse::Dense(
                    svd::invert(&request, options.null_space_rank)?.map_err(refusal)?,
                ),
                None,
            )
        } else if datum.is_empty() {
            let inverse = NormalInverse::new(request, algorithm)?.map_err(refusal)?;
            if is_mostly_loose {
                return Err(refusal(NullSpace::default()));
            }
            (inverse, None)
        } else {
            let held = Held::new(request, algorithm)?.map_err(refusal)?;
            // A loose block has no variance to be least.
            let mut columns: Vec<usize> =
                datum.iter().filter_map(|block| block.status.column()).collect();
            columns.retain(|&column| !self.is_loose(column));
            columns.sort_unstable();
            columns.dedup();
            let change = DatumChange::new(request, &held, &self.weak, &columns)?;
            (held.inverse, Some(change))
        };
        self.inverse = inverse;
        self.change = change.unwrap_or_default();
        Ok(())
    }

    /// The blocks and coordinates that move along `null`, or along a null direction of their own.
    fn describe(&self, null: NullSpace, old_norms: &[f64], norms: &[f64]) -> RankDeficiency {
        let structure = &self.program.structure;
        let mut size = null.basis.len();
        let mut parts = vec![0.0; norms.len()];
        for mut vector in null.basis {
            for (&column, spectrum) in &self.weak {
                let range = structure.column_range(column);
                range.clone().for_each(|k| vector[k] /= norms[k]);
                spectrum.restore(&mut vector[range.clone()]);
                range.for_each(|k| vector[k] *= old_norms[k]);
            }
            let length = norm(&vector);
            parts
                .iter_mut()
                .zip(vector)
                .for_each(|(part, entry)| *part += (entry / length).powi(2));
        }
        let floor = LEAST_PART * max_norm(&parts);
        let mut blocks = Vec::new();
        for (column, &slot) in self.program.columns.iter().enumerate() {
            let parts = &parts[structure.column_range(column)];
            let weak = self.weak.get(&column);
            size += weak.map_or(0, |spectrum| parts.len() - spectrum.rank);
            let moves = |&k: &usize| {
                parts[k] > floor || weak.is_some_and(|spectrum| !spectrum.determines(k))
            };
            let coordinates: Vec<usize> = (0..parts.len()).filter(moves).collect();
            if let Some(block) = self.blocks[slot as usize].filter(|_| !coordinates.is_empty()) {
                blocks.push((block.id, coordinates));
            }
        }
        sort_by_rank(&mut blocks, |(block, _)| block.index.into());
        RankDeficiency::new(size, null.size_is_lower_bound, blocks)
    }
}
