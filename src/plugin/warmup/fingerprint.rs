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

/// The components that go into a pipeline's key.
#[derive(Clone, Copy, Hash)]
pub(super) struct MeshPipelineFlags {
    pub is_skinned: bool,
    pub crossfades: bool,
    pub has_lightmap: bool,
    pub has_bicubic_lightmap: bool,
    pub casts_shadows: bool,
}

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

#[derive(SystemParam)]
pub struct MeshFingerprints<'w, 's> {
    pub assets: Res<'w, AssetVersions>,
    declared_solid: Res<'w, SolidDeclarations>,
    pub(super) meshes: Query<'w, 's, MeshFingerprintData>,
}

impl MeshFingerprints<'_, '_> {
    /// `None` if the entity has no mesh.
    pub fn get(&self, entity: Entity) -> Option<MeshFingerprint> {
        Some(self.compute(&self.meshes.get(entity).ok()?))
    }

    pub(super) fn compute(&self, item: &MeshFingerprintDataItem) -> MeshFingerprint {
        let mesh = (item.mesh.id(), self.assets.meshes.get(&item.mesh.id()));
        let standard = item.material.and_then(|material| self.assets.materials.get(&material.id()));
        let custom = self.declared_solid.get(item.entity).and_then(|vouch| vouch.pipeline_hash);

        // Bevy marks a mesh as changed at each edit of its assets. That is all that is known of a material of an
        // unknown type, and of an edit that may be held back.
        let is_understood = (standard.is_some() || custom.is_some()) && !self.assets.has_upload_limit;
        let changed_at = (!is_understood).then(|| item.mesh.last_changed().get());

        let layers = item.layers.map(RenderLayers::bits);
        MeshFingerprint(FixedHasher.hash_one((mesh, standard, custom, changed_at, item.flags(), layers)))
    }
}
