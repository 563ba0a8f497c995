//! Answers a fragment shader's calls into Bevy's library with our own kernels.

use glam::{UVec2, Vec3};

use super::{
    brdf::{Brdf, BrdfInput},
    context::ShadingContext,
    layered::{ClearcoatInput, LayeredSurface, TransmissionInput},
    lighting, lightmaps,
};
use crate::{
    raster::{
        setup::{MaterialHost, ShadingPatch, texture_dimensions},
        shadows::ReceiverPoints,
    },
    shader::{
        CallArguments, CallResults, HostCall, ImageOp, LightKind, LightingFeatures, ShaderBufferId, ShaderHost,
        ShaderImage,
    },
    simd::*,
};

/// Of a mesh's flags.
const SHADOW_RECEIVER_BIT: u32 = 1 << 29;
const TRANSMITTED_SHADOW_RECEIVER_BIT: u32 = 1 << 30;
/// A shader may ask about any place, or about none.
const MAX_COORDINATE: f32 = 1e9;

/// Where each of a lighting call's arguments begins, after the position and the surface's own normal.
const ARG_MESH_FLAGS: usize = 6;
const ARG_NORMAL: usize = 7;
const ARG_VIEW: usize = 10;
const ARG_BASE_COLOR: usize = 13;
const ARG_METALLIC: usize = 16;
const ARG_ROUGHNESS: usize = 17;
const ARG_REFLECTANCE: usize = 18;
const ARG_OCCLUSION: usize = 21;
const ARG_LAYERS: usize = 24;

type Vec3Lanes = [Lanes<f32>; 3];

pub struct IntrinsicsHost<'a> {
    pub context: &'a ShadingContext<'a>,
    pub material: MaterialHost<'a>,
    /// One for each vector.
    pub patches: &'a [ShadingPatch],
}

impl ShaderHost for IntrinsicsHost<'_> {
    fn buffer(&self, buffer: &ShaderBufferId) -> &[u32] {
        self.material.buffer(buffer)
    }

    fn call(&mut self, call: HostCall, arguments: CallArguments, results: &mut [CallResults]) {
        let (context, size) = (self.context, self.context.scene.camera.size);
        match call {
            HostCall::Image { image: ShaderImage::Material(_), .. } => {
                return self.material.call(call, arguments, results);
            }
            HostCall::Image { dimension: shape, op: ImageOp::Size, .. } => {
                return texture_dimensions(size.extend(1).extend(1), shape, arguments, results);
            }
            HostCall::PbrLighting(layers)
                if layers == LightingFeatures::default() && context.scene.probes.is_empty() =>
            {
                return dispatch!(detected_level(), simd => self.light_one_layer(simd, arguments, results));
            }
            _ => {}
        }
        for (vector, (patch, [red, green, blue, alpha])) in self.patches.iter().zip(results).enumerate() {
            let material = context.material(patch);
            [*red, *green, *blue] = match call {
                HostCall::PbrLighting(layers) => {
                    dispatch!(detected_level(), simd => self.light_layered(simd, layers, arguments, vector))
                }
                HostCall::Shadow(kind) => [self.fetch_shadow(kind, arguments, vector); 3],
                HostCall::Tonemap => (context.resources.tonemap)(&arguments.array(0, vector)),
                HostCall::Lightmap => material
                    .lightmap
                    .as_ref()
                    .map_or_else(Vec3Lanes::default, |map| lightmaps::sample(map, &arguments.array(0, vector))),
                HostCall::Image { image: ShaderImage::DepthPrepass, op: read, .. } => {
                    [self.prepass_depth(&self.screen_uv(read, arguments, vector)); 3]
                }
                HostCall::Image { op: read, .. } => {
                    let pass = material.transmission.and_then(|through| usize::from(through.pass).checked_sub(1));
                    let Some(backdrop) = pass.and_then(|pass| context.resources.transmission_textures.get(pass)) else {
                        continue;
                    };
                    let [red, green, blue, own] = backdrop.sample_base_level(&self.screen_uv(read, arguments, vector));
                    *alpha = own;
                    [red, green, blue]
                }
            };
        }
    }
}

/// Moved by `-origin`, and made finite.
#[inline(always)]
fn sanitized_argument<S: Simd>(
    simd: S,
    arguments: CallArguments,
    first: usize,
    vector: usize,
    origin: Vec3,
) -> Vec3Lanes {
    let mut triple = Vec3Lanes::default();
    for (axis, lanes) in triple.iter_mut().enumerate() {
        let value = arguments.get(first + axis, vector).load(simd) - origin[axis];
        lanes.0 = value.abs().simd_lt(MAX_COORDINATE).select(value, splat(simd, 0.0)).to_array();
    }
    triple
}

