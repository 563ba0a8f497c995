//! A shader as a list of scalar operations in static single assignment (SSA) form.
//!
//! The builder optimises as the graph grows: it folds constants, applies algebraic identities, and by value numbering
//! makes each distinct operation only once.

use std::{cell::RefCell, collections::HashMap};

use smallvec::SmallVec;

use super::{
    interface::{HostCall, ShaderBufferId, ShaderImage, ShaderInput},
    kernels::{Op, fold_constants},
};

/// The index of a node, and the name of its value. A node comes after its arguments, except for a phi's back edge.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct ValueId(pub usize);

// Every graph begins with these constants, so that patterns can match them.
pub const FALSE: ValueId = ValueId(0);
/// Zero has the same bits as a float, as an integer and as a mask.
pub const ZERO: ValueId = FALSE;
pub const TRUE: ValueId = ValueId(1);
/// The float 1.
const ONE: ValueId = ValueId(2);

/// The number of result nodes that follow each call.
pub const CALL_RESULTS: usize = 4;

/// The bits of a float that are all zero in a power of two.
const MANTISSA_BITS: u32 = (1 << 23) - 1;

impl ValueId {
    /// The result nodes of the call that this names.
    pub fn call_results(self) -> [ValueId; CALL_RESULTS] {
        std::array::from_fn(|index| ValueId(self.0 + 1 + index))
    }
}

/// What a node computes.
#[derive(Clone, PartialEq, Eq, Hash, Debug)]
pub enum IrNodeKind {
    Constant(u32),
    Input(ShaderInput),
    Op(Op),
    /// The word of a buffer whose index is the node's argument plus `offset`.
    Load {
        buffer: ShaderBufferId,
        offset: u32,
    },
    /// The length of a buffer in words.
    BufferLength(ShaderBufferId),
    /// Has no value of its own: [`CALL_RESULTS`] nodes of `CallResult` follow it.
    Call(HostCall),
    CallResult,
    /// Its first argument in a loop's first iteration. After that, the value that its second argument, the back edge,
    /// had in the iteration before.
    LoopPhi,
    /// Marks the start of the node's scope.
    ScopeBegin,
    /// Marks the end of the node's scope.
    ScopeEnd,
}

type Arguments = SmallVec<[ValueId; 3]>;

/// One operation, and the scalar that it defines.
#[derive(Clone)]
pub struct IrNode {
    pub kind: IrNodeKind,
    pub arguments: Arguments,
    /// Whether the value may differ from lane to lane.
    pub is_varying: bool,
    /// The index of the innermost scope that holds the node.
    pub scope: usize,
}

/// What a scope's mask decides.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScopeKind {
    /// The scope may be skipped if the mask is false in every lane.
    Branch,
    /// The scope runs again while the mask is true in any lane.
    Loop,
}

/// A run of consecutive nodes that is under the control of a mask. Scopes nest.
#[derive(Clone, Copy)]
pub struct MaskedScope {
    pub kind: ScopeKind,
    pub parent: usize,
    pub mask: ValueId,
    pub begin: ValueId,
    /// `None` while the scope is open.
    pub end: Option<ValueId>,
}

/// The nodes and the scopes of a shader.
#[derive(Clone)]
pub struct GraphData {
    pub nodes: Vec<IrNode>,
    /// The first is the root, which holds all nodes and never ends. A scope comes after its parent.
    pub scopes: Vec<MaskedScope>,
}

/// A state of the graph that it can be rolled back to.
#[derive(Clone, Copy)]
pub struct GraphCheckpoint {
    node_count: usize,
    scope_count: usize,
    current_scope: usize,
}

/// What makes two nodes the same value.
type ValueKey = (IrNodeKind, Arguments);

struct GraphState {
    data: GraphData,
    current_scope: usize,
    /// The table for value numbering. A roll-back leaves stale entries in it.
    interned: HashMap<ValueKey, ValueId>,
}

