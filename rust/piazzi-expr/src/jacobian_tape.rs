//! The code for a function's values and Jacobian.

use super::differentiate::Tangent;
use super::graph::{Graph, NodeId};
use super::guards::Guards;
use super::limits;
use super::machine::Machine;
use super::neighbourhood::{Displace, GuardSample, Neighbourhood};
use super::tape::Tape;
use piazzi_base::error::Result;
use rustc_hash::FxHashSet;
use std::sync::OnceLock;

/// A tape whose outputs are the values, their Jacobian in row-major order, and if the function has
/// guards, the signature of those that the point sits on.
pub struct JacobianTape {
    pub tape: Tape,
    num_inputs: usize,
    num_values: usize,
    num_columns: usize,
    /// The columns along which a point can leave a guard.
    guard_columns: Vec<usize>,
    has_calls: bool,
    beside: OnceLock<Tape>,
    /// Makes the graph again, if the tape for points beside a guard needs other formulas.
    seed: Option<Box<dyn Fn() -> Result<Seeded> + Send + Sync>>,
}

/// A function that is ready to be differentiated.
pub(crate) struct Seeded {
    pub graph: Graph,
    pub values: Vec<NodeId>,
    /// The derivatives of the inputs, along `num_columns` directions.
    pub seeds: Vec<(NodeId, Tangent)>,
    pub num_columns: usize,
    /// For each input, whether it is equal in all lanes.
    pub is_uniform: Vec<bool>,
    pub guards: Option<Guards>,
}

impl Seeded {
    fn compile(&mut self) -> Result<Tape> {
        let mut outputs = self.graph.jacobian(&self.values, &self.seeds, self.num_columns)?;
        outputs.extend(self.guards.as_ref().map(|guards| guards.signature));
        Ok(Tape::compile(&self.graph, &self.values, &outputs, |input| self.is_uniform[input]))
    }
}

impl JacobianTape {
    pub(crate) fn compile(
        seed: impl Fn() -> Result<Seeded> + Send + Sync + 'static,
    ) -> Result<Self> {
        let mut seeded = seed()?;
        let tape = seeded.compile()?;
        let Seeded { graph, guards, .. } = seeded;
        let may_have_epsilons = guards
            .as_ref()
            .is_some_and(|guards| !guards.epsilons.is_empty() || graph.calls_paths());
        Ok(Self {
            tape,
            num_inputs: seeded.is_uniform.len(),
            num_values: seeded.values.len(),
            num_columns: seeded.num_columns,
            guard_columns: guards.map_or(Vec::new(), |guards| guards.columns),
            has_calls: !graph.calls.is_empty(),
            beside: OnceLock::new(),
            seed: if may_have_epsilons { Some(Box::new(seed)) } else { None },
        })
    }

    /// The tape for points beside a guard. It adds no `ε` to a length, and its lanes may differ in
    /// the inputs that they usually share.
    pub(crate) fn beside(&self) -> Result<&Tape> {
        if let Some(known) = self.beside.get() {
            return Ok(known);
        }
        let mut bare = None;
        if let Some(seed) = &self.seed {
            let mut seeded = seed()?;
            if let Some(guards) = &seeded.guards {
                seeded.values = seeded.graph.without_epsilons(&seeded.values, guards);
            }
            bare = Some(seeded.compile()?);
        }
        Ok(self.beside.get_or_init(|| bare.as_ref().unwrap_or(&self.tape).without_uniform_inputs()))
    }

    /// The register of each value.
    pub fn values(&self) -> &[u32] {
        &self.tape.outputs()[..self.num_values]
    }

    /// The register of each entry of the Jacobian.
    pub fn jacobian(&self) -> &[u32] {
        &self.tape.outputs()[self.num_values..][..self.num_values * self.num_columns]
    }

    pub fn has_guards(&self) -> bool {
        !self.guard_columns.is_empty()
    }

    /// Names the parts of one point's outputs.
    pub(crate) fn split<'a>(&self, outputs: &'a [f64]) -> GuardSample<'a> {
        GuardSample::new(outputs, self.num_values, self.num_columns)
    }

    /// After a run of the tape, corrects the Jacobian in those of the `active` lanes that sit on a
    /// guard. `displace(lane, step, inputs)` gives that lane's inputs after a step in its columns.
    #[inline]
    pub fn correct_at_guards(
        &self,
        machine: &mut Machine,
        active: usize,
        displace: &mut Displace,
    ) -> Result<()> {
        if self.is_on_guard(machine, active) {
            self.correct_lanes(machine, active, displace)
        } else {
            Ok(())
        }
    }

    /// The register of the signature, if there are guards.
    pub fn signature(&self) -> Option<u32> {
        self.tape.outputs().last().copied().filter(|_| self.has_guards())
    }

    /// After a run of the tape, whether one of the `active` lanes sits on a guard.
    #[inline]
    pub fn is_on_guard(&self, machine: &Machine, active: usize) -> bool {
        self.signature().is_some_and(|register| {
            machine.register(register)[..active]
                .iter()
                .fold(false, |any, &guards| any | (guards > 0.0))
        })
    }

    #[cold]
    fn correct_lanes(
        &self,
        machine: &mut Machine,
        active: usize,
        displace: &mut Displace,
    ) -> Result<()> {
        let registers = self.tape.outputs();
        let lanes: Vec<usize> = (0..active)
            .filter(|&lane| machine.register(registers[registers.len() - 1])[lane] > 0.0)
            .collect();
        let outputs =
            |lane: usize| registers.iter().map(|&at| machine.register(at)[lane]).collect();
        let mut neighbourhood = Neighbourhood {
            tape: self.beside()?,
            has_calls: self.has_calls,
            num_inputs: self.num_inputs,
            num_values: self.num_values,
            num_columns: self.num_columns,
            columns: &self.guard_columns,
            displace,
            machine: Machine::default(),
        };
        let centres: Vec<(usize, Vec<f64>)> =
            lanes.iter().map(|&lane| (lane, outputs(lane))).collect();
        let corrections = limits::corrections(&mut neighbourhood, &centres)?;
        if corrections.is_empty() {
            return Ok(());
        }
        // An entry that shares its register with a constant or a value is right already.
        let constants = self.tape.constants.iter().map(|(register, _)| register);
        let untouchable: FxHashSet<&u32> = constants.chain(self.values()).collect();
        for correction in corrections {
            let register = self.jacobian()[correction.entry];
            if !untouchable.contains(&register) {
                machine.register_mut(register)[correction.lane] = correction.slope;
            }
        }
        Ok(())
    }

    /// Evaluates `len` points, each a row of the three arrays. The columns must be the first inputs.
    pub(crate) fn run_rows(
        &self,
        inputs: &[f64],
        len: usize,
        values: &mut [f64],
        jacobians: &mut [f64],
    ) -> Result<()> {
        let targets = &mut [(self.values(), values), (self.jacobian(), jacobians)];
        Machine::default().run_rows(&self.tape, inputs, len, targets, |machine, points| {
            self.correct_at_guards(machine, points.len(), &mut |lane, step, moved| {
                moved
                    .copy_from_slice(&inputs[(points.start + lane) * moved.len()..][..moved.len()]);
                moved.iter_mut().zip(step).for_each(|(input, step)| *input += step);
                Ok(())
            })
        })
    }
}
