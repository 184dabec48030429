//! Solves many problems side by side.

use crate::minimize::{CallbackReturnType, SolverOptions, Summary};
use crate::problem::{Problem, solve_with_callback};
use piazzi_base::dispatch::Dispatcher;
use piazzi_base::error::{Error, Result};
use piazzi_base::threads::Team;

/// Solves each problem as [`solve`](crate::solve) would, several at once, and returns their outcomes
/// in order. One that fails does not affect the others.
///
/// The threads are divided among the problems, so with more problems than threads each is solved as
/// with `num_threads = 1`. Those with code that asks for the calling thread run there.
pub fn solve_batch<'a>(
    problems: impl IntoIterator<Item = &'a mut Problem>,
    options: &SolverOptions,
) -> Result<Vec<Result<Summary>>> {
    solve_batch_with_callback(problems, options, |_| Ok(()))
}

/// As [`solve_batch`], calling `callback` often on this thread with the number finished. An error
/// from it stops all solves within an iteration, each at its best iterate.
pub fn solve_batch_with_callback<'a>(
    problems: impl IntoIterator<Item = &'a mut Problem>,
    options: &SolverOptions,
    callback: impl Fn(usize) -> Result<()> + Sync,
) -> Result<Vec<Result<Summary>>> {
    options.validate()?;
    let mut members: Vec<_> = problems.into_iter().map(|problem| (problem, None)).collect();
    let team = Team::new(options.num_threads.min(members.len()));
    let dispatcher = Dispatcher::new(&callback);
    let options =
        &SolverOptions { num_threads: options.num_threads / team.portions(), ..options.clone() };
    let (anywhere, here): (Vec<_>, Vec<_>) =
        members.iter_mut().partition(|(problem, _)| problem.is_parallel());
    for (team, members) in [(&team, anywhere), (&Team::SOLO, here)] {
        dispatcher.deal(team, members.into_iter(), |members| {
            for (problem, outcome) in members {
                match solve_with_callback(problem, options, |_, _| {
                    Ok(CallbackReturnType::continuing(dispatcher.check_in(0)))
                }) {
                    Err(error @ Error::Interrupted(_)) => return Err(error),
                    result => *outcome = Some(result),
                }
                dispatcher.check_in(1);
            }
            Ok(())
        });
    }
    dispatcher.finish()?;
    Ok(members.into_iter().filter_map(|(_, outcome)| outcome).collect())
}
