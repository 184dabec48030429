//! Reads g2o and its dialects: first each line on its own, and then the graph that they make.

use super::dialects::{PlanarOrder, Style, Subject, TAGS, Tag};
use super::information::{self, symmetric, upper_triangle};
use super::{Dimension, Edges, Kind, PoseGraph, Priors, ReadOptions, Vertex, pose};
use crate::formats::text::{
    Line, decode, error_at, lines, parse_number, parse_whole, push, quoted,
};
use crate::geometry::lie::SO3;
use piazzi_base::error::{Error, Result};
use piazzi_base::vectors::all_finite;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

/// A line with a known tag.
struct Record {
    line: usize,
    tag: &'static Tag,
    ids: Vec<u64>,
    offset_ids: Vec<u64>,
    /// The pose or point, as we hold it.
    values: Vec<f64>,
    /// Those of the information or covariance, if it has one.
    entries: Vec<f64>,
}

impl Record {
    fn parse(tag: &'static Tag, Line { number: line, mut words }: Line) -> Result<Self> {
        let Tag { name, subject, space, style } = *tag;
        let written = if style == Style::Horizontal { Dimension::Planar } else { space };
        let (num_ids, form, height, num_offsets) = match subject {
            Subject::Vertex(vertex) => (1, vertex, 0, 0),
            Subject::Offset => (1, Vertex::Pose, 0, 0),
            Subject::Measurement(kind) => (
                kind.ends().len(),
                kind.measured(),
                written.error_size(kind),
                kind.num_poses().max(1),
            ),
        };
        let has_angles = style == Style::Toro && space == Dimension::Spatial;
        let num_values = written.size(form) - usize::from(has_angles);
        let num_entries = height * (height + 1) / 2;
        let found = words.clone().count();
        let has_offsets = style == Style::WithOffsets
            || (style == Style::MaybeWithOffsets && found > num_ids + num_values + num_entries);
        let num_offsets = if has_offsets { num_offsets } else { 0 };
        let bare = num_ids + num_offsets + num_values;
        if found != bare + num_entries && (found != bare || style == Style::Covariance) {
            return Err(error_at(
                line,
                format_args!("{name} takes {} values, but has {found}", bare + num_entries),
            ));
        }

        let wholes = words.by_ref().take(num_ids + num_offsets);
        let mut ids =
            wholes.map(|word| parse_whole(line, word, "an id")).collect::<Result<Vec<_>>>()?;
        let offset_ids = ids.split_off(num_ids);
        let mut values = words.map(|word| parse_number(line, word)).collect::<Result<Vec<_>>>()?;
        let entries = values.split_off(num_values);
        if has_angles {
            // Roll, pitch and yaw turn about the fixed x, y and z axes in that order.
            let turn = |axis: usize| {
                SO3::exp([0, 1, 2].map(|k| if k == axis { values[3 + k] } else { 0.0 }))
            };
            let rotation = turn(2) * (turn(1) * turn(0));
            values.splice(3.., rotation.to_array());
        }
        values.resize(space.size(form), 0.0);
        if !pose::normalize(&mut values) {
            return Err(error_at(line, "the quaternion is zero or out of range"));
        }
        if ids.get(1) == Some(&ids[0]) {
            return Err(error_at(line, format_args!("the edge joins vertex {} to itself", ids[0])));
        }
        Ok(Self { line, tag, ids, offset_ids, values, entries })
    }

    fn is_planar_toro(&self) -> bool {
        self.tag.style == Style::Toro
            && self.tag.space == Dimension::Planar
            && !self.entries.is_empty()
    }

