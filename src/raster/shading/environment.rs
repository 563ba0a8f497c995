//! Light from environment maps, with the energy that scatters more than once (Fdez-Agüera, 2019), and the skybox.
//!
//! The functions of Bevy's that are named here are in `bevy_pbr/src/light_probe/environment_map.wgsl`, unless another
//! file is given.

use glam::{IVec2, Mat4, Vec3, Vec4};

use super::brdf::{Brdf, BrdfInput, clamp_perceptual_roughness};
use crate::{
    bevy_compat::shading::{AVERAGE_FRESNEL_DIVISOR, MIN_PROBE_FALLOFF},
    raster::{
        scene::{Cubemap, EnvironmentProbe, ProbeRegion, RasterScene, Sky},
        setup::{ALL_LANES, ShadingPatch, Vec3Lanes, block_offset},
    },
    simd::*,
};

/// The shares that 16 points reflect of an environment's light.
pub struct EnvironmentReflectance<S: Simd> {
    /// The share of the diffuse map's light.
    pub diffuse: Vec3x16<S>,
    /// The share of the specular map's light.
    pub specular: Vec3x16<S>,
}

/// The shares of light that a surface's microfacets reflect at the first bounce, and after more.
struct Scattering<S: Simd> {
    single: Vec3x16<S>,
    multiple: Vec3x16<S>,
}

impl<S: Simd> Scattering<S> {
    /// Mirrors `compute_multiscatter`.
    #[inline(always)]
    fn new(simd: S, brdf: &Brdf<S>, f0: Vec3x16<S>) -> Self {
        // This is the split-sum term, with `f90` dimming it for a very dark `f0`.
        let single = f0.scale_add(brdf.dfg_scale, Vec3x16::from_scalar(brdf.dfg_bias)) * brdf.f90;

        // Each further bounce keeps the same share of the light, so all of them sum as a geometric series.
        let still_inside = -(brdf.dfg_scale + brdf.dfg_bias) + 1.0;
        let f0_weight = splat(simd, (AVERAGE_FRESNEL_DIVISOR - 1.0) / AVERAGE_FRESNEL_DIVISOR);
        let average_fresnel = f0.scale_add(f0_weight, Vec3x16::from_scalar(splat(simd, 1.0 / AVERAGE_FRESNEL_DIVISOR)));
        let kept = average_fresnel * still_inside;
        let series = Vec3x16::new(kept.x / (-kept.x + 1.0), kept.y / (-kept.y + 1.0), kept.z / (-kept.z + 1.0));
        Self { single, multiple: single * series }
    }
}

/// Mirrors `environment_map_light`, which works out a dielectric and a metal, and then mixes the two.
#[inline(always)]
pub fn environment_brdf<S: Simd>(simd: S, brdf: &Brdf<S>, input: &BrdfInput<S>) -> EnvironmentReflectance<S> {
    let dielectric = Scattering::new(simd, brdf, input.dielectric_f0(simd));
    let metal = Scattering::new(simd, brdf, input.base_color);

    // The diffuse colour gets only the light that the specular layer lets in.
    let diffuse = brdf.diffuse_color - brdf.diffuse_color * (dielectric.single + dielectric.multiple);
    EnvironmentReflectance {
        // Light that has bounced more than once has lost its direction, so it is read from the diffuse map.
        diffuse: (metal.multiple - dielectric.multiple).scale_add(input.metallic, dielectric.multiple) + diffuse,
        specular: (metal.single - dielectric.single).scale_add(input.metallic, dielectric.single),
    }
}

/// The diffuse maps' light on points that face along `normal`.
#[inline(always)]
pub fn irradiance<S: Simd>(simd: S, scene: &RasterScene, position: &Vec3Lanes, normal: Vec3x16<S>) -> Vec3x16<S> {
    let light = sample_probes(&scene.probes, |probe| &probe.diffuse, position, &normal.store(), &Lanes::splat(0.0));
    Vec3x16::load(simd, &light)
}

/// The specular maps' light on points at which a mirror would look along `mirror_ray`.
#[inline(always)]
pub fn radiance<S: Simd>(
    simd: S,
    scene: &RasterScene,
    position: &Vec3Lanes,
    normal: Vec3x16<S>,
    mirror_ray: Vec3x16<S>,
    perceptual_roughness: Floats<S>,
) -> Vec3x16<S> {
    // A rough surface reflects from nearer to its normal than a mirror does, as in `radiance_sample_direction`.
    let clamped = clamp_perceptual_roughness(perceptual_roughness);
    let smoothness = -clamped * clamped + 1.0;
    let mirror_share = smoothness * clamped.mul_add(clamped, smoothness.sqrt());
    let direction = (mirror_ray - normal).scale_add(mirror_share, normal).store();

    let blur = Lanes(perceptual_roughness.to_array());
    let light = sample_probes(&scene.probes, |probe| &probe.specular, position, &direction, &blur);
    Vec3x16::load(simd, &light)
}

/// The weighted mean of one map of each probe, as in `compute_radiances`. `blur` runs from 0, for a map's sharpest
/// level, to 1. All callers share this one copy of the code.
#[inline(never)]
fn sample_probes(
    probes: &[EnvironmentProbe],
    map_of: fn(&EnvironmentProbe) -> &Cubemap,
    position: &Vec3Lanes,
    direction: &Vec3Lanes,
    blur: &Lanes<f32>,
) -> Vec3Lanes {
    dispatch!(detected_level(), simd => {
        sample_probes_simd(simd, probes, map_of, position, direction, blur.load(simd)).store()
    })
}

