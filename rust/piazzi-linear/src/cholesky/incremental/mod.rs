//! A Cholesky factorization that follows changes to its least-squares problem (Kaess et al., iSAM2, 2012).
//!
//! It is multifrontal. Each *clique* is a supernode of the elimination tree, and keeps the equations that
//! its subtree leaves for the unknowns above, its *separator*. A change to some terms alters only the cliques
//! of their unknowns and the ancestors of those. That top of the tree is dissolved, ordered anew and
//! eliminated again. The subtrees that hung from it take part through their kept equations alone.

mod eliminate;
mod front;
mod solve;

use front::Front;
use piazzi_base::error::Result;
use piazzi_base::slab::Slab;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// A block of unknowns.
struct FactorVariable {
    /// Its part of the solution.
    range: Range<usize>,
    /// The clique that eliminates it, unless that has been dissolved.
    clique: Option<u32>,
    /// Where it is in the order or the front that is being made.
    place: u32,
    /// The number of the back substitution that last changed it.
    changed_in: u64,
}

/// The rows `J x + r` of the problem that some variables have in common.
struct FactorTerm {
    variables: Vec<u32>,
    equations: Front,
}

#[derive(Default)]
struct Clique {
    parent: Option<u32>,
    children: Vec<u32>,
    /// Those that it eliminates, and then its separator.
    variables: Vec<u32>,
    num_own: usize,
    /// The place in the solution of each unknown of the front.
    unknowns: Vec<u32>,
    /// The terms that it is the first to need.
    terms: Vec<u32>,
    front: Front,
    /// The reciprocals of the diagonal of `L`.
    inverses: Vec<f64>,
    /// Whether its equations were singular without damping.
    is_damped: bool,
    /// Whether that holds for it or a descendant, whose damping then passes for a little information here.
    has_damping_below: bool,
    /// Whether the solution has yet to follow its elimination.
    is_new: bool,
}

impl Clique {
    fn separator(&self) -> &[u32] {
        &self.variables[self.num_own..]
    }
}

/// The factor and the solution of `min ½ Σ ‖J x + r‖²`. After an error it must be dropped.
#[derive(Default)]
pub struct IncrementalFactor {
    variables: Slab<FactorVariable>,
    terms: Slab<FactorTerm>,
    cliques: Slab<Clique>,
    solution: Vec<f64>,
    /// The diagonal of `JᵀJ`.
    squares: Vec<f64>,
    /// Unused ranges of both vectors, by their length.
    free_ranges: FxHashMap<usize, Vec<usize>>,
    /// What the dissolved top held. These lists may have repeats, and keys that are no longer in use.
    loose_variables: Vec<u32>,
    loose_terms: Vec<u32>,
    orphans: Vec<u32>,
    /// The cliques from which the next back substitution starts.
    new_roots: Vec<u32>,
    num_substitutions: u64,
    damped: Vec<u32>,
}

impl IncrementalFactor {
    /// The first damping of a singular clique, as a fraction of its columns' squared norms.
    pub const DAMPING: f64 = 1e-10;

    /// Adds `size` unknowns, which start at zero.
    pub fn add_variable(&mut self, size: usize) -> u32 {
        let start =
            self.free_ranges.get_mut(&size).and_then(Vec::pop).unwrap_or(self.solution.len());
        for vector in [&mut self.solution, &mut self.squares] {
            vector.resize(vector.len().max(start + size), 0.0);
            vector[start..start + size].fill(0.0);
        }
        let key = self.variables.insert(FactorVariable {
            range: start..start + size,
            clique: None,
            place: 0,
            changed_in: 0,
        });
        self.loose_variables.push(key);
        key
    }

    /// Removes a variable whose terms have been removed.
    pub fn remove_variable(&mut self, variable: u32) {
        let range = self.variables.remove(variable).range;
        self.free_ranges.entry(range.len()).or_default().push(range.start);
    }

    /// Adds a term from the columns of `[J -r]`, each of `height` values.
    pub fn add_term(&mut self, variables: Vec<u32>, columns: &[f64], height: usize) -> Result<u32> {
        let term = FactorTerm { variables, equations: Front::of_rows(columns, height)? };
        self.account_for(&term, 1.0);
        let key = self.terms.insert(term);
        self.loose_terms.push(key);
        Ok(key)
    }

    pub fn remove_term(&mut self, term: u32) {
        let term = self.terms.remove(term);
        self.account_for(&term, -1.0);
    }

    fn account_for(&mut self, term: &FactorTerm, sign: f64) {
        let mut column = 0;
        for &variable in &term.variables {
            self.dissolve_above(variable);
            for square in &mut self.squares[self.variables[variable].range.clone()] {
                *square = (*square + sign * term.equations.diagonal(column)).max(0.0);
                column += 1;
            }
        }
    }

    /// Dissolves the clique of a variable, and all its ancestors.
    fn dissolve_above(&mut self, variable: u32) {
        let mut next = self.variables[variable].clique;
        while let Some(key) = next {
            let clique = self.cliques.remove(key);
            for &own in &clique.variables[..clique.num_own] {
                self.variables[own].clique = None;
                self.loose_variables.push(own);
            }
            self.loose_terms.extend(clique.terms);
            for &child in &clique.children {
                if self.cliques.get(child).is_some() {
                    self.cliques[child].parent = None;
                    self.orphans.push(child);
                }
            }
            next = clique.parent;
        }
    }

    /// The variables that have been eliminated with damping since this was last asked.
    pub fn take_damped(&mut self) -> Vec<u32> {
        std::mem::take(&mut self.damped)
    }

    pub fn solution(&self, variable: u32) -> &[f64] {
        &self.solution[self.variables[variable].range.clone()]
    }

    /// Sets a variable to zero, as when all its terms are about to be replaced by ones about its solution.
    pub fn reset(&mut self, variable: u32) {
        self.solution[self.variables[variable].range.clone()].fill(0.0);
    }

    /// The squared norms of a variable's columns.
    pub fn squares(&self, variable: u32) -> &[f64] {
        &self.squares[self.variables[variable].range.clone()]
    }
}
