//! Reads g2o and TORO files, and writes g2o.

use super::graph::{Edges, PoseGraph, ReadOptions, error_size};
use super::output::{save, write_line};
use super::pose;
use super::text::{Line, decode, error_at, lines, parse_number, parse_whole, push, quoted};
use crate::error::{Error, Result};
use crate::geometry::rotation::{angle_axis_to_quaternion, quaternion_product};
use crate::runtime::simd::all_finite;
use std::collections::BTreeMap;
use std::io::{BufWriter, Read, Write};
use std::path::Path;

/// What a line holds: the number of ids, the size of its pose or point, and whether it is TORO's.
fn classify(tag: &str) -> Option<(usize, usize, bool)> {
    Some(match tag {
        "VERTEX_SE2" | "VERTEX2" | "VERTEX" => (1, 3, false),
        "VERTEX_SE3:QUAT" => (1, 7, false),
        "VERTEX3" => (1, 7, true),
        "VERTEX_XY" => (1, 2, false),
        "EDGE_SE2" => (2, 3, false),
        "EDGE2" | "EDGE" => (2, 3, true),
        "EDGE_SE3:QUAT" => (2, 7, false),
        "EDGE3" => (2, 7, true),
        "EDGE_SE2_XY" => (2, 2, false),
        _ => return None,
    })
}

fn upper_triangle(n: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..n).flat_map(move |i| (i..n).map(move |j| (i, j)))
}

/// A vertex, as far as the lines so far tell.
struct Vertex {
    size: usize,
    line: usize,
    values: Option<Vec<f64>>,
}

#[derive(Default)]
struct Reader {
    vertices: BTreeMap<u64, Vertex>,
    /// The first line with a pose, and its size.
    kind: Option<(usize, usize)>,
    /// The ids of the edges between poses, and of those to landmarks.
    ends: [Vec<[u64; 2]>; 2],
    edges: [Edges; 2],
    fixed: BTreeMap<u64, usize>,
    projected: Vec<usize>,
    skipped: BTreeMap<String, usize>,
}

impl Reader {
    fn read_line(
        &mut self,
        Line { number: line, mut words }: Line,
        options: &ReadOptions,
    ) -> Result<()> {
        let word = words.next().unwrap_or_default();
        let tag = word.to_ascii_uppercase();
        if tag == "FIX" {
            let ids = words
                .map(|word| Ok((parse_whole(line, word, "an id")?, line)))
                .collect::<Result<Vec<_>>>()?;
            if ids.is_empty() {
                return Err(error_at(line, "FIX needs an id"));
            }
            self.fixed.extend(ids);
            return Ok(());
        }
        let Some((num_ids, size, is_toro)) = classify(&tag) else {
            let is_tag = word.starts_with(|first: char| first.is_ascii_alphabetic())
                && !word.contains([',', ';']);
            if is_tag && options.skip_unknown_tags {
                *self.skipped.entry(quoted(&tag)).or_default() += 1;
                return Ok(());
            }
            let remedy = if is_tag {
                "remove such lines, or have unknown tags skipped"
            } else {
                "a line starts with a tag such as VERTEX_SE2, and values are separated by spaces"
            };
            return Err(error_at(line, format_args!("unknown tag {}; {remedy}", quoted(word))));
        };
        let (rows, given) = (error_size(size), if is_toro { error_size(size) } else { size });
        let (wanted, found) =
            (num_ids + given + (num_ids - 1) * rows * (rows + 1) / 2, words.clone().count());
        if found != wanted {
            return Err(error_at(
                line,
                format_args!("{tag} takes {wanted} values, but has {found}"),
            ));
        }
        let ids = words
            .by_ref()
            .take(num_ids)
            .map(|word| parse_whole(line, word, "an id"))
            .collect::<Result<Vec<_>>>()?;
        let mut values = words.map(|word| parse_number(line, word)).collect::<Result<Vec<_>>>()?;
        let entries = values.split_off(given);
        if given < size {
            // TORO's roll, pitch and yaw turn about the fixed x, y and z axes in that order.
            let turn = |axis: usize| {
                angle_axis_to_quaternion(
                    [0, 1, 2].map(|k| if k == axis { values[3 + k] } else { 0.0 }),
                )
            };
            let [w, x, y, z] = quaternion_product(turn(2), quaternion_product(turn(1), turn(0)));
            values.splice(3.., [x, y, z, w]);
        }
        if !pose::normalize(&mut values) {
            return Err(error_at(line, "the quaternion is zero or out of range"));
        }
        match ids[..] {
            [first, second] => self.add_edge(line, [first, second], values, &entries, is_toro),
            _ => match self.vertex(line, ids[0], size)? {
                Vertex { values: Some(known), line: other, .. } if *known != values => {
                    Err(error_at(
                        line,
                        format_args!("vertex {} has other values on line {other}", ids[0]),
                    ))
                }
                vertex => {
                    *vertex = Vertex { size, line, values: Some(values) };
                    Ok(())
                }
            },
        }
    }

