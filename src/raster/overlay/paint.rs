//! Draws rounded rectangles, their borders and shadows, and lines.
//!
//! Each shape is a function from a pixel's centre to a colour, which is blended over a rectangle of the canvas. Edges
//! are smoothed by their signed distance. Colours are linear, and those that callers give are not premultiplied.

use glam::{Affine2, IVec2, Vec2, Vec4, Vec4Swizzles};

use crate::{
    parallel,
    raster::scene::{Canvas, Pixel, Texture, decode_pixel, encode_pixel},
};

/// The pixels that are worth a thread.
const PIXELS_PER_JOB: usize = 1 << 14;

/// A shadow's blur is taken to end at this many standard deviations.
const BLUR_DEVIATIONS: f32 = 3.0;
/// How many horizontal slices of a rectangle are summed for each pixel of its shadow.
const SHADOW_SLICES: u8 = 6;

/// A line is drawn in parts of this many pixels, whose rectangles hold few pixels that are off the line.
const LINE_PART_LENGTH: f32 = 8.0;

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
    /// The radius of the corner that is nearest to a point.
    fn corner_radius_at(&self, point: Vec2) -> f32 {
        const CORNERS: [[usize; 2]; 2] = [[0, 1], [3, 2]];
        self.radii[CORNERS[usize::from(point.y > 0.0)][usize::from(point.x > 0.0)]]
    }

    /// The distance to the outline, which is negative inside.
    fn signed_distance(&self, point: Vec2) -> f32 {
        let radius = self.corner_radius_at(point);

        // `abs` folds the four quadrants into one. The shape is then all that is within `radius` of a smaller, sharp
        // rectangle, and of the two distances to that, at most one is not zero.
        let from_corner_center = point.abs() - self.size * 0.5 + radius;
        let outside = from_corner_center.max(Vec2::ZERO).length();
        let inside = from_corner_center.max_element().min(0.0);
        outside + inside - radius
    }

    /// What is left inside borders of these widths: left, top, right and bottom.
    fn inset(&self, widths: Vec4) -> Interior {
        // Each corner's radius shrinks by the wider of the two borders that meet there.
        let size = self.size - widths.xy() - widths.zw();
        let radii = self.radii - widths.xzzx().max(widths.yyww());
        let radii = radii.max(Vec4::ZERO).min(Vec4::splat(size.min_element() * 0.5));
        Interior {
            shape: Self { size, radii },
            center: (widths.xy() - widths.zw()) * 0.5,
            core_half_size: size * 0.5 - radii.max_element() - 0.5,
        }
    }

    /// The share of a Gaussian around `point` that falls on the rectangle. The blur is exact along each row, and is
    /// summed over slices down the rectangle (Wallace, 2015).
    #[inline]
    fn blurred_coverage(&self, point: Vec2, deviation: f32) -> f32 {
        // Deep inside, the whole of the blur falls on the rectangle.
        if self.signed_distance(point) < -BLUR_DEVIATIONS * deviation {
            return 1.0;
        }

        // Only the rows of the rectangle that the blur reaches are sliced.
        let half = self.size * 0.5;
        let top = (point.y - BLUR_DEVIATIONS * deviation).max(-half.y).min(half.y);
        let bottom = (point.y + BLUR_DEVIATIONS * deviation).max(-half.y).min(half.y);
        let slice_height = (bottom - top) / f32::from(SHADOW_SLICES);

        let radius = self.corner_radius_at(point);
        let share_below = |offset: f32| normal_cdf(offset / deviation);
        let slice_coverage = |y: f32| {
            // The rectangle's width is taken at the middle of the slice, where a corner's circle may narrow it.
            let into_corner = ((y + slice_height * 0.5).abs() - (half.y - radius)).max(0.0);
            let half_width = half.x - radius + (radius * radius - into_corner * into_corner).max(0.0).sqrt();

            // A Gaussian is separable, so its share on the slice is the product of its shares along the two axes.
            let across = share_below(point.x + half_width) - share_below(point.x - half_width);
            let down = share_below(y + slice_height - point.y) - share_below(y - point.y);
            across * down
        };
        (0..SHADOW_SLICES).map(|index| slice_coverage(top + slice_height * f32::from(index))).sum()
    }
}

/// The part of a rounded rectangle that is inside its borders.
struct Interior {
    shape: RoundedRect,
    center: Vec2,
    /// Half the size of a plain rectangle that is clear of every corner and smoothed edge.
    core_half_size: Vec2,
}

impl Interior {
    /// A cheap test that spares most pixels the distance.
    fn is_well_inside(&self, point: Vec2) -> bool {
        (point - self.center).abs().cmple(self.core_half_size).all()
    }

