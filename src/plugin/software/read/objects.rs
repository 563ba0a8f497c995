//! Makes instances of mesh entities, with their materials.

use bevy::{
    camera::visibility::{NoFrustumCulling, VisibilityRange},
    ecs::{query::QueryData, system::SystemParam},
    light::{NotShadowReceiver, TransmittedShadowReceiver},
    math::Affine2,
    mesh::{morph::MeshMorphWeights, skinning::SkinnedMesh},
    pbr::Lightmap,
    platform::collections::HashMap,
    prelude::*,
};

use super::{
    images::Images,
    materials::{images_of, material_of, stand_in},
    meshes::{Meshes, Posed},
    stamps::Stamps,
    unsupported::Unsupported,
    viewpoint::ViewpointItem,
};
use crate::{
    plugin::{index::NeverOccluded, raster_state::RasterState, software_draws::SoftwareDraws},
    raster::{self, BAYER, Instance, Material, Scene},
};

#[derive(QueryData)]
struct Drawn {
    mesh: &'static Mesh3d,
    transform: &'static GlobalTransform,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    range: Option<&'static VisibilityRange>,
    lightmap: Option<&'static Lightmap>,
    ignores_shadows: Has<NotShadowReceiver>,
    takes_shadows_inside: Has<TransmittedShadowReceiver>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
    never_occluded: Has<NeverOccluded>,
    no_frustum_culling: Has<NoFrustumCulling>,
}

#[derive(SystemParam)]
pub struct Objects<'w, 's> {
    pub images: Images<'w, 's>,
    pub meshes: Meshes<'w, 's>,
    pub unsupported: Unsupported<'w, 's>,
    pub stamps: Stamps<'w, 's>,
    #[cfg(feature = "shaders")]
    pub customs: super::custom::Customs<'w, 's>,
    materials: Res<'w, Assets<StandardMaterial>>,
    material_events: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    drawn: Query<'w, 's, Drawn>,
    draws: Option<ResMut<'w, SoftwareDraws>>,
    /// The scene's materials, by asset (none for the stand-in) and by whether they are for ribbons.
    material_indices: Local<'s, HashMap<(Option<AssetId<StandardMaterial>>, bool), Option<u32>>>,
}

