//! Puts fragments into a machine's registers, a block of one triangle at a time.

use std::cell::RefCell;

use glam::{IVec2, Mat4, Vec3, Vec3A, Vec3Swizzles};

use super::{images::MaterialHost, varyings::Placing};
use crate::{
    raster::{
        scene::{Custom, Identity, Instance, Scene, Taps, lanes::mask_of},
        setup::{
            tile::NO_TRIANGLE,
            triangles::{Triangle, weight_planes},
        },
    },
    shader::{Input, Machine, Program, WIDTH},
    simd::*,
};

const CACHE_SIZE: usize = 64;

/// What is kept of a triangle.
#[derive(Clone, Copy, Default)]
struct Prepared {
    id: u32,
    /// The second and the third corner's weight, and the sum of all three, on screen from its first pixel.
    weights: [Vec3A; 3],
}

/// One thread's memory for one program at a time.
#[derive(Default)]
pub struct Feeder {
    pub machine: Machine,
    pub taps: Box<[Taps; WIDTH]>,
    /// Of the instance whose program the machine has begun.
    begun: Option<Identity>,
    placing: Placing,
    triangles: Vec<Prepared>,
    /// For each of those, each input at its first corner, and what it gains towards the other two.
    values: Vec<Vec3>,
}

impl Feeder {
    /// A feeder must not be given two programs of one instance.
    pub fn begin(&mut self, scene: &Scene, (custom, instance): (&Custom, &Instance), program: &Program) {
        if self.begun.replace(custom.identity) == Some(custom.identity) {
            return;
        }
        let scene_from_local = Mat4::from(scene.camera.scene_from_local(&instance.world_from_local));
        self.placing = Placing::new(instance, scene.camera.screen_from_scene * scene_from_local);
        self.triangles.clear();
        self.triangles.resize(CACHE_SIZE, Prepared { id: NO_TRIANGLE, ..Prepared::default() });
        self.values.resize(CACHE_SIZE * program.inputs().len(), Vec3::ZERO);
        self.machine.begin(program, &mut MaterialHost { custom, taps: &mut self.taps });
    }

    #[inline(never)]
    fn prepare(
        &mut self,
        drawn @ (custom, instance): (&Custom, &Instance),
        program: &Program,
        id: u32,
        triangle: &Triangle,
    ) {
        let (slot, corners) =
            (id as usize % CACHE_SIZE, instance.mesh.triangles[triangle.index as usize].map(|index| index as usize));
        let positions = corners.map(|vertex| instance.mesh.vertices.positions[vertex]);
        let mut weights = weight_planes(&self.placing.screen_from_local, positions, triangle.first_pixel());
        if let Some(factors) = self.placing.perspective_factors(drawn, corners) {
            let [second, third, sum] = weights;
            let (first, second, third) = ((sum - second - third) * factors.x, second * factors.y, third * factors.z);
            weights = [second, third, first + second + third];
        }
        self.triangles[slot] = Prepared { id, weights };

        let is_front = f32::from_bits(u32::MAX * u32::from(custom.facing[usize::from(triangle.is_back)]));
        let mut targets = self.values[slot * program.inputs().len()..].iter_mut().zip(program.inputs());
        self.placing.at_corners(drawn, corners, program.inputs(), |at| {
            let Some((target, input)) = targets.next() else { return };
            *target = match input {
                Input::Flat(_) => at,
                Input::IsFront => Vec3::splat(is_front),
                _ => Vec3::new(at.x, at.y - at.x, at.z - at.x),
            };
        });
    }

