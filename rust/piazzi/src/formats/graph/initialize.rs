//! A start for a pose graph from its measurements alone: chordal initialization (Martinec and Pajdla,
//! 2007; Carlone et al., 2015).
//!
//! If rotation matrices may be any matrices, every measurement is linear: an edge says `Rⱼ = Rᵢ Z` and
//! `tⱼ = tᵢ + Rᵢ z`. Each row of `[R t]` is then a least-squares problem of its own, with no local minima.
//! The solutions are projected onto rotations, and with those held, the true cost is linear in the positions.

use super::{Kind, Measurements, PoseGraph, Vertex};
use crate::formats::recipe::{Recipe, RecipeTable, Subspace, Term};
use crate::minimize::{LoggingType, SolverOptions};
use crate::modelling::Cost;
use crate::problem::{Problem, solve};
use nalgebra::{DMatrix, DVector};
use piazzi_base::error::{Error, Result};
use piazzi_expr::Expr;
use std::collections::BTreeMap;

/// Solves a linear problem, which takes one undamped step, and returns its cost.
fn solve_linear(problem: &mut Problem) -> Result<f64> {
    let defaults = SolverOptions::default();
    let options = SolverOptions {
        initial_trust_region_radius: defaults.max_trust_region_radius,
        logging_type: LoggingType::Silent,
        ..defaults
    };
    let summary = solve(problem, &options)?;
    if !summary.is_solution_usable() {
        return Err(Error::Evaluation(format!(
            "the graph cannot be initialized. {}",
            summary.message
        )));
    }
    Ok(summary.final_cost)
}

/// The rotation nearest to a matrix in the Frobenius norm.
fn nearest_rotation(matrix: DMatrix<f64>) -> Option<DMatrix<f64>> {
    let size = matrix.amax();
    let svd = (size.is_normal().then(|| matrix / size)?).try_svd(true, true, f64::EPSILON, 1000)?;
    let mut u = svd.u?;
    let v_t = svd.v_t?;
    if (&u * &v_t).determinant() < 0.0 {
        u.column_mut(u.ncols() - 1).neg_mut();
    }
    Some(u * v_t)
}

impl Measurements<'_> {
    /// The root of one weight for the error's `coordinates`, as of their mean variance.
    fn weight(&self, index: usize, coordinates: std::ops::Range<usize>) -> f64 {
        let n = self.space.error_size(self.kind);
        let count = coordinates.len() as f64;
        let variance: f64 =
            coordinates.map(|k| self.information(index)[k * n + k].max(0.0).recip()).sum();
        (count / variance).sqrt()
    }

    /// The rows of `[Z z]` without offsets, and then the roots of the weights on `Z` and on `z`.
    fn linear_data(&self, index: usize) -> Vec<f64> {
        let d = self.space.dimension();
        let measured = self.without_offsets(index);
        let mut data = vec![0.0; d * d + d + 2];
        if self.kind.measured() == Vertex::Pose {
            data[..d * d].copy_from_slice(&self.space.rotation(&measured));
            // A turn by θ changes the matrix by √2 θ, and a quaternion's vector part by θ / 2.
            let per_error = if d == 2 { 2f64.sqrt() } else { 8f64.sqrt() };
            data[d * d + d] = self.weight(index, d..self.space.error_size(self.kind)) / per_error;
        }
        data[d * d..][..d].copy_from_slice(&measured[..d]);
        data[d * d + d + 1] = self.weight(index, 0..d);
        data
    }
}

/// The error of one row of `[R t]`, or of `R` alone if a pose's block has only `d` values. A landmark's block
/// is one coordinate. A prior's first pose is the same row of the identity, which follows in its data.
fn linear_cost(kind: Kind, d: usize, width: usize) -> Result<Cost> {
    let sizes: Vec<usize> =
        kind.ends().iter().map(|&end| if end == Vertex::Pose { width } else { 1 }).collect();
    let size = d * d + d + 2;
    Cost::autodiff(&sizes, size + if sizes.len() == 1 { width } else { 0 }, |blocks, data| {
        let first = if blocks.len() == 1 { &data[size..] } else { blocks[0] };
        let second = blocks[blocks.len() - 1];
        let times = |start: usize, stride: usize| {
            (0..d).map(|i| first[i] * data[start + i * stride]).sum::<Expr>()
        };
        let mut residuals = Vec::new();
        if kind.measured() == Vertex::Pose {
            residuals.extend((0..d).map(|j| data[size - 2] * (second[j] - times(j, d))));
        }
        if width > d {
            residuals
                .push(data[size - 1] * (second[second.len() - 1] - first[d] - times(d * d, 1)));
        }
        Ok(residuals)
    })
}

impl PoseGraph {
    /// Replaces the poses and landmarks by an estimate from the measurements alone, from which a solve
    /// usually reaches the global minimum. The [anchors](Self::anchors) stay where they are.
    ///
    /// It takes every measurement for true, so it is no start for a graph with outliers.
    pub fn initialize(&mut self) -> Result<()> {
        self.validate()?;
        let (mut best, lowest) = self.relaxed(false)?;
        // Translations make the relaxed rotations shrink, but only they tell what landmarks say of those.
        if !self.landmark_edges.first.is_empty() {
            let (joint, cost) = self.relaxed(true)?;
            best = if cost < lowest { joint } else { best };
        }
        *self = best;
        Ok(())
    }

