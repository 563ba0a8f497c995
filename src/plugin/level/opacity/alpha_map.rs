//! An image's alpha, and the least of it that a triangle can sample.
//!
//! The triangle is rasterised conservatively in texture space, a row of texels at a time, on each mip level. It is
//! widened by the reach of the sampler's filter.

use std::ops::{Range, RangeInclusive};

use bevy::{
    image::{ImageAddressMode, ImageFilterMode, ImageSamplerDescriptor},
    prelude::*,
    render::render_resource::{TextureDimension, TextureFormat, TextureUsages},
};

use crate::time_slicing::{ITEMS_PER_YIELD, yield_if_expired};

/// A triangle that wraps around the image more often than this is taken to sample all of it.
const MAX_WRAPS: f32 = 4.0;
/// With nearest filtering, a triangle shrinks by this much, so that one which ends on a texel's edge stays out of the
/// next texel.
const NEAREST_TOLERANCE_TEXELS: f32 = 1.0 / 256.0;
/// A triangle with a coordinate of this many texels or more is not rasterised.
const MAX_TEXEL_COORDINATE: f32 = 1e9;
/// Reading a texel is far cheaper than the items that `ITEMS_PER_YIELD` counts.
const TEXELS_PER_YIELD: usize = 64 * ITEMS_PER_YIELD;
/// The bits of the half floats from 1 up to, but not including, infinity.
const OPAQUE_HALF_FLOAT_BITS: Range<u16> = 0x3c00..0x7c00;

/// The alpha of one mip level.
struct MipLevel {
    size: UVec2,
    /// Row by row, rounded down. It is empty if all are 255.
    alphas: Vec<u8>,
    min_alpha: u8,
}

/// The alpha of every texel of an image, and how it is sampled.
pub struct AlphaMap {
    levels: Vec<MipLevel>,
    /// `None` if the sampler is not known.
    sampler: Option<ImageSamplerDescriptor>,
}

/// Gives a texel's alpha, rounded down to a byte, from the texel's bytes.
type AlphaReader = fn(&[u8]) -> u8;

/// `None` for a format whose alpha we cannot read.
fn alpha_reader(format: TextureFormat) -> Option<AlphaReader> {
    use TextureFormat::*;
    Some(match format {
        Rgba8Unorm | Rgba8UnormSrgb | Bgra8Unorm | Bgra8UnormSrgb => |texel| texel[3],
        // Dividing by 257 maps 65535 to 255, and rounds down.
        Rgba16Unorm => |texel| (u16::from_le_bytes([texel[6], texel[7]]) / 257) as u8,
        // An alpha under 1 is of little use to an occluder, so it is not decoded, and counts as 0.
        Rgba16Float => |texel| {
            let bits = u16::from_le_bytes([texel[6], texel[7]]);
            if OPAQUE_HALF_FLOAT_BITS.contains(&bits) { u8::MAX } else { 0 }
        },
        // The cast saturates, and turns NaN into 0.
        Rgba32Float => |texel| (f32::from_le_bytes([texel[12], texel[13], texel[14], texel[15]]) * 255.0) as u8,
        _ => return None,
    })
}

impl AlphaMap {
    /// Reads an image's alpha. `None` if that cannot be done.
    pub async fn new(image: &Image, sampler: Option<ImageSamplerDescriptor>) -> Option<Self> {
        let descriptor = &image.texture_descriptor;
        let format = descriptor.format;

        // A format with no alpha channel is sampled as opaque, whatever its data.
        if format.components() < 4 && format.has_color_aspect() {
            let opaque = MipLevel { size: UVec2::ONE, alphas: Vec::new(), min_alpha: u8::MAX };
            return Some(Self { levels: vec![opaque], sampler });
        }

        // The data of an image that the GPU writes says nothing of what is sampled.
        let is_written_by_gpu =
            descriptor.usage.intersects(TextureUsages::RENDER_ATTACHMENT | TextureUsages::STORAGE_BINDING);
        let is_one_2d_layer =
            descriptor.dimension == TextureDimension::D2 && descriptor.size.depth_or_array_layers == 1;
        if is_written_by_gpu || !is_one_2d_layer || descriptor.mip_level_count == 0 {
            return None;
        }

        let read_alpha = alpha_reader(format)?;
        let texel_bytes = format.block_copy_size(None)? as usize;
        // The mip levels follow one another in the data, finest first. Data that has left for the GPU, or is too short,
        // cannot be read.
        let mut unread = image.data.as_deref()?;
        let mut levels = Vec::new();
        for level in 0..descriptor.mip_level_count {
            // The shift is limited so that an absurd number of levels cannot overflow it.
            let size = (image.size() >> level.min(u32::BITS - 1)).max(UVec2::ONE);
            let texels = unread.split_off(..size.x as usize * size.y as usize * texel_bytes)?;
            levels.push(MipLevel::read(size, texels, texel_bytes, read_alpha).await);
        }
        Some(Self { levels, sampler })
    }

