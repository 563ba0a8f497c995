//! Draws the textured triangles that egui makes.

use glam::{Vec2, Vec3, Vec4};

use super::paint::ClipRect;
use crate::raster::scene::{Canvas, Texture, decode_pixel};

/// A row's span is widened by this many pixels, so that the exact test decides the pixels at its ends.
const SPAN_MARGIN: f32 = 0.1;

/// What is interpolated over a triangle.
#[derive(Clone, Copy, PartialEq)]
struct Attributes {
    uv: Vec2,
    /// Premultiplied sRGB, from 0 to 255.
    color: Vec4,
}

impl Attributes {
    fn interpolate([a, b, c]: &[Self; 3], weights: Vec3) -> Self {
        Self {
            uv: a.uv * weights.x + b.uv * weights.y + c.uv * weights.z,
            color: a.color * weights.x + b.color * weights.y + c.color * weights.z,
        }
    }

    /// The premultiplied linear colour.
    fn shade(self, texture: &Texture) -> Vec4 {
        // The colour was interpolated in sRGB, and is rounded to bytes so that a table can decode it.
        let bytes = (self.color + 0.5).to_array().map(|channel| channel as u8);
        decode_pixel(bytes) * texture.sample_one(self.uv)
    }
}

/// A triangle on screen, of either winding.
struct Triangle {
    corners: [Vec2; 3],
    /// Twice the signed area.
    area: f32,
}

impl Triangle {
    /// The barycentric weights of the corners at a point. `None` if the point is outside.
    #[inline]
    fn weights(&self, point: Vec2) -> Option<Vec3> {
        let [a, b, c] = self.corners;
        Some(Vec3::new(self.edge_weight(b, c, point)?, self.edge_weight(c, a, point)?, self.edge_weight(a, b, point)?))
    }

    /// The weight of the corner opposite an edge. `None` if the point is outside that edge.
    #[inline]
    fn edge_weight(&self, from: Vec2, to: Vec2, point: Vec2) -> Option<f32> {
        // With the ends in a fixed order, both triangles on an edge round alike, and a tie goes to just one of them.
        let is_in_order = from.to_array() < to.to_array();
        let start = if is_in_order { from } else { to };
        let end = if is_in_order { to } else { from };
        let sign = if is_in_order { 1.0 } else { -1.0 };

        let weight = (end - start).perp_dot(point - start) * sign / self.area;
        (weight > 0.0 || (weight == 0.0 && sign * self.area > 0.0)).then_some(weight)
    }

    /// The least and the greatest `x` at which the edges cross a horizontal line.
    fn span_at(&self, y: f32) -> [f32; 2] {
        let [a, b, c] = self.corners;
        let mut left = f32::MAX;
        let mut right = f32::MIN;
        for (from, to) in [(a, b), (b, c), (c, a)] {
            // The edge crosses the line if its ends are on opposite sides. A horizontal edge is left to the other two.
            if (from.y - y) * (to.y - y) <= 0.0 && from.y != to.y {
                let x = from.x + (to.x - from.x) * (y - from.y) / (to.y - from.y);
                left = left.min(x);
                right = right.max(x);
            }
        }
        [left, right]
    }
}

impl Canvas<'_> {
    /// Draws a triangle. A vertex has a position, texture coordinates, and a premultiplied sRGB colour from 0 to 255.
    pub fn draw_egui_triangle(&mut self, vertices: [(Vec2, Vec2, Vec4); 3], texture: &Texture, clip: ClipRect) {
        let corners = vertices.map(|(position, _, _)| position);
        let attributes = vertices.map(|(_, uv, color)| Attributes { uv, color });
        let [a, b, c] = corners;
        let triangle = Triangle { corners, area: (b - a).perp_dot(c - a) };
        if triangle.area == 0.0 {
            return;
        }

        // Most triangles have one colour all over, and read the atlas's one white texel.
        let is_uniform = attributes.iter().all(|vertex| *vertex == attributes[0]);
        let uniform_color = is_uniform.then(|| attributes[0].shade(texture));
        let color_at = |pixel| match triangle.weights(pixel) {
            Some(weights) => Attributes::interpolate(&attributes, weights).shade(texture),
            None => Vec4::ZERO,
        };

        // A thin triangle fills little of its rectangle, so it is drawn row by row.
        let top = a.y.min(b.y).min(c.y).max(0.0);
        let bottom = a.y.max(b.y).max(c.y).min(self.size.y as f32);
        for row in (top - 0.5).ceil() as i32..=(bottom - 0.5).floor() as i32 {
            let y = row as f32 + 0.5;
            let [left, right] = triangle.span_at(y);
            let left = left.max(0.0) - SPAN_MARGIN;
            let right = right.min(self.size.x as f32) + SPAN_MARGIN;
            let area = |left: f32, right: f32| [Vec2::new(left, y - 0.5), Vec2::new(right, y + 0.5)];

            if let Some(color) = uniform_color {
                // Only the pixels at the two ends may be outside, so only they are tested.
                let one_if_outside = |x: f32| f32::from(triangle.weights(Vec2::new(x, y)).is_none());
                let start = (left + 0.5).floor();
                let end = (right + 0.5).floor();
                let span = area(start + one_if_outside(start + 0.5), end - one_if_outside(end - 0.5));
                self.blend_area(span, clip, |_| color);
            } else {
                self.blend_area(area(left, right), clip, color_at);
            }
        }
    }
}
