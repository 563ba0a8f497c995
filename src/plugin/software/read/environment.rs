//! Reads a camera's sky, its environment map, and the reflection probes that it sees.

use std::any::TypeId;

use bevy::{
    ecs::{query::QueryData, system::SystemParam},
    light::{GeneratedEnvironmentMapLight, ParallaxCorrection, cluster::ClusterVisibilityClass},
    math::{Affine3A, FloatOrd},
    prelude::*,
};

use super::{images::Images, viewpoint::ViewpointItem};
use crate::raster::{Alpha, Material, Probe, Region, Scene, Sky};

/// As in Bevy.
const MAX_PROBES: usize = 8;

#[derive(QueryData)]
struct Source {
    transform: &'static GlobalTransform,
    maps: AnyOf<(&'static GeneratedEnvironmentMapLight, &'static EnvironmentMapLight)>,
    probe: Option<&'static LightProbe>,
    correction: Option<&'static ParallaxCorrection>,
}

#[derive(SystemParam)]
pub struct Environment<'w, 's> {
    sources: Query<'w, 's, Source>,
}

impl Environment<'_, '_> {
    pub fn add_to(&self, scene: &mut Scene, view: &ViewpointItem, images: &mut Images) {
        if let Some(skybox) = view.skybox
            && let Some(cubemap) = skybox.image.as_ref().and_then(|image| images.cubemap(image.id()))
        {
            let material =
                scene.add_material(Material::flat(Vec4::splat(skybox.brightness * scene.exposure), Alpha::Opaque));
            scene.sky = Some(Sky { cubemap, map_from_scene: Mat3::from_quat(skybox.rotation.inverse()), material });
        }
        let seen = self.sources.iter_many(view.visible.iter(TypeId::of::<ClusterVisibilityClass>()));
        let mut sources: Vec<_> = seen.filter(|source| source.probe.is_some()).collect();
        sources
            .sort_by_key(|source| FloatOrd(source.transform.translation_vec3a().distance_squared(scene.camera.origin)));
        sources.truncate(MAX_PROBES);
        sources.extend(self.sources.get(view.entity).map(|source| SourceItem { probe: None, ..source }));
        scene.probes = sources.iter().filter_map(|source| source.read(scene, images)).collect();
    }
}

impl SourceItem<'_, '_> {
    /// `None` until its maps have loaded.
    fn read(&self, scene: &Scene, images: &mut Images) -> Option<Probe> {
        let ([diffuse, specular], intensity, rotation) = match self.maps {
            (Some(light), _) => (images.prefiltered(light.environment_map.id())?, light.intensity, light.rotation),
            (None, light) => {
                let light = light?;
                (
                    [images.cubemap(light.diffuse_map.id())?, images.cubemap(light.specular_map.id())?],
                    light.intensity,
                    light.rotation,
                )
            }
        };
        let room = match self.correction {
            Some(ParallaxCorrection::Auto) => Some(Vec3::splat(0.5)),
            Some(&ParallaxCorrection::Custom(half_size)) => Some(half_size),
            _ => None,
        };
        let place = self.probe.map_or(Affine3A::IDENTITY, |_| scene.camera.scene_from_local(&self.transform.affine()));
        let (map_from_scene, region) = (
            (place * Affine3A::from_quat(rotation)).inverse(),
            self.probe.map(|probe| Region { falloff: probe.falloff, room }),
        );
        map_from_scene.is_finite().then_some(Probe {
            diffuse,
            specular,
            intensity: intensity * scene.exposure,
            map_from_scene,
            region,
        })
    }
}
