//! Decides what each camera and each light draws.

mod audience;
mod cameras;
mod candidates;
mod listing;
pub mod occlusion;
pub mod settings;
mod shadows;
pub mod sight;
pub mod view;

use bevy::prelude::*;

use super::sets::SightlineSystems;

pub(super) fn build(app: &mut App) {
    app.init_resource::<view::Views>()
        .add_systems(PostUpdate, cameras::cull_cameras.in_set(SightlineSystems::CullCameras));
    shadows::build(app);
}
