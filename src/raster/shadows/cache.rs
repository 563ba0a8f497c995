//! Keeps pages from frame to frame.

use std::sync::Mutex;

use bevy::platform::collections::HashMap;
use glam::I64Vec2;

use super::page::Page;
use crate::locking::lock;

/// Of the pages that a frame does not read, this many are kept: 128 MB.
const MAX_IDLE: usize = 8192;
/// And for this many frames. Each camera's counts as one.
const MAX_IDLE_FRAMES: u64 = 1024;
/// A page of a map that has moved is of no more use, and its memory goes to the next. This many wait for that.
const MAX_SPARE: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PageKey {
    /// Which map of which light it is in.
    pub map: u64,
    pub place: I64Vec2,
}

#[derive(Default)]
pub struct PageCache(Mutex<Store>);

#[derive(Default)]
struct Store {
    frame: u64,
    maps: HashMap<u64, StoredMap>,
    spare: Vec<Page>,
    read: usize,
}

#[derive(Default)]
struct StoredMap {
    /// Tells where the map was when its pages were drawn.
    placement: u64,
    /// As for its light's `Shadow`.
    owners: [u64; 2],
    pages: HashMap<I64Vec2, Page>,
}

impl PageCache {
    /// The page as it was last drawn, or an empty one.
    pub(super) fn take(&self, key: PageKey, placement: u64) -> Page {
        let mut guard = lock(&self.0);
        let Store { maps, spare, .. } = &mut *guard;
        let map = maps.entry(key.map).or_default();
        if std::mem::replace(&mut map.placement, placement) != placement {
            spare.extend(map.pages.drain().map(|(_, page)| page));
        }
        if let Some(page) = map.pages.remove(&key.place) {
            return page;
        }
        let spare = spare.pop();
        drop(guard);
        spare.map_or_else(Page::new, |mut page| {
            page.clear();
            page
        })
    }

    pub(super) fn put_back(
        &self,
        map: u64,
        placement: u64,
        owners: [u64; 2],
        pages: impl Iterator<Item = (I64Vec2, Page)>,
    ) {
        let Store { maps, frame, read, .. } = &mut *lock(&self.0);
        if let Some(map) = maps.get_mut(&map).filter(|map| map.placement == placement) {
            map.owners = owners;
            map.pages.extend(
                pages.inspect(|_| *read += 1).map(|(place, page)| (place, Page { last_frame: *frame, ..page })),
            );
        }
    }

    /// Frees the maps of which an owner has gone.
    pub fn retain(&self, exists: impl Fn(u64) -> bool) {
        let store = &mut *lock(&self.0);
        store.maps.retain(|_, map| map.owners.into_iter().all(&exists));
        if store.maps.is_empty() {
            *store = Store::default();
        }
    }

    pub fn end_frame(&self) {
        let store = &mut *lock(&self.0);
        let idle = store.maps.values().map(|map| map.pages.len()).sum::<usize>() - std::mem::take(&mut store.read);
        if idle > MAX_IDLE {
            let pages = store.maps.values().flat_map(|map| map.pages.values());
            let mut ages: Vec<_> = pages.map(|page| page.last_frame).collect();
            let (_, &mut newest_dropped, _) = ages.select_nth_unstable(idle - MAX_IDLE * 7 / 8);
            store.drop_before(newest_dropped + 1);
        } else if store.frame.is_multiple_of(MAX_IDLE_FRAMES / 4) {
            store.spare.clear();
            store.drop_before(store.frame.saturating_sub(MAX_IDLE_FRAMES));
        }
        store.spare.truncate(MAX_SPARE);
        store.frame += 1;
    }
}

impl Store {
    fn drop_before(&mut self, frame: u64) {
        for map in self.maps.values_mut() {
            self.spare.extend(map.pages.extract_if(|_, page| page.last_frame < frame).map(|(_, page)| page));
        }
        self.maps.retain(|_, map| !map.pages.is_empty());
    }
}
