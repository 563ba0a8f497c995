//! Answers a program's reads of its material's buffers and images.
//!
//! A read's first three arguments are its coordinates. Then comes a level, a bias, or two gradients of three each.

use std::sync::Arc;

use glam::{IVec3, UVec3, UVec4, Vec3, Vec4};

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

/// The first lane of each quad in a block. A quad is a square of four pixels, across which derivatives are taken.
const QUAD_FIRST_LANES: [usize; 4] = [0, 2, 8, 10];
/// The lanes of the first quad.
const FIRST_QUAD_MASK: u32 = 0x33;
/// What a lane's index gains a pixel to the right, and a pixel down.
const LANE_RIGHT: usize = 1;
const LANE_DOWN: usize = 4;

/// The coordinate that picks a layer of an array.
const LAYER_ARGUMENT: usize = 2;
/// The argument that follows the coordinates.
const LOD_ARGUMENT: usize = 3;

/// Answers the calls of one instance's shaders. Any call that is not for one of the material's images gives zeros.
pub struct MaterialHost<'a> {
    pub custom: &'a ShaderInstance,
    /// Scratch memory: each vector's texels, between the steps of sampling.
    pub taps: &'a mut [TexelFetch; BATCH_VECTORS],
}

impl ShaderHost for MaterialHost<'_> {
    fn buffer(&self, buffer: &ShaderBufferId) -> &[u32] {
        self.custom.buffer(buffer)
    }

    fn call(&mut self, call: HostCall, arguments: CallArguments, results: &mut [CallResults]) {
        // Images are listed by the call that reads them, so one image may be there in several forms.
        let binding = self.custom.resources.images.iter().find(|(own, _)| *own == call);
        let (Some((_, bound)), HostCall::Image { dimension, op, .. }) = (binding, call) else {
            results.fill(CallResults::default());
            return;
        };
        match (bound, op) {
            (BoundImage::Layers(layers), ImageOp::Sample { lod_mode, .. }) => match &layers[..] {
                [only] => self.sample(only, lod_mode, arguments, results),
                _ => sample_layers(layers, lod_mode, arguments, results),
            },
            (BoundImage::Cube(cubemap), ImageOp::Sample { lod_mode, .. }) => {
                sample_cube(cubemap, lod_mode, arguments, results)
            }
            (BoundImage::Raw(image, sampler), _) => {
                for (vector, channels) in results.iter_mut().enumerate() {
                    for lane in set_bits(arguments.active_lanes[vector]) {
                        let texel = read_raw_image(image, sampler, dimension, op, arguments, vector, lane);
                        for (channel, value) in channels.iter_mut().zip(texel.to_array()) {
                            channel.0[lane] = value;
                        }
                    }
                }
            }
            (BoundImage::Dimensions(size), _) => texture_dimensions(*size, dimension, arguments, results),
            _ => results.fill(CallResults::default()),
        }
    }
}

impl MaterialHost<'_> {
    /// Samples a texture with the kernels that a standard material uses.
    fn sample(&mut self, texture: &Texture, lod_mode: LodMode, arguments: CallArguments, results: &mut [CallResults]) {
        dispatch!(detected_level(), simd => self.sample_batch(simd, texture, lod_mode, arguments, results));
    }

    #[inline(always)]
    fn sample_batch<S: Simd>(
        &mut self,
        simd: S,
        texture: &Texture,
        lod_mode: LodMode,
        arguments: CallArguments,
        results: &mut [CallResults],
    ) {
        // Each step runs over the whole batch, so that the loads of one vector overlap with those of the next.
        let batch_taps = &mut self.taps[..results.len()];
        for (vector, taps) in batch_taps.iter_mut().enumerate() {
            texture.select_mip(footprint(texture, lod_mode, arguments, vector), taps);
            texture.compute_addresses(simd, &arguments.array(0, vector), taps);
        }
        for taps in batch_taps.iter_mut() {
            texture.fetch(simd, taps);
        }
        for (vector, (taps, channels)) in batch_taps.iter().zip(results).enumerate() {
            let (color, alpha) = texture.filter(simd, &arguments.array(0, vector), taps, true);
            let [red, green, blue] = color.store();
            *channels = [red, green, blue, Lanes(alpha.to_array())];
        }
    }
}

