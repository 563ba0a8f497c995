//! Lights the patches that are flat and rough. What share of a light those reflect hardly changes across four
//! pixels, so it is found once for each patch, 16 patches at a time. How much light arrives, with its shadow, is still
//! found for each pixel.

use glam::Vec3;

use super::{
    context::Context,
    model::{AMBIENT_DIFFUSE, Finish, Incidence, Point},
};
use crate::{
    raster::{
        scene::{LightShape, lanes::*},
        setup::{Patch, block_offset, lane_offset},
    },
    simd::*,
};

/// A highlight must be this many pixels wide, or a patch is lit pixel by pixel. That keeps the error to about one
/// step of 255.
const MIN_HIGHLIGHT_PIXELS: f32 = 40.0;

/// For each patch: light leaves it as `base colour * diffuse + specular`.
#[derive(Clone, Copy, Default)]
struct Reflection {
    diffuse: [Lanes<f32>; 3],
    specular: [Lanes<f32>; 3],
}

/// What the patches reflect of one light that differs from pixel to pixel.
struct Varying {
    slot: usize,
    /// A bit for each that faces it.
    facing: u32,
    /// A bit for each on which its highlight is too small.
    too_sharp: u32,
    reflection: Reflection,
}

/// The middle of each patch.
#[derive(Default)]
struct Middles {
    /// Each one's place in the batch.
    patches: [u8; LANES],
    count: usize,
    on_screen: [Lanes<f32>; 3],
    normal: [Lanes<f32>; 3],
    reflectance: [Lanes<f32>; 3],
    perceptual_roughness: Lanes<f32>,
}

/// One thread's memory for it.
#[derive(Default)]
pub struct FlatLighting {
    middles: Middles,
    /// Of the ambient light, and of the suns that have no shadows.
    even: Reflection,
    varying: Vec<Varying>,
}

impl FlatLighting {
    /// A patch that it cannot light is no longer flat afterwards.
    pub fn apply(&mut self, context: &Context, patches: &mut [Patch]) {
        dispatch!(level(), simd => self.light_patches(simd, context, patches));
    }

    #[inline(always)]
    fn light_patches<S: Simd>(&mut self, simd: S, context: &Context, patches: &mut [Patch]) {
        for patches in patches.chunks_mut(LANES) {
            self.middles.gather(context, patches);
            if self.middles.count == 0 {
                continue;
            }
            let too_sharp = self.reflect(simd, context);
            for lane in 0..self.middles.count.min(LANES) {
                let patch = &mut patches[usize::from(self.middles.patches[lane])];
                let is_lit = too_sharp >> lane & 1 == 0 && self.light_patch(simd, context, lane, patch);
                if !is_lit {
                    patch.spread_normal();
                    patch.flat_normal = None;
                }
            }
        }
    }

    /// Returns a bit for each patch whose highlights are too small, whatever the light.
    #[inline(always)]
    fn reflect<S: Simd>(&mut self, simd: S, context: &Context) -> u32 {
        let (camera, middles, one) = (&context.scene.camera, &self.middles, splat(simd, 1.0));
        let position = camera.unproject(simd, Vectors::load(simd, &middles.on_screen));
        let finish = Finish {
            base: Vectors::uniform(one),
            metallic: splat(simd, 0.0),
            perceptual_roughness: middles.perceptual_roughness.load(simd),
            reflectance: Vectors::load(simd, &middles.reflectance),
        };
        let point = Point::new(simd, Vectors::load(simd, &middles.normal), camera.towards_eye(simd, position), finish);
        let ambient = Vectors::splat(simd, context.scene.ambient);
        let (mut diffuse, mut specular) = (ambient * splat(simd, AMBIENT_DIFFUSE), ambient * point.ambient_specular());

        // How far the eye's direction, or a lamp's, turns from one pixel to the next.
        let (pixel, used) = (position.point_dot(camera.pixel_size()), (1 << middles.count) - 1);
        let eye_turn = pixel * camera.eye.w * inverse_sqrt(simd, position.dot(position).max(1e-30));
        self.varying.clear();
        for (slot, light) in context.lights() {
            let mut too_sharp = 0;
            let direction = match light.shape {
                LightShape::Directional { towards_light } => Vectors::splat(simd, towards_light),
                LightShape::Local { position: centre, range, radius, .. } => {
                    let (to_light, step) = (Vectors::splat(simd, centre) - position, pixel * point.n_v.quick_recip());
                    let distance = to_light.dot(to_light).sqrt().max(1e-6);
                    let is_in_range = distance.simd_lt(step.mul_add(4.0, range));
                    if bits(is_in_range) & used == 0 {
                        continue;
                    }
                    too_sharp =
                        if radius > 0.0 { u32::MAX } else { too_sharp_at(step * distance.quick_recip(), &point) };
                    to_light * (one / distance)
                }
            };
            let (raw_n_l, l_v) = (point.normal.dot(direction), direction.dot(point.view));
            let (n_l, is_sun) = (raw_n_l.max(1e-4), matches!(light.shape, LightShape::Directional { .. }));
            // A lamp's cosine is taken for each pixel.
            let scale = raw_n_l.simd_gt(0.0).select(if is_sun { one } else { one / n_l }, splat(simd, 0.0));
            let (color, (factor, fresnel)) =
                (Vectors::splat(simd, light.color) * scale, point.specular_factor(n_l, l_v, point.roughness));
            let own_diffuse = color * point.diffuse_factor(n_l, l_v);
            let own_specular = point.specular(color * (factor - factor * fresnel), color * (factor * fresnel));
            if is_sun && light.shadow.is_none() {
                (diffuse, specular) = (diffuse + own_diffuse, specular + own_specular);
            } else {
                let reflection = Reflection { diffuse: own_diffuse.store(), specular: own_specular.store() };
                self.varying.push(Varying { slot, facing: bits(raw_n_l.simd_gt(0.0)), too_sharp, reflection });
            }
        }
        self.even = Reflection { diffuse: diffuse.store(), specular: specular.store() };
        too_sharp_at(eye_turn, &point)
    }

