//! From the size at which a scene was drawn to the viewport's.

use glam::{UVec2, Vec2, Vec4};

use crate::raster::scene::{Canvas, Pixel, decode_pixel, encode_pixel};

impl Canvas<'_> {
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
