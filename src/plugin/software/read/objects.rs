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
    meshes::Meshes,
    stamps::Stamps,
    unsupported::Unsupported,
};
use crate::{
    plugin::index::NeverOccluded,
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

    pub fn begin_scene(&mut self) {
        self.material_indices.clear();
    }

    /// Returns the instance's index.
    pub fn add(&mut self, entity: Entity, scene: &mut Scene) -> Option<u32> {
        let item = self.drawn.get(entity).ok()?;
        if !self.unsupported.check(entity) && item.material.is_none() {
            return None;
        }
        let deforms = item.is_skinned || item.is_morphed;
        let posed = self.meshes.get(entity, item.mesh.id(), item.transform.affine(), deforms, &scene.camera)?;
        if posed.is_new {
            self.stamps.watch(item.mesh.id());
        }
        let id = item.material.map(|material| material.id());
        let shared = (*self.material_indices.entry((id, posed.is_ribbons)).or_insert_with(|| {
            self.stamps.watch_material(id.and_then(|id| Some((id, self.materials.get(id)?))));
            let material = match id {
                Some(id) => material_of(self.materials.get(id)?, &mut self.images, &mut self.unsupported)?,
                None => stand_in(),
            };
            Some(scene.add_material(if posed.is_ribbons {
                Material { sides: [true; 2], double_sided: false, ..material }
            } else {
                material
            }))
        }))?;

        let (mut material, shared) = (shared, &scene.materials[shared as usize]);
        let stipple = item.range.map_or(u16::MAX, |range| {
            stipple_of(range, item.transform.translation_vec3a().distance(scene.camera.origin))
        });
        let lightmap = item.lightmap.filter(|_| !posed.mesh.vertices.uvs[1].is_empty());
        if stipple != u16::MAX || lightmap.is_some() || shared.transmission.is_some() {
            let mut own = Material { stipple, ..shared.clone() };
            if let Some(through) = &mut own.transmission {
                through.thickness *= item.transform.scale().abs().element_sum() / 3.0;
                through.takes_shadows = item.takes_shadows_inside;
            }
            let exposure = id.and_then(|id| self.materials.get(id)).map_or(1.0, |source| source.lightmap_exposure);
            own.lightmap = lightmap.and_then(|lightmap| {
                let place = Affine2::from_scale_angle_translation(lightmap.uv_rect.size(), 0.0, lightmap.uv_rect.min);
                Some(raster::Lightmap {
                    texture: self.images.texture(lightmap.image.id())?,
                    from_uv: place * own.transform_of(1).inverse(),
                    strength: exposure * scene.exposure,
                    is_bicubic: lightmap.bicubic_sampling,
                })
            });
            material = scene.add_material(own);
        }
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
