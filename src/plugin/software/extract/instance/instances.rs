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
#[cfg(feature = "shaders")]
use crate::plugin::software::extract::custom::{AssetReaders, CustomMaterialReader, CustomMeshRequest};
use crate::{
    plugin::{
        index::NeverOccluded,
        materials::raster_state::RasterState,
        software::extract::{
            camera::view::CameraViewDataItem,
            materials::{NO_DITHER, extract_standard_material, fallback_material, material_images},
            mesh::meshes::{MeshExtractor, PosedMesh},
            texture::images::TextureExtractor,
            unsupported::UnsupportedFeatures,
        },
        warmup::software_states::SoftwareRasterStates,
    },
    raster::{self, BAYER_4X4, BlendMode, Instance, RasterMaterial, RasterScene},
};

/// A depth bias that is smaller than this, either way, moves no depth.
const LEAST_DEPTH_BIAS: f32 = 1.0;
/// A crossfade has a level for each pixel of a 4x4 block.
const DITHER_LEVELS: f32 = 16.0;

/// The components that decide how a 3D mesh entity is drawn.
#[derive(QueryData)]
struct MeshInstanceData {
    mesh: &'static Mesh3d,
    transform: &'static GlobalTransform,
    /// `None` for a custom material too.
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

impl MeshInstanceDataItem<'_, '_> {
    fn is_deformed(&self) -> bool {
        self.is_skinned || self.is_morphed
    }
}

/// What an instance is wanted for. Only a custom material draws the two differently.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MeshPass {
    Main,
    Shadow,
}

/// Instances for which this is the same share a material of the scene.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SharedMaterialKey {
    /// `None` for the fallback material.
    asset: Option<AssetId<StandardMaterial>>,
    is_for_lines: bool,
}

/// Adds mesh entities to a scene, between [`begin_scene`](Self::begin_scene) and [`finish_scene`](Self::finish_scene).
/// Sprites and user interfaces borrow its readers of assets too.
#[derive(SystemParam)]
pub struct InstanceExtractor<'w, 's> {
    pub images: TextureExtractor<'w, 's>,
    pub meshes: MeshExtractor<'w, 's>,
    pub unsupported: UnsupportedFeatures<'w, 's>,
    pub caster_versions: CasterVersions<'w, 's>,
    #[cfg(feature = "shaders")]
    pub custom_materials: CustomMaterialReader<'w, 's>,
    materials: Res<'w, Assets<StandardMaterial>>,
    material_events: MessageReader<'w, 's, AssetEvent<StandardMaterial>>,
    mesh_entities: Query<'w, 's, MeshInstanceData>,
    raster_states: Option<ResMut<'w, SoftwareRasterStates>>,
    /// The index of each shared material in the current scene, or `None` if it has not loaded.
    material_indices: Local<'s, HashMap<SharedMaterialKey, Option<u32>>>,
}

impl InstanceExtractor<'_, '_> {
    /// Takes in the edits of assets since the last frame.
    pub fn refresh(&mut self) {
        self.images.refresh();
        self.meshes.refresh();
        self.caster_versions.refresh();
        #[cfg(feature = "shaders")]
        self.custom_materials.refresh();

        // Only images that a material uses are worth preparing ahead.
        for event in self.material_events.read() {
            if let AssetEvent::Added { id } | AssetEvent::Modified { id } = *event
                && let Some(material) = self.materials.get(id)
            {
                for image in material_images(material) {
                    self.images.queue(image);
                }
            }
        }
    }

    /// Begins on the assets that have not been drawn yet.
    pub fn prepare_in_background(&mut self) {
        self.images.prepare_in_background();
        self.meshes.prepare_in_background();
    }

    /// Call it before a scene's first instance.
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    pub fn begin_scene(&mut self, view: &CameraViewDataItem) {
        self.material_indices.clear();
        #[cfg(feature = "shaders")]
        self.custom_materials.begin_scene(&view.view_uniforms());
    }

    /// Call it once the scene has all of its instances and lights, which custom shaders may read.
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    pub fn finish_scene(&mut self, view: &CameraViewDataItem, scene: &mut RasterScene) {
        #[cfg(feature = "shaders")]
        self.custom_materials.finish_scene(&view.view_uniforms(), scene, view.max_threads());
    }

    /// Lends the reader of custom materials, together with the readers of assets that it needs.
    #[cfg(feature = "shaders")]
    pub fn with_custom_materials<T>(
        &mut self,
        read: impl FnOnce(&mut CustomMaterialReader, &mut AssetReaders) -> T,
    ) -> T {
        let Self { images, meshes, unsupported, custom_materials, .. } = self;
        read(custom_materials, &mut AssetReaders { images, meshes, unsupported })
    }

