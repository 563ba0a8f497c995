//! Area subdivision (Warnock, 1969). A window is painted if it is simple: empty, with one polygon,
//! or with a surrounding polygon that hides the rest. Otherwise it is cut in four, down to a pixel.

use glam::IVec2;

use super::screen::Screen;
use crate::raster::setup::{Triangle, centre_of};

#[derive(Clone, Copy)]
struct Window {
    first: IVec2,
    last: IVec2,
}

#[derive(Clone, Copy, PartialEq)]
enum Relation {
    Disjoint,
    Contained,
    Intersecting,
    Surrounding,
}

impl Window {
    fn relation(self, triangle: &Triangle) -> Relation {
        let [left, top, right, bottom] = triangle.rect.map(i32::from);
        let (first, last) = (IVec2::new(left, top), IVec2::new(right, bottom));
        if first.cmpgt(self.last).any() || last.cmplt(self.first).any() {
            return Relation::Disjoint;
        }
        let mut surrounds = true;
        for edge in triangle.edges(centre_of(self.first)) {
            let changes = IVec2::new(edge.per_x, edge.per_y).as_i64vec2() * (self.last - self.first).as_i64vec2();
            if edge.at_origin + changes.x.max(0) + changes.y.max(0) < 0 {
                return Relation::Disjoint;
            }
            surrounds &= edge.at_origin + changes.x.min(0) + changes.y.min(0) >= 0;
        }
        match (surrounds, first.cmpge(self.first).all() && last.cmple(self.last).all()) {
            (true, _) => Relation::Surrounding,
            (_, true) => Relation::Contained,
            _ => Relation::Intersecting,
        }
    }

    /// The depth of a triangle's plane at the four corners.
    fn depths(self, triangle: &Triangle) -> glam::DVec4 {
        let [top, bottom] = [self.first.y, self.last.y].map(|y| triangle.depth_line(y));
        glam::dvec4(top.at(self.first.x), top.at(self.last.x), bottom.at(self.first.x), bottom.at(self.last.x))
    }
}

pub(super) fn resolve(screen: &mut Screen) {
    let ids: Vec<u32> = screen.opaque_triangles().map(|(id, _)| id).collect();
    solve(screen, Window { first: IVec2::ZERO, last: screen.size - 1 }, &ids);
}

/// Each call halves the window, so the largest viewport is 15 calls deep.
fn solve(screen: &mut Screen, window: Window, candidates: &[u32]) {
    let related = candidates.iter().map(|&id| (id, window.relation(screen.triangle(id))));
    let mut related: Vec<_> = related.filter(|&(_, relation)| relation != Relation::Disjoint).collect();
    if window.first == window.last {
        return screen.paint_nearest(window.first, related.iter().map(|&(id, _)| id));
    }

    let blockers =
        related.iter().filter(|&&(id, relation)| relation == Relation::Surrounding && !screen.triangle(id).is_masked);
    let blocker = blockers
        .map(|&(id, _)| (id, window.depths(screen.triangle(id))))
        .max_by(|a, b| a.1.element_sum().total_cmp(&b.1.element_sum()));
    if let Some((blocker, depths)) = blocker {
        let is_hidden = |triangle: &Triangle| {
            f64::from(triangle.nearest) < depths.min_element() || window.depths(triangle).cmple(depths).all()
        };
        related.retain(|&(id, _)| id == blocker || !is_hidden(screen.triangle(id)));
    }

    match related[..] {
        [] => {}
        [(id, Relation::Contained)] => screen.paint_triangle(id),
        [(id, _)] => {
            for y in window.first.y..=window.last.y {
                let span = screen.triangle(id).span(y);
                screen.paint_span(id, y, span.start.max(window.first.x)..span.end.min(window.last.x + 1));
            }
        }
        _ => {
            screen.work.subdivisions += 1;
            let (ids, middle): (Vec<u32>, _) =
                (related.iter().map(|&(id, _)| id).collect(), (window.first + window.last) / 2);
            for (top, bottom) in [(window.first.y, middle.y), (middle.y + 1, window.last.y)] {
                for (left, right) in [(window.first.x, middle.x), (middle.x + 1, window.last.x)] {
                    if left <= right && top <= bottom {
                        solve(screen, Window { first: IVec2::new(left, top), last: IVec2::new(right, bottom) }, &ids);
                    }
                }
            }
        }
    }
}
