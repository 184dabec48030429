//! The bookkeeping of the linear model.

use super::linearization::LinearizedProblem;
use crate::modelling::Cost;
use crate::problem::{Blocks, Problem};

#[test]
fn a_neighbourhood_grows_outward_and_a_node_leaves_with_its_last_edge() {
    let mut problem = Problem::new();
    let x = problem.add_parameter_blocks(&[0.0; 7], 1).unwrap();
    let step = Cost::autodiff(&[1, 1], 0, |x, _| Ok(vec![x[1][0] - x[0][0]])).unwrap();
    problem
        .add_residual_blocks(&step, None, &[Blocks::Each(&x[..6]), Blocks::Each(&x[1..])], &[])
        .unwrap();
    let mut model = LinearizedProblem::default();
    let edges = problem.residual_blocks();
    edges.iter().for_each(|&edge| _ = model.add(&problem, edge).unwrap());
    assert_eq!(model.neighbourhood(&[3], 5), [3, 4, 2, 5, 1]);
    model.remove(edges[0]);
    assert!(model.node_of(x[0]).is_none() && model.node_of(x[1]).is_some());
}
