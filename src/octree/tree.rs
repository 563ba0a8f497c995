use glam::Vec3A;

use super::cell::{Cell, NONE};
use crate::geometry::Bounds;

/// The cell outside the tree, for boxes that are endless, too far away or not numbers.
pub(super) const UNBOUNDED_CELL: u32 = 0;
/// The other cell outside it: a plain list, for items that move too much to be worth sorting in.
pub(super) const FLAT_LIST_CELL: u32 = 1;

/// Names an item.
pub trait OctreeKey: Copy {
    /// A small number that no other item in the tree has.
    fn slot(self) -> usize;
}

pub struct Octree<K> {
    pub(super) cells: Vec<Cell<K>>,
    pub(super) free_cells: Vec<u32>,
    pub(super) root: u32,
    /// Each item's cell and its place among the cell's items, by slot.
    pub(super) item_locations: Vec<(u32, u32)>,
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
}
