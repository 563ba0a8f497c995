//! A shader as scalar operations, each of which is made once. Constants are folded as it grows.

use std::{cell::RefCell, collections::HashMap};

use smallvec::SmallVec;

use super::{
    interface::{Buffer, Call, Image, Input},
    kernels::{Op, fold},
};

/// A node's place, which is after those of its arguments.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct Id(pub usize);

pub const FALSE: Id = Id(0);
pub const ZERO: Id = FALSE;
pub const TRUE: Id = Id(1);
const ONE: Id = Id(2);
/// The nodes that follow a call.
pub const RESULTS: usize = 4;

#[derive(Clone, PartialEq, Eq, Hash, Debug)]
pub enum Source {
    Constant(u32),
    Input(Input),
    Op(Op),
    /// The word this far past its argument.
    Load(Buffer, u32),
    /// In words.
    Length(Buffer),
    Call(Call),
    Result,
    /// Its first argument in a loop's first turn, and then its second one of the turn before.
    Carried,
    /// The start or the end of its scope.
    Open,
    Close,
}

#[derive(Clone)]
pub struct Node {
    pub source: Source,
    pub arguments: SmallVec<[Id; 3]>,
    /// It may differ from lane to lane.
    pub is_varying: bool,
    pub scope: usize,
}

/// A stretch of nodes that may be skipped if no lane of `mask` is true, or a loop that turns again if one is.
#[derive(Clone, Copy)]
pub struct Scope {
    pub parent: usize,
    pub mask: Id,
    pub is_loop: bool,
    pub open: Id,
    pub close: Option<Id>,
}

#[derive(Clone)]
pub struct Nodes {
    pub nodes: Vec<Node>,
    /// The first holds all.
    pub scopes: Vec<Scope>,
}

/// A state of the graph to go back to.
#[derive(Clone, Copy)]
pub struct Mark {
    pub nodes: usize,
    scopes: usize,
    scope: usize,
}

struct Growing {
    all: Nodes,
    scope: usize,
    /// An entry may be of a node that has been taken back.
    made: HashMap<(Source, SmallVec<[Id; 3]>), Id>,
}

/// It grows behind a shared reference, so that calls can nest as formulas do.
pub struct Graph(RefCell<Growing>);

/// A node, or a constant.
pub trait Term: Copy {
    fn id(self, graph: &Graph) -> Id;
}

impl Term for Id {
    fn id(self, _: &Graph) -> Id {
        self
    }
}

impl Term for u32 {
    fn id(self, graph: &Graph) -> Id {
        graph.node(Source::Constant(self), &[])
    }
}

impl Term for f32 {
    fn id(self, graph: &Graph) -> Id {
        self.to_bits().id(graph)
    }
}

impl Growing {
    fn push(&mut self, source: Source, arguments: &[Id], is_varying: bool) -> Id {
        self.all.nodes.push(Node { source, arguments: arguments.into(), is_varying, scope: self.scope });
        Id(self.all.nodes.len() - 1)
    }
}

macro_rules! binary {
    ($($name:ident $op:ident),*) => {$(
        pub fn $name(&self, a: impl Term, b: impl Term) -> Id {
            self.binary(Op::$op, a, b)
        }
    )*};
}

impl Graph {
    pub fn new() -> Self {
        let whole = Scope { parent: 0, mask: TRUE, is_loop: false, open: FALSE, close: None };
        let all = Nodes { nodes: Vec::new(), scopes: vec![whole] };
        let graph = Self(RefCell::new(Growing { all, scope: 0, made: HashMap::new() }));
        _ = [0, u32::MAX, 1f32.to_bits()].map(|bits| bits.id(&graph));
        graph
    }

    pub fn nodes(&self) -> Nodes {
        self.0.borrow().all.clone()
    }

    pub fn get(&self, id: Id) -> Node {
        self.0.borrow().all.nodes[id.0].clone()
    }

    pub fn constant(&self, id: Id) -> Option<u32> {
        match self.0.borrow().all.nodes[id.0].source {
            Source::Constant(bits) => Some(bits),
            _ => None,
        }
    }

    pub fn is_varying(&self, id: Id) -> bool {
        self.0.borrow().all.nodes[id.0].is_varying
    }

