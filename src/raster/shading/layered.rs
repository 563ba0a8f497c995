//! The whole of Bevy's light model: with a clear coat, light that passes through, lightmaps and the environment.

use std::f32::consts::{FRAC_1_PI, LOG2_E};

use glam::Vec3;

use super::{
    brdf::{AMBIENT_DIFFUSE, Brdf, BrdfInput, IncidentLight, schlick_weight},
    context::ShadingContext,
    environment::{environment_brdf, irradiance, radiance},
    lightmaps,
    refraction::refracted_light,
};
use crate::{
    raster::{
        scene::{LightShape, simd_math::*},
        setup::ShadingPatch,
        shadows::ReceiverPoints,
    },
    simd::*,
};

type Vec3Lanes = [Lanes<f32>; 3];

/// 16 points, with all that decides how they reflect.
pub struct LayeredSurface<'a> {
    /// With their places and their own normals.
    pub receivers: ReceiverPoints<'a>,
    pub receives_shadows: bool,
    pub normal: &'a Vec3Lanes,
    pub view: &'a Vec3Lanes,
    pub base_color: &'a Vec3Lanes,
    pub metallic: Lanes<f32>,
    pub perceptual_roughness: Lanes<f32>,
    pub reflectance: Vec3Lanes,
    pub occlusion: Vec3Lanes,
    pub clearcoat: Option<ClearcoatInput<'a>>,
    pub transmission: Option<TransmissionInput>,
    /// A lightmap's light.
    pub lightmap_light: Option<Vec3Lanes>,
}

pub struct ClearcoatInput<'a> {
    pub strength: Lanes<f32>,
    pub perceptual_roughness: Lanes<f32>,
    pub normal: &'a Vec3Lanes,
}

/// As a material's transmission.
pub struct TransmissionInput {
    pub diffuse: Lanes<f32>,
    pub specular: Lanes<f32>,
    pub thickness: Lanes<f32>,
    pub ior: Lanes<f32>,
    pub absorption: Vec3Lanes,
    pub receives_shadows: bool,
    pub pass: u8,
}

/// The patch must have its unit normals, its positions and its view.
#[inline(never)]
pub(super) fn light_patch(context: &ShadingContext, patch: &mut ShadingPatch) {
    let (material, spread) = (context.material(patch), |value: Vec3| value.to_array().map(Lanes::splat));
    let mapped = |value: f32, map: &Lanes<f32>| match material.metallic_roughness_map {
        Some(_) => Lanes(map.0.map(|texel| texel * value)),
        None => Lanes::splat(value),
    };
    let surface = LayeredSurface {
        receivers: ReceiverPoints::from_patch(patch),
        receives_shadows: patch.receives_shadows,
        normal: &patch.normal,
        view: &patch.view,
        base_color: &patch.color,
        metallic: mapped(material.metallic, &patch.metallic),
        perceptual_roughness: mapped(material.perceptual_roughness, &patch.roughness),
        reflectance: spread(material.reflectance),
        occlusion: if material.occlusion_map.is_some() { [patch.occlusion; 3] } else { spread(Vec3::ONE) },
        clearcoat: material.clearcoat.map(|coat| ClearcoatInput {
            strength: Lanes::splat(coat.strength),
            perceptual_roughness: Lanes::splat(coat.perceptual_roughness),
            normal: patch.geometric_normal(),
        }),
        transmission: material.transmission.map(|through| TransmissionInput {
            diffuse: Lanes::splat(through.diffuse),
            specular: Lanes::splat(through.specular),
            thickness: Lanes::splat(through.thickness),
            ior: Lanes::splat(through.ior),
            absorption: spread(through.absorption),
            receives_shadows: through.receives_shadows,
            pass: through.pass,
        }),
        lightmap_light: material.lightmap.as_ref().map(|lightmap| lightmaps::sample(lightmap, &patch.uvs[1])),
    };
    let color = surface.reflected_light(context);
    dispatch!(detected_level(), simd => context.add_emission(simd, Vec3x16::load(simd, &color), patch));
}

/// A coat in 16 lanes.
struct ClearcoatLobe<S: Simd> {
    strength: Floats<S>,
    normal: Vec3x16<S>,
    perceptual_roughness: Floats<S>,
}

impl<S: Simd> ClearcoatLobe<S> {
    #[inline(always)]
    fn fresnel(&self, cosine: Floats<S>) -> Floats<S> {
        schlick_weight(saturate(cosine)).mul_add(0.96, 0.04) * self.strength
    }

