//! Decides what each camera and each light draws, in place of Bevy's visibility checks.
//!
//! # A frame
//!
//! The first five steps run in `PostUpdate`, once the levels and the octrees are up to date.
//!
//! 1. [`visibility_snapshot`] notes the render layers, in case the lists have to be made again.
//! 2. [`camera::cull`] draws each camera's [`occlusion`] buffer, tests the octrees against it and the frustum, and
//!    fills `VisibleEntities`.
//! 3. [`camera::queue_only`] chooses the culled meshes that Bevy's renderer must queue all the same.
//! 4. [`lights::cull`] finds where each camera sees light and shadow, and culls the local lights that reach none of it.
//! 5. [`shadows::cull`] lists the casters that each shadow map needs.
//! 6. After `Last`, [`late`] looks for changes that those results depended on. If there is one, it makes the lists
//!    again with no occlusion.
//!
//! # What the steps share
//!
//! | File | Job |
//! |---|---|
//! | [`view`] | Each camera's state and results |
//! | [`view_filter`] | Bevy's tests of visibility, render layers and visibility ranges |
//! | [`occluders`] | The trees that may occlude |
//! | [`occluder_rays`] | Rays cast at those trees, for lights and casters |
//! | [`shadow_sampling`] | How far from a receiver a shadow map may be read |
//! | [`test_throttle`] | Skips a costly test while it culls little |
//! | [`settings`], [`sight`] | The public switches and queries |
//!
//! # Terms
//!
//! - *Stock Bevy* is the same app without this plugin. Culling must leave its images unchanged.
//! - A view *lists* an entity that is in its `VisibleEntities`, or in a light's list of casters. An entity is *marked*
//!   when its `ViewVisibility` is set.
//! - A *local light* is a point or spot light.
//! - A *dynamic occluder* is a mesh with a BSP tree of its own, which can move without a level being built again.
//! - A level's *structure* is the tree of its large polygons, and its *detail* that of its small, dense ones.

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
mod test_throttle;
pub mod view;
mod view_filter;
mod visibility_snapshot;

use bevy::prelude::*;
pub use lights::local_light::ShadowMapsForVisibleLights;

use super::{common::sets::SightlineSystems, warmup::PipelineWarmup};

pub(super) fn build(app: &mut App, keep_view_visibility: bool) {
    visibility_snapshot::build(app);
    late::schedule::build(app);

    let has_gpu_renderer = |warmup: Res<PipelineWarmup>| warmup.has_gpu_renderer;
    let camera_systems = (
        visibility_snapshot::take_snapshot,
        camera::cull::cull_cameras,
        camera::queue_only::choose_queue_only_meshes.run_if(has_gpu_renderer),
        lights::cull::cull_local_lights,
    );
    let systems = (
        camera_systems.chain().in_set(SightlineSystems::CullCameras),
        shadows::cull::cull_shadow_casters.in_set(SightlineSystems::CullShadows),
    );
    app.insert_resource(view::CameraViews { keep_view_visibility, ..default() })
        .init_resource::<shadows::lists::ShadowCullingResults>()
        .add_systems(PostUpdate, systems);
}

pub(super) fn finish(app: &mut App) {
    late::schedule::finish(app);
}
