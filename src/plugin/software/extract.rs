//! Reads what one camera sees into a scene for the renderer.

use std::any::TypeId;

use bevy::{
    camera::{
        Exposure,
        visibility::{NoCpuCulling, NoFrustumCulling, RenderLayers, VisibilityRange, VisibleEntities},
    },
    core_pipeline::tonemapping::{DebandDither, Tonemapping},
    ecs::{entity::EntityHashMap, query::QueryData, system::SystemParam},
    light::{NotShadowCaster, NotShadowReceiver},
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    platform::collections::HashMap,
    prelude::*,
    render::view::ColorGrading,
};

use super::{
    gizmos::GizmoLines,
    images::Images,
    lights::Lights,
    materials::{material_of, stand_in},
    meshes::Meshes,
    unsupported::Unsupported,
};
use crate::{
    plugin::index::NeverOccluded,
    raster::{self, Fog, FogCurve, Grading, Instance, Material, Scene},
};

#[derive(QueryData)]
pub struct Viewpoint {
    pub entity: Entity,
    pub transform: &'static GlobalTransform,
    pub visible: &'static VisibleEntities,
    pub layers: Option<&'static RenderLayers>,
    pub ambient: Option<&'static AmbientLight>,
    exposure: Option<&'static Exposure>,
    tonemapping: Option<&'static Tonemapping>,
    dither: Option<&'static DebandDither>,
    grading: Option<&'static ColorGrading>,
    fog: Option<&'static DistanceFog>,
}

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

#[derive(SystemParam)]
pub struct SceneReader<'w, 's> {
    pub objects: Objects<'w, 's>,
    lights: Lights<'w, 's>,
    gizmos: GizmoLines<'w, 's>,
    /// These are in no camera's or light's list.
    unculled: Query<
        'w,
        's,
        (Entity, &'static InheritedVisibility, Option<&'static RenderLayers>, Has<NotShadowCaster>),
        (With<Mesh3d>, With<NoCpuCulling>),
    >,
}

#[derive(SystemParam)]
pub struct Objects<'w, 's> {
    pub images: Images<'w, 's>,
    pub meshes: Meshes<'w, 's>,
    pub unsupported: Unsupported<'w, 's>,
    materials: Res<'w, Assets<StandardMaterial>>,
    drawn: Query<'w, 's, Drawn>,
    /// The scene's materials, by asset (none for the stand-in) and by whether they are for ribbons.
    material_indices: Local<'s, HashMap<(Option<AssetId<StandardMaterial>>, bool), Option<u32>>>,
}

impl Objects<'_, '_> {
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

        let posed = self.meshes.pose(
            entity,
            item.mesh.id(),
            item.transform.affine(),
            item.is_skinned || item.is_morphed,
            &scene.camera,
        )?;
        let source = item.material.map(|material| material.id());
        let material = (*self.material_indices.entry((source, posed.is_ribbons)).or_insert_with(|| {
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
        let listed = view.visible.iter(TypeId::of::<Mesh3d>()).copied();
        let unculled = self
            .unculled
            .iter()
            .filter(|item| item.1.get() && view.layers.unwrap_or_default().intersects(item.2.unwrap_or_default()));
        let entities = listed
            .chain(unculled.map(|item| item.0))
            .filter(|&entity| self.objects.add(entity, &mut scene).is_some())
            .collect();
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

        // Filled by the first light that has shadows.
        let mut instances = EntityHashMap::new();
        let unculled: Vec<Entity> =
            self.unculled.iter().filter(|item| item.1.get() && !item.3).map(|item| item.0).collect();
        self.lights.add_to(&mut scene, view, |casters, scene| {
            if instances.is_empty() {
                instances.extend(entities.iter().zip(0..).map(|(&entity, index)| (entity, Some(index))));
            }
            casters
                .iter()
                .chain(&unculled)
                .filter_map(|&entity| *instances.entry(entity).or_insert_with(|| self.objects.add(entity, scene)))
                .collect()
        });
        (scene, grading)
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
