//! Interpolates a fragment shader's inputs into the interpreter's registers, a block of one triangle at a time.

use std::cell::RefCell;

use glam::{IVec2, Mat4, Vec3, Vec3Swizzles};

use super::{
    images::MaterialHost,
    varyings::{CustomInstance, DefaultVertexStage},
};
use crate::{
    raster::{
        scene::{RasterScene, ShaderInstance, TexelFetch, UniqueId, simd_math::mask_from_bits},
        setup::{
            tile::{ALL_LANES, NO_TRIANGLE},
            triangles::{BarycentricPlanes, ScreenTriangle, block_pixels},
        },
    },
    shader::{BATCH_VECTORS, Interpreter, Program, ShaderInput},
    simd::*,
};

const CACHE_SIZE: usize = 64;

/// A slot of the direct-mapped cache of triangles.
#[derive(Clone, Copy, Default)]
struct CachedTriangle {
    id: u32,
    /// They are measured from the triangle's first pixel.
    barycentric_planes: BarycentricPlanes,
}

/// One triangle in one block.
#[derive(Clone, Copy)]
pub struct FragmentBlock<'a> {
    pub triangle_id: u32,
    pub triangle: &'a ScreenTriangle,
    /// The block's first pixel on screen.
    pub corner: IVec2,
}

/// One thread's memory for running fragment shaders, one program at a time.
#[derive(Default)]
pub struct FragmentShaderRunner {
    pub interpreter: Interpreter,
    /// Scratch memory for a [`MaterialHost`].
    pub taps: Box<[TexelFetch; BATCH_VECTORS]>,
    /// The instance whose prologue the interpreter has run.
    bound_instance: Option<UniqueId>,
    vertex_stage: DefaultVertexStage,
    triangles: Vec<CachedTriangle>,
    /// For each slot of `triangles`, each input at the first corner, and what it gains towards the other two.
    input_deltas: Vec<Vec3>,
}

impl FragmentShaderRunner {
    /// Prepares to run `program` for an instance. It does nothing if that instance is bound already, so a runner must
    /// not be given two programs of one instance.
    pub fn bind_instance(&mut self, scene: &RasterScene, drawn: CustomInstance, program: &Program) {
        let CustomInstance { custom, instance } = drawn;
        if self.bound_instance == Some(custom.id) {
            return;
        }
        self.bound_instance = Some(custom.id);

        let scene_from_local = Mat4::from(scene.camera.scene_from_local(&instance.world_from_local));
        self.vertex_stage = DefaultVertexStage::new(instance, scene.camera.screen_from_scene * scene_from_local);
        // The cached inputs are laid out for the last program, so none of them can be kept.
        self.triangles.clear();
        self.triangles.resize(CACHE_SIZE, CachedTriangle { id: NO_TRIANGLE, ..CachedTriangle::default() });
        self.input_deltas.resize(CACHE_SIZE * program.inputs().len(), Vec3::ZERO);
        self.interpreter.run_prologue(program, &mut MaterialHost { custom, taps: &mut self.taps });
    }

    /// Puts a triangle's planes and inputs into its slot of the cache.
    #[inline(never)]
    fn cache_triangle(&mut self, drawn: CustomInstance, program: &Program, id: u32, triangle: &ScreenTriangle) {
        let slot = id as usize % CACHE_SIZE;
        let mesh = &drawn.instance.mesh;
        let corners = mesh.triangles[triangle.primitive_index as usize].map(|index| index as usize);
        let positions = corners.map(|vertex| mesh.vertices.positions[vertex]);

        let mut planes =
            BarycentricPlanes::new(&self.vertex_stage.screen_from_local, positions, triangle.first_pixel());
        // The planes are perspective-correct for the camera's `w`. This makes them so for the vertex shader's.
        if let Some(factors) = self.vertex_stage.perspective_factors(drawn, corners) {
            let first = (planes.sum - planes.second - planes.third) * factors.x;
            let second = planes.second * factors.y;
            let third = planes.third * factors.z;
            planes = BarycentricPlanes { second, third, sum: first + second + third };
        }
        self.triangles[slot] = CachedTriangle { id, barycentric_planes: planes };

        // A boolean that is true has all its bits set.
        let is_front = drawn.custom.front_facing[usize::from(triangle.is_back_facing)];
        let front_facing = f32::from_bits(u32::MAX * u32::from(is_front));
        let mut targets = self.input_deltas[slot * program.inputs().len()..].iter_mut().zip(program.inputs());
        self.vertex_stage.for_each_input(drawn, corners, program.inputs(), |at_corners| {
            let Some((target, input)) = targets.next() else { return };
            *target = match input {
                // With flat interpolation, only the first corner's value is read.
                ShaderInput::Flat(_) => at_corners,
                ShaderInput::FrontFacing => Vec3::splat(front_facing),
                _ => Vec3::new(at_corners.x, at_corners.y - at_corners.x, at_corners.z - at_corners.x),
            };
        });
    }