    fn vertex(&mut self, line: usize, id: u64, size: usize) -> Result<&mut Vertex> {
        let (other, known) = *self.kind.get_or_insert((line, size.max(3)));
        if known != size.max(3) {
            return Err(error_at(
                line,
                format_args!(
                    "planar and spatial lines cannot be mixed, and line {other} is of the other kind"
                ),
            ));
        }
        match self.vertices.entry(id).or_insert(Vertex { size, line, values: None }) {
            vertex if vertex.size == size => Ok(vertex),
            vertex => Err(error_at(
                line,
                format_args!(
                    "id {id} is a pose on one line and a landmark on another; see line {}",
                    vertex.line
                ),
            )),
        }
    }

    fn add_edge(
        &mut self,
        line: usize,
        ids: [u64; 2],
        measurement: Vec<f64>,
        entries: &[f64],
        is_toro: bool,
    ) -> Result<()> {
        let (size, n) = (measurement.len(), error_size(measurement.len()));
        if ids[0] == ids[1] {
            return Err(error_at(line, format_args!("the edge joins vertex {} to itself", ids[0])));
        }
        self.vertex(line, ids[0], size.max(3))?;
        self.vertex(line, ids[1], size)?;
        let places: Vec<_> = if is_toro && n == 3 {
            vec![(0, 0), (0, 1), (1, 1), (2, 2), (0, 2), (1, 2)]
        } else {
            upper_triangle(n).collect()
        };
        // A small angle is twice the vector part of its quaternion.
        let unit = |k: usize| if is_toro && k >= 3 { 2.0 } else { 1.0 };
        let mut information = vec![0.0; n * n];
        for (&(i, j), entry) in places.iter().zip(entries) {
            (information[i * n + j], information[j * n + i]) =
                (entry * unit(i) * unit(j), entry * unit(i) * unit(j));
        }
        if let (root, true) = pose::information_root(&information) {
            (0..n * n).for_each(|entry| {
                information[entry] = root.chunks(n).map(|row| row[entry / n] * row[entry % n]).sum()
            });
            push(&mut self.projected, line)?;
        }
        if !all_finite(&information) {
            return Err(error_at(line, "the information matrix is out of range"));
        }
        let edges = &mut self.edges[usize::from(size == 2)];
        measurement.into_iter().try_for_each(|value| push(&mut edges.measurements, value))?;
        information.into_iter().try_for_each(|value| push(&mut edges.information, value))?;
        push(&mut self.ends[usize::from(size == 2)], ids)
    }

    fn finish(mut self) -> Result<PoseGraph> {
        let Some((_, size)) = self.kind else {
            return Err(Error::Format("the file has no vertices and no edges".into()));
        };
        if let Some((id, &line)) = self.fixed.iter().find(|(id, _)| !self.vertices.contains_key(id))
        {
            return Err(error_at(line, format_args!("FIX names {id}, which is no vertex")));
        }
        let mut graph = PoseGraph {
            is_spatial: size == 7,
            fixed_ids: self.fixed.into_keys().collect(),
            ..Default::default()
        };
        let mut values: [Vec<Option<Vec<f64>>>; 2] = Default::default();
        for (id, vertex) in self.vertices {
            [&mut graph.pose_ids, &mut graph.landmark_ids][usize::from(vertex.size == 2)].push(id);
            values[usize::from(vertex.size == 2)].push(vertex.values);
        }
        for ((edges, ends), targets) in
            self.edges.iter_mut().zip(&self.ends).zip([&graph.pose_ids, &graph.landmark_ids])
        {
            (edges.first, edges.second) = ends
                .iter()
                .map(|[a, b]| {
                    (
                        graph.pose_ids.partition_point(|id| id < a),
                        targets.partition_point(|id| id < b),
                    )
                })
                .unzip();
        }
        [graph.edges, graph.landmark_edges] = self.edges;

        let mut values = values.concat();
        let missing = values.iter().filter(|values| values.is_none()).count();
        if missing > 0 {
            chain_poses(&graph, &mut values);
        }
        graph.poses = values.drain(..graph.pose_ids.len()).flatten().flatten().collect();
        graph.landmarks = values.into_iter().flatten().flatten().collect();
        if !all_finite(&graph.poses) || !all_finite(&graph.landmarks) {
            return Err(Error::Format(
                "the measurements are too large to place the vertices by".into(),
            ));
        }
        if missing > 0 && missing < graph.pose_ids.len() + graph.landmark_ids.len() {
            graph.warnings.push(format!(
                "{missing} vertices have no line of their own, and were placed by the edges"
            ));
        }
        if let Some(first) = self.projected.first() {
            graph.warnings.push(format!(
                "{} of {} information matrices are not positive semi-definite (the first on line {first}); each was replaced by the nearest that is",
                self.projected.len(),
                self.ends[0].len() + self.ends[1].len(),
            ));
        }
        graph.warnings.extend(
            self.skipped.iter().map(|(tag, count)| {
                format!("{count} lines with the unknown tag {tag} were left out")
            }),
        );
        Ok(graph)
    }
}