    fn signed_distance(&self, point: Vec2) -> f32 {
        self.shape.signed_distance(point - self.center)
    }
}

/// A UI node's shape, where it is on screen, and how it is cut off.
#[derive(Clone, Copy)]
pub struct UiRect {
    pub shape: RoundedRect,
    pub screen_from_local: Affine2,
    pub clip: ClipRect,
}

/// The share of a normal distribution that is below `x` deviations, to 0.0003 (Abramowitz and Stegun, 26.2.18).
fn normal_cdf(x: f32) -> f32 {
    const HIGHEST_POWER_FIRST: [f32; 5] = [0.019_527, 0.000_344, 0.115_194, 0.196_854, 1.0];

    // The formula is for a positive `x`. The distribution is symmetric, so the sign is put back at the end.
    let polynomial = HIGHEST_POWER_FIRST.into_iter().fold(0.0, |sum, coefficient| sum * x.abs() + coefficient);
    0.5 + (0.5 - 0.5 / polynomial.powi(4)).copysign(x)
}

/// The share of a pixel that a shape covers, given the signed distance at its centre. It is negative far outside.
fn edge_coverage(signed_distance: f32) -> f32 {
    (0.5 - signed_distance).min(1.0)
}

/// Multiplies a colour's alpha by a coverage, and its light by the result.
fn premultiply(color: Vec4, coverage: f32) -> Vec4 {
    color.with_w(1.0) * (color.w * coverage).clamp(0.0, 1.0)
}

/// The latest blend. A plain colour over a plain background repeats it, and then needs no sRGB conversions.
struct BlendCache {
    color: Vec4,
    background: Pixel,
    result: Pixel,
}

impl BlendCache {
    /// NaN equals no colour.
    const EMPTY: Self = Self { color: Vec4::NAN, background: [0; 4], result: [0; 4] };

    /// Blends a premultiplied colour over a pixel.
    #[inline(always)]
    fn blend(&mut self, color: Vec4, background: Pixel) -> Pixel {
        // An opaque colour gives the same result over any background.
        if color != self.color || (color.w < 1.0 && background != self.background) {
            let result = encode_pixel(color + decode_pixel(background) * (1.0 - color.w));
            *self = Self { color, background, result };
        }
        self.result
    }
}

