//! How Bevy compares and stores change ticks. The plugin scans the ticks of whole tables for itself.

use bevy::ecs::{change_detection::Tick, system::SystemChangeTick};

/// The ticks after a given one, up to and including the running system's.
///
/// It agrees with `Tick::is_newer_than` in `bevy_ecs/src/change_detection/tick.rs`, without that function's clamps of
/// very old ticks, so that a test is one subtraction and one comparison.
#[derive(Clone, Copy)]
pub struct TickRange {
    this_run: u32,
    length: u32,
}

impl TickRange {
    /// The ticks after `tick`.
    pub fn since(tick: Tick, ticks: &SystemChangeTick) -> Self {
        Self::between(tick, ticks.this_run())
    }

    /// The ticks that Bevy's `Changed` filter accepts in the running system.
    pub fn since_last_run(ticks: &SystemChangeTick) -> Self {
        Self::since(ticks.last_run(), ticks)
    }

    fn between(earlier: Tick, this_run: Tick) -> Self {
        Self { this_run: this_run.get(), length: this_run.get().wrapping_sub(earlier.get()) }
    }

    #[inline(always)]
    pub fn contains(self, tick: Tick) -> bool {
        // Ticks wrap around, so it is their ages that are compared.
        self.this_run.wrapping_sub(tick.get()) < self.length
    }
}

#[cfg(test)]
mod tests {
    use bevy::{ecs::system::SystemState, prelude::*};

    use super::*;

    #[derive(Component)]
    struct Value(usize);

    type Values = SystemState<Query<'static, 'static, (Entity, Ref<'static, Value>)>>;

    #[test]
    fn a_range_holds_the_ticks_that_bevy_calls_newer() {
        const AGES: [u32; 6] = [0, 1, 2, 1000, 1001, 1 << 31];
        for now in [0, 1, 1000, 1 << 31, u32::MAX] {
            let this_run = Tick::new(now);
            let ticks = AGES.map(|age| Tick::new(now.wrapping_sub(age)));
            for last_run in ticks {
                for tick in ticks {
                    let is_in_range = TickRange::between(last_run, this_run).contains(tick);
                    assert_eq!(is_in_range, tick.is_newer_than(last_run, this_run), "{tick:?} {last_run:?} {now}");
                }
            }
        }
    }

    #[test]
    fn a_table_has_its_entities_values_and_ticks_in_the_same_rows() {
        let mut world = World::new();
        let mut spawned = Vec::new();
        for number in 0..10 {
            world.increment_change_tick();
            spawned.push(world.spawn(Value(number)).id());
        }
        // The last row moves into the gap.
        world.despawn(spawned[2]);

        let mut state = Values::new(&mut world);
        let query = state.get(&world).unwrap();
        let mut row_count = 0;
        for (entities, values) in query.contiguous_iter().unwrap() {
            for (row, &entity) in entities.iter().enumerate() {
                assert_eq!(spawned[values[row].0], entity);
                assert_eq!(values.changed_ticks_slice()[row], query.get(entity).unwrap().1.last_changed());
                row_count += 1;
            }
        }
        assert_eq!(row_count, 9);
    }

    /// Whole tables would hold the disabled entities too.
    #[test]
    fn a_sparse_disabling_component_rules_out_reading_whole_tables() {
        #[derive(Component)]
        #[component(storage = "SparseSet")]
        struct Parked;

        let mut world = World::new();
        world.register_disabling_component::<Parked>();
        world.spawn((Value(0), Parked));
        let mut state = Values::new(&mut world);
        assert!(state.get(&world).unwrap().contiguous_iter().is_err());
    }
}