    /// Whether no texel of any level has a hole.
    pub fn is_all_opaque(&self) -> bool {
        self.levels.iter().all(|level| level.min_alpha == u8::MAX)
    }

    /// Whether every texel that a triangle with these texture coordinates can sample has at least the alpha `needed`.
    /// With no coordinates it may sample any.
    pub fn is_triangle_solid(&self, triangle: Option<[Vec2; 3]>, needed: u8) -> bool {
        let has_border = self.sampler.as_ref().is_some_and(has_border);
        let is_solid_everywhere = |level: &MipLevel| level.min_alpha >= needed && !has_border;
        // Without the coordinates or the sampler, there is no telling which texels are read.
        let Some((triangle, sampler)) = triangle.zip(self.sampler.as_ref()) else {
            return self.levels.iter().all(is_solid_everywhere);
        };

        // From far enough away, a triangle samples any level that the sampler allows.
        let coarsest_level = sampler.lod_max_clamp.ceil() as usize;
        let mut levels = self.levels.iter().take(coarsest_level.saturating_add(1));
        // Only a level that may have a hole is rasterised.
        levels.all(|level| is_solid_everywhere(level) || level.is_triangle_solid(triangle, needed, sampler))
    }
}

/// Whether a sampler can read its border colour, which may be transparent.
fn has_border(sampler: &ImageSamplerDescriptor) -> bool {
    [sampler.address_mode_u, sampler.address_mode_v].contains(&ImageAddressMode::ClampToBorder)
}

/// How many texels past a triangle's edge a sampler reads.
fn filter_radius(sampler: &ImageSamplerDescriptor) -> f32 {
    let is_nearest = sampler.mag_filter == ImageFilterMode::Nearest && sampler.min_filter == ImageFilterMode::Nearest;
    // A bilinear tap reaches half a texel to each side, and anisotropic filtering spreads up to `anisotropy_clamp` taps
    // along a line.
    if is_nearest { -NEAREST_TOLERANCE_TEXELS } else { f32::from(sampler.anisotropy_clamp.max(1)) * 0.5 }
}

/// The texel that is read for one which may be outside the image, along one axis. `None` for the border.
fn apply_address_mode(mode: ImageAddressMode, texel: i64, size: u32) -> Option<usize> {
    let size = i64::from(size);
    let inside = match mode {
        ImageAddressMode::ClampToEdge => texel.clamp(0, size - 1),
        ImageAddressMode::Repeat => texel.rem_euclid(size),
        ImageAddressMode::MirrorRepeat => {
            // The pattern repeats after two images, of which the second runs backwards.
            let in_period = texel.rem_euclid(2 * size);
            in_period.min(2 * size - 1 - in_period)
        }
        ImageAddressMode::ClampToBorder if (0..size).contains(&texel) => texel,
        ImageAddressMode::ClampToBorder => return None,
    };
    Some(inside as usize)
}

/// The texels that are read for the coordinates from `from` to `to`, along one axis.
fn texels_read(from: f32, to: f32, filter_radius: f32) -> RangeInclusive<i64> {
    let first = (from - filter_radius).floor() as i64;
    let last = (to + filter_radius).floor() as i64;
    // A negative radius can put them out of order, but a triangle with no width still reads a texel.
    first.min(last)..=last.max(first)
}

impl MipLevel {
    async fn read(size: UVec2, texels: &[u8], texel_bytes: usize, read_alpha: AlphaReader) -> Self {
        let mut alphas = Vec::with_capacity(texels.len() / texel_bytes);
        let mut min_alpha = u8::MAX;
        for step in texels.chunks(TEXELS_PER_YIELD * texel_bytes) {
            let step_alphas = step.chunks_exact(texel_bytes).map(read_alpha);
            alphas.extend(step_alphas.inspect(|&alpha| min_alpha = min_alpha.min(alpha)));
            yield_if_expired().await;
        }

        // The minimum says all that there is to know of an opaque level, so its texels are freed.
        if min_alpha == u8::MAX {
            alphas = Vec::new();
        }
        Self { size, alphas, min_alpha }
    }

