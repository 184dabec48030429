//! The incremental smoother: which edits there are, what to linearize again, and when to give up on that.

use super::linearization::LinearizedProblem;
use crate::covariance::Space;
use crate::minimize::{CallbackReturnType, LoggingType, SolverOptions};
use crate::modelling::LossFunctionWrapper;
use crate::problem::{Journal, Problem, solve_with_callback};
use nalgebra::DMatrix;
use piazzi_base::error::{Error, RankDeficiency, Result, invalid, require};
use piazzi_base::id::{ParameterBlockId, fresh_stamp};
use rustc_hash::FxHashMap;

/// Up to this many parameter blocks, a whole back substitution costs too little to be cut short.
const FEW_BLOCKS: usize = 100;
/// This many blocks around the latest edits are eliminated late. A robot that retraces its path closes its next
/// loops there: on sphere2500 that cuts the blocks that an update eliminates from 126 to 45.
const NEARBY_BLOCKS: usize = 30;

// A residual block's *allowance* is the tolerance times the mean of all blocks' squared residuals. The next four
// constants are in allowances.

/// A block with a linearization error above this is linearized again at once, whatever the total.
const LONE_ERROR: f64 = 100.0;
/// When the total exceeds the tolerance, only errors below this stay, so that the next such pass is far off.
const KEPT_ERROR: f64 = 0.1;
/// What a clique may leave unsolved. There are fewer cliques than blocks, so that is under half the tolerance.
const UNSOLVED_ALLOWANCE: f64 = 0.5;
/// A move that changes the residuals by less than this is close enough to linear not to be measured.
const UNMEASURED_MOVE: f64 = 1000.0;

/// The multiple of the tolerance by which the cost may rise in an update before its steps count as failed. Errors
/// that were not measured come to light as a rise, so that must be well above one.
const ALLOWED_RISE: f64 = 10.0;
/// The multiple of its first value that the cost may reach between those steps. Beyond it, rounding would spoil
/// the account of what they gained.
const ALLOWED_DETOUR: f64 = 100.0;
/// A block has run off to where it has no effect if the steps leave this fraction of its columns' squared norm.
const VANISHED_COLUMN: f64 = 1e-4;
/// The most Gauss-Newton steps of an update.
const MAX_ITERATIONS: usize = 8;
/// The updates in a row without an edit that are as cheap as any. Later ones refine the whole estimate.
const CHEAP_IDLE_UPDATES: i32 = 2;
/// What each of those multiplies the tolerance by, and where that ends. Errors are of the fourth order in a
/// step, so the last tolerance leaves steps of about 1e-6.
const REFINEMENT: f64 = 1e-4;
const FINAL_TOLERANCE: f64 = 1e-24;
/// The fraction of the cost that the rounding of sums may be taken for.
const COST_RESOLUTION: f64 = 1e-9;

/// How exactly a [`Smoother`] follows the minimum.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SmootherOptions {
    /// About the fraction by which the cost may exceed its minimum after an update. Default 0.003.
    pub tolerance: f64,
}

impl Default for SmootherOptions {
    fn default() -> Self {
        Self { tolerance: 0.003 }
    }
}

/// What an update did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SmootherUpdate {
    /// The blocks whose values it changed.
    pub changed: Vec<ParameterBlockId>,
    /// The number of its Gauss-Newton steps.
    pub num_iterations: usize,
    /// How many residual blocks those linearized.
    pub num_linearized: usize,
    /// How many parameter blocks they eliminated.
    pub num_eliminated: usize,
    /// Whether those steps failed to lower the cost, so that it solved the whole problem instead.
    pub used_full_solve: bool,
    /// Whether further updates without an edit would change nothing.
    pub is_converged: bool,
}

