//! Light from environment maps, with the energy that scatters more than once (Fdez-Aguera, 2019), and the sky.

use glam::{IVec2, Mat4, Vec3};

use super::brdf::{Brdf, BrdfInput};
use crate::{
    raster::{
        scene::{Cubemap, EnvironmentProbe, RasterScene, Sky},
        setup::{ShadingPatch, block_offset},
    },
    simd::*,
};

type Vec3Lanes = [Lanes<f32>; 3];

/// The shares that a point reflects of the diffuse map's light, and of the specular map's.
#[inline(always)]
pub fn environment_brdf<S: Simd>(simd: S, point: &Brdf<S>, finish: &BrdfInput<S>) -> [Vec3x16<S>; 2] {
    let (lost, mut once, mut again) =
        (-(point.dfg_scale + point.dfg_bias) + 1.0, [finish.base_color; 2], [finish.base_color; 2]);
    for (kind, f0) in
        [finish.reflectance * finish.reflectance * splat(simd, 0.16), finish.base_color].into_iter().enumerate()
    {
        once[kind] = f0.scale_add(point.dfg_scale, Vec3x16::from_scalar(point.dfg_bias)) * point.f90;
        let mean = f0.scale_add(splat(simd, 20.0 / 21.0), Vec3x16::from_scalar(splat(simd, 1.0 / 21.0))) * lost;
        again[kind] =
            once[kind] * Vec3x16::new(mean.x / (-mean.x + 1.0), mean.y / (-mean.y + 1.0), mean.z / (-mean.z + 1.0));
    }
    let diffuse = point.diffuse_color - point.diffuse_color * (once[0] + again[0]);
    [
        (again[1] - again[0]).scale_add(finish.metallic, again[0]) + diffuse,
        (once[1] - once[0]).scale_add(finish.metallic, once[0]),
    ]
}

#[inline(always)]
pub fn irradiance<S: Simd>(simd: S, scene: &RasterScene, position: &Vec3Lanes, normal: Vec3x16<S>) -> Vec3x16<S> {
    Vec3x16::load(
        simd,
        &sample_probes(&scene.probes, |probe| &probe.diffuse, position, &normal.store(), &Lanes::splat(0.0)),
    )
}

/// A rough surface reflects from nearer to its normal than a mirror does.
#[inline(always)]
pub fn radiance<S: Simd>(
    simd: S,
    scene: &RasterScene,
    position: &Vec3Lanes,
    [normal, mirrored]: [Vec3x16<S>; 2],
    perceptual_roughness: Floats<S>,
) -> Vec3x16<S> {
    let clamped = perceptual_roughness.max(0.089).min(1.0);
    let smoothness = -clamped * clamped + 1.0;
    let direction =
        (mirrored - normal).scale_add(smoothness * clamped.mul_add(clamped, smoothness.sqrt()), normal).store();
    Vec3x16::load(
        simd,
        &sample_probes(
            &scene.probes,
            |probe| &probe.specular,
            position,
            &direction,
            &Lanes(perceptual_roughness.to_array()),
        ),
    )
}

#[inline(never)]
fn sample_probes(
    probes: &[EnvironmentProbe],
    map_of: fn(&EnvironmentProbe) -> &Cubemap,
    position: &Vec3Lanes,
    direction: &Vec3Lanes,
    blur: &Lanes<f32>,
) -> Vec3Lanes {
    dispatch!(detected_level(), simd => sample_probes_simd(simd, probes, map_of, [position, direction], blur.load(simd)).store())
}

#[inline(always)]
fn sample_probes_simd<S: Simd>(
    simd: S,
    probes: &[EnvironmentProbe],
    map_of: fn(&EnvironmentProbe) -> &Cubemap,
    [position, direction]: [&Vec3Lanes; 2],
    blur: Floats<S>,
) -> Vec3x16<S> {
    let (mut sum, mut total) = (Vec3x16::splat(simd, Vec3::ZERO), splat(simd, 0.0));
    for probe in probes {
        let rows = Mat4::from(probe.cubemap_from_scene).transpose().to_cols_array_2d().map(glam::Vec4::from);
        let direction = Vec3x16::load(simd, direction);
        let mut way =
            [direction.dot_direction(rows[0]), direction.dot_direction(rows[1]), direction.dot_direction(rows[2])];
        let mut weight = (-total + 1.0).max(0.0);
        if let Some(region) = probe.region {
            let Vec3x16 { x, y, z } = Vec3x16::load(simd, position).transformed(&rows);
            let (start, mut reach) = ([x, y, z], splat(simd, f32::MAX));
            weight = splat(simd, 1.0);
            for axis in 0..3 {
                weight = weight.min(((-start[axis].abs() + 0.5) * region.falloff[axis].max(1e-4).recip()).max(0.0));
                let wall = splat(simd, region.parallax_half_extents.unwrap_or_default()[axis]).copysign(way[axis]);
                reach = ((wall - start[axis]) / way[axis]).abs().min(reach);
            }
            for axis in (0..3).filter(|_| region.parallax_half_extents.is_some()) {
                way[axis] = way[axis].mul_add(reach, start[axis]);
            }
        }
        if weight.simd_gt(0.0).any_true() {
            let (map, towards) = (map_of(probe), Vec3x16::new(way[0], way[1], -way[2]).store());
            let [r, g, b, _] = map.sample(&towards, &Lanes((blur * (map.mip_count - 1) as f32).to_array()));
            (sum, total) = (Vec3x16::load(simd, &[r, g, b]).scale_add(weight * probe.intensity, sum), total + weight);
        }
    }
    sum * (splat(simd, 1.0) / total.max(1e-20))
}

/// Makes a patch of the sky for a whole block.
#[inline(always)]
pub fn shade_skybox_block<S: Simd>(
    simd: S,
    scene: &RasterScene,
    sky: &Sky,
    tile: IVec2,
    block: usize,
    patch: &mut ShadingPatch,
) {
    let (camera, corner) = (&scene.camera, (tile + block_offset(block)).as_vec2() + 0.5);
    let near = camera
        .unproject(simd, Vec3x16::new(LANE_X.load(simd) + corner.x, LANE_Y.load(simd) + corner.y, splat(simd, 1.0)));
    let rows = [0, 1, 2].map(|row| sky.cubemap_from_scene.row(row).extend(0.0) * if row == 2 { -1.0 } else { 1.0 });
    let texels_in_pixel = camera.pixel_size_plane().truncate().length() * sky.cubemap.size as f32 * 0.5;
    let [r, g, b, _] = sky.cubemap.sample(&near.transformed(&rows).store(), &Lanes::splat(texels_in_pixel.log2()));
    let brightness = Vec3x16::splat(simd, scene.materials[sky.material as usize].base_color.truncate());
    (patch.block, patch.lanes, patch.material) = (block, 0xffff, sky.material);
    patch.color = (Vec3x16::load(simd, &[r, g, b]) * brightness).store();
}
