//! Lights the patches that are planar and rough. The share of a light that those reflect hardly changes across four
//! pixels, so it is found once at each patch's centre, for 16 patches at a time. How much light arrives, with its
//! shadow, is still found for each pixel.
//!
//! In most of this file, therefore, a lane is a patch and not a pixel.

use glam::Vec3;

use super::{
    brdf::{Brdf, BrdfInput, IncidentLight},
    context::ShadingContext,
};
use crate::{
    bevy_compat::shading::AMBIENT_DIFFUSE,
    raster::{
        scene::{LightShape, simd_math::*},
        setup::{BLOCK_SIZE, ShadingPatch, Vec3Lanes, block_offset, lane_offset},
    },
    simd::*,
};

/// A highlight must be this many pixels wide, or it is *sharp*, and its patch is lit pixel by pixel. That keeps the
/// error to about one step of 255.
const MIN_HIGHLIGHT_PIXELS: f32 = 40.0;

/// For each patch: the light that leaves it is `base colour * diffuse + specular`.
#[derive(Clone, Copy, Default)]
struct PatchReflectance {
    diffuse: Vec3Lanes,
    specular: Vec3Lanes,
}

impl PatchReflectance {
    /// The light that leaves the pixels of the patch in `lane`, given their base colours.
    #[inline(always)]
    fn apply_to_base_color<S: Simd>(&self, simd: S, lane: usize, base_color: Vec3x16<S>) -> Vec3x16<S> {
        let of_lane = |[x, y, z]: &Vec3Lanes| Vec3::new(x.0[lane], y.0[lane], z.0[lane]);
        base_color * Vec3x16::splat(simd, of_lane(&self.diffuse)) + Vec3x16::splat(simd, of_lane(&self.specular))
    }
}

/// What the patches reflect of one light whose strength differs from pixel to pixel.
struct PerPixelLight {
    light_slot: usize,
    /// A bit for each patch that faces the light.
    facing_mask: u32,
    /// A bit for each patch on which the light's highlight is sharp.
    sharp_highlight_mask: u32,
    reflectance: PatchReflectance,
}

/// The centres of up to 16 planar patches, in the first `count` lanes.
#[derive(Default)]
struct PatchCenters {
    /// Each one's index among the patches that it was gathered from.
    patch_indices: [u8; LANES],
    count: usize,
    /// Pixels and depth.
    screen_position: Vec3Lanes,
    normal: Vec3Lanes,
    reflectance: Vec3Lanes,
    perceptual_roughness: Lanes<f32>,
}

impl PatchCenters {
    /// Replaces the centres with those of the planar ones among `patches`.
    #[inline(always)]
    fn gather(&mut self, context: &ShadingContext, patches: &[ShadingPatch]) {
        debug_assert!(patches.len() <= LANES, "each patch needs a lane");
        self.count = 0;
        for (index, patch) in (0..).zip(patches) {
            let Some(normal) = patch.plane_normal else { continue };
            let material = context.material(patch);
            let center = center_on_screen(context, patch);

            // The modulo only spares bounds checks.
            let lane = self.count % LANES;
            for axis in 0..3 {
                self.screen_position[axis].0[lane] = center[axis];
                self.normal[axis].0[lane] = normal[axis];
                self.reflectance[axis].0[lane] = material.reflectance[axis];
            }
            self.perceptual_roughness.0[lane] = material.perceptual_roughness;
            self.patch_indices[lane] = index;
            self.count += 1;
        }
    }
}

/// The centre of a patch's block, with its depth. A patch that does not hold that point gives its first pixel.
#[inline(always)]
fn center_on_screen(context: &ShadingContext, patch: &ShadingPatch) -> Vec3 {
    /// Two pixels on either side of a block's centre.
    const CENTER_LANES: [usize; 2] = [5, 10];

    let corner = (context.tile_origin + block_offset(patch.block)).as_vec2();
    let depths = &context.layer.depths[patch.block].0;
    if CENTER_LANES.iter().all(|pixel| patch.lanes >> pixel & 1 == 1) {
        // Depth is linear on screen across a plane, so the mean is the depth halfway between them.
        let depth = (depths[CENTER_LANES[0]] + depths[CENTER_LANES[1]]) * 0.5;
        (corner + BLOCK_SIZE as f32 * 0.5).extend(depth)
    } else {
        let pixel = patch.lanes.trailing_zeros() as usize % LANES;
        (corner + lane_offset(pixel).as_vec2() + 0.5).extend(depths[pixel])
    }
}