impl GraphState {
    /// Appends a node to the current scope, even if an equal one exists.
    fn push(&mut self, kind: IrNodeKind, arguments: &[ValueId], is_varying: bool) -> ValueId {
        let id = ValueId(self.data.nodes.len());
        self.data.nodes.push(IrNode { kind, arguments: arguments.into(), is_varying, scope: self.current_scope });
        id
    }

    /// Finds an equal node whose value is available in the current scope.
    fn find_available(&self, key: &ValueKey, is_varying: bool) -> Option<ValueId> {
        let id = *self.interned.get(key)?;

        // After a roll-back, the index may be past the end, or belong to another node.
        let node = self.data.nodes.get(id.0)?;
        let (kind, arguments) = key;
        if node.kind != *kind || node.arguments != *arguments {
            return None;
        }

        // A scope that has ended may have been skipped. Uniform values are safe, since the prologue computes them.
        let may_be_skipped = is_varying && self.data.scopes[node.scope].end.is_some();
        (!may_be_skipped).then_some(id)
    }
}

/// Builds a graph. Its methods take a shared reference, so that calls can nest as formulas do.
pub struct GraphBuilder(RefCell<GraphState>);

/// An argument of an operation: a node, or a number that becomes a constant node.
pub trait Operand: Copy {
    fn id(self, graph: &GraphBuilder) -> ValueId;
}

impl Operand for ValueId {
    fn id(self, _: &GraphBuilder) -> ValueId {
        self
    }
}

impl Operand for u32 {
    fn id(self, graph: &GraphBuilder) -> ValueId {
        graph.intern(IrNodeKind::Constant(self), &[])
    }
}

impl Operand for f32 {
    fn id(self, graph: &GraphBuilder) -> ValueId {
        self.to_bits().id(graph)
    }
}

/// Defines a shorthand method for each of these binary operations.
macro_rules! binary_shorthands {
    ($($name:ident => $op:ident),*) => {$(
        pub fn $name(&self, a: impl Operand, b: impl Operand) -> ValueId {
            self.binary(Op::$op, a, b)
        }
    )*};
}

impl GraphBuilder {
    pub fn new() -> Self {
        // The root is its own parent, and has no marker nodes.
        let root = MaskedScope { kind: ScopeKind::Branch, parent: 0, mask: TRUE, begin: ValueId(0), end: None };
        let data = GraphData { nodes: Vec::new(), scopes: vec![root] };
        let graph = Self(RefCell::new(GraphState { data, current_scope: 0, interned: HashMap::new() }));

        for (bits, expected) in [(0, FALSE), (u32::MAX, TRUE), (1f32.to_bits(), ONE)] {
            let id = bits.id(&graph);
            debug_assert_eq!(id, expected, "the well-known constants come first");
        }
        graph
    }

    /// Copies the graph as it stands.
    pub fn snapshot(&self) -> GraphData {
        self.0.borrow().data.clone()
    }

    pub fn node(&self, id: ValueId) -> IrNode {
        self.0.borrow().data.nodes[id.0].clone()
    }

    pub fn node_count(&self) -> usize {
        self.0.borrow().data.nodes.len()
    }

    /// The bits of a node that is a constant.
    pub fn as_constant(&self, id: ValueId) -> Option<u32> {
        match self.0.borrow().data.nodes[id.0].kind {
            IrNodeKind::Constant(bits) => Some(bits),
            _ => None,
        }
    }

    pub fn is_varying(&self, id: ValueId) -> bool {
        self.0.borrow().data.nodes[id.0].is_varying
    }

