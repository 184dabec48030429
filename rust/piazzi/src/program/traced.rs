//! Compiles and runs a segment of traced residual blocks.

use super::evaluator::{Output, Point};
use super::segment::{ManifoldClass, Role, Segment};
use crate::error::Result;
use crate::expr::{Graph, LANES, Machine, NodeId, Tape};
use crate::model::Group;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// Where a stretch of the tape's inputs comes from.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Argument(usize),
    PlusJacobian(usize),
    Data,
    /// The constants in which the members' costs differ.
    Constants,
}

/// A tape, and for each origin that it reads, the register of each value.
struct Code {
    tape: Tape,
    loads: Vec<(Origin, Vec<Option<u32>>)>,
}

pub(super) struct TracedKernel {
    values: Code,
    derivatives: Code,
    /// For each member, its values of the constants that vary.
    constants: Vec<f64>,
    pub calls_out: bool,
}

/// A graph under construction, with the origins of its inputs.
struct Builder {
    graph: Graph,
    origins: Vec<(Origin, Range<usize>)>,
}

impl Builder {
    fn inputs(&mut self, origin: Origin, len: usize) -> Vec<NodeId> {
        let start = self.origins.last().map_or(0, |(_, range)| range.end);
        self.origins.push((origin, start..start + len));
        (start..start + len).map(|input| self.graph.input(input)).collect()
    }

    fn compile(&self, values: &[NodeId], derivatives: &[NodeId], shared: &[bool]) -> Code {
        let origin_of = |input: usize| {
            self.origins[self.origins.partition_point(|(_, range)| range.end <= input)].0
        };
        let is_uniform = |input| matches!(origin_of(input), Origin::Argument(argument) | Origin::PlusJacobian(argument) if shared[argument]);
        let tape = Tape::compile(&self.graph, values, derivatives, is_uniform);
        let registers = tape.input_registers(self.origins.last().map_or(0, |(_, range)| range.end));
        let load = |(origin, range): &(Origin, Range<usize>)| {
            let used = registers[range.clone()].iter().rposition(Option::is_some)?;
            Some((*origin, registers[range.start..=range.start + used].to_vec()))
        };
        Code { loads: self.origins.iter().filter_map(load).collect(), tape }
    }
}

impl TracedKernel {
    pub fn new(group: &Group, segment: &Segment, classes: &[ManifoldClass]) -> Result<Self> {
        let shape = group.cost().shape();
        let function = |position: usize| {
            &group.runs[segment.run(position)]
                .cost
                .function()
                .expect("a traced group has traced costs")
                .traced
        };
        let mut builder = Builder { graph: Graph::new(), origins: Vec::new() };
        let sizes = shape.parameter_block_sizes.iter().enumerate();
        let arguments: Vec<Vec<NodeId>> = sizes
            .map(|(argument, &size)| builder.inputs(Origin::Argument(argument), size))
            .collect();
        let inputs = [arguments.concat(), builder.inputs(Origin::Data, shape.data_size)].concat();

        // Constants that all members share are folded in. The others become inputs.
        let (mut columns, mut slots) = (FxHashMap::<Vec<u64>, usize>::default(), Vec::new());
        let place_of = |slot: usize| {
            let column = || {
                (0..segment.runs.len()).map(|position| function(position).constants[slot].to_bits())
            };
            let first = function(0).constants[slot];
            if column().all(|bits| bits == first.to_bits()) {
                return Err(first);
            }
            Ok(*columns.entry(column().collect()).or_insert_with(|| {
                slots.push(slot);
                slots.len() - 1
            }))
        };
        let places: Vec<Result<usize, f64>> =
            (0..function(0).constants.len()).map(place_of).collect();
        let varying = builder.inputs(Origin::Constants, slots.len());
        let constant_nodes: Vec<NodeId> = places
            .iter()
            .map(|place| {
                place.map_or_else(|value| builder.graph.constant(value), |place| varying[place])
            })
            .collect();
        let constants = (0..segment.runs.len())
            .flat_map(|position| slots.iter().map(move |&slot| function(position).constants[slot]))
            .collect();
        let residuals = builder.graph.import(&function(0).trace, &inputs, &constant_nodes)?;

        let (mut seeds, mut cells) = (Vec::new(), Vec::<Range<usize>>::new());
        for &argument in &segment.cell_order {
            let (first, block) = (cells.last().map_or(0, |cell| cell.end), &arguments[argument]);
            let Role::Curved(class) = segment.roles[argument] else {
                seeds.extend(
                    (first as u32..)
                        .zip(block)
                        .map(|(column, &input)| (input, vec![(column, Graph::ONE)])),
                );
                cells.push(first..first + block.len());
                continue;
            };
            let ManifoldClass { tangent_size, entries } = &classes[class as usize];
            let loaded = builder.inputs(Origin::PlusJacobian(argument), entries.len());
            let nodes: Vec<NodeId> = entries
                .iter()
                .zip(loaded)
                .map(|(entry, input)| {
                    entry.map_or(input, |bits| builder.graph.constant(f64::from_bits(bits)))
                })
                .collect();
            for (&input, row) in block.iter().zip(nodes.chunks(*tangent_size)) {
                seeds.push((
                    input,
                    (first as u32..)
                        .zip(row.iter().copied())
                        .filter(|&(_, entry)| entry != Graph::ZERO)
                        .collect(),
                ));
            }
            cells.push(first..first + tangent_size);
        }
        let width = cells.last().map_or(0, |cell| cell.end);
        let jacobian = builder.graph.jacobian(&residuals, &seeds, width)?;
        let by_cell: Vec<NodeId> = cells
            .iter()
            .flat_map(|cell| jacobian.chunks(width).flat_map(|row| &row[cell.clone()]))
            .copied()
            .collect();

        let is_shared = |argument: usize| {
            (1..segment.members.len()).all(|position| {
                segment.argument(position, argument) == segment.argument(0, argument)
            })
        };
        let shared: Vec<bool> = (0..arguments.len()).map(is_shared).collect();
        let calls_out = !function(0).trace.calls.is_empty();
        Ok(Self {
            values: builder.compile(&residuals, &[], &shared),
            derivatives: builder.compile(&residuals, &by_cell, &shared),
            constants,
            calls_out,
        })
    }