    pub fn node(&self, source: Source, arguments: &[Id]) -> Id {
        let is_varying = match source {
            Source::Call(Call::Image { image: Image::Material(_), .. }) => false,
            Source::Input(_) | Source::Call(_) => true,
            _ => false,
        } || arguments.iter().any(|&argument| self.is_varying(argument));
        let (graph, key) = (&mut *self.0.borrow_mut(), (source, SmallVec::from(arguments)));
        if let Some(&id) = graph.made.get(&key)
            && let Some(node) = graph.all.nodes.get(id.0)
            && (&node.source, &node.arguments) == (&key.0, &key.1)
            // A scope that has ended may have been skipped.
            && (!is_varying || graph.all.scopes[node.scope].close.is_none())
        {
            return id;
        }
        let id = graph.push(key.0.clone(), arguments, is_varying);
        if matches!(key.0, Source::Call(_)) {
            (0..RESULTS).for_each(|_| _ = graph.push(Source::Result, &[id], is_varying));
        }
        graph.made.insert(key, id);
        id
    }

    pub fn call(&self, call: Call, arguments: &[Id]) -> [Id; RESULTS] {
        let call = self.node(Source::Call(call), arguments);
        std::array::from_fn(|index| Id(call.0 + 1 + index))
    }

    pub fn op(&self, op: Op, arguments: &[Id]) -> Id {
        let mut constants = [0; 3];
        let mut pairs = constants.iter_mut().zip(arguments);
        if pairs.all(|(bits, &id)| self.constant(id).map(|constant| *bits = constant).is_some()) {
            return fold(op, constants).id(self);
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
            (Op::Div, &[a, b]) if self.constant(b).is_some_and(|bits| bits << 9 == 0) => self.mul(a, self.div(1.0, b)),
            _ => self.node(Source::Op(op), arguments),
        }
    }

    pub fn unary(&self, op: Op, a: impl Term) -> Id {
        self.op(op, &[a.id(self)])
    }

    pub fn binary(&self, op: Op, a: impl Term, b: impl Term) -> Id {
        self.op(op, &[a.id(self), b.id(self)])
    }

    pub fn ternary(&self, op: Op, a: impl Term, b: impl Term, c: impl Term) -> Id {
        self.op(op, &[a.id(self), b.id(self), c.id(self)])
    }

    binary!(add Add, sub Sub, mul Mul, div Div, less Less, and And, or Or, xor Xor, and_not AndNot);

    pub fn select(&self, condition: Id, accept: impl Term, reject: impl Term) -> Id {
        self.ternary(Op::Select, condition, accept, reject)
    }

    pub fn not(&self, a: Id) -> Id {
        self.xor(a, TRUE)
    }

    pub fn dot(&self, a: &[Id], b: &[Id]) -> Id {
        a.iter().zip(b).fold(ZERO, |sum, (&a, &b)| self.add(self.mul(a, b), sum))
    }

    pub fn open(&self, mask: Id, is_loop: bool) {
        let graph = &mut *self.0.borrow_mut();
        let (parent, open) = (graph.scope, Id(graph.all.nodes.len()));
        graph.scope = graph.all.scopes.len();
        graph.all.scopes.push(Scope { parent, mask, is_loop, open, close: None });
        graph.push(Source::Open, &[], true);
    }

    /// A loop's mask is known only now.
    pub fn close(&self, mask: Id) {
        let graph = &mut *self.0.borrow_mut();
        let close = Some(graph.push(Source::Close, &[], true));
        let scope = &mut graph.all.scopes[graph.scope];
        (scope.mask, scope.close, graph.scope) = (mask, close, scope.parent);
    }

    /// A value of the open loop, which [`Graph::feed`] must complete.
    pub fn carried(&self, first: Id) -> Id {
        self.0.borrow_mut().push(Source::Carried, &[first], true)
    }

    pub fn feed(&self, carried: Id, mut next: Id) {
        let graph = &mut *self.0.borrow_mut();
        // They are written one after the other, and two may swap.
        if graph.all.nodes[next.0].source == Source::Carried {
            next = graph.push(Source::Op(Op::Copy), &[next], true);
        }
        graph.all.nodes[carried.0].arguments.push(next);
    }

    pub fn mark(&self) -> Mark {
        let graph = self.0.borrow();
        Mark { nodes: graph.all.nodes.len(), scopes: graph.all.scopes.len(), scope: graph.scope }
    }

    pub fn go_back(&self, mark: Mark) {
        let graph = &mut *self.0.borrow_mut();
        graph.all.nodes.truncate(mark.nodes);
        graph.all.scopes.truncate(mark.scopes);
        graph.scope = mark.scope;
    }
}
