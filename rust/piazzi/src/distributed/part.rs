//! A part as an objective function of its private unknowns.

use super::protocol::{
    Channel, Description, Interruption, PartLink, SystemReply, Topic, out_of_step, ready,
};
use crate::minimize::{
    BlockEvaluator, BlockJacobian, Combination, Composite, IterationSummary, ObjectiveFunction,
    Outcome, Properties, SolverOptions, SparseSystem, Stop, Subproblem, TrustRegion,
};
use crate::program::Bounds;
use piazzi_base::error::{Error, Result};
use piazzi_base::suspend::complete;
use piazzi_base::threads::Team;
use piazzi_linear::{PreconditionerType, SchurContribution, Solved};
use std::task::Poll;

/// The damping of the private blocks for a covariance, as a fraction of their squared columns. It lets a block that
/// is not determined be eliminated.
pub(super) const COVARIANCE_DAMPING: f64 = 1e-13;

pub(crate) struct Part<'a, 'b, E: BlockEvaluator> {
    /// The part's own residuals, as a function of its private unknowns followed by the shared ones that it uses.
    pub local: &'a mut Composite<'b, E, SparseSystem>,
    team: &'a Team,
    channel: Channel<'a, dyn PartLink + 'a>,
    whole: Description,
    /// The number of private values, and of private tangent coordinates.
    state_len: usize,
    tangent_size: usize,
    contribution: Option<SchurContribution>,
    /// The local function's state at the last evaluation.
    x: Vec<f64>,
    /// Three of its tangent vectors.
    scratch: [Vec<f64>; 3],
}

