//! The hierarchical z-buffer (Greene, Kass and Miller, 1993), and the default method.
//!
//! Meshes arrive near to far, without the clusters that the occlusion buffer hides. In a tile, each
//! cell knows a depth that all of it is nearer than, so a hidden triangle never reaches a pixel.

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

    /// As [`Sink::cells`].
    #[inline(always)]
    pub fn test_and_update(&mut self, simd: S, covered: u32, farthest: Floats<S>, nearest: Floats<S>) -> u32 {
        let open = movemask((nearest * (1.0 + DEPTH_TOLERANCE)).simd_ge(self.0));
        self.0 = mask_from_bits(simd, covered & open).select(self.0.max(farthest.min(nearest)), self.0);
        open
    }
}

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
        let (depths, ids) = (
            &mut self.visibility.depths[block % BLOCKS_PER_TILE],
            &mut self.visibility.triangle_ids[block % BLOCKS_PER_TILE],
        );
        let old = depths.load(self.simd);
        let wins = covered & depth.simd_ge(old);
        depths.0 = wins.select(depth, old).to_array();
        ids.0 = wins.select(Uints::splat(self.simd, self.triangle_id), ids.load(self.simd)).to_array();
    }
}

/// Tests alpha where the depth test passes. Such a triangle covers no cell whole.
struct AlphaTest<'a, 'b, 'c, S: Simd> {
    depth_test: &'a mut DepthTest<'b, S>,
    surfaces: &'a mut AttributeInterpolator<'c>,
    tile_origin: IVec2,
}

impl<S: Simd> CoverageSink<S> for AlphaTest<'_, '_, '_, S> {
    #[inline(always)]
    fn select_cells(&mut self, _: u32, farthest: Floats<S>, nearest: Floats<S>) -> u32 {
        self.depth_test.select_cells(0, farthest, nearest)
    }

    #[inline(always)]
    fn visit_block(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>) {
        let (simd, id) = (self.depth_test.simd, self.depth_test.triangle_id);
        let wins = movemask(covered & depth.simd_ge(self.depth_test.visibility.depths[block].load(simd)));
        if wins != 0 {
            let solid = self.surfaces.alpha_test_block(id, self.tile_origin + block_offset(block));
            self.depth_test.visit_block(block, mask_from_bits(simd, wins & solid), depth);
        }
    }
}

pub(super) fn draw_tile(job: &mut TileJob) {
    let (ids, tile, triangles) = (job.triangle_ids, job.origin, job.surfaces.triangles);
    let (surfaces, layer) = (&mut *job.surfaces, &mut *job.visibility);
    dispatch!(detected_level(), simd => {
        let mut depth_test = DepthTest { simd, visibility: layer, cells: CellDepths::new(simd), triangle_id: 0 };
        for &id in ids {
            let triangle = triangles.get(id);
            depth_test.triangle_id = id;
            if triangle.is_masked {
                rasterize_triangle(simd, triangle, tile, &mut AlphaTest { depth_test: &mut depth_test, surfaces, tile_origin: tile });
            } else {
                rasterize_triangle(simd, triangle, tile, &mut depth_test);
            }
        }
    });
}
