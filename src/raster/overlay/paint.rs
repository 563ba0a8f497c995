//! Rectangles, triangles and lines.

use glam::{Affine2, IVec2, Vec2, Vec4, Vec4Swizzles};

use crate::{
    parallel,
    raster::scene::{Canvas, Pixel, Texture, decode_pixel, encode_pixel},
};

/// The least and the greatest corner of a rectangle, in pixels.
pub type ClipRect = [Vec2; 2];

/// A rectangle around the origin with rounded corners.
#[derive(Clone, Copy, Default)]
pub struct RoundedRect {
    pub size: Vec2,
    /// Clockwise from the top left.
    pub radii: Vec4,
}

impl RoundedRect {
    fn corner_radius_at(&self, point: Vec2) -> f32 {
        self.radii[[[0, 1], [3, 2]][usize::from(point.y > 0.0)][usize::from(point.x > 0.0)]]
    }

    /// Negative inside.
    fn signed_distance(&self, point: Vec2) -> f32 {
        let radius = self.corner_radius_at(point);
        let past_centre = point.abs() - self.size * 0.5 + radius;
        past_centre.max(Vec2::ZERO).length() + past_centre.max_element().min(0.0) - radius
    }

    /// What is left inside borders of these widths (left, top, right, bottom), and its centre.
    fn inset(&self, widths: Vec4) -> (Self, Vec2) {
        let size = self.size - widths.xy() - widths.zw();
        let radii =
            (self.radii - widths.xzzx().max(widths.yyww())).max(Vec4::ZERO).min(Vec4::splat(size.min_element() * 0.5));
        (Self { size, radii }, (widths.xy() - widths.zw()) * 0.5)
    }
}

/// Where a panel is and how it is cut off.
#[derive(Clone, Copy)]
pub struct UiRect {
    pub shape: RoundedRect,
    pub screen_from_local: Affine2,
    pub clip: ClipRect,
}

/// Of a normal distribution, the share below this many deviations, to 0.0003 (Abramowitz and Stegun, 26.2.18).
fn normal_cdf(x: f32) -> f32 {
    let sum = [0.019_527, 0.000_344, 0.115_194, 0.196_854, 1.0].into_iter().fold(0.0, |sum, term| sum * x.abs() + term);
    0.5 + (0.5 - 0.5 / sum.powi(4)).copysign(x)
}

fn premultiply(color: Vec4, coverage: f32) -> Vec4 {
    color.with_w(1.0) * (color.w * coverage).clamp(0.0, 1.0)
}

