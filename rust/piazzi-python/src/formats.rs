//! Files, as dictionaries of flat arrays.

use crate::arrays::{Array, Vector, flat};
use crate::cost::Cost;
use crate::errors::{OrRaise, detached};
use numpy::IntoPyArray;
use piazzi::formats::{BundleAdjustment, Dataset, Edges, PoseGraph, ReadOptions};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};
use std::path::PathBuf;

/// Defines both directions for a struct's vectors.
macro_rules! convert {
    ($type:ty: $to_python:ident, $from_python:ident; $($field:ident),+) => {
        fn $to_python<'py>(py: Python<'py>, source: &mut $type) -> PyResult<Bound<'py, PyDict>> {
            let fields = PyDict::new(py);
            $(fields.set_item(stringify!($field), std::mem::take(&mut source.$field).into_pyarray(py))?;)+
            Ok(fields)
        }

        fn $from_python(fields: &Bound<PyAny>) -> PyResult<$type> {
            let mut target = <$type>::default();
            $(target.$field = flat(&fields.get_item(stringify!($field))?.extract::<Array<_>>()?)?.to_vec();)+
            Ok(target)
        }
    };
}

convert!(BundleAdjustment: scene_fields, scene; cameras, points, camera_index, point_index, observations);
convert!(Edges: edge_fields, edges; first, second, measurements, information);
convert!(PoseGraph: vertex_fields, vertices; pose_ids, poses, landmark_ids, landmarks, fixed_ids);

fn graph(fields: &Bound<PyAny>) -> PyResult<PoseGraph> {
    let mut graph = vertices(fields)?;
    graph.is_spatial = fields.get_item("is_spatial")?.extract()?;
    (graph.edges, graph.landmark_edges) =
        (edges(&fields.get_item("edges")?)?, edges(&fields.get_item("landmark_edges")?)?);
    Ok(graph)
}

/// `kind` is `bal`, `g2o`, or `None` to tell from the contents.
#[pyfunction]
pub fn read_dataset<'py>(
    py: Python<'py>,
    bytes: &[u8],
    kind: Option<&str>,
    skip_unknown_tags: bool,
) -> PyResult<Bound<'py, PyDict>> {
    let mut options = ReadOptions::default();
    options.skip_unknown_tags = skip_unknown_tags;
    let dataset = detached(py, || match kind {
        Some("bal") => BundleAdjustment::read(bytes).map(Dataset::BundleAdjustment),
        Some(_) => PoseGraph::read(bytes, &options).map(|graph| Dataset::PoseGraph(graph.into())),
        None => Dataset::read(bytes, &options),
    });
    match dataset.or_raise()? {
        Dataset::BundleAdjustment(mut scene) => scene_fields(py, &mut scene),
        Dataset::PoseGraph(mut graph) => {
            let fields = vertex_fields(py, &mut graph)?;
            fields.set_item("edges", edge_fields(py, &mut graph.edges)?)?;
            fields.set_item("landmark_edges", edge_fields(py, &mut graph.landmark_edges)?)?;
            fields.set_item("is_spatial", graph.is_spatial)?;
            fields.set_item("warnings", graph.warnings)?;
            Ok(fields)
        }
        _ => Err(PyValueError::new_err("an unknown kind of file")),
    }
}

/// Saves to `path`, or with none returns the text.
#[pyfunction]
pub fn write_dataset<'py>(
    fields: &Bound<'py, PyAny>,
    path: Option<PathBuf>,
) -> PyResult<Bound<'py, PyBytes>> {
    let (py, mut text) = (fields.py(), Vec::new());
    if fields.contains("cameras")? {
        let scene = scene(fields)?;
        detached(py, || path.map_or_else(|| scene.write(&mut text), |path| scene.save(path)))
            .or_raise()?;
    } else {
        let graph = graph(fields)?;
        detached(py, || path.map_or_else(|| graph.write(&mut text), |path| graph.save(path)))
            .or_raise()?;
    }
    Ok(PyBytes::new(py, &text))
}

/// The anchors, and the information roots of both kinds of edge.
#[pyfunction]
pub fn describe_graph<'py>(fields: &Bound<'py, PyAny>) -> PyResult<(Vec<usize>, [Vector<'py>; 2])> {
    let graph = graph(fields)?;
    Ok((
        graph.anchors().or_raise()?,
        [&graph.edges, &graph.landmark_edges]
            .map(|edges| edges.information_roots().into_pyarray(fields.py())),
    ))
}

/// The cost whose second parameter block has this size, in a scene or in a graph.
#[pyfunction]
pub fn dataset_cost(is_scene: bool, size: usize) -> PyResult<Cost> {
    let mut graph = PoseGraph::default();
    graph.is_spatial = size == 7;
    match size {
        _ if is_scene => BundleAdjustment::reprojection_cost(),
        2 => PoseGraph::landmark_edge_cost(),
        _ => graph.edge_cost(),
    }
    .map(Cost)
    .or_raise()
}
