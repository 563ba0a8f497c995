//! Tells whether a mesh that was drawn into a shadow map is still as it was, without reading it into a scene.

use std::hash::BuildHasher;

use bevy::{
    asset::UntypedAssetId,
    camera::visibility::{RenderLayers, VisibilityRange},
    ecs::{archetype::Archetype, entity::EntityHashSet, query::QueryData, system::SystemParam},
    light::NotShadowCaster,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    platform::{collections::HashSet, hash::FixedHasher},
    prelude::*,
};

use crate::{plugin::common::change_detection::changed_asset, raster::CasterVersion};

#[derive(QueryData)]
struct CasterChangeTicks {
    archetype: &'static Archetype,
    mesh: Ref<'static, Mesh3d>,
    transform: Ref<'static, GlobalTransform>,
    visibility: Ref<'static, InheritedVisibility>,
    material: Option<Ref<'static, MeshMaterial3d<StandardMaterial>>>,
    layers: Option<Ref<'static, RenderLayers>>,
}

type CacheableCasterFilter =
    (Without<SkinnedMesh>, Without<MeshMorphWeights>, Without<VisibilityRange>, Without<NotShadowCaster>);

#[derive(Default)]
pub struct CasterEdits {
    /// It rises when an asset that a caster has used is edited.
    asset_generation: u64,
    watched_assets: HashSet<UntypedAssetId>,
    /// The entities that have lost their `RenderLayers` since the last frame.
    removed_layers: EntityHashSet,
}

#[derive(SystemParam)]
pub struct CasterVersions<'w, 's> {
    ticks: Query<'w, 's, CasterChangeTicks, CacheableCasterFilter>,
    removed_layers: RemovedComponents<'w, 's, RenderLayers>,
    mesh_events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    material_events: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    image_events: MessageReader<'w, 's, AssetEvent<Image>>,
    edits: Local<'s, CasterEdits>,
    #[cfg(feature = "shaders")]
    custom_materials: Res<'w, crate::plugin::software::custom_materials::CustomMaterials>,
}

impl CasterVersions<'_, '_> {
    pub fn refresh(&mut self) {
        self.edits.removed_layers = self.removed_layers.read().collect();
        let meshes = self.mesh_events.read().filter_map(changed_asset).map(AssetId::untyped);
        let materials = self.material_events.read().filter_map(changed_asset).map(AssetId::untyped);
        for asset in
            meshes.chain(materials).chain(self.image_events.read().filter_map(changed_asset).map(AssetId::untyped))
        {
            self.edits.asset_generation += u64::from(self.edits.watched_assets.remove(&asset));
        }
    }

    /// An edit of this asset is to void every stamp.
    pub fn watch_asset(&mut self, asset: impl Into<UntypedAssetId>) {
        self.edits.watched_assets.insert(asset.into());
    }

    pub fn watch_material(&mut self, material: Option<(AssetId<StandardMaterial>, &StandardMaterial)>) {
        let Some((id, material)) = material else { return };
        self.watch_asset(id);
        if let Some(image) = material.base_color_texture.as_ref().filter(|_| material.alpha_mode != AlphaMode::Opaque) {
            self.watch_asset(image.id());
        }
    }

    /// `None` for a mesh that may change by what is not its own.
    pub fn current_version(&self, entity: Entity) -> Option<CasterVersion> {
        #[cfg(feature = "shaders")]
        if self.custom_materials.assigned_late.contains(&entity) {
            return None;
        }
        let CasterChangeTicksItem { archetype, mesh, transform, visibility, material, layers } =
            self.ticks.get(entity).ok()?;
        // The lights' lists may have been made before the change, so the next frame's can still drop it.
        if layers.as_ref().is_some_and(Ref::is_changed) || self.edits.removed_layers.contains(&entity) {
            return None;
        }
        let always = [mesh.last_changed(), transform.last_changed(), visibility.last_changed()];
        let ticks = (always, material.map(|own| own.last_changed()), layers.map(|own| own.last_changed()));
        Some(CasterVersion {
            owner: entity.to_bits(),
            version: FixedHasher.hash_one((archetype.id(), ticks, self.edits.asset_generation)),
        })
    }

    pub fn is_current(&self, stamp: CasterVersion) -> bool {
        self.current_version(Entity::from_bits(stamp.owner)) == Some(stamp)
    }
}
