//! The left-looking numeric factorization, and its division among threads.
//!
//! Each panel is loaded from the matrix, updated by the earlier panels that have rows in its columns,
//! and factorized. Whole subtrees go to single threads. The panels above them are done in order, each
//! with its rows split among all threads.

use super::load::{DampedMatrix, Load, plan_loads};
use super::scalar::Scalar;
use super::substitute::{Direction, FinishedPanel};
use super::symbolic::{Panel, Symbolic};
use super::view::View;
use crate::matrix::symmetric::{Pattern, SymmetricMatrix};
use piazzi_base::error::Result;
use piazzi_base::lists::Lists;
use piazzi_base::memory::{Buffer, SharedSlice};
use piazzi_base::simd::simd;
use piazzi_base::threads::{Team, balanced_ranges, even_ranges};
use std::ops::Range;

/// The rows `rows` of the panel `source` are columns of the panel being updated.
#[derive(Clone, Copy, Default)]
struct Update {
    source: u32,
    rows: [u32; 2],
}

/// Which thread does which panels.
pub(super) struct PanelSchedule {
    /// For each thread, ranges of panels that are whole subtrees.
    pub subtrees: Vec<Vec<Range<usize>>>,
    /// The other panels in order, each with its rows cut into portions of equal work.
    pub top: Vec<(usize, Vec<Range<usize>>)>,
}

/// `L` with `L Lᵀ = P (A + D) Pᵀ`, in the precision `T`.
pub struct Factor<T> {
    pub(super) symbolic: Symbolic,
    pub(super) schedule: PanelSchedule,
    updates: Lists<Update>,
    /// The blocks of the matrix that have columns in each panel.
    loads: Lists<Load>,
    pub(super) values: Buffer<T>,
    pub(super) inverse_diagonal: Vec<T>,
    /// In single precision, the matrix is scaled to a unit diagonal by these to keep it in range.
    pub(super) scale: Vec<f64>,
}

impl<T: Scalar> Factor<T> {
    pub fn new(symbolic: Symbolic, pattern: &Pattern, team: &Team) -> Result<Self> {
        let values = Buffer::zeroed(
            symbolic.num_entries(),
            match symbolic.ordering {
                Some(_) => "the Cholesky factor; ITERATIVE_SCHUR and CGNR need none",
                None => {
                    "a dense Cholesky factor; SPARSE_NORMAL_CHOLESKY and SPARSE_SCHUR need less"
                }
            },
        )?;
        let mut updates = Vec::new();
        for (source, panel) in (0u32..).zip(&symbolic.panels) {
            updates.extend(symbolic.ancestors(panel).map(|(target, rows)| {
                (target, Update { source, rows: [rows.start as u32, rows.end as u32] })
            }));
        }
        let updates = Lists::new(symbolic.panels.len(), updates.iter().copied());
        let loads = plan_loads(&symbolic, pattern);
        let schedule = schedule(&symbolic, &updates, team.portions());
        Ok(Self {
            inverse_diagonal: vec![T::ZERO; symbolic.dimension()],
            symbolic,
            schedule,
            updates,
            loads,
            values,
            scale: Vec::new(),
        })
    }

    pub fn symbolic(&self) -> &Symbolic {
        &self.symbolic
    }

    /// Sets a column of `L` from `(row, value)` pairs that start with the diagonal. Values outside the
    /// structure are zeros of another analysis, and are dropped.
    pub fn set_column(&mut self, column: usize, entries: impl Iterator<Item = (usize, f64)>) {
        for (row, value) in entries {
            if row == column {
                self.inverse_diagonal[column] = T::from_f64(1.0 / value);
            }
            if let Some((panel, row, column)) = self.symbolic.locate(row, column) {
                self.values[panel.offset + row * panel.stride() + column] = T::from_f64(value);
            }
        }
    }

    /// Factorizes `matrix + diag(damping)`, which must have the pattern that this was planned for.
    /// Returns whether it is positive definite.
    pub fn factorize(&mut self, team: &Team, matrix: &SymmetricMatrix, damping: &[f64]) -> bool {
        self.factorize_for(team, matrix, damping, None)
    }

