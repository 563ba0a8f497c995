//! Carries the last frame's findings to the main world, and this frame's requests to the render world.

use bevy::{
    ecs::change_detection::Tick,
    prelude::*,
    render::{MainWorld, render_resource::PipelineCache},
};

use super::{
    groups::{PipelineGroups, WarmupResults},
    requests::{collect_passes, collect_requests},
    state::PipelineWarmup,
};
use crate::plugin::assets::versions::AssetVersions;

pub(super) fn sync_with_main_world(
    mut main: ResMut<MainWorld>,
    mut groups: If<ResMut<PipelineGroups>>,
    cache: Res<PipelineCache>,
) {
    let is_new_device = !std::mem::replace(&mut groups.is_main_world_synced, true);
    let mut warmup = main.resource_mut::<PipelineWarmup>();
    if is_new_device {
        *warmup = PipelineWarmup::default();
        warmup.has_gpu_renderer = true;
    }
    apply_results(&mut groups, &cache, &mut warmup);

    // These fail only if the game has left out a plugin that culling needs, which has been logged.
    for (entity, request) in main.run_system_cached_with(collect_requests, is_new_device).unwrap_or_default() {
        match request {
            Some(request) => groups.requests.insert(entity, request),
            None => groups.requests.remove(&entity),
        };
    }
    groups.passes = main.run_system_cached(collect_passes).unwrap_or_default();
    track_throttled_uploads(&mut main, &mut groups);
}

fn apply_results(groups: &mut PipelineGroups, cache: &PipelineCache, warmup: &mut PipelineWarmup) {
    let WarmupResults { joined_meshes: joined, skipped_meshes: skipped, view_keys: views, warm_up_draws: draws } =
        std::mem::take(&mut groups.results);
    warmup.groups.resize_with(groups.groups.len(), default);
    for (entity, key, group) in joined {
        warmup.add_to_group(entity, key, group);
    }
    warmup.skipped_meshes.extend(skipped);
    warmup.view_keys = views;
    warmup.warm_up_draws = draws;

    for (group, report) in groups.groups.iter_mut().zip(&mut warmup.groups) {
        group.has_members = report.member_count > 0;
        report.is_deferred = group.specializer.is_deferred();
        report.is_depth_sorted = !group.specializer.is_binned();
        report.raster_states.clear();
        for &(view, ids) in group.pipelines.iter().filter(|_| group.has_members) {
            report.raster_states.push((view, ids.and_then(|ids| group.specializer.raster_state(ids, view, cache))));
        }
    }
}

/// Bevy skips a listed entity whose mesh is not uploaded yet. It queues it again only once it has changed, or has been
/// out of every view (`specialize_material_meshes`).
fn track_throttled_uploads(main: &mut World, groups: &mut PipelineGroups) {
    let listed_at = |main: &World, entity: Entity| -> Option<Tick> {
        let entity = main.get_entity(entity).ok()?;
        entity.get::<ViewVisibility>()?.get().then_some(entity.get_ref::<Mesh3d>()?.last_changed())
    };
    let mut skipped = std::mem::take(&mut main.resource_mut::<PipelineWarmup>().skipped_meshes);
    skipped.retain(|&entity, tick| listed_at(main, entity) == Some(*tick));
    main.resource_mut::<PipelineWarmup>().skipped_meshes = skipped;

    let assets = main.resource::<AssetVersions>();
    for (&entity, request) in &mut groups.requests {
        let may_be_held_back = assets.has_upload_limit && assets.meshes.contains_key(&request.mesh);
        request.visible_mesh_tick = may_be_held_back.then(|| listed_at(main, entity)).flatten();
    }
}
