//! Textures that repeat without a seam.

use bevy::prelude::*;
use image::RgbImage;

const SIZE: u32 = 256;

/// A number from 0 to 1 that depends only on the cell and the seed.
fn random_at(cell: IVec2, seed: u64) -> f32 {
    fastrand::Rng::with_seed(seed << 40 ^ (cell.x as u64) << 20 ^ cell.y as u64).f32()
}

/// Smooth value noise with this many cells across.
fn noise(uv: Vec2, cells: IVec2, seed: u64) -> f32 {
    let at = uv * cells.as_vec2();
    let cell = at.floor().as_ivec2();
    let weight = at.fract_gl().map(|t| t * t * (3.0 - 2.0 * t));

    // The cells wrap around, so the noise has no seam.
    let corner = |x, y| random_at((cell + IVec2::new(x, y)).rem_euclid(cells), seed);
    let top = corner(0, 0).lerp(corner(1, 0), weight.x);
    let bottom = corner(0, 1).lerp(corner(1, 1), weight.x);
    top.lerp(bottom, weight.y)
}

/// A brightness near 1, from three octaves of noise.
fn grain(uv: Vec2) -> f32 {
    let octave = |cells, weight: f32| noise(uv, IVec2::splat(cells), 1) * weight;
    0.72 + (octave(8, 0.22) + octave(32, 0.16) + octave(128, 0.14))
}

/// Makes an image by evaluating `color_at` at the centre of each texel.
fn paint(color_at: impl Fn(Vec2) -> Vec3) -> RgbImage {
    RgbImage::from_fn(SIZE, SIZE, |x, y| {
        let uv = (UVec2::new(x, y).as_vec2() + 0.5) / SIZE as f32;
        let color = color_at(uv) * 255.0;
        image::Rgb(color.to_array().map(|channel| channel as u8))
    })
}

/// Courses of blocks, each shifted by half a block from the last.
pub fn masonry(color: Vec3, blocks: IVec2) -> RgbImage {
    paint(|uv| {
        let course = (uv.y * blocks.y as f32).floor();
        let at = uv * blocks.as_vec2() + Vec2::X * 0.5 * (course % 2.0);
        let block = at.as_ivec2().rem_euclid(blocks);
        let within = at.fract();

        // Each block has its own hue and brightness, and darkens towards its joints.
        let hue = vec3(1.0, 0.97, 0.9).lerp(vec3(0.92, 0.96, 1.0), random_at(block, 2));
        let tint = hue * (0.82 + 0.26 * random_at(block, 3));
        let texels_from_joint = (within.min(1.0 - within) / blocks.as_vec2()).min_element() * SIZE as f32;
        color * tint * grain(uv) * (0.5 + texels_from_joint * 0.2).min(1.0)
    })
}

/// Six upright planks, with dark gaps between them.
pub fn planks(color: Vec3) -> RgbImage {
    paint(|uv| {
        let plank = (uv.x * 6.0) as i32;
        let is_gap = (uv.x * 6.0).fract() < 0.05;
        let streaks = 0.7 + 0.3 * noise(uv, IVec2::new(96, 4), plank as u64) + 0.2 * random_at(IVec2::new(plank, 0), 4);
        color * streaks * if is_gap { 0.45 } else { 1.0 }
    })
}

/// One colour with a grain, for asphalt, grass and cloth.
pub fn rough(color: Vec3) -> RgbImage {
    paint(|uv| color * grain(uv))
}

/// Four storeys of four windows.
pub fn facade(color: Vec3) -> RgbImage {
    paint(|uv| {
        let window = (uv * 4.0).as_ivec2();
        let within = (uv * 4.0).fract();
        // This is negative inside the window's opening.
        let distance = ((within - vec2(0.5, 0.45)).abs() - vec2(0.24, 0.27)).max_element();

        let is_glass = distance < 0.0 && (within.x - 0.5).abs() > 0.015;
        let is_frame = distance < 0.04;
        if is_glass {
            vec3(0.16, 0.24, 0.33) * (0.6 + random_at(window, 5) + 0.5 * within.y)
        } else if is_frame {
            Vec3::splat(0.86)
        } else {
            let is_between_storeys = within.y > 0.94;
            color * (grain(uv) * 0.4 + 0.6) * if is_between_storeys { 0.78 } else { 1.0 }
        }
    })
}
