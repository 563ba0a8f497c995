//! The whole of Bevy's light model: with a clear coat, transmission, lightmaps and environment maps. It mirrors
//! `apply_pbr_lighting` in `bevy_pbr/src/render/pbr_functions.wgsl`. Surfaces that need none of those take the quicker
//! paths in `lighting` and `planar`.

use std::f32::consts::{FRAC_1_PI, LOG2_E};

use glam::Vec3;

use super::{
    brdf::{Brdf, BrdfFactors, BrdfInput, IncidentLight, LightSums, clamp_perceptual_roughness, schlick_weight},
    context::ShadingContext,
    environment::{environment_brdf, irradiance, radiance},
    lightmaps,
    refraction::{RefractionInput, refracted_light},
};
use crate::{
    bevy_compat::shading::{AMBIENT_DIFFUSE, CLEARCOAT_F0, TRANSMITTED_IRRADIANCE_SHARE},
    raster::{
        scene::{Light, LightShape, simd_math::*},
        setup::{ShadingPatch, Vec3Lanes},
        shadows::ReceiverPoints,
    },
    simd::*,
};

/// 16 points, with all that decides how they reflect.
pub struct LayeredSurface<'a> {
    /// The points' positions and geometric normals.
    pub receivers: ReceiverPoints<'a>,
    pub receives_shadows: bool,
    /// The unit normal, after the normal map.
    pub normal: &'a Vec3Lanes,
    pub view: &'a Vec3Lanes,
    pub base_color: &'a Vec3Lanes,
    pub metallic: Lanes<f32>,
    pub perceptual_roughness: Lanes<f32>,
    pub reflectance: Vec3Lanes,
    /// Ambient occlusion: 1 is open to all indirect light, and 0 gets none.
    pub occlusion: Vec3Lanes,
    pub clearcoat: Option<ClearcoatInput<'a>>,
    pub transmission: Option<TransmissionInput>,
    /// The light that a lightmap holds for the points.
    pub lightmap_light: Option<Vec3Lanes>,
}

/// A clear coat's values in each lane.
pub struct ClearcoatInput<'a> {
    pub strength: Lanes<f32>,
    pub perceptual_roughness: Lanes<f32>,
    /// It may have any length.
    pub normal: &'a Vec3Lanes,
}

/// The values of a [`Transmission`](crate::raster::scene::Transmission) in each lane.
pub struct TransmissionInput {
    pub diffuse: Lanes<f32>,
    pub specular: Lanes<f32>,
    pub thickness: Lanes<f32>,
    pub ior: Lanes<f32>,
    pub absorption: Vec3Lanes,
    pub receives_shadows: bool,
    pub pass: u8,
}

/// Lights a patch of a standard material. The patch must have its unit normals, its positions and its view.
#[inline(never)]
pub(super) fn light_patch(context: &ShadingContext, patch: &mut ShadingPatch) {
    let material = context.material(patch);
    let splat_vector = |value: Vec3| value.to_array().map(Lanes::splat);
    let times_texels = |value: f32, texels: &Lanes<f32>| match material.metallic_roughness_map {
        Some(_) => Lanes(texels.0.map(|texel| texel * value)),
        None => Lanes::splat(value),
    };
    let surface = LayeredSurface {
        receivers: ReceiverPoints::from_patch(patch),
        receives_shadows: patch.receives_shadows,
        normal: &patch.normal,
        view: &patch.view,
        base_color: &patch.color,
        metallic: times_texels(material.metallic, &patch.metallic),
        perceptual_roughness: times_texels(material.perceptual_roughness, &patch.roughness),
        reflectance: splat_vector(material.reflectance),
        occlusion: if material.occlusion_map.is_some() { [patch.occlusion; 3] } else { splat_vector(Vec3::ONE) },
        clearcoat: material.clearcoat.map(|clearcoat| ClearcoatInput {
            strength: Lanes::splat(clearcoat.strength),
            perceptual_roughness: Lanes::splat(clearcoat.perceptual_roughness),
            // The base's normal map does not bend the coat.
            normal: patch.geometric_normal(),
        }),
        transmission: material.transmission.map(|transmission| TransmissionInput {
            diffuse: Lanes::splat(transmission.diffuse),
            specular: Lanes::splat(transmission.specular),
            thickness: Lanes::splat(transmission.thickness),
            ior: Lanes::splat(transmission.ior),
            absorption: splat_vector(transmission.absorption),
            receives_shadows: transmission.receives_shadows,
            pass: transmission.pass,
        }),
        lightmap_light: material.lightmap.as_ref().map(|lightmap| lightmaps::sample(lightmap, &patch.uvs[1])),
    };
    let reflected = surface.reflected_light(context);
    dispatch!(detected_level(), simd => context.add_emission(simd, Vec3x16::load(simd, &reflected), patch));
}

