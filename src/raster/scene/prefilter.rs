//! Blurs a cubemap into the two that light a surface, by importance sampling from its own smaller copies
//! (Colbert and Krivanek, GPU-Based Importance Sampling, 2007).

use std::f32::consts::{PI, TAU};

use glam::{Vec2, Vec3};

use super::{
    cubemap::{Cubemap, direction_of},
    srgb::Pixel,
    texels::{Encoding, share_exponent},
};
use crate::simd::{LANES, Lanes};

const MAX_SPECULAR_SIDE: u32 = 256;
const DIFFUSE_SIDE: u32 = 16;
const SAMPLES: u16 = 48;

/// A direction about `z`, its weight, and the solid angle that it stands for.
#[derive(Clone, Copy)]
struct Tap {
    direction: Vec3,
    weight: f32,
    solid_angle: f32,
}

const STRAIGHT: [Tap; 1] = [Tap { direction: Vec3::Z, weight: 1.0, solid_angle: 0.0 }];

/// The diffuse map, and the specular one with a level for each roughness.
pub fn prefilter(source: &Cubemap) -> [Cubemap; 2] {
    let mut copies: Vec<Cubemap> = Vec::new();
    for side in (0..=source.side.ilog2()).rev().map(|power| 1 << power).filter(|&side| side <= MAX_SPECULAR_SIDE) {
        copies.push(assemble(side, vec![blur(side, &STRAIGHT, |_| copies.last().unwrap_or(source))]));
    }
    let copy_for = |tap: &Tap| {
        let is_fine = |copy: &&Cubemap| 4.0 * PI / (6 * copy.side * copy.side) as f32 <= tap.solid_angle * 2.0;
        copies.iter().rev().find(is_fine).unwrap_or(&copies[0])
    };
    let (side, last) = (copies[0].side, copies.len() - 1);
    let level = |level: usize| match level {
        0 => blur(side, &STRAIGHT, copy_for),
        _ => blur(side >> level, &ggx_taps((level as f32 / last as f32).powi(2)), copy_for),
    };
    [
        assemble(DIFFUSE_SIDE, vec![blur(DIFFUSE_SIDE, &cosine_taps(), copy_for)]),
        assemble(side, (0..=last).map(level).collect()),
    ]
}

/// Evenly over a square: a share, and a direction.
fn spread() -> impl Iterator<Item = (f32, Vec2)> {
    (0..SAMPLES)
        .map(f32::from)
        .map(|index| ((index + 0.5) / f32::from(SAMPLES), Vec2::from_angle(index * 0.618_034 * TAU)))
}

fn cosine_taps() -> Vec<Tap> {
    let tap = |(share, around): (f32, Vec2)| {
        let cosine = (1.0 - share).sqrt();
        Tap {
            direction: (around * share.sqrt()).extend(cosine),
            weight: 1.0,
            solid_angle: PI / (cosine * f32::from(SAMPLES)),
        }
    };
    spread().map(tap).collect()
}

fn ggx_taps(roughness: f32) -> Vec<Tap> {
    let tap = |(share, around): (f32, Vec2)| {
        let (squared, cosine_squared) =
            (roughness * roughness, (1.0 - share) / (1.0 + (roughness * roughness - 1.0) * share));
        let half = (around * (1.0 - cosine_squared).max(0.0).sqrt()).extend(cosine_squared.sqrt());
        let (direction, density) =
            (half * (2.0 * half.z) - Vec3::Z, squared / (4.0 * PI * (cosine_squared * (squared - 1.0) + 1.0).powi(2)));
        Tap { direction, weight: direction.z, solid_angle: 1.0 / (density * f32::from(SAMPLES)) }
    };
    spread().map(tap).filter(|tap| tap.weight > 0.0).collect()
}

/// The six faces of one level.
fn blur<'a>(side: u32, taps: &[Tap], source_for: impl Fn(&Tap) -> &'a Cubemap) -> [Vec<Pixel>; 6] {
    let total: f32 = taps.iter().map(|tap| tap.weight).sum();
    std::array::from_fn(|face| {
        let (count, mut pixels) = (side * side, Vec::new());
        for first in (0..count).step_by(LANES) {
            let frames: [_; LANES] = std::array::from_fn(|lane| {
                let index = (first + lane as u32).min(count - 1);
                let normal =
                    direction_of(face, Vec2::new((index % side) as f32, (index / side) as f32), side).normalize();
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
            pixels.extend(sums.iter().take((count - first) as usize).map(|&sum| share_exponent(sum / total)));
        }
        pixels
    })
}

fn assemble(side: u32, mut levels: Vec<[Vec<Pixel>; 6]>) -> Cubemap {
    let faces = std::array::from_fn(|face| levels.iter_mut().map(|level| std::mem::take(&mut level[face])).collect());
    Cubemap::new(side, &faces, Encoding::SharedExponent, true)
}
