//! Answers a program's reads of its material's buffers and images.

use glam::{IVec3, UVec2, UVec3, Vec3, Vec4};

use crate::{
    raster::scene::{BoundImage, Cubemap, Custom, ExactImage, Footprint, Place, Sampler, Taps, Texture},
    shader::{Arguments, Buffer, Call, Detail, Host, ImageShape, Read, Results, WIDTH},
    simd::*,
};

/// The first lane of each square of four in a block.
const QUADS: [usize; 4] = [0, 2, 8, 10];
/// The argument that follows the coordinates.
const DETAIL: usize = 3;

/// Any call that is not for one of the material's images gives zeros.
pub struct MaterialHost<'a> {
    pub custom: &'a Custom,
    pub taps: &'a mut [Taps; WIDTH],
}

impl Host for MaterialHost<'_> {
    fn buffer(&self, buffer: &Buffer) -> &[u32] {
        self.custom.buffer(buffer)
    }

    fn call(&mut self, call: Call, arguments: Arguments, results: &mut [Results]) {
        let bound = self.custom.resources.images.iter().find(|(own, _)| *own == call);
        let (Some((_, bound)), Call::Image { shape, read, .. }) = (bound, call) else {
            return results.fill(Results::default());
        };
        match (bound, read) {
            (BoundImage::Layers(layers), Read::Sample { detail, .. }) => match &layers[..] {
                [only] => self.sample(only, detail, arguments, results),
                _ => sample_layers(layers, detail, arguments, results),
            },
            (BoundImage::Cube(cubemap), Read::Sample { detail, .. }) => {
                sample_cube(cubemap, detail, arguments, results)
            }
            (BoundImage::Exact(image, sampler), _) => {
                for (vector, results) in results.iter_mut().enumerate() {
                    for lane in set_bits(arguments.lanes[vector]) {
                        let texel = read_exactly(image, sampler, (shape, read), arguments, vector, lane);
                        results.iter_mut().zip(texel.to_array()).for_each(|(result, value)| result.0[lane] = value);
                    }
                }
            }
            (BoundImage::Size(size), _) => answer_size(*size, shape, arguments, results),
            _ => results.fill(Results::default()),
        }
    }
}

impl MaterialHost<'_> {
    pub fn sample(&mut self, texture: &Texture, detail: Detail, arguments: Arguments, results: &mut [Results]) {
        dispatch!(level(), simd => self.sample_batch(simd, texture, detail, arguments, results));
    }

    #[inline(always)]
    fn sample_batch<S: Simd>(
        &mut self,
        simd: S,
        texture: &Texture,
        detail: Detail,
        arguments: Arguments,
        results: &mut [Results],
    ) {
        let all = &mut self.taps[..results.len()];
        for (vector, taps) in all.iter_mut().enumerate() {
            texture.choose_level(footprint(texture, detail, arguments, vector), taps);
            texture.locate(simd, &arguments.array(0, vector), taps);
        }
        for taps in all.iter_mut() {
            texture.fetch(simd, taps);
        }
        for (vector, (taps, results)) in all.iter().zip(results).enumerate() {
            let (color, alpha) = texture.filter(simd, &arguments.array(0, vector), taps, true);
            let [red, green, blue] = color.store();
            *results = [red, green, blue, Lanes(alpha.to_array())];
        }
    }
}

pub fn answer_size(size: glam::UVec4, shape: ImageShape, arguments: Arguments, results: &mut [Results]) {
    for (vector, results) in results.iter_mut().enumerate() {
        for (axis, result) in results.iter_mut().enumerate() {
            let shrinks = axis < 2 + usize::from(shape == ImageShape::Volume);
            let side = |level: f32| if shrinks { (size[axis] >> level.to_bits().min(31)).max(1) } else { size[axis] };
            result.0 = arguments.get(0, vector).0.map(|level| f32::from_bits(side(level)));
        }
    }
}

fn triple(arguments: Arguments, first: usize, vector: usize, lane: usize) -> Vec3 {
    Vec3::from([0, 1, 2].map(|axis| arguments.get(first + axis, vector).0[lane]))
}

