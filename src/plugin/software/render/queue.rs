//! Lists the cameras that are drawn in this frame, in their order, each with its target.

use bevy::{ecs::system::SystemParam, prelude::*, window::PrimaryWindow};

use super::camera_renderer::{RenderCameraData, RenderCameraDataItem};
use crate::{
    hiz::SampleGrid,
    plugin::software::{
        output::{
            composite::{self, CompositePlan, MainTextureKey},
            targets::RenderTargetId,
        },
        scope::SoftwareScope,
    },
};

/// The limit on a target's area: 256 MB of pixels, which is twice an 8K screen.
const MAX_TARGET_PIXELS: u64 = 1 << 26;

/// A camera that is drawn in this frame.
pub struct QueuedCamera<'w, 's> {
    pub data: RenderCameraDataItem<'w, 's>,
    pub target: RenderTargetId,
    pub target_size: UVec2,
}

impl QueuedCamera<'_, '_> {
    pub fn entity(&self) -> Entity {
        self.data.view.entity
    }

    /// The camera's part of its target, in pixels.
    pub fn viewport(&self) -> URect {
        self.data.view.camera.physical_viewport_rect().unwrap_or_default()
    }

    pub fn main_texture_key(&self) -> MainTextureKey {
        MainTextureKey { is_hdr: self.data.view.is_hdr, samples: self.data.msaa.map_or(1, Msaa::samples) }
    }
}

/// All that decides which cameras are drawn, and how they share their targets.
#[derive(SystemParam)]
pub struct CameraQueue<'w, 's> {
    pub scope: Res<'w, SoftwareScope>,
    clear_color: Res<'w, ClearColor>,
    cameras: Query<'w, 's, RenderCameraData>,
    primary_window: Query<'w, 's, Entity, With<PrimaryWindow>>,
}

impl<'s> CameraQueue<'_, 's> {
    /// The cameras to draw, in the order in which they are drawn.
    pub fn sorted_cameras(&self, images: &Assets<Image>) -> Vec<QueuedCamera<'_, 's>> {
        let mut cameras: Vec<_> = self.cameras.iter().filter_map(|data| self.queue_camera(data, images)).collect();

        // Among cameras of equal order, those that draw to images come first, since windows may show the images.
        cameras.sort_by_key(|camera| {
            let draws_to_window = matches!(camera.target, RenderTargetId::Window(_));
            (camera.data.view.camera.order, draws_to_window, camera.entity().index_u32())
        });
        cameras
    }

    /// Returns `None` for a camera that is inactive, is left to Bevy's renderer, or has no usable target.
    fn queue_camera<'a>(
        &self,
        data: RenderCameraDataItem<'a, 's>,
        images: &Assets<Image>,
    ) -> Option<QueuedCamera<'a, 's>> {
        if !data.view.camera.is_active || !self.scope.draws_camera(data.view.settings, data.target) {
            return None;
        }

        let target = RenderTargetId::new(&data.target.normalize(self.primary_window.single().ok())?)?;
        let target_size = match target {
            // A camera learns of its image's new size up to a frame late, so the image is asked.
            RenderTargetId::Image(image) => images.get(image)?.size(),
            RenderTargetId::Window(_) => data.view.camera.physical_target_size()?,
        };

        let max_side = SampleGrid::MAX_SIDE;
        if target_size.max_element() > max_side || target_size.as_u64vec2().element_product() > MAX_TARGET_PIXELS {
            warn_once!(
                "The software renderer does not draw a target of {target_size}: the limits are {max_side} pixels a side and {MAX_TARGET_PIXELS} in all."
            );
            return None;
        }
        Some(QueuedCamera { data, target, target_size })
    }

    /// How the camera at `index` shares its target with the other sorted cameras.
    pub fn composite_plan(&self, cameras: &[QueuedCamera], index: usize) -> CompositePlan {
        let shares_target = |camera: &&QueuedCamera| camera.target == cameras[index].target;
        let sharers: Vec<_> = cameras
            .iter()
            .filter(shares_target)
            .map(|camera| (camera.data.view.camera, camera.main_texture_key()))
            .collect();
        let index_among_sharers = cameras[..index].iter().filter(shares_target).count();
        // All of the target's cameras are planned, since a later one may keep this one from drawing directly.
        composite::plan_compositing(&sharers, self.clear_color.0).swap_remove(index_among_sharers)
    }
}
