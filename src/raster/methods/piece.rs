//! A convex part of a screen triangle, for the methods that split polygons.
//!
//! Projection keeps planes flat, so splitting happens in screen space, with the eye at infinite depth. A piece is
//! painted as its triangle's exact spans, less what each cut has taken away. The halves of a cut therefore share out
//! its pixels with no gap.

use std::{ops::Range, rc::Rc};

use glam::{DVec2, DVec3, DVec4};
use smallvec::SmallVec;

use super::visibility_buffer::VisibilityBuffer;
use crate::{
    geometry::{PlaneSide, clip_polygon},
    raster::setup::ScreenTriangle,
};

/// Depths that differ by less than this share of their size count as equal, since a triangle's plane is only an `f32`.
const COPLANAR_TOLERANCE: f64 = 1e-6;

/// The corners of a convex polygon, in pixels from the first pixel's centre.
pub type ScreenPolygon = SmallVec<[DVec2; 6]>;

/// One cut in the list of those that made a piece.
struct SplitLine {
    /// The cut runs along `line.dot((x, y, 1)) = 0`.
    line: DVec3,
    /// Whether the piece is on the side where that product is positive.
    keeps_positive: bool,
    previous: Option<Rc<SplitLine>>,
}

impl SplitLine {
    /// The part of a span of row `y` that is on the kept side.
    fn trim_span(&self, y: i32, span: Range<i32>) -> Range<i32> {
        let at_zero = self.line.y * f64::from(y) + self.line.z;
        let per_x = self.line.x;
        if per_x == 0.0 {
            // A horizontal cut keeps all of the row or none of it.
            let boundary = if at_zero >= 0.0 { i32::MIN } else { i32::MAX };
            return keep_side(span, boundary, self.keeps_positive);
        }

        // This is the first pixel at or right of the cut. Both halves find the same one, so each pixel goes to just
        // one.
        let boundary = (-at_zero / per_x).ceil() as i32;
        let positive_is_right = per_x > 0.0;
        keep_side(span, boundary, positive_is_right == self.keeps_positive)
    }
}

/// The part of a span from `boundary` on, or else the part before it.
fn keep_side(span: Range<i32>, boundary: i32, keeps_right: bool) -> Range<i32> {
    if keeps_right { span.start.max(boundary)..span.end } else { span.start..span.end.min(boundary) }
}

/// A screen triangle, or what cuts have left of one.
#[derive(Clone)]
pub struct TrianglePiece {
    pub triangle_id: u32,
    /// `depth = depth_plane.dot((x, y, 1))`.
    pub depth_plane: DVec3,
    /// Clockwise on screen.
    pub polygon: ScreenPolygon,
    /// The latest cut, which links to the earlier ones.
    split_lines: Option<Rc<SplitLine>>,
}

/// The part of a polygon where `line.dot((x, y, 1))` is not negative.
pub fn clip_to_half_plane(polygon: &[DVec2], line: DVec3) -> ScreenPolygon {
    let mut kept = ScreenPolygon::new();
    clip_polygon(polygon, |point| line.dot(point.extend(1.0)), DVec2::lerp, &mut kept);
    kept
}

/// The least and the greatest value of `function.dot((x, y, 1))` on a polygon.
fn range_over_polygon(polygon: &[DVec2], function: DVec3) -> (f64, f64) {
    let values = polygon.iter().map(|point| function.dot(point.extend(1.0)));
    values.fold((f64::MAX, f64::MIN), |(least, greatest), value| (least.min(value), greatest.max(value)))
}

impl TrianglePiece {
    /// The part of a triangle that is inside the rectangle of its pixels.
    pub fn new(triangle_id: u32, triangle: &ScreenTriangle) -> Self {
        let [left, top, right, bottom] = triangle.pixel_bounds.map(f64::from);

        // The sides run half a pixel outside the outermost centres, and are positive inside.
        let sides = [
            DVec3::new(1.0, 0.0, 0.5 - left),
            DVec3::new(0.0, 1.0, 0.5 - top),
            DVec3::new(-1.0, 0.0, right + 0.5),
            DVec3::new(0.0, -1.0, bottom + 0.5),
        ];

        let mut polygon = ScreenPolygon::from_slice(&triangle.corners());
        for side in sides {
            polygon = clip_to_half_plane(&polygon, side);
        }
        Self { triangle_id, depth_plane: triangle.depth_plane(), polygon, split_lines: None }
    }

    pub fn farthest_depth(&self) -> f64 {
        let (farthest, _) = range_over_polygon(&self.polygon, self.depth_plane);
        farthest
    }

    pub fn nearest_depth(&self) -> f64 {
        let (_, nearest) = range_over_polygon(&self.polygon, self.depth_plane);
        nearest
    }

    /// The piece's plane in `(x, y, depth, 1)`, positive on the eye's side.
    pub fn facing_plane(&self) -> DVec4 {
        DVec4::new(-self.depth_plane.x, -self.depth_plane.y, 1.0, -self.depth_plane.z)
    }

    /// The signed distance to a plane, as a function of position on this piece.
    fn distance_to(&self, plane: DVec4) -> DVec3 {
        // Put the piece's depth, which is linear in `x` and `y`, into the plane's equation.
        DVec3::new(plane.x, plane.y, plane.w) + self.depth_plane * plane.z
    }

    /// The side of `plane` on which this piece's own plane lies, within the outline of `polygon`.
    pub fn side_within(&self, polygon: &[DVec2], plane: DVec4) -> PlaneSide {
        let (least, greatest) = range_over_polygon(polygon, self.distance_to(plane));

        // The tolerance is a share of the depth, and `plane.z` turns that into the units of the distances.
        let depth = polygon.first().map_or(0.0, |point| self.depth_plane.dot(point.extend(1.0)));
        PlaneSide::from_distance_range(least, greatest, COPLANAR_TOLERANCE * (depth * plane.z).abs())
    }

    /// The side of `plane` on which the piece lies.
    pub fn side(&self, plane: DVec4) -> PlaneSide {
        self.side_within(&self.polygon, plane)
    }

    /// The part in front of the plane and the part behind it.
    pub fn split(&self, plane: DVec4) -> [Self; 2] {
        let line = self.distance_to(plane);
        let half = |keeps_positive: bool| Self {
            polygon: clip_to_half_plane(&self.polygon, if keeps_positive { line } else { -line }),
            split_lines: Some(Rc::new(SplitLine { line, keeps_positive, previous: self.split_lines.clone() })),
            ..*self
        };
        [half(true), half(false)]
    }

    /// Paints the piece over whatever the screen shows.
    pub fn paint(&self, screen: &mut VisibilityBuffer) {
        let triangle = screen.triangle(self.triangle_id);
        let rows = triangle.rows();
        let (top, bottom) = range_over_polygon(&self.polygon, DVec3::Y);

        // The polygon only bounds the rows, and is rounded outwards. The span and the cuts decide each pixel.
        let first_row = rows.start.max(top.floor() as i32);
        let end_row = rows.end.min((bottom.ceil() as i32).saturating_add(1));

        for y in first_row..end_row {
            let mut span = triangle.span(y);
            for cut in std::iter::successors(self.split_lines.as_deref(), |cut| cut.previous.as_deref()) {
                span = cut.trim_span(y, span);
            }
            screen.paint_span(self.triangle_id, y, span);
        }
    }
}
