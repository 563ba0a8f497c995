//! Runs vertex shaders. Their positions go back from clip space into the scene, so the result is a mesh like any other.

use std::sync::{Arc, Mutex};

use glam::{Affine3A, Vec3};

use super::images::MaterialHost;
use crate::{
    geometry::is_in_coordinate_range,
    parallel,
    raster::{
        scene::{
            Instance, RasterCamera, RasterMesh, RasterScene, ShaderInstance, TexelFetch, VertexShaderInput, Vertices,
        },
        setup::{
            line_expansion::{LineStyle, expand_lines},
            patch::Vec3Lanes,
        },
    },
    shader::{BATCH_VECTORS, Interpreter, Program},
    simd::*,
};

/// The least `w` of an unprojected point. A vertex on the far plane of an endless view gets a finite position by it.
const MIN_W: f32 = 1e-7;
/// A program's outputs are the clip-space `x`, `y`, `z` and `w`, and then the varyings.
const CLIP_W_OUTPUT: usize = 3;
const FIRST_VARYING_OUTPUT: usize = 4;

/// An instance that has a vertex shader.
struct VertexJob<'a> {
    custom: &'a ShaderInstance,
    program: &'a Program,
    input: &'a VertexShaderInput,
    instance: Mutex<&'a mut Instance>,
}

/// One thread's memory for running vertex shaders.
#[derive(Default)]
struct VertexWorker {
    interpreter: Interpreter,
    taps: Box<[TexelFetch; BATCH_VECTORS]>,
}

/// Replaces the mesh of each instance that has a vertex shader with what that shader makes.
pub fn shade_vertices(scene: &mut RasterScene, max_threads: usize) {
    let RasterScene { camera, materials, instances, .. } = scene;
    let mut jobs = Vec::new();
    for instance in instances {
        if let Some(custom) = materials[instance.material as usize].custom.as_deref()
            && let Some(program) = &custom.pipeline.vertex
            && let Some(input) = &custom.vertex_input
        {
            jobs.push(VertexJob { custom, program, input, instance: Mutex::new(instance) });
        }
    }

    let mut workers = Vec::new();
    workers.resize_with(parallel::thread_count(max_threads.min(jobs.len())), VertexWorker::default);
    parallel::run(&mut workers, jobs.len(), |worker, index| {
        let job = &jobs[index];
        let mut host = MaterialHost { custom: job.custom, taps: &mut worker.taps };
        let vertices = run_vertex_shader(&mut worker.interpreter, job.program, job.input, camera, &mut host);

        // The vertices are in scene space, which has its origin at the camera.
        let world_from_local = Affine3A::from_translation(camera.origin.into());
        let mesh = assemble_mesh(vertices, job.input, &world_from_local, camera);
        // Only one thread has this job. The lock lets it write through a shared reference.
        if let Ok(mut instance) = job.instance.lock() {
            instance.mesh = Arc::new(mesh);
            instance.world_from_local = world_from_local;
        }
    });
}

/// Joins shaded vertices into primitives, leaving out each that has a corner out of range.
fn assemble_mesh(
    vertices: Vertices,
    input: &VertexShaderInput,
    world_from_local: &Affine3A,
    camera: &RasterCamera,
) -> RasterMesh {
    let is_in_range = |&index: &u32| is_in_coordinate_range(vertices.positions[index as usize]);
    let primitives: Vec<_> =
        input.primitives.iter().copied().filter(|corners| corners.iter().all(is_in_range)).collect();
    if input.is_triangles {
        RasterMesh::from_sorted(vertices, primitives)
    } else {
        let segments = primitives.into_iter().map(|[from, to, _]| [from, to]);
        expand_lines(&vertices, segments, world_from_local, camera, LineStyle::HAIRLINE)
    }
}

/// Returns positions in scene space, a column for each varying, and a last column for the clip-space `w`. All are
/// padded to whole vectors.
fn run_vertex_shader(
    interpreter: &mut Interpreter,
    program: &Program,
    input: &VertexShaderInput,
    camera: &RasterCamera,
    host: &mut MaterialHost,
) -> Vertices {
    let varying_count = host.custom.pipeline.varyings.len();
    let mut vertices = Vertices { varyings: vec![Vec::new(); varying_count + 1], ..Vertices::default() };
    interpreter.run_prologue(program, host);

    for batch_start in (0..input.vertex_count).step_by(BATCH_VECTORS * LANES) {
        // Fill a batch, which may end in a vector that is not full.
        let vector_starts = (batch_start..input.vertex_count).step_by(LANES).take(BATCH_VECTORS);
        let vector_count = vector_starts.len();
        let mut active_lanes = [0; BATCH_VECTORS];
        for (vector, start) in vector_starts.enumerate() {
            let len = (input.vertex_count - start).min(LANES);
            active_lanes[vector] = (1 << len) - 1;
            for (index, column) in input.columns.iter().enumerate() {
                interpreter.input_mut(program, index, vector).0[..len].copy_from_slice(&column[start..start + len]);
            }
        }

        interpreter.run(program, &active_lanes[..vector_count], host);

        // Read the batch's outputs back, each into its column.
        for vector in 0..vector_count {
            let output = |index| interpreter.output(program, index, vector);
            let [x, y, z] = dispatch!(detected_level(), simd => unproject(simd, camera, [0, 1, 2, 3].map(output)));
            vertices.positions.extend((0..LANES).map(|lane| Vec3::new(x.0[lane], y.0[lane], z.0[lane])));

            let column_outputs = (FIRST_VARYING_OUTPUT..FIRST_VARYING_OUTPUT + varying_count).chain([CLIP_W_OUTPUT]);
            for (column, index) in vertices.varyings.iter_mut().zip(column_outputs) {
                column.extend(output(index).0);
            }
        }
    }
    vertices
}

/// From clip space to scene space.
#[inline(always)]
fn unproject<S: Simd>(simd: S, camera: &RasterCamera, [x, y, z, w]: [&Lanes<f32>; 4]) -> Vec3Lanes {
    // Homogeneous screen space has its origin at the top left, with y down.
    let half_size = camera.size.as_vec2() * 0.5;
    let w = w.load(simd);
    let screen = Vec3x16::new((w + x.load(simd)) * half_size.x, (w - y.load(simd)) * half_size.y, z.load(simd));

    // This is `scene_from_screen` times `(screen, w)`, a row at a time.
    let mut point = [w; 4];
    for (index, value) in point.iter_mut().enumerate() {
        let row = camera.scene_from_screen.row(index);
        *value = w.mul_add(row.w, screen.dot_direction(row));
    }
    let inverse_w = splat(simd, 1.0) / point[3].max(MIN_W);
    (Vec3x16::new(point[0], point[1], point[2]) * inverse_w).store()
}
