//! Bounding spheres, 16 at a time, and their tests against shadow volumes and against the shafts that lead to a light.

use glam::{Vec3, Vec4};

use crate::{
    raster::{
        scene::RasterCamera,
        setup::{Box3, Vec3Lanes},
    },
    simd::*,
};

/// A sample must be this many pixels' width behind a triangle, so that no surface shadows itself.
pub const BIAS_PIXELS: f32 = 0.1;
/// It must be up to this many more behind a smooth-shaded triangle. The facets would otherwise show along the
/// terminator, the line between light and shade.
pub const MAX_SMOOTHING_PIXELS: f32 = 8.0;
/// A position may be off by this many of the last bit of the camera's largest coordinate in the world.
const ROUNDING_ULPS: f32 = 8.0;

/// What decides the errors in samples' positions.
#[derive(Clone, Copy, Default)]
pub struct SampleBias {
    /// The size of a pixel at a point in scene space, as a plane equation.
    pub pixel_size: Vec4,
    /// The most that a pixel's size gains over a unit of distance.
    pixel_size_slope: f32,
    pub rounding_error: f32,
}

impl SampleBias {
    pub fn new(camera: &RasterCamera) -> Self {
        let pixel_size = camera.pixel_size_plane();
        Self {
            pixel_size,
            pixel_size_slope: pixel_size.truncate().length(),
            rounding_error: camera.origin.abs().max_element() * ROUNDING_ULPS * f32::EPSILON,
        }
    }
}

/// The planes around the space that a triangle hides from the light. Their unit normals point inwards.
#[derive(Clone, Copy, Default)]
pub struct VolumePlanes {
    /// Each is opposite the triangle's corner of the same index.
    pub sides: [Vec4; 3],
    /// The triangle's own plane.
    pub cap: Vec4,
}

/// How 16 spheres lie against a shadow volume.
pub struct SphereOverlap {
    /// A bit for each sphere that may reach into the volume.
    pub touching: u32,
    /// A bit for each sphere that is inside it by more than any bias.
    pub inside: u32,
}

/// A sphere in each lane.
#[derive(Clone, Copy, Default)]
pub struct SpherePacket {
    pub center: Vec3Lanes,
    pub radius: Lanes<f32>,
}

impl SpherePacket {
    /// Makes one lane the sphere around a box.
    #[inline(always)]
    pub fn set_from_bounds(&mut self, lane: usize, bounds: Box3) {
        let center = bounds.center();
        for axis in 0..3 {
            self.center[axis].0[lane] = center[axis];
        }
        self.radius.0[lane] = bounds.radius();
    }

    #[inline(always)]
    pub fn center_of(&self, lane: usize) -> Vec3 {
        Vec3::new(self.center[0].0[lane], self.center[1].0[lane], self.center[2].0[lane])
    }

    /// Tests the spheres against a shadow volume.
    #[inline(always)]
    pub fn classify<S: Simd>(&self, simd: S, planes: &VolumePlanes, bias: &SampleBias) -> SphereOverlap {
        let center = Vec3x16::load(simd, &self.center);
        let radius = self.radius.load(simd);
        let [a, b, c] = planes.sides;
        // These are signed distances from the centres, and are positive inside the volume.
        let inside_sides = center.dot_point(a).min(center.dot_point(b)).min(center.dot_point(c));
        let behind_cap = center.dot_point(planes.cap);

        // The bias grows with a pixel's size, so it is taken where that is greatest in the sphere.
        let largest_pixel = radius.mul_add(bias.pixel_size_slope, center.dot_point(bias.pixel_size));
        let largest_bias = largest_pixel.mul_add(BIAS_PIXELS + MAX_SMOOTHING_PIXELS, bias.rounding_error);
        SphereOverlap {
            touching: movemask((inside_sides.min(behind_cap) + radius).simd_ge(0.0)),
            inside: movemask(inside_sides.min(behind_cap - largest_bias).simd_gt(radius)),
        }
    }
}

/// In each lane, the capsule from a sphere of samples to the light. Only what touches it can shadow those samples.
#[derive(Clone, Copy)]
pub struct ShaftPacket<S: Simd> {
    start: Vec3x16<S>,
    radius: Floats<S>,
    towards_light: Vec3x16<S>,
    length: Floats<S>,
}

impl<S: Simd> ShaftPacket<S> {
    /// `light` is homogeneous: a local light's position, or the direction towards a directional light.
    #[inline(always)]
    pub fn new(simd: S, start: Vec3x16<S>, radius: Floats<S>, light: Vec4) -> Self {
        let to_light = Vec3x16::splat(simd, light.truncate()) - start * splat(simd, light.w);
        let length = if light.w == 0.0 { splat(simd, f32::MAX) } else { to_light.dot(to_light).sqrt() };
        Self { start, radius, towards_light: to_light.normalize(simd), length }
    }

    /// A bit for each lane whose sphere touches that lane's shaft.
    #[inline(always)]
    pub fn intersect_spheres(&self, center: Vec3x16<S>, radius: Floats<S>) -> u32 {
        let offset = center - self.start;
        // Find the point of the shaft's axis that is nearest to the sphere's centre.
        let along_axis = offset.dot(self.towards_light).max(0.0).min(self.length);
        let from_axis = offset - self.towards_light * along_axis;
        let reach = self.radius + radius;
        movemask(from_axis.dot(from_axis).simd_le(reach * reach))
    }
}
