//! Changes that a game makes in `Last`, after the visibility check.

use bevy::prelude::*;

use super::Game;

/// The changes to make in the next frame. A test that uses them adds this resource and [`apply_late_changes`].
#[derive(Resource, Default)]
pub struct LateChanges(Vec<Box<dyn FnOnce(&mut World) + Send + Sync>>);

/// Makes the queued changes.
pub fn apply_late_changes(world: &mut World) {
    let changes = std::mem::take(&mut world.resource_mut::<LateChanges>().0);
    for change in changes {
        change(world);
    }
}

impl Game {
    /// Queues a change for the next run of [`apply_late_changes`].
    pub fn change_late(&mut self, change: impl FnOnce(&mut World) + Send + Sync + 'static) {
        self.world_mut().resource_mut::<LateChanges>().0.push(Box::new(change));
    }
}
