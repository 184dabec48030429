//! The options and the results of a search.

/// How to search for minima.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SearchOptions {
    /// How many starts to minimize from. The default is to go on until the lowest minimum has been
    /// found often enough.
    pub num_starts: Option<usize>,
    /// The same seed gives the same result, for a curve alone and in a batch.
    pub seed: u64,
    /// Whether the curve's start is a guess. It is then one of the starts, and of equal minima the
    /// nearest to it comes first. Otherwise the one with the fewest negative values does.
    pub start_is_guess: bool,
}

/// A local minimum of a fit's cost.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LocalMinimum {
    /// All parameters, also the fixed ones.
    pub parameters: Vec<f64>,
    /// The cost there.
    pub cost: f64,
    /// How many starts led to it.
    pub count: usize,
}

/// Costs within this fraction are equal. The minimizer gets some thousand times closer.
const EQUAL_COST: f64 = 1e-7;
/// Parameters within this fraction are equal.
const EQUAL_PARAMETERS: f64 = 1e-3;

pub(super) fn are_near(first: &[f64], second: &[f64]) -> bool {
    first.iter().zip(second).all(|(a, b)| (a - b).abs() <= EQUAL_PARAMETERS * a.abs().max(b.abs()))
}

/// The minima so far, lowest first.
pub(super) struct Minima {
    pub list: Vec<LocalMinimum>,
    /// A cost that is only the rounding of the data.
    pub rounding: f64,
}

impl Minima {
    pub fn are_equal(&self, a: f64, b: f64) -> bool {
        (a - b).abs() <= EQUAL_COST * a.min(b) + self.rounding
    }

    /// Those with the lowest cost.
    pub fn lowest(&self) -> &[LocalMinimum] {
        &self.list[..self.list.partition_point(|each| self.are_equal(each.cost, self.list[0].cost))]
    }

    /// Counts it with an equal one, or adds it.
    pub fn add(&mut self, new: LocalMinimum) {
        let is_same = |known: &LocalMinimum| {
            self.are_equal(known.cost, new.cost) && are_near(&known.parameters, &new.parameters)
        };
        match self.list.iter().position(is_same) {
            Some(place) => self.list[place].count += new.count,
            None => self.list.insert(self.list.partition_point(|each| each.cost <= new.cost), new),
        }
    }
}