/// Answers a query of an image's size at the mip level in the first argument. `size` is as in
/// [`BoundImage::Dimensions`].
pub fn texture_dimensions(
    size: UVec4,
    dimension: ImageViewDimension,
    arguments: CallArguments,
    results: &mut [CallResults],
) {
    // An array's layers and the count of levels stay the same at every level.
    let shrinking_axes = if dimension == ImageViewDimension::D3 { 3 } else { 2 };
    for (vector, sides) in results.iter_mut().enumerate() {
        for (axis, side) in sides.iter_mut().enumerate() {
            let side_at =
                |level: u32| if axis < shrinking_axes { (size[axis] >> level.min(31)).max(1) } else { size[axis] };
            side.0 = arguments.get(0, vector).0.map(|level| f32::from_bits(side_at(level.to_bits())));
        }
    }
}

/// One lane of the three arguments from `first` on.
fn vec3_argument(arguments: CallArguments, first: usize, vector: usize, lane: usize) -> Vec3 {
    Vec3::from([0, 1, 2].map(|axis| arguments.get(first + axis, vector).0[lane]))
}

/// How a lane's coordinates change to the right and downwards, in the texels of an image of `size`. A bias or an
/// explicit level is turned into the derivatives that have the same effect.
fn uv_derivatives(lod_mode: LodMode, arguments: CallArguments, vector: usize, lane: usize, size: Vec3) -> [Vec3; 2] {
    let lod = arguments.get(LOD_ARGUMENT, vector).0[lane];
    // One level up is twice the derivatives. Most reads have no bias, and skip the power.
    let scale = if lod == 0.0 { 1.0 } else { lod.exp2() };
    match lod_mode {
        LodMode::Bias => {
            let coordinates = |lane| vec3_argument(arguments, 0, vector, lane);
            // Clearing the low bit of the column and of the row gives the quad's top left lane.
            let first_in_quad = lane & !(LANE_RIGHT | LANE_DOWN);
            let change = |step: usize| coordinates(first_in_quad | step) - coordinates(first_in_quad);
            [LANE_RIGHT, LANE_DOWN].map(|step| change(step) * size * scale)
        }
        LodMode::Level => [Vec3::X * scale, Vec3::Y * scale],
        LodMode::Gradients => {
            [LOD_ARGUMENT, LOD_ARGUMENT + 3].map(|first| vec3_argument(arguments, first, vector, lane) * size)
        }
    }
}

/// The smallest derivatives among a block's active quads. Larger ones may be across an edge between triangles.
fn block_uv_derivatives(lod_mode: LodMode, arguments: CallArguments, vector: usize, size: Vec3) -> [Vec3; 2] {
    let active = arguments.active_lanes[vector];
    let first_active_lane = |first: usize| set_bits(active & (FIRST_QUAD_MASK << first)).next();
    let lanes = QUAD_FIRST_LANES.into_iter().filter_map(first_active_lane);
    let derivatives = lanes.map(|lane| uv_derivatives(lod_mode, arguments, vector, lane, size));
    // The bits of a float that is not negative sort as the float does.
    let magnitude = |[across, down]: &[Vec3; 2]| (across.length_squared() + down.length_squared()).to_bits();
    derivatives.min_by_key(magnitude).unwrap_or_default()
}

/// Takes derivatives in texels.
fn mip_level_from_derivatives([across, down]: [Vec3; 2]) -> f32 {
    // Half the logarithm of the square is the logarithm of the longer derivative's length.
    across.length_squared().max(down.length_squared()).log2() * 0.5
}

/// A block's derivatives in texture coordinates, from which a texture picks its mip level.
#[inline(always)]
fn footprint(texture: &Texture, lod_mode: LodMode, arguments: CallArguments, vector: usize) -> UvDerivatives {
    if texture.is_lod_independent() {
        return UvDerivatives::ZERO;
    }
    let size = texture.size().as_vec2();
    let [across, down] = block_uv_derivatives(lod_mode, arguments, vector, size.extend(0.0));
    Vec4::from((across.truncate() / size, down.truncate() / size))
}