#[inline(always)]
fn sample_probes_simd<S: Simd>(
    simd: S,
    probes: &[EnvironmentProbe],
    map_of: fn(&EnvironmentProbe) -> &Cubemap,
    position: &Vec3Lanes,
    direction: &Vec3Lanes,
    blur: Floats<S>,
) -> Vec3x16<S> {
    let mut sum = Vec3x16::splat(simd, Vec3::ZERO);
    let mut total_weight = splat(simd, 0.0);
    for probe in probes {
        // Take the direction into the probe's own space.
        let rows = Mat4::from(probe.cubemap_from_scene).transpose().to_cols_array_2d().map(Vec4::from);
        let direction = Vec3x16::load(simd, direction);
        let mut ray =
            [direction.dot_direction(rows[0]), direction.dot_direction(rows[1]), direction.dot_direction(rows[2])];

        // The camera's own probe has no region. It comes last, and takes whatever weight the others have left.
        let mut weight = (-total_weight + 1.0).max(0.0);
        if let Some(region) = &probe.region {
            let Vec3x16 { x, y, z } = Vec3x16::load(simd, position).transformed(&rows);
            weight = region_weight(simd, region, [x, y, z]);
            if let Some(half_extents) = region.parallax_half_extents {
                ray = parallax_corrected(simd, half_extents, [x, y, z], ray);
            }
        }

        if weight.simd_gt(0.0).any_true() {
            let map = map_of(probe);
            // A cubemap is left-handed.
            let lookup = Vec3x16::new(ray[0], ray[1], -ray[2]).store();
            // Each mip level is filtered for a greater roughness than the last.
            let level = blur * (map.mip_count - 1) as f32;
            let [r, g, b, _] = map.sample(&lookup, &Lanes(level.to_array()));
            sum = Vec3x16::load(simd, &[r, g, b]).scale_add(weight * probe.intensity, sum);
            total_weight += weight;
        }
    }
    // The floor makes a point that no probe reaches black, where it would be 0 over 0.
    sum * (splat(simd, 1.0) / total_weight.max(1e-20))
}

/// A probe's weight at points in its own space, which fades to 0 at the sides of its unit cube. It mirrors
/// `light_probe_iterator_next` in `light_probe.wgsl`.
#[inline(always)]
fn region_weight<S: Simd>(simd: S, region: &ProbeRegion, position: [Floats<S>; 3]) -> Floats<S> {
    let mut weight = splat(simd, 1.0);
    for (axis, coordinate) in position.iter().enumerate() {
        let to_side = -coordinate.abs() + 0.5;
        let falloff = region.falloff[axis].max(MIN_PROBE_FALLOFF);
        weight = weight.min((to_side * falloff.recip()).max(0.0));
    }
    weight
}

/// Where a ray meets the sides of the room that a probe's map shows, as in `compute_cubemap_sample_dir`.
#[inline(always)]
fn parallax_corrected<S: Simd>(
    simd: S,
    half_extents: Vec3,
    start: [Floats<S>; 3],
    ray: [Floats<S>; 3],
) -> [Floats<S>; 3] {
    // On each axis the ray heads for one of two sides. It leaves by whichever of those three it meets first.
    let mut distance = splat(simd, f32::MAX);
    for axis in 0..3 {
        let side_ahead = splat(simd, half_extents[axis]).copysign(ray[axis]);
        distance = ((side_ahead - start[axis]) / ray[axis]).abs().min(distance);
    }
    [ray[0].mul_add(distance, start[0]), ray[1].mul_add(distance, start[1]), ray[2].mul_add(distance, start[2])]
}

/// Makes a patch of the sky for a whole block.
#[inline(always)]
pub fn shade_skybox_block<S: Simd>(
    simd: S,
    scene: &RasterScene,
    sky: &Sky,
    tile_origin: IVec2,
    block: usize,
    patch: &mut ShadingPatch,
) {
    // Scene space has the eye at its origin, so a pixel's point on the near plane is also its direction.
    let camera = &scene.camera;
    let first_center = (tile_origin + block_offset(block)).as_vec2() + 0.5;
    let x = LANE_X.load(simd) + first_center.x;
    let y = LANE_Y.load(simd) + first_center.y;
    let direction = camera.unproject(simd, Vec3x16::new(x, y, splat(simd, 1.0)));

    // A cubemap is left-handed, so its z is negated.
    let rows = [0, 1, 2].map(|row| sky.cubemap_from_scene.row(row).extend(0.0) * if row == 2 { -1.0 } else { 1.0 });
    // The plane's slope is a pixel's angle, and at a face's centre half of its side goes to a radian.
    let texels_per_pixel = camera.pixel_size_plane().truncate().length() * sky.cubemap.size as f32 * 0.5;
    let level = Lanes::splat(texels_per_pixel.log2());
    let [r, g, b, _] = sky.cubemap.sample(&direction.transformed(&rows).store(), &level);

    let brightness = Vec3x16::splat(simd, scene.materials[sky.material as usize].base_color.truncate());
    patch.block = block;
    patch.lanes = ALL_LANES;
    patch.material = sky.material;
    patch.color = (Vec3x16::load(simd, &[r, g, b]) * brightness).store();
}