    /// The same, and then [`Factor::solve`] if there is a right side `b`. That is taken forward through each
    /// panel while the panel is still in the cache.
    pub(super) fn factorize_for(
        &mut self,
        team: &Team,
        matrix: &SymmetricMatrix,
        damping: &[f64],
        b: Option<&mut [f64]>,
    ) -> bool {
        if !T::IS_DOUBLE {
            self.scale = matrix
                .diagonal()
                .iter()
                .zip(damping)
                .map(|(entry, damping)| (entry + damping).sqrt().recip())
                .collect();
        }
        let x = b.as_ref().map(|b| self.in_order_of_elimination(b));
        let work = Work {
            symbolic: &self.symbolic,
            updates: &self.updates,
            loads: &self.loads,
            matrix,
            damping,
            scale: &self.scale,
            values: SharedSlice::new(&mut self.values),
            inverse_diagonal: SharedSlice::new(&mut self.inverse_diagonal),
        };
        let outcomes = team.map(&self.schedule.subtrees, |subtrees| {
            let mut places = vec![0; damping.len()];
            let mut own = x.as_ref().map(|x| work.symbolic.copy_for(subtrees, x));
            let is_definite = subtrees.iter().cloned().flatten().all(|index| {
                let is_definite = work.whole_panel(index, &mut places);
                own.iter_mut()
                    .for_each(|own| work.finished(index).substitute(Direction::Forward, own));
                is_definite
            });
            is_definite.then_some((places, own))
        });
        let Some((mut places, copies)) = outcomes.into_iter().collect::<Option<(Vec<_>, Vec<_>)>>()
        else {
            return false;
        };
        let is_definite = self
            .schedule
            .top
            .iter()
            .all(|(index, portions)| work.shared_panel(team, *index, portions, &mut places));
        if is_definite && let Some((x, b)) = x.zip(b) {
            self.finish_solve(team, x, copies.into_iter().flatten().collect(), b);
        }
        is_definite
    }
}

/// A factorization in progress.
///
/// Its `unsafe` blocks rest on the schedule. A panel is written only while it is the current panel
/// of one thread, or of all threads in disjoint rows. It reads only its descendants, which are
/// finished by then: they come earlier on the same thread, or before a join.
struct Work<'a, T> {
    symbolic: &'a Symbolic,
    updates: &'a Lists<Update>,
    loads: &'a Lists<Load>,
    matrix: &'a SymmetricMatrix,
    damping: &'a [f64],
    scale: &'a [f64],
    values: SharedSlice<'a, T>,
    inverse_diagonal: SharedSlice<'a, T>,
}

impl<T: Scalar> Work<'_, T> {
    #[inline(always)]
    fn view(&self, panel: &Panel) -> View<'_, T> {
        // SAFETY: the schedule rules out races; see the type.
        let cells = unsafe { self.values.cells(panel.storage()) };
        View::new(cells, panel.height(), panel.width, panel.stride())
    }

    /// A panel that this thread has done.
    fn finished(&self, index: usize) -> FinishedPanel<'_, T> {
        let panel = &self.symbolic.panels[index];
        // SAFETY: nothing writes to a finished panel.
        let (values, inverses) = unsafe {
            (self.values.read(panel.storage()), self.inverse_diagonal.read(panel.columns()))
        };
        FinishedPanel { rows: self.symbolic.rows_of(panel), values, inverses }
    }

    fn whole_panel(&self, index: usize, places: &mut [u32]) -> bool {
        let panel = &self.symbolic.panels[index];
        self.load(index, 0..panel.height());
        self.update(index, 0..panel.height(), places);
        self.factorize(panel, 0..panel.height())
    }

    fn shared_panel(
        &self,
        team: &Team,
        index: usize,
        portions: &[Range<usize>],
        places: &mut [Vec<u32>],
    ) -> bool {
        let panel = &self.symbolic.panels[index];
        if portions.len() == 1 {
            return self.whole_panel(index, &mut places[0]);
        }
        team.map(portions.iter().zip(places), |(rows, places)| {
            self.load(index, rows.clone());
            self.update(index, rows.clone(), places);
        });
        let definite = self.factorize(panel, 0..panel.width);
        team.map(even_ranges(panel.height() - panel.width, portions.len()), |below| {
            self.factorize(panel, panel.width + below.start..panel.width + below.end)
        });
        definite
    }

    /// Sets `rows` of a panel to the entries of the damped matrix.
    fn load(&self, index: usize, rows: Range<usize>) {
        let panel = &self.symbolic.panels[index];
        let storage =
            panel.offset + rows.start * panel.stride()..panel.offset + rows.end * panel.stride();
        // SAFETY: these rows of the current panel are this thread's.
        let values = unsafe { self.values.write(storage) };
        values.fill(T::ZERO);
        let source = DampedMatrix { matrix: self.matrix, damping: self.damping, scale: self.scale };
        source.load(
            self.loads.of(index),
            self.loads.items_after(index),
            self.view(panel),
            panel.width,
            rows,
        );
    }

    /// Subtracts the contributions of earlier panels from `rows` of a loaded panel. `places` is scratch space for
    /// the row in the panel of each row of `L`.
    fn update(&self, index: usize, rows: Range<usize>, places: &mut [u32]) {
        let panel = &self.symbolic.panels[index];
        let is_whole = rows.len() == panel.height();
        if self.updates.of(index).is_empty() {
            return;
        }
        for (place, &row) in (0u32..).zip(self.symbolic.rows_of(panel)) {
            places[row as usize] = place;
        }
        let places = &*places;
        let target = self.view(panel);
        simd!(|isa| for update in self.updates.of(index) {
            let source = &self.symbolic.panels[update.source as usize];
            let columns = update.rows[0] as usize..update.rows[1] as usize;
            let source_rows = self.symbolic.rows_of(source);
            let place = |row: usize| places[source_rows[row] as usize] as usize;
            let reach = |bound: usize| {
                let is_above = |&row: &u32| (places[row as usize] as usize) < bound;
                columns.start + source_rows[columns.start..].partition_point(is_above)
            };
            let own = if is_whole {
                columns.start..source_rows.len()
            } else {
                reach(rows.start)..reach(rows.end)
            };
            target.update(isa, self.view(source), own, columns, place);
        });
    }

    /// Finishes `rows` of an updated panel, as [`View::factorize`] does.
    fn factorize(&self, panel: &Panel, rows: Range<usize>) -> bool {
        let view = self.view(panel);
        let definite = view.factorize(rows.clone());
        if rows.start == 0 {
            // SAFETY: one thread factorizes the current panel's diagonal.
            view.invert_diagonal(unsafe { self.inverse_diagonal.write(panel.columns()) });
        }
        definite
    }
}

