//! The problem that a pose graph poses, with g2o's errors.

use super::{Dimension, Kind, PoseGraph, Vertex, information};
use crate::formats::recipe::{Recipe, RecipeTable, Subspace, Term, read_back};
use crate::geometry::lie::SO2;
use crate::modelling::{Cost, LossFunction};
use crate::problem::Problem;
use piazzi_base::error::Result;
use piazzi_base::id::ParameterBlockId;
use piazzi_expr::{Expr, Real};
use std::sync::Arc;

/// For a pose, `measured⁻¹ seen` with its angle wrapped, or with the vector part of the quaternion that
/// has `w >= 0`. For a point, the difference.
fn error(space: Dimension, seen: &[Expr], measured: &[Expr]) -> Vec<Expr> {
    if measured.len() == space.dimension() {
        return measured.iter().zip(seen).map(|(&measured, &seen)| seen - measured).collect();
    }
    let mut error = space.relative(measured, seen);
    if space == Dimension::Planar {
        [error[2]] = SO2::from_array([error[2]]).log();
    } else {
        let sign = error[6].less_than(0.0).select(-1.0, 1.0);
        error.truncate(6);
        error[3..].iter_mut().for_each(|entry| *entry *= sign);
    }
    error
}

/// Its data are the measurement, the information's root, and if it `has_offsets`, one for each pose.
fn cost(space: Dimension, kind: Kind, has_offsets: bool) -> Result<Cost> {
    let sizes: Vec<usize> = kind.ends().iter().map(|&end| space.size(end)).collect();
    let size = space.size(kind.measured());
    let height = space.error_size(kind);
    let pose_size = space.size(Vertex::Pose);
    let offsets_size = if has_offsets { kind.num_poses() * pose_size } else { 0 };
    Cost::autodiff(&sizes, size + height * height + offsets_size, |blocks, data| {
        let (measured, rest) = data.split_at(size);
        let (root, offsets) = rest.split_at(height * height);
        let mut sensors: Vec<Vec<Expr>> = blocks.iter().map(|block| block.to_vec()).collect();
        for (sensor, offset) in sensors.iter_mut().zip(offsets.chunks(pose_size)) {
            *sensor = space.compose(sensor, offset);
        }
        let error = match &sensors[..] {
            [first, second] => error(space, &space.relative(first, second), measured),
            _ => error(space, &sensors[0], measured),
        };
        let weigh =
            |row: &[Expr]| row.iter().zip(&error).map(|(&weight, &entry)| weight * entry).sum();
        Ok(root.chunks(height).map(weigh).collect())
    })
}

impl PoseGraph {
    /// g2o's error between two poses. Its data are the measurement and the information's root.
    pub fn edge_cost(&self) -> Result<Cost> {
        cost(self.space(), Kind::Edge, false)
    }

    /// The same between a planar pose and a landmark.
    pub fn landmark_edge_cost() -> Result<Cost> {
        cost(Dimension::Planar, Kind::LandmarkEdge, false)
    }

    /// For the Python bindings: the problem, over the poses and the landmarks.
    #[doc(hidden)]
    pub fn recipe(&self) -> Result<Recipe<'_>> {
        let mut poses = RecipeTable::new("poses", &self.poses, self.pose_size());
        let mut landmarks =
            RecipeTable::new("landmarks", &self.landmarks, self.space().dimension());
        for anchor in self.anchors()? {
            match anchor.checked_sub(self.pose_ids.len()) {
                None => poses.constant.push(anchor),
                Some(row) => landmarks.constant.push(row),
            }
        }
        if self.is_spatial {
            poses = poses.on(Subspace::RIGID);
        }
        let mut terms = Vec::new();
        for all in
            Kind::ALL.map(|kind| self.measurements(kind)).into_iter().filter(|all| all.len() > 0)
        {
            let has_offsets = !all.offsets.is_empty();
            let mut data =
                vec![all.values.into(), information::roots(all.information, all.len()).into()];
            data.extend(has_offsets.then(|| all.offsets.into()));
            terms.push(Term {
                cost: cost(all.space, all.kind, has_offsets)?,
                blocks: all.ends().map(|(vertex, rows)| (vertex as usize, rows.into())).collect(),
                data,
            });
        }
        Ok(Recipe { tables: vec![poses, landmarks], terms })
    }

    /// The problem of this graph with its [anchors](Self::anchors) constant, and its parameter
    /// blocks: the poses and then the landmarks. Its residual blocks are in the order of the fields.
    pub fn to_problem(
        &self,
        loss: Option<Arc<dyn LossFunction>>,
    ) -> Result<(Problem, Vec<ParameterBlockId>)> {
        self.recipe()?.build(loss)
    }

    /// Takes the values back from what [`PoseGraph::to_problem`] returned.
    pub fn update(&mut self, problem: &Problem, blocks: &[ParameterBlockId]) -> Result<()> {
        read_back(problem, blocks, [&mut self.poses, &mut self.landmarks])
    }
}