/// Keeps the solution of a problem up to date, at a cost that follows what each edit touches.
///
/// Edit the problem as usual, and then call [`Smoother::update`]. It relinearizes what has moved, factorizes the
/// affected top of the elimination tree again, and back-substitutes as far as anything changes.
///
/// ```
/// use piazzi::{Cost, Problem, Smoother, Space};
///
/// let step = Cost::autodiff(&[1, 1], 1, |x, z| Ok(vec![x[1][0] - x[0][0] - z[0]]))?;
/// let mut problem = Problem::new();
/// let mut smoother = Smoother::new(&Default::default())?;
/// let mut last = problem.add_parameter_block(&[0.0])?;
/// problem.set_parameter_block_constant(last)?;
/// for _ in 0..5 {
///     let next = problem.add_parameter_block(&[0.0])?;
///     problem.add_residual_block(&step, None, &[last, next], &[2.0])?;
///     smoother.update(&mut problem)?;
///     last = next;
/// }
/// assert!((problem.values(last)?[0] - 10.0).abs() < 1e-12);
/// assert!((smoother.marginals(&[last], Space::Tangent)?[0] - 5.0).abs() < 1e-12);
/// # Ok::<(), piazzi::Error>(())
/// ```
pub struct Smoother {
    tolerance: f64,
    /// What the problem's journal knows it by. A new one makes the next update start afresh.
    stamp: u32,
    linearized: LinearizedProblem,
    /// The residual blocks whose error was found to be large for one block.
    inaccurate: Vec<u32>,
    /// The variables of the latest residual blocks.
    recent: Vec<u32>,
    /// The variables around those, where the next edits are likely.
    nearby: Vec<u32>,
    /// The updates in a row that found no edit.
    num_idle: i32,
    is_converged: bool,
    /// Whether the factor has lost a measurement beside a much stiffer one.
    is_stiff: bool,
    /// [`LossFunctionWrapper::num_resets`] at the last update.
    num_loss_resets: u64,
    /// The node from which [`Smoother::blocks_to_read`] goes on.
    next_audit: u32,
}

/// The state of one update.
#[derive(Default)]
struct Pass {
    tolerance: f64,
    /// The residual blocks that have yet to be linearized.
    pending: Vec<u32>,
    /// The slots of the blocks that it has changed, and their values before that. The first entry of each counts.
    old_slots: Vec<ParameterBlockId>,
    old_values: Vec<f64>,
    report: SmootherUpdate,
}

impl Smoother {
    /// A smoother whose first update takes in the whole problem. A problem serves one smoother at a time: after
    /// another has used it, an update starts afresh.
    pub fn new(options: &SmootherOptions) -> Result<Self> {
        let tolerance = options.tolerance;
        require!(
            (0.0..1.0).contains(&tolerance),
            "tolerance must be at least 0 and below 1, not {tolerance}"
        );
        Ok(Self {
            tolerance: tolerance.max(FINAL_TOLERANCE),
            stamp: fresh_stamp(),
            linearized: LinearizedProblem::default(),
            inaccurate: Vec::new(),
            recent: Vec::new(),
            nearby: Vec::new(),
            num_idle: 0,
            is_converged: false,
            is_stiff: false,
            num_loss_resets: 0,
            next_audit: 0,
        })
    }

    /// Takes in the edits since the last update, and moves the problem's values to the new estimate.
    ///
    /// Updates with no edit in between refine the estimate, until it is what [`solve`](crate::solve) finds.
    /// After an error the values are as they were, and the next update starts afresh.
    pub fn update(&mut self, problem: &mut Problem) -> Result<SmootherUpdate> {
        self.update_with_callback(problem, || Ok(()))
    }

    /// As [`Smoother::update`], calling `callback` before each step. An error from it ends the update.
    pub fn update_with_callback(
        &mut self,
        problem: &mut Problem,
        mut callback: impl FnMut() -> Result<()>,
    ) -> Result<SmootherUpdate> {
        require!(
            problem.evaluation_callback.is_none(),
            "a smoother cannot serve an evaluation callback, as each block has its own linearization point"
        );
        let mut pass = Pass::default();
        if let Err(error) = self.run(problem, &mut pass, &mut callback) {
            pass.undo(problem);
            self.forget();
            return Err(error);
        }
        pass.old_slots.sort_unstable();
        pass.old_slots.dedup();
        Ok(SmootherUpdate {
            changed: pass.old_slots,
            is_converged: self.is_converged,
            ..pass.report
        })
    }

    /// Makes the next update start afresh.
    fn forget(&mut self) {
        self.stamp = fresh_stamp();
        self.linearized = LinearizedProblem::default();
    }

    fn run(
        &mut self,
        problem: &mut Problem,
        pass: &mut Pass,
        callback: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        self.take_edits(problem, pass)?;
        if self.is_converged || !self.is_stiff && self.descend(problem, pass, callback)? {
            return Ok(());
        }

        // Gauss-Newton has no safeguard, and the trust region has.
        pass.undo(problem);
        for key in self.linearized.nodes.keys() {
            pass.keep(problem, self.linearized.nodes[key].id)?;
        }
        let options = SolverOptions {
            logging_type: LoggingType::Silent,
            function_tolerance: pass.tolerance.clamp(1e-14, 1e-6),
            ..SolverOptions::default()
        };
        let summary = solve_with_callback(problem, &options, |_, _| {
            callback().map(|()| CallbackReturnType::SolverContinue)
        })?;
        if !summary.is_solution_usable() {
            return Err(Error::Evaluation(summary.message));
        }
        pass.report.used_full_solve = true;
        let num_idle = self.num_idle;
        let is_final = pass.tolerance <= FINAL_TOLERANCE;
        problem.journal = Journal::default();
        self.take_edits(problem, pass)?;
        self.num_idle = num_idle;
        self.is_converged =
            is_final && summary.termination_type == crate::TerminationType::Convergence;
        self.factorize_in_place(problem, &pass.pending)
    }

