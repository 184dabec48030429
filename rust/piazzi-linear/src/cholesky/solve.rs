//! Forward and back substitution with a supernodal factor.
//!
//! Each thread runs its subtrees on its own copy of the vector. Going forward, the copies hold disjoint unknowns
//! and partial sums for the panels above, so adding them joins the results.

use super::numeric::Factor;
use super::scalar::Scalar;
use super::substitute::{Direction, FinishedPanel};
use super::symbolic::Symbolic;
use piazzi_base::threads::Team;
use piazzi_base::vectors::add_scaled;
use std::ops::Range;

impl Symbolic {
    fn columns_of(&self, panels: &Range<usize>) -> Range<usize> {
        match &self.panels[panels.clone()] {
            [] => 0..0,
            [first, .., last] => first.columns().start..last.columns().end,
            [only] => only.columns(),
        }
    }

    /// The entries of `x` that belong to `subtrees`, and zeros elsewhere.
    pub(super) fn copy_for(&self, subtrees: &[Range<usize>], x: &[f64]) -> Vec<f64> {
        let mut own = vec![0.0; x.len()];
        for columns in subtrees.iter().map(|panels| self.columns_of(panels)) {
            own[columns.clone()].copy_from_slice(&x[columns]);
        }
        own
    }
}

impl<T: Scalar> Factor<T> {
    /// Replaces `b` by the solution of the factorized system.
    pub fn solve(&self, team: &Team, b: &mut [f64]) {
        let x = self.in_order_of_elimination(b);
        let copies = team.map(&self.schedule.subtrees, |subtrees| {
            let mut own = self.symbolic.copy_for(subtrees, &x);
            self.substitute(subtrees.iter().cloned().flatten(), Direction::Forward, &mut own);
            own
        });
        self.finish_solve(team, x, copies, b);
    }

    fn scale_of(&self, unknown: usize) -> f64 {
        if T::IS_DOUBLE { 1.0 } else { self.scale[unknown] }
    }

    pub(super) fn in_order_of_elimination(&self, b: &[f64]) -> Vec<f64> {
        let unknowns = self.symbolic.unknowns.iter().map(|&unknown| unknown as usize);
        unknowns.map(|unknown| b[unknown] * self.scale_of(unknown)).collect()
    }

    /// Sets `solution`, given the ordered right side `x`, and each thread's copy of it after its way forward.
    pub(super) fn finish_solve(
        &self,
        team: &Team,
        mut x: Vec<f64>,
        mut copies: Vec<Vec<f64>>,
        solution: &mut [f64],
    ) {
        let symbolic = &self.symbolic;
        let schedule = &self.schedule;
        let top = || schedule.top.iter().map(|(index, _)| *index);
        let top_columns = || top().map(|index| symbolic.panels[index].columns());
        for own in &copies {
            top_columns()
                .for_each(|columns| add_scaled(&mut x[columns.clone()], 1.0, &own[columns]));
        }
        self.substitute(top(), Direction::Forward, &mut x);
        self.substitute(top().rev(), Direction::Backward, &mut x);
        team.map(schedule.subtrees.iter().zip(&mut copies), |(subtrees, own)| {
            top_columns().for_each(|columns| own[columns.clone()].copy_from_slice(&x[columns]));
            self.substitute(subtrees.iter().cloned().flatten().rev(), Direction::Backward, own);
        });
        let mut hand_in = |columns: Range<usize>, x: &[f64]| {
            for (&unknown, value) in symbolic.unknowns[columns.clone()].iter().zip(&x[columns]) {
                solution[unknown as usize] = value * self.scale_of(unknown as usize);
            }
        };
        top_columns().for_each(|columns| hand_in(columns, &x));
        for (subtrees, own) in schedule.subtrees.iter().zip(&copies) {
            subtrees.iter().for_each(|panels| hand_in(symbolic.columns_of(panels), own));
        }
    }

    fn substitute(&self, panels: impl Iterator<Item = usize>, direction: Direction, x: &mut [f64]) {
        for panel in panels.map(|index| &self.symbolic.panels[index]) {
            let finished = FinishedPanel {
                rows: self.symbolic.rows_of(panel),
                values: &self.values[panel.storage()],
                inverses: &self.inverse_diagonal[panel.columns()],
            };
            finished.substitute(direction, x);
        }
    }
}
