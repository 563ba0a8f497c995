//! The pixels that the renderer draws into. `overlay` and `post` add the methods that draw.

use glam::UVec2;

use super::srgb::Pixel;

/// A rectangle of pixels inside a larger image.
///
/// Every canvas that enters or leaves `raster` holds sRGB bytes, and the drawing methods assume so. Inside it, two
/// things use a canvas as a plain grid of words, so that tiles are copied to them by the same code: the planes of an
/// `HdrImage`, and the result of the depth prepass.
pub struct Canvas<'a> {
    /// From the top left pixel to the bottom right one.
    pub pixels: &'a mut [Pixel],
    /// The pixels from the start of one row to the start of the next.
    pub stride: usize,
    pub size: UVec2,
}

impl<'a> Canvas<'a> {
    /// A canvas with no gaps between its rows, over the start of `pixels`.
    pub fn new(pixels: &'a mut [Pixel], size: UVec2) -> Self {
        Self { pixels: &mut pixels[..size.x as usize * size.y as usize], stride: size.x as usize, size }
    }

    /// The part of a rectangle that is inside this canvas. `corner` is its top left pixel.
    pub fn region(&mut self, corner: UVec2, size: UVec2) -> Canvas<'_> {
        let size = size.min(self.size.saturating_sub(corner));
        if size.min_element() == 0 {
            // Callers cut the pixels into chunks of the stride, so it must not be zero.
            return Canvas { pixels: &mut [], stride: 1, size: UVec2::ZERO };
        }

        // The last row stops at the region's right edge, since the image may end there.
        let start = corner.y as usize * self.stride + corner.x as usize;
        let len = (size.y as usize - 1) * self.stride + size.x as usize;
        Canvas { pixels: &mut self.pixels[start..start + len], stride: self.stride, size }
    }

    pub fn row(&mut self, y: u32) -> &mut [Pixel] {
        &mut self.pixels[y as usize * self.stride..][..self.size.x as usize]
    }

    pub fn fill(&mut self, pixel: Pixel) {
        for y in 0..self.size.y {
            self.row(y).fill(pixel);
        }
    }
}
