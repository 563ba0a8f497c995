//! Counts and compares the pixels of images.

use bevy::prelude::*;
use image::RgbImage;

/// How many pixels have exactly this colour.
pub fn count_pixels(image: &RgbImage, color: Color) -> usize {
    let wanted = color.to_srgba().to_u8_array_no_alpha();
    image.pixels().filter(|pixel| pixel.0 == wanted).count()
}

/// How many pixels are not black, which is the background of `Game::drawing`.
pub fn count_covered_pixels(image: &RgbImage) -> usize {
    image.pixels().filter(|pixel| pixel.0 != [0; 3]).count()
}

/// The largest difference between two channels in the same place, of two pixels or of two whole images.
pub fn max_difference(a: &[u8], b: &[u8]) -> u8 {
    a.iter().zip(b).map(|(&a, &b)| a.abs_diff(b)).max().unwrap()
}

/// Encodes linear light as sRGB from 0 to 255, without rounding.
pub fn to_srgb_steps(light: Vec3) -> Vec3 {
    light.map(Srgba::gamma_function_inverse) * 255.0
}

/// Vulkan's standard sample positions, as offsets from the top left corner of a pixel.
pub fn sample_offsets(msaa: Msaa) -> Vec<Vec2> {
    let sixteenths: &[[u8; 2]] = match msaa {
        Msaa::Off => &[[8, 8]],
        Msaa::Sample2 => &[[12, 12], [4, 4]],
        Msaa::Sample4 => &[[6, 2], [14, 6], [2, 10], [10, 14]],
        Msaa::Sample8 => &[[9, 5], [7, 11], [13, 9], [5, 3], [3, 13], [1, 7], [11, 15], [15, 1]],
    };
    sixteenths.iter().map(|offset| Vec2::from(offset.map(f32::from)) / 16.0).collect()
}
