//! Six square textures around a point. Each face has a border from its neighbours, so no seam shows.

use glam::{Vec2, Vec3};

use super::{
    mip_levels::encode_row,
    simd_math::*,
    srgb::Pixel,
    texels::{TexelEncoding, TexelFetch},
};
use crate::simd::*;

const MAX_MIPS: usize = 16;

/// For each face, as a GPU orders them: the directions of its rows, of its columns and of its middle.
const FACE_BASES: [[Vec3; 3]; 6] = [
    [Vec3::NEG_Z, Vec3::NEG_Y, Vec3::X],
    [Vec3::Z, Vec3::NEG_Y, Vec3::NEG_X],
    [Vec3::X, Vec3::Z, Vec3::Y],
    [Vec3::X, Vec3::NEG_Z, Vec3::NEG_Y],
    [Vec3::X, Vec3::NEG_Y, Vec3::Z],
    [Vec3::NEG_X, Vec3::NEG_Y, Vec3::NEG_Z],
];

pub struct Cubemap {
    /// Level by level, and in each face by face.
    texels: Vec<u32>,
    mip_offsets: [u32; MAX_MIPS],
    pub size: u32,
    pub mip_count: usize,
    encoding: TexelEncoding,
    is_bilinear: bool,
}

/// Through the middle of a texel of a face, at any length.
pub fn texel_direction(face: usize, texel: Vec2, side: u32) -> Vec3 {
    let ([across, down, middle], at) = (FACE_BASES[face], (texel + 0.5) / side as f32 * 2.0 - 1.0);
    middle + across * at.x + down * at.y
}

impl Cubemap {
    /// Each face has its levels, each half the last.
    pub fn new(side: u32, faces: &[Vec<impl AsRef<[Pixel]>>; 6], encoding: TexelEncoding, is_smooth: bool) -> Self {
        let levels = faces.iter().map(Vec::len).min().unwrap_or(0).min(MAX_MIPS);
        let (mut texels, mut starts) = (Vec::new(), [0; MAX_MIPS]);
        for (level, start) in starts.iter_mut().enumerate().take(levels) {
            let side = (side as usize >> level).max(1);
            *start = texels.len() as u32;
            texels.resize(texels.len() + 6 * (side + 2).pow(2), 0);
            let own = &mut texels[*start as usize..];
            for (face, given) in own.chunks_mut((side + 2).pow(2)).zip(faces) {
                for (row, pixels) in face.chunks_mut(side + 2).skip(1).zip(given[level].as_ref().chunks(side)) {
                    encode_row(pixels, encoding == TexelEncoding::Srgb, &mut row[1..=side]);
                }
            }
            add_borders(own, side);
        }
        Self { texels, mip_offsets: starts, size: side, mip_count: levels, encoding, is_bilinear: is_smooth }
    }

    /// The light from each direction, and its alpha. Directions are a GPU's, whose `z` is the opposite of Bevy's.
    #[inline(never)]
    pub fn sample(&self, direction: &[Lanes<f32>; 3], detail: &Lanes<f32>) -> [Lanes<f32>; 4] {
        dispatch!(detected_level(), simd => self.sample_lanes(simd, Vec3x16::load(simd, direction), detail.load(simd)))
    }

    #[inline(always)]
    fn sample_lanes<S: Simd>(&self, simd: S, Vec3x16 { x, y, z }: Vec3x16<S>, level: Floats<S>) -> [Lanes<f32>; 4] {
        let along_x = x.abs().simd_ge(y.abs().max(z.abs()));
        let along_y = y.abs().simd_ge(z.abs()) & !along_x;
        let major = along_x.select(x, along_y.select(y, z));
        let (sign, scale) = (splat(simd, 1.0).copysign(major), splat(simd, 0.5) / major.abs().max(1e-30));
        let u = saturate(along_x.select(-z * sign, along_y.select(x, x * sign)).mul_add(scale, 0.5));
        let v = saturate(along_y.select(z * sign, -y).mul_add(scale, 0.5));
        let face =
            sign.mul_add(-0.5, along_x.select(splat(simd, 0.5), along_y.select(splat(simd, 2.5), splat(simd, 4.5))));

        let last = (self.mip_count - 1) as f32;
        let level = level.max(0.0).min(last);
        let (mut color, mut alpha) = self.sample_level(simd, [u, v], truncate_to_u32(face), level.floor());
        let share = level - level.floor();
        if share.simd_gt(0.0).any_true() {
            let (next, next_alpha) =
                self.sample_level(simd, [u, v], truncate_to_u32(face), (level.floor() + 1.0).min(last));
            (color, alpha) = ((next - color).scale_add(share, color), mix(alpha, next_alpha, share));
        }
        let [r, g, b] = color.store();
        [r, g, b, Lanes(alpha.to_array())]
    }

    #[inline(always)]
    fn sample_level<S: Simd>(
        &self,
        simd: S,
        uv: [Floats<S>; 2],
        face: Uints<S>,
        level: Floats<S>,
    ) -> (Vec3x16<S>, Floats<S>) {
        let halved: Floats<S> = (truncate_to_u32(-level + 127.0) << 23).bitcast();
        let side = (halved * self.size as f32).floor().max(1.0);
        let (x, y, stride) = (uv[0].mul_add(side, 0.5), uv[1].mul_add(side, 0.5), truncate_to_u32(side + 2.0));
        let (mut taps, mut starts) = (TexelFetch::default(), Lanes::splat(0));
        for (share, position) in [(&mut taps.weight_x, x), (&mut taps.weight_y, y)] {
            let fraction = position - position.floor();
            share.0 = if self.is_bilinear { fraction } else { (fraction + 0.5).floor() }.to_array();
        }
        table_lookup(&self.mip_offsets, &Lanes(truncate_to_u32(level).to_array()), &mut starts);
        let indices =
            (starts.load(simd) + (face * stride + truncate_to_u32(y)) * stride + truncate_to_u32(x)).to_array();
        let pair =
            |index: u32| self.texels.get(index as usize..).and_then(<[_]>::first_chunk).copied().unwrap_or_default();
        for (lane, (index, stride)) in indices.into_iter().zip(stride.to_array()).enumerate() {
            (taps.texel_pairs[0].0[lane], taps.texel_pairs[1].0[lane]) =
                (pair(index), pair(index.wrapping_add(stride)));
        }
        taps.filter(simd, self.encoding, true)
    }
}

fn add_borders(texels: &mut [u32], side: usize) {
    let place = |face: usize, x: usize, y: usize| (face * (side + 2) + y) * (side + 2) + x;
    for (face, along) in (0..6).flat_map(|face| (0..side + 2).map(move |along| (face, along))) {
        for (x, y) in [(along, 0), (along, side + 1), (0, along), (side + 1, along)] {
            let direction = texel_direction(face, Vec2::new(x as f32, y as f32) - 1.0, side as u32);
            let axis = direction.abs().max_position();
            let neighbour = 2 * axis + usize::from(direction[axis] < 0.0);
            let [across, down, middle] = FACE_BASES[neighbour].map(|own| own.dot(direction));
            let texel = |offset: f32| (((offset / middle * 0.5 + 0.5) * side as f32) as usize).min(side - 1) + 1;
            texels[place(face, x, y)] = texels[place(neighbour, texel(across), texel(down))];
        }
    }
}
