//! What a method is given to draw one tile.

use glam::IVec2;

use super::render_work::RenderWork;
use crate::raster::setup::{AttributeInterpolator, NO_TRIANGLE, SampleBuffer, TileColors, VisibilityLayer, block_at};

/// The least depth that a visible surface is given, which keeps it in front of the far plane at 0.
pub(super) const MIN_SURFACE_DEPTH: f32 = 1e-12;

/// One tile's triangles, and the buffers that a method fills for it.
pub(in crate::raster) struct TileJob<'a, 'b> {
    /// The opaque triangles whose rectangles touch the tile.
    pub triangle_ids: &'a [u32],
    /// The tile's top left pixel on screen.
    pub origin: IVec2,
    pub size: IVec2,
    pub surfaces: &'a mut AttributeInterpolator<'b>,
    /// It starts cleared, and the method leaves the nearest surfaces in it.
    pub visibility: &'a mut VisibilityLayer,
    /// The depth and triangle of each sample, where a pixel has several. It starts cleared.
    pub samples: &'a mut SampleBuffer,
    /// With several samples, the default method leaves here the surfaces that share a pixel with the first.
    pub extra_layers: &'a mut Vec<Box<VisibilityLayer>>,
    pub colors: &'a mut TileColors,
    pub work: &'a mut RenderWork,
}

/// Shades a layer of visible surfaces into a tile's colours.
pub(in crate::raster) type ShadeFn<'a> = dyn FnMut(&mut AttributeInterpolator, &VisibilityLayer, &mut TileColors) + 'a;

impl TileJob<'_, '_> {
    /// The tile's pixels, relative to its origin, row by row.
    pub(super) fn pixels(&self) -> impl Iterator<Item = IVec2> + use<> {
        let size = self.size;
        (0..size.y).flat_map(move |y| (0..size.x).map(move |x| IVec2::new(x, y)))
    }

    /// Records the triangle that a pixel of the tile shows, and its depth there.
    pub(super) fn write_visibility(&mut self, pixel: IVec2, id: u32) {
        let (block, lane) = block_and_lane(pixel);
        self.visibility.triangle_ids[block].0[lane] = id;
        if id != NO_TRIANGLE {
            // The pixel's centre may lie just outside the triangle, where its plane runs on, so the depth is clamped.
            let triangle = self.surfaces.triangles.get(id);
            let depth = triangle.depth_at(self.origin.x + pixel.x, self.origin.y + pixel.y);
            self.visibility.depths[block].0[lane] = depth.min(triangle.nearest_depth).max(MIN_SURFACE_DEPTH);
        }
    }
}

/// The block and the lane of a tile's pixel.
pub(super) fn block_and_lane(pixel: IVec2) -> (usize, usize) {
    let block = block_at(pixel.x >> 2, pixel.y >> 2);
    let lane = (pixel.y & 3) * 4 + (pixel.x & 3);
    (block, lane as usize)
}
