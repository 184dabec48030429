//! Builds and solves a bundle adjustment: cameras in an arc round a cloud of points.
//!
//! Run it with `cargo run --release --example bundle_adjustment`.

use piazzi::rotation::angle_axis_rotate_point;
use piazzi::{Blocks, Cost, HuberLoss, Problem, Real, Result, SolverOptions};
use std::sync::Arc;

const CAMERAS: usize = 12;
const POINTS: usize = 2000;

/// Where a camera of angle-axis, translation and focal length sees a point. It serves both to make
/// the observations, on `f64`, and as the residual, on traced values.
fn project<T: Real>(camera: &[T], point: &[T]) -> [T; 2] {
    let p =
        angle_axis_rotate_point([camera[0], camera[1], camera[2]], [point[0], point[1], point[2]]);
    let scale = camera[6] / (p[2] + camera[5]);
    [(p[0] + camera[3]) * scale, (p[1] + camera[4]) * scale]
}

fn main() -> Result<()> {
    let mut random = fastrand::Rng::with_seed(0);
    let mut noise = |size: f64| size * (2.0 * random.f64() - 1.0);
    let cameras: Vec<f64> = (0..CAMERAS)
        .flat_map(|k| [noise(0.2), 0.2 * k as f64, 0.0, noise(1.0), noise(1.0), 10.0, 800.0])
        .collect();
    let points: Vec<f64> = (0..3 * POINTS).map(|_| noise(2.0)).collect();
    let (camera_index, point_index): (Vec<usize>, Vec<usize>) = (0..POINTS)
        .flat_map(|point| (0..4).map(move |view| ((point + view) % CAMERAS, point)))
        .unzip();
    let observed: Vec<f64> = (camera_index.iter().zip(&point_index))
        .flat_map(|(camera, point)| project(&cameras[7 * camera..], &points[3 * point..]))
        .map(|pixel| pixel + noise(0.5))
        .collect();

    let reprojection = Cost::autodiff(&[7, 3], 2, |blocks, observed| {
        let [u, v] = project(blocks[0], blocks[1]);
        Ok(vec![u - observed[0], v - observed[1]])
    })?;
    let mut problem = Problem::new();
    let guesses: Vec<f64> = points.iter().map(|x| x + noise(0.3)).collect();
    let camera_blocks = problem.add_parameter_blocks(&cameras, 7)?;
    let point_blocks = problem.add_parameter_blocks(&guesses, 3)?;
    problem.add_residual_blocks(
        &reprojection,
        Some(Arc::new(HuberLoss::new(1.0)?)),
        &[
            Blocks::Indexed(&camera_blocks, &camera_index),
            Blocks::Indexed(&point_blocks, &point_index),
        ],
        &observed,
    )?;
    // Two cameras fix the position, the orientation and the scale of the scene.
    problem.set_parameter_block_constant(camera_blocks[0])?;
    problem.set_parameter_block_constant(camera_blocks[CAMERAS / 2])?;

    let summary = piazzi::solve(&mut problem, &SolverOptions::default())?;
    println!("{}", summary.full_report());
    let found = problem.values(point_blocks[0])?;
    println!("The first point is at {found:.3?}, and should be at {:.3?}.", &points[..3]);
    assert!(found.iter().zip(&points).all(|(found, truth)| (found - truth).abs() < 0.05));
    Ok(())
}

#[test]
fn the_scene_is_recovered() -> Result<()> {
    main()
}
