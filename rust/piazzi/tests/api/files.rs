//! Reading, solving and writing, with no Python.

use crate::{assert_close, open};
use piazzi::formats::{BundleAdjustment, Dataset, PoseGraph, ReadOptions};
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
