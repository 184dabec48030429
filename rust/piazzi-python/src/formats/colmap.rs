//! COLMAP models. Python holds the values that can change, and this holds everything else.

use crate::bridge::arrays::{Array, flat};
use crate::bridge::errors::{OrRaise, detached};
use crate::formats::datasets::recipe_fields;
use crate::solving::summary::fields;
use numpy::{IntoPyArray, PyArray1};
use piazzi::formats::{self, Refine};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::path::PathBuf;

#[pyclass(frozen, module = "piazzi._core")]
pub struct Reconstruction(formats::Reconstruction);

impl Reconstruction {
    /// A copy with the values of a `piazzi.formats.Reconstruction`.
    fn with_values(&self, values: &Bound<PyAny>) -> PyResult<formats::Reconstruction> {
        let numbers = |owner: &Bound<PyAny>, name: &str| {
            Ok::<_, PyErr>(flat(&owner.getattr(name)?.extract::<Array>()?)?.to_vec())
        };
        let mut model = self.0.clone();
        model.poses = numbers(values, "poses")?;
        model.sensor_poses = numbers(values, "sensor_poses")?;
        model.points = numbers(values, "points")?;
        let cameras: Vec<Bound<PyAny>> = values.getattr("cameras")?.extract()?;
        if cameras.len() != model.cameras.len() {
            return Err(PyValueError::new_err("the model must keep its number of cameras"));
        }
        for (camera, given) in model.cameras.iter_mut().zip(cameras) {
            camera.model = given.getattr("model")?.extract::<String>()?.parse().or_raise()?;
            camera.width = given.getattr("width")?.extract()?;
            camera.height = given.getattr("height")?.extract()?;
            camera.parameters = numbers(&given, "parameters")?;
        }
        Ok(model)
    }
}

#[pymethods]
impl Reconstruction {
    #[new]
    fn decode(files: Vec<Vec<u8>>) -> PyResult<Self> {
        formats::Reconstruction::decode(&files, true).map(Self).or_raise()
    }

    fn __getnewargs__(&self) -> PyResult<(Vec<Vec<u8>>,)> {
        Ok((self.0.encode().or_raise()?,))
    }

    #[staticmethod]
    fn open(py: Python, directory: PathBuf) -> PyResult<Self> {
        detached(py, || formats::Reconstruction::open(directory)).map(Self).or_raise()
    }

    fn num_untracked_keypoints(&self) -> usize {
        self.0.num_untracked_keypoints()
    }

    fn fields<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let model = &self.0;
        let observations = model.observations();
        let found = fields!(py, model; is_binary)?;
        for (name, values) in [
            ("poses", &model.poses),
            ("sensor_poses", &model.sensor_poses),
            ("points", &model.points),
            ("observations", &observations.pixels),
        ] {
            found.set_item(name, PyArray1::from_slice(py, values))?;
        }
        found.set_item("image_index", observations.image_index.into_pyarray(py))?;
        found.set_item("point_index", observations.point_index.into_pyarray(py))?;
        found.set_item("frame_ids", model.frame_ids().into_pyarray(py))?;
        found.set_item("point_ids", model.point_ids().into_pyarray(py))?;
        let camera = |camera: &formats::Camera| {
            let own = fields!(py, camera; id, width, height)?;
            own.set_item("model", camera.model.to_string())?;
            own.set_item("parameters", PyArray1::from_slice(py, &camera.parameters))?;
            Ok(own)
        };
        let image = |image: &formats::Image| fields!(py, image; id, name, camera, frame, sensor);
        found
            .set_item("cameras", model.cameras.iter().map(camera).collect::<PyResult<Vec<_>>>()?)?;
        found
            .set_item("images", model.images().iter().map(image).collect::<PyResult<Vec<_>>>()?)?;
        Ok(found)
    }

    fn recipe<'py>(
        &self,
        values: &Bound<'py, PyAny>,
        parts: &Bound<PyAny>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let is_free = |name: &str| parts.get_item(name)?.is_truthy();
        let mut refine = Refine::default();
        refine.poses = is_free("poses")?;
        refine.sensor_poses = is_free("sensor_poses")?;
        refine.points = is_free("points")?;
        refine.focal_length = is_free("focal_length")?;
        refine.principal_point = is_free("principal_point")?;
        refine.distortion = is_free("distortion")?;
        recipe_fields(values.py(), self.with_values(values)?.recipe(&refine).or_raise()?)
    }

    fn save(&self, values: &Bound<PyAny>, directory: PathBuf, is_binary: bool) -> PyResult<()> {
        let mut model = self.with_values(values)?;
        model.is_binary = is_binary;
        detached(values.py(), || model.save(directory)).or_raise()
    }
}
