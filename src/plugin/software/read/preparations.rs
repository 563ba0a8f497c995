//! Makes the renderer's form of an asset once: in the background before it is needed, or else on the spot.

use std::sync::{Arc, LazyLock};

use bevy::{
    platform::collections::{HashMap, hash_map::Entry},
    prelude::*,
    tasks::{AsyncComputeTaskPool, futures_lite::future::yield_now},
};

/// Whichever thread asks first makes it, and any other waits for that.
type Shared<T> = Arc<LazyLock<T, Box<dyn FnOnce() -> T + Send>>>;

pub struct Preparations<A: Asset, T> {
    begun: HashMap<AssetId<A>, Shared<T>>,
    /// Those to begin, and whether each has just been edited. One that is edited in every frame is never begun.
    wanted: HashMap<AssetId<A>, bool>,
}

impl<A: Asset, T> Default for Preparations<A, T> {
    fn default() -> Self {
        Self { begun: HashMap::new(), wanted: HashMap::new() }
    }
}

impl<A: Asset + Clone, T: Send + Sync + 'static> Preparations<A, T> {
    /// It need not have loaded yet.
    pub fn want(&mut self, id: AssetId<A>) {
        if !self.begun.contains_key(&id) {
            self.wanted.entry(id).or_insert(false);
        }
    }

    pub fn note(&mut self, event: &AssetEvent<A>) {
        match *event {
            AssetEvent::Modified { id } => self.void(id),
            AssetEvent::Removed { id } => _ = (self.begun.remove(&id), self.wanted.remove(&id)),
            AssetEvent::Unused { id } => _ = self.wanted.remove(&id),
            _ => {}
        }
    }

    pub fn void(&mut self, id: AssetId<A>) {
        if self.begun.remove(&id).is_some() || self.wanted.contains_key(&id) {
            self.wanted.insert(id, true);
        }
    }

    /// Begins the wanted ones that have loaded, each from a copy.
    pub fn begin(&mut self, assets: &Assets<A>, make: impl Fn(&A) -> T + Clone + Send + 'static) {
        let mut jobs = Vec::new();
        self.wanted.retain(|&id, was_edited| {
            let Some(asset) = assets.get(id).filter(|_| !std::mem::take(was_edited)) else { return true };
            let (copy, make) = (asset.clone(), make.clone());
            let job: Shared<T> = Arc::new(LazyLock::new(Box::new(move || make(&copy))));
            jobs.push(Arc::downgrade(&job));
            self.begun.insert(id, job);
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
    pub fn get(&mut self, id: AssetId<A>, assets: &Assets<A>, make: impl FnOnce(&A) -> T) -> Option<&T> {
        let shared = match self.begun.entry(id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let made = make(assets.get(id)?);
                self.wanted.remove(&id);
                entry.insert(Arc::new(LazyLock::new(Box::new(|| made))))
            }
        };
        Some(LazyLock::force(shared))
    }
}
