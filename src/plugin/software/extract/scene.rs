//! Reads what one camera sees into a scene for the renderer.
//!
//! A 3D scene's instances are in this order: the visible meshes, their wireframes, the gizmos, and last the meshes that
//! only cast shadows.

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
    instance::instances::{InstanceExtractor, MeshPass},
    light::{
        environment::EnvironmentExtractor,
        lights::{ExtractedLight, LightExtractor},
    },
    mesh::{gizmos::GizmoExtractor, wireframes::WireframeExtractor},
    sprite::scene_2d::Scene2dExtractor,
};
use crate::raster::{Fog, FogMode, PostProcessSettings, RasterCamera, RasterScene, ShadowFilter};

/// The limit on the steps of refraction. Each needs a copy of the image, which takes as long as a frame.
const MAX_TRANSMISSION_STEPS: usize = 8;

/// A mesh that Bevy leaves to the GPU to cull.
#[derive(QueryData)]
struct NoCpuCullingMesh {
    entity: Entity,
    visibility: &'static InheritedVisibility,
    layers: Option<&'static RenderLayers>,
    not_shadow_caster: Has<NotShadowCaster>,
}

/// Holds the extractor of every part of a scene, and calls them in order.
#[derive(SystemParam)]
pub struct SceneExtractor<'w, 's> {
    pub instances: InstanceExtractor<'w, 's>,
    lights: LightExtractor<'w, 's>,
    environment: EnvironmentExtractor<'w, 's>,
    scene_2d: Scene2dExtractor<'w, 's>,
    gizmos: GizmoExtractor<'w, 's>,
    wireframes: WireframeExtractor<'w, 's>,
    tonemapping_luts: TonemappingLutCache<'w, 's>,
    /// These meshes are in no camera's or light's list, so they are added to each.
    no_cpu_culling: Query<'w, 's, NoCpuCullingMesh, (With<Mesh3d>, With<NoCpuCulling>)>,
}

impl SceneExtractor<'_, '_> {
    /// What the camera does to its image after shading. `is_hdr` is whether it is in fact drawn in HDR.
    pub fn post_process_settings(&mut self, view: &CameraViewDataItem, is_hdr: bool) -> PostProcessSettings {
        extract_post_process(view, is_hdr, &mut self.tonemapping_luts, &self.instances.images.assets)
    }

    /// A scene with only the meshes that the camera sees, and the entity of each instance.
    pub fn extract_meshes_only(
        &mut self,
        view: &CameraViewDataItem,
        camera: RasterCamera,
    ) -> (RasterScene, Vec<Entity>) {
        let (mut scene, entities) = self.begin_scene_3d(view, camera);
        self.instances.finish_scene(view, &mut scene);
        (scene, entities)
    }

    /// The whole scene of a 3D camera.
    pub fn extract_3d(&mut self, view: &CameraViewDataItem, camera: RasterCamera) -> RasterScene {
        let (mut scene, entities) = self.begin_scene_3d(view, camera);
        if self.wireframes.has_wireframes() {
            self.wireframes.add_to_scene(&mut scene, &self.visible_meshes(view), &mut self.instances.meshes);
        }
        self.gizmos.add_to_scene(&mut scene, view.layers.unwrap_or_default());
        // The instances that are added from here on only cast shadows.
        scene.visible_count = scene.instances.len();

        self.add_environment(view, &mut scene);
        assign_transmission_steps(&mut scene, view.transmission.map_or(1, |settings| settings.steps));

        // This list also holds what is not drawn, such as clustered decals.
        for &entity in view.visible_entities.iter(TypeId::of::<ClusterVisibilityClass>()) {
            self.instances.unsupported.check_entity(entity);
        }
        self.add_lights(view, &entities, &mut scene);
        self.instances.finish_scene(view, &mut scene);
        scene
    }

    /// The whole scene of a 2D camera.
    pub fn extract_2d(&mut self, view: &CameraViewDataItem, camera: RasterCamera) -> RasterScene {
        self.instances.begin_scene(view);
        let mut scene = self.scene_2d.extract(view, camera, &mut self.instances);
        self.instances.finish_scene(view, &mut scene);

        if self.wireframes.has_wireframes() {
            let meshes = view.visible_entities.get(TypeId::of::<Mesh2d>());
            self.wireframes.add_to_scene(&mut scene, meshes, &mut self.instances.meshes);
        }
        self.gizmos.add_to_scene(&mut scene, view.layers.unwrap_or_default());
        scene.visible_count = scene.instances.len();
        scene
    }

    /// The 3D meshes that culling has left, and those that it never looks at.
    fn visible_meshes(&self, view: &CameraViewDataItem) -> Vec<Entity> {
        let listed = view.visible_entities.iter(TypeId::of::<Mesh3d>()).copied();
        let unculled =
            self.no_cpu_culling.iter().filter(|mesh| mesh.visibility.get() && view.intersects_layers(mesh.layers));
        listed.chain(unculled.map(|mesh| mesh.entity)).collect()
    }

    /// Starts a scene with the visible meshes. Also returns the entity of each instance.
    fn begin_scene_3d(&mut self, view: &CameraViewDataItem, camera: RasterCamera) -> (RasterScene, Vec<Entity>) {
        let mut scene = RasterScene::new(camera);
        scene.exposure = view.exposure.copied().unwrap_or_default().exposure();
        let mut entities = self.visible_meshes(view);
        self.instances.begin_scene(view);
        self.instances.meshes.pose_all(entities.iter().copied(), view.max_threads());

        // An entity that cannot be drawn is dropped, so that the rest line up with their instances.
        entities.retain(|&entity| {
            let instance = self.instances.add_instance(entity, MeshPass::Main, &mut scene);
            self.instances.report_raster_state(entity, Some(view.entity), instance, &scene);
            instance.is_some()
        });
        scene.visible_count = scene.instances.len();
        (scene, entities)
    }

