//! What the methods that work on the whole screen share: a buffer of triangle ids, and exact spans.

use std::ops::Range;

use glam::{DVec2, DVec3, IVec2};

use super::render_work::RenderWork;
use crate::raster::setup::{AttributeInterpolator, NO_TRIANGLE, SUBPIXELS, ScreenTriangle, pixel_center};

/// The depth of a triangle's plane along one row of pixels.
#[derive(Clone, Copy)]
pub struct RowDepth {
    pub at_zero: f64,
    /// What the depth gains from one pixel to the next.
    pub step: f64,
}

impl RowDepth {
    pub fn at(self, x: i32) -> f64 {
        self.at_zero + self.step * f64::from(x)
    }
}

/// Coordinates here are in pixels, with the centre of the screen's first pixel at `(0, 0)`.
impl ScreenTriangle {
    /// The plane for which `depth = plane.dot((x, y, 1))`.
    pub(super) fn depth_plane(&self) -> DVec3 {
        // Set-up gives the depth at the first pixel of the triangle's rectangle. Move that origin to the screen's.
        let [per_x, per_y, at_first_pixel] = self.depth_plane.map(f64::from);
        let [left, top, _, _] = self.pixel_bounds.map(f64::from);
        DVec3::new(per_x, per_y, at_first_pixel - per_x * left - per_y * top)
    }

    pub(super) fn row_depth(&self, y: i32) -> RowDepth {
        let plane = self.depth_plane();
        RowDepth { at_zero: plane.y * f64::from(y) + plane.z, step: plane.x }
    }

    pub(super) fn corners(&self) -> [DVec2; 3] {
        [0, 1, 2].map(|corner| DVec2::new(self.x[corner].into(), self.y[corner].into()) / f64::from(SUBPIXELS) - 0.5)
    }

    /// The rows that the triangle may cover.
    pub(super) fn rows(&self) -> Range<i32> {
        let [_, top, _, bottom] = self.pixel_bounds;
        i32::from(top)..i32::from(bottom) + 1
    }

    /// The pixels of a row that the triangle covers.
    pub(super) fn span(&self, y: i32) -> Range<i32> {
        let [left, _, right, _] = self.pixel_bounds;
        let mut start = i64::from(left);
        let mut end = i64::from(right) + 1;

        // A pixel is inside an edge where `at_origin + x * step_x` is not negative. Solve that for `x`.
        for edge in self.edge_functions(pixel_center(IVec2::new(0, y))) {
            match i64::from(edge.step_x) {
                // A horizontal edge has all of the row on one side.
                0 if edge.at_origin < 0 => return 0..0,
                0 => {}
                // A left edge's function rises with `x`, and bounds the start. A right edge's falls, and bounds the
                // end.
                per_x @ 1.. => start = start.max(-edge.at_origin.div_euclid(per_x)),
                per_x => end = end.min(edge.at_origin.div_euclid(-per_x) + 1),
            }
        }
        if start < end { start as i32..end as i32 } else { 0..0 }
    }
}

/// The triangle that each pixel of the screen shows. It keeps no depths.
pub struct VisibilityBuffer<'a> {
    pub surfaces: AttributeInterpolator<'a>,
    pub size: IVec2,
    /// Row by row.
    pub triangle_ids: Vec<u32>,
    pub work: RenderWork,
}

impl<'a> VisibilityBuffer<'a> {
    pub fn new(surfaces: AttributeInterpolator<'a>, work: RenderWork) -> Self {
        let size = surfaces.scene.camera.size.as_ivec2();
        Self { surfaces, size, triangle_ids: vec![NO_TRIANGLE; size.element_product() as usize], work }
    }

    /// The triangles that are not blended, with their ids.
    pub fn opaque_triangles(&self) -> impl Iterator<Item = (u32, &'a ScreenTriangle)> + use<'a> {
        self.surfaces.triangles.iter().filter(|(_, triangle)| !triangle.is_blended)
    }

    pub fn triangle(&self, id: u32) -> &'a ScreenTriangle {
        self.surfaces.triangles.get(id)
    }

    /// Overwrites a run of pixels, except where the triangle is cut out or beyond the far plane.
    pub fn paint_span(&mut self, id: u32, y: i32, span: Range<i32>) {
        if span.is_empty() {
            return;
        }
        self.work.spans += 1;
        self.work.pixel_writes += span.len();

        let triangle = self.triangle(id);
        let depth = triangle.row_depth(y);
        let row = &mut self.triangle_ids[(y * self.size.x) as usize..][..self.size.x as usize];

        // Depth is linear, so a span is within the far plane if both of its ends are.
        if !triangle.is_masked && depth.at(span.start).min(depth.at(span.end - 1)) >= 0.0 {
            row[span.start as usize..span.end as usize].fill(id);
            return;
        }
        for x in span {
            if depth.at(x) >= 0.0 && self.surfaces.passes_alpha_test(id, IVec2::new(x, y)) {
                row[x as usize] = id;
            }
        }
    }

    /// Paints a whole triangle over whatever the screen shows.
    pub fn paint_triangle(&mut self, id: u32) {
        let triangle = self.triangle(id);
        for y in triangle.rows() {
            self.paint_span(id, y, triangle.span(y));
        }
    }

    /// Paints a pixel with the nearest triangle that is not cut out there. All of `ids` must cover the pixel.
    pub fn paint_nearest(&mut self, pixel: IVec2, ids: impl Iterator<Item = u32>) {
        // Starting at the far plane leaves out whatever is beyond it.
        let mut nearest_depth = 0.0;
        let mut nearest_id = NO_TRIANGLE;
        for id in ids {
            let depth = self.triangle(id).row_depth(pixel.y).at(pixel.x);
            if depth >= nearest_depth && self.surfaces.passes_alpha_test(id, pixel) {
                nearest_depth = depth;
                nearest_id = id;
            }
        }

        self.work.pixel_writes += 1;
        self.triangle_ids[(pixel.y * self.size.x + pixel.x) as usize] = nearest_id;
    }
}