impl Canvas<'_> {
    /// Blends the premultiplied linear colour that `color_at` gives each pixel centre in `area`.
    fn blend_area(&mut self, area: ClipRect, clip: ClipRect, color_at: impl Fn(Vec2) -> Vec4 + Sync) {
        /// The pixels that are worth a thread.
        const BAND: usize = 1 << 14;
        let to_pixel = |point: Vec2| (point + 0.5).as_ivec2().clamp(IVec2::ZERO, self.size.as_ivec2()).as_uvec2();
        let (first, end) = (to_pixel(area[0].max(clip[0])), to_pixel(area[1].min(clip[1])));
        let Canvas { pixels, stride, size } = self.region(first, end.saturating_sub(first));
        let blend = |pixels: &mut [Pixel], top: u32| {
            // Flat panels over flat backgrounds repeat the same blend.
            let mut last = (Vec4::NAN, [0; 4], [0; 4]);
            for (row, y) in pixels.chunks_mut(stride).zip(top..) {
                for (x, pixel) in (first.x..end.x).zip(row) {
                    let color = color_at(Vec2::new(x as f32, y as f32) + 0.5);
                    if color != Vec4::ZERO {
                        if color != last.0 || (color.w < 1.0 && *pixel != last.1) {
                            last = (color, *pixel, encode_pixel(color + decode_pixel(*pixel) * (1.0 - color.w)));
                        }
                        *pixel = last.2;
                    }
                }
            }
        };
        let rows = BAND.div_ceil(size.x.max(1) as usize);
        if size.y as usize <= rows {
            return blend(pixels, first.y);
        }
        let mut bands: Vec<_> = pixels.chunks_mut(rows * stride).zip((first.y..).step_by(rows)).collect();
        parallel::for_each(&mut bands, |(pixels, top)| blend(pixels, *top));
    }

    fn blend_rect(&mut self, panel: &UiRect, color_at: impl Fn(Vec2) -> Vec4 + Sync) {
        let (matrix, centre) = (panel.screen_from_local.matrix2, panel.screen_from_local.translation);
        let (reach, panel_from_screen) = (matrix.abs() * panel.shape.size * 0.5, panel.screen_from_local.inverse());
        if panel_from_screen.is_finite() {
            self.blend_area([centre - reach, centre + reach], panel.clip, |pixel| {
                color_at(panel_from_screen.transform_point2(pixel))
            });
        }
    }

    /// Fills the part inside the borders with a colour that depends on the point in the panel.
    pub fn fill_rect(&mut self, panel: &UiRect, borders: Vec4, color_at: impl Fn(Vec2) -> Vec4 + Sync) {
        let (inner, centre) = panel.shape.inset(borders);
        let core = inner.size * 0.5 - inner.radii.max_element() - 0.5;
        self.blend_rect(panel, |point| {
            let coverage = if (point - centre).abs().cmple(core).all() {
                1.0
            } else {
                (0.5 - inner.signed_distance(point - centre)).min(1.0)
            };
            if coverage > 0.0 { premultiply(color_at(point), coverage) } else { Vec4::ZERO }
        });
    }

    /// Fills the corners that the rounding cuts off.
    pub fn fill_corners(&mut self, panel: &UiRect, color: Vec4) {
        self.blend_rect(panel, |point| premultiply(color, (0.5 + panel.shape.signed_distance(point)).min(1.0)));
    }

    /// The panel blurred by a Gaussian of this deviation: exactly along rows, and in slices down (Wallace, 2015).
    pub fn draw_box_shadow(&mut self, panel: &UiRect, blur: f32, color: Vec4) {
        const SLICES: u8 = 6;
        let (shape, blur) = (panel.shape, blur.max(0.01));
        let (half, below) = (shape.size * 0.5, |offset: f32| normal_cdf(offset / blur));
        let spread = UiRect { shape: RoundedRect { size: shape.size + 6.0 * blur, ..shape }, ..*panel };
        self.blend_rect(&spread, |point| {
            let radius = shape.corner_radius_at(point);
            if shape.signed_distance(point) < -3.0 * blur {
                return premultiply(color, 1.0);
            }
            let [top, bottom] = [-3.0, 3.0].map(|reach| (point.y + reach * blur).max(-half.y).min(half.y));
            let step = (bottom - top) / f32::from(SLICES);
            let slice = |y: f32| {
                let past = ((y + step * 0.5).abs() - (half.y - radius)).max(0.0);
                let width = half.x - radius + (radius * radius - past * past).max(0.0).sqrt();
                (below(point.x + width) - below(point.x - width)) * (below(y + step - point.y) - below(y - point.y))
            };
            premultiply(color, (0..SLICES).map(|index| slice(top + step * f32::from(index))).sum())
        });
    }

    /// Widths are for the left, top, right and bottom, and `color_at` is given the index of the nearest of those.
    pub fn draw_border(&mut self, panel: &UiRect, widths: Vec4, color_at: impl Fn(Vec2, usize) -> Vec4 + Sync) {
        let (inner, centre) = panel.shape.inset(widths);
        let core = inner.size * 0.5 - inner.radii.max_element() - 0.5;
        self.blend_rect(panel, |point| {
            if (point - centre).abs().cmple(core).all() {
                return Vec4::ZERO;
            }
            let (outer, inner) = (panel.shape.signed_distance(point), inner.signed_distance(point - centre));
            let half = panel.shape.size * 0.5;
            let side = (Vec4::from((half + point, half - point)) / widths.max(Vec4::splat(1e-6))).min_position();
            premultiply(color_at(point, side), if outer < inner { (0.5 - outer.max(-inner)).min(1.0) } else { 0.0 })
        });
    }

    /// A smooth line one pixel wide. `dash` is the length of its dashes and gaps, if it has any.
    pub fn draw_line(&mut self, from: Vec2, to: Vec2, color: Vec4, dash: Option<f32>) {
        const STRETCH: f32 = 8.0;
        let (direction, length) = (to - from).normalize_and_length();
        let whole = [Vec2::ZERO, self.size.as_vec2()];
        // In short stretches, whose rectangles hold few pixels that are off the line.
        for start in (0..(length / STRETCH).ceil() as u32).map(|stretch| stretch as f32 * STRETCH) {
            let end = (start + STRETCH).min(length);
            let (a, b) = (from + direction * start, from + direction * end);
            self.blend_area([a.min(b) - 1.0, a.max(b) + 1.0], whole, |pixel| {
                let along = (pixel - from).dot(direction);
                let is_drawn = (start..end).contains(&along) && dash.is_none_or(|dash| along % (2.0 * dash) < dash);
                if is_drawn { premultiply(color, 1.0 - (pixel - from).perp_dot(direction).abs()) } else { Vec4::ZERO }
            });
        }
    }

    /// A triangle of egui's. Each corner has a position, texture coordinates and a premultiplied sRGB colour.
    #[cfg(feature = "debug_ui")]
    pub fn draw_egui_triangle(&mut self, corners: [(Vec2, Vec2, Vec4); 3], texture: &Texture, clip: ClipRect) {
        let [a, b, c] = corners.map(|corner| corner.0);
        let area = (b - a).perp_dot(c - a);
        if area == 0.0 {
            return;
        }
        // Most triangles are flat, and read the atlas's one white texel.
        let shade = |uv: Vec2, color: Vec4| {
            decode_pixel((color + 0.5).to_array().map(|channel| channel as u8)) * texture.sample_one(uv)
        };
        let flat = corners
            .iter()
            .all(|corner| (corner.1, corner.2) == (corners[0].1, corners[0].2))
            .then(|| shade(corners[0].1, corners[0].2));
        // The same expression for both triangles on an edge, and a tie goes to one of them.
        let weight = |from: Vec2, to: Vec2, pixel: Vec2| {
            let sign = if from.to_array() < to.to_array() { 1.0 } else { -1.0 };
            let (from, to) = if sign > 0.0 { (from, to) } else { (to, from) };
            let weight = (to - from).perp_dot(pixel - from) * sign / area;
            (weight > 0.0 || (weight == 0.0 && sign * area > 0.0)).then_some(weight)
        };
        let weights = |pixel| Some([weight(b, c, pixel)?, weight(c, a, pixel)?, weight(a, b, pixel)?]);
        let color_at = |pixel| {
            let [a, b, c] = corners;
            weights(pixel)
                .map_or(Vec4::ZERO, |[u, v, w]| shade(a.1 * u + b.1 * v + c.1 * w, a.2 * u + b.2 * v + c.2 * w))
        };
        // Row by row, since a thin triangle fills little of its rectangle.
        let (top, bottom) = (a.y.min(b.y).min(c.y).max(0.0), a.y.max(b.y).max(c.y).min(self.size.y as f32));
        for y in ((top - 0.5).ceil() as i32..=(bottom - 0.5).floor() as i32).map(|row| row as f32 + 0.5) {
            let crossing = |(from, to): (Vec2, Vec2)| {
                ((from.y - y) * (to.y - y) <= 0.0 && from.y != to.y)
                    .then(|| from.x + (to.x - from.x) * (y - from.y) / (to.y - from.y))
            };
            let (left, right) = [(a, b), (b, c), (c, a)]
                .into_iter()
                .filter_map(crossing)
                .fold((f32::MAX, f32::MIN), |(left, right), x| (left.min(x), right.max(x)));
            let (left, right) = (left.max(0.0) - 0.1, right.min(self.size.x as f32) + 0.1);
            let Some(color) = flat else {
                self.blend_area([Vec2::new(left, y - 0.5), Vec2::new(right, y + 0.5)], clip, color_at);
                continue;
            };
            // Only the pixels at the two ends are in doubt.
            let is_out = |x: f32| f32::from(weights(Vec2::new(x, y)).is_none());
            let (left, right) = ((left + 0.5).floor(), (right + 0.5).floor());
            let span = [Vec2::new(left + is_out(left + 0.5), y - 0.5), Vec2::new(right - is_out(right - 0.5), y + 0.5)];
            self.blend_area(span, clip, |_| color);
        }
    }

    /// Stretches a part of a texture, given in texels, over a panel. It shows inside the borders.
    pub fn draw_image(
        &mut self,
        panel: &UiRect,
        borders: Vec4,
        texture: &Texture,
        [first, last]: ClipRect,
        tint: Vec4,
    ) {
        let texels = texture.size().as_vec2();
        let (centre, scale) = (first.midpoint(last) / texels, (last - first) / texels / panel.shape.size);
        self.fill_rect(panel, borders, |point| texture.sample_one(centre + point * scale) * tint);
    }
}