    /// The information of g2o's error. Without entries it is the identity in the line's own terms.
    fn information(&self, kind: Kind, order: &PlanarOrder) -> Result<Vec<f64>> {
        let n = self.tag.space.error_size(kind);
        let written = if self.tag.style == Style::Horizontal { 2 } else { n };
        let mut matrix = match &self.entries[..] {
            [] => symmetric(n, (0..written).map(|i| (i, i)), &[1.0; 6]),
            entries if self.is_planar_toro() => order.matrix(entries),
            entries => symmetric(n, upper_triangle(written), entries),
        };
        if self.tag.style == Style::Toro {
            // A small angle is twice the vector part of its quaternion.
            let unit = |k: usize| if k >= 3 { 2.0 } else { 1.0 };
            matrix
                .iter_mut()
                .enumerate()
                .for_each(|(k, entry)| *entry *= unit(k / n) * unit(k % n));
        }
        match self.tag.style {
            Style::Covariance => information::from_covariance(&matrix)
                .ok_or_else(|| error_at(self.line, "the covariance is not positive definite")),
            _ => Ok(matrix),
        }
    }
}

/// A vertex or an offset, as far as the lines so far tell.
struct Declared {
    vertex: Vertex,
    line: usize,
    values: Option<Vec<f64>>,
}

/// Notes that `line` names `id`, and perhaps gives its values. `what` it is goes into errors.
fn declare(known: &mut BTreeMap<u64, Declared>, what: &str, id: u64, new: Declared) -> Result<()> {
    let line = new.line;
    let old = known.entry(id).or_insert(Declared { values: None, ..new });
    if old.vertex != new.vertex {
        return Err(error_at(
            line,
            format_args!(
                "id {id} is a pose on one line and a landmark on another; see line {}",
                old.line
            ),
        ));
    }
    match (&old.values, &new.values) {
        (Some(a), Some(b)) if a != b => {
            return Err(error_at(
                line,
                format_args!("{what} {id} has other values on line {}", old.line),
            ));
        }
        (_, Some(_)) => *old = new,
        _ => {}
    }
    Ok(())
}

#[derive(Default)]
struct Reader {
    /// The first line with a known tag, and its space.
    space: Option<(usize, Dimension)>,
    vertices: BTreeMap<u64, Declared>,
    offsets: BTreeMap<u64, Declared>,
    measurements: Vec<(Kind, Record)>,
    /// Each fixed id with its line.
    fixed: BTreeMap<u64, usize>,
    equivalences: Vec<(usize, [u64; 2])>,
    skipped_tags: BTreeMap<String, usize>,
    skipped_vertices: BTreeSet<u64>,
}

impl Reader {
    fn read_line(&mut self, mut line: Line, options: &ReadOptions) -> Result<()> {
        let number = line.number;
        let word = line.words.next().unwrap_or_default();
        let name = word.to_ascii_uppercase();
        if let Some(tag) = TAGS.iter().find(|tag| tag.name == name) {
            return self.add(Record::parse(tag, line)?);
        }
        let mut ids = line.words.map(|word| parse_whole(number, word, "an id"));
        if name == "FIX" || name == "EQUIV" {
            match (&name[..], &ids.collect::<Result<Vec<_>>>()?[..]) {
                ("FIX", []) => return Err(error_at(number, "FIX needs an id")),
                ("FIX", ids) => self.fixed.extend(ids.iter().map(|&id| (id, number))),
                (_, &[a, b]) => push(&mut self.equivalences, (number, [a.min(b), a.max(b)]))?,
                _ => return Err(error_at(number, "EQUIV takes two ids")),
            }
            return Ok(());
        }
        let is_tag = word.starts_with(|first: char| first.is_ascii_alphabetic())
            && !word.contains([',', ';']);
        if is_tag && options.skip_unknown_tags {
            *self.skipped_tags.entry(quoted(&name)).or_default() += 1;
            self.skipped_vertices
                .extend(ids.next().and_then(Result::ok).filter(|_| name.starts_with("VERTEX")));
            return Ok(());
        }
        let remedy = if is_tag {
            "remove such lines, or have unknown tags skipped"
        } else {
            "a line starts with a tag such as VERTEX_SE2, and values are separated by spaces"
        };
        Err(error_at(number, format_args!("unknown tag {}; {remedy}", quoted(word))))
    }

