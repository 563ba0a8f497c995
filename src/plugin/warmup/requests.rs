//! Finds, in the main world, the meshes and the passes that need pipelines.

use bevy::{
    asset::UntypedAssetId,
    camera::visibility::{RenderLayers, VisibilityRange},
    ecs::{archetype::ArchetypeId, change_detection::Tick, resource::IsResource, system::SystemParam},
    light::NotShadowCaster,
    pbr::Lightmap,
    prelude::*,
};

use super::{
    fingerprint::{MeshFingerprint, MeshFingerprints, MeshPipelineFlags},
    state::{PipelineWarmup, ViewPass},
};
use crate::plugin::materials::custom_types::CustomMaterialTypes;

/// A mesh entity as it was at an extraction, until its assets are on the GPU.
pub(super) struct WarmupRequest {
    pub fingerprint: MeshFingerprint,
    pub mesh: AssetId<Mesh>,
    pub material: UntypedAssetId,
    pub flags: MeshPipelineFlags,
    pub layers: RenderLayers,
    pub archetype: ArchetypeId,
    /// The change tick of its `Mesh3d`, if Bevy is to draw it in this frame while uploads are rationed.
    pub visible_mesh_tick: Option<Tick>,
}

pub(super) struct WarmupPass {
    pub pass: ViewPass,
    /// `None` if it draws every layer.
    pub layers: Option<RenderLayers>,
}

type MeshChanged = Or<(
    Changed<Mesh3d>,
    Changed<InheritedVisibility>,
    Changed<RenderLayers>,
    Changed<Lightmap>,
    Changed<VisibilityRange>,
)>;

#[derive(SystemParam)]
pub(super) struct MeshChanges<'w, 's> {
    all: Query<'w, 's, Entity, With<Mesh3d>>,
    changed: Query<'w, 's, Entity, (With<Mesh3d>, MeshChanged)>,
    removed_meshes: RemovedComponents<'w, 's, Mesh3d>,
    removed_layers: RemovedComponents<'w, 's, RenderLayers>,
    became_caster: RemovedComponents<'w, 's, NotShadowCaster>,
}

/// The meshes that are new or have changed, and with `None` those that have gone.
pub(super) fn collect_requests(
    In(takes_all): In<bool>,
    mut warmup: ResMut<PipelineWarmup>,
    mut changes: MeshChanges,
    keys: MeshFingerprints,
    types: Res<CustomMaterialTypes>,
    entities: Query<(EntityRef, &InheritedVisibility), Without<IsResource>>,
) -> Vec<(Entity, Option<WarmupRequest>)> {
    let mut requests = Vec::new();
    for entity in changes.removed_meshes.read() {
        warmup.remove_mesh(entity);
        requests.push((entity, None));
    }
    let mut changed = warmup.take_outdated();
    changed.extend(changes.removed_layers.read().chain(changes.became_caster.read()));
    if takes_all {
        changed.extend(&changes.all);
    } else {
        changed.extend(&changes.changed);
    }

    for entity in changed {
        let (Ok(item), Ok((whole, inherited))) = (keys.meshes.get(entity), entities.get(entity)) else { continue };
        let key = keys.compute(&item);
        // Bevy compiles nothing for a mesh until it is shown.
        if !inherited.get() || warmup.was_requested(entity, key) {
            continue;
        }
        let standard = item.material.map(|material| material.id().untyped());
        let Some(material) = types.material_id(whole).or(standard) else { continue };
        let request = WarmupRequest {
            fingerprint: key,
            mesh: item.mesh.id(),
            material,
            flags: item.flags(),
            layers: item.layers.cloned().unwrap_or_default(),
            archetype: whole.archetype().id(),
            visible_mesh_tick: None,
        };
        warmup.record_request(entity, key);
        requests.push((entity, Some(request)));
    }
    requests
}

/// A camera that is switched off keeps its pass.
pub(super) fn collect_passes(
    cameras: Query<(Entity, Option<&RenderLayers>), With<Camera3d>>,
    directional_lights: Query<&DirectionalLight>,
    point_lights: Query<&PointLight>,
    spot_lights: Query<&SpotLight>,
) -> Vec<WarmupPass> {
    let mut passes = Vec::new();
    for (camera, layers) in &cameras {
        passes.push(WarmupPass { pass: ViewPass::Camera(camera), layers: Some(layers.cloned().unwrap_or_default()) });
    }
    if passes.is_empty() {
        return passes;
    }
    if directional_lights.iter().any(|light| light.shadow_maps_enabled) {
        passes.push(WarmupPass { pass: ViewPass::DirectionalShadows, layers: None });
    }
    if point_lights.iter().any(|light| light.shadow_maps_enabled)
        || spot_lights.iter().any(|light| light.shadow_maps_enabled)
    {
        passes.push(WarmupPass { pass: ViewPass::LocalShadows, layers: None });
    }
    passes
}
