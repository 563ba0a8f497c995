//! Puts fragments into a machine's registers, a block of one triangle at a time.

use std::cell::RefCell;

use glam::{IVec2, Mat4, Vec3, Vec3A, Vec3Swizzles};

use super::{images::MaterialHost, varyings::DefaultVertexStage};
use crate::{
    raster::{
        scene::{Instance, RasterScene, ShaderInstance, TexelFetch, UniqueId, simd_math::mask_from_bits},
        setup::{
            tile::NO_TRIANGLE,
            triangles::{ScreenTriangle, barycentric_planes},
        },
    },
    shader::{BATCH_VECTORS, Interpreter, Program, ShaderInput},
    simd::*,
};

const CACHE_SIZE: usize = 64;

/// What is kept of a triangle.
#[derive(Clone, Copy, Default)]
struct CachedTriangle {
    id: u32,
    /// The second and the third corner's weight, and the sum of all three, on screen from its first pixel.
    barycentric_planes: [Vec3A; 3],
}

/// One thread's memory for one program at a time.
#[derive(Default)]
pub struct FragmentShaderRunner {
    pub machine: Interpreter,
    pub taps: Box<[TexelFetch; BATCH_VECTORS]>,
    /// Of the instance whose program the machine has begun.
    bound_instance: Option<UniqueId>,
    vertex_stage: DefaultVertexStage,
    triangles: Vec<CachedTriangle>,
    /// For each of those, each input at its first corner, and what it gains towards the other two.
    input_deltas: Vec<Vec3>,
}

impl FragmentShaderRunner {
    /// A feeder must not be given two programs of one instance.
    pub fn bind_instance(
        &mut self,
        scene: &RasterScene,
        (custom, instance): (&ShaderInstance, &Instance),
        program: &Program,
    ) {
        if self.bound_instance.replace(custom.id) == Some(custom.id) {
            return;
        }
        let scene_from_local = Mat4::from(scene.camera.scene_from_local(&instance.world_from_local));
        self.vertex_stage = DefaultVertexStage::new(instance, scene.camera.screen_from_scene * scene_from_local);
        self.triangles.clear();
        self.triangles.resize(CACHE_SIZE, CachedTriangle { id: NO_TRIANGLE, ..CachedTriangle::default() });
        self.input_deltas.resize(CACHE_SIZE * program.inputs().len(), Vec3::ZERO);
        self.machine.run_prologue(program, &mut MaterialHost { custom, taps: &mut self.taps });
    }

    #[inline(never)]
    fn cache_triangle(
        &mut self,
        drawn @ (custom, instance): (&ShaderInstance, &Instance),
        program: &Program,
        id: u32,
        triangle: &ScreenTriangle,
    ) {
        let (slot, corners) = (
            id as usize % CACHE_SIZE,
            instance.mesh.triangles[triangle.primitive_index as usize].map(|index| index as usize),
        );
        let positions = corners.map(|vertex| instance.mesh.vertices.positions[vertex]);
        let mut weights = barycentric_planes(&self.vertex_stage.screen_from_local, positions, triangle.first_pixel());
        if let Some(factors) = self.vertex_stage.perspective_factors(drawn, corners) {
            let [second, third, sum] = weights;
            let (first, second, third) = ((sum - second - third) * factors.x, second * factors.y, third * factors.z);
            weights = [second, third, first + second + third];
        }
        self.triangles[slot] = CachedTriangle { id, barycentric_planes: weights };

        let is_front = f32::from_bits(u32::MAX * u32::from(custom.front_facing[usize::from(triangle.is_back_facing)]));
        let mut targets = self.input_deltas[slot * program.inputs().len()..].iter_mut().zip(program.inputs());
        self.vertex_stage.for_each_input(drawn, corners, program.inputs(), |at| {
            let Some((target, input)) = targets.next() else { return };
            *target = match input {
                ShaderInput::Flat(_) => at,
                ShaderInput::FrontFacing => Vec3::splat(is_front),
                _ => Vec3::new(at.x, at.y - at.x, at.z - at.x),
            };
        });
    }

