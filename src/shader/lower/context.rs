//! Where lowering stands: in the module as a whole, and in one inlined call of a function.

use naga::{
    AddressSpace, Expression, Function, Handle, LocalVariable, Module, ScalarKind, TypeInner,
    valid::{FunctionInfo, ModuleInfo},
};

use super::{
    constants::lower_constant,
    state::{ExecutionState, PendingJump},
    value::Value,
};
use crate::shader::{
    graph::GraphBuilder,
    interface::{CompileError, CompileOptions},
};

/// The most nodes in a graph. With every call inlined, a short shader can be vast.
const MAX_NODES: usize = 200_000;
/// The most work on one entry point. It bounds the time for code that adds no nodes, or whose nodes are rolled back.
const MAX_WORK: usize = 4_000_000;

/// The lowering of one entry point. The other files of this folder add its methods.
pub struct Lowering<'a> {
    pub module: &'a Module,
    pub info: &'a ModuleInfo,
    pub graph: &'a GraphBuilder,
    pub options: CompileOptions,
    /// The lanes that reach the current statement.
    pub state: ExecutionState,
    /// The lanes that have jumped and not yet reconverged, with the latest last.
    pub pending_jumps: Vec<PendingJump>,
    /// For each global variable, its index in the state's variables. It is valid only for a `var<private>`.
    pub private_variables: Vec<usize>,
    /// The number of blocks around the current statement, with those of all callers.
    pub nesting_depth: usize,
    /// A rough count of the statements, expressions and loop variables that have been handled.
    pub work: usize,
}

impl<'a> Lowering<'a> {
    /// Begins with all lanes active, and with the module's private variables at their initial values.
    pub fn new(
        module: &'a Module,
        info: &'a ModuleInfo,
        graph: &'a GraphBuilder,
        options: CompileOptions,
    ) -> Result<Self, CompileError> {
        let mut state = ExecutionState::at_entry();
        let mut private_variables = Vec::new();
        for (_, global) in module.global_variables.iter() {
            // Every global gets an entry, so that a handle's index finds it.
            private_variables.push(state.variables.len());
            if global.space == AddressSpace::Private {
                let initial = match global.init {
                    Some(init) => lower_constant(module, graph, init)?,
                    None => Value::zero(module, global.ty)?,
                };
                state.variables.push(initial);
            }
        }

        let pending_jumps = Vec::new();
        Ok(Self { module, info, graph, options, state, pending_jumps, private_variables, nesting_depth: 0, work: 0 })
    }

    /// Counts work, and fails once the shader has proved too large.
    pub fn charge_work(&mut self, work: usize) -> Result<(), CompileError> {
        self.work += work;
        if self.work > MAX_WORK || self.graph.node_count() > MAX_NODES {
            return Err(format!("with its calls inlined it has over {MAX_NODES} operations"));
        }
        Ok(())
    }

    pub fn type_of(&self, frame: &CallFrame<'a>, expression: Handle<Expression>) -> &'a TypeInner {
        frame.info[expression].ty.inner_with(&self.module.types)
    }

    /// The kind of the scalars in an expression. A type that has none counts as floats.
    pub fn scalar_kind_of(&self, frame: &CallFrame<'a>, expression: Handle<Expression>) -> ScalarKind {
        self.type_of(frame, expression).scalar_kind().unwrap_or(ScalarKind::Float)
    }
}

/// One inlined call of a function.
pub struct CallFrame<'a> {
    pub function: &'a Function,
    info: &'a FunctionInfo,
    pub arguments: Vec<Value>,
    /// The index of the state's variable that holds the function's result. Its local variables follow.
    pub result_variable: usize,
    /// For each expression, its value once it has been evaluated.
    pub values: Vec<Option<Value>>,
}

impl<'a> CallFrame<'a> {
    pub fn new(function: &'a Function, info: &'a FunctionInfo, arguments: Vec<Value>) -> Self {
        Self { function, info, arguments, result_variable: 0, values: vec![None; function.expressions.len()] }
    }

    /// The index of a local variable in the state's variables.
    pub fn variable_of(&self, local: Handle<LocalVariable>) -> usize {
        self.result_variable + 1 + local.index()
    }
}