impl Canvas<'_> {
    /// Blends the premultiplied colour that `color_at` gives for each pixel centre that is in both `area` and `clip`.
    pub(super) fn blend_area(&mut self, area: ClipRect, clip: ClipRect, color_at: impl Fn(Vec2) -> Vec4 + Sync) {
        let [area_min, area_max] = area;
        let [clip_min, clip_max] = clip;

        // Rounding gives the first pixel whose centre is past a point.
        let to_pixel = |point: Vec2| (point + 0.5).as_ivec2().clamp(IVec2::ZERO, self.size.as_ivec2()).as_uvec2();
        let first = to_pixel(area_min.max(clip_min));
        let end = to_pixel(area_max.min(clip_max));
        let Canvas { pixels, stride, size } = self.region(first, end.saturating_sub(first));

        let blend_band = |pixels: &mut [Pixel], top: u32| {
            let mut cache = BlendCache::EMPTY;
            for (row, y) in pixels.chunks_mut(stride).zip(top..) {
                for (x, pixel) in (first.x..end.x).zip(row) {
                    let color = color_at(Vec2::new(x as f32, y as f32) + 0.5);

                    // A pixel outside the shape is not decoded or encoded.
                    if color != Vec4::ZERO {
                        *pixel = cache.blend(color, *pixel);
                    }
                }
            }
        };

        // A small area is drawn on this thread, and a large one in bands of rows side by side.
        let rows_per_band = PIXELS_PER_JOB.div_ceil(size.x.max(1) as usize);
        if size.y as usize <= rows_per_band {
            blend_band(pixels, first.y);
            return;
        }
        let tops = (first.y..).step_by(rows_per_band);
        let mut bands: Vec<_> = pixels.chunks_mut(rows_per_band * stride).zip(tops).collect();
        parallel::for_each(&mut bands, |(pixels, top)| blend_band(pixels, *top));
    }

    /// Blends over the box around a rectangle. `color_at` is given points in the rectangle's own space.
    fn blend_rect(&mut self, rect: &UiRect, color_at: impl Fn(Vec2) -> Vec4 + Sync) {
        // A rectangle that is scaled to nothing has no inverse, and shows nothing.
        let local_from_screen = rect.screen_from_local.inverse();
        if !local_from_screen.is_finite() {
            return;
        }

        // The matrix's absolute values give the half size of the box around the rotated rectangle.
        let center = rect.screen_from_local.translation;
        let half_size = rect.screen_from_local.matrix2.abs() * rect.shape.size * 0.5;
        let area = [center - half_size, center + half_size];
        self.blend_area(area, rect.clip, |pixel| color_at(local_from_screen.transform_point2(pixel)));
    }

    /// Fills the part inside the borders with a colour that depends on the point in the rectangle.
    pub fn fill_rect(&mut self, rect: &UiRect, border_widths: Vec4, color_at: impl Fn(Vec2) -> Vec4 + Sync) {
        let interior = rect.shape.inset(border_widths);
        self.blend_rect(rect, |point| {
            let coverage =
                if interior.is_well_inside(point) { 1.0 } else { edge_coverage(interior.signed_distance(point)) };
            if coverage > 0.0 { premultiply(color_at(point), coverage) } else { Vec4::ZERO }
        });
    }

    /// Fills the corners that the rounding cuts off.
    pub fn fill_corners(&mut self, rect: &UiRect, color: Vec4) {
        self.blend_rect(rect, |point| premultiply(color, edge_coverage(-rect.shape.signed_distance(point))));
    }

    /// Draws a rectangle blurred by a Gaussian whose standard deviation is `blur`.
    pub fn draw_box_shadow(&mut self, rect: &UiRect, blur: f32, color: Vec4) {
        // The coverage divides by the deviation, so a sharp shadow is given a tiny one.
        let deviation = blur.max(0.01);
        let blurred_size = rect.shape.size + 2.0 * BLUR_DEVIATIONS * deviation;
        let blurred_rect = UiRect { shape: RoundedRect { size: blurred_size, ..rect.shape }, ..*rect };
        self.blend_rect(&blurred_rect, |point| premultiply(color, rect.shape.blurred_coverage(point, deviation)));
    }

    /// Draws borders. `widths` are for the left, top, right and bottom. `color_at` is given a point in the rectangle,
    /// and the index of the side that it belongs to.
    pub fn draw_border(&mut self, rect: &UiRect, widths: Vec4, color_at: impl Fn(Vec2, usize) -> Vec4 + Sync) {
        let interior = rect.shape.inset(widths);
        self.blend_rect(rect, |point| {
            if interior.is_well_inside(point) {
                return Vec4::ZERO;
            }

            // The border is what is inside the outer outline and outside the inner one.
            let outer = rect.shape.signed_distance(point);
            let inner = interior.signed_distance(point);
            let coverage = if outer < inner { edge_coverage(outer.max(-inner)) } else { 0.0 };

            // A point belongs to the side that it is nearest to, measured in that side's width.
            let half = rect.shape.size * 0.5;
            let distances = Vec4::from((half + point, half - point));
            let side = (distances / widths.max(Vec4::splat(1e-6))).min_position();
            premultiply(color_at(point, side), coverage)
        });
    }

    /// Stretches a part of a texture, given in texels, over a rectangle. It shows inside the borders.
    pub fn draw_image(&mut self, rect: &UiRect, border_widths: Vec4, texture: &Texture, part: ClipRect, tint: Vec4) {
        // Points count from the rectangle's centre, so texture coordinates count from the part's.
        let [first, last] = part;
        let texture_size = texture.size().as_vec2();
        let center_uv = first.midpoint(last) / texture_size;
        let uv_per_unit = (last - first) / texture_size / rect.shape.size;
        self.fill_rect(rect, border_widths, |point| texture.sample_one(center_uv + point * uv_per_unit) * tint);
    }

    /// Draws a smooth line one pixel wide. `dash` is the length of its dashes and gaps, if it has any.
    pub fn draw_line(&mut self, from: Vec2, to: Vec2, color: Vec4, dash: Option<f32>) {
        let (direction, length) = (to - from).normalize_and_length();
        let whole_canvas = [Vec2::ZERO, self.size.as_vec2()];
        for part in 0..(length / LINE_PART_LENGTH).ceil() as u32 {
            let start = part as f32 * LINE_PART_LENGTH;
            let end = (start + LINE_PART_LENGTH).min(length);
            let start_point = from + direction * start;
            let end_point = from + direction * end;
            let area = [start_point.min(end_point) - 1.0, start_point.max(end_point) + 1.0];

            // The areas overlap, so each part draws only the pixels that project onto it.
            self.blend_area(area, whole_canvas, |pixel| {
                let along = (pixel - from).dot(direction);
                let is_drawn = (start..end).contains(&along) && dash.is_none_or(|dash| along % (2.0 * dash) < dash);
                if !is_drawn {
                    return Vec4::ZERO;
                }

                // Coverage falls from 1 on the line to 0 a pixel away, which adds up to a width of one pixel.
                let distance = (pixel - from).perp_dot(direction).abs();
                premultiply(color, 1.0 - distance)
            });
        }
    }
}
