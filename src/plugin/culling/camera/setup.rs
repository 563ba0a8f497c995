//! Reads a camera's components.

use bevy::{
    camera::{
        MainPassResolutionOverride,
        primitives::Frustum,
        visibility::{NoCpuCulling, RenderLayers},
    },
    core_pipeline::prepass::{DeferredPrepass, DepthPrepass, MotionVectorPrepass},
    ecs::{archetype::Archetype, component::ComponentId, query::QueryData},
    light::VolumetricFog,
    pbr::ScreenSpaceTransmission,
    prelude::*,
    render::{camera::TemporalJitter, render_resource::TextureUsages},
};

use crate::{
    hiz::SampleGrid,
    plugin::{
        culling::{
            occluders::Occluders,
            settings::CullingSettings,
            view::{CameraPose, CameraView, SampleGridOverride, frustum_volume},
        },
        index::EntityIndex,
        warmup::ViewPass,
    },
};

#[derive(QueryData)]
pub struct CullingCameraData {
    pub entity: Entity,
    pub camera: &'static Camera,
    pub frustum: &'static Frustum,
    pub transform: &'static GlobalTransform,
    pub layers: Option<&'static RenderLayers>,
    pub settings: Option<&'static CullingSettings>,
    pub msaa: Option<&'static Msaa>,
    pub renderer_samples: Option<&'static SampleGridOverride>,
    pub resolution_override: Option<&'static MainPassResolutionOverride>,
    pub transmission: Option<&'static ScreenSpaceTransmission>,
    pub archetype: &'static Archetype,
    pub is_3d: Has<Camera3d>,
    pub camera_3d: Option<&'static Camera3d>,
    pub has_depth_prepass: Has<DepthPrepass>,
    pub has_volumetric_fog: Has<VolumetricFog>,
    pub has_motion_vectors: Has<MotionVectorPrepass>,
    pub has_deferred_prepass: Has<DeferredPrepass>,
    pub is_jittered: Has<TemporalJitter>,
    pub no_cpu_culling: Has<NoCpuCulling>,
}

impl CullingCameraDataItem<'_, '_> {
    pub fn view(
        &self,
        frozen: Option<&CameraPose>,
        upscaled: Option<&UVec2>,
        index: &EntityIndex,
        occluders: &Occluders,
    ) -> CameraView {
        let pose = frozen.copied().unwrap_or(CameraPose {
            world_from_view: self.transform.affine(),
            clip_from_view: self.camera.clip_from_view(),
            frustum: *self.frustum,
        });
        CameraView {
            entity: self.entity,
            pose,
            frustum_volume: frustum_volume(&pose.frustum, true, false),
            layers: default(),
            invert_culling: self.camera.invert_culling,
            is_3d: self.is_3d,
            pass: self.renderer_samples.is_none().then_some(ViewPass::Camera(self.entity)),
            has_deferred_prepass: self.has_deferred_prepass,
            reads_depth: false,
            has_multi_step_transmission: self.transmission.is_some_and(|transmission| transmission.steps > 1),
            is_frozen: frozen.is_some(),
            settings: self.settings(index),
            sample_grid: self.sample_grid(upscaled.copied()),
            position_error: occluders.position_error_near(pose.world_from_view.translation),
            occlusion: default(),
            missorted_blended_bounds: Vec::new(),
            queue_only_meshes: Vec::new(),
            receivers: None,
            culled_lights: Vec::new(),
        }
    }

    pub fn settings(&self, index: &EntityIndex) -> CullingSettings {
        let mut settings = self.settings.copied().unwrap_or_default();
        settings.occlusion &= !index.moves_after_culling(self.entity);
        let culls = !self.no_cpu_culling;
        CullingSettings {
            frustum: settings.frustum && culls,
            occlusion: settings.occlusion && culls && self.is_3d,
            shadows: settings.shadows && settings.occlusion && culls,
            ..settings
        }
    }

    /// Whether some effect, such as depth of field, reads what is behind blended meshes.
    pub fn reads_depth(&self, depth_of_field: Option<ComponentId>) -> bool {
        let usages = self.camera_3d.map_or(TextureUsages::empty(), |camera| camera.depth_texture_usages.into());
        usages.contains(TextureUsages::TEXTURE_BINDING)
            || self.has_depth_prepass
            || self.has_motion_vectors
            || self.has_volumetric_fog
            || depth_of_field.is_some_and(|id| self.archetype.contains(id))
    }

    /// `upscaled` is the resolution that the render world last gave it.
    pub fn sample_grid(&self, upscaled: Option<UVec2>) -> Option<SampleGrid> {
        if let Some(&SampleGridOverride(grid)) = self.renderer_samples {
            return grid;
        }
        // The jitter is chosen later, in the render world. Four samples find the narrow openings
        // that it could look through.
        let samples = self.msaa.map_or(1, Msaa::samples).max(if self.is_jittered { 4 } else { 1 });
        let pixels =
            self.resolution_override.map(|size| size.0).or(upscaled).or(self.camera.physical_viewport_size())?;
        Some(SampleGrid { size: pixels, sample_count: samples })
    }
}
