//! What the lanes that reach a statement hold.

use super::value::Value;
use crate::shader::graph::{FALSE, Graph, Id};

/// The cell that is true once a fragment is discarded. It goes on running, for its neighbours' derivatives.
pub const DISCARDED: usize = 0;

#[derive(Clone)]
pub struct State {
    /// Which lanes these are. In the others, the cells hold nothing of meaning.
    pub mask: Id,
    /// Every variable, with those of the functions that are being called at the end.
    pub cells: Vec<Value>,
}

impl State {
    pub fn is_reached(&self) -> bool {
        self.mask != FALSE
    }

    pub fn within(&self, graph: &Graph, condition: Id) -> Self {
        Self { mask: graph.and(self.mask, condition), cells: self.cells.clone() }
    }

    /// `is_other` is true in the lanes of `other`, and false in these.
    pub fn join(&mut self, graph: &Graph, other: Self, is_other: Id) {
        if !self.is_reached() {
            *self = other;
        } else if other.is_reached() {
            self.mask = graph.or(self.mask, other.mask);
            for (own, other) in self.cells.iter_mut().zip(&other.cells).filter(|(own, other)| !own.is_same(other)) {
                *own = Value::zip([other, own], &|[other, own]| graph.select(is_other, other, own));
            }
        }
    }

    /// The mask first.
    pub fn scalars(&self) -> Vec<Id> {
        let mut scalars = vec![self.mask];
        self.cells.iter().for_each(|cell| cell.visit(&mut |id| scalars.push(id)));
        scalars
    }

    pub fn with_scalars(&self, scalars: &[Id]) -> Self {
        let mut rest = scalars[1..].iter().copied();
        Self {
            mask: scalars[0],
            cells: self.cells.iter().map(|cell| cell.map(&mut |id| rest.next().unwrap_or(id))).collect(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    Break,
    Continue,
    Return,
}

/// Lanes that have left, and wait at the end of a loop, a switch or a function.
pub struct Exit {
    pub target: Target,
    pub state: State,
}
