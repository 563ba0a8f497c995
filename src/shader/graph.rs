//! A shader as scalar operations, each of which is made once. Constants are folded as it grows.

use std::{cell::RefCell, collections::HashMap};

use smallvec::SmallVec;

use super::{
    interface::{HostCall, ShaderBufferId, ShaderImage, ShaderInput},
    kernels::{Op, fold_constants},
};

/// A node's place, which is after those of its arguments.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct ValueId(pub usize);

pub const FALSE: ValueId = ValueId(0);
pub const ZERO: ValueId = FALSE;
pub const TRUE: ValueId = ValueId(1);
const ONE: ValueId = ValueId(2);
/// The nodes that follow a call.
pub const CALL_RESULTS: usize = 4;

#[derive(Clone, PartialEq, Eq, Hash, Debug)]
pub enum IrNodeKind {
    Constant(u32),
    Input(ShaderInput),
    Op(Op),
    /// The word this far past its argument.
    Load(ShaderBufferId, u32),
    /// In words.
    BufferLength(ShaderBufferId),
    Call(HostCall),
    CallResult,
    /// Its first argument in a loop's first turn, and then its second one of the turn before.
    LoopPhi,
    /// The start or the end of its scope.
    ScopeBegin,
    ScopeEnd,
}

#[derive(Clone)]
pub struct IrNode {
    pub kind: IrNodeKind,
    pub arguments: SmallVec<[ValueId; 3]>,
    /// It may differ from lane to lane.
    pub is_varying: bool,
    pub scope: usize,
}

/// A stretch of nodes that may be skipped if no lane of `mask` is true, or a loop that turns again if one is.
#[derive(Clone, Copy)]
pub struct MaskedScope {
    pub parent: usize,
    pub mask: ValueId,
    pub is_loop: bool,
    pub begin: ValueId,
    pub end: Option<ValueId>,
}

#[derive(Clone)]
pub struct GraphData {
    pub nodes: Vec<IrNode>,
    /// The first holds all.
    pub scopes: Vec<MaskedScope>,
}

/// A state of the graph to go back to.
#[derive(Clone, Copy)]
pub struct GraphCheckpoint {
    pub node_count: usize,
    scope_count: usize,
    current_scope: usize,
}

struct GraphState {
    data: GraphData,
    current_scope: usize,
    /// An entry may be of a node that has been taken back.
    interned: HashMap<(IrNodeKind, SmallVec<[ValueId; 3]>), ValueId>,
}

/// It grows behind a shared reference, so that calls can nest as formulas do.
pub struct GraphBuilder(RefCell<GraphState>);

/// A node, or a constant.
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

impl GraphState {
    fn push(&mut self, source: IrNodeKind, arguments: &[ValueId], is_varying: bool) -> ValueId {
        self.data.nodes.push(IrNode {
            kind: source,
            arguments: arguments.into(),
            is_varying,
            scope: self.current_scope,
        });
        ValueId(self.data.nodes.len() - 1)
    }
}

macro_rules! binary {
    ($($name:ident $op:ident),*) => {$(
        pub fn $name(&self, a: impl Operand, b: impl Operand) -> ValueId {
            self.binary(Op::$op, a, b)
        }
    )*};
}

impl GraphBuilder {
    pub fn new() -> Self {
        let whole = MaskedScope { parent: 0, mask: TRUE, is_loop: false, begin: FALSE, end: None };
        let all = GraphData { nodes: Vec::new(), scopes: vec![whole] };
        let graph = Self(RefCell::new(GraphState { data: all, current_scope: 0, interned: HashMap::new() }));
        _ = [0, u32::MAX, 1f32.to_bits()].map(|bits| bits.id(&graph));
        graph
    }

    pub fn snapshot(&self) -> GraphData {
        self.0.borrow().data.clone()
    }

    pub fn get(&self, id: ValueId) -> IrNode {
        self.0.borrow().data.nodes[id.0].clone()
    }

    pub fn as_constant(&self, id: ValueId) -> Option<u32> {
        match self.0.borrow().data.nodes[id.0].kind {
            IrNodeKind::Constant(bits) => Some(bits),
            _ => None,
        }
    }

    pub fn is_varying(&self, id: ValueId) -> bool {
        self.0.borrow().data.nodes[id.0].is_varying
    }

    pub fn intern(&self, source: IrNodeKind, arguments: &[ValueId]) -> ValueId {
        let is_varying = match source {
            IrNodeKind::Call(HostCall::Image { image: ShaderImage::Material(_), .. }) => false,
            IrNodeKind::Input(_) | IrNodeKind::Call(_) => true,
            _ => false,
        } || arguments.iter().any(|&argument| self.is_varying(argument));
        let (graph, key) = (&mut *self.0.borrow_mut(), (source, SmallVec::from(arguments)));
        if let Some(&id) = graph.interned.get(&key)
            && let Some(node) = graph.data.nodes.get(id.0)
            && (&node.kind, &node.arguments) == (&key.0, &key.1)
            // A scope that has ended may have been skipped.
            && (!is_varying || graph.data.scopes[node.scope].end.is_none())
        {
            return id;
        }
        let id = graph.push(key.0.clone(), arguments, is_varying);
        if matches!(key.0, IrNodeKind::Call(_)) {
            (0..CALL_RESULTS).for_each(|_| _ = graph.push(IrNodeKind::CallResult, &[id], is_varying));
        }
        graph.interned.insert(key, id);
        id
    }

