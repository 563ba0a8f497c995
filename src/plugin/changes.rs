//! Finds changed components by scanning their ticks a chunk at a time, which compiles to vector
//! code. Bevy's `Changed` filter tests entities one by one.

use bevy::ecs::change_detection::{ContiguousRef, Tick};

/// Calls `changed` with each row of a table in which either component has changed.
#[inline(always)]
pub fn for_each_changed_row<A, B>(a: &ContiguousRef<A>, b: &ContiguousRef<B>, mut changed: impl FnMut(usize)) {
    const CHUNK: usize = 32;
    let now = a.this_run_tick().get();
    let since = now.wrapping_sub(a.last_run_tick().get());
    let is_new = |(a, b): (&Tick, &Tick)| (now.wrapping_sub(a.get()) < since) | (now.wrapping_sub(b.get()) < since);
    let chunks = a.changed_ticks_slice().chunks(CHUNK).zip(b.changed_ticks_slice().chunks(CHUNK));
    for (chunk, (a, b)) in chunks.enumerate() {
        if a.iter().zip(b).fold(false, |any, ticks| any | is_new(ticks)) {
            for (row, ticks) in a.iter().zip(b).enumerate() {
                if is_new(ticks) {
                    changed(chunk * CHUNK + row);
                }
            }
        }
    }
}
