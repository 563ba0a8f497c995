//! Parts of scenes that several parity tests share.

use bevy::{
    camera::{RenderTarget, Viewport},
    prelude::*,
};
use image::RgbaImage;

use super::{RED, Run, SMALL_IMAGE, flat};

/// The label of the wall or door that fills the view.
pub const WALL: &str = "wall";

/// The label of the red cube behind it.
pub const CUBE: &str = "cube";

/// Spawns a [`WALL`] in the level that fills the view.
pub fn add_wall(run: &mut Run) {
    let wall = run.wall(Vec3::ZERO, [20.0, 20.0, 0.2]);
    run.label(WALL, wall);
}

/// Spawns a red [`CUBE`] in the middle of the view, behind the plane z = 0.
pub fn add_red_cube(run: &mut Run) {
    let cube = run.block([0.0, 0.0, -3.0], Vec3::splat(2.0));
    run.paint(cube, flat(RED, AlphaMode::Opaque));
    run.label(CUBE, cube);
}

/// Spawns a [`WALL`] that fills the view, and a red [`CUBE`] behind it.
pub fn add_wall_and_cube(run: &mut Run) {
    add_wall(run);
    add_red_cube(run);
}

/// Whether the middle pixel is red, as it is when the [`CUBE`] shows.
pub fn shows_red(image: &RgbaImage) -> bool {
    let [red, green, ..] = image.get_pixel(SMALL_IMAGE.x / 2, SMALL_IMAGE.y / 2).0;
    red > 100 && red / 2 > green
}

/// Spawns a `Camera2d` that draws over the run's image.
pub fn add_hud(run: &mut Run) -> Entity {
    let camera = Camera { order: 9, clear_color: ClearColorConfig::None, ..default() };
    let target = RenderTarget::from(run.target.clone());
    run.spawn((Camera2d, camera, target))
}

/// Spawns a second 3D camera, which draws in a corner of the run's image.
pub fn add_monitor(run: &mut Run, transform: Transform) -> Entity {
    let viewport = Viewport { physical_size: UVec2::new(64, 36), ..default() };
    let camera = Camera { order: 1, viewport: Some(viewport), clear_color: ClearColorConfig::None, ..default() };
    let target = RenderTarget::from(run.target.clone());
    run.spawn((Camera3d::default(), camera, target, transform))
}