    /// Returns false if a lamp that is too sharp lights the patch. One that is shadowed all over it does not count, so
    /// that culling such a lamp changes no pixel.
    #[inline(always)]
    fn light_patch<S: Simd>(&self, simd: S, context: &Context, lane: usize, patch: &mut Patch) -> bool {
        let (base, mut is_placed) = (Vectors::load(simd, &patch.color), false);
        let mut color = self.even.of(simd, lane, base);
        let may_light = |light: &&Varying| (light.facing | light.too_sharp) >> lane & 1 == 1;
        for Varying { slot, too_sharp, reflection, .. } in self.varying.iter().filter(may_light) {
            if !std::mem::replace(&mut is_placed, true) {
                patch.position = context.positions(simd, patch).store();
                patch.spread_normal();
            }
            let light = &context.scene.lights[context.lights[*slot] as usize];
            let (mut strength, mut reached) = (splat(simd, 1.0), patch.lanes);
            if matches!(light.shape, LightShape::Local { .. }) {
                let position = Vectors::load(simd, &patch.position);
                let Some(incidence) = Incidence::new(simd, &light.shape, position, reached) else { continue };
                strength = incidence.strength * incidence.direction.dot(Vectors::load(simd, &patch.normal)).max(0.0);
                reached &= bits(strength.simd_gt(0.0));
            }
            if reached != 0 {
                strength *= context.lit_share(simd, (*slot, light), patch, reached);
                if too_sharp >> lane & 1 == 1 && bits(strength.simd_gt(0.0)) & reached != 0 {
                    return false;
                }
                color = reflection.of(simd, lane, base).scale_add(strength, color);
            }
        }
        context.add_emission(simd, color, patch);
        true
    }
}

/// A bit for each point whose highlight is too small, if a direction turns this far from one pixel to the next.
#[inline(always)]
fn too_sharp_at<S: Simd>(turn: Floats<S>, point: &Point<S>) -> u32 {
    !bits((turn * MIN_HIGHLIGHT_PIXELS).simd_le(point.roughness))
}

impl Reflection {
    #[inline(always)]
    fn of<S: Simd>(&self, simd: S, lane: usize, base: Vectors<S>) -> Vectors<S> {
        let of_lane = |[x, y, z]: &[Lanes<f32>; 3]| Vec3::new(x.0[lane], y.0[lane], z.0[lane]);
        base * Vectors::splat(simd, of_lane(&self.diffuse)) + Vectors::splat(simd, of_lane(&self.specular))
    }
}

impl Middles {
    #[inline(always)]
    fn gather(&mut self, context: &Context, patches: &[Patch]) {
        /// Two pixels on either side of a block's centre.
        const MIDDLE: [usize; 2] = [5, 10];
        self.count = 0;
        for (index, patch) in (0..).zip(patches) {
            let Some(normal) = patch.flat_normal else { continue };
            let (lane, material) = (self.count % LANES, context.material(patch));
            let corner = (context.tile + block_offset(patch.block)).as_vec2();
            let depths = &context.layer.depths[patch.block].0;
            let on_screen = if MIDDLE.iter().all(|pixel| patch.lanes >> pixel & 1 == 1) {
                (corner + 2.0).extend((depths[MIDDLE[0]] + depths[MIDDLE[1]]) * 0.5)
            } else {
                let pixel = patch.lanes.trailing_zeros() as usize % LANES;
                (corner + lane_offset(pixel).as_vec2() + 0.5).extend(depths[pixel])
            };
            for axis in 0..3 {
                self.on_screen[axis].0[lane] = on_screen[axis];
                (self.normal[axis].0[lane], self.reflectance[axis].0[lane]) =
                    (normal[axis], material.reflectance[axis]);
            }
            (self.perceptual_roughness.0[lane], self.patches[lane]) = (material.perceptual_roughness, index);
            self.count += 1;
        }
    }
}
