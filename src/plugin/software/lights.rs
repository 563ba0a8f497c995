use std::{any::TypeId, f32::consts::PI};

use bevy::{
    camera::visibility::{CascadesVisibleEntities, CubemapVisibleEntities, RenderLayers, VisibleMeshEntities},
    ecs::system::SystemParam,
    light::{CascadeShadowConfig, cluster::ClusterVisibilityClass},
    prelude::*,
};

use super::extract::ViewpointItem;
use crate::raster::{Light, LightShape, Scene};

#[derive(SystemParam)]
pub struct Lights<'w, 's> {
    ambient: Option<Res<'w, GlobalAmbientLight>>,
    suns: Query<
        'w,
        's,
        (
            &'static DirectionalLight,
            &'static GlobalTransform,
            &'static InheritedVisibility,
            &'static CascadeShadowConfig,
            &'static CascadesVisibleEntities,
            Option<&'static RenderLayers>,
        ),
    >,
    points: Query<'w, 's, (&'static PointLight, &'static GlobalTransform, &'static CubemapVisibleEntities)>,
    spots: Query<'w, 's, (&'static SpotLight, &'static GlobalTransform, &'static VisibleMeshEntities)>,
}

impl Lights<'_, '_> {
    /// `instances_of` adds shadow casters to the scene, and returns their indices.
    pub fn add_to(
        &self,
        scene: &mut Scene,
        view: &ViewpointItem,
        mut instances_of: impl FnMut(&[Entity], &mut Scene) -> Vec<u32>,
    ) {
        let (exposure, origin) = (scene.exposure, Vec3::from(scene.camera.origin));
        let exposed = |color: Color, strength: f32| color.to_linear().to_vec3() * strength * exposure;
        let global = self.ambient.as_ref().map(|ambient| exposed(ambient.color, ambient.brightness));
        scene.ambient =
            view.ambient.map(|ambient| exposed(ambient.color, ambient.brightness)).or(global).unwrap_or_default();

        let mut add = |shape, color: Vec3, has_shadows: bool, lists: &mut dyn Iterator<Item = &VisibleMeshEntities>| {
            let mut casters = Vec::new();
            if has_shadows {
                let mut entities: Vec<Entity> = lists.flat_map(|list| &list.entities).copied().collect();
                entities.sort();
                entities.dedup();
                casters = instances_of(&entities, scene);
            }
            if color.is_finite() {
                scene.lights.push(Light { shape, color, casters });
            }
        };
        for (light, transform, visibility, cascades, casters, layers) in &self.suns {
            if visibility.get() && view.layers.unwrap_or_default().intersects(layers.unwrap_or_default()) {
                let towards_light = Vec3::from(transform.affine().matrix3.z_axis).normalize_or_zero();
                let shape = LightShape::Directional {
                    towards_light,
                    shadow_distance: cascades.bounds.last().copied().unwrap_or(0.0),
                };
                add(
                    shape,
                    exposed(light.color, light.illuminance),
                    light.shadow_maps_enabled,
                    &mut casters.entities.get(&view.entity).into_iter().flatten(),
                );
            }
        }
        // Bevy spreads a spot light's lumens over the whole sphere too.
        for &entity in view.visible.iter(TypeId::of::<ClusterVisibilityClass>()) {
            if let Ok((light, transform, casters)) = self.points.get(entity) {
                let shape = LightShape::Local {
                    position: transform.translation() - origin,
                    range: light.range,
                    radius: light.radius,
                    cone: Vec4::W,
                };
                add(
                    shape,
                    exposed(light.color, light.intensity / (4.0 * PI)),
                    light.shadow_maps_enabled,
                    &mut casters.iter(),
                );
            }
            if let Ok((light, transform, casters)) = self.spots.get(entity) {
                let (inner, outer) = (light.inner_angle.cos(), light.outer_angle.cos());
                let cone = Vec3::from(transform.affine().matrix3.z_axis).normalize_or_zero().extend(-outer)
                    / (inner - outer).max(1e-4);
                let shape = LightShape::Local {
                    position: transform.translation() - origin,
                    range: light.range,
                    radius: light.radius,
                    cone,
                };
                add(
                    shape,
                    exposed(light.color, light.intensity / (4.0 * PI)),
                    light.shadow_maps_enabled,
                    &mut [casters].into_iter(),
                );
            }
        }
    }
}
