//! Reads what one camera sees into a scene for the renderer.

use std::any::TypeId;

use bevy::{
    camera::visibility::{NoCpuCulling, NoFrustumCulling, RenderLayers, VisibilityRange},
    core_pipeline::tonemapping::{DebandDither, Tonemapping},
    ecs::{entity::EntityHashMap, query::QueryData, system::SystemParam},
    light::{NotShadowCaster, NotShadowReceiver, ShadowFilteringMethod},
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    platform::collections::HashMap,
    prelude::*,
};

use super::{
    gizmos::GizmoLines,
    images::Images,
    lights::{FoundLight, Lights},
    materials::{images_of, material_of, stand_in},
    meshes::Meshes,
    stamps::Stamps,
    unsupported::Unsupported,
    viewpoint::ViewpointItem,
};
use crate::{
    plugin::index::NeverOccluded,
    raster::{self, Fog, FogCurve, Grading, Instance, Material, Scene, ShadowFilter},
};

#[derive(QueryData)]
struct Drawn {
    mesh: &'static Mesh3d,
    transform: &'static GlobalTransform,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    range: Option<&'static VisibilityRange>,
    ignores_shadows: Has<NotShadowReceiver>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
    never_occluded: Has<NeverOccluded>,
    no_frustum_culling: Has<NoFrustumCulling>,
}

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
    gizmos: GizmoLines<'w, 's>,
    /// These are in no camera's or light's list.
    unculled: Query<'w, 's, Unculled, (With<Mesh3d>, With<NoCpuCulling>)>,
}

#[derive(SystemParam)]
pub struct Objects<'w, 's> {
    pub images: Images<'w, 's>,
    pub meshes: Meshes<'w, 's>,
    pub unsupported: Unsupported<'w, 's>,
    pub stamps: Stamps<'w, 's>,
    materials: Res<'w, Assets<StandardMaterial>>,
    material_events: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    drawn: Query<'w, 's, Drawn>,
    /// The scene's materials, by asset (none for the stand-in) and by whether they are for ribbons.
    material_indices: Local<'s, HashMap<(Option<AssetId<StandardMaterial>>, bool), Option<u32>>>,
}

impl Objects<'_, '_> {
    /// Takes in the edits of assets.
    pub fn refresh(&mut self) {
        self.images.refresh();
        self.meshes.refresh();
        self.stamps.refresh();
        for event in self.material_events.read() {
            if let AssetEvent::Added { id } | AssetEvent::Modified { id } = *event {
                self.materials.get(id).into_iter().flat_map(images_of).for_each(|image| self.images.want(image));
            }
        }
    }

    /// Begins on the assets that have not been drawn yet.
    pub fn prepare_ahead(&mut self) {
        self.images.prepare_ahead();
        self.meshes.prepare_ahead();
    }

    /// Returns the instance's index.
    fn add(&mut self, entity: Entity, scene: &mut Scene) -> Option<u32> {
        let item = self.drawn.get(entity).ok()?;
        if !self.unsupported.check(entity) && item.material.is_none() {
            return None;
        }
        // Without dithering, two levels of detail change places in the middle of their margin.
        let distance = item.transform.translation_vec3a().distance(scene.camera.origin);
        let middle = |margin: &std::ops::Range<f32>| margin.start.midpoint(margin.end);
        if item.range.is_some_and(|range| {
            !range.is_abrupt()
                && !range.use_aabb
                && !(middle(&range.start_margin)..middle(&range.end_margin)).contains(&distance)
        }) {
            return None;
        }

        let posed = self.meshes.get(
            entity,
            item.mesh.id(),
            item.transform.affine(),
            item.is_skinned || item.is_morphed,
            &scene.camera,
        )?;
        if posed.is_new {
            self.stamps.watch(item.mesh.id());
        }
        let source = item.material.map(|material| material.id());
        let material = (*self.material_indices.entry((source, posed.is_ribbons)).or_insert_with(|| {
            self.stamps.watch_material(source.and_then(|id| Some((id, self.materials.get(id)?))));
            let material = match source {
                Some(id) => material_of(self.materials.get(id)?, &mut self.images, &mut self.unsupported)?,
                None => stand_in(),
            };
            scene.materials.push(if posed.is_ribbons {
                Material { sides: [true; 2], double_sided: false, ..material }
            } else {
                material
            });
            Some(scene.materials.len() as u32 - 1)
        }))?;
        scene.instances.push(Instance {
            mesh: posed.mesh,
            material,
            world_from_local: posed.world_from_local,
            receives_shadows: !item.ignores_shadows,
            stamp: self.stamps.of(entity).filter(|_| !posed.is_ribbons),
            occludable: !item.never_occluded
                && !item.no_frustum_culling
                && scene.materials[material as usize].depth_bias < 1.0,
        });
        Some(scene.instances.len() as u32 - 1)
    }
}

