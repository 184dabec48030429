//! Walks along the edges of a pose graph.

use super::{Kind, Measurements, PoseGraph, Vertex, pose};
use piazzi_base::error::Result;
use piazzi_base::sorting::sort_by_rank;
use std::collections::{BTreeSet, VecDeque};

/// How a walk came to a vertex.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub from: usize,
    /// The row of the edge, among those between poses or among those to landmarks.
    edge: usize,
}

impl Measurements<'_> {
    /// A measurement as if its sensors sat at the origins of their poses. That of a position stays as it is.
    pub(super) fn without_offsets(&self, index: usize) -> Vec<f64> {
        let space = self.space;
        let mut value = self.value(index).to_vec();
        let mut offsets = self.offsets(index).chunks(space.size(Vertex::Pose));
        if let Some(first) = (self.kind.ends().len() == 2).then(|| offsets.next()).flatten() {
            value = space.compose(first, &value);
        }
        if let Some(last) = offsets.next().filter(|_| self.kind.measured() == Vertex::Pose) {
            value = space.compose(&value, &space.inverse(last));
        }
        value
    }
}

impl PoseGraph {
    /// Walks the graph breadth first, from `roots` and then from the lowest id of each part that they
    /// do not reach. Returns the other vertices in order, each with how it was reached, if it was.
    pub(super) fn walk(&self, roots: &[usize]) -> Vec<(usize, Option<Arrival>)> {
        let mut neighbours = vec![Vec::new(); self.num_vertices()];
        for (edges, target) in
            [(&self.edges, Vertex::Pose), (&self.landmark_edges, Vertex::Landmark)]
        {
            for (edge, (&a, &row)) in edges.first.iter().zip(&edges.second).enumerate() {
                let b = self.number(target, row);
                neighbours[a].push((b, edge));
                neighbours[b].push((a, edge));
            }
        }
        neighbours.iter_mut().for_each(|list| list.sort_unstable());
        let mut starts: Vec<usize> = (0..self.pose_ids.len()).collect();
        sort_by_rank(&mut starts, |&row| self.pose_ids[row]);
        let mut starts = starts.into_iter();
        let mut is_reached = vec![false; neighbours.len()];
        roots.iter().for_each(|&root| is_reached[root] = true);
        let mut queue = VecDeque::from(roots.to_vec());
        let mut order = Vec::new();
        loop {
            while let Some(from) = queue.pop_front() {
                for &(other, edge) in &neighbours[from] {
                    if !std::mem::replace(&mut is_reached[other], true) {
                        order.push((other, Some(Arrival { from, edge })));
                        queue.push_back(other);
                    }
                }
            }
            let Some(start) = starts.find(|&row| !is_reached[row]) else { return order };
            is_reached[start] = true;
            order.push((start, None));
            queue.push_back(start);
        }
    }

    /// The vertices on `FIX` lines.
    pub(super) fn fixed(&self) -> Vec<usize> {
        let fixed: BTreeSet<_> = self.fixed_ids.iter().collect();
        let ids = self.pose_ids.iter().chain(&self.landmark_ids).enumerate();
        ids.filter(|(_, id)| fixed.contains(id)).map(|(vertex, _)| vertex).collect()
    }

    /// The vertices to hold constant, counting the poses and then the landmarks: those on `FIX`
    /// lines, and the pose of lowest id in each connected part that has none and no prior.
    pub fn anchors(&self) -> Result<Vec<usize>> {
        self.validate()?;
        let mut anchors = self.fixed();
        let mut placed =
            [&anchors[..], &self.pose_priors.rows, &self.position_priors.rows].concat();
        placed.extend(
            self.landmark_priors.rows.iter().map(|&row| self.number(Vertex::Landmark, row)),
        );
        let starts = self.walk(&placed).into_iter().filter(|(_, arrival)| arrival.is_none());
        anchors.extend(starts.map(|(vertex, _)| vertex));
        Ok(anchors)
    }

    /// Gives each vertex that is not known the values that the measurements along a spanning tree lead to.
    pub(super) fn place_by_edges(&mut self, is_known: &[bool]) {
        let space = self.space();
        let num_poses = self.pose_ids.len();
        let roots: Vec<usize> = (0..num_poses).filter(|&row| is_known[row]).collect();
        for (vertex, arrival) in self.walk(&roots) {
            let Some(Arrival { from, edge }) = arrival.filter(|_| !is_known[vertex]) else {
                continue;
            };
            let kind = if vertex.max(from) < num_poses { Kind::Edge } else { Kind::LandmarkEdge };
            let edges = self.measurements(kind);
            let measured = edges.without_offsets(edge);
            let origin = self.vertex(from);
            let mut placed = space.identity();
            if edges.rows[0][edge] == from {
                placed = space.compose(origin, &measured);
            } else if kind == Kind::Edge {
                placed = space.compose(origin, &space.inverse(&measured));
            } else {
                // A landmark gives no heading, so take none.
                (0..space.dimension()).for_each(|i| placed[i] = origin[i] - measured[i]);
            }
            pose::normalize(&mut placed);
            self.vertex_mut(vertex).copy_from_slice(&placed);
        }
    }
}
