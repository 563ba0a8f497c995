//! Answers a program's reads of its material's buffers and images.

use glam::{IVec3, UVec2, UVec3, Vec3, Vec4};

use crate::{
    raster::scene::{
        BoundImage, Cubemap, RawImage, SampleCoordinates, Sampler, ShaderInstance, TexelFetch, Texture, UvDerivatives,
    },
    shader::{
        BATCH_VECTORS, CallArguments, CallResults, HostCall, ImageOp, ImageViewDimension, LodMode, ShaderBufferId,
        ShaderHost,
    },
    simd::*,
};

/// The first lane of each square of four in a block.
const QUAD_FIRST_LANES: [usize; 4] = [0, 2, 8, 10];
/// The argument that follows the coordinates.
const LOD_ARGUMENT: usize = 3;

/// Any call that is not for one of the material's images gives zeros.
pub struct MaterialHost<'a> {
    pub custom: &'a ShaderInstance,
    pub taps: &'a mut [TexelFetch; BATCH_VECTORS],
}

impl ShaderHost for MaterialHost<'_> {
    fn buffer(&self, buffer: &ShaderBufferId) -> &[u32] {
        self.custom.buffer(buffer)
    }

    fn call(&mut self, call: HostCall, arguments: CallArguments, results: &mut [CallResults]) {
        let bound = self.custom.resources.images.iter().find(|(own, _)| *own == call);
        let (Some((_, bound)), HostCall::Image { dimension: shape, op: read, .. }) = (bound, call) else {
            return results.fill(CallResults::default());
        };
        match (bound, read) {
            (BoundImage::Layers(layers), ImageOp::Sample { lod_mode: detail, .. }) => match &layers[..] {
                [only] => self.sample(only, detail, arguments, results),
                _ => sample_layers(layers, detail, arguments, results),
            },
            (BoundImage::Cube(cubemap), ImageOp::Sample { lod_mode: detail, .. }) => {
                sample_cube(cubemap, detail, arguments, results)
            }
            (BoundImage::Raw(image, sampler), _) => {
                for (vector, results) in results.iter_mut().enumerate() {
                    for lane in set_bits(arguments.active_lanes[vector]) {
                        let texel = read_exact_image(image, sampler, (shape, read), arguments, vector, lane);
                        results.iter_mut().zip(texel.to_array()).for_each(|(result, value)| result.0[lane] = value);
                    }
                }
            }
            (BoundImage::Dimensions(size), _) => texture_dimensions(*size, shape, arguments, results),
            _ => results.fill(CallResults::default()),
        }
    }
}

