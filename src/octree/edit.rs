use super::{
    cell::{NONE, OctreeItem},
    tree::{FLAT_LIST_CELL, Octree, OctreeKey, UNBOUNDED_CELL},
};
use crate::{geometry::Bounds, simd::prefetch};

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
}
