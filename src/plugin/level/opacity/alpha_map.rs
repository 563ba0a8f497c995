//! An image's alpha, and the least of it that a triangle can sample.

use bevy::{
    image::{ImageAddressMode, ImageFilterMode, ImageSamplerDescriptor},
    prelude::*,
    render::render_resource::{TextureDimension, TextureFormat, TextureUsages},
};

use crate::time_slicing::{ITEMS_PER_YIELD, yield_if_expired};

/// A triangle that wraps around the image more often than this is taken to sample all of it.
const MAX_WRAPS: f32 = 4.0;
/// With the nearest texel, a triangle that ends on a texel's edge stays out of the next one.
const NEAREST_TOLERANCE_TEXELS: f32 = 1.0 / 256.0;

struct MipLevel {
    size: UVec2,
    /// Row by row, rounded down. It is empty if all are `least`.
    alphas: Vec<u8>,
    min_alpha: u8,
}

pub struct AlphaMap {
    levels: Vec<MipLevel>,
    /// `None` if the sampler is not known.
    sampler: Option<ImageSamplerDescriptor>,
}

/// A texel's alpha, from its bytes.
fn alpha_reader(format: TextureFormat) -> Option<fn(&[u8]) -> u8> {
    use TextureFormat::*;
    Some(match format {
        Rgba8Unorm | Rgba8UnormSrgb | Bgra8Unorm | Bgra8UnormSrgb => |texel| texel[3],
        Rgba16Unorm => |texel| (u16::from_le_bytes([texel[6], texel[7]]) / 257) as u8,
        // From one up it is opaque. Less is of no use to a wall.
        Rgba16Float => {
            |texel| if (0x3c00..0x7c00).contains(&u16::from_le_bytes([texel[6], texel[7]])) { 255 } else { 0 }
        }
        Rgba32Float => |texel| (f32::from_le_bytes([texel[12], texel[13], texel[14], texel[15]]) * 255.0) as u8,
        _ => return None,
    })
}

impl AlphaMap {
    /// `None` if its alpha cannot be read.
    pub async fn new(image: &Image, sampler: Option<ImageSamplerDescriptor>) -> Option<Self> {
        let description = &image.texture_descriptor;
        if description.format.components() < 4 && description.format.has_color_aspect() {
            return Some(Self {
                levels: vec![MipLevel { size: UVec2::ONE, alphas: Vec::new(), min_alpha: 255 }],
                sampler,
            });
        }
        let is_drawn_into =
            description.usage.intersects(TextureUsages::RENDER_ATTACHMENT | TextureUsages::STORAGE_BINDING);
        let is_plain = !is_drawn_into
            && description.dimension == TextureDimension::D2
            && description.size.depth_or_array_layers == 1;
        let (read, texel_bytes) =
            (alpha_reader(description.format)?, description.format.block_copy_size(None)? as usize);
        let mut data = image.data.as_deref().filter(|_| is_plain && description.mip_level_count > 0)?;
        let mut levels = Vec::new();
        for level in 0..description.mip_level_count {
            let size = (image.size() >> level.min(31)).max(UVec2::ONE);
            let texels = data.split_off(..size.x as usize * size.y as usize * texel_bytes)?;
            let (mut alphas, mut least) = (Vec::with_capacity(texels.len() / texel_bytes), u8::MAX);
            for step in texels.chunks(64 * ITEMS_PER_YIELD * texel_bytes) {
                alphas.extend(step.chunks_exact(texel_bytes).map(read).inspect(|&alpha| least = least.min(alpha)));
                yield_if_expired().await;
            }
            levels.push(MipLevel { size, alphas: if least == 255 { Vec::new() } else { alphas }, min_alpha: least });
        }
        Some(Self { levels, sampler })
    }

    pub fn is_all_opaque(&self) -> bool {
        self.levels.iter().all(|level| level.min_alpha == u8::MAX)
    }

