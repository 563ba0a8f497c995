//! The light model that Bevy uses. Burley's diffuse term, and a GGX specular term with Smith's height-correlated
//! visibility and Schlick's Fresnel, as described in Guy and Agopian, Physically Based Rendering in Filament;
//! Karis's fit of the split-sum table for ambient light.

use std::f32::consts::FRAC_1_PI;

use crate::{
    raster::scene::{LightShape, simd_math::*},
    simd::*,
};

/// The share of ambient light that the diffuse colour reflects: the same fit, at full roughness.
pub const AMBIENT_DIFFUSE: f32 = 0.4524;

/// What does not depend on the light.
pub struct Brdf<S: Simd> {
    simd: S,
    pub normal: Vec3x16<S>,
    pub view: Vec3x16<S>,
    /// The cosine between those two, and that kept positive.
    unclamped_n_dot_v: Floats<S>,
    pub n_dot_v: Floats<S>,
    pub roughness: Floats<S>,
    pub diffuse_color: Vec3x16<S>,
    pub f0: Vec3x16<S>,
    /// Reflectance at a grazing angle; `f0` is that head on.
    pub f90: Floats<S>,
    /// The share of the specular term that scatters more than once, for an `f0` of 1.
    multiscatter: Floats<S>,
    /// What a uniform environment reflects is `f0 * scale + bias`.
    pub dfg_scale: Floats<S>,
    pub dfg_bias: Floats<S>,
}

#[inline(always)]
pub fn schlick_weight<S: Simd>(cosine: Floats<S>) -> Floats<S> {
    let rest = -cosine + 1.0;
    let square = rest * rest;
    square * square * rest
}

/// A material's values in each lane.
#[derive(Clone, Copy)]
pub struct BrdfInput<S: Simd> {
    pub base_color: Vec3x16<S>,
    pub metallic: Floats<S>,
    pub perceptual_roughness: Floats<S>,
    pub reflectance: Vec3x16<S>,
}

/// How a light falls on 16 points.
#[derive(Clone, Copy)]
pub struct IncidentLight<S: Simd> {
    /// The unit vector towards it.
    pub direction: Vec3x16<S>,
    /// What is left of its colour.
    pub attenuation: Floats<S>,
    /// For a lamp.
    pub inverse_distance: Floats<S>,
}

impl<S: Simd> IncidentLight<S> {
    /// `None` if none of the lanes is in its range.
    #[inline(always)]
    pub fn new(simd: S, light: &LightShape, position: Vec3x16<S>, lanes: u32) -> Option<Self> {
        let one = splat(simd, 1.0);
        match *light {
            LightShape::Directional { towards_light } => Some(Self {
                direction: Vec3x16::splat(simd, towards_light),
                attenuation: one,
                inverse_distance: splat(simd, 0.0),
            }),
            LightShape::Local { position: centre, range, cone, .. } => {
                let to_light = Vec3x16::splat(simd, centre) - position;
                let squared = to_light.dot(to_light);
                if movemask(squared.simd_lt(range * range)) & lanes == 0 {
                    return None;
                }
                let inverse_distance = inverse_sqrt(simd, squared.max(1e-12));
                let (direction, reach) = (to_light * inverse_distance, squared * (1.0 / (range * range)));
                let fade =
                    saturate(one - reach * reach) * saturate(direction.dot_point(cone)) * inverse_distance.min(100.0);
                Some(Self { direction, attenuation: fade * fade, inverse_distance })
            }
        }
    }
}

impl<S: Simd> Brdf<S> {
    #[inline(always)]
    pub fn new(simd: S, normal: Vec3x16<S>, view: Vec3x16<S>, finish: BrdfInput<S>) -> Self {
        let BrdfInput { base_color: base, metallic, perceptual_roughness: perceptual, reflectance } = finish;
        let (one, raw_n_v, dielectric) =
            (splat(simd, 1.0), normal.dot(view), reflectance * reflectance * splat(simd, 0.16));
        let (n_v, f0) = (raw_n_v.max(1e-4), (base - dielectric).scale_add(metallic, dielectric));
        let (clamped, gloss) = (perceptual.max(0.089).min(1.0), one - perceptual);
        let grazing =
            (gloss * gloss).min(exp2(simd, n_v * -9.28)).mul_add(gloss, perceptual.mul_add(-0.0275, 0.0425)) * 1.04;
        let scale = (perceptual.mul_add(-0.572, 1.04) - grazing).max(5e-5);
        let bias = (perceptual.mul_add(0.022, -0.04) + grazing).max(5e-5);
        Self {
            simd,
            normal,
            view,
            unclamped_n_dot_v: raw_n_v,
            n_dot_v: n_v,
            roughness: clamped * clamped,
            diffuse_color: base * (one - metallic),
            f0,
            f90: saturate((f0.x + f0.y + f0.z) * 16.5),
            multiscatter: (scale + bias).fast_recip() - 1.0,
            dfg_scale: scale,
            dfg_bias: bias,
        }
    }

