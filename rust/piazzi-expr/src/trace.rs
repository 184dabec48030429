//! The record of a function's operations, exactly as they happened.
//!
//! A trace is not simplified and keeps its constants apart, one slot for each use. Two functions that
//! differ only in constants (one object per observation, say) thus have equal traces, whatever the
//! values, and their residual blocks can be evaluated together.

use super::op::{Binary, Unary};
use piazzi_base::error::{Result, invalid, require};
use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

/// How many tables and traces each thread remembers, to recognize them when they come again. A loop
/// that adds residual blocks uses few kinds.
const NUM_RECENT: usize = 8;

/// Shared, immutable values that a traced function indexes at run time. Equal means identical.
#[derive(Clone, Debug)]
pub struct Table(pub Arc<[f64]>);

impl Table {
    /// A table of `values`: an equal one that is still in use, if there is a recent one. Costs that
    /// read the same numbers then have equal traces, and share one copy.
    pub fn shared(values: &[f64]) -> Self {
        thread_local!(static RECENT: RefCell<Vec<Weak<[f64]>>> = const { RefCell::new(Vec::new()) });
        let bits = |values| bytemuck::cast_slice::<f64, u64>(values);
        RECENT.with_borrow_mut(|recent| {
            recent.retain(|table| table.strong_count() > 0);
            let mut known = recent.iter().filter_map(Weak::upgrade);
            let found = known.find(|table| bytemuck::cast_slice::<f64, u64>(table) == bits(values));
            Self(found.unwrap_or_else(|| {
                let table = Arc::from(values);
                recent.truncate(NUM_RECENT - 1);
                recent.insert(0, Arc::downgrade(&table));
                table
            }))
        })
    }

    /// The entry at `index`, or NaN if there is none.
    #[inline(always)]
    pub fn get(&self, index: f64) -> f64 {
        let entry = if index >= 0.0 { self.0.get(index as usize) } else { None };
        entry.copied().unwrap_or(f64::NAN)
    }
}

/// A function that a trace calls without seeing into it.
pub trait External: Send + Sync {
    /// How many of its leading inputs it has derivatives for.
    fn num_variables(&self) -> usize;
    /// How many values it returns.
    fn num_outputs(&self) -> usize;
    /// Whether calling it from several threads is worthwhile.
    fn is_parallel(&self) -> bool;
    /// Whether it is the crate's own code, whose derivatives are right to rounding.
    fn is_exact(&self) -> bool {
        false
    }
    /// Whether its last output is the signature of the guards that the point sits on.
    fn reports_guards(&self) -> bool {
        false
    }
    /// If it reports guards, the same function with no `ε` added to its lengths.
    fn without_epsilons(&self) -> Option<Arc<dyn External>> {
        None
    }
    /// Evaluates `len` points, each a row of `inputs`, `outputs` and `jacobians`. A row of
    /// `jacobians` is an outputs × variables matrix in row-major order.
    fn evaluate(
        &self,
        len: usize,
        inputs: &[f64],
        outputs: &mut [f64],
        jacobians: Option<&mut [f64]>,
    ) -> Result<()>;
}

/// One use of an [`External`].
#[derive(Clone)]
pub struct Call {
    pub function: Arc<dyn External>,
    /// A guard and then the inputs. Where the guard is 0 the call is skipped and gives NaN.
    pub arguments: Vec<u32>,
}

macro_rules! compare_by {
    ($type:ty, |$this:ident| $key:expr) => {
        impl PartialEq for $type {
            fn eq(&self, other: &Self) -> bool {
                let ($this, theirs) = (self, {
                    let $this = other;
                    $key
                });
                $key == theirs
            }
        }
        impl Eq for $type {}
        impl Hash for $type {
            fn hash<H: Hasher>(&self, state: &mut H) {
                let $this = self;
                $key.hash(state);
            }
        }
    };
}
compare_by!(Table, |table| table.0.as_ptr());
compare_by!(Call, |call| (Arc::as_ptr(&call.function).cast::<()>(), &call.arguments));

