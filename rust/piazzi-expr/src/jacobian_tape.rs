//! The code for a function's values and Jacobian.

use super::differentiate::Tangent;
use super::graph::{Graph, NodeId};
use super::limits::{self, Displace, GuardSample, Neighbourhood};
use super::machine::Machine;
use super::tape::Tape;
use super::trace::Node;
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
    /// The tape for points beside a guard, which differ also in the inputs that lanes usually share.
    beside: OnceLock<Tape>,
}

impl JacobianTape {
    /// Differentiates `values` along `num_columns` directions. `seeds` gives the derivatives of the
    /// inputs, and `is_uniform` names the inputs that are equal in all lanes.
    pub fn compile(
        graph: &mut Graph,
        values: &[NodeId],
        seeds: &[(NodeId, Tangent)],
        num_columns: usize,
        is_uniform: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let guards = graph.find_guards(values, seeds);
        let mut outputs = graph.jacobian(values, seeds, num_columns)?;
        outputs.extend(guards.as_ref().map(|guards| guards.signature));
        Ok(Self {
            tape: Tape::compile(graph, values, &outputs, is_uniform),
            num_inputs: graph.nodes.iter().filter(|node| matches!(node, Node::Input(_))).count(),
            num_values: values.len(),
            num_columns,
            guard_columns: guards.map_or(Vec::new(), |guards| guards.columns),
            beside: OnceLock::new(),
        })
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
            tape: self.beside.get_or_init(|| self.tape.without_uniform_inputs()),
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
