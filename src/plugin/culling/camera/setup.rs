//! Reads a camera's components into the [`CameraView`] that it is culled with.

use bevy::{
    camera::{
        MainPassResolutionOverride,
        primitives::Frustum,
        visibility::{NoCpuCulling, RenderLayers, VisibleEntities},
    },
    core_pipeline::prepass::{DeferredPrepass, DepthPrepass, MotionVectorPrepass},
    ecs::{archetype::Archetype, component::Components, query::QueryData, system::SystemParam},
    light::VolumetricFog,
    pbr::ScreenSpaceTransmission,
    prelude::*,
    render::{camera::TemporalJitter, render_resource::TextureUsages},
};

use crate::{
    bevy_compat::culling::depth_of_field::DepthOfFieldLookup,
    hiz::SampleGrid,
    plugin::{
        culling::{
            occluders::Occluders,
            settings::CullingSettings,
            view::{CameraPose, CameraView, CameraViews, DepthPlanes, SampleGridOverride, frustum_volume},
            visibility_snapshot::VisibilitySnapshot,
        },
        index::EntityIndex,
        warmup::ViewPass,
    },
};

/// The jitter is chosen after culling, in the render world. This many samples a pixel find the narrow openings that it
/// could look through.
const MIN_JITTERED_SAMPLES: u32 = 4;

/// The components of a camera that culling depends on.
#[derive(QueryData)]
pub struct CullingCameraData {
    entity: Entity,
    camera: &'static Camera,
    frustum: &'static Frustum,
    transform: &'static GlobalTransform,
    layers: Option<&'static RenderLayers>,
    settings: Option<&'static CullingSettings>,
    msaa: Option<&'static Msaa>,
    /// Only a camera that the software renderer draws has this.
    sample_grid_override: Option<&'static SampleGridOverride>,
    resolution_override: Option<&'static MainPassResolutionOverride>,
    transmission: Option<&'static ScreenSpaceTransmission>,
    archetype: &'static Archetype,
    camera_3d: Option<&'static Camera3d>,
    has_depth_prepass: Has<DepthPrepass>,
    has_volumetric_fog: Has<VolumetricFog>,
    has_motion_vectors: Has<MotionVectorPrepass>,
    has_deferred_prepass: Has<DeferredPrepass>,
    is_jittered: Has<TemporalJitter>,
    no_cpu_culling: Has<NoCpuCulling>,
}

impl CullingCameraDataItem<'_, '_> {
    fn pose(&self) -> CameraPose {
        CameraPose {
            world_from_view: self.transform.affine(),
            clip_from_view: self.camera.clip_from_view(),
            frustum: *self.frustum,
        }
    }

    /// Whether some effect, such as depth of field, reads the depth of what is behind blended meshes.
    fn reads_depth(&self, depth_of_field: DepthOfFieldLookup) -> bool {
        // A shader can read the depth texture only if it may be bound, or if a prepass makes a copy.
        let usages = self.camera_3d.map_or(TextureUsages::empty(), |camera| camera.depth_texture_usages.into());
        usages.contains(TextureUsages::TEXTURE_BINDING)
            || self.has_depth_prepass
            || self.has_motion_vectors
            || self.has_volumetric_fog
            || depth_of_field.may_be_in(self.archetype)
    }

    /// The samples that the camera's renderer takes. `upscaler_size` is the resolution that the render world last gave
    /// it.
    fn sample_grid(&self, upscaler_size: Option<UVec2>) -> Option<SampleGrid> {
        if let Some(&SampleGridOverride(grid)) = self.sample_grid_override {
            return grid;
        }
        let min_samples = if self.is_jittered { MIN_JITTERED_SAMPLES } else { 1 };
        let sample_count = self.msaa.map_or(1, Msaa::samples).max(min_samples);

        // An override in the main world is of this frame, so it wins over what the render world last reported.
        let override_size = self.resolution_override.map(|size| size.0).or(upscaler_size);
        let size = override_size.or(self.camera.physical_viewport_size())?;
        Some(SampleGrid { size, sample_count })
    }
}

