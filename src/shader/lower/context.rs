//! Where lowering stands: in the module, and in one call of a function.

use naga::{
    Expression, Function, Handle, Module, ScalarKind, TypeInner,
    valid::{FunctionInfo, ModuleInfo},
};

use super::{
    state::{ExecutionState, PendingJump},
    value::Value,
};
use crate::shader::{
    graph::GraphBuilder,
    interface::{CompileError, CompileOptions},
};

/// With every call inlined, a short shader can be vast.
const MAX_NODES: usize = 200_000;
const MAX_WORK: usize = 4_000_000;

pub struct Lowering<'a> {
    pub module: &'a Module,
    pub info: &'a ModuleInfo,
    pub graph: &'a GraphBuilder,
    pub options: CompileOptions,
    pub state: ExecutionState,
    pub pending_jumps: Vec<PendingJump>,
    /// By global variable.
    pub private_variables: Vec<usize>,
    /// Of the blocks around this one, in all callers.
    pub nesting_depth: usize,
    pub work: usize,
}

pub struct CallFrame<'a> {
    pub function: &'a Function,
    info: &'a FunctionInfo,
    pub arguments: Vec<Value>,
    /// That of the result. Those of the local variables follow.
    pub first_variable: usize,
    /// Of the expressions that have been evaluated.
    pub values: Vec<Option<Value>>,
}

impl<'a> CallFrame<'a> {
    pub fn new(function: &'a Function, info: &'a FunctionInfo, arguments: Vec<Value>) -> Self {
        Self { function, info, arguments, first_variable: 0, values: vec![None; function.expressions.len()] }
    }
}

impl<'a> Lowering<'a> {
    pub fn new(
        module: &'a Module,
        info: &'a ModuleInfo,
        graph: &'a GraphBuilder,
        setting: CompileOptions,
        state: ExecutionState,
        private_cells: Vec<usize>,
    ) -> Self {
        Self {
            module,
            info,
            graph,
            options: setting,
            state,
            pending_jumps: Vec::new(),
            private_variables: private_cells,
            nesting_depth: 0,
            work: 0,
        }
    }

    pub fn charge_work(&mut self, work: usize) -> Result<(), CompileError> {
        self.work += work;
        if self.work > MAX_WORK || self.graph.checkpoint().node_count > MAX_NODES {
            return Err(format!("with its calls inlined it has over {MAX_NODES} operations"));
        }
        Ok(())
    }

    pub fn type_of(&self, frame: &CallFrame<'a>, expression: Handle<Expression>) -> &'a TypeInner {
        frame.info[expression].ty.inner_with(&self.module.types)
    }

    pub fn scalar_kind_of(&self, frame: &CallFrame<'a>, expression: Handle<Expression>) -> ScalarKind {
        self.type_of(frame, expression).scalar_kind().unwrap_or(ScalarKind::Float)
    }
}
