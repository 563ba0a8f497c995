//! The light model that Bevy uses: Burley's diffuse term, and a GGX specular term with Smith's height-correlated
//! visibility and Schlick's Fresnel, as described in Guy and Agopian, Physically Based Rendering in Filament. Ambient
//! light uses Karis's fit of the split-sum table.
//!
//! The functions of Bevy's that are named here are in `bevy_pbr/src/render/pbr_lighting.wgsl`, unless another file is
//! given. The formulas are rearranged so that a light's terms are scalars, and colours are multiplied in only once.

use std::f32::consts::FRAC_1_PI;

use glam::Vec3;

use crate::{
    bevy_compat::shading::{
        AMBIENT_DIFFUSE, DIELECTRIC_F0_SCALE, F90_PER_F0, MAX_INVERSE_LIGHT_DISTANCE, MIN_MIRROR_RAY_DISTANCE,
        MIN_N_DOT_V, MIN_PERCEPTUAL_ROUGHNESS, dfg_fit,
    },
    raster::scene::{LightShape, simd_math::*},
    simd::*,
};

/// A material's values in each lane.
#[derive(Clone, Copy)]
pub struct BrdfInput<S: Simd> {
    pub base_color: Vec3x16<S>,
    pub metallic: Floats<S>,
    pub perceptual_roughness: Floats<S>,
    pub reflectance: Vec3x16<S>,
}

impl<S: Simd> BrdfInput<S> {
    /// `f0` if the material were no metal, as `calculate_F0_dielectric` in `pbr_functions.wgsl`.
    #[inline(always)]
    pub fn dielectric_f0(&self, simd: S) -> Vec3x16<S> {
        self.reflectance * self.reflectance * splat(simd, DIELECTRIC_F0_SCALE)
    }
}

/// The weight of `f90` in Schlick's Fresnel term: `(1 - cosine)^5`.
#[inline(always)]
pub fn schlick_weight<S: Simd>(cosine: Floats<S>) -> Floats<S> {
    let complement = -cosine + 1.0;
    let square = complement * complement;
    square * square * complement
}

/// The clamp of `perceptualRoughnessToRoughness`. Roughness is the square of the result.
#[inline(always)]
pub fn clamp_perceptual_roughness<S: Simd>(perceptual_roughness: Floats<S>) -> Floats<S> {
    perceptual_roughness.max(MIN_PERCEPTUAL_ROUGHNESS).min(1.0)
}

/// How a light falls on 16 points.
#[derive(Clone, Copy)]
pub struct IncidentLight<S: Simd> {
    /// The unit vector towards the light.
    pub direction: Vec3x16<S>,
    /// The share of the light's colour that is left after its distance and its cone, with no shadow.
    pub attenuation: Floats<S>,
    /// It is 0 for a directional light.
    pub inverse_distance: Floats<S>,
}

impl<S: Simd> IncidentLight<S> {
    /// Mirrors `getDistanceAttenuation`, and the cone of `spot_light`. `None` if none of `lanes` is in range.
    #[inline(always)]
    pub fn new(simd: S, light: &LightShape, position: Vec3x16<S>, lanes: u32) -> Option<Self> {
        let one = splat(simd, 1.0);
        match *light {
            LightShape::Directional { towards_light } => Some(Self {
                direction: Vec3x16::splat(simd, towards_light),
                attenuation: one,
                inverse_distance: splat(simd, 0.0),
            }),
            LightShape::Local { position: light_position, range, cone, .. } => {
                let to_light = Vec3x16::splat(simd, light_position) - position;
                let distance_squared = to_light.dot(to_light);
                if movemask(distance_squared.simd_lt(range * range)) & lanes == 0 {
                    return None;
                }

                // The floor keeps a point that is at the light itself from dividing by zero.
                let inverse_distance = inverse_sqrt(simd, distance_squared.max(1e-12));
                let direction = to_light * inverse_distance;

                // The range, the cone and the distance each count squared, so their product is squared once.
                let range_share_squared = distance_squared * (1.0 / (range * range));
                let range_fade = saturate(one - range_share_squared * range_share_squared);
                let cone_fade = saturate(direction.dot_point(cone));
                let fade = range_fade * cone_fade * inverse_distance.min(MAX_INVERSE_LIGHT_DISTANCE);
                Some(Self { direction, attenuation: fade * fade, inverse_distance })
            }
        }
    }
}