/// Samples a texture array, once for each layer that a vector's lanes ask for.
fn sample_layers(layers: &[Arc<Texture>], lod_mode: LodMode, arguments: CallArguments, results: &mut [CallResults]) {
    dispatch!(detected_level(), simd => {
        for (vector, channels) in results.iter_mut().enumerate() {
            let layer_indices = arguments.get(LAYER_ARGUMENT, vector);
            let uv = arguments.array(0, vector);
            let mut remaining = arguments.active_lanes[vector];
            while let Some(lane) = set_bits(remaining).next() {
                let layer = layer_indices.0[lane];
                let texture = &layers[(layer as usize).min(layers.len() - 1)];
                // The first lane that is left picks a layer, and all the lanes that ask for that layer are done with
                // it.
                let is_in_layer = layer_indices.load(simd).simd_eq(layer);

                let (color, alpha) = texture.sample(simd, &uv, footprint(texture, lod_mode, arguments, vector), true);
                for (channel, value) in channels.iter_mut().zip([color.x, color.y, color.z, alpha]) {
                    channel.0 = is_in_layer.select(value, channel.load(simd)).to_array();
                }
                // The lane is cleared by itself too, since an index that is not a number equals nothing.
                remaining &= !(movemask(is_in_layer) | 1 << lane);
            }
        }
    });
}

/// Samples a cubemap. Unless the shader gives levels, a block has one.
fn sample_cube(cubemap: &Cubemap, lod_mode: LodMode, arguments: CallArguments, results: &mut [CallResults]) {
    for (vector, channels) in results.iter_mut().enumerate() {
        let level = if lod_mode == LodMode::Level || cubemap.mip_count == 1 {
            *arguments.get(LOD_ARGUMENT, vector)
        } else {
            // A direction lands on its face once it is divided by its largest component.
            let first_lane = arguments.active_lanes[vector].trailing_zeros() as usize % LANES;
            let direction = vec3_argument(arguments, 0, vector, first_lane);
            let texels_per_unit = Vec3::splat(cubemap.size as f32 * 0.5 / direction.abs().max_element());
            let derivatives = block_uv_derivatives(lod_mode, arguments, vector, texels_per_unit);
            Lanes::splat(mip_level_from_derivatives(derivatives))
        };
        *channels = cubemap.sample(&arguments.array(0, vector), &level);
    }
}

/// Loads, gathers or samples an image that is kept exactly as the game gave it, for one lane.
fn read_raw_image(
    image: &RawImage,
    sampler: &Sampler,
    dimension: ImageViewDimension,
    op: ImageOp,
    arguments: CallArguments,
    vector: usize,
    lane: usize,
) -> Vec4 {
    let coordinates = vec3_argument(arguments, 0, vector, lane);
    let ImageOp::Sample { lod_mode, offset, gather_component, .. } = op else {
        // A load's coordinates and level are integers.
        let texel = UVec3::from(coordinates.to_array().map(f32::to_bits)).as_ivec3();
        let level = arguments.get(LOD_ARGUMENT, vector).0[lane].to_bits();
        return image.texel(texel, level as usize);
    };

    let is_3d = dimension == ImageViewDimension::D3;
    let location = SampleCoordinates { coordinates, offset: IVec3::from(offset.map(i32::from)), is_3d };
    if let Some(component) = gather_component {
        return image.gather(location, component.into(), sampler);
    }
    // With one level and one filter, the derivatives change nothing.
    if image.mips.len() == 1 && sampler.linear_min_filter == sampler.linear_mag_filter {
        return image.sample(location, 0.0, sampler);
    }

    // An array's layer has no part in picking the level.
    let size = image.size.with_z(image.size.z * u32::from(is_3d)).as_vec3();
    let derivatives = match lod_mode {
        LodMode::Bias => block_uv_derivatives(lod_mode, arguments, vector, size),
        _ => uv_derivatives(lod_mode, arguments, vector, lane, size),
    };
    image.sample(location, mip_level_from_derivatives(derivatives), sampler)
}
