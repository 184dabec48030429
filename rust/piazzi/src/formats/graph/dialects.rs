//! The tags of g2o, TORO, iSAM, RTAB-Map and hdl_graph_slam, and what follows each.

use super::information::{is_positive_definite, symmetric, upper_triangle};
use super::{Dimension, Kind, Vertex};
use piazzi_base::error::{Error, Result};

/// What a line declares.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Subject {
    Vertex(Vertex),
    /// The pose of a sensor, for measurements to refer to.
    Offset,
    Measurement(Kind),
}

/// How a line writes its numbers.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    /// A pose as we hold it, and the upper triangle of the information by rows.
    Plain,
    /// As `Plain`, after the id of an offset for each pose.
    WithOffsets,
    /// Either of those.
    MaybeWithOffsets,
    /// As `Plain`, with a covariance in place of the information.
    Covariance,
    /// Roll, pitch and yaw in space. In the plane, the information may be in [`TORO_ORDER`].
    Toro,
    /// As `Plain` in the plane, for a position in space whose height is not measured.
    Horizontal,
}

#[derive(Clone, Copy)]
pub(super) struct Tag {
    pub name: &'static str,
    pub subject: Subject,
    pub space: Dimension,
    pub style: Style,
}

macro_rules! tags {
    ($($name:literal $subject:ident$(($type:ident::$which:ident))? $space:ident $style:ident,)+) => {
        &[$(Tag { name: $name, subject: Subject::$subject$(($type::$which))?, space: Dimension::$space, style: Style::$style }),+]
    };
}

/// Of those for one purpose, the first is the one that is written.
pub(super) const TAGS: &[Tag] = tags! {
    "EDGE_SE2" Measurement(Kind::Edge) Planar Plain,
    "EDGE_SE3:QUAT" Measurement(Kind::Edge) Spatial Plain,
    "VERTEX_SE2" Vertex(Vertex::Pose) Planar Plain,
    "VERTEX_SE3:QUAT" Vertex(Vertex::Pose) Spatial Plain,
    "VERTEX_XY" Vertex(Vertex::Landmark) Planar Plain,
    "VERTEX_TRACKXYZ" Vertex(Vertex::Landmark) Spatial Plain,
    "VERTEX_POINTXYZ" Vertex(Vertex::Landmark) Spatial Plain,
    "VERTEX2" Vertex(Vertex::Pose) Planar Plain,
    "VERTEX" Vertex(Vertex::Pose) Planar Plain,
    "VERTEX3" Vertex(Vertex::Pose) Spatial Toro,
    "PARAMS_SE2OFFSET" Offset Planar Plain,
    "PARAMS_SE3OFFSET" Offset Spatial Plain,
    "EDGE_SE2_OFFSET" Measurement(Kind::Edge) Planar WithOffsets,
    "EDGE_SE3_OFFSET" Measurement(Kind::Edge) Spatial WithOffsets,
    "EDGE2" Measurement(Kind::Edge) Planar Toro,
    "EDGE" Measurement(Kind::Edge) Planar Toro,
    "EDGE3" Measurement(Kind::Edge) Spatial Toro,
    "ODOMETRY" Measurement(Kind::Edge) Planar Covariance,
    "EDGE_SE2_XY" Measurement(Kind::LandmarkEdge) Planar Plain,
    "EDGE_SE2_POINTXY_OFFSET" Measurement(Kind::LandmarkEdge) Planar WithOffsets,
    "EDGE_SE3_TRACKXYZ" Measurement(Kind::LandmarkEdge) Spatial WithOffsets,
    "LANDMARK" Measurement(Kind::LandmarkEdge) Planar Covariance,
    "EDGE_PRIOR_SE2" Measurement(Kind::PosePrior) Planar MaybeWithOffsets,
    "EDGE_SE3_PRIOR" Measurement(Kind::PosePrior) Spatial WithOffsets,
    "EDGE_PRIOR_SE2_XY" Measurement(Kind::PositionPrior) Planar MaybeWithOffsets,
    "EDGE_SE3_XYZ_PRIOR" Measurement(Kind::PositionPrior) Spatial WithOffsets,
    "EDGE_SE3_PRIORXYZ" Measurement(Kind::PositionPrior) Spatial Plain,
    "EDGE_SE3_PRIORXY" Measurement(Kind::PositionPrior) Spatial Horizontal,
    "EDGE_PRIOR_XY" Measurement(Kind::LandmarkPrior) Planar Plain,
    "EDGE_POINTXYZ_PRIOR" Measurement(Kind::LandmarkPrior) Spatial MaybeWithOffsets,
};

/// `xx xy yy θθ xθ yθ`.
const TORO_ORDER: [(usize, usize); 6] = [(0, 0), (0, 1), (1, 1), (2, 2), (0, 2), (1, 2)];

/// The order of the information on a file's `EDGE2` lines. TORO has its own, but other programs write
/// the upper triangle by rows under the same tag. The wrong one is hardly ever positive definite.
pub(super) struct PlanarOrder {
    is_by_rows: bool,
    pub warning: Option<String>,
}

impl PlanarOrder {
    /// Decides from the number and the entries of each line.
    pub fn of<'a>(lines: impl Iterator<Item = (usize, &'a [f64])>) -> Result<Self> {
        const BOTH: &str = "TORO's order (xx xy yy θθ xθ yθ) or row order (xx xy xθ yy yθ θθ)";
        let mut only_toro = None;
        let mut only_by_rows = None;
        let mut open = None;
        for (line, entries) in lines {
            let toro = symmetric(3, TORO_ORDER, entries);
            let by_rows = symmetric(3, upper_triangle(3), entries);
            let first = match (is_positive_definite(&toro), is_positive_definite(&by_rows)) {
                (true, false) => &mut only_toro,
                (false, true) => &mut only_by_rows,
                _ if toro == by_rows => continue,
                _ => &mut open,
            };
            first.get_or_insert(line);
        }
        if let (Some(toro), Some(by_rows)) = (only_toro, only_by_rows) {
            return Err(Error::Format(format!(
                "the information of EDGE2 lines must be in {BOTH} throughout, but line {toro} fits only the first and line {by_rows} only the second; use the tag EDGE_SE2 for row order"
            )));
        }
        let warning = open.filter(|_| only_toro.or(only_by_rows).is_none()).map(|line| {
            format!("the information on line {line} could be in {BOTH}, and was read in TORO's; use the tag EDGE_SE2 for row order")
        });
        Ok(Self { is_by_rows: only_by_rows.is_some(), warning })
    }

    pub fn matrix(&self, entries: &[f64]) -> Vec<f64> {
        match self.is_by_rows {
            true => symmetric(3, upper_triangle(3), entries),
            false => symmetric(3, TORO_ORDER, entries),
        }
    }
}
