//! The spanning scan-line algorithm (Watkins, 1970).
//!
//! Edges wait in a table under their first row. On each row the active edges, sorted by x, open and close triangles.
//! The triangle in front stays there until it closes or another's depth crosses it, so depths are compared at those
//! places only.

use glam::IVec2;

use super::visibility_buffer::VisibilityBuffer;
use crate::raster::setup::{SUBPIXEL_BITS, ScreenTriangle};

/// In subpixels.
const HALF_PIXEL: i32 = 1 << (SUBPIXEL_BITS - 1);

/// An edge of a triangle, stepped from row to row in exact integers.
struct ScanEdge {
    triangle_id: u32,
    /// A left edge opens its triangle, and a right edge closes it.
    is_left_edge: bool,
    /// The row after the edge's last.
    end_row: i32,
    /// The first pixel at or right of the edge is `ceil(numerator / denominator)`.
    numerator: i64,
    denominator: i64,
    /// What the numerator gains with each row.
    step: i64,
    /// That pixel on the current row.
    x: i32,
}

impl ScanEdge {
    /// The first row of the edge that starts at corner `from`, and the edge. `None` if it crosses the centre of no row
    /// on screen.
    fn new(triangle_id: u32, triangle: &ScreenTriangle, from: usize, screen_height: i32) -> Option<(i32, Self)> {
        // Corners run clockwise, so the edges on the left go up.
        let to = (from + 1) % 3;
        let is_left_edge = triangle.y[to] < triangle.y[from];
        let corner = |index: usize| IVec2::new(triangle.x[index], triangle.y[index]);
        let top = corner(if is_left_edge { to } else { from });
        let bottom = corner(if is_left_edge { from } else { to });

        // A centre on the top end is inside and one on the bottom end is not, so a horizontal edge has no rows.
        let first_row = first_pixel_center(top.y).max(0);
        let end_row = first_pixel_center(bottom.y).min(screen_height);

        // The edge's `x` is `top.x + run * down / rise`. It is counted from the first pixel's centre, and is kept as a
        // fraction over `rise`, so that stepping never rounds.
        let run = i64::from(bottom.x - top.x);
        let rise = i64::from(bottom.y - top.y);
        let down_to_first_row = i64::from((first_row << SUBPIXEL_BITS) + HALF_PIXEL - top.y);
        let edge = Self {
            triangle_id,
            is_left_edge,
            end_row,
            numerator: i64::from(top.x - HALF_PIXEL) * rise + run * down_to_first_row,
            denominator: rise << SUBPIXEL_BITS,
            step: run << SUBPIXEL_BITS,
            x: 0,
        };
        (first_row < end_row).then_some((first_row, edge))
    }

    /// Moves `x` to the next row.
    fn advance(&mut self, screen_width: i32) {
        // `div_euclid` rounds down, so negating before and after it rounds up.
        let rounded_up = -(-self.numerator).div_euclid(self.denominator);
        self.x = rounded_up.clamp(0, screen_width.into()) as i32;
        self.numerator += self.step;
    }
}

/// The first row, or column, whose centre is at or past a position in subpixels.
fn first_pixel_center(position: i32) -> i32 {
    (position + HALF_PIXEL - 1) >> SUBPIXEL_BITS
}

pub(super) fn resolve_visibility(screen: &mut VisibilityBuffer) {
    // File each edge under the first row that it crosses.
    let mut edge_table: Vec<Vec<ScanEdge>> = (0..screen.size.y).map(|_| Vec::new()).collect();
    for (id, triangle) in screen.opaque_triangles() {
        for from in 0..3 {
            if let Some((first_row, edge)) = ScanEdge::new(id, triangle, from, screen.size.y) {
                edge_table[first_row as usize].push(edge);
            }
        }
    }

    let mut active_edges: Vec<ScanEdge> = Vec::new();
    for (y, starting_edges) in (0..).zip(edge_table) {
        active_edges.retain(|edge| edge.end_row > y);
        active_edges.extend(starting_edges);
        for edge in &mut active_edges {
            edge.advance(screen.size.x);
        }

        // The edges are nearly in order from the row before, which this sort exploits. Left edges win a tie, so that a
        // triangle never closes before it opens.
        active_edges.sort_by_key(|edge| (edge.x, !edge.is_left_edge));
        ScanLineSweep { screen, y, x: 0, active_triangles: Vec::new(), front: None }.sweep(&active_edges);
    }
}

