//! Area subdivision (Warnock, 1969). A window is painted if it is simple: empty, with one polygon,
//! or with a surrounding polygon that hides the rest. Otherwise it is cut in four, down to a pixel.

use glam::IVec2;

use super::visibility_buffer::VisibilityBuffer;
use crate::raster::setup::{ScreenTriangle, pixel_center};

#[derive(Clone, Copy)]
struct WarnockWindow {
    min: IVec2,
    max: IVec2,
}

#[derive(Clone, Copy, PartialEq)]
enum WindowRelation {
    Disjoint,
    Contained,
    Intersecting,
    Surrounding,
}

impl WarnockWindow {
    fn classify(self, triangle: &ScreenTriangle) -> WindowRelation {
        let [left, top, right, bottom] = triangle.pixel_bounds.map(i32::from);
        let (first, last) = (IVec2::new(left, top), IVec2::new(right, bottom));
        if first.cmpgt(self.max).any() || last.cmplt(self.min).any() {
            return WindowRelation::Disjoint;
        }
        let mut surrounds = true;
        for edge in triangle.edge_functions(pixel_center(self.min)) {
            let changes = IVec2::new(edge.step_x, edge.step_y).as_i64vec2() * (self.max - self.min).as_i64vec2();
            if edge.at_origin + changes.x.max(0) + changes.y.max(0) < 0 {
                return WindowRelation::Disjoint;
            }
            surrounds &= edge.at_origin + changes.x.min(0) + changes.y.min(0) >= 0;
        }
        match (surrounds, first.cmpge(self.min).all() && last.cmple(self.max).all()) {
            (true, _) => WindowRelation::Surrounding,
            (_, true) => WindowRelation::Contained,
            _ => WindowRelation::Intersecting,
        }
    }

    /// The depth of a triangle's plane at the four corners.
    fn corner_depths(self, triangle: &ScreenTriangle) -> glam::DVec4 {
        let [top, bottom] = [self.min.y, self.max.y].map(|y| triangle.row_depth(y));
        glam::dvec4(top.at(self.min.x), top.at(self.max.x), bottom.at(self.min.x), bottom.at(self.max.x))
    }
}

pub(super) fn resolve(screen: &mut VisibilityBuffer) {
    let ids: Vec<u32> = screen.opaque_triangles().map(|(id, _)| id).collect();
    paint_or_subdivide(screen, WarnockWindow { min: IVec2::ZERO, max: screen.size - 1 }, &ids);
}

/// Each call halves the window, so the largest viewport is 15 calls deep.
fn paint_or_subdivide(screen: &mut VisibilityBuffer, window: WarnockWindow, candidates: &[u32]) {
    let related = candidates.iter().map(|&id| (id, window.classify(screen.triangle(id))));
    let mut related: Vec<_> = related.filter(|&(_, relation)| relation != WindowRelation::Disjoint).collect();
    if window.min == window.max {
        return screen.paint_nearest(window.min, related.iter().map(|&(id, _)| id));
    }

    let blockers = related
        .iter()
        .filter(|&&(id, relation)| relation == WindowRelation::Surrounding && !screen.triangle(id).is_masked);
    let blocker = blockers
        .map(|&(id, _)| (id, window.corner_depths(screen.triangle(id))))
        .max_by(|a, b| a.1.element_sum().total_cmp(&b.1.element_sum()));
    if let Some((blocker, depths)) = blocker {
        let is_hidden = |triangle: &ScreenTriangle| {
            f64::from(triangle.nearest_depth) < depths.min_element()
                || window.corner_depths(triangle).cmple(depths).all()
        };
        related.retain(|&(id, _)| id == blocker || !is_hidden(screen.triangle(id)));
    }

    match related[..] {
        [] => {}
        [(id, WindowRelation::Contained)] => screen.paint_triangle(id),
        [(id, _)] => {
            for y in window.min.y..=window.max.y {
                let span = screen.triangle(id).span(y);
                screen.paint_span(id, y, span.start.max(window.min.x)..span.end.min(window.max.x + 1));
            }
        }
        _ => {
            screen.work.subdivisions += 1;
            let (ids, middle): (Vec<u32>, _) =
                (related.iter().map(|&(id, _)| id).collect(), (window.min + window.max) / 2);
            for (top, bottom) in [(window.min.y, middle.y), (middle.y + 1, window.max.y)] {
                for (left, right) in [(window.min.x, middle.x), (middle.x + 1, window.max.x)] {
                    if left <= right && top <= bottom {
                        paint_or_subdivide(
                            screen,
                            WarnockWindow { min: IVec2::new(left, top), max: IVec2::new(right, bottom) },
                            &ids,
                        );
                    }
                }
            }
        }
    }
}