/// A clear coat, loaded into vectors.
struct ClearcoatLobe<S: Simd> {
    strength: Floats<S>,
    /// A unit vector.
    normal: Vec3x16<S>,
    perceptual_roughness: Floats<S>,
}

/// What a clear coat does with one light.
struct ClearcoatResponse<S: Simd> {
    /// The share that gets through the coat, each time that it crosses.
    transmittance: Floats<S>,
    /// The share that the coat itself reflects to the eye, with the cosine.
    highlight: Floats<S>,
}

impl<S: Simd> ClearcoatLobe<S> {
    /// The share of light that the coat reflects at this angle.
    #[inline(always)]
    fn fresnel(&self, cosine: Floats<S>) -> Floats<S> {
        schlick_weight(saturate(cosine)).mul_add(1.0 - CLEARCOAT_F0, CLEARCOAT_F0) * self.strength
    }

    /// GGX with Kelemen's visibility, as `specular_clearcoat` in `bevy_pbr/src/render/pbr_lighting.wgsl`.
    #[inline(always)]
    fn evaluate(
        &self,
        simd: S,
        light: &LightShape,
        incident: &IncidentLight<S>,
        view: Vec3x16<S>,
    ) -> ClearcoatResponse<S> {
        // A light's radius widens its highlight.
        let clamped = clamp_perceptual_roughness(self.perceptual_roughness);
        let radius = if let LightShape::Local { radius, .. } = *light { radius } else { 0.0 };
        let roughness = saturate(incident.inverse_distance.mul_add(0.5 * radius, clamped * clamped));

        let half = (incident.direction + view).normalize(simd);
        let n_dot_h = saturate(self.normal.dot(half));
        let l_dot_h = incident.direction.dot(half).max(1e-4);
        let n_dot_l = self.normal.dot(incident.direction).max(0.0);

        // Distribution times visibility is the square of this, over four pi.
        let root = roughness / ((n_dot_h * n_dot_h).mul_add(roughness.mul_add(roughness, -1.0), 1.0) * l_dot_h);
        let fresnel = self.fresnel(l_dot_h);
        ClearcoatResponse {
            transmittance: -fresnel + 1.0,
            highlight: root * root * fresnel * n_dot_l * (0.25 * FRAC_1_PI),
        }
    }
}

