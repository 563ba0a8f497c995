//! Statements. Each side of a branch runs on a copy of the state, and the copies are joined by selects.

use naga::{Block, Expression, Function, Handle, Statement, SwitchCase, SwitchValue};

use super::{
    scope::{Frame, Lowering},
    state::{DISCARDED, Exit, State, Target},
    value::{Value, name_of},
};
use crate::shader::{
    graph::{FALSE, Id, TRUE},
    interface::Fault,
    kernels::Op,
};

/// Of blocks and calls, so that the stack holds.
const MAX_DEPTH: usize = 128;

impl<'a> Lowering<'a> {
    /// Returns the function's result.
    pub fn run(&mut self, frame: &mut Frame<'a>) -> Result<Value, Fault> {
        let (function, mask, first_exit) = (frame.function, self.state.mask, self.exits.len());
        frame.first_cell = self.state.cells.len();
        let result = function.result.as_ref().map(|result| Value::zero(self.module, result.ty));
        self.state.cells.push(result.unwrap_or(Ok(Value::Scalar(FALSE)))?);
        for (_, local) in function.local_variables.iter() {
            let value =
                local.init.map_or_else(|| Value::zero(self.module, local.ty), |init| self.value(frame, init))?;
            self.state.cells.push(value);
        }
        self.block(frame, &function.body, mask)?;
        self.gather(Target::Return, first_exit, mask);
        Ok(self.state.cells.split_off(frame.first_cell).swap_remove(0))
    }

    /// Whenever the lanes are fewer than `tested`, the rest is a scope that can be skipped.
    pub fn block(&mut self, frame: &mut Frame<'a>, block: &'a Block, mut tested: Id) -> Result<(), Fault> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(format!("its blocks and calls are nested over {MAX_DEPTH} deep"));
        }
        let mut scopes = Vec::new();
        for statement in block {
            if !self.state.is_reached() {
                break;
            }
            if std::mem::replace(&mut tested, self.state.mask) != tested {
                self.graph.open(tested, false);
                scopes.push((tested, self.exits.len()));
            }
            self.spend(1)?;
            self.statement(frame, statement)?;
        }
        for (mask, first_exit) in scopes.into_iter().rev() {
            self.graph.close(mask);
            // A mask from a scope that was skipped holds nothing of meaning.
            for state in self.exits[first_exit..].iter_mut().map(|exit| &mut exit.state).chain([&mut self.state]) {
                state.mask = self.graph.and(mask, state.mask);
            }
        }
        self.depth -= 1;
        Ok(())
    }

    fn statement(&mut self, frame: &mut Frame<'a>, statement: &'a Statement) -> Result<(), Fault> {
        match *statement {
            Statement::Emit(ref range) => {
                for handle in range.clone() {
                    self.spend(1)?;
                    frame.values[handle.index()] = Some(self.evaluate(frame, handle)?);
                }
            }
            Statement::Block(ref block) => self.block(frame, block, self.state.mask)?,
            Statement::If { condition, ref accept, ref reject } => {
                let condition = self.value(frame, condition)?.id();
                self.branch(frame, condition, [accept, reject])?;
            }
            Statement::Switch { selector, ref cases } => {
                let selector = self.value(frame, selector)?.id();
                self.switch(frame, selector, cases)?;
            }
            Statement::Loop { ref body, ref continuing, break_if } => {
                self.repeat(frame, super::loops::Loop { body, continuing, break_if })?
            }
            Statement::Break => self.leave(Target::Break, TRUE),
            Statement::Continue => self.leave(Target::Continue, TRUE),
            Statement::Return { value } => {
                if let Some(value) = value {
                    self.state.cells[frame.first_cell] = self.value(frame, value)?;
                }
                self.leave(Target::Return, TRUE);
            }
            Statement::Kill => self.state.cells[DISCARDED] = Value::Scalar(TRUE),
            Statement::Store { pointer, value } => {
                self.store(&self.value(frame, pointer)?, &self.value(frame, value)?)?
            }
            Statement::Call { function, ref arguments, result } => {
                let value = self.call(frame, function, arguments)?;
                result.into_iter().for_each(|result| frame.values[result.index()] = Some(value.clone()));
            }
            _ => return Err(format!("it uses {}", name_of(statement))),
        }
        Ok(())
    }

    fn call(
        &mut self,
        frame: &Frame<'a>,
        function: Handle<Function>,
        arguments: &[Handle<Expression>],
    ) -> Result<Value, Fault> {
        let arguments = arguments.iter().map(|&argument| self.value(frame, argument)).collect::<Result<Vec<_>, _>>()?;
        let (info, function) = (&self.info[function], &self.module.functions[function]);
        match self.call_library(function, &arguments) {
            Some(result) => Ok(result),
            None => self.run(&mut Frame::new(function, info, arguments)),
        }
    }

    fn branch(&mut self, frame: &mut Frame<'a>, condition: Id, [accept, reject]: [&'a Block; 2]) -> Result<(), Fault> {
        let (mask, first_exit) = (self.state.mask, self.exits.len());
        let rejected = State { mask: self.graph.and_not(mask, condition), cells: self.state.cells.clone() };
        self.state.mask = self.graph.and(mask, condition);
        self.block(frame, accept, mask)?;
        let accepted = std::mem::replace(&mut self.state, rejected);
        self.block(frame, reject, mask)?;
        self.state.join(self.graph, accepted, condition);
        if self.exits.len() == first_exit {
            self.state.mask = mask;
        }
        Ok(())
    }

    fn switch(&mut self, frame: &mut Frame<'a>, selector: Id, cases: &'a [SwitchCase]) -> Result<(), Fault> {
        let (graph, entry, first_exit) = (self.graph, self.state.clone(), self.exits.len());
        let matches = |case: &SwitchCase| match case.value {
            SwitchValue::I32(value) => Some(graph.binary(Op::IntEqual, selector, value.cast_unsigned())),
            SwitchValue::U32(value) => Some(graph.binary(Op::IntEqual, selector, value)),
            SwitchValue::Default => None,
        };
        let is_default = cases.iter().filter_map(matches).fold(TRUE, |none, own| graph.and_not(none, own));
        self.state.mask = FALSE;
        for case in cases {
            let is_chosen = matches(case).unwrap_or(is_default);
            self.state.join(graph, entry.within(graph, is_chosen), is_chosen);
            self.block(frame, &case.body, entry.mask)?;
            if !case.fall_through {
                self.leave(Target::Break, TRUE);
            }
        }
        self.gather(Target::Break, first_exit, entry.mask);
        Ok(())
    }

    pub fn leave(&mut self, target: Target, condition: Id) {
        let state = self.state.within(self.graph, condition);
        self.state.mask = self.graph.and_not(self.state.mask, condition);
        self.exits.extend(state.is_reached().then_some(Exit { target, state }));
    }

    /// Takes the lanes that have left for `target` since `first_exit`.
    pub fn take_exits(&mut self, target: Target, first_exit: usize) -> Option<State> {
        let states = self.exits.extract_if(first_exit.., |exit| exit.target == target).map(|exit| exit.state);
        states.collect::<Vec<_>>().into_iter().rev().reduce(|mut all, state| {
            let mask = state.mask;
            all.join(self.graph, state, mask);
            all
        })
    }

    /// Lets them go on. `mask` is of the lanes that came to the statement.
    pub fn gather(&mut self, target: Target, first_exit: usize, mask: Id) {
        if let Some(state) = self.take_exits(target, first_exit) {
            let own = state.mask;
            self.state.join(self.graph, state, own);
        }
        if self.exits.len() == first_exit {
            self.state.mask = mask;
        }
    }
}
