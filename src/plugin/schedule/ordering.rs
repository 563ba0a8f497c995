//! Puts one of our sets in the place of a system of Bevy's, with the orderings that a game gave that system.

use bevy::{
    ecs::schedule::{InternedSystemSet, NodeId, ScheduleCleanupPolicy, ScheduleGraph, graph::Direction},
    platform::collections::HashSet,
    prelude::*,
};

/// Removes a system from `PostUpdate`, and orders each of `heirs` after what ran before it. Returns
/// whether it was there. What ran after it follows the sets that were ordered before it.
pub fn replace_system<M>(world: &mut World, system: impl IntoSystemSet<M>, heirs: &[InternedSystemSet]) -> bool {
    let system = system.into_system_set().intern();
    let removed = world.try_schedule_scope(PostUpdate, |world, schedule| {
        schedule.initialize(world).ok()?;
        let orderings: Vec<_> = heirs.iter().map(|&heir| (heir, predecessors(schedule, system, heir))).collect();
        let removed = schedule.graph_mut().remove_systems_in_set(system, ScheduleCleanupPolicy::RemoveSystemsOnly).ok();
        for (heir, earlier) in orderings {
            earlier.into_iter().for_each(|earlier| _ = schedule.configure_sets(heir.after(earlier)));
        }
        removed
    });
    matches!(removed, Ok(Some(1..)))
}

/// What is ordered before `system`, and can be ordered before `heir` too.
fn predecessors(schedule: &Schedule, system: InternedSystemSet, heir: InternedSystemSet) -> Vec<InternedSystemSet> {
    let graph = schedule.graph();
    let node_of = |set| graph.system_sets.get_key(set).map(NodeId::Set);
    let (Some(system), Some(heir)) = (node_of(system), node_of(heir)) else { return Vec::new() };
    let later = nodes_at_or_after(graph, heir);
    // A set cannot be named from its place in the graph, but the systems in it can.
    let mut earlier = HashSet::new();
    let mut pending: Vec<_> = graph.dependency().neighbors_directed(system, Direction::Incoming).collect();
    while let Some(node) = pending.pop() {
        if earlier.insert(node) {
            pending.extend(graph.hierarchy().neighbors_directed(node, Direction::Outgoing));
            pending.extend(graph.dependency().neighbors_directed(node, Direction::Incoming));
        }
    }
    let systems = schedule.systems().into_iter().flatten();
    let systems =
        systems.filter(|&(key, _)| earlier.contains(&NodeId::System(key)) && !later.contains(&NodeId::System(key)));
    // Nor can a function that was added twice.
    let is_alone = |set: &InternedSystemSet| graph.systems_in_set(*set).is_ok_and(|systems| systems.len() == 1);
    systems.filter_map(|(_, system)| system.default_system_sets().into_iter().find(is_alone)).collect()
}

/// The systems and sets that hold something which is in `start` or runs after it.
fn nodes_at_or_after(graph: &ScheduleGraph, start: NodeId) -> HashSet<NodeId> {
    let (mut whole, mut partial) = (HashSet::new(), HashSet::new());
    let (mut pending_whole, mut pending_partial) = (vec![start], Vec::new());
    loop {
        if let Some(node) = pending_whole.pop() {
            if whole.insert(node) {
                pending_whole.extend(graph.hierarchy().neighbors_directed(node, Direction::Outgoing));
                pending_partial.push(node);
            }
        } else if let Some(node) = pending_partial.pop() {
            if partial.insert(node) {
                pending_partial.extend(graph.hierarchy().neighbors_directed(node, Direction::Incoming));
                pending_whole.extend(graph.dependency().neighbors_directed(node, Direction::Outgoing));
            }
        } else {
            return partial;
        }
    }
}