impl<'a, 'b, E: BlockEvaluator> Part<'a, 'b, E> {
    /// Introduces the part to the coordinator. `start` is the local state, of which `state_len` are private.
    pub fn join(
        local: &'a mut Composite<'b, E, SparseSystem>,
        team: &'a Team,
        link: &'a mut (dyn PartLink + 'a),
        mut description: Description,
        start: &[f64],
        state_len: usize,
    ) -> Result<Self> {
        let properties = local.properties();
        let tangent_size = local.with_jacobian(|blocks| {
            let structure = blocks.jacobian.structure;
            let num_private = structure.num_column_blocks() - description.shared.len();
            let remaining = structure.num_leading()..num_private;
            description.remaining =
                remaining.map(|block| structure.column_range(block).len()).collect();
            structure.column_start(num_private)
        });
        description.is_exact = properties.has_exact_derivatives;
        description.looks_ahead = properties.looks_ahead;
        let mut part = Self {
            tangent_size,
            scratch: [(); 3].map(|()| vec![0.0; properties.tangent_size]),
            local,
            team,
            channel: Channel::new(link),
            whole: Description::default(),
            state_len,
            contribution: None,
            x: start.to_vec(),
        };
        let reply = part.exchange(Topic::Description, description.encode())?;
        part.whole = Description::decode(&reply).ok_or_else(out_of_step)?;
        Ok(part)
    }

    /// Whether the cost that no variable affects is finite in all parts.
    pub fn can_start(&self) -> bool {
        self.whole.fixed_cost.is_finite()
    }

    fn exchange(&self, topic: Topic, mut message: Vec<f64>) -> Result<Vec<f64>> {
        message.push(f64::from(topic as u8));
        self.channel.with(|link| link.exchange(message))
    }

    /// Minimizes from the local state `x`, which ends with the shared values of the solution. Returns the outcome
    /// and the local tangent coordinates that are flat.
    pub fn minimize(
        &mut self,
        options: &SolverOptions,
        x: &mut [f64],
    ) -> Result<(Outcome, Vec<usize>)> {
        self.plan(
            options.linear_solver_type.is_iterative().then_some(options.preconditioner_type),
        )?;
        let mut minimizer = TrustRegion::default();
        let (private, shared) = x.split_at_mut(self.state_len);
        let outcome = complete(minimizer.minimize(options, self, private))?;
        self.receive_vector(shared)?;
        let mut is_flat = vec![0.0; self.local.properties().tangent_size - self.tangent_size];
        self.receive_vector(&mut is_flat)?;
        let mut flat = minimizer.flat_coordinates().to_vec();
        flat.extend(
            (0..is_flat.len()).filter(|&i| is_flat[i] > 0.0).map(|i| self.tangent_size + i),
        );
        Ok((outcome, flat))
    }

    /// Plans its contribution. Without a preconditioner the coordinator decides whether to gather all of it.
    fn plan(&mut self, mut preconditioner: Option<PreconditionerType>) -> Result<()> {
        let plan = |preconditioner| {
            self.local.with_jacobian(|blocks| {
                SchurContribution::new(self.team, blocks.jacobian.structure, preconditioner)
            })
        };
        self.contribution = None;
        if preconditioner.is_none() {
            let contribution = match plan(None) {
                Err(Error::TooLarge(_)) => None,
                contribution => Some(contribution?),
            };
            let size = contribution
                .as_ref()
                .map_or(f64::INFINITY, |contribution| contribution.num_values() as f64);
            let is_iterative = self.exchange(Topic::Size, vec![size])? == [1.0];
            preconditioner = is_iterative.then_some(PreconditionerType::SchurJacobi);
            self.contribution = contribution.filter(|_| !is_iterative);
        }
        let contribution = self.contribution.take().map_or_else(|| plan(preconditioner), Ok)?;
        let blocks = self.contribution.insert(contribution).blocks();
        self.exchange(Topic::Pattern, blocks).map(drop)
    }

    /// Gives the coordinator its contribution to the information at the local state `x`.
    pub fn send_information(&mut self, x: &[f64]) -> Result<()> {
        let mut gradient = vec![0.0; self.tangent_size];
        let mut squares = gradient.clone();
        ready(self.linearize(&x[..self.state_len], &mut gradient, &mut squares))?;
        self.plan(None)?;
        squares.iter_mut().for_each(|square| {
            *square = if *square > 0.0 { COVARIANCE_DAMPING * *square } else { 1.0 }
        });
        let subproblem =
            Subproblem { gradient: &gradient, shift: None, damping: &squares, scale: &squares };
        self.solve(&subproblem, &mut gradient.clone()).map(drop)
    }

    /// Returns the `results` of all parts, one after another. It is a part's last message.
    pub fn finish(self, results: Vec<f64>) -> Result<Vec<f64>> {
        self.exchange(Topic::Results, results)
    }

    fn receive_vector(&self, shared: &mut [f64]) -> Result<()> {
        let reply = self.exchange(Topic::Vector, Vec::new())?;
        (reply.len() == shared.len())
            .then(|| shared.copy_from_slice(&reply))
            .ok_or_else(out_of_step)
    }

    fn move_to(&mut self, private: &[f64]) -> Result<()> {
        let mut x = std::mem::take(&mut self.x);
        x[..self.state_len].copy_from_slice(private);
        let received = self.receive_vector(&mut x[self.state_len..]);
        self.x = x;
        received
    }

    /// Sends a number and the shared entries of the first scratch vectors, and sets `private` to their other
    /// entries. Returns the sum of the numbers.
    fn report<const N: usize>(&self, number: f64, private: [&mut [f64]; N]) -> Result<f64> {
        let mut message = vec![number];
        for (private, vector) in private.into_iter().zip(&self.scratch) {
            private.copy_from_slice(&vector[..self.tangent_size]);
            message.extend(&vector[self.tangent_size..]);
        }
        self.exchange(Topic::Evaluation, message)?.pop().ok_or_else(out_of_step)
    }
}

/// Sets a local vector to `private`, followed by zeros.
fn pad(private: &[f64], local: &mut [f64]) {
    let (own, shared) = local.split_at_mut(private.len());
    own.copy_from_slice(private);
    shared.fill(0.0);
}

impl<E: BlockEvaluator> ObjectiveFunction for Part<'_, '_, E> {
    fn properties(&self) -> Properties {
        self.whole.properties(self.tangent_size)
    }

    fn cost(&mut self, x: &[f64]) -> Result<Poll<f64>> {
        self.move_to(x)?;
        let cost = ready(self.local.cost(&self.x))?;
        self.report(cost, []).map(Poll::Ready)
    }

