//! A pose graph, and the problem that it poses.

use super::pose;
use crate::error::{Result, require};
use crate::expr::Expr;
use crate::id::ParameterBlockId;
use crate::model::{
    Cost, EigenQuaternionManifold, EuclideanManifold, LossFunction, Manifold, ProductManifold,
};
use crate::problem::{Blocks, Problem};
use crate::runtime::simd::all_finite;
use std::collections::VecDeque;
use std::sync::Arc;

/// How to read a pose graph.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// Whether lines with an unknown tag are left out with a warning, rather than an error.
    pub skip_unknown_tags: bool,
}

/// Relative measurements, each from a pose to a pose or to a landmark.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Edges {
    /// The row of the pose that each is made from.
    pub first: Vec<usize>,
    /// The row of the pose or landmark that each sees.
    pub second: Vec<usize>,
    /// For each, that pose or landmark in the frame of the first.
    pub measurements: Vec<f64>,
    /// For each, its full row-major information matrix.
    pub information: Vec<f64>,
}

impl Edges {
    /// For the Python bindings: for each validated edge, a row-major square root `R` of its information `RᵀR`.
    #[doc(hidden)]
    pub fn information_roots(&self) -> Vec<f64> {
        let size = self.information.len().checked_div(self.first.len()).unwrap_or(1);
        self.information
            .chunks_exact(size.isqrt().pow(2).max(1))
            .flat_map(|matrix| pose::information_root(matrix).0)
            .collect()
    }
}

/// Poses in the plane or in space, planar landmarks, and the measurements between them.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PoseGraph {
    /// Whether a pose is `x y z qx qy qz qw`, rather than `x y θ`.
    pub is_spatial: bool,
    /// The id of each pose. Reading sorts them.
    pub pose_ids: Vec<u64>,
    /// The poses, one after another.
    pub poses: Vec<f64>,
    /// The id of each landmark.
    pub landmark_ids: Vec<u64>,
    /// Two values for each landmark.
    pub landmarks: Vec<f64>,
    /// The measurements between poses.
    pub edges: Edges,
    /// The measurements of landmarks.
    pub landmark_edges: Edges,
    /// The ids on `FIX` lines.
    pub fixed_ids: Vec<u64>,
    /// What reading had to repair or leave out.
    pub warnings: Vec<String>,
}

/// The number of residuals of a measurement with this many values.
pub(super) fn error_size(size: usize) -> usize {
    size.min(6)
}

impl PoseGraph {
    /// The number of values in a pose.
    pub fn pose_size(&self) -> usize {
        if self.is_spatial { 7 } else { 3 }
    }

    pub(super) fn validate(&self) -> Result<()> {
        let (num_poses, num_landmarks) = (self.pose_ids.len(), self.landmark_ids.len());
        require!(
            self.poses.len() == num_poses * self.pose_size(),
            "poses must have {} values for each id",
            self.pose_size()
        );
        require!(
            self.landmarks.len() == 2 * num_landmarks,
            "landmarks must have 2 values for each id"
        );
        require!(
            !self.is_spatial || num_landmarks == 0,
            "a spatial graph cannot have planar landmarks"
        );
        require!(
            all_finite(&self.poses) && all_finite(&self.landmarks),
            "the graph has a value that is not finite"
        );
        let ids: std::collections::BTreeSet<_> =
            self.pose_ids.iter().chain(&self.landmark_ids).collect();
        require!(ids.len() == num_poses + num_landmarks, "two vertices have the same id");
        require!(
            self.fixed_ids.iter().all(|id| ids.contains(id)),
            "fixed_ids has an id that is no vertex"
        );
        for (name, edges, size, targets) in [
            ("edges", &self.edges, self.pose_size(), num_poses),
            ("landmark_edges", &self.landmark_edges, 2, num_landmarks),
        ] {
            let lengths = [edges.second.len(), edges.measurements.len(), edges.information.len()];
            require!(
                lengths == [1, size, error_size(size).pow(2)].map(|each| each * edges.first.len()),
                "{name}: its arrays are for different numbers of edges"
            );
            require!(
                edges.first.iter().all(|&row| row < num_poses)
                    && edges.second.iter().all(|&row| row < targets),
                "{name}: a row is out of range"
            );
            require!(
                all_finite(&edges.measurements) && all_finite(&edges.information),
                "{name}: a value is not finite"
            );
        }
        Ok(())
    }

