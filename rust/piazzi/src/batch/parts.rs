//! Solves each independent part of one problem on its own.
//!
//! The parts are dealt out to the threads in *shards* that fit the cache. A thread copies its shard into a
//! problem of its own, so planning is parallel too. A shard is many small parts, which are solved in
//! [lanes](super::lanes), or one part that is left to the sparse solvers.

use super::lanes::{LaneMemory, solve_in_lanes};
use super::part_system::MAX_DENSE_UNKNOWNS;
use super::results::{PartSummary, Parts};
use super::shard::{PartsJob, Shard};
use crate::minimize::{CallbackReturnType, LoggingType, MinimizerType, Mode, SolverOptions};
use crate::modelling::Schedule;
use crate::problem::{Problem, solve_with_callback};
use crate::program::{Layout, Partition};
use piazzi_base::dispatch::Dispatcher;
use piazzi_base::error::{Result, require};
use piazzi_base::simd::specialize;
use piazzi_base::threads::Team;
use piazzi_linear::{LinearSolverType, PreconditionerType};
use std::time::Instant;

/// The Jacobian entries of a shard. Its data then stay in the second-level cache, and it has enough parts
/// that few lanes idle while its slowest ones finish.
const ENTRIES_PER_SHARD: usize = 1 << 17;

/// Solves each part of a problem as [`solve`](crate::solve) would solve it alone, on all threads.
///
/// A part is a connected component of the variable blocks; constant blocks connect nothing. Each has its
/// own trust region and its own status, and one that fails spoils no other. The results do not depend on
/// the number of threads. `max_solver_time_in_seconds` limits the whole call.
///
/// ```
/// use piazzi::{Blocks, Cost, Problem, SolverOptions};
///
/// let mut problem = Problem::new();
/// let roots = problem.add_parameter_blocks(&[1.0; 3], 1)?;
/// let cost = Cost::autodiff(&[1], 1, |x, square| Ok(vec![x[0][0] * x[0][0] - square[0]]))?;
/// problem.add_residual_blocks(&cost, None, &[Blocks::Each(&roots)], &[4.0, 9.0, f64::NAN])?;
///
/// let parts = piazzi::solve_parts(&mut problem, &SolverOptions::default())?;
/// assert!((problem.values(roots[1])?[0] - 3.0).abs() < 1e-9);
/// assert_eq!(parts.of(roots[2]), Some(2));
/// assert!(parts.summaries[1].is_success() && !parts.summaries[2].is_success());
/// # Ok::<(), piazzi::Error>(())
/// ```
pub fn solve_parts(problem: &mut Problem, options: &SolverOptions) -> Result<Parts> {
    solve_parts_with_callback(problem, options, |_, _| Ok(()))
}

/// As [`solve_parts`], calling `callback` often on this thread with the number of parts finished and the
/// number of all. An error from it stops all parts within an iteration, each at its best iterate.
pub fn solve_parts_with_callback(
    problem: &mut Problem,
    options: &SolverOptions,
    callback: impl Fn(usize, usize) -> Result<()> + Sync,
) -> Result<Parts> {
    let started = Instant::now();
    let is_vectorized =
        problem.residuals.groups.values().any(|group| group.cost().schedule() == Schedule::Whole);
    check_options(problem, options, is_vectorized)?;
    let (layout, _) = Layout::reduced(&problem.parameters, &problem.residuals);
    let partition = Partition::new(&problem.parameters, &problem.residuals, &layout);
    let mut shards = cut_into_shards(problem, layout, &partition, options, is_vectorized);

    let report = |finished: usize| callback(finished, partition.num_parts());
    let dispatcher = Dispatcher::new(&report);
    let job = PartsJob { options, dispatcher: &dispatcher, started };
    let team =
        Team::new(if problem.is_parallel() { options.num_threads.min(shards.len()) } else { 1 });
    dispatcher.deal(&team, shards.iter_mut(), |shards| {
        let mut memory = LaneMemory::default();
        for shard in shards {
            shard.summaries = vec![PartSummary::ABORTED; shard.num_parts()];
            let rows = std::mem::take(&mut shard.layout.rows);
            let layout =
                Layout { rows, columns: shard.layout.columns.clone(), ..Layout::default() };
            if is_vectorized {
                // The cost sees all its residual blocks, also those in no part.
                solve_in_lanes(job, problem, layout, shard, &mut memory)?;
                continue;
            }
            let own = problem.extract(&layout);
            if shard.is_for_lanes {
                let (layout, _) = Layout::reduced(&own.parameters, &own.residuals);
                solve_in_lanes(job, &own, layout, shard, &mut memory)?;
            } else {
                solve_alone(job, own, shard)?;
            }
        }
        Ok(())
    });

    for shard in shards.iter().filter(|shard| !shard.state.is_empty()) {
        problem.journal.is_any_written = true;
        problem.parameters.write(&shard.layout.columns, &shard.state);
    }
    dispatcher.finish()?;
    let summaries = shards.iter().flat_map(|shard| &shard.summaries).copied().collect();
    let first_error = shards
        .into_iter()
        .find_map(|shard| shard.first_error.map(|(part, error)| (shard.first_part + part, error)));
    Ok(Parts { summaries, first_error, partition })
}

/// The option, if any, that takes the full machinery of [`solve`](crate::solve) for each part.
fn option_beyond_lanes(options: &SolverOptions) -> Option<&'static str> {
    [
        (options.minimizer_type == MinimizerType::LineSearch, "minimizer_type LINE_SEARCH"),
        (options.linear_solver_type.is_schur(), "a Schur solver"),
        (options.use_inner_iterations, "use_inner_iterations"),
        (options.check_gradients, "check_gradients"),
    ]
    .into_iter()
    .find_map(|(is_set, name)| is_set.then_some(name))
}