impl Objects<'_, '_> {
    /// Takes in the edits of assets.
    pub fn refresh(&mut self) {
        self.images.refresh();
        self.meshes.refresh();
        self.stamps.refresh();
        #[cfg(feature = "shaders")]
        self.customs.refresh();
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

    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    pub fn begin_scene(&mut self, view: &ViewpointItem) {
        self.material_indices.clear();
        #[cfg(feature = "shaders")]
        self.customs.begin_scene(&view.outlook());
    }

    /// Call it once the scene has all of its instances and lights.
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    pub fn finish_scene(&mut self, view: &ViewpointItem, scene: &mut Scene) {
        #[cfg(feature = "shaders")]
        self.customs.finish_scene(&view.outlook(), scene, view.max_threads());
    }

    #[cfg(feature = "shaders")]
    pub fn with_customs<T>(
        &mut self,
        read: impl FnOnce(&mut super::custom::Customs, &mut super::custom::Tools) -> T,
    ) -> T {
        let Self { images, meshes, unsupported, customs, .. } = self;
        read(customs, &mut super::custom::Tools { images, meshes, unsupported })
    }

    /// Whether the instance that a camera sees also casts the entity's shadow.
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    pub fn casts_as_seen(&self, entity: Entity) -> bool {
        cfg_select! {
            feature = "shaders" => self.customs.casts_as_seen(entity),
            _ => true,
        }
    }

    /// The mesh, and the index of its material.
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    fn parts_of(&mut self, entity: Entity, is_for_shadow: bool, scene: &mut Scene) -> Option<(Posed, u32)> {
        let item = self.drawn.get(entity).ok()?;
        let (has_stand_in, deforms) = (self.unsupported.check(entity), item.is_skinned || item.is_morphed);
        #[cfg(feature = "shaders")]
        if self.customs.has(entity) {
            let request = super::custom::Request {
                mesh: item.mesh.id(),
                transform: item.transform.affine(),
                deforms,
                has_lightmap: item.lightmap.is_some(),
                takes_shadows: !item.ignores_shadows,
                takes_shadows_inside: item.takes_shadows_inside,
                is_for_shadow,
            };
            let (posed, material) = self.with_customs(|customs, tools| customs.read(entity, &request, scene, tools))?;
            if posed.is_new {
                self.stamps.watch(request.mesh);
            }
            return Some((posed, scene.add_material(material)));
        }
        if !has_stand_in && item.material.is_none() {
            return None;
        }
        let posed = self.meshes.get(entity, item.mesh.id(), item.transform.affine(), deforms, &scene.camera)?;
        if posed.is_new {
            self.stamps.watch(item.mesh.id());
        }
        let id = item.material.map(|material| material.id());
        let shared = (*self.material_indices.entry((id, posed.is_ribbons)).or_insert_with(|| {
            self.stamps.watch_material(id.and_then(|id| Some((id, self.materials.get(id)?))));
            let material = match id {
                Some(id) => material_of(self.materials.get(id)?, &mut self.images, &mut self.unsupported)?,
                None => stand_in(AlphaMode::Opaque),
            };
            Some(scene.add_material(if posed.is_ribbons {
                Material { sides: [true; 2], double_sided: false, ..material }
            } else {
                material
            }))
        }))?;
        Some((posed, shared))
    }

    /// Tells culling how an entity's custom material is drawn, for a camera or, with `None`, in shadow maps.
    pub fn report(&mut self, entity: Entity, camera: Option<Entity>, instance: Option<u32>, scene: &Scene) {
        let is_custom = self.drawn.get(entity).is_ok_and(|item| item.material.is_none());
        if let Some(draws) = self.draws.as_mut().filter(|_| is_custom) {
            let material = instance.map(|instance| scene.material_of(&scene.instances[instance as usize]));
            draws.new_reports.push(((entity, camera), material.map(raster_state_of)));
        }
    }

    /// Returns the instance's index.
    pub fn add(&mut self, entity: Entity, is_for_shadow: bool, scene: &mut Scene) -> Option<u32> {
        let ((posed, shared), item) = (self.parts_of(entity, is_for_shadow, scene)?, self.drawn.get(entity).ok()?);
        let (mut material, shared) = (shared, &scene.materials[shared as usize]);
        let stipple = item.range.map_or(u16::MAX, |range| {
            stipple_of(range, item.transform.translation_vec3a().distance(scene.camera.origin))
        });
        let lightmap = item.lightmap.filter(|_| shared.is_custom() || !posed.mesh.vertices.uvs[1].is_empty());
        if stipple != u16::MAX || lightmap.is_some() || shared.transmission.is_some() {
            let mut own = Material { stipple, ..shared.clone() };
            if let Some(through) = &mut own.transmission {
                through.thickness *= item.transform.scale().abs().element_sum() / 3.0;
                through.takes_shadows = item.takes_shadows_inside;
            }
            let exposure =
                item.material.and_then(|id| self.materials.get(id)).map_or(1.0, |source| source.lightmap_exposure);
            // A shader applies both exposures itself.
            let strength = if own.is_custom() { 1.0 } else { exposure * scene.exposure };
            own.lightmap = lightmap.and_then(|lightmap| {
                let place = Affine2::from_scale_angle_translation(lightmap.uv_rect.size(), 0.0, lightmap.uv_rect.min);
                Some(raster::Lightmap {
                    texture: self.images.texture(lightmap.image.id())?,
                    from_uv: place * own.transform_of(1).inverse(),
                    strength,
                    is_bicubic: lightmap.bicubic_sampling,
                })
            });
            material = scene.add_material(own);
        }
        let own = &scene.materials[material as usize];
        // The edits of a custom material are not watched, and its shaders may read the time.
        let may_change =
            posed.is_ribbons || own.is_custom() || (item.material.is_none() && own.alpha != raster::Alpha::Opaque);
        scene.instances.push(Instance {
            mesh: posed.mesh,
            material,
            world_from_local: posed.world_from_local,
            receives_shadows: !item.ignores_shadows,
            stamp: self.stamps.of(entity).filter(|_| !may_change),
            occludable: !item.never_occluded && !item.no_frustum_culling && own.depth_bias < 1.0 && !own.ignores_depth,
        });
        Some(scene.instances.len() as u32 - 1)
    }
}

fn raster_state_of(material: &Material) -> RasterState {
    let lets_through = material.alpha.is_blended() || material.transmission.is_some();
    RasterState {
        sides: material.sides,
        is_solid: !lets_through && !material.ignores_depth && material.depth_bias > -1.0,
    }
}

/// In a margin, the mesh that fades in takes just the pixels that the one that fades out gives up.
fn stipple_of(range: &VisibilityRange, distance: f32) -> u16 {
    if range.is_abrupt() {
        return u16::MAX;
    }
    let fades_out = distance >= range.end_margin.start;
    let margin = if fades_out { &range.end_margin } else { &range.start_margin };
    let sixteenths = ((distance - margin.start) / (margin.end - margin.start) * 16.0).round();
    let changed = (0..).zip(BAYER.0).fold(0, |bits, (pixel, rank)| bits | u16::from(15.0 - rank < sixteenths) << pixel);
    if fades_out { !changed } else { changed }
}
