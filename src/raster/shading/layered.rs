//! The whole of Bevy's light model: with a clear coat, light that passes through, lightmaps and the environment.

use std::f32::consts::{FRAC_1_PI, LOG2_E};

use glam::Vec3;

use super::{
    context::Context,
    environment::{irradiance, radiance, reflect_environment},
    lightmaps,
    model::{AMBIENT_DIFFUSE, Finish, Incidence, Point, fifth_power_of_rest},
    refraction::refracted_light,
};
use crate::{
    raster::{
        scene::{LightShape, lanes::*},
        setup::Patch,
        shadows::Receivers,
    },
    simd::*,
};

type Triple = [Lanes<f32>; 3];

/// 16 points, with all that decides how they reflect.
pub struct Surface<'a> {
    /// With their places and their own normals.
    pub receivers: Receivers<'a>,
    pub takes_shadows: bool,
    pub normal: &'a Triple,
    pub view: &'a Triple,
    pub base: &'a Triple,
    pub metallic: Lanes<f32>,
    pub perceptual_roughness: Lanes<f32>,
    pub reflectance: Triple,
    pub occlusion: Triple,
    pub coat: Option<Coat<'a>>,
    pub through: Option<Through>,
    /// A lightmap's light.
    pub baked: Option<Triple>,
}

pub struct Coat<'a> {
    pub strength: Lanes<f32>,
    pub perceptual_roughness: Lanes<f32>,
    pub normal: &'a Triple,
}

/// As a material's transmission.
pub struct Through {
    pub diffuse: Lanes<f32>,
    pub specular: Lanes<f32>,
    pub thickness: Lanes<f32>,
    pub ior: Lanes<f32>,
    pub absorption: Triple,
    pub takes_shadows: bool,
    pub pass: u8,
}

/// The patch must have its unit normals, its positions and its view.
#[inline(never)]
pub(super) fn light_patch(context: &Context, patch: &mut Patch) {
    let (material, spread) = (context.material(patch), |value: Vec3| value.to_array().map(Lanes::splat));
    let mapped = |value: f32, map: &Lanes<f32>| match material.metallic_roughness_map {
        Some(_) => Lanes(map.0.map(|texel| texel * value)),
        None => Lanes::splat(value),
    };
    let surface = Surface {
        receivers: Receivers::of(patch),
        takes_shadows: patch.takes_shadows,
        normal: &patch.normal,
        view: &patch.view,
        base: &patch.color,
        metallic: mapped(material.metallic, &patch.metallic),
        perceptual_roughness: mapped(material.perceptual_roughness, &patch.roughness),
        reflectance: spread(material.reflectance),
        occlusion: if material.occlusion_map.is_some() { [patch.occlusion; 3] } else { spread(Vec3::ONE) },
        coat: material.clearcoat.map(|coat| Coat {
            strength: Lanes::splat(coat.strength),
            perceptual_roughness: Lanes::splat(coat.perceptual_roughness),
            normal: patch.own_normal(),
        }),
        through: material.transmission.map(|through| Through {
            diffuse: Lanes::splat(through.diffuse),
            specular: Lanes::splat(through.specular),
            thickness: Lanes::splat(through.thickness),
            ior: Lanes::splat(through.ior),
            absorption: spread(through.absorption),
            takes_shadows: through.takes_shadows,
            pass: through.pass,
        }),
        baked: material.lightmap.as_ref().map(|lightmap| lightmaps::sample(lightmap, &patch.uvs[1])),
    };
    let color = surface.reflected(context);
    dispatch!(level(), simd => context.add_emission(simd, Vectors::load(simd, &color), patch));
}

/// A coat in 16 lanes.
struct Lacquer<S: Simd> {
    strength: Floats<S>,
    normal: Vectors<S>,
    perceptual_roughness: Floats<S>,
}

impl<S: Simd> Lacquer<S> {
    #[inline(always)]
    fn fresnel(&self, cosine: Floats<S>) -> Floats<S> {
        fifth_power_of_rest(saturate(cosine)).mul_add(0.96, 0.04) * self.strength
    }

