//! Lights the patches that are flat and rough. What share of a light those reflect hardly changes across four
//! pixels, so it is found once for each patch, 16 patches at a time. How much light arrives, with its shadow, is still
//! found for each pixel.

use glam::Vec3;

use super::{
    brdf::{AMBIENT_DIFFUSE, Brdf, BrdfInput, IncidentLight},
    context::ShadingContext,
};
use crate::{
    raster::{
        scene::{LightShape, simd_math::*},
        setup::{ShadingPatch, block_offset, lane_offset},
    },
    simd::*,
};

/// A highlight must be this many pixels wide, or a patch is lit pixel by pixel. That keeps the error to about one
/// step of 255.
const MIN_HIGHLIGHT_PIXELS: f32 = 40.0;

/// For each patch: light leaves it as `base colour * diffuse + specular`.
#[derive(Clone, Copy, Default)]
struct PatchReflectance {
    diffuse: [Lanes<f32>; 3],
    specular: [Lanes<f32>; 3],
}

/// What the patches reflect of one light that differs from pixel to pixel.
struct PerPixelLight {
    light_slot: usize,
    /// A bit for each that faces it.
    facing_mask: u32,
    /// A bit for each on which its highlight is too small.
    sharp_highlight_mask: u32,
    reflectance: PatchReflectance,
}

/// The middle of each patch.
#[derive(Default)]
struct PatchCenters {
    /// Each one's place in the batch.
    patch_indices: [u8; LANES],
    count: usize,
    screen_position: [Lanes<f32>; 3],
    normal: [Lanes<f32>; 3],
    reflectance: [Lanes<f32>; 3],
    perceptual_roughness: Lanes<f32>,
}

/// One thread's memory for it.
#[derive(Default)]
pub struct PlanarLighting {
    centers: PatchCenters,
    /// Of the ambient light, and of the suns that have no shadows.
    uniform_lighting: PatchReflectance,
    per_pixel_lights: Vec<PerPixelLight>,
}

impl PlanarLighting {
    /// A patch that it cannot light is no longer flat afterwards.
    pub fn apply(&mut self, context: &ShadingContext, patches: &mut [ShadingPatch]) {
        dispatch!(detected_level(), simd => self.light_patches(simd, context, patches));
    }

    #[inline(always)]
    fn light_patches<S: Simd>(&mut self, simd: S, context: &ShadingContext, patches: &mut [ShadingPatch]) {
        for patches in patches.chunks_mut(LANES) {
            self.centers.gather(context, patches);
            if self.centers.count == 0 {
                continue;
            }
            let too_sharp = self.evaluate_at_centers(simd, context);
            for lane in 0..self.centers.count.min(LANES) {
                let patch = &mut patches[usize::from(self.centers.patch_indices[lane])];
                let is_lit = too_sharp >> lane & 1 == 0 && self.light_patch(simd, context, lane, patch);
                if !is_lit {
                    patch.splat_plane_normal();
                    patch.plane_normal = None;
                }
            }
        }
    }

    /// Returns a bit for each patch whose highlights are too small, whatever the light.
    #[inline(always)]
    fn evaluate_at_centers<S: Simd>(&mut self, simd: S, context: &ShadingContext) -> u32 {
        let (camera, middles, one) = (&context.scene.camera, &self.centers, splat(simd, 1.0));
        let position = camera.unproject(simd, Vec3x16::load(simd, &middles.screen_position));
        let finish = BrdfInput {
            base_color: Vec3x16::from_scalar(one),
            metallic: splat(simd, 0.0),
            perceptual_roughness: middles.perceptual_roughness.load(simd),
            reflectance: Vec3x16::load(simd, &middles.reflectance),
        };
        let point = Brdf::new(simd, Vec3x16::load(simd, &middles.normal), camera.towards_eye(simd, position), finish);
        let ambient = Vec3x16::splat(simd, context.scene.ambient);
        let (mut diffuse, mut specular) = (ambient * splat(simd, AMBIENT_DIFFUSE), ambient * point.ambient_specular());

        // How far the eye's direction, or a lamp's, turns from one pixel to the next.
        let (pixel, used) = (position.dot_point(camera.pixel_size_plane()), (1 << middles.count) - 1);
        let eye_turn = pixel * camera.eye.w * inverse_sqrt(simd, position.dot(position).max(1e-30));
        self.per_pixel_lights.clear();
        for (slot, light) in context.lights() {
            let mut too_sharp = 0;
            let direction = match light.shape {
                LightShape::Directional { towards_light } => Vec3x16::splat(simd, towards_light),
                LightShape::Local { position: centre, range, radius, .. } => {
                    let (to_light, step) =
                        (Vec3x16::splat(simd, centre) - position, pixel * point.n_dot_v.fast_recip());
                    let distance = to_light.dot(to_light).sqrt().max(1e-6);
                    let is_in_range = distance.simd_lt(step.mul_add(4.0, range));
                    if movemask(is_in_range) & used == 0 {
                        continue;
                    }
                    too_sharp = if radius > 0.0 {
                        u32::MAX
                    } else {
                        sharp_highlight_mask(step * distance.fast_recip(), &point)
                    };
                    to_light * (one / distance)
                }
            };
            let (raw_n_l, l_v) = (point.normal.dot(direction), direction.dot(point.view));
            let (n_l, is_sun) = (raw_n_l.max(1e-4), matches!(light.shape, LightShape::Directional { .. }));
            // A lamp's cosine is taken for each pixel.
            let scale = raw_n_l.simd_gt(0.0).select(if is_sun { one } else { one / n_l }, splat(simd, 0.0));
            let (color, (factor, fresnel)) =
                (Vec3x16::splat(simd, light.color) * scale, point.specular_factor(n_l, l_v, point.roughness));
            let own_diffuse = color * point.diffuse_factor(n_l, l_v);
            let own_specular = point.specular_color(color * (factor - factor * fresnel), color * (factor * fresnel));
            if is_sun && light.shadow.is_none() {
                (diffuse, specular) = (diffuse + own_diffuse, specular + own_specular);
            } else {
                let reflection = PatchReflectance { diffuse: own_diffuse.store(), specular: own_specular.store() };
                self.per_pixel_lights.push(PerPixelLight {
                    light_slot: slot,
                    facing_mask: movemask(raw_n_l.simd_gt(0.0)),
                    sharp_highlight_mask: too_sharp,
                    reflectance: reflection,
                });
            }
        }
        self.uniform_lighting = PatchReflectance { diffuse: diffuse.store(), specular: specular.store() };
        sharp_highlight_mask(eye_turn, &point)
    }

