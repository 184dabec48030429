//! The native half of the Python package: conversions, callbacks and errors, and no algorithms.
//! `python/piazzi/_core.pyi` describes it from the other side.

mod arguments;
mod arrays;
mod callbacks;
mod colmap;
mod cost;
mod covariance;
mod distributed;
mod errors;
mod fit;
mod formats;
mod function;
mod geometry;
mod interpreter;
mod loss;
mod manifold;
mod online;
mod options;
mod parameters;
mod parts;
mod problem;
mod recording;
mod registry;
mod residuals;
mod solve;
mod summary;
mod trace;
mod transport;

use pyo3::prelude::*;

// The registry reads and writes NumPy's memory, which only the GIL keeps from moving.
#[pymodule(gil_used = true)]
mod _core {
    #[pymodule_export]
    use crate::{
        colmap::Reconstruction,
        cost::Cost,
        covariance::Covariance,
        distributed::{are_used, coordinate, solve_as_part},
        fit::{fit, fit_batch, fit_residuals, profile_intervals},
        formats::{dataset_recipe, initialize_graph, read_dataset, write_dataset},
        function::Function,
        geometry::{camera_models, camera_projection, interpolator, lie_operation, rotation},
        loss::Loss,
        manifold::Manifold,
        online::{Smoother, prior_cost},
        options::validate_options,
        parameters::Selection,
        parts::Partition,
        problem::Problem,
        recording::{Recording, call_paths},
        residuals::Ids,
        solve::{minimize, solve_batch},
        summary::Summary,
        trace::{Expr, Table, binary, select, unary},
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
