//! The third stage: the light model that Bevy uses. Burley's diffuse term, and a GGX specular term
//! with Smith's height-correlated visibility and Schlick's Fresnel, as described in Guy and Agopian,
//! Physically Based Rendering in Filament; Karis's fit of the split-sum table for ambient light.

use std::f32::consts::FRAC_1_PI;

use glam::Vec3;

use super::Context;
use crate::{
    raster::{
        scene::{LightShape, Material, lanes::*},
        setup::{Patch, positions, unproject},
    },
    simd::*,
};

/// What does not depend on the light.
struct Point<S: Simd> {
    simd: S,
    normal: Vectors<S>,
    view: Vectors<S>,
    /// The cosine between those two, and that kept positive.
    raw_n_v: Floats<S>,
    n_v: Floats<S>,
    roughness: Floats<S>,
    diffuse: Vectors<S>,
    /// Reflectance at a grazing angle; `f0` is that head on.
    f90: Floats<S>,
    /// The share of the specular term that scatters more than once, for an `f0` of 1.
    multiscatter: Floats<S>,
}

#[inline(always)]
fn fifth_power_of_rest<S: Simd>(cosine: Floats<S>) -> Floats<S> {
    let rest = -cosine + 1.0;
    let square = rest * rest;
    square * square * rest
}

impl<S: Simd> Point<S> {
    /// The diffuse term's factor, times the cosine.
    #[inline(always)]
    fn diffuse_factor(&self, n_l: Floats<S>, l_v: Floats<S>) -> Floats<S> {
        // The squared cosine between the light and the half vector is (1 + l.v) / 2.
        let excess = self.roughness.mul_add(l_v + 1.0, -0.5);
        excess.mul_add(fifth_power_of_rest(n_l), 1.0)
            * excess.mul_add(fifth_power_of_rest(self.n_v), 1.0)
            * (n_l * FRAC_1_PI)
    }

    /// The specular term without its Fresnel factor, times the cosine; and Schlick's weight.
    #[inline(always)]
    fn specular_factor(&self, raw_n_l: Floats<S>, l_v: Floats<S>, roughness: Floats<S>) -> (Floats<S>, Floats<S>) {
        let (n_l, n_v, squared) = (raw_n_l.max(0.0), self.n_v, roughness * roughness);
        let half_length_squared = l_v.mul_add(2.0, 2.0).max(1e-8);
        let n_h = (raw_n_l + self.raw_n_v).max(0.0);
        // The distribution's denominator, times `half_length_squared`.
        let spread = (n_h * n_h).min(half_length_squared).mul_add(squared - 1.0, half_length_squared);
        let shadowing = n_l * (n_v - squared * n_v).mul_add(n_v, squared).sqrt()
            + n_v * (n_l - squared * n_l).mul_add(n_l, squared).sqrt();
        let ratio = half_length_squared * roughness;
        let factor =
            ratio * ratio * n_l * (0.5 * FRAC_1_PI) * (spread * spread * shadowing).max(1e-35).approximate_recip();
        (factor, fifth_power_of_rest((half_length_squared.sqrt() * 0.5).min(1.0)))
    }

    /// A sphere's highlight is that of its point nearest the mirror ray, widened (Karis, 2013).
    #[inline(always)]
    fn sphere_specular(
        &self,
        to_light: Vectors<S>,
        inverse_distance: Floats<S>,
        radius: f32,
    ) -> (Floats<S>, Floats<S>) {
        let mirror = self.normal * (self.raw_n_v * 2.0) - self.view;
        let to_ray = mirror * to_light.dot(mirror).max(1e-4) - to_light;
        let share = saturate(splat(self.simd, radius) / to_ray.dot(to_ray).max(1e-20).sqrt());
        let light = to_ray.scale_add(share, to_light).normalize(self.simd);
        let widened = saturate(inverse_distance.mul_add(0.5 * radius, self.roughness));
        let smoothness = (-self.roughness + 1.0) * (-self.roughness + 1.0);
        let n_l = self.normal.dot(light);
        let (factor, fresnel) =
            self.specular_factor(n_l, light.dot(self.view), mix(widened, self.roughness, smoothness * smoothness));
        let (energy, solid_angle) = (self.roughness / widened, inverse_distance * inverse_distance * (radius * radius));
        (factor * energy * energy * saturate(n_l / (n_l + solid_angle).max(1e-4)), fresnel)
    }
}

pub(super) fn apply(context: &Context, patches: &mut [Patch]) {
    dispatch!(level(), simd => {
        let camera = &context.scene.camera;
        for patch in patches.iter_mut() {
            if context.scene.materials[patch.material as usize].lit {
                patch.normal = Vectors::load(simd, &patch.normal).normalize(simd).store();
                let (position, _) = unproject(simd, camera, context.layer, context.tile, patch.block);
                let view = if camera.eye.w == 0.0 { Vectors::splat(simd, camera.eye.truncate()) } else { position * -inverse_sqrt(simd, position.dot(position)) };
                patch.view = view.store();
            }
        }
        for patch in patches {
            let material = &context.scene.materials[patch.material as usize];
            if material.lit {
                light_patch(simd, context, material, patch);
            }
        }
    });
}

