//! Tells whether what a renderer reported about a mesh entity still holds.

use std::hash::BuildHasher;

use bevy::{
    camera::visibility::{RenderLayers, VisibilityRange},
    ecs::{query::QueryData, system::SystemParam},
    light::NotShadowCaster,
    mesh::skinning::SkinnedMesh,
    pbr::Lightmap,
    platform::hash::FixedHasher,
    prelude::*,
};

use crate::plugin::{assets::versions::AssetVersions, materials::declared_solid::SolidDeclarations};

/// A hash of all that decides whether and how an entity's mesh is drawn. A report holds while this stays the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MeshFingerprint(u64);

/// What an entity's components put into a pipeline's key.
#[derive(Clone, Copy, Hash)]
pub(super) struct MeshPipelineFlags {
    pub is_skinned: bool,
    /// The entity's `VisibilityRange` fades it in and out by dithering.
    pub crossfades: bool,
    pub has_lightmap: bool,
    pub has_bicubic_lightmap: bool,
    pub casts_shadows: bool,
}

/// The components that go into a fingerprint.
#[derive(QueryData)]
pub(super) struct MeshFingerprintData {
    entity: Entity,
    pub mesh: Ref<'static, Mesh3d>,
    pub material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    pub layers: Option<&'static RenderLayers>,
    range: Option<&'static VisibilityRange>,
    lightmap: Option<&'static Lightmap>,
    is_skinned: Has<SkinnedMesh>,
    not_shadow_caster: Has<NotShadowCaster>,
}

impl MeshFingerprintDataItem<'_, '_> {
    pub fn flags(&self) -> MeshPipelineFlags {
        MeshPipelineFlags {
            is_skinned: self.is_skinned,
            crossfades: self.range.is_some_and(|range| !range.is_abrupt()),
            has_lightmap: self.lightmap.is_some(),
            has_bicubic_lightmap: self.lightmap.is_some_and(|lightmap| lightmap.bicubic_sampling),
            casts_shadows: !self.not_shadow_caster,
        }
    }
}

/// Computes the fingerprint of any mesh entity, as it is at present.
#[derive(SystemParam)]
pub struct MeshFingerprints<'w, 's> {
    pub assets: Res<'w, AssetVersions>,
    declared_solid: Res<'w, SolidDeclarations>,
    pub(super) meshes: Query<'w, 's, MeshFingerprintData>,
}

impl MeshFingerprints<'_, '_> {
    /// `None` if the entity has no mesh.
    pub fn get(&self, entity: Entity) -> Option<MeshFingerprint> {
        let item = self.meshes.get(entity).ok()?;
        Some(self.compute(&item))
    }

    pub(super) fn compute(&self, item: &MeshFingerprintDataItem) -> MeshFingerprint {
        let mesh_id = item.mesh.id();
        let mesh_version = self.assets.meshes.get(&mesh_id);
        let standard_material = item.material.and_then(|material| self.assets.materials.get(&material.id()));
        let custom_material = self.declared_solid.get(item.entity).and_then(|declaration| declaration.pipeline_hash);

        // Bevy marks a mesh as changed at each edit of its assets. That is all that is known of a material of an
        // unknown type, and of an edit that may be held back.
        let is_material_known = standard_material.is_some() || custom_material.is_some();
        let needs_change_tick = !is_material_known || self.assets.has_upload_limit;
        let changed_at = needs_change_tick.then(|| item.mesh.last_changed().get());

        let layers = item.layers.map(RenderLayers::bits);
        let inputs = (mesh_id, mesh_version, standard_material, custom_material, changed_at, item.flags(), layers);
        MeshFingerprint(FixedHasher.hash_one(inputs))
    }
}
