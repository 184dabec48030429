//! The search on one curve, in rounds of a few starts.

use super::draws::{DECADES, Draws};
use super::minima::{LocalMinimum, Minima, SearchOptions, are_near};
use super::screen::{Screen, linear_parameters, unless_refused};
use super::twins::{Preference, twins_of};
use crate::fitting::curve::Curves;
use crate::fitting::fit::FitWorker;
use crate::fitting::fitter::Fitter;
use crate::fitting::loading::Setup;
use crate::fitting::options::{FitOptions, Statistic};
use crate::minimize::{IterationSummary, Stop, TerminationType};
use piazzi_base::error::Result;
use piazzi_base::memory::zeroed_vec;
use piazzi_base::sorting::{rank_of, sort_by_rank};

/// For each parameter that is drawn: the starts that are screened for one that is kept, and then the
/// single changes that are tried on that.
const DRAWS: usize = 12;
const CHANGES: usize = 24;
/// The starts of a round: independent ones, and variations of the lowest minimum.
const FRESH_STARTS: usize = 2;
const VARIATIONS: usize = 2;
/// The search ends once the lowest minimum leaves only noise, has been found this often, and has stood
/// for some rounds. While it leaves a pattern, it must be found far more often.
const ENOUGH_FINDS: usize = 3;
const FINDS_DESPITE_PATTERN: usize = 40;
const MIN_ROUNDS: usize = 4;
const MAX_ROUNDS: usize = 60;
/// A start that is still above the lowest minimum after so many iterations is given up.
const PATIENCE: usize = 60;
/// One that is below it gets this many. Its minimum is refined at the end.
const LONG_PATIENCE: usize = 400;
/// The most minima that are reported.
const MAX_MINIMA: usize = 20;

#[derive(Clone)]
struct ScreenedStart {
    parameters: Vec<f64>,
    cost: f64,
}

pub(super) struct Explorer<'a, 'b> {
    setup: &'a Setup<'a>,
    curve: Curves<'a>,
    worker: &'b mut FitWorker,
    screen: Screen<'b>,
    draws: Draws<'a>,
    /// The free parameters that do not enter linearly.
    drawn: Vec<usize>,
    minima: Minima,
    preference: Preference<'a>,
    starts_left: usize,
    may_go_on: &'b dyn Fn() -> bool,
}

