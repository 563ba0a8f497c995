//! Statements. Each side of a branch runs on a copy of the state, and the copies are joined by selects.

use naga::{Block, Expression, Function, Handle, Statement, SwitchCase, SwitchValue};

use super::{
    context::{CallFrame, Lowering},
    state::{DISCARDED_VARIABLE, ExecutionState, JumpKind, PendingJump},
    value::{Value, variant_name},
};
use crate::shader::{
    graph::{FALSE, TRUE, ValueId},
    interface::CompileError,
    kernels::Op,
};

/// Of blocks and calls, so that the stack holds.
const MAX_NESTING_DEPTH: usize = 128;

impl<'a> Lowering<'a> {
    /// Returns the function's result.
    pub fn lower_function(&mut self, frame: &mut CallFrame<'a>) -> Result<Value, CompileError> {
        let (function, mask, first_exit) = (frame.function, self.state.mask, self.pending_jumps.len());
        frame.first_variable = self.state.variables.len();
        let result = function.result.as_ref().map(|result| Value::zero(self.module, result.ty));
        self.state.variables.push(result.unwrap_or(Ok(Value::Scalar(FALSE)))?);
        for (_, local) in function.local_variables.iter() {
            let value =
                local.init.map_or_else(|| Value::zero(self.module, local.ty), |init| self.value(frame, init))?;
            self.state.variables.push(value);
        }
        self.lower_block(frame, &function.body, mask)?;
        self.reconverge(JumpKind::Return, first_exit, mask);
        Ok(self.state.variables.split_off(frame.first_variable).swap_remove(0))
    }

    /// Whenever the lanes are fewer than `tested`, the rest is a scope that can be skipped.
    pub fn lower_block(
        &mut self,
        frame: &mut CallFrame<'a>,
        block: &'a Block,
        mut tested: ValueId,
    ) -> Result<(), CompileError> {
        self.nesting_depth += 1;
        if self.nesting_depth > MAX_NESTING_DEPTH {
            return Err(format!("its blocks and calls are nested over {MAX_NESTING_DEPTH} deep"));
        }
        let mut scopes = Vec::new();
        for statement in block {
            if !self.state.is_reachable() {
                break;
            }
            if std::mem::replace(&mut tested, self.state.mask) != tested {
                self.graph.begin_scope(tested, false);
                scopes.push((tested, self.pending_jumps.len()));
            }
            self.charge_work(1)?;
            self.lower_statement(frame, statement)?;
        }
        for (mask, first_exit) in scopes.into_iter().rev() {
            self.graph.end_scope(mask);
            // A mask from a scope that was skipped holds nothing of meaning.
            for state in
                self.pending_jumps[first_exit..].iter_mut().map(|exit| &mut exit.state).chain([&mut self.state])
            {
                state.mask = self.graph.and(mask, state.mask);
            }
        }
        self.nesting_depth -= 1;
        Ok(())
    }

    fn lower_statement(&mut self, frame: &mut CallFrame<'a>, statement: &'a Statement) -> Result<(), CompileError> {
        match *statement {
            Statement::Emit(ref range) => {
                for handle in range.clone() {
                    self.charge_work(1)?;
                    frame.values[handle.index()] = Some(self.lower_expression(frame, handle)?);
                }
            }
            Statement::Block(ref block) => self.lower_block(frame, block, self.state.mask)?,
            Statement::If { condition, ref accept, ref reject } => {
                let condition = self.value(frame, condition)?.id();
                self.lower_if(frame, condition, [accept, reject])?;
            }
            Statement::Switch { selector, ref cases } => {
                let selector = self.value(frame, selector)?.id();
                self.lower_switch(frame, selector, cases)?;
            }
            Statement::Loop { ref body, ref continuing, break_if } => {
                self.lower_loop(frame, super::loops::Loop { body, continuing, break_if })?
            }
            Statement::Break => self.jump_if(JumpKind::Break, TRUE),
            Statement::Continue => self.jump_if(JumpKind::Continue, TRUE),
            Statement::Return { value } => {
                if let Some(value) = value {
                    self.state.variables[frame.first_variable] = self.value(frame, value)?;
                }
                self.jump_if(JumpKind::Return, TRUE);
            }
            Statement::Kill => self.state.variables[DISCARDED_VARIABLE] = Value::Scalar(TRUE),
            Statement::Store { pointer, value } => {
                self.store(&self.value(frame, pointer)?, &self.value(frame, value)?)?
            }
            Statement::Call { function, ref arguments, result } => {
                let value = self.lower_call(frame, function, arguments)?;
                result.into_iter().for_each(|result| frame.values[result.index()] = Some(value.clone()));
            }
            _ => return Err(format!("it uses {}", variant_name(statement))),
        }
        Ok(())
    }

