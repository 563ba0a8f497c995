//! Carries the last frame's findings to the main world, and this frame's requests to the render world.

use bevy::{
    ecs::change_detection::Tick,
    prelude::*,
    render::{MainWorld, render_resource::PipelineCache},
};

use super::{
    groups::{Findings, Groups},
    requests::{list_passes, make_requests},
    state::Warmup,
};
use crate::plugin::gpu_assets::GpuAssets;

pub(super) fn exchange(mut main: ResMut<MainWorld>, mut groups: If<ResMut<Groups>>, cache: Res<PipelineCache>) {
    let is_new_device = !std::mem::replace(&mut groups.is_announced, true);
    let mut warmup = main.resource_mut::<Warmup>();
    if is_new_device {
        *warmup = Warmup::default();
        warmup.has_renderer = true;
    }
    report(&mut groups, &cache, &mut warmup);

    // These fail only if the game has left out a plugin that culling needs, which has been logged.
    for (entity, request) in main.run_system_cached_with(make_requests, is_new_device).unwrap_or_default() {
        match request {
            Some(request) => groups.requests.insert(entity, request),
            None => groups.requests.remove(&entity),
        };
    }
    groups.passes = main.run_system_cached(list_passes).unwrap_or_default();
    follow_rationed_meshes(&mut main, &mut groups);
}

fn report(groups: &mut Groups, cache: &PipelineCache, warmup: &mut Warmup) {
    let Findings { joined, skipped, views, draws } = std::mem::take(&mut groups.findings);
    warmup.groups.resize_with(groups.all.len(), default);
    for (entity, key, group) in joined {
        warmup.join(entity, key, group);
    }
    warmup.skipped.extend(skipped);
    warmup.views = views;
    warmup.draws = draws;

    for (group, report) in groups.all.iter_mut().zip(&mut warmup.groups) {
        group.is_in_use = report.members > 0;
        report.is_deferred = group.recipe.is_deferred();
        report.is_sorted = !group.recipe.is_binned();
        report.states.clear();
        for &(view, ids) in group.pipelines.iter().filter(|_| group.is_in_use) {
            report.states.push((view, ids.and_then(|ids| group.recipe.state(ids, view, cache))));
        }
    }
}

/// Bevy skips a listed entity whose mesh is not uploaded yet. It queues it again only once it has changed, or has been
/// out of every view (`specialize_material_meshes`).
fn follow_rationed_meshes(main: &mut World, groups: &mut Groups) {
    let listed_at = |main: &World, entity: Entity| -> Option<Tick> {
        let entity = main.get_entity(entity).ok()?;
        entity.get::<ViewVisibility>()?.get().then_some(entity.get_ref::<Mesh3d>()?.last_changed())
    };
    let mut skipped = std::mem::take(&mut main.resource_mut::<Warmup>().skipped);
    skipped.retain(|&entity, tick| listed_at(main, entity) == Some(*tick));
    main.resource_mut::<Warmup>().skipped = skipped;

    let assets = main.resource::<GpuAssets>();
    for (&entity, request) in &mut groups.requests {
        let may_be_held_back = assets.is_rationed && assets.meshes.contains_key(&request.mesh);
        request.listed_at = may_be_held_back.then(|| listed_at(main, entity)).flatten();
    }
}
