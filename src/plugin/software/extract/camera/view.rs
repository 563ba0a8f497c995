//! The query by which every extractor reads a camera.

use bevy::{
    anti_alias::fxaa::Fxaa,
    camera::{
        Exposure, Hdr,
        visibility::{RenderLayers, VisibleEntities},
    },
    core_pipeline::{
        prepass::DepthPrepass,
        tonemapping::{DebandDither, Tonemapping},
    },
    ecs::query::QueryData,
    light::{ShadowFilteringMethod, Skybox},
    pbr::ScreenSpaceTransmission,
    post_process::bloom::Bloom,
    prelude::*,
    render::view::ColorGrading,
};

#[cfg(feature = "shaders")]
use crate::plugin::software::extract::custom::ViewUniformInputs;
use crate::plugin::software::settings::SoftwareCamera;

/// The components of a camera that decide how its scene looks.
#[derive(QueryData)]
pub struct CameraViewData {
    pub entity: Entity,
    pub settings: Option<&'static SoftwareCamera>,
    pub transform: &'static GlobalTransform,
    pub visible_entities: &'static VisibleEntities,
    pub layers: Option<&'static RenderLayers>,
    pub ambient: Option<&'static AmbientLight>,
    pub exposure: Option<&'static Exposure>,
    pub tonemapping: Option<&'static Tonemapping>,
    pub dither: Option<&'static DebandDither>,
    pub grading: Option<&'static ColorGrading>,
    pub bloom: Option<&'static Bloom>,
    pub fxaa: Option<&'static Fxaa>,
    pub skybox: Option<&'static Skybox>,
    pub transmission: Option<&'static ScreenSpaceTransmission>,
    pub fog: Option<&'static DistanceFog>,
    pub camera: &'static Camera,
    pub is_hdr: Has<Hdr>,
    pub has_depth_prepass: Has<DepthPrepass>,
    pub shadow_filter: Option<&'static ShadowFilteringMethod>,
}

impl CameraViewDataItem<'_, '_> {
    /// The most threads that may work on this camera.
    pub fn max_threads(&self) -> usize {
        self.settings.map_or(usize::MAX, |settings| settings.max_threads)
    }

    /// What the `view` uniform of custom shaders is made from.
    #[cfg(feature = "shaders")]
    pub fn view_uniforms(&self) -> ViewUniformInputs {
        ViewUniformInputs {
            clip_from_view: self.camera.clip_from_view(),
            world_from_view: self.transform.to_matrix(),
            color_grading: self.grading.cloned().unwrap_or_default(),
            is_hdr: self.is_hdr,
            has_fog: self.fog.is_some(),
            has_depth_prepass: self.has_depth_prepass,
        }
    }

    /// Whether an entity with these render layers, or with none, is on a layer of the camera's.
    pub fn intersects_layers(&self, layers: Option<&RenderLayers>) -> bool {
        self.layers.unwrap_or_default().intersects(layers.unwrap_or_default())
    }
}
