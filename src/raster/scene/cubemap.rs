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

/// For each face, in a GPU's order: the direction along its rows, the direction down its columns, and its centre.
const FACE_BASES: [[Vec3; 3]; 6] = [
    [Vec3::NEG_Z, Vec3::NEG_Y, Vec3::X],
    [Vec3::Z, Vec3::NEG_Y, Vec3::NEG_X],
    [Vec3::X, Vec3::Z, Vec3::Y],
    [Vec3::X, Vec3::NEG_Z, Vec3::NEG_Y],
    [Vec3::X, Vec3::NEG_Y, Vec3::Z],
    [Vec3::NEG_X, Vec3::NEG_Y, Vec3::NEG_Z],
];

/// A cubemap with its mip levels, laid out for filtering 16 pixels at once.
pub struct Cubemap {
    /// Level by level, and in each level face by face, with the borders.
    texels: Vec<u32>,
    /// Where each level starts among the texels.
    mip_offsets: [u32; MAX_MIPS],
    /// The side of a face of the largest level, without its border.
    pub size: u32,
    pub mip_count: usize,
    encoding: TexelEncoding,
    is_bilinear: bool,
}

/// The direction through the centre of a face's texel. It is not normalised.
pub fn texel_direction(face: usize, texel: Vec2, side: u32) -> Vec3 {
    let [across, down, center] = FACE_BASES[face];
    let from_center = (texel + 0.5) / side as f32 * 2.0 - 1.0;
    center + across * from_center.x + down * from_center.y
}

/// Where 16 directions meet the cube.
#[derive(Clone, Copy)]
struct FaceCoordinates<S: Simd> {
    face: Uints<S>,
    /// From 0 to 1 across the face, and down it.
    u: Floats<S>,
    v: Floats<S>,
}

impl<S: Simd> FaceCoordinates<S> {
    /// This is the inverse of [`FACE_BASES`], without branches.
    #[inline(always)]
    fn new(simd: S, Vec3x16 { x, y, z }: Vec3x16<S>) -> Self {
        // The largest component chooses the pair of faces, and its sign the face.
        let along_x = x.abs().simd_ge(y.abs().max(z.abs()));
        let along_y = y.abs().simd_ge(z.abs()) & !along_x;
        let major = along_x.select(x, along_y.select(y, z));
        let sign = splat(simd, 1.0).copysign(major);

        // The pairs are faces 0 and 1, 2 and 3, and 4 and 5. Taking half the sign from a pair's middle gives its first
        // face for a positive direction, and its second for a negative one.
        let between_faces = along_x.select(splat(simd, 0.5), along_y.select(splat(simd, 2.5), splat(simd, 4.5)));

        let across = along_x.select(-z * sign, along_y.select(x, x * sign));
        let down = along_y.select(z * sign, -y);

        // Dividing by the largest component projects onto the face. The least divisor keeps a zero direction finite.
        let scale = splat(simd, 0.5) / major.abs().max(1e-30);
        Self {
            face: truncate_to_u32(sign.mul_add(-0.5, between_faces)),
            u: saturate(across.mul_add(scale, 0.5)),
            v: saturate(down.mul_add(scale, 0.5)),
        }
    }
}

impl Cubemap {
    /// Each of `faces` has its levels, each half the last. `encoding` says what their bytes mean.
    pub fn new(size: u32, faces: &[Vec<impl AsRef<[Pixel]>>; 6], encoding: TexelEncoding, is_bilinear: bool) -> Self {
        // Only the levels that every face has are used.
        let mip_count = faces.iter().map(Vec::len).min().unwrap_or(0).min(MAX_MIPS);
        let mut texels = Vec::new();
        let mut mip_offsets = [0; MAX_MIPS];
        for (level, offset) in mip_offsets.iter_mut().enumerate().take(mip_count) {
            let side = (size as usize >> level).max(1);
            let stride = side + 2;
            *offset = texels.len() as u32;
            texels.resize(texels.len() + 6 * stride * stride, 0);

            // Copy each face inside its border, and then fill the borders.
            let level_texels = &mut texels[*offset as usize..];
            for (face, given_levels) in level_texels.chunks_mut(stride * stride).zip(faces) {
                for (row, pixels) in face.chunks_mut(stride).skip(1).zip(given_levels[level].as_ref().chunks(side)) {
                    encode_row(pixels, encoding == TexelEncoding::Srgb, &mut row[1..=side]);
                }
            }
            add_borders(level_texels, side);
        }
        Self { texels, mip_offsets, size, mip_count, encoding, is_bilinear }
    }

