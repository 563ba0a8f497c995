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

use super::caster_versions::CasterVersions;
use crate::{
    plugin::{
        index::NeverOccluded,
        materials::raster_state::RasterState,
        software::extract::{
            camera::view::CameraViewDataItem,
            materials::{extract_standard_material, fallback_material, material_images},
            mesh::meshes::{MeshExtractor, PosedMesh},
            texture::images::TextureExtractor,
            unsupported::UnsupportedFeatures,
        },
        warmup::software_states::SoftwareRasterStates,
    },
    raster::{self, BAYER_4X4, Instance, RasterMaterial, RasterScene},
};

#[derive(QueryData)]
struct MeshInstanceData {
    mesh: &'static Mesh3d,
    transform: &'static GlobalTransform,
    material: Option<&'static MeshMaterial3d<StandardMaterial>>,
    visibility_range: Option<&'static VisibilityRange>,
    lightmap: Option<&'static Lightmap>,
    not_shadow_receiver: Has<NotShadowReceiver>,
    transmitted_shadow_receiver: Has<TransmittedShadowReceiver>,
    is_skinned: Has<SkinnedMesh>,
    is_morphed: Has<MeshMorphWeights>,
    never_occluded: Has<NeverOccluded>,
    no_frustum_culling: Has<NoFrustumCulling>,
}

#[derive(SystemParam)]
pub struct InstanceExtractor<'w, 's> {
    pub images: TextureExtractor<'w, 's>,
    pub meshes: MeshExtractor<'w, 's>,
    pub unsupported: UnsupportedFeatures<'w, 's>,
    pub caster_versions: CasterVersions<'w, 's>,
    #[cfg(feature = "shaders")]
    pub custom_materials: crate::plugin::software::extract::custom::CustomMaterialReader<'w, 's>,
    materials: Res<'w, Assets<StandardMaterial>>,
    material_events: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    mesh_entities: Query<'w, 's, MeshInstanceData>,
    software_draws: Option<ResMut<'w, SoftwareRasterStates>>,
    /// The scene's materials, by asset (none for the stand-in) and by whether they are for ribbons.
    material_indices: Local<'s, HashMap<(Option<AssetId<StandardMaterial>>, bool), Option<u32>>>,
}

impl InstanceExtractor<'_, '_> {
    /// Takes in the edits of assets.
    pub fn refresh(&mut self) {
        self.images.refresh();
        self.meshes.refresh();
        self.caster_versions.refresh();
        #[cfg(feature = "shaders")]
        self.custom_materials.refresh();
        for event in self.material_events.read() {
            if let AssetEvent::Added { id } | AssetEvent::Modified { id } = *event {
                self.materials.get(id).into_iter().flat_map(material_images).for_each(|image| self.images.queue(image));
            }
        }
    }

    /// Begins on the assets that have not been drawn yet.
    pub fn prepare_in_background(&mut self) {
        self.images.prepare_in_background();
        self.meshes.prepare_in_background();
    }

    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    pub fn begin_scene(&mut self, view: &CameraViewDataItem) {
        self.material_indices.clear();
        #[cfg(feature = "shaders")]
        self.custom_materials.begin_scene(&view.view_uniforms());
    }

    /// Call it once the scene has all of its instances and lights.
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    pub fn finish_scene(&mut self, view: &CameraViewDataItem, scene: &mut RasterScene) {
        #[cfg(feature = "shaders")]
        self.custom_materials.finish_scene(&view.view_uniforms(), scene, view.max_threads());
    }

    #[cfg(feature = "shaders")]
    pub fn with_custom_materials<T>(
        &mut self,
        read: impl FnOnce(
            &mut crate::plugin::software::extract::custom::CustomMaterialReader,
            &mut crate::plugin::software::extract::custom::AssetReaders,
        ) -> T,
    ) -> T {
        let Self { images, meshes, unsupported, custom_materials: customs, .. } = self;
        read(customs, &mut crate::plugin::software::extract::custom::AssetReaders { images, meshes, unsupported })
    }

    /// Whether the instance that a camera sees also casts the entity's shadow.
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    pub fn shares_instance_with_shadows(&self, entity: Entity) -> bool {
        cfg_select! {
            feature = "shaders" => self.custom_materials.main_instance_casts_shadow(entity),
            _ => true,
        }
    }

