use glam::{UVec2, Vec2, Vec4};

use super::srgb::{decode_pixel, encode_pixel};

/// Red, green and blue in sRGB, and alpha.
pub type Pixel = [u8; 4];

/// A rectangle of pixels inside a larger picture.
pub struct Canvas<'a> {
    /// From the top left pixel to the bottom right one.
    pub(super) pixels: &'a mut [Pixel],
    pub(super) stride: usize,
    pub size: UVec2,
}

impl<'a> Canvas<'a> {
    pub fn new(pixels: &'a mut [Pixel], size: UVec2) -> Self {
        Self { pixels: &mut pixels[..size.x as usize * size.y as usize], stride: size.x as usize, size }
    }

    /// The part that is inside this canvas.
    pub fn region(&mut self, corner: UVec2, size: UVec2) -> Canvas<'_> {
        let size = size.min(self.size.saturating_sub(corner));
        if size.min_element() == 0 {
            return Canvas { pixels: &mut [], stride: 1, size: UVec2::ZERO };
        }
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

    /// Stretches a picture over this canvas with a bilinear filter, which at twice the size is
    /// the mean of four pixels. With `blend`, the picture is premultiplied and goes over what is there.
    pub fn stretch(&mut self, picture: &[Pixel], size: UVec2, blend: bool, threads: usize) {
        const BAND: usize = 16;
        let step = size.as_vec2() / self.size.as_vec2();
        let tap = |position: f32, limit: u32| {
            let position = (position - 0.5).clamp(0.0, (limit - 1) as f32);
            (position as usize, (position as usize + 1).min(limit as usize - 1), position.fract())
        };
        let at = |index: usize| (Vec2::splat(index as f32) + 0.5) * step;
        let columns: Vec<_> = (0..self.size.x as usize).map(|x| tap(at(x).x, size.x)).collect();
        // Enlarging needs no decoding: neighbours are alike, so sRGB can be mixed as it is.
        let is_enlarging = step.max_element() <= 1.0 && !blend;
        let stride = self.stride;
        let bands: Vec<_> = self.pixels.chunks_mut(stride * BAND).map(std::sync::Mutex::new).collect();
        crate::parallel::run(&mut vec![(); crate::parallel::thread_count(threads)], bands.len(), |(), band| {
            let Ok(mut pixels) = bands[band].lock() else { return };
            let mut line = Vec::new();
            for (y, row) in pixels.chunks_mut(stride).enumerate() {
                let (upper, lower, down) = tap(at(band * BAND + y).y, size.y);
                let [upper, lower] = [upper, lower].map(|y| &picture[y * size.x as usize..][..size.x as usize]);
                let read =
                    |pixel: Pixel| if is_enlarging { Vec4::from(pixel.map(f32::from)) } else { decode_pixel(pixel) };
                line.clear();
                line.extend(upper.iter().zip(lower).map(|(&a, &b)| read(a).lerp(read(b), down)));
                for (pixel, &(left, right, across)) in row.iter_mut().zip(&columns) {
                    let color = line[left].lerp(line[right], across);
                    *pixel = match (is_enlarging, blend) {
                        (true, _) => (color + 0.5).to_array().map(|channel| channel as u8),
                        (_, true) => encode_pixel(color + decode_pixel(*pixel) * (1.0 - color.w)),
                        _ => encode_pixel(color),
                    };
                }
            }
        });
    }
}
