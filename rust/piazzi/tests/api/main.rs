//! The crate as a user sees it.

mod batches;
mod extension_points;
mod files;
mod fits;
mod hard_cases;
mod nist;
mod tracing;

use piazzi::{Cost, Expr, ParameterBlockId, Problem, Result, SolverOptions};
use std::fs::File;

/// A problem of one residual block on one parameter block.
fn single(cost: &Cost, start: &[f64]) -> Result<(Problem, ParameterBlockId)> {
    let mut problem = Problem::new();
    let x = problem.add_parameter_block(start)?;
    problem.add_residual_block(cost, None, &[x], &[])?;
    Ok((problem, x))
}

fn traced(size: usize, residuals: impl FnOnce(&[Expr]) -> Vec<Expr>) -> Result<Cost> {
    Cost::autodiff(&[size], 0, |blocks, _| Ok(residuals(blocks[0])))
}

fn open(name: &str) -> Option<File> {
    data_path(name).map(|path| File::open(path).unwrap())
}

fn data_path(name: &str) -> Option<std::path::PathBuf> {
    let Some(data) = std::env::var_os("PIAZZI_DATA") else {
        assert!(std::env::var_os("CI").is_none(), "CI must set PIAZZI_DATA");
        eprintln!("skipped: set PIAZZI_DATA to a directory with {name}");
        return None;
    };
    Some(std::path::Path::new(&data).join(name))
}

fn tight() -> SolverOptions {
    let mut options = SolverOptions::default();
    (options.function_tolerance, options.parameter_tolerance) = (1e-15, 1e-13);
    options
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    let is_close = |(a, b): (&f64, &f64)| (a - b).abs() <= tolerance * b.abs();
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(is_close),
        "{found:?} is not {expected:?}"
    );
}
