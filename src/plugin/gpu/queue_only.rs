//! Adds to the render world's lists the meshes that a camera does not see, and that Bevy must queue all the same.
//!
//! `culling/camera/queue_only.rs` chooses them. The blended ones are taken out again once they are sorted, for as long
//! as the phase is batched and drawn, so that they keep their places in its order and cost no draw.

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

use crate::{bevy_compat::culling::render_world::camera_view_id, plugin::culling::view::CameraViews};

/// For each camera, the render entity and the main entity of each such mesh, as Bevy's lists pair them. They are sorted
/// by the main entity.
#[derive(Resource, Default)]
struct QueueOnlyMeshes(MainEntityHashMap<Vec<(Entity, MainEntity)>>);

/// The phases as Bevy sorted them, while copies without the queue-only meshes stand in their places.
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
    mut queue_only: ResMut<QueueOnlyMeshes>,
    views: Extract<Res<CameraViews>>,
    render_entities: Extract<Query<&RenderEntity>>,
) {
    let in_both_worlds = |&mesh: &Entity| {
        // A mesh need not have an entity in the render world.
        let render_entity = render_entities.get(mesh).map_or(Entity::PLACEHOLDER, RenderEntity::id);
        (render_entity, MainEntity::from(mesh))
    };
    queue_only.0.clear();
    for view in views.cameras.values().filter(|view| !view.queue_only_meshes.is_empty()) {
        let meshes = view.queue_only_meshes.iter().map(in_both_worlds).collect();
        queue_only.0.insert(view.entity.into(), meshes);
    }
}

/// Appends the meshes to each camera's extracted list, which Bevy sorts afterwards.
fn add_to_visible_entities(
    queue_only: Res<QueueOnlyMeshes>,
    mut cameras: Query<(&MainEntity, &mut RenderExtractedVisibleEntities)>,
) {
    for (camera, mut lists) in &mut cameras {
        if let Some(meshes) = queue_only.0.get(camera) {
            let list = lists.classes.entry(TypeId::of::<Mesh3d>()).or_default();
            list.entities.extend(meshes);
        }
    }
}

/// Swaps each camera's transparent phase for a copy that has only the visible meshes.
fn remove_from_transparent_phases(
    queue_only: Res<QueueOnlyMeshes>,
    mut unfiltered: ResMut<UnfilteredPhases>,
    mut phases: If<ResMut<ViewSortedRenderPhases<Transparent3d>>>,
) {
    for (&camera, meshes) in &queue_only.0 {
        let view = camera_view_id(camera);
        let Some(phase) = phases.get_mut(&view) else { continue };

        let mut filtered = SortedRenderPhase::default();
        for (&key, item) in &phase.items {
            let (_, mesh) = key;
            let is_queue_only = meshes.binary_search_by_key(&mesh, |&(_, main_entity)| main_entity).is_ok();
            if !is_queue_only {
                filtered.items.insert(key, clone_phase_item(item));
            }
        }
        unfiltered.0.push((view, std::mem::replace(phase, filtered)));
    }
}

/// `Transparent3d` does not implement `Clone`.
fn clone_phase_item(item: &Transparent3d) -> Transparent3d {
    Transparent3d { batch_range: item.batch_range.clone(), extra_index: item.extra_index.clone(), ..*item }
}

/// Puts the whole phases back once the frame is drawn, since Bevy keeps them for the next.
fn restore_transparent_phases(
    mut unfiltered: ResMut<UnfilteredPhases>,
    mut phases: If<ResMut<ViewSortedRenderPhases<Transparent3d>>>,
) {
    phases.extend(unfiltered.0.drain(..));
}