    /// Whether every texel that a triangle with these coordinates can sample has at least this alpha.
    /// With no coordinates it may sample any.
    pub fn is_triangle_solid(&self, triangle: Option<[Vec2; 3]>, needed: u8) -> bool {
        let has_border = |sampler: &ImageSamplerDescriptor| {
            [sampler.address_mode_u, sampler.address_mode_v].contains(&ImageAddressMode::ClampToBorder)
        };
        let Some((triangle, sampler)) = triangle.zip(self.sampler.as_ref()) else {
            return !self.sampler.as_ref().is_some_and(has_border)
                && self.levels.iter().all(|level| level.min_alpha >= needed);
        };
        let deepest = sampler.lod_max_clamp.ceil() as usize;
        let mut levels = self.levels.iter().take(deepest.saturating_add(1));
        levels.all(|level| {
            (level.min_alpha >= needed && !has_border(sampler)) || level.is_triangle_solid(triangle, needed, sampler)
        })
    }
}

/// The texel that a coordinate reads. `None` for the border, which may be transparent.
fn apply_address_mode(mode: ImageAddressMode, at: i64, size: u32) -> Option<usize> {
    let size = i64::from(size);
    Some(match mode {
        ImageAddressMode::ClampToEdge => at.clamp(0, size - 1),
        ImageAddressMode::Repeat => at.rem_euclid(size),
        ImageAddressMode::MirrorRepeat => at.rem_euclid(2 * size).min(2 * size - 1 - at.rem_euclid(2 * size)),
        ImageAddressMode::ClampToBorder => Some(at).filter(|at| (0..size).contains(at))?,
    } as usize)
}

impl MipLevel {
    fn is_triangle_solid(&self, triangle: [Vec2; 3], needed: u8, sampler: &ImageSamplerDescriptor) -> bool {
        let is_nearest = [sampler.mag_filter, sampler.min_filter] == [ImageFilterMode::Nearest; 2];
        let reach =
            if is_nearest { -NEAREST_TOLERANCE_TEXELS } else { f32::from(sampler.anisotropy_clamp.max(1)) * 0.5 };
        let corners = triangle.map(|corner| corner * self.size.as_vec2());
        let (min, max) = (corners[0].min(corners[1]).min(corners[2]), corners[0].max(corners[1]).max(corners[2]));
        if !corners.iter().all(|corner| corner.abs().max_element() < 1e9)
            || (max - min).cmpgt(self.size.as_vec2() * MAX_WRAPS).any()
        {
            return false;
        }
        // A triangle with no width still reads a texel.
        let texels = |from: f32, to: f32| {
            let (first, last) = ((from - reach).floor() as i64, (to + reach).floor() as i64);
            first.min(last)..=last.max(first)
        };
        texels(min.y, max.y).all(|y| {
            let [top, bottom] = [y as f32 - reach, y as f32 + 1.0 + reach].map(|edge| edge.clamp(min.y, max.y));
            let (left, right) = x_range_between(&corners, top, bottom);
            apply_address_mode(sampler.address_mode_v, y, self.size.y).is_some_and(|row| {
                let columns = texels(left, right);
                let row = self.alphas.get(row * self.size.x as usize..).unwrap_or_default();
                if let (Ok(first), Ok(last)) = (usize::try_from(*columns.start()), usize::try_from(*columns.end()))
                    && last < self.size.x as usize
                {
                    return row.get(first..=last).and_then(|row| row.iter().copied().min()).unwrap_or(self.min_alpha)
                        >= needed;
                }
                columns.into_iter().all(|x| {
                    apply_address_mode(sampler.address_mode_u, x, self.size.x)
                        .is_some_and(|x| *row.get(x).unwrap_or(&self.min_alpha) >= needed)
                })
            })
        })
    }
}

/// The least and the greatest `x` of a triangle between two heights that are within its own.
fn x_range_between(corners: &[Vec2; 3], top: f32, bottom: f32) -> (f32, f32) {
    let (mut left, mut right) = (f32::MAX, f32::MIN);
    for (from, to) in [(corners[0], corners[1]), (corners[1], corners[2]), (corners[2], corners[0])] {
        let (low, high) = if from.y <= to.y { (from, to) } else { (to, from) };
        if low.y <= bottom && high.y >= top {
            let x_at = |y: f32| low.x.lerp(high.x, (y - low.y) / (high.y - low.y));
            for x in
                [if low.y >= top { low.x } else { x_at(top) }, if high.y <= bottom { high.x } else { x_at(bottom) }]
            {
                (left, right) = (left.min(x), right.max(x));
            }
        }
    }
    (left, right)
}