    /// Evaluates the members at `positions` into their rows of `output`.
    pub fn run(
        &self,
        point: &Point,
        segment: &Segment,
        positions: Range<usize>,
        machine: &mut Machine,
        output: &mut Output,
    ) -> Result<()> {
        let (program, group) =
            (point.evaluator.program, &point.evaluator.residuals.groups[&segment.group]);
        let shape = group.cost().shape();
        let code = if output.values.is_some() { &self.derivatives } else { &self.values };
        let (residuals, derivatives) = code.tape.outputs().split_at(shape.num_residuals);
        let lanes = machine.prepare(&code.tape, positions.len())?;
        let mut starts = [[0; LANES]; 2];
        for first in positions.clone().step_by(lanes) {
            let active = lanes.min(positions.end - first);
            let [starts, value_starts] = starts.each_mut().map(|starts| &mut starts[..active]);
            let blocks = |argument: usize| {
                segment.arguments[first * segment.roles.len() + argument..]
                    .iter()
                    .step_by(segment.roles.len())
                    .map(|&block| block as usize)
            };
            for (origin, registers) in &code.loads {
                let source = match *origin {
                    Origin::Argument(argument) if segment.roles[argument] == Role::Constant => {
                        fill(starts, blocks(argument), &point.evaluator.parameters.values)
                    }
                    Origin::Argument(argument) => fill(
                        starts,
                        blocks(argument).map(|column| program.state_starts[column] as usize),
                        point.state,
                    ),
                    Origin::PlusJacobian(argument) => fill(
                        starts,
                        blocks(argument).map(|column| program.jacobian_starts[column]),
                        point.plus_jacobians,
                    ),
                    Origin::Data => fill(
                        starts,
                        segment.members[first..]
                            .iter()
                            .map(|&member| member as usize * shape.data_size),
                        &group.data,
                    ),
                    Origin::Constants => {
                        let count = self.constants.len() / segment.members.len();
                        fill(starts, (first..).map(|position| position * count), &self.constants)
                    }
                };
                machine.gather(registers, source, starts);
            }
            machine.run(&code.tape, active)?;
            for ((start, value_start), &row) in
                starts.iter_mut().zip(value_starts.iter_mut()).zip(&segment.rows[first..])
            {
                let row = program.structure.row(row as usize);
                (*start, *value_start) =
                    (row.first_residual - output.first_residual, row.first_value);
            }
            machine.scatter(residuals, output.residuals, starts);
            if let Some(values) = &mut output.values {
                machine.scatter(derivatives, values, value_starts);
            }
        }
        Ok(())
    }
}

/// Fills `starts` with places in `source`, and returns that.
#[inline(always)]
fn fill<'a>(
    starts: &mut [usize],
    places: impl Iterator<Item = usize>,
    source: &'a [f64],
) -> &'a [f64] {
    starts.iter_mut().zip(places).for_each(|(start, place)| *start = place);
    source
}
