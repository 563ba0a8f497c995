//! A convex part of a screen triangle, for the methods that split polygons.
//!
//! Projection keeps planes flat, so splitting happens in screen space, with the eye at infinite
//! depth. A piece is painted as its triangle's exact spans, less the far side of each cut; the
//! halves of a cut therefore share out its pixels with no gap.

use std::rc::Rc;

use glam::{DVec2, DVec3, DVec4};
use smallvec::SmallVec;

use super::screen::Screen;
use crate::{
    geometry::{Side, clip_polygon},
    raster::setup::Triangle,
};

/// Depths closer than this share of their size are one: a triangle's plane is only an `f32`.
const THICKNESS: f64 = 1e-6;

pub type Outline = SmallVec<[DVec2; 6]>;

/// The line `line.dot((x, y, 1)) = 0`, the side of it that is kept, and the cut before.
struct Cut {
    line: DVec3,
    keeps_positive: bool,
    earlier: Option<Rc<Cut>>,
}

#[derive(Clone)]
pub struct Piece {
    pub id: u32,
    /// `depth = plane.dot((x, y, 1))`.
    pub plane: DVec3,
    /// Clockwise on screen.
    pub outline: Outline,
    cuts: Option<Rc<Cut>>,
}

/// The part of an outline where `line.dot((x, y, 1))` is not negative.
pub fn clipped(outline: &[DVec2], line: DVec3) -> Outline {
    let mut kept = Outline::new();
    clip_polygon(outline, |point| line.dot(point.extend(1.0)), DVec2::lerp, &mut kept);
    kept
}

/// The least and greatest value of `function.dot((x, y, 1))` on an outline.
pub fn range_on(outline: &[DVec2], function: DVec3) -> (f64, f64) {
    let values = outline.iter().map(|point| function.dot(point.extend(1.0)));
    values.fold((f64::MAX, f64::MIN), |(least, greatest), value| (least.min(value), greatest.max(value)))
}

impl Piece {
    /// The part of the triangle that is around its pixels.
    pub fn new(id: u32, triangle: &Triangle) -> Self {
        let [left, top, right, bottom] = triangle.rect.map(f64::from);
        let sides = [
            DVec3::new(1.0, 0.0, 0.5 - left),
            DVec3::new(0.0, 1.0, 0.5 - top),
            DVec3::new(-1.0, 0.0, right + 0.5),
            DVec3::new(0.0, -1.0, bottom + 0.5),
        ];
        let outline =
            sides.into_iter().fold(Outline::from_slice(&triangle.corners()), |outline, side| clipped(&outline, side));
        Self { id, plane: triangle.plane(), outline, cuts: None }
    }

    /// Its plane in `(x, y, depth, 1)`, positive on the eye's side.
    pub fn facing_plane(&self) -> DVec4 {
        DVec4::new(-self.plane.x, -self.plane.y, 1.0, -self.plane.z)
    }

    /// The signed distance to a plane, as a function of position on this piece.
    fn distance_to(&self, plane: DVec4) -> DVec3 {
        DVec3::new(plane.x, plane.y, plane.w) + self.plane * plane.z
    }

    /// Where the part of this piece's plane inside `outline` lies.
    pub fn side_within(&self, outline: &[DVec2], plane: DVec4) -> Side {
        let (least, greatest) = range_on(outline, self.distance_to(plane));
        let depth = outline.first().map_or(0.0, |point| self.plane.dot(point.extend(1.0)));
        Side::of_range(least, greatest, THICKNESS * (depth * plane.z).abs())
    }

    pub fn side(&self, plane: DVec4) -> Side {
        self.side_within(&self.outline, plane)
    }

    /// The part in front of the plane and the part behind it.
    pub fn split(&self, plane: DVec4) -> [Self; 2] {
        let line = self.distance_to(plane);
        [(true, line), (false, -line)].map(|(keeps_positive, inside)| Self {
            outline: clipped(&self.outline, inside),
            cuts: Some(Rc::new(Cut { line, keeps_positive, earlier: self.cuts.clone() })),
            ..*self
        })
    }

    pub fn paint(&self, screen: &mut Screen) {
        let triangle = screen.triangle(self.id);
        let (rows, (top, bottom)) = (triangle.rows(), range_on(&self.outline, DVec3::Y));
        for y in rows.start.max(top.floor() as i32)..rows.end.min((bottom.ceil() as i32).saturating_add(1)) {
            let mut span = triangle.span(y);
            for cut in std::iter::successors(self.cuts.as_deref(), |cut| cut.earlier.as_deref()) {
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
            screen.paint_span(self.id, y, span);
        }
    }
}
