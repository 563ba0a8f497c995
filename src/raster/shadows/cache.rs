//! Keeps pages from frame to frame.

use std::sync::Mutex;

use bevy::platform::collections::HashMap;
use glam::I64Vec2;

use super::page::ShadowPage;
use crate::locking::lock;

/// Of the pages that a frame does not read, this many are kept: 128 MB.
const MAX_IDLE_PAGES: usize = 8192;
/// And for this many frames. Each camera's counts as one.
const MAX_IDLE_FRAMES: u64 = 1024;
/// A page of a map that has moved is of no more use, and its memory goes to the next. This many wait for that.
const MAX_FREE_PAGES: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PageKey {
    /// Which map of which light it is in.
    pub map_id: u64,
    pub coords: I64Vec2,
}

#[derive(Default)]
pub struct PageCache(Mutex<PageStore>);

#[derive(Default)]
struct PageStore {
    frame: u64,
    maps: HashMap<u64, CachedShadowMap>,
    free_pages: Vec<ShadowPage>,
    pages_used_this_frame: usize,
}

#[derive(Default)]
struct CachedShadowMap {
    /// Tells where the map was when its pages were drawn.
    placement_hash: u64,
    /// As for its light's `Shadow`.
    owners: [u64; 2],
    pages: HashMap<I64Vec2, ShadowPage>,
}

impl PageCache {
    /// The page as it was last drawn, or an empty one.
    pub(super) fn take(&self, key: PageKey, placement: u64) -> ShadowPage {
        let mut guard = lock(&self.0);
        let PageStore { maps, free_pages: spare, .. } = &mut *guard;
        let map = maps.entry(key.map_id).or_default();
        if std::mem::replace(&mut map.placement_hash, placement) != placement {
            spare.extend(map.pages.drain().map(|(_, page)| page));
        }
        if let Some(page) = map.pages.remove(&key.coords) {
            return page;
        }
        let spare = spare.pop();
        drop(guard);
        spare.map_or_else(ShadowPage::new, |mut page| {
            page.clear();
            page
        })
    }

    pub(super) fn put_back(
        &self,
        map: u64,
        placement: u64,
        owners: [u64; 2],
        pages: impl Iterator<Item = (I64Vec2, ShadowPage)>,
    ) {
        let PageStore { maps, frame, pages_used_this_frame: read, .. } = &mut *lock(&self.0);
        if let Some(map) = maps.get_mut(&map).filter(|map| map.placement_hash == placement) {
            map.owners = owners;
            map.pages.extend(
                pages
                    .inspect(|_| *read += 1)
                    .map(|(place, page)| (place, ShadowPage { last_used_frame: *frame, ..page })),
            );
        }
    }

    /// Frees the maps of which an owner has gone.
    pub fn retain(&self, exists: impl Fn(u64) -> bool) {
        let store = &mut *lock(&self.0);
        store.maps.retain(|_, map| map.owners.into_iter().all(&exists));
        if store.maps.is_empty() {
            *store = PageStore::default();
        }
    }

    pub fn end_frame(&self) {
        let store = &mut *lock(&self.0);
        let idle = store.maps.values().map(|map| map.pages.len()).sum::<usize>()
            - std::mem::take(&mut store.pages_used_this_frame);
        if idle > MAX_IDLE_PAGES {
            let pages = store.maps.values().flat_map(|map| map.pages.values());
            let mut ages: Vec<_> = pages.map(|page| page.last_used_frame).collect();
            let (_, &mut newest_dropped, _) = ages.select_nth_unstable(idle - MAX_IDLE_PAGES * 7 / 8);
            store.evict_before(newest_dropped + 1);
        } else if store.frame.is_multiple_of(MAX_IDLE_FRAMES / 4) {
            store.free_pages.clear();
            store.evict_before(store.frame.saturating_sub(MAX_IDLE_FRAMES));
        }
        store.free_pages.truncate(MAX_FREE_PAGES);
        store.frame += 1;
    }
}

impl PageStore {
    fn evict_before(&mut self, frame: u64) {
        for map in self.maps.values_mut() {
            self.free_pages.extend(map.pages.extract_if(|_, page| page.last_used_frame < frame).map(|(_, page)| page));
        }
        self.maps.retain(|_, map| !map.pages.is_empty());
    }
}