/// The cameras to cull, and what it takes to set up their views.
#[derive(SystemParam)]
pub struct CameraSetup<'w, 's> {
    cameras: Query<'w, 's, CullingCameraData, With<VisibleEntities>>,
    index: Res<'w, EntityIndex>,
    pub snapshot: Res<'w, VisibilitySnapshot>,
    registry: Res<'w, AppTypeRegistry>,
    components: &'w Components,
}

impl CameraSetup<'_, '_> {
    pub fn active_cameras(&self) -> impl Iterator<Item = CullingCameraDataItem<'_, '_>> {
        self.cameras.iter().filter(|item| item.camera.is_active)
    }

    pub fn is_active(&self, camera: Entity) -> bool {
        self.cameras.get(camera).is_ok_and(|item| item.camera.is_active)
    }

    pub fn any_needs_motion_vectors(&self) -> bool {
        self.active_cameras().any(|item| item.has_motion_vectors)
    }

    /// Looks for Bevy's `DepthOfField`, once for all cameras.
    pub fn depth_of_field(&self) -> DepthOfFieldLookup {
        DepthOfFieldLookup::new(&self.registry.read(), self.components)
    }

    /// Makes a camera's view for this frame. Its last view is taken out of `views`, and hands on its occlusion buffer.
    pub fn start_view(
        &self,
        item: &CullingCameraDataItem,
        depth_of_field: DepthOfFieldLookup,
        views: &mut CameraViews,
        occluders: &Occluders,
    ) -> CameraView {
        let entity = item.entity;
        let frozen_pose = views.frozen_poses.get(&entity).copied();
        let pose = frozen_pose.unwrap_or_else(|| item.pose());
        let is_drawn_by_bevy = item.sample_grid_override.is_none();

        // Clearing turns occlusion off, but keeps the buffer's contents in case they still hold.
        let mut occlusion = views.cameras.remove(&entity).map(|previous| previous.occlusion).unwrap_or_default();
        occlusion.clear();

        CameraView {
            entity,
            pose,
            frustum_volume: frustum_volume(&pose.frustum, DepthPlanes { near: true, far: false }),
            layers: self.snapshot.layers(entity, item.layers).unwrap_or_default().clone(),
            invert_culling: item.camera.invert_culling,
            is_3d: item.camera_3d.is_some(),
            is_frozen: frozen_pose.is_some(),
            pass: is_drawn_by_bevy.then_some(ViewPass::Camera(entity)),
            has_deferred_prepass: item.has_deferred_prepass,
            reads_depth: is_drawn_by_bevy && item.reads_depth(depth_of_field),
            has_multi_step_transmission: item.transmission.is_some_and(|transmission| transmission.steps > 1),
            settings: self.effective_settings(item),
            sample_grid: item.sample_grid(views.resolution_overrides.get(&entity).copied()),
            position_error: occluders.position_error_near(pose.world_from_view.translation),
            occlusion,
            missorted_blended_bounds: Vec::new(),
            queue_only_meshes: Vec::new(),
            receivers: None,
            culled_lights: Vec::new(),
        }
    }

    /// The stages that a camera asks for, less those that cannot apply in this frame.
    fn effective_settings(&self, item: &CullingCameraDataItem) -> CullingSettings {
        let asked = item.settings.copied().unwrap_or_default();
        let culls = !item.no_cpu_culling;
        // What is occluded from here says nothing of a camera that will be elsewhere when it is drawn.
        let moves_late = self.index.moves_after_culling(item.entity);
        let uses_occlusion = asked.occlusion && culls && !moves_late && !self.snapshot.is_rebuilding_lists();
        CullingSettings {
            frustum: asked.frustum && culls,
            octree: asked.octree,
            // A 2D camera has no buffer. It keeps `shadows`, so that it does not stop others from culling the lights
            // that it lists.
            occlusion: uses_occlusion && item.camera_3d.is_some(),
            shadows: uses_occlusion && asked.shadows,
        }
    }
}
