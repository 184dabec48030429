//! Curves as one part of a global fit that runs in several processes.

use super::batch::fit_all;
use super::curve::{CurveModel, Curves};
use super::global::{GlobalObjective, Solution, totals_at};
use super::options::FitOptions;
use super::results::Fits;
use super::totals::Totals;
use crate::distributed::{Description, Part, PartLink};
use piazzi_base::error::Result;
use piazzi_base::threads::Team;

/// Fits curves as one part of a global fit. Its coordinator has one block, of the shared parameters.
pub fn fit_batch_as_part(
    model: &CurveModel,
    curves: &Curves,
    options: &FitOptions,
    link: &mut dyn PartLink,
) -> Result<Fits> {
    fit_all(model, curves, options, &|_| Ok(()), &mut |fit, x| minimize_as_part(fit, x, link))
}

fn minimize_as_part(
    fit: &mut GlobalObjective,
    x: &mut [f64],
    link: &mut dyn PartLink,
) -> Result<Solution> {
    let setup = fit.evaluator.setup;
    let is_bounded = fit.evaluator.bounds.iter().flatten().any(|bound| bound.is_finite());
    let description = Description { is_bounded, shared: vec![0], ..Description::default() };
    let num_private = x.len() - (setup.free.len() - setup.num_own());
    let team = Team::SOLO;
    let mut part = Part::join(fit, &team, link, description, x, num_private)?;
    let (outcome, flat) = part.minimize(&setup.options.solver, x)?;
    let own_totals = totals_at(part.local, x)?.encode();
    let len = own_totals.len();
    let mut totals = Totals::new(setup)?;
    part.finish(own_totals)?.chunks(len).try_for_each(|other| totals.add_encoded(other))?;
    Ok(Solution { outcome, flat, totals })
}
