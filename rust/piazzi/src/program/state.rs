//! The state vector: reading and writing it, and moving it on its manifolds within its bounds.

use super::inputs::{Curved, find_curved};
use super::plan::Program;
use crate::modelling::Parameters;
use piazzi_base::error::Result;
use piazzi_base::memory::split_lengths;
use piazzi_base::threads::{Team, even_ranges};
use piazzi_linear::kernels::{array, for_strips};
use std::ops::Range;

/// The lower and the upper bound of each entry of the state.
pub(crate) type Bounds = [Vec<f64>; 2];

/// `x + step` within the bounds. A step as long as the distance to one lands on it exactly.
#[inline]
pub(crate) fn advance_within(x: f64, step: f64, lower: f64, upper: f64) -> f64 {
    match step {
        _ if step <= lower - x => lower,
        _ if step >= upper - x => upper,
        _ => (x + step).clamp(lower, upper),
    }
}

impl Program {
    #[inline]
    pub fn state_range(&self, column: usize) -> Range<usize> {
        self.state_starts[column] as usize..self.state_starts[column + 1] as usize
    }

    pub fn state_len(&self) -> usize {
        self.state_starts[self.columns.len()] as usize
    }

    fn gather(&self, parameters: &Parameters, source: &[f64]) -> Vec<f64> {
        let mut state = Vec::with_capacity(self.state_len());
        parameters.for_stretches(&self.columns, |range| state.extend_from_slice(&source[range]));
        state
    }

    pub fn read_state(&self, parameters: &Parameters) -> Vec<f64> {
        self.gather(parameters, &parameters.values)
    }

    pub fn write_state(&self, state: &[f64], parameters: &mut Parameters) {
        parameters.write(&self.columns, state);
    }

    /// Moves a state onto the manifolds and into the bounds.
    pub fn make_feasible(&self, state: &mut [f64], bounds: Option<&Bounds>) {
        for block in &self.curved {
            block.manifold.project_start(&mut state[self.state_range(block.column)]);
        }
        if let Some([lower, upper]) = bounds {
            state.iter_mut().enumerate().for_each(|(i, x)| *x = x.clamp(lower[i], upper[i]));
        }
    }

    /// The bounds, if any is finite.
    pub fn read_bounds(&self, parameters: &Parameters) -> Option<Bounds> {
        let bounds =
            parameters.bounds.as_ref()?.each_ref().map(|side| self.gather(parameters, side));
        bounds.iter().flatten().any(|bound| bound.is_finite()).then_some(bounds)
    }

    /// A column block's part of `plus_jacobians`, if it has a manifold.
    pub fn plus_jacobian<'a>(&self, plus_jacobians: &'a [f64], column: usize) -> Option<&'a [f64]> {
        find_curved(&self.curved, column).map(|block| &plus_jacobians[block.jacobian.clone()])
    }

    /// The space of all columns.
    pub fn space(&self) -> StateSpace<'_> {
        self.subspace(0..self.columns.len())
    }

    pub fn subspace(&self, columns: Range<usize>) -> StateSpace<'_> {
        let rank = |column: usize| self.curved.partition_point(|block| block.column < column);
        let curved = &self.curved[rank(columns.start)..rank(columns.end)];
        let jacobians = curved.first().zip(curved.last());
        StateSpace {
            program: self,
            state: self.state_starts[columns.start] as usize
                ..self.state_starts[columns.end] as usize,
            tangent: self.structure.column_start(columns.start)
                ..self.structure.column_start(columns.end),
            jacobians: jacobians
                .map_or(0..0, |(first, last)| first.jacobian.start..last.jacobian.end),
            curved,
            columns,
        }
    }
}

/// Consecutive column blocks of a program. The vectors that its methods take hold these blocks alone,
/// except for the bounds, which are the whole program's.
#[derive(Clone)]
pub(crate) struct StateSpace<'a> {
    program: &'a Program,
    curved: &'a [Curved],
    pub columns: Range<usize>,
    /// Its part of the program's state, tangent vectors and plus Jacobians.
    pub state: Range<usize>,
    pub tangent: Range<usize>,
    pub jacobians: Range<usize>,
}

