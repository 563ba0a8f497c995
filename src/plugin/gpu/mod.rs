//! The plugin's part in Bevy's render world.
//!
//! Bevy 0.19 keeps state that follows what was visible, and so the lists that culling edits. This is all of it that can
//! reach a picture or a cost, with what the plugin does. The tests are in `film_retained` and `film_warmup`.
//!
//! | State | Where in Bevy | What the plugin does |
//! |---|---|---|
//! | Pipelines are compiled when a mesh is first listed | `specialize_material_meshes`, `specialize_shadows` | `warmup` asks for them |
//! | A mesh that is listed before it is uploaded is not tried again | `specialize_material_meshes` | It does not occlude, and nothing is listed early |
//! | A sorted mesh's centre is fixed when it is queued, and ties go by the order of queueing | `queue_material_meshes`, `SortedRenderPhase` | [`unseen`] keeps it queued |
//! | Refracting meshes are shared among the steps by their count | `main_transmissive_pass_3d` | None is culled if there are several steps |
//! | Bins are drawn in the order in which they were filled | `BinnedRenderPhase` | Nothing: it decides only ties of depth |
//! | Last frame's transform, skin and morph weights are kept only for visible meshes | `extract_meshes_for_gpu_building`, `SkinUniforms` | With motion vectors, `ViewVisibility` is stock Bevy's |
//! | A material keeps the texture that it was prepared with | `prepare_erased_assets` | `replaced_textures` stops it from occluding |
//! | A lightmap gets its slot when its mesh is first visible | `extract_lightmaps` | Nothing: it is ready in that frame |
//! | The clusters' depth follows the farthest light of an earlier frame | `assign_objects_to_clusters` | `culling/clusters` puts it back |
//! | The clusters' buffers grow after an overflow, or drop what does not fit | `cluster/gpu.rs`, `ViewClusterBindings` | `culling/cluster_capacity` culls no light while they may |
//! | The first lights in a sorted list get the shadow maps, and the arrays are sized by their number | `prepare_lights` | No light is culled if there are too few maps |
//! | A light's frusta are updated only while it is visible | `update_point_light_frusta` | `culling/lookups` makes its own |
//! | A `NoCpuCulling` mesh joins a light's lists only when it is first extracted | `collect_gpu_culled_meshes` | [`culled_lights`] makes the lists |
//! | A hidden light's shadow views go on running | `prepare_lights` | [`shadow_passes`] drops them |
//! | `OcclusionCulling` tests meshes in batches, by their places in the list | `mesh_preprocess.wgsl` | [`lavapipe`] mends the one driver on which that shows |

mod culled_lights;
mod lavapipe;
mod queue_only;
mod resolution_overrides;
mod shadow_passes;

use bevy::{prelude::*, render::RenderApp};

use super::common::no_gpu::NoGpu;

pub(super) fn finish(app: &mut App) {
    if !app.world().contains_resource::<NoGpu>()
        && let Some(render_app) = app.get_sub_app_mut(RenderApp)
    {
        shadow_passes::build(render_app);
        queue_only::build(render_app);
        render_app.add_systems(
            ExtractSchedule,
            (culled_lights::add_caster_lists, resolution_overrides::report_resolution_overrides),
        );
        lavapipe::build(app);
    }
}