    /// Returns an equal node if one is available, and otherwise adds this one.
    pub fn intern(&self, kind: IrNodeKind, arguments: &[ValueId]) -> ValueId {
        let always_varies = match kind {
            // A read of a material's texture depends on its arguments alone. Other calls may depend on the pixel.
            IrNodeKind::Call(HostCall::Image { image: ShaderImage::Material(_), .. }) => false,
            IrNodeKind::Input(_) | IrNodeKind::Call(_) => true,
            _ => false,
        };
        let is_varying = always_varies || arguments.iter().any(|&argument| self.is_varying(argument));
        let is_call = matches!(kind, IrNodeKind::Call(_));

        let state = &mut *self.0.borrow_mut();
        let key = (kind, Arguments::from(arguments));
        // Calls are shared like any other node, since none has a side effect.
        if let Some(id) = state.find_available(&key, is_varying) {
            return id;
        }

        let id = state.push(key.0.clone(), arguments, is_varying);
        // The results come straight after their call, where `ValueId::call_results` finds them.
        if is_call {
            for _ in 0..CALL_RESULTS {
                state.push(IrNodeKind::CallResult, &[id], is_varying);
            }
        }
        // This replaces any entry that was stale, or whose scope has ended.
        state.interned.insert(key, id);
        id
    }

    /// Calls the host, and returns the results.
    pub fn call(&self, call: HostCall, arguments: &[ValueId]) -> [ValueId; CALL_RESULTS] {
        self.intern(IrNodeKind::Call(call), arguments).call_results()
    }

    /// Reads the word of a buffer whose index is `base + offset`.
    pub fn load(&self, buffer: ShaderBufferId, base: ValueId, offset: u32) -> ValueId {
        self.intern(IrNodeKind::Load { buffer, offset }, &[base])
    }

    /// Applies an operation, or returns a simpler equivalent. As on a GPU, the identities ignore infinities, NaNs and
    /// the sign of zero.
    pub fn op(&self, op: Op, arguments: &[ValueId]) -> ValueId {
        if let Some(constants) = self.all_constants(arguments) {
            return fold_constants(op, constants).id(self);
        }
        match (op, arguments) {
            // The choice is known, or makes no difference.
            (Op::Select, &[TRUE, chosen, _] | &[FALSE, _, chosen]) => chosen,
            (Op::Select, &[_, a, b]) if a == b => a,
            (Op::And | Op::Or, &[a, b]) if a == b => a,

            // One argument decides the result.
            (Op::Mul | Op::IntMul | Op::And, &[ZERO, _] | &[_, ZERO]) | (Op::AndNot, &[FALSE, _] | &[_, TRUE]) => ZERO,
            (Op::Or, &[TRUE, _] | &[_, TRUE]) => TRUE,

            // One argument leaves the other as it is.
            (Op::Add | Op::IntAdd | Op::Or | Op::Xor, &[ZERO, a] | &[a, ZERO])
            | (Op::Sub | Op::IntSub | Op::AndNot, &[a, ZERO])
            | (Op::Mul, &[ONE, a] | &[a, ONE])
            | (Op::And, &[TRUE, a] | &[a, TRUE])
            | (Op::Mix, &[a, _, ZERO] | &[_, a, ONE]) => a,

            // A power of two has an exact reciprocal, and a product is quicker than a quotient.
            (Op::Div, &[a, b]) if self.as_constant(b).is_some_and(|bits| bits & MANTISSA_BITS == 0) => {
                self.mul(a, self.div(1.0, b))
            }
            _ => self.intern(IrNodeKind::Op(op), arguments),
        }
    }

    /// The bits of an operation's arguments, padded with zeros, if all of them are constants.
    fn all_constants(&self, arguments: &[ValueId]) -> Option<[u32; 3]> {
        let mut constants = [0; 3];
        for (bits, &argument) in constants.iter_mut().zip(arguments) {
            *bits = self.as_constant(argument)?;
        }
        Some(constants)
    }

    pub fn unary(&self, op: Op, a: impl Operand) -> ValueId {
        self.op(op, &[a.id(self)])
    }

    pub fn binary(&self, op: Op, a: impl Operand, b: impl Operand) -> ValueId {
        self.op(op, &[a.id(self), b.id(self)])
    }

