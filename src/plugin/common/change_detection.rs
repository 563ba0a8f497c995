//! Finds changed components by scanning their ticks a chunk at a time, which compiles to vector
//! code. Bevy's `Changed` filter tests entities one by one.

use bevy::{
    ecs::{change_detection::Tick, query::ArchetypeFilter, system::SystemChangeTick},
    prelude::*,
};

/// The ticks after one, up to the running system's.
#[derive(Clone, Copy)]
pub struct TickRange {
    this_run: u32,
    length: u32,
}

impl TickRange {
    pub fn since(tick: Tick, ticks: &SystemChangeTick) -> Self {
        Self { this_run: ticks.this_run().get(), length: ticks.this_run().get().wrapping_sub(tick.get()) }
    }

    pub fn since_last_run(ticks: &SystemChangeTick) -> Self {
        Self::since(ticks.last_run(), ticks)
    }

    #[inline(always)]
    pub fn contains(self, tick: Tick) -> bool {
        self.this_run.wrapping_sub(tick.get()) < self.length
    }
}

/// An entity of which one of two components has changed.
pub struct ComponentChange<'a, A, B> {
    pub entity: Entity,
    pub first: &'a A,
    pub second: &'a B,
    pub first_changed: bool,
    pub second_changed: bool,
}

#[inline(always)]
pub fn for_each_change<A: Component, B: Component, F: ArchetypeFilter>(
    query: &Query<(Entity, Ref<A>, Ref<B>), F>,
    since: TickRange,
    mut visit: impl FnMut(ComponentChange<A, B>),
) {
    const CHUNK: usize = 32;
    // A sparse disabling component rules out reading whole tables.
    let Ok(tables) = query.contiguous_iter() else {
        for (entity, first, second) in query {
            let (first_changed, second_changed) =
                (since.contains(first.last_changed()), since.contains(second.last_changed()));
            if first_changed || second_changed {
                visit(ComponentChange { entity, first: &first, second: &second, first_changed, second_changed });
            }
        }
        return;
    };
    let is_new = |(a, b): (&Tick, &Tick)| since.contains(*a) | since.contains(*b);
    for (entities, firsts, seconds) in tables {
        let chunks = firsts.changed_ticks_slice().chunks(CHUNK).zip(seconds.changed_ticks_slice().chunks(CHUNK));
        for (start, (a, b)) in (0..).step_by(CHUNK).zip(chunks) {
            if a.iter().zip(b).fold(false, |any, ticks| any | is_new(ticks)) {
                for (row, ticks) in (start..).zip(a.iter().zip(b)) {
                    if is_new(ticks) {
                        let (first_changed, second_changed) = (since.contains(*ticks.0), since.contains(*ticks.1));
                        let (entity, first, second) = (entities[row], &firsts[row], &seconds[row]);
                        visit(ComponentChange { entity, first, second, first_changed, second_changed });
                    }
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