/// Gives each vertex without values those that the measurements along a spanning tree lead to.
fn chain_poses(graph: &PoseGraph, values: &mut [Option<Vec<f64>>]) {
    let (size, num_poses) = (graph.pose_size(), graph.pose_ids.len());
    let known: Vec<usize> = (0..num_poses).filter(|&row| values[row].is_some()).collect();
    graph.walk(&known, |vertex, via| {
        let origin = via.and_then(|(from, _)| values[from].clone());
        values[vertex].get_or_insert_with(|| match (origin, via) {
            (Some(origin), Some((_, edge))) if vertex >= num_poses => {
                pose::compose(&origin, &graph.landmark_edges.measurements[2 * edge..][..2], false)
            }
            // A landmark gives no heading, so take zero.
            (Some(origin), Some((from, edge))) if from >= num_poses => {
                let seen = &graph.landmark_edges.measurements[2 * edge..];
                vec![origin[0] - seen[0], origin[1] - seen[1], 0.0]
            }
            (Some(origin), Some((from, edge))) => {
                let measured = &graph.edges.measurements[size * edge..][..size];
                let step = if graph.edges.first[edge] == from {
                    measured.to_vec()
                } else {
                    pose::compose(measured, &pose::identity(size), true)
                };
                let mut placed = pose::compose(&origin, &step, false);
                pose::normalize(&mut placed);
                placed
            }
            _ => pose::identity(size),
        });
    });
}

pub(super) fn parse(text: &str, options: &ReadOptions) -> Result<PoseGraph> {
    let mut reader = Reader::default();
    lines(text).try_for_each(|line| reader.read_line(line, options))?;
    reader.finish()
}

impl PoseGraph {
    /// Reads a g2o or TORO file, with its lines in any order.
    ///
    /// Quaternions are normalized, vertices without a line are placed by the edges, and information
    /// matrices are made positive semi-definite. See [`PoseGraph::warnings`] afterwards.
    pub fn read(source: impl Read, options: &ReadOptions) -> Result<Self> {
        parse(&decode(source)?, options)
    }

    /// Writes the g2o text.
    pub fn write(&self, target: impl Write) -> Result<()> {
        self.validate()?;
        let (mut out, size) = (BufWriter::new(target), self.pose_size());
        let tag = if self.is_spatial { "SE3:QUAT" } else { "SE2" };
        for (tag, ids, values, size) in [
            (tag, &self.pose_ids, &self.poses, size),
            ("XY", &self.landmark_ids, &self.landmarks, 2),
        ] {
            ids.iter().zip(values.chunks(size)).try_for_each(|(id, values)| {
                write_line(&mut out, format_args!("VERTEX_{tag} {id}"), values.iter().copied())
            })?;
        }
        for (tag, edges, targets, size) in [
            (tag, &self.edges, &self.pose_ids, size),
            ("SE2_XY", &self.landmark_edges, &self.landmark_ids, 2),
        ] {
            let n = error_size(size);
            for (edge, (measured, information)) in
                edges.measurements.chunks(size).zip(edges.information.chunks(n * n)).enumerate()
            {
                let numbers = measured
                    .iter()
                    .copied()
                    .chain(upper_triangle(n).map(|(i, j)| information[i * n + j]));
                write_line(
                    &mut out,
                    format_args!(
                        "EDGE_{tag} {} {}",
                        self.pose_ids[edges.first[edge]], targets[edges.second[edge]]
                    ),
                    numbers,
                )?;
            }
        }
        self.fixed_ids.iter().try_for_each(|id| writeln!(out, "FIX {id}"))?;
        Ok(out.flush()?)
    }

    /// Writes a g2o file, all or nothing.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        save(path.as_ref(), |out| self.write(out))
    }
}
