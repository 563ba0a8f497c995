//! Bounding spheres, and the shafts from them to a light.

use glam::{Vec3, Vec4};

use crate::simd::*;

/// A sample must be this many pixels' width behind a triangle, so that no surface shadows itself.
pub const BIAS_PIXELS: f32 = 0.1;
/// Up to this many more behind a smooth-shaded one. Its facets would otherwise show along the line
/// between light and shade.
pub const MAX_SMOOTHING_PIXELS: f32 = 8.0;

#[derive(Clone, Copy, Default)]
pub struct SpherePacket {
    pub center: [Lanes<f32>; 3],
    pub radius: Lanes<f32>,
}

impl SpherePacket {
    #[inline(always)]
    pub fn set_from_bounds(&mut self, lane: usize, [min, max]: [Vec3; 2]) {
        [self.center[0].0[lane], self.center[1].0[lane], self.center[2].0[lane]] = ((min + max) * 0.5).to_array();
        self.radius.0[lane] = min.distance(max) * 0.5;
    }

    /// A bit for each sphere that may reach inside all the planes, and one for each that is inside
    /// them by more than any bias.
    #[inline(always)]
    pub fn classify<S: Simd>(&self, simd: S, planes: &[Vec4; 4], bias: &SampleBias) -> (u32, u32) {
        let (centre, radius) = (Vec3x16::load(simd, &self.center), self.radius.load(simd));
        let sides = centre.dot_point(planes[0]).min(centre.dot_point(planes[1])).min(centre.dot_point(planes[2]));
        let behind = centre.dot_point(planes[3]);
        let largest_pixel = radius.mul_add(bias.pixel_size_slope, centre.dot_point(bias.pixel_size));
        let least_behind = behind - largest_pixel.mul_add(BIAS_PIXELS + MAX_SMOOTHING_PIXELS, bias.rounding_error);
        (movemask((sides.min(behind) + radius).simd_ge(0.0)), movemask(sides.min(least_behind).simd_gt(radius)))
    }
}

/// The errors in samples' positions.
#[derive(Clone, Copy, Default)]
pub struct SampleBias {
    /// A plane equation, and the length of its normal.
    pub pixel_size: Vec4,
    pub pixel_size_slope: f32,
    pub rounding_error: f32,
}

/// The space between the light and a sphere of samples, in each lane.
#[derive(Clone, Copy)]
pub struct ShaftPacket<S: Simd> {
    start: Vec3x16<S>,
    radius: Floats<S>,
    towards_light: Vec3x16<S>,
    length: Floats<S>,
}

impl<S: Simd> ShaftPacket<S> {
    /// `light` is homogeneous.
    #[inline(always)]
    pub fn new(simd: S, start: Vec3x16<S>, radius: Floats<S>, light: Vec4) -> Self {
        let to_light = Vec3x16::splat(simd, light.truncate()) - start * splat(simd, light.w);
        let length = if light.w == 0.0 { splat(simd, f32::MAX) } else { to_light.dot(to_light).sqrt() };
        Self { start, radius, towards_light: to_light.normalize(simd), length }
    }

    #[inline(always)]
    pub fn intersect_spheres(&self, centre: Vec3x16<S>, radius: Floats<S>) -> u32 {
        let offset = centre - self.start;
        let aside = offset - self.towards_light * offset.dot(self.towards_light).max(0.0).min(self.length);
        let reach = self.radius + radius;
        movemask(aside.dot(aside).simd_le(reach * reach))
    }
}
