//! Adds, moves and removes items. Most moves only overwrite the item where it is stored.

use super::{
    cell::{NONE, OctreeItem},
    tree::{FLAT_LIST_CELL, ItemLocation, Octree, OctreeKey},
};
use crate::{geometry::Bounds, simd::prefetch};

impl<K: OctreeKey> Octree<K> {
    /// Adds an item or moves it. It replaces any item in the same slot.
    #[inline]
    pub fn set(&mut self, key: K, bounds: Bounds) {
        let item = OctreeItem::new(key, bounds);

        // An item stays where it is for as long as that place can hold it.
        if let Some(location) = self.location(key)
            && location.is_bounded()
        {
            let is_in_flat_list = location.cell == FLAT_LIST_CELL;
            let cell = self.cell_mut(location.cell);
            if is_in_flat_list && bounds.is_in_coordinate_range() {
                cell.items[location.place as usize] = item;
                return;
            }
            // A box that is infinite or not a number is inside no cell, so it goes on to be inserted as unbounded.
            if !is_in_flat_list && cell.loose_bounds().contains(bounds) {
                cell.items[location.place as usize] = item;
                self.grow_content_bounds(location.cell, bounds);
                return;
            }
        }

        // The item is new, or its place can no longer hold it.
        self.remove(key);
        self.insert(item);
    }

    /// Calls [`Octree::set`] for each item. All their memory is asked for first, so that the waits overlap.
    pub fn set_all(&mut self, items: &[(K, Bounds)]) {
        let locations = || items.iter().filter_map(|&(key, _)| self.location(key));
        for location in locations() {
            if let Some(cell) = self.cells.get(location.cell as usize) {
                prefetch(cell);
            }
        }
        // An item's address is read from its cell, so the items need a second pass.
        for location in locations() {
            if let Some(cell) = self.cells.get(location.cell as usize)
                && let Some(item) = cell.items.get(location.place as usize)
            {
                prefetch(item);
            }
        }

        for &(key, bounds) in items {
            self.set(key, bounds);
        }
    }

    /// Moves an item that is in the tree, and keeps it in the flat list from then on. Moving it there costs next to
    /// nothing, but every walk visits it.
    #[inline]
    pub fn set_in_flat_list(&mut self, key: K, bounds: Bounds) {
        let item = OctreeItem::new(key, bounds);
        match self.location(key) {
            Some(ItemLocation { cell: FLAT_LIST_CELL, place }) if bounds.is_in_coordinate_range() => {
                self.cell_mut(FLAT_LIST_CELL).items[place as usize] = item;
            }
            // The item is elsewhere, so it moves into the list.
            Some(_) if bounds.is_in_coordinate_range() => {
                self.remove(key);
                self.push_to_cell(FLAT_LIST_CELL, item);
            }
            // The box is unbounded, or the table has no entry for the key yet.
            _ => self.set(key, bounds),
        }
    }

    /// Moves an item that is in the tree, and leaves it in its cell however far it goes. That suits items that all move
    /// together. Call [`Octree::refit`] before the next walk.
    #[inline]
    pub fn set_in_place(&mut self, key: K, bounds: Bounds) {
        match self.location(key) {
            Some(location) if location.is_bounded() && bounds.is_in_coordinate_range() => {
                self.cell_mut(location.cell).items[location.place as usize] = OctreeItem::new(key, bounds);
            }
            _ => self.set(key, bounds),
        }
    }

    /// Fits each cell's box to what it holds.
    pub fn refit(&mut self) {
        if self.root == NONE {
            return;
        }

        // List the cells breadth first, so that in reverse each comes after its children.
        let mut order = vec![self.root];
        let mut next = 0;
        while let Some(&index) = order.get(next) {
            order.extend(self.cell(index).children());
            next += 1;
        }

        for index in order.into_iter().rev() {
            let cell = self.cell(index);
            let mut bounds = cell.item_bounds();
            for child in cell.children() {
                bounds = bounds.union(self.cell(child).content_bounds);
            }
            self.cell_mut(index).content_bounds = bounds;
        }
    }

    /// Moves up to `count` items from the flat list back into the hierarchy.
    pub fn reinsert_from_flat_list(&mut self, count: usize) {
        for _ in 0..count {
            // Taking the last item moves no other, and `insert` overwrites its location.
            let flat_list = &mut self.cell_mut(FLAT_LIST_CELL).items;
            let Some(item) = flat_list.pop() else {
                flat_list.shrink_to_fit();
                return;
            };
            self.insert(item);
        }
    }

    /// Removes the item in the key's slot, if there is one.
    #[inline]
    pub fn remove(&mut self, key: K) {
        if let Some(entry) = self.item_locations.get_mut(key.slot())
            && entry.cell != NONE
        {
            let location = std::mem::replace(entry, ItemLocation::VACANT);
            self.remove_from_cell(location);
        }
    }
}
