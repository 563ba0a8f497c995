//! Carries the last frame's results to the main world, and this frame's requests to the render world.

use bevy::{
    ecs::change_detection::Tick,
    prelude::*,
    render::{MainWorld, render_resource::PipelineCache},
};

use super::{
    groups::{PipelineGroups, WarmupResults},
    requests::{collect_passes, collect_requests},
    specialize::ViewPipelineKey,
    state::PipelineWarmup,
};
use crate::plugin::assets::versions::AssetVersions;

/// Runs during extraction, which is the only time at which both worlds are at hand.
pub(super) fn sync_with_main_world(
    mut main_world: ResMut<MainWorld>,
    mut groups: If<ResMut<PipelineGroups>>,
    cache: Res<PipelineCache>,
) {
    // A new device has none of the pipelines, so all that the main world knows is void.
    let is_new_device = !groups.is_main_world_synced;
    groups.is_main_world_synced = true;
    let mut warmup = main_world.resource_mut::<PipelineWarmup>();
    if is_new_device {
        *warmup = PipelineWarmup::default();
        warmup.has_gpu_renderer = true;
    }

    apply_results(&mut groups, &mut warmup);
    update_group_statuses(&mut groups, &cache, &mut warmup);
    take_requests(&mut main_world, &mut groups, is_new_device);
    track_throttled_uploads(&mut main_world, &mut groups);
}

/// Hands over what the render world found in the last frame.
fn apply_results(groups: &mut PipelineGroups, warmup: &mut PipelineWarmup) {
    let WarmupResults { joined_meshes, skipped_meshes, view_keys, warm_up_draws } = std::mem::take(&mut groups.results);
    // The new groups need their statuses before any mesh is counted in them.
    warmup.groups.resize_with(groups.groups.len(), default);
    for (entity, membership) in joined_meshes {
        warmup.add_to_group(entity, membership);
    }
    warmup.skipped_meshes.extend(skipped_meshes);
    warmup.view_keys = view_keys;
    warmup.warm_up_draws = warm_up_draws;
}

/// Tells the render world which groups still have members, and the main world how their pipelines stand.
fn update_group_statuses(groups: &mut PipelineGroups, cache: &PipelineCache, warmup: &mut PipelineWarmup) {
    debug_assert_eq!(groups.groups.len(), warmup.groups.len(), "a group has the same index in both worlds");
    for (group, status) in groups.groups.iter_mut().zip(&mut warmup.groups) {
        group.has_members = status.member_count > 0;
        status.is_deferred = group.specializer.is_deferred();
        status.is_depth_sorted = !group.specializer.is_binned();

        // The states are read afresh in every frame, since a pipeline may finish compiling, or start again.
        status.raster_states.clear();
        status.shaders.clear();
        if !group.has_members {
            continue;
        }
        for &(view, ids) in &group.pipelines {
            let state = ids.and_then(|ids| group.specializer.raster_state(ids, view, cache));
            status.raster_states.push((view, state));
            if let (ViewPipelineKey::Camera(_), Ok(ids), Ok(_)) = (view, ids, state) {
                status.shaders.extend(ids.main_shaders(cache));
            }
        }
    }
}

/// Fetches the meshes that need pipelines, and the passes that they need them for.
fn take_requests(main_world: &mut World, groups: &mut PipelineGroups, is_new_device: bool) {
    // These systems fail only if the game has left out a plugin that culling needs, which has been logged.
    let requests = main_world.run_system_cached_with(collect_requests, is_new_device).unwrap_or_default();
    for (entity, request) in requests {
        match request {
            Some(request) => groups.requests.insert(entity, request),
            None => groups.requests.remove(&entity),
        };
    }
    groups.passes = main_world.run_system_cached(collect_passes).unwrap_or_default();
}

/// Follows the meshes that Bevy may skip because their uploads are held back.
///
/// Bevy skips a listed entity whose mesh is not uploaded yet. It queues it again only once it has changed, or has been
/// out of every view (`specialize_material_meshes` in `bevy_pbr/src/material.rs`).
fn track_throttled_uploads(main_world: &mut World, groups: &mut PipelineGroups) {
    // A mesh stays skipped for as long as it is visible and unchanged.
    let mut skipped = std::mem::take(&mut main_world.resource_mut::<PipelineWarmup>().skipped_meshes);
    skipped.retain(|&entity, tick| visible_mesh_tick(main_world, entity) == Some(*tick));
    main_world.resource_mut::<PipelineWarmup>().skipped_meshes = skipped;

    // The render world reports a mesh as skipped only if it is given a tick here.
    let assets = main_world.resource::<AssetVersions>();
    for (&entity, request) in &mut groups.requests {
        let may_be_held_back = assets.has_upload_limit && assets.meshes.contains_key(&request.mesh);
        request.visible_mesh_tick = if may_be_held_back { visible_mesh_tick(main_world, entity) } else { None };
    }
}

/// The change tick of an entity's `Mesh3d`, if some view draws it in this frame.
fn visible_mesh_tick(main_world: &World, entity: Entity) -> Option<Tick> {
    let entity = main_world.get_entity(entity).ok()?;
    let is_visible = entity.get::<ViewVisibility>()?.get();
    let mesh = entity.get_ref::<Mesh3d>()?;
    is_visible.then_some(mesh.last_changed())
}