    /// Linearizes `edges`, whose origins are the estimate, and takes no step.
    fn factorize_in_place(&mut self, problem: &Problem, edges: &[u32]) -> Result<()> {
        self.linearized.linearize(problem, edges)?;
        self.linearized.factor.refactorize(&self.recent, &self.nearby)?;
        self.linearized.factor.back_substitute(f64::INFINITY, &mut Vec::new());
        self.is_stiff = self.linearized.damping_exceeds_a_measurement();
        Ok(())
    }

    /// Linearizes again whatever has moved, and leaves the estimate as it is. [`Smoother::marginals`] are then
    /// those of a [`Covariance`](crate::Covariance).
    ///
    /// An update keeps a Jacobian for as long as it predicts the residuals. That is long after it has ceased to
    /// predict the variance of a weak direction, such as the bearing of a beacon that is seen by range alone.
    /// This does nothing if the problem has had other edits than additions since the last update.
    pub fn relinearize(&mut self, problem: &Problem) -> Result<()> {
        let journal = &problem.journal;
        let is_current = journal.reader == self.stamp
            && journal.removed.is_empty()
            && journal.redefined.is_empty()
            && self.num_loss_resets == LossFunctionWrapper::num_resets();
        if !is_current {
            return Ok(());
        }
        let mut moved: Vec<u32> = self.linearized.nodes.keys().collect();
        moved.retain(|&node| self.linearized.move_origin(node));
        if moved.is_empty() {
            return Ok(());
        }
        let edges = self.linearized.edges_of(&moved, Vec::new());
        self.factorize_in_place(problem, &edges).inspect_err(|_| self.forget())
    }

    /// Brings the nodes and edges in line with the problem. A block that was changed leaves with all its
    /// residual blocks, and comes back with them.
    fn take_edits(&mut self, problem: &mut Problem, pass: &mut Pass) -> Result<()> {
        let mut journal = std::mem::replace(
            &mut problem.journal,
            Journal { reader: self.stamp, ..Journal::default() },
        );
        let is_afresh = journal.reader != self.stamp;
        if is_afresh {
            self.linearized = LinearizedProblem::default();
            self.inaccurate.clear();
            journal = Journal { added: problem.residual_blocks(), ..Journal::default() };
        }
        let model = &mut self.linearized;
        if journal.is_any_written {
            journal.written = model.nodes.keys().map(|key| model.nodes[key].id).collect();
        }
        let has_new_values = |&id: &ParameterBlockId| {
            model
                .node_of(id)
                .is_some_and(|node| problem.values(id).is_ok_and(|values| values != node.estimate))
        };
        let changed = journal.written.into_iter().filter(has_new_values).chain(journal.redefined);
        let mut renewed: Vec<_> = changed
            .filter_map(|id| model.node_of(id))
            .flat_map(|node| &node.edges)
            .map(|&edge| model.id_of(edge))
            .collect();
        let num_resets = LossFunctionWrapper::num_resets();
        if std::mem::replace(&mut self.num_loss_resets, num_resets) != num_resets {
            let robust = model.edges.keys().filter(|&edge| model.edges[edge].has_loss);
            renewed.extend(robust.map(|edge| model.id_of(edge)));
        }
        journal.removed.iter().chain(&renewed).for_each(|&id| model.remove(id));
        pass.pending.clear();
        for &id in renewed.iter().chain(&journal.added) {
            pass.pending.extend(model.add(problem, id)?);
        }

        // With many new blocks, the fill of ordering them all last would outweigh the hope of using them again.
        let latest =
            pass.pending.iter().rev().take(FEW_BLOCKS).flat_map(|&edge| &model.edges[edge].nodes);
        let latest: Vec<u32> = latest.copied().collect();
        let variables =
            |nodes: &[u32]| nodes.iter().filter_map(|&node| model.nodes[node].variable).collect();
        self.recent = variables(&latest);
        self.nearby = variables(&model.neighbourhood(&latest, NEARBY_BLOCKS));
        if is_afresh || !pass.pending.is_empty() || !journal.removed.is_empty() {
            self.num_idle = 0;
            self.is_converged = false;
        } else {
            self.num_idle = self.num_idle.saturating_add(1);
        }
        let refinements = (self.num_idle - CHEAP_IDLE_UPDATES).max(0);
        pass.tolerance = (self.tolerance * REFINEMENT.powi(refinements)).max(FINAL_TOLERANCE);
        Ok(())
    }

