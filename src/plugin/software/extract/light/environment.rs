//! Reads a camera's skybox, its environment map, and the reflection probes that it sees.

use std::{any::TypeId, sync::Arc};

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    light::{GeneratedEnvironmentMapLight, ParallaxCorrection, Skybox, cluster::ClusterVisibilityClass},
    math::{Affine3A, FloatOrd},
    pbr::MAX_VIEW_LIGHT_PROBES,
    prelude::*,
};

use crate::{
    bevy_compat::extract::lights::AUTO_PARALLAX_HALF_EXTENT,
    plugin::software::extract::{camera::view::CameraViewDataItem, texture::images::TextureExtractor},
    raster::{BlendMode, Cubemap, EnvironmentProbe, ProbeRegion, RasterMaterial, RasterScene, Sky},
};

/// An entity with an environment map: a reflection probe, or a camera.
#[derive(QueryData)]
struct EnvironmentMapData {
    transform: &'static GlobalTransform,
    light: AnyOf<(&'static GeneratedEnvironmentMapLight, &'static EnvironmentMapLight)>,
    /// `None` for a map that lights the whole scene.
    probe: Option<&'static LightProbe>,
    parallax_correction: Option<&'static ParallaxCorrection>,
}

/// What either kind of environment map light comes to.
struct EnvironmentMaps {
    diffuse: Arc<Cubemap>,
    specular: Arc<Cubemap>,
    intensity: f32,
    rotation: Quat,
}

/// Reads skyboxes and environment maps.
#[derive(SystemParam)]
pub struct EnvironmentExtractor<'w, 's> {
    environment_maps: Query<'w, 's, EnvironmentMapData>,
}

impl EnvironmentExtractor<'_, '_> {
    /// Sets the scene's sky and its probes.
    pub fn add_to_scene(&self, scene: &mut RasterScene, view: &CameraViewDataItem, images: &mut TextureExtractor) {
        if let Some(skybox) = view.skybox {
            add_skybox(scene, skybox, images);
        }

        // As in Bevy, only the nearest probes count.
        let visible_entities = view.visible_entities.iter(TypeId::of::<ClusterVisibilityClass>());
        let mut sources: Vec<_> =
            self.environment_maps.iter_many(visible_entities).filter(|source| source.probe.is_some()).collect();
        let eye = scene.camera.origin;
        sources.sort_by_key(|source| FloatOrd(source.transform.translation_vec3a().distance_squared(eye)));
        sources.truncate(MAX_VIEW_LIGHT_PROBES);

        // The camera's own map comes last, and has no bounds even if the camera is a probe too.
        if let Ok(source) = self.environment_maps.get(view.entity) {
            sources.push(EnvironmentMapDataItem { probe: None, ..source });
        }
        scene.probes = sources.iter().filter_map(|source| source.to_probe(scene, images)).collect();
    }
}

/// Does nothing until the skybox's image has loaded.
fn add_skybox(scene: &mut RasterScene, skybox: &Skybox, images: &mut TextureExtractor) {
    let Some(cubemap) = skybox.image.as_ref().and_then(|image| images.cubemap(image.id())) else { return };
    let brightness = Vec4::splat(skybox.brightness * scene.exposure);
    let material = scene.add_material(RasterMaterial::unlit(brightness, BlendMode::Opaque));
    scene.sky = Some(Sky { cubemap, cubemap_from_scene: Mat3::from_quat(skybox.rotation.inverse()), material });
}

impl EnvironmentMapDataItem<'_, '_> {
    /// Returns `None` until its maps have loaded, or if its transform has no inverse.
    fn to_probe(&self, scene: &RasterScene, images: &mut TextureExtractor) -> Option<EnvironmentProbe> {
        let EnvironmentMaps { diffuse, specular, intensity, rotation } = self.maps(images)?;

        // A map that lights the whole scene does not turn with its camera: only its own rotation applies.
        let scene_from_probe = match self.probe {
            Some(_) => scene.camera.scene_from_local(&self.transform.affine()),
            None => Affine3A::IDENTITY,
        };
        let cubemap_from_scene = (scene_from_probe * Affine3A::from_quat(rotation)).inverse();
        if !cubemap_from_scene.is_finite() {
            return None;
        }

        let parallax_half_extents = match self.parallax_correction {
            Some(ParallaxCorrection::Auto) => Some(Vec3::splat(AUTO_PARALLAX_HALF_EXTENT)),
            Some(&ParallaxCorrection::Custom(half_extents)) => Some(half_extents),
            _ => None,
        };
        let region = self.probe.map(|probe| ProbeRegion { falloff: probe.falloff, parallax_half_extents });
        Some(EnvironmentProbe { diffuse, specular, intensity: intensity * scene.exposure, cubemap_from_scene, region })
    }

    /// Returns `None` until the maps have loaded.
    fn maps(&self, images: &mut TextureExtractor) -> Option<EnvironmentMaps> {
        // Bevy filters a generated map on the GPU, into the images of an `EnvironmentMapLight` that it adds. Those have
        // no data here, so the source is filtered on the CPU.
        let (generated, prefiltered) = self.light;
        if let Some(light) = generated {
            let [diffuse, specular] = images.prefiltered_cubemaps(light.environment_map.id())?;
            return Some(EnvironmentMaps { diffuse, specular, intensity: light.intensity, rotation: light.rotation });
        }

        let light = prefiltered?;
        Some(EnvironmentMaps {
            diffuse: images.cubemap(light.diffuse_map.id())?,
            specular: images.cubemap(light.specular_map.id())?,
            intensity: light.intensity,
            rotation: light.rotation,
        })
    }
}