    /// What it makes of one light: the factors of the diffuse colour, of `f0` and of `f90`.
    #[inline(always)]
    pub fn evaluate(&self, light: &LightShape, incidence: &IncidentLight<S>, position: Vec3x16<S>) -> [Floats<S>; 3] {
        let (n_l, l_v) = (self.normal.dot(incidence.direction), incidence.direction.dot(self.view));
        let (specular, fresnel) = match *light {
            LightShape::Local { position: centre, radius, .. } if radius > 0.0 => {
                self.sphere_specular(Vec3x16::splat(self.simd, centre) - position, incidence.inverse_distance, radius)
            }
            _ => self.specular_factor(n_l, l_v, self.roughness),
        };
        [self.diffuse_factor(n_l.max(0.0), l_v), specular - specular * fresnel, specular * fresnel]
    }

    /// The specular colour, given the light that `f0` and that `f90` reflect.
    #[inline(always)]
    pub fn specular_color(&self, head_on: Vec3x16<S>, grazing: Vec3x16<S>) -> Vec3x16<S> {
        grazing.scale_add(self.f90, self.f0 * head_on)
            * self.f0.scale_add(self.multiscatter, Vec3x16::from_scalar(splat(self.simd, 1.0)))
    }

    /// The specular part of what it reflects of ambient light.
    #[inline(always)]
    pub fn ambient_specular(&self) -> Vec3x16<S> {
        self.f0.scale_add(self.dfg_scale, Vec3x16::from_scalar(self.dfg_bias)) * self.f90
    }

    /// The diffuse term's factor, times the cosine.
    #[inline(always)]
    pub fn diffuse_factor(&self, n_l: Floats<S>, l_v: Floats<S>) -> Floats<S> {
        // The squared cosine between the light and the half vector is (1 + l.v) / 2.
        let excess = self.roughness.mul_add(l_v + 1.0, -0.5);
        excess.mul_add(schlick_weight(n_l), 1.0) * excess.mul_add(schlick_weight(self.n_dot_v), 1.0) * (n_l * FRAC_1_PI)
    }

    /// The specular term without its Fresnel factor, times the cosine; and Schlick's weight.
    #[inline(always)]
    pub fn specular_factor(&self, raw_n_l: Floats<S>, l_v: Floats<S>, roughness: Floats<S>) -> (Floats<S>, Floats<S>) {
        let (n_l, n_v, squared) = (raw_n_l.max(0.0), self.n_dot_v, roughness * roughness);
        let half_length_squared = l_v.mul_add(2.0, 2.0).max(1e-8);
        let n_h = (raw_n_l + self.unclamped_n_dot_v).max(0.0);
        // The distribution's denominator, times `half_length_squared`.
        let spread = (n_h * n_h).min(half_length_squared).mul_add(squared - 1.0, half_length_squared);
        let shadowing = n_l * (n_v - squared * n_v).mul_add(n_v, squared).sqrt()
            + n_v * (n_l - squared * n_l).mul_add(n_l, squared).sqrt();
        let ratio = half_length_squared * roughness;
        let factor = ratio * ratio * n_l * (0.5 * FRAC_1_PI) * (spread * spread * shadowing).max(1e-35).fast_recip();
        (factor, schlick_weight((half_length_squared.sqrt() * 0.5).min(1.0)))
    }

    /// A sphere's highlight is that of its point nearest the mirror ray, widened (Karis, 2013).
    #[inline(always)]
    fn sphere_specular(
        &self,
        to_light: Vec3x16<S>,
        inverse_distance: Floats<S>,
        radius: f32,
    ) -> (Floats<S>, Floats<S>) {
        let mirror = self.normal * (self.unclamped_n_dot_v * 2.0) - self.view;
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
