//! The symbolic state of a set of lanes: their mask, and what their variables hold.

use super::value::Value;
use crate::shader::graph::{FALSE, GraphBuilder, TRUE, ValueId};

/// The variable that is true once a fragment is discarded. The lane goes on running, for its neighbours' derivatives.
const DISCARDED_VARIABLE: usize = 0;

/// The lanes that reach some point of the shader.
#[derive(Clone)]
pub struct ExecutionState {
    /// Which lanes these are. In the others, the variables hold nothing of meaning.
    pub mask: ValueId,
    /// A stack: the discard flag, the private variables, and then the result and the locals of each call in progress.
    pub variables: Vec<Value>,
}

impl ExecutionState {
    /// All lanes are active, and none is discarded.
    pub fn at_entry() -> Self {
        Self { mask: TRUE, variables: vec![Value::Scalar(FALSE)] }
    }

    /// Returns false if it is known when compiling that no lane gets here.
    pub fn is_reachable(&self) -> bool {
        self.mask != FALSE
    }

    /// The mask of the lanes that have run `discard`.
    pub fn is_discarded(&self) -> ValueId {
        self.variables[DISCARDED_VARIABLE].id()
    }

    pub fn discard(&mut self) {
        self.variables[DISCARDED_VARIABLE] = Value::Scalar(TRUE);
    }

    /// Those of these lanes in which `condition` is true.
    pub fn masked_by(&self, graph: &GraphBuilder, condition: ValueId) -> Self {
        Self { mask: graph.and(self.mask, condition), variables: self.variables.clone() }
    }

    /// Adds the lanes of `other`, with a select where a control flow graph would have a phi. `is_other` must be true in
    /// the lanes of `other`, and false in these.
    pub fn join(&mut self, graph: &GraphBuilder, other: Self, is_other: ValueId) {
        // A side that no lane reaches has no values to select between.
        if !self.is_reachable() {
            *self = other;
            return;
        }
        if !other.is_reachable() {
            return;
        }

        self.mask = graph.or(self.mask, other.mask);
        for (ours, theirs) in self.variables.iter_mut().zip(&other.variables) {
            // A composite that neither side has written is still shared, and need not be walked.
            if !ours.ptr_eq(theirs) {
                *ours = Value::zip([theirs, ours], &|[theirs, ours]| graph.select(is_other, theirs, ours));
            }
        }
    }

    /// Flattens the state: the mask, and then the scalars of each variable.
    pub fn scalars(&self) -> Vec<ValueId> {
        let mut scalars = vec![self.mask];
        for variable in &self.variables {
            variable.visit(&mut |id| scalars.push(id));
        }
        scalars
    }

    /// A state of the same shape with other values, which are in the order of [`Self::scalars`].
    pub fn with_scalars(&self, scalars: &[ValueId]) -> Self {
        let mut replacements = scalars[1..].iter().copied();
        let mut replace = |id| replacements.next().unwrap_or(id);
        let variables = self.variables.iter().map(|variable| variable.map(&mut replace)).collect();
        Self { mask: scalars[0], variables }
    }
}

/// The statement by which lanes have left.
#[derive(Clone, Copy, PartialEq)]
pub enum JumpKind {
    Break,
    Continue,
    Return,
}

/// Lanes that have jumped, and wait at the end of a loop, an iteration, a switch or a function.
pub struct PendingJump {
    pub kind: JumpKind,
    pub state: ExecutionState,
}
