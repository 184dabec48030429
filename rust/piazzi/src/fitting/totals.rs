//! What the covariances of a global fit need to know of all its curves.

use super::loading::Setup;
use super::weights::Influence;
use piazzi_base::error::Result;
use piazzi_base::vectors::add_scaled;
use piazzi_linear::Triangle;

/// Sums over samples.
#[derive(Clone, Copy, Default)]
pub(super) struct SampleSums {
    pub cost: f64,
    pub influence: Influence,
    pub num_samples: usize,
}

pub(super) struct Totals {
    /// The number of a curve's free parameters.
    n: usize,
    /// In its last rows, the QR factor of what all curves say about the shared parameters.
    pub joint: Triangle,
    /// The squared norm of each shared parameter's column.
    pub squares: Vec<f64>,
    pub sums: SampleSums,
    pub num_curves: usize,
    scratch: Vec<f64>,
}

impl Totals {
    pub fn new(setup: &Setup) -> Result<Self> {
        let n = setup.free.len();
        Ok(Self {
            n,
            joint: Triangle::new(n)?,
            squares: vec![0.0; n - setup.num_own()],
            sums: SampleSums::default(),
            num_curves: 0,
            scratch: Vec::new(),
        })
    }

    pub fn add(
        &mut self,
        triangle: &Triangle,
        squares: &[f64],
        sums: SampleSums,
        num_curves: usize,
    ) {
        self.joint.fold_triangle(triangle, None, &mut self.scratch);
        add_scaled(&mut self.squares, 1.0, squares);
        self.sums.cost += sums.cost;
        self.sums.influence.add(sums.influence);
        self.sums.num_samples += sums.num_samples;
        self.num_curves += num_curves;
    }

    /// As plain numbers, for the other parts of a distributed fit.
    pub fn encode(&self) -> Vec<f64> {
        let SampleSums { cost, influence, num_samples } = self.sums;
        let Influence { squared_pull, stiffness, squared_stiffness, squared_weight } = influence;
        let mut numbers = vec![cost, squared_pull, stiffness, squared_stiffness, squared_weight];
        numbers.extend([num_samples as f64, self.num_curves as f64]);
        numbers.extend(&self.squares);
        (0..self.n).for_each(|i| numbers.extend(&self.joint.row(i)[..self.n]));
        numbers
    }

    pub fn add_encoded(&mut self, numbers: &[f64]) -> Result<()> {
        let Some((head, rest)) = numbers.split_first_chunk() else { return Ok(()) };
        let [
            cost,
            squared_pull,
            stiffness,
            squared_stiffness,
            squared_weight,
            num_samples,
            num_curves,
        ] = *head;
        let influence = Influence { squared_pull, stiffness, squared_stiffness, squared_weight };
        let (squares, rows) = rest.split_at(self.squares.len());
        let mut triangle = Triangle::new(self.n)?;
        rows.chunks(self.n)
            .enumerate()
            .for_each(|(i, row)| triangle.row_mut(i)[..self.n].copy_from_slice(row));
        let sums = SampleSums { cost, influence, num_samples: num_samples as usize };
        self.add(&triangle, squares, sums, num_curves as usize);
        Ok(())
    }
}
