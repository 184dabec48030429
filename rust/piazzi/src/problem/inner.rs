//! Inner iterations: Ruhe and Wedin's algorithm II, generalized to sets of blocks that share no
//! residual block. With the rest held, each block of a set is a small problem of its own. All of
//! them take their Levenberg-Marquardt steps in lockstep, so that evaluation stays vectorized and
//! threaded, and each has its own instance of the minimizer's strategy and verdict.

use crate::minimize::SolverOptions;
use crate::minimize::trust_region::levenberg_marquardt::LevenbergMarquardt;
use crate::minimize::trust_region::strategy::{Strategy, holding_damping};
use crate::minimize::trust_region::verdict::{Gain, Landing, StepSize, Verdict, judge};
use crate::program::{Bounds, Linearization, Program, ProgramEvaluator};
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_base::vectors::{all_finite, dot, sum_over};
use piazzi_linear::{Assembler, BlockDiagonal, Keep};

/// The most steps for a set. The outer iteration moves the other blocks anyway.
const MAX_ROUNDS: usize = 10;
/// Each block starts close to its minimum, and so with little damping.
const FIRST_RADIUS: f64 = 1e6;

pub(super) struct InnerIterations {
    /// The column blocks of each set.
    pub sets: Vec<Vec<usize>>,
    linearization: Linearization,
    assembler: Assembler,
    blocks: BlockDiagonal,
}

impl InnerIterations {
    pub fn new(team: &Team, program: &Program, sets: Vec<Vec<usize>>) -> Result<Self> {
        Ok(Self {
            sets,
            linearization: Linearization::new(program, true)?,
            assembler: Assembler::new(team, &program.structure, false, Keep::Diagonal)?,
            blocks: BlockDiagonal::new(program.structure.widths(0))?,
        })
    }

    /// Lowers the cost of `x`, and returns it.
    pub fn run(
        &mut self,
        evaluator: ProgramEvaluator,
        bounds: Option<&Bounds>,
        x: &mut [f64],
    ) -> Result<f64> {
        let mut row_costs = vec![0.0; evaluator.program.structure.num_row_blocks()];
        evaluator.cost(x, Some(&mut row_costs))?;
        for set in 0..self.sets.len() {
            self.minimize_set(evaluator, bounds, set, x, &mut row_costs)?;
        }
        Ok(row_costs.iter().sum())
    }

    /// Moves the blocks of a set in `x`, and keeps the cost of each row block up to date.
    fn minimize_set(
        &mut self,
        evaluator: ProgramEvaluator,
        bounds: Option<&Bounds>,
        set: usize,
        x: &mut [f64],
        row_costs: &mut [f64],
    ) -> Result<()> {
        let program = evaluator.program;
        let structure = &program.structure;
        let options =
            SolverOptions { initial_trust_region_radius: FIRST_RADIUS, ..SolverOptions::default() };
        // The blocks outside the set have none.
        let mut strategies: Vec<Option<LevenbergMarquardt>> = Vec::new();
        strategies.resize_with(structure.num_column_blocks(), || None);
        self.sets[set]
            .iter()
            .for_each(|&block| strategies[block].insert(Default::default()).reset(&options));
        let owner = |row: usize| {
            let mut blocks = structure.row(row).blocks.iter().map(|&block| block as usize);
            blocks.find(|&block| strategies[block].is_some())
        };
        let rows: Vec<(usize, usize)> =
            (0..row_costs.len()).filter_map(|row| Some((row, owner(row)?))).collect();
        let mut trial = x.to_vec();
        let mut trial_costs = row_costs.to_vec();
        for _ in 0..MAX_ROUNDS {
            let Some((step, sizes)) = self.step(evaluator, bounds, x, &strategies)? else { break };
            let promise = sizes.iter().map(|size| size.descent).sum::<f64>() / 2.0;
            if promise <= options.function_tolerance * row_costs.iter().sum::<f64>().abs() {
                break;
            }
            program.space().plus(evaluator.team, x, &step, bounds, &mut trial)?;
            for (block, strategy) in strategies.iter().enumerate() {
                let range = program.state_range(block);
                if strategy.is_none() || !all_finite(&trial[range.clone()]) {
                    trial[range.clone()].copy_from_slice(&x[range]);
                }
            }
            evaluator.cost(&trial, Some(&mut trial_costs))?;
            let mut gains = vec![0.0; strategies.len()];
            rows.iter().for_each(|&(row, block)| gains[block] += row_costs[row] - trial_costs[row]);
            let mut is_accepted = vec![false; strategies.len()];
            for (block, strategy) in strategies.iter_mut().enumerate() {
                let Some(strategy) = strategy else { continue };
                let size = sizes[block];
                let predicted = size.predicted_decrease(strategy.next_step().1);
                let gain = Gain {
                    actual: gains[block],
                    predicted,
                    joint_quality: None,
                    has_moved: predicted > 0.0,
                    was_improved: false,
                };
                let verdict = judge(&gain, Landing::Regular, size, options.min_relative_decrease);
                strategy.update(verdict);
                if let Verdict::Accepted { .. } = verdict {
                    is_accepted[block] = true;
                    x[program.state_range(block)]
                        .copy_from_slice(&trial[program.state_range(block)]);
                }
            }
            rows.iter()
                .filter(|(_, block)| is_accepted[*block])
                .for_each(|&(row, _)| row_costs[row] = trial_costs[row]);
        }
        Ok(())
    }

