//! Reading, solving and writing, with no Python.

use crate::{assert_close, data_path, open};
use piazzi::formats::{BundleAdjustment, Dataset, PoseGraph, ReadOptions, Reconstruction, Refine};
use piazzi::*;

#[test]
fn a_real_scene_reaches_the_cost_of_ceres_and_reads_back() -> Result<()> {
    let Some(file) = open("bal/problem-21-11315-pre.txt") else { return Ok(()) };
    let mut scene = BundleAdjustment::read(file)?;
    let (mut problem, blocks) = scene.to_problem(None)?;
    let summary = solve(&mut problem, &SolverOptions::default())?;
    assert_close(&[summary.initial_cost, summary.final_cost], &[4413239.314, 30378.65], 1e-5);
    scene.update(&problem, &blocks)?;
    let mut text = Vec::new();
    scene.write(&mut text)?;
    assert!(BundleAdjustment::read(&text[..])? == scene);
    Ok(())
}

#[test]
fn a_real_graph_reaches_the_cost_of_ceres() -> Result<()> {
    let Some(file) = open("g2o/parking-garage.g2o") else { return Ok(()) };
    let (mut problem, _) = PoseGraph::read(file, &ReadOptions::default())?.to_problem(None)?;
    let summary = solve(&mut problem, &SolverOptions::default())?;
    assert_close(&[summary.initial_cost, summary.final_cost], &[8360.009, 0.6193453], 1e-5);
    Ok(())
}

#[test]
fn a_malformed_file_is_an_error_with_its_line() {
    for text in ["VERTEX_SE2 0 0 0 0\nEDGE_SE2 0 1 1", "1 1 1000000000000\n0 0 x 0"] {
        let outcome = Dataset::read(text.as_bytes(), &ReadOptions::default());
        assert!(matches!(outcome, Err(Error::Format(message)) if message.contains("line 2")));
    }
}

#[test]
fn a_real_model_is_adjusted_and_written_back() -> Result<()> {
    let Some(directory) = data_path("colmap/vesta") else { return Ok(()) };
    let mut model = Reconstruction::open(directory)?;
    let points = model.points.clone();
    model.points.iter_mut().for_each(|value| *value += 0.01);
    let mut refine = Refine::default();
    refine.poses = false;
    refine.focal_length = false;
    let (mut problem, blocks) = model.to_problem(None, &refine)?;
    solve(&mut problem, &SolverOptions::default())?;
    model.update(&problem, &blocks)?;
    let mut num_views = vec![0; points.len() / 3];
    model.observations().point_index.iter().for_each(|&point| num_views[point] += 1);
    // The depth of a point that is seen once is free.
    for entry in (0..points.len()).filter(|entry| num_views[entry / 3] > 1) {
        assert!((model.points[entry] - points[entry]).abs() < 1e-8, "entry {entry}");
    }
    let target = tempfile::tempdir()?;
    model.save(target.path())?;
    assert_eq!(Reconstruction::open(target.path())?.points, model.points);
    Ok(())
}

#[test]
fn a_drifted_graph_reaches_its_lowest_cost_from_a_chordal_start() -> Result<()> {
    let Some(file) = open("g2o/MIT.g2o") else { return Ok(()) };
    let mut graph = PoseGraph::read(file, &ReadOptions::default())?;
    graph.initialize()?;
    let summary = solve(&mut graph.to_problem(None)?.0, &SolverOptions::default())?;
    assert_close(&[summary.final_cost], &[20.58], 1e-3);
    Ok(())
}