    /// Walks the graph breadth first, from `roots` and then from the lowest id of each part that they
    /// do not reach. Vertices count the poses and then the landmarks. `visit` gets each vertex that is
    /// not one of `roots`, with the vertex and the edge that led to it, if any.
    pub(super) fn walk(
        &self,
        roots: &[usize],
        mut visit: impl FnMut(usize, Option<(usize, usize)>),
    ) {
        let num_poses = self.pose_ids.len();
        let mut neighbours = vec![Vec::new(); num_poses + self.landmark_ids.len()];
        for (edges, offset) in [(&self.edges, 0), (&self.landmark_edges, num_poses)] {
            for (edge, (&a, &b)) in edges.first.iter().zip(&edges.second).enumerate() {
                neighbours[a].push((offset + b, edge));
                neighbours[offset + b].push((a, edge));
            }
        }
        neighbours.iter_mut().for_each(|list| list.sort_unstable());
        let mut by_id: Vec<usize> = (0..num_poses).collect();
        by_id.sort_by_key(|&row| self.pose_ids[row]);
        let (mut reached, mut queue, mut starts) =
            (vec![false; neighbours.len()], VecDeque::from(roots.to_vec()), by_id.into_iter());
        roots.iter().for_each(|&root| reached[root] = true);
        loop {
            while let Some(vertex) = queue.pop_front() {
                for &(other, edge) in &neighbours[vertex] {
                    if !std::mem::replace(&mut reached[other], true) {
                        visit(other, Some((vertex, edge)));
                        queue.push_back(other);
                    }
                }
            }
            let Some(start) = starts.find(|&row| !reached[row]) else { return };
            reached[start] = true;
            visit(start, None);
            queue.push_back(start);
        }
    }

    /// The vertices to hold constant, counting the poses and then the landmarks: those on `FIX`
    /// lines, and the pose of lowest id in each connected part that has none.
    pub fn anchors(&self) -> Result<Vec<usize>> {
        self.validate()?;
        let fixed: std::collections::BTreeSet<_> = self.fixed_ids.iter().collect();
        let ids = self.pose_ids.iter().chain(&self.landmark_ids).enumerate();
        let mut anchors: Vec<usize> =
            ids.filter(|(_, id)| fixed.contains(id)).map(|(vertex, _)| vertex).collect();
        self.walk(&anchors.clone(), |vertex, via| anchors.extend(via.is_none().then_some(vertex)));
        Ok(anchors)
    }

    fn cost(&self, size: usize) -> Result<Cost> {
        let rows = error_size(size);
        Cost::autodiff(&[self.pose_size(), size], size + rows * rows, |blocks, data| {
            let error = pose::error(blocks[0], blocks[1], &data[..size]);
            Ok(data[size..]
                .chunks(rows)
                .map(|row| {
                    row.iter().zip(&error).map(|(&weight, &entry)| weight * entry).sum::<Expr>()
                })
                .collect())
        })
    }

    /// g2o's error between two poses. Its data are the measurement and the information's root.
    pub fn edge_cost(&self) -> Result<Cost> {
        self.cost(self.pose_size())
    }

    /// The same between a planar pose and a landmark.
    pub fn landmark_edge_cost() -> Result<Cost> {
        Self::default().cost(2)
    }

    /// The problem of this graph with its [anchors](Self::anchors) constant, and its parameter
    /// blocks: the poses and then the landmarks.
    pub fn to_problem(
        &self,
        loss: Option<Arc<dyn LossFunction>>,
    ) -> Result<(Problem, Vec<ParameterBlockId>)> {
        let (anchors, mut problem) = (self.anchors()?, Problem::new());
        let (poses, landmarks) = (
            problem.add_parameter_blocks(&self.poses, self.pose_size())?,
            problem.add_parameter_blocks(&self.landmarks, 2)?,
        );
        let rigid: Arc<dyn Manifold> = Arc::new(ProductManifold::new(&[
            Arc::new(EuclideanManifold::new(3)),
            Arc::new(EigenQuaternionManifold),
        ]));
        poses.iter().try_for_each(|&pose| {
            problem.set_manifold(pose, self.is_spatial.then(|| rigid.clone()))
        })?;
        for (edges, targets, size) in
            [(&self.edges, &poses, self.pose_size()), (&self.landmark_edges, &landmarks, 2)]
        {
            if !edges.first.is_empty() {
                let roots = edges.information_roots();
                let data: Vec<&[f64]> = edges
                    .measurements
                    .chunks(size)
                    .zip(roots.chunks(error_size(size).pow(2)))
                    .flat_map(<[_; 2]>::from)
                    .collect();
                let parameters = [
                    Blocks::Indexed(&poses, &edges.first),
                    Blocks::Indexed(targets, &edges.second),
                ];
                problem.add_residual_blocks(
                    &self.cost(size)?,
                    loss.clone(),
                    &parameters,
                    &data.concat(),
                )?;
            }
        }
        let blocks = [poses, landmarks].concat();
        anchors
            .into_iter()
            .try_for_each(|vertex| problem.set_parameter_block_constant(blocks[vertex]))?;
        Ok((problem, blocks))
    }

    /// Takes the values back from what [`PoseGraph::to_problem`] returned.
    pub fn update(&mut self, problem: &Problem, blocks: &[ParameterBlockId]) -> Result<()> {
        super::read_back(problem, blocks, [&mut self.poses, &mut self.landmarks])
    }
}
