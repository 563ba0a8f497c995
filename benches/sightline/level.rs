//! The level's tree: updates, rays and growth.

use std::{hint::black_box, time::Instant};

use bevy::{ecs::system::RunSystemOnce, prelude::*};
use bevy_sightline::prelude::*;

use crate::harness::{Bench, compare, median, milliseconds, time_frames};

use crate::live_bytes::live_bytes;

/// Buildings that are each a mesh of their own, of 200 triangles of which none can be merged.
fn build_rough_streets(bench: &mut Bench, blocks: u16) -> Vec<Entity> {
    let buildings = bench.build_streets(blocks);
    for &building in &buildings {
        let mut mesh = Cylinder::new(0.55, 1.0).mesh().resolution(10).segments(10).without_caps().build();
        if let Some(bevy::mesh::VertexAttributeValues::Float32x3(positions)) =
            mesh.attribute_mut(Mesh::ATTRIBUTE_POSITION)
        {
            positions
                .iter_mut()
                .enumerate()
                .filter(|(index, _)| index % 11 % 10 != 0)
                .for_each(|(_, position)| position[0] += bench.random.f32() * 0.01);
        }
        let mesh = bench.app.world_mut().add_asset(mesh);
        bench.app.world_mut().entity_mut(building).insert(Mesh3d(mesh));
    }
    buildings
}

/// Moves one mesh of 1,024 at a time.
pub fn update() {
    let mut bench = Bench::new(true);
    let buildings = build_rough_streets(&mut bench, 32);
    bench.settle();
    let rebuild = milliseconds(bench.status().build_time);
    let (mut background, mut main_thread) = (Vec::new(), Vec::new());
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

pub fn rays() {
    let mut bench = Bench::new(true);
    build_rough_streets(&mut bench, 32);
    bench.settle();
    let rays: Vec<Ray3d> = (0..2000)
        .filter_map(|_| Some(Ray3d::new(bench.place(600.0) + Vec3::Y * 5.0, Dir3::new(bench.place(1.0)).ok()?)))
        .collect();
    let system = move |level: LevelQuery, mut stock: MeshRayCast| {
        let settings = MeshRayCastSettings::default().with_visibility(RayCastVisibility::Any);
        let start = Instant::now();
        rays.iter().for_each(|&ray| _ = black_box(stock.cast_ray(ray, &settings)));
        let stock_time = start.elapsed();
        rays.iter().for_each(|&ray| _ = black_box(level.cast_ray(ray, f32::INFINITY)));
        compare("2,000 rays, beside MeshRayCast", milliseconds(stock_time), milliseconds(start.elapsed() - stock_time));
    };
    bench.app.world_mut().run_system_once(system).expect("the plugin is there");
}

/// The memory that the plugin adds to a scene.
fn added_bytes(fill: impl Fn(&mut Bench)) -> (Bench, f64) {
    let [(_, stock), (bench, ours)] = [false, true].map(|with_plugin| {
        let mut bench = Bench::new(with_plugin);
        time_frames([&mut bench], 3, 0.0);
        let before = live_bytes();
        fill(&mut bench);
        time_frames([&mut bench], 3, 0.0);
        (bench, live_bytes() as f64 - before as f64)
    });
    (bench, ours - stock)
}

/// The same streets, with ten times the triangles and the entities around them.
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
