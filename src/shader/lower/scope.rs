//! Where lowering stands: in the module, and in one call of a function.

use naga::{
    Expression, Function, Handle, Module, ScalarKind, TypeInner,
    valid::{FunctionInfo, ModuleInfo},
};

use super::{
    state::{Exit, State},
    value::Value,
};
use crate::shader::{
    graph::Graph,
    interface::{Fault, Setting},
};

/// With every call inlined, a short shader can be vast.
const MAX_NODES: usize = 200_000;
const MAX_WORK: usize = 4_000_000;

pub struct Lowering<'a> {
    pub module: &'a Module,
    pub info: &'a ModuleInfo,
    pub graph: &'a Graph,
    pub setting: Setting,
    pub state: State,
    pub exits: Vec<Exit>,
    /// By global variable.
    pub private_cells: Vec<usize>,
    /// Of the blocks around this one, in all callers.
    pub depth: usize,
    pub work: usize,
}

pub struct Frame<'a> {
    pub function: &'a Function,
    info: &'a FunctionInfo,
    pub arguments: Vec<Value>,
    /// That of the result. Those of the local variables follow.
    pub first_cell: usize,
    /// Of the expressions that have been evaluated.
    pub values: Vec<Option<Value>>,
}

impl<'a> Frame<'a> {
    pub fn new(function: &'a Function, info: &'a FunctionInfo, arguments: Vec<Value>) -> Self {
        Self { function, info, arguments, first_cell: 0, values: vec![None; function.expressions.len()] }
    }
}

impl<'a> Lowering<'a> {
    pub fn new(
        module: &'a Module,
        info: &'a ModuleInfo,
        graph: &'a Graph,
        setting: Setting,
        state: State,
        private_cells: Vec<usize>,
    ) -> Self {
        Self { module, info, graph, setting, state, exits: Vec::new(), private_cells, depth: 0, work: 0 }
    }

    pub fn spend(&mut self, work: usize) -> Result<(), Fault> {
        self.work += work;
        if self.work > MAX_WORK || self.graph.mark().nodes > MAX_NODES {
            return Err(format!("with its calls inlined it has over {MAX_NODES} operations"));
        }
        Ok(())
    }

    pub fn type_of(&self, frame: &Frame<'a>, expression: Handle<Expression>) -> &'a TypeInner {
        frame.info[expression].ty.inner_with(&self.module.types)
    }

    pub fn kind_of(&self, frame: &Frame<'a>, expression: Handle<Expression>) -> ScalarKind {
        self.type_of(frame, expression).scalar_kind().unwrap_or(ScalarKind::Float)
    }
}