    pub fn ternary(&self, op: Op, a: impl Operand, b: impl Operand, c: impl Operand) -> ValueId {
        self.op(op, &[a.id(self), b.id(self), c.id(self)])
    }

    binary_shorthands!(add => Add, sub => Sub, mul => Mul, div => Div, less => Less);
    binary_shorthands!(and => And, or => Or, xor => Xor, and_not => AndNot);

    /// Takes `accept` in the lanes where `condition` is true, and `reject` in the others.
    pub fn select(&self, condition: ValueId, accept: impl Operand, reject: impl Operand) -> ValueId {
        self.ternary(Op::Select, condition, accept, reject)
    }

    /// Inverts every bit.
    pub fn not(&self, a: ValueId) -> ValueId {
        self.xor(a, TRUE)
    }

    /// The dot product of two vectors of floats.
    pub fn dot(&self, a: &[ValueId], b: &[ValueId]) -> ValueId {
        // The first sum folds away, and scheduling can fuse each later one with its product.
        a.iter().zip(b).fold(ZERO, |sum, (&a, &b)| self.add(self.mul(a, b), sum))
    }

    /// Opens a scope inside the current one. It gets its mask when it ends, since a loop's is known only then.
    pub fn begin_scope(&self, kind: ScopeKind) {
        let state = &mut *self.0.borrow_mut();
        let begin = ValueId(state.data.nodes.len());
        let scope = MaskedScope { kind, parent: state.current_scope, mask: FALSE, begin, end: None };

        // The scope becomes current first, so that its marker belongs to it.
        state.current_scope = state.data.scopes.len();
        state.data.scopes.push(scope);
        state.push(IrNodeKind::ScopeBegin, &[], true);
    }

    /// Closes the current scope. A branch's mask must have been computed before the scope began.
    pub fn end_scope(&self, mask: ValueId) {
        let state = &mut *self.0.borrow_mut();
        debug_assert_ne!(state.current_scope, 0, "the root scope never ends");
        let end = state.push(IrNodeKind::ScopeEnd, &[], true);

        let scope = &mut state.data.scopes[state.current_scope];
        scope.mask = mask;
        scope.end = Some(end);
        state.current_scope = scope.parent;
    }

    /// Adds a phi to the current loop. [`Self::set_back_edge`] must complete it.
    pub fn loop_phi(&self, initial: ValueId) -> ValueId {
        // A phi is never shared, since two with one initial value may diverge. It counts as varying, which keeps it and
        // all that depends on it out of the prologue.
        self.0.borrow_mut().push(IrNodeKind::LoopPhi, &[initial], true)
    }

    /// Sets the value that a phi takes in the next iteration.
    pub fn set_back_edge(&self, phi: ValueId, mut next: ValueId) {
        let state = &mut *self.0.borrow_mut();
        debug_assert_eq!(state.data.nodes[phi.0].kind, IrNodeKind::LoopPhi, "only a phi has a back edge");

        // Phis are written one after the other, so one that reads another needs a copy of it: the swap problem.
        if state.data.nodes[next.0].kind == IrNodeKind::LoopPhi {
            next = state.push(IrNodeKind::Op(Op::Copy), &[next], true);
        }
        state.data.nodes[phi.0].arguments.push(next);
    }

    pub fn checkpoint(&self) -> GraphCheckpoint {
        let state = self.0.borrow();
        GraphCheckpoint {
            node_count: state.data.nodes.len(),
            scope_count: state.data.scopes.len(),
            current_scope: state.current_scope,
        }
    }

    /// Removes every node and scope that was added after the checkpoint.
    pub fn roll_back(&self, checkpoint: GraphCheckpoint) {
        let state = &mut *self.0.borrow_mut();
        // The table for value numbering is left alone: `find_available` checks each entry that it uses.
        state.data.nodes.truncate(checkpoint.node_count);
        state.data.scopes.truncate(checkpoint.scope_count);
        state.current_scope = checkpoint.current_scope;
    }
}
