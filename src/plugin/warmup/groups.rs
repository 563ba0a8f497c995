//! The render world's part: it groups the meshes whose assets are on the GPU, and queues each group's pipelines.

use std::{hash::BuildHasher, mem::discriminant, sync::Arc};

use bevy::{
    camera::visibility::RenderLayers,
    ecs::{change_detection::Tick, entity::EntityHashMap},
    material::MaterialProperties,
    pbr::{MeshPipelineKey, PreparedMaterial, ViewKeyCache},
    platform::{collections::HashMap, hash::FixedHasher},
    prelude::*,
    render::{erased_render_asset::ErasedRenderAssets, mesh::RenderMesh, render_asset::RenderAssets},
};

use super::{
    requests::{WarmupPass, WarmupRequest},
    specialize::{MeshSpecializer, PipelineIds, ViewPipelineKey},
    state::{GroupMembership, PerViewKey, ViewPass, WarmupDraw},
};
use crate::bevy_compat::culling::render_world::camera_view_id;

/// The map of requests keeps room for twice as many as are waiting, or as this.
const MIN_REQUESTS_TO_KEEP_ROOM_FOR: usize = 64;

/// Meshes that need the same pipelines in the same views.
pub(super) struct PipelineGroup {
    pub specializer: MeshSpecializer,
    layers: RenderLayers,
    /// A group without members gets no more pipelines.
    pub has_members: bool,
    /// The latest mesh to join, which makes the group's warm-up draws.
    representative: Entity,
    pub pipelines: PerViewKey<PipelineIds>,
}

/// What one frame has found, for the next extraction to take.
#[derive(Default)]
pub(super) struct WarmupResults {
    pub joined_meshes: Vec<(Entity, GroupMembership)>,
    /// The meshes that Bevy has met before they were uploaded, with the change ticks of their `Mesh3d`.
    pub skipped_meshes: Vec<(Entity, Tick)>,
    pub view_keys: HashMap<ViewPass, ViewPipelineKey>,
    pub warm_up_draws: Vec<WarmupDraw>,
}

/// All of warm-up's state in the render world.
#[derive(Resource, Default)]
pub(super) struct PipelineGroups {
    /// The main world has been told that all is new.
    pub is_main_world_synced: bool,
    /// The meshes whose assets have not been seen on the GPU yet.
    pub requests: EntityHashMap<WarmupRequest>,
    pub passes: Vec<WarmupPass>,
    /// A group is never removed, so its index stays valid.
    pub groups: Vec<PipelineGroup>,
    index_by_hash: HashMap<u64, u32>,
    pub results: WarmupResults,
}

/// Starts afresh whenever the renderer starts, as it does again after losing its device.
pub(super) fn reset_groups(mut commands: Commands) {
    commands.insert_resource(PipelineGroups::default());
}

/// An exclusive system, since a material's functions for specializing take the whole world.
pub(super) fn warm_up_pipelines(render_world: &mut World) {
    render_world.try_resource_scope(|render_world, mut groups: Mut<PipelineGroups>| {
        groups.group_uploaded_meshes(render_world);
        groups.queue_pipelines(render_world);
    });
}

impl PipelineGroups {
    /// Answers each request whose mesh and material are on the GPU. The others wait for the next frame.
    fn group_uploaded_meshes(&mut self, render_world: &World) {
        let Some(meshes) = render_world.get_resource::<RenderAssets<RenderMesh>>() else { return };
        let Some(materials) = render_world.get_resource::<ErasedRenderAssets<PreparedMaterial>>() else { return };

        // The map is taken out so that the closure can borrow the rest of `self`.
        let mut requests = std::mem::take(&mut self.requests);
        requests.retain(|&entity, request| {
            let Some(mesh) = meshes.get(request.mesh) else {
                // Bevy meets this entity in the same frame, finds no mesh, and does not try it again.
                if let Some(tick) = request.visible_mesh_tick {
                    self.results.skipped_meshes.push((entity, tick));
                }
                return true;
            };
            let Some(material) = materials.get(request.material) else { return true };
            self.add_to_group(entity, request, mesh, material);
            false
        });

        // A level that loads makes many requests at once, whose memory is given back.
        let capacity = requests.len().max(MIN_REQUESTS_TO_KEEP_ROOM_FOR) * 2;
        requests.shrink_to(capacity);
        self.requests = requests;
    }

