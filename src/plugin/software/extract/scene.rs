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
    camera::{post_process::extract_post_process, tonemapping::TonemappingLutCache, view::CameraViewDataItem},
    instance::instances::InstanceExtractor,
    light::{
        environment::EnvironmentExtractor,
        lights::{ExtractedLight, LightExtractor},
    },
    mesh::{gizmos::GizmoExtractor, wireframes::WireframeExtractor},
    sprite::scene_2d::Scene2dExtractor,
};
use crate::raster::{self, Fog, FogMode, PostProcessSettings, RasterScene, ShadowFilter};

/// Each copy of the picture takes as long as a frame.
const MAX_TRANSMISSION_STEPS: usize = 8;

#[derive(QueryData)]
struct NoCpuCullingMesh {
    entity: Entity,
    visibility: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    not_shadow_caster: Has<NotShadowCaster>,
}

#[derive(SystemParam)]
pub struct SceneExtractor<'w, 's> {
    pub instances: InstanceExtractor<'w, 's>,
    lights: LightExtractor<'w, 's>,
    environment: EnvironmentExtractor<'w, 's>,
    scene_2d: Scene2dExtractor<'w, 's>,
    gizmos: GizmoExtractor<'w, 's>,
    wireframes: WireframeExtractor<'w, 's>,
    tonemapping_luts: TonemappingLutCache<'w, 's>,
    /// These are in no camera's or light's list.
    no_cpu_culling: Query<'w, 's, NoCpuCullingMesh, (With<Mesh3d>, With<NoCpuCulling>)>,
}

impl SceneExtractor<'_, '_> {
    pub fn post_process_settings(&mut self, view: &CameraViewDataItem, is_hdr: bool) -> PostProcessSettings {
        extract_post_process(view, is_hdr, &mut self.tonemapping_luts, &self.instances.images.assets)
    }

    fn visible_meshes(&self, view: &CameraViewDataItem) -> Vec<Entity> {
        let unculled =
            self.no_cpu_culling.iter().filter(|item| item.visibility.get() && view.intersects_layers(item.layers));
        view.visible_entities.iter(TypeId::of::<Mesh3d>()).copied().chain(unculled.map(|item| item.entity)).collect()
    }

    /// A scene with only the meshes that the camera sees, and the entity of each instance.
    pub fn extract_meshes_only(
        &mut self,
        view: &CameraViewDataItem,
        camera: raster::RasterCamera,
    ) -> (RasterScene, Vec<Entity>) {
        let (mut scene, entities) = self.begin_scene_3d(view, camera);
        self.instances.finish_scene(view, &mut scene);
        (scene, entities)
    }

    fn begin_scene_3d(
        &mut self,
        view: &CameraViewDataItem,
        camera: raster::RasterCamera,
    ) -> (RasterScene, Vec<Entity>) {
        let (mut scene, mut entities) = (RasterScene::new(camera), self.visible_meshes(view));
        scene.exposure = view.exposure.copied().unwrap_or_default().exposure();
        self.instances.begin_scene(view);
        self.instances.meshes.pose_all(entities.iter().copied(), view.max_threads());
        entities.retain(|&entity| {
            let instance = self.instances.add_instance(entity, false, &mut scene);
            self.instances.report_raster_state(entity, Some(view.entity), instance, &scene);
            instance.is_some()
        });
        scene.visible_count = scene.instances.len();
        (scene, entities)
    }

    pub fn extract_3d(&mut self, view: &CameraViewDataItem, camera: raster::RasterCamera) -> RasterScene {
        let (mut scene, entities) = self.begin_scene_3d(view, camera);
        if self.wireframes.has_wireframes() {
            self.wireframes.add_to_scene(&mut scene, &self.visible_meshes(view), &mut self.instances.meshes);
        }
        self.gizmos.add_to_scene(&mut scene, view.layers.unwrap_or_default());
        scene.visible_count = scene.instances.len();

        scene.fog = view.fog.map(extract_fog);
        (scene.ambient, scene.ambient_affects_lightmapped_meshes) = self.lights.ambient(view);
        scene.ambient *= scene.exposure;
        if view.shadow_filter == Some(&ShadowFilteringMethod::Hardware2x2) {
            scene.shadow_filter = ShadowFilter::Bilinear;
        }
        self.environment.add_to_scene(&mut scene, view, &mut self.instances.images);
        assign_transmission_steps(&mut scene, view.transmission.map_or(1, |settings| settings.steps));
        view.visible_entities
            .iter(TypeId::of::<ClusterVisibilityClass>())
            .for_each(|&light| _ = self.instances.unsupported.check_entity(light));
        self.add_lights(view, &entities, &mut scene);
        self.instances.finish_scene(view, &mut scene);
        scene
    }

