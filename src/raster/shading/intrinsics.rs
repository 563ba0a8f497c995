//! Answers a fragment shader's calls into Bevy's library with our own kernels: lighting, shadows, tonemapping,
//! lightmaps, and reads of the view's images. [`HostCall`] lists what each call takes.

use glam::{UVec2, Vec2, Vec3};

use super::{
    brdf::{Brdf, BrdfInput},
    context::ShadingContext,
    layered::{ClearcoatInput, LayeredSurface, TransmissionInput},
    lighting, lightmaps,
};
use crate::{
    bevy_compat::shading::mesh_flags,
    raster::{
        setup::{MaterialHost, ShadingPatch, Vec3Lanes, texture_dimensions},
        shadows::ReceiverPoints,
    },
    shader::{
        CallArguments, CallResults, HostCall, ImageOp, LightKind, LightingFeatures, ShaderBufferId, ShaderHost,
        ShaderImage,
    },
    simd::*,
};

/// A shader may ask about any point. This is the limit that meshes have in `geometry`.
const MAX_COORDINATE: f32 = 1e9;

// Where each argument begins. A lighting call and a shadow call both start with these two.
const ARG_POSITION: usize = 0;
const ARG_GEOMETRIC_NORMAL: usize = 3;

// A shadow call has one more.
const ARG_LIGHT_INDEX: usize = 6;

// A lighting call goes on with these.
const ARG_MESH_FLAGS: usize = 6;
const ARG_NORMAL: usize = 7;
const ARG_VIEW: usize = 10;
const ARG_BASE_COLOR: usize = 13;
const ARG_METALLIC: usize = 16;
const ARG_ROUGHNESS: usize = 17;
const ARG_REFLECTANCE: usize = 18;
const ARG_OCCLUSION: usize = 21;

// Then come a clear coat's arguments, transmission's and a lightmap's, each only if the call has that feature.
const ARG_FEATURES: usize = 24;
const CLEARCOAT_ARG_COUNT: usize = 5;
const TRANSMISSION_ARG_COUNT: usize = 7;

/// Answers the calls of one batch of fragments.
pub struct IntrinsicsHost<'a> {
    pub context: &'a ShadingContext<'a>,
    pub material: MaterialHost<'a>,
    /// A patch for each vector.
    pub patches: &'a [ShadingPatch],
}

impl ShaderHost for IntrinsicsHost<'_> {
    fn buffer(&self, buffer: &ShaderBufferId) -> &[u32] {
        self.material.buffer(buffer)
    }

    fn call(&mut self, call: HostCall, arguments: CallArguments, results: &mut [CallResults]) {
        let scene = self.context.scene;
        match call {
            HostCall::Image { image: ShaderImage::Material(_), .. } => self.material.call(call, arguments, results),
            // Each of the view's images is the size of the screen, with one layer and one level.
            HostCall::Image { dimension, op: ImageOp::Size, .. } => {
                texture_dimensions(scene.camera.size.extend(1).extend(1), dimension, arguments, results);
            }
            HostCall::PbrLighting(features) if features == LightingFeatures::default() && scene.probes.is_empty() => {
                dispatch!(detected_level(), simd => self.light_one_layer(simd, arguments, results));
            }
            _ => self.call_for_each_vector(call, arguments, results),
        }
    }
}

/// The points that a lighting call or a shadow call asks about.
#[derive(Default)]
struct QueryPoints {
    /// In scene space.
    position: Vec3Lanes,
    geometric_normal: Vec3Lanes,
}

impl QueryPoints {
    #[inline(always)]
    fn receivers(&self, block: usize, lanes: u32) -> ReceiverPoints<'_> {
        ReceiverPoints { block, lanes, position: &self.position, normal: &self.geometric_normal }
    }
}

/// The three arguments from `first` on, less `origin`. A shader may pass anything, so a coordinate that is huge or is
/// not a number becomes zero.
#[inline(always)]
fn sanitized_argument<S: Simd>(
    simd: S,
    arguments: CallArguments,
    first: usize,
    vector: usize,
    origin: Vec3,
) -> Vec3Lanes {
    let mut sanitized = Vec3Lanes::default();
    for (axis, lanes) in sanitized.iter_mut().enumerate() {
        let value = arguments.get(first + axis, vector).load(simd) - origin[axis];
        lanes.0 = value.abs().simd_lt(MAX_COORDINATE).select(value, splat(simd, 0.0)).to_array();
    }
    sanitized
}