    pub fn call(&self, call: HostCall, arguments: &[ValueId]) -> [ValueId; CALL_RESULTS] {
        let call = self.intern(IrNodeKind::Call(call), arguments);
        std::array::from_fn(|index| ValueId(call.0 + 1 + index))
    }

    pub fn op(&self, op: Op, arguments: &[ValueId]) -> ValueId {
        let mut constants = [0; 3];
        let mut pairs = constants.iter_mut().zip(arguments);
        if pairs.all(|(bits, &id)| self.as_constant(id).map(|constant| *bits = constant).is_some()) {
            return fold_constants(op, constants).id(self);
        }
        match (op, arguments) {
            (Op::Select, &[TRUE, chosen, _] | &[FALSE, _, chosen]) => chosen,
            (Op::Select, &[_, a, b]) if a == b => a,
            (Op::And | Op::Or, &[a, b]) if a == b => a,
            (Op::Mul | Op::IntMul | Op::And, &[ZERO, _] | &[_, ZERO]) | (Op::AndNot, &[FALSE, _] | &[_, TRUE]) => ZERO,
            (Op::Or, &[TRUE, _] | &[_, TRUE]) => TRUE,
            (Op::Add | Op::IntAdd | Op::Or | Op::Xor, &[ZERO, a] | &[a, ZERO])
            | (Op::Sub | Op::IntSub | Op::AndNot, &[a, ZERO])
            | (Op::Mul, &[ONE, a] | &[a, ONE])
            | (Op::And, &[TRUE, a] | &[a, TRUE])
            | (Op::Mix, &[a, _, ZERO] | &[_, a, ONE]) => a,
            (Op::Div, &[a, b]) if self.as_constant(b).is_some_and(|bits| bits << 9 == 0) => {
                self.mul(a, self.div(1.0, b))
            }
            _ => self.intern(IrNodeKind::Op(op), arguments),
        }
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

    binary!(add Add, sub Sub, mul Mul, div Div, less Less, and And, or Or, xor Xor, and_not AndNot);

    pub fn select(&self, condition: ValueId, accept: impl Operand, reject: impl Operand) -> ValueId {
        self.ternary(Op::Select, condition, accept, reject)
    }

    pub fn not(&self, a: ValueId) -> ValueId {
        self.xor(a, TRUE)
    }

    pub fn dot(&self, a: &[ValueId], b: &[ValueId]) -> ValueId {
        a.iter().zip(b).fold(ZERO, |sum, (&a, &b)| self.add(self.mul(a, b), sum))
    }

    pub fn begin_scope(&self, mask: ValueId, is_loop: bool) {
        let graph = &mut *self.0.borrow_mut();
        let (parent, open) = (graph.current_scope, ValueId(graph.data.nodes.len()));
        graph.current_scope = graph.data.scopes.len();
        graph.data.scopes.push(MaskedScope { parent, mask, is_loop, begin: open, end: None });
        graph.push(IrNodeKind::ScopeBegin, &[], true);
    }

    /// A loop's mask is known only now.
    pub fn end_scope(&self, mask: ValueId) {
        let graph = &mut *self.0.borrow_mut();
        let close = Some(graph.push(IrNodeKind::ScopeEnd, &[], true));
        let scope = &mut graph.data.scopes[graph.current_scope];
        (scope.mask, scope.end, graph.current_scope) = (mask, close, scope.parent);
    }

    /// A value of the open loop, which [`Graph::feed`] must complete.
    pub fn loop_phi(&self, first: ValueId) -> ValueId {
        self.0.borrow_mut().push(IrNodeKind::LoopPhi, &[first], true)
    }

    pub fn set_back_edge(&self, carried: ValueId, mut next: ValueId) {
        let graph = &mut *self.0.borrow_mut();
        // They are written one after the other, and two may swap.
        if graph.data.nodes[next.0].kind == IrNodeKind::LoopPhi {
            next = graph.push(IrNodeKind::Op(Op::Copy), &[next], true);
        }
        graph.data.nodes[carried.0].arguments.push(next);
    }

    pub fn checkpoint(&self) -> GraphCheckpoint {
        let graph = self.0.borrow();
        GraphCheckpoint {
            node_count: graph.data.nodes.len(),
            scope_count: graph.data.scopes.len(),
            current_scope: graph.current_scope,
        }
    }

    pub fn roll_back(&self, mark: GraphCheckpoint) {
        let graph = &mut *self.0.borrow_mut();
        graph.data.nodes.truncate(mark.node_count);
        graph.data.scopes.truncate(mark.scope_count);
        graph.current_scope = mark.current_scope;
    }
}