impl IntrinsicsHost<'_> {
    /// From 0 to 1.
    fn screen_uv(&self, read: ImageOp, arguments: CallArguments, vector: usize) -> [Lanes<f32>; 2] {
        let size = self.context.scene.camera.size.as_vec2();
        [0, 1].map(|axis| match (read, arguments.get(axis, vector)) {
            (ImageOp::Load, pixels) => Lanes(pixels.0.map(|pixel| (pixel.to_bits() as i32 as f32 + 0.5) / size[axis])),
            (_, shares) => *shares,
        })
    }

    fn prepass_depth(&self, [u, v]: &[Lanes<f32>; 2]) -> Lanes<f32> {
        let (size, depths) = (self.context.scene.camera.size, self.context.resources.prepass_depths);
        Lanes(std::array::from_fn(|lane| {
            let UVec2 { x, y } = (glam::vec2(u.0[lane], v.0[lane]) * size.as_vec2()).as_uvec2().min(size - 1);
            depths.get((y * size.x + x) as usize).map_or(0.0, |&bytes| f32::from_le_bytes(bytes))
        }))
    }

    /// The first six arguments.
    #[inline(always)]
    fn position_and_normal<S: Simd>(&self, simd: S, arguments: CallArguments, vector: usize) -> [Vec3Lanes; 2] {
        let origin = self.context.scene.camera.origin.into();
        [
            sanitized_argument(simd, arguments, 0, vector, origin),
            sanitized_argument(simd, arguments, 3, vector, Vec3::ZERO),
        ]
    }

    fn fetch_shadow(&self, kind: LightKind, arguments: CallArguments, vector: usize) -> Lanes<f32> {
        let ([position, normal], patch) = (
            &dispatch!(detected_level(), simd => self.position_and_normal(simd, arguments, vector)),
            &self.patches[vector],
        );
        let (indices, mut shares, mut rest) =
            (arguments.get(6, vector).0.map(f32::to_bits), Lanes::splat(1.0), patch.lanes);
        let Some(uniforms) = self.material.custom.resources.view_buffers.get() else { return shares };
        while let Some(first) = set_bits(rest).next() {
            let lanes =
                set_bits(rest).filter(|&lane| indices[lane] == indices[first]).fold(0, |all, lane| all | 1 << lane);
            rest &= !lanes;
            let light =
                if kind == LightKind::Directional { &uniforms.directional_lights } else { &uniforms.local_lights }
                    .get(indices[first] as usize);
            let Some(slot) = self.context.lights.iter().position(|own| Some(own) == light) else { continue };
            let receivers = ReceiverPoints { block: patch.block, lanes, position, normal };
            let own = dispatch!(detected_level(), simd => self.context.shadows.shadow_factor(simd, slot, &receivers).to_array());
            set_bits(lanes).for_each(|lane| shares.0[lane] = own[lane]);
        }
        shares
    }

    /// Most shaders ask for no more, and it is much quicker than [`Self::light`].
    #[inline(always)]
    fn light_one_layer<S: Simd>(&self, simd: S, arguments: CallArguments, results: &mut [CallResults]) {
        let mut place = [Vec3Lanes::default(); 2];
        for (vector, (patch, [red, green, blue, _])) in self.patches.iter().zip(results).enumerate() {
            let (one, three) = (
                #[inline(always)]
                |index| arguments.get(index, vector).load(simd),
                #[inline(always)]
                |first| Vec3x16::load(simd, &arguments.array(first, vector)),
            );
            if self.context.needs_positions {
                place = self.position_and_normal(simd, arguments, vector);
            }
            let finish = BrdfInput {
                base_color: three(ARG_BASE_COLOR),
                metallic: one(ARG_METALLIC),
                perceptual_roughness: one(ARG_ROUGHNESS),
                reflectance: three(ARG_REFLECTANCE),
            };
            let point = Brdf::new(simd, three(ARG_NORMAL), three(ARG_VIEW), finish);
            let receivers =
                ReceiverPoints { block: patch.block, lanes: patch.lanes, position: &place[0], normal: &place[1] };
            let takes_shadows = self.mesh_flags(arguments, vector) & SHADOW_RECEIVER_BIT != 0;
            [*red, *green, *blue] =
                lighting::reflected_light(simd, self.context, &point, receivers, takes_shadows, three(ARG_OCCLUSION))
                    .store();
        }
    }

    #[inline(always)]
    fn mesh_flags(&self, arguments: CallArguments, vector: usize) -> u32 {
        arguments.get(ARG_MESH_FLAGS, vector).0[self.patches[vector].lanes.trailing_zeros() as usize % LANES].to_bits()
    }

    #[inline(always)]
    fn light_layered<S: Simd>(
        &self,
        simd: S,
        layers: LightingFeatures,
        arguments: CallArguments,
        vector: usize,
    ) -> Vec3Lanes {
        let ([position, own_normal], patch) =
            (&self.position_and_normal(simd, arguments, vector), &self.patches[vector]);
        let (one, three) = (
            #[inline(always)]
            |index| *arguments.get(index, vector),
            #[inline(always)]
            |first| arguments.array::<3>(first, vector),
        );
        let (flags, coat) = (self.mesh_flags(arguments, vector), ARG_LAYERS);
        let through = coat + 5 * usize::from(layers.has_clearcoat);
        let baked = through + 7 * usize::from(layers.has_transmission);
        let coat_normal = layers.has_clearcoat.then(|| three(coat + 2));
        let surface = LayeredSurface {
            receivers: ReceiverPoints { block: patch.block, lanes: patch.lanes, position, normal: own_normal },
            receives_shadows: flags & SHADOW_RECEIVER_BIT != 0,
            normal: &three(ARG_NORMAL),
            view: &three(ARG_VIEW),
            base_color: &three(ARG_BASE_COLOR),
            metallic: one(ARG_METALLIC),
            perceptual_roughness: one(ARG_ROUGHNESS),
            reflectance: three(ARG_REFLECTANCE),
            occlusion: three(ARG_OCCLUSION),
            clearcoat: coat_normal.as_ref().map(|normal| ClearcoatInput {
                strength: one(coat),
                perceptual_roughness: one(coat + 1),
                normal,
            }),
            transmission: layers.has_transmission.then(|| TransmissionInput {
                diffuse: one(through),
                specular: one(through + 1),
                thickness: one(through + 2),
                ior: one(through + 3),
                absorption: three(through + 4),
                receives_shadows: flags & TRANSMITTED_SHADOW_RECEIVER_BIT != 0,
                pass: self.context.material(patch).transmission.map_or(0, |through| through.pass),
            }),
            lightmap_light: (layers.has_lightmap)
                .then(|| three(baked).map(|light| Lanes(light.0.map(|light| light * self.context.scene.exposure)))),
        };
        surface.reflected_light(self.context)
    }
}
