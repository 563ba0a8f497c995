//! A loose octree of boxes (Ulrich, 2000) that grows and shrinks with what it holds.
//!
//! A cell takes an item whose centre is in it and which is no larger than it. The item may then
//! move until it leaves a region twice the cell's size. Each cell also keeps a box around what it
//! really holds, and queries test that box.

mod edit;
#[cfg(test)]
mod tests;

use glam::{Vec3, Vec3A};
use smallvec::SmallVec;

use crate::{geometry::Bounds, simd::prefetch};

const NONE: u32 = u32::MAX;
/// The cell outside the tree, for boxes that are endless, too far away or not numbers.
const UNBOUNDED_CELL: u32 = 0;
/// The other cell outside it: a plain list, for items that move too much to be worth sorting in.
const FLAT_LIST_CELL: u32 = 1;

pub const WALK_BATCH_SIZE: usize = 16;

/// A cell that a walk has come to.
pub struct VisitedCell<T> {
    pub bounds: Bounds,
    pub item_count: usize,
    /// At first its parent's. The walk enters it unless this is set to `None`.
    pub state: Option<T>,
    index: u32,
}

/// Names an item.
pub trait OctreeKey: Copy {
    /// A small number that no other item in the tree has.
    fn slot(self) -> usize;
}

pub struct Octree<K> {
    cells: Vec<Cell<K>>,
    free_cells: Vec<u32>,
    root: u32,
    /// Each item's cell and its place among the cell's items, by slot.
    item_locations: Vec<(u32, u32)>,
}

#[repr(align(64))]
struct Cell<K> {
    /// Holds every item here and below. It may be too large after items have left.
    content_bounds: Bounds,
    center: Vec3A,
    half_size: f32,
    parent: u32,
    /// Items here and below.
    item_count: u32,
    is_split: bool,
    children: [u32; 8],
    items: Vec<OctreeItem<K>>,
}

#[derive(Clone, Copy)]
struct OctreeItem<K> {
    min: Vec3,
    max: Vec3,
    key: K,
}

impl<K> OctreeItem<K> {
    #[inline]
    fn bounds(&self) -> Bounds {
        Bounds { min: self.min.into(), max: self.max.into() }
    }
}

impl<K> Cell<K> {
    fn new(center: Vec3A, half_size: f32, parent: u32) -> Self {
        let (content, children) = (Bounds::EMPTY, [NONE; 8]);
        Self {
            content_bounds: content,
            center,
            half_size,
            parent,
            item_count: 0,
            is_split: false,
            children,
            items: Vec::new(),
        }
    }

    #[inline]
    fn children(&self) -> impl Iterator<Item = u32> + use<K> {
        self.children.into_iter().filter(|&child| child != NONE)
    }
}

impl<K> Default for Octree<K> {
    fn default() -> Self {
        Self {
            cells: [UNBOUNDED_CELL, FLAT_LIST_CELL].map(|_| Cell::new(Vec3A::ZERO, 0.0, NONE)).into(),
            free_cells: Vec::new(),
            root: NONE,
            item_locations: Vec::new(),
        }
    }
}

impl<K: OctreeKey> Octree<K> {
    pub fn len(&self) -> usize {
        let inside = self.cells.get(self.root as usize).map_or(0, |root| root.item_count);
        inside as usize
            + self.cells[UNBOUNDED_CELL as usize].items.len()
            + self.cells[FLAT_LIST_CELL as usize].items.len()
    }

    /// An item's box, if it has a usable one.
    #[inline]
    pub fn bounds_of(&self, key: K) -> Option<Bounds> {
        let &(cell, place) = self.item_locations.get(key.slot()).filter(|&&(cell, _)| cell != UNBOUNDED_CELL)?;
        Some(self.cells.get(cell as usize)?.items[place as usize].bounds())
    }

    /// The items that have no usable box. [`Octree::walk`] does not visit them.
    pub fn unbounded(&self) -> impl Iterator<Item = K> {
        self.cells[UNBOUNDED_CELL as usize].items.iter().map(|item| item.key)
    }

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