    /// Writes a triangle's inputs for the block at `corner`. With `lanes`, the others are left as they are.
    #[inline(always)]
    pub fn write_inputs<S: Simd>(
        &mut self,
        simd: S,
        (drawn, program): ((&ShaderInstance, &Instance), &Program),
        (id, triangle): (u32, &ScreenTriangle),
        corner: IVec2,
        vector: usize,
        lanes: Option<u32>,
    ) {
        let slot = id as usize % CACHE_SIZE;
        if self.triangles[slot].id != id {
            self.cache_triangle(drawn, program, id, triangle);
        }
        let (offset, centre) = ((corner - triangle.first_pixel()).as_vec2(), corner.as_vec2() + 0.5);
        let pixel = Vec3x16::new(LANE_X.load(simd) + offset.x, LANE_Y.load(simd) + offset.y, splat(simd, 1.0));
        let [second, third, sum] = self.triangles[slot].barycentric_planes;
        let inverse = splat(simd, 1.0) / pixel.dot_direction(sum.xyzz());
        let (second, third) =
            (pixel.dot_direction(second.xyzz()) * inverse, pixel.dot_direction(third.xyzz()) * inverse);
        let is_own = mask_from_bits(simd, lanes.unwrap_or(0));
        for (index, (input, at)) in
            program.inputs().zip(&self.input_deltas[slot * program.inputs().len()..]).enumerate()
        {
            let value = match input {
                ShaderInput::Smooth(_) | ShaderInput::ClipW => second.mul_add(at.y, third.mul_add(at.z, at.x)),
                ShaderInput::FragCoordX => LANE_X.load(simd) + centre.x,
                ShaderInput::FragCoordY => LANE_Y.load(simd) + centre.y,
                ShaderInput::FragCoordZ => pixel.dot_direction(Vec3::from(triangle.depth_plane).xyzz()),
                _ => splat(simd, at.x),
            };
            let target = self.machine.input_mut(program, index, vector);
            target.0 = if lanes.is_some() { is_own.select(value, target.load(simd)) } else { value }.to_array();
        }
    }

    /// A bit for each pixel of the block at `corner` that the shader of an opaque triangle does not discard.
    pub fn discard_test_block(
        &mut self,
        scene: &RasterScene,
        custom: &ShaderInstance,
        (id, triangle): (u32, &ScreenTriangle),
        corner: IVec2,
    ) -> u32 {
        let Some(program) = &custom.pipeline.discard_program else { return u32::MAX };
        let drawn = (custom, &scene.instances[triangle.instance as usize]);
        self.bind_instance(scene, drawn, program);
        dispatch!(detected_level(), simd => self.write_inputs(simd, (drawn, program), (id, triangle), corner, 0, None));
        self.run_discard_test(custom, program)
    }

    fn run_discard_test(&mut self, custom: &ShaderInstance, program: &Program) -> u32 {
        self.machine.run(program, &[0xffff], &mut MaterialHost { custom, taps: &mut self.taps });
        (0..)
            .zip(self.machine.output(program, 0, 0).0)
            .fold(0, |kept, (lane, is_gone)| kept | (!is_gone.to_bits() & 1) << lane)
    }

    /// For when the triangles' ids have changed.
    pub fn invalidate(&mut self) {
        self.bound_instance = None;
    }
}

/// A bit for each point of a triangle that its shader does not discard. `weights` are its corners'.
pub fn discard_test_points(
    drawn @ (custom, instance): (&ShaderInstance, &Instance),
    triangle: usize,
    weights: &[Lanes<f32>; 3],
) -> u32 {
    thread_local! {
        static RUNNER: RefCell<FragmentShaderRunner> = RefCell::default();
    }
    let Some(program) = &custom.pipeline.discard_program else { return 0xffff };
    RUNNER.with_borrow_mut(|feeder| {
        if feeder.bound_instance.replace(custom.id) != Some(custom.id) {
            feeder.vertex_stage = DefaultVertexStage::new(instance, Mat4::IDENTITY);
            feeder.machine.run_prologue(program, &mut MaterialHost { custom, taps: &mut feeder.taps });
        }
        let (corners, mut inputs) =
            (instance.mesh.triangles[triangle].map(|index| index as usize), program.inputs().enumerate());
        feeder.vertex_stage.for_each_input(drawn, corners, program.inputs(), |at| {
            let Some((index, input)) = inputs.next() else { return };
            feeder.machine.input_mut(program, index, 0).0 = std::array::from_fn(|lane| match input {
                ShaderInput::Flat(_) => at.x,
                _ => at.dot(Vec3::from(weights.each_ref().map(|weights| weights.0[lane]))),
            });
        });
        feeder.run_discard_test(custom, program)
    })
}
