//! Finds changed components by scanning their ticks a chunk at a time, which compiles to vector code. Bevy's `Changed`
//! filter tests entities one by one.
//!
//! What this assumes of Bevy's ticks and tables is in [`crate::bevy_compat::app::change_ticks`].

use bevy::{
    ecs::{change_detection::Tick, query::ArchetypeFilter},
    prelude::*,
};

pub use crate::bevy_compat::app::change_ticks::TickRange;

/// How many rows of a table are tested for any change at once.
const ROWS_PER_CHUNK: usize = 32;

/// An entity of which one of two components has changed, or both.
pub struct ComponentChange<'a, A, B> {
    pub entity: Entity,
    pub first: &'a A,
    pub second: &'a B,
    pub first_changed: bool,
    pub second_changed: bool,
}

/// Visits each entity of the query whose `A` or `B` last changed within `since`.
#[inline(always)]
pub fn for_each_change<A: Component, B: Component, F: ArchetypeFilter>(
    query: &Query<(Entity, Ref<A>, Ref<B>), F>,
    since: TickRange,
    mut visit: impl FnMut(ComponentChange<A, B>),
) {
    // A sparse disabling component rules out reading whole tables.
    let Ok(tables) = query.contiguous_iter() else {
        for (entity, first, second) in query {
            let first_changed = since.contains(first.last_changed());
            let second_changed = since.contains(second.last_changed());
            if first_changed || second_changed {
                visit(ComponentChange { entity, first: &first, second: &second, first_changed, second_changed });
            }
        }
        return;
    };

    // `|` in place of `||` keeps a branch out of the scan.
    let either_changed = |(first, second): (&Tick, &Tick)| since.contains(*first) | since.contains(*second);
    for (entities, firsts, seconds) in tables {
        let first_chunks = firsts.changed_ticks_slice().chunks(ROWS_PER_CHUNK);
        let second_chunks = seconds.changed_ticks_slice().chunks(ROWS_PER_CHUNK);
        let chunk_starts = (0..).step_by(ROWS_PER_CHUNK);
        for (start, (first_ticks, second_ticks)) in chunk_starts.zip(first_chunks.zip(second_chunks)) {
            // Unlike `any`, a fold has no early exit, so it is vectorised.
            let any_changed = first_ticks.iter().zip(second_ticks).fold(false, |any, row| any | either_changed(row));
            if !any_changed {
                continue;
            }

            // `row` counts from the start of the table, whose entities, values and ticks are in the same order.
            for (row, (first_tick, second_tick)) in (start..).zip(first_ticks.iter().zip(second_ticks)) {
                if either_changed((first_tick, second_tick)) {
                    visit(ComponentChange {
                        entity: entities[row],
                        first: &firsts[row],
                        second: &seconds[row],
                        first_changed: since.contains(*first_tick),
                        second_changed: since.contains(*second_tick),
                    });
                }
            }
        }
    }
}

/// The asset that an event adds, edits or removes.
pub fn changed_asset<A: Asset>(event: &AssetEvent<A>) -> Option<AssetId<A>> {
    match *event {
        AssetEvent::Added { id } | AssetEvent::Modified { id } | AssetEvent::Removed { id } => Some(id),
        _ => None,
    }
}