/// How the coordinates change to the right and downwards, at a lane, if each side of the image counts as `size`.
fn changes(detail: Detail, arguments: Arguments, vector: usize, lane: usize, size: Vec3) -> [Vec3; 2] {
    let (at, scale) = (|lane| triple(arguments, 0, vector, lane), arguments.get(DETAIL, vector).0[lane]);
    let scale = if scale == 0.0 { 1.0 } else { scale.exp2() };
    match detail {
        Detail::Biased => [1, 4].map(|step| (at(lane & !5 | step) - at(lane & !5)) * size * scale),
        Detail::Level => [Vec3::X * scale, Vec3::Y * scale],
        Detail::Gradients => [DETAIL, DETAIL + 3].map(|first| triple(arguments, first, vector, lane) * size),
    }
}

/// The sharpest of a block's. The others may be across an edge between triangles.
fn block_changes(detail: Detail, arguments: Arguments, vector: usize, size: Vec3) -> [Vec3; 2] {
    let lanes = arguments.lanes[vector];
    let own = QUADS.into_iter().filter_map(|first| set_bits(lanes & 0x33 << first).next());
    let all = own.map(|lane| changes(detail, arguments, vector, lane, size));
    all.min_by_key(|[across, down]| (across.length_squared() + down.length_squared()).to_bits()).unwrap_or_default()
}

fn level_of([across, down]: [Vec3; 2]) -> f32 {
    across.length_squared().max(down.length_squared()).log2() * 0.5
}

#[inline(always)]
fn footprint(texture: &Texture, detail: Detail, arguments: Arguments, vector: usize) -> Footprint {
    if texture.is_alike_at_any_distance() {
        return Footprint::ZERO;
    }
    let size = texture.size().as_vec2();
    let [across, down] = block_changes(detail, arguments, vector, size.extend(0.0));
    Vec4::from((across.truncate() / size, down.truncate() / size))
}

fn sample_layers(layers: &[std::sync::Arc<Texture>], detail: Detail, arguments: Arguments, results: &mut [Results]) {
    dispatch!(level(), simd => {
        for (vector, results) in results.iter_mut().enumerate() {
            let (chosen, uv, mut lanes) = (arguments.get(2, vector), arguments.array(0, vector), arguments.lanes[vector]);
            while let Some(lane) = set_bits(lanes).next() {
                let (texture, is_own) = (&layers[(chosen.0[lane] as usize).min(layers.len() - 1)], chosen.load(simd).simd_eq(chosen.0[lane]));
                let (color, alpha) = texture.sample(simd, &uv, footprint(texture, detail, arguments, vector), true);
                for (result, value) in results.iter_mut().zip([color.x, color.y, color.z, alpha]) {
                    result.0 = is_own.select(value, result.load(simd)).to_array();
                }
                lanes &= !(bits(is_own) | 1 << lane);
            }
        }
    });
}

fn sample_cube(cubemap: &Cubemap, detail: Detail, arguments: Arguments, results: &mut [Results]) {
    for (vector, results) in results.iter_mut().enumerate() {
        let level = if detail == Detail::Level || cubemap.levels == 1 {
            *arguments.get(DETAIL, vector)
        } else {
            let direction = triple(arguments, 0, vector, arguments.lanes[vector].trailing_zeros() as usize % LANES);
            let size = Vec3::splat(cubemap.side as f32 * 0.5 / direction.abs().max_element());
            Lanes::splat(level_of(block_changes(detail, arguments, vector, size)))
        };
        *results = cubemap.sample(&arguments.array(0, vector), &level);
    }
}

fn read_exactly(
    image: &ExactImage,
    sampler: &Sampler,
    (shape, read): (ImageShape, Read),
    arguments: Arguments,
    vector: usize,
    lane: usize,
) -> Vec4 {
    let (coordinates, is_in_volume) = (triple(arguments, 0, vector, lane), shape == ImageShape::Volume);
    let Read::Sample { detail, offset, gathers, .. } = read else {
        let at = UVec3::from(coordinates.to_array().map(f32::to_bits)).as_ivec3();
        return image.texel(at, arguments.get(DETAIL, vector).0[lane].to_bits() as usize);
    };
    let place = Place { coordinates, offset: IVec3::from(offset.map(i32::from)), is_in_volume };
    if let Some(component) = gathers {
        return image.gather(place, component.into(), sampler);
    }
    if image.levels.len() == 1 && sampler.smooth_minify == sampler.smooth_magnify {
        return image.sample(place, 0.0, sampler);
    }
    let size = UVec2::extend(image.size.truncate(), image.size.z * u32::from(is_in_volume)).as_vec3();
    let changes = match detail {
        Detail::Biased => block_changes(detail, arguments, vector, size),
        _ => changes(detail, arguments, vector, lane, size),
    };
    image.sample(place, level_of(changes), sampler)
}