    fn add(&mut self, record: Record) -> Result<()> {
        let line = record.line;
        let (other, space) = *self.space.get_or_insert((line, record.tag.space));
        if space != record.tag.space {
            return Err(error_at(
                line,
                format_args!(
                    "planar and spatial lines cannot be mixed, and line {other} is of the other kind"
                ),
            ));
        }
        let id = record.ids[0];
        match record.tag.subject {
            Subject::Vertex(vertex) => declare(
                &mut self.vertices,
                "vertex",
                id,
                Declared { vertex, line, values: Some(record.values) },
            ),
            Subject::Offset => declare(
                &mut self.offsets,
                "offset",
                id,
                Declared { vertex: Vertex::Pose, line, values: Some(record.values) },
            ),
            // RTAB-Map writes this for poses too, so the other lines must tell which it is.
            Subject::Measurement(kind @ Kind::LandmarkPrior) => {
                push(&mut self.measurements, (kind, record))
            }
            Subject::Measurement(kind) => {
                for (&id, &vertex) in record.ids.iter().zip(kind.ends()) {
                    declare(
                        &mut self.vertices,
                        "vertex",
                        id,
                        Declared { vertex, line, values: None },
                    )?;
                }
                push(&mut self.measurements, (kind, record))
            }
        }
    }

    fn finish(mut self) -> Result<PoseGraph> {
        for (kind, record) in
            self.measurements.iter_mut().filter(|(kind, _)| *kind == Kind::LandmarkPrior)
        {
            let unknown = Declared { vertex: Vertex::Landmark, line: record.line, values: None };
            if self.vertices.entry(record.ids[0]).or_insert(unknown).vertex == Vertex::Pose {
                *kind = Kind::PositionPrior;
            }
        }
        let Some((_, space)) = self.space.filter(|_| !self.vertices.is_empty()) else {
            return Err(Error::Format("the file has no vertices and no edges".into()));
        };
        let mut graph = PoseGraph { is_spatial: space == Dimension::Spatial, ..Default::default() };
        for (&id, &line) in &self.fixed {
            if self.vertices.contains_key(&id) {
                graph.fixed_ids.push(id);
            } else if !self.skipped_vertices.contains(&id) {
                return Err(error_at(line, format_args!("FIX names {id}, which is no vertex")));
            }
        }
        let mut is_known = Vec::new();
        for (vertex, ids, table) in [
            (Vertex::Pose, &mut graph.pose_ids, &mut graph.poses),
            (Vertex::Landmark, &mut graph.landmark_ids, &mut graph.landmarks),
        ] {
            let origin = &space.identity()[..space.size(vertex)];
            for (&id, Declared { values, .. }) in
                self.vertices.iter().filter(|(_, own)| own.vertex == vertex)
            {
                ids.push(id);
                table.extend(values.as_deref().unwrap_or(origin));
                is_known.push(values.is_some());
            }
        }
        let missing = is_known.iter().filter(|&&is_known| !is_known).count();
        if missing > 0 && missing < is_known.len() {
            graph.warnings.push(format!(
                "{missing} vertices have no line of their own, and were placed by the edges"
            ));
        }
        self.add_measurements(&mut graph)?;
        if missing > 0 {
            graph.place_by_edges(&is_known);
        }
        if !all_finite(&graph.poses) || !all_finite(&graph.landmarks) {
            return Err(Error::Format(
                "the measurements are too large to place the vertices by".into(),
            ));
        }
        graph.warnings.extend(self.idle_equivalences());
        let skipped =
            |(tag, count)| format!("{count} lines with the unknown tag {tag} were left out");
        graph.warnings.extend(self.skipped_tags.iter().map(skipped));
        Ok(graph)
    }