/// The nearest of the open triangles.
#[derive(Clone, Copy)]
struct FrontTriangle {
    id: u32,
    /// The first pixel at which another may have passed it.
    until: i32,
}

/// The state of a walk along one row, from left to right.
struct ScanLineSweep<'a, 'b> {
    screen: &'a mut VisibilityBuffer<'b>,
    y: i32,
    /// All to the left of here is painted.
    x: i32,
    /// The triangles that are open at `x`.
    active_triangles: Vec<u32>,
    /// `None` if it has to be found again.
    front: Option<FrontTriangle>,
}

impl ScanLineSweep<'_, '_> {
    /// Paints the row, given its edges in order.
    fn sweep(&mut self, edges: &[ScanEdge]) {
        for edge in edges {
            if edge.is_left_edge {
                self.open_triangle(edge);
            } else {
                self.close_triangle(edge);
            }
        }
    }

    fn open_triangle(&mut self, edge: &ScanEdge) {
        self.paint_to(edge.x);
        self.active_triangles.push(edge.triangle_id);

        // The front triangle stays, but only until the new one passes it, which may be at once.
        if let Some(FrontTriangle { id, until }) = self.front {
            let until = until.min(self.depth_crossing(id, edge.triangle_id));
            self.front = Some(FrontTriangle { id, until });
        }
    }

    fn close_triangle(&mut self, edge: &ScanEdge) {
        // When a hidden triangle closes, the span in front of it goes on.
        let is_hidden = self.front.is_some_and(|front| front.id != edge.triangle_id && front.until >= edge.x);
        if !is_hidden {
            self.paint_to(edge.x);
            self.front = self.front.filter(|front| front.id != edge.triangle_id);
        }
        self.active_triangles.retain(|&id| id != edge.triangle_id);
    }

    /// The first pixel from here on at which `other` is nearer than `front`.
    fn depth_crossing(&self, front: u32, other: u32) -> i32 {
        let front = self.screen.triangle(front).row_depth(self.y);
        let other = self.screen.triangle(other).row_depth(self.y);

        // Both depths are linear along the row, so the front's lead changes by the same amount with each pixel.
        let lead = front.at(self.x) - other.at(self.x);
        let loss_per_pixel = other.step - front.step;

        if lead < 0.0 {
            self.x
        } else if loss_per_pixel > 0.0 {
            (f64::from(self.x) + (lead / loss_per_pixel).floor() + 1.0) as i32
        } else {
            i32::MAX
        }
    }

    /// Compares the depths of the open triangles at `x`. `None` if there are none.
    fn find_front(&self) -> Option<FrontTriangle> {
        let depth = |id: u32| self.screen.triangle(id).row_depth(self.y).at(self.x);
        let id = self.active_triangles.iter().copied().max_by(|&a, &b| depth(a).total_cmp(&depth(b)))?;

        let crossings = self.active_triangles.iter().map(|&other| self.depth_crossing(id, other));
        Some(FrontTriangle { id, until: crossings.fold(i32::MAX, i32::min) })
    }

    /// Paints the open triangles from `x` up to `end`.
    fn paint_to(&mut self, end: i32) {
        while self.x < end {
            if self.front.is_none_or(|front| front.until <= self.x) {
                self.front = self.find_front();
            }

            // With no triangle open, the rest of the stretch is background.
            let Some(front) = self.front else { break };

            if self.screen.triangle(front.id).is_masked {
                // Any pixel of a cut-out may show what is behind it, so each is decided alone.
                self.screen.paint_nearest(IVec2::new(self.x, self.y), self.active_triangles.iter().copied());
                self.x += 1;
                self.front = None;
            } else {
                // A span has at least one pixel, so the loop always advances.
                let span_end = front.until.clamp(self.x + 1, end);
                self.screen.paint_span(front.id, self.y, self.x..span_end);
                self.x = span_end;
            }
        }
        self.x = end;
    }
}