/// One thread's memory for lighting planar patches.
#[derive(Default)]
pub struct PlanarLighting {
    centers: PatchCenters,
    /// What the patches reflect of the ambient light, and of the directional lights that have no shadows.
    uniform_lighting: PatchReflectance,
    per_pixel_lights: Vec<PerPixelLight>,
}

impl PlanarLighting {
    /// Lights the planar patches. One that has a sharp highlight is made non-planar instead, for the next stage.
    pub fn apply(&mut self, context: &ShadingContext, patches: &mut [ShadingPatch]) {
        dispatch!(detected_level(), simd => self.light_patches(simd, context, patches));
    }

    #[inline(always)]
    fn light_patches<S: Simd>(&mut self, simd: S, context: &ShadingContext, patches: &mut [ShadingPatch]) {
        // A batch can have more patches than a vector has lanes.
        for patches in patches.chunks_mut(LANES) {
            self.centers.gather(context, patches);
            if self.centers.count == 0 {
                continue;
            }
            let always_sharp = self.evaluate_at_centers(simd, context);
            for lane in 0..self.centers.count.min(LANES) {
                let patch = &mut patches[usize::from(self.centers.patch_indices[lane])];
                let is_lit = always_sharp >> lane & 1 == 0 && self.light_patch(simd, context, lane, patch);
                if !is_lit {
                    patch.make_non_planar();
                }
            }
        }
    }

    /// Finds what the centres reflect of each light. Returns a bit for each patch whose highlights are sharp, whatever
    /// the light.
    #[inline(always)]
    fn evaluate_at_centers<S: Simd>(&mut self, simd: S, context: &ShadingContext) -> u32 {
        let camera = &context.scene.camera;
        let centers = &self.centers;
        let one = splat(simd, 1.0);

        // The surface is white here, since each pixel's base colour is multiplied in later.
        let position = camera.unproject(simd, Vec3x16::load(simd, &centers.screen_position));
        let input = BrdfInput {
            base_color: Vec3x16::from_scalar(one),
            metallic: splat(simd, 0.0),
            perceptual_roughness: centers.perceptual_roughness.load(simd),
            reflectance: Vec3x16::load(simd, &centers.reflectance),
        };
        let brdf = Brdf::new(simd, Vec3x16::load(simd, &centers.normal), camera.towards_eye(simd, position), input);

        let ambient = Vec3x16::splat(simd, context.scene.ambient);
        let mut uniform_diffuse = ambient * splat(simd, AMBIENT_DIFFUSE);
        let mut uniform_specular = ambient * brdf.ambient_specular();

        // Find how far the direction to the eye turns from one pixel to the next. An orthographic view does not turn.
        let pixel_size = position.dot_point(camera.pixel_size_plane());
        let eye_turn = pixel_size * camera.eye.w * inverse_sqrt(simd, position.dot(position).max(1e-30));

        let used_lanes = (1 << centers.count) - 1;
        self.per_pixel_lights.clear();
        for (slot, light) in context.lights() {
            // A directional light's direction never turns, so only the eye's can make its highlight sharp.
            let mut sharp_mask = 0;
            let direction = match light.shape {
                LightShape::Directional { towards_light } => Vec3x16::splat(simd, towards_light),
                LightShape::Local { position: light_position, range, radius, .. } => {
                    // A pixel covers more of a surface that is seen at a slant.
                    let pixel_on_surface = pixel_size * brdf.n_dot_v.fast_recip();
                    let to_light = Vec3x16::splat(simd, light_position) - position;
                    let distance = to_light.dot(to_light).sqrt().max(1e-6);

                    // The light may reach a corner of a patch and not its centre.
                    let is_in_range = distance.simd_lt(pixel_on_surface.mul_add(BLOCK_SIZE as f32, range));
                    if movemask(is_in_range) & used_lanes == 0 {
                        continue;
                    }
                    // Only the per-pixel path has a sphere light's highlight.
                    sharp_mask = if radius > 0.0 {
                        u32::MAX
                    } else {
                        sharp_highlight_mask(pixel_on_surface * distance.fast_recip(), &brdf)
                    };
                    to_light * (one / distance)
                }
            };

            let unclamped_n_dot_l = brdf.normal.dot(direction);
            let is_facing = unclamped_n_dot_l.simd_gt(0.0);
            // The floor makes it safe to divide by the cosine below.
            let n_dot_l = unclamped_n_dot_l.max(1e-4);
            let l_dot_v = direction.dot(brdf.view);

            // A local light's cosine is taken for each pixel, so the centre's is divided out.
            let is_directional = matches!(light.shape, LightShape::Directional { .. });
            let scale = is_facing.select(if is_directional { one } else { one / n_dot_l }, splat(simd, 0.0));
            let color = Vec3x16::splat(simd, light.color) * scale;
            let term = brdf.specular_term(n_dot_l, l_dot_v, brdf.roughness);
            let diffuse = color * brdf.diffuse_factor(n_dot_l, l_dot_v);
            let specular = brdf.specular_color(color * term.head_on(), color * term.grazing());

            // Such a light is as strong at every pixel, so it joins one sum and costs nothing for each pixel.
            if is_directional && light.shadow.is_none() {
                uniform_diffuse = uniform_diffuse + diffuse;
                uniform_specular = uniform_specular + specular;
            } else {
                self.per_pixel_lights.push(PerPixelLight {
                    light_slot: slot,
                    facing_mask: movemask(is_facing),
                    sharp_highlight_mask: sharp_mask,
                    reflectance: PatchReflectance { diffuse: diffuse.store(), specular: specular.store() },
                });
            }
        }
        self.uniform_lighting =
            PatchReflectance { diffuse: uniform_diffuse.store(), specular: uniform_specular.store() };
        sharp_highlight_mask(eye_turn, &brdf)
    }