/// `inner`, counted from the start of `outer`.
#[inline]
fn within(outer: &Range<usize>, inner: Range<usize>) -> Range<usize> {
    inner.start - outer.start..inner.end - outer.start
}

impl StateSpace<'_> {
    fn state_of(&self, block: &Curved) -> Range<usize> {
        within(&self.state, self.program.state_range(block.column))
    }

    fn tangent_of(&self, block: &Curved) -> Range<usize> {
        within(&self.tangent, self.program.structure.column_range(block.column))
    }

    fn jacobian_of(&self, block: &Curved) -> Range<usize> {
        within(&self.jacobians, block.jacobian.clone())
    }

    #[inline]
    fn own_bounds<'b>(&self, [lower, upper]: &'b Bounds) -> [&'b [f64]; 2] {
        [&lower[self.state.clone()], &upper[self.state.clone()]]
    }

    pub fn is_bounded(&self, bounds: &Bounds) -> bool {
        self.own_bounds(bounds).into_iter().flatten().any(|bound| bound.is_finite())
    }

    /// Calls `visit` on each block that has a manifold, with the part of `target` that `range` gives.
    #[inline]
    fn for_curved(
        &self,
        team: &Team,
        target: &mut [f64],
        range: impl Fn(&Curved) -> Range<usize> + Sync,
        visit: impl Fn(&Curved, &mut [f64]) -> Result<()> + Sync,
    ) -> Result<()> {
        if self.curved.len() <= 256 || self.program.has_serial_manifold {
            return self
                .curved
                .iter()
                .try_for_each(|block| visit(block, &mut target[range(block)]));
        }
        let end =
            |count: usize| count.checked_sub(1).map_or(0, |last| range(&self.curved[last]).end);
        let parts = even_ranges(self.curved.len(), team.portions());
        let pieces =
            split_lengths(target, parts.clone().map(|part| end(part.end) - end(part.start)));
        let outcomes = team.try_map(parts.zip(pieces), |(part, piece)| {
            let first = end(part.start);
            self.curved[part].iter().try_for_each(|block| {
                visit(block, &mut piece[range(block).start - first..range(block).end - first])
            })
        });
        outcomes.map(drop)
    }

    pub fn plus_jacobians(&self, team: &Team, state: &[f64], jacobians: &mut [f64]) -> Result<()> {
        let range = |block: &Curved| self.jacobian_of(block);
        self.for_curved(team, jacobians, range, |block, jacobian| {
            block.manifold.plus_jacobian(&state[self.state_of(block)], jacobian)
        })
    }

    /// Calls `visit(state range, tangent range)` for each stretch of blocks without a manifold.
    #[inline]
    fn for_flat(&self, mut visit: impl FnMut(Range<usize>, Range<usize>)) {
        let mut state = 0;
        let mut tangent = 0;
        for block in self.curved {
            visit(state..self.state_of(block).start, tangent..self.tangent_of(block).start);
            state = self.state_of(block).end;
            tangent = self.tangent_of(block).end;
        }
        visit(state..self.state.len(), tangent..self.tangent.len());
    }

    /// Sets `moved = state ⊞ step`. Where that is impossible within the bounds it holds NaN.
    pub fn plus(
        &self,
        team: &Team,
        state: &[f64],
        step: &[f64],
        bounds: Option<&Bounds>,
        moved: &mut [f64],
    ) -> Result<()> {
        let bounds = bounds.map(|bounds| self.own_bounds(bounds));
        self.for_flat(|ambient, tangent| match bounds {
            None => moved[ambient.clone()]
                .iter_mut()
                .zip(state[ambient].iter().zip(&step[tangent]))
                .for_each(|(moved, (x, step))| *moved = x + step),
            Some([lower, upper]) => ambient.zip(tangent).for_each(|(i, j)| {
                moved[i] = advance_within(state[i], step[j], lower[i], upper[i])
            }),
        });
        self.for_curved(
            team,
            moved,
            |block| self.state_of(block),
            |block, moved| {
                let ambient = self.state_of(block);
                let step = &step[self.tangent_of(block)];
                block.manifold.plus(&state[ambient.clone()], step, moved)?;
                let Some([lower, upper]) = bounds else { return Ok(()) };
                // Clamping by more than rounding would leave a manifold that is thinner than its space.
                let fills_space = step.len() == ambient.len();
                for (moved, i) in moved.iter_mut().zip(ambient) {
                    let nearest = if (*moved - lower[i]).abs() < (*moved - upper[i]).abs() {
                        lower[i]
                    } else {
                        upper[i]
                    };
                    let is_outside = *moved < lower[i] || *moved > upper[i];
                    if (*moved - nearest).abs()
                        <= 2.0 * f64::EPSILON * state[i].abs().max(moved.abs())
                        || (is_outside && fills_space)
                    {
                        *moved = nearest;
                    } else if is_outside {
                        *moved = f64::NAN;
                    }
                }
                Ok(())
            },
        )
    }

    /// How far each tangent coordinate may step. On a manifold, a bound counts where its coordinate
    /// moves along one tangent direction only; other bounds are left to [`StateSpace::plus`] to refuse.
    pub fn step_limits(
        &self,
        state: &[f64],
        plus_jacobians: &[f64],
        bounds: &Bounds,
        [low, high]: &mut Bounds,
    ) {
        let [lower, upper] = self.own_bounds(bounds);
        low.resize(self.tangent.len(), 0.0);
        high.resize(low.len(), 0.0);
        self.for_flat(|ambient, tangent| {
            ambient
                .zip(tangent)
                .for_each(|(i, j)| (low[j], high[j]) = (lower[i] - state[i], upper[i] - state[i]))
        });
        for block in self.curved {
            let tangent = self.tangent_of(block);
            tangent.clone().for_each(|j| (low[j], high[j]) = (f64::NEG_INFINITY, f64::INFINITY));
            for (i, row) in self
                .state_of(block)
                .zip(plus_jacobians[self.jacobian_of(block)].chunks(tangent.len()))
            {
                let mut moving = tangent.clone().zip(row).filter(|(_, rate)| **rate != 0.0);
                if let (Some((j, rate)), None) = (moving.next(), moving.next()) {
                    let a = (lower[i] - state[i]) / rate;
                    let b = (upper[i] - state[i]) / rate;
                    low[j] = low[j].max(a.min(b));
                    high[j] = high[j].min(a.max(b));
                }
            }
        }
    }

    /// Expresses the size of an ambient vector in each tangent coordinate.
    pub fn tangent_magnitudes(
        &self,
        plus_jacobians: &[f64],
        vector: &[f64],
        magnitudes: &mut [f64],
    ) {
        self.for_flat(|ambient, tangent| {
            magnitudes[tangent]
                .iter_mut()
                .zip(&vector[ambient])
                .for_each(|(magnitude, value)| *magnitude = value.abs())
        });
        for block in self.curved {
            let jacobian = &plus_jacobians[self.jacobian_of(block)];
            project_magnitudes(
                jacobian,
                &vector[self.state_of(block)],
                &mut magnitudes[self.tangent_of(block)],
            );
        }
    }
}

/// For each column `c` of a row-major plus Jacobian, `Σ |c value| / Σ c²`.
fn project_magnitudes(jacobian: &[f64], vector: &[f64], magnitudes: &mut [f64]) {
    let width = magnitudes.len();
    for_strips!(width, |start, N| {
        let mut along = [0.0; N];
        let mut squares = [0.0; N];
        for (row, size) in vector.iter().enumerate() {
            let rates = array::<N>(jacobian, row * width + start);
            for k in 0..N {
                along[k] += (rates[k] * size).abs();
                squares[k] += rates[k] * rates[k];
            }
        }
        for k in 0..N {
            magnitudes[start + k] = if squares[k] > 0.0 { along[k] / squares[k] } else { 0.0 };
        }
    });
}