#[inline(always)]
fn light_patch<S: Simd>(simd: S, context: &Context, material: &Material, patch: &mut Patch) {
    let (scene, one) = (context.scene, splat(simd, 1.0));
    let (normal, view) = (Vectors::load(simd, &patch.normal), Vectors::load(simd, &patch.view));
    let raw_n_v = normal.dot(view);
    let n_v = raw_n_v.max(1e-4);

    let (mut metallic, mut perceptual) = (splat(simd, material.metallic), splat(simd, material.perceptual_roughness));
    if material.metallic_roughness_map.is_some() {
        (metallic, perceptual) = (metallic * patch.metallic.load(simd), perceptual * patch.roughness.load(simd));
    }
    let base = Vectors::load(simd, &patch.color);
    let dielectric = Vectors::splat(simd, 0.16 * material.reflectance * material.reflectance);
    let f0 = (base - dielectric).scale_add(metallic, dielectric);
    let clamped = perceptual.max(0.089).min(1.0);

    // What a uniform environment reflects is `f0 * scale + bias`.
    let gloss = one - perceptual;
    let grazing =
        (gloss * gloss).min(exp2(simd, n_v * -9.28)).mul_add(gloss, perceptual.mul_add(-0.0275, 0.0425)) * 1.04;
    let (scale, bias) = (
        (perceptual.mul_add(-0.572, 1.04) - grazing).max(5e-5),
        (perceptual.mul_add(0.022, -0.04) + grazing).max(5e-5),
    );
    let point = Point {
        simd,
        normal,
        view,
        raw_n_v,
        n_v,
        roughness: clamped * clamped,
        diffuse: base * (one - metallic),
        f90: saturate((f0.x + f0.y + f0.z) * 16.5),
        multiscatter: (scale + bias).approximate_recip() - 1.0,
    };

    let position = if context.has_local_lights {
        positions(simd, &scene.camera, context.layer, context.tile, patch.block)
    } else {
        normal
    };
    // Summed over the lights: what the diffuse colour, `f0` and `f90` are multiplied by.
    let mut sums = [Vectors::splat(simd, Vec3::ZERO); 3];
    for (slot, &index) in context.lights.iter().enumerate() {
        let light = &scene.lights[index as usize];
        let lit = if !light.casters.is_empty() {
            patch.lanes & !context.shadows.shadowed(slot, patch.block)
        } else {
            patch.lanes
        };
        let (direction, strength, sphere) = match light.shape {
            LightShape::Directional { towards_light, .. } => (Vectors::splat(simd, towards_light), one, None),
            LightShape::Local { position: centre, range, radius, cone } => {
                let to_light = Vectors::splat(simd, centre) - position;
                let squared = to_light.dot(to_light);
                if bits(squared.simd_lt(range * range)) & lit == 0 {
                    continue;
                }
                let inverse = inverse_sqrt(simd, squared.max(1e-12));
                let (direction, reach) = (to_light * inverse, squared * (1.0 / (range * range)));
                let fade = saturate(one - reach * reach) * saturate(direction.point_dot(cone)) * inverse.min(100.0);
                (direction, fade * fade, (radius > 0.0).then_some((to_light, inverse, radius)))
            }
        };
        let n_l = normal.dot(direction);
        if bits(n_l.simd_gt(0.0) & strength.simd_gt(0.0)) & lit == 0 {
            continue;
        }
        let l_v = direction.dot(view);
        let (specular, fresnel) = match sphere {
            Some((to_light, inverse, radius)) => point.sphere_specular(to_light, inverse, radius),
            None => point.specular_factor(n_l, l_v, point.roughness),
        };
        let color = Vectors::splat(simd, light.color) * mask_of(simd, lit).select(strength, splat(simd, 0.0));
        let at_grazing = specular * fresnel;
        sums[0] = color.scale_add(point.diffuse_factor(n_l.max(0.0), l_v), sums[0]);
        sums[1] = color.scale_add(specular - at_grazing, sums[1]);
        sums[2] = color.scale_add(at_grazing, sums[2]);
    }
    let specular = sums[2].scale_add(point.f90, f0 * sums[1]) * f0.scale_add(point.multiscatter, Vectors::uniform(one));

    // The same fit at full roughness gives the diffuse factor.
    let mut ambient =
        point.diffuse.scale_add(splat(simd, 0.4524), f0.scale_add(scale, Vectors::uniform(bias)) * point.f90);
    if material.occlusion_map.is_some() {
        ambient = ambient * patch.occlusion.load(simd);
    }
    let mut color = point.diffuse * sums[0] + specular + ambient * Vectors::splat(simd, scene.ambient);
    if material.emissive.truncate() != Vec3::ZERO {
        let mut emissive =
            Vectors::splat(simd, material.emissive.truncate() * (1.0 + (scene.exposure - 1.0) * material.emissive.w));
        if material.emissive_map.is_some() {
            emissive = emissive * Vectors::load(simd, &patch.emissive);
        }
        color = emissive.scale_add(if material.alpha.is_blended() { patch.alpha.load(simd) } else { one }, color);
    }
    patch.color = color.store();
}
