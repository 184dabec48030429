//! Plans a solve: what to eliminate, in which order, with which linear solver.

use super::inner::InnerIterations;
use crate::minimize::{MinimizerType, SolverOptions, Summary};
use crate::modelling::{ParameterBlockOrdering, Parameters, Residuals};
use crate::program::{Layout, OtherPlanning, Partition, Program};
use piazzi_base::error::{Result, invalid, require};
use piazzi_base::id::ResidualBlockId;
use piazzi_base::threads::Team;
use piazzi_linear::{
    LinearOptions, LinearSolver, LinearSolverType, PreconditionerType, Structure, create_solver,
};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

/// What of a problem a plan is made from.
#[derive(Clone, Copy)]
pub(super) struct Contents<'a> {
    pub parameters: &'a Parameters,
    pub residuals: &'a Residuals,
}

/// The options that a plan depends on.
#[derive(PartialEq)]
pub(super) struct PlanKey {
    pub minimizer: MinimizerType,
    parts: usize,
    pub linear: LinearOptions,
    ordering: Option<ParameterBlockOrdering>,
    subset: Vec<ResidualBlockId>,
    inner: Option<Option<ParameterBlockOrdering>>,
}

impl PlanKey {
    pub fn new(options: &SolverOptions, team: &Team) -> Self {
        Self {
            minimizer: options.minimizer_type,
            parts: team.portions(),
            linear: options.linear_options(),
            ordering: options.linear_solver_ordering.clone(),
            subset: options.residual_blocks_for_subset_preconditioner.clone(),
            inner: options.use_inner_iterations.then(|| options.inner_iteration_ordering.clone()),
        }
    }
}

/// All the structural work of a solve. The problem keeps it for the next.
pub(super) struct Plan {
    pub key: PlanKey,
    pub program: Program,
    /// The residual blocks that no variable affects.
    pub fixed: Option<Program>,
    pub solver: Option<Box<dyn LinearSolver>>,
    pub inner: Option<InnerIterations>,
    preconditioner: PreconditionerType,
    group_sizes: Vec<usize>,
    schur_structure: String,
    num_parts: usize,
}

impl Plan {
    pub fn new(problem: Contents, key: PlanKey, team: &Team) -> Result<Self> {
        let parameters = problem.parameters;
        let residuals = problem.residuals;
        let (mut layout, fixed) = Layout::reduced(parameters, residuals);
        let fixed = (!fixed.rows.is_empty())
            .then(|| Program::new(parameters, residuals, fixed, team))
            .transpose()?;
        let is_trust_region =
            key.minimizer == MinimizerType::TrustRegion && !layout.columns.is_empty();
        let mut linear = key.linear.clone();
        let groups = if is_trust_region {
            arrange_columns(problem, &key, &mut layout, &mut linear)?
        } else {
            None
        };
        let sets = match &key.inner {
            Some(ordering) if is_trust_region && layout.columns.len() > 1 => {
                Some(inner_sets(problem, &layout, ordering.as_ref())?)
            }
            _ => None,
        };

        linear.groups = groups.map_or_else(Vec::new, |groups| {
            layout.columns.iter().map(|&slot| groups[slot as usize]).collect()
        });
        // A subset of the rows is known only with the whole program.
        let has_subset = linear.preconditioner == PreconditionerType::Subset;
        let num_parts = OnceLock::new();
        let count_parts =
            || _ = num_parts.set(Partition::new(parameters, residuals, &layout).num_parts());
        let mut solver = None;
        let mut plan_solver = |structure: &Structure, linear: &LinearOptions| {
            solver = is_trust_region.then(|| create_solver(team, structure, linear)).transpose()?;
            Ok(())
        };
        let on_structure = &mut |structure: &Structure| {
            if has_subset { Ok(()) } else { plan_solver(structure, &linear) }
        };
        let other = OtherPlanning { independent: &count_parts, on_structure };
        let program = Program::plan(parameters, residuals, &layout, team, Some(other))?;
        if has_subset {
            key.subset
                .iter()
                .try_for_each(|&id| residuals.get(id).map(drop))
                .map_err(|error| invalid!("residual_blocks_for_subset_preconditioner: {error}"))?;
            let subset: BTreeSet<_> = key.subset.iter().collect();
            linear.subset =
                program.row_ids(residuals).iter().map(|id| subset.contains(id)).collect();
            plan_solver(&program.structure, &linear)?;
        }
        let columns_of =
            |set: Vec<u32>| set.into_iter().filter_map(|slot| program.column_of(slot)).collect();
        let inner = sets
            .map(|sets| {
                InnerIterations::new(team, &program, sets.into_iter().map(columns_of).collect())
            })
            .transpose()?;

        let is_schur = solver.as_ref().is_some_and(|solver| solver.kind().is_schur());
        let num_eliminated = if is_schur { program.structure.num_leading() } else { 0 };
        let mut sizes = BTreeMap::new();
        linear.groups.iter().for_each(|&group| *sizes.entry(group).or_insert(0) += 1);
        if sizes.is_empty() {
            sizes.extend([(0, num_eliminated), (1, program.columns.len() - num_eliminated)]);
            sizes.retain(|_, size| *size > 0);
        }
        let schur_structure =
            if is_schur { describe_blocks(&program.structure) } else { String::new() };
        Ok(Self {
            key,
            fixed,
            solver,
            inner,
            preconditioner: linear.preconditioner,
            group_sizes: sizes.into_values().collect(),
            schur_structure,
            num_parts: num_parts.into_inner().unwrap_or_default(),
            program,
        })
    }

