//! The plugin's part in Bevy's render world.
//!
//! | File | Job |
//! |---|---|
//! | [`culled_lights`] | Gives a culled light the lists of casters that Bevy would have made |
//! | [`executor`] | Runs `Core3d` on one thread for a shadow view |
//! | [`lavapipe`] | Patches a shader of Bevy's that this driver runs wrongly |
//! | [`queue_only`] | Has Bevy queue the meshes that a camera does not see, where their order or their pipelines need it |
//! | [`resolution_overrides`] | Tells the main world at what size an upscaler has each camera drawn |
//! | [`shadow_maps`] | Keeps the shadow maps that have not changed, and skips those that nothing reads |
//!
//! # State that follows visibility
//!
//! Bevy 0.19 keeps state that follows what was visible, and so the lists that culling edits. This is all of it that can
//! reach an image or a cost, with what the plugin does. The parity tests are in `tests/all/gpu_parity`, in
//! `retained_state.rs` and `warmup.rs`.
//!
//! | State | Where in Bevy | What the plugin does |
//! |---|---|---|
//! | Pipelines are compiled when a mesh is first listed | `specialize_material_meshes`, `specialize_shadows` | [`warmup`](super::warmup) asks for them |
//! | A mesh that is listed before it is uploaded is not tried again | `specialize_material_meshes` | It does not occlude, and nothing is listed early |
//! | A sorted mesh's centre is fixed when it is queued, and ties go by the order of queueing | `queue_material_meshes`, `SortedRenderPhase` | [`queue_only`] keeps it queued |
//! | Refracting meshes are shared among the steps by their count | `main_transmissive_pass_3d` | None is culled if there are several steps |
//! | Bins are drawn in the order in which they were filled | `BinnedRenderPhase` | Nothing: it decides only ties of depth |
//! | Last frame's transform, skin and morph weights are kept only for visible meshes | `extract_meshes_for_gpu_building`, `SkinUniforms` | With motion vectors, `ViewVisibility` is stock Bevy's |
//! | A material keeps the texture that it was prepared with | `prepare_erased_assets` | `assets/replaced_textures.rs` stops it from occluding |
//! | A lightmap gets its slot when its mesh is first visible | `extract_lightmaps` | Nothing: it is ready in that frame |
//! | The clusters' depth follows the farthest light of an earlier frame | `assign_objects_to_clusters` | `culling/lights/clusters.rs` puts it back |
//! | The clusters' buffers grow after an overflow, or drop what does not fit | `cluster/gpu.rs`, `ViewClusterBindings` | `culling/lights/cluster_capacity.rs` culls no light while they may |
//! | The first lights in a sorted list get the shadow maps | `prepare_lights` | No light is culled if there are too few maps |
//! | The shadow arrays are sized by the number of visible lights | `prepare_lights` | [`shadow_maps`] has arrays of its own |
//! | A light's frusta are updated only while it is visible | `update_point_light_frusta` | `culling/shadow_sampling.rs` makes its own |
//! | A `NoCpuCulling` mesh joins a light's lists only when it is first extracted | `collect_gpu_culled_meshes` | [`culled_lights`] makes the lists |
//! | A hidden light's shadow views go on running | `prepare_lights` | [`shadow_maps`] drops them |
//! | `OcclusionCulling` tests meshes in batches, by their places in the list | `mesh_preprocess.wgsl` | [`lavapipe`] mends the one driver on which that shows |

mod culled_lights;
mod executor;
mod lavapipe;
mod queue_only;
mod resolution_overrides;
pub mod shadow_maps;

use bevy::{prelude::*, render::RenderApp};

use super::common::no_gpu::NoGpu;

/// Adds the systems, if Bevy's renderer is there and draws.
pub(super) fn build(app: &mut App) {
    shadow_maps::build(app);
}

pub(super) fn finish(app: &mut App) {
    if app.world().contains_resource::<NoGpu>() {
        return;
    }
    let Some(render_app) = app.get_sub_app_mut(RenderApp) else { return };

    executor::build(render_app);
    queue_only::build(render_app);
    render_app.add_systems(
        ExtractSchedule,
        (culled_lights::add_caster_lists, resolution_overrides::report_resolution_overrides),
    );
    lavapipe::build(app);
    shadow_maps::finish(app);
}
