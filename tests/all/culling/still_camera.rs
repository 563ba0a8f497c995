//! A camera that stands still keeps its occlusion buffer. It must cull as a new camera in its place does.

use std::any::TypeId;

use bevy::{
    camera::visibility::{RenderLayers, VisibleEntities},
    prelude::*,
};
use bevy_sightline::prelude::*;
use fastrand::Rng;

use crate::support::{Game, flat, pick, random_point_in};

fn sorted_meshes(game: &Game, camera: Entity) -> Vec<Entity> {
    let mut meshes = game.get::<VisibleEntities>(camera).get(TypeId::of::<Mesh3d>()).to_vec();
    meshes.sort();
    meshes
}

/// Changes an occluder in one of the ways that can change what it hides.
fn edit_occluder(game: &mut Game, occluder: Entity, random: &mut Rng) {
    match random.u8(..9) {
        0 => game.insert(occluder, Visibility::Hidden),
        1 => game.insert(occluder, RenderLayers::layer(1)),
        2 => game.insert(occluder, NeverOccludes),
        3 => _ = game.paint(occluder, flat(Color::WHITE.with_alpha(0.5), AlphaMode::Blend)),
        4 => game.edit::<Transform>(occluder).translation.x += random.f32() * 2.0 - 1.0,
        5 => {
            let mesh = game.get::<Mesh3d>(occluder).0.clone();
            game.replace(&mesh, Cuboid::new(0.5 + random.f32() * 3.0, 3.0, 0.2));
        }
        // The rest undo the changes that stop it from occluding.
        _ => {
            game.insert(occluder, Visibility::Inherited);
            game.remove::<(RenderLayers, NeverOccludes)>(occluder);
            game.paint(occluder, flat(Color::WHITE, AlphaMode::Opaque));
        }
    }
}

#[test]
fn a_still_camera_culls_as_a_new_one_does() {
    let mut game = Game::new();
    let mut random = Rng::with_seed(1);

    let mut occluders = Vec::from([-4.0, 0.0, 4.0].map(|x| game.wall([x, 0.0, -6.0], [3.0, 3.0, 0.2])));
    let door = game.block([2.0, 0.0, -5.0], [2.0, 3.0, 0.2]);
    game.insert(door, Occluder);
    // This is dense enough to be drawn in the detail pass.
    let statue = game.shape(Sphere::new(1.0).mesh().ico(8).unwrap(), Transform::from_xyz(-1.5, 0.0, -4.0));
    game.join_level(statue);
    occluders.extend([door, statue]);

    let props: Vec<_> = (0..200)
        .map(|_| game.cube(random_point_in(&mut random, vec3(0.0, 0.0, -20.0), vec3(12.0, 3.0, 2.0))))
        .collect();
    let still = game.camera(Vec3::ZERO, Vec3::NEG_Z);
    game.settle();

    let mut occluded = 0;
    for frame in 0..400 {
        // The buffer can be kept in the frames between these edits, while a prop moves in every frame.
        if frame % 4 == 0 {
            let occluder = pick(&mut random, &occluders);
            edit_occluder(&mut game, occluder, &mut random);
        }
        game.edit::<Transform>(props[frame % props.len()]).translation.x *= -1.0;

        let new = game.camera(Vec3::ZERO, Vec3::NEG_Z);
        game.update();
        assert_eq!(sorted_meshes(&game, still), sorted_meshes(&game, new), "frame {frame}");
        occluded += game.camera_stats(still).occluded;
        game.despawn(new);
    }
    assert!(occluded > 10_000, "only {occluded} were occluded");
}
