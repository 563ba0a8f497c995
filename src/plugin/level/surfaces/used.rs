//! Records the occluders that a frame's culling relies on, and tells whether one has changed since.

use bevy::{
    ecs::{
        archetype::{Archetype, ArchetypeId},
        query::QueryData,
    },
    prelude::*,
    render::render_resource::Face,
    utils::Parallel,
};

use super::{OccluderDataItem, OccluderSurfaces};
use crate::plugin::{common::change_detection::TickRange, level::shapes::ShapeId, warmup::MeshFingerprint};

/// An occluder as it was when a view used it.
#[derive(PartialEq)]
pub struct UsedOccluder {
    pub entity: Entity,
    /// It differs if any component has come or gone.
    archetype: ArchetypeId,
    mesh: AssetId<Mesh>,
    /// `None` for a custom material.
    material_state: Option<OccluderMaterialState>,
    /// `None` if no renderer was asked about its pipelines.
    fingerprint: Option<MeshFingerprint>,
    pub transform: GlobalTransform,
}

/// What a `StandardMaterial` makes of an occluder.
#[derive(PartialEq)]
pub(super) struct OccluderMaterialState {
    pub material: AssetId<StandardMaterial>,
    pub cull_mode: Option<Face>,
    /// The part that occludes, unless all does.
    pub solid_part: Option<ShapeId>,
}

impl UsedOccluder {
    pub(super) fn new(
        occluder: &OccluderDataItem,
        mesh: AssetId<Mesh>,
        material_state: Option<OccluderMaterialState>,
        fingerprint: Option<MeshFingerprint>,
    ) -> Self {
        Self {
            entity: occluder.entity,
            archetype: occluder.archetype.id(),
            mesh,
            material_state,
            fingerprint,
            transform: *occluder.transform,
        }
    }

    pub fn has_custom_material(&self) -> bool {
        self.material_state.is_none()
    }
}

/// The occluders that this frame's culling relies on, as each thread has recorded them. One may be there several times.
#[derive(Resource, Default)]
pub struct UsedOccluders(pub Parallel<Vec<UsedOccluder>>);

impl UsedOccluders {
    /// Any thread may call it.
    #[inline]
    pub(super) fn record(&self, occluder: UsedOccluder) {
        self.0.borrow_local_mut().push(occluder);
    }

    /// Forgets the last frame's occluders, and keeps the room that they took.
    pub fn clear(&mut self) {
        for list in self.0.iter_mut() {
            list.clear();
        }
    }
}

/// The change ticks of all that a [`UsedOccluder`] is made from.
#[derive(QueryData)]
pub(super) struct OccluderTicks {
    archetype: &'static Archetype,
    mesh: Ref<'static, Mesh3d>,
    transform: Ref<'static, GlobalTransform>,
    material: Option<Ref<'static, MeshMaterial3d<StandardMaterial>>>,
}

impl OccluderSurfaces<'_, '_> {
    /// Whether an occluder would still hide what it did. `since` holds the ticks after it was used.
    pub fn is_unchanged(&self, used: &UsedOccluder, since: TickRange) -> bool {
        // The ticks are tried first, because they lie close together in memory and the values do not.
        if self.is_untouched(used, since) {
            return true;
        }

        // Something was written, but perhaps with the same value, or to another material. So the record is made again
        // and compared.
        let Ok(occluder) = self.occluders.get(used.entity) else { return false };
        let mesh = occluder.mesh.id();
        let material_state =
            occluder.material.and_then(|handle| self.material_state(mesh, handle, self.material(handle)?).ok());
        // A fingerprint is compared only if the culling relied on one.
        let fingerprint = used.fingerprint.and_then(|_| self.fingerprints.get(used.entity));
        UsedOccluder::new(&occluder, mesh, material_state, fingerprint) == *used
    }

    /// Whether nothing has written to the occluder, or to any `StandardMaterial`, within `since`.
    fn is_untouched(&self, used: &UsedOccluder, since: TickRange) -> bool {
        let Ok(occluder) = self.ticks.get(used.entity) else { return false };
        let ticks = [
            Some(occluder.mesh.last_changed()),
            Some(occluder.transform.last_changed()),
            occluder.material.map(|material| material.last_changed()),
            // This is the tick of the whole `Assets` resource, so an edit to any material counts.
            self.materials.as_ref().map(Res::last_changed),
        ];
        occluder.archetype.id() == used.archetype && !ticks.into_iter().flatten().any(|tick| since.contains(tick))
    }
}
