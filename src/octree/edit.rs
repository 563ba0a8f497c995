use glam::{BVec3A, Vec3A};

use super::{Cell, FLAT_LIST_CELL, NONE, Octree, OctreeItem, OctreeKey, UNBOUNDED_CELL};
use crate::{geometry::Bounds, simd::prefetch};

/// A cell splits above this many items.
const SPLIT_THRESHOLD: usize = 40;
/// A cell takes its descendants' items back at this population. The gap prevents flapping.
const MERGE_THRESHOLD: u32 = 16;
/// Cells stop dividing at this share of their distance from the origin, where `f32` runs out.
const MIN_RELATIVE_SIZE: f32 = 1e-5;

impl<K> Cell<K> {
    /// How far an item of this cell may reach.
    #[inline]
    fn loose_bounds(&self) -> Bounds {
        Bounds::from_center_half_size(self.center, Vec3A::splat(2.0 * self.half_size))
    }

    fn fits(&self, bounds: Bounds) -> bool {
        (bounds.center() - self.center).abs().max(bounds.half_size()).max_element() <= self.half_size
    }

    fn can_split(&self) -> bool {
        self.half_size > (self.center.abs().max_element() + 1e-3) * MIN_RELATIVE_SIZE
    }
}

fn octant_signs(positive: BVec3A) -> Vec3A {
    Vec3A::select(positive, Vec3A::ONE, Vec3A::NEG_ONE)
}

impl<K: OctreeKey> Octree<K> {
    /// Adds an item or moves it. It replaces any item in the same slot.
    #[inline]
    pub fn set(&mut self, key: K, bounds: Bounds) {
        let item = OctreeItem { min: bounds.min.into(), max: bounds.max.into(), key };
        if let Some(&(index, place)) = self.item_locations.get(key.slot())
            && index != NONE
            && index != UNBOUNDED_CELL
        {
            let cell = &mut self.cells[index as usize];
            if index == FLAT_LIST_CELL && bounds.is_in_coordinate_range() {
                cell.items[place as usize] = item;
                return;
            }
            if index != FLAT_LIST_CELL && cell.loose_bounds().contains(bounds) {
                cell.items[place as usize] = item;
                return self.grow_content_bounds(index, bounds);
            }
        }
        self.remove(key);
        self.insert(item);
    }

    /// As [`Octree::set`] for each. All their memory is asked for first, so the waits overlap.
    pub fn set_all(&mut self, items: &[(K, Bounds)]) {
        let cells = || {
            items
                .iter()
                .filter_map(|(key, _)| self.item_locations.get(key.slot()))
                .filter_map(|&(index, place)| Some((self.cells.get(index as usize)?, place)))
        };
        cells().for_each(|(cell, _)| prefetch(cell));
        cells().filter_map(|(cell, place)| cell.items.get(place as usize)).for_each(prefetch);
        for &(key, bounds) in items {
            self.set(key, bounds);
        }
    }

    /// Moves an item that is in the tree, and keeps it in a plain list from now on. Moving it then
    /// costs next to nothing, and every walk visits it.
    #[inline]
    pub fn set_in_flat_list(&mut self, key: K, bounds: Bounds) {
        let item = OctreeItem { min: bounds.min.into(), max: bounds.max.into(), key };
        match self.item_locations.get(key.slot()) {
            Some(&(FLAT_LIST_CELL, place)) if bounds.is_in_coordinate_range() => {
                self.cells[FLAT_LIST_CELL as usize].items[place as usize] = item
            }
            Some(_) if bounds.is_in_coordinate_range() => {
                self.remove(key);
                self.push_to_cell(FLAT_LIST_CELL, item);
            }
            _ => self.set(key, bounds),
        }
    }

    /// Moves an item that is in the tree, and leaves it in its cell however far it goes. That suits items
    /// that all move together. Call [`Octree::refit`] before the next walk.
    #[inline]
    pub fn set_in_place(&mut self, key: K, bounds: Bounds) {
        match self.item_locations.get(key.slot()) {
            Some(&(index, place)) if index != NONE && index != UNBOUNDED_CELL && bounds.is_in_coordinate_range() => {
                self.cells[index as usize].items[place as usize] =
                    OctreeItem { min: bounds.min.into(), max: bounds.max.into(), key };
            }
            _ => self.set(key, bounds),
        }
    }

    /// Fits each cell's box to what it holds.
    pub fn refit(&mut self) {
        let mut order = Vec::from_iter((self.root != NONE).then_some(self.root));
        let mut next = 0;
        while let Some(&index) = order.get(next) {
            order.extend(self.cells[index as usize].children());
            next += 1;
        }
        for index in order.into_iter().rev() {
            let cell = &self.cells[index as usize];
            let below = cell.children().map(|child| self.cells[child as usize].content_bounds);
            self.cells[index as usize].content_bounds =
                cell.items.iter().map(OctreeItem::bounds).chain(below).fold(Bounds::EMPTY, Bounds::union);
        }
    }

    /// Puts up to `count` of the unsorted items back into cells.
    pub fn reinsert_from_flat_list(&mut self, count: usize) {
        for _ in 0..count {
            let Some(item) = self.cells[FLAT_LIST_CELL as usize].items.pop() else {
                return self.cells[FLAT_LIST_CELL as usize].items.shrink_to_fit();
            };
            self.insert(item);
        }
    }

    /// Removes the item in the key's slot, if there is one.
    #[inline]
    pub fn remove(&mut self, key: K) {
        if let Some(entry) = self.item_locations.get_mut(key.slot())
            && entry.0 != NONE
        {
            let (index, place) = std::mem::replace(entry, (NONE, 0));
            self.remove_from_cell(index, place);
        }
    }

    fn remove_from_cell(&mut self, index: u32, place: u32) {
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
    fn grow_content_bounds(&mut self, mut index: u32, bounds: Bounds) {
        while let Some(cell) = self.cells.get_mut(index as usize)
            && !cell.content_bounds.contains(bounds)
        {
            cell.content_bounds = cell.content_bounds.union(bounds);
            index = cell.parent;
        }
    }

    fn insert(&mut self, item: OctreeItem<K>) {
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

    fn push_to_cell(&mut self, index: u32, item: OctreeItem<K>) {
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