/// One operation. Operands are indices of earlier nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Input(u32),
    /// A slot in the list of constants.
    Constant(u32),
    Unary(Unary, u32),
    Binary(Binary, u32, u32),
    Select(u32, u32, u32),
    Lookup {
        table: u32,
        index: u32,
    },
    /// An output of a call. Past the function's own outputs come the entries of its Jacobian.
    Result {
        call: u32,
        output: u32,
    },
}

impl Node {
    pub fn for_each_operand(self, calls: &[Call], mut visit: impl FnMut(u32)) {
        match self {
            Self::Input(_) | Self::Constant(_) => {}
            Self::Unary(_, a) | Self::Lookup { index: a, .. } => visit(a),
            Self::Binary(_, a, b) => [a, b].into_iter().for_each(visit),
            Self::Select(condition, yes, no) => [condition, yes, no].into_iter().for_each(visit),
            Self::Result { call, .. } => {
                calls[call as usize].arguments.iter().copied().for_each(visit)
            }
        }
    }
}

/// The structure of a function. Its first nodes are its inputs.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Trace {
    pub num_inputs: usize,
    pub nodes: Vec<Node>,
    pub outputs: Vec<u32>,
    pub tables: Vec<Table>,
    pub calls: Vec<Call>,
}

/// What a trace can be replayed on: numbers, another recording, or a graph.
pub trait Algebra {
    type Value: Copy;
    fn constant(&mut self, slot: usize) -> Self::Value;
    fn unary(&mut self, op: Unary, a: Self::Value) -> Self::Value;
    fn binary(&mut self, op: Binary, a: Self::Value, b: Self::Value) -> Self::Value;
    fn select(&mut self, condition: Self::Value, yes: Self::Value, no: Self::Value) -> Self::Value;
    fn look_up(&mut self, table: &Table, index: Self::Value) -> Self::Value;
    fn call(
        &mut self,
        function: &Arc<dyn External>,
        arguments: &[Self::Value],
    ) -> Result<Vec<Self::Value>>;
}

impl Trace {
    /// Runs the operations on `inputs` and returns the outputs.
    pub fn replay<A: Algebra>(
        &self,
        algebra: &mut A,
        inputs: &[A::Value],
    ) -> Result<Vec<A::Value>> {
        require!(
            inputs.len() == self.num_inputs,
            "the function takes {} values, not {}",
            self.num_inputs,
            inputs.len()
        );
        let mut values = Vec::with_capacity(self.nodes.len());
        self.resume(algebra, inputs, &mut values)?;
        Ok(self.outputs.iter().map(|&node| values[node as usize]).collect())
    }

    /// Extends `values`, which holds those of the first nodes, to all nodes.
    pub fn resume<A: Algebra>(
        &self,
        algebra: &mut A,
        inputs: &[A::Value],
        values: &mut Vec<A::Value>,
    ) -> Result<()> {
        // The results of a call are consecutive nodes.
        let mut results = Vec::new();
        for node in &self.nodes[values.len()..] {
            let at = |node: u32| values[node as usize];
            let value = match *node {
                Node::Input(input) => inputs[input as usize],
                Node::Constant(slot) => algebra.constant(slot as usize),
                Node::Unary(op, a) => algebra.unary(op, at(a)),
                Node::Binary(op, a, b) => algebra.binary(op, at(a), at(b)),
                Node::Select(condition, yes, no) => algebra.select(at(condition), at(yes), at(no)),
                Node::Lookup { table, index } => {
                    algebra.look_up(&self.tables[table as usize], at(index))
                }
                Node::Result { call, output } => {
                    if output == 0 {
                        let call = &self.calls[call as usize];
                        let arguments: Vec<_> =
                            call.arguments.iter().map(|&node| at(node)).collect();
                        results = algebra.call(&call.function, &arguments)?;
                    }
                    results[output as usize]
                }
            };
            values.push(value);
        }
        Ok(())
    }

