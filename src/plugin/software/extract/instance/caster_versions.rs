//! Tells whether a mesh that was drawn into a shadow map is still as it was, without reading it into a scene.
//!
//! A caster's version is a hash of its archetype, of the change ticks of its components, and of one counter for the
//! edits of all the assets that casters use.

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

#[cfg(feature = "shaders")]
use crate::plugin::software::custom_materials::CustomMaterials;
use crate::{plugin::common::change_detection::changed_asset, raster::CasterVersion};

/// The components that decide a caster's shadow.
#[derive(QueryData)]
struct CasterChangeTicks {
    /// It changes when any component is added or removed.
    archetype: &'static Archetype,
    mesh: Ref<'static, Mesh3d>,
    transform: Ref<'static, GlobalTransform>,
    visibility: Ref<'static, InheritedVisibility>,
    material: Option<Ref<'static, MeshMaterial3d<StandardMaterial>>>,
    layers: Option<Ref<'static, RenderLayers>>,
}

/// Leaves out what casts no shadow, and what depends on other entities: on joints, morph weights or a camera's place.
type CacheableCasterFilter =
    (Without<SkinnedMesh>, Without<MeshMorphWeights>, Without<VisibilityRange>, Without<NotShadowCaster>);

/// The changes that no change tick shows.
#[derive(Default)]
pub struct CasterEdits {
    /// It rises when a watched asset is edited.
    asset_generation: u64,
    /// The assets that casters have used since those assets' last edits.
    watched_assets: HashSet<UntypedAssetId>,
    /// The entities that have lost their `RenderLayers` since the last frame.
    removed_layers: EntityHashSet,
}

/// Computes the versions of shadow casters.
#[derive(SystemParam)]
pub struct CasterVersions<'w, 's> {
    casters: Query<'w, 's, CasterChangeTicks, CacheableCasterFilter>,
    removed_layers: RemovedComponents<'w, 's, RenderLayers>,
    mesh_events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    material_events: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    image_events: MessageReader<'w, 's, AssetEvent<Image>>,
    edits: Local<'s, CasterEdits>,
    #[cfg(feature = "shaders")]
    custom_materials: Res<'w, CustomMaterials>,
}

impl CasterVersions<'_, '_> {
    /// Takes in the edits since the last frame.
    pub fn refresh(&mut self) {
        self.edits.removed_layers = self.removed_layers.read().collect();

        let meshes = self.mesh_events.read().filter_map(changed_asset).map(AssetId::untyped);
        let materials = self.material_events.read().filter_map(changed_asset).map(AssetId::untyped);
        let images = self.image_events.read().filter_map(changed_asset).map(AssetId::untyped);
        for asset in meshes.chain(materials).chain(images) {
            // The asset is watched again when it is next drawn.
            if self.edits.watched_assets.remove(&asset) {
                self.edits.asset_generation += 1;
            }
        }
    }

    /// Makes the next edit of an asset change every caster's version.
    pub fn watch_asset(&mut self, asset: impl Into<UntypedAssetId>) {
        self.edits.watched_assets.insert(asset.into());
    }

    /// Watches a material, and its texture if the alpha of that can cut holes in a shadow.
    pub fn watch_material(&mut self, id: AssetId<StandardMaterial>, material: &StandardMaterial) {
        self.watch_asset(id);
        if material.alpha_mode != AlphaMode::Opaque
            && let Some(image) = &material.base_color_texture
        {
            self.watch_asset(image.id());
        }
    }

    /// Returns `None` for a mesh whose shadow must not be cached, since it may change while its components do not.
    pub fn current_version(&self, entity: Entity) -> Option<CasterVersion> {
        #[cfg(feature = "shaders")]
        if self.custom_materials.assigned_late.contains(&entity) {
            return None;
        }
        // The query's filter rejects the casters that depend on other entities.
        let caster = self.casters.get(entity).ok()?;

        // The lights' lists may have been made before its layers changed, so the next frame's can still drop it.
        if caster.layers.as_ref().is_some_and(Ref::is_changed) || self.edits.removed_layers.contains(&entity) {
            return None;
        }

        // A write to a component moves its tick, so equal ticks mean equal values without a look at them.
        let required_ticks =
            [caster.mesh.last_changed(), caster.transform.last_changed(), caster.visibility.last_changed()];
        let material_tick = caster.material.map(|material| material.last_changed());
        let layers_tick = caster.layers.map(|layers| layers.last_changed());
        let state = (caster.archetype.id(), required_ticks, material_tick, layers_tick, self.edits.asset_generation);
        Some(CasterVersion { owner: entity.to_bits(), version: FixedHasher.hash_one(state) })
    }

    /// Whether the caster that had this version still has it.
    pub fn is_current(&self, version: CasterVersion) -> bool {
        self.current_version(Entity::from_bits(version.owner)) == Some(version)
    }
}