/// What one light's colour is multiplied by, along with each of a surface's three colours. The cosine is included.
#[derive(Clone, Copy)]
pub struct BrdfFactors<S: Simd> {
    /// The factor of the diffuse colour.
    pub diffuse: Floats<S>,
    /// The factor of `f0`.
    pub head_on: Floats<S>,
    /// The factor of `f90`.
    pub grazing: Floats<S>,
}

/// The lights' colours times their [`BrdfFactors`], summed over the lights.
#[derive(Clone, Copy)]
pub struct LightSums<S: Simd> {
    diffuse: Vec3x16<S>,
    head_on: Vec3x16<S>,
    grazing: Vec3x16<S>,
}

impl<S: Simd> LightSums<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        let black = Vec3x16::splat(simd, Vec3::ZERO);
        Self { diffuse: black, head_on: black, grazing: black }
    }

    /// Adds a light, given the colour with which it arrives.
    #[inline(always)]
    pub fn add(&mut self, color: Vec3x16<S>, factors: BrdfFactors<S>) {
        self.diffuse = color.scale_add(factors.diffuse, self.diffuse);
        self.head_on = color.scale_add(factors.head_on, self.head_on);
        self.grazing = color.scale_add(factors.grazing, self.grazing);
    }
}

/// One light's specular term, with its Fresnel factor kept apart.
#[derive(Clone, Copy)]
pub struct SpecularTerm<S: Simd> {
    /// Distribution times visibility times the cosine.
    intensity: Floats<S>,
    /// The [`schlick_weight`] of the angle between the light and the half vector.
    fresnel_weight: Floats<S>,
}

impl<S: Simd> SpecularTerm<S> {
    /// The factor of `f0`.
    #[inline(always)]
    pub fn head_on(self) -> Floats<S> {
        self.intensity - self.intensity * self.fresnel_weight
    }

    /// The factor of `f90`.
    #[inline(always)]
    pub fn grazing(self) -> Floats<S> {
        self.intensity * self.fresnel_weight
    }
}

/// How 16 points reflect: all of it that does not depend on the light.
pub struct Brdf<S: Simd> {
    simd: S,
    pub normal: Vec3x16<S>,
    pub view: Vec3x16<S>,
    unclamped_n_dot_v: Floats<S>,
    /// It is kept positive.
    pub n_dot_v: Floats<S>,
    /// The square of the clamped perceptual roughness.
    pub roughness: Floats<S>,
    pub diffuse_color: Vec3x16<S>,
    pub f0: Vec3x16<S>,
    pub f90: Floats<S>,
    /// The share of the specular term that scatters more than once, for an `f0` of 1.
    multiscatter: Floats<S>,
    /// The points reflect `f0 * dfg_scale + dfg_bias` of a uniform environment.
    pub dfg_scale: Floats<S>,
    pub dfg_bias: Floats<S>,
}

/// The scale and the bias of the split-sum approximation, as `F_AB` has them without a lookup table.
#[inline(always)]
fn dfg_terms<S: Simd>(simd: S, perceptual_roughness: Floats<S>, n_dot_v: Floats<S>) -> (Floats<S>, Floats<S>) {
    use dfg_fit::{BIAS, GRAZING, GRAZING_WEIGHT, MIN, SCALE, VIEW_EXPONENT};

    let gloss = splat(simd, 1.0) - perceptual_roughness;
    // The grazing term moves weight from the scale to the bias, the more so for a smooth surface at a slant.
    let by_view = (gloss * gloss).min(exp2(simd, n_dot_v * VIEW_EXPONENT));
    let grazing = by_view.mul_add(gloss, perceptual_roughness.mul_add(GRAZING.slope, GRAZING.offset)) * GRAZING_WEIGHT;
    let scale = perceptual_roughness.mul_add(SCALE.slope, SCALE.offset) - grazing;
    let bias = perceptual_roughness.mul_add(BIAS.slope, BIAS.offset) + grazing;
    (scale.max(MIN), bias.max(MIN))
}

