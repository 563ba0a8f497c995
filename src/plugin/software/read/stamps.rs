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

use crate::{plugin::changes::changed_asset, raster::Stamp};

#[derive(QueryData)]
struct Ticks {
    archetype: &'static Archetype,
    mesh: Ref<'static, Mesh3d>,
    transform: Ref<'static, GlobalTransform>,
    visibility: Ref<'static, InheritedVisibility>,
    material: Option<Ref<'static, MeshMaterial3d<StandardMaterial>>>,
    layers: Option<Ref<'static, RenderLayers>>,
}

type Stampable = (Without<SkinnedMesh>, Without<MeshMorphWeights>, Without<VisibilityRange>, Without<NotShadowCaster>);

#[derive(Default)]
pub struct Edits {
    /// It rises when an asset that a caster has used is edited.
    count: u64,
    used: HashSet<UntypedAssetId>,
    /// The entities that have lost their `RenderLayers` since the last frame.
    lost_layers: EntityHashSet,
}

#[derive(SystemParam)]
pub struct Stamps<'w, 's> {
    ticks: Query<'w, 's, Ticks, Stampable>,
    lost_layers: RemovedComponents<'w, 's, RenderLayers>,
    meshes: MessageReader<'w, 's, AssetEvent<Mesh>>,
    materials: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    images: MessageReader<'w, 's, AssetEvent<Image>>,
    edits: Local<'s, Edits>,
    #[cfg(feature = "shaders")]
    customs: Res<'w, crate::plugin::software::custom::CustomMaterials>,
}

impl Stamps<'_, '_> {
    pub fn refresh(&mut self) {
        self.edits.lost_layers = self.lost_layers.read().collect();
        let meshes = self.meshes.read().filter_map(changed_asset).map(AssetId::untyped);
        let materials = self.materials.read().filter_map(changed_asset).map(AssetId::untyped);
        for asset in meshes.chain(materials).chain(self.images.read().filter_map(changed_asset).map(AssetId::untyped)) {
            self.edits.count += u64::from(self.edits.used.remove(&asset));
        }
    }

    /// An edit of this asset is to void every stamp.
    pub fn watch(&mut self, asset: impl Into<UntypedAssetId>) {
        self.edits.used.insert(asset.into());
    }

    pub fn watch_material(&mut self, material: Option<(AssetId<StandardMaterial>, &StandardMaterial)>) {
        let Some((id, material)) = material else { return };
        self.watch(id);
        if let Some(image) = material.base_color_texture.as_ref().filter(|_| material.alpha_mode != AlphaMode::Opaque) {
            self.watch(image.id());
        }
    }

    /// `None` for a mesh that may change by what is not its own.
    pub fn of(&self, entity: Entity) -> Option<Stamp> {
        #[cfg(feature = "shaders")]
        if self.customs.repainted_late.contains(&entity) {
            return None;
        }
        let TicksItem { archetype, mesh, transform, visibility, material, layers } = self.ticks.get(entity).ok()?;
        // The lights' lists may have been made before the change, so the next frame's can still drop it.
        if layers.as_ref().is_some_and(Ref::is_changed) || self.edits.lost_layers.contains(&entity) {
            return None;
        }
        let always = [mesh.last_changed(), transform.last_changed(), visibility.last_changed()];
        let ticks = (always, material.map(|own| own.last_changed()), layers.map(|own| own.last_changed()));
        Some(Stamp { owner: entity.to_bits(), state: FixedHasher.hash_one((archetype.id(), ticks, self.edits.count)) })
    }

    pub fn still_holds(&self, stamp: Stamp) -> bool {
        self.of(Entity::from_bits(stamp.owner)) == Some(stamp)
    }
}
