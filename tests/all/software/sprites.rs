//! A 2D camera against painting each sample from the bottom up.

use bevy::prelude::*;

use crate::support::{Game, random_point};

#[test]
fn sprites_and_meshes_stack_by_their_z_in_every_sample() {
    let (mut game, mut random) = (Game::drawing(150, 101), fastrand::Rng::with_seed(4));
    let camera = game.spawn(Camera2d);
    let (square, mut things) = (game.add(Rectangle::from_length(1.0)), Vec::new());
    for index in 0..60 {
        let color =
            Color::hsla(random.f32() * 360.0, 1.0, 0.5, if index % 3 == 0 { 1.0 } else { 0.2 + random.f32() * 0.6 });
        let place = Transform {
            translation: random_point(&mut random, 70.0),
            rotation: Quat::from_rotation_z(if index % 2 == 0 { 0.0 } else { random.f32() * 6.0 }),
            // Some are mirrored, and one is too long to be drawn without clipping.
            scale: if index == 7 { vec3(1e5, 9.0, 1.0) } else { random_point(&mut random, 70.0).with_z(1.0) },
        };
        let thing = game.spawn(place);
        if index % 5 == 0 {
            let material = MeshMaterial2d::<ColorMaterial>(game.add(color));
            game.insert(thing, (Mesh2d(square.clone()), material));
        } else {
            game.insert(thing, Sprite::from_color(color, Vec2::ONE));
        }
        things.push((place.translation.z, place.compute_affine().inverse(), color.to_linear()));
    }
    things.sort_by(|a, b| a.0.total_cmp(&b.0));
    let light_at = |point: Vec2| {
        let point = vec3(point.x - 75.0, 50.5 - point.y, 0.0);
        let over =
            things.iter().filter(|(_, inverse, _)| inverse.transform_point3(point).xy().abs().max_element() < 0.5);
        over.fold(Vec3::ZERO, |under, (.., color)| under.lerp(color.to_vec3(), color.alpha))
    };
    for (msaa, places) in
        [(Msaa::Off, &[[8.0, 8.0]][..]), (Msaa::Sample4, &[[6.0, 2.0], [14.0, 6.0], [2.0, 10.0], [10.0, 14.0]])]
    {
        game.insert(camera, msaa);
        let is_wrong = |&(x, y, pixel): &(u32, u32, &image::Rgb<u8>)| {
            // Corners are snapped, so the samples are tried a little to each side.
            [Vec2::ZERO, Vec2::ONE, -Vec2::ONE, vec2(1.0, -1.0), vec2(-1.0, 1.0)].into_iter().all(|side| {
                let sum: Vec3 = places
                    .iter()
                    .map(|&place| light_at(UVec2::new(x, y).as_vec2() + Vec2::from(place) / 16.0 + side * 0.005))
                    .sum();
                !((sum / places.len() as f32).map(Srgba::gamma_function_inverse) * 255.0)
                    .abs_diff_eq(pixel.0.map(f32::from).into(), 3.0)
            })
        };
        assert_eq!(game.picture().enumerate_pixels().find(is_wrong), None, "{msaa:?}");
    }
}
