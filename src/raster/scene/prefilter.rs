//! Blurs a cubemap into the diffuse and specular maps that light a surface, by importance sampling from its own smaller
//! copies (Colbert and Krivanek, GPU-Based Importance Sampling, 2007).

use std::f32::consts::{PI, TAU};

use glam::{Mat3A, Vec2, Vec3};

use super::{
    cubemap::{Cubemap, texel_direction},
    srgb::Pixel,
    texels::{TexelEncoding, encode_rgb9e5},
};
use crate::simd::{LANES, Lanes};

/// The sides of the results, in texels.
const MAX_SPECULAR_SIZE: u32 = 256;
const DIFFUSE_SIZE: u32 = 16;
/// The samples for each texel of a result.
const SAMPLE_COUNT: u16 = 48;
/// The fractional part of the golden ratio.
const GOLDEN_TURN: f32 = 0.618_034;

/// One sample of a blur's kernel.
#[derive(Clone, Copy)]
struct ImportanceSample {
    /// In a frame whose `z` is the direction of the texel that is being made.
    direction: Vec3,
    weight: f32,
    /// The solid angle that it stands for, which decides the copy that it reads.
    solid_angle: f32,
}

/// The kernel that blurs nothing.
const IDENTITY_KERNEL: [ImportanceSample; 1] = [ImportanceSample { direction: Vec3::Z, weight: 1.0, solid_angle: 0.0 }];

/// The six faces of one mip level, as shared-exponent texels.
type CubeLevel = [Vec<Pixel>; 6];

/// The diffuse map, and the specular one with a mip level for each roughness.
pub fn prefilter(source: &Cubemap) -> [Cubemap; 2] {
    let copies = smaller_copies(source);

    // A sample reads the smallest copy whose texels are at most twice as large as its own solid angle.
    let copy_for = |sample: &ImportanceSample| {
        // The sphere's `4 * PI` steradians are shared among the texels of six faces.
        let texel_solid_angle = |copy: &Cubemap| 4.0 * PI / (6 * copy.size * copy.size) as f32;
        let fine_enough = copies.iter().rev().find(|copy| texel_solid_angle(copy) <= sample.solid_angle * 2.0);
        fine_enough.unwrap_or(&copies[0])
    };

    let diffuse = cubemap_from_mips(DIFFUSE_SIZE, vec![convolve(DIFFUSE_SIZE, &cosine_samples(), copy_for)]);

    // Perceptual roughness rises evenly from the first level to the last.
    let side = copies[0].size;
    let last_level = copies.len() - 1;
    let mut levels = vec![convolve(side, &IDENTITY_KERNEL, copy_for)];
    for level in 1..=last_level {
        let perceptual_roughness = level as f32 / last_level as f32;
        levels.push(convolve(side >> level, &ggx_samples(perceptual_roughness.powi(2)), copy_for));
    }
    [diffuse, cubemap_from_mips(side, levels)]
}

/// Copies of a cubemap whose sides are powers of two, each half the last, down to one texel.
fn smaller_copies(source: &Cubemap) -> Vec<Cubemap> {
    let largest_power = source.size.min(MAX_SPECULAR_SIZE).ilog2();
    let mut copies: Vec<Cubemap> = Vec::new();
    for power in (0..=largest_power).rev() {
        let side = 1 << power;

        // At half the size, a texel's centre lies between four of the larger copy's, so one bilinear sample is their
        // mean.
        let larger = copies.last().unwrap_or(source);
        let level = convolve(side, &IDENTITY_KERNEL, |_| larger);
        copies.push(cubemap_from_mips(side, vec![level]));
    }
    copies
}

/// A point of a lattice that covers a disc evenly.
struct LatticePoint {
    /// The share of the disc's area that is nearer to its centre.
    area_within: f32,
    /// The unit vector from the centre.
    azimuth: Vec2,
}

fn fibonacci_lattice() -> impl Iterator<Item = LatticePoint> {
    (0..SAMPLE_COUNT).map(f32::from).map(|index| LatticePoint {
        area_within: (index + 0.5) / f32::from(SAMPLE_COUNT),
        azimuth: Vec2::from_angle(index * GOLDEN_TURN * TAU),
    })
}

