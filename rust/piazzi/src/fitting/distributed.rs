//! Curves as one part of a global fit that runs in several processes.

use super::batch::fit_all;
use super::curve::{CurveModel, Curves};
use super::global::{GlobalFit, Solution};
use super::options::FitOptions;
use super::results::Fits;
use super::totals::Totals;
use crate::distributed::{Description, LocalObjective, Part, PartLink};
use piazzi_base::error::Result;
use piazzi_base::threads::Team;
use piazzi_linear::{Jacobian, Structure};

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
    fit: &mut GlobalFit,
    x: &mut [f64],
    link: &mut dyn PartLink,
) -> Result<Solution> {
    let setup = fit.setup;
    let is_bounded = fit.bounds.iter().flatten().any(|bound| bound.is_finite());
    let description = Description { is_bounded, shared: vec![0], ..Description::default() };
    let num_private = x.len() - (setup.free.len() - setup.num_own());
    let team = Team::SOLO;
    let mut part = Part::join(fit, &team, link, description, x, num_private)?;
    let (outcome, flat) = part.minimize(&setup.options.solver, x)?;
    let own_totals = part.local.totals_at(x)?.encode();
    let len = own_totals.len();
    let mut totals = Totals::new(setup)?;
    part.finish(own_totals)?.chunks(len).try_for_each(|other| totals.add_encoded(other))?;
    Ok(Solution { outcome, flat, totals })
}

impl LocalObjective for GlobalFit<'_, '_> {
    fn structure(&self) -> &Structure {
        &self.structure
    }

    fn with_jacobian<R>(&self, visit: impl FnOnce(Jacobian) -> R) -> R {
        visit(self.jacobian())
    }
}