/// The time of an update to one of its rows, in multiply-adds. Adding an entry to its place costs about four.
fn row_work(symbolic: &Symbolic, update: &Update) -> f64 {
    f64::from(update.rows[1] - update.rows[0])
        * (symbolic.panels[update.source as usize].width as f64 + 4.0)
}

/// Splits the heaviest subtree at its root until the subtrees can be dealt out evenly (Geist and Ng).
fn schedule(symbolic: &Symbolic, updates: &Lists<Update>, num_threads: usize) -> PanelSchedule {
    /// Less work than this is not worth a hand-over between threads.
    const MIN_PORTION: f64 = 1e5;
    let panels = &symbolic.panels;
    let n = symbolic.panels.len();
    let own_work = |index: usize| {
        let rows = |update: &Update| {
            (panels[update.source as usize].height() - update.rows[0] as usize) as f64
        };
        let panel = &panels[index];
        let updating: f64 = updates
            .of(index)
            .iter()
            .map(|update| rows(update) * row_work(symbolic, update) + 300.0)
            .sum();
        updating + (panel.height() * panel.width * (panel.width + 24)) as f64 + 2000.0
    };
    let own_work: Vec<f64> = (0..n).map(own_work).collect();
    let (mut work, mut firsts): (_, Vec<usize>) = (own_work.clone(), (0..n).collect());
    let mut roots = Vec::new();
    for index in 0..n {
        match symbolic.parent(&panels[index]) {
            Some(parent) => {
                (work[parent], firsts[parent]) =
                    (work[parent] + work[index], firsts[parent].min(firsts[index]))
            }
            None => roots.push(index),
        }
    }
    if num_threads == 1 || own_work.iter().sum::<f64>() < 10.0 * MIN_PORTION {
        return PanelSchedule { subtrees: vec![std::iter::once(0..n).collect()], top: Vec::new() };
    }

    let mut top = Vec::new();
    let subtrees = loop {
        roots.sort_by(|&a, &b| work[b].total_cmp(&work[a]));
        let mut portions = vec![(0.0, Vec::new()); num_threads];
        for &root in &roots {
            let lightest = (0..num_threads)
                .min_by(|&a, &b| f64::total_cmp(&portions[a].0, &portions[b].0))
                .unwrap_or(0);
            portions[lightest].0 += work[root];
            portions[lightest].1.push(firsts[root]..root + 1);
        }
        let (total, heaviest) = portions.iter().fold((0.0, 0.0), |(total, heaviest), portion| {
            (total + portion.0, portion.0.max(heaviest))
        });
        if heaviest <= 1.04 * total / num_threads as f64 + MIN_PORTION || top.len() > 2000 {
            break portions.into_iter().map(|(_, subtrees)| subtrees).collect();
        }
        let root = roots.remove(0);
        top.push(root);
        let mut end = root;
        while end > firsts[root] {
            roots.push(end - 1);
            end = firsts[end - 1];
        }
    };
    top.sort_unstable();
    let portions = |index: usize| {
        let rows = symbolic.rows_of(&panels[index]);
        let mut weights = vec![panels[index].width as f64 * 8.0; rows.len()];
        for update in updates.of(index) {
            let mut place = 0;
            let full = row_work(symbolic, update);
            let columns = f64::from(update.rows[1] - update.rows[0]);
            for (k, row) in symbolic.rows_of(&panels[update.source as usize])
                [update.rows[0] as usize..]
                .iter()
                .enumerate()
            {
                place += rows[place..].iter().take_while(|other| *other < row).count();
                weights[place] += full * ((k + 6) as f64 / columns).min(1.0);
            }
        }
        (
            index,
            balanced_ranges(
                &weights,
                ((own_work[index] / MIN_PORTION) as usize).clamp(1, num_threads),
            ),
        )
    };
    PanelSchedule { subtrees, top: top.into_iter().map(portions).collect() }
}
