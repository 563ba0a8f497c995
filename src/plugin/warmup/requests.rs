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

/// A mesh entity as it was at an extraction. The render world keeps it until its assets are on the GPU.
pub(super) struct WarmupRequest {
    pub fingerprint: MeshFingerprint,
    pub mesh: AssetId<Mesh>,
    pub material: UntypedAssetId,
    pub flags: MeshPipelineFlags,
    pub layers: RenderLayers,
    pub archetype: ArchetypeId,
    /// The change tick of the entity's `Mesh3d`, if Bevy is to draw it in this frame while uploads are rationed.
    pub visible_mesh_tick: Option<Tick>,
}

/// A pass that meshes need pipelines for.
pub(super) struct WarmupPass {
    pub pass: ViewPass,
    /// `None` if the pass draws every layer.
    pub layers: Option<RenderLayers>,
}

/// A change that may give a mesh other pipelines, or its first.
type MeshChanged = Or<(
    Changed<Mesh3d>,
    Changed<InheritedVisibility>,
    Changed<RenderLayers>,
    Changed<Lightmap>,
    Changed<VisibilityRange>,
)>;

/// The mesh entities that may have changed since the last extraction.
#[derive(SystemParam)]
pub(super) struct MeshChanges<'w, 's> {
    all: Query<'w, 's, Entity, With<Mesh3d>>,
    changed: Query<'w, 's, Entity, (With<Mesh3d>, MeshChanged)>,
    removed_meshes: RemovedComponents<'w, 's, Mesh3d>,
    removed_layers: RemovedComponents<'w, 's, RenderLayers>,
    became_caster: RemovedComponents<'w, 's, NotShadowCaster>,
}

/// Returns a request for each mesh that is new or has changed, and `None` for each that has gone. With `takes_all`,
/// every mesh is looked at.
pub(super) fn collect_requests(
    In(takes_all): In<bool>,
    mut warmup: ResMut<PipelineWarmup>,
    mut changes: MeshChanges,
    fingerprints: MeshFingerprints,
    material_types: Res<CustomMaterialTypes>,
    entities: Query<(EntityRef, &InheritedVisibility), Without<IsResource>>,
) -> Vec<(Entity, Option<WarmupRequest>)> {
    // Removals go first, since an entity may have lost its mesh and gained another.
    let mut requests = Vec::new();
    for entity in changes.removed_meshes.read() {
        warmup.remove_mesh(entity);
        requests.push((entity, None));
    }

    // `Changed` does not see a component that was removed, nor what culling found outdated.
    let mut changed = warmup.take_outdated();
    changed.extend(changes.removed_layers.read());
    changed.extend(changes.became_caster.read());
    if takes_all {
        changed.extend(&changes.all);
    } else {
        changed.extend(&changes.changed);
    }

    for entity in changed {
        let Ok(item) = fingerprints.meshes.get(entity) else { continue };
        let Ok((entity_ref, visibility)) = entities.get(entity) else { continue };
        // An entity may be in the list several times, or be unchanged after all. The fingerprint tells.
        let fingerprint = fingerprints.compute(&item);
        // Bevy compiles nothing for a mesh until it is shown.
        if !visibility.get() || warmup.was_requested(entity, fingerprint) {
            continue;
        }
        // A mesh with no material of a known type has no pipeline to ask for.
        let standard_material = item.material.map(|material| material.id().untyped());
        let Some(material) = material_types.material_id(entity_ref).or(standard_material) else { continue };

        let request = WarmupRequest {
            fingerprint,
            mesh: item.mesh.id(),
            material,
            flags: item.flags(),
            layers: item.layers.cloned().unwrap_or_default(),
            archetype: entity_ref.archetype().id(),
            visible_mesh_tick: None,
        };
        warmup.record_request(entity, fingerprint);
        requests.push((entity, Some(request)));
    }
    requests
}

/// Returns the pass of each 3D camera, even one that is switched off, and of each kind of shadow map that is in use.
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
    // With no camera, no shadow map is drawn either.
    if passes.is_empty() {
        return passes;
    }

    if directional_lights.iter().any(|light| light.shadow_maps_enabled) {
        passes.push(WarmupPass { pass: ViewPass::DirectionalShadows, layers: None });
    }
    let has_local_shadows = point_lights.iter().any(|light| light.shadow_maps_enabled)
        || spot_lights.iter().any(|light| light.shadow_maps_enabled);
    if has_local_shadows {
        passes.push(WarmupPass { pass: ViewPass::LocalShadows, layers: None });
    }
    passes
}