    /// This trace, or an equal recent one, so that a cost per observation takes little memory.
    pub fn shared(self) -> Arc<Self> {
        thread_local!(static RECENT: RefCell<Vec<Weak<Trace>>> = const { RefCell::new(Vec::new()) });
        let known = RECENT.with_borrow(|recent| {
            recent.iter().filter_map(Weak::upgrade).find(|known| **known == self)
        });
        known.unwrap_or_else(|| {
            let trace = Arc::new(self);
            RECENT.with_borrow_mut(|recent| {
                recent.truncate(NUM_RECENT - 1);
                recent.insert(0, Arc::downgrade(&trace));
            });
            trace
        })
    }

    pub fn is_parallel(&self) -> bool {
        self.calls.iter().all(|call| call.function.is_parallel())
    }
}

/// A trace together with the values of its constants.
#[derive(Clone)]
pub struct Traced {
    pub trace: Arc<Trace>,
    pub constants: Vec<f64>,
}

impl Traced {
    /// The function as plain numbers, for another process running the same version. `None` if it
    /// calls an [`External`].
    pub fn encode(&self) -> Option<Vec<f64>> {
        let Trace { num_inputs, nodes, outputs, tables, .. } = &*self.trace;
        let mut words = vec![*num_inputs as f64, nodes.len() as f64, tables.len() as f64];
        for table in tables {
            words.push(table.0.len() as f64);
            words.extend_from_slice(&table.0);
        }
        for node in nodes {
            words.extend(match *node {
                Node::Input(_) => [0.0; 4],
                Node::Constant(slot) => [1.0, self.constants[slot as usize], 0.0, 0.0],
                Node::Unary(op, a) => [2, op as u32, a, 0].map(f64::from),
                Node::Binary(op, a, b) => [3, op as u32, a, b].map(f64::from),
                Node::Select(condition, yes, no) => [4, condition, yes, no].map(f64::from),
                Node::Lookup { table, index } => [5, table, index, 0].map(f64::from),
                Node::Result { .. } => return None,
            });
        }
        words.extend(outputs.iter().map(|&node| f64::from(node)));
        Some(words)
    }

    /// The inverse of [`Traced::encode`].
    pub fn decode(words: &[f64]) -> Result<Self> {
        Self::parse(words).ok_or_else(|| invalid!("an encoded trace is damaged"))
    }

    fn parse(mut words: &[f64]) -> Option<Self> {
        let header = words.split_off(..3)?;
        let mut trace = Trace { num_inputs: header[0] as usize, ..Trace::default() };
        let mut constants = Vec::new();
        for _ in 0..header[2] as usize {
            let len = *words.split_off_first()? as usize;
            trace.tables.push(Table(words.split_off(..len)?.into()));
        }
        for position in 0..header[1] as u32 {
            let fields = words.split_off(..4)?;
            let operand = |field: usize| Some(fields[field] as u32).filter(|&node| node < position);
            trace.nodes.push(match fields[0] as u32 {
                0 if (position as usize) < trace.num_inputs => Node::Input(position),
                1 => {
                    constants.push(fields[1]);
                    Node::Constant(constants.len() as u32 - 1)
                }
                2 => Node::Unary(*Unary::ALL.get(fields[1] as usize)?, operand(2)?),
                3 => Node::Binary(*Binary::ALL.get(fields[1] as usize)?, operand(2)?, operand(3)?),
                4 => Node::Select(operand(1)?, operand(2)?, operand(3)?),
                5 if fields[1] < trace.tables.len() as f64 => {
                    Node::Lookup { table: fields[1] as u32, index: operand(2)? }
                }
                _ => return None,
            });
        }
        trace.outputs = words.iter().map(|&node| node as u32).collect();
        let complete = trace.outputs.iter().all(|&node| (node as usize) < trace.nodes.len());
        complete.then(|| Self { trace: trace.shared(), constants })
    }
}

/// The position of `item` in `list`, to which it is added if it is new.
pub(crate) fn intern<T: PartialEq + Clone>(list: &mut Vec<T>, item: &T) -> u32 {
    let position = list.iter().position(|known| known == item).unwrap_or_else(|| {
        list.push(item.clone());
        list.len() - 1
    });
    position as u32
}