    /// Writes a block's inputs into one vector of the batch. With `lanes`, the other lanes are left as they are.
    #[inline(always)]
    pub fn write_inputs<S: Simd>(
        &mut self,
        simd: S,
        drawn: CustomInstance,
        program: &Program,
        block: FragmentBlock,
        vector: usize,
        lanes: Option<u32>,
    ) {
        let FragmentBlock { triangle_id, triangle, corner } = block;
        let slot = triangle_id as usize % CACHE_SIZE;
        if self.triangles[slot].id != triangle_id {
            self.cache_triangle(drawn, program, triangle_id, triangle);
        }

        let first_center = corner.as_vec2() + 0.5;
        let pixels = block_pixels(simd, corner - triangle.first_pixel());
        let [second, third] = self.triangles[slot].barycentric_planes.weights(simd, pixels);
        let is_written = mask_from_bits(simd, lanes.unwrap_or(0));
        // Each input is interpolated, or follows from the pixel's place, or is the same all over the triangle.
        let input_deltas = &self.input_deltas[slot * program.inputs().len()..];
        for (index, (input, deltas)) in program.inputs().zip(input_deltas).enumerate() {
            let Vec3 { x: first, y: to_second, z: to_third } = *deltas;
            let value = match input {
                ShaderInput::Smooth(_) | ShaderInput::ClipW => {
                    second.mul_add(to_second, third.mul_add(to_third, first))
                }
                ShaderInput::FragCoordX => LANE_X.load(simd) + first_center.x,
                ShaderInput::FragCoordY => LANE_Y.load(simd) + first_center.y,
                // Depth is linear on screen, so it needs no perspective correction.
                ShaderInput::FragCoordZ => pixels.dot_direction(Vec3::from(triangle.depth_plane).xyzz()),
                _ => splat(simd, first),
            };
            let target = self.interpreter.input_mut(program, index, vector);
            let merged = if lanes.is_some() { is_written.select(value, target.load(simd)) } else { value };
            target.0 = merged.to_array();
        }
    }

    /// A bit for each pixel of the block at `corner` that the shader of an opaque triangle does not discard.
    pub fn discard_test_block(
        &mut self,
        scene: &RasterScene,
        custom: &ShaderInstance,
        triangle_id: u32,
        triangle: &ScreenTriangle,
        corner: IVec2,
    ) -> u32 {
        let Some(program) = &custom.pipeline.discard_program else { return u32::MAX };
        let drawn = CustomInstance { custom, instance: &scene.instances[triangle.instance as usize] };
        self.bind_instance(scene, drawn, program);

        let block = FragmentBlock { triangle_id, triangle, corner };
        dispatch!(detected_level(), simd => self.write_inputs(simd, drawn, program, block, 0, None));
        self.run_discard_test(custom, program)
    }

    /// Runs a discard program on the first vector, and returns a bit for each lane that is kept.
    fn run_discard_test(&mut self, custom: &ShaderInstance, program: &Program) -> u32 {
        self.interpreter.run(program, &[ALL_LANES], &mut MaterialHost { custom, taps: &mut self.taps });

        let mut kept = 0;
        for (lane, is_discarded) in self.interpreter.output(program, 0, 0).0.iter().enumerate() {
            // A boolean has all its bits set or none, so the lowest tells which.
            kept |= (!is_discarded.to_bits() & 1) << lane;
        }
        kept
    }

    /// Forgets the bound instance and its triangles. Call it when the triangles' ids have changed.
    pub fn invalidate(&mut self) {
        self.bound_instance = None;
    }
}

/// A bit for each of 16 points on a triangle of the instance's mesh that its shader does not discard. `weights` are the
/// points' barycentric coordinates. Shadow casters use this, since they have no pixels on screen.
pub fn discard_test_points(drawn: CustomInstance, primitive_index: usize, weights: &[Lanes<f32>; 3]) -> u32 {
    thread_local! {
        static RUNNER: RefCell<FragmentShaderRunner> = RefCell::default();
    }
    let CustomInstance { custom, instance } = drawn;
    let Some(program) = &custom.pipeline.discard_program else { return ALL_LANES };
    RUNNER.with_borrow_mut(|runner| {
        if runner.bound_instance != Some(custom.id) {
            runner.bound_instance = Some(custom.id);
            // The points are not seen through the camera, so they have no projection.
            runner.vertex_stage = DefaultVertexStage::new(instance, Mat4::IDENTITY);
            runner.interpreter.run_prologue(program, &mut MaterialHost { custom, taps: &mut runner.taps });
        }

        let corners = instance.mesh.triangles[primitive_index].map(|index| index as usize);
        let weights_at = |lane: usize| Vec3::from(weights.each_ref().map(|weights| weights.0[lane]));
        let mut inputs = program.inputs().enumerate();
        runner.vertex_stage.for_each_input(drawn, corners, program.inputs(), |at_corners| {
            let Some((index, input)) = inputs.next() else { return };
            runner.interpreter.input_mut(program, index, 0).0 = std::array::from_fn(|lane| match input {
                ShaderInput::Flat(_) => at_corners.x,
                _ => at_corners.dot(weights_at(lane)),
            });
        });
        runner.run_discard_test(custom, program)
    })
}
