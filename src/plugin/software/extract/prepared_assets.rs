//! Makes the renderer's form of an asset once: in the background before it is needed, or else on the spot.

use std::sync::{Arc, LazyLock, Weak};

use bevy::{
    platform::collections::{HashMap, hash_map::Entry},
    prelude::*,
    tasks::{AsyncComputeTaskPool, futures_lite::future::yield_now},
};

/// A value that is made by whichever thread asks for it first. Any other thread waits for that one.
type Lazy<T> = LazyLock<T, Box<dyn FnOnce() -> T + Send>>;

/// A cache of `T`, the prepared form of the asset type `A`.
pub struct PreparedAssets<A: Asset, T> {
    /// The assets that are prepared, or that a background task has been given.
    entries: HashMap<AssetId<A>, Arc<Lazy<T>>>,
    /// The assets that are to be prepared in the background.
    queued: HashMap<AssetId<A>, QueuedAsset>,
}

#[derive(Default)]
struct QueuedAsset {
    /// An edited asset waits for a frame, so one that is edited in every frame is never begun in vain.
    was_just_edited: bool,
}

impl<A: Asset, T> Default for PreparedAssets<A, T> {
    fn default() -> Self {
        Self { entries: HashMap::new(), queued: HashMap::new() }
    }
}

impl<A: Asset + Clone, T: Send + Sync + 'static> PreparedAssets<A, T> {
    /// Asks for an asset to be prepared in the background. It need not have loaded yet.
    pub fn queue(&mut self, id: AssetId<A>) {
        if !self.entries.contains_key(&id) {
            self.queued.entry(id).or_default();
        }
    }

    /// Forgets what an edit or a removal has made stale.
    pub fn handle_event(&mut self, event: &AssetEvent<A>) {
        match *event {
            AssetEvent::Modified { id } => self.invalidate(id),
            AssetEvent::Removed { id } => {
                self.entries.remove(&id);
                self.queued.remove(&id);
            }
            // With no handle left, an asset that has not loaded would stay in the queue for ever.
            AssetEvent::Unused { id } => {
                self.queued.remove(&id);
            }
            _ => {}
        }
    }

    /// Drops an asset's prepared form. If the asset was prepared or queued, it is queued again.
    fn invalidate(&mut self, id: AssetId<A>) {
        let was_prepared = self.entries.remove(&id).is_some();
        if was_prepared || self.queued.contains_key(&id) {
            self.queued.insert(id, QueuedAsset { was_just_edited: true });
        }
    }

    /// Begins on the queued assets that have loaded, each from a copy. Call it once a frame.
    pub fn spawn_queued(&mut self, assets: &Assets<A>, prepare: impl Fn(&A) -> T + Clone + Send + 'static) {
        let mut jobs = Vec::new();
        self.queued.retain(|&id, queued| {
            // Returning `true` leaves the asset in the queue for the next frame.
            let Some(asset) = assets.get(id) else { return true };
            if std::mem::take(&mut queued.was_just_edited) {
                return true;
            }

            // The cache owns the entry and the job has only a weak reference, so dropping the entry cancels a job that
            // has not begun.
            let copy = asset.clone();
            let prepare = prepare.clone();
            let entry: Arc<Lazy<T>> = Arc::new(LazyLock::new(Box::new(move || prepare(&copy))));
            jobs.push(Arc::downgrade(&entry));
            self.entries.insert(id, entry);
            false
        });
        spawn_jobs(&jobs);
    }

    /// An asset's prepared form, which is made or waited for if need be. Returns `None` until the asset has loaded.
    pub fn get_or_prepare(&mut self, id: AssetId<A>, assets: &Assets<A>, prepare: impl FnOnce(&A) -> T) -> Option<&T> {
        let entry = match self.entries.entry(id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                // Preparing it here needs no copy of the asset. The result is wrapped only to have an entry's type.
                let prepared = prepare(assets.get(id)?);
                self.queued.remove(&id);
                entry.insert(Arc::new(LazyLock::new(Box::new(|| prepared))))
            }
        };
        // If no task has reached the entry yet, this thread does the work itself.
        Some(LazyLock::force(entry))
    }
}

/// Shares jobs among the threads of the background pool. With no pool, each is done when it is first asked for.
fn spawn_jobs<T: Send + Sync + 'static>(jobs: &[Weak<Lazy<T>>]) {
    if jobs.is_empty() {
        return;
    }
    let Some(pool) = AsyncComputeTaskPool::try_get() else { return };

    let jobs_per_task = jobs.len().div_ceil(pool.thread_num().max(1));
    for batch in jobs.chunks(jobs_per_task) {
        let batch = batch.to_vec();
        let task = pool.spawn(async move {
            for job in batch {
                // A job is gone if its asset has been edited or removed since.
                if let Some(job) = job.upgrade() {
                    LazyLock::force(&job);
                }
                // Other tasks of the pool get a turn between two assets.
                yield_now().await;
            }
        });
        task.detach();
    }
}
