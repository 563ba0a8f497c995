//! Which meshes, images and materials have reached the GPU.

use std::hash::BuildHasher;

use bevy::{
    asset::{RenderAssetUsages, UntypedAssetId},
    ecs::entity::EntityHashSet,
    material::OpaqueRendererMethod,
    pbr::DefaultOpaqueRendererMethod,
    platform::{
        collections::{HashMap, HashSet},
        hash::FixedHasher,
    },
    prelude::*,
    reflect::tuple_struct::GetTupleStructField,
    render::render_asset::RenderAssetBytesPerFrame,
};

use crate::plugin::changes::changed_asset;

/// An asset that is new or has changed, and that the render world has not been seen to have.
#[derive(Clone, Copy, Default)]
pub struct Transit {
    /// If not, Bevy should have it in time for this frame.
    pub is_in_doubt: bool,
    /// The render world has had a frame to prepare it.
    pub is_due: bool,
    /// It has missed a frame.
    pub is_late: bool,
}

#[derive(Resource, Default)]
pub struct GpuAssets {
    /// Bevy's renderer is there. Without it nothing is in transit.
    pub has_renderer: bool,
    pub in_transit: HashMap<UntypedAssetId, Transit>,
    /// Entities that were listed while their meshes were late. Bevy may not try them again until they have been out of view.
    pub passed_over: EntityHashSet,
    /// What a pipeline depends on, for each mesh. It is read before the data can leave for the GPU.
    layouts: HashMap<AssetId<Mesh>, u64>,
    /// Materials that show a copy of the opaque meshes, made before any blended one is drawn.
    pub refracting: HashSet<AssetId<StandardMaterial>>,
    /// A material takes the default method when it is prepared, so one that was once deferred may still be.
    pub may_defer_by_default: bool,
}

impl GpuAssets {
    #[inline]
    pub fn is_in_doubt(&self, asset: impl Into<UntypedAssetId>) -> bool {
        !self.in_transit.is_empty() && self.in_transit.get(&asset.into()).is_some_and(|transit| transit.is_in_doubt)
    }

    /// `None` for a mesh that Bevy's renderer never gets.
    pub fn layout_of(&self, mesh: AssetId<Mesh>) -> Option<u64> {
        self.layouts.get(&mesh).copied()
    }

    /// `is_sent` tells whether an asset is there and is for the render world.
    fn note<A: Asset>(&mut self, event: &AssetEvent<A>, is_rationed: bool, is_sent: impl Fn(AssetId<A>) -> bool) {
        match *event {
            AssetEvent::Added { id } | AssetEvent::Modified { id } if self.has_renderer && is_sent(id) => {
                let transit = self.in_transit.entry(id.untyped()).or_default();
                if is_rationed || matches!(event, AssetEvent::Added { .. }) {
                    (transit.is_in_doubt, transit.is_due) = (true, false);
                }
            }
            AssetEvent::Removed { id } => _ = self.in_transit.remove(&id.untyped()),
            _ => {}
        }
    }
}

fn layout_of(mesh: &Mesh) -> u64 {
    let attributes = mesh.try_attributes().into_iter().flatten().map(|(attribute, _)| (attribute.id, attribute.format));
    // A strip's pipeline has the format of its indices.
    let indices = mesh.try_indices_option().ok().flatten().filter(|_| mesh.primitive_topology().is_strip());
    FixedHasher.hash_one((
        attributes.collect::<Vec<_>>(),
        mesh.primitive_topology(),
        indices.map(std::mem::discriminant),
    ))
}

pub(super) fn follow_assets(
    mut gpu: ResMut<GpuAssets>,
    mut mesh_events: MessageReader<AssetEvent<Mesh>>,
    mut image_events: MessageReader<AssetEvent<Image>>,
    mut material_events: MessageReader<AssetEvent<StandardMaterial>>,
    meshes: Res<Assets<Mesh>>,
    images: Option<Res<Assets<Image>>>,
    materials: Option<Res<Assets<StandardMaterial>>>,
    ration: Option<Res<RenderAssetBytesPerFrame>>,
    default_method: Option<Res<DefaultOpaqueRendererMethod>>,
) {
    let is_rationed = ration.is_some_and(|ration| ration.max_bytes.is_some());
    let sent_mesh =
        |id| meshes.get(id).filter(|mesh: &&Mesh| mesh.asset_usage.contains(RenderAssetUsages::RENDER_WORLD));
    for event in mesh_events.read() {
        gpu.note(event, is_rationed, |id| sent_mesh(id).is_some());
        if let Some(id) = changed_asset(event) {
            match sent_mesh(id) {
                Some(mesh) => gpu.layouts.insert(id, layout_of(mesh)),
                None => gpu.layouts.remove(&id),
            };
        }
    }
    for event in image_events.read() {
        let image = |id| images.as_ref()?.get(id);
        gpu.note(event, is_rationed, |id| {
            image(id).is_some_and(|image| image.asset_usage.contains(RenderAssetUsages::RENDER_WORLD))
        });
    }
    for event in material_events.read() {
        gpu.note(event, is_rationed, |_| true);
        if let Some(id) = changed_asset(event) {
            match materials.as_ref().and_then(|materials| materials.get(id)) {
                Some(material) if material.specular_transmission > 0.0 => gpu.refracting.insert(id),
                _ => gpu.refracting.remove(&id),
            };
        }
    }
    let default_method = default_method.as_ref().and_then(|method| method.get_field::<OpaqueRendererMethod>(0));
    gpu.may_defer_by_default |= default_method == Some(&OpaqueRendererMethod::Deferred);
}