    /// Returns false if a lamp that is too sharp lights the patch. One that is shadowed all over it does not count, so
    /// that culling such a lamp changes no pixel.
    #[inline(always)]
    fn light_patch<S: Simd>(&self, simd: S, context: &ShadingContext, lane: usize, patch: &mut ShadingPatch) -> bool {
        let (base, mut is_placed) = (Vec3x16::load(simd, &patch.color), false);
        let mut color = self.uniform_lighting.apply_to_base_color(simd, lane, base);
        let may_light = |light: &&PerPixelLight| (light.facing_mask | light.sharp_highlight_mask) >> lane & 1 == 1;
        for PerPixelLight { light_slot: slot, sharp_highlight_mask: too_sharp, reflectance: reflection, .. } in
            self.per_pixel_lights.iter().filter(may_light)
        {
            if !std::mem::replace(&mut is_placed, true) {
                patch.position = context.positions(simd, patch).store();
                patch.splat_plane_normal();
            }
            let light = &context.scene.lights[context.lights[*slot] as usize];
            let (mut strength, mut reached) = (splat(simd, 1.0), patch.lanes);
            if matches!(light.shape, LightShape::Local { .. }) {
                let position = Vec3x16::load(simd, &patch.position);
                let Some(incidence) = IncidentLight::new(simd, &light.shape, position, reached) else { continue };
                strength = incidence.attenuation * incidence.direction.dot(Vec3x16::load(simd, &patch.normal)).max(0.0);
                reached &= movemask(strength.simd_gt(0.0));
            }
            if reached != 0 {
                strength *= context.shadow_factor(simd, (*slot, light), patch, reached);
                if too_sharp >> lane & 1 == 1 && movemask(strength.simd_gt(0.0)) & reached != 0 {
                    return false;
                }
                color = reflection.apply_to_base_color(simd, lane, base).scale_add(strength, color);
            }
        }
        context.add_emission(simd, color, patch);
        true
    }
}

/// A bit for each point whose highlight is too small, if a direction turns this far from one pixel to the next.
#[inline(always)]
fn sharp_highlight_mask<S: Simd>(turn: Floats<S>, point: &Brdf<S>) -> u32 {
    !movemask((turn * MIN_HIGHLIGHT_PIXELS).simd_le(point.roughness))
}

impl PatchReflectance {
    #[inline(always)]
    fn apply_to_base_color<S: Simd>(&self, simd: S, lane: usize, base: Vec3x16<S>) -> Vec3x16<S> {
        let of_lane = |[x, y, z]: &[Lanes<f32>; 3]| Vec3::new(x.0[lane], y.0[lane], z.0[lane]);
        base * Vec3x16::splat(simd, of_lane(&self.diffuse)) + Vec3x16::splat(simd, of_lane(&self.specular))
    }
}

impl PatchCenters {
    #[inline(always)]
    fn gather(&mut self, context: &ShadingContext, patches: &[ShadingPatch]) {
        /// Two pixels on either side of a block's centre.
        const CENTER_LANES: [usize; 2] = [5, 10];
        self.count = 0;
        for (index, patch) in (0..).zip(patches) {
            let Some(normal) = patch.plane_normal else { continue };
            let (lane, material) = (self.count % LANES, context.material(patch));
            let corner = (context.tile_origin + block_offset(patch.block)).as_vec2();
            let depths = &context.layer.depths[patch.block].0;
            let on_screen = if CENTER_LANES.iter().all(|pixel| patch.lanes >> pixel & 1 == 1) {
                (corner + 2.0).extend((depths[CENTER_LANES[0]] + depths[CENTER_LANES[1]]) * 0.5)
            } else {
                let pixel = patch.lanes.trailing_zeros() as usize % LANES;
                (corner + lane_offset(pixel).as_vec2() + 0.5).extend(depths[pixel])
            };
            for axis in 0..3 {
                self.screen_position[axis].0[lane] = on_screen[axis];
                (self.normal[axis].0[lane], self.reflectance[axis].0[lane]) =
                    (normal[axis], material.reflectance[axis]);
            }
            (self.perceptual_roughness.0[lane], self.patch_indices[lane]) = (material.perceptual_roughness, index);
            self.count += 1;
        }
    }
}
