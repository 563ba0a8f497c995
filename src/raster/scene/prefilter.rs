//! Blurs a cubemap into the two that light a surface, by importance sampling from its own smaller copies
//! (Colbert and Krivanek, GPU-Based Importance Sampling, 2007).

use std::f32::consts::{PI, TAU};

use glam::{Vec2, Vec3};

use super::{
    cubemap::{Cubemap, texel_direction},
    srgb::Pixel,
    texels::{TexelEncoding, encode_rgb9e5},
};
use crate::simd::{LANES, Lanes};

const MAX_SPECULAR_SIZE: u32 = 256;
const DIFFUSE_SIZE: u32 = 16;
const SAMPLE_COUNT: u16 = 48;

/// A direction about `z`, its weight, and the solid angle that it stands for.
#[derive(Clone, Copy)]
struct ImportanceSample {
    direction: Vec3,
    weight: f32,
    solid_angle: f32,
}

const IDENTITY_KERNEL: [ImportanceSample; 1] = [ImportanceSample { direction: Vec3::Z, weight: 1.0, solid_angle: 0.0 }];

/// The diffuse map, and the specular one with a level for each roughness.
pub fn prefilter(source: &Cubemap) -> [Cubemap; 2] {
    let mut copies: Vec<Cubemap> = Vec::new();
    for side in (0..=source.size.ilog2()).rev().map(|power| 1 << power).filter(|&side| side <= MAX_SPECULAR_SIZE) {
        copies
            .push(cubemap_from_mips(side, vec![convolve(side, &IDENTITY_KERNEL, |_| copies.last().unwrap_or(source))]));
    }
    let copy_for = |tap: &ImportanceSample| {
        let is_fine = |copy: &&Cubemap| 4.0 * PI / (6 * copy.size * copy.size) as f32 <= tap.solid_angle * 2.0;
        copies.iter().rev().find(is_fine).unwrap_or(&copies[0])
    };
    let (side, last) = (copies[0].size, copies.len() - 1);
    let level = |level: usize| match level {
        0 => convolve(side, &IDENTITY_KERNEL, copy_for),
        _ => convolve(side >> level, &ggx_samples((level as f32 / last as f32).powi(2)), copy_for),
    };
    [
        cubemap_from_mips(DIFFUSE_SIZE, vec![convolve(DIFFUSE_SIZE, &cosine_samples(), copy_for)]),
        cubemap_from_mips(side, (0..=last).map(level).collect()),
    ]
}

/// Evenly over a square: a share, and a direction.
fn fibonacci_lattice() -> impl Iterator<Item = (f32, Vec2)> {
    (0..SAMPLE_COUNT)
        .map(f32::from)
        .map(|index| ((index + 0.5) / f32::from(SAMPLE_COUNT), Vec2::from_angle(index * 0.618_034 * TAU)))
}

fn cosine_samples() -> Vec<ImportanceSample> {
    let tap = |(share, around): (f32, Vec2)| {
        let cosine = (1.0 - share).sqrt();
        ImportanceSample {
            direction: (around * share.sqrt()).extend(cosine),
            weight: 1.0,
            solid_angle: PI / (cosine * f32::from(SAMPLE_COUNT)),
        }
    };
    fibonacci_lattice().map(tap).collect()
}

fn ggx_samples(roughness: f32) -> Vec<ImportanceSample> {
    let tap = |(share, around): (f32, Vec2)| {
        let (squared, cosine_squared) =
            (roughness * roughness, (1.0 - share) / (1.0 + (roughness * roughness - 1.0) * share));
        let half = (around * (1.0 - cosine_squared).max(0.0).sqrt()).extend(cosine_squared.sqrt());
        let (direction, density) =
            (half * (2.0 * half.z) - Vec3::Z, squared / (4.0 * PI * (cosine_squared * (squared - 1.0) + 1.0).powi(2)));
        ImportanceSample { direction, weight: direction.z, solid_angle: 1.0 / (density * f32::from(SAMPLE_COUNT)) }
    };
    fibonacci_lattice().map(tap).filter(|tap| tap.weight > 0.0).collect()
}

/// The six faces of one level.
fn convolve<'a>(
    side: u32,
    taps: &[ImportanceSample],
    source_for: impl Fn(&ImportanceSample) -> &'a Cubemap,
) -> [Vec<Pixel>; 6] {
    let total: f32 = taps.iter().map(|tap| tap.weight).sum();
    std::array::from_fn(|face| {
        let (count, mut pixels) = (side * side, Vec::new());
        for first in (0..count).step_by(LANES) {
            let frames: [_; LANES] = std::array::from_fn(|lane| {
                let index = (first + lane as u32).min(count - 1);
                let normal =
                    texel_direction(face, Vec2::new((index % side) as f32, (index / side) as f32), side).normalize();
                let (across, down) = normal.any_orthonormal_pair();
                glam::Mat3A::from_cols(across.into(), down.into(), normal.into())
            });
            let mut sums = [Vec3::ZERO; LANES];
            for tap in taps {
                let directions = frames.map(|frame| frame * tap.direction);
                let lanes = [0, 1, 2].map(|axis| Lanes(directions.map(|direction| direction[axis])));
                let [r, g, b, _] = source_for(tap).sample(&lanes, &Lanes::splat(0.0));
                (0..LANES).for_each(|lane| sums[lane] += Vec3::new(r.0[lane], g.0[lane], b.0[lane]) * tap.weight);
            }
            pixels.extend(sums.iter().take((count - first) as usize).map(|&sum| encode_rgb9e5(sum / total)));
        }
        pixels
    })
}

fn cubemap_from_mips(side: u32, mut levels: Vec<[Vec<Pixel>; 6]>) -> Cubemap {
    let faces = std::array::from_fn(|face| levels.iter_mut().map(|level| std::mem::take(&mut level[face])).collect());
    Cubemap::new(side, &faces, TexelEncoding::SharedExponent, true)
}
