//! Keeps the pages of shadow maps from frame to frame.
//!
//! A frame takes out the pages that it reads, and puts them back when it ends. The pages that stay in are *idle*. Each
//! camera's frame counts as one frame here.

use std::sync::Mutex;

use bevy::platform::collections::HashMap;
use glam::I64Vec2;

use super::page::ShadowPage;
use crate::locking::lock;

/// At most this many idle pages are kept, which is 128 MB.
const MAX_IDLE_PAGES: usize = 8192;
/// When there are more, they are cut down to this, so that the next frames need not evict again.
const IDLE_PAGES_AFTER_EVICTION: usize = MAX_IDLE_PAGES * 7 / 8;
/// An idle page is kept for this many frames.
const MAX_IDLE_FRAMES: u64 = 1024;
/// How many frames pass between two searches for pages that are older than that.
const FRAMES_PER_SWEEP: u64 = MAX_IDLE_FRAMES / 4;
/// A page of a map that has moved is of no more use, but its memory serves the next page. This many wait for that.
const MAX_FREE_PAGES: usize = 2048;

/// Names a page from frame to frame.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PageKey {
    /// Which map of which light the page is in.
    pub map_id: u64,
    /// The page's column and row in the map's endless grid.
    pub coords: I64Vec2,
}

/// The pages of all of a renderer's shadow maps. Any thread may take one.
#[derive(Default)]
pub struct PageCache(Mutex<PageStore>);

#[derive(Default)]
struct PageStore {
    frame: u64,
    /// By their ids.
    maps: HashMap<u64, CachedShadowMap>,
    free_pages: Vec<ShadowPage>,
    pages_used_this_frame: usize,
}

#[derive(Default)]
struct CachedShadowMap {
    /// Tells where the map was when its pages were drawn.
    placement_hash: u64,
    /// The owners of its light's [`LightShadow`](crate::raster::scene::LightShadow).
    owners: [u64; 2],
    pages: HashMap<I64Vec2, ShadowPage>,
}

impl PageCache {
    /// Takes out the page as it was last drawn. It is empty if there is none, or if the map has moved since.
    pub(super) fn take(&self, key: PageKey, placement_hash: u64) -> ShadowPage {
        let mut guard = lock(&self.0);
        let PageStore { maps, free_pages, .. } = &mut *guard;
        let map = maps.entry(key.map_id).or_default();
        // A map that has moved makes all of its pages stale at once.
        if map.placement_hash != placement_hash {
            map.placement_hash = placement_hash;
            free_pages.extend(map.pages.drain().map(|(_, page)| page));
        }
        if let Some(page) = map.pages.remove(&key.coords) {
            return page;
        }

        // Clearing a page or allocating one is slow, so other threads are let in first.
        let free_page = free_pages.pop();
        drop(guard);
        let Some(mut page) = free_page else { return ShadowPage::new() };
        page.clear();
        page
    }

    /// Returns a map's pages, each with its coordinates. They are dropped if the map has moved since they were taken.
    pub(super) fn put_back(
        &self,
        map_id: u64,
        placement_hash: u64,
        owners: [u64; 2],
        pages: impl Iterator<Item = (I64Vec2, ShadowPage)>,
    ) {
        let store = &mut *lock(&self.0);
        if let Some(map) = store.maps.get_mut(&map_id)
            && map.placement_hash == placement_hash
        {
            map.owners = owners;
            for (coords, mut page) in pages {
                page.last_used_frame = store.frame;
                map.pages.insert(coords, page);
                store.pages_used_this_frame += 1;
            }
        }
    }

    /// Frees each map of which an owner has gone.
    pub fn retain(&self, exists: impl Fn(u64) -> bool) {
        let store = &mut *lock(&self.0);
        store.maps.retain(|_, map| map.owners.into_iter().all(&exists));
        // With no map left, the free pages are not worth keeping either.
        if store.maps.is_empty() {
            *store = PageStore::default();
        }
    }

    /// Evicts the idle pages that are too many or too old. Call it once the frame's pages are back.
    pub fn end_frame(&self) {
        let store = &mut *lock(&self.0);
        let page_count: usize = store.maps.values().map(|map| map.pages.len()).sum();
        let idle_count = page_count - store.pages_used_this_frame;
        store.pages_used_this_frame = 0;

        if idle_count > MAX_IDLE_PAGES {
            // The least recently used go first.
            let pages = store.maps.values().flat_map(|map| map.pages.values());
            let mut last_uses: Vec<_> = pages.map(|page| page.last_used_frame).collect();
            // Pages that were last used in one frame go together, so more may go than must.
            let (_, &mut newest_evicted, _) = last_uses.select_nth_unstable(idle_count - IDLE_PAGES_AFTER_EVICTION);
            store.evict_before(newest_evicted + 1);
        } else if store.frame.is_multiple_of(FRAMES_PER_SWEEP) {
            // Free pages that nothing has needed are given back now and then too.
            store.free_pages.clear();
            store.evict_before(store.frame.saturating_sub(MAX_IDLE_FRAMES));
        }
        store.free_pages.truncate(MAX_FREE_PAGES);
        store.frame += 1;
    }
}

impl PageStore {
    /// Frees the pages that were last used before `frame`, and forgets the maps that then have none.
    fn evict_before(&mut self, frame: u64) {
        for map in self.maps.values_mut() {
            let evicted = map.pages.extract_if(|_, page| page.last_used_frame < frame);
            self.free_pages.extend(evicted.map(|(_, page)| page));
        }
        self.maps.retain(|_, map| !map.pages.is_empty());
    }
}
