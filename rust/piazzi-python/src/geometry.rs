//! The crate's rotations, groups, cameras and interpolators, traced once so that Python can apply them to numbers,
//! stacks and traced values alike.

use crate::bridge::arrays::{Array, flat};
use crate::bridge::errors::{OrRaise, detached};
use crate::tracing::function::Function;
use numpy::PyUntypedArrayMethods;
use piazzi::__private as core;
use piazzi::rotation::*;
use piazzi::{BiCubicInterpolator, CameraModel, CubicInterpolator, Error, Expr, lie};
use pyo3::prelude::*;

/// The `N` values from `start` on, with zeros for those that are missing.
fn vector<const N: usize>(x: &[Expr], start: usize) -> [Expr; N] {
    std::array::from_fn(|k| x.get(start + k).copied().unwrap_or_default())
}

/// One operation of a Lie group.
#[pyfunction]
pub fn lie_operation(group: &str, operation: &str, num_inputs: usize) -> PyResult<Function> {
    let unknown = || Error::InvalidArgument(format!("no operation {group}.{operation}"));
    let traced = core::Function::trace(num_inputs, num_inputs, |x| {
        macro_rules! operations {
            ($group:ident) => {{
                let first = lie::$group::from_array(vector(x, 0));
                let size = first.to_array().len();
                Ok(match operation {
                    "exp" => lie::$group::exp(vector(x, 0)).to_array().to_vec(),
                    "log" => first.log().to_vec(),
                    "inverse" => first.inverse().to_array().to_vec(),
                    "matrix" => first.matrix().concat(),
                    "adjoint" => first.adjoint().concat(),
                    "compose" => {
                        (first * lie::$group::from_array(vector(x, size))).to_array().to_vec()
                    }
                    "transform" => (first * vector(x, size)).to_vec(),
                    "from_matrix" => {
                        let rows = std::array::from_fn(|i| vector(x, i * num_inputs.isqrt()));
                        lie::$group::from_matrix(rows).to_array().to_vec()
                    }
                    _ => return Err(unknown()),
                })
            }};
        }
        match group {
            "SO2" => operations!(SO2),
            "SE2" => operations!(SE2),
            "SO3" => operations!(SO3),
            "SE3" => operations!(SE3),
            "Sim3" => operations!(Sim3),
            _ => Err(unknown()),
        }
    });
    Ok(traced.or_raise()?.into())
}

/// The name of each camera model, with those of its parameters.
#[pyfunction]
pub fn camera_models() -> Vec<(String, Vec<&'static str>)> {
    CameraModel::ALL
        .iter()
        .map(|model| (model.to_string(), model.parameter_names().collect()))
        .collect()
}

/// The pixel as a function of a model's parameters and a point.
#[pyfunction]
pub fn camera_projection(model: &str) -> PyResult<Function> {
    let model: CameraModel = model.parse().or_raise()?;
    let size = model.num_parameters();
    let traced = core::Function::trace(size + 3, size + 3, |x| {
        Ok(model.project(&x[..size], vector(x, size))?.to_vec())
    });
    Ok(traced.or_raise()?.into())
}

/// Replaces the first two of each three values in `rays`, a pixel, by its ray. `parameters` has a row for each,
/// or one for all.
#[pyfunction]
pub fn camera_rays(
    py: Python,
    model: &str,
    parameters: Array,
    mut rays: numpy::PyReadwriteArrayDyn<f64>,
) -> PyResult<()> {
    let model: CameraModel = model.parse().or_raise()?;
    let lenses = flat(&parameters)?.chunks(model.num_parameters()).cycle();
    let rays = rays.as_slice_mut()?.as_chunks_mut::<3>().0;
    detached(py, || {
        rays.iter_mut().zip(lenses).try_for_each(|(ray, lens)| {
            *ray = model.unproject(lens, [ray[0], ray[1]])?;
            core::poll()
        })
    })
    .or_raise()
}

#[pyfunction]
pub fn rotation(name: &str, num_inputs: usize, system: &str) -> PyResult<Function> {
    let traced = core::Function::trace(num_inputs, num_inputs, |x| {
        let matrix = || [0, 3, 6].map(|start| vector(x, start));
        Ok(match name {
            "angle_axis_rotate_point" => {
                angle_axis_rotate_point(vector(x, 0), vector(x, 3)).to_vec()
            }
            "angle_axis_to_quaternion" => angle_axis_to_quaternion(vector(x, 0)).to_vec(),
            "angle_axis_to_rotation_matrix" => angle_axis_to_rotation_matrix(vector(x, 0)).concat(),
            "cross_product" => cross_product(vector(x, 0), vector(x, 3)).to_vec(),
            "dot_product" => vec![dot_product::<_, 3>(vector(x, 0), vector(x, 3))],
            "euler_angles_to_rotation" => {
                euler_angles_to_rotation(system.parse()?, vector(x, 0)).concat()
            }
            "euler_angles_to_rotation_matrix" => {
                euler_angles_to_rotation_matrix(vector(x, 0)).concat()
            }
            "quaternion_conjugate" => quaternion_conjugate(vector(x, 0)).to_vec(),
            "quaternion_product" => quaternion_product(vector(x, 0), vector(x, 4)).to_vec(),
            "quaternion_rotate_point" => {
                quaternion_rotate_point(vector(x, 0), vector(x, 4)).to_vec()
            }
            "quaternion_to_angle_axis" => quaternion_to_angle_axis(vector(x, 0)).to_vec(),
            "quaternion_to_rotation" => quaternion_to_rotation(vector(x, 0)).concat(),
            "quaternion_to_scaled_rotation" => quaternion_to_scaled_rotation(vector(x, 0)).concat(),
            "rotation_matrix_to_angle_axis" => rotation_matrix_to_angle_axis(matrix()).to_vec(),
            "rotation_matrix_to_quaternion" => rotation_matrix_to_quaternion(matrix()).to_vec(),
            "rotation_to_euler_angles" => {
                rotation_to_euler_angles(system.parse()?, matrix()).to_vec()
            }
            "unit_quaternion_rotate_point" => {
                unit_quaternion_rotate_point(vector(x, 0), vector(x, 4)).to_vec()
            }
            _ => return Err(Error::InvalidArgument(format!("no rotation function {name}"))),
        })
    });
    Ok(traced.or_raise()?.into())
}

/// `values` has one or two axes of samples, as `begin` says, and then one of channels.
#[pyfunction]
pub fn interpolator(values: Array, begin: Vec<i64>) -> PyResult<Function> {
    let samples = flat(&values)?;
    let traced =
        core::Function::trace(begin.len(), begin.len(), |x| match (values.shape(), &begin[..]) {
            (&[_, channels], &[first]) => {
                Ok(CubicInterpolator::new(samples, channels)?.starting_at(first).evaluate(x[0]))
            }
            (&[rows, columns, channels], &[row, column]) => {
                Ok(BiCubicInterpolator::new(samples, rows, columns, channels)?
                    .starting_at(row, column)
                    .evaluate(x[0], x[1]))
            }
            _ => Err(Error::InvalidArgument("values: wrong number of axes".into())),
        });
    Ok(traced.or_raise()?.into())
}
