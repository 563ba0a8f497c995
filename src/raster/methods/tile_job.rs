use glam::IVec2;

use super::render_work::RenderWork;
use crate::raster::setup::{AttributeInterpolator, NO_TRIANGLE, SampleBuffer, TileColors, VisibilityLayer, block_at};

pub(in crate::raster) struct TileJob<'a, 'b> {
    /// The opaque triangles whose rectangles touch the tile.
    pub triangle_ids: &'a [u32],
    pub origin: IVec2,
    pub size: IVec2,
    pub surfaces: &'a mut AttributeInterpolator<'b>,
    /// Cleared; the method leaves the nearest surfaces in it.
    pub visibility: &'a mut VisibilityLayer,
    /// Cleared too. With several samples, the default method leaves pixels' further surfaces in `ranks`.
    pub samples: &'a mut SampleBuffer,
    pub extra_layers: &'a mut Vec<Box<VisibilityLayer>>,
    pub colors: &'a mut TileColors,
    pub work: &'a mut RenderWork,
}

pub(in crate::raster) type ShadeFn<'a> = dyn FnMut(&mut AttributeInterpolator, &VisibilityLayer, &mut TileColors) + 'a;

impl TileJob<'_, '_> {
    /// The tile's pixels, from its origin, row by row.
    pub(super) fn pixels(&self) -> impl Iterator<Item = IVec2> + use<> {
        let size = self.size;
        (0..size.y).flat_map(move |y| (0..size.x).map(move |x| IVec2::new(x, y)))
    }

    pub(super) fn write_visibility(&mut self, pixel: IVec2, id: u32) {
        let (block, lane) = block_and_lane(pixel);
        self.visibility.triangle_ids[block].0[lane] = id;
        if id != NO_TRIANGLE {
            // The pixel's centre may lie just outside the triangle, where its plane runs on.
            let triangle = self.surfaces.triangles.get(id);
            self.visibility.depths[block].0[lane] = triangle
                .depth_at(self.origin.x + pixel.x, self.origin.y + pixel.y)
                .min(triangle.nearest_depth)
                .max(1e-12);
        }
    }
}

/// The block and the lane of a tile's pixel.
pub(super) fn block_and_lane(pixel: IVec2) -> (usize, usize) {
    (block_at(pixel.x >> 2, pixel.y >> 2), ((pixel.y & 3) * 4 + (pixel.x & 3)) as usize)
}
