//! Loops. A short one with a constant count is unrolled; any other carries the values that a turn changes.

use naga::{Block, Expression, Handle};

use super::{
    scope::{Frame, Lowering},
    state::{DISCARDED, Exit, State, Target},
};
use crate::shader::{
    graph::{FALSE, Id, ZERO},
    interface::Fault,
};

const MAX_UNROLLED_TURNS: usize = 32;
const MAX_UNROLLED_NODES: usize = 6000;
/// Tries that fail multiply in nested loops, so they stop after this much work.
const MAX_TRYING: usize = 200_000;

#[derive(Clone, Copy)]
pub struct Loop<'a> {
    pub body: &'a Block,
    pub continuing: &'a Block,
    pub break_if: Option<Handle<Expression>>,
}

impl<'a> Lowering<'a> {
    pub fn repeat(&mut self, frame: &mut Frame<'a>, parts: Loop<'a>) -> Result<(), Fault> {
        let (entry, first_exit, mark) = (self.state.clone(), self.exits.len(), self.graph.mark());
        let mut is_carried = vec![false; entry.scalars().len()];
        let mut is_done = self.unroll(frame, parts)?;
        // A turn shows which values change, and carrying those may show more.
        while !is_done {
            self.graph.go_back(mark);
            self.exits.truncate(first_exit);
            is_done = self.carry(frame, parts, &entry, &mut is_carried)?;
        }
        self.gather(Target::Break, first_exit, entry.mask);
        Ok(())
    }

    fn turn(&mut self, frame: &mut Frame<'a>, Loop { body, continuing, break_if }: Loop<'a>) -> Result<(), Fault> {
        let (mask, first_exit) = (self.state.mask, self.exits.len());
        self.spend(self.state.scalars().len())?;
        self.block(frame, body, mask)?;
        self.gather(Target::Continue, first_exit, mask);
        self.block(frame, continuing, self.state.mask)?;
        if let Some(condition) = break_if.filter(|_| self.state.is_reached()) {
            self.leave(Target::Break, self.value(frame, condition)?.id());
        }
        Ok(())
    }

    /// Returns whether the loop has ended.
    fn unroll(&mut self, frame: &mut Frame<'a>, parts: Loop<'a>) -> Result<bool, Fault> {
        let (graph, most) = (self.graph, self.graph.mark().nodes + MAX_UNROLLED_NODES);
        for _ in 0..=MAX_UNROLLED_TURNS {
            if self.work > MAX_TRYING || graph.mark().nodes > most {
                break;
            }
            self.turn(frame, parts)?;
            if !self.state.is_reached() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns whether `is_carried` was enough. If not, it has grown.
    fn carry(
        &mut self,
        frame: &mut Frame<'a>,
        parts: Loop<'a>,
        entry: &State,
        is_carried: &mut [bool],
    ) -> Result<bool, Fault> {
        let (graph, first_exit, start) = (self.graph, self.exits.len(), self.graph.mark().nodes);
        graph.open(FALSE, true);
        let first = entry.scalars().into_iter().zip(&*is_carried);
        let before: Vec<Id> = first.map(|(id, &is_carried)| if is_carried { graph.carried(id) } else { id }).collect();
        self.state = entry.with_scalars(&before);
        self.turn(frame, parts)?;

        let mut is_enough = true;
        for ((before, after), is_carried) in before.into_iter().zip(self.state.scalars()).zip(is_carried) {
            if *is_carried {
                graph.feed(before, after);
            } else if before != after {
                (*is_carried, is_enough) = (true, false);
            }
        }
        for target in [Target::Break, Target::Return] {
            if let Some(state) = self.take_exits(target, first_exit) {
                self.exits.push(Exit { target, state: self.held_from_its_turn(&state, start) });
            }
        }
        graph.close(graph.and_not(self.state.mask, self.state.cells[DISCARDED].id()));
        Ok(is_enough)
    }

    /// Lanes leave in different turns, and each keeps what it had then. The loop begins at the node `start`.
    fn held_from_its_turn(&self, state: &State, start: usize) -> State {
        let graph = self.graph;
        let hold = |(index, id): (usize, Id)| {
            if index > 0 && (id.0 < start || !graph.is_varying(id)) {
                return id;
            }
            let earlier = graph.carried(ZERO);
            let held = if index == 0 { graph.or(id, earlier) } else { graph.select(state.mask, id, earlier) };
            graph.feed(earlier, held);
            held
        };
        state.with_scalars(&state.scalars().into_iter().enumerate().map(hold).collect::<Vec<_>>())
    }
}
