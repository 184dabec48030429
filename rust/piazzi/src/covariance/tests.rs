//! Every algorithm on a random walk, whose covariance is known.

use super::*;
use crate::modelling::Cost;
use crate::problem::{Blocks, Problem};
use piazzi_base::error::Error;

#[test]
fn a_random_walk_has_the_covariance_of_its_common_steps_and_none_without_an_origin() {
    for name in ["SPARSE_CHOLESKY", "SPARSE_QR", "DENSE_SVD"] {
        let mut problem = Problem::new();
        let x = problem.add_parameter_blocks(&[0.0; 6], 1).unwrap();
        let step = Cost::autodiff(&[1, 1], 0, |x, _| Ok(vec![x[1][0] - x[0][0]])).unwrap();
        problem
            .add_residual_blocks(&step, None, &[Blocks::Each(&x[..5]), Blocks::Each(&x[1..])], &[])
            .unwrap();
        let options =
            CovarianceOptions { algorithm_type: name.parse().unwrap(), ..Default::default() };
        let free =
            Covariance::new(&problem, &options).and_then(|free| free.marginals(&x, Space::Ambient));
        assert!(matches!(free, Err(Error::RankDeficient(found)) if found.null_space_size == 1));

        problem.set_parameter_block_constant(x[0]).unwrap();
        let matrix =
            Covariance::new(&problem, &options).unwrap().matrix(&x, Space::Ambient).unwrap();
        for (entry, value) in matrix.iter().enumerate() {
            assert!((value - (entry / 6).min(entry % 6) as f64).abs() < 1e-10, "{name}");
        }
    }
}
