//! Finds the members of levels that use a mesh asset.

use bevy::{platform::collections::HashMap, prelude::*};
use smallvec::SmallVec;

/// Entries are never taken out one by one, so an entity may be there twice, or no longer use the asset.
pub struct AssetUsers<A: Asset> {
    by_asset: HashMap<AssetId<A>, SmallVec<[Entity; 2]>>,
    entry_count: usize,
}

impl<A: Asset> Default for AssetUsers<A> {
    fn default() -> Self {
        Self { by_asset: default(), entry_count: 0 }
    }
}

impl<A: Asset> AssetUsers<A> {
    pub fn add(&mut self, asset: AssetId<A>, entity: Entity) {
        self.by_asset.entry(asset).or_default().push(entity);
        self.entry_count += 1;
    }

    /// They must be added again.
    pub fn take(&mut self, asset: AssetId<A>) -> SmallVec<[Entity; 2]> {
        let users = self.by_asset.remove(&asset).unwrap_or_default();
        self.entry_count -= users.len();
        users
    }

    /// Sweeps out the entries that are of no use, once they are most of all. At most `members` are of use.
    pub fn prune(&mut self, members: usize, still_uses: impl Fn(Entity, AssetId<A>) -> bool) {
        if self.entry_count > 2 * members + 256 {
            self.by_asset.retain(|&asset, users| {
                users.sort_unstable();
                users.dedup();
                users.retain(|entity| still_uses(*entity, asset));
                users.shrink_to_fit();
                !users.is_empty()
            });
            self.entry_count = self.by_asset.values().map(SmallVec::len).sum();
        }
    }
}
