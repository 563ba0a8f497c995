//! Finds the members of levels whose materials or textures have changed.

use bevy::{ecs::system::SystemParam, platform::collections::HashSet, prelude::*};

use super::{members::Levels, placement::MembershipParams};
use crate::plugin::{
    common::change_detection::{TickRange, for_each_change},
    level::opacity::solid_parts::SolidPartCache,
};

type StandardMeshMaterial = MeshMaterial3d<StandardMaterial>;

#[derive(SystemParam)]
pub struct LevelMaterialChanges<'w, 's> {
    pub images: Option<Res<'w, Assets<Image>>>,
    image_events: MessageReader<'w, 's, AssetEvent<Image>>,
    material_events: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    mesh_materials: Query<'w, 's, (Entity, &'static StandardMeshMaterial)>,
    material_ticks: Query<'w, 's, (Entity, Ref<'static, StandardMeshMaterial>, Ref<'static, ChildOf>)>,
}

impl LevelMaterialChanges<'_, '_> {
    /// Has them reviewed in this update.
    pub fn mark_affected_members(
        &mut self,
        since: TickRange,
        levels: &mut Levels,
        scene: &MembershipParams,
        solids: &mut SolidPartCache,
    ) {
        let mut changed = scene.declared_solid.changed.clone();
        for mesh in solids.begin_frame() {
            changed.extend(levels.mesh_users.take(mesh));
        }
        if let (Some(images), Some(materials)) = (&self.images, &scene.materials) {
            self.image_events.read().for_each(|event| solids.handle_image_event(event, images, materials));
            let edited: HashSet<_> = self
                .material_events
                .read()
                .filter_map(|event| solids.handle_material_event(event, materials))
                .collect();
            if !edited.is_empty() {
                solids.remove_where(|&(_, material)| edited.contains(&material) && !materials.contains(material));
                let users = self.mesh_materials.iter().filter(|(_, material)| edited.contains(&material.id()));
                changed.extend(users.map(|(entity, _)| entity));
            }
        }
        for_each_change(&self.material_ticks, since, |change| changed.push(change.entity));
        changed.retain(|&entity| levels.member(entity).is_some());
        levels.dirty.append(&mut changed);
    }
}