impl IntrinsicsHost<'_> {
    /// Answers the calls that have no kernel for a whole batch.
    #[inline]
    fn call_for_each_vector(&self, call: HostCall, arguments: CallArguments, results: &mut [CallResults]) {
        let resources = &self.context.resources;
        for (vector, (patch, [red, green, blue, alpha])) in self.patches.iter().zip(results).enumerate() {
            let material = self.context.material(patch);
            [*red, *green, *blue] = match call {
                HostCall::PbrLighting(features) => {
                    dispatch!(detected_level(), simd => self.light_layered(simd, features, arguments, vector))
                }
                HostCall::Shadow(kind) => [self.fetch_shadow(kind, arguments, vector); 3],
                HostCall::Tonemap => (resources.tonemap)(&arguments.array(0, vector)),
                HostCall::Lightmap => match &material.lightmap {
                    Some(lightmap) => lightmaps::sample(lightmap, &arguments.array(0, vector)),
                    None => Vec3Lanes::default(),
                },
                HostCall::Image { image: ShaderImage::DepthPrepass, op, .. } => {
                    [self.prepass_depth(&self.screen_uv(op, arguments, vector)); 3]
                }
                // The view's only other image is the one that transmission reads.
                HostCall::Image { op, .. } => {
                    let Some(transmission) = material.transmission else { continue };
                    let Some(backdrop) = resources.transmission_texture(transmission.pass) else { continue };
                    let [r, g, b, a] = backdrop.sample_base_level(&self.screen_uv(op, arguments, vector));
                    *alpha = a;
                    [r, g, b]
                }
            };
        }
    }

    /// Where a read of one of the view's images is on screen, from 0 to 1.
    fn screen_uv(&self, op: ImageOp, arguments: CallArguments, vector: usize) -> [Lanes<f32>; 2] {
        let size = self.context.scene.camera.size.as_vec2();
        [0, 1].map(|axis| {
            let coordinates = arguments.get(axis, vector);
            match op {
                // A load's coordinates are whole pixels.
                ImageOp::Load => Lanes(coordinates.0.map(|pixel| (pixel.to_bits() as i32 as f32 + 0.5) / size[axis])),
                _ => *coordinates,
            }
        })
    }

    /// The opaque depth at the nearest pixel, or the far plane's if there was no prepass.
    fn prepass_depth(&self, [u, v]: &[Lanes<f32>; 2]) -> Lanes<f32> {
        let size = self.context.scene.camera.size;
        let depths = self.context.resources.prepass_depths;
        Lanes(std::array::from_fn(|lane| {
            // The cast turns what is negative or is not a number into 0, so every lane lands on screen.
            let UVec2 { x, y } = (Vec2::new(u.0[lane], v.0[lane]) * size.as_vec2()).as_uvec2().min(size - 1);
            depths.get((y * size.x + x) as usize).map_or(0.0, |&bytes| f32::from_le_bytes(bytes))
        }))
    }

    #[inline(always)]
    fn query_points<S: Simd>(&self, simd: S, arguments: CallArguments, vector: usize) -> QueryPoints {
        // A shader's positions are in the world, and ours are relative to the camera.
        let eye = self.context.scene.camera.origin.into();
        QueryPoints {
            position: sanitized_argument(simd, arguments, ARG_POSITION, vector, eye),
            geometric_normal: sanitized_argument(simd, arguments, ARG_GEOMETRIC_NORMAL, vector, Vec3::ZERO),
        }
    }

    /// The share of a light that reaches each lane: 1 is lit, and 0 is shadowed. It stands for
    /// `fetch_directional_shadow`, `fetch_point_shadow` and `fetch_spot_shadow` in `bevy_pbr/src/render/shadows.wgsl`.
    fn fetch_shadow(&self, kind: LightKind, arguments: CallArguments, vector: usize) -> Lanes<f32> {
        let patch = &self.patches[vector];
        let points = dispatch!(detected_level(), simd => self.query_points(simd, arguments, vector));
        let shader_indices = arguments.get(ARG_LIGHT_INDEX, vector).0.map(f32::to_bits);

        let mut factors = Lanes::splat(1.0);
        let Some(view_buffers) = self.material.custom.resources.view_buffers.get() else { return factors };
        // A shader numbers the lights by their places in its buffers, which are not their places in the scene.
        let scene_indices = match kind {
            LightKind::Directional => &view_buffers.directional_lights,
            LightKind::Local => &view_buffers.local_lights,
        };

        // Each lane may name a different light. Those that name the same one are looked up together.
        let mut remaining = patch.lanes;
        while let Some(first) = set_bits(remaining).next() {
            let mut lanes = 0;
            for lane in set_bits(remaining) {
                lanes |= u32::from(shader_indices[lane] == shader_indices[first]) << lane;
            }
            remaining &= !lanes;

            // A light that does not exist, does not reach the layer, or has no shadows leaves the points lit.
            let Some(light) = scene_indices.get(shader_indices[first] as usize) else { continue };
            let Some(slot) = self.context.lights.iter().position(|index| index == light) else { continue };
            if self.context.scene.lights[*light as usize].shadow.is_none() {
                continue;
            }
            let receivers = points.receivers(patch.block, lanes);
            let found = dispatch!(detected_level(), simd => {
                self.context.shadows.shadow_factor(simd, slot, &receivers).to_array()
            });
            for lane in set_bits(lanes) {
                factors.0[lane] = found[lane];
            }
        }
        factors
    }

    /// Lights a batch of surfaces that have one layer. Most shaders ask for no more, and it is much quicker than
    /// [`Self::light_layered`].
    #[inline(always)]
    fn light_one_layer<S: Simd>(&self, simd: S, arguments: CallArguments, results: &mut [CallResults]) {
        let mut points = QueryPoints::default();
        for (vector, (patch, [red, green, blue, _])) in self.patches.iter().zip(results).enumerate() {
            // With only directional lights and no shadows, the points are never used.
            if self.context.needs_positions {
                points = self.query_points(simd, arguments, vector);
            }
            let input = BrdfInput {
                base_color: load_vec3(simd, arguments, ARG_BASE_COLOR, vector),
                metallic: arguments.get(ARG_METALLIC, vector).load(simd),
                perceptual_roughness: arguments.get(ARG_ROUGHNESS, vector).load(simd),
                reflectance: load_vec3(simd, arguments, ARG_REFLECTANCE, vector),
            };
            let normal = load_vec3(simd, arguments, ARG_NORMAL, vector);
            let view = load_vec3(simd, arguments, ARG_VIEW, vector);
            let brdf = Brdf::new(simd, normal, view, input);

            let receivers = points.receivers(patch.block, patch.lanes);
            let receives_shadows = self.mesh_flags(arguments, vector) & mesh_flags::SHADOW_RECEIVER != 0;
            let occlusion = load_vec3(simd, arguments, ARG_OCCLUSION, vector);
            let color = lighting::reflected_light(simd, self.context, &brdf, receivers, receives_shadows, occlusion);
            [*red, *green, *blue] = color.store();
        }
    }

    /// The mesh flags of a patch's first pixel, which stand for all of it.
    #[inline(always)]
    fn mesh_flags(&self, arguments: CallArguments, vector: usize) -> u32 {
        let first_lane = self.patches[vector].lanes.trailing_zeros() as usize % LANES;
        arguments.get(ARG_MESH_FLAGS, vector).0[first_lane].to_bits()
    }

    /// Lights one vector with the whole light model.
    #[inline(always)]
    fn light_layered<S: Simd>(
        &self,
        simd: S,
        features: LightingFeatures,
        arguments: CallArguments,
        vector: usize,
    ) -> Vec3Lanes {
        let patch = &self.patches[vector];
        let points = self.query_points(simd, arguments, vector);
        let flags = self.mesh_flags(arguments, vector);

        // A feature that the call lacks takes up no arguments, so the later ones move up.
        let clearcoat_args = ARG_FEATURES;
        let transmission_args = clearcoat_args + CLEARCOAT_ARG_COUNT * usize::from(features.has_clearcoat);
        let lightmap_args = transmission_args + TRANSMISSION_ARG_COUNT * usize::from(features.has_transmission);

        let clearcoat_normal = features.has_clearcoat.then(|| arguments.array(clearcoat_args + 2, vector));
        let clearcoat = clearcoat_normal.as_ref().map(|normal| ClearcoatInput {
            strength: *arguments.get(clearcoat_args, vector),
            perceptual_roughness: *arguments.get(clearcoat_args + 1, vector),
            normal,
        });
        let transmission = features.has_transmission.then(|| TransmissionInput {
            diffuse: *arguments.get(transmission_args, vector),
            specular: *arguments.get(transmission_args + 1, vector),
            thickness: *arguments.get(transmission_args + 2, vector),
            ior: *arguments.get(transmission_args + 3, vector),
            absorption: arguments.array(transmission_args + 4, vector),
            receives_shadows: flags & mesh_flags::TRANSMITTED_SHADOW_RECEIVER != 0,
            pass: self.context.material(patch).transmission.map_or(0, |transmission| transmission.pass),
        });
        // The scene's lights have the exposure in them already, and the shader's lightmap does not.
        let expose = |channel: Lanes<f32>| Lanes(channel.0.map(|light| light * self.context.scene.exposure));
        let lightmap_light = features.has_lightmap.then(|| arguments.array(lightmap_args, vector).map(expose));

        let surface = LayeredSurface {
            receivers: points.receivers(patch.block, patch.lanes),
            receives_shadows: flags & mesh_flags::SHADOW_RECEIVER != 0,
            normal: &arguments.array(ARG_NORMAL, vector),
            view: &arguments.array(ARG_VIEW, vector),
            base_color: &arguments.array(ARG_BASE_COLOR, vector),
            metallic: *arguments.get(ARG_METALLIC, vector),
            perceptual_roughness: *arguments.get(ARG_ROUGHNESS, vector),
            reflectance: arguments.array(ARG_REFLECTANCE, vector),
            occlusion: arguments.array(ARG_OCCLUSION, vector),
            clearcoat,
            transmission,
            lightmap_light,
        };
        surface.reflected_light(self.context)
    }
}

/// The three arguments from `first` on.
#[inline(always)]
fn load_vec3<S: Simd>(simd: S, arguments: CallArguments, first: usize, vector: usize) -> Vec3x16<S> {
    Vec3x16::load(simd, &arguments.array(first, vector))
}
