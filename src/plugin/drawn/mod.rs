//! What Bevy's renderer is known to draw.
//!
//! It compiles a pipeline only for what is listed, does so in the background, and may hold assets back.
//! So a wall hides nothing until its kind is known to be drawn, and one mesh of each new kind is listed,
//! hidden or not, so that the pipeline is there when a door opens. `plugin/gpu` brings the answers.

pub mod assets;
pub mod pipelines;

use bevy::prelude::*;

use super::sets::SightlineSystems;

pub(super) fn build(app: &mut App) {
    app.init_resource::<assets::GpuAssets>()
        .init_resource::<pipelines::Pipelines>()
        .add_message::<AssetEvent<Image>>()
        .add_systems(PostUpdate, assets::follow_assets.in_set(SightlineSystems::Update));
}