    /// A plan with the given columns and no linear solver.
    pub fn without_solver(
        problem: Contents,
        key: PlanKey,
        [varying, fixed]: [Layout; 2],
        team: &Team,
    ) -> Result<Self> {
        let program = |layout| Program::new(problem.parameters, problem.residuals, layout, team);
        Ok(Self {
            fixed: (!fixed.rows.is_empty()).then(|| program(fixed)).transpose()?,
            program: program(varying)?,
            solver: None,
            inner: None,
            preconditioner: key.linear.preconditioner,
            group_sizes: Vec::new(),
            schur_structure: String::new(),
            num_parts: 1,
            key,
        })
    }

    /// Fills in what the plan determines.
    pub fn describe(&self, summary: &mut Summary) {
        let structure = &self.program.structure;
        summary.num_parameter_blocks_reduced = structure.num_column_blocks();
        summary.num_parameters_reduced = self.program.state_len();
        summary.num_effective_parameters_reduced = structure.num_columns();
        summary.num_residual_blocks_reduced = structure.num_row_blocks();
        summary.num_residuals_reduced = structure.num_rows();
        summary.num_parts = self.num_parts;
        if let Some(solver) = &self.solver {
            summary.linear_solver_type_used = Some(solver.kind());
            summary.linear_solver_ordering_type = solver.ordering();
            summary.preconditioner_type_used =
                solver.kind().is_iterative().then_some(self.preconditioner);
            summary.linear_solver_ordering_used = self.group_sizes.clone();
        }
        summary.schur_structure_given = self.schur_structure.clone();
        summary.schur_structure_used = self.schur_structure.clone();
        summary.inner_iterations_used = self.inner.is_some();
        summary.inner_iteration_ordering_used =
            self.inner.iter().flat_map(|inner| &inner.sets).map(Vec::len).collect();
    }
}

/// The group of each parameter slot that `ordering` lists.
fn groups_by_slot(
    problem: Contents,
    ordering: &ParameterBlockOrdering,
    option: &str,
) -> Result<Vec<Option<usize>>> {
    let mut groups = vec![None; problem.parameters.blocks.len()];
    for (id, group) in ordering.iter() {
        problem.parameters.get(id).map_err(|error| invalid!("{option}: {error}"))?;
        groups[id.index()] = Some(group);
    }
    Ok(groups)
}

