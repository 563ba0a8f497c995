//! Pipeline warm-up, and what Bevy's renderer is known to draw.
//!
//! Bevy compiles a pipeline only when a view lists a mesh that needs it, and does so in the background. A mesh that
//! was culled would be missing for some frames when a door opens, and an occluder whose pipeline is still compiling
//! would hide what shows through it. So the plugin asks Bevy for the pipelines of every mesh, listed or not, and a
//! mesh occludes only once they are ready.
//!
//! Nothing waits on an event: each frame looks again at the meshes whose assets are missing, and at the pipelines that
//! the views need.
//!
//! | File | World | Job |
//! |---|---|---|
//! | [`fingerprint`] | Main | Hashes all that decides how a mesh is drawn |
//! | [`requests`] | Main | Finds the meshes that are new or have changed, and the passes |
//! | [`groups`] | Render | Groups the meshes whose assets are on the GPU, and queues each group's pipelines |
//! | [`specialize`] | Render | Puts the pipelines' keys together as Bevy does |
//! | [`extract`] | Both | Carries requests one way and results the other |
//! | [`state`] | Main | Holds the results, and answers culling with a state or a reason from [`not_ready`] |
//! | [`shader_lighting`] | Main | Finds the groups whose shaders read no point or spot light |
//! | [`software_states`] | Main | Holds the same answers from the software renderer |
//!
//! A *pass* is a set of views that share their pipelines: one camera, or all shadow maps of one kind. A *group* is a
//! set of meshes that need the same pipelines in the same passes.

mod extract;
mod fingerprint;
mod groups;
mod not_ready;
mod requests;
mod shader_lighting;
pub mod software_states;
mod specialize;
mod state;

use bevy::{
    asset::AssetEventSystems,
    prelude::*,
    render::{Render, RenderApp, RenderStartup, RenderSystems},
};
pub use fingerprint::{MeshFingerprint, MeshFingerprints};
pub use not_ready::NotReadyReason;
pub use state::{PipelineWarmup, ViewPass};

use super::common::{no_gpu::NoGpu, sets::SightlineSystems};

pub(super) fn build(app: &mut App) {
    app.init_resource::<PipelineWarmup>();
}

/// Adds the render world's part, if Bevy's renderer is there and draws.
pub(super) fn finish(app: &mut App) {
    if app.world().contains_resource::<NoGpu>() {
        return;
    }
    let Some(render_app) = app.get_sub_app_mut(RenderApp) else { return };

    render_app
        .add_systems(RenderStartup, groups::reset_groups)
        .add_systems(ExtractSchedule, extract::sync_with_main_world)
        .add_systems(Render, groups::warm_up_pipelines.in_set(RenderSystems::Specialize));
    app.world_mut().resource_mut::<PipelineWarmup>().has_gpu_renderer = true;
    let find_unlit_groups = shader_lighting::find_unlit_groups.after(AssetEventSystems);
    app.add_systems(PostUpdate, find_unlit_groups.in_set(SightlineSystems::Update));
}
