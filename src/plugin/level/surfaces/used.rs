//! Records the occluders that a frame's culling rests on.

use bevy::{
    ecs::archetype::{Archetype, ArchetypeId},
    prelude::*,
    render::render_resource::Face,
    utils::Parallel,
};

use super::{OccluderDataItem, OccluderSurfaces};
use crate::plugin::{common::change_detection::TickRange, level::shapes::ShapeId, warmup::MeshFingerprint};

/// A wall as it was when it hid things.
#[derive(PartialEq)]
pub struct UsedOccluder {
    pub entity: Entity,
    archetype: ArchetypeId,
    mesh: AssetId<Mesh>,
    material_state: Option<OccluderMaterialState>,
    key: Option<MeshFingerprint>,
    pub transform: GlobalTransform,
}

/// What a `StandardMaterial` made of a wall.
#[derive(PartialEq)]
pub(super) struct OccluderMaterialState {
    pub(super) material: AssetId<StandardMaterial>,
    pub(super) cull_mode: Option<Face>,
    pub(super) solid_part: Option<ShapeId>,
}

impl UsedOccluder {
    pub(super) fn new(
        wall: &OccluderDataItem,
        mesh: AssetId<Mesh>,
        look: Option<OccluderMaterialState>,
        key: Option<MeshFingerprint>,
    ) -> Self {
        Self {
            entity: wall.entity,
            archetype: wall.archetype.id(),
            mesh,
            material_state: look,
            key,
            transform: *wall.transform,
        }
    }

    /// Whether it has a custom material.
    pub fn has_custom_material(&self) -> bool {
        self.material_state.is_none()
    }
}

/// The walls that this frame's culling rests on. One may be there several times.
#[derive(Resource, Default)]
pub struct UsedOccluders(pub Parallel<Vec<UsedOccluder>>);

impl OccluderSurfaces<'_, '_> {
    /// Whether it would still hide what it did.
    pub fn is_unchanged(&self, used: &UsedOccluder, since: TickRange) -> bool {
        // Ticks lie close together, and the values do not.
        let is_untouched = |(archetype, mesh, transform, material): (
            &Archetype,
            Ref<Mesh3d>,
            Ref<GlobalTransform>,
            Option<Ref<MeshMaterial3d<StandardMaterial>>>,
        )| {
            let ticks = [
                Some(mesh.last_changed()),
                Some(transform.last_changed()),
                material.map(|material| material.last_changed()),
                self.materials.as_ref().map(Res::last_changed),
            ];
            archetype.id() == used.archetype && !ticks.into_iter().flatten().any(|tick| since.contains(tick))
        };
        if self.ticks.get(used.entity).is_ok_and(is_untouched) {
            return true;
        }
        let Ok(wall) = self.occluders.get(used.entity) else { return false };
        let look =
            wall.material.and_then(|handle| self.material_state(wall.mesh.id(), handle, self.material(handle)?).ok());
        let key = used.key.and_then(|_| self.mesh_keys.get(used.entity));
        UsedOccluder::new(&wall, wall.mesh.id(), look, key) == *used
    }
}