/// Puts the blocks to eliminate first. Returns the user's group of each slot, if they constrain.
fn arrange_columns(
    problem: Contents,
    key: &PlanKey,
    layout: &mut Layout,
    linear: &mut LinearOptions,
) -> Result<Option<Vec<usize>>> {
    use LinearSolverType::*;
    let residuals = problem.residuals;
    let variables = layout.variables(problem.parameters);
    let may_eliminate = matches!(linear.solver, Auto | Cgnr) && !linear.dynamic_sparsity;
    let given = key
        .ordering
        .as_ref()
        .map(|ordering| groups_by_slot(problem, ordering, "linear_solver_ordering"))
        .transpose()?;
    if let Some(&slot) = given
        .as_ref()
        .and_then(|groups| layout.columns.iter().find(|&&slot| groups[slot as usize].is_none()))
    {
        return Err(invalid!(
            "linear_solver_ordering must list every variable block, but lacks {}",
            problem.parameters.id(slot)
        ));
    }
    let Some(groups) =
        given.filter(|_| key.ordering.as_ref().is_some_and(|ordering| ordering.num_groups() > 1))
    else {
        if linear.solver.is_schur() || (may_eliminate && layout.columns.len() >= 16) {
            let marked = layout.independent_set(residuals, &variables);
            if linear.solver.is_schur() || layout.favours_elimination(&marked) {
                layout.lead_with(&marked);
            }
        }
        return Ok(None);
    };

    let first = groups.iter().flatten().min().copied();
    let marked: Vec<bool> =
        groups.iter().zip(&variables).map(|(&group, &varies)| varies && group == first).collect();
    let conflict = layout.conflict(residuals, &marked);
    if let (Some((a, b)), true) = (conflict, linear.solver.is_schur()) {
        let a = problem.parameters.id(a);
        let b = problem.parameters.id(b);
        return Err(invalid!(
            "linear_solver_ordering: {} eliminates the first group, so its blocks must be independent, but {a} and {b} share a residual block",
            linear.solver
        ));
    }
    if linear.solver.is_schur()
        || (may_eliminate && conflict.is_none() && layout.favours_elimination(&marked))
    {
        layout.lead_with(&marked);
    }
    if layout.num_leading == 0 {
        // The whole first group is constant, so there is nothing to eliminate.
        linear.solver = match linear.solver {
            DenseSchur => DenseNormalCholesky,
            SparseSchur => SparseNormalCholesky,
            IterativeSchur => {
                linear.preconditioner = PreconditionerType::Jacobi;
                linear.explicit_schur_complement = false;
                linear.spse_initialization = false;
                Cgnr
            }
            other => other,
        };
    }
    Ok(Some(groups.into_iter().map(Option::unwrap_or_default).collect()))
}

/// The parameter slots of each set of the inner iterations.
fn inner_sets(
    problem: Contents,
    layout: &Layout,
    ordering: Option<&ParameterBlockOrdering>,
) -> Result<Vec<Vec<u32>>> {
    let mut remaining = layout.variables(problem.parameters);
    let slots = |marked: &[bool]| -> Vec<u32> {
        layout.columns.iter().copied().filter(|&slot| marked[slot as usize]).collect()
    };
    let mut sets = Vec::new();
    let Some(ordering) = ordering else {
        while remaining.contains(&true) {
            sets.push(slots(&layout.independent_set(problem.residuals, &remaining)));
            sets[sets.len() - 1].iter().for_each(|&slot| remaining[slot as usize] = false);
        }
        // The largest set goes last, so that it answers to all the others.
        sets.reverse();
        return Ok(sets);
    };
    let groups = groups_by_slot(problem, ordering, "inner_iteration_ordering")?;
    for number in ordering.sizes().into_keys() {
        let marked: Vec<bool> = groups
            .iter()
            .zip(&remaining)
            .map(|(&group, &varies)| varies && group == Some(number))
            .collect();
        let conflict = layout
            .conflict(problem.residuals, &marked)
            .map(|(a, b)| format!("{} and {}", problem.parameters.id(a), problem.parameters.id(b)));
        require!(
            conflict.is_none(),
            "inner_iteration_ordering: the blocks of group {number} must be independent, but {} share a residual block",
            conflict.unwrap_or_default()
        );
        sets.extend(Some(slots(&marked)).filter(|set| !set.is_empty()));
    }
    Ok(sets)
}

/// The sizes of the eliminated rows and of both kinds of column block, with `d` where they vary.
fn describe_blocks(structure: &Structure) -> String {
    fn common(mut sizes: impl Iterator<Item = usize>) -> String {
        sizes
            .next()
            .filter(|&first| sizes.all(|size| size == first))
            .map_or("d".into(), |size| size.to_string())
    }
    let leading = structure.num_leading();
    let width = |block| structure.column_range(block).len();
    let rows = structure.runs(structure.rows_of_all_leading(&(0..leading))).map(|run| run.height);
    [
        common(rows),
        common((0..leading).map(width)),
        common((leading..structure.num_column_blocks()).map(width)),
    ]
    .join(",")
}
