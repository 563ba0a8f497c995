//! Decides what each camera and each light draws: the cameras' lists, then the lamps that light what
//! they see, then the casters that shade it.

mod audience;
mod buffer_inputs;
mod cameras;
mod candidates;
mod casters;
mod cluster_capacity;
mod clusters;
mod earlier;
mod hidden;
mod hiders;
mod lamps;
pub mod late;
mod listing;
mod lookups;
pub mod occluders;
mod occlusion;
mod posed_bounds;
mod receivers;
mod search;
pub mod settings;
pub mod shadow_lists;
mod shadows;
pub mod sight;
mod unseen;
pub mod view;
mod walls;

use bevy::prelude::*;

use super::{sets::SightlineSystems, warmup::PipelineWarmup};

pub(super) fn build(app: &mut App, keep_view_visibility: bool) {
    earlier::build(app);
    late::build(app);
    let has_renderer = |warmup: Res<PipelineWarmup>| warmup.has_gpu_renderer;
    app.insert_resource(view::CameraViews { keep_view_visibility, ..default() })
        .init_resource::<shadow_lists::ShadowCullingResults>()
        .add_systems(
            PostUpdate,
            (
                (
                    earlier::take_snapshot,
                    cameras::cull_cameras,
                    unseen::choose_queue_only_meshes.run_if(has_renderer),
                    lamps::cull_local_lights,
                )
                    .chain()
                    .in_set(SightlineSystems::CullCameras),
                shadows::cull_shadow_casters.in_set(SightlineSystems::CullShadows),
            ),
        );
}

pub(super) fn finish(app: &mut App) {
    late::finish(app);
}
