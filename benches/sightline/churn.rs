//! Things that a game does in every frame, and that must not make the plugin cost more than it saves.

use bevy::{camera::visibility::RenderLayers, prelude::*};

use crate::harness::{Bench, Moving, compare, time_frames};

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
        let mut benches = [false, true].map(Bench::new);
        benches.iter_mut().for_each(fill);
        let [stock, ours] = time_frames(benches.each_mut(), 200, 0.03);
        compare(name, stock.update, ours.update);
        println!("  {:32} {} builds", "", benches[1].status().builds);
    }
}

/// 20,000 meshes: rooms of 4 by 4, with a floor and two walls each, and a prop.
fn level(bench: &mut Bench) -> Vec<Entity> {
    let parts = [
        (vec3(0.0, -0.1, 0.0), vec3(4.0, 0.2, 4.0)),
        (vec3(2.0, 1.5, 0.0), vec3(0.2, 3.0, 4.0)),
        (vec3(0.5, 1.5, 2.0), vec3(3.0, 3.0, 0.2)),
        (vec3(1.0, 0.2, 1.0), Vec3::splat(0.4)),
    ];
    let rooms = (0..5000u16).map(|room| vec3(f32::from(room % 71) - 35.0, 0.0, f32::from(room / 71) - 35.0) * 4.0);
    let level = bench.level;
    let meshes = rooms.flat_map(|room| parts.map(|(centre, size)| (room + centre, size)));
    let meshes = meshes.map(|(centre, size)| bench.block(centre, size).insert(ChildOf(level)).id()).collect();
    bench.settle();
    meshes
}

/// It moves 64 times a second, at 144 frames.
fn lift(bench: &mut Bench) {
    let lift = level(bench)[10_080];
    bench.app.add_systems(Update, move |mut transforms: Query<&mut Transform>, mut frame: Local<u32>| {
        *frame += 1;
        if *frame * 64 % 144 < 64 {
            transforms.get_mut(lift).into_iter().for_each(|mut transform| transform.translation.y += 0.01);
        }
    });
}

fn weapon(bench: &mut Bench) {
    level(bench);
    let (camera, layer) = (bench.camera, RenderLayers::layer(1));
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
        for mut transform in transforms.get_mut(level).into_iter() {
            transform.translation.x += 0.1;
            transform.rotate_z(0.0002);
        }
    });
}

fn edited_mesh(bench: &mut Bench) {
    let flag = level(bench)[10_081];
    let mesh: Handle<Mesh> = bench.app.world_mut().add_asset(Plane3d::default().mesh().subdivisions(16));
    bench.app.world_mut().entity_mut(flag).insert(Mesh3d(mesh.clone()));
    bench.app.add_systems(Update, move |mut meshes: ResMut<Assets<Mesh>>| {
        meshes.get_mut(&mesh).into_iter().for_each(|mut mesh| mesh.translate_by(Vec3::Y * 0.001));
    });
}

fn moving_level_meshes(bench: &mut Bench) {
    for mesh in level(bench).into_iter().skip(1).step_by(10) {
        bench.app.world_mut().entity_mut(mesh).insert(Moving);
    }
}

fn bullet_holes(bench: &mut Bench) {
    bench.build_streets(10);
    bench.scatter(100_000, 200.0, usize::MAX);
    let quad = Mesh3d(bench.app.world_mut().add_asset(Rectangle::from_length(0.1)));
    bench.app.add_systems(Update, move |mut commands: Commands, mut materials: ResMut<Assets<StandardMaterial>>| {
        let material = MeshMaterial3d(materials.add(StandardMaterial { depth_bias: 100.0, ..default() }));
        commands.spawn((quad.clone(), material, Transform::from_xyz(4.0, 2.0, -10.0)));
    });
}
