//! The level's tree: the cost of updating it, the speed of rays, and how time and memory grow with its size.

use std::{hint::black_box, time::Instant};

use bevy::{ecs::system::RunSystemOnce, mesh::VertexAttributeValues, prelude::*};
use bevy_sightline::prelude::*;

use crate::{
    harness::{Bench, compare, median, milliseconds, time_frames},
    live_bytes::live_bytes,
};

/// Buildings that are each a mesh of their own, of 200 triangles of which none can be merged.
fn build_rough_streets(bench: &mut Bench, blocks: u16) -> Vec<Entity> {
    let buildings = bench.build_streets(blocks);
    for &building in &buildings {
        let mut mesh = Cylinder::new(0.55, 1.0).mesh().resolution(10).segments(10).without_caps().build();
        if let Some(VertexAttributeValues::Float32x3(positions)) = mesh.attribute_mut(Mesh::ATTRIBUTE_POSITION) {
            for (index, position) in positions.iter_mut().enumerate() {
                // The first and last of a ring's 11 vertices coincide, and stay put so that the mesh stays closed.
                let is_on_seam = matches!(index % 11, 0 | 10);
                if !is_on_seam {
                    position[0] += bench.random.f32() * 0.01;
                }
            }
        }
        let mesh = bench.app.world_mut().add_asset(mesh);
        bench.app.world_mut().entity_mut(building).insert(Mesh3d(mesh));
    }
    buildings
}

/// Moves one of 1,024 meshes at a time, and compares the update with a whole build.
pub fn update() {
    let mut bench = Bench::new(true);
    let buildings = build_rough_streets(&mut bench, 32);
    bench.settle();
    let rebuild = milliseconds(bench.status().build_time);

    let mut background = Vec::new();
    let mut main_thread = Vec::new();
    for building in buildings.into_iter().step_by(25) {
        if let Some(mut transform) = bench.app.world_mut().get_mut::<Transform>(building) {
            transform.translation.x += 1.0;
        }
        main_thread.push(bench.settle().into_iter().sum());
        background.push(milliseconds(bench.status().build_time));
    }

    println!("  a whole build: {rebuild:.2} ms");
    for (what, time) in
        [("one mesh, in the background", median(background)), ("one mesh, on the main thread", median(main_thread))]
    {
        println!("  {what}: {time:.3} ms, {:.2}% of that", time / rebuild * 100.0);
    }
}

/// Casts horizontal rays along the streets, with `LevelQuery` and with Bevy's `MeshRayCast`.
pub fn rays() {
    let mut bench = Bench::new(true);
    build_rough_streets(&mut bench, 32);
    bench.settle();

    let mut rays = Vec::new();
    for _ in 0..2000 {
        let origin = bench.random_point(600.0) + Vec3::Y * 5.0;
        if let Ok(direction) = Dir3::new(bench.random_point(1.0)) {
            rays.push(Ray3d::new(origin, direction));
        }
    }

    let system = move |level: LevelQuery, mut stock: MeshRayCast| {
        let settings = MeshRayCastSettings::default().with_visibility(RayCastVisibility::Any);
        let start = Instant::now();
        for &ray in &rays {
            black_box(stock.cast_ray(ray, &settings));
        }
        let stock_time = start.elapsed();

        for &ray in &rays {
            black_box(level.cast_ray(ray, f32::INFINITY));
        }
        let our_time = start.elapsed() - stock_time;
        compare("2,000 rays, beside MeshRayCast", milliseconds(stock_time), milliseconds(our_time));
    };
    bench.app.world_mut().run_system_once(system).expect("the plugin is there");
}

/// Returns an app with the plugin and the scene, and the bytes that the scene takes in it beyond those in stock Bevy.
fn added_bytes(fill: impl Fn(&mut Bench)) -> (Bench, f64) {
    let [(_, stock), (bench, ours)] = [false, true].map(|with_plugin| {
        let mut bench = Bench::new(with_plugin);
        time_frames([&mut bench], 3, 0.0);

        // The frames above have made the allocations that do not depend on the scene.
        let before = live_bytes();
        fill(&mut bench);
        time_frames([&mut bench], 3, 0.0);
        (bench, live_bytes() as f64 - before as f64)
    });
    (bench, ours - stock)
}

/// Measures a city, and then one with the same streets but ten times the triangles and the entities.
pub fn growth() {
    for (blocks, entities) in [(22, 100_000), (70, 1_000_000)] {
        let reach = f32::from(blocks) * 20.0;
        let (_, entity_bytes) = added_bytes(|bench| bench.scatter(entities, reach, usize::MAX));
        let (mut bench, level_bytes) = added_bytes(|bench| _ = build_rough_streets(bench, blocks));
        bench.scatter(entities, reach, usize::MAX);
        let [times] = time_frames([&mut bench], 40, 0.2);
        let status = bench.status();
        println!(
            "  {:7} triangles, {entities:7} entities: build {:6.1} ms, check {:.2} ms, {:.0} bytes a triangle, {:.0} an entity",
            status.triangles,
            milliseconds(status.build_time),
            times.check,
            level_bytes / status.triangles as f64,
            entity_bytes / entities as f64,
        );
    }
}
