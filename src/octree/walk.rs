//! Visits the items in the cells that a caller accepts.

use smallvec::SmallVec;

use super::{
    cell::NONE,
    tree::{FLAT_LIST_CELL, Octree, OctreeKey},
};
use crate::{geometry::Bounds, simd::prefetch};

/// The most cells that [`Octree::walk_in_batches`] offers at once.
pub const WALK_BATCH_SIZE: usize = 16;

/// A cell that a walk has come to.
pub struct VisitedCell<T> {
    /// The box around the items in the cell and below it.
    pub bounds: Bounds,
    /// The number of those items.
    pub item_count: usize,
    /// It starts as the state of the cell's parent. The walk enters the cell unless this is set to `None`.
    pub state: Option<T>,
    index: u32,
}

impl<K: OctreeKey> Octree<K> {
    /// Visits the items of each cell that `enter` accepts, and those in the flat list.
    ///
    /// `enter` gets a cell's box, its item count and its parent's state, so that it can skip tests that the parent has
    /// settled. It returns the cell's own state, or `None` to skip the cell. `visit` gets each item with its cell's
    /// state. `initial_state` stands for that of the root's parent, and of the flat list.
    #[inline]
    pub fn walk<T: Copy>(
        &self,
        initial_state: T,
        mut enter: impl FnMut(&Bounds, usize, T) -> Option<T>,
        visit: impl FnMut(K, &Bounds, T),
    ) {
        let enter_each = |cells: &mut [VisitedCell<T>]| {
            for cell in cells {
                cell.state = cell.state.and_then(|parent_state| enter(&cell.bounds, cell.item_count, parent_state));
            }
        };
        self.walk_in_batches(initial_state, enter_each, visit);
    }

    /// Walks as [`Octree::walk`] does, but gives `enter` up to [`WALK_BATCH_SIZE`] cells at a time. The waits for their
    /// memory then overlap.
    #[inline]
    pub fn walk_in_batches<T: Copy>(
        &self,
        initial_state: T,
        mut enter: impl FnMut(&mut [VisitedCell<T>]),
        mut visit: impl FnMut(K, &Bounds, T),
    ) {
        // The flat list has no box to test.
        for item in &self.cell(FLAT_LIST_CELL).items {
            visit(item.key, &item.bounds(), initial_state);
        }

        // The stack has the cells that are yet to be tested, each with its parent's state.
        let mut stack = SmallVec::<[(u32, T); 256]>::new();
        let mut batch = SmallVec::<[VisitedCell<T>; WALK_BATCH_SIZE]>::new();
        if self.root != NONE {
            stack.push((self.root, initial_state));
        }
        while !stack.is_empty() {
            batch.clear();
            // A batch comes off the top of the stack, so the walk is roughly depth first and the stack stays short.
            let batch_start = stack.len().saturating_sub(WALK_BATCH_SIZE);
            for (index, parent_state) in stack.drain(batch_start..) {
                let cell = self.cell(index);
                batch.push(VisitedCell {
                    bounds: cell.content_bounds,
                    item_count: cell.item_count as usize,
                    state: Some(parent_state),
                    index,
                });
            }
            enter(&mut batch);

            // The first items and the children of every entered cell are asked for before any item is visited.
            let entered = || batch.iter().filter_map(|visited| Some((self.cell(visited.index), visited.state?)));
            for (cell, state) in entered() {
                // Two items fill a cache line, so this asks for the first four.
                for item in cell.items.iter().step_by(2).take(2) {
                    prefetch(item);
                }
                for child in cell.children() {
                    prefetch(self.cell(child));
                    stack.push((child, state));
                }
            }
            for (cell, state) in entered() {
                for item in &cell.items {
                    visit(item.key, &item.bounds(), state);
                }
            }
        }
    }

    /// Visits the items whose boxes pass `test`, and all the unbounded ones. `test` is asked about cells too, so it
    /// must pass any box that holds a box that it passes.
    pub fn search(&self, test: impl Fn(&Bounds) -> bool, mut visit: impl FnMut(K)) {
        for key in self.unbounded() {
            visit(key);
        }

        let enter_if_passing = |bounds: &Bounds, _, ()| test(bounds).then_some(());
        let visit_if_passing = |key, bounds: &Bounds, ()| {
            if test(bounds) {
                visit(key);
            }
        };
        self.walk((), enter_if_passing, visit_if_passing);
    }
}
