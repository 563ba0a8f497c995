//! The hierarchical z-buffer (Greene, Kass and Miller, 1993), and the default method.
//!
//! Meshes arrive near to far, without the clusters that the occlusion buffer hides. Each cell of a tile keeps a bound
//! on its farthest depth, so a hidden triangle never reaches a pixel.

use glam::IVec2;

use super::tile_job::TileJob;
use crate::{
    raster::{
        scene::simd_math::mask_from_bits,
        setup::{
            AttributeInterpolator, BLOCKS_PER_TILE, CoverageSink, VisibilityLayer, block_offset, rasterize_triangle,
        },
    },
    simd::*,
};

/// Depths at a cell's corner and at its pixels are rounded differently, by less than this share.
const DEPTH_TOLERANCE: f32 = 1e-5;

/// For each cell, a depth that all of it is nearer than.
pub(super) struct CellDepths<S: Simd>(Floats<S>);

impl<S: Simd> CellDepths<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        Self(splat(simd, 0.0))
    }

    /// Returns a bit for each cell in which a triangle may be visible, and tightens the bounds of those that it covers
    /// whole. The arguments are those of [`CoverageSink::select_cells`].
    #[inline(always)]
    pub fn test_and_update(&mut self, simd: S, covered: u32, farthest: Floats<S>, nearest: Floats<S>) -> u32 {
        // A greater depth is nearer. The tolerance moves the triangle towards the eye, so that rounding never culls it.
        let visible = movemask((nearest * (1.0 + DEPTH_TOLERANCE)).simd_ge(self.0));

        // Once a triangle covers a cell, nothing that shows there is farther than the triangle's own farthest point.
        let tightened = self.0.max(farthest.min(nearest));
        self.0 = mask_from_bits(simd, covered & visible).select(tightened, self.0);
        visible
    }
}

/// Tests a triangle's pixels against a tile, and writes those that pass.
struct DepthTest<'a, S: Simd> {
    simd: S,
    visibility: &'a mut VisibilityLayer,
    cells: CellDepths<S>,
    triangle_id: u32,
}

impl<S: Simd> CoverageSink<S> for DepthTest<'_, S> {
    #[inline(always)]
    fn select_cells(&mut self, covered: u32, farthest: Floats<S>, nearest: Floats<S>) -> u32 {
        self.cells.test_and_update(self.simd, covered, farthest, nearest)
    }

    #[inline(always)]
    fn visit_block(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>) {
        // The remainder changes no index, and spares the bounds checks.
        let block = block % BLOCKS_PER_TILE;
        let depths = &mut self.visibility.depths[block];
        let ids = &mut self.visibility.triangle_ids[block];

        let old_depth = depths.load(self.simd);

        // Of two triangles at the same depth, the later one wins.
        let wins = covered & depth.simd_ge(old_depth);
        depths.0 = wins.select(depth, old_depth).to_array();
        ids.0 = wins.select(Uints::splat(self.simd, self.triangle_id), ids.load(self.simd)).to_array();
    }
}

/// The depth test for a triangle with an alpha mask, which tests alpha only where the depth test passes.
struct AlphaTest<'a, 'b, 'c, S: Simd> {
    depth_test: &'a mut DepthTest<'b, S>,
    surfaces: &'a mut AttributeInterpolator<'c>,
    tile_origin: IVec2,
}

impl<S: Simd> CoverageSink<S> for AlphaTest<'_, '_, '_, S> {
    #[inline(always)]
    fn select_cells(&mut self, _: u32, farthest: Floats<S>, nearest: Floats<S>) -> u32 {
        // The triangle may have holes, so it covers no cell whole.
        self.depth_test.select_cells(0, farthest, nearest)
    }

    #[inline(always)]
    fn visit_block(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>) {
        let DepthTest { simd, triangle_id, .. } = *self.depth_test;
        let old_depth = self.depth_test.visibility.depths[block].load(simd);
        let passes_depth = movemask(covered & depth.simd_ge(old_depth));
        if passes_depth != 0 {
            let passes_alpha = self.surfaces.alpha_test_block(triangle_id, self.tile_origin + block_offset(block));
            self.depth_test.visit_block(block, mask_from_bits(simd, passes_depth & passes_alpha), depth);
        }
    }
}

/// Fills a tile's visibility layer, with one sample in each pixel.
pub(super) fn draw_tile(job: &mut TileJob) {
    dispatch!(detected_level(), simd => rasterize_tile(simd, job));
}

#[inline(always)]
fn rasterize_tile<S: Simd>(simd: S, job: &mut TileJob) {
    let tile_origin = job.origin;
    let triangles = job.surfaces.triangles;
    let mut depth_test = DepthTest { simd, visibility: job.visibility, cells: CellDepths::new(simd), triangle_id: 0 };

    for &id in job.triangle_ids {
        let triangle = triangles.get(id);
        depth_test.triangle_id = id;
        if triangle.is_masked {
            let mut alpha_test = AlphaTest { depth_test: &mut depth_test, surfaces: job.surfaces, tile_origin };
            rasterize_triangle(simd, triangle, tile_origin, &mut alpha_test);
        } else {
            rasterize_triangle(simd, triangle, tile_origin, &mut depth_test);
        }
    }
}
