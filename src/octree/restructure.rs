//! Finds the cell for an item, and keeps the hierarchy in shape: full cells split, sparse ones merge, and the root
//! grows and shrinks.

use glam::{BVec3A, Vec3A};
use smallvec::SmallVec;

use super::{
    cell::{Cell, NONE, OctreeItem},
    tree::{FLAT_LIST_CELL, ItemLocation, Octree, OctreeKey, RESERVED_CELLS, UNBOUNDED_CELL},
};
use crate::geometry::Bounds;

/// A cell splits when it has more items than this.
const SPLIT_THRESHOLD: usize = 40;
/// A cell takes its descendants' items back when they number no more than this. The gap between the two thresholds
/// keeps a cell from splitting and merging by turns.
const MERGE_THRESHOLD: u32 = 16;
/// The first root's half size is at least this, and at least this fraction of its distance from the origin.
const MIN_ROOT_HALF_SIZE: f32 = 1e-3;

/// The direction from a cell's centre to an octant, given the axes on whose positive side the octant is.
fn octant_signs(is_positive: BVec3A) -> Vec3A {
    Vec3A::select(is_positive, Vec3A::ONE, Vec3A::NEG_ONE)
}

impl<K: OctreeKey> Octree<K> {
    /// Stores an item that no cell has, in the deepest cell that takes it.
    pub(super) fn insert(&mut self, item: OctreeItem<K>) {
        if self.item_locations.len() <= item.key.slot() {
            self.item_locations.resize(item.key.slot() + 1, ItemLocation::VACANT);
        }
        let bounds = item.bounds();
        if !bounds.is_in_coordinate_range() {
            self.push_to_cell(UNBOUNDED_CELL, item);
            return;
        }

        // Go down from the root, and count the item into each cell on the way.
        self.grow_root(bounds);
        let mut index = self.root;
        loop {
            self.add_to_cell_totals(index, bounds);
            let Some(child) = self.get_or_create_child(index, bounds) else { break };
            index = child;
        }
        self.push_to_cell(index, item);
        self.split_if_overfull(index);
    }

    /// Takes an item out of its cell, and merges the cells that this leaves sparse.
    pub(super) fn remove_from_cell(&mut self, location: ItemLocation) {
        let items = &mut self.cells[location.cell as usize].items;
        items.swap_remove(location.place as usize);
        // The cell's last item has taken the place of the removed one.
        if let Some(moved) = items.get(location.place as usize) {
            self.item_locations[moved.key.slot()].place = location.place;
        }
        // The two lists outside the hierarchy have no totals and no ancestors.
        if location.cell == UNBOUNDED_CELL || location.cell == FLAT_LIST_CELL {
            return;
        }

        // Count the item out of every ancestor. Collapsing the highest sparse one deals with all below it.
        let mut highest_sparse = None;
        let mut index = location.cell;
        while let Some(cell) = self.cells.get_mut(index as usize) {
            cell.item_count -= 1;
            if cell.item_count == 0 || (cell.is_split && cell.item_count <= MERGE_THRESHOLD) {
                highest_sparse = Some(index);
            }
            index = cell.parent;
        }

        if let Some(sparse) = highest_sparse {
            self.collapse_subtree(sparse);
            self.shrink_root();
        }
    }

    /// Grows the boxes of a cell and its ancestors to hold `bounds`.
    #[inline]
    pub(super) fn grow_content_bounds(&mut self, mut index: u32, bounds: Bounds) {
        // A cell's box holds its children's, so the first that is large enough ends the climb.
        while let Some(cell) = self.cells.get_mut(index as usize)
            && !cell.content_bounds.contains(bounds)
        {
            cell.content_bounds = cell.content_bounds.union(bounds);
            index = cell.parent;
        }
    }

    /// Counts an item that is going into a cell or one of its descendants.
    fn add_to_cell_totals(&mut self, index: u32, bounds: Bounds) {
        let cell = self.cell_mut(index);
        cell.item_count += 1;
        cell.content_bounds = cell.content_bounds.union(bounds);
    }

    /// Stores an item in a cell, and records where. It leaves the cell's totals as they are.
    pub(super) fn push_to_cell(&mut self, index: u32, item: OctreeItem<K>) {
        let items = &mut self.cells[index as usize].items;
        self.item_locations[item.key.slot()] = ItemLocation { cell: index, place: items.len() as u32 };
        items.push(item);
    }

    /// The child that takes a box, which is made if need be. `None` if the box belongs in the cell itself.
    fn get_or_create_child(&mut self, index: u32, bounds: Bounds) -> Option<u32> {
        let cell = self.cell(index);
        if !cell.is_split {
            return None;
        }

        // The box's centre chooses the octant. That child is described first, and stored only if it is new and takes
        // the box.
        let is_positive = bounds.center().cmpge(cell.center);
        let half_size = cell.half_size * 0.5;
        let child = Cell::new(cell.center + octant_signs(is_positive) * half_size, half_size, index);
        // An item that has moved may have its centre outside this cell, so its size alone does not settle it.
        if bounds.half_size().max_element() > half_size || !child.loose_bounds().contains(bounds) {
            return None;
        }

        let octant = is_positive.bitmask() as usize;
        if cell.children[octant] == NONE {
            let child_index = self.allocate_cell(child);
            self.cell_mut(index).children[octant] = child_index;
        }
        Some(self.cell(index).children[octant])
    }

