//! What culling keeps of each camera, for the later stages, the panel and the software renderer.

use bevy::{
    camera::{primitives::Frustum, visibility::RenderLayers},
    ecs::entity::EntityHashMap,
    math::Affine3A,
    prelude::*,
};

use super::{occlusion::Occlusion, settings::CullingSettings};
use crate::{
    geometry::{Bounds, ConvexVolume},
    hiz::SampleGrid,
    plugin::{level::Viewer, warmup::Pass},
    umbra::SeenSpace,
};

/// Where a camera is and what it looks at.
#[derive(Clone, Copy)]
pub struct CameraPose {
    pub world_from_view: Affine3A,
    pub clip_from_view: Mat4,
    pub frustum: Frustum,
}

impl CameraPose {
    /// The plane whose distances are depths along the view, as Bevy's shaders have them.
    pub fn depth_plane(&self) -> Vec4 {
        -Mat4::from(self.world_from_view.inverse()).row(2)
    }
}

/// One camera's culling, as of the latest frame.
pub struct CameraView {
    pub entity: Entity,
    pub pose: CameraPose,
    pub volume: ConvexVolume,
    pub layers: RenderLayers,
    pub invert_culling: bool,
    pub is_3d: bool,
    pub is_frozen: bool,
    /// `None` if the software renderer draws it.
    pub pass: Option<Pass>,
    pub draws_deferred: bool,
    pub reads_depth: bool,
    /// It has more than one step of `ScreenSpaceTransmission`.
    pub refracts_in_steps: bool,
    /// The stages that apply to it.
    pub settings: CullingSettings,
    pub grid: Option<SampleGrid>,
    /// How far off positions near it may be.
    pub rounding: f32,
    pub occlusion: Occlusion,
    /// Boxes of blended meshes that may show in front of blended walls that they are behind.
    pub drawn_over: Vec<Bounds>,
    /// The meshes that it does not see, and that Bevy's renderer must queue all the same. Sorted.
    pub unseen: Vec<Entity>,
    /// `None` if it keeps every lamp and caster, or there is none to cull.
    pub survey: Option<Survey>,
    /// The lamps in its frustum that light nothing that it sees, sorted.
    pub culled_lamps: Vec<Entity>,
}

impl CameraView {
    pub fn viewer(&self) -> Viewer<'_> {
        self.viewer_with(&self.layers)
    }

    /// The same with a copy of its layers, which leaves it free to change.
    pub(super) fn viewer_with<'a>(&self, layers: &'a RenderLayers) -> Viewer<'a> {
        let position = self.pose.world_from_view.translation;
        let Self { entity, invert_culling, pass, draws_deferred, reads_depth, .. } = *self;
        Viewer { entity, position, layers, invert_culling, pass, draws_deferred, reads_depth }
    }
}

/// Where a camera sees light and shadow.
pub struct Survey {
    pub seen: SeenSpace,
    /// Boxes of meshes that show through walls.
    pub exposed: Vec<Bounds>,
    /// Boxes of seen meshes that may ignore shadows.
    pub unshadowed: Vec<Bounds>,
    pub has_fog: bool,
}

/// On a camera whose renderer does not take the samples that its components ask for. `None` turns occlusion off.
#[derive(Component, Clone, Copy, PartialEq)]
pub struct RendererSamples(pub Option<SampleGrid>);

#[derive(Resource, Default)]
pub struct Views {
    pub cameras: EntityHashMap<CameraView>,
    /// The plugin's setting.
    pub keep_view_visibility: bool,
    /// In this frame, meshes are marked visible as stock Bevy marks them, whether they are listed or not.
    pub marks_as_stock: bool,
    /// This frame's lists have been checked against later changes.
    pub is_revised: bool,
    /// The sizes that an upscaler had the cameras' main passes drawn at, in the latest frame that was drawn.
    pub resolutions: EntityHashMap<UVec2>,
    /// Cameras that cull from somewhere other than where they are.
    pub frozen: EntityHashMap<CameraPose>,
}

/// The four sides of a frustum, and its near and far planes if asked for.
pub(super) fn volume_of(frustum: &Frustum, near: bool, far: bool) -> ConvexVolume {
    let planes = frustum.half_spaces.iter().zip([true, true, true, true, near, far]);
    ConvexVolume::new(planes.filter(|(_, used)| *used).map(|(plane, _)| plane.normal_d()))
}