impl LayeredSurface<'_> {
    /// The light that leaves the points, apart from what they emit.
    #[inline(never)]
    pub fn reflected_light(&self, context: &ShadingContext) -> Vec3Lanes {
        dispatch!(detected_level(), simd => self.reflected_light_simd(simd, context).store())
    }

    #[inline(always)]
    fn reflected_light_simd<S: Simd>(&self, simd: S, context: &ShadingContext) -> Vec3x16<S> {
        let input = BrdfInput {
            base_color: Vec3x16::load(simd, self.base_color),
            metallic: self.metallic.load(simd),
            perceptual_roughness: self.perceptual_roughness.load(simd),
            reflectance: Vec3x16::load(simd, &self.reflectance),
        };
        let mut brdf = Brdf::new(simd, Vec3x16::load(simd, self.normal), Vec3x16::load(simd, self.view), input);

        // Specular transmission takes its share of the diffuse colour, and diffuse transmission a share of the rest.
        let mut transmitted = Vec3x16::splat(simd, Vec3::ZERO);
        if let Some(transmission) = &self.transmission {
            let scattered = brdf.diffuse_color * (-transmission.specular.load(simd) + 1.0);
            brdf.diffuse_color = scattered * (-transmission.diffuse.load(simd) + 1.0);
            transmitted = self.transmitted_light(simd, context, transmission, &brdf, scattered - brdf.diffuse_color);
        }

        let mut clearcoat = None;
        if let Some(ClearcoatInput { strength, perceptual_roughness, normal }) = &self.clearcoat {
            clearcoat = Some(ClearcoatLobe {
                strength: strength.load(simd),
                perceptual_roughness: perceptual_roughness.load(simd),
                normal: Vec3x16::load(simd, normal).normalize(simd),
            });
        }

        transmitted
            + self.direct_light(simd, context, &brdf, clearcoat.as_ref())
            + self.indirect_light(simd, context, &brdf, &input, clearcoat.as_ref())
    }

    /// Whether the points' lightmap holds this light's diffuse part already.
    #[inline(always)]
    fn has_baked(&self, light: &Light) -> bool {
        light.is_baked && self.lightmap_light.is_some()
    }

    /// What the points reflect of the scene's lights.
    #[inline(always)]
    fn direct_light<S: Simd>(
        &self,
        simd: S,
        context: &ShadingContext,
        brdf: &Brdf<S>,
        clearcoat: Option<&ClearcoatLobe<S>>,
    ) -> Vec3x16<S> {
        let position = Vec3x16::load(simd, self.receivers.position);
        let mut sums = LightSums::new(simd);
        let mut clearcoat_light = Vec3x16::splat(simd, Vec3::ZERO);
        for (slot, light) in context.lights() {
            let Some(incident) = IncidentLight::new(simd, &light.shape, position, self.receivers.lanes) else {
                continue;
            };
            // A coat has a normal of its own, so it may face a light that the base does not.
            let faces_light = brdf.normal.dot(incident.direction).simd_gt(0.0) | Mask::splat(simd, clearcoat.is_some());
            let lanes = self.receivers.lanes & movemask(faces_light & incident.attenuation.simd_gt(0.0));
            if lanes == 0 {
                continue;
            }
            let mut strength = incident.attenuation;
            if self.receives_shadows && light.shadow.is_some() {
                strength *= context.shadows.shadow_factor(simd, slot, &ReceiverPoints { lanes, ..self.receivers });
            }

            // A lightmap holds no highlights, so a baked light still gives its specular part.
            let base = brdf.evaluate(&light.shape, &incident, position);
            let diffuse = if self.has_baked(light) { splat(simd, 0.0) } else { base.diffuse };
            let ClearcoatResponse { transmittance, highlight } = match clearcoat {
                Some(clearcoat) => clearcoat.evaluate(simd, &light.shape, &incident, brdf.view),
                None => ClearcoatResponse { transmittance: splat(simd, 1.0), highlight: splat(simd, 0.0) },
            };

            // The coat dims the base's diffuse light once, and its specular light twice.
            let twice = transmittance * transmittance;
            let factors = BrdfFactors {
                diffuse: diffuse * transmittance,
                head_on: base.head_on * twice,
                grazing: base.grazing * twice,
            };
            let color = Vec3x16::splat(simd, light.color) * strength;
            sums.add(color, factors);
            clearcoat_light = color.scale_add(highlight, clearcoat_light);
        }
        brdf.reflect(sums) + clearcoat_light
    }

    /// What the points reflect of the ambient light, their lightmap and the environment maps.
    #[inline(always)]
    fn indirect_light<S: Simd>(
        &self,
        simd: S,
        context: &ShadingContext,
        brdf: &Brdf<S>,
        input: &BrdfInput<S>,
        clearcoat: Option<&ClearcoatLobe<S>>,
    ) -> Vec3x16<S> {
        let scene = context.scene;
        let position = self.receivers.position;
        let occlusion = Vec3x16::load(simd, &self.occlusion);

        let mut color = Vec3x16::splat(simd, Vec3::ZERO);
        if self.lightmap_light.is_none() || scene.ambient_affects_lightmapped_meshes {
            color = brdf.ambient_reflectance() * occlusion * Vec3x16::splat(simd, scene.ambient);
        }
        if let Some(lightmap_light) = &self.lightmap_light {
            color = color + brdf.diffuse_color * Vec3x16::load(simd, lightmap_light);
        }
        if scene.probes.is_empty() {
            return color;
        }

        let reflectance = environment_brdf(simd, brdf, input);
        let mirror_ray = reflect_view(brdf.normal, brdf.view);
        let mut specular =
            reflectance.specular * radiance(simd, scene, position, brdf.normal, mirror_ray, input.perceptual_roughness);

        // A coat adds a reflection of its own, and dims the base as it does for direct light.
        let mut transmittance = splat(simd, 1.0);
        if let Some(coat) = clearcoat {
            let fresnel = coat.fresnel(coat.normal.dot(brdf.view));
            let mirror_ray = reflect_view(coat.normal, brdf.view);
            let coat_light = radiance(simd, scene, position, coat.normal, mirror_ray, coat.perceptual_roughness);
            transmittance -= fresnel;
            specular = coat_light.scale_add(fresnel, specular * (transmittance * transmittance));
        }

        // A lightmap stands in for the environment's diffuse light.
        if self.lightmap_light.is_none() {
            let diffuse = reflectance.diffuse * occlusion * irradiance(simd, scene, position, brdf.normal);
            color = diffuse.scale_add(transmittance, color);
        }
        color + specular
    }

    /// The light that comes through from behind. `diffuse_tint` is the share of the far side's light that scatters
    /// through.
    #[inline(always)]
    fn transmitted_light<S: Simd>(
        &self,
        simd: S,
        context: &ShadingContext,
        transmission: &TransmissionInput,
        brdf: &Brdf<S>,
        diffuse_tint: Vec3x16<S>,
    ) -> Vec3x16<S> {
        let thickness = transmission.thickness.load(simd);
        let mut color = Vec3x16::splat(simd, Vec3::ZERO);
        if transmission.diffuse.load(simd).simd_gt(0.0).any_true() {
            color = self.far_side_light(simd, context, transmission, brdf) * diffuse_tint;
        }
        if transmission.specular.load(simd).simd_gt(0.0).any_true() {
            let input = RefractionInput {
                ior: transmission.ior.load(simd),
                thickness,
                perceptual_roughness: self.perceptual_roughness.load(simd),
                pass: transmission.pass,
            };
            let refracted = refracted_light(simd, context, self.receivers.position, brdf, input);
            let tinted = refracted * Vec3x16::load(simd, self.base_color);
            color = tinted.scale_add(transmission.specular.load(simd), color);
        }

        // The material absorbs light on the way, by the Beer-Lambert law.
        let exponent = Vec3x16::load(simd, &transmission.absorption) * (thickness * -LOG2_E);
        color * Vec3x16::new(exp2(simd, exponent.x), exp2(simd, exponent.y), exp2(simd, exponent.z))
    }

    /// What a white, fully rough surface would reflect on the far side: one thickness in, and facing the other way.
    #[inline(always)]
    fn far_side_light<S: Simd>(
        &self,
        simd: S,
        context: &ShadingContext,
        transmission: &TransmissionInput,
        brdf: &Brdf<S>,
    ) -> Vec3x16<S> {
        let minus_one = splat(simd, -1.0);
        let inwards = Vec3x16::load(simd, self.receivers.normal) * minus_one;
        let far_side =
            inwards.scale_add(transmission.thickness.load(simd), Vec3x16::load(simd, self.receivers.position));
        let far_receivers = ReceiverPoints { position: &far_side.store(), normal: &inwards.store(), ..self.receivers };

        // The far side gets ambient light, each light that is not baked, and then the environment's.
        let mut color = Vec3x16::splat(simd, context.scene.ambient * AMBIENT_DIFFUSE);
        for (slot, light) in context.lights() {
            if self.has_baked(light) {
                continue;
            }
            let Some(incident) = IncidentLight::new(simd, &light.shape, far_side, self.receivers.lanes) else {
                continue;
            };
            // This is Burley's diffuse term at full roughness, with the normal and the view reversed.
            let n_dot_l = (-brdf.normal.dot(incident.direction)).max(0.0);
            let grazing_excess = -incident.direction.dot(brdf.view) + 0.5;
            let on_entry = grazing_excess.mul_add(schlick_weight(n_dot_l), 1.0);
            let mut strength = on_entry * n_dot_l * incident.attenuation * FRAC_1_PI;

            // Shadows are looked up at the far side, so that the surface itself does not shadow it.
            let lanes = self.receivers.lanes & movemask(strength.simd_gt(0.0));
            if self.receives_shadows && transmission.receives_shadows && light.shadow.is_some() && lanes != 0 {
                strength *= context.shadows.shadow_factor(simd, slot, &ReceiverPoints { lanes, ..far_receivers });
            }
            color = Vec3x16::splat(simd, light.color).scale_add(strength, color);
        }

        let environment = irradiance(simd, context.scene, self.receivers.position, brdf.normal * minus_one);
        environment.scale_add(splat(simd, TRANSMITTED_IRRADIANCE_SHARE), color)
    }
}

/// The direction in which the eye looks by way of a mirror with this normal.
#[inline(always)]
fn reflect_view<S: Simd>(normal: Vec3x16<S>, view: Vec3x16<S>) -> Vec3x16<S> {
    normal * (normal.dot(view) * 2.0) - view
}