    /// For a 2D camera.
    pub fn extract_2d(&mut self, view: &CameraViewDataItem, camera: raster::RasterCamera) -> RasterScene {
        self.instances.begin_scene(view);
        let mut scene = self.scene_2d.extract(view, camera, &mut self.instances);
        self.instances.finish_scene(view, &mut scene);
        if self.wireframes.has_wireframes() {
            self.wireframes.add_to_scene(
                &mut scene,
                view.visible_entities.get(TypeId::of::<Mesh2d>()),
                &mut self.instances.meshes,
            );
        }
        self.gizmos.add_to_scene(&mut scene, view.layers.unwrap_or_default());
        scene.visible_count = scene.instances.len();
        scene
    }

    /// `seen` are the entities of the scene's first instances.
    fn add_lights(&mut self, view: &CameraViewDataItem, seen: &[Entity], scene: &mut RasterScene) {
        let lights = self.lights.extract_visible(view);
        let mut instances = EntityHashMap::new();
        if lights.iter().any(|found| found.light.shadow.is_some()) {
            let seen = seen.iter().zip(0..).filter(|&(&entity, _)| self.instances.shares_instance_with_shadows(entity));
            instances.extend(seen.map(|(&entity, index)| (entity, Some(index))));
        }
        let unculled: Vec<Entity> = self
            .no_cpu_culling
            .iter()
            .filter(|item| item.visibility.get() && !item.not_shadow_caster)
            .map(|item| item.entity)
            .collect();
        let casters = lights
            .iter()
            .filter(|found| found.light.shadow.is_some())
            .flat_map(|found| found.casters.iter().chain(&unculled));
        self.instances.meshes.pose_all(casters.copied(), view.max_threads());
        for ExtractedLight { mut light, casters } in lights {
            if let Some(shadow) = &mut light.shadow {
                let instance_of = |&entity| {
                    *instances.entry(entity).or_insert_with(|| self.instances.add_instance(entity, true, scene))
                };
                shadow.casters = casters.iter().chain(&unculled).filter_map(instance_of).collect();
            }
            light.shadow = light.shadow.filter(|shadow| !shadow.casters.is_empty());
            light.color *= scene.exposure;
            scene.lights.extend(light.color.is_finite().then_some(light));
        }
        for (entity, instance) in instances {
            self.instances.report_raster_state(entity, None, instance, scene);
        }
    }
}

/// Shares the instances that refract among the passes, the farthest first. Each has a material of its own.
fn assign_transmission_steps(scene: &mut RasterScene, steps: usize) {
    let refracts = |instance: &&raster::Instance| {
        scene.material_for(instance).transmission.is_some_and(|through| through.specular > 0.0)
    };
    let distance =
        |instance: &raster::Instance| FloatOrd(scene.camera.forward.dot(instance.world_from_local.translation.into()));
    let mut glass: Vec<_> =
        scene.instances.iter().filter(refracts).map(|instance| (distance(instance), instance.material)).collect();
    glass.sort_by(|a, b| b.cmp(a));
    let passes = steps.min(glass.len()).min(MAX_TRANSMISSION_STEPS);
    scene.transmission_steps = passes as u8;
    for (rank, &(_, material)) in glass.iter().enumerate().filter(|_| passes > 0) {
        scene.materials[material as usize]
            .transmission
            .iter_mut()
            .for_each(|through| through.pass = (rank * passes / glass.len()) as u8 + 1);
    }
}

fn extract_fog(fog: &DistanceFog) -> Fog {
    let glow = fog.directional_light_color.to_linear();
    Fog {
        color: fog.color.to_linear().to_vec4(),
        directional_light_color: glow.to_vec3() * glow.alpha,
        directional_light_exponent: fog.directional_light_exponent,
        falloff: match fog.falloff {
            FogFalloff::Linear { start, end } => FogMode::Linear { start, end },
            FogFalloff::Exponential { density } => FogMode::Exponential { density },
            FogFalloff::ExponentialSquared { density } => FogMode::ExponentialSquared { density },
            FogFalloff::Atmospheric { extinction, inscattering } => FogMode::Atmospheric { extinction, inscattering },
        },
    }
}