    /// The graph at the solution of one relaxation, and its cost.
    fn relaxed(&self, with_translations: bool) -> Result<(Self, f64)> {
        let mut graph = self.clone();
        let fixed_poses: Vec<usize> =
            self.fixed().into_iter().filter(|&vertex| vertex < self.pose_ids.len()).collect();
        let mut parts = vec![None; self.num_vertices()];
        let mut held = fixed_poses.clone();
        for (vertex, arrival) in self.walk(&[&fixed_poses[..], &self.pose_priors.rows].concat()) {
            parts[vertex] = arrival.map_or(Some(vertex), |arrival| parts[arrival.from]);
            held.extend(arrival.is_none().then_some(vertex));
        }
        graph.solve_rotations(&held, with_translations)?;
        if self.anchors()? != held {
            graph.align(&parts, &held)?;
        }
        let cost = graph.solve_positions()?;
        Ok((graph, cost))
    }

    fn solve_rotations(&mut self, held: &[usize], with_translations: bool) -> Result<()> {
        let space = self.space();
        let d = space.dimension();
        let width = d + usize::from(with_translations);
        let row_of = |pose: &[f64], k: usize| {
            [&space.rotation(pose)[k * d..][..d], &pose[k..=k]].concat()[..width].to_vec()
        };
        let kinds = [Kind::Edge, Kind::PosePrior, Kind::LandmarkEdge];
        let mut solutions = Vec::new();
        for k in 0..d {
            let poses: Vec<f64> =
                self.poses.chunks(self.pose_size()).flat_map(|pose| row_of(pose, k)).collect();
            let landmarks: Vec<f64> = self.landmarks.iter().skip(k).step_by(d).copied().collect();
            let mut recipe = Recipe {
                tables: vec![
                    RecipeTable {
                        constant: held.to_vec(),
                        ..RecipeTable::new("poses", &poses, width)
                    },
                    RecipeTable::new("landmarks", &landmarks, 1),
                ],
                terms: Vec::new(),
            };
            for &kind in &kinds[..2 + usize::from(with_translations)] {
                let all = self.measurements(kind);
                let mut data =
                    vec![(0..all.len()).flat_map(|index| all.linear_data(index)).collect()];
                data.extend(
                    (kind == Kind::PosePrior)
                        .then(|| row_of(&space.identity(), k).repeat(all.len()).into()),
                );
                let blocks =
                    all.ends().map(|(vertex, rows)| (vertex as usize, rows.into())).collect();
                recipe.terms.extend((all.len() > 0).then_some(Term {
                    cost: linear_cost(kind, d, width)?,
                    blocks,
                    data,
                }));
            }
            let (mut problem, blocks) = recipe.build(None)?;
            solve_linear(&mut problem)?;
            solutions.push((problem, blocks));
        }
        let mut is_held = vec![false; self.pose_ids.len()];
        held.iter().for_each(|&row| is_held[row] = true);
        for row in (0..is_held.len()).filter(|&row| !is_held[row]) {
            let rows = solutions
                .iter()
                .map(|(problem, blocks)| problem.values(blocks[row]))
                .collect::<Result<Vec<_>>>()?;
            if let Some(rotation) = nearest_rotation(DMatrix::from_fn(d, d, |i, j| rows[i][j])) {
                space.set_rotation(self.vertex_mut(row), rotation.transpose().as_slice());
            }
        }
        Ok(())
    }

    /// Minimizes over the positions alone, and returns the cost.
    fn solve_positions(&mut self) -> Result<f64> {
        let mut recipe = self.recipe()?;
        let size = self.pose_size();
        let positions =
            Subspace { size, held: (self.space().dimension()..size).collect(), rotation: None };
        recipe.tables[0].subspaces = vec![(positions, recipe.tables[0].rows())];
        let (mut problem, blocks) = recipe.build(None)?;
        let cost = solve_linear(&mut problem)?;
        self.update(&problem, &blocks)?;
        Ok(cost)
    }

    /// Turns each part that has no absolute rotation to face the positions that are known in it (Kabsch, 1976).
    /// `parts` gives each vertex of such a part the pose that was `held` in it.
    fn align(&mut self, parts: &[Option<usize>], held: &[usize]) -> Result<()> {
        let space = self.space();
        let d = space.dimension();
        let mut local = Self {
            position_priors: Default::default(),
            landmark_priors: Default::default(),
            fixed_ids: held.iter().map(|&row| self.pose_ids[row]).collect(),
            ..self.clone()
        };
        local.solve_positions()?;

        let mut known: Vec<(usize, &[f64])> =
            self.fixed().into_iter().map(|vertex| (vertex, self.vertex(vertex))).collect();
        for all in [Kind::PositionPrior, Kind::LandmarkPrior].map(|kind| self.measurements(kind)) {
            known.extend(
                (0..all.len())
                    .map(|i| (self.number(all.kind.ends()[0], all.rows[0][i]), all.value(i))),
            );
        }
        let mut pairs = BTreeMap::<usize, [Vec<DVector<f64>>; 2]>::new();
        for (vertex, position) in known {
            if let Some(part) = parts[vertex] {
                let [found, wanted] = pairs.entry(part).or_default();
                found.push(DVector::from_row_slice(&local.vertex(vertex)[..d]));
                wanted.push(DVector::from_row_slice(&position[..d]));
            }
        }
        let mut turns = BTreeMap::new();
        for (part, points) in pairs {
            let [found, wanted] = points.map(|points| {
                let matrix = DMatrix::from_columns(&points);
                let mean = matrix.column_mean();
                DMatrix::from_fn(d, points.len(), |i, j| matrix[(i, j)] - mean[i])
            });
            if let Some(rotation) = nearest_rotation(wanted * found.transpose()) {
                let turn = turns.entry(part).or_insert(space.identity());
                space.set_rotation(turn, rotation.transpose().as_slice());
            }
        }
        for row in 0..self.pose_ids.len() {
            if let Some(turn) = parts[row].and_then(|part| turns.get(&part)) {
                let turned = space.compose(turn, local.vertex(row));
                self.vertex_mut(row).copy_from_slice(&turned);
            }
        }
        Ok(())
    }
}