    fn linearize(
        &mut self,
        x: &[f64],
        gradient: &mut [f64],
        squares: &mut [f64],
    ) -> Result<Poll<f64>> {
        self.move_to(x)?;
        let [local_gradient, local_squares, _] = &mut self.scratch;
        let cost = ready(self.local.linearize(&self.x, local_gradient, local_squares))?;
        self.report(cost, [gradient, squares]).map(Poll::Ready)
    }

    fn plus(&mut self, x: &[f64], step: &[f64], moved: &mut [f64]) -> Result<()> {
        self.x[..self.state_len].copy_from_slice(x);
        pad(step, &mut self.scratch[0]);
        let mut all = vec![0.0; self.x.len()];
        self.local.plus(&self.x, &self.scratch[0], &mut all)?;
        moved.copy_from_slice(&all[..self.state_len]);
        Ok(())
    }

    fn magnitudes(&self, vector: &[f64], magnitudes: &mut [f64]) {
        let mut all = vec![0.0; self.local.properties().tangent_size];
        let mut padded = vec![0.0; self.x.len()];
        pad(vector, &mut padded);
        self.local.magnitudes(&padded, &mut all);
        magnitudes.copy_from_slice(&all[..self.tangent_size]);
    }

    fn set_least_stiffness(&mut self, least: f64) {
        self.local.set_least_stiffness(least);
    }

    fn observe(&mut self, iteration: &IterationSummary, _: &[f64]) -> Result<Option<Stop>> {
        self.local.observe(iteration, &self.x)?;
        Ok(Interruption::decode(&self.exchange(Topic::Iteration, Vec::new())?))
    }

    fn combine(&self, how: Combination, values: &mut [f64]) {
        let topic = if how == Combination::Sum { Topic::Sum } else { Topic::Max };
        self.channel.deliver(self.exchange(topic, values.to_vec()), values);
    }

    fn solve(&mut self, subproblem: &Subproblem, x: &mut [f64]) -> Result<Option<Solved>> {
        let Some(mut contribution) = self.contribution.take() else { return Ok(None) };
        let [mut gradient, mut damping, mut solution] = std::mem::take(&mut self.scratch);
        pad(subproblem.gradient, &mut gradient);
        pad(subproblem.damping, &mut damping);
        let solved = self.local.with_jacobian(|BlockJacobian { jacobian, .. }| {
            // The last number says whether there is a contribution.
            let reduced = contribution.reduce(self.team, jacobian, &damping, &gradient)?;
            let is_reduced = reduced.is_some();
            let mut message = reduced.unwrap_or_default();
            message.push(f64::from(is_reduced));
            let sweep = contribution.sweep(self.team, jacobian);
            loop {
                let mut vector = self.exchange(Topic::System, message)?;
                let step = vector.pop().ok_or_else(out_of_step)? as u8;
                if step == SystemReply::Failed as u8 {
                    return Ok(None);
                }
                if step != SystemReply::Multiply as u8 {
                    sweep.back_substitute(&gradient, &vector, &mut solution)?;
                    return Ok(Some(Solved {
                        iterations: 1,
                        is_balanced: step == SystemReply::Exact as u8,
                    }));
                }
                message = sweep.multiply(&vector)?;
            }
        });
        x.copy_from_slice(&solution[..self.tangent_size]);
        self.scratch = [gradient, damping, solution];
        self.contribution = Some(contribution);
        solved
    }

    fn normal_product(&mut self, x: &[f64], product: &mut [f64]) -> Result<f64> {
        let mut vector = std::mem::take(&mut self.scratch[1]);
        vector[..self.tangent_size].copy_from_slice(x);
        self.receive_vector(&mut vector[self.tangent_size..])?;
        let square = self.local.normal_product(&vector, &mut self.scratch[0])?;
        self.scratch[1] = vector;
        self.report(square, [product])
    }

    fn step_limits(&self, x: &[f64], limits: &mut Bounds) -> bool {
        if self.whole.is_bounded {
            limits.iter_mut().for_each(Vec::clear);
            self.local.step_limits(&[x, &self.x[self.state_len..]].concat(), limits);
            limits[0].resize(self.tangent_size, f64::NEG_INFINITY);
            limits[1].resize(self.tangent_size, f64::INFINITY);
        }
        self.whole.is_bounded
    }
}
