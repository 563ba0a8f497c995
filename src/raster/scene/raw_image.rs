//! An image as it was given, read one texel at a time. Shaders keep heights, indices and the like in images, which a
//! `Texture` would round, and read them in ways that it is not laid out for.

use glam::{IVec3, UVec3, Vec3, Vec4};

use super::{mip_levels::WrapMode, texture::Sampler};

/// Positions are clamped to this many texels from the origin, so that they fit an `i32` with room for offsets.
const MAX_POSITION: f32 = 1e9;

/// Turns a texel's bytes into its components. An integer is given as the float with the same bits.
pub type TexelDecoder = Box<dyn Fn(&[u8]) -> Vec4 + Send + Sync>;

/// A 2D image, an array of them, or a volume, in its own format.
pub struct RawImage {
    /// `z` counts a volume's slices, or else layers.
    pub size: UVec3,
    /// Each level's slices or layers, one after the other.
    pub mips: Vec<Vec<u8>>,
    pub texel_bytes: usize,
    pub decode: TexelDecoder,
}

/// Where a sample is taken.
#[derive(Clone, Copy)]
pub struct SampleCoordinates {
    /// From 0 to 1 across the image. Unless the image is a volume, `z` is a layer's index.
    pub coordinates: Vec3,
    /// In texels.
    pub offset: IVec3,
    pub is_3d: bool,
}

/// The texels that a sample mixes.
struct Footprint {
    /// The one with the least coordinates, before wrapping.
    first: IVec3,
    /// The weight of the next one along each axis.
    weights: Vec3,
}

impl RawImage {
    /// One texel, with every component 1.
    pub fn white() -> Self {
        Self { size: UVec3::ONE, mips: vec![vec![0]], texel_bytes: 1, decode: Box::new(|_| Vec4::ONE) }
    }

    fn mip_size(&self, level: usize) -> IVec3 {
        (self.size.truncate() >> level as u32).extend(self.size.z).max(UVec3::ONE).as_ivec3()
    }

    /// Reads one texel, as WGSL's `textureLoad` does. The position and the level are clamped.
    pub fn texel(&self, position: IVec3, level: usize) -> Vec4 {
        let level = level.min(self.mips.len() - 1);
        let size = self.mip_size(level);
        let position = position.clamp(IVec3::ZERO, size - 1).as_usizevec3();
        let size = size.as_usizevec3();

        let index = (position.z * size.y + position.y) * size.x + position.x;

        // A level whose data is too short reads as zero.
        let bytes = self.mips[level].get(index * self.texel_bytes..(index + 1) * self.texel_bytes);
        bytes.map_or(Vec4::ZERO, &self.decode)
    }

    /// Reads one texel through the sampler's address modes. A layer's index does not wrap.
    fn wrapped_texel(&self, mut position: IVec3, level: usize, is_3d: bool, sampler: &Sampler) -> Vec4 {
        let size = self.mip_size(level);
        for axis in 0..if is_3d { 3 } else { 2 } {
            let coordinate = position[axis];
            let side = size[axis];
            position[axis] = match sampler.address_modes[axis] {
                WrapMode::Repeat => coordinate.rem_euclid(side),
                WrapMode::Mirror => {
                    // The pattern repeats after two sides, and runs backwards in the second.
                    let in_period = coordinate.rem_euclid(2 * side);
                    in_period.min(2 * side - 1 - in_period)
                }
                WrapMode::Border(color) if !(0..side).contains(&coordinate) => {
                    return Vec4::from(color.map(f32::from)) / 255.0;
                }
                // `texel` clamps it.
                _ => coordinate,
            };
        }
        self.texel(position, level)
    }

    fn footprint(&self, place: SampleCoordinates, level: usize, is_linear: bool) -> Footprint {
        // A linear filter counts from the centres of texels.
        let origin = if is_linear { 0.5 } else { 0.0 };
        let mut position = place.coordinates * self.mip_size(level).as_vec3() - origin;

        // A layer's index is used as it is, with no scaling.
        if !place.is_3d {
            position.z = place.coordinates.z;
        }
        let position = position.max(Vec3::splat(-MAX_POSITION)).min(Vec3::splat(MAX_POSITION));

        Footprint {
            first: position.floor().as_ivec3() + place.offset,
            weights: if is_linear { position - position.floor() } else { Vec3::ZERO },
        }
    }

    /// A filtered sample at a level of detail, as WGSL's `textureSampleLevel` gives.
    pub fn sample(&self, place: SampleCoordinates, level: f32, sampler: &Sampler) -> Vec4 {
        let [min_level, max_level] = sampler.lod_clamp;
        let level = level.max(min_level).min(max_level);

        // Above level 0 the image is minified. That is decided before the level is rounded, or limited to those that
        // exist.
        let is_linear = if level > 0.0 { sampler.linear_min_filter } else { sampler.linear_mag_filter };

        let level = if sampler.linear_mipmap_filter { level } else { level.round() };
        let level = level.max(0.0).min((self.mips.len() - 1) as f32);
        lerp_lazy(level.fract(), |step| self.sample_mip(place, level as usize + step as usize, is_linear, sampler))
    }

    fn sample_mip(&self, place: SampleCoordinates, level: usize, is_linear: bool, sampler: &Sampler) -> Vec4 {
        let Footprint { first, weights } = self.footprint(place, level, is_linear);
        let texel = |x, y, z| self.wrapped_texel(first + IVec3::new(x, y, z), level, place.is_3d, sampler);
        let row = |y, z| lerp_lazy(weights.x, |x| texel(x, y, z));
        let slice = |z| lerp_lazy(weights.y, |y| row(y, z));
        lerp_lazy(weights.z, slice)
    }

    /// One component of the four texels that a sample would mix, in the order of WGSL's `textureGather`.
    pub fn gather(&self, place: SampleCoordinates, component: usize, sampler: &Sampler) -> Vec4 {
        let first = self.footprint(place, 0, true).first;
        let steps = [IVec3::Y, IVec3::new(1, 1, 0), IVec3::X, IVec3::ZERO];
        steps.map(|step| self.wrapped_texel(first + step, 0, false, sampler)[component]).into()
    }
}

/// Mixes `value(0)` and `value(1)`, and reads the second only if it has any weight.
fn lerp_lazy(weight: f32, value: impl Fn(i32) -> Vec4) -> Vec4 {
    if weight > 0.0 { value(0).lerp(value(1), weight) } else { value(0) }
}
