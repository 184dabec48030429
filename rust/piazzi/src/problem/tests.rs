//! When a plan is kept, and what a piece of a problem holds.

use super::*;
use crate::modelling::Cost;
use crate::program::Layout;

fn chain() -> (Problem, Vec<crate::ParameterBlockId>) {
    let mut problem = Problem::new();
    let x = problem.add_parameter_blocks(&[0.0, 0.0, 7.0], 1).unwrap();
    let step = Cost::autodiff(&[1, 1], 1, |x, z| Ok(vec![x[1][0] - x[0][0] - z[0]])).unwrap();
    problem
        .add_residual_blocks(
            &step,
            None,
            &[Blocks::Each(&x[..2]), Blocks::Each(&x[1..])],
            &[1.0, 2.0],
        )
        .unwrap();
    (problem, x)
}

#[test]
fn a_plan_outlives_new_values_but_not_a_new_structure() {
    let (mut problem, x) = chain();
    let is_reused =
        |problem: &mut Problem| solve(problem, &Default::default()).unwrap().plan_was_reused;
    assert!(!is_reused(&mut problem));
    problem.values_mut(x[0]).unwrap()[0] = 5.0;
    assert!(is_reused(&mut problem));
    problem.set_parameter_block_constant(x[0]).unwrap();
    assert!(!is_reused(&mut problem));
}

#[test]
fn a_piece_holds_the_other_blocks_of_its_rows_constant() {
    let (problem, _) = chain();
    let key = *problem.residuals.groups.keys().next().unwrap();
    let layout = Layout { rows: vec![(key, vec![1])], columns: vec![1], ..Layout::default() };
    let mut piece = problem.extract(&layout);
    solve(&mut piece, &Default::default()).unwrap();
    let values = &piece.parameters.values;
    assert!((values[0] - 5.0).abs() < 1e-8 && values[1..] == [7.0]);
}
