//! The spanning scan-line algorithm (Watkins, 1970).
//!
//! Edges wait in a table under their first row. On each row the active edges, sorted by x, open and
//! close polygons. The polygon in front stays there until it closes or another's depth crosses it,
//! so depths are compared at those places only.

use glam::IVec2;

use super::visibility_buffer::VisibilityBuffer;
use crate::raster::setup::{SUBPIXEL_BITS, ScreenTriangle};

/// An edge, stepped from row to row in exact integers.
struct ScanEdge {
    triangle_id: u32,
    is_left_edge: bool,
    end_row: i32,
    /// The first pixel at or right of it is `ceil(numerator / denominator)`.
    numerator: i64,
    denominator: i64,
    step: i64,
    x: i32,
}

/// The first row, or column, whose centre is at or past a position in subpixels.
fn first_pixel_center(position: i32) -> i32 {
    (position + (1 << (SUBPIXEL_BITS - 1)) - 1) >> SUBPIXEL_BITS
}

/// Returns its first row too. `None` if it crosses the centre of no row on screen.
fn set_up_edge(id: u32, triangle: &ScreenTriangle, from: usize, height: i32) -> Option<(i32, ScanEdge)> {
    let to = (from + 1) % 3;
    // Corners run clockwise, so the edges on the left go up.
    let opens = triangle.y[to] < triangle.y[from];
    let (top, bottom) = if opens { (to, from) } else { (from, to) };
    let (row, end_row) =
        (first_pixel_center(triangle.y[top]).max(0), first_pixel_center(triangle.y[bottom]).min(height));
    let (run, rise) =
        (i64::from(triangle.x[bottom] - triangle.x[top]), i64::from(triangle.y[bottom] - triangle.y[top]));
    let half = 1 << (SUBPIXEL_BITS - 1);
    let numerator =
        i64::from(triangle.x[top] - half) * rise + run * i64::from((row << SUBPIXEL_BITS) + half - triangle.y[top]);
    (row < end_row).then_some((
        row,
        ScanEdge {
            triangle_id: id,
            is_left_edge: opens,
            end_row,
            numerator,
            denominator: rise << SUBPIXEL_BITS,
            step: run << SUBPIXEL_BITS,
            x: 0,
        },
    ))
}

pub(super) fn resolve(screen: &mut VisibilityBuffer) {
    let mut table: Vec<Vec<ScanEdge>> = (0..screen.size.y).map(|_| Vec::new()).collect();
    for (id, triangle) in screen.opaque_triangles() {
        for (row, edge) in (0..3).filter_map(|from| set_up_edge(id, triangle, from, screen.size.y)) {
            table[row as usize].push(edge);
        }
    }
    let mut active = Vec::new();
    for (y, starting) in (0..).zip(table) {
        active.retain(|edge: &ScanEdge| edge.end_row > y);
        active.extend(starting);
        for edge in &mut active {
            edge.x = (-(-edge.numerator).div_euclid(edge.denominator)).clamp(0, screen.size.x.into()) as i32;
            edge.numerator += edge.step;
        }
        // Nearly in order from the row before, which this sort exploits.
        active.sort_by_key(|edge| (edge.x, !edge.is_left_edge));
        ScanLineSweep { screen, y, x: 0, active_triangles: Vec::new(), front: None }.sweep(&active);
    }
}

struct ScanLineSweep<'a, 'b> {
    screen: &'a mut VisibilityBuffer<'b>,
    y: i32,
    /// All to the left of here is painted.
    x: i32,
    active_triangles: Vec<u32>,
    /// The polygon in front, and the first pixel at which another may have passed it.
    front: Option<(u32, i32)>,
}

impl ScanLineSweep<'_, '_> {
    fn sweep(&mut self, edges: &[ScanEdge]) {
        for edge in edges {
            if !edge.is_left_edge
                && self.front.is_some_and(|(front, until)| front != edge.triangle_id && until >= edge.x)
            {
                // A hidden polygon closes, and the span goes on.
                self.active_triangles.retain(|&id| id != edge.triangle_id);
                continue;
            }
            self.paint_to(edge.x);
            if edge.is_left_edge {
                self.active_triangles.push(edge.triangle_id);
                self.front =
                    self.front.map(|(front, until)| (front, until.min(self.depth_crossing(front, edge.triangle_id))));
            } else {
                self.active_triangles.retain(|&id| id != edge.triangle_id);
                self.front = self.front.filter(|&(front, _)| front != edge.triangle_id);
            }
        }
    }

    /// The first pixel from here on at which `other` is nearer than `front`.
    fn depth_crossing(&self, front: u32, other: u32) -> i32 {
        let [front, other] = [front, other].map(|id| self.screen.triangle(id).row_depth(self.y));
        let (lead, closing) = (front.at(self.x) - other.at(self.x), other.step - front.step);
        match () {
            () if lead < 0.0 => self.x,
            () if closing > 0.0 => (f64::from(self.x) + (lead / closing).floor() + 1.0) as i32,
            () => i32::MAX,
        }
    }

    fn paint_to(&mut self, end: i32) {
        while self.x < end {
            if self.front.is_none_or(|(_, until)| until <= self.x) {
                let depth = |id: &u32| self.screen.triangle(*id).row_depth(self.y).at(self.x);
                let nearest = self.active_triangles.iter().copied().max_by(|a, b| depth(a).total_cmp(&depth(b)));
                self.front = nearest.map(|front| {
                    (
                        front,
                        self.active_triangles
                            .iter()
                            .map(|&other| self.depth_crossing(front, other))
                            .fold(i32::MAX, i32::min),
                    )
                });
            }
            let Some((front, until)) = self.front else { break };
            if self.screen.triangle(front).is_masked {
                self.screen.paint_nearest(IVec2::new(self.x, self.y), self.active_triangles.iter().copied());
                (self.x, self.front) = (self.x + 1, None);
            } else {
                let stop = until.clamp(self.x + 1, end);
                self.screen.paint_span(front, self.y, self.x..stop);
                self.x = stop;
            }
        }
        self.x = end;
    }
}
