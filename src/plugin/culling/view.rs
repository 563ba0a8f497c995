//! What culling keeps of each camera, for the later stages, the panel and the software renderer.

use bevy::{
    camera::{primitives::Frustum, visibility::RenderLayers},
    ecs::entity::EntityHashMap,
    math::Affine3A,
    prelude::*,
};

use super::{occlusion::CameraOcclusion, settings::CullingSettings};
use crate::{
    geometry::{Bounds, ConvexVolume},
    hiz::SampleGrid,
    plugin::{level::OccluderView, warmup::ViewPass},
    shadow_culling::VisibleVolume,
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
    pub frustum_volume: ConvexVolume,
    pub layers: RenderLayers,
    pub invert_culling: bool,
    pub is_3d: bool,
    pub is_frozen: bool,
    /// `None` if the software renderer draws it.
    pub pass: Option<ViewPass>,
    pub has_deferred_prepass: bool,
    pub reads_depth: bool,
    /// It has more than one step of `ScreenSpaceTransmission`.
    pub has_multi_step_transmission: bool,
    /// The stages that apply to it.
    pub settings: CullingSettings,
    pub sample_grid: Option<SampleGrid>,
    /// How far off positions near it may be.
    pub position_error: f32,
    pub occlusion: CameraOcclusion,
    /// Boxes of blended meshes that may show in front of blended walls that they are behind.
    pub missorted_blended_bounds: Vec<Bounds>,
    /// The meshes that it does not see, and that Bevy's renderer must queue all the same. Sorted.
    pub queue_only_meshes: Vec<Entity>,
    /// `None` if it keeps every lamp and caster, or there is none to cull.
    pub receivers: Option<VisibleReceivers>,
    /// The lamps in its frustum that light nothing that it sees, sorted.
    pub culled_lights: Vec<Entity>,
}

impl CameraView {
    pub fn viewer(&self) -> OccluderView<'_> {
        self.viewer_with_layers(&self.layers)
    }

    /// The same with a copy of its layers, which leaves it free to change.
    pub(super) fn viewer_with_layers<'a>(&self, layers: &'a RenderLayers) -> OccluderView<'a> {
        let position = self.pose.world_from_view.translation;
        let Self { entity, invert_culling, pass, has_deferred_prepass: draws_deferred, reads_depth, .. } = *self;
        OccluderView { entity, position, layers, invert_culling, pass, draws_deferred, reads_depth }
    }
}

/// Where a camera sees light and shadow.
pub struct VisibleReceivers {
    pub visible_volume: VisibleVolume,
    /// Boxes of meshes that show through walls.
    pub never_occluded_bounds: Vec<Bounds>,
    /// Boxes of seen meshes that may ignore shadows.
    pub unshadowed_bounds: Vec<Bounds>,
    pub has_volumetric_fog: bool,
}

/// On a camera whose renderer does not take the samples that its components ask for. `None` turns occlusion off.
#[derive(Component, Clone, Copy, PartialEq)]
pub struct SampleGridOverride(pub Option<SampleGrid>);

#[derive(Resource, Default)]
pub struct CameraViews {
    pub cameras: EntityHashMap<CameraView>,
    /// The plugin's setting.
    pub keep_view_visibility: bool,
    /// In this frame, meshes are marked visible as stock Bevy marks them, whether they are listed or not.
    pub marks_occluded_visible: bool,
    /// This frame's lists have been checked against later changes.
    pub late_changes_checked: bool,
    /// The sizes that an upscaler had the cameras' main passes drawn at, in the latest frame that was drawn.
    pub resolution_overrides: EntityHashMap<UVec2>,
    /// Cameras that cull from somewhere other than where they are.
    pub frozen_poses: EntityHashMap<CameraPose>,
}

/// The four sides of a frustum, and its near and far planes if asked for.
pub(super) fn frustum_volume(frustum: &Frustum, near: bool, far: bool) -> ConvexVolume {
    let planes = frustum.half_spaces.iter().zip([true, true, true, true, near, far]);
    ConvexVolume::new(planes.filter(|(_, used)| *used).map(|(plane, _)| plane.normal_d()))
}