impl Explorer<'_, '_> {
    pub fn run(
        setup: &Setup,
        worker: &mut FitWorker,
        curve: Curves,
        search: &SearchOptions,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<Vec<LocalMinimum>> {
        worker.workspace.start.load(setup, &curve)?;
        let start = worker.workspace.start.parameters.clone();
        let curve = Curves { start: &start, ..curve };
        let guess = search.start_is_guess.then_some(curve.start);
        let mut draws = Draws::new(&curve, search.seed, guess)?;

        let plain_curve = Curves { sigma_x: &[], ..curve };
        let mut plain =
            FitOptions { statistic: Statistic::Gaussian, loss: None, ..setup.options.clone() };
        let linear = linear_parameters(
            &Setup::new(setup.model, &plain_curve, &plain)?,
            plain_curve,
            &mut draws,
        )?;
        let drawn: Vec<usize> =
            setup.free.iter().copied().filter(|k| !linear.contains(k)).collect();
        plain.fixed.extend(&drawn);
        let plain_setup = Setup::new(setup.model, &plain_curve, &plain)?;

        let mut explorer = Explorer {
            setup,
            curve,
            worker,
            screen: Screen::new(&plain_setup, plain_curve)?,
            draws,
            drawn,
            minima: Minima { list: Vec::new(), rounding: rounding_of(&curve, setup.options) },
            preference: Preference { guess },
            starts_left: search.num_starts.unwrap_or(usize::MAX),
            may_go_on,
        };
        if let Some(guess) = guess {
            explorer.start_from(guess.to_vec())?;
        }
        explorer.explore(search.num_starts.is_none())?;
        explorer.conclude()
    }

    fn explore(&mut self, may_stop: bool) -> Result<()> {
        let mut lowest = f64::INFINITY;
        let mut rounds_unbeaten = 0;
        for round in 1.. {
            let is_lost =
                round > 1 && (self.minima.list.is_empty() || !self.leaves_only_noise()?);
            for place in 0..FRESH_STARTS + VARIATIONS {
                if self.starts_left == 0 || !(self.may_go_on)() {
                    return Ok(());
                }
                let parent = self.minima.list.first().filter(|_| place >= FRESH_STARTS);
                let start = match parent.map(|parent| parent.parameters.clone()) {
                    Some(parent) if !self.drawn.is_empty() => self.variation(&parent)?,
                    _ => self.fresh_start(is_lost && place == 0)?,
                };
                self.start_from(start.parameters)?;
            }
            let now = self.minima.list.first().map_or(f64::INFINITY, |best| best.cost);
            rounds_unbeaten =
                if self.minima.are_equal(now, lowest) { rounds_unbeaten + 1 } else { 0 };
            lowest = now;
            if may_stop && (round >= MAX_ROUNDS || self.has_found_enough(rounds_unbeaten)?) {
                break;
            }
        }
        Ok(())
    }

    fn has_found_enough(&mut self, rounds_unbeaten: usize) -> Result<bool> {
        let finds: usize = self.minima.lowest().iter().map(|minimum| minimum.count).sum();
        if finds < ENOUGH_FINDS || rounds_unbeaten + 1 < MIN_ROUNDS {
            return Ok(false);
        }
        Ok(self.drawn.is_empty() || finds >= FINDS_DESPITE_PATTERN || self.leaves_only_noise()?)
    }

    /// Whether neighbouring residuals at the lowest minimum are no more alike than by chance. The
    /// statistic of Durbin and Watson is then 2, with a standard deviation of `2 / √m`.
    fn leaves_only_noise(&mut self) -> Result<bool> {
        let best = self.minima.list[0].clone();
        let curve = self.curve;
        let m = curve.num_samples;
        let residuals = self.residuals_at(&best.parameters)?;
        let mut order: Vec<usize> =
            (0..m).filter(|&sample| residuals[sample].is_finite()).collect();
        if curve.x.len() == m {
            sort_by_rank(&mut order, |&sample| rank_of(curve.x[sample]));
        }
        let changes: f64 =
            order.windows(2).map(|pair| (residuals[pair[1]] - residuals[pair[0]]).powi(2)).sum();
        let squares: f64 = order.iter().map(|&sample| residuals[sample].powi(2)).sum();
        let deviation = 2.0 / (order.len() as f64).sqrt();
        Ok(best.cost <= self.minima.rounding
            || changes >= (2.0 - 2.0 * deviation).max(1.5) * squares)
    }

    fn residuals_at(&mut self, parameters: &[f64]) -> Result<Vec<f64>> {
        let mut residuals = zeroed_vec(self.curve.num_samples, "the search for starts")?;
        let curve = Curves { start: parameters, ..self.curve };
        unless_refused(self.worker.residuals(self.setup, curve, &mut residuals))?;
        Ok(residuals)
    }

    /// How much of the cost may be rounding. If the last digits of the parameters move the residuals `r`
    /// by `d`, the cost moves by at most `|r| |d|`, to first order.
    fn blur_of(&mut self, minimum: &LocalMinimum) -> Result<f64> {
        let mut neighbour = minimum.parameters.clone();
        for &index in &self.drawn {
            neighbour[index] = self.draws.clamped(index, neighbour[index].next_up());
        }
        let here = self.residuals_at(&minimum.parameters)?;
        let there = self.residuals_at(&neighbour)?;
        let moves = here.iter().zip(there).map(|(a, b)| (a - b).powi(2));
        let moved: f64 = moves.filter(|square| square.is_finite()).sum();
        Ok((2.0 * minimum.cost * moved).sqrt())
    }

    /// The best of `count` candidates that `change` makes from `base`.
    fn best_of(
        &mut self,
        count: usize,
        base: &[f64],
        change: impl Fn(&mut Self, &mut [f64]),
    ) -> Result<ScreenedStart> {
        let mut best = ScreenedStart { parameters: base.to_vec(), cost: f64::INFINITY };
        let mut trial = base.to_vec();
        for _ in 0..count {
            trial.copy_from_slice(base);
            change(self, &mut trial);
            let cost = self.screen.complete(&mut trial, &self.draws)?;
            if cost < best.cost {
                best.parameters.copy_from_slice(&trial);
                best.cost = cost;
            }
        }
        Ok(best)
    }

    fn any_drawn(&mut self) -> usize {
        self.drawn[self.draws.random.usize(..self.drawn.len())]
    }

    /// Gives one parameter a new value: any, one near its own, or one near another's, as the widths of
    /// two peaks are.
    fn change_one(&mut self, parameters: &mut [f64], index: usize) {
        let value = match self.draws.random.u8(..6) {
            0 => parameters[index] * self.draws.factor(2.0),
            1 => parameters[self.any_drawn()] * self.draws.factor(3.0),
            _ => self.draws.value(index),
        };
        parameters[index] = self.draws.clamped(index, value);
    }

    /// Keeps those of `count` single changes to the parameters `among` that lower the cost.
    fn improve(
        &mut self,
        mut best: ScreenedStart,
        among: &[usize],
        count: usize,
    ) -> Result<ScreenedStart> {
        for step in 0..count {
            let index = among[step % among.len()];
            let trial =
                self.best_of(1, &best.parameters, |this, trial| this.change_one(trial, index))?;
            best = if trial.cost < best.cost { trial } else { best };
        }
        Ok(best)
    }

    /// With `is_wide`, one parameter is also tried at every magnitude.
    fn fresh_start(&mut self, is_wide: bool) -> Result<ScreenedStart> {
        let drawn = self.drawn.clone();
        let draw_all = |this: &mut Self, trial: &mut [f64]| {
            drawn.iter().for_each(|&index| trial[index] = this.draws.value(index));
        };
        let mut best = self.best_of((DRAWS * drawn.len()).max(1), self.curve.start, draw_all)?;
        if is_wide && !drawn.is_empty() {
            let index = self.any_drawn();
            let rescale =
                |this: &mut Self, trial: &mut [f64]| trial[index] = this.draws.any_magnitude(index);
            let wide = self.best_of(2 * DECADES as usize, &best.parameters, rescale)?;
            best = if wide.cost < best.cost { wide } else { best };
        }
        self.improve(best, &drawn, CHANGES * drawn.len())
    }

    /// A minimum with two neighbouring parameters found anew, which moves one term of a sum elsewhere.
    fn variation(&mut self, parent: &[f64]) -> Result<ScreenedStart> {
        let first = self.draws.random.usize(..self.drawn.len());
        let pair = [first, (first + 1) % self.drawn.len()].map(|place| self.drawn[place]);
        let change_pair = |this: &mut Self, trial: &mut [f64]| {
            trial[pair[0]] = this.draws.value(pair[0]);
            this.change_one(trial, pair[1]);
        };
        let best = self.best_of(2 * DRAWS, parent, change_pair)?;
        self.improve(best, &pair, 2 * CHANGES)
    }

    fn start_from(&mut self, mut start: Vec<f64>) -> Result<()> {
        self.starts_left -= 1;
        let mut found = self.minimize(&start, LONG_PATIENCE)?;
        if found.is_none() && self.setup.options.statistic == Statistic::Poisson {
            // The linear solve knows nothing of means that must be positive.
            let linear = self.setup.free.iter().filter(|index| !self.drawn.contains(index));
            linear.for_each(|&index| start[index] = self.draws.clamped(index, start[index].abs()));
            found = self.minimize(&start, LONG_PATIENCE)?;
        }
        let Some(mut minimum) = found else { return Ok(()) };
        // A phase of 1e13 has so few digits left that their rounding fits the noise, and so beats the
        // same curve with a phase of 1.
        let blur = self.blur_of(&minimum)?;
        if !self.minima.are_equal(minimum.cost, minimum.cost + blur) {
            minimum = self.preferred_twin(minimum, blur)?;
        }
        self.minima.add(minimum);
        Ok(())
    }

    /// Where the minimizer converges from `start`, or where it stops if that is the lowest point so far.
    fn minimize(&mut self, start: &[f64], max_iterations: usize) -> Result<Option<LocalMinimum>> {
        let setup = self.setup;
        let FitWorker { workspace, loader, minimizer, .. } = &mut *self.worker;
        let lowest = self.minima.list.first().map_or(f64::INFINITY, |best| best.cost);
        let may_go_on = self.may_go_on;
        let mut observer = |iteration: &IterationSummary| {
            let limit = if iteration.cost > lowest { PATIENCE } else { max_iterations };
            let is_stopped = iteration.iteration % PATIENCE == PATIENCE - 1 && !may_go_on();
            Ok((iteration.iteration >= limit || is_stopped).then_some(Stop::UserAbort))
        };
        workspace.start.load(setup, &Curves { start, ..self.curve })?;
        let mut parameters = workspace.start.parameters.clone();
        let mut x: Vec<f64> = setup.free.iter().map(|&index| parameters[index]).collect();
        let samples = loader.load(setup, self.curve)?;
        let outcome =
            Fitter::new(setup, workspace, &samples, &mut observer).minimize(minimizer, &mut x);
        setup.free.iter().zip(x).for_each(|(&index, value)| parameters[index] = value);
        let outcome = unless_refused(outcome)?.filter(|outcome| {
            outcome.cost < lowest || outcome.stop.termination_type() == TerminationType::Convergence
        });
        Ok(outcome.map(|outcome| LocalMinimum { parameters, cost: outcome.cost, count: 1 }))
    }

    /// The most preferable parameters that give the same curve as `minimum`, whose cost is known to `blur`.
    fn preferred_twin(&mut self, mut minimum: LocalMinimum, blur: f64) -> Result<LocalMinimum> {
        let preference = self.preference;
        // Each parameter may need a step of its own.
        for _ in 0..2 * self.drawn.len() {
            let own_cost = self.screen.complete(&mut minimum.parameters.clone(), &self.draws)?;
            let mut better = None;
            for (mut twin, frequency) in twins_of(&minimum.parameters, &self.drawn, &self.draws) {
                let cost = self.screen.complete(&mut twin, &self.draws)?;
                let is_promising =
                    cost <= 2.0 * own_cost && preference.prefers(&twin, &minimum.parameters);
                if frequency.is_none() && !is_promising {
                    continue;
                }
                better = self.minimize(&twin, PATIENCE)?.filter(|found| {
                    let is_blurred = (found.cost - minimum.cost).abs() <= blur;
                    let (new, old) = (&found.parameters, &minimum.parameters);
                    (is_blurred || self.minima.are_equal(found.cost, minimum.cost))
                        && match frequency {
                            Some(frequency) => preference.prefers_alias(new, old, frequency),
                            None => preference.prefers(new, old),
                        }
                });
                if better.is_some() {
                    break;
                }
            }
            let Some(better) = better else { break };
            minimum = LocalMinimum { count: minimum.count, ..better };
        }
        Ok(minimum)
    }

    /// The sizes of the linear parameters, in order.
    fn amplitudes(&self, minimum: &LocalMinimum) -> Vec<f64> {
        let linear = self.setup.free.iter().filter(|index| !self.drawn.contains(index));
        let mut sizes: Vec<f64> = linear.map(|&index| minimum.parameters[index].abs()).collect();
        sort_by_rank(&mut sizes, |&size| rank_of(size));
        sizes
    }

    fn conclude(mut self) -> Result<Vec<LocalMinimum>> {
        let preference = self.preference;
        let Some(best) = self.minima.list.first().cloned() else { return Ok(Vec::new()) };
        // It may have been stopped on its way down, and others with it.
        if let Some(refined) = self.minimize(&best.parameters, usize::MAX)? {
            self.minima.list[0] = LocalMinimum { count: best.count, ..refined };
        }
        let num_lowest = self.minima.lowest().len();
        let found = self.minima.list.clone();
        let mut twins = Vec::new();
        for minimum in found.iter().take(num_lowest.min(MAX_MINIMA)) {
            let twin = self.preferred_twin(minimum.clone(), 0.0)?;
            if are_near(&self.amplitudes(&twin), &self.amplitudes(minimum)) {
                twins.push(twin);
            } else {
                // The same curve from other amplitudes is another reading of the data.
                twins.extend([LocalMinimum { count: 0, ..twin }, minimum.clone()]);
            }
        }
        self.minima.list.clear();
        twins.into_iter().for_each(|minimum| self.minima.add(minimum));
        let mut list = std::mem::take(&mut self.minima.list);
        sort_by_rank(&mut list, |minimum| rank_of(preference.penalty(&minimum.parameters)));
        // Above the lowest cost, one minimum stands for all that are equal to it.
        let num_first = list.len();
        for minimum in found.into_iter().skip(num_lowest) {
            match list[num_first..]
                .last_mut()
                .filter(|last| self.minima.are_equal(last.cost, minimum.cost))
            {
                Some(last) => last.count += minimum.count,
                None => list.push(minimum),
            }
        }
        list.truncate(MAX_MINIMA);
        Ok(list)
    }
}

/// The cost of residuals that are some thousand roundings of the observations.
fn rounding_of(curve: &Curves, options: &FitOptions) -> f64 {
    const RESOLUTION: f64 = 1e-12;
    let m = curve.num_samples;
    let variance =
        |sample: usize| match (curve.sigma.get(sample), curve.covariance.get(sample * (m + 1))) {
            (Some(sigma), _) => sigma * sigma,
            (_, Some(&variance)) => variance,
            // A deviance is a difference, and so has the rounding of the count itself.
            _ if options.statistic == Statistic::Poisson => RESOLUTION * curve.y[sample],
            _ => 1.0,
        };
    let squares = (0..m).map(|sample| (RESOLUTION * curve.y[sample]).powi(2) / variance(sample));
    squares.filter(|square| square.is_finite()).sum()
}