    /// The light from each direction, and its alpha, at each lane's own mip level. Directions are a GPU's, whose `z` is
    /// the opposite of Bevy's.
    #[inline(never)]
    pub fn sample(&self, direction: &[Lanes<f32>; 3], level: &Lanes<f32>) -> [Lanes<f32>; 4] {
        dispatch!(detected_level(), simd => self.sample_lanes(simd, Vec3x16::load(simd, direction), level.load(simd)))
    }

    #[inline(always)]
    fn sample_lanes<S: Simd>(&self, simd: S, direction: Vec3x16<S>, level: Floats<S>) -> [Lanes<f32>; 4] {
        let place = FaceCoordinates::new(simd, direction);
        let last_level = (self.mip_count - 1) as f32;
        let level = level.max(0.0).min(last_level);
        let (mut color, mut alpha) = self.sample_level(simd, place, level.floor());

        // The next level is read only if some lane lies between two.
        let next_weight = level - level.floor();
        if next_weight.simd_gt(0.0).any_true() {
            let (next_color, next_alpha) = self.sample_level(simd, place, (level.floor() + 1.0).min(last_level));
            color = (next_color - color).scale_add(next_weight, color);
            alpha = mix(alpha, next_alpha, next_weight);
        }

        let [r, g, b] = color.store();
        [r, g, b, Lanes(alpha.to_array())]
    }

    /// The colour and the alpha at a level, which is a whole number in each lane.
    #[inline(always)]
    fn sample_level<S: Simd>(&self, simd: S, place: FaceCoordinates<S>, level: Floats<S>) -> (Vec3x16<S>, Floats<S>) {
        // Two to the power of minus the level is made from its exponent's bits.
        let exponent = truncate_to_u32(-level + F32_EXPONENT_BIAS as f32);
        let level_scale: Floats<S> = (exponent << F32_MANTISSA_BITS).bitcast();
        let side = (level_scale * self.size as f32).floor().max(1.0);
        let stride = truncate_to_u32(side + 2.0);

        // Positions count from the centre of the border's first texel.
        let x = place.u.mul_add(side, 0.5);
        let y = place.v.mul_add(side, 0.5);
        let mut taps =
            TexelFetch { weight_x: self.second_weight(x), weight_y: self.second_weight(y), ..TexelFetch::default() };

        let mut level_offsets = Lanes::splat(0);
        table_lookup(&self.mip_offsets, &Lanes(truncate_to_u32(level).to_array()), &mut level_offsets);

        // A level's faces are stacked in one column, each of them `stride` rows high.
        let row = place.face * stride + truncate_to_u32(y);
        let indices = level_offsets.load(simd) + row * stride + truncate_to_u32(x);

        for (lane, (index, stride)) in indices.to_array().into_iter().zip(stride.to_array()).enumerate() {
            taps.texel_pairs[0].0[lane] = self.texel_pair(index);
            taps.texel_pairs[1].0[lane] = self.texel_pair(index.wrapping_add(stride));
        }
        taps.filter(simd, self.encoding, true)
    }

    /// The weight of the second of the two texels around a position, along one axis.
    #[inline(always)]
    fn second_weight<S: Simd>(&self, position: Floats<S>) -> Lanes<f32> {
        let fraction = position - position.floor();
        let weight = if self.is_bilinear { fraction } else { (fraction + 0.5).floor() };
        Lanes(weight.to_array())
    }

    /// Two neighbouring texels, or zeros if the index is out of range.
    #[inline(always)]
    fn texel_pair(&self, index: u32) -> [u32; 2] {
        self.texels.get(index as usize..).and_then(<[_]>::first_chunk).copied().unwrap_or_default()
    }
}

/// Fills each border texel of a level with the texel of the neighbouring face that lies in its direction.
fn add_borders(texels: &mut [u32], side: usize) {
    let stride = side + 2;
    let index_of = |face: usize, x: usize, y: usize| (face * stride + y) * stride + x;
    for face in 0..6 {
        for along in 0..stride {
            for (x, y) in [(along, 0), (along, side + 1), (0, along), (side + 1, along)] {
                // A border texel lies past its face's edge, so the largest component of its direction names another
                // face.
                let direction = texel_direction(face, Vec2::new(x as f32, y as f32) - 1.0, side as u32);
                let axis = direction.abs().max_position();
                let neighbor = 2 * axis + usize::from(direction[axis] < 0.0);

                // Project the direction onto that face.
                let [across, down, outwards] = FACE_BASES[neighbor].map(|basis| basis.dot(direction));
                let texel = |offset: f32| (((offset / outwards * 0.5 + 0.5) * side as f32) as usize).min(side - 1) + 1;
                texels[index_of(face, x, y)] = texels[index_of(neighbor, texel(across), texel(down))];
            }
        }
    }
}
