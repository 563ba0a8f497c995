//! Finds out whether a plugin draws into the shadow maps with a pass of its own, as Bevy's meshlets do.

use bevy::{
    core_pipeline::schedule::Core3d,
    ecs::query::FilteredAccess,
    pbr::{ShadowView, per_view_shadow_pass, shared_shadow_pass},
    prelude::*,
};

/// Nothing tells when such a pass would draw something else, so no map is kept beside one.
#[derive(Resource, Default)]
pub struct OtherShadowPasses {
    pub exist: bool,
}

/// A pass needs a view's `ShadowView` to draw into its map, so this looks for a system that queries that.
pub fn find_other_shadow_passes(render_world: &mut World) {
    let shadow_view = render_world.register_component::<ShadowView>();
    let bevys_passes = [
        IntoSystem::system_type_id(&shared_shadow_pass::<false>),
        IntoSystem::system_type_id(&shared_shadow_pass::<true>),
        IntoSystem::system_type_id(&per_view_shadow_pass::<false>),
        IntoSystem::system_type_id(&per_view_shadow_pass::<true>),
    ];
    // Most render systems also take `&World`, which says nothing.
    let reads_shadow_view =
        |query: &FilteredAccess| !query.access().has_read_all() && query.access().has_read(shadow_view);

    // A schedule's systems are in its graph only until it first runs.
    let other_pass = render_world.schedule_scope(Core3d, |world, schedule| {
        let systems = &mut schedule.graph_mut().systems;
        let keys: Vec<_> = systems.iter().map(|(key, ..)| key).collect();
        keys.into_iter().find_map(|key| {
            let system = systems.get_mut(key)?;
            let is_bevys = bevys_passes.contains(&system.system_type());
            let is_pass = system.initialize(world).filtered_accesses().iter().any(reads_shadow_view);
            (is_pass && !is_bevys).then(|| system.name())
        })
    });
    if let Some(name) = other_pass {
        warn!("Every shadow map is drawn in every frame, because a system in Core3d may draw into them: {name}.");
        render_world.resource_mut::<OtherShadowPasses>().exist = true;
    }
}
