//! Evaluating a problem, or one residual block, for the user.

use super::edit::Problem;
use crate::program::{Layout, Linearization, Partition, Program, ProgramEvaluator};
use piazzi_base::error::{Error, Result, require};
use piazzi_base::id::{ParameterBlockId, ResidualBlockId};
use piazzi_base::memory::reserve;
use piazzi_base::threads::Team;
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};

/// What [`Problem::evaluate`] computes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EvaluateOptions {
    /// The blocks of the gradient and the Jacobian's columns, in order. Others are held constant.
    /// The default is all, in the order of adding.
    pub parameter_blocks: Option<Vec<ParameterBlockId>>,
    /// The blocks to evaluate, in the order of the rows. The default is all, in the order of adding.
    pub residual_blocks: Option<Vec<ResidualBlockId>>,
    /// Whether the cost includes the losses. If so, the residuals and the Jacobian are rescaled as in
    /// Ceres. Default true.
    pub apply_loss_function: bool,
    /// Whether to compute the gradient and the Jacobian. Default true.
    pub derivatives: bool,
    /// The most threads to use. The default is the number of cores.
    pub num_threads: usize,
    /// For the Python bindings: whether values that are not finite are returned, and no error.
    #[doc(hidden)]
    pub accepts_non_finite: bool,
}

impl Default for EvaluateOptions {
    fn default() -> Self {
        let num_threads = piazzi_base::threads::available_cores();
        Self {
            parameter_blocks: None,
            residual_blocks: None,
            apply_loss_function: true,
            derivatives: true,
            num_threads,
            accepts_non_finite: false,
        }
    }
}

/// A sparse matrix in compressed rows.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct CrsMatrix {
    /// The number of rows.
    pub num_rows: usize,
    /// The number of columns.
    pub num_cols: usize,
    /// Where each row starts in `cols` and `values`, and the end.
    pub rows: Vec<usize>,
    /// The column of each entry, ascending within a row.
    pub cols: Vec<usize>,
    /// The value of each entry.
    pub values: Vec<f64>,
}

/// A problem at its current values. Derivatives are in tangent space, and zero for constant blocks.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Evaluation {
    /// `½ Σ ρ(‖r‖²)`.
    pub cost: f64,
    /// The residuals.
    pub residuals: Vec<f64>,
    /// The gradient of the cost, if derivatives were asked for.
    pub gradient: Option<Vec<f64>>,
    /// The Jacobian of the residuals, if derivatives were asked for.
    pub jacobian: Option<CrsMatrix>,
}

/// One residual block at the current values.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ResidualBlockEvaluation {
    /// `½ ρ(‖r‖²)`.
    pub cost: f64,
    /// The residuals.
    pub residuals: Vec<f64>,
    /// For each parameter block, the row-major Jacobian in tangent space; `None` for a constant one.
    pub jacobians: Vec<Option<Vec<f64>>>,
}

impl Problem {
    /// The threads worth using: a small problem is quicker on the calling thread.
    pub(crate) fn team(&self, num_threads: usize) -> Team {
        const ENTRIES_PER_THREAD: usize = 12_000;
        let entries = |group: &crate::modelling::Group| {
            group.num_alive
                * group.cost().shape().num_residuals
                * (group.cost().shape().num_parameters() + 1)
        };
        Team::new(
            num_threads.min(
                self.residuals.groups.values().map(entries).sum::<usize>() / ENTRIES_PER_THREAD,
            ),
        )
    }

