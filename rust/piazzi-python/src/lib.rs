//! The native half of the Python package: conversions, callbacks and errors, and no algorithms.
//! `python/piazzi/_core.pyi` describes it from the other side.

mod bridge;
mod covariance;
mod fit;
mod formats;
mod geometry;
mod modelling;
mod online;
mod solving;
mod tracing;

use pyo3::prelude::*;

// The registry reads and writes NumPy's memory, which only the GIL keeps from moving.
#[pymodule(gil_used = true)]
mod _core {
    #[pymodule_export]
    use crate::{
        covariance::Covariance,
        fit::{
            fit, fit_batch, fit_covariances, fit_leverages, fit_residuals, pinned_parameters,
            profile_intervals, search_minima,
        },
        formats::colmap::Reconstruction,
        formats::datasets::{dataset_recipe, initialize_graph, read_dataset, write_dataset},
        geometry::{
            camera_models, camera_projection, camera_rays, interpolator, lie_operation, rotation,
        },
        modelling::cost::Cost,
        modelling::ids::Ids,
        modelling::loss::Loss,
        modelling::manifold::Manifold,
        modelling::parameters::Selection,
        modelling::problem::Problem,
        online::{Smoother, prior_cost},
        solving::batch::{check_disjoint, solve_batch},
        solving::distributed::{are_used, coordinate, solve_as_part},
        solving::options::{accepted_options, default_options, validate_options},
        solving::parts::Partition,
        solving::solve::minimize,
        solving::summary::Summary,
        tracing::buffer::class_with_checked_buffer,
        tracing::function::Function,
        tracing::recording::{Recording, call_paths},
        tracing::trace::{Expr, Table, binary, select, unary},
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
