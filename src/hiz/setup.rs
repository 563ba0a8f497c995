//! Projects a packet of polygons, all at once and without clipping: edges are found in homogeneous
//! coordinates (Olano and Greer, 1997), and the near plane is one more edge.

use glam::UVec2;

use super::Projector;
use crate::{geometry::QuadPacket, simd::*};

/// The line `x = slope * y + intercept`, for each polygon.
#[derive(Clone, Copy, Default)]
pub(super) struct Edges {
    pub slope: Lanes<f32>,
    pub intercept: Lanes<f32>,
    /// What moving the edge a pixel outwards adds to the intercept.
    pub outwards: Lanes<f32>,
    /// Positive infinity if the polygon is to the right of the edge, else negative.
    pub inside: Lanes<f32>,
}

/// Samples from `left` and `top` up to `right` and `bottom`.
#[derive(Clone, Copy, Default)]
pub(super) struct Rects {
    pub left: Lanes<i32>,
    pub top: Lanes<i32>,
    pub right: Lanes<i32>,
    pub bottom: Lanes<i32>,
}

/// A packet on screen.
#[derive(Default)]
pub(super) struct ScreenPacket {
    /// The polygon's four, then the near plane's.
    pub edges: [Edges; 5],
    /// A bit for each polygon that the near plane cuts.
    pub cut_by_near: u32,
    /// `depth = [0] * x + [1] * y + [2]`.
    pub depth: [Lanes<f32>; 3],
    pub nearest: Lanes<f32>,
    pub farthest: Lanes<f32>,
    /// The samples that it may cover.
    pub drawn: Rects,
    /// The same, widened by `pixel_margin`.
    pub tested: Rects,
    pub pixel_margin: Lanes<f32>,
    pub depth_margin: Lanes<f32>,
}

/// The first step, which is enough to tell fronts from backs.
pub(super) struct Facing<S: Simd> {
    normal: Vectors<S>,
    offset: Floats<S>,
    /// The screen-space plane's depth coefficient.
    towards_eye: Floats<S>,
    /// A bit for each polygon whose corners run counter-clockwise on screen.
    pub fronts: u32,
    pub backs: u32,
}

impl<S: Simd> Facing<S> {
    #[inline(always)]
    pub fn new(simd: S, projector: &Projector, packet: &QuadPacket) -> Self {
        let normal = Vectors::load(simd, &packet.normal);
        let offset =
            -normal.dot(Vectors::load(simd, &packet.corners[0]) - Vectors::splat(simd, projector.origin.into()));
        let row = projector.plane_rows[2];
        let towards_eye = offset.mul_add(row.w, normal.direction_dot(row));
        // With y pointing down, an unmirrored view has a negative determinant.
        let side = towards_eye * -projector.winding;
        let used = (1 << packet.len) - 1;
        Self {
            normal,
            offset,
            towards_eye,
            fronts: bits(side.simd_gt(0.0)) & used,
            backs: bits(side.simd_lt(0.0)) & used,
        }
    }

    #[inline(always)]
    fn plane_coefficient(&self, row: glam::Vec4) -> Floats<S> {
        self.offset.mul_add(row.w, self.normal.direction_dot(row))
    }
}

impl Edges {
    /// From `line.x * x + line.y * y + line.z >= 0`. A line of zeros excludes nothing.
    #[inline(always)]
    fn set<S: Simd>(&mut self, simd: S, line: Vectors<S>, rows_per_pixel: f32) {
        // A level edge becomes one that climbs a row in ten million pixels.
        let across = line.x.abs().max(line.y.abs().mul_add(1e-7, 1e-30)).copysign(line.x);
        let scale = splat(simd, -1.0) / across;
        let slope = line.y * scale;
        self.slope.0 = slope.to_array();
        self.intercept.0 = ((line.z + 1e-20) * scale).to_array();
        self.outwards.0 = slope.abs().mul_add(rows_per_pixel, 1.0).copysign(scale).to_array();
        self.inside.0 = splat(simd, f32::INFINITY).copysign(across).to_array();
    }
}

impl Rects {
    /// Returns a bit for each rectangle that holds a sample.
    #[inline(always)]
    fn set<S: Simd>(
        &mut self,
        [left, top, right, bottom]: [Floats<S>; 4],
        margin_x: Floats<S>,
        margin_y: Floats<S>,
        size: UVec2,
    ) -> u32 {
        let (left, right) = (to_sample(left - margin_x, size.x), to_sample(right + margin_x, size.x));
        let (top, bottom) = (to_sample(top - margin_y, size.y), to_sample(bottom + margin_y, size.y));
        (self.left.0, self.top.0, self.right.0, self.bottom.0) =
            (left.to_array(), top.to_array(), right.to_array(), bottom.to_array());
        bits(left.simd_lt(right) & top.simd_lt(bottom))
    }
}

#[inline(always)]
fn to_sample<S: Simd>(position: Floats<S>, size: u32) -> Ints<S> {
    (position + 0.5).max(0.0).min(size as f32).to_int()
}