    /// The sum of squares that errors are compared with. For exact data it is well above their rounding.
    fn reference(&self) -> f64 {
        self.linearized.totals.square.max(0.0)
            + self.linearized.totals.rounding.abs() / COST_RESOLUTION
    }

    fn mean_square(&self) -> f64 {
        self.reference() / self.linearized.edges.len().max(1) as f64
    }

    /// Takes Gauss-Newton steps until the linear model is good enough. Returns false if they go astray.
    fn descend(
        &mut self,
        problem: &mut Problem,
        pass: &mut Pass,
        callback: &mut dyn FnMut() -> Result<()>,
    ) -> Result<bool> {
        let is_refining = self.num_idle > CHEAP_IDLE_UPDATES;
        // A loss must weigh a new block by its true residuals, and not by those at old origins.
        let model = &self.linearized;
        let robust =
            pass.pending.iter().map(|&edge| &model.edges[edge]).filter(|edge| edge.has_loss);
        let mut stale: Vec<u32> = robust.flat_map(|edge| &edge.nodes).copied().collect();
        if is_refining {
            stale = model.nodes.keys().collect();
            pass.pending = model.edges.keys().collect();
        }
        let mut rise = 0.0;
        let mut last_change = 0.0f64;
        let mut start = f64::INFINITY;
        let mut first_squares = FxHashMap::default();
        for iteration in 0..MAX_ITERATIONS {
            callback()?;
            let mean_square = self.mean_square();
            stale.extend(self.stale_nodes(pass.tolerance));
            stale.retain(|&node| self.linearized.move_origin(node));
            if iteration > 0 && stale.is_empty() {
                self.is_converged = pass.tolerance <= FINAL_TOLERANCE;
                let allowed = (ALLOWED_RISE * pass.tolerance).max(COST_RESOLUTION);
                return Ok(rise <= allowed * self.reference());
            }
            for &node in &stale {
                first_squares.entry(node).or_insert_with(|| self.linearized.square_of(node));
            }
            let new = std::mem::take(&mut pass.pending);
            let edges = self.linearized.edges_of(&stale, new.clone());
            let outcome = self.linearized.linearize(problem, &edges);
            if iteration == 0 {
                // These are values that the user gave, or that an earlier update accepted.
                outcome?;
                self.linearized.measure(problem, &new)?;
                start = self.reference();
            } else if unless_undefined(outcome)?.is_none() {
                return Ok(false);
            }
            let has_lost_its_effect = |node: u32| {
                self.linearized.square_of(node) < VANISHED_COLUMN * first_squares[&node]
            };
            if stale.drain(..).any(has_lost_its_effect) {
                return Ok(false);
            }
            let Some(change) = unless_undefined(self.step(problem, pass, edges, mean_square))?
            else {
                return Ok(false);
            };
            rise += change;
            if self.linearized.damping_exceeds_a_measurement()
                || self.linearized.totals.square > ALLOWED_DETOUR * start
            {
                return Ok(false);
            }
            last_change = change;
        }
        // Under a robust loss the errors fall slowly, long after the cost has settled.
        Ok(rise <= 0.0 && last_change.abs() < pass.tolerance * self.reference())
    }

    /// The nodes to linearize again: those of single residual blocks with a large error, and once all errors
    /// together exceed the tolerance, those of every block with more than a fraction of its allowance.
    fn stale_nodes(&mut self, tolerance: f64) -> Vec<u32> {
        let mut edges = std::mem::take(&mut self.inaccurate);
        let mut limit = LONE_ERROR * tolerance * self.mean_square();
        let model = &self.linearized;
        if model.totals.error > tolerance * self.reference() {
            edges = model.edges.keys().collect();
            limit = KEPT_ERROR * tolerance * self.mean_square();
        }
        let edges = edges.into_iter().filter_map(|key| model.edges.get(key));
        edges.filter(|edge| edge.sums.error > limit).flat_map(|edge| &edge.nodes).copied().collect()
    }

