//! Tells the main world at what resolution an upscaler has each camera drawn. It chooses that in the render world.

use bevy::{
    camera::MainPassResolutionOverride,
    prelude::*,
    render::{MainWorld, sync_world::MainEntity},
};

use crate::plugin::culling::view::CameraViews;

pub(super) fn report_resolution_overrides(
    mut main: ResMut<MainWorld>,
    cameras: Query<(&MainEntity, &MainPassResolutionOverride)>,
) {
    let resolutions = &mut main.resource_mut::<CameraViews>().into_inner().resolution_overrides;
    resolutions.clear();
    resolutions.extend(cameras.iter().map(|(camera, size)| (camera.id(), size.0)));
}