fn check_options(problem: &Problem, options: &SolverOptions, is_vectorized: bool) -> Result<()> {
    options.validate_for(Mode::SolveParts)?;
    require!(
        problem.evaluation_callback.is_none(),
        "a problem with an evaluation callback cannot be solved in parts, since each part is at a point of its own"
    );
    let has_subset = options.linear_solver_type == LinearSolverType::Cgnr
        && options.preconditioner_type == PreconditionerType::Subset;
    require!(
        !has_subset,
        "preconditioner_type SUBSET names blocks of the whole problem, so solve_parts cannot take it"
    );
    let name = option_beyond_lanes(options).filter(|_| is_vectorized);
    require!(
        name.is_none(),
        "{} would solve one part after another, but a vectorized cost is called for all parts at once; leave that option out",
        name.unwrap_or_default()
    );
    Ok(())
}

/// The size of a part.
#[derive(Clone, Copy, Default)]
struct PartSize {
    num_blocks: usize,
    num_unknowns: usize,
    num_entries: usize,
}

/// Consecutive rows of one group of a layout that are in one part.
struct PartStretch<'a> {
    group: u32,
    part: usize,
    members: &'a [u32],
}

fn find_stretches<'a>(
    problem: &Problem,
    layout: &'a Layout,
    partition: &Partition,
) -> Vec<PartStretch<'a>> {
    let mut stretches = Vec::new();
    for (key, members) in &layout.rows {
        let group = &problem.residuals.groups[key];
        let arity = group.arity();
        let mut rest = &members[..];
        specialize!(arity in [1, 2] => while let Some(&first) = rest.first() {
            let part_of = |member: u32| partition.of_slots(group.blocks_with_arity(member as usize, arity));
            let part = part_of(first);
            let len = rest.iter().take_while(|&&member| part_of(member) == part).count();
            stretches.push(PartStretch { group: *key, part, members: rest.split_off(..len).unwrap_or_default() });
        });
    }
    stretches
}

fn measure_parts(
    problem: &Problem,
    layout: &Layout,
    partition: &Partition,
    stretches: &[PartStretch],
) -> Vec<PartSize> {
    let mut sizes = vec![PartSize::default(); partition.num_parts()];
    for &slot in &layout.columns {
        let size = &mut sizes[partition.of_slots(&[slot])];
        size.num_blocks += 1;
        size.num_unknowns += problem.parameters.blocks[slot as usize].tangent_size();
    }
    for alike in stretches.chunk_by(|a, b| a.group == b.group) {
        let shape = problem.residuals.groups[&alike[0].group].cost().shape();
        let entries = shape.num_residuals * (shape.num_parameters() + 1);
        alike
            .iter()
            .for_each(|stretch| sizes[stretch.part].num_entries += stretch.members.len() * entries);
    }
    sizes
}

/// Cuts by the sizes of the parts alone, so that the number of threads changes no bit.
fn cut_into_shards(
    problem: &Problem,
    layout: Layout,
    partition: &Partition,
    options: &SolverOptions,
    is_vectorized: bool,
) -> Vec<Shard> {
    let allows_lanes =
        option_beyond_lanes(options).is_none() && options.linear_options().is_plain_dense();
    let mut shards = Vec::<Shard>::new();
    let mut shard_of = Vec::with_capacity(partition.num_parts());
    let mut entries = 0;
    let stretches = find_stretches(problem, &layout, partition);
    for (part, size) in
        measure_parts(problem, &layout, partition, &stretches).into_iter().enumerate()
    {
        let is_small =
            size.num_unknowns <= MAX_DENSE_UNKNOWNS && size.num_entries <= ENTRIES_PER_SHARD;
        let is_for_lanes = is_vectorized || (allows_lanes && is_small);
        let has_room = is_vectorized || entries < ENTRIES_PER_SHARD;
        if !(is_for_lanes && has_room && shards.last().is_some_and(|last| last.is_for_lanes)) {
            shards.push(Shard {
                first_part: part,
                column_starts: vec![0],
                is_for_lanes,
                ..Shard::default()
            });
            entries = 0;
        }
        let last = shards.len() - 1;
        let starts = &mut shards[last].column_starts;
        starts.push(starts[starts.len() - 1] + size.num_blocks);
        shard_of.push(last as u32);
        entries += size.num_entries;
    }

    let mut columns = layout.columns.clone();
    columns.sort_by_key(|&slot| partition.of_slots(&[slot]));
    let mut columns = &columns[..];
    for shard in &mut shards {
        let own = columns.split_off(..shard.column_starts[shard.num_parts()]);
        shard.layout.columns = own.unwrap_or_default().to_vec();
    }
    for PartStretch { group, part, members } in stretches {
        let rows = &mut shards[shard_of[part] as usize].layout.rows;
        match rows.last_mut() {
            Some((last, known)) if *last == group => known.extend_from_slice(members),
            _ => rows.push((group, members.to_vec())),
        }
    }
    shards
}

/// Solves a fraction of one part, which `own` holds.
fn solve_alone(job: PartsJob, mut own: Problem, shard: &mut Shard) -> Result<()> {
    let options = SolverOptions {
        num_threads: 1,
        max_solver_time_in_seconds: job.seconds_left(),
        logging_type: LoggingType::Silent,
        ..job.options.clone()
    };
    let result = solve_with_callback(&mut own, &options, |_, _| {
        Ok(CallbackReturnType::continuing(job.dispatcher.check_in(0)))
    });
    let last = &own.parameters.blocks[shard.layout.columns.len() - 1];
    shard.state = own.parameters.values[..last.range().end].to_vec();
    job.dispatcher.check_in(1);
    shard.conclude(0, result.map(|summary| PartSummary::of(&summary)))
}
