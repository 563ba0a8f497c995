//! Textures that repeat without a seam.

use bevy::prelude::*;
use image::RgbImage;

const SIZE: u32 = 256;

fn random_at(cell: IVec2, seed: u64) -> f32 {
    fastrand::Rng::with_seed(seed << 40 ^ (cell.x as u64) << 20 ^ cell.y as u64).f32()
}

/// Smooth value noise with this many cells across.
fn noise(uv: Vec2, cells: IVec2, seed: u64) -> f32 {
    let at = uv * cells.as_vec2();
    let (first, share) = (at.floor().as_ivec2(), at.fract_gl().map(|t| t * t * (3.0 - 2.0 * t)));
    let corner = |x, y| random_at((first + IVec2::new(x, y)).rem_euclid(cells), seed);
    corner(0, 0).lerp(corner(1, 0), share.x).lerp(corner(0, 1).lerp(corner(1, 1), share.x), share.y)
}

fn grain(uv: Vec2) -> f32 {
    0.72 + [(8, 0.22), (32, 0.16), (128, 0.14)]
        .map(|(cells, weight)| noise(uv, IVec2::splat(cells), 1) * weight)
        .iter()
        .sum::<f32>()
}

fn paint(color_at: impl Fn(Vec2) -> Vec3) -> RgbImage {
    RgbImage::from_fn(SIZE, SIZE, |x, y| {
        image::Rgb(
            (color_at((UVec2::new(x, y).as_vec2() + 0.5) / SIZE as f32) * 255.0)
                .to_array()
                .map(|channel| channel as u8),
        )
    })
}

/// Courses of blocks, each shifted by half a block from the last.
pub fn masonry(color: Vec3, blocks: IVec2) -> RgbImage {
    paint(|uv| {
        let at = uv * blocks.as_vec2() + Vec2::X * 0.5 * ((uv.y * blocks.y as f32).floor() % 2.0);
        let (block, within) = (at.as_ivec2().rem_euclid(blocks), at.fract());
        let from_joint = (within.min(1.0 - within) / blocks.as_vec2()).min_element() * SIZE as f32;
        let tint =
            vec3(1.0, 0.97, 0.9).lerp(vec3(0.92, 0.96, 1.0), random_at(block, 2)) * (0.82 + 0.26 * random_at(block, 3));
        color * tint * grain(uv) * (0.5 + from_joint * 0.2).min(1.0)
    })
}

pub fn planks(color: Vec3) -> RgbImage {
    paint(|uv| {
        let (plank, within) = ((uv.x * 6.0) as i32, (uv.x * 6.0).fract());
        let streaks = 0.7 + 0.3 * noise(uv, IVec2::new(96, 4), plank as u64) + 0.2 * random_at(IVec2::new(plank, 0), 4);
        color * streaks * if within < 0.05 { 0.45 } else { 1.0 }
    })
}

pub fn rough(color: Vec3) -> RgbImage {
    paint(|uv| color * grain(uv))
}

/// Four storeys of four windows.
pub fn facade(color: Vec3) -> RgbImage {
    paint(|uv| {
        let (window, within) = ((uv * 4.0).as_ivec2(), (uv * 4.0).fract());
        let outside = ((within - vec2(0.5, 0.45)).abs() - vec2(0.24, 0.27)).max_element();
        match outside {
            ..0.0 if (within.x - 0.5).abs() > 0.015 => {
                vec3(0.16, 0.24, 0.33) * (0.6 + random_at(window, 5) + 0.5 * within.y)
            }
            ..0.04 => Vec3::splat(0.86),
            _ => color * (grain(uv) * 0.4 + 0.6) * if within.y > 0.94 { 0.78 } else { 1.0 },
        }
    })
}
