//! An image as it was given, read one texel at a time. Shaders keep heights, indices and the like in images, which a
//! `Texture` would round, and read them in ways that it is not laid out for.

use glam::{IVec3, UVec3, Vec3, Vec4};

use super::{mip_levels::Wrap, srgb::Pixel, texture::Sampler};

/// From a texel's bytes. An integer is given as a float with its bits.
pub type TexelReader = Box<dyn Fn(&[u8]) -> Vec4 + Send + Sync>;

pub struct ExactImage {
    /// The last side counts a volume's slices, or else layers.
    pub size: UVec3,
    /// Each level's slices or layers, one after the other.
    pub levels: Vec<Vec<u8>>,
    pub texel_bytes: usize,
    pub read: TexelReader,
}

/// A place in an image, from 0 to 1. Unless the image is a volume, its last coordinate is a layer.
#[derive(Clone, Copy)]
pub struct Place {
    pub coordinates: Vec3,
    pub offset: IVec3,
    pub is_in_volume: bool,
}

impl ExactImage {
    pub fn white() -> Self {
        Self { size: UVec3::ONE, levels: vec![vec![0]], texel_bytes: 1, read: Box::new(|_| Vec4::ONE) }
    }

    fn size_of(&self, level: usize) -> IVec3 {
        (self.size.truncate() >> level as u32).extend(self.size.z).max(UVec3::ONE).as_ivec3()
    }

    /// The level and the place are clamped.
    pub fn texel(&self, at: IVec3, level: usize) -> Vec4 {
        let level = level.min(self.levels.len() - 1);
        let size = self.size_of(level);
        let (at, size) = (at.clamp(IVec3::ZERO, size - 1).as_usizevec3(), size.as_usizevec3());
        let index = (at.z * size.y + at.y) * size.x + at.x;
        self.levels[level].get(index * self.texel_bytes..(index + 1) * self.texel_bytes).map_or(Vec4::ZERO, &self.read)
    }

    fn wrapped(&self, mut at: IVec3, level: usize, is_in_volume: bool, sampler: &Sampler) -> Vec4 {
        let (size, border) = (self.size_of(level), |color: Pixel| Vec4::from(color.map(f32::from)) / 255.0);
        for axis in 0..2 + usize::from(is_in_volume) {
            let (own, side) = (at[axis], size[axis]);
            at[axis] = match sampler.wrap[axis] {
                Wrap::Repeat => own.rem_euclid(side),
                Wrap::Mirror => own.rem_euclid(2 * side).min(2 * side - 1 - own.rem_euclid(2 * side)),
                Wrap::Border(color) if !(0..side).contains(&own) => return border(color),
                _ => own,
            };
        }
        self.texel(at, level)
    }

    /// The first of the texels around a place, and the shares of the second ones.
    fn locate(&self, place: Place, level: usize, is_smooth: bool) -> (IVec3, Vec3) {
        let mut position = place.coordinates * self.size_of(level).as_vec3() - if is_smooth { 0.5 } else { 0.0 };
        if !place.is_in_volume {
            position.z = place.coordinates.z;
        }
        let position = position.max(Vec3::splat(-1e9)).min(Vec3::splat(1e9));
        (position.floor().as_ivec3() + place.offset, if is_smooth { position - position.floor() } else { Vec3::ZERO })
    }

    pub fn sample(&self, place: Place, level: f32, sampler: &Sampler) -> Vec4 {
        let level = level.max(sampler.level_range[0]).min(sampler.level_range[1]);
        let is_smooth = if level > 0.0 { sampler.smooth_minify } else { sampler.smooth_magnify };
        let level =
            if sampler.blend_levels { level } else { level.round() }.max(0.0).min((self.levels.len() - 1) as f32);
        mixed(level.fract(), |next| {
            let level = level as usize + next as usize;
            let (first, shares) = self.locate(place, level, is_smooth);
            let texel = |step| self.wrapped(first + step, level, place.is_in_volume, sampler);
            mixed(shares.z, |z| mixed(shares.y, |y| mixed(shares.x, |x| texel(IVec3::new(x, y, z)))))
        })
    }

    /// One component of the four texels that a sample would mix, in WGSL's order.
    pub fn gather(&self, place: Place, component: usize, sampler: &Sampler) -> Vec4 {
        let (first, _) = self.locate(place, 0, true);
        let steps = [IVec3::Y, IVec3::new(1, 1, 0), IVec3::X, IVec3::ZERO];
        steps.map(|step| self.wrapped(first + step, 0, false, sampler)[component]).into()
    }
}

fn mixed(share: f32, value: impl Fn(i32) -> Vec4) -> Vec4 {
    if share > 0.0 { value(0).lerp(value(1), share) } else { value(0) }
}
