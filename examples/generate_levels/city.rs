//! A city on a grid: buildings, pavements full of props, and traffic.

use std::f32::consts::FRAC_PI_2;

use bevy::prelude::*;
use serde_json::json;

use crate::{glb::Glb, solid::Solid, textures};

/// The number of blocks along each side of the city.
const BLOCKS: u8 = 16;
/// From one street's middle to the next.
const PITCH: f32 = 48.0;
const HALF_CITY: f32 = BLOCKS as f32 * PITCH * 0.5;
/// From a block's middle to its kerb, and to its buildings' fronts.
const KERB: f32 = 19.5;
const FRONT: f32 = 16.0;
const PROPS_PER_BLOCK: usize = 88;
const TRAFFIC_PER_STREET: usize = 70;

/// The indices of the city's materials.
struct Materials {
    asphalt: usize,
    paving: usize,
    facades: [usize; 3],
    red: usize,
    blue: usize,
    yellow: usize,
    green: usize,
    dark: usize,
    white: usize,
}

impl Materials {
    fn add(glb: &mut Glb) -> Self {
        let facade_colors = [vec3(0.72, 0.42, 0.32), vec3(0.85, 0.78, 0.62), vec3(0.6, 0.66, 0.7)];
        let paint = |glb: &mut Glb, color| glb.plain(color, 0.45, 0.0);
        Self {
            asphalt: glb.textured(&textures::rough(Vec3::splat(0.3)), 0.9),
            paving: glb.textured(&textures::masonry(Vec3::splat(0.62), IVec2::splat(4)), 0.9),
            facades: facade_colors.map(|color| glb.textured(&textures::facade(color), 0.7)),
            red: paint(glb, [0.6, 0.05, 0.04]),
            blue: paint(glb, [0.05, 0.2, 0.55]),
            yellow: paint(glb, [0.85, 0.55, 0.05]),
            green: paint(glb, [0.08, 0.25, 0.06]),
            dark: paint(glb, [0.04, 0.045, 0.05]),
            white: paint(glb, [0.8, 0.8, 0.8]),
        }
    }
}

pub fn build() -> Glb {
    let mut glb = Glb::default();
    let mut random = fastrand::Rng::with_seed(11);
    let materials = Materials::add(&mut glb);

    let mut ground = Solid::new(6.0);
    ground.block([-HALF_CITY, -1.0, -HALF_CITY], [HALF_CITY, 0.0, HALF_CITY]);
    glb.add("ground", &ground, materials.asphalt);

    add_blocks(&mut glb, &materials, &mut random);
    add_traffic(&mut glb, &materials, &mut random);
    glb
}

/// The coordinate of the middle of a block, along x or z.
fn block_middle(index: u8) -> f32 {
    (f32::from(index) + 0.5) * PITCH - HALF_CITY
}

/// Adds the mesh of a building that fills a quarter of a block. `kind` chooses its height and its facade.
fn building_mesh(glb: &mut Glb, materials: &Materials, kind: u8) -> usize {
    let half = FRONT * 0.5;
    let height = 12.0 + 4.0 * f32::from(kind / 3) * f32::from(1 + kind % 2);
    let mut walls = Solid::new(16.0);
    walls.block([-half, 0.0, -half], [half, height, half]);

    // The roof has no eaves, which would z-fight with those of a neighbour of the same height.
    let mut roof = Solid::new(3.0);
    roof.block([-half, height, -half], [half, height + 0.5, half]);
    roof.block([-2.0, height, -3.0], [3.0, height + 2.5, 1.0]);
    glb.mesh(&[(&walls, materials.facades[usize::from(kind % 3)]), (&roof, materials.paving)])
}