    /// Whether every texel of this level that the triangle can sample has at least the alpha `needed`.
    fn is_triangle_solid(&self, triangle: [Vec2; 3], needed: u8, sampler: &ImageSamplerDescriptor) -> bool {
        let size = self.size.as_vec2();
        // From here on, coordinates are in texels of this level.
        let corners = triangle.map(|corner| corner * size);
        let min = corners[0].min(corners[1]).min(corners[2]);
        let max = corners[0].max(corners[1]).max(corners[2]);
        let is_in_range = corners.iter().all(|corner| corner.abs().cmplt(Vec2::splat(MAX_TEXEL_COORDINATE)).all());
        // Such a triangle is taken to sample the whole level, which the caller has found not to be solid.
        if !is_in_range || (max - min).cmpgt(size * MAX_WRAPS).any() {
            return false;
        }

        let radius = filter_radius(sampler);
        texels_read(min.y, max.y, radius).all(|y| {
            let Some(row) = apply_address_mode(sampler.address_mode_v, y, self.size.y) else { return false };

            // This row is read by the band of the triangle that is within the filter's radius of it.
            let top = (y as f32 - radius).clamp(min.y, max.y);
            let bottom = (y as f32 + 1.0 + radius).clamp(min.y, max.y);
            let (left, right) = x_range_between(&corners, top, bottom);
            self.is_span_solid(row, texels_read(left, right, radius), needed, sampler.address_mode_u)
        })
    }

    /// Whether these columns of a row all have at least the alpha `needed`. They may be outside the image.
    fn is_span_solid(&self, row: usize, mut columns: RangeInclusive<i64>, needed: u8, mode: ImageAddressMode) -> bool {
        // It is empty for an opaque level, and `min_alpha` then stands for every texel.
        let alphas = self.alphas.get(row * self.size.x as usize..).unwrap_or_default();

        // A span inside the image needs no address mode.
        if let Ok(first) = usize::try_from(*columns.start())
            && let Ok(last) = usize::try_from(*columns.end())
            && last < self.size.x as usize
        {
            let min_alpha = alphas.get(first..=last).and_then(|span| span.iter().copied().min());
            return min_alpha.unwrap_or(self.min_alpha) >= needed;
        }

        columns.all(|x| {
            let column = apply_address_mode(mode, x, self.size.x);
            column.is_some_and(|column| *alphas.get(column).unwrap_or(&self.min_alpha) >= needed)
        })
    }
}

/// The least and the greatest `x` of a triangle between two values of `y` that are within its own.
fn x_range_between(corners: &[Vec2; 3], top: f32, bottom: f32) -> (f32, f32) {
    let mut left = f32::MAX;
    let mut right = f32::MIN;
    for (from, to) in [(corners[0], corners[1]), (corners[1], corners[2]), (corners[2], corners[0])] {
        let [upper, lower] = if from.y <= to.y { [from, to] } else { [to, from] };
        if upper.y <= bottom && lower.y >= top {
            // The extremes are at the ends of the edges, once those are clipped to the band.
            // `x_at` is called only for an edge that crosses a side of the band, so it never divides by 0.
            let x_at = |y: f32| upper.x.lerp(lower.x, (y - upper.y) / (lower.y - upper.y));
            let upper_x = if upper.y >= top { upper.x } else { x_at(top) };
            let lower_x = if lower.y <= bottom { lower.x } else { x_at(bottom) };
            left = left.min(upper_x).min(lower_x);
            right = right.max(upper_x).max(lower_x);
        }
    }
    (left, right)
}

#[cfg(test)]
mod tests {
    use bevy::render::render_resource::Extent3d;
    use fastrand::Rng;

    use super::*;
    use crate::time_slicing::run_to_completion;

    /// The sides of the test image's two mip levels.
    const SIDES: [u32; 2] = [24, 12];
    const HOLE_ALPHA: u8 = 100;
    const NEEDED_ALPHA: u8 = 150;
    const SOLID_ALPHA: u8 = 200;

    /// A square mip level that is solid but for a few texels.
    struct Level {
        side: u32,
        holes: [UVec2; 2],
    }

    impl Level {
        fn random(side: u32, random: &mut Rng) -> Self {
            Self { side, holes: [(); 2].map(|()| UVec2::new(random.u32(..side), random.u32(..side))) }
        }