impl ScreenPacket {
    /// Sets up the `wanted` polygons. Returns a bit for each that is on screen, and one for each
    /// that may cover a sample.
    #[inline(always)]
    pub fn set<S: Simd>(
        &mut self,
        simd: S,
        projector: &Projector,
        packet: &QuadPacket,
        facing: &Facing<S>,
        wanted: u32,
        size: UVec2,
    ) -> (u32, u32) {
        let [to_x, to_y, to_depth, to_w] = projector.rows;
        let origin = Vectors::splat(simd, projector.origin.into());
        let (low, high) = (splat(simd, f32::MIN), splat(simd, f32::MAX));
        let [mut left, mut top, mut right, mut bottom] = [high, high, low, low];
        let (mut nearest, mut farthest) = (low, high);
        let (mut behind_eye, mut before_near, mut past_near) = (0, 0, 0);
        // `(x, y, w)` of each corner.
        let mut corners = [origin; 4];
        for (corner, position) in corners.iter_mut().zip(&packet.corners) {
            let position = Vectors::load(simd, position) - origin;
            let (x, y, w) = (position.point_dot(to_x), position.point_dot(to_y), position.point_dot(to_w));
            let depth = position.point_dot(to_depth);
            *corner = Vectors::new(x, y, w);
            let near = w.mul_add(projector.near.w, Vectors::new(x, y, depth).direction_dot(projector.near));
            before_near |= bits(near.simd_lt(0.0));
            past_near |= bits(near.simd_ge(0.0));
            let ahead = w.simd_gt(1e-20);
            behind_eye |= !bits(ahead);
            let inverse = splat(simd, 1.0) / w;
            let (x, y, depth) = (x * inverse, y * inverse, depth * inverse);
            (left, right) = (ahead.select(left.min(x), left), ahead.select(right.max(x), right));
            (top, bottom) = (ahead.select(top.min(y), top), ahead.select(bottom.max(y), bottom));
            (nearest, farthest) = (ahead.select(nearest.max(depth), high), ahead.select(farthest.min(depth), farthest));
        }
        let wanted = wanted & past_near;
        if behind_eye & wanted != 0 {
            // An edge that crosses the eye's plane runs to infinity, in the crossing's direction.
            for index in 0..4 {
                let (from, to) = (corners[index], corners[(index + 1) % 4]);
                let crosses = from.z.simd_gt(1e-20) ^ to.z.simd_gt(1e-20);
                let crossing = from * to.z.abs() + to * from.z.abs();
                left = (crosses & crossing.x.simd_le(0.0)).select(low, left);
                right = (crosses & crossing.x.simd_ge(0.0)).select(high, right);
                top = (crosses & crossing.y.simd_le(0.0)).select(low, top);
                bottom = (crosses & crossing.y.simd_ge(0.0)).select(high, bottom);
            }
        }

        // Nothing nearer than the near plane shows, and that plane is nearest at a corner of the screen.
        let near = projector.near;
        let limit = (near.w + (near.x * size.x as f32).max(0.0) + (near.y * size.y as f32).max(0.0)) / -near.z;
        nearest = nearest.min(limit);
        let (margins, rows) = (&projector.margins, projector.rows_per_pixel);
        let margin = nearest.mul_add(margins.pixels[1], margins.pixels[0]);
        let rect = [left, top, right, bottom];
        let on_screen = wanted & self.tested.set(rect, margin, margin * rows, size);
        if on_screen == 0 {
            return (0, 0);
        }
        let off_centre = if rows > 1.0 { 0.5 } else { 0.0 };
        let covering = on_screen & self.drawn.set(rect, splat(simd, off_centre), splat(simd, 0.0), size);
        self.pixel_margin.0 = margin.to_array();
        self.depth_margin.0 =
            nearest.mul_add(nearest.mul_add(margins.depth[2], margins.depth[1] - 1.0), margins.depth[0]).to_array();
        (self.nearest.0, self.farthest.0) = (nearest.to_array(), farthest.to_array());

        // The floor keeps the gradient of a polygon that is seen edge-on finite.
        let scale = splat(simd, -1.0) / facing.towards_eye.abs().max(1e-20).copysign(facing.towards_eye);
        let [for_x, for_y, _, for_one] = projector.plane_rows;
        let depth = Vectors::new(
            facing.plane_coefficient(for_x),
            facing.plane_coefficient(for_y),
            facing.plane_coefficient(for_one),
        ) * scale;
        self.depth = [Lanes(depth.x.to_array()), Lanes(depth.y.to_array()), Lanes(depth.z.to_array())];

        let inwards = splat(simd, 1.0).copysign(facing.towards_eye * projector.winding);
        for (index, corner) in corners.into_iter().enumerate() {
            // Transforming the edge, not its ends, keeps a short edge's direction exact. Swapping
            // the ends negates the line to the last bit, so neighbours leave no gap.
            let edge =
                Vectors::load(simd, &packet.corners[(index + 1) % 4]) - Vectors::load(simd, &packet.corners[index]);
            let edge = Vectors::new(edge.direction_dot(to_x), edge.direction_dot(to_y), edge.direction_dot(to_w));
            self.edges[index].set(simd, (corner + corners[(index + 1) % 4]).cross(edge) * inwards, rows);
        }
        self.cut_by_near = before_near & on_screen;
        if self.cut_by_near != 0 {
            self.edges[4].set(
                simd,
                depth * splat(simd, near.z) + Vectors::splat(simd, glam::vec3(near.x, near.y, near.w)),
                rows,
            );
        }
        (on_screen, covering)
    }
}
