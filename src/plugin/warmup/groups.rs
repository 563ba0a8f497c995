//! The render world's part: it groups the meshes whose assets are on the GPU, and queues each group's pipelines.

use std::{hash::BuildHasher, mem::discriminant, sync::Arc};

use bevy::{
    camera::visibility::RenderLayers,
    ecs::{change_detection::Tick, entity::EntityHashMap},
    pbr::{MeshPipelineKey, PreparedMaterial, ViewKeyCache},
    platform::{collections::HashMap, hash::FixedHasher},
    prelude::*,
    render::{
        erased_render_asset::ErasedRenderAssets, mesh::RenderMesh, render_asset::RenderAssets, view::RetainedViewEntity,
    },
};
use smallvec::SmallVec;

use super::{
    fingerprint::MeshFingerprint,
    not_ready::NotReadyReason,
    requests::{WarmupPass, WarmupRequest},
    specialize::{MeshSpecializer, PipelineIds, ViewPipelineKey},
    state::ViewPass,
};

/// Meshes that need the same pipelines in the same views.
pub(super) struct PipelineGroup {
    pub specializer: MeshSpecializer,
    layers: RenderLayers,
    /// It has members. If not, it gets no more pipelines.
    pub has_members: bool,
    /// The latest to join.
    representative: Entity,
    pub pipelines: SmallVec<[(ViewPipelineKey, Result<PipelineIds, NotReadyReason>); 3]>,
}

/// What one frame has found, for the next extraction to take.
#[derive(Default)]
pub(super) struct WarmupResults {
    /// Each with the index of its group.
    pub joined_meshes: Vec<(Entity, MeshFingerprint, u32)>,
    pub skipped_meshes: Vec<(Entity, Tick)>,
    pub view_keys: HashMap<ViewPass, ViewPipelineKey>,
    pub warm_up_draws: Vec<(Entity, Entity)>,
}

/// It is made anew whenever the renderer starts, as it does again after losing its device.
#[derive(Resource, Default)]
pub(super) struct PipelineGroups {
    /// The main world has been told that all is new.
    pub is_main_world_synced: bool,
    /// The meshes whose assets have not been seen on the GPU yet.
    pub requests: EntityHashMap<WarmupRequest>,
    pub passes: Vec<WarmupPass>,
    pub groups: Vec<PipelineGroup>,
    index_by_hash: HashMap<u64, u32>,
    pub results: WarmupResults,
}

pub(super) fn warm_up_pipelines(render: &mut World) {
    render.try_resource_scope(|render, mut groups: Mut<PipelineGroups>| {
        groups.group_uploaded_meshes(render);
        groups.queue_pipelines(render);
    });
}

impl PipelineGroups {
    fn group_uploaded_meshes(&mut self, render: &World) {
        let meshes = render.get_resource::<RenderAssets<RenderMesh>>();
        let materials = render.get_resource::<ErasedRenderAssets<PreparedMaterial>>();
        let Some((meshes, materials)) = meshes.zip(materials) else { return };

        let mut requests = std::mem::take(&mut self.requests);
        requests.retain(|&entity, request| {
            let Some(mesh) = meshes.get(request.mesh) else {
                self.results.skipped_meshes.extend(request.visible_mesh_tick.map(|tick| (entity, tick)));
                return true;
            };
            let Some(material) = materials.get(request.material) else { return true };
            self.add_to_group(entity, request, mesh, material);
            false
        });
        // A level that loads makes many requests at once.
        let room = requests.len().max(64) * 2;
        requests.shrink_to(room);
        self.requests = requests;
    }

    fn add_to_group(
        &mut self,
        entity: Entity,
        request: &WarmupRequest,
        mesh: &RenderMesh,
        material: &PreparedMaterial,
    ) {
        let material = &material.properties;
        let material_type = request.material.type_id();
        let hash = FixedHasher.hash_one((
            (&mesh.layout, mesh.key_bits.bits()),
            (material_type, &material.material_key, material.reads_view_transmission_texture),
            (discriminant(&material.alpha_mode), discriminant(&material.render_method)),
            // Other plugins' components may bring pipelines of their own, so the archetype counts.
            (request.flags, request.layers.bits(), request.archetype),
        ));
        let index = *self.index_by_hash.entry(hash).or_insert_with(|| {
            let recipe = MeshSpecializer {
                layout: mesh.layout.clone(),
                mesh_key: MeshPipelineKey::from_bits_retain(mesh.key_bits.bits()),
                flags: request.flags,
                material: Arc::clone(material),
                material_type,
            };
            let layers = request.layers.clone();
            self.groups.push(PipelineGroup {
                specializer: recipe,
                layers,
                has_members: true,
                representative: entity,
                pipelines: default(),
            });
            self.groups.len() as u32 - 1
        });
        let group = &mut self.groups[index as usize];
        group.has_members = true;
        group.representative = entity;
        self.results.joined_meshes.push((entity, request.fingerprint, index));
    }

    /// Gives each group the pipelines that it lacks for the views as they are now.
    fn queue_pipelines(&mut self, render: &mut World) {
        for WarmupPass { pass, layers } in &self.passes {
            let Some(view) = view_key(*pass, render) else { continue };
            self.results.view_keys.insert(*pass, view);
            for group in self.groups.iter_mut().filter(|group| group.has_members) {
                let is_in_view = layers.as_ref().is_none_or(|layers| layers.intersects(&group.layers));
                if !is_in_view || group.pipelines.iter().any(|&(own, _)| own == view) {
                    continue;
                }
                group.pipelines.push((view, group.specializer.specialize(view, render)));
                if let ViewPass::Camera(camera) = *pass {
                    self.results.warm_up_draws.push((camera, group.representative));
                }
            }
        }
    }
}

/// `None` for a camera that Bevy's renderer has never drawn.
fn view_key(pass: ViewPass, render: &World) -> Option<ViewPipelineKey> {
    match pass {
        ViewPass::Camera(camera) => {
            let view = RetainedViewEntity::new(camera.into(), None, 0);
            Some(ViewPipelineKey::Camera(*render.get_resource::<ViewKeyCache>()?.get(&view)?))
        }
        ViewPass::DirectionalShadows => Some(ViewPipelineKey::DirectionalShadow),
        ViewPass::LocalShadows => Some(ViewPipelineKey::LocalShadow),
    }
}
