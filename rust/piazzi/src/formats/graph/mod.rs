//! Pose graphs.

mod dialects;
mod errors;
mod information;
mod initialize;
mod pose;
mod read;
mod topology;
mod write;

pub(super) use read::parse;

use piazzi_base::error::{Result, require};
use piazzi_base::vectors::all_finite;
use std::collections::BTreeSet;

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
    /// Nothing, or for each pose of each edge, the pose of its sensor in its frame.
    pub offsets: Vec<f64>,
}

/// Measurements of single vertices in the world's frame.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Priors {
    /// The row of the pose or landmark that each measures.
    pub rows: Vec<usize>,
    /// For each, a pose or a position.
    pub measurements: Vec<f64>,
    /// For each, its full row-major information matrix.
    pub information: Vec<f64>,
    /// Nothing, or for each prior on a pose, the pose of its sensor in that frame.
    pub offsets: Vec<f64>,
}

/// Poses and landmarks in the plane or in space, and their measurements.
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
    /// Two values for each landmark, or three in space.
    pub landmarks: Vec<f64>,
    /// The measurements between poses.
    pub edges: Edges,
    /// The measurements of landmarks from poses.
    pub landmark_edges: Edges,
    /// The measurements of whole poses.
    pub pose_priors: Priors,
    /// The measurements of the positions of poses, such as from satellites.
    pub position_priors: Priors,
    /// The measurements of the positions of landmarks.
    pub landmark_priors: Priors,
    /// The ids on `FIX` lines.
    pub fixed_ids: Vec<u64>,
    /// What reading had to repair or leave out.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Vertex {
    Pose,
    Landmark,
}

/// The kinds of measurement, in the order of their residual blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Edge,
    LandmarkEdge,
    PosePrior,
    PositionPrior,
    LandmarkPrior,
}

impl Kind {
    const ALL: [Self; 5] =
        [Self::Edge, Self::LandmarkEdge, Self::PosePrior, Self::PositionPrior, Self::LandmarkPrior];

    fn field_name(self) -> &'static str {
        ["edges", "landmark_edges", "pose_priors", "position_priors", "landmark_priors"]
            [self as usize]
    }

    /// What it joins.
    fn ends(self) -> &'static [Vertex] {
        match self {
            Self::Edge => &[Vertex::Pose; 2],
            Self::LandmarkEdge => &[Vertex::Pose, Vertex::Landmark],
            Self::PosePrior | Self::PositionPrior => &[Vertex::Pose],
            Self::LandmarkPrior => &[Vertex::Landmark],
        }
    }

    /// Each of its poses may have a sensor offset.
    fn num_poses(self) -> usize {
        self.ends().iter().filter(|&&end| end == Vertex::Pose).count()
    }

    /// What a measurement of this kind has the form of.
    fn measured(self) -> Vertex {
        if matches!(self, Self::Edge | Self::PosePrior) { Vertex::Pose } else { Vertex::Landmark }
    }
}

/// The plane or space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Dimension {
    Planar,
    Spatial,
}

impl Dimension {
    fn dimension(self) -> usize {
        self.size(Vertex::Landmark)
    }

    /// The number of values in a vertex.
    fn size(self, vertex: Vertex) -> usize {
        match (self, vertex) {
            (Self::Planar, Vertex::Landmark) => 2,
            (Self::Planar, Vertex::Pose) | (Self::Spatial, Vertex::Landmark) => 3,
            (Self::Spatial, Vertex::Pose) => 7,
        }
    }

    /// The number of residuals of a measurement.
    fn error_size(self, kind: Kind) -> usize {
        self.size(kind.measured()).min(6)
    }
}

/// All measurements of one kind.
#[derive(Clone, Copy)]
struct Measurements<'a> {
    kind: Kind,
    space: Dimension,
    /// The rows at each end.
    rows: [&'a [usize]; 2],
    values: &'a [f64],
    information: &'a [f64],
    offsets: &'a [f64],
}

impl<'a> Measurements<'a> {
    fn len(&self) -> usize {
        self.rows[0].len()
    }

    /// What is at each end, and the rows there.
    fn ends(&self) -> impl Iterator<Item = (Vertex, &'a [usize])> + use<'a> {
        self.kind.ends().iter().copied().zip(self.rows)
    }

    fn value(&self, index: usize) -> &'a [f64] {
        let size = self.space.size(self.kind.measured());
        &self.values[index * size..][..size]
    }

