//! The solution and its covariance, from the tree of cliques.

use super::IncrementalFactor;
use piazzi_base::simd::simd;
use piazzi_base::vectors::{add_scaled, dot, dot_in};
use rustc_hash::FxHashMap;

/// The fraction of the tolerance that a new clique is held to. The latest unknowns are there, and matter most.
const NEW_CLIQUE_FRACTION: f64 = 1e-8;

// A variance's *inflation* is its ratio to the least that its column allows. Above these, it may come from nothing
// but damping or rounding.

/// With damping on the way to the root. A free gauge spreads that over many unknowns.
const INFLATION_BY_DAMPING: f64 = 1e-4 / IncrementalFactor::DAMPING;
/// With damping elsewhere, which changes such a variance by about a percent.
const INFLATION_BY_OTHER_DAMPING: f64 = 1e-2 / IncrementalFactor::DAMPING;
/// With none.
const INFLATION_BY_ROUNDING: f64 = 1e13;

impl IncrementalFactor {
    /// Brings the solution up to date from the top of the tree down. Lists the variables that `changed`, and
    /// returns how much that lowered the sum of squares.
    ///
    /// That sum is a constant plus `Σ ‖y - Lᵀx‖²` over the cliques. A clique whose part is below `tolerance`
    /// is left as it is, and so is a subtree whose separator has not changed.
    pub fn back_substitute(&mut self, tolerance: f64, changed: &mut Vec<u32>) -> f64 {
        self.num_substitutions += 1;
        let Self { cliques, variables, solution, num_substitutions, .. } = self;
        let mut pending = std::mem::take(&mut self.new_roots);
        let mut before = Vec::new();
        let mut change = Vec::new();
        let mut decrease = 0.0;
        simd!(|isa| while let Some(key) = pending.pop() {
            let clique = &mut cliques[key];
            let is_new = std::mem::take(&mut clique.is_new);
            if !is_new
                && !clique
                    .separator()
                    .iter()
                    .any(|&above| variables[above].changed_in == *num_substitutions)
            {
                continue;
            }
            pending.extend(&clique.children);
            // With -1 for the right side, the product with a column is an entry of Lᵀx - y.
            before.clear();
            before.extend(clique.unknowns.iter().map(|&unknown| solution[unknown as usize]));
            before.push(-1.0);
            change.clear();
            for j in 0..clique.inverses.len() {
                change.push(-dot_in(isa, clique.front.column(j), &before[j..]));
            }
            let excess = dot_in(isa, &change, &change);
            if excess <= tolerance * if is_new { NEW_CLIQUE_FRACTION } else { 1.0 } {
                continue;
            }
            decrease += excess;
            for j in (0..change.len()).rev() {
                let later =
                    dot_in(isa, &clique.front.column(j)[1..change.len() - j], &change[j + 1..]);
                change[j] = (change[j] - later) * clique.inverses[j];
                solution[clique.unknowns[j] as usize] += change[j];
            }
            for &own in &clique.variables[..clique.num_own] {
                variables[own].changed_in = *num_substitutions;
                changed.push(own);
            }
        });
        decrease
    }

    /// The row-major covariance of a variable, or the coordinates of it that are not determined.
    ///
    /// With `E` its columns of the identity, that is `ZᵀZ` for `L Z = E`, and `Z` is zero except in the
    /// cliques from its own to the root.
    pub fn covariance(&self, variable: u32) -> Result<Vec<f64>, Vec<usize>> {
        let range = self.variables[variable].range.clone();
        let path =
            std::iter::successors(self.variables[variable].clique, |&key| self.cliques[key].parent);
        let forward = |unknown: usize| {
            let mut right_side = FxHashMap::from_iter([(unknown as u32, 1.0)]);
            let mut solved = Vec::new();
            for clique in path.clone().map(|key| &self.cliques[key]) {
                let mut local: Vec<f64> = clique
                    .unknowns
                    .iter()
                    .map(|key| right_side.remove(key).unwrap_or(0.0))
                    .collect();
                for (j, inverse) in clique.inverses.iter().enumerate() {
                    let value = local[j] * inverse;
                    add_scaled(&mut local[j + 1..], -value, &clique.front.column(j)[1..]);
                    solved.push(value);
                }
                right_side
                    .extend(clique.unknowns.iter().copied().zip(local).skip(clique.inverses.len()));
            }
            solved
        };
        let columns: Vec<Vec<f64>> = range.clone().map(forward).collect();
        let covariance: Vec<f64> =
            columns.iter().flat_map(|a| columns.iter().map(|b| dot(a, b))).collect();

        let limit = |key: u32| match &self.cliques[key] {
            clique if clique.is_damped => INFLATION_BY_DAMPING,
            clique if clique.has_damping_below => INFLATION_BY_OTHER_DAMPING,
            _ => INFLATION_BY_ROUNDING,
        };
        let limit = path.clone().map(limit).fold(f64::INFINITY, f64::min);
        let is_undetermined = |&k: &usize| {
            let square = self.squares[range.start + k];
            square == 0.0 || covariance[k * range.len() + k] * square > limit
        };
        let undetermined: Vec<usize> = (0..range.len()).filter(is_undetermined).collect();
        if undetermined.is_empty() { Ok(covariance) } else { Err(undetermined) }
    }
}
