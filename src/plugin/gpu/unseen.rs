//! Adds to the render world's lists the meshes that a camera does not see, and that Bevy must queue all the same.

use std::any::TypeId;

use bevy::{
    prelude::*,
    render::{
        Extract, Render, RenderSystems,
        sync_world::{MainEntity, MainEntityHashMap, RenderEntity},
        view::{RenderExtractedVisibleEntities, collect_visible_cpu_culled_entities},
    },
};

use crate::plugin::culling::view::Views;

/// For each camera, the render entity and the main entity of each such mesh, sorted by the latter.
#[derive(Resource, Default)]
struct UnseenMeshes(MainEntityHashMap<Vec<(Entity, MainEntity)>>);

pub(super) fn build(render_app: &mut SubApp) {
    render_app.init_resource::<UnseenMeshes>().add_systems(ExtractSchedule, extract).add_systems(
        Render,
        add_to_lists.in_set(RenderSystems::PrepareAssets).before(collect_visible_cpu_culled_entities),
    );
}

fn extract(mut unseen: ResMut<UnseenMeshes>, views: Extract<Res<Views>>, synced: Extract<Query<&RenderEntity>>) {
    let in_both_worlds = |&mesh: &Entity| (synced.get(mesh).map_or(Entity::PLACEHOLDER, RenderEntity::id), mesh.into());
    unseen.0.clear();
    for view in views.cameras.values().filter(|view| !view.unseen.is_empty()) {
        unseen.0.insert(view.entity.into(), view.unseen.iter().map(in_both_worlds).collect());
    }
}

/// Bevy sorts the lists afterwards.
fn add_to_lists(unseen: Res<UnseenMeshes>, mut cameras: Query<(&MainEntity, &mut RenderExtractedVisibleEntities)>) {
    for (camera, mut lists) in &mut cameras {
        if let Some(meshes) = unseen.0.get(camera) {
            lists.classes.entry(TypeId::of::<Mesh3d>()).or_default().entities.extend(meshes);
        }
    }
}
