//! Picks systems out of the render app's schedules, which are never run whole.

use bevy::{
    ecs::{
        query::Access,
        schedule::{NodeId, SystemKey},
        system::RunSystemError,
    },
    prelude::*,
};

/// Those that were put into the set itself, and not into a part of it.
pub fn systems_in_set(schedule: &Schedule, set: impl SystemSet) -> Vec<SystemKey> {
    let (graph, set) = (schedule.graph(), schedule.graph().system_sets.get_key(set.intern()));
    set.into_iter()
        .flat_map(|set| graph.hierarchy().neighbors(NodeId::Set(set)))
        .filter_map(|node| node.as_system())
        .collect()
}

/// Readies a system, and tells what it uses.
pub fn initialize_system(schedule: &mut Schedule, key: SystemKey, world: &mut World) -> Access {
    let systems = &mut schedule.graph_mut().systems;
    systems.get_conditions_mut(key).into_iter().flatten().for_each(|condition| _ = condition.initialize(world));
    systems.get_mut(key).map(|system| system.initialize(world).combined_access().clone()).unwrap_or_default()
}

pub fn writes_resource<R: Resource>(access: &Access, world: &World) -> bool {
    world.component_id::<R>().is_some_and(|id| access.has_write(id))
}

/// Returns the failure of the last that failed, as one does that lacks a resource which only drawing makes.
pub fn run_systems(schedule: &mut Schedule, keys: &[SystemKey], world: &mut World) -> Option<RunSystemError> {
    let (systems, mut failure) = (&mut schedule.graph_mut().systems, None);
    for &key in keys {
        let mut conditions = systems.get_conditions_mut(key).into_iter().flatten();
        if conditions.all(|condition| condition.run((), world).unwrap_or(false)) {
            failure = systems.get_mut(key).and_then(|system| system.run((), world).err()).or(failure);
        }
    }
    failure
}
