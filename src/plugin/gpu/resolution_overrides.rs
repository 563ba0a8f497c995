//! Tells the main world at what resolution an upscaler has each camera drawn.
//!
//! An upscaler chooses that in the render world, and the occlusion buffer must have the same samples. Culling learns of
//! it one frame late.

use bevy::{
    camera::MainPassResolutionOverride,
    prelude::*,
    render::{MainWorld, sync_world::MainEntity},
};

use crate::plugin::culling::view::CameraViews;

pub(super) fn report_resolution_overrides(
    mut main_world: ResMut<MainWorld>,
    cameras: Query<(&MainEntity, &MainPassResolutionOverride)>,
) {
    let mut views = main_world.resource_mut::<CameraViews>();
    views.resolution_overrides.clear();
    for (camera, size) in &cameras {
        views.resolution_overrides.insert(camera.id(), size.0);
    }
}
