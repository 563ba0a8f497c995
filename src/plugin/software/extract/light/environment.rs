//! Reads a camera's sky, its environment map, and the reflection probes that it sees.

use std::any::TypeId;

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    light::{GeneratedEnvironmentMapLight, ParallaxCorrection, cluster::ClusterVisibilityClass},
    math::{Affine3A, FloatOrd},
    prelude::*,
};

use crate::{
    plugin::software::extract::{camera::view::CameraViewDataItem, texture::images::TextureExtractor},
    raster::{BlendMode, EnvironmentProbe, ProbeRegion, RasterMaterial, RasterScene, Sky},
};

/// As in Bevy.
const MAX_PROBES: usize = 8;

#[derive(QueryData)]
struct EnvironmentMapData {
    transform: &'static GlobalTransform,
    maps: AnyOf<(&'static GeneratedEnvironmentMapLight, &'static EnvironmentMapLight)>,
    probe: Option<&'static LightProbe>,
    parallax_correction: Option<&'static ParallaxCorrection>,
}

#[derive(SystemParam)]
pub struct EnvironmentExtractor<'w, 's> {
    environment_maps: Query<'w, 's, EnvironmentMapData>,
}

impl EnvironmentExtractor<'_, '_> {
    pub fn add_to_scene(&self, scene: &mut RasterScene, view: &CameraViewDataItem, images: &mut TextureExtractor) {
        if let Some(skybox) = view.skybox
            && let Some(cubemap) = skybox.image.as_ref().and_then(|image| images.cubemap(image.id()))
        {
            let material = scene.add_material(RasterMaterial::unlit(
                Vec4::splat(skybox.brightness * scene.exposure),
                BlendMode::Opaque,
            ));
            scene.sky = Some(Sky { cubemap, cubemap_from_scene: Mat3::from_quat(skybox.rotation.inverse()), material });
        }
        let seen = self.environment_maps.iter_many(view.visible_entities.iter(TypeId::of::<ClusterVisibilityClass>()));
        let mut sources: Vec<_> = seen.filter(|source| source.probe.is_some()).collect();
        sources
            .sort_by_key(|source| FloatOrd(source.transform.translation_vec3a().distance_squared(scene.camera.origin)));
        sources.truncate(MAX_PROBES);
        sources.extend(
            self.environment_maps.get(view.entity).map(|source| EnvironmentMapDataItem { probe: None, ..source }),
        );
        scene.probes = sources.iter().filter_map(|source| source.to_probe(scene, images)).collect();
    }
}

impl EnvironmentMapDataItem<'_, '_> {
    /// `None` until its maps have loaded.
    fn to_probe(&self, scene: &RasterScene, images: &mut TextureExtractor) -> Option<EnvironmentProbe> {
        let ([diffuse, specular], intensity, rotation) = match self.maps {
            (Some(light), _) => {
                (images.prefiltered_cubemaps(light.environment_map.id())?, light.intensity, light.rotation)
            }
            (None, light) => {
                let light = light?;
                (
                    [images.cubemap(light.diffuse_map.id())?, images.cubemap(light.specular_map.id())?],
                    light.intensity,
                    light.rotation,
                )
            }
        };
        let room = match self.parallax_correction {
            Some(ParallaxCorrection::Auto) => Some(Vec3::splat(0.5)),
            Some(&ParallaxCorrection::Custom(half_size)) => Some(half_size),
            _ => None,
        };
        let place = self.probe.map_or(Affine3A::IDENTITY, |_| scene.camera.scene_from_local(&self.transform.affine()));
        let (map_from_scene, region) = (
            (place * Affine3A::from_quat(rotation)).inverse(),
            self.probe.map(|probe| ProbeRegion { falloff: probe.falloff, parallax_half_extents: room }),
        );
        map_from_scene.is_finite().then_some(EnvironmentProbe {
            diffuse,
            specular,
            intensity: intensity * scene.exposure,
            cubemap_from_scene: map_from_scene,
            region,
        })
    }
}