impl SceneReader<'_, '_> {
    /// A scene with only the meshes that the camera sees, and the entity of each instance.
    pub fn read_meshes(&mut self, view: &ViewpointItem, camera: raster::Camera) -> (Scene, Vec<Entity>) {
        let mut scene = Scene::new(camera);
        self.objects.material_indices.clear();
        let is_seen = |item: &UnculledItem| {
            item.visibility.get() && view.layers.unwrap_or_default().intersects(item.layers.unwrap_or_default())
        };
        let unculled = self.unculled.iter().filter(is_seen).map(|item| item.entity);
        let mut entities: Vec<_> = view.visible.iter(TypeId::of::<Mesh3d>()).copied().chain(unculled).collect();
        self.objects.meshes.pose_all(entities.iter().copied(), view.max_threads());
        entities.retain(|&entity| self.objects.add(entity, &mut scene).is_some());
        scene.visible = scene.instances.len();
        (scene, entities)
    }

    pub fn read(&mut self, view: &ViewpointItem, camera: raster::Camera) -> (Scene, Grading) {
        let (mut scene, entities) = self.read_meshes(view, camera);
        self.gizmos.add_to(&mut scene, view.layers.unwrap_or_default());
        scene.visible = scene.instances.len();

        scene.exposure = view.exposure.copied().unwrap_or_default().exposure();
        let grading = Grading {
            tone: self.objects.images.tone_table(view.tonemapping.copied().unwrap_or(Tonemapping::None)),
            gain: view.grading.map_or(1.0, |grading| grading.global.exposure.exp2()),
            dither: view.dither == Some(&DebandDither::Enabled),
        };
        scene.fog = view.fog.map(fog_of);
        if let Some(grading) = view.grading {
            let global = &grading.global;
            if [global.temperature, global.tint, global.hue, global.post_saturation - 1.0] != [0.0; 4]
                || grading.all_sections().any(|section| *section != default())
            {
                self.objects.unsupported.warn("ColorGrading", "only its exposure is used");
            }
        }

        scene.ambient = self.lights.ambient(view) * scene.exposure;
        if view.shadow_filter == Some(&ShadowFilteringMethod::Hardware2x2) {
            scene.shadow_filter = ShadowFilter::Bilinear;
        }
        self.add_lights(view, &entities, &mut scene);
        (scene, grading)
    }

    /// `seen` are the entities of the scene's first instances.
    fn add_lights(&mut self, view: &ViewpointItem, seen: &[Entity], scene: &mut Scene) {
        let lights = self.lights.seen_from(view);
        let mut instances = EntityHashMap::new();
        if lights.iter().any(|found| found.light.shadow.is_some()) {
            instances.extend(seen.iter().zip(0..).map(|(&entity, index)| (entity, Some(index))));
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
                let instance_of = |&entity| *instances.entry(entity).or_insert_with(|| self.objects.add(entity, scene));
                shadow.casters = casters.iter().chain(&unculled).filter_map(instance_of).collect();
            }
            light.shadow = light.shadow.filter(|shadow| !shadow.casters.is_empty());
            light.color *= scene.exposure;
            scene.lights.extend(light.color.is_finite().then_some(light));
        }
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