    /// Lights the pixels of the patch whose centre is in `lane`.
    ///
    /// Returns false, and leaves its colour alone, if a local light with a sharp highlight reaches it. A light that is
    /// shadowed all over the patch does not count, so that culling such a light changes no pixel.
    #[inline(always)]
    fn light_patch<S: Simd>(&self, simd: S, context: &ShadingContext, lane: usize, patch: &mut ShadingPatch) -> bool {
        let base_color = Vec3x16::load(simd, &patch.color);
        let mut color = self.uniform_lighting.apply_to_base_color(simd, lane, base_color);
        let mut has_positions = false;
        for per_pixel in &self.per_pixel_lights {
            // A light that is near enough to be sharp may reach some pixels even if the centre faces away from it.
            if (per_pixel.facing_mask | per_pixel.sharp_highlight_mask) >> lane & 1 == 0 {
                continue;
            }
            // A patch that no such light reaches never needs its pixels' positions.
            if !has_positions {
                has_positions = true;
                patch.position = context.positions(simd, patch).store();
                patch.splat_plane_normal();
            }

            let light = &context.scene.lights[context.lights[per_pixel.light_slot] as usize];
            let mut strength = splat(simd, 1.0);
            let mut reached = patch.lanes;
            if matches!(light.shape, LightShape::Local { .. }) {
                let position = Vec3x16::load(simd, &patch.position);
                let Some(incident) = IncidentLight::new(simd, &light.shape, position, reached) else { continue };
                let n_dot_l = incident.direction.dot(Vec3x16::load(simd, &patch.normal)).max(0.0);
                strength = incident.attenuation * n_dot_l;
                reached &= movemask(strength.simd_gt(0.0));
            }
            if reached == 0 {
                continue;
            }

            strength *= context.shadow_factor(simd, per_pixel.light_slot, light, patch, reached);
            let is_sharp = per_pixel.sharp_highlight_mask >> lane & 1 == 1;
            if is_sharp && movemask(strength.simd_gt(0.0)) & reached != 0 {
                return false;
            }
            color = per_pixel.reflectance.apply_to_base_color(simd, lane, base_color).scale_add(strength, color);
        }
        context.add_emission(simd, color, patch);
        true
    }
}

/// A bit for each lane whose highlight is sharp, if a direction turns by this many radians from one pixel to the next.
#[inline(always)]
fn sharp_highlight_mask<S: Simd>(turn_per_pixel: Floats<S>, brdf: &Brdf<S>) -> u32 {
    // A highlight is about as many radians wide as the roughness. A value that is not a number counts as sharp.
    !movemask((turn_per_pixel * MIN_HIGHLIGHT_PIXELS).simd_le(brdf.roughness))
}
