//! Inner iterations: Ruhe and Wedin's algorithm II, generalized to sets of blocks that share no
//! residual block. With the rest held, each block of a set is a small problem of its own. All of
//! them take their Levenberg-Marquardt steps in lockstep, so that evaluation stays vectorized and
//! threaded, and each has its own damping and accepts its own steps.

use crate::program::{Bounds, Linearization, Program, ProgramEvaluator};
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_base::vectors::all_finite;
use piazzi_linear::{Assembler, BlockDiagonal, Keep};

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
        const MAX_ROUNDS: usize = 10;
        let program = evaluator.program;
        let structure = &evaluator.program.structure;
        let [mut row_costs, mut trial_costs] =
            [(); 2].map(|()| vec![0.0; structure.num_row_blocks()]);
        let mut cost = evaluator.cost(x, Some(&mut row_costs))?;
        let mut trial = x.to_vec();
        for set in 0..self.sets.len() {
            // The damping factor of each block of the set, and infinity for all others.
            let mut factors = vec![f64::INFINITY; structure.num_column_blocks()];
            self.sets[set].iter().for_each(|&block| factors[block] = 1e-6);
            let owner = |row: usize| {
                structure
                    .row(row)
                    .blocks
                    .iter()
                    .map(|&block| block as usize)
                    .find(|&block| factors[block].is_finite())
            };
            let rows: Vec<(usize, usize)> =
                (0..row_costs.len()).filter_map(|row| Some((row, owner(row)?))).collect();
            for _ in 0..MAX_ROUNDS {
                let Some((step, promise)) = self.step(evaluator, bounds, x, &factors)? else {
                    break;
                };
                if promise <= 1e-6 * cost.abs() {
                    break;
                }
                program.space().plus(evaluator.team, x, &step, bounds, &mut trial)?;
                for (block, range) in
                    (0..factors.len()).map(|block| (block, program.state_range(block)))
                {
                    if factors[block].is_infinite() || !all_finite(&trial[range.clone()]) {
                        trial[range.clone()].copy_from_slice(&x[range]);
                    }
                }
                evaluator.cost(&trial, Some(&mut trial_costs))?;
                let mut gains = vec![0.0; factors.len()];
                rows.iter()
                    .for_each(|&(row, block)| gains[block] += row_costs[row] - trial_costs[row]);
                rows.iter()
                    .filter(|(_, block)| gains[*block] > 0.0)
                    .for_each(|&(row, _)| row_costs[row] = trial_costs[row]);
                for &block in &self.sets[set] {
                    if gains[block] > 0.0 {
                        x[program.state_range(block)]
                            .copy_from_slice(&trial[program.state_range(block)]);
                    }
                    factors[block] = if gains[block] > 0.0 {
                        factors[block] / 10.0
                    } else {
                        (factors[block] * 100.0).max(1e-2)
                    };
                }
                cost = row_costs.iter().sum();
            }
        }
        Ok(cost)
    }

    /// Each block's damped Gauss-Newton step, and about how much they promise together.
    fn step(
        &mut self,
        evaluator: ProgramEvaluator,
        bounds: Option<&Bounds>,
        x: &[f64],
        factors: &[f64],
    ) -> Result<Option<(Vec<f64>, f64)>> {
        let team = evaluator.team;
        let structure = &evaluator.program.structure;
        let [mut gradient, mut damping] = [(); 2].map(|()| vec![0.0; structure.num_columns()]);
        if evaluator.linearize(x, &mut self.linearization, &mut gradient, &mut damping)?.is_nan() {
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
        for (block, &factor) in factors.iter().enumerate() {
            for i in structure.column_range(block) {
                let presses = bounds.is_some() && limits[usize::from(gradient[i] < 0.0)][i] == 0.0;
                let is_held = presses || factor.is_infinite() || damping[i] == 0.0;
                (gradient[i], damping[i]) = if is_held {
                    (0.0, (damping[i] * 1e40).clamp(1.0, 1e300))
                } else {
                    (gradient[i], damping[i] * factor)
                };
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
        let promise =
            gradient.iter().zip(&step).map(|(g, step)| (g * step).abs()).sum::<f64>() / 2.0;
        Ok(Some((step, promise)))
    }
}
