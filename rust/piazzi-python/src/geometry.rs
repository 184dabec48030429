//! The crate's rotations and interpolators, traced once so that Python can apply them to numbers,
//! stacks and traced values alike.

use crate::arrays::{Array, flat};
use crate::errors::OrRaise;
use crate::function::Function;
use numpy::PyUntypedArrayMethods;
use piazzi::__private as core;
use piazzi::rotation::*;
use piazzi::{BiCubicInterpolator, CubicInterpolator, Error, Expr};
use pyo3::prelude::*;

#[pyfunction]
pub fn rotation(name: &str, num_inputs: usize, system: &str) -> PyResult<Function> {
    let traced = core::Function::trace(num_inputs, num_inputs, |x| {
        fn vector<const N: usize>(x: &[Expr], start: usize) -> [Expr; N] {
            std::array::from_fn(|k| x.get(start + k).copied().unwrap_or_default())
        }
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
