//! Traced numbers, and the per-thread recording that their arithmetic appends to.

use super::numbers::Numbers;
use super::op::{Binary, Unary};
use super::real::{Primitives, Real};
use super::trace::{Algebra, Call, External, Node, Table, Trace, Traced, intern};
use piazzi_base::error::{Error, Result, require};
use piazzi_base::id::fresh_stamp;
use std::cell::RefCell;
use std::marker::PhantomData;
use std::ops;
use std::sync::Arc;

/// The most operations that one function may record, over all its paths.
pub const MAX_TRACE_SIZE: usize = 2_000_000;

/// A traced number: arithmetic on it is recorded, to be differentiated and run later.
///
/// The closure given to `Cost::autodiff` receives these. They have the
/// usual operators, also mixed with `f64`, and the methods of [`Real`]. An `Expr` means something
/// only on the thread and during the call that made it; using it elsewhere makes that trace fail.
///
/// It is a scalar of nalgebra, so vectors, matrices and quaternions can hold it. Whatever does not branch
/// on values works, such as products, norms and rotations. Decompositions and inverses do not compile.
///
/// ```
/// use piazzi::nalgebra::{Matrix3, Vector3};
///
/// let range = piazzi::Cost::autodiff(&[3], 9, |point, rotation| {
///     let turned = Matrix3::from_row_slice(rotation) * Vector3::from_row_slice(point[0]);
///     Ok(vec![2.0 * turned.norm()])
/// })?;
/// let identity = Matrix3::<f64>::identity();
/// assert_eq!(range.residuals(&[&[3.0, 0.0, 4.0]], identity.as_slice())?, Some(vec![10.0]));
/// # Ok::<(), piazzi::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Expr(Value);

#[derive(Clone, Copy, Debug)]
enum Value {
    Literal(f64),
    Recorded { recording: u32, node: u32 },
}

struct Recorder {
    stamp: u32,
    trace: Trace,
    constants: Vec<f64>,
    /// For each node, whether it depends on a variable.
    varies: Vec<bool>,
    /// The values of the first nodes at the point given to [`Recording::value_at`].
    values: Vec<f64>,
    failure: Option<String>,
}

thread_local! {
    /// The recordings in progress, innermost last.
    static RECORDERS: RefCell<Vec<Recorder>> = const { RefCell::new(Vec::new()) };
}

impl Recorder {
    fn fail(&mut self, message: impl ToString) -> u32 {
        self.failure.get_or_insert_with(|| message.to_string());
        0
    }

    fn push(&mut self, node: Node) -> u32 {
        if self.trace.nodes.len() >= MAX_TRACE_SIZE {
            return self.fail(format_args!(
                "the function records more than {MAX_TRACE_SIZE} operations; split it into many \
                 small residual blocks, or use analytic or numeric derivatives"
            ));
        }
        let mut varies = false;
        node.for_each_operand(&self.trace.calls, |operand| {
            varies |= self.varies.get(operand as usize) == Some(&true)
        });
        self.varies.push(varies);
        self.trace.nodes.push(node);
        self.trace.nodes.len() as u32 - 1
    }

    fn node(&mut self, value: Expr) -> u32 {
        match value.0 {
            Value::Literal(_) if self.failure.is_some() => 0,
            Value::Literal(constant) => {
                self.constants.push(constant);
                self.push(Node::Constant(self.constants.len() as u32 - 1))
            }
            Value::Recorded { recording, node } if recording == self.stamp => node,
            Value::Recorded { .. } => self.fail(
                "a traced value from another trace or thread is used here; pass it as an argument \
                 and do not keep it between calls",
            ),
        }
    }

    fn finish(mut self, outputs: &[Expr]) -> Result<Traced> {
        self.trace.outputs = outputs.iter().map(|&output| self.node(output)).collect();
        match self.failure {
            Some(failure) => Err(Error::Trace(failure)),
            None => Ok(Traced { trace: self.trace.shared(), constants: self.constants }),
        }
    }

