//! Area subdivision (Warnock, 1969). A window is painted if it is simple: empty, with one triangle, or with a
//! surrounding triangle that hides the rest. Otherwise it is cut in four, down to a pixel.

use glam::{DVec4, IVec2};

use super::visibility_buffer::VisibilityBuffer;
use crate::raster::setup::{ScreenTriangle, pixel_center};

/// A rectangle of the screen, from its first pixel to its last.
#[derive(Clone, Copy)]
struct WarnockWindow {
    min: IVec2,
    max: IVec2,
}

/// Where a triangle lies with respect to a window.
#[derive(Clone, Copy, PartialEq)]
enum WindowRelation {
    Disjoint,
    /// The triangle is all inside the window.
    Contained,
    Intersecting,
    /// The triangle covers all of the window.
    Surrounding,
}

/// A triangle that may show in a window.
#[derive(Clone, Copy)]
struct Candidate {
    id: u32,
    relation: WindowRelation,
}

impl WarnockWindow {
    fn classify(self, triangle: &ScreenTriangle) -> WindowRelation {
        let [left, top, right, bottom] = triangle.pixel_bounds.map(i32::from);
        let first = IVec2::new(left, top);
        let last = IVec2::new(right, bottom);
        if first.cmpgt(self.max).any() || last.cmplt(self.min).any() {
            return WindowRelation::Disjoint;
        }

        // An edge function has its greatest and least values at corners of the window.
        let mut surrounds = true;
        for edge in triangle.edge_functions(pixel_center(self.min)) {
            let change = IVec2::new(edge.step_x, edge.step_y).as_i64vec2() * (self.max - self.min).as_i64vec2();
            let greatest = edge.at_origin + change.x.max(0) + change.y.max(0);
            if greatest < 0 {
                return WindowRelation::Disjoint;
            }
            let least = edge.at_origin + change.x.min(0) + change.y.min(0);
            surrounds &= least >= 0;
        }

        if surrounds {
            WindowRelation::Surrounding
        } else if first.cmpge(self.min).all() && last.cmple(self.max).all() {
            WindowRelation::Contained
        } else {
            WindowRelation::Intersecting
        }
    }

    /// The depth of a triangle's plane at the four corners.
    fn corner_depths(self, triangle: &ScreenTriangle) -> DVec4 {
        let top = triangle.row_depth(self.min.y);
        let bottom = triangle.row_depth(self.max.y);
        DVec4::new(top.at(self.min.x), top.at(self.max.x), bottom.at(self.min.x), bottom.at(self.max.x))
    }

    /// The four quarters, row by row. Two are empty if the window is one pixel wide or high.
    fn quarters(self) -> [Self; 4] {
        let Self { min, max } = self;
        let middle = (min + max) / 2;
        [
            Self { min, max: middle },
            Self { min: IVec2::new(middle.x + 1, min.y), max: IVec2::new(max.x, middle.y) },
            Self { min: IVec2::new(min.x, middle.y + 1), max: IVec2::new(middle.x, max.y) },
            Self { min: middle + 1, max },
        ]
    }

    fn is_empty(self) -> bool {
        self.min.cmpgt(self.max).any()
    }
}

pub(super) fn resolve_visibility(screen: &mut VisibilityBuffer) {
    let ids: Vec<u32> = screen.opaque_triangles().map(|(id, _)| id).collect();
    paint_or_subdivide(screen, WarnockWindow { min: IVec2::ZERO, max: screen.size - 1 }, &ids);
}

/// Paints a window, in which only `ids` may show. Each call halves the window, so the largest viewport is 15 calls
/// deep.
fn paint_or_subdivide(screen: &mut VisibilityBuffer, window: WarnockWindow, ids: &[u32]) {
    let classified = ids.iter().map(|&id| Candidate { id, relation: window.classify(screen.triangle(id)) });
    let mut candidates: Vec<_> =
        classified.filter(|candidate| candidate.relation != WindowRelation::Disjoint).collect();

    // A single pixel cannot be cut, so depths decide it.
    if window.min == window.max {
        screen.paint_nearest(window.min, candidates.iter().map(|candidate| candidate.id));
        return;
    }

    // A surrounding triangle that hides all the rest is left as the only candidate, which makes the window simple.
    remove_hidden(screen, window, &mut candidates);
    match candidates[..] {
        [] => {}
        [Candidate { id, relation: WindowRelation::Contained }] => screen.paint_triangle(id),
        [Candidate { id, .. }] => paint_within(screen, window, id),
        _ => {
            screen.work.subdivisions += 1;
            let ids: Vec<u32> = candidates.iter().map(|candidate| candidate.id).collect();
            for quarter in window.quarters() {
                if !quarter.is_empty() {
                    paint_or_subdivide(screen, quarter, &ids);
                }
            }
        }
    }
}

/// Removes the candidates that are behind the nearest triangle that covers all of the window.
fn remove_hidden(screen: &VisibilityBuffer, window: WarnockWindow, candidates: &mut Vec<Candidate>) {
    // A triangle with an alpha mask may have holes, so it hides nothing.
    let occluders = candidates
        .iter()
        .filter(|candidate| {
            candidate.relation == WindowRelation::Surrounding && !screen.triangle(candidate.id).is_masked
        })
        .map(|candidate| (candidate.id, window.corner_depths(screen.triangle(candidate.id))));

    // The sum of the corners' depths ranks the planes by their depth at the window's centre.
    let nearest = occluders.max_by(|(_, a), (_, b)| a.element_sum().total_cmp(&b.element_sum()));
    let Some((occluder_id, occluder_depths)) = nearest else { return };

    // A triangle is hidden if its nearest point is behind all of the occluder, or its plane is behind at each corner.
    let is_hidden = |triangle: &ScreenTriangle| {
        f64::from(triangle.nearest_depth) < occluder_depths.min_element()
            || window.corner_depths(triangle).cmple(occluder_depths).all()
    };
    candidates.retain(|candidate| candidate.id == occluder_id || !is_hidden(screen.triangle(candidate.id)));
}

/// Paints the part of a triangle that is inside a window.
fn paint_within(screen: &mut VisibilityBuffer, window: WarnockWindow, id: u32) {
    for y in window.min.y..=window.max.y {
        let span = screen.triangle(id).span(y);
        screen.paint_span(id, y, span.start.max(window.min.x)..span.end.min(window.max.x + 1));
    }
}
