//! Finds the members of levels that use a mesh asset.

use bevy::{platform::collections::HashMap, prelude::*};
use smallvec::SmallVec;

/// This many entries more than twice the members are let stand, so that a small level is not swept in every frame.
const SPARE_ENTRIES: usize = 256;

/// The entities that use each asset.
///
/// Entries are never taken out one by one, so an entity may be there twice, or may have stopped using the asset.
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

    /// Removes and returns an asset's users. Those that go on using it must be added again.
    pub fn take(&mut self, asset: AssetId<A>) -> SmallVec<[Entity; 2]> {
        let users = self.by_asset.remove(&asset).unwrap_or_default();
        self.entry_count -= users.len();
        users
    }

    /// Sweeps out the entries that are of no use, once they are the majority. At most `member_count` are of use.
    pub fn prune(&mut self, member_count: usize, still_uses: impl Fn(Entity, AssetId<A>) -> bool) {
        if self.entry_count <= 2 * member_count + SPARE_ENTRIES {
            return;
        }

        self.by_asset.retain(|&asset, users| {
            // Every review adds its entity again, so most of the useless entries are duplicates.
            users.sort_unstable();
            users.dedup();
            users.retain(|entity| still_uses(*entity, asset));
            users.shrink_to_fit();
            !users.is_empty()
        });
        self.entry_count = self.by_asset.values().map(SmallVec::len).sum();
    }
}