    pub(crate) fn evaluator<'a>(
        &'a self,
        program: &'a Program,
        team: &'a Team,
    ) -> ProgramEvaluator<'a> {
        ProgramEvaluator {
            program,
            parameters: &self.parameters,
            residuals: &self.residuals,
            team,
            apply_loss: true,
            least_stiffness: 1.0,
        }
    }

    /// For the Python bindings: the parts that [`solve_parts`](crate::solve_parts) would solve.
    #[doc(hidden)]
    pub fn partition(&self) -> Partition {
        let (layout, _) = Layout::reduced(&self.parameters, &self.residuals);
        Partition::new(&self.parameters, &self.residuals, &layout)
    }

    pub(crate) fn announce_evaluation(&self, with_jacobians: bool, is_new: bool) -> Result<()> {
        self.evaluation_callback.as_ref().map_or(Ok(()), |callback| {
            callback.prepare_for_evaluation(&self.parameters, with_jacobians, is_new)
        })
    }

    /// The cost, residuals, gradient and Jacobian at the current values. Anything that is not finite
    /// is an [`Error::Evaluation`] that names the residual block.
    pub fn evaluate(&self, options: &EvaluateOptions) -> Result<Evaluation> {
        require!(options.num_threads > 0, "num_threads must be at least 1");
        let row_ids = options.residual_blocks.clone().unwrap_or_else(|| self.residual_blocks());
        let column_ids =
            options.parameter_blocks.clone().unwrap_or_else(|| self.parameter_blocks());
        let mut rows = BTreeMap::<u32, Vec<u32>>::new();
        for &id in &row_ids {
            rows.entry(id.group).or_default().push(self.residuals.get(id)?.1 as u32);
        }
        for members in rows.values_mut() {
            members.sort_unstable();
            members.dedup();
        }
        let mut columns = Vec::new();
        let mut starts = Vec::new();
        let mut num_cols = 0;
        let mut seen = BTreeSet::new();
        for &id in &column_ids {
            let block = self.parameters.get(id)?;
            require!(seen.insert(id), "parameter_blocks: {id} is listed twice");
            if options.derivatives && !block.is_constant() {
                columns.push(id.index);
                starts.push(num_cols);
            }
            num_cols += block.tangent_size();
        }

        let team = self.team(options.num_threads);
        let layout =
            Layout { rows: rows.into_iter().collect(), columns, num_leading: 0, is_subset: true };
        let program = Program::new(&self.parameters, &self.residuals, layout, &team)?;
        let evaluator = ProgramEvaluator {
            apply_loss: options.apply_loss_function,
            ..self.evaluator(&program, &team)
        };
        let structure = &program.structure;
        let state = program.read_state(&self.parameters);
        let mut linearization = Linearization::new(&program, true)?;
        let [mut gradient, mut squares] = [(); 2].map(|()| vec![0.0; structure.num_columns()]);
        self.announce_evaluation(options.derivatives, true)?;
        let cost = evaluator.linearize(&state, &mut linearization, &mut gradient, &mut squares)?;
        if cost.is_nan() && !options.accepts_non_finite {
            return Err(Error::Evaluation(evaluator.explain_failure(&state, true)?));
        }

        let row_of: FxHashMap<_, _> =
            program.row_ids(&self.residuals).into_iter().zip(0..).collect();
        require!(row_of.len() == row_ids.len(), "residual_blocks: a block is listed twice");
        let rows: Vec<usize> = row_ids.iter().map(|id| row_of[id]).collect();
        let residuals: Vec<f64> = rows
            .iter()
            .flat_map(|&row| &linearization.residuals[structure.row(row).residuals()])
            .copied()
            .collect();
        if !options.derivatives {
            return Ok(Evaluation { cost, residuals, gradient: None, jacobian: None });
        }
        let mut full_gradient = vec![0.0; num_cols];
        for (column, &start) in starts.iter().enumerate() {
            let own = &gradient[structure.column_range(column)];
            full_gradient[start..][..own.len()].copy_from_slice(own);
        }
        let mut jacobian =
            CrsMatrix { num_rows: residuals.len(), num_cols, rows: vec![0], ..Default::default() };
        reserve(&mut jacobian.cols, structure.num_values(), "the Jacobian")?;
        reserve(&mut jacobian.values, structure.num_values(), "the Jacobian")?;
        let mut cells = Vec::new();
        for index in rows {
            let chunk = &structure.chunks
                [structure.chunks.partition_point(|chunk| chunk.rows.end <= index)];
            cells.clear();
            cells.extend(structure.row(index).cells(&linearization.stored()[chunk.values.clone()]));
            cells.sort_by_key(|cell| cell.block);
            for i in 0..structure.row(index).height {
                for cell in &cells {
                    jacobian.cols.extend(starts[cell.block]..starts[cell.block] + cell.width);
                    jacobian.values.extend_from_slice(&cell.values[i * cell.width..][..cell.width]);
                }
                jacobian.rows.push(jacobian.cols.len());
            }
        }
        Ok(Evaluation { cost, residuals, gradient: Some(full_gradient), jacobian: Some(jacobian) })
    }

    /// One residual block at the current values.
    pub fn evaluate_residual_block(
        &self,
        block: ResidualBlockId,
        apply_loss_function: bool,
    ) -> Result<ResidualBlockEvaluation> {
        self.evaluate_block(block, apply_loss_function, true)
    }

    /// As [`Problem::evaluate_residual_block`], but tells the evaluation callback that the point is
    /// the same as last time.
    pub fn evaluate_residual_block_assuming_parameters_unchanged(
        &self,
        block: ResidualBlockId,
        apply_loss_function: bool,
    ) -> Result<ResidualBlockEvaluation> {
        self.evaluate_block(block, apply_loss_function, false)
    }

    fn evaluate_block(
        &self,
        id: ResidualBlockId,
        apply_loss: bool,
        is_new: bool,
    ) -> Result<ResidualBlockEvaluation> {
        let (group, member) = self.residuals.get(id)?;
        let slots = group.blocks_of(member);
        let varies = |slot: &u32| !self.parameters.blocks[*slot as usize].is_constant();
        let columns: Vec<u32> = slots.iter().copied().filter(varies).collect();
        self.announce_evaluation(true, is_new)?;
        let alone = self.extract(&Layout {
            rows: vec![(id.group, vec![member as u32])],
            columns,
            ..Layout::default()
        });
        let options = EvaluateOptions {
            apply_loss_function: apply_loss,
            num_threads: 1,
            ..Default::default()
        };
        let Evaluation { cost, residuals, jacobian, .. } = match alone.evaluate(&options) {
            Err(Error::Evaluation(_)) => {
                let message =
                    format!("{id}: a residual or a derivative is not finite at the current values");
                return Err(Error::Evaluation(message));
            }
            result => result?,
        };

        // The Jacobian is dense, and has the variable blocks side by side.
        let entries = jacobian.map_or(Vec::new(), |jacobian| jacobian.values);
        let mut start = 0;
        let cell = |slot: &u32| {
            varies(slot).then(|| {
                let columns = start..start + self.parameters.blocks[*slot as usize].tangent_size();
                start = columns.end;
                let rows = entries.chunks(entries.len() / residuals.len());
                rows.flat_map(|row| &row[columns.clone()]).copied().collect()
            })
        };
        let jacobians = slots.iter().map(cell).collect();
        Ok(ResidualBlockEvaluation { cost, residuals, jacobians })
    }
}
