//! Compiles a graph into straight-line code over a small file of registers.

use super::graph::{Graph, NodeId};
use super::op::{Binary, Unary};
use super::trace::{External, Node, Table};
use piazzi_base::sorting::sort_by_rank;
use std::sync::Arc;

/// What an instruction does. The commonest operations have their own codes, to be found in one jump.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub(crate) enum Code {
    Add,
    Sub,
    Mul,
    Neg,
    Absorb,
    /// `a b + c`
    MulAdd,
    /// `a b - c`
    MulSub,
    /// `c - a b`
    SubMul,
    /// The same three with the product rounded first, as NumPy rounds it. Fused, `a a - b b`
    /// would not be zero for `a = b`. Values use these, and derivatives the fused ones.
    MulThenAdd,
    MulThenSub,
    SubAfterMul,
    Select,
    Unary(Unary),
    Binary(Binary),
    Lookup(u32),
    Invoke(u32),
}

impl Code {
    /// Whether a processor does it in a few vector instructions.
    pub fn is_elementary(self) -> bool {
        match self {
            Self::Unary(op) => matches!(op, Unary::Abs | Unary::Sqrt | Unary::Floor),
            Self::Binary(op) => {
                use Binary::*;
                matches!(op, Div | CopySign | Min | Max | Less | InSeries | LessEqual | Equal)
            }
            Self::Lookup(_) | Self::Invoke(_) => false,
            _ => true,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Instruction {
    pub code: Code,
    /// Whether all lanes hold the same operands, so that costly work need be done only once.
    pub uniform: bool,
    pub target: u32,
    pub operands: [u32; 3],
}

/// A call of an [`External`], in terms of registers.
#[derive(Clone)]
pub(crate) struct Invocation {
    pub function: Arc<dyn External>,
    pub arguments: Vec<u32>,
    /// `(output, register)` for the outputs and Jacobian entries that are used.
    pub results: Vec<(u32, u32)>,
}

/// A compiled function. Every register that it names is below `num_registers`.
#[derive(Clone, Default)]
pub struct Tape {
    pub(crate) instructions: Vec<Instruction>,
    pub(crate) num_registers: usize,
    pub(crate) constants: Vec<(u32, f64)>,
    /// Each input that is used, and its register.
    pub(crate) inputs: Vec<(u32, u32)>,
    pub(crate) outputs: Vec<u32>,
    pub(crate) tables: Vec<Table>,
    pub(crate) invocations: Vec<Invocation>,
}

impl Tape {
    /// Code for `values` followed by `derivatives`. The values get the same bits whichever
    /// derivatives are asked for. `is_uniform` names the inputs that are equal in all lanes.
    pub fn compile(
        graph: &Graph,
        values: &[NodeId],
        derivatives: &[NodeId],
        is_uniform: impl Fn(usize) -> bool,
    ) -> Self {
        let outputs = [values, derivatives].concat();
        let compiler = Compiler {
            graph,
            value_uses: graph.count_uses(values),
            uses: graph.count_uses(&outputs),
        };
        let mut order = compiler.schedule(&outputs);
        compiler.sort_into_stages(&mut order);
        compiler.allocate(&order, &outputs, is_uniform)
    }

    /// The register of each of `len` inputs, if it is used. All must be loaded before each run.
    pub fn input_registers(&self, len: usize) -> Vec<Option<u32>> {
        let mut registers = vec![None; len];
        self.inputs
            .iter()
            .for_each(|&(input, register)| registers[input as usize] = Some(register));
        registers
    }

    /// The same code for lanes that may differ in every input.
    pub(crate) fn without_uniform_inputs(&self) -> Self {
        let mut tape = self.clone();
        tape.instructions.iter_mut().for_each(|instruction| instruction.uniform = false);
        tape
    }

    /// The register of each output.
    pub fn outputs(&self) -> &[u32] {
        &self.outputs
    }
}

struct Compiler<'a> {
    graph: &'a Graph,
    value_uses: Vec<u32>,
    uses: Vec<u32>,
}

impl Compiler<'_> {
    /// The factors of `operand`, if it is a product that only one node needs.
    fn fusable(&self, operand: NodeId) -> Option<(NodeId, NodeId)> {
        match self.graph.nodes[operand as usize] {
            Node::Binary(Binary::Mul, a, b) if self.uses[operand as usize] == 1 => Some((a, b)),
            _ => None,
        }
    }

    /// The instruction for a node, with nodes for operands. Unused places repeat the first.
    fn lower(&self, id: NodeId) -> Option<(Code, [NodeId; 3])> {
        Some(match self.graph.nodes[id as usize] {
            Node::Input(_) | Node::Constant(_) | Node::Result { .. } => return None,
            Node::Unary(Unary::Neg, a) => (Code::Neg, [a; 3]),
            Node::Unary(op, a) => (Code::Unary(op), [a; 3]),
            Node::Binary(op @ (Binary::Add | Binary::Sub), a, b) => {
                let is_value = self.value_uses[id as usize] > 0;
                let codes = match (op, is_value) {
                    (Binary::Add, true) => [Code::MulThenAdd, Code::MulThenAdd, Code::Add],
                    (Binary::Add, false) => [Code::MulAdd, Code::MulAdd, Code::Add],
                    (_, true) => [Code::SubAfterMul, Code::MulThenSub, Code::Sub],
                    (_, false) => [Code::SubMul, Code::MulSub, Code::Sub],
                };
                match (self.fusable(b), self.fusable(a)) {
                    (Some((x, y)), _) => (codes[0], [x, y, a]),
                    (_, Some((x, y))) => (codes[1], [x, y, b]),
                    _ => (codes[2], [a, b, a]),
                }
            }
            Node::Binary(Binary::Mul, a, b) => (Code::Mul, [a, b, a]),
            Node::Binary(Binary::Absorb, a, b) => (Code::Absorb, [a, b, a]),
            Node::Binary(op, a, b) => (Code::Binary(op), [a, b, a]),
            Node::Select(condition, yes, no) => (Code::Select, [condition, yes, no]),
            Node::Lookup { table, index } => (Code::Lookup(table), [index; 3]),
        })
    }

    fn for_each_operand(&self, id: NodeId, visit: impl FnMut(NodeId)) {
        match self.lower(id) {
            Some((_, operands)) => operands.into_iter().for_each(visit),
            None => self.graph.nodes[id as usize].for_each_operand(&self.graph.calls, visit),
        }
    }

    /// The nodes to compute, in the graph's order. That keeps each derivative next to its siblings
    /// in the other columns, which are independent and so overlap in the processor.
    fn schedule(&self, outputs: &[NodeId]) -> Vec<NodeId> {
        let mut needed = vec![false; self.graph.nodes.len()];
        outputs.iter().for_each(|&node| needed[node as usize] = true);
        for id in (0..needed.len()).rev() {
            if needed[id] {
                self.for_each_operand(id as NodeId, |operand| needed[operand as usize] = true);
            }
        }
        (0..needed.len() as NodeId).filter(|&id| needed[id as usize]).collect()
    }

    /// Does functions such as `sin` as early as possible and all else as late, which leaves long stretches of
    /// elementary operations for native code.
    fn sort_into_stages(&self, order: &mut [NodeId]) {
        let is_function =
            |id: NodeId| self.lower(id).is_some_and(|(code, _)| !code.is_elementary());
        // A node's depth is the most functions on a path to it, its own included.
        let mut depths = vec![0u32; self.graph.nodes.len()];
        for &id in order.iter() {
            let mut deepest = 0;
            self.for_each_operand(id, |operand| deepest = depths[operand as usize].max(deepest));
            depths[id as usize] = deepest + u32::from(is_function(id));
        }
        // The functions of depth d are stage 2 d, and what they need comes just before.
        let mut stages = vec![u32::MAX; depths.len()];
        for &id in order.iter().rev() {
            let mut latest = stages[id as usize];
            if is_function(id) {
                stages[id as usize] = 2 * depths[id as usize];
                latest = stages[id as usize] - 1;
            }
            self.for_each_operand(id, |operand| {
                stages[operand as usize] = latest.min(stages[operand as usize])
            });
        }
        sort_by_rank(order, |&id| stages[id as usize] as u64);
    }

    /// Emits the instructions, reusing each register after its last use to stay within the cache.
    fn allocate(
        &self,
        order: &[NodeId],
        outputs: &[NodeId],
        is_uniform: impl Fn(usize) -> bool,
    ) -> Tape {
        const FOREVER: usize = usize::MAX;
        let graph = self.graph;
        let mut last_use = vec![0; graph.nodes.len()];
        for (position, &id) in order.iter().enumerate() {
            self.for_each_operand(id, |operand| last_use[operand as usize] = position);
        }
        outputs.iter().for_each(|&node| last_use[node as usize] = FOREVER);

        let mut tape = Tape { tables: graph.tables.clone(), ..Tape::default() };
        let mut register = vec![0u32; graph.nodes.len()];
        let mut uniform = vec![false; graph.nodes.len()];
        let mut results = vec![Vec::new(); graph.calls.len()];
        for &id in order {
            let index = id as usize;
            let next = tape.num_registers as u32;
            match graph.nodes[index] {
                Node::Constant(slot) => {
                    tape.constants.push((next, graph.constants[slot as usize]));
                    last_use[index] = FOREVER;
                    uniform[index] = true;
                }
                Node::Input(input) => {
                    tape.inputs.push((input, next));
                    uniform[index] = is_uniform(input as usize);
                }
                Node::Result { call, output } => {
                    results[call as usize].push((output, next));
                }
                _ => continue,
            }
            register[index] = next;
            tape.num_registers += 1;
        }

        let mut free = Vec::new();
        for (position, &id) in order.iter().enumerate() {
            self.for_each_operand(id, |operand| {
                if last_use[operand as usize] == position {
                    last_use[operand as usize] = FOREVER;
                    free.push(register[operand as usize]);
                }
            });
            if let Some((code, operands)) = self.lower(id) {
                let target = free.pop().unwrap_or_else(|| {
                    tape.num_registers += 1;
                    tape.num_registers as u32 - 1
                });
                let is_uniform = operands.iter().all(|&operand| uniform[operand as usize]);
                let operands = operands.map(|operand| register[operand as usize]);
                tape.instructions.push(Instruction { code, uniform: is_uniform, target, operands });
                register[id as usize] = target;
                uniform[id as usize] = is_uniform;
            } else if let Node::Result { call, .. } = graph.nodes[id as usize]
                && !results[call as usize].is_empty()
            {
                let code = Code::Invoke(tape.invocations.len() as u32);
                tape.instructions.push(Instruction {
                    code,
                    uniform: false,
                    target: 0,
                    operands: [0; 3],
                });
                let results = std::mem::take(&mut results[call as usize]);
                let call = &graph.calls[call as usize];
                let arguments =
                    call.arguments.iter().map(|&node| register[node as usize]).collect();
                tape.invocations.push(Invocation {
                    function: call.function.clone(),
                    arguments,
                    results,
                });
            }
        }
        tape.outputs = outputs.iter().map(|&node| register[node as usize]).collect();
        tape
    }
}
