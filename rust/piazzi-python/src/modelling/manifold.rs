//! Manifolds.

use crate::bridge::callbacks::{PythonManifold, Weak};
use crate::bridge::errors::OrRaise;
use crate::tracing::function::Function;
use crate::tracing::trace::{Expr, values};
use piazzi::{
    AutoDiffManifold, EigenQuaternionManifold, Error, EuclideanManifold, LineManifold,
    ProductManifold, QuaternionManifold, SphereManifold, SubsetManifold, lie,
};
use pyo3::prelude::*;
use std::sync::Arc;

#[pyclass(frozen, module = "piazzi._core")]
pub struct Manifold(pub Arc<dyn piazzi::Manifold>);

impl Manifold {
    fn of(manifold: impl piazzi::Manifold) -> Self {
        Self(Arc::new(manifold))
    }
}

#[pymethods]
impl Manifold {
    #[new]
    fn new(name: &str, numbers: Vec<usize>, parts: Vec<PyRef<Self>>) -> PyResult<Self> {
        match (name, &numbers[..]) {
            ("Euclidean", &[size]) => Ok(Self::of(EuclideanManifold::new(size))),
            ("Subset", [size, constant @ ..]) => SubsetManifold::new(*size, constant).map(Self::of),
            ("Quaternion", []) => Ok(Self::of(QuaternionManifold)),
            ("EigenQuaternion", []) => Ok(Self::of(EigenQuaternionManifold)),
            ("CameraPose", held) => piazzi::__private::CameraPoseManifold::new(held).map(Self::of),
            ("Sphere", &[size]) => SphereManifold::new(size).map(Self::of),
            ("Line", &[dimension]) => LineManifold::new(dimension).map(Self::of),
            ("SO2", []) => Ok(Self(lie::SO2::manifold())),
            ("SE2", []) => Ok(Self(lie::SE2::manifold())),
            ("SO3", []) => Ok(Self(lie::SO3::manifold())),
            ("SE3", []) => Ok(Self(lie::SE3::manifold())),
            ("Sim3", []) => Ok(Self(lie::Sim3::manifold())),
            ("Product", []) => Ok(Self::of(ProductManifold::new(
                &parts.iter().map(|part| part.0.clone()).collect::<Vec<_>>(),
            ))),
            _ => Err(Error::InvalidArgument(format!("no manifold {name} with these arguments"))),
        }
        .or_raise()
    }

    #[staticmethod]
    fn traced(
        ambient_size: usize,
        tangent_size: usize,
        plus: &Function,
        minus: &Function,
    ) -> PyResult<Self> {
        AutoDiffManifold::from_functions(
            ambient_size,
            tangent_size,
            plus.0.clone(),
            minus.0.clone(),
        )
        .map(Self::of)
        .or_raise()
    }

    #[staticmethod]
    fn callback(object: &Bound<PyAny>, ambient_size: usize, tangent_size: usize) -> PyResult<Self> {
        Ok(Self::of(PythonManifold { object: Weak::new(object)?, ambient_size, tangent_size }))
    }

    #[getter]
    fn sizes(&self) -> (usize, usize) {
        (self.0.ambient_size(), self.0.tangent_size())
    }

    /// `plus` or `minus` on traced values.
    fn apply_traced(
        &self,
        method: &str,
        a: Vec<Bound<PyAny>>,
        b: Vec<Bound<PyAny>>,
    ) -> PyResult<Vec<Expr>> {
        let (ambient, tangent) = self.sizes();
        let result = match method {
            "plus" if (a.len(), b.len()) == (ambient, tangent) => {
                self.0.traced_plus(&values(&a)?, &values(&b)?)
            }
            "minus" if (a.len(), b.len()) == (ambient, ambient) => {
                self.0.traced_minus(&values(&a)?, &values(&b)?)
            }
            _ => Err(Error::InvalidArgument(format!("no operation {method} with these arguments"))),
        };
        Expr::all_checked(result.or_raise()?)
    }

    /// The `len` values of one of the four operations.
    fn apply(&self, method: &str, arguments: Vec<Vec<f64>>, len: usize) -> PyResult<Vec<f64>> {
        let mut result = vec![0.0; len];
        match (method, &arguments[..]) {
            ("plus", [x, delta]) => self.0.plus(x, delta, &mut result),
            ("minus", [y, x]) => self.0.minus(y, x, &mut result),
            ("plus_jacobian", [x]) => self.0.plus_jacobian(x, &mut result),
            ("minus_jacobian", [x]) => self.0.minus_jacobian(x, &mut result),
            _ => Err(Error::InvalidArgument(format!("no operation {method} with these arguments"))),
        }
        .or_raise()?;
        Ok(result)
    }
}
