//! Things that a game does in every frame, and that must not make the plugin cost more than it saves.

use bevy::{camera::visibility::RenderLayers, prelude::*};

use crate::harness::{Bench, Moving, compare, time_frames};

/// Times each scene beside stock Bevy, and counts how often it makes the level's tree build.
pub fn all() {
    let scenes: [(&str, fn(&mut Bench)); 7] = [
        ("a level at rest", |bench| _ = level(bench)),
        ("a lift", lift),
        ("a weapon's camera", weapon),
        ("a ship", ship),
        ("a mesh edited", edited_mesh),
        ("2,000 of its meshes moving", moving_level_meshes),
        ("bullet holes among 100,000", bullet_holes),
    ];
    for (name, fill) in scenes {
        let mut benches = Bench::pair(fill);
        let [stock, ours] = time_frames(benches.each_mut(), 200, 0.03);
        compare(name, stock.update, ours.update);
        println!("  {:32} {} builds", "", benches[1].status().builds);
    }
}

/// Builds a level of 20,000 meshes: rooms of 4 by 4 m, each with a floor, two walls and a prop, in that order.
fn level(bench: &mut Bench) -> Vec<Entity> {
    let parts = [
        (vec3(0.0, -0.1, 0.0), vec3(4.0, 0.2, 4.0)),
        (vec3(2.0, 1.5, 0.0), vec3(0.2, 3.0, 4.0)),
        (vec3(0.5, 1.5, 2.0), vec3(3.0, 3.0, 0.2)),
        (vec3(1.0, 0.2, 1.0), Vec3::splat(0.4)),
    ];
    let mut meshes = Vec::new();
    for room in 0..5000u16 {
        let origin = vec3(f32::from(room % 71) - 35.0, 0.0, f32::from(room / 71) - 35.0) * 4.0;
        for (center, size) in parts {
            meshes.push(bench.level_block(origin + center, size));
        }
    }
    bench.settle();
    meshes
}

/// The indices of two meshes of the room at the origin, where the camera is.
const MIDDLE_FLOOR: usize = 10_080;
const MIDDLE_WALL: usize = 10_081;

/// A floor rises on a fixed time step of 64 Hz, in a game that runs at 144 frames a second.
fn lift(bench: &mut Bench) {
    let lift = level(bench)[MIDDLE_FLOOR];
    bench.app.add_systems(Update, move |mut transforms: Query<&mut Transform>, mut frame: Local<u32>| {
        *frame += 1;
        let has_fixed_step = *frame * 64 % 144 < 64;
        if has_fixed_step && let Ok(mut transform) = transforms.get_mut(lift) {
            transform.translation.y += 0.01;
        }
    });
}

/// A second camera draws one mesh on a render layer of its own.
fn weapon(bench: &mut Bench) {
    level(bench);
    let camera = bench.camera;
    let layer = RenderLayers::layer(1);
    bench.app.world_mut().spawn((
        Camera3d::default(),
        Camera { order: 1, ..default() },
        layer.clone(),
        ChildOf(camera),
    ));
    bench.block(vec3(0.2, -0.1, -0.5), vec3(0.1, 0.1, 0.5)).insert((layer, ChildOf(camera)));
}

/// The level's root moves and rolls, with the camera aboard.
fn ship(bench: &mut Bench) {
    level(bench);
    let level = bench.level;
    bench.app.world_mut().entity_mut(bench.camera).insert(ChildOf(level));
    bench.app.add_systems(Update, move |mut transforms: Query<&mut Transform>| {
        if let Ok(mut transform) = transforms.get_mut(level) {
            transform.translation.x += 0.1;
            transform.rotate_z(0.0002);
        }
    });
}

/// The vertices of one of the level's meshes change in every frame, as a flag's do.
fn edited_mesh(bench: &mut Bench) {
    let flag = level(bench)[MIDDLE_WALL];
    let mesh: Handle<Mesh> = bench.app.world_mut().add_asset(Plane3d::default().mesh().subdivisions(16));
    bench.app.world_mut().entity_mut(flag).insert(Mesh3d(mesh.clone()));
    bench.app.add_systems(Update, move |mut meshes: ResMut<Assets<Mesh>>| {
        if let Some(mut mesh) = meshes.get_mut(&mesh) {
            mesh.translate_by(Vec3::Y * 0.001);
        }
    });
}

/// A tenth of the level's meshes move in every frame.
fn moving_level_meshes(bench: &mut Bench) {
    for mesh in level(bench).into_iter().skip(1).step_by(10) {
        bench.app.world_mut().entity_mut(mesh).insert(Moving);
    }
}

/// Each frame adds a decal with a new material that has a depth bias.
fn bullet_holes(bench: &mut Bench) {
    bench.build_streets(10);
    bench.scatter(100_000, 200.0, usize::MAX);
    let quad = Mesh3d(bench.app.world_mut().add_asset(Rectangle::from_length(0.1)));
    bench.app.add_systems(Update, move |mut commands: Commands, mut materials: ResMut<Assets<StandardMaterial>>| {
        let material = MeshMaterial3d(materials.add(StandardMaterial { depth_bias: 100.0, ..default() }));
        commands.spawn((quad.clone(), material, Transform::from_xyz(4.0, 2.0, -10.0)));
    });
}