impl<S: Simd> Brdf<S> {
    /// Mirrors the start of `apply_pbr_lighting` in `pbr_functions.wgsl`. `normal` and `view` are unit vectors.
    #[inline(always)]
    pub fn new(simd: S, normal: Vec3x16<S>, view: Vec3x16<S>, input: BrdfInput<S>) -> Self {
        let unclamped_n_dot_v = normal.dot(view);
        let n_dot_v = unclamped_n_dot_v.max(MIN_N_DOT_V);
        let dielectric_f0 = input.dielectric_f0(simd);
        // A metal's `f0` is its base colour, and it has no diffuse colour.
        let f0 = (input.base_color - dielectric_f0).scale_add(input.metallic, dielectric_f0);
        let clamped_roughness = clamp_perceptual_roughness(input.perceptual_roughness);
        let (dfg_scale, dfg_bias) = dfg_terms(simd, input.perceptual_roughness, n_dot_v);
        Self {
            simd,
            normal,
            view,
            unclamped_n_dot_v,
            n_dot_v,
            roughness: clamped_roughness * clamped_roughness,
            diffuse_color: input.base_color * (splat(simd, 1.0) - input.metallic),
            f0,
            // No real material has an `f0` under 0.02, so a darker one turns the grazing reflection down too.
            f90: saturate((f0.x + f0.y + f0.z) * F90_PER_F0),
            // One bounce reflects `scale + bias` of the light. This is what is missing, as a share of that.
            multiscatter: (dfg_scale + dfg_bias).fast_recip() - 1.0,
            dfg_scale,
            dfg_bias,
        }
    }

    /// How the points reflect one light, as in `point_light` and `directional_light`.
    #[inline(always)]
    pub fn evaluate(&self, light: &LightShape, incident: &IncidentLight<S>, position: Vec3x16<S>) -> BrdfFactors<S> {
        let n_dot_l = self.normal.dot(incident.direction);
        let l_dot_v = incident.direction.dot(self.view);
        let specular = match *light {
            LightShape::Local { position: light_position, radius, .. } if radius > 0.0 => {
                let to_light = Vec3x16::splat(self.simd, light_position) - position;
                self.sphere_specular(to_light, incident.inverse_distance, radius)
            }
            _ => self.specular_term(n_dot_l, l_dot_v, self.roughness),
        };
        BrdfFactors {
            diffuse: self.diffuse_factor(n_dot_l.max(0.0), l_dot_v),
            head_on: specular.head_on(),
            grazing: specular.grazing(),
        }
    }

    /// The light that the points reflect of all the lights in `sums`.
    #[inline(always)]
    pub fn reflect(&self, sums: LightSums<S>) -> Vec3x16<S> {
        self.diffuse_color * sums.diffuse + self.specular_color(sums.head_on, sums.grazing)
    }

    /// The specular light, given the light that `f0` reflects and that `f90` does. It mirrors `specular_multiscatter`.
    #[inline(always)]
    pub fn specular_color(&self, head_on: Vec3x16<S>, grazing: Vec3x16<S>) -> Vec3x16<S> {
        let single_scatter = grazing.scale_add(self.f90, self.f0 * head_on);
        let energy_gain = self.f0.scale_add(self.multiscatter, Vec3x16::from_scalar(splat(self.simd, 1.0)));
        single_scatter * energy_gain
    }

    /// The share of ambient light that the points reflect, as `ambient_light` in `pbr_ambient.wgsl`.
    #[inline(always)]
    pub fn ambient_reflectance(&self) -> Vec3x16<S> {
        self.diffuse_color.scale_add(splat(self.simd, AMBIENT_DIFFUSE), self.ambient_specular())
    }

    /// The specular part of [`Self::ambient_reflectance`].
    #[inline(always)]
    pub fn ambient_specular(&self) -> Vec3x16<S> {
        self.f0.scale_add(self.dfg_scale, Vec3x16::from_scalar(self.dfg_bias)) * self.f90
    }