impl MaterialHost<'_> {
    pub fn sample(
        &mut self,
        texture: &Texture,
        detail: LodMode,
        arguments: CallArguments,
        results: &mut [CallResults],
    ) {
        dispatch!(detected_level(), simd => self.sample_batch(simd, texture, detail, arguments, results));
    }

    #[inline(always)]
    fn sample_batch<S: Simd>(
        &mut self,
        simd: S,
        texture: &Texture,
        detail: LodMode,
        arguments: CallArguments,
        results: &mut [CallResults],
    ) {
        let all = &mut self.taps[..results.len()];
        for (vector, taps) in all.iter_mut().enumerate() {
            texture.select_mip(footprint(texture, detail, arguments, vector), taps);
            texture.compute_addresses(simd, &arguments.array(0, vector), taps);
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

pub fn texture_dimensions(
    size: glam::UVec4,
    shape: ImageViewDimension,
    arguments: CallArguments,
    results: &mut [CallResults],
) {
    for (vector, results) in results.iter_mut().enumerate() {
        for (axis, result) in results.iter_mut().enumerate() {
            let shrinks = axis < 2 + usize::from(shape == ImageViewDimension::D3);
            let side = |level: f32| if shrinks { (size[axis] >> level.to_bits().min(31)).max(1) } else { size[axis] };
            result.0 = arguments.get(0, vector).0.map(|level| f32::from_bits(side(level)));
        }
    }
}

fn vec3_argument(arguments: CallArguments, first: usize, vector: usize, lane: usize) -> Vec3 {
    Vec3::from([0, 1, 2].map(|axis| arguments.get(first + axis, vector).0[lane]))
}

/// How the coordinates change to the right and downwards, at a lane, if each side of the image counts as `size`.
fn uv_derivatives(detail: LodMode, arguments: CallArguments, vector: usize, lane: usize, size: Vec3) -> [Vec3; 2] {
    let (at, scale) = (|lane| vec3_argument(arguments, 0, vector, lane), arguments.get(LOD_ARGUMENT, vector).0[lane]);
    let scale = if scale == 0.0 { 1.0 } else { scale.exp2() };
    match detail {
        LodMode::Bias => [1, 4].map(|step| (at(lane & !5 | step) - at(lane & !5)) * size * scale),
        LodMode::Level => [Vec3::X * scale, Vec3::Y * scale],
        LodMode::Gradients => {
            [LOD_ARGUMENT, LOD_ARGUMENT + 3].map(|first| vec3_argument(arguments, first, vector, lane) * size)
        }
    }
}

/// The sharpest of a block's. The others may be across an edge between triangles.
fn block_uv_derivatives(detail: LodMode, arguments: CallArguments, vector: usize, size: Vec3) -> [Vec3; 2] {
    let lanes = arguments.active_lanes[vector];
    let own = QUAD_FIRST_LANES.into_iter().filter_map(|first| set_bits(lanes & 0x33 << first).next());
    let all = own.map(|lane| uv_derivatives(detail, arguments, vector, lane, size));
    all.min_by_key(|[across, down]| (across.length_squared() + down.length_squared()).to_bits()).unwrap_or_default()
}

fn mip_level_from_derivatives([across, down]: [Vec3; 2]) -> f32 {
    across.length_squared().max(down.length_squared()).log2() * 0.5
}

#[inline(always)]
fn footprint(texture: &Texture, detail: LodMode, arguments: CallArguments, vector: usize) -> UvDerivatives {
    if texture.is_lod_independent() {
        return UvDerivatives::ZERO;
    }
    let size = texture.size().as_vec2();
    let [across, down] = block_uv_derivatives(detail, arguments, vector, size.extend(0.0));
    Vec4::from((across.truncate() / size, down.truncate() / size))
}

fn sample_layers(
    layers: &[std::sync::Arc<Texture>],
    detail: LodMode,
    arguments: CallArguments,
    results: &mut [CallResults],
) {
    dispatch!(detected_level(), simd => {
        for (vector, results) in results.iter_mut().enumerate() {
            let (chosen, uv, mut lanes) = (arguments.get(2, vector), arguments.array(0, vector), arguments.active_lanes[vector]);
            while let Some(lane) = set_bits(lanes).next() {
                let (texture, is_own) = (&layers[(chosen.0[lane] as usize).min(layers.len() - 1)], chosen.load(simd).simd_eq(chosen.0[lane]));
                let (color, alpha) = texture.sample(simd, &uv, footprint(texture, detail, arguments, vector), true);
                for (result, value) in results.iter_mut().zip([color.x, color.y, color.z, alpha]) {
                    result.0 = is_own.select(value, result.load(simd)).to_array();
                }
                lanes &= !(movemask(is_own) | 1 << lane);
            }
        }
    });
}

fn sample_cube(cubemap: &Cubemap, detail: LodMode, arguments: CallArguments, results: &mut [CallResults]) {
    for (vector, results) in results.iter_mut().enumerate() {
        let level = if detail == LodMode::Level || cubemap.mip_count == 1 {
            *arguments.get(LOD_ARGUMENT, vector)
        } else {
            let direction =
                vec3_argument(arguments, 0, vector, arguments.active_lanes[vector].trailing_zeros() as usize % LANES);
            let size = Vec3::splat(cubemap.size as f32 * 0.5 / direction.abs().max_element());
            Lanes::splat(mip_level_from_derivatives(block_uv_derivatives(detail, arguments, vector, size)))
        };
        *results = cubemap.sample(&arguments.array(0, vector), &level);
    }
}

fn read_exact_image(
    image: &RawImage,
    sampler: &Sampler,
    (shape, read): (ImageViewDimension, ImageOp),
    arguments: CallArguments,
    vector: usize,
    lane: usize,
) -> Vec4 {
    let (coordinates, is_in_volume) = (vec3_argument(arguments, 0, vector, lane), shape == ImageViewDimension::D3);
    let ImageOp::Sample { lod_mode: detail, offset, gather_component: gathers, .. } = read else {
        let at = UVec3::from(coordinates.to_array().map(f32::to_bits)).as_ivec3();
        return image.texel(at, arguments.get(LOD_ARGUMENT, vector).0[lane].to_bits() as usize);
    };
    let place = SampleCoordinates { coordinates, offset: IVec3::from(offset.map(i32::from)), is_3d: is_in_volume };
    if let Some(component) = gathers {
        return image.gather(place, component.into(), sampler);
    }
    if image.mips.len() == 1 && sampler.linear_min_filter == sampler.linear_mag_filter {
        return image.sample(place, 0.0, sampler);
    }
    let size = UVec2::extend(image.size.truncate(), image.size.z * u32::from(is_in_volume)).as_vec3();
    let changes = match detail {
        LodMode::Bias => block_uv_derivatives(detail, arguments, vector, size),
        _ => uv_derivatives(detail, arguments, vector, lane, size),
    };
    image.sample(place, mip_level_from_derivatives(changes), sampler)
}
