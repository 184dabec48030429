//! Forward and back substitution with a supernodal factor.

use super::numeric::Factor;
use super::panel::Scalar;
use super::symbolic::Panel;
use crate::runtime::simd::{Isa, add_scaled, opaque, simd, strip_sum};
use crate::runtime::threads::Team;

impl<T: Scalar> Factor<T> {
    /// Replaces `b` by the solution of the factorized system.
    ///
    /// Each thread runs its subtrees on its own copy of the vector. Going forward, the copies hold
    /// disjoint unknowns and partial sums for the panels above, so adding them joins the results.
    pub fn solve(&self, team: &Team, b: &mut [f64]) {
        let (symbolic, schedule) = (&self.symbolic, &self.schedule);
        let scale = |unknown: usize| if T::IS_DOUBLE { 1.0 } else { self.scale[unknown] };
        let columns = |panels: &std::ops::Range<usize>| match &symbolic.panels[panels.clone()] {
            [] => 0..0,
            panels => {
                panels[0].first..panels[panels.len() - 1].first + panels[panels.len() - 1].width
            }
        };
        let mut x = vec![0.0; b.len()];
        (0..b.len())
            .for_each(|unknown| x[symbolic.position(unknown)] = b[unknown] * scale(unknown));

        let mut copies = team.map(&schedule.subtrees, |subtrees| {
            let mut own = vec![0.0; x.len()];
            subtrees
                .iter()
                .for_each(|panels| own[columns(panels)].copy_from_slice(&x[columns(panels)]));
            self.substitute(subtrees.iter().cloned().flatten(), &mut own, true);
            own
        });
        let top = || schedule.top.iter().map(|(index, _)| *index);
        let top_columns = || top().map(|index| columns(&(index..index + 1)));
        for own in &copies {
            top_columns()
                .for_each(|columns| add_scaled(&mut x[columns.clone()], 1.0, &own[columns]));
        }
        self.substitute(top(), &mut x, true);
        self.substitute(top().rev(), &mut x, false);
        team.map(schedule.subtrees.iter().zip(&mut copies), |(subtrees, own)| {
            top_columns().for_each(|columns| own[columns.clone()].copy_from_slice(&x[columns]));
            self.substitute(subtrees.iter().cloned().flatten().rev(), own, false);
        });
        for (subtrees, own) in schedule.subtrees.iter().zip(&copies) {
            subtrees
                .iter()
                .for_each(|panels| x[columns(panels)].copy_from_slice(&own[columns(panels)]));
        }
        (0..b.len())
            .for_each(|unknown| b[unknown] = x[symbolic.position(unknown)] * scale(unknown));
    }

    fn substitute(&self, panels: impl Iterator<Item = usize>, x: &mut [f64], forward: bool) {
        let mut local = Vec::new();
        simd!(|isa| for index in panels {
            let panel = &self.symbolic.panels[index];
            let rows = self.symbolic.rows_of(panel);
            local.clear();
            local.extend(rows.iter().map(|&row| x[row as usize]));
            if forward {
                self.forward(isa, panel, &mut local);
                rows.iter().zip(&local).for_each(|(&row, &value)| x[row as usize] = value);
            } else {
                local.resize(rows.len() + 8, 0.0);
                self.backward(isa, panel, &mut local);
                x[panel.first..][..panel.width].copy_from_slice(&local[..panel.width]);
            }
        });
    }

    #[inline(always)]
    fn forward(&self, isa: Isa, panel: &Panel, x: &mut [f64]) {
        let (width, height, values) = (panel.width, panel.height(), &self.values[panel.storage()]);
        for j in 0..width {
            x[j] *= self.inverse_diagonal[panel.first + j].to_f64();
            let (solved, column) = (-x[j], &values[j * panel.stride..][..width]);
            for i in j + 1..width {
                x[i] = isa.fma(column[i].to_f64(), solved, x[i]);
            }
        }
        for row in (width..height).step_by(8) {
            let mut sums = [0.0; 8];
            for j in 0..width {
                let column = &values[opaque(j) * panel.stride + row..][..8];
                for lane in 0..8 {
                    sums[lane] = isa.fma(column[lane].to_f64(), x[j], sums[lane]);
                }
            }
            x[row..].iter_mut().zip(sums).for_each(|(x, sum)| *x -= sum);
        }
    }

    /// `x` has eight zeros past the panel's rows, which cancel whatever follows a column.
    #[inline(always)]
    fn backward(&self, isa: Isa, panel: &Panel, x: &mut [f64]) {
        let (width, height, values) = (panel.width, panel.height(), &self.values[panel.storage()]);
        for j in 0..width {
            let mut sums = [0.0; 8];
            for row in (width..height).step_by(8) {
                let (column, x) = (&values[j * panel.stride + opaque(row)..][..8], &x[row..][..8]);
                for lane in 0..8 {
                    sums[lane] = isa.fma(column[lane].to_f64(), x[lane], sums[lane]);
                }
            }
            x[j] -= strip_sum(sums);
        }
        for j in (0..width).rev() {
            let (column, mut sum) = (&values[j * panel.stride..][..width], x[j]);
            for i in (j + 1..width).rev() {
                sum = isa.fma(-column[i].to_f64(), x[i], sum);
            }
            x[j] = sum * self.inverse_diagonal[panel.first + j].to_f64();
        }
    }
}
