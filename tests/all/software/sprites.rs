//! A 2D camera, against painting each sample from the bottom up.

use bevy::{math::Affine3A, prelude::*};
use fastrand::Rng;

use crate::support::{Game, random_point, sample_offsets, to_srgb_steps};

const SIZE: UVec2 = UVec2::new(150, 101);

/// A unit square that is drawn as a sprite or as a 2D mesh.
struct Square {
    z: f32,
    local_from_world: Affine3A,
    color: LinearRgba,
}

/// Spawns random squares, and returns them from the bottom up.
fn scatter_squares(game: &mut Game) -> Vec<Square> {
    let mut random = Rng::with_seed(4);
    let mesh = game.add(Rectangle::from_length(1.0));
    let mut squares = Vec::new();
    for index in 0..60 {
        let hue = random.f32() * 360.0;
        let alpha = if index % 3 == 0 { 1.0 } else { 0.2 + random.f32() * 0.6 };
        let color = Color::hsla(hue, 1.0, 0.5, alpha);
        let transform = Transform {
            translation: random_point(&mut random, 70.0),
            rotation: Quat::from_rotation_z(if index % 2 == 0 { 0.0 } else { random.f32() * 6.0 }),
            // Some are mirrored, and one is too long to be drawn without clipping.
            scale: if index == 7 { vec3(1e5, 9.0, 1.0) } else { random_point(&mut random, 70.0).with_z(1.0) },
        };

        let entity = game.spawn(transform);
        if index % 5 == 0 {
            let material = MeshMaterial2d::<ColorMaterial>(game.add(color));
            game.insert(entity, (Mesh2d(mesh.clone()), material));
        } else {
            game.insert(entity, Sprite::from_color(color, Vec2::ONE));
        }
        squares.push(Square {
            z: transform.translation.z,
            local_from_world: transform.compute_affine().inverse(),
            color: color.to_linear(),
        });
    }
    squares.sort_by(|a, b| a.z.total_cmp(&b.z));
    squares
}

/// The light at a point of the image, in pixels.
fn light_at(squares: &[Square], point: Vec2) -> Vec3 {
    let center = SIZE.as_vec2() / 2.0;
    let world_point = vec3(point.x - center.x, center.y - point.y, 0.0);
    let mut light = Vec3::ZERO;
    for square in squares {
        let local_point = square.local_from_world.transform_point3(world_point).xy();
        if local_point.abs().max_element() < 0.5 {
            light = light.lerp(square.color.to_vec3(), square.color.alpha);
        }
    }
    light
}

#[test]
fn sprites_and_meshes_stack_by_their_z_in_every_sample() {
    // Corners are snapped, so a pixel's samples are also tried a little to each side.
    let nudges = [Vec2::ZERO, Vec2::ONE, -Vec2::ONE, vec2(1.0, -1.0), vec2(-1.0, 1.0)].map(|side| side * 0.005);

    let mut game = Game::drawing(SIZE.x, SIZE.y);
    let camera = game.spawn(Camera2d);
    let squares = scatter_squares(&mut game);
    for msaa in [Msaa::Off, Msaa::Sample4] {
        game.insert(camera, msaa);
        let offsets = sample_offsets(msaa);
        for (x, y, pixel) in game.screenshot().enumerate_pixels() {
            let corner = UVec2::new(x, y).as_vec2();
            let drawn = Vec3::from(pixel.0.map(f32::from));
            let matches_with = |nudge: Vec2| {
                let sum: Vec3 = offsets.iter().map(|&offset| light_at(&squares, corner + offset + nudge)).sum();
                to_srgb_steps(sum / offsets.len() as f32).abs_diff_eq(drawn, 3.0)
            };
            assert!(nudges.into_iter().any(matches_with), "{pixel:?} at {x}, {y} with {msaa:?}");
        }
    }
}
