//! Lowers statements, by if-conversion: each side of a branch runs on a copy of the state, and selects join the copies.

use naga::{Block, Expression, Function, Handle, Statement, SwitchCase, SwitchValue};

use super::{
    context::{CallFrame, Lowering},
    loops::Loop,
    state::{ExecutionState, JumpKind, PendingJump},
    value::{Value, variant_name},
};
use crate::shader::{
    graph::{FALSE, ScopeKind, TRUE, ValueId},
    interface::CompileError,
    kernels::Op,
};

/// The deepest nesting of blocks and calls. Lowering recurses for each, and must not overflow the stack.
const MAX_NESTING_DEPTH: usize = 128;

/// The start of a construct that lanes may jump out of.
#[derive(Clone, Copy)]
pub struct RegionStart {
    /// The lanes that entered.
    pub mask: ValueId,
    /// The number of jumps that were pending then. Any later ones are from inside the construct.
    pub first_jump: usize,
}

impl<'a> Lowering<'a> {
    /// Inlines a function, and returns its result.
    pub fn lower_function(&mut self, frame: &mut CallFrame<'a>) -> Result<Value, CompileError> {
        let function = frame.function;
        let start = self.region_start();

        // The result is a variable too, since lanes may return at different statements.
        frame.result_variable = self.state.variables.len();
        let result = match &function.result {
            Some(result) => Value::zero(self.module, result.ty)?,
            // A function with no result gets a dummy, so that its locals are at the same offsets.
            None => Value::Scalar(FALSE),
        };
        self.state.variables.push(result);
        // naga lists all of a function's locals together, whichever block declares them.
        for (_, local) in function.local_variables.iter() {
            let initial = match local.init {
                Some(init) => self.value(frame, init)?,
                None => Value::zero(self.module, local.ty)?,
            };
            self.state.variables.push(initial);
        }

        self.lower_block(frame, &function.body, start.mask)?;
        self.reconverge(JumpKind::Return, start);

        // Pop the call's variables, of which the result is the first.
        let mut frame_variables = self.state.variables.split_off(frame.result_variable);
        Ok(frame_variables.swap_remove(0))
    }

    /// Lowers a list of statements. `tested_mask` is the mask of the code around it. Whenever the active lanes become
    /// fewer than those, the rest of the block is put into a scope that can be skipped.
    pub fn lower_block(
        &mut self,
        frame: &mut CallFrame<'a>,
        block: &'a Block,
        mut tested_mask: ValueId,
    ) -> Result<(), CompileError> {
        self.nesting_depth += 1;
        if self.nesting_depth > MAX_NESTING_DEPTH {
            return Err(format!("its blocks and calls are nested over {MAX_NESTING_DEPTH} deep"));
        }

        let mut open_scopes = Vec::new();
        for statement in block {
            // The rest is dead code: every lane has jumped, or a constant condition leads elsewhere.
            if !self.state.is_reachable() {
                break;
            }
            if self.state.mask != tested_mask {
                tested_mask = self.state.mask;
                self.graph.begin_scope(ScopeKind::Branch);
                open_scopes.push(self.region_start());
            }
            self.charge_work(1)?;
            self.lower_statement(frame, statement)?;
        }
        // Each scope is inside the one before, and all of them reach to the end of the block.
        for start in open_scopes.into_iter().rev() {
            self.end_branch_scope(start);
        }

        self.nesting_depth -= 1;
        Ok(())
    }

    fn end_branch_scope(&mut self, start: RegionStart) {
        self.graph.end_scope(start.mask);

        // If the scope is skipped, the masks that it computes hold nothing of meaning. Its own mask is false then, and
        // clears them.
        for jump in &mut self.pending_jumps[start.first_jump..] {
            jump.state.mask = self.graph.and(start.mask, jump.state.mask);
        }
        self.state.mask = self.graph.and(start.mask, self.state.mask);
    }

    fn lower_statement(&mut self, frame: &mut CallFrame<'a>, statement: &'a Statement) -> Result<(), CompileError> {
        match *statement {
            // An expression is evaluated where it is emitted, so that a later store does not change what it loaded.
            Statement::Emit(ref range) => {
                for handle in range.clone() {
                    self.charge_work(1)?;
                    frame.values[handle.index()] = Some(self.lower_expression(frame, handle)?);
                }
            }
            Statement::Block(ref block) => self.lower_block(frame, block, self.state.mask)?,
            Statement::If { condition, ref accept, ref reject } => {
                let condition = self.value(frame, condition)?.id();
                self.lower_if(frame, condition, accept, reject)?;
            }
            Statement::Switch { selector, ref cases } => {
                let selector = self.value(frame, selector)?.id();
                self.lower_switch(frame, selector, cases)?;
            }
            Statement::Loop { ref body, ref continuing, break_if } => {
                self.lower_loop(frame, Loop { body, continuing, break_if })?;
            }
            Statement::Break => self.jump_if(JumpKind::Break, TRUE),
            Statement::Continue => self.jump_if(JumpKind::Continue, TRUE),
            Statement::Return { value } => {
                if let Some(value) = value {
                    self.state.variables[frame.result_variable] = self.value(frame, value)?;
                }
                self.jump_if(JumpKind::Return, TRUE);
            }
            // This only sets a flag. The lanes stay active, since their neighbours may take derivatives.
            Statement::Kill => self.state.discard(),
            Statement::Store { pointer, value } => {
                let pointer = self.value(frame, pointer)?;
                let value = self.value(frame, value)?;
                self.store(&pointer, &value)?;
            }
            Statement::Call { function, ref arguments, result } => {
                let value = self.lower_call(frame, function, arguments)?;
                if let Some(result) = result {
                    frame.values[result.index()] = Some(value);
                }
            }
            // Barriers, atomics, stores to textures, subgroup operations and the like.
            _ => return Err(format!("it uses {}", variant_name(statement))),
        }
        Ok(())
    }

