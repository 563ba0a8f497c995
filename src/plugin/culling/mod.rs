//! Decides what each camera and each light draws: the cameras' lists, then the lamps that light what
//! they see, then the casters that shade it.

mod camera;
pub mod late;
mod lights;
mod occluder_rays;
pub mod occluders;
mod occlusion;
pub mod settings;
mod shadow_sampling;
pub mod shadows;
pub mod sight;
pub mod view;
mod view_filter;
mod visibility_snapshot;

use bevy::prelude::*;

use super::{common::sets::SightlineSystems, warmup::PipelineWarmup};

pub(super) fn build(app: &mut App, keep_view_visibility: bool) {
    visibility_snapshot::build(app);
    late::schedule::build(app);
    let has_renderer = |warmup: Res<PipelineWarmup>| warmup.has_gpu_renderer;
    app.insert_resource(view::CameraViews { keep_view_visibility, ..default() })
        .init_resource::<shadows::lists::ShadowCullingResults>()
        .add_systems(
            PostUpdate,
            (
                (
                    visibility_snapshot::take_snapshot,
                    camera::cull::cull_cameras,
                    camera::queue_only::choose_queue_only_meshes.run_if(has_renderer),
                    lights::cull::cull_local_lights,
                )
                    .chain()
                    .in_set(SightlineSystems::CullCameras),
                shadows::cull::cull_shadow_casters.in_set(SightlineSystems::CullShadows),
            ),
        );
}

pub(super) fn finish(app: &mut App) {
    late::schedule::finish(app);
}