/// The kernel of diffuse light: points of the disc, lifted onto the hemisphere.
fn cosine_samples() -> Vec<ImportanceSample> {
    let sample = |LatticePoint { area_within, azimuth }| {
        // Lifted points have the density `cosine / PI`. That already holds Lambert's cosine, so all weights are equal.
        let cosine = (1.0 - area_within).sqrt();
        ImportanceSample {
            direction: (azimuth * area_within.sqrt()).extend(cosine),
            weight: 1.0,
            solid_angle: PI / (cosine * f32::from(SAMPLE_COUNT)),
        }
    };
    fibonacci_lattice().map(sample).collect()
}

/// The kernel of a GGX reflection that is seen from straight above.
fn ggx_samples(roughness: f32) -> Vec<ImportanceSample> {
    let roughness_squared = roughness * roughness;
    let sample = |LatticePoint { area_within, azimuth }| {
        // Draw a half vector from the distribution of normals, and reflect the view about it.
        let cosine_squared = (1.0 - area_within) / (1.0 + (roughness_squared - 1.0) * area_within);
        let sine = (1.0 - cosine_squared).max(0.0).sqrt();
        let half_vector = (azimuth * sine).extend(cosine_squared.sqrt());
        let direction = half_vector * (2.0 * half_vector.z) - Vec3::Z;

        // A reflection's density is GGX's `D` times `(n . h) / (4 * v . h)`. The view is along the normal, so that is
        // `D / 4`. A sample stands for more of the sphere where samples are sparse.
        let density = roughness_squared / (4.0 * PI * (cosine_squared * (roughness_squared - 1.0) + 1.0).powi(2));
        ImportanceSample { direction, weight: direction.z, solid_angle: 1.0 / (density * f32::from(SAMPLE_COUNT)) }
    };

    // Light from below the horizon does not count.
    fibonacci_lattice().map(sample).filter(|sample| sample.weight > 0.0).collect()
}

/// Makes a level, with each texel the weighted mean of the kernel's samples around its direction.
fn convolve<'a>(
    side: u32,
    kernel: &[ImportanceSample],
    source_for: impl Fn(&ImportanceSample) -> &'a Cubemap,
) -> CubeLevel {
    let total_weight: f32 = kernel.iter().map(|sample| sample.weight).sum();
    let texel_count = side * side;
    std::array::from_fn(|face| {
        let mut texels = Vec::new();
        for first in (0..texel_count).step_by(LANES) {
            // Spare lanes repeat the last texel.
            let frames: [_; LANES] =
                std::array::from_fn(|lane| texel_frame(face, (first + lane as u32).min(texel_count - 1), side));

            let mut sums = [Vec3::ZERO; LANES];
            for sample in kernel {
                // Turn the sample to each texel's direction, and read the source for all 16 at once.
                let directions = frames.map(|frame| frame * sample.direction);
                let by_axis = [0, 1, 2].map(|axis| Lanes(directions.map(|direction| direction[axis])));
                let [r, g, b, _] = source_for(sample).sample(&by_axis, &Lanes::splat(0.0));
                for (lane, sum) in sums.iter_mut().enumerate() {
                    *sum += Vec3::new(r.0[lane], g.0[lane], b.0[lane]) * sample.weight;
                }
            }

            let used_sums = sums.iter().take((texel_count - first) as usize);
            texels.extend(used_sums.map(|&sum| encode_rgb9e5(sum / total_weight)));
        }
        texels
    })
}

/// A rotation that takes `z` to the direction of a face's texel.
fn texel_frame(face: usize, index: u32, side: u32) -> Mat3A {
    let texel = Vec2::new((index % side) as f32, (index / side) as f32);
    let normal = texel_direction(face, texel, side).normalize();
    let (tangent, bitangent) = normal.any_orthonormal_pair();
    Mat3A::from_cols(tangent.into(), bitangent.into(), normal.into())
}

fn cubemap_from_mips(side: u32, mut levels: Vec<CubeLevel>) -> Cubemap {
    // A cubemap takes its texels by face, and then by level.
    let faces = std::array::from_fn(|face| levels.iter_mut().map(|level| std::mem::take(&mut level[face])).collect());
    Cubemap::new(side, &faces, TexelEncoding::SharedExponent, true)
}
