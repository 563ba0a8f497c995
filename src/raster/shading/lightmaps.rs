//! Reads baked light, bilinearly or by a cubic B-spline in four bilinear taps (Sigg and Hadwiger, 2005). It mirrors
//! `lightmap` in `bevy_pbr/src/lightmap/lightmap.wgsl`.

use glam::Vec3;

use crate::{
    raster::{
        scene::{Lightmap, simd_math::*},
        setup::Vec3Lanes,
    },
    simd::*,
};

/// The baked light at the second set of texture coordinates, times the exposure.
pub fn sample(lightmap: &Lightmap, uv: &[Lanes<f32>; 2]) -> Vec3Lanes {
    dispatch!(detected_level(), simd => (sample_lanes(simd, lightmap, uv) * splat(simd, lightmap.exposure)).store())
}

#[inline(always)]
fn sample_lanes<S: Simd>(simd: S, lightmap: &Lightmap, uv: &[Lanes<f32>; 2]) -> Vec3x16<S> {
    let across = AxisTaps::new(simd, lightmap, uv, 0);
    let down = AxisTaps::new(simd, lightmap, uv, 1);

    let tap_count = if lightmap.is_bicubic { 4 } else { 1 };
    let mut sum = Vec3x16::splat(simd, Vec3::ZERO);
    for tap in 0..tap_count {
        // The taps form a square of two by two.
        let column = tap & 1;
        let row = tap >> 1;
        let tap_uv = [Lanes(across.coordinates[column].to_array()), Lanes(down.coordinates[row].to_array())];
        let [r, g, b, _] = lightmap.texture.sample_base_level(&tap_uv);
        sum = Vec3x16::load(simd, &[r, g, b]).scale_add(across.weight(column) * down.weight(row), sum);
    }
    sum
}

/// Two linear taps along one axis of a lightmap.
struct AxisTaps<S: Simd> {
    coordinates: [Floats<S>; 2],
    /// The first tap has the rest of the weight.
    second_weight: Floats<S>,
}

impl<S: Simd> AxisTaps<S> {
    #[inline(always)]
    fn new(simd: S, lightmap: &Lightmap, [u, v]: &[Lanes<f32>; 2], axis: usize) -> Self {
        // The transform picks the mesh's own rectangle of the lightmap.
        let row = lightmap.uv_transform.matrix2.row(axis);
        let offset = lightmap.uv_transform.translation[axis];
        let coordinate = u.load(simd).mul_add(row.x, v.load(simd).mul_add(row.y, offset));
        if lightmap.is_bicubic {
            Self::bicubic(simd, coordinate, lightmap.texture.size()[axis] as f32)
        } else {
            Self { coordinates: [coordinate; 2], second_weight: splat(simd, 0.0) }
        }
    }

    /// The spline weighs four texels. Each tap lies between two of them, where filtering mixes them in the right ratio.
    #[inline(always)]
    fn bicubic(simd: S, coordinate: Floats<S>, size: f32) -> Self {
        // Count in texels, with their centres at whole numbers. The four texels are then `texel - 1` to `texel + 2`.
        let position = coordinate.mul_add(size, -0.5);
        let texel = position.floor();
        let t = position - texel;

        // These are the weights of the second texel, of the fourth, and of the last two together.
        let second = polynomial(simd, t, [2.0 / 3.0, 0.0, -1.0, 0.5]);
        let fourth = t * t * t * (1.0 / 6.0);
        let last_pair = polynomial(simd, t, [1.0 / 6.0, 0.5, 0.5, -1.0 / 3.0]);

        // Each tap starts at the centre of its pair's first texel, and moves on by the second's share of the pair.
        let first_tap = texel - 0.5 + second / (-last_pair + 1.0);
        let second_tap = texel + 1.5 + fourth / last_pair;
        Self { coordinates: [first_tap * size.recip(), second_tap * size.recip()], second_weight: last_pair }
    }

    #[inline(always)]
    fn weight(&self, tap: usize) -> Floats<S> {
        if tap == 1 { self.second_weight } else { -self.second_weight + 1.0 }
    }
}