    /// The damped Gauss-Newton step of each block that has a strategy, and the size of each block's step.
    fn step(
        &mut self,
        evaluator: ProgramEvaluator,
        bounds: Option<&Bounds>,
        x: &[f64],
        strategies: &[Option<LevenbergMarquardt>],
    ) -> Result<Option<(Vec<f64>, Vec<StepSize>)>> {
        let team = evaluator.team;
        let structure = &evaluator.program.structure;
        let [mut gradient, mut squares, mut damping] =
            [(); 3].map(|()| vec![0.0; structure.num_columns()]);
        if evaluator.linearize(x, &mut self.linearization, &mut gradient, &mut squares)?.is_nan() {
            return Ok(None);
        }
        let mut limits = Bounds::default();
        if let Some(bounds) = bounds {
            evaluator.program.space().step_limits(
                x,
                &self.linearization.plus_jacobians,
                bounds,
                &mut limits,
            );
        }
        for (block, strategy) in strategies.iter().enumerate() {
            for i in structure.column_range(block) {
                let presses = bounds.is_some() && limits[usize::from(gradient[i] < 0.0)][i] == 0.0;
                match strategy.as_ref().filter(|_| !presses && squares[i] > 0.0) {
                    Some(strategy) => damping[i] = squares[i] * strategy.next_step().1,
                    None => (gradient[i], damping[i]) = (0.0, holding_damping(squares[i]).max(1.0)),
                }
            }
        }
        self.linearization.with_jacobian(evaluator, |jacobian| {
            self.assembler.assemble(team, jacobian, &damping, &gradient)
        })?;
        self.blocks.load(&self.assembler.matrix);
        self.blocks.invert(&damping);
        let mut step = gradient.clone();
        self.blocks.solve(team, &mut step);
        for (i, step) in step.iter_mut().enumerate() {
            *step = if step.is_finite() { -*step } else { 0.0 };
            if bounds.is_some() {
                *step = step.clamp(limits[0][i], limits[1][i]);
            }
        }
        let size = |block: usize| {
            let [gradient, squares, step] =
                [&gradient, &squares, &step].map(|all| &all[structure.column_range(block)]);
            StepSize {
                squared_length: sum_over([squares, step], |[square, step]| square * step * step),
                descent: -dot(gradient, step),
            }
        };
        let sizes = (0..strategies.len()).map(size).collect();
        Ok(Some((step, sizes)))
    }
}