    /// The share of a light that gets through it, and its own highlight: GGX with Kelemen's visibility.
    #[inline(always)]
    fn meet(&self, simd: S, light: &LightShape, incidence: &Incidence<S>, view: Vectors<S>) -> (Floats<S>, Floats<S>) {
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

impl Surface<'_> {
    /// The light that leaves the points, apart from what they emit.
    #[inline(never)]
    pub fn reflected(&self, context: &Context) -> Triple {
        dispatch!(level(), simd => self.reflect(simd, context).store())
    }

    #[inline(always)]
    fn reflect<S: Simd>(&self, simd: S, context: &Context) -> Vectors<S> {
        let finish = Finish {
            base: Vectors::load(simd, self.base),
            metallic: self.metallic.load(simd),
            perceptual_roughness: self.perceptual_roughness.load(simd),
            reflectance: Vectors::load(simd, &self.reflectance),
        };
        let mut point = Point::new(simd, Vectors::load(simd, self.normal), Vectors::load(simd, self.view), finish);
        let mut color = Vectors::splat(simd, Vec3::ZERO);
        if let Some(through) = &self.through {
            let opaque = point.diffuse * (-through.specular.load(simd) + 1.0);
            point.diffuse = opaque * (-through.diffuse.load(simd) + 1.0);
            color = self.transmitted(simd, context, through, &point, opaque - point.diffuse);
        }
        let mut coat = None;
        if let Some(Coat { strength, perceptual_roughness, normal }) = &self.coat {
            let normal = Vectors::load(simd, normal).normalize(simd);
            coat = Some(Lacquer {
                strength: strength.load(simd),
                perceptual_roughness: perceptual_roughness.load(simd),
                normal,
            });
        }
        color
            + self.direct(simd, context, &point, coat.as_ref())
            + self.indirect(simd, context, &point, &finish, coat.as_ref())
    }

    #[inline(always)]
    fn direct<S: Simd>(&self, simd: S, context: &Context, point: &Point<S>, coat: Option<&Lacquer<S>>) -> Vectors<S> {
        let (position, one) = (Vectors::load(simd, self.receivers.position), splat(simd, 1.0));
        let mut sums = [Vectors::splat(simd, Vec3::ZERO); 4];
        for (slot, light) in context.lights() {
            let Some(incidence) = Incidence::new(simd, &light.shape, position, self.receivers.lanes) else { continue };
            let faces = point.normal.dot(incidence.direction).simd_gt(0.0) | Mask::splat(simd, coat.is_some());
            let (lanes, mut strength) =
                (self.receivers.lanes & bits(faces & incidence.strength.simd_gt(0.0)), incidence.strength);
            if lanes == 0 {
                continue;
            }
            if self.takes_shadows && light.shadow.is_some() {
                strength *= context.shadows.lit_share(simd, slot, &Receivers { lanes, ..self.receivers });
            }
            let [diffuse, head_on, grazing] = point.response(&light.shape, &incidence, position);
            let diffuse = if light.is_baked && self.baked.is_some() { splat(simd, 0.0) } else { diffuse };
            let (passed, highlight) = match coat {
                Some(coat) => coat.meet(simd, &light.shape, &incidence, point.view),
                None => (one, splat(simd, 0.0)),
            };
            let (color, twice) = (Vectors::splat(simd, light.color) * strength, passed * passed);
            for (sum, factor) in sums.iter_mut().zip([diffuse * passed, head_on * twice, grazing * twice, highlight]) {
                *sum = color.scale_add(factor, *sum);
            }
        }
        point.diffuse * sums[0] + point.specular(sums[1], sums[2]) + sums[3]
    }

    #[inline(always)]
    fn indirect<S: Simd>(
        &self,
        simd: S,
        context: &Context,
        point: &Point<S>,
        finish: &Finish<S>,
        coat: Option<&Lacquer<S>>,
    ) -> Vectors<S> {
        let (scene, occlusion, position) =
            (context.scene, Vectors::load(simd, &self.occlusion), self.receivers.position);
        let mut color = Vectors::splat(simd, Vec3::ZERO);
        if self.baked.is_none() || scene.has_ambient_on_lightmaps {
            let ambient = point.diffuse.scale_add(splat(simd, AMBIENT_DIFFUSE), point.ambient_specular());
            color = ambient * occlusion * Vectors::splat(simd, scene.ambient);
        }
        if let Some(baked) = &self.baked {
            color = color + point.diffuse * Vectors::load(simd, baked);
        }
        if scene.probes.is_empty() {
            return color;
        }
        let [diffuse_share, specular_share] = reflect_environment(simd, point, finish);
        let mirrored = mirror(point.normal, point.view);
        let mut specular =
            specular_share * radiance(simd, scene, position, [point.normal, mirrored], finish.perceptual_roughness);
        let mut passed = splat(simd, 1.0);
        if let Some(coat) = coat {
            let (fresnel, directions) =
                (coat.fresnel(coat.normal.dot(point.view)), [coat.normal, mirror(coat.normal, point.view)]);
            passed -= fresnel;
            specular = radiance(simd, scene, position, directions, coat.perceptual_roughness)
                .scale_add(fresnel, specular * (passed * passed));
        }
        if self.baked.is_none() {
            color =
                (diffuse_share * occlusion * irradiance(simd, scene, position, point.normal)).scale_add(passed, color);
        }
        color + specular
    }

    /// `tint` is what scatters through of the light on the far side.
    #[inline(always)]
    fn transmitted<S: Simd>(
        &self,
        simd: S,
        context: &Context,
        through: &Through,
        point: &Point<S>,
        tint: Vectors<S>,
    ) -> Vectors<S> {
        let (scene, thickness, minus) = (context.scene, through.thickness.load(simd), splat(simd, -1.0));
        let mut color = Vectors::splat(simd, Vec3::ZERO);
        if through.diffuse.load(simd).simd_gt(0.0).any_true() {
            let inwards = Vectors::load(simd, self.receivers.normal) * minus;
            let far_side = inwards.scale_add(thickness, Vectors::load(simd, self.receivers.position));
            let (position, normal) = (far_side.store(), inwards.store());
            color = Vectors::splat(simd, scene.ambient * AMBIENT_DIFFUSE);
            for (slot, light) in context.lights().filter(|(_, light)| !(light.is_baked && self.baked.is_some())) {
                let Some(incidence) = Incidence::new(simd, &light.shape, far_side, self.receivers.lanes) else {
                    continue;
                };
                let n_l = (-point.normal.dot(incidence.direction)).max(0.0);
                let excess = -incidence.direction.dot(point.view) + 0.5;
                let mut strength = excess.mul_add(fifth_power_of_rest(n_l), 1.0) * n_l * incidence.strength * FRAC_1_PI;
                let lanes = self.receivers.lanes & bits(strength.simd_gt(0.0));
                if self.takes_shadows && through.takes_shadows && light.shadow.is_some() && lanes != 0 {
                    let receivers = Receivers { lanes, position: &position, normal: &normal, ..self.receivers };
                    strength *= context.shadows.lit_share(simd, slot, &receivers);
                }
                color = Vectors::splat(simd, light.color).scale_add(strength, color);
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
            color = (light * Vectors::load(simd, self.base)).scale_add(through.specular.load(simd), color);
        }
        let depth = Vectors::load(simd, &through.absorption) * (thickness * -LOG2_E);
        color * Vectors::new(exp2(simd, depth.x), exp2(simd, depth.y), exp2(simd, depth.z))
    }
}

#[inline(always)]
fn mirror<S: Simd>(normal: Vectors<S>, view: Vectors<S>) -> Vectors<S> {
    normal * (normal.dot(view) * 2.0) - view
}
