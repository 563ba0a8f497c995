//! Reads baked light, bilinearly or by a cubic B-spline in four bilinear taps (Sigg and Hadwiger, 2005).

use glam::Vec3;

use crate::{
    raster::scene::{Lightmap, simd_math::*},
    simd::*,
};

pub fn sample(lightmap: &Lightmap, uv: &[Lanes<f32>; 2]) -> [Lanes<f32>; 3] {
    dispatch!(detected_level(), simd => (sample_lanes(simd, lightmap, uv) * splat(simd, lightmap.exposure)).store())
}

#[inline(always)]
fn sample_lanes<S: Simd>(
    simd: S,
    Lightmap { texture, uv_transform: from_uv, is_bicubic, .. }: &Lightmap,
    uv: &[Lanes<f32>; 2],
) -> Vec3x16<S> {
    let (u, v) = (uv[0].load(simd), uv[1].load(simd));
    // For each axis, two places and the second one's share.
    let mut taps = [[u; 3]; 2];
    for (axis, taps) in taps.iter_mut().enumerate() {
        let (row, side) = (from_uv.matrix2.row(axis), texture.size()[axis] as f32);
        let place = u.mul_add(row.x, v.mul_add(row.y, from_uv.translation[axis]));
        *taps = if *is_bicubic { bicubic_taps(simd, place, side) } else { [place, place, splat(simd, 0.0)] };
    }
    let mut sum = Vec3x16::splat(simd, Vec3::ZERO);
    for corner in 0..if *is_bicubic { 4 } else { 1 } {
        let ([across, down], x, y) = (taps, corner & 1, corner >> 1);
        let weight =
            (if x == 1 { across[2] } else { -across[2] + 1.0 }) * (if y == 1 { down[2] } else { -down[2] + 1.0 });
        let [r, g, b, _] = texture.sample_base_level(&[Lanes(across[x].to_array()), Lanes(down[y].to_array())]);
        sum = Vec3x16::load(simd, &[r, g, b]).scale_add(weight, sum);
    }
    sum
}

#[inline(always)]
fn bicubic_taps<S: Simd>(simd: S, place: Floats<S>, side: f32) -> [Floats<S>; 3] {
    let position = place.mul_add(side, -0.5);
    let (texel, t) = (position.floor(), position - position.floor());
    let (second, fourth) = (polynomial(simd, t, [2.0 / 3.0, 0.0, -1.0, 0.5]), t * t * t * (1.0 / 6.0));
    let later = polynomial(simd, t, [1.0 / 6.0, 0.5, 0.5, -1.0 / 3.0]);
    [(texel - 0.5 + second / (-later + 1.0)) * side.recip(), (texel + 1.5 + fourth / later) * side.recip(), later]
}
