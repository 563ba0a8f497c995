//! The octree's data, and look-ups by key.

use glam::Vec3A;

use super::cell::{Cell, NONE};
use crate::geometry::Bounds;

/// The cell outside the hierarchy for boxes that are infinite, too far away or not numbers.
pub(super) const UNBOUNDED_CELL: u32 = 0;
/// The cell outside the hierarchy for items that move too much to be worth sorting in.
pub(super) const FLAT_LIST_CELL: u32 = 1;
/// The number of cells outside the hierarchy. They come first, and use only their lists of items.
pub(super) const RESERVED_CELLS: usize = 2;

/// Names an item.
pub trait OctreeKey: Copy {
    /// A small number that no other item in the tree has. The tree keeps a table as long as the largest.
    fn slot(self) -> usize;
}

/// A set of keys, each with a box, that can be searched by region.
pub struct Octree<K> {
    pub(super) cells: Vec<Cell<K>>,
    /// The indices of the cells that can be used again.
    pub(super) free_cells: Vec<u32>,
    /// [`NONE`] while the hierarchy has no items.
    pub(super) root: u32,
    /// Where each item is, by its key's slot.
    pub(super) item_locations: Vec<ItemLocation>,
}

/// Where an item is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ItemLocation {
    pub cell: u32,
    /// The item's index among the cell's items.
    pub place: u32,
}

impl ItemLocation {
    /// The location of a slot that has no item.
    pub const VACANT: Self = Self { cell: NONE, place: 0 };

    /// Whether there is an item, and it is not an unbounded one.
    #[inline]
    pub fn is_bounded(self) -> bool {
        self.cell != NONE && self.cell != UNBOUNDED_CELL
    }
}

impl<K> Default for Octree<K> {
    fn default() -> Self {
        Self {
            cells: (0..RESERVED_CELLS).map(|_| Cell::new(Vec3A::ZERO, 0.0, NONE)).collect(),
            free_cells: Vec::new(),
            root: NONE,
            item_locations: Vec::new(),
        }
    }
}

impl<K: OctreeKey> Octree<K> {
    /// The number of items, including the unbounded ones and those in the flat list.
    pub fn len(&self) -> usize {
        let in_hierarchy = self.cells.get(self.root as usize).map_or(0, |root| root.item_count);
        in_hierarchy as usize + self.cell(UNBOUNDED_CELL).items.len() + self.cell(FLAT_LIST_CELL).items.len()
    }

    /// An item's box, unless the item is absent or unbounded.
    #[inline]
    pub fn bounds_of(&self, key: K) -> Option<Bounds> {
        let location = self.location(key).filter(|location| location.cell != UNBOUNDED_CELL)?;
        // A vacant slot has `NONE` for its cell, and ends here.
        let cell = self.cells.get(location.cell as usize)?;
        Some(cell.items[location.place as usize].bounds())
    }

    /// The items that have no usable box. [`Octree::walk`] does not visit them.
    pub fn unbounded(&self) -> impl Iterator<Item = K> {
        self.cell(UNBOUNDED_CELL).items.iter().map(|item| item.key)
    }

    /// The entry for a key's slot, which may be [`ItemLocation::VACANT`]. `None` if the table is too short to have one.
    #[inline(always)]
    pub(super) fn location(&self, key: K) -> Option<ItemLocation> {
        self.item_locations.get(key.slot()).copied()
    }

    #[inline(always)]
    pub(super) fn cell(&self, index: u32) -> &Cell<K> {
        &self.cells[index as usize]
    }

    #[inline(always)]
    pub(super) fn cell_mut(&mut self, index: u32) -> &mut Cell<K> {
        &mut self.cells[index as usize]
    }
}