    fn value_at(&mut self, point: &[f64], value: Expr) -> Result<f64> {
        require!(point.len() == self.trace.num_inputs, "the point does not fit the recording");
        let node = self.node(value);
        if let Some(failure) = &self.failure {
            return Err(Error::Trace(failure.clone()));
        }
        self.trace.resume(&mut Numbers::exact(&self.constants), point, &mut self.values)?;
        Ok(self.values[node as usize])
    }

    /// Whether two nodes are the same formula, as far as `budget` comparisons can tell.
    fn same(&self, a: u32, b: u32, budget: &mut u32) -> bool {
        if a == b || *budget == 0 {
            return a == b;
        }
        *budget -= 1;
        let mut same = |a, b| self.same(a, b, budget);
        match (self.trace.nodes[a as usize], self.trace.nodes[b as usize]) {
            (Node::Constant(a), Node::Constant(b)) => {
                self.constants[a as usize] == self.constants[b as usize]
            }
            (Node::Unary(f, a), Node::Unary(g, b)) => f == g && same(a, b),
            (Node::Binary(f, a, c), Node::Binary(g, b, d)) => f == g && same(a, b) && same(c, d),
            (Node::Select(a, c, e), Node::Select(b, d, f)) => {
                same(a, b) && same(c, d) && same(e, f)
            }
            _ => false,
        }
    }

    fn expr(&self, node: u32) -> Expr {
        Expr(Value::Recorded { recording: self.stamp, node })
    }
}

/// Appends a node to the innermost recording. With none, the result belongs to no trace at all.
fn record(build: impl FnOnce(&mut Recorder) -> Node) -> Expr {
    RECORDERS.with_borrow_mut(|recorders| match recorders.last_mut() {
        Some(recorder) => {
            let node = build(recorder);
            let node = recorder.push(node);
            recorder.expr(node)
        }
        None => Expr(Value::Recorded { recording: 0, node: 0 }),
    })
}

/// A trace in progress on this thread.
pub struct Recording {
    stamp: u32,
    this_thread: PhantomData<*const ()>,
}

impl Recording {
    /// Starts to record a function of `num_inputs` values, the first `num_variables` of which
    /// derivatives will be asked for. Returns the inputs too.
    pub fn begin(num_variables: usize, num_inputs: usize) -> Result<(Self, Vec<Expr>)> {
        if num_inputs > MAX_TRACE_SIZE {
            return Err(Error::Trace(format!(
                "{num_inputs} inputs are more than the {MAX_TRACE_SIZE} that a trace can hold"
            )));
        }
        let nodes = (0..num_inputs as u32).map(Node::Input).collect();
        let recorder = Recorder {
            stamp: fresh_stamp(),
            trace: Trace { num_inputs, nodes, ..Trace::default() },
            constants: Vec::new(),
            varies: (0..num_inputs).map(|input| input < num_variables).collect(),
            values: Vec::new(),
            failure: None,
        };
        let inputs = (0..num_inputs as u32).map(|node| recorder.expr(node)).collect();
        let recording = Self { stamp: recorder.stamp, this_thread: PhantomData };
        RECORDERS.with_borrow_mut(|recorders| recorders.push(recorder));
        Ok((recording, inputs))
    }

    /// The first thing that went wrong in the innermost recording, or that there is none.
    pub fn check() -> Result<()> {
        RECORDERS.with_borrow(|recorders| {
            match recorders.last().map(|recorder| &recorder.failure) {
                Some(None) => Ok(()),
                Some(Some(failure)) => Err(Error::Trace(failure.clone())),
                None => Err(Error::Trace(
                    "a traced value is used after its trace has ended, or on another thread".into(),
                )),
            }
        })
    }

    /// Ends the recording.
    pub(crate) fn into_trace(self, outputs: &[Expr]) -> Result<Traced> {
        self.take().expect("a recorder lives as long as its `Recording`").finish(outputs)
    }

