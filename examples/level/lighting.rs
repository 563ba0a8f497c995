//! The lights that the example adds to a level.

use bevy::prelude::*;

use crate::{Options, common, load::LevelFile};

/// For a window or a single image: a sky, a sun with shadows unless the level has its own, and the lamps.
pub fn light_level(world: &mut World, file: &LevelFile, viewpoint: Transform) {
    let options = world.resource::<Options>().clone();
    world.insert_resource(if options.unlit { ClearColor(Color::BLACK) } else { common::SKY });
    world.insert_resource(common::daylight());
    let mut lights = world.query::<&mut DirectionalLight>();
    lights.iter_mut(world).for_each(|mut light| light.shadow_maps_enabled |= options.shadows);
    if lights.iter(world).next().is_none() {
        world.spawn(common::sun(true));
    }
    add_point_lights(world, &file.views().map_or(vec![viewpoint], |views| views.transforms()));
}

/// One above each of the last views.
pub fn add_point_lights(world: &mut World, views: &[Transform]) {
    let count = world.resource::<Options>().point_lights;
    if count > views.len() {
        eprintln!("warning: --lamps {count} adds only {}, one for each view", views.len());
    }
    for view in &views[views.len().saturating_sub(count)..] {
        world.spawn(common::lamp(view.translation));
    }
}