    /// Inlines a call, unless the host has native code for the function.
    fn lower_call(
        &mut self,
        frame: &CallFrame<'a>,
        callee: Handle<Function>,
        arguments: &[Handle<Expression>],
    ) -> Result<Value, CompileError> {
        let arguments = arguments.iter().map(|&argument| self.value(frame, argument)).collect::<Result<Vec<_>, _>>()?;
        let function = &self.module.functions[callee];
        match self.try_lower_intrinsic(function, &arguments) {
            Some(result) => Ok(result),
            None => self.lower_function(&mut CallFrame::new(function, &self.info[callee], arguments)),
        }
    }

    fn lower_if(
        &mut self,
        frame: &mut CallFrame<'a>,
        condition: ValueId,
        accept: &'a Block,
        reject: &'a Block,
    ) -> Result<(), CompileError> {
        let start = self.region_start();
        // The `else` side begins with the variables as they are before the other side writes any.
        let rejected =
            ExecutionState { mask: self.graph.and_not(start.mask, condition), variables: self.state.variables.clone() };

        // A constant condition folds one side's mask to false, and that side is then not lowered at all.
        self.state.mask = self.graph.and(start.mask, condition);
        self.lower_block(frame, accept, start.mask)?;

        let accepted = std::mem::replace(&mut self.state, rejected);
        self.lower_block(frame, reject, start.mask)?;

        // The condition alone tells the two sides apart, so the selects need not depend on the masks.
        self.state.join(self.graph, accepted, condition);
        self.restore_mask_if_none_left(start);
        Ok(())
    }

    fn lower_switch(
        &mut self,
        frame: &mut CallFrame<'a>,
        selector: ValueId,
        cases: &'a [SwitchCase],
    ) -> Result<(), CompileError> {
        let graph = self.graph;
        let start = self.region_start();
        let entry = self.state.clone();

        let lanes_matching = |case: &SwitchCase| match case.value {
            SwitchValue::I32(value) => Some(graph.binary(Op::IntEqual, selector, value.cast_unsigned())),
            SwitchValue::U32(value) => Some(graph.binary(Op::IntEqual, selector, value)),
            SwitchValue::Default => None,
        };
        // The default takes the lanes that match no other case, wherever it is in the list.
        let is_default = cases.iter().filter_map(lanes_matching).fold(TRUE, |rest, taken| graph.and_not(rest, taken));

        // A case runs for the lanes that select it, and for any that fall through from the case before.
        self.state.mask = FALSE;
        for case in cases {
            let is_selected = lanes_matching(case).unwrap_or(is_default);
            self.state.join(graph, entry.masked_by(graph, is_selected), is_selected);
            self.lower_block(frame, &case.body, start.mask)?;
            // WGSL's cases end with an implicit `break`. naga falls through for a case that has several selectors.
            if !case.fall_through {
                self.jump_if(JumpKind::Break, TRUE);
            }
        }
        self.reconverge(JumpKind::Break, start);
        Ok(())
    }

    /// Notes that a construct starts here.
    pub fn region_start(&self) -> RegionStart {
        RegionStart { mask: self.state.mask, first_jump: self.pending_jumps.len() }
    }

    /// Moves the active lanes in which `condition` is true into a pending jump.
    pub fn jump_if(&mut self, kind: JumpKind, condition: ValueId) {
        let leaving = self.state.masked_by(self.graph, condition);
        self.state.mask = self.graph.and_not(self.state.mask, condition);
        if leaving.is_reachable() {
            self.pending_jumps.push(PendingJump { kind, state: leaving });
        }
    }

    /// Removes the pending jumps of one kind from `first_jump` on, and joins their lanes into one state.
    pub fn take_jumps(&mut self, kind: JumpKind, first_jump: usize) -> Option<ExecutionState> {
        let mut jumps: Vec<_> = self.pending_jumps.extract_if(first_jump.., |jump| jump.kind == kind).collect();
        // Join from the latest to the earliest. No lane is in two jumps, so each one's mask selects its values.
        let mut joined = jumps.pop()?.state;
        for PendingJump { state, .. } in jumps.into_iter().rev() {
            let mask = state.mask;
            joined.join(self.graph, state, mask);
        }
        Some(joined)
    }

    /// Ends a construct: the lanes that have left it by this kind of jump become active again.
    pub fn reconverge(&mut self, kind: JumpKind, start: RegionStart) {
        if let Some(jumped) = self.take_jumps(kind, start.first_jump) {
            let mask = jumped.mask;
            self.state.join(self.graph, jumped, mask);
        }
        self.restore_mask_if_none_left(start);
    }

    /// If no lane has jumped further out, the active lanes are those that entered. The graph cannot tell that the union
    /// of the paths' masks is the old mask, so this sets it, which saves those nodes and a needless scope.
    fn restore_mask_if_none_left(&mut self, start: RegionStart) {
        if self.pending_jumps.len() == start.first_jump {
            self.state.mask = start.mask;
        }
    }
}
