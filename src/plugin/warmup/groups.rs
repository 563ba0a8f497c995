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
    mesh_key::MeshKey,
    not_ready::NotReady,
    requests::{NeededPass, Request},
    specialize::{PipelineIds, Recipe, ViewKey},
    state::Pass,
};

/// Meshes that need the same pipelines in the same views.
pub(super) struct Group {
    pub recipe: Recipe,
    layers: RenderLayers,
    /// It has members. If not, it gets no more pipelines.
    pub is_in_use: bool,
    /// The latest to join.
    example: Entity,
    pub pipelines: SmallVec<[(ViewKey, Result<PipelineIds, NotReady>); 3]>,
}

/// What one frame has found, for the next extraction to take.
#[derive(Default)]
pub(super) struct Findings {
    /// Each with the index of its group.
    pub joined: Vec<(Entity, MeshKey, u32)>,
    pub skipped: Vec<(Entity, Tick)>,
    pub views: HashMap<Pass, ViewKey>,
    pub draws: Vec<(Entity, Entity)>,
}

/// It is made anew whenever the renderer starts, as it does again after losing its device.
#[derive(Resource, Default)]
pub(super) struct Groups {
    /// The main world has been told that all is new.
    pub is_announced: bool,
    /// The meshes whose assets have not been seen on the GPU yet.
    pub requests: EntityHashMap<Request>,
    pub passes: Vec<NeededPass>,
    pub all: Vec<Group>,
    by_hash: HashMap<u64, u32>,
    pub findings: Findings,
}

pub(super) fn warm_up(render: &mut World) {
    render.try_resource_scope(|render, mut groups: Mut<Groups>| {
        groups.take_requests(render);
        groups.queue_pipelines(render);
    });
}

impl Groups {
    fn take_requests(&mut self, render: &World) {
        let meshes = render.get_resource::<RenderAssets<RenderMesh>>();
        let materials = render.get_resource::<ErasedRenderAssets<PreparedMaterial>>();
        let Some((meshes, materials)) = meshes.zip(materials) else { return };

        let mut requests = std::mem::take(&mut self.requests);
        requests.retain(|&entity, request| {
            let Some(mesh) = meshes.get(request.mesh) else {
                self.findings.skipped.extend(request.listed_at.map(|tick| (entity, tick)));
                return true;
            };
            let Some(material) = materials.get(request.material) else { return true };
            self.join(entity, request, mesh, material);
            false
        });
        // A level that loads makes many requests at once.
        let room = requests.len().max(64) * 2;
        requests.shrink_to(room);
        self.requests = requests;
    }

    fn join(&mut self, entity: Entity, request: &Request, mesh: &RenderMesh, material: &PreparedMaterial) {
        let material = &material.properties;
        let material_type = request.material.type_id();
        let hash = FixedHasher.hash_one((
            (&mesh.layout, mesh.key_bits.bits()),
            (material_type, &material.material_key, material.reads_view_transmission_texture),
            (discriminant(&material.alpha_mode), discriminant(&material.render_method)),
            // Other plugins' components may bring pipelines of their own, so the archetype counts.
            (request.flags, request.layers.bits(), request.archetype),
        ));
        let index = *self.by_hash.entry(hash).or_insert_with(|| {
            let recipe = Recipe {
                layout: mesh.layout.clone(),
                mesh_key: MeshPipelineKey::from_bits_retain(mesh.key_bits.bits()),
                flags: request.flags,
                material: Arc::clone(material),
                material_type,
            };
            let layers = request.layers.clone();
            self.all.push(Group { recipe, layers, is_in_use: true, example: entity, pipelines: default() });
            self.all.len() as u32 - 1
        });
        let group = &mut self.all[index as usize];
        group.is_in_use = true;
        group.example = entity;
        self.findings.joined.push((entity, request.key, index));
    }

    /// Gives each group the pipelines that it lacks for the views as they are now.
    fn queue_pipelines(&mut self, render: &mut World) {
        for NeededPass { pass, layers } in &self.passes {
            let Some(view) = view_key(*pass, render) else { continue };
            self.findings.views.insert(*pass, view);
            for group in self.all.iter_mut().filter(|group| group.is_in_use) {
                let is_in_view = layers.as_ref().is_none_or(|layers| layers.intersects(&group.layers));
                if !is_in_view || group.pipelines.iter().any(|&(own, _)| own == view) {
                    continue;
                }
                group.pipelines.push((view, group.recipe.specialize(view, render)));
                if let Pass::Camera(camera) = *pass {
                    self.findings.draws.push((camera, group.example));
                }
            }
        }
    }
}

/// `None` for a camera that Bevy's renderer has never drawn.
fn view_key(pass: Pass, render: &World) -> Option<ViewKey> {
    match pass {
        Pass::Camera(camera) => {
            let view = RetainedViewEntity::new(camera.into(), None, 0);
            Some(ViewKey::Camera(*render.get_resource::<ViewKeyCache>()?.get(&view)?))
        }
        Pass::SunShadows => Some(ViewKey::DirectionalShadow),
        Pass::LampShadows => Some(ViewKey::LocalShadow),
    }
}