    fn take(&self) -> Option<Recorder> {
        RECORDERS.with_borrow_mut(|recorders| {
            let position = recorders.iter().rposition(|recorder| recorder.stamp == self.stamp)?;
            Some(recorders.remove(position))
        })
    }

    /// What `value` is for the inputs `point`, which must be the same in every call. This must be
    /// the innermost recording.
    pub fn value_at(&self, point: &[f64], value: Expr) -> Result<f64> {
        // The trace may call code that records traces of its own, so the list is not borrowed.
        let mut recorder = self.take().expect("a recorder lives as long as its `Recording`");
        let found = recorder.value_at(point, value);
        RECORDERS.with_borrow_mut(|recorders| recorders.push(recorder));
        found
    }

    /// The number of operations in the innermost recording.
    pub fn size() -> usize {
        RECORDERS.with_borrow(|recorders| recorders.last().map_or(0, |last| last.trace.nodes.len()))
    }

    /// Whether a value of the innermost recording depends on a variable.
    pub fn varies(value: Expr) -> bool {
        let Value::Recorded { node, .. } = value.0 else { return false };
        RECORDERS.with_borrow(|recorders| {
            recorders
                .last()
                .is_some_and(|recorder| recorder.varies.get(node as usize) == Some(&true))
        })
    }

    /// Whether two values of the innermost recording are known to be the same formula.
    pub fn same(a: Expr, b: Expr) -> bool {
        RECORDERS.with_borrow(|recorders| match (recorders.last(), a.0, b.0) {
            (
                Some(recorder),
                Value::Recorded { recording, node },
                Value::Recorded { recording: other, node: twin },
            ) => {
                [recording, other] == [recorder.stamp; 2]
                    && recorder.failure.is_none()
                    && recorder.same(node, twin, &mut 500)
            }
            _ => false,
        })
    }

    /// Records `op(a)`.
    pub fn unary(op: Unary, a: Expr) -> Expr {
        a.unary(op)
    }

    /// Records `op(a, b)`.
    pub fn binary(op: Binary, a: Expr, b: Expr) -> Expr {
        a.binary(op, b)
    }

    /// Records the entry of `table` at `index`, which is NaN if there is none.
    pub fn look_up(table: &Table, index: Expr) -> Expr {
        index.look_up(table)
    }

    /// The value of an expression that depends on no input.
    pub fn literal(value: Expr) -> Option<f64> {
        match value.0 {
            Value::Literal(value) => Some(value),
            Value::Recorded { .. } => None,
        }
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.take();
    }
}

/// Replays a trace into the current recording, under a guard for its calls.
pub(crate) struct Inliner<'a> {
    pub constants: &'a [f64],
    pub guard: Expr,
}

impl Algebra for Inliner<'_> {
    type Value = Expr;

    fn constant(&mut self, slot: usize) -> Expr {
        self.constants[slot].into()
    }

    fn unary(&mut self, op: Unary, a: Expr) -> Expr {
        a.unary(op)
    }

    fn binary(&mut self, op: Binary, a: Expr, b: Expr) -> Expr {
        a.binary(op, b)
    }

    fn select(&mut self, condition: Expr, yes: Expr, no: Expr) -> Expr {
        condition.choose(yes, no)
    }

    fn look_up(&mut self, table: &Table, index: Expr) -> Expr {
        index.look_up(table)
    }

    fn call(&mut self, function: &Arc<dyn External>, arguments: &[Expr]) -> Result<Vec<Expr>> {
        Expr::call(function, self.guard * arguments[0], &arguments[1..])
    }
}

