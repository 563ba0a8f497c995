//! What the lanes that reach a statement hold.

use super::value::Value;
use crate::shader::graph::{FALSE, GraphBuilder, ValueId};

/// The cell that is true once a fragment is discarded. It goes on running, for its neighbours' derivatives.
pub const DISCARDED_VARIABLE: usize = 0;

#[derive(Clone)]
pub struct ExecutionState {
    /// Which lanes these are. In the others, the cells hold nothing of meaning.
    pub mask: ValueId,
    /// Every variable, with those of the functions that are being called at the end.
    pub variables: Vec<Value>,
}

impl ExecutionState {
    pub fn is_reachable(&self) -> bool {
        self.mask != FALSE
    }

    pub fn masked_by(&self, graph: &GraphBuilder, condition: ValueId) -> Self {
        Self { mask: graph.and(self.mask, condition), variables: self.variables.clone() }
    }

    /// `is_other` is true in the lanes of `other`, and false in these.
    pub fn join(&mut self, graph: &GraphBuilder, other: Self, is_other: ValueId) {
        if !self.is_reachable() {
            *self = other;
        } else if other.is_reachable() {
            self.mask = graph.or(self.mask, other.mask);
            for (own, other) in
                self.variables.iter_mut().zip(&other.variables).filter(|(own, other)| !own.ptr_eq(other))
            {
                *own = Value::zip([other, own], &|[other, own]| graph.select(is_other, other, own));
            }
        }
    }

    /// The mask first.
    pub fn scalars(&self) -> Vec<ValueId> {
        let mut scalars = vec![self.mask];
        self.variables.iter().for_each(|cell| cell.visit(&mut |id| scalars.push(id)));
        scalars
    }

    pub fn with_scalars(&self, scalars: &[ValueId]) -> Self {
        let mut rest = scalars[1..].iter().copied();
        Self {
            mask: scalars[0],
            variables: self.variables.iter().map(|cell| cell.map(&mut |id| rest.next().unwrap_or(id))).collect(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum JumpKind {
    Break,
    Continue,
    Return,
}

/// Lanes that have left, and wait at the end of a loop, a switch or a function.
pub struct PendingJump {
    pub kind: JumpKind,
    pub state: ExecutionState,
}
