//! Changes that are made after the visibility check.

use bevy::prelude::*;

/// What a system in `Last` is to do in the next frame.
#[derive(Resource, Default)]
pub struct Late(pub Vec<Box<dyn FnOnce(&mut World) + Send + Sync>>);

pub fn change_late(world: &mut World) {
    std::mem::take(&mut world.resource_mut::<Late>().0).into_iter().for_each(|change| change(world));
}
