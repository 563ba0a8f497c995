//! What culling keeps of each camera, for the later stages, the panel and the software renderer.

use bevy::{
    camera::{primitives::Frustum, visibility::RenderLayers},
    ecs::entity::EntityHashMap,
    math::Affine3A,
    prelude::*,
};

use super::occlusion::Occlusion;
use crate::{geometry::ConvexVolume, hiz::SampleGrid, plugin::level::Viewer};

/// Where a camera is and what it looks at.
#[derive(Clone, Copy)]
pub struct CameraPose {
    pub world_from_view: Affine3A,
    pub clip_from_view: Mat4,
    pub frustum: Frustum,
}

/// One camera's culling, as of the latest frame.
pub struct CameraView {
    pub pose: CameraPose,
    pub volume: ConvexVolume,
    pub occlusion: Occlusion,
}

impl CameraView {
    pub fn viewer<'a>(&self, entity: Entity, camera: &Camera, layers: Option<&'a RenderLayers>) -> Viewer<'a> {
        let position = self.pose.world_from_view.translation;
        Viewer { entity, position, layers: layers.unwrap_or_default(), invert_culling: camera.invert_culling }
    }
}

/// On a camera whose renderer does not take the samples that its components ask for. `None` turns occlusion off.
#[derive(Component, Clone, Copy, PartialEq)]
pub struct RendererSamples(pub Option<SampleGrid>);

#[derive(Resource, Default)]
pub struct Views {
    pub cameras: EntityHashMap<CameraView>,
    /// Cameras that cull from somewhere other than where they are.
    pub frozen: EntityHashMap<CameraPose>,
}

/// The four sides of a frustum, and its near and far planes if asked for.
pub(super) fn volume_of(frustum: &Frustum, near: bool, far: bool) -> ConvexVolume {
    let planes = frustum.half_spaces.iter().zip([true, true, true, true, near, far]);
    ConvexVolume::new(planes.filter(|(_, used)| *used).map(|(plane, _)| plane.normal_d()))
}