    /// Sets the fog, the ambient light, the shadow filter, the skybox and the reflection probes.
    fn add_environment(&mut self, view: &CameraViewDataItem, scene: &mut RasterScene) {
        scene.fog = view.fog.map(extract_fog);

        let ambient = self.lights.ambient(view);
        scene.ambient = ambient.color * scene.exposure;
        scene.ambient_affects_lightmapped_meshes = ambient.affects_lightmapped_meshes;

        if view.shadow_filter == Some(&ShadowFilteringMethod::Hardware2x2) {
            scene.shadow_filter = ShadowFilter::Bilinear;
        }
        self.environment.add_to_scene(scene, view, &mut self.instances.images);
    }

    /// Adds the lights, and an instance for each of their shadow casters that has none yet. `visible_entities` are the
    /// entities of the scene's first instances.
    fn add_lights(&mut self, view: &CameraViewDataItem, visible_entities: &[Entity], scene: &mut RasterScene) {
        let lights = self.lights.extract_visible(view);
        let has_shadow = |extracted: &ExtractedLight| extracted.light.shadow.is_some();

        // The instance that casts each entity's shadow, or `None` if it cannot be drawn. Most visible meshes reuse
        // the instance that they have.
        let mut caster_instances = EntityHashMap::new();
        if lights.iter().any(has_shadow) {
            let reusable = (visible_entities.iter().copied().zip(0..))
                .filter(|&(entity, _)| self.instances.shares_instance_with_shadows(entity));
            caster_instances.extend(reusable.map(|(entity, index)| (entity, Some(index))));
        }

        // All casters are posed first, so that it is done side by side.
        let unculled_casters = self.unculled_casters();
        let shadowed_lights = lights.iter().filter(|extracted| has_shadow(extracted));
        let all_casters = shadowed_lights.flat_map(|extracted| extracted.casters.iter().chain(&unculled_casters));
        self.instances.meshes.pose_all(all_casters.copied(), view.max_threads());

        for ExtractedLight { mut light, casters } in lights {
            if let Some(shadow) = &mut light.shadow {
                // A caster gets its instance at the first light that needs it, and later lights share that.
                let instance_of = |&entity| {
                    let add_instance = || self.instances.add_instance(entity, MeshPass::Shadow, scene);
                    *caster_instances.entry(entity).or_insert_with(add_instance)
                };
                shadow.casters = casters.iter().chain(&unculled_casters).filter_map(instance_of).collect();
            }
            // A shadow with no casters darkens nothing, so its maps are neither drawn nor read.
            light.shadow = light.shadow.filter(|shadow| !shadow.casters.is_empty());
            light.color *= scene.exposure;
            // An infinite or NaN colour would spoil every pixel that the light reaches.
            if light.color.is_finite() {
                scene.lights.push(light);
            }
        }

        // With no camera, a report is about how the entity is drawn in shadow maps.
        for (entity, instance) in caster_instances {
            self.instances.report_raster_state(entity, None, instance, scene);
        }
    }

    /// The shadow casters that are in no light's list, and so cast for every light.
    fn unculled_casters(&self) -> Vec<Entity> {
        let casters = self.no_cpu_culling.iter().filter(|mesh| mesh.visibility.get() && !mesh.not_shadow_caster);
        casters.map(|mesh| mesh.entity).collect()
    }
}

/// Shares the instances that refract among the transmission passes, the farthest first. A pass is noted in the
/// material, which each such instance has to itself.
fn assign_transmission_steps(scene: &mut RasterScene, requested_steps: usize) {
    let mut depths_and_materials = Vec::new();
    for instance in &scene.instances {
        if scene.material_for(instance).transmission.is_some_and(|transmission| transmission.specular > 0.0) {
            // This is measured from the world's origin and not from the eye, which shifts all depths alike.
            let depth = scene.camera.forward.dot(instance.world_from_local.translation.into());
            depths_and_materials.push((FloatOrd(depth), instance.material));
        }
    }
    depths_and_materials.sort_by(|a, b| b.cmp(a));

    let count = depths_and_materials.len();
    let steps = requested_steps.min(count).min(MAX_TRANSMISSION_STEPS);
    scene.transmission_steps = steps as u8;
    if steps == 0 {
        return;
    }

    // Each pass gets a nearly equal run of the ranks. They count from 1, since pass 0 draws all that does not refract.
    for (rank, (_, material)) in depths_and_materials.into_iter().enumerate() {
        if let Some(transmission) = &mut scene.materials[material as usize].transmission {
            transmission.pass = (rank * steps / count) as u8 + 1;
        }
    }
}

fn extract_fog(fog: &DistanceFog) -> Fog {
    let light_color = fog.directional_light_color.to_linear();
    Fog {
        color: fog.color.to_linear().to_vec4(),
        directional_light_color: light_color.to_vec3() * light_color.alpha,
        directional_light_exponent: fog.directional_light_exponent,
        falloff: match fog.falloff {
            FogFalloff::Linear { start, end } => FogMode::Linear { start, end },
            FogFalloff::Exponential { density } => FogMode::Exponential { density },
            FogFalloff::ExponentialSquared { density } => FogMode::ExponentialSquared { density },
            FogFalloff::Atmospheric { extinction, inscattering } => FogMode::Atmospheric { extinction, inscattering },
        },
    }
}
