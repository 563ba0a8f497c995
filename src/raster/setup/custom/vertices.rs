//! Runs vertex shaders. Their positions go back from clip space into the scene, so the result is a mesh like any other.

use std::sync::{Arc, Mutex};

use glam::{Affine3A, Vec3};

use super::images::MaterialHost;
use crate::{
    geometry::is_in_coordinate_range,
    parallel,
    raster::{
        scene::{RasterCamera, RasterMesh, RasterScene, ShaderInstance, TexelFetch, VertexShaderInput, Vertices},
        setup::line_expansion::{LineStyle, expand_lines},
    },
    shader::{BATCH_VECTORS, Interpreter, Program},
    simd::*,
};

/// A vertex on the far plane of an endless view is put this share of the way from there.
const MIN_W: f32 = 1e-7;
/// The outputs before the varyings.
const POSITION_OUTPUTS: usize = 4;

/// Gives each instance with a vertex shader its mesh.
pub fn shade_vertices(scene: &mut RasterScene, max_threads: usize) {
    let RasterScene { camera, materials, instances, .. } = scene;
    let jobs: Vec<_> = (instances.iter_mut())
        .filter_map(|instance| {
            let custom = materials[instance.material as usize].custom.as_deref()?;
            Some((custom, custom.pipeline.vertex.as_ref()?, custom.vertex_input.as_ref()?, Mutex::new(instance)))
        })
        .collect();
    let mut workers: Vec<(Interpreter, Box<[TexelFetch; BATCH_VECTORS]>)> = Vec::new();
    workers.resize_with(parallel::thread_count(max_threads.min(jobs.len())), Default::default);
    parallel::run(&mut workers, jobs.len(), |(machine, taps), index| {
        let (custom, program, source, instance): &(&ShaderInstance, _, _, _) = &jobs[index];
        let vertices = run_vertex_shader(machine, program, source, camera, &mut MaterialHost { custom, taps });
        let world_from_local = Affine3A::from_translation(camera.origin.into());
        let is_whole = |primitive: &[u32; 3]| {
            primitive.iter().all(|&index| is_in_coordinate_range(vertices.positions[index as usize]))
        };
        let primitives: Vec<_> = source.primitives.iter().copied().filter(is_whole).collect();
        let mesh = if source.is_triangles {
            RasterMesh::from_sorted(vertices, primitives)
        } else {
            expand_lines(
                &vertices,
                primitives.into_iter().map(|[a, b, _]| [a, b]),
                &world_from_local,
                camera,
                LineStyle::HAIRLINE,
            )
        };
        if let Ok(mut instance) = instance.lock() {
            (instance.mesh, instance.world_from_local) = (Arc::new(mesh), world_from_local);
        }
    });
}

/// The clip space `w` follows the varyings.
fn run_vertex_shader(
    machine: &mut Interpreter,
    program: &Program,
    source: &VertexShaderInput,
    camera: &RasterCamera,
    host: &mut MaterialHost,
) -> Vertices {
    let count = host.custom.pipeline.varyings.len();
    let mut vertices = Vertices { varyings: vec![Vec::new(); count + 1], ..Vertices::default() };
    machine.run_prologue(program, host);
    for first in (0..source.vertex_count).step_by(BATCH_VECTORS * LANES) {
        let (starts, mut lanes) = ((first..source.vertex_count).step_by(LANES).take(BATCH_VECTORS), [0; BATCH_VECTORS]);
        for (vector, start) in starts.clone().enumerate() {
            let len = (source.vertex_count - start).min(LANES);
            lanes[vector] = (1 << len) - 1;
            for (input, column) in source.columns.iter().enumerate() {
                machine.input_mut(program, input, vector).0[..len].copy_from_slice(&column[start..start + len]);
            }
        }
        machine.run(program, &lanes[..starts.len()], host);
        for vector in 0..starts.len() {
            let output = |index| machine.output(program, index, vector);
            let [x, y, z] = dispatch!(detected_level(), simd => unproject(simd, camera, [0, 1, 2, 3].map(output)));
            vertices.positions.extend((0..LANES).map(|lane| Vec3::new(x.0[lane], y.0[lane], z.0[lane])));
            for (column, index) in vertices
                .varyings
                .iter_mut()
                .zip((POSITION_OUTPUTS..POSITION_OUTPUTS + count).chain([POSITION_OUTPUTS - 1]))
            {
                column.extend(output(index).0);
            }
        }
    }
    vertices
}

#[inline(always)]
fn unproject<S: Simd>(simd: S, camera: &RasterCamera, [x, y, z, w]: [&Lanes<f32>; 4]) -> [Lanes<f32>; 3] {
    let (half, matrix, w) = (camera.size.as_vec2() * 0.5, &camera.scene_from_screen, w.load(simd));
    let screen = Vec3x16::new((w + x.load(simd)) * half.x, (w - y.load(simd)) * half.y, z.load(simd));
    let mut point = [w; 4];
    for (row, value) in point.iter_mut().enumerate() {
        *value = w.mul_add(matrix.row(row).w, screen.dot_direction(matrix.row(row)));
    }
    (Vec3x16::new(point[0], point[1], point[2]) * (splat(simd, 1.0) / point[3].max(MIN_W))).store()
}