    /// Whether the instance that a camera sees also casts the entity's shadow.
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    pub fn shares_instance_with_shadows(&self, entity: Entity) -> bool {
        cfg_select! {
            feature = "shaders" => self.custom_materials.main_instance_casts_shadow(entity),
            _ => true,
        }
    }

    /// Tells culling how an entity's custom material is drawn: for a camera or, with `None`, in shadow maps. `instance`
    /// is `None` if the entity was left out.
    pub fn report_raster_state(
        &mut self,
        entity: Entity,
        camera: Option<Entity>,
        instance: Option<u32>,
        scene: &RasterScene,
    ) {
        // Only a custom material needs a report, since a `StandardMaterial`'s fields say how it is drawn.
        let is_custom = self.mesh_entities.get(entity).is_ok_and(|item| item.material.is_none());
        if is_custom && let Some(raster_states) = &mut self.raster_states {
            let material = instance.map(|instance| scene.material_for(&scene.instances[instance as usize]));
            raster_states.new_reports.push(((entity, camera), material.map(raster_state_of)));
        }
    }

    /// Adds an entity to the scene, and returns the index of its instance. Returns `None` if it cannot be drawn.
    pub fn add_instance(&mut self, entity: Entity, pass: MeshPass, scene: &mut RasterScene) -> Option<u32> {
        let (posed, shared_material) = self.mesh_and_material(entity, pass, scene)?;
        let item = self.mesh_entities.get(entity).ok()?;

        let own_material = material_variant(&item, &posed, shared_material, scene, &self.materials, &mut self.images);
        let material_index = own_material.map_or(shared_material, |material| scene.add_material(material));
        let material = &scene.materials[material_index as usize];

        // Lines turn with the camera. A custom material's edits are not watched, and its shaders may read the time.
        let may_change_unseen = posed.is_lines_or_points
            || material.is_custom()
            || (item.material.is_none() && material.blend_mode != BlendMode::Opaque);
        let opts_out_of_culling = item.never_occluded || item.no_frustum_culling;
        // A positive bias pulls a surface towards the eye, so it may show although its geometry is occluded.
        let stays_behind_occluders = material.depth_bias < LEAST_DEPTH_BIAS && !material.ignores_depth;

        scene.instances.push(Instance {
            mesh: posed.mesh,
            material: material_index,
            world_from_local: posed.world_from_local,
            receives_shadows: !item.not_shadow_receiver,
            caster_version: self.caster_versions.current_version(entity).filter(|_| !may_change_unseen),
            occludable: !opts_out_of_culling && stays_behind_occluders,
        });
        Some(scene.instances.len() as u32 - 1)
    }

    /// An entity's mesh, and the index of its material, which is added to the scene if need be.
    #[cfg_attr(not(feature = "shaders"), expect(unused_variables))]
    fn mesh_and_material(
        &mut self,
        entity: Entity,
        pass: MeshPass,
        scene: &mut RasterScene,
    ) -> Option<(PosedMesh, u32)> {
        let item = self.mesh_entities.get(entity).ok()?;
        let needs_fallback_material = self.unsupported.check_entity(entity);
        let mesh = item.mesh.id();
        let transform = item.transform.affine();

        #[cfg(feature = "shaders")]
        if self.custom_materials.has_custom_material(entity) {
            let request = CustomMeshRequest {
                mesh,
                transform,
                is_deformed: item.is_deformed(),
                has_lightmap: item.lightmap.is_some(),
                receives_shadows: !item.not_shadow_receiver,
                receives_transmitted_shadows: item.transmitted_shadow_receiver,
                is_shadow_pass: pass == MeshPass::Shadow,
            };
            let (posed, material) =
                self.with_custom_materials(|reader, assets| reader.read(entity, &request, scene, assets))?;
            if posed.is_first_draw {
                self.caster_versions.watch_asset(mesh);
            }
            // Unlike a standard material, a custom one is added to the scene for each instance.
            return Some((posed, scene.add_material(material)));
        }

        // As in Bevy, a mesh with no material of any kind is not drawn.
        if !needs_fallback_material && item.material.is_none() {
            return None;
        }
        let posed = self.meshes.posed_mesh(entity, mesh, transform, item.is_deformed(), &scene.camera)?;
        if posed.is_first_draw {
            self.caster_versions.watch_asset(mesh);
        }

        let asset = item.material.map(|material| material.id());
        let material =
            self.shared_material(SharedMaterialKey { asset, is_for_lines: posed.is_lines_or_points }, scene)?;
        Some((posed, material))
    }