    /// Splits a cell that has too many items, and then each new child that has too many.
    fn split_if_overfull(&mut self, index: u32) {
        let mut pending = SmallVec::<[u32; 16]>::from_slice(&[index]);
        while let Some(index) = pending.pop() {
            let cell = self.cell_mut(index);
            // A cell that is split already holds only what its children could not take, however many those are.
            if cell.is_split || cell.items.len() <= SPLIT_THRESHOLD || !cell.can_split() {
                continue;
            }

            cell.is_split = true;
            // Deal the items out again. They all stay in this subtree, so only the children's totals change.
            for item in std::mem::take(&mut cell.items) {
                if let Some(child) = self.get_or_create_child(index, item.bounds()) {
                    self.add_to_cell_totals(child, item.bounds());
                    self.push_to_cell(child, item);
                } else {
                    self.push_to_cell(index, item);
                }
            }
            pending.extend(self.cell(index).children());
        }
    }

    /// Gathers a subtree's items into its top cell, and removes that cell if there are none.
    fn collapse_subtree(&mut self, index: u32) {
        let mut pending: Vec<u32> = self.cell(index).children().collect();
        while let Some(descendant) = pending.pop() {
            pending.extend(self.cell(descendant).children());
            for item in self.free_cell(descendant) {
                self.push_to_cell(index, item);
            }
        }

        let cell = self.cell_mut(index);
        cell.is_split = false;
        cell.children = [NONE; 8];
        // Removals never shrink a box, so this is a chance to make it tight again.
        cell.content_bounds = cell.item_bounds();
        if cell.item_count == 0 {
            self.detach_from_parent(index);
            self.free_cell(index);
        }
    }

    fn detach_from_parent(&mut self, index: u32) {
        let parent_index = self.cell(index).parent;
        // Only the root has no parent.
        let Some(parent) = self.cells.get_mut(parent_index as usize) else {
            self.root = NONE;
            return;
        };
        for child in &mut parent.children {
            if *child == index {
                *child = NONE;
            }
        }
    }

    /// Makes sure that there is a root, and doubles it towards a box until the box fits.
    fn grow_root(&mut self, bounds: Bounds) {
        if self.root == NONE {
            // The first root is centred on the first box. It needs a size even if that is a point, or doubling would
            // never grow it.
            let min_half_size = bounds.max_abs_coordinate() * MIN_ROOT_HALF_SIZE;
            let half_size = bounds.half_size().max_element().max(min_half_size).max(MIN_ROOT_HALF_SIZE);
            self.root = self.allocate_cell(Cell::new(bounds.center(), half_size, NONE));
        }

        while !self.cell(self.root).fits(bounds) {
            let old_root = self.root;
            let root = self.cell_mut(old_root);
            // The new cube is centred on the corner towards the box, so the old cube is one of its octants.
            let towards_box = bounds.center().cmpge(root.center);
            let center = root.center + octant_signs(towards_box) * root.half_size;
            let half_size = root.half_size * 2.0;

            // A root without children can grow in place.
            if !root.is_split {
                root.center = center;
                root.half_size = half_size;
                continue;
            }

            // Otherwise it becomes a child of a new root, in the octant that is farthest from the box.
            let mut new_root = Cell::new(center, half_size, NONE);
            new_root.content_bounds = root.content_bounds;
            new_root.item_count = root.item_count;
            new_root.is_split = true;
            new_root.children[(!towards_box).bitmask() as usize] = old_root;
            self.root = self.allocate_cell(new_root);
            self.cells[old_root as usize].parent = self.root;
        }
    }

    /// Replaces the root with its child for as long as one child holds every item.
    fn shrink_root(&mut self) {
        while let Some(root) = self.cells.get(self.root as usize)
            && let Some(child) = root.children().next()
            && self.cell(child).item_count == root.item_count
        {
            self.free_cell(self.root);
            self.cell_mut(child).parent = NONE;
            self.root = child;
        }

        // An empty hierarchy gives its memory back.
        if self.root == NONE {
            self.cells.truncate(RESERVED_CELLS);
            self.cells.shrink_to_fit();
            self.free_cells = Vec::new();
        }
    }

    /// Stores a cell, in the place of a freed one if there is any, and returns its index.
    fn allocate_cell(&mut self, cell: Cell<K>) -> u32 {
        if let Some(index) = self.free_cells.pop() {
            *self.cell_mut(index) = cell;
            return index;
        }
        self.cells.push(cell);
        self.cells.len() as u32 - 1
    }

    /// Lets a cell's place be used again, and returns the items that it had.
    fn free_cell(&mut self, index: u32) -> Vec<OctreeItem<K>> {
        debug_assert!(index as usize >= RESERVED_CELLS, "the cells outside the hierarchy are never freed");
        self.free_cells.push(index);
        std::mem::take(&mut self.cell_mut(index).items)
    }
}
