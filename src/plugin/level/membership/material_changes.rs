//! Finds the members of levels whose materials or textures have changed.

use bevy::{ecs::system::SystemParam, platform::collections::HashSet, prelude::*};

use super::{members::Levels, placement::MembershipParams};
use crate::plugin::{
    common::change_detection::{TickRange, for_each_change},
    level::components::PossibleMember,
    level::opacity::solid_parts::SolidPartCache,
};

type StandardMeshMaterial = MeshMaterial3d<StandardMaterial>;

/// All that tells of changes to the members' materials.
#[derive(SystemParam)]
pub struct LevelMaterialChanges<'w, 's> {
    pub images: Option<Res<'w, Assets<Image>>>,
    image_events: MessageReader<'w, 's, AssetEvent<Image>>,
    material_events: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    mesh_materials: Query<'w, 's, (Entity, &'static StandardMeshMaterial)>,
    material_ticks: Query<'w, 's, (Entity, Ref<'static, StandardMeshMaterial>, Ref<'static, Mesh3d>), PossibleMember>,
}

impl LevelMaterialChanges<'_, '_> {
    /// Marks as dirty the members whose opacity may have changed. This begins the frame of `solid_parts`.
    pub fn mark_affected_members(
        &mut self,
        since: TickRange,
        levels: &mut Levels,
        scene: &MembershipParams,
        solid_parts: &mut SolidPartCache,
    ) {
        // Custom materials that have been declared solid, or have changed.
        let mut affected = scene.declared_solid.changed.clone();

        // Meshes whose solid parts have just been found.
        for mesh in solid_parts.begin_frame() {
            affected.extend(levels.mesh_users.take(mesh));
        }

        if let Some(materials) = &scene.materials {
            self.handle_asset_edits(materials, solid_parts, &mut affected);
        }

        // Entities that have been given another material.
        for_each_change(&self.material_ticks, since, |change| {
            if change.first_changed {
                affected.push(change.entity);
            }
        });

        // The queries see meshes outside the levels too.
        affected.retain(|&entity| levels.member(entity).is_some());
        levels.dirty.append(&mut affected);
    }

    /// Tells `solid_parts` of the edits to images and materials, and adds the users of those materials to `affected`.
    fn handle_asset_edits(
        &mut self,
        materials: &Assets<StandardMaterial>,
        solid_parts: &mut SolidPartCache,
        affected: &mut Vec<Entity>,
    ) {
        let Some(images) = &self.images else { return };
        for event in self.image_events.read() {
            solid_parts.handle_image_event(event, images, materials);
        }

        let events = self.material_events.read();
        let edited: HashSet<_> =
            events.filter_map(|event| solid_parts.handle_material_event(event, materials)).collect();
        if edited.is_empty() {
            return;
        }

        // The requests of a material that has gone are dropped. Those of an edited one are renewed by the reviews.
        solid_parts.remove_where(|&(_, material)| edited.contains(&material) && !materials.contains(material));
        // There is no map from a material to its entities, so all of them are scanned.
        let users = self.mesh_materials.iter().filter(|(_, material)| edited.contains(&material.id()));
        affected.extend(users.map(|(entity, _)| entity));
    }
}