    /// The index of a standard or fallback material, which is added to the scene at its first use. Returns `None` until
    /// the material and its textures have loaded.
    fn shared_material(&mut self, key: SharedMaterialKey, scene: &mut RasterScene) -> Option<u32> {
        *self.material_indices.entry(key).or_insert_with(|| {
            let mut material = match key.asset {
                Some(id) => {
                    let source = self.materials.get(id)?;
                    self.caster_versions.watch_material(id, source);
                    extract_standard_material(source, &mut self.images, &mut self.unsupported)?
                }
                None => fallback_material(AlphaMode::Opaque),
            };
            if key.is_for_lines {
                // An expanded line has no back, whichever way its triangles wind.
                material.drawn_faces = [true; 2];
                material.double_sided = false;
            }
            Some(scene.add_material(material))
        })
    }
}

/// A copy of a material for an instance that cannot share it, because it crossfades, has a lightmap or transmits light.
/// Returns `None` for any other instance.
fn material_variant(
    item: &MeshInstanceDataItem,
    posed: &PosedMesh,
    shared_material: u32,
    scene: &RasterScene,
    materials: &Assets<StandardMaterial>,
    images: &mut TextureExtractor,
) -> Option<RasterMaterial> {
    let shared = &scene.materials[shared_material as usize];
    let dither_mask = item.visibility_range.map_or(NO_DITHER, |range| {
        let distance = item.transform.translation_vec3a().distance(scene.camera.origin);
        crossfade_dither_mask(range, distance)
    });
    // A lightmap is read with the second set of texture coordinates, which a vertex shader may yet make.
    let lightmap = item.lightmap.filter(|_| shared.is_custom() || !posed.mesh.vertices.uvs[1].is_empty());
    if dither_mask == NO_DITHER && lightmap.is_none() && shared.transmission.is_none() {
        return None;
    }

    let mut material = RasterMaterial { dither_mask, ..shared.clone() };
    if let Some(transmission) = &mut material.transmission {
        // The thickness is given in the mesh's space, and is needed in the world's.
        let mean_scale = item.transform.scale().abs().element_sum() / 3.0;
        transmission.thickness *= mean_scale;
        transmission.receives_shadows = item.transmitted_shadow_receiver;
    }

    // A custom shader applies the lightmap's exposure and the camera's itself.
    let source = item.material.and_then(|handle| materials.get(handle));
    let lightmap_exposure = source.map_or(1.0, |source| source.lightmap_exposure);
    let exposure = if material.is_custom() { 1.0 } else { lightmap_exposure * scene.exposure };
    material.lightmap = lightmap.and_then(|lightmap| extract_lightmap(lightmap, &material, exposure, images));
    Some(material)
}

/// Returns `None` until the lightmap's image has loaded.
fn extract_lightmap(
    lightmap: &Lightmap,
    material: &RasterMaterial,
    exposure: f32,
    images: &mut TextureExtractor,
) -> Option<raster::Lightmap> {
    // The material's own transform of the coordinates does not apply to a lightmap, so it is undone.
    let atlas_from_mesh = Affine2::from_scale_angle_translation(lightmap.uv_rect.size(), 0.0, lightmap.uv_rect.min);
    Some(raster::Lightmap {
        texture: images.texture(lightmap.image.id())?,
        uv_transform: atlas_from_mesh * material.uv_transform_for(1).inverse(),
        exposure,
        is_bicubic: lightmap.bicubic_sampling,
    })
}

/// What culling must know of a material to use its meshes as occluders.
fn raster_state_of(material: &RasterMaterial) -> RasterState {
    let is_see_through = material.blend_mode.is_blended() || material.transmission.is_some();
    // A negative bias pushes a surface away, and what is just behind it may then show through.
    let writes_true_depth = !material.ignores_depth && material.depth_bias > -LEAST_DEPTH_BIAS;
    RasterState { drawn_faces: material.drawn_faces, is_solid: !is_see_through && writes_true_depth }
}

/// The pixels of each 4x4 block that a mesh keeps at this distance, a bit for each. In a margin of its range, the mesh
/// that fades in takes just the pixels that the one that fades out gives up.
///
/// It mirrors `get_visibility_range_dither_level` in `bevy_pbr/src/render/mesh_functions.wgsl`, and
/// `visibility_range_dither` in `pbr_functions.wgsl`.
fn crossfade_dither_mask(range: &VisibilityRange, distance: f32) -> u16 {
    if range.is_abrupt() {
        return NO_DITHER;
    }
    let fades_out = distance >= range.end_margin.start;
    let margin = if fades_out { &range.end_margin } else { &range.start_margin };
    // The level runs from 0 to 16 across the margin. Beyond its ends no pixel, or every pixel, has changed.
    let level = ((distance - margin.start) / (margin.end - margin.start) * DITHER_LEVELS).round();

    // The pixels change hands from the highest rank down.
    let mut changed_pixels = 0;
    for (pixel, rank) in BAYER_4X4.0.into_iter().enumerate() {
        let has_changed = (DITHER_LEVELS - 1.0) - rank < level;
        changed_pixels |= u16::from(has_changed) << pixel;
    }
    if fades_out { !changed_pixels } else { changed_pixels }
}