    /// The mesh, and the index of its material.
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    fn mesh_and_material(
        &mut self,
        entity: Entity,
        is_for_shadow: bool,
        scene: &mut RasterScene,
    ) -> Option<(PosedMesh, u32)> {
        let item = self.mesh_entities.get(entity).ok()?;
        let (has_stand_in, deforms) = (self.unsupported.check_entity(entity), item.is_skinned || item.is_morphed);
        #[cfg(feature = "shaders")]
        if self.custom_materials.has_custom_material(entity) {
            let request = crate::plugin::software::extract::custom::CustomMeshRequest {
                mesh: item.mesh.id(),
                transform: item.transform.affine(),
                is_deformed: deforms,
                has_lightmap: item.lightmap.is_some(),
                receives_shadows: !item.not_shadow_receiver,
                receives_transmitted_shadows: item.transmitted_shadow_receiver,
                is_shadow_pass: is_for_shadow,
            };
            let (posed, material) =
                self.with_custom_materials(|customs, tools| customs.read(entity, &request, scene, tools))?;
            if posed.is_first_draw {
                self.caster_versions.watch_asset(request.mesh);
            }
            return Some((posed, scene.add_material(material)));
        }
        if !has_stand_in && item.material.is_none() {
            return None;
        }
        let posed = self.meshes.posed_mesh(entity, item.mesh.id(), item.transform.affine(), deforms, &scene.camera)?;
        if posed.is_first_draw {
            self.caster_versions.watch_asset(item.mesh.id());
        }
        let id = item.material.map(|material| material.id());
        let shared = (*self.material_indices.entry((id, posed.is_lines_or_points)).or_insert_with(|| {
            self.caster_versions.watch_material(id.and_then(|id| Some((id, self.materials.get(id)?))));
            let material = match id {
                Some(id) => {
                    extract_standard_material(self.materials.get(id)?, &mut self.images, &mut self.unsupported)?
                }
                None => fallback_material(AlphaMode::Opaque),
            };
            Some(scene.add_material(if posed.is_lines_or_points {
                RasterMaterial { drawn_faces: [true; 2], double_sided: false, ..material }
            } else {
                material
            }))
        }))?;
        Some((posed, shared))
    }

    /// Tells culling how an entity's custom material is drawn, for a camera or, with `None`, in shadow maps.
    pub fn report_raster_state(
        &mut self,
        entity: Entity,
        camera: Option<Entity>,
        instance: Option<u32>,
        scene: &RasterScene,
    ) {
        let is_custom = self.mesh_entities.get(entity).is_ok_and(|item| item.material.is_none());
        if let Some(draws) = self.software_draws.as_mut().filter(|_| is_custom) {
            let material = instance.map(|instance| scene.material_for(&scene.instances[instance as usize]));
            draws.new_reports.push(((entity, camera), material.map(raster_state_of)));
        }
    }

    /// Returns the instance's index.
    pub fn add_instance(&mut self, entity: Entity, is_for_shadow: bool, scene: &mut RasterScene) -> Option<u32> {
        let ((posed, shared), item) =
            (self.mesh_and_material(entity, is_for_shadow, scene)?, self.mesh_entities.get(entity).ok()?);
        let (mut material, shared) = (shared, &scene.materials[shared as usize]);
        let stipple = item.visibility_range.map_or(u16::MAX, |range| {
            crossfade_dither_mask(range, item.transform.translation_vec3a().distance(scene.camera.origin))
        });
        let lightmap = item.lightmap.filter(|_| shared.is_custom() || !posed.mesh.vertices.uvs[1].is_empty());
        if stipple != u16::MAX || lightmap.is_some() || shared.transmission.is_some() {
            let mut own = RasterMaterial { dither_mask: stipple, ..shared.clone() };
            if let Some(through) = &mut own.transmission {
                through.thickness *= item.transform.scale().abs().element_sum() / 3.0;
                through.receives_shadows = item.transmitted_shadow_receiver;
            }
            let exposure =
                item.material.and_then(|id| self.materials.get(id)).map_or(1.0, |source| source.lightmap_exposure);
            // A shader applies both exposures itself.
            let strength = if own.is_custom() { 1.0 } else { exposure * scene.exposure };
            own.lightmap = lightmap.and_then(|lightmap| {
                let place = Affine2::from_scale_angle_translation(lightmap.uv_rect.size(), 0.0, lightmap.uv_rect.min);
                Some(raster::Lightmap {
                    texture: self.images.texture(lightmap.image.id())?,
                    uv_transform: place * own.uv_transform_for(1).inverse(),
                    exposure: strength,
                    is_bicubic: lightmap.bicubic_sampling,
                })
            });
            material = scene.add_material(own);
        }
        let own = &scene.materials[material as usize];
        // The edits of a custom material are not watched, and its shaders may read the time.
        let may_change = posed.is_lines_or_points
            || own.is_custom()
            || (item.material.is_none() && own.blend_mode != raster::BlendMode::Opaque);
        scene.instances.push(Instance {
            mesh: posed.mesh,
            material,
            world_from_local: posed.world_from_local,
            receives_shadows: !item.not_shadow_receiver,
            caster_version: self.caster_versions.current_version(entity).filter(|_| !may_change),
            occludable: !item.never_occluded && !item.no_frustum_culling && own.depth_bias < 1.0 && !own.ignores_depth,
        });
        Some(scene.instances.len() as u32 - 1)
    }
}

fn raster_state_of(material: &RasterMaterial) -> RasterState {
    let lets_through = material.blend_mode.is_blended() || material.transmission.is_some();
    RasterState {
        drawn_faces: material.drawn_faces,
        is_solid: !lets_through && !material.ignores_depth && material.depth_bias > -1.0,
    }
}

/// In a margin, the mesh that fades in takes just the pixels that the one that fades out gives up.
fn crossfade_dither_mask(range: &VisibilityRange, distance: f32) -> u16 {
    if range.is_abrupt() {
        return u16::MAX;
    }
    let fades_out = distance >= range.end_margin.start;
    let margin = if fades_out { &range.end_margin } else { &range.start_margin };
    let sixteenths = ((distance - margin.start) / (margin.end - margin.start) * 16.0).round();
    let changed =
        (0..).zip(BAYER_4X4.0).fold(0, |bits, (pixel, rank)| bits | u16::from(15.0 - rank < sixteenths) << pixel);
    if fades_out { !changed } else { changed }
}