        /// Brute force: whether a point reads a hole, with the texels that the graphics APIs define.
        fn reads_a_hole(&self, uv: Vec2, sampler: &ImageSamplerDescriptor) -> bool {
            let offsets: &[Vec2] = match sampler.mag_filter {
                ImageFilterMode::Nearest => &[Vec2::ZERO],
                ImageFilterMode::Linear => &[vec2(-0.5, -0.5), vec2(-0.5, 0.5), vec2(0.5, -0.5), vec2(0.5, 0.5)],
            };
            offsets.iter().any(|&offset| {
                let tap = (uv * self.side as f32 + offset).floor().as_ivec2();
                let texel = tap.map(|coordinate| self.wrap(coordinate, sampler.address_mode_u));
                self.holes.contains(&texel.as_uvec2())
            })
        }

        /// Brings a coordinate into the level a step at a time.
        fn wrap(&self, mut texel: i32, mode: ImageAddressMode) -> i32 {
            let side = self.side as i32;
            while !(0..side).contains(&texel) {
                texel = match mode {
                    ImageAddressMode::Repeat => texel - texel.signum() * side,
                    ImageAddressMode::MirrorRepeat if texel < 0 => -1 - texel,
                    ImageAddressMode::MirrorRepeat => 2 * side - 1 - texel,
                    _ => texel - texel.signum(),
                };
            }
            texel
        }
    }

    fn image_of(levels: &[Level]) -> Image {
        let mut data = Vec::new();
        for level in levels {
            for y in 0..level.side {
                for x in 0..level.side {
                    let alpha = if level.holes.contains(&UVec2::new(x, y)) { HOLE_ALPHA } else { SOLID_ALPHA };
                    data.extend([alpha; 4]);
                }
            }
        }

        let size = Extent3d { width: levels[0].side, height: levels[0].side, depth_or_array_layers: 1 };
        let mut image = Image::new_uninit(size, TextureDimension::D2, TextureFormat::Rgba8Unorm, default());
        image.data = Some(data);
        image.texture_descriptor.mip_level_count = levels.len() as u32;
        image
    }

    fn random_sampler(random: &mut Rng) -> ImageSamplerDescriptor {
        let mut sampler =
            if random.bool() { ImageSamplerDescriptor::linear() } else { ImageSamplerDescriptor::nearest() };
        let modes = [ImageAddressMode::Repeat, ImageAddressMode::MirrorRepeat, ImageAddressMode::ClampToEdge];
        sampler.set_address_mode(modes[random.usize(..modes.len())]);
        sampler
    }

    /// A triangle that is often partly or wholly outside the unit square.
    fn random_triangle(random: &mut Rng) -> [Vec2; 3] {
        let mut offset = |span: f32| (Vec2::new(random.f32(), random.f32()) - 0.5) * span;
        let center = offset(4.0) + 0.5;
        [(); 3].map(|()| center + offset(1.2))
    }

    /// A dense grid of points inside a triangle.
    fn points_in([a, b, c]: [Vec2; 3]) -> impl Iterator<Item = Vec2> {
        let fractions = || (1..40u8).map(|step| f32::from(step) / 40.0);
        fractions().flat_map(move |out| fractions().map(move |across| a.lerp(b.lerp(c, across), out)))
    }

    #[test]
    fn a_triangle_with_a_coordinate_that_is_no_number_is_not_solid() {
        let mut random = Rng::with_seed(1);
        let image = image_of(&SIDES.map(|side| Level::random(side, &mut random)));
        let map = run_to_completion(AlphaMap::new(&image, Some(ImageSamplerDescriptor::nearest()))).unwrap();
        for corner in [vec2(f32::NAN, 0.5), vec2(0.5, f32::NAN), Vec2::NAN] {
            assert!(!map.is_triangle_solid(Some([corner; 3]), NEEDED_ALPHA));
        }
    }

    #[test]
    fn no_point_of_a_solid_triangle_samples_a_hole_at_any_level() {
        let mut random = Rng::with_seed(1);
        let mut solid = 0;
        let mut missed = 0;
        for _ in 0..3000 {
            let levels = SIDES.map(|side| Level::random(side, &mut random));
            let sampler = random_sampler(&mut random);
            let triangle = random_triangle(&mut random);

            let has_hole = points_in(triangle).any(|uv| levels.iter().any(|level| level.reads_a_hole(uv, &sampler)));
            let map = run_to_completion(AlphaMap::new(&image_of(&levels), Some(sampler))).unwrap();
            let is_solid = map.is_triangle_solid(Some(triangle), NEEDED_ALPHA);
            assert!(!(is_solid && has_hole));

            solid += usize::from(is_solid);
            missed += usize::from(!is_solid && !has_hole);
        }

        // The test is conservative, but must find nearly all solid triangles.
        assert!(solid > 1000 && missed * 10 < solid, "{solid} solid, {missed} missed");
    }
}
