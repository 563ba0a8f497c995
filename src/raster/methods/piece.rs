//! A convex part of a screen triangle, for the methods that split polygons.
//!
//! Projection keeps planes flat, so splitting happens in screen space, with the eye at infinite
//! depth. A piece is painted as its triangle's exact spans, less the far side of each cut; the
//! halves of a cut therefore share out its pixels with no gap.

use std::rc::Rc;

use glam::{DVec2, DVec3, DVec4};
use smallvec::SmallVec;

use super::visibility_buffer::VisibilityBuffer;
use crate::{
    geometry::{PlaneSide, clip_polygon},
    raster::setup::ScreenTriangle,
};

/// Depths closer than this share of their size are one: a triangle's plane is only an `f32`.
const COPLANAR_TOLERANCE: f64 = 1e-6;

pub type ScreenPolygon = SmallVec<[DVec2; 6]>;

/// The line `line.dot((x, y, 1)) = 0`, the side of it that is kept, and the cut before.
struct SplitLine {
    line: DVec3,
    keeps_positive: bool,
    previous: Option<Rc<SplitLine>>,
}

#[derive(Clone)]
pub struct TrianglePiece {
    pub triangle_id: u32,
    /// `depth = plane.dot((x, y, 1))`.
    pub depth_plane: DVec3,
    /// Clockwise on screen.
    pub polygon: ScreenPolygon,
    split_lines: Option<Rc<SplitLine>>,
}

/// The part of an outline where `line.dot((x, y, 1))` is not negative.
pub fn clip_to_half_plane(outline: &[DVec2], line: DVec3) -> ScreenPolygon {
    let mut kept = ScreenPolygon::new();
    clip_polygon(outline, |point| line.dot(point.extend(1.0)), DVec2::lerp, &mut kept);
    kept
}

/// The least and greatest value of `function.dot((x, y, 1))` on an outline.
pub fn range_over_polygon(outline: &[DVec2], function: DVec3) -> (f64, f64) {
    let values = outline.iter().map(|point| function.dot(point.extend(1.0)));
    values.fold((f64::MAX, f64::MIN), |(least, greatest), value| (least.min(value), greatest.max(value)))
}

impl TrianglePiece {
    /// The part of the triangle that is around its pixels.
    pub fn new(id: u32, triangle: &ScreenTriangle) -> Self {
        let [left, top, right, bottom] = triangle.pixel_bounds.map(f64::from);
        let sides = [
            DVec3::new(1.0, 0.0, 0.5 - left),
            DVec3::new(0.0, 1.0, 0.5 - top),
            DVec3::new(-1.0, 0.0, right + 0.5),
            DVec3::new(0.0, -1.0, bottom + 0.5),
        ];
        let outline = sides
            .into_iter()
            .fold(ScreenPolygon::from_slice(&triangle.corners()), |outline, side| clip_to_half_plane(&outline, side));
        Self { triangle_id: id, depth_plane: triangle.depth_plane(), polygon: outline, split_lines: None }
    }

    /// Its plane in `(x, y, depth, 1)`, positive on the eye's side.
    pub fn facing_plane(&self) -> DVec4 {
        DVec4::new(-self.depth_plane.x, -self.depth_plane.y, 1.0, -self.depth_plane.z)
    }

    /// The signed distance to a plane, as a function of position on this piece.
    fn distance_to(&self, plane: DVec4) -> DVec3 {
        DVec3::new(plane.x, plane.y, plane.w) + self.depth_plane * plane.z
    }

    /// Where the part of this piece's plane inside `outline` lies.
    pub fn side_within(&self, outline: &[DVec2], plane: DVec4) -> PlaneSide {
        let (least, greatest) = range_over_polygon(outline, self.distance_to(plane));
        let depth = outline.first().map_or(0.0, |point| self.depth_plane.dot(point.extend(1.0)));
        PlaneSide::from_distance_range(least, greatest, COPLANAR_TOLERANCE * (depth * plane.z).abs())
    }

    pub fn side(&self, plane: DVec4) -> PlaneSide {
        self.side_within(&self.polygon, plane)
    }

    /// The part in front of the plane and the part behind it.
    pub fn split(&self, plane: DVec4) -> [Self; 2] {
        let line = self.distance_to(plane);
        [(true, line), (false, -line)].map(|(keeps_positive, inside)| Self {
            polygon: clip_to_half_plane(&self.polygon, inside),
            split_lines: Some(Rc::new(SplitLine { line, keeps_positive, previous: self.split_lines.clone() })),
            ..*self
        })
    }

    pub fn paint(&self, screen: &mut VisibilityBuffer) {
        let triangle = screen.triangle(self.triangle_id);
        let (rows, (top, bottom)) = (triangle.rows(), range_over_polygon(&self.polygon, DVec3::Y));
        for y in rows.start.max(top.floor() as i32)..rows.end.min((bottom.ceil() as i32).saturating_add(1)) {
            let mut span = triangle.span(y);
            for cut in std::iter::successors(self.split_lines.as_deref(), |cut| cut.previous.as_deref()) {
                let at_zero = cut.line.y * f64::from(y) + cut.line.z;
                let (boundary, positive_is_right) = match cut.line.x {
                    0.0 => (if at_zero >= 0.0 { i32::MIN } else { i32::MAX }, true),
                    per_x => ((-at_zero / per_x).ceil() as i32, per_x > 0.0),
                };
                span = if positive_is_right == cut.keeps_positive {
                    span.start.max(boundary)..span.end
                } else {
                    span.start..span.end.min(boundary)
                };
            }
            screen.paint_span(self.triangle_id, y, span);
        }
    }
}
