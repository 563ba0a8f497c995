//! Finds and runs single systems of the render app's schedules, which are never run whole.
//!
//! This relies on the schedule never having been built: building moves the systems out of its graph.

use bevy::{
    ecs::{
        query::Access,
        schedule::{NodeId, SystemKey},
        system::RunSystemError,
    },
    prelude::*,
};

/// The systems that were put into the set itself, and not into a set within it.
pub fn systems_in_set(schedule: &Schedule, set: impl SystemSet) -> Vec<SystemKey> {
    let graph = schedule.graph();
    let Some(set) = graph.system_sets.get_key(set.intern()) else { return Vec::new() };
    // The hierarchy has an edge from each set to each of its direct members.
    graph.hierarchy().neighbors(NodeId::Set(set)).filter_map(|member| member.as_system()).collect()
}

/// Initialises a system and its run conditions, and returns what the system accesses.
pub fn initialize_system(schedule: &mut Schedule, key: SystemKey, world: &mut World) -> Access {
    let systems = &mut schedule.graph_mut().systems;
    for condition in systems.get_conditions_mut(key).into_iter().flatten() {
        condition.initialize(world);
    }
    match systems.get_mut(key) {
        Some(system) => system.initialize(world).combined_access().clone(),
        None => Access::default(),
    }
}

/// Whether a system with this access may write the resource `R`.
pub fn writes_resource<R: Resource>(access: &Access, world: &World) -> bool {
    world.component_id::<R>().is_some_and(|id| access.has_write(id))
}

/// Runs each of these initialised systems whose run conditions hold, in the order given.
///
/// Returns the last failure, if any. A system fails if it lacks a resource that only rendering would make.
pub fn run_systems(schedule: &mut Schedule, keys: &[SystemKey], world: &mut World) -> Option<RunSystemError> {
    let systems = &mut schedule.graph_mut().systems;
    let mut last_failure = None;
    for &key in keys {
        let mut conditions = systems.get_conditions_mut(key).into_iter().flatten();
        // Only the system's own conditions are run, and not those of its sets. One that fails counts as false.
        let should_run = conditions.all(|condition| condition.run((), world).unwrap_or(false));
        if should_run
            && let Some(system) = systems.get_mut(key)
            && let Err(failure) = system.run((), world)
        {
            last_failure = Some(failure);
        }
    }
    last_failure
}
