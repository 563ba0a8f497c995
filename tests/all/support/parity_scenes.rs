//! Scenes that several parity tests share.

use bevy::{
    camera::{RenderTarget, Viewport},
    prelude::*,
};

use super::{RED, Run, SMALL, flat};

pub const WALL: usize = 0;

pub const CUBE: usize = 1;

/// A wall that fills the view, and a red cube behind it.
pub fn walled_off(run: &mut Run) {
    run.things = vec![run.wall(Vec3::ZERO, [20.0, 20.0, 0.2]), run.block([0.0, 0.0, -3.0], Vec3::splat(2.0))];
    run.game.paint(run.things[CUBE], flat(RED, AlphaMode::Opaque));
}

pub fn shows_red(picture: &image::RgbaImage) -> bool {
    let [red, green, ..] = picture.get_pixel(SMALL.x / 2, SMALL.y / 2).0;
    red > 100 && red / 2 > green
}

/// A `Camera2d` over the picture.
pub fn add_hud(run: &mut Run) -> Entity {
    let target = RenderTarget::from(run.image.clone());
    run.spawn((Camera2d, Camera { order: 9, clear_color: ClearColorConfig::None, ..default() }, target))
}

/// A second 3D camera in a corner of the picture.
pub fn add_monitor(run: &mut Run, transform: Transform) -> Entity {
    let viewport = Viewport { physical_size: UVec2::new(64, 36), ..default() };
    let camera = Camera { order: 1, viewport: Some(viewport), clear_color: ClearColorConfig::None, ..default() };
    let target = RenderTarget::from(run.image.clone());
    run.spawn((Camera3d::default(), camera, target, transform))
}