    fn information(&self, index: usize) -> &'a [f64] {
        let size = self.space.error_size(self.kind).pow(2);
        &self.information[index * size..][..size]
    }

    /// The sensor offset at each of a measurement's poses, or nothing.
    fn offsets(&self, index: usize) -> &'a [f64] {
        let size = self.offsets.len() / self.len();
        &self.offsets[index * size..][..size]
    }
}

impl PoseGraph {
    /// The number of values in a pose.
    pub fn pose_size(&self) -> usize {
        self.space().size(Vertex::Pose)
    }

    fn space(&self) -> Dimension {
        if self.is_spatial { Dimension::Spatial } else { Dimension::Planar }
    }

    fn ids(&self, vertex: Vertex) -> &[u64] {
        if vertex == Vertex::Pose { &self.pose_ids } else { &self.landmark_ids }
    }

    /// Vertices are numbered through the poses and then the landmarks.
    fn number(&self, vertex: Vertex, row: usize) -> usize {
        if vertex == Vertex::Pose { row } else { self.pose_ids.len() + row }
    }

    fn num_vertices(&self) -> usize {
        self.pose_ids.len() + self.landmark_ids.len()
    }

    /// The values of the vertex with this number.
    fn vertex(&self, number: usize) -> &[f64] {
        match number.checked_sub(self.pose_ids.len()) {
            None => &self.poses[number * self.pose_size()..][..self.pose_size()],
            Some(row) => {
                &self.landmarks[row * self.space().dimension()..][..self.space().dimension()]
            }
        }
    }

    fn vertex_mut(&mut self, number: usize) -> &mut [f64] {
        let size = self.vertex(number).len();
        match number.checked_sub(self.pose_ids.len()) {
            None => &mut self.poses[number * size..][..size],
            Some(row) => &mut self.landmarks[row * size..][..size],
        }
    }

    fn measurements<'a>(&'a self, kind: Kind) -> Measurements<'a> {
        let space = self.space();
        let of_edges =
            |Edges { first, second, measurements, information, offsets }: &'a Edges| Measurements {
                kind,
                space,
                rows: [first, second],
                values: measurements,
                information,
                offsets,
            };
        let of_priors =
            |Priors { rows, measurements, information, offsets }: &'a Priors| Measurements {
                kind,
                space,
                rows: [rows, &[]],
                values: measurements,
                information,
                offsets,
            };
        match kind {
            Kind::Edge => of_edges(&self.edges),
            Kind::LandmarkEdge => of_edges(&self.landmark_edges),
            Kind::PosePrior => of_priors(&self.pose_priors),
            Kind::PositionPrior => of_priors(&self.position_priors),
            Kind::LandmarkPrior => of_priors(&self.landmark_priors),
        }
    }

    fn validate(&self) -> Result<()> {
        let space = self.space();
        for (name, vertex, values) in
            [("poses", Vertex::Pose, &self.poses), ("landmarks", Vertex::Landmark, &self.landmarks)]
        {
            let size = space.size(vertex);
            require!(
                values.len() == size * self.ids(vertex).len(),
                "{name} must have {size} values for each id"
            );
            require!(all_finite(values), "the graph has a value that is not finite");
        }
        let ids: BTreeSet<_> = self.pose_ids.iter().chain(&self.landmark_ids).collect();
        require!(ids.len() == self.num_vertices(), "two vertices have the same id");
        require!(
            self.fixed_ids.iter().all(|id| ids.contains(id)),
            "fixed_ids has an id that is no vertex"
        );
        for kind in Kind::ALL {
            let all = self.measurements(kind);
            let name = kind.field_name();
            require!(
                all.ends().all(|(_, rows)| rows.len() == all.len())
                    && all.values.len() == all.len() * space.size(kind.measured())
                    && all.information.len() == all.len() * space.error_size(kind).pow(2)
                    && [0, all.len() * kind.num_poses() * self.pose_size()]
                        .contains(&all.offsets.len()),
                "{name}: its arrays are for different numbers of edges"
            );
            require!(
                all.ends()
                    .all(|(vertex, rows)| rows.iter().all(|&row| row < self.ids(vertex).len())),
                "{name}: a row is out of range"
            );
            require!(
                [all.values, all.information, all.offsets].into_iter().all(all_finite),
                "{name}: a value is not finite"
            );
        }
        Ok(())
    }
}
