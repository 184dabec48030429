//! The native half of the Python package: conversions, callbacks and errors, and no algorithms.
//! `python/piazzi/_core.pyi` describes it from the other side.

mod arguments;
mod arrays;
mod batch;
mod callbacks;
mod colmap;
mod cost;
mod covariance;
mod distributed;
mod errors;
mod evaluate;
mod fit;
mod formats;
mod function;
mod geometry;
mod ids;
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
mod state;
mod summary;
mod terms;
mod trace;
mod transport;
mod watch;

use pyo3::prelude::*;

// The registry reads and writes NumPy's memory, which only the GIL keeps from moving.
#[pymodule(gil_used = true)]
mod _core {
    #[pymodule_export]
    use crate::{
        batch::{check_disjoint, solve_batch},
        colmap::Reconstruction,
        cost::Cost,
        covariance::Covariance,
        distributed::{are_used, coordinate, solve_as_part},
        fit::{fit, fit_batch, fit_residuals, profile_intervals},
        formats::{dataset_recipe, initialize_graph, read_dataset, write_dataset},
        function::Function,
        geometry::{camera_models, camera_projection, interpolator, lie_operation, rotation},
        ids::Ids,
        loss::Loss,
        manifold::Manifold,
        online::{Smoother, prior_cost},
        options::{default_options, validate_options},
        parameters::Selection,
        parts::Partition,
        problem::Problem,
        recording::{Recording, call_paths},
        solve::minimize,
        summary::Summary,
        trace::{Expr, Table, binary, select, unary},
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
