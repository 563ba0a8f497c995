//! Adds to the render world's lists the meshes that a camera does not see, and that Bevy must queue all the same.
//! The blended ones are taken out again once they are sorted, for as long as the phase is batched and drawn.

use std::any::TypeId;

use bevy::{
    core_pipeline::core_3d::Transparent3d,
    prelude::*,
    render::{
        Extract, Render, RenderSystems,
        render_phase::{SortedRenderPhase, ViewSortedRenderPhases},
        sync_world::{MainEntity, MainEntityHashMap, RenderEntity},
        view::{RenderExtractedVisibleEntities, RetainedViewEntity, collect_visible_cpu_culled_entities},
    },
};

use crate::plugin::culling::view::CameraViews;

/// For each camera, the render entity and the main entity of each such mesh, sorted by the latter.
#[derive(Resource, Default)]
struct QueueOnlyMeshes(MainEntityHashMap<Vec<(Entity, MainEntity)>>);

/// The phases as Bevy sorted them, while ones without the unseen meshes stand in their places.
#[derive(Resource, Default)]
struct UnfilteredPhases(Vec<(RetainedViewEntity, SortedRenderPhase<Transparent3d>)>);

pub(super) fn build(render_app: &mut SubApp) {
    let systems = (
        add_to_visible_entities.in_set(RenderSystems::PrepareAssets).before(collect_visible_cpu_culled_entities),
        remove_from_transparent_phases.after(RenderSystems::PhaseSort).before(RenderSystems::Prepare),
        restore_transparent_phases.in_set(RenderSystems::Cleanup),
    );
    render_app
        .init_resource::<QueueOnlyMeshes>()
        .init_resource::<UnfilteredPhases>()
        .add_systems(ExtractSchedule, extract_queue_only_meshes)
        .add_systems(Render, systems);
}

fn extract_queue_only_meshes(
    mut unseen: ResMut<QueueOnlyMeshes>,
    views: Extract<Res<CameraViews>>,
    synced: Extract<Query<&RenderEntity>>,
) {
    let in_both_worlds = |&mesh: &Entity| (synced.get(mesh).map_or(Entity::PLACEHOLDER, RenderEntity::id), mesh.into());
    unseen.0.clear();
    for view in views.cameras.values().filter(|view| !view.queue_only_meshes.is_empty()) {
        unseen.0.insert(view.entity.into(), view.queue_only_meshes.iter().map(in_both_worlds).collect());
    }
}

/// Bevy sorts the lists afterwards.
fn add_to_visible_entities(
    unseen: Res<QueueOnlyMeshes>,
    mut cameras: Query<(&MainEntity, &mut RenderExtractedVisibleEntities)>,
) {
    for (camera, mut lists) in &mut cameras {
        if let Some(meshes) = unseen.0.get(camera) {
            lists.classes.entry(TypeId::of::<Mesh3d>()).or_default().entities.extend(meshes);
        }
    }
}

fn remove_from_transparent_phases(
    unseen: Res<QueueOnlyMeshes>,
    mut whole_phases: ResMut<UnfilteredPhases>,
    mut phases: If<ResMut<ViewSortedRenderPhases<Transparent3d>>>,
) {
    for (&camera, meshes) in &unseen.0 {
        let view = RetainedViewEntity::new(camera, None, 0);
        let Some(phase) = phases.get_mut(&view) else { continue };
        let mut seen = SortedRenderPhase::default();
        for (&key @ (_, mesh), item) in &phase.items {
            if meshes.binary_search_by_key(&mesh, |&(_, unseen)| unseen).is_err() {
                seen.items.insert(key, clone_phase_item(item));
            }
        }
        whole_phases.0.push((view, std::mem::replace(phase, seen)));
    }
}

/// It is not `Clone`.
fn clone_phase_item(item: &Transparent3d) -> Transparent3d {
    Transparent3d { batch_range: item.batch_range.clone(), extra_index: item.extra_index.clone(), ..*item }
}

fn restore_transparent_phases(
    mut whole_phases: ResMut<UnfilteredPhases>,
    mut phases: If<ResMut<ViewSortedRenderPhases<Transparent3d>>>,
) {
    phases.extend(whole_phases.0.drain(..));
}