    fn lower_call(
        &mut self,
        frame: &CallFrame<'a>,
        function: Handle<Function>,
        arguments: &[Handle<Expression>],
    ) -> Result<Value, CompileError> {
        let arguments = arguments.iter().map(|&argument| self.value(frame, argument)).collect::<Result<Vec<_>, _>>()?;
        let (info, function) = (&self.info[function], &self.module.functions[function]);
        match self.try_lower_intrinsic(function, &arguments) {
            Some(result) => Ok(result),
            None => self.lower_function(&mut CallFrame::new(function, info, arguments)),
        }
    }

    fn lower_if(
        &mut self,
        frame: &mut CallFrame<'a>,
        condition: ValueId,
        [accept, reject]: [&'a Block; 2],
    ) -> Result<(), CompileError> {
        let (mask, first_exit) = (self.state.mask, self.pending_jumps.len());
        let rejected =
            ExecutionState { mask: self.graph.and_not(mask, condition), variables: self.state.variables.clone() };
        self.state.mask = self.graph.and(mask, condition);
        self.lower_block(frame, accept, mask)?;
        let accepted = std::mem::replace(&mut self.state, rejected);
        self.lower_block(frame, reject, mask)?;
        self.state.join(self.graph, accepted, condition);
        if self.pending_jumps.len() == first_exit {
            self.state.mask = mask;
        }
        Ok(())
    }

    fn lower_switch(
        &mut self,
        frame: &mut CallFrame<'a>,
        selector: ValueId,
        cases: &'a [SwitchCase],
    ) -> Result<(), CompileError> {
        let (graph, entry, first_exit) = (self.graph, self.state.clone(), self.pending_jumps.len());
        let matches = |case: &SwitchCase| match case.value {
            SwitchValue::I32(value) => Some(graph.binary(Op::IntEqual, selector, value.cast_unsigned())),
            SwitchValue::U32(value) => Some(graph.binary(Op::IntEqual, selector, value)),
            SwitchValue::Default => None,
        };
        let is_default = cases.iter().filter_map(matches).fold(TRUE, |none, own| graph.and_not(none, own));
        self.state.mask = FALSE;
        for case in cases {
            let is_chosen = matches(case).unwrap_or(is_default);
            self.state.join(graph, entry.masked_by(graph, is_chosen), is_chosen);
            self.lower_block(frame, &case.body, entry.mask)?;
            if !case.fall_through {
                self.jump_if(JumpKind::Break, TRUE);
            }
        }
        self.reconverge(JumpKind::Break, first_exit, entry.mask);
        Ok(())
    }

    pub fn jump_if(&mut self, target: JumpKind, condition: ValueId) {
        let state = self.state.masked_by(self.graph, condition);
        self.state.mask = self.graph.and_not(self.state.mask, condition);
        self.pending_jumps.extend(state.is_reachable().then_some(PendingJump { kind: target, state }));
    }

    /// Takes the lanes that have left for `target` since `first_exit`.
    pub fn take_jumps(&mut self, target: JumpKind, first_exit: usize) -> Option<ExecutionState> {
        let states = self.pending_jumps.extract_if(first_exit.., |exit| exit.kind == target).map(|exit| exit.state);
        states.collect::<Vec<_>>().into_iter().rev().reduce(|mut all, state| {
            let mask = state.mask;
            all.join(self.graph, state, mask);
            all
        })
    }

    /// Lets them go on. `mask` is of the lanes that came to the statement.
    pub fn reconverge(&mut self, target: JumpKind, first_exit: usize, mask: ValueId) {
        if let Some(state) = self.take_jumps(target, first_exit) {
            let own = state.mask;
            self.state.join(self.graph, state, own);
        }
        if self.pending_jumps.len() == first_exit {
            self.state.mask = mask;
        }
    }
}
