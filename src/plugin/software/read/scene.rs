//! Reads what one camera sees into a scene for the renderer.

use std::any::TypeId;

use bevy::{
    camera::visibility::{NoCpuCulling, RenderLayers},
    ecs::{entity::EntityHashMap, query::QueryData, system::SystemParam},
    light::{NotShadowCaster, ShadowFilteringMethod, cluster::ClusterVisibilityClass},
    math::FloatOrd,
    prelude::*,
};

use super::{
    environment::Environment,
    flat::FlatThings,
    gizmos::GizmoLines,
    lights::{FoundLight, Lights},
    look::look_of,
    objects::Objects,
    tone_tables::ToneTables,
    viewpoint::ViewpointItem,
    wireframes::Wireframes,
};
use crate::raster::{self, Fog, FogCurve, Look, Scene, ShadowFilter};

/// Each copy of the picture takes as long as a frame.
const MAX_BACKDROPS: usize = 8;

#[derive(QueryData)]
struct Unculled {
    entity: Entity,
    visibility: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    casts_no_shadow: Has<NotShadowCaster>,
}

#[derive(SystemParam)]
pub struct SceneReader<'w, 's> {
    pub objects: Objects<'w, 's>,
    lights: Lights<'w, 's>,
    environment: Environment<'w, 's>,
    flat: FlatThings<'w, 's>,
    gizmos: GizmoLines<'w, 's>,
    wireframes: Wireframes<'w, 's>,
    tone_tables: ToneTables<'w, 's>,
    /// These are in no camera's or light's list.
    unculled: Query<'w, 's, Unculled, (With<Mesh3d>, With<NoCpuCulling>)>,
}

impl SceneReader<'_, '_> {
    pub fn look(&mut self, view: &ViewpointItem, is_hdr: bool) -> Look {
        look_of(view, is_hdr, &mut self.tone_tables, &self.objects.images.assets)
    }

    fn listed(&self, view: &ViewpointItem) -> Vec<Entity> {
        let unculled = self.unculled.iter().filter(|item| item.visibility.get() && view.has_layer_of(item.layers));
        view.visible.iter(TypeId::of::<Mesh3d>()).copied().chain(unculled.map(|item| item.entity)).collect()
    }

    /// A scene with only the meshes that the camera sees, and the entity of each instance.
    pub fn read_meshes(&mut self, view: &ViewpointItem, camera: raster::Camera) -> (Scene, Vec<Entity>) {
        let (mut scene, entities) = self.begin(view, camera);
        self.objects.finish_scene(view, &mut scene);
        (scene, entities)
    }

    fn begin(&mut self, view: &ViewpointItem, camera: raster::Camera) -> (Scene, Vec<Entity>) {
        let (mut scene, mut entities) = (Scene::new(camera), self.listed(view));
        scene.exposure = view.exposure.copied().unwrap_or_default().exposure();
        self.objects.begin_scene(view);
        self.objects.meshes.pose_all(entities.iter().copied(), view.max_threads());
        entities.retain(|&entity| {
            let instance = self.objects.add(entity, false, &mut scene);
            self.objects.report(entity, Some(view.entity), instance, &scene);
            instance.is_some()
        });
        scene.visible = scene.instances.len();
        (scene, entities)
    }

    pub fn read(&mut self, view: &ViewpointItem, camera: raster::Camera) -> Scene {
        let (mut scene, entities) = self.begin(view, camera);
        if self.wireframes.are_in_use() {
            self.wireframes.add_to(&mut scene, &self.listed(view), &mut self.objects.meshes);
        }
        self.gizmos.add_to(&mut scene, view.layers.unwrap_or_default());
        scene.visible = scene.instances.len();

        scene.fog = view.fog.map(fog_of);
        (scene.ambient, scene.has_ambient_on_lightmaps) = self.lights.ambient(view);
        scene.ambient *= scene.exposure;
        if view.shadow_filter == Some(&ShadowFilteringMethod::Hardware2x2) {
            scene.shadow_filter = ShadowFilter::Bilinear;
        }
        self.environment.add_to(&mut scene, view, &mut self.objects.images);
        order_refraction(&mut scene, view.transmission.map_or(1, |settings| settings.steps));
        view.visible
            .iter(TypeId::of::<ClusterVisibilityClass>())
            .for_each(|&light| _ = self.objects.unsupported.check(light));
        self.add_lights(view, &entities, &mut scene);
        self.objects.finish_scene(view, &mut scene);
        scene
    }

