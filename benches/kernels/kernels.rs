//! The kernels on one thread, on the data sets in `PIAZZI_DATA`: `cargo bench -p piazzi-kernels`.
//!
//! The solver's own clocks separate a kernel from the solve around it.

use criterion::{Criterion, criterion_group, criterion_main};
use piazzi::formats::{Dataset, ReadOptions};
use piazzi::*;
use std::time::Duration;

const SCENE: &str = "bal/problem-49-7776-pre.txt";
const GRAPH: &str = "g2o/sphere2500.g2o";

fn load(name: &str) -> Result<(Problem, Vec<ParameterBlockId>)> {
    let data = std::env::var("PIAZZI_DATA").expect("PIAZZI_DATA names the data sets");
    match Dataset::read(std::fs::File::open(format!("{data}/{name}"))?, &ReadOptions::default())? {
        Dataset::BundleAdjustment(scene) => scene.to_problem(None),
        Dataset::PoseGraph(graph) => graph.to_problem(None),
        _ => unreachable!("the benchmarks use only these two kinds"),
    }
}

/// Times the part `seconds` of an iteration that is aborted, so that each starts from the same point.
fn first_iteration(
    c: &mut Criterion,
    label: &str,
    name: &str,
    solver: &str,
    seconds: fn(&Summary) -> f64,
) {
    let (mut problem, mut options) = (load(name).unwrap().0, SolverOptions::default());
    (options.num_threads, options.linear_solver_type) = (1, solver.parse().unwrap());
    (options.min_linear_solver_iterations, options.max_linear_solver_iterations) = (20, 20);
    let mut once = || {
        let answers = [CallbackReturnType::SolverContinue, CallbackReturnType::SolverAbort];
        let summary =
            solve_with_callback(&mut problem, &options, |at, _| Ok(answers[at.iteration]));
        Duration::from_secs_f64(seconds(&summary.unwrap()))
    };
    c.bench_function(label, |b| b.iter_custom(|count| (0..count).map(|_| once()).sum()));
}

fn iterations(c: &mut Criterion) {
    let linearize =
        |s: &Summary| s.jacobian_evaluation_time_in_seconds / s.num_jacobian_evaluations as f64;
    let linear = |s: &Summary| s.linear_solver_time_in_seconds;
    first_iteration(c, "linearize reprojections", SCENE, "auto", linearize);
    first_iteration(c, "linearize spatial edges", GRAPH, "auto", linearize);
    first_iteration(c, "dense Schur", SCENE, "dense_schur", linear);
    first_iteration(c, "20 iterations of implicit Schur", SCENE, "iterative_schur", linear);
    first_iteration(c, "20 iterations of CGNR", SCENE, "cgnr", linear);
    first_iteration(c, "sparse Cholesky", GRAPH, "sparse_normal_cholesky", linear);
}

fn marginals(c: &mut Criterion) {
    let ((problem, poses), mut options) = (load(GRAPH).unwrap(), CovarianceOptions::default());
    options.num_threads = 1;
    c.bench_function("all marginals", |b| {
        b.iter(|| Covariance::new(&problem, &options).unwrap().marginals(&poses, Space::Tangent))
    });
}

fn fits(c: &mut Criterion) {
    let decay = CurveModel::pointwise(1, 2, |x, p| Ok(p[0] * (-p[1] * x[0]).exp())).unwrap();
    let x: Vec<f64> = (0..64).map(|k| f64::from(k) / 16.0).collect();
    let y: Vec<f64> =
        (0..64_000).map(|k| 3.0 * (-x[k % 64]).exp() + 0.05 * (k as f64).sin()).collect();
    let (curves, mut options) = (Curves::new(64, &x, &y, &[2.5, 1.2]), FitOptions::default());
    options.solver.num_threads = 1;
    c.bench_function("1000 fits", |b| b.iter(|| fit_batch(&decay, &curves, &options)));
}

criterion_group! {
    name = kernels;
    config = Criterion::default().sample_size(20);
    targets = iterations, marginals, fits
}
criterion_main!(kernels);
