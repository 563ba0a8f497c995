//! Lowers loops. A short loop with a constant count is unrolled. Any other becomes a scope of the graph, with a phi for
//! each scalar that an iteration changes.

use naga::{Block, Expression, Handle};

use super::{
    context::{CallFrame, Lowering},
    state::{ExecutionState, JumpKind, PendingJump},
};
use crate::shader::{
    graph::{ScopeKind, ValueId, ZERO},
    interface::CompileError,
};

const MAX_UNROLLED_ITERATIONS: usize = 32;
/// Unrolling is given up once it has added this many nodes.
const MAX_UNROLLED_NODES: usize = 6000;
/// Failed attempts to unroll multiply in nested loops, so none is made after this much work on the shader.
const MAX_UNROLL_WORK: usize = 200_000;

/// The parts of naga's loop statement, to which `for` and `while` are reduced too.
#[derive(Clone, Copy)]
pub struct Loop<'a> {
    pub body: &'a Block,
    pub continuing: &'a Block,
    pub break_if: Option<Handle<Expression>>,
}

impl<'a> Lowering<'a> {
    pub fn lower_loop(&mut self, frame: &mut CallFrame<'a>, statement: Loop<'a>) -> Result<(), CompileError> {
        // Each attempt below starts afresh from this state and this graph.
        let start = self.region_start();
        let entry = self.state.clone();
        let checkpoint = self.graph.checkpoint();

        let mut is_lowered = self.try_unroll(frame, statement)?;

        // One iteration shows which scalars change, but once those are phis, more may. So iterate to a fixed point.
        let mut needs_phi = vec![false; entry.scalars().len()];
        while !is_lowered {
            // Undo the last attempt. Each that fails with phis marks another scalar, so this ends.
            self.graph.roll_back(checkpoint);
            self.pending_jumps.truncate(start.first_jump);
            is_lowered = self.try_lower_with_phis(frame, statement, &entry, &mut needs_phi)?;
        }

        // The lanes that broke out go on from here. Those that returned stay pending.
        self.reconverge(JumpKind::Break, start);
        Ok(())
    }

    /// Lowers one iteration. The lanes that are active after it are those that go on to the next.
    fn lower_iteration(&mut self, frame: &mut CallFrame<'a>, statement: Loop<'a>) -> Result<(), CompileError> {
        let start = self.region_start();
        // An iteration copies and joins the state, so it costs more with more variables.
        self.charge_work(self.state.scalars().len())?;

        self.lower_block(frame, statement.body, start.mask)?;
        self.reconverge(JumpKind::Continue, start);

        // The lanes that ran `continue` have rejoined, since they run this block too. It holds a `for` loop's
        // increment.
        self.lower_block(frame, statement.continuing, self.state.mask)?;
        if let Some(condition) = statement.break_if
            && self.state.is_reachable()
        {
            let condition = self.value(frame, condition)?.id();
            self.jump_if(JumpKind::Break, condition);
        }
        Ok(())
    }

    /// Lowers iterations until constant folding shows that every lane has left. Returns whether that happened within
    /// the limits. If not, the caller must roll back.
    fn try_unroll(&mut self, frame: &mut CallFrame<'a>, statement: Loop<'a>) -> Result<bool, CompileError> {
        let node_limit = self.graph.node_count() + MAX_UNROLLED_NODES;

        // A `for` loop begins one more iteration than it runs, in which its test fails.
        for _ in 0..=MAX_UNROLLED_ITERATIONS {
            if self.work > MAX_UNROLL_WORK || self.graph.node_count() > node_limit {
                break;
            }
            self.lower_iteration(frame, statement)?;
            if !self.state.is_reachable() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Lowers the loop with a phi for each scalar of `entry` that `needs_phi` marks. Returns whether no other scalar
    /// changed. If one did, it is marked, and the caller must roll back.
    fn try_lower_with_phis(
        &mut self,
        frame: &mut CallFrame<'a>,
        statement: Loop<'a>,
        entry: &ExecutionState,
        needs_phi: &mut [bool],
    ) -> Result<bool, CompileError> {
        let graph = self.graph;
        let first_jump = self.pending_jumps.len();
        let first_node = graph.node_count();
        graph.begin_scope(ScopeKind::Loop);

        // At the top of an iteration, a scalar is either its phi or what it was on entry.
        let mut scalars_before = entry.scalars();
        for (scalar, &needs_phi) in scalars_before.iter_mut().zip(&*needs_phi) {
            if needs_phi {
                *scalar = graph.loop_phi(*scalar);
            }
        }
        self.state = entry.with_scalars(&scalars_before);
        self.lower_iteration(frame, statement)?;

        // Complete the phis, and find the scalars that lacked one.
        let mut had_all_phis = true;
        for ((before, after), needs_phi) in scalars_before.into_iter().zip(self.state.scalars()).zip(needs_phi) {
            if *needs_phi {
                graph.set_back_edge(before, after);
            } else if before != after {
                // The iteration was lowered as if this scalar never changed, so it has to be lowered again.
                *needs_phi = true;
                had_all_phis = false;
            }
        }

        // The lanes that leave must outlast the iteration that they leave in.
        for kind in [JumpKind::Break, JumpKind::Return] {
            if let Some(leaving) = self.take_jumps(kind, first_jump) {
                let state = self.latch_exit_state(&leaving, first_node);
                self.pending_jumps.push(PendingJump { kind, state });
            }
        }

        // A discarded lane does not keep the loop running.
        graph.end_scope(graph.and_not(self.state.mask, self.state.is_discarded()));
        Ok(had_all_phis)
    }

    /// Turns the state of the lanes that leave in one iteration into that of all lanes that have left so far. Lanes
    /// leave in different iterations, and each keeps the values that it had then. The loop begins at `first_node`.
    fn latch_exit_state(&self, leaving: &ExecutionState, first_node: usize) -> ExecutionState {
        let graph = self.graph;
        // A latch is a phi that starts at zero, and feeds its updated value back. The updated value is the one that is
        // used after the loop, since the exit comes before the phis are written.
        let latch = |update: &dyn Fn(ValueId) -> ValueId| {
            let earlier = graph.loop_phi(ZERO);
            let latched = update(earlier);
            graph.set_back_edge(earlier, latched);
            latched
        };

        // The mask comes first, and gathers every lane that has left.
        let mut scalars = leaving.scalars();
        scalars[0] = latch(&|has_left| graph.or(leaving.mask, has_left));
        for scalar in &mut scalars[1..] {
            // A value that is uniform, or from before the loop, is the same in every iteration.
            let current = *scalar;
            if current.0 >= first_node && graph.is_varying(current) {
                *scalar = latch(&|earlier| graph.select(leaving.mask, current, earlier));
            }
        }
        leaving.with_scalars(&scalars)
    }
}
