//! Layouts, parts and evaluation, on a problem that is small enough to work out by hand.

use super::*;
use crate::modelling::{Cost, ScaledLoss};
use crate::problem::Problem;
use piazzi_base::threads::Team;
use std::sync::Arc;

/// The blocks have the values 1 to 5, and the third is constant. Each residual is a product of two.
fn products() -> Problem {
    let mut problem = Problem::new();
    let x = problem.add_parameter_blocks(&[1.0, 2.0, 3.0, 4.0, 5.0], 1).unwrap();
    let cost = Cost::autodiff(&[1, 1], 0, |x, _| Ok(vec![x[0][0] * x[1][0]])).unwrap();
    problem.add_residual_block(&cost, None, &[x[0], x[1]], &[]).unwrap();
    problem.add_residual_block(&cost, None, &[x[1], x[2]], &[]).unwrap();
    let loss = Arc::new(ScaledLoss::new(None, 4.0).unwrap());
    problem.add_residual_block(&cost, Some(loss), &[x[2], x[3]], &[]).unwrap();
    problem.set_parameter_block_constant(x[2]).unwrap();
    problem
}

#[test]
fn constant_and_unused_blocks_are_no_columns_and_connect_nothing() {
    let problem = products();
    let (layout, fixed) = Layout::reduced(&problem.parameters, &problem.residuals);
    assert_eq!(layout.columns, [0, 1, 3]);
    assert_eq!([layout.num_rows(), fixed.num_rows()], [3, 0]);
    let partition = Partition::new(&problem.parameters, &problem.residuals, &layout);
    let parts: Vec<_> = problem.parameter_blocks().into_iter().map(|id| partition.of(id)).collect();
    assert_eq!(parts, [Some(0), Some(0), None, Some(1), None]);
    let marked = layout.independent_set(&problem.residuals, &layout.variables(&problem.parameters));
    assert_eq!(marked, [true, false, false, true, false]);
}

#[test]
fn the_independent_set_is_that_of_taking_blocks_by_their_number_of_rows() {
    let cost = Cost::autodiff(&[1, 1], 0, |x, _| Ok(vec![x[0][0] - x[1][0]])).unwrap();
    for seed in 0..50 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut problem = Problem::new();
        let x = problem.add_parameter_blocks(&[0.0; 30], 1).unwrap();
        let draw = |_| [random.usize(..30), random.usize(..30)];
        let edges: Vec<_> = (0..45).map(draw).filter(|[a, b]| a != b).collect();
        for &[a, b] in &edges {
            problem.add_residual_block(&cost, None, &[x[a], x[b]], &[]).unwrap();
        }
        let candidates: Vec<bool> = (0..30).map(|_| random.f64() < 0.8).collect();
        let edges_of = |block: usize| edges.iter().filter(move |edge| edge.contains(&block));
        let mut order: Vec<usize> =
            (0..30).filter(|&block| candidates[block] && edges_of(block).count() > 0).collect();
        order.sort_by_key(|&block| edges_of(block).count());
        let mut expected = [false; 30];
        for block in order {
            expected[block] = edges_of(block).flatten().all(|&other| !expected[other]);
        }
        let (layout, _) = Layout::reduced(&problem.parameters, &problem.residuals);
        assert_eq!(layout.independent_set(&problem.residuals, &candidates), expected);
    }
}

#[test]
fn linearizing_gives_the_cost_the_gradient_and_the_column_norms() {
    let problem = products();
    let (layout, _) = Layout::reduced(&problem.parameters, &problem.residuals);
    let team = Team::SOLO;
    let program = Program::new(&problem.parameters, &problem.residuals, layout, &team).unwrap();
    let state = program.read_state(&problem.parameters);
    let evaluator = problem.evaluator(&program, &team);
    let kept = [true, false].map(|is_stored| Linearization::new(&program, is_stored).unwrap());
    for mut linearization in kept.into_iter().chain([Linearization::bare(&program)]) {
        let [mut gradient, mut squares] = [[0.0; 3]; 2];
        let cost = evaluator.linearize(&state, &mut linearization, &mut gradient, &mut squares);
        // The residuals are 2, 6 and, with the loss, 24.
        assert_eq!(cost.unwrap(), (4.0 + 36.0 + 576.0) / 2.0);
        assert_eq!(gradient, [2.0 * 2.0, 2.0 + 6.0 * 3.0, 24.0 * 6.0]);
        assert_eq!(squares, [4.0, 1.0 + 9.0, 36.0]);
    }
}

#[test]
fn a_step_as_long_as_the_distance_to_a_bound_lands_on_it() {
    assert_ne!(0.7 + (0.1 - 0.7), 0.1);
    assert_eq!(advance_within(0.7, 0.1 - 0.7, 0.1, 1.0), 0.1);
}
