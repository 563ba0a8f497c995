//! Makes the renderer's form of an asset once: in the background before it is needed, or else on the spot.

use std::sync::{Arc, LazyLock};

use bevy::{
    platform::collections::{HashMap, hash_map::Entry},
    prelude::*,
    tasks::{AsyncComputeTaskPool, futures_lite::future::yield_now},
};

/// Whichever thread asks first makes it, and any other waits for that.
type SharedLazy<T> = Arc<LazyLock<T, Box<dyn FnOnce() -> T + Send>>>;

pub struct PreparedAssets<A: Asset, T> {
    entries: HashMap<AssetId<A>, SharedLazy<T>>,
    /// Those to begin, and whether each has just been edited. One that is edited in every frame is never begun.
    queued: HashMap<AssetId<A>, bool>,
}

impl<A: Asset, T> Default for PreparedAssets<A, T> {
    fn default() -> Self {
        Self { entries: HashMap::new(), queued: HashMap::new() }
    }
}

impl<A: Asset + Clone, T: Send + Sync + 'static> PreparedAssets<A, T> {
    /// It need not have loaded yet.
    pub fn queue(&mut self, id: AssetId<A>) {
        if !self.entries.contains_key(&id) {
            self.queued.entry(id).or_insert(false);
        }
    }

    pub fn handle_event(&mut self, event: &AssetEvent<A>) {
        match *event {
            AssetEvent::Modified { id } => self.invalidate(id),
            AssetEvent::Removed { id } => _ = (self.entries.remove(&id), self.queued.remove(&id)),
            AssetEvent::Unused { id } => _ = self.queued.remove(&id),
            _ => {}
        }
    }

    pub fn invalidate(&mut self, id: AssetId<A>) {
        if self.entries.remove(&id).is_some() || self.queued.contains_key(&id) {
            self.queued.insert(id, true);
        }
    }

    /// Begins the wanted ones that have loaded, each from a copy.
    pub fn spawn_queued(&mut self, assets: &Assets<A>, make: impl Fn(&A) -> T + Clone + Send + 'static) {
        let mut jobs = Vec::new();
        self.queued.retain(|&id, was_edited| {
            let Some(asset) = assets.get(id).filter(|_| !std::mem::take(was_edited)) else { return true };
            let (copy, make) = (asset.clone(), make.clone());
            let job: SharedLazy<T> = Arc::new(LazyLock::new(Box::new(move || make(&copy))));
            jobs.push(Arc::downgrade(&job));
            self.entries.insert(id, job);
            false
        });
        let Some(pool) = AsyncComputeTaskPool::try_get().filter(|_| !jobs.is_empty()) else { return };
        for share in jobs.chunks(jobs.len().div_ceil(pool.thread_num().max(1))).map(<[_]>::to_vec) {
            let work = async move {
                for job in share {
                    job.upgrade().inspect(|job| _ = LazyLock::force(job));
                    yield_now().await;
                }
            };
            pool.spawn(work).detach();
        }
    }

    /// `None` until the asset has loaded.
    pub fn get_or_prepare(&mut self, id: AssetId<A>, assets: &Assets<A>, make: impl FnOnce(&A) -> T) -> Option<&T> {
        let shared = match self.entries.entry(id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let made = make(assets.get(id)?);
                self.queued.remove(&id);
                entry.insert(Arc::new(LazyLock::new(Box::new(|| made))))
            }
        };
        Some(LazyLock::force(shared))
    }
}
