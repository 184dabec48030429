//! Robustified, bounds-constrained nonlinear least squares: `min ½ Σ ρᵢ(‖fᵢ(x)‖²)`.
//!
//! Write a residual as a closure over traced numbers. It is differentiated symbolically, and runs
//! over many residual blocks at once on vector instructions and threads.
//!
//! ```
//! use piazzi::{Blocks, Cost, HuberLoss, Problem, Real, SolverOptions};
//! use std::sync::Arc;
//!
//! // Where am I, given the distances to three beacons?
//! let range = Cost::autodiff(&[2], 3, |blocks, beacon| {
//!     let position = blocks[0];
//!     Ok(vec![(position[0] - beacon[0]).hypot(position[1] - beacon[1]) - beacon[2]])
//! })?;
//! let beacons = [0.0, 0.0, 5.0, 6.0, 0.0, 5.0, 3.0, 9.0, 5.0];
//!
//! let mut problem = Problem::new();
//! let position = problem.add_parameter_block(&[1.0, 1.0])?;
//! let loss = Arc::new(HuberLoss::new(1.0)?);
//! problem.add_residual_blocks(&range, Some(loss), &[Blocks::Shared(position)], &beacons)?;
//!
//! let summary = piazzi::solve(&mut problem, &SolverOptions::default())?;
//! println!("{}", summary.brief_report());
//! assert!((problem.values(position)?[1] - 4.0).abs() < 1e-6);
//! # Ok::<(), piazzi::Error>(())
//! ```
//!
//! | To | See |
//! |---|---|
//! | model | [`Problem`], [`Cost`], [`LossFunction`], [`Manifold`], [`lie`], [`rotation`], [`CameraModel`] |
//! | solve | [`solve`], [`SolverOptions`], [`Summary`], [`solve_robust`], [`solve_parts`], [`solve_batch`], [`minimize`] |
//! | estimate online | [`Smoother`], [`Problem::marginalize`] |
//! | get uncertainties | [`Covariance`] |
//! | fit curves | [`fit`], [`fit_batch`] |
//! | read BAL, g2o and COLMAP files | [`formats`] |
//!
//! The Cargo features `fits`, `formats`, `native-code` and `distributed` are on by default. With
//! `default-features = false` only the solver is compiled.
#![warn(missing_docs)]
// The lower layers have functions that only an optional part calls. The full build finds dead code.
#![cfg_attr(
    not(all(feature = "distributed", feature = "fits", feature = "formats")),
    allow(dead_code, unused_imports)
)]

mod batch;
mod covariance;
#[cfg(feature = "distributed")]
mod distributed;
#[cfg(feature = "fits")]
mod fitting;
#[cfg(feature = "formats")]
pub mod formats;
mod geometry;
mod minimize;
mod modelling;
mod online;
mod problem;
mod program;

pub use batch::{
    PartSummary, Parts, solve_batch, solve_batch_with_callback, solve_parts,
    solve_parts_with_callback,
};
pub use covariance::{Covariance, CovarianceAlgorithmType, CovarianceOptions, Propagated, Space};
#[cfg(feature = "fits")]
pub use fitting::{
    CurveModel, Curves, Fit, FitOptions, FitStatus, Fits, LinearizedFit, LocalMinimum, NanPolicy,
    SearchOptions, Statistic, fit, fit_batch, fit_batch_with_callback, fit_residuals,
    fit_with_callback, linearize_fits, profile_intervals, profile_intervals_with_callback,
    search_minima, search_minima_with_callback,
};
pub use geometry::{BiCubicInterpolator, CameraModel, CubicInterpolator, lie, rotation};
pub use minimize::{
    CallbackReturnType, DoglegType, DumpFormatType, IterationSummary, LineSearchDirectionType,
    LineSearchInterpolationType, LineSearchType, LoggingType, MinimizerType,
    NonlinearConjugateGradientType, SolverOptions, StopReason, Summary, TerminationType,
    TrustRegionStrategyType, minimize, minimize_with_callback,
};
pub use modelling::{
    ArctanLoss, AutoDiffManifold, Batch, BatchCostFunction, CauchyLoss, ComposedLoss, Cost,
    CostFunction, CostShape, CostValue, DcsLoss, EigenQuaternionManifold, EuclideanManifold,
    GemanMcClureLoss, GradientCheckResults, GradientChecker, HuberLoss, LineManifold, LossFunction,
    LossFunctionWrapper, Manifold, NumericDiffMethod, NumericDiffOptions, ParameterBlockOrdering,
    Parameters, ProductManifold, QuaternionManifold, ScaledLoss, Schedule, SoftLOneLoss,
    SphereManifold, SubsetManifold, TolerantLoss, TrivialLoss, TruncatedLoss, TukeyLoss,
};
pub use nalgebra;
pub use online::{Smoother, SmootherOptions, SmootherUpdate};
pub use piazzi_base::error::{Error, RankDeficiency, Result};
pub use piazzi_base::id::{ParameterBlockId, ResidualBlockId, ResidualBlocks};
pub use piazzi_expr::{Expr, Real};
pub use piazzi_linear::{
    LinearSolverOrderingType, LinearSolverType, PreconditionerType, SparseLinearAlgebraLibraryType,
    VisibilityClusteringType,
};
pub use problem::{
    Blocks, CrsMatrix, EvaluateOptions, Evaluation, EvaluationCallback, MarginalizeOptions,
    Problem, ResidualBlockEvaluation, RobustOptions, RobustSummary, solve, solve_robust,
    solve_robust_with_callback, solve_with_callback,
};

/// What the Python bindings need. It is not part of the API, and may change in
/// any release, as may every other hidden item.
#[doc(hidden)]
pub mod __private {
    #[cfg(feature = "distributed")]
    pub use crate::distributed::{CoordinatorLink, PartLink};
    #[cfg(all(feature = "distributed", feature = "fits"))]
    pub use crate::fitting::fit_batch_as_part;
    #[cfg(feature = "fits")]
    pub use crate::fitting::pinned_parameters;
    pub use crate::minimize::{Mode, OptionField};
    pub use crate::modelling::{
        CameraPoseManifold, DataField, MotionRole, Origin, Prior, Symmetry, ValueKind,
    };
    #[cfg(feature = "distributed")]
    pub use crate::problem::{Coordinated, coordinate, solve_as_part};
    pub use crate::problem::{ProblemPiece, Witness};
    pub use crate::program::Partition;
    pub use piazzi_base::choice::Choice;
    pub use piazzi_base::interrupt::{poll, watched};
    pub use piazzi_expr::{Binary, Function, MAX_TRACE_SIZE, Path, Paths, Recording, Table, Unary};
    pub use piazzi_linear::SharedCovariance;
}

#[cfg(all(doctest, feature = "fits", feature = "formats"))]
#[doc = include_str!("../../../docs/rust.md")]
struct Manual;
