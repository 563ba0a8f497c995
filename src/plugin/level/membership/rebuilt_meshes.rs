//! Finds the meshes that a game keeps rebuilding outside its levels, such as water, which are not worth a copy.

use bevy::{
    ecs::{entity::EntityHashMap, system::SystemParam},
    platform::collections::HashSet,
    prelude::*,
};

/// A mesh is being rebuilt if it changes again within this many frames.
const MAX_FRAMES_BETWEEN_EDITS: u32 = 120;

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
        let mut rebuilt = HashSet::new();
        self.last_change_frames.retain(|_, changed_in| frame.wrapping_sub(*changed_in) <= MAX_FRAMES_BETWEEN_EDITS);
        for (entity, mesh) in &self.changed {
            if !mesh.is_added()
                && edited.contains(&mesh.id())
                && self.last_change_frames.insert(entity, frame).is_some()
            {
                rebuilt.insert(mesh.id());
            }
        }
        rebuilt
    }
}
