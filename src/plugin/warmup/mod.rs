//! Pipeline warm-up, and what Bevy's renderer is known to draw.
//!
//! Bevy compiles a pipeline only when a view lists a mesh that needs it, and does so in the background. A mesh that
//! was culled would be missing for some frames when a door opens, and an occluder whose pipeline is still compiling
//! would hide what shows through it. So the plugin asks Bevy for the pipelines of every mesh, listed or not, and a
//! mesh occludes only once they are ready.
//!
//! The main world makes [`requests`], the render world sorts them into [`groups`] and queues their pipelines, and
//! [`extract`] brings the results back to [`Warmup`]. Nothing waits on an event: each frame looks again at the meshes
//! whose assets are missing, and at the pipelines that the views need now.

mod extract;
mod fingerprint;
mod groups;
mod not_ready;
mod requests;
pub mod software_states;
mod specialize;
mod state;

use bevy::{
    prelude::*,
    render::{Render, RenderApp, RenderStartup, RenderSystems},
};
pub use fingerprint::{MeshFingerprint, MeshFingerprints};
pub use not_ready::NotReadyReason;
pub use state::{PipelineWarmup, ViewPass};

use super::common::no_gpu::NoGpu;

pub(super) fn build(app: &mut App) {
    app.init_resource::<PipelineWarmup>();
}

pub(super) fn finish(app: &mut App) {
    if !app.world().contains_resource::<NoGpu>()
        && let Some(render_app) = app.get_sub_app_mut(RenderApp)
    {
        render_app
            .add_systems(RenderStartup, |mut commands: Commands| {
                commands.insert_resource(groups::PipelineGroups::default())
            })
            .add_systems(ExtractSchedule, extract::sync_with_main_world)
            .add_systems(Render, groups::warm_up_pipelines.in_set(RenderSystems::Specialize));
        app.world_mut().resource_mut::<PipelineWarmup>().has_gpu_renderer = true;
    }
}