    /// Writes a triangle's inputs for the block at `corner`. With `lanes`, the others are left as they are.
    #[inline(always)]
    pub fn feed<S: Simd>(
        &mut self,
        simd: S,
        (drawn, program): ((&Custom, &Instance), &Program),
        (id, triangle): (u32, &Triangle),
        corner: IVec2,
        vector: usize,
        lanes: Option<u32>,
    ) {
        let slot = id as usize % CACHE_SIZE;
        if self.triangles[slot].id != id {
            self.prepare(drawn, program, id, triangle);
        }
        let (offset, centre) = ((corner - triangle.first_pixel()).as_vec2(), corner.as_vec2() + 0.5);
        let pixel = Vectors::new(LANE_X.load(simd) + offset.x, LANE_Y.load(simd) + offset.y, splat(simd, 1.0));
        let [second, third, sum] = self.triangles[slot].weights;
        let inverse = splat(simd, 1.0) / pixel.direction_dot(sum.xyzz());
        let (second, third) =
            (pixel.direction_dot(second.xyzz()) * inverse, pixel.direction_dot(third.xyzz()) * inverse);
        let is_own = mask_of(simd, lanes.unwrap_or(0));
        for (index, (input, at)) in program.inputs().zip(&self.values[slot * program.inputs().len()..]).enumerate() {
            let value = match input {
                Input::Smooth(_) | Input::ClipW => second.mul_add(at.y, third.mul_add(at.z, at.x)),
                Input::X => LANE_X.load(simd) + centre.x,
                Input::Y => LANE_Y.load(simd) + centre.y,
                Input::Depth => pixel.direction_dot(Vec3::from(triangle.depth).xyzz()),
                _ => splat(simd, at.x),
            };
            let target = self.machine.input(program, index, vector);
            target.0 = if lanes.is_some() { is_own.select(value, target.load(simd)) } else { value }.to_array();
        }
    }

    /// A bit for each pixel of the block at `corner` that the shader of an opaque triangle does not discard.
    pub fn kept_pixels(
        &mut self,
        scene: &Scene,
        custom: &Custom,
        (id, triangle): (u32, &Triangle),
        corner: IVec2,
    ) -> u32 {
        let Some(program) = &custom.pipeline.discards else { return u32::MAX };
        let drawn = (custom, &scene.instances[triangle.instance as usize]);
        self.begin(scene, drawn, program);
        dispatch!(level(), simd => self.feed(simd, (drawn, program), (id, triangle), corner, 0, None));
        self.kept(custom, program)
    }

    fn kept(&mut self, custom: &Custom, program: &Program) -> u32 {
        self.machine.run(program, &[0xffff], &mut MaterialHost { custom, taps: &mut self.taps });
        (0..)
            .zip(self.machine.output(program, 0, 0).0)
            .fold(0, |kept, (lane, is_gone)| kept | (!is_gone.to_bits() & 1) << lane)
    }

    /// For when the triangles' ids have changed.
    pub fn forget(&mut self) {
        self.begun = None;
    }
}

/// A bit for each point of a triangle that its shader does not discard. `weights` are its corners'.
pub fn kept_points(
    drawn @ (custom, instance): (&Custom, &Instance),
    triangle: usize,
    weights: &[Lanes<f32>; 3],
) -> u32 {
    thread_local! {
        static FEEDER: RefCell<Feeder> = RefCell::default();
    }
    let Some(program) = &custom.pipeline.discards else { return 0xffff };
    FEEDER.with_borrow_mut(|feeder| {
        if feeder.begun.replace(custom.identity) != Some(custom.identity) {
            feeder.placing = Placing::new(instance, Mat4::IDENTITY);
            feeder.machine.begin(program, &mut MaterialHost { custom, taps: &mut feeder.taps });
        }
        let (corners, mut inputs) =
            (instance.mesh.triangles[triangle].map(|index| index as usize), program.inputs().enumerate());
        feeder.placing.at_corners(drawn, corners, program.inputs(), |at| {
            let Some((index, input)) = inputs.next() else { return };
            feeder.machine.input(program, index, 0).0 = std::array::from_fn(|lane| match input {
                Input::Flat(_) => at.x,
                _ => at.dot(Vec3::from(weights.each_ref().map(|weights| weights.0[lane]))),
            });
        });
        feeder.kept(custom, program)
    })
}