    /// Solves the linear model after `edges` were linearized, and measures the errors where the estimate moved.
    /// Returns how much the sum of squares rose.
    fn step(
        &mut self,
        problem: &mut Problem,
        pass: &mut Pass,
        edges: Vec<u32>,
        mean_square: f64,
    ) -> Result<f64> {
        let model = &mut self.linearized;
        pass.report.num_linearized += edges.len();
        pass.report.num_eliminated += model.factor.refactorize(&self.recent, &self.nearby)?;
        pass.report.num_iterations += 1;
        let negligible =
            if model.nodes.len() <= FEW_BLOCKS { 0.0 } else { pass.tolerance * mean_square };
        let mut changed = Vec::new();
        let decrease = model.factor.back_substitute(UNSOLVED_ALLOWANCE * negligible, &mut changed);
        let mut due = Vec::new();
        for variable in changed {
            let node = model.node_of_variable(variable);
            pass.keep(problem, model.nodes[node].id)?;
            model.retract(problem, node)?;
            due.extend(model.is_due(node, UNMEASURED_MOVE * negligible).then_some(node));
        }
        let edges = model.edges_of(&due, edges);
        let growth = model.measure(problem, &edges)?;
        model.refresh_totals(pass.tolerance.min(COST_RESOLUTION.sqrt()) / 100.0);
        self.inaccurate = edges;
        Ok(growth - decrease)
    }

    /// Each block's own covariance as of the last update, one after another and row-major. It is zero for a
    /// constant block. The blocks of the latest edits cost least. Call [`Smoother::relinearize`] first, unless
    /// the problem is nearly linear.
    pub fn marginals(&self, blocks: &[ParameterBlockId], space: Space) -> Result<Vec<f64>> {
        if self.is_stiff {
            return Err(Error::Evaluation(
                "one residual block is over 1e5 times as steep as a neighbour, too much for a smoother's covariances; use Covariance with SPARSE_QR".into(),
            ));
        }
        let mut marginals = Vec::new();
        for &id in blocks {
            let node = self.linearized.node_of(id).ok_or_else(|| {
                invalid!("{id} was in no residual block at the last update that succeeded")
            })?;
            let tangent_size = node
                .manifold
                .as_ref()
                .map_or(node.origin.len(), |manifold| manifold.tangent_size());
            let entries = node.variable.map_or(Ok(vec![0.0; tangent_size.pow(2)]), |variable| {
                self.linearized.factor.covariance(variable)
            });
            let entries = entries.map_err(|coordinates| {
                let blocks = vec![(id, coordinates)];
                Error::RankDeficient(Box::new(RankDeficiency::new(1, true, blocks)))
            })?;
            let mut covariance = DMatrix::from_vec(tangent_size, tangent_size, entries);
            if let (Some(manifold), Space::Ambient) = (&node.manifold, space) {
                let mut transposed = DMatrix::zeros(tangent_size, node.origin.len());
                manifold.plus_jacobian(&node.estimate, transposed.as_mut_slice())?;
                covariance = transposed.tr_mul(&covariance) * transposed;
            }
            marginals.extend(covariance.as_slice());
        }
        Ok(marginals)
    }

    /// For the Python bindings: the blocks whose values the next update must see. They are those of the edits,
    /// and a few others in turn, so that no change goes unnoticed for long.
    #[doc(hidden)]
    pub fn blocks_to_read(&mut self, problem: &Problem) -> Vec<ParameterBlockId> {
        let journal = &problem.journal;
        let all = (journal.reader != self.stamp).then(|| problem.residual_blocks());
        let mut blocks = journal.redefined.clone();
        for &id in all.as_ref().unwrap_or(&journal.added) {
            blocks.extend(problem.parameter_blocks_for_residual_block(id).unwrap_or_default());
        }
        let nodes = &self.linearized.nodes;
        let count = if self.num_idle >= CHEAP_IDLE_UPDATES && journal.added.is_empty() {
            nodes.end()
        } else {
            nodes.end().min(FEW_BLOCKS as u32)
        };
        for _ in 0..count {
            self.next_audit = (self.next_audit + 1) % nodes.end();
            blocks.extend(nodes.get(self.next_audit).map(|node| node.id));
        }
        blocks.retain(|&id| problem.has_parameter_block(id));
        blocks
    }
}

/// Nothing, if a cost could not be evaluated.
fn unless_undefined<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Evaluation(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Pass {
    /// Notes a block's values before they change.
    fn keep(&mut self, problem: &Problem, id: ParameterBlockId) -> Result<()> {
        self.old_values.extend_from_slice(problem.values(id)?);
        self.old_slots.push(id);
        Ok(())
    }

    fn undo(&self, problem: &mut Problem) {
        let mut values = &self.old_values[..];
        for &id in self.old_slots.iter().rev() {
            let size = problem.parameters.blocks[id.index()].size as usize;
            problem
                .parameters
                .write(&[id.index], values.split_off(values.len() - size..).unwrap_or_default());
        }
    }
}
