//! Finds the meshes that a game keeps rebuilding outside its levels, such as water, which are not worth a copy.

use bevy::{
    ecs::{entity::EntityHashMap, system::SystemParam},
    platform::collections::HashSet,
    prelude::*,
};

/// A mesh is being rebuilt if it changes again within this many frames.
const MAX_FRAMES_BETWEEN_EDITS: u32 = 120;

/// Remembers the edits of meshes by entity, since a game may give an entity a new asset for each.
#[derive(SystemParam)]
pub struct RebuiltMeshes<'w, 's> {
    /// Bevy marks a `Mesh3d` as changed when its asset is edited, too.
    changed: Query<'w, 's, (Entity, Ref<'static, Mesh3d>), Changed<Mesh3d>>,
    /// The frame of each entity's latest change.
    last_change_frames: Local<'s, EntityHashMap<u32>>,
}

impl RebuiltMeshes<'_, '_> {
    /// Those of `edited` that keep changing. A level or an `Occluder` that has one still reads it for itself.
    pub fn find_rebuilt(&mut self, edited: &HashSet<AssetId<Mesh>>, frame: u32) -> HashSet<AssetId<Mesh>> {
        // Old entries expire, so an entity that is still in the map has changed lately.
        self.last_change_frames.retain(|_, changed_in| frame.wrapping_sub(*changed_in) <= MAX_FRAMES_BETWEEN_EDITS);

        let mut rebuilt = HashSet::new();
        for (entity, mesh) in &self.changed {
            // A new entity's first mesh is no rebuild.
            if mesh.is_added() || !edited.contains(&mesh.id()) {
                continue;
            }
            let changed_lately = self.last_change_frames.insert(entity, frame).is_some();
            if changed_lately {
                rebuilt.insert(mesh.id());
            }
        }
        rebuilt
    }
}