impl Expr {
    /// Records a call of `function`, to be made only where `guard` is not zero.
    #[doc(hidden)]
    pub fn call(function: &Arc<dyn External>, guard: Expr, inputs: &[Expr]) -> Result<Vec<Expr>> {
        Recording::check()?;
        let outputs = RECORDERS.with_borrow_mut(|recorders| {
            let recorder = recorders.last_mut().expect("checked above");
            let arguments: Vec<u32> =
                [guard].iter().chain(inputs).map(|&value| recorder.node(value)).collect();
            let data = &arguments[1 + function.num_variables()..];
            if data.iter().any(|&node| recorder.varies.get(node as usize) == Some(&true)) {
                recorder.fail(
                    "a value that depends on the parameters is passed to a cost as data, for which \
                     the cost has no derivative; pass it as a parameter block",
                );
            }
            let call = recorder.trace.calls.len() as u32;
            recorder.trace.calls.push(Call { function: function.clone(), arguments });
            let result = |output| {
                let node = recorder.push(Node::Result { call, output });
                recorder.expr(node)
            };
            (0..function.num_outputs() as u32).map(result).collect()
        });
        Recording::check().map(|()| outputs)
    }
}

impl Expr {
    /// Its number, for code that must branch on it. A traced value has none, which fails the recording.
    pub(crate) fn known(self) -> f64 {
        Recording::literal(self).unwrap_or_else(|| {
            RECORDERS.with_borrow_mut(|recorders| {
                let message = "a traced value is compared with `==` or turned into a number; use \
                               `equals` or `less_than`, and `select` in place of `if`";
                recorders.last_mut().map(|recorder| recorder.fail(message))
            });
            f64::NAN
        })
    }
}

impl Real for Expr {}

impl Primitives for Expr {
    fn unary(self, op: Unary) -> Self {
        match self.0 {
            Value::Literal(a) => op.apply(a).into(),
            Value::Recorded { .. } => record(|recorder| Node::Unary(op, recorder.node(self))),
        }
    }

    fn binary(self, op: Binary, other: Self) -> Self {
        match (self.0, other.0) {
            (Value::Literal(a), Value::Literal(b)) => op.apply(a, b).into(),
            _ => record(|recorder| Node::Binary(op, recorder.node(self), recorder.node(other))),
        }
    }

    fn choose(self, yes: Self, no: Self) -> Self {
        match (self.0, yes.0, no.0) {
            (Value::Literal(condition), Value::Literal(yes), Value::Literal(no)) => {
                condition.choose(yes, no).into()
            }
            _ => record(|recorder| {
                Node::Select(recorder.node(self), recorder.node(yes), recorder.node(no))
            }),
        }
    }

    fn look_up(self, table: &Table) -> Self {
        match self.0 {
            Value::Literal(index) => table.get(index).into(),
            Value::Recorded { .. } => record(|recorder| Node::Lookup {
                table: intern(&mut recorder.trace.tables, table),
                index: recorder.node(self),
            }),
        }
    }
}

impl From<f64> for Expr {
    fn from(value: f64) -> Self {
        Self(Value::Literal(value))
    }
}

impl Default for Expr {
    fn default() -> Self {
        0.0.into()
    }
}

impl ops::Neg for Expr {
    type Output = Self;

    fn neg(self) -> Self {
        self.unary(Unary::Neg)
    }
}

impl std::iter::Sum for Expr {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.reduce(ops::Add::add).unwrap_or_default()
    }
}

macro_rules! operators {
    ($($trait:ident $method:ident $assign_trait:ident $assign:ident,)+) => {$(
        impl<T: Into<Expr>> ops::$trait<T> for Expr {
            type Output = Expr;
            fn $method(self, other: T) -> Expr { self.binary(Binary::$trait, other.into()) }
        }
        impl ops::$trait<Expr> for f64 {
            type Output = Expr;
            fn $method(self, other: Expr) -> Expr { Expr::from(self).binary(Binary::$trait, other) }
        }
        impl<T: Into<Expr>> ops::$assign_trait<T> for Expr {
            fn $assign(&mut self, other: T) { *self = self.binary(Binary::$trait, other.into()); }
        }
    )+};
}

operators! {
    Add add AddAssign add_assign,
    Sub sub SubAssign sub_assign,
    Mul mul MulAssign mul_assign,
    Div div DivAssign div_assign,
}
