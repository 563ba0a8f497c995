//! Loops. A short one with a constant count is unrolled; any other carries the values that a turn changes.

use naga::{Block, Expression, Handle};

use super::{
    context::{CallFrame, Lowering},
    state::{DISCARDED_VARIABLE, ExecutionState, JumpKind, PendingJump},
};
use crate::shader::{
    graph::{FALSE, ValueId, ZERO},
    interface::CompileError,
};

const MAX_UNROLLED_ITERATIONS: usize = 32;
const MAX_UNROLLED_NODES: usize = 6000;
/// Tries that fail multiply in nested loops, so they stop after this much work.
const MAX_UNROLL_WORK: usize = 200_000;

#[derive(Clone, Copy)]
pub struct Loop<'a> {
    pub body: &'a Block,
    pub continuing: &'a Block,
    pub break_if: Option<Handle<Expression>>,
}

impl<'a> Lowering<'a> {
    pub fn lower_loop(&mut self, frame: &mut CallFrame<'a>, parts: Loop<'a>) -> Result<(), CompileError> {
        let (entry, first_exit, mark) = (self.state.clone(), self.pending_jumps.len(), self.graph.checkpoint());
        let mut is_carried = vec![false; entry.scalars().len()];
        let mut is_done = self.try_unroll(frame, parts)?;
        // A turn shows which values change, and carrying those may show more.
        while !is_done {
            self.graph.roll_back(mark);
            self.pending_jumps.truncate(first_exit);
            is_done = self.try_lower_with_phis(frame, parts, &entry, &mut is_carried)?;
        }
        self.reconverge(JumpKind::Break, first_exit, entry.mask);
        Ok(())
    }

    fn lower_iteration(
        &mut self,
        frame: &mut CallFrame<'a>,
        Loop { body, continuing, break_if }: Loop<'a>,
    ) -> Result<(), CompileError> {
        let (mask, first_exit) = (self.state.mask, self.pending_jumps.len());
        self.charge_work(self.state.scalars().len())?;
        self.lower_block(frame, body, mask)?;
        self.reconverge(JumpKind::Continue, first_exit, mask);
        self.lower_block(frame, continuing, self.state.mask)?;
        if let Some(condition) = break_if.filter(|_| self.state.is_reachable()) {
            self.jump_if(JumpKind::Break, self.value(frame, condition)?.id());
        }
        Ok(())
    }

    /// Returns whether the loop has ended.
    fn try_unroll(&mut self, frame: &mut CallFrame<'a>, parts: Loop<'a>) -> Result<bool, CompileError> {
        let (graph, most) = (self.graph, self.graph.checkpoint().node_count + MAX_UNROLLED_NODES);
        for _ in 0..=MAX_UNROLLED_ITERATIONS {
            if self.work > MAX_UNROLL_WORK || graph.checkpoint().node_count > most {
                break;
            }
            self.lower_iteration(frame, parts)?;
            if !self.state.is_reachable() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns whether `is_carried` was enough. If not, it has grown.
    fn try_lower_with_phis(
        &mut self,
        frame: &mut CallFrame<'a>,
        parts: Loop<'a>,
        entry: &ExecutionState,
        is_carried: &mut [bool],
    ) -> Result<bool, CompileError> {
        let (graph, first_exit, start) = (self.graph, self.pending_jumps.len(), self.graph.checkpoint().node_count);
        graph.begin_scope(FALSE, true);
        let first = entry.scalars().into_iter().zip(&*is_carried);
        let before: Vec<ValueId> =
            first.map(|(id, &is_carried)| if is_carried { graph.loop_phi(id) } else { id }).collect();
        self.state = entry.with_scalars(&before);
        self.lower_iteration(frame, parts)?;

        let mut is_enough = true;
        for ((before, after), is_carried) in before.into_iter().zip(self.state.scalars()).zip(is_carried) {
            if *is_carried {
                graph.set_back_edge(before, after);
            } else if before != after {
                (*is_carried, is_enough) = (true, false);
            }
        }
        for target in [JumpKind::Break, JumpKind::Return] {
            if let Some(state) = self.take_jumps(target, first_exit) {
                self.pending_jumps.push(PendingJump { kind: target, state: self.latch_exit_state(&state, start) });
            }
        }
        graph.end_scope(graph.and_not(self.state.mask, self.state.variables[DISCARDED_VARIABLE].id()));
        Ok(is_enough)
    }

    /// Lanes leave in different turns, and each keeps what it had then. The loop begins at the node `start`.
    fn latch_exit_state(&self, state: &ExecutionState, start: usize) -> ExecutionState {
        let graph = self.graph;
        let hold = |(index, id): (usize, ValueId)| {
            if index > 0 && (id.0 < start || !graph.is_varying(id)) {
                return id;
            }
            let earlier = graph.loop_phi(ZERO);
            let held = if index == 0 { graph.or(id, earlier) } else { graph.select(state.mask, id, earlier) };
            graph.set_back_edge(earlier, held);
            held
        };
        state.with_scalars(&state.scalars().into_iter().enumerate().map(hold).collect::<Vec<_>>())
    }
}