/// Adds the meshes of the things on the pavements, and returns each with its name.
fn prop_meshes(glb: &mut Glb, materials: &Materials) -> [(&'static str, usize); 4] {
    [
        ("bin", glb.turned_mesh(&[(0.2, 0.0), (0.26, 0.62), (0.2, 0.7), (0.0, 0.72)], 12, materials.green)),
        ("post", glb.turned_mesh(&[(0.08, 0.0), (0.07, 0.55), (0.11, 0.62), (0.0, 0.72)], 12, materials.dark)),
        ("cone", glb.turned_mesh(&[(0.22, 0.0), (0.15, 0.05), (0.03, 0.6), (0.0, 0.6)], 12, materials.yellow)),
        ("box", glb.mesh(&[(Solid::new(1.0).block([-0.3, 0.0, -0.3], [0.3, 0.5, 0.3]), materials.red)])),
    ]
}

/// Adds the blocks. Each has a pavement, and on each side a building, a tree and props.
fn add_blocks(glb: &mut Glb, materials: &Materials, random: &mut fastrand::Rng) {
    let pavement = glb.mesh(&[(Solid::new(3.0).block([-KERB, 0.0, -KERB], [KERB, 0.15, KERB]), materials.paving)]);
    let buildings: Vec<usize> = (0..18).map(|kind| building_mesh(glb, materials, kind)).collect();
    let props = prop_meshes(glb, materials);
    let tree = glb.mesh(&[
        (Solid::new(1.0).turned(&[(0.16, 0.0), (0.11, 2.6)], 5), materials.dark),
        (Solid::new(1.0).turned(&[(0.0, 2.3), (1.2, 2.8), (1.45, 3.9), (0.9, 5.0), (0.0, 5.4)], 8), materials.green),
    ]);

    let centers = (0..BLOCKS).flat_map(|x| (0..BLOCKS).map(move |z| vec3(block_middle(x), 0.0, block_middle(z))));
    for center in centers {
        glb.place("pavement", pavement, center, 0.0);
        for side in 0..4u8 {
            let rotation = Quat::from_rotation_y(f32::from(side) * FRAC_PI_2);
            let building = buildings[random.usize(..buildings.len())];
            glb.place("building", building, center + rotation * vec3(FRONT, 0.0, FRONT) * 0.5, 0.0);
            glb.place("tree", tree, center + rotation * vec3(random.f32() * 24.0 - 12.0, 0.15, KERB - 1.0), 0.0);

            // A prop stands against the buildings or at the kerb.
            for _ in 0..PROPS_PER_BLOCK / 4 {
                let (name, mesh) = props[random.usize(..props.len())];
                let along = (random.f32() * 2.0 - 1.0) * FRONT;
                let across = if random.bool() { FRONT + 0.5 } else { KERB - 0.35 };
                glb.place(name, mesh, center + rotation * vec3(along, 0.15, across), 0.0);
            }
        }
    }
}

fn car_mesh(glb: &mut Glb, paint: usize, dark: usize) -> usize {
    let mut body = Solid::new(1.0);
    body.block([-2.0, 0.3, -0.85], [2.0, 0.9, 0.85]).block([-1.1, 1.35, -0.76], [0.8, 1.42, 0.76]);

    let mut windows_and_wheels = Solid::new(1.0);
    windows_and_wheels
        .block([-1.1, 0.9, -0.75], [0.8, 1.35, 0.75])
        .block([-1.6, 0.0, -0.87], [-1.0, 0.55, 0.87])
        .block([1.0, 0.0, -0.87], [1.6, 0.55, 0.87]);
    glb.mesh(&[(&body, paint), (&windows_and_wheels, dark)])
}

/// A car or a walker.
struct Traveller {
    name: &'static str,
    mesh: usize,
    /// The distance from the middle of the street.
    lane: f32,
    speed: f32,
}

/// Adds cars and walkers to each street, with the extras by which `examples/common/actors.rs` moves them.
fn add_traffic(glb: &mut Glb, materials: &Materials, random: &mut fastrand::Rng) {
    let paints = [materials.red, materials.blue, materials.yellow, materials.white];
    let cars = paints.map(|paint| car_mesh(glb, paint, materials.dark));
    let figure = [(0.12, 0.0), (0.22, 1.1), (0.2, 1.4), (0.06, 1.5), (0.13, 1.63), (0.0, 1.78)];
    let walker = glb.turned_mesh(&figure, 12, materials.blue);

    for (street, turn) in (1..BLOCKS).flat_map(|street| [(street, 0.0), (street, FRAC_PI_2)]) {
        let rotation = Quat::from_rotation_y(turn);
        for slot in 0..TRAFFIC_PER_STREET {
            let along = ((slot as f32 + random.f32()) / TRAFFIC_PER_STREET as f32 * 2.0 - 1.0) * HALF_CITY;

            // Of every four, two are cars and two are walkers, and one of each goes each way.
            let Traveller { name, mesh, lane, speed } = if slot % 4 < 2 {
                Traveller { name: "car", mesh: cars[random.usize(..cars.len())], lane: 2.0, speed: 9.0 }
            } else {
                Traveller { name: "walker", mesh: walker, lane: 6.5, speed: 1.4 }
            };
            let heading = if slot % 2 == 0 { 1.0 } else { -1.0 };

            let across = block_middle(street) - PITCH * 0.5 + heading * lane;
            let velocity = (rotation * Vec3::X).round() * heading * speed;
            let node = glb.place(name, mesh, rotation * vec3(along, 0.0, across), turn);
            node["extras"] = json!({"traffic": [velocity.x, velocity.z, HALF_CITY]});
        }
    }
}