    /// `Fd_Burley`, times the cosine. `n_dot_l` must not be negative.
    #[inline(always)]
    pub fn diffuse_factor(&self, n_dot_l: Floats<S>, l_dot_v: Floats<S>) -> Floats<S> {
        // This is the grazing reflectance less 1. The square of `l.h` in it equals `(1 + l.v) / 2`.
        let grazing_excess = self.roughness.mul_add(l_dot_v + 1.0, -0.5);
        let on_entry = grazing_excess.mul_add(schlick_weight(n_dot_l), 1.0);
        let on_exit = grazing_excess.mul_add(schlick_weight(self.n_dot_v), 1.0);
        on_entry * on_exit * (n_dot_l * FRAC_1_PI)
    }

    /// `D_GGX` times `V_SmithGGXCorrelated` times the cosine, with one division for all of them.
    #[inline(always)]
    pub fn specular_term(
        &self,
        unclamped_n_dot_l: Floats<S>,
        l_dot_v: Floats<S>,
        roughness: Floats<S>,
    ) -> SpecularTerm<S> {
        let n_dot_l = unclamped_n_dot_l.max(0.0);
        let n_dot_v = self.n_dot_v;
        let roughness_squared = roughness * roughness;

        // The half vector is `l + v` here. It is never normalised, and its length cancels out.
        let h_length_squared = l_dot_v.mul_add(2.0, 2.0).max(1e-8);
        let n_dot_h = (unclamped_n_dot_l + self.unclamped_n_dot_v).max(0.0);

        // The distribution is the square of the first of these over the second, over pi.
        let d_numerator = h_length_squared * roughness;
        let d_denominator =
            (n_dot_h * n_dot_h).min(h_length_squared).mul_add(roughness_squared - 1.0, h_length_squared);

        // The visibility is a half over the sum of these two.
        let masking = n_dot_l * (n_dot_v - roughness_squared * n_dot_v).mul_add(n_dot_v, roughness_squared).sqrt();
        let shadowing = n_dot_v * (n_dot_l - roughness_squared * n_dot_l).mul_add(n_dot_l, roughness_squared).sqrt();

        let numerator = d_numerator * d_numerator * n_dot_l * (0.5 * FRAC_1_PI);
        let denominator = (d_denominator * d_denominator * (masking + shadowing)).max(1e-35);
        // For unit vectors, the length of `l + v` is twice the cosine between `l` and the half vector.
        let l_dot_h = (h_length_squared.sqrt() * 0.5).min(1.0);
        SpecularTerm { intensity: numerator * denominator.fast_recip(), fresnel_weight: schlick_weight(l_dot_h) }
    }

    /// A sphere's highlight is that of its point nearest the mirror ray, widened (Karis, 2013). It mirrors
    /// `compute_specular_layer_values_for_point_light` and `specular_fix_remap`.
    #[inline(always)]
    fn sphere_specular(&self, to_light: Vec3x16<S>, inverse_distance: Floats<S>, radius: f32) -> SpecularTerm<S> {
        // Go from the sphere's centre towards the ray, as far as the radius allows.
        let mirror_ray = self.normal * (self.unclamped_n_dot_v * 2.0) - self.view;
        let to_ray = mirror_ray * to_light.dot(mirror_ray).max(MIN_MIRROR_RAY_DISTANCE) - to_light;
        let share = saturate(splat(self.simd, radius) / to_ray.dot(to_ray).max(1e-20).sqrt());
        let direction = to_ray.scale_add(share, to_light).normalize(self.simd);
        let n_dot_l = self.normal.dot(direction);

        // The light's size adds to the roughness, but a smooth surface keeps nearer to its own.
        let widened = saturate(inverse_distance.mul_add(0.5 * radius, self.roughness));
        let smoothness_squared = (-self.roughness + 1.0) * (-self.roughness + 1.0);
        let roughness = mix(widened, self.roughness, smoothness_squared * smoothness_squared);
        let term = self.specular_term(n_dot_l, direction.dot(self.view), roughness);

        // A wider highlight is dimmer, and it fades as the sphere sinks below the horizon.
        let dimming = self.roughness / widened;
        let solid_angle = inverse_distance * inverse_distance * (radius * radius);
        let horizon_fade = saturate(n_dot_l / (n_dot_l + solid_angle).max(1e-4));
        SpecularTerm { intensity: term.intensity * dimming * dimming * horizon_fade, ..term }
    }
}
