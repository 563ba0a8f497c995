//! A city on a grid: buildings, pavements full of props, and traffic.

use std::f32::consts::FRAC_PI_2;

use bevy::prelude::*;
use serde_json::json;

use crate::{glb::Glb, solid::Solid, textures};

const BLOCKS: u8 = 16;
/// From one street's middle to the next.
const PITCH: f32 = 48.0;
const HALF_CITY: f32 = BLOCKS as f32 * PITCH * 0.5;
/// From a block's middle to its kerb, and to its buildings' fronts.
const KERB: f32 = 19.5;
const FRONT: f32 = 16.0;
const PROPS_PER_BLOCK: usize = 88;
const TRAFFIC_PER_STREET: usize = 70;

pub fn build() -> Glb {
    let (mut glb, mut random) = (Glb::default(), fastrand::Rng::with_seed(11));
    let asphalt = glb.textured(&textures::rough(Vec3::splat(0.3)), 0.9);
    let paving = glb.textured(&textures::masonry(Vec3::splat(0.62), IVec2::splat(4)), 0.9);
    let facades = [vec3(0.72, 0.42, 0.32), vec3(0.85, 0.78, 0.62), vec3(0.6, 0.66, 0.7)]
        .map(|color| glb.textured(&textures::facade(color), 0.7));
    let [red, blue, yellow, green, dark, white] = [
        [0.6, 0.05, 0.04],
        [0.05, 0.2, 0.55],
        [0.85, 0.55, 0.05],
        [0.08, 0.25, 0.06],
        [0.04, 0.045, 0.05],
        [0.8, 0.8, 0.8],
    ]
    .map(|color| glb.plain(color, 0.45, 0.0));

    glb.add("ground", Solid::new(6.0).block([-HALF_CITY, -1.0, -HALF_CITY], [HALF_CITY, 0.0, HALF_CITY]), asphalt);
    let pavement = glb.mesh(&[(Solid::new(3.0).block([-KERB, 0.0, -KERB], [KERB, 0.15, KERB]), paving)]);
    let buildings: Vec<usize> = (0..18u8)
        .map(|kind| {
            let (half, height) = (FRONT * 0.5, 12.0 + 4.0 * f32::from(kind / 3) * f32::from(1 + kind % 2));
            let (mut walls, mut roof) = (Solid::new(16.0), Solid::new(3.0));
            walls.block([-half, 0.0, -half], [half, height, half]);
            // With eaves, the roofs of neighbours of one height would fight for their pixels.
            roof.block([-half, height, -half], [half, height + 0.5, half])
                .block([-2.0, height, -3.0], [3.0, height + 2.5, 1.0]);
            glb.mesh(&[(&walls, facades[usize::from(kind % 3)]), (&roof, paving)])
        })
        .collect();
    let turned =
        |glb: &mut Glb, profile: &[(f32, f32)], material| glb.mesh(&[(Solid::new(1.0).turned(profile, 12), material)]);
    let props = [
        ("bin", turned(&mut glb, &[(0.2, 0.0), (0.26, 0.62), (0.2, 0.7), (0.0, 0.72)], green)),
        ("post", turned(&mut glb, &[(0.08, 0.0), (0.07, 0.55), (0.11, 0.62), (0.0, 0.72)], dark)),
        ("cone", turned(&mut glb, &[(0.22, 0.0), (0.15, 0.05), (0.03, 0.6), (0.0, 0.6)], yellow)),
        ("box", glb.mesh(&[(Solid::new(1.0).block([-0.3, 0.0, -0.3], [0.3, 0.5, 0.3]), red)])),
    ];
    let tree = glb.mesh(&[
        (Solid::new(1.0).turned(&[(0.16, 0.0), (0.11, 2.6)], 5), dark),
        (Solid::new(1.0).turned(&[(0.0, 2.3), (1.2, 2.8), (1.45, 3.9), (0.9, 5.0), (0.0, 5.4)], 8), green),
    ]);

    let middle = |index: u8| (f32::from(index) + 0.5) * PITCH - HALF_CITY;
    for centre in (0..BLOCKS).flat_map(|x| (0..BLOCKS).map(move |z| vec3(middle(x), 0.0, middle(z)))) {
        glb.place("pavement", pavement, centre, 0.0);
        for side in (0..4u8).map(|side| Quat::from_rotation_y(f32::from(side) * FRAC_PI_2)) {
            glb.place(
                "building",
                buildings[random.usize(..buildings.len())],
                centre + side * vec3(FRONT, 0.0, FRONT) * 0.5,
                0.0,
            );
            glb.place("tree", tree, centre + side * vec3(random.f32() * 24.0 - 12.0, 0.15, KERB - 1.0), 0.0);
            for _ in 0..PROPS_PER_BLOCK / 4 {
                let (name, mesh) = props[random.usize(..props.len())];
                let offset = vec3(
                    (random.f32() * 2.0 - 1.0) * FRONT,
                    0.15,
                    if random.bool() { FRONT + 0.5 } else { KERB - 0.35 },
                );
                glb.place(name, mesh, centre + side * offset, 0.0);
            }
        }
    }

    let cars = [red, blue, yellow, white].map(|paint| {
        let (mut body, mut rest) = (Solid::new(1.0), Solid::new(1.0));
        body.block([-2.0, 0.3, -0.85], [2.0, 0.9, 0.85]).block([-1.1, 1.35, -0.76], [0.8, 1.42, 0.76]);
        rest.block([-1.1, 0.9, -0.75], [0.8, 1.35, 0.75])
            .block([-1.6, 0.0, -0.87], [-1.0, 0.55, 0.87])
            .block([1.0, 0.0, -0.87], [1.6, 0.55, 0.87]);
        glb.mesh(&[(&body, paint), (&rest, dark)])
    });
    let walker =
        turned(&mut glb, &[(0.12, 0.0), (0.22, 1.1), (0.2, 1.4), (0.06, 1.5), (0.13, 1.63), (0.0, 1.78)], blue);
    for (street, turn) in (1..BLOCKS).flat_map(|street| [(street, 0.0), (street, FRAC_PI_2)]) {
        for slot in 0..TRAFFIC_PER_STREET {
            let along = ((slot as f32 + random.f32()) / TRAFFIC_PER_STREET as f32 * 2.0 - 1.0) * HALF_CITY;
            let (name, mesh, lane, speed) = if slot % 4 < 2 {
                ("car", cars[random.usize(..cars.len())], 2.0, 9.0)
            } else {
                ("walker", walker, 6.5, 1.4)
            };
            let (heading, rotation) = (if slot % 2 == 0 { 1.0 } else { -1.0 }, Quat::from_rotation_y(turn));
            let velocity = (rotation * Vec3::X).round() * heading * speed;
            let node =
                glb.place(name, mesh, rotation * vec3(along, 0.0, middle(street) - PITCH * 0.5 + heading * lane), turn);
            node["extras"] = json!({"traffic": [velocity.x, velocity.z, HALF_CITY]});
        }
    }
    glb
}