    /// The share of a light that gets through it, and its own highlight: GGX with Kelemen's visibility.
    #[inline(always)]
    fn evaluate(
        &self,
        simd: S,
        light: &LightShape,
        incidence: &IncidentLight<S>,
        view: Vec3x16<S>,
    ) -> (Floats<S>, Floats<S>) {
        let (half, clamped) =
            ((incidence.direction + view).normalize(simd), self.perceptual_roughness.max(0.089).min(1.0));
        let radius = if let LightShape::Local { radius, .. } = *light { radius } else { 0.0 };
        let roughness = saturate(incidence.inverse_distance.mul_add(0.5 * radius, clamped * clamped));
        let (n_h, l_h) = (saturate(self.normal.dot(half)), incidence.direction.dot(half).max(1e-4));
        let peak = roughness / ((n_h * n_h).mul_add(roughness.mul_add(roughness, -1.0), 1.0) * l_h);
        let fresnel = self.fresnel(l_h);
        (-fresnel + 1.0, peak * peak * fresnel * self.normal.dot(incidence.direction).max(0.0) * (0.25 * FRAC_1_PI))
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
        let finish = BrdfInput {
            base_color: Vec3x16::load(simd, self.base_color),
            metallic: self.metallic.load(simd),
            perceptual_roughness: self.perceptual_roughness.load(simd),
            reflectance: Vec3x16::load(simd, &self.reflectance),
        };
        let mut point = Brdf::new(simd, Vec3x16::load(simd, self.normal), Vec3x16::load(simd, self.view), finish);
        let mut color = Vec3x16::splat(simd, Vec3::ZERO);
        if let Some(through) = &self.transmission {
            let opaque = point.diffuse_color * (-through.specular.load(simd) + 1.0);
            point.diffuse_color = opaque * (-through.diffuse.load(simd) + 1.0);
            color = self.transmitted_light(simd, context, through, &point, opaque - point.diffuse_color);
        }
        let mut coat = None;
        if let Some(ClearcoatInput { strength, perceptual_roughness, normal }) = &self.clearcoat {
            let normal = Vec3x16::load(simd, normal).normalize(simd);
            coat = Some(ClearcoatLobe {
                strength: strength.load(simd),
                perceptual_roughness: perceptual_roughness.load(simd),
                normal,
            });
        }
        color
            + self.direct_light(simd, context, &point, coat.as_ref())
            + self.indirect_light(simd, context, &point, &finish, coat.as_ref())
    }

    #[inline(always)]
    fn direct_light<S: Simd>(
        &self,
        simd: S,
        context: &ShadingContext,
        point: &Brdf<S>,
        coat: Option<&ClearcoatLobe<S>>,
    ) -> Vec3x16<S> {
        let (position, one) = (Vec3x16::load(simd, self.receivers.position), splat(simd, 1.0));
        let mut sums = [Vec3x16::splat(simd, Vec3::ZERO); 4];
        for (slot, light) in context.lights() {
            let Some(incidence) = IncidentLight::new(simd, &light.shape, position, self.receivers.lanes) else {
                continue;
            };
            let faces = point.normal.dot(incidence.direction).simd_gt(0.0) | Mask::splat(simd, coat.is_some());
            let (lanes, mut strength) =
                (self.receivers.lanes & movemask(faces & incidence.attenuation.simd_gt(0.0)), incidence.attenuation);
            if lanes == 0 {
                continue;
            }
            if self.receives_shadows && light.shadow.is_some() {
                strength *= context.shadows.shadow_factor(simd, slot, &ReceiverPoints { lanes, ..self.receivers });
            }
            let [diffuse, head_on, grazing] = point.evaluate(&light.shape, &incidence, position);
            let diffuse = if light.is_baked && self.lightmap_light.is_some() { splat(simd, 0.0) } else { diffuse };
            let (passed, highlight) = match coat {
                Some(coat) => coat.evaluate(simd, &light.shape, &incidence, point.view),
                None => (one, splat(simd, 0.0)),
            };
            let (color, twice) = (Vec3x16::splat(simd, light.color) * strength, passed * passed);
            for (sum, factor) in sums.iter_mut().zip([diffuse * passed, head_on * twice, grazing * twice, highlight]) {
                *sum = color.scale_add(factor, *sum);
            }
        }
        point.diffuse_color * sums[0] + point.specular_color(sums[1], sums[2]) + sums[3]
    }