#[cfg(test)]
mod tests {
    use bevy::render::render_resource::Extent3d;
    use fastrand::Rng;

    use super::*;

    /// Brute force: the texels that a point reads, as the graphics APIs define them.
    fn reads_a_hole(holes: &[UVec2], size: u32, uv: Vec2, sampler: &ImageSamplerDescriptor) -> bool {
        let at = uv * size as f32;
        let taps = match sampler.mag_filter {
            ImageFilterMode::Nearest => vec![at],
            ImageFilterMode::Linear => {
                [(-0.5, -0.5), (-0.5, 0.5), (0.5, -0.5), (0.5, 0.5)].map(|step| at + Vec2::from(step)).into()
            }
        };
        let fold = |mut at: i32| {
            while !(0..size as i32).contains(&at) {
                at = match sampler.address_mode_u {
                    ImageAddressMode::Repeat => at - at.signum() * size as i32,
                    ImageAddressMode::MirrorRepeat => {
                        if at < 0 {
                            -1 - at
                        } else {
                            2 * size as i32 - 1 - at
                        }
                    }
                    _ => at - at.signum(),
                };
            }
            at as u32
        };
        taps.iter().any(|tap| holes.contains(&UVec2::new(fold(tap.x.floor() as i32), fold(tap.y.floor() as i32))))
    }

    #[test]
    fn no_point_of_a_solid_triangle_samples_a_hole_at_any_level() {
        let (mut random, mut solid, mut missed) = (Rng::with_seed(1), 0, 0);
        for _ in 0..3000 {
            let holes =
                [24, 12].map(|side| Vec::from_iter((0..2).map(|_| UVec2::new(random.u32(..side), random.u32(..side)))));
            let size = Extent3d { width: 24, height: 24, depth_or_array_layers: 1 };
            let mut image = Image::new_uninit(size, TextureDimension::D2, TextureFormat::Rgba8Unorm, default());
            let texels = [24, 12].into_iter().zip(&holes).flat_map(|(side, holes)| {
                (0..side * side)
                    .flat_map(move |at| [if holes.contains(&UVec2::new(at % side, at / side)) { 100 } else { 200 }; 4])
            });
            (image.data, image.texture_descriptor.mip_level_count) = (Some(texels.collect()), 2);
            let mut sampler =
                if random.bool() { ImageSamplerDescriptor::linear() } else { ImageSamplerDescriptor::nearest() };
            sampler.set_address_mode(
                [ImageAddressMode::Repeat, ImageAddressMode::MirrorRepeat, ImageAddressMode::ClampToEdge]
                    [random.usize(..3)],
            );

            let mut point = |reach: f32| (Vec2::new(random.f32(), random.f32()) - 0.5) * reach;
            let centre = point(4.0) + 0.5;
            let [a, b, c] = [(); 3].map(|()| centre + point(1.2));
            let mut points = (1..40u8)
                .flat_map(|i| (1..40u8).map(move |j| a.lerp(b.lerp(c, f32::from(j) / 40.0), f32::from(i) / 40.0)));
            let has_hole =
                points.any(|uv| reads_a_hole(&holes[0], 24, uv, &sampler) || reads_a_hole(&holes[1], 12, uv, &sampler));
            let is_solid = crate::time_slicing::run_to_completion(AlphaMap::new(&image, Some(sampler)))
                .unwrap()
                .is_triangle_solid(Some([a, b, c]), 150);
            assert!(!(is_solid && has_hole));
            (solid, missed) = (solid + usize::from(is_solid), missed + usize::from(!is_solid && !has_hole));
        }
        assert!(solid > 1000 && missed * 10 < solid, "{solid} solid, {missed} missed");
    }
}
