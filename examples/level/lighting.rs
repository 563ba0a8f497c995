//! The lights that the example adds to a level.

use bevy::prelude::*;

use crate::{Options, common, load::LevelFile};

/// Lights the level for a window or a single image. It adds a sky, the point lights, and a directional light with
/// shadows unless the level has its own.
pub fn light_level(world: &mut World, file: &LevelFile, viewpoint: Transform) {
    let options = world.resource::<Options>().clone();
    world.insert_resource(if options.unlit { ClearColor(Color::BLACK) } else { common::SKY });
    world.insert_resource(common::daylight());

    let mut lights = world.query::<&mut DirectionalLight>();
    for mut light in lights.iter_mut(world) {
        light.shadow_maps_enabled |= options.shadows;
    }
    if lights.iter(world).next().is_none() {
        world.spawn(common::sun(true));
    }

    let views = file.views().map_or(vec![viewpoint], |views| views.transforms());
    add_point_lights(world, &views);
}

/// Adds as many point lights as `--lamps` asks for, one above each of the last views.
pub fn add_point_lights(world: &mut World, views: &[Transform]) {
    let count = world.resource::<Options>().point_lights;
    if count > views.len() {
        eprintln!("warning: --lamps {count} adds only {}, one for each view", views.len());
    }
    for view in &views[views.len().saturating_sub(count)..] {
        world.spawn(common::lamp(view.translation));
    }
}
