use glam::{BVec3A, Vec3A};

use super::{
    cell::{Cell, NONE, OctreeItem},
    tree::{FLAT_LIST_CELL, Octree, OctreeKey, UNBOUNDED_CELL},
};
use crate::geometry::Bounds;

/// A cell splits above this many items.
const SPLIT_THRESHOLD: usize = 40;
/// A cell takes its descendants' items back at this population. The gap prevents flapping.
const MERGE_THRESHOLD: u32 = 16;
fn octant_signs(positive: BVec3A) -> Vec3A {
    Vec3A::select(positive, Vec3A::ONE, Vec3A::NEG_ONE)
}

impl<K: OctreeKey> Octree<K> {
    pub(super) fn remove_from_cell(&mut self, index: u32, place: u32) {
        let items = &mut self.cells[index as usize].items;
        items.swap_remove(place as usize);
        if let Some(moved) = items.get(place as usize) {
            self.item_locations[moved.key.slot()].1 = place;
        }
        if index == UNBOUNDED_CELL || index == FLAT_LIST_CELL {
            return;
        }
        let (mut at, mut sparse) = (index, None);
        while let Some(cell) = self.cells.get_mut(at as usize) {
            cell.item_count -= 1;
            if cell.item_count == 0 || (cell.is_split && cell.item_count <= MERGE_THRESHOLD) {
                sparse = Some(at);
            }
            at = cell.parent;
        }
        if let Some(sparse) = sparse {
            self.collapse_subtree(sparse);
            self.shrink_root();
        }
    }

    #[inline]
    pub(super) fn grow_content_bounds(&mut self, mut index: u32, bounds: Bounds) {
        while let Some(cell) = self.cells.get_mut(index as usize)
            && !cell.content_bounds.contains(bounds)
        {
            cell.content_bounds = cell.content_bounds.union(bounds);
            index = cell.parent;
        }
    }

    pub(super) fn insert(&mut self, item: OctreeItem<K>) {
        if self.item_locations.len() <= item.key.slot() {
            self.item_locations.resize(item.key.slot() + 1, (NONE, 0));
        }
        let bounds = item.bounds();
        if !bounds.is_in_coordinate_range() {
            return self.push_to_cell(UNBOUNDED_CELL, item);
        }
        self.grow_root(bounds);
        let mut index = self.root;
        loop {
            self.add_to_cell_totals(index, bounds);
            match self.get_or_create_child(index, bounds) {
                Some(child) => index = child,
                None => break,
            }
        }
        self.push_to_cell(index, item);
        self.split_if_overfull(index);
    }

    fn add_to_cell_totals(&mut self, index: u32, bounds: Bounds) {
        let cell = &mut self.cells[index as usize];
        cell.item_count += 1;
        cell.content_bounds = cell.content_bounds.union(bounds);
    }

    pub(super) fn push_to_cell(&mut self, index: u32, item: OctreeItem<K>) {
        let items = &mut self.cells[index as usize].items;
        self.item_locations[item.key.slot()] = (index, items.len() as u32);
        items.push(item);
    }

    /// The child that takes the box, made if need be.
    fn get_or_create_child(&mut self, index: u32, bounds: Bounds) -> Option<u32> {
        let cell = &self.cells[index as usize];
        if !cell.is_split {
            return None;
        }
        let (positive, half_size) = (bounds.center().cmpge(cell.center), cell.half_size * 0.5);
        let child = Cell::new(cell.center + octant_signs(positive) * half_size, half_size, index);
        if bounds.half_size().max_element() > half_size || !child.loose_bounds().contains(bounds) {
            return None;
        }
        let octant = positive.bitmask() as usize;
        if cell.children[octant] == NONE {
            self.cells[index as usize].children[octant] = self.allocate_cell(child);
        }
        Some(self.cells[index as usize].children[octant])
    }

    fn split_if_overfull(&mut self, index: u32) {
        let mut pending = smallvec::SmallVec::<[u32; 16]>::from_slice(&[index]);
        while let Some(index) = pending.pop() {
            let cell = &mut self.cells[index as usize];
            if cell.is_split || cell.items.len() <= SPLIT_THRESHOLD || !cell.can_split() {
                continue;
            }
            cell.is_split = true;
            for item in std::mem::take(&mut cell.items) {
                let child = self.get_or_create_child(index, item.bounds());
                if let Some(child) = child {
                    self.add_to_cell_totals(child, item.bounds());
                }
                self.push_to_cell(child.unwrap_or(index), item);
            }
            pending.extend(self.cells[index as usize].children());
        }
    }

    /// Gathers a subtree's items into its top cell, and removes that cell if there are none.
    fn collapse_subtree(&mut self, index: u32) {
        let mut pending: Vec<u32> = self.cells[index as usize].children().collect();
        while let Some(descendant) = pending.pop() {
            pending.extend(self.cells[descendant as usize].children());
            for item in self.free_cell(descendant) {
                self.push_to_cell(index, item);
            }
        }
        let cell = &mut self.cells[index as usize];
        (cell.is_split, cell.children) = (false, [NONE; 8]);
        cell.content_bounds = cell.items.iter().map(OctreeItem::bounds).fold(Bounds::EMPTY, Bounds::union);
        if cell.item_count == 0 {
            let parent = cell.parent;
            match self.cells.get_mut(parent as usize) {
                Some(parent) => {
                    parent.children = parent.children.map(|child| if child == index { NONE } else { child })
                }
                None => self.root = NONE,
            }
            self.free_cell(index);
        }
    }

    /// Doubles the root towards the box until it takes it.
    fn grow_root(&mut self, bounds: Bounds) {
        if self.root == NONE {
            let half_size = bounds.half_size().max_element().max(bounds.max_abs_coordinate() * 1e-3).max(1e-3);
            self.root = self.allocate_cell(Cell::new(bounds.center(), half_size, NONE));
        }
        while !self.cells[self.root as usize].fits(bounds) {
            let root = &mut self.cells[self.root as usize];
            let towards = bounds.center().cmpge(root.center);
            let center = root.center + octant_signs(towards) * root.half_size;
            if !root.is_split {
                (root.center, root.half_size) = (center, root.half_size * 2.0);
                continue;
            }
            let mut parent = Cell::new(center, root.half_size * 2.0, NONE);
            (parent.content_bounds, parent.item_count, parent.is_split) = (root.content_bounds, root.item_count, true);
            parent.children[(!towards).bitmask() as usize] = self.root;
            let parent = self.allocate_cell(parent);
            self.cells[self.root as usize].parent = parent;
            self.root = parent;
        }
    }

    fn shrink_root(&mut self) {
        while let Some(root) = self.cells.get(self.root as usize)
            && let Some(child) = root.children().next()
            && self.cells[child as usize].item_count == root.item_count
        {
            self.free_cell(self.root);
            self.cells[child as usize].parent = NONE;
            self.root = child;
        }
        if self.root == NONE {
            self.cells.truncate(2);
            self.cells.shrink_to_fit();
            self.free_cells = Vec::new();
        }
    }

    fn allocate_cell(&mut self, cell: Cell<K>) -> u32 {
        if let Some(index) = self.free_cells.pop() {
            self.cells[index as usize] = cell;
            return index;
        }
        self.cells.push(cell);
        self.cells.len() as u32 - 1
    }

    fn free_cell(&mut self, index: u32) -> Vec<OctreeItem<K>> {
        self.free_cells.push(index);
        std::mem::take(&mut self.cells[index as usize].items)
    }
}
