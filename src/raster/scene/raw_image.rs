//! An image as it was given, read one texel at a time. Shaders keep heights, indices and the like in images, which a
//! `Texture` would round, and read them in ways that it is not laid out for.

use glam::{IVec3, UVec3, Vec3, Vec4};

use super::{mip_levels::WrapMode, srgb::Pixel, texture::Sampler};

/// From a texel's bytes. An integer is given as a float with its bits.
pub type TexelDecoder = Box<dyn Fn(&[u8]) -> Vec4 + Send + Sync>;

pub struct RawImage {
    /// The last side counts a volume's slices, or else layers.
    pub size: UVec3,
    /// Each level's slices or layers, one after the other.
    pub mips: Vec<Vec<u8>>,
    pub texel_bytes: usize,
    pub decode: TexelDecoder,
}

/// A place in an image, from 0 to 1. Unless the image is a volume, its last coordinate is a layer.
#[derive(Clone, Copy)]
pub struct SampleCoordinates {
    pub coordinates: Vec3,
    pub offset: IVec3,
    pub is_3d: bool,
}

impl RawImage {
    pub fn white() -> Self {
        Self { size: UVec3::ONE, mips: vec![vec![0]], texel_bytes: 1, decode: Box::new(|_| Vec4::ONE) }
    }

    fn mip_size(&self, level: usize) -> IVec3 {
        (self.size.truncate() >> level as u32).extend(self.size.z).max(UVec3::ONE).as_ivec3()
    }

    /// The level and the place are clamped.
    pub fn texel(&self, at: IVec3, level: usize) -> Vec4 {
        let level = level.min(self.mips.len() - 1);
        let size = self.mip_size(level);
        let (at, size) = (at.clamp(IVec3::ZERO, size - 1).as_usizevec3(), size.as_usizevec3());
        let index = (at.z * size.y + at.y) * size.x + at.x;
        self.mips[level].get(index * self.texel_bytes..(index + 1) * self.texel_bytes).map_or(Vec4::ZERO, &self.decode)
    }

    fn wrapped_texel(&self, mut at: IVec3, level: usize, is_in_volume: bool, sampler: &Sampler) -> Vec4 {
        let (size, border) = (self.mip_size(level), |color: Pixel| Vec4::from(color.map(f32::from)) / 255.0);
        for axis in 0..2 + usize::from(is_in_volume) {
            let (own, side) = (at[axis], size[axis]);
            at[axis] = match sampler.address_modes[axis] {
                WrapMode::Repeat => own.rem_euclid(side),
                WrapMode::Mirror => own.rem_euclid(2 * side).min(2 * side - 1 - own.rem_euclid(2 * side)),
                WrapMode::Border(color) if !(0..side).contains(&own) => return border(color),
                _ => own,
            };
        }
        self.texel(at, level)
    }

    /// The first of the texels around a place, and the shares of the second ones.
    fn locate(&self, place: SampleCoordinates, level: usize, is_smooth: bool) -> (IVec3, Vec3) {
        let mut position = place.coordinates * self.mip_size(level).as_vec3() - if is_smooth { 0.5 } else { 0.0 };
        if !place.is_3d {
            position.z = place.coordinates.z;
        }
        let position = position.max(Vec3::splat(-1e9)).min(Vec3::splat(1e9));
        (position.floor().as_ivec3() + place.offset, if is_smooth { position - position.floor() } else { Vec3::ZERO })
    }

    pub fn sample(&self, place: SampleCoordinates, level: f32, sampler: &Sampler) -> Vec4 {
        let level = level.max(sampler.lod_clamp[0]).min(sampler.lod_clamp[1]);
        let is_smooth = if level > 0.0 { sampler.linear_min_filter } else { sampler.linear_mag_filter };
        let level =
            if sampler.linear_mipmap_filter { level } else { level.round() }.max(0.0).min((self.mips.len() - 1) as f32);
        lerp_lazy(level.fract(), |next| {
            let level = level as usize + next as usize;
            let (first, shares) = self.locate(place, level, is_smooth);
            let texel = |step| self.wrapped_texel(first + step, level, place.is_3d, sampler);
            lerp_lazy(shares.z, |z| lerp_lazy(shares.y, |y| lerp_lazy(shares.x, |x| texel(IVec3::new(x, y, z)))))
        })
    }

    /// One component of the four texels that a sample would mix, in WGSL's order.
    pub fn gather(&self, place: SampleCoordinates, component: usize, sampler: &Sampler) -> Vec4 {
        let (first, _) = self.locate(place, 0, true);
        let steps = [IVec3::Y, IVec3::new(1, 1, 0), IVec3::X, IVec3::ZERO];
        steps.map(|step| self.wrapped_texel(first + step, 0, false, sampler)[component]).into()
    }
}

fn lerp_lazy(share: f32, value: impl Fn(i32) -> Vec4) -> Vec4 {
    if share > 0.0 { value(0).lerp(value(1), share) } else { value(0) }
}