    fn add_measurements(&self, graph: &mut PoseGraph) -> Result<()> {
        let records = || self.measurements.iter().map(|(_, record)| record);
        let toro = records().filter(|record| record.is_planar_toro());
        let order = PlanarOrder::of(toro.map(|record| (record.line, &record.entries[..])))?;
        let identity = graph.space().identity();
        let mut tables: [Edges; 5] = Default::default();
        let mut projected = Vec::new();
        for (kind, record) in &self.measurements {
            let mut matrix = record.information(*kind, &order)?;
            projected.extend(information::project(&mut matrix).then_some(record.line));
            if !all_finite(&matrix) {
                return Err(error_at(record.line, "the information matrix is out of range"));
            }
            let Edges { first, second, measurements, information, offsets } =
                &mut tables[*kind as usize];
            for ((rows, &vertex), id) in
                [first, second].into_iter().zip(kind.ends()).zip(&record.ids)
            {
                push(rows, graph.ids(vertex).partition_point(|other| other < id))?;
            }
            record.values.iter().try_for_each(|&value| push(measurements, value))?;
            matrix.into_iter().try_for_each(|value| push(information, value))?;
            for end in 0..kind.num_poses() {
                let offset = record
                    .offset_ids
                    .get(end)
                    .map(|id| self.offset(record.line, *id))
                    .transpose()?;
                offset.unwrap_or(&identity).iter().try_for_each(|&value| push(offsets, value))?;
            }
        }
        for table in tables
            .iter_mut()
            .filter(|table| table.offsets.chunks(identity.len()).all(|offset| offset == identity))
        {
            table.offsets = Vec::new();
        }
        let [edges, landmark_edges, priors @ ..] = tables;
        graph.edges = edges;
        graph.landmark_edges = landmark_edges;
        [graph.pose_priors, graph.position_priors, graph.landmark_priors] =
            priors.map(|Edges { first, measurements, information, offsets, .. }| Priors {
                rows: first,
                measurements,
                information,
                offsets,
            });

        let total = self.measurements.len();
        graph.warnings.extend(projected.first().map(|first| format!(
            "{} of {total} information matrices are not positive semi-definite (the first on line {first}); each was replaced by the nearest that is",
            projected.len(),
        )));
        graph.warnings.extend(order.warning);
        let has_offset = |record: &&Record| {
            let offset =
                record.offset_ids.first().and_then(|&id| self.offset(record.line, id).ok());
            record.tag.name == "EDGE_SE3_XYZ_PRIOR"
                && offset.is_some_and(|offset| offset[..3] != [0.0; 3])
        };
        graph.warnings.extend(records().find(has_offset).map(|first| format!(
            "EDGE_SE3_XYZ_PRIOR (the first on line {}) is read as the position of the sensor at its offset, which g2o ignores; for g2o's result give it an offset of zero",
            first.line,
        )));
        let bare: Vec<&Record> = records().filter(|record| record.entries.is_empty()).collect();
        if let Some(first) = bare.first() {
            // A line that was cut short looks the same.
            let is_whole =
                |other: &&Record| !other.entries.is_empty() && other.tag.name == first.tag.name;
            if let Some(other) = records().find(is_whole) {
                return Err(error_at(
                    first.line,
                    format_args!(
                        "{} has no information, although it has on line {}",
                        first.tag.name, other.line
                    ),
                ));
            }
            graph.warnings.push(format!(
                "{} of {total} edges have no information matrix, and were given the identity",
                bare.len()
            ));
        }
        Ok(())
    }

    fn offset(&self, line: usize, id: u64) -> Result<&[f64]> {
        let found = self.offsets.get(&id).and_then(|offset| offset.values.as_deref());
        found.ok_or_else(|| {
            error_at(
                line,
                format_args!("offset {id} has no PARAMS_SE2OFFSET or PARAMS_SE3OFFSET line"),
            )
        })
    }

    /// `EQUIV` marks an edge that TORO may collapse to save time. The edge itself is the measurement.
    fn idle_equivalences(&self) -> Option<String> {
        self.equivalences.first()?;
        let edges = self.measurements.iter().filter(|(kind, _)| *kind == Kind::Edge);
        let joined: BTreeSet<_> =
            edges.map(|(_, Record { ids, .. })| [ids[0].min(ids[1]), ids[0].max(ids[1])]).collect();
        let mut idle = self.equivalences.iter().filter(|(_, pair)| !joined.contains(pair));
        let (first, _) = idle.next()?;
        Some(format!(
            "{} EQUIV lines name poses that no edge joins (the first on line {first}), and have no effect",
            1 + idle.count()
        ))
    }
}

pub(in crate::formats) fn parse(text: &str, options: &ReadOptions) -> Result<PoseGraph> {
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
}
