//! What culling keeps of each camera, for the later stages, the debug panel and the software renderer.

use bevy::{
    camera::{primitives::Frustum, visibility::RenderLayers},
    ecs::entity::EntityHashMap,
    math::{Affine3A, primitives::ViewFrustum},
    prelude::*,
};

use super::{occlusion::CameraOcclusion, settings::CullingSettings};
use crate::{
    geometry::{Bounds, ConvexVolume, Overlap},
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
        // The third row gives a point's z in view space. The view looks down -z, so the depth is its negation.
        -Mat4::from(self.world_from_view.inverse()).row(2)
    }
}

/// One camera's culling, as of the latest frame.
pub struct CameraView {
    pub entity: Entity,
    pub pose: CameraPose,
    /// The frustum without its far plane, which Bevy does not cull by.
    pub frustum_volume: ConvexVolume,
    pub layers: RenderLayers,
    pub invert_culling: bool,
    pub is_3d: bool,
    /// The pose is one of [`CameraViews::frozen_poses`].
    pub is_frozen: bool,
    /// The camera's pass in Bevy's renderer. `None` if the software renderer draws it.
    pub pass: Option<ViewPass>,
    pub has_deferred_prepass: bool,
    /// Some effect may read the depth buffer, which blended occluders do not write.
    pub reads_depth: bool,
    /// The camera has more than one step of `ScreenSpaceTransmission`.
    pub has_multi_step_transmission: bool,
    /// The stages that apply in this frame, which may be fewer than the camera asks for.
    pub settings: CullingSettings,
    /// The samples that the renderer takes. Without them there is no occlusion buffer.
    pub sample_grid: Option<SampleGrid>,
    /// How far from where a GPU draws them positions near the camera may be.
    pub position_error: f32,
    pub occlusion: CameraOcclusion,
    /// Boxes of blended meshes that may show in front of blended occluders that they are behind.
    pub missorted_blended_bounds: Vec<Bounds>,
    /// The meshes that the camera does not see, and that Bevy's renderer must queue all the same. Sorted.
    pub queue_only_meshes: Vec<Entity>,
    /// `None` if the camera keeps every light and caster, or there is none to cull.
    pub receivers: Option<VisibleReceivers>,
    /// The local lights in the frustum that light nothing that the camera sees. Sorted.
    pub culled_lights: Vec<Entity>,
}

impl CameraView {
    /// What decides which meshes occlude for this camera.
    pub fn viewer(&self) -> OccluderView<'_> {
        self.viewer_with_layers(&self.layers)
    }

    /// Like [`Self::viewer`], but it borrows a copy of the layers, which leaves the view free to change.
    pub(super) fn viewer_with_layers<'a>(&self, layers: &'a RenderLayers) -> OccluderView<'a> {
        OccluderView {
            entity: self.entity,
            position: self.pose.world_from_view.translation,
            layers,
            invert_culling: self.invert_culling,
            pass: self.pass,
            draws_deferred: self.has_deferred_prepass,
            reads_depth: self.reads_depth,
        }
    }

    /// Whether some of a box in world space may be inside the frustum.
    #[inline]
    pub(super) fn frustum_touches(&self, bounds: &Bounds) -> bool {
        self.frustum_volume.overlap(bounds) != Overlap::Outside
    }
}

/// Where a camera sees light and shadow.
pub struct VisibleReceivers {
    /// All of the frustum that is in front of the occluders.
    pub visible_volume: VisibleVolume,
    /// Boxes of meshes that show through occluders.
    pub never_occluded_bounds: Vec<Bounds>,
    /// Boxes of visible meshes that may ignore shadows.
    pub unshadowed_bounds: Vec<Bounds>,
    pub has_volumetric_fog: bool,
}

/// On a camera whose renderer does not take the samples that its components ask for. `None` turns occlusion off.
#[derive(Component, Clone, Copy, PartialEq)]
pub struct SampleGridOverride(pub Option<SampleGrid>);

/// The view of each active camera, and the state that they share.
#[derive(Resource, Default)]
pub struct CameraViews {
    pub cameras: EntityHashMap<CameraView>,
    /// A copy of [`SightlinePlugin::keep_view_visibility`](crate::SightlinePlugin::keep_view_visibility).
    pub keep_view_visibility: bool,
    /// In this frame, meshes are marked visible as stock Bevy marks them, whether they are listed or not.
    pub marks_occluded_visible: bool,
    /// This frame's lists have been checked against later changes.
    pub late_changes_checked: bool,
    /// The sizes that an upscaler had the cameras' main passes drawn at, in the latest frame that was drawn.
    pub resolution_overrides: EntityHashMap<UVec2>,
    /// Cameras that cull from somewhere other than where they are, for debugging.
    pub frozen_poses: EntityHashMap<CameraPose>,
}

/// Which of a frustum's planes bound a volume, besides the four sides.
#[derive(Clone, Copy)]
pub(super) struct DepthPlanes {
    pub near: bool,
    pub far: bool,
}

/// The volume within the sides of a frustum and its chosen depth planes.
pub(super) fn frustum_volume(frustum: &Frustum, depth_planes: DepthPlanes) -> ConvexVolume {
    let is_used = |&index: &usize| match index {
        ViewFrustum::NEAR_PLANE_IDX => depth_planes.near,
        ViewFrustum::FAR_PLANE_IDX => depth_planes.far,
        _ => true,
    };
    let indices = (0..frustum.half_spaces.len()).filter(is_used);
    ConvexVolume::new(indices.map(|index| frustum.half_spaces[index].normal_d()))
}
