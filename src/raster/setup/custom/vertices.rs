//! Runs vertex shaders. Their positions go back from clip space into the scene, so the result is a mesh like any other.

use std::sync::{Arc, Mutex};

use glam::{Affine3A, Vec3};

use super::images::MaterialHost;
use crate::{
    geometry::is_usable,
    parallel,
    raster::{
        scene::{Camera, Custom, Mesh, Scene, Taps, VertexSource, Vertices},
        setup::ribbons::{Stroke, ribbons},
    },
    shader::{Machine, Program, WIDTH},
    simd::*,
};

/// A vertex on the far plane of an endless view is put this share of the way from there.
const LEAST_W: f32 = 1e-7;
/// The outputs before the varyings.
const POSITION: usize = 4;

/// Gives each instance with a vertex shader its mesh.
pub fn shade_vertices(scene: &mut Scene, max_threads: usize) {
    let Scene { camera, materials, instances, .. } = scene;
    let jobs: Vec<_> = (instances.iter_mut())
        .filter_map(|instance| {
            let custom = materials[instance.material as usize].custom.as_deref()?;
            Some((custom, custom.pipeline.vertex.as_ref()?, custom.source.as_ref()?, Mutex::new(instance)))
        })
        .collect();
    let mut workers: Vec<(Machine, Box<[Taps; WIDTH]>)> = Vec::new();
    workers.resize_with(parallel::thread_count(max_threads.min(jobs.len())), Default::default);
    parallel::run(&mut workers, jobs.len(), |(machine, taps), index| {
        let (custom, program, source, instance): &(&Custom, _, _, _) = &jobs[index];
        let vertices = run(machine, program, source, camera, &mut MaterialHost { custom, taps });
        let world_from_local = Affine3A::from_translation(camera.origin.into());
        let is_whole =
            |primitive: &[u32; 3]| primitive.iter().all(|&index| is_usable(vertices.positions[index as usize]));
        let primitives: Vec<_> = source.primitives.iter().copied().filter(is_whole).collect();
        let mesh = if source.is_triangles {
            Mesh::in_order(vertices, primitives)
        } else {
            ribbons(
                &vertices,
                primitives.into_iter().map(|[a, b, _]| [a, b]),
                &world_from_local,
                camera,
                Stroke::HAIRLINE,
            )
        };
        if let Ok(mut instance) = instance.lock() {
            (instance.mesh, instance.world_from_local) = (Arc::new(mesh), world_from_local);
        }
    });
}

/// The clip space `w` follows the varyings.
fn run(
    machine: &mut Machine,
    program: &Program,
    source: &VertexSource,
    camera: &Camera,
    host: &mut MaterialHost,
) -> Vertices {
    let count = host.custom.pipeline.varyings.len();
    let mut vertices = Vertices { varyings: vec![Vec::new(); count + 1], ..Vertices::default() };
    machine.begin(program, host);
    for first in (0..source.count).step_by(WIDTH * LANES) {
        let (starts, mut lanes) = ((first..source.count).step_by(LANES).take(WIDTH), [0; WIDTH]);
        for (vector, start) in starts.clone().enumerate() {
            let len = (source.count - start).min(LANES);
            lanes[vector] = (1 << len) - 1;
            for (input, column) in source.columns.iter().enumerate() {
                machine.input(program, input, vector).0[..len].copy_from_slice(&column[start..start + len]);
            }
        }
        machine.run(program, &lanes[..starts.len()], host);
        for vector in 0..starts.len() {
            let output = |index| machine.output(program, index, vector);
            let [x, y, z] = dispatch!(level(), simd => unproject(simd, camera, [0, 1, 2, 3].map(output)));
            vertices.positions.extend((0..LANES).map(|lane| Vec3::new(x.0[lane], y.0[lane], z.0[lane])));
            for (column, index) in vertices.varyings.iter_mut().zip((POSITION..POSITION + count).chain([POSITION - 1]))
            {
                column.extend(output(index).0);
            }
        }
    }
    vertices
}

#[inline(always)]
fn unproject<S: Simd>(simd: S, camera: &Camera, [x, y, z, w]: [&Lanes<f32>; 4]) -> [Lanes<f32>; 3] {
    let (half, matrix, w) = (camera.size.as_vec2() * 0.5, &camera.scene_from_screen, w.load(simd));
    let screen = Vectors::new((w + x.load(simd)) * half.x, (w - y.load(simd)) * half.y, z.load(simd));
    let mut point = [w; 4];
    for (row, value) in point.iter_mut().enumerate() {
        *value = w.mul_add(matrix.row(row).w, screen.direction_dot(matrix.row(row)));
    }
    (Vectors::new(point[0], point[1], point[2]) * (splat(simd, 1.0) / point[3].max(LEAST_W))).store()
}