    /// For a 2D camera.
    pub fn read_flat(&mut self, view: &ViewpointItem, camera: raster::Camera) -> Scene {
        self.objects.begin_scene(view);
        let mut scene = self.flat.read(view, camera, &mut self.objects);
        self.objects.finish_scene(view, &mut scene);
        if self.wireframes.are_in_use() {
            self.wireframes.add_to(&mut scene, view.visible.get(TypeId::of::<Mesh2d>()), &mut self.objects.meshes);
        }
        self.gizmos.add_to(&mut scene, view.layers.unwrap_or_default());
        scene.visible = scene.instances.len();
        scene
    }

    /// `seen` are the entities of the scene's first instances.
    fn add_lights(&mut self, view: &ViewpointItem, seen: &[Entity], scene: &mut Scene) {
        let lights = self.lights.seen_from(view);
        let mut instances = EntityHashMap::new();
        if lights.iter().any(|found| found.light.shadow.is_some()) {
            let seen = seen.iter().zip(0..).filter(|&(&entity, _)| self.objects.casts_as_seen(entity));
            instances.extend(seen.map(|(&entity, index)| (entity, Some(index))));
        }
        let unculled: Vec<Entity> = self
            .unculled
            .iter()
            .filter(|item| item.visibility.get() && !item.casts_no_shadow)
            .map(|item| item.entity)
            .collect();
        let casters = lights
            .iter()
            .filter(|found| found.light.shadow.is_some())
            .flat_map(|found| found.casters.iter().chain(&unculled));
        self.objects.meshes.pose_all(casters.copied(), view.max_threads());
        for FoundLight { mut light, casters } in lights {
            if let Some(shadow) = &mut light.shadow {
                let instance_of =
                    |&entity| *instances.entry(entity).or_insert_with(|| self.objects.add(entity, true, scene));
                shadow.casters = casters.iter().chain(&unculled).filter_map(instance_of).collect();
            }
            light.shadow = light.shadow.filter(|shadow| !shadow.casters.is_empty());
            light.color *= scene.exposure;
            scene.lights.extend(light.color.is_finite().then_some(light));
        }
        for (entity, instance) in instances {
            self.objects.report(entity, None, instance, scene);
        }
    }
}

/// Shares the instances that refract among the passes, the farthest first. Each has a material of its own.
fn order_refraction(scene: &mut Scene, steps: usize) {
    let refracts = |instance: &&raster::Instance| {
        scene.material_of(instance).transmission.is_some_and(|through| through.specular > 0.0)
    };
    let distance =
        |instance: &raster::Instance| FloatOrd(scene.camera.forward.dot(instance.world_from_local.translation.into()));
    let mut glass: Vec<_> =
        scene.instances.iter().filter(refracts).map(|instance| (distance(instance), instance.material)).collect();
    glass.sort_by(|a, b| b.cmp(a));
    let passes = steps.min(glass.len()).min(MAX_BACKDROPS);
    scene.backdrops = passes as u8;
    for (rank, &(_, material)) in glass.iter().enumerate().filter(|_| passes > 0) {
        scene.materials[material as usize]
            .transmission
            .iter_mut()
            .for_each(|through| through.pass = (rank * passes / glass.len()) as u8 + 1);
    }
}

fn fog_of(fog: &DistanceFog) -> Fog {
    let glow = fog.directional_light_color.to_linear();
    Fog {
        color: fog.color.to_linear().to_vec4(),
        glow: glow.to_vec3() * glow.alpha,
        glow_exponent: fog.directional_light_exponent,
        curve: match fog.falloff {
            FogFalloff::Linear { start, end } => FogCurve::Linear { start, end },
            FogFalloff::Exponential { density } => FogCurve::Exponential { density },
            FogFalloff::ExponentialSquared { density } => FogCurve::ExponentialSquared { density },
            FogFalloff::Atmospheric { extinction, inscattering } => FogCurve::Atmospheric { extinction, inscattering },
        },
    }
}
