use smallvec::SmallVec;

use super::{
    cell::{Cell, NONE},
    tree::{FLAT_LIST_CELL, Octree, OctreeKey},
};
use crate::{geometry::Bounds, simd::prefetch};

pub const WALK_BATCH_SIZE: usize = 16;

/// A cell that a walk has come to.
pub struct VisitedCell<T> {
    pub bounds: Bounds,
    pub item_count: usize,
    /// At first its parent's. The walk enters it unless this is set to `None`.
    pub state: Option<T>,
    index: u32,
}

impl<K: OctreeKey> Octree<K> {
    /// Visits the items of each cell that `enter` accepts, and the unsorted ones.
    ///
    /// `enter` gets a cell's box, its population and what it returned for the parent, so that it
    /// can skip tests that the parent has settled.
    #[inline]
    pub fn walk<T: Copy>(
        &self,
        start: T,
        mut enter: impl FnMut(&Bounds, usize, T) -> Option<T>,
        visit: impl FnMut(K, &Bounds, T),
    ) {
        let enter_each = |cells: &mut [VisitedCell<T>]| {
            for cell in cells {
                cell.state = cell.state.and_then(|inherited| enter(&cell.bounds, cell.item_count, inherited));
            }
        };
        self.walk_in_batches(start, enter_each, visit);
    }

    /// The same, with up to [`BATCH`] cells at a time, whose memory is then awaited together.
    #[inline]
    pub fn walk_in_batches<T: Copy>(
        &self,
        start: T,
        mut enter: impl FnMut(&mut [VisitedCell<T>]),
        mut visit: impl FnMut(K, &Bounds, T),
    ) {
        for item in &self.cells[FLAT_LIST_CELL as usize].items {
            visit(item.key, &item.bounds(), start);
        }
        let mut stack = SmallVec::<[(u32, T); 256]>::new();
        let mut batch = SmallVec::<[VisitedCell<T>; WALK_BATCH_SIZE]>::new();
        stack.extend((self.root != NONE).then_some((self.root, start)));
        while !stack.is_empty() {
            batch.clear();
            for (index, inherited) in stack.drain(stack.len().saturating_sub(WALK_BATCH_SIZE)..) {
                let Cell { content_bounds: content, item_count: population, .. } = self.cells[index as usize];
                batch.push(VisitedCell {
                    bounds: content,
                    item_count: population as usize,
                    state: Some(inherited),
                    index,
                });
            }
            enter(&mut batch);
            let entered = || batch.iter().filter_map(|cell| Some((&self.cells[cell.index as usize], cell.state?)));
            for (cell, state) in entered() {
                cell.items.iter().step_by(2).take(2).for_each(prefetch);
                for child in cell.children() {
                    prefetch(&self.cells[child as usize]);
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

    /// Visits the items whose boxes pass `test`, and all the unbounded ones.
    pub fn search(&self, test: impl Fn(&Bounds) -> bool, mut visit: impl FnMut(K)) {
        self.unbounded().for_each(&mut visit);
        let visit_passing = |key, bounds: &Bounds, ()| {
            if test(bounds) {
                visit(key);
            }
        };
        self.walk((), |bounds, _, ()| test(bounds).then_some(()), visit_passing);
    }
}
