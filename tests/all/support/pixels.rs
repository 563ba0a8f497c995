//! Counts the pixels of an image.

use bevy::prelude::*;
use image::RgbImage;

pub fn count(picture: &RgbImage, color: Color) -> usize {
    picture.pixels().filter(|pixel| pixel.0 == color.to_srgba().to_u8_array_no_alpha()).count()
}