    /// Puts a mesh in the group that needs the same pipelines, which is made if there is none.
    fn add_to_group(
        &mut self,
        entity: Entity,
        request: &WarmupRequest,
        mesh: &RenderMesh,
        material: &PreparedMaterial,
    ) {
        let material = &material.properties;
        // The first member's mesh and material stand for all that join later.
        let index = *self.index_by_hash.entry(group_hash(request, mesh, material)).or_insert_with(|| {
            let specializer = MeshSpecializer {
                layout: mesh.layout.clone(),
                mesh_key: MeshPipelineKey::from_bits_retain(mesh.key_bits.bits()),
                flags: request.flags,
                material: Arc::clone(material),
                material_type: request.material.type_id(),
            };
            self.groups.push(PipelineGroup {
                specializer,
                layers: request.layers.clone(),
                has_members: true,
                representative: entity,
                pipelines: default(),
            });
            self.groups.len() as u32 - 1
        });

        let group = &mut self.groups[index as usize];
        // The main world's count lags by a frame, and an emptied group needs its pipelines at once.
        group.has_members = true;
        group.representative = entity;
        self.results.joined_meshes.push((entity, GroupMembership { fingerprint: request.fingerprint, group: index }));
    }

    /// Gives each group the pipelines that it lacks for the views as they are in this frame.
    fn queue_pipelines(&mut self, render_world: &mut World) {
        for WarmupPass { pass, layers } in &self.passes {
            let Some(view) = view_key(*pass, render_world) else { continue };
            self.results.view_keys.insert(*pass, view);

            for group in self.groups.iter_mut().filter(|group| group.has_members) {
                // A camera whose settings change has a new key, and so gets new pipelines.
                let is_in_view = layers.as_ref().is_none_or(|layers| layers.intersects(&group.layers));
                if !is_in_view || group.pipelines.iter().any(|&(key, _)| key == view) {
                    continue;
                }
                let pipelines = group.specializer.specialize(view, render_world);
                // A failure is stored too, so that it is not tried again in every frame.
                group.pipelines.push((view, pipelines));
                if let ViewPass::Camera(camera) = *pass {
                    self.results.warm_up_draws.push(WarmupDraw { camera, mesh: group.representative });
                }
            }
        }
    }
}

/// A hash of all that the members of a group have in common.
fn group_hash(request: &WarmupRequest, mesh: &RenderMesh, material: &MaterialProperties) -> u64 {
    let of_mesh = (&mesh.layout, mesh.key_bits.bits());
    let of_material = (request.material.type_id(), &material.material_key, material.reads_view_transmission_texture);
    let of_phase = (discriminant(&material.alpha_mode), discriminant(&material.render_method));
    // Other plugins' components may bring pipelines of their own, so the archetype counts.
    let of_entity = (request.flags, request.layers.bits(), request.archetype);
    FixedHasher.hash_one((of_mesh, of_material, of_phase, of_entity))
}

/// A pass's part of its pipelines' keys. `None` for a camera that Bevy's renderer has never drawn.
fn view_key(pass: ViewPass, render_world: &World) -> Option<ViewPipelineKey> {
    match pass {
        ViewPass::Camera(camera) => {
            let keys = render_world.get_resource::<ViewKeyCache>()?;
            keys.get(&camera_view_id(camera.into())).copied().map(ViewPipelineKey::Camera)
        }
        ViewPass::DirectionalShadows => Some(ViewPipelineKey::DirectionalShadow),
        ViewPass::LocalShadows => Some(ViewPipelineKey::LocalShadow),
    }
}