    #[inline(always)]
    fn indirect_light<S: Simd>(
        &self,
        simd: S,
        context: &ShadingContext,
        point: &Brdf<S>,
        finish: &BrdfInput<S>,
        coat: Option<&ClearcoatLobe<S>>,
    ) -> Vec3x16<S> {
        let (scene, occlusion, position) =
            (context.scene, Vec3x16::load(simd, &self.occlusion), self.receivers.position);
        let mut color = Vec3x16::splat(simd, Vec3::ZERO);
        if self.lightmap_light.is_none() || scene.ambient_affects_lightmapped_meshes {
            let ambient = point.diffuse_color.scale_add(splat(simd, AMBIENT_DIFFUSE), point.ambient_specular());
            color = ambient * occlusion * Vec3x16::splat(simd, scene.ambient);
        }
        if let Some(baked) = &self.lightmap_light {
            color = color + point.diffuse_color * Vec3x16::load(simd, baked);
        }
        if scene.probes.is_empty() {
            return color;
        }
        let [diffuse_share, specular_share] = environment_brdf(simd, point, finish);
        let mirrored = reflect_view(point.normal, point.view);
        let mut specular =
            specular_share * radiance(simd, scene, position, [point.normal, mirrored], finish.perceptual_roughness);
        let mut passed = splat(simd, 1.0);
        if let Some(coat) = coat {
            let (fresnel, directions) =
                (coat.fresnel(coat.normal.dot(point.view)), [coat.normal, reflect_view(coat.normal, point.view)]);
            passed -= fresnel;
            specular = radiance(simd, scene, position, directions, coat.perceptual_roughness)
                .scale_add(fresnel, specular * (passed * passed));
        }
        if self.lightmap_light.is_none() {
            color =
                (diffuse_share * occlusion * irradiance(simd, scene, position, point.normal)).scale_add(passed, color);
        }
        color + specular
    }

    /// `tint` is what scatters through of the light on the far side.
    #[inline(always)]
    fn transmitted_light<S: Simd>(
        &self,
        simd: S,
        context: &ShadingContext,
        through: &TransmissionInput,
        point: &Brdf<S>,
        tint: Vec3x16<S>,
    ) -> Vec3x16<S> {
        let (scene, thickness, minus) = (context.scene, through.thickness.load(simd), splat(simd, -1.0));
        let mut color = Vec3x16::splat(simd, Vec3::ZERO);
        if through.diffuse.load(simd).simd_gt(0.0).any_true() {
            let inwards = Vec3x16::load(simd, self.receivers.normal) * minus;
            let far_side = inwards.scale_add(thickness, Vec3x16::load(simd, self.receivers.position));
            let (position, normal) = (far_side.store(), inwards.store());
            color = Vec3x16::splat(simd, scene.ambient * AMBIENT_DIFFUSE);
            for (slot, light) in
                context.lights().filter(|(_, light)| !(light.is_baked && self.lightmap_light.is_some()))
            {
                let Some(incidence) = IncidentLight::new(simd, &light.shape, far_side, self.receivers.lanes) else {
                    continue;
                };
                let n_l = (-point.normal.dot(incidence.direction)).max(0.0);
                let excess = -incidence.direction.dot(point.view) + 0.5;
                let mut strength = excess.mul_add(schlick_weight(n_l), 1.0) * n_l * incidence.attenuation * FRAC_1_PI;
                let lanes = self.receivers.lanes & movemask(strength.simd_gt(0.0));
                if self.receives_shadows && through.receives_shadows && light.shadow.is_some() && lanes != 0 {
                    let receivers = ReceiverPoints { lanes, position: &position, normal: &normal, ..self.receivers };
                    strength *= context.shadows.shadow_factor(simd, slot, &receivers);
                }
                color = Vec3x16::splat(simd, light.color).scale_add(strength, color);
            }
            // Bevy's share of the environment on the far side.
            color = irradiance(simd, scene, self.receivers.position, point.normal * minus)
                .scale_add(splat(simd, 0.8), color)
                * tint;
        }
        if through.specular.load(simd).simd_gt(0.0).any_true() {
            let (ior, roughness) = (through.ior.load(simd), self.perceptual_roughness.load(simd));
            let light =
                refracted_light(simd, context, &self.receivers, point, [ior, thickness, roughness], through.pass);
            color = (light * Vec3x16::load(simd, self.base_color)).scale_add(through.specular.load(simd), color);
        }
        let depth = Vec3x16::load(simd, &through.absorption) * (thickness * -LOG2_E);
        color * Vec3x16::new(exp2(simd, depth.x), exp2(simd, depth.y), exp2(simd, depth.z))
    }
}

#[inline(always)]
fn reflect_view<S: Simd>(normal: Vec3x16<S>, view: Vec3x16<S>) -> Vec3x16<S> {
    normal * (normal.dot(view) * 2.0) - view
}
