//! Parameters that give the same curve: a width of either sign, a phase and that plus a turn, a
//! frequency and its alias.

use super::draws::Draws;
use std::f64::consts::{PI, TAU};

/// A relative gain that is more than the minimizer's accuracy.
const MARGIN: f64 = 1e-3;

/// An order among equal minima.
#[derive(Clone, Copy)]
pub(super) struct Preference<'a> {
    pub guess: Option<&'a [f64]>,
}

impl Preference<'_> {
    /// The less, the better. It is the distance from the guess, with each term relative, so that it has
    /// no units. Without a guess it is the number of negative values, and after that their size.
    pub fn penalty(&self, parameters: &[f64]) -> f64 {
        /// No logarithm of a float is as large.
        const NEGATIVE: f64 = 1e4;
        let size = |value: f64| value.abs().max(f64::MIN_POSITIVE);
        match self.guess {
            Some(guess) => {
                let apart = |(a, b): (&f64, &f64)| {
                    ((a - b) / if *b == 0.0 { 1.0 } else { *b }).powi(2).ln_1p()
                };
                parameters.iter().zip(guess).map(apart).sum()
            }
            None => parameters
                .iter()
                .map(|&value| NEGATIVE * f64::from(value < 0.0) + size(value).ln())
                .sum(),
        }
    }

    /// Whether the alias `new` is better. Without a guess it is if it is slower, whatever its phase.
    pub fn prefers_alias(&self, new: &[f64], old: &[f64], frequency: usize) -> bool {
        match self.guess {
            Some(_) => self.prefers(new, old),
            None => new[frequency].abs() < (1.0 - MARGIN) * old[frequency].abs(),
        }
    }

    /// Whether `new` is better.
    pub fn prefers(&self, new: &[f64], old: &[f64]) -> bool {
        self.penalty(new) < self.penalty(old) - MARGIN
    }
}

/// Points that may give the same curve as `parameters`, once the linear parameters are solved for. An
/// alias does so only after its phase is fitted again, and comes with the position of its frequency.
pub(super) fn twins_of(
    parameters: &[f64],
    drawn: &[usize],
    draws: &Draws,
) -> Vec<(Vec<f64>, Option<usize>)> {
    let mut twins = Vec::new();
    let mut push = |changes: &[(usize, f64)], is_exact: bool| {
        let mut twin = parameters.to_vec();
        changes.iter().for_each(|&(index, value)| twin[index] = value);
        let is_within = changes.iter().all(|&(index, value)| draws.clamped(index, value) == value);
        if is_within && twin != parameters {
            twins.push((twin, (!is_exact).then_some(changes[0].0)));
        }
    };
    for &index in drawn {
        let value = parameters[index];
        push(&[(index, -value)], true);
        for &other in drawn.iter().filter(|&&other| other != index) {
            push(&[(index, -value), (other, -parameters[other])], true);
            push(&[(index, -value), (other, PI - parameters[other])], true);
            if other > index {
                push(&[(index, parameters[other]), (other, value)], true);
            }
        }
        let phase = value.rem_euclid(TAU);
        for angle in [phase, phase - TAU, (value + PI).rem_euclid(TAU), value - PI, value + TAU] {
            push(&[(index, angle)], true);
        }
        // Even samples cannot tell frequencies apart that differ by a turn for each step.
        for period in draws.axes.iter().flat_map(|axis| [TAU / axis.spacing, 1.0 / axis.spacing]) {
            let alias = value - period * (value / period).round();
            if alias != value {
                push(&[(index, alias.abs())], false);
                push(&[(index, -alias.abs())], false);
            }
        }
    }
    twins
}
