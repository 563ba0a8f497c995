//! Puts one of our sets in the place of a system of Bevy's, with the orderings that a game gave that system.
//!
//! Bevy keeps a schedule as two graphs over its systems and sets. The *hierarchy* leads from a set to its members, and
//! the *dependency* graph from a node to those that are ordered after it.

use bevy::{
    ecs::schedule::{InternedSystemSet, NodeId, ScheduleCleanupPolicy, ScheduleGraph, graph::Direction},
    platform::collections::HashSet,
    prelude::*,
};

/// Removes a system from `PostUpdate`, and orders each set in `replacements` after what ran before it. Returns whether
/// the system was there.
///
/// What ran after the system needs nothing here: it still follows the sets that were ordered before the system.
pub fn replace_system<M>(world: &mut World, system: impl IntoSystemSet<M>, replacements: &[InternedSystemSet]) -> bool {
    let system = system.into_system_set().intern();
    let removed_count = world.try_schedule_scope(PostUpdate, |world, schedule| {
        // The graphs can be read only while the schedule is initialised, so all are read before the first change.
        schedule.initialize(world).ok()?;
        let orderings: Vec<_> = replacements.iter().map(|&set| (set, predecessors(schedule, system, set))).collect();

        let policy = ScheduleCleanupPolicy::RemoveSystemsOnly;
        let removed_count = schedule.graph_mut().remove_systems_in_set(system, policy).ok();
        for (replacement, predecessors) in orderings {
            for predecessor in predecessors {
                schedule.configure_sets(replacement.after(predecessor));
            }
        }
        removed_count
    });
    // The schedule must exist, the removal must succeed, and it must have found at least one system.
    matches!(removed_count, Ok(Some(1..)))
}

/// The systems that are ordered before `system`, and that can be ordered before `replacement` without a cycle.
fn predecessors(
    schedule: &Schedule,
    system: InternedSystemSet,
    replacement: InternedSystemSet,
) -> Vec<InternedSystemSet> {
    let graph = schedule.graph();
    let node_of = |set| graph.system_sets.get_key(set).map(NodeId::Set);
    let Some(system) = node_of(system) else { return Vec::new() };
    let Some(replacement) = node_of(replacement) else { return Vec::new() };
    // A system that already runs in or after the replacement cannot also be ordered before it.
    let later = nodes_at_or_after(graph, replacement);
    let earlier = nodes_before(graph, system);

    // A set cannot be named from its place in the graph, but the systems in it can, by the sets of their functions.
    // That fails for a function that was added twice.
    let has_one_system = |set: &InternedSystemSet| graph.systems_in_set(*set).is_ok_and(|systems| systems.len() == 1);
    let mut predecessors = Vec::new();
    for (key, candidate) in schedule.systems().into_iter().flatten() {
        let node = NodeId::System(key);
        if earlier.contains(&node)
            && !later.contains(&node)
            && let Some(set) = candidate.default_system_sets().into_iter().find(has_one_system)
        {
            predecessors.push(set);
        }
    }
    predecessors
}

/// The systems and sets that are ordered before `end`, directly or not, with all of their members.
fn nodes_before(graph: &ScheduleGraph, end: NodeId) -> HashSet<NodeId> {
    let mut earlier = HashSet::new();
    let mut pending: Vec<_> = graph.dependency().neighbors_directed(end, Direction::Incoming).collect();
    while let Some(node) = pending.pop() {
        if earlier.insert(node) {
            // The members of an earlier set are earlier, and so is whatever is ordered before an earlier node.
            pending.extend(graph.hierarchy().neighbors_directed(node, Direction::Outgoing));
            pending.extend(graph.dependency().neighbors_directed(node, Direction::Incoming));
        }
    }
    earlier
}

/// The systems and sets that hold something which is in `start` or runs after it.
fn nodes_at_or_after(graph: &ScheduleGraph, start: NodeId) -> HashSet<NodeId> {
    // A node is *wholly* later if all that it holds is, and *partly* later if anything is.
    let mut wholly_later = HashSet::new();
    let mut partly_later = HashSet::new();
    let mut pending_wholly = vec![start];
    let mut pending_partly = Vec::new();
    loop {
        if let Some(node) = pending_wholly.pop() {
            if wholly_later.insert(node) {
                // Its members are wholly later too.
                pending_wholly.extend(graph.hierarchy().neighbors_directed(node, Direction::Outgoing));
                pending_partly.push(node);
            }
        } else if let Some(node) = pending_partly.pop() {
            if partly_later.insert(node) {
                // The sets that hold it are partly later, and what is ordered after it is wholly so.
                pending_partly.extend(graph.hierarchy().neighbors_directed(node, Direction::Incoming));
                pending_wholly.extend(graph.dependency().neighbors_directed(node, Direction::Outgoing));
            }
        } else {
            return partly_later;
        }
    }
}
