//! Files, as dictionaries of flat arrays.

use crate::bridge::arrays::{Array, flat};
use crate::bridge::errors::{OrRaise, detached};
use crate::modelling::cost::Cost;
use crate::solving::summary::fields;
use numpy::IntoPyArray;
use piazzi::formats::{
    BundleAdjustment, Dataset, Edges, PoseGraph, Priors, ReadOptions, Recipe, StockManifold,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyBytes, PyDict, PyTuple};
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
convert!(Edges: edge_fields, edges; first, second, measurements, information, offsets);
convert!(Priors: prior_fields, priors; rows, measurements, information, offsets);
convert!(PoseGraph: vertex_fields, vertices; pose_ids, poses, landmark_ids, landmarks, fixed_ids);

fn graph(fields: &Bound<PyAny>) -> PyResult<PoseGraph> {
    let mut graph = vertices(fields)?;
    graph.is_spatial = fields.get_item("is_spatial")?.extract()?;
    graph.edges = edges(&fields.get_item("edges")?)?;
    graph.landmark_edges = edges(&fields.get_item("landmark_edges")?)?;
    graph.pose_priors = priors(&fields.get_item("pose_priors")?)?;
    graph.position_priors = priors(&fields.get_item("position_priors")?)?;
    graph.landmark_priors = priors(&fields.get_item("landmark_priors")?)?;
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
            fields.set_item("pose_priors", prior_fields(py, &mut graph.pose_priors)?)?;
            fields.set_item("position_priors", prior_fields(py, &mut graph.position_priors)?)?;
            fields.set_item("landmark_priors", prior_fields(py, &mut graph.landmark_priors)?)?;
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
    let py = fields.py();
    let mut text = Vec::new();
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

/// The name of a manifold's Python class, and its arguments.
fn manifold_call(py: Python, manifold: StockManifold) -> PyResult<(&'static str, Bound<PyTuple>)> {
    Ok(match manifold {
        StockManifold::Euclidean(size) => ("EuclideanManifold", (size,).into_pyobject(py)?),
        StockManifold::Subset(size, held) => ("SubsetManifold", (size, held).into_pyobject(py)?),
        StockManifold::CameraPose(held) => ("CameraPoseManifold", (held,).into_pyobject(py)?),
        StockManifold::EigenQuaternion => ("EigenQuaternionManifold", PyTuple::empty(py)),
    })
}

/// The `tables` and `terms` of a recipe, each as a dictionary of its fields.
pub fn recipe_fields<'py>(py: Python<'py>, recipe: Recipe) -> PyResult<Bound<'py, PyDict>> {
    let mut tables = Vec::new();
    for mut table in recipe.tables {
        let mut subspaces = Vec::new();
        for (subspace, rows) in std::mem::take(&mut table.subspaces) {
            let factors = subspace.factors().into_iter().map(|factor| manifold_call(py, factor));
            subspaces.push((factors.collect::<PyResult<Vec<_>>>()?, rows.into_pyarray(py)));
        }
        let fields = fields!(py, table; name, constant)?;
        fields.set_item("subspaces", subspaces)?;
        tables.push(fields);
    }
    let mut terms = Vec::new();
    for term in recipe.terms {
        let fields = PyDict::new(py);
        let blocks = term
            .blocks
            .into_iter()
            .map(|(table, rows)| (table, rows.into_owned().into_pyarray(py)));
        let data = term.data.into_iter().map(|values| values.into_owned().into_pyarray(py));
        fields.set_item("cost", Cost(term.cost))?;
        fields.set_item("blocks", blocks.collect::<Vec<_>>())?;
        fields.set_item("data", data.collect::<Vec<_>>())?;
        terms.push(fields);
    }
    [("tables", tables), ("terms", terms)].into_py_dict(py)
}

/// The recipe of a scene or a graph.
#[pyfunction]
pub fn dataset_recipe<'py>(fields: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyDict>> {
    match fields.contains("cameras")? {
        true => recipe_fields(fields.py(), scene(fields)?.recipe().or_raise()?),
        false => recipe_fields(fields.py(), graph(fields)?.recipe().or_raise()?),
    }
}

/// The vertices of a graph after its initialization.
#[pyfunction]
pub fn initialize_graph<'py>(fields: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyDict>> {
    let mut graph = graph(fields)?;
    detached(fields.py(), || graph.initialize()).or_raise()?;
    vertex_fields(fields.py(), &mut graph)
}
