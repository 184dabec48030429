//! Orders and eliminates the dissolved top of the tree.

use super::{Clique, Front, IncrementalFactor};
use crate::cholesky::ordering::BlockGraph;
use crate::cholesky::tree::{Tree, inverse_of};
use crate::options::LinearSolverOrderingType;
use piazzi_base::error::{Error, Result};
use piazzi_base::lists::Lists;

/// A pivot below this fraction of its column's squared norm is rounding: its unknown is not determined.
const LEAST_PIVOT: f64 = 1e-14;

/// The distinct keys of a list that are still `wanted`.
fn distinct(mut keys: Vec<u32>, wanted: impl Fn(u32) -> bool) -> Vec<u32> {
    keys.sort_unstable();
    keys.dedup();
    keys.retain(|&key| wanted(key));
    keys
}

impl IncrementalFactor {
    /// Makes the factor whole again, and returns the number of variables that it eliminated. Those that are
    /// `recent` go last, after those `nearby`, so that the next changes to them dissolve little.
    pub fn refactorize(&mut self, recent: &[u32], nearby: &[u32]) -> Result<usize> {
        let variables = distinct(std::mem::take(&mut self.loose_variables), |key| {
            self.variables.get(key).is_some()
        });
        let terms =
            distinct(std::mem::take(&mut self.loose_terms), |key| self.terms.get(key).is_some());
        let orphans =
            distinct(std::mem::take(&mut self.orphans), |key| self.cliques.get(key).is_some());
        if variables.is_empty() {
            return Ok(0);
        }
        (0..).zip(&variables).for_each(|(place, &key)| self.variables[key].place = place);

        // Each term and each orphan's separator is dense.
        let mut elements = Lists::default();
        let place = |&key: &u32| self.variables[key].place;
        terms.iter().for_each(|&term| elements.push(self.terms[term].variables.iter().map(place)));
        orphans
            .iter()
            .for_each(|&orphan| elements.push(self.cliques[orphan].separator().iter().map(place)));
        let mut groups = vec![0; variables.len()];
        for (group, members) in [(1, nearby), (2, recent)] {
            for place in members.iter().filter_map(|key| variables.binary_search(key).ok()) {
                groups[place] = group;
            }
        }
        let sizes = variables.iter().map(|&key| self.variables[key].range.len()).collect();
        let graph = BlockGraph::of_cliques(sizes, &elements)?;
        let tree = Tree::analyze(&graph, &groups, LinearSolverOrderingType::Amd)?;

        let variable_at = |position: usize| variables[tree.order[position] as usize];
        let mut cliques = Vec::new();
        tree.for_supernodes(&graph, &groups, |own, below| {
            let members =
                own.clone().chain(below.iter().map(|&position| position as usize)).map(variable_at);
            let clique = Clique {
                variables: members.collect(),
                num_own: own.len(),
                is_new: true,
                ..Clique::default()
            };
            let key = self.cliques.insert(clique);
            own.for_each(|position| self.variables[variable_at(position)].clique = Some(key));
            cliques.push(key);
            Ok(())
        })?;

        // An element belongs to the clique that eliminates the first of its variables.
        let positions = inverse_of(&tree.order);
        for element in 0..elements.len() {
            let first = elements.of(element).iter().map(|&place| positions[place as usize]).min();
            let owner = first.and_then(|first| self.variables[variable_at(first as usize)].clique);
            match element.checked_sub(terms.len()) {
                Some(orphan) => self.attach(orphans[orphan], owner),
                None => owner
                    .into_iter()
                    .for_each(|owner| self.cliques[owner].terms.push(terms[element])),
            }
        }
        let mut scratch = FrontScratch::default();
        for key in cliques {
            let parent = self.cliques[key]
                .separator()
                .first()
                .and_then(|&first| self.variables[first].clique);
            self.attach(key, parent);
            self.eliminate(key, &mut scratch)?;
        }
        Ok(variables.len())
    }

    fn attach(&mut self, child: u32, parent: Option<u32>) {
        self.cliques[child].parent = parent;
        match parent {
            Some(parent) => self.cliques[parent].children.push(child),
            None => self.new_roots.push(child),
        }
    }

    /// The sum of a clique's terms and of what its children leave.
    fn assemble(
        &self,
        clique: &Clique,
        FrontScratch { places, run_ends }: &mut FrontScratch,
    ) -> Result<Front> {
        let mut front = Front::zeroed(clique.unknowns.len(), clique.inverses.len())?;
        let terms = clique
            .terms
            .iter()
            .map(|&term| (&self.terms[term].equations, &self.terms[term].variables[..]));
        let children = clique
            .children
            .iter()
            .map(|&child| (&self.cliques[child].front, self.cliques[child].separator()));
        for (equations, variables) in terms.chain(children) {
            places.clear();
            for variable in variables.iter().map(|&key| &self.variables[key]) {
                places.extend(variable.place..variable.place + variable.range.len() as u32);
            }
            front.extend_add(equations, places, run_ends);
        }
        Ok(front)
    }

    /// Factorizes a clique. If that is singular, its unknowns are damped toward where they are.
    fn eliminate(&mut self, key: u32, scratch: &mut FrontScratch) -> Result<()> {
        let mut clique = std::mem::take(&mut self.cliques[key]);
        for (member, &variable) in clique.variables.iter().enumerate() {
            let variable = &mut self.variables[variable];
            variable.place = clique.unknowns.len() as u32;
            clique.unknowns.extend(variable.range.start as u32..variable.range.end as u32);
            if member < clique.num_own {
                clique.inverses.resize(clique.unknowns.len(), 0.0);
            }
        }
        let square = |j: usize| self.squares[clique.unknowns[j] as usize];
        let mut damping = 0.0;
        loop {
            let mut front = self.assemble(&clique, scratch)?;
            for j in (0..clique.inverses.len()).filter(|_| damping > 0.0) {
                let weight = damping * if square(j) > 0.0 { square(j) } else { 1.0 };
                front.damp(j, weight, self.solution[clique.unknowns[j] as usize]);
            }
            let is_definite = front.eliminate(&mut clique.inverses);
            let is_determined =
                |(j, inverse): (usize, &f64)| LEAST_PIVOT * square(j) * inverse * inverse < 1.0;
            if is_definite && clique.inverses.iter().enumerate().all(is_determined) {
                clique.front = front;
                clique.is_damped = damping > 0.0;
                clique.has_damping_below = clique.is_damped
                    || clique.children.iter().any(|&child| self.cliques[child].has_damping_below);
                if clique.is_damped {
                    self.damped.extend(&clique.variables[..clique.num_own]);
                }
                self.cliques[key] = clique;
                return Ok(());
            }
            if damping > 1.0 {
                return Err(Error::Evaluation("the normal equations overflow".into()));
            }
            damping = Self::DAMPING.max(100.0 * damping);
        }
    }
}

#[derive(Default)]
struct FrontScratch {
    places: Vec<u32>,
    run_ends: Vec<usize>,
}
