//! The hierarchical z-buffer (Greene, Kass and Miller, 1993), and the default method.
//!
//! Meshes arrive near to far, without the clusters that the occlusion buffer hides. In a tile, each
//! cell knows a depth that all of it is nearer than, so a hidden triangle never reaches a pixel.

use glam::IVec2;

use super::TileJob;
use crate::{
    raster::{
        scene::lanes::mask_of,
        setup::{BLOCKS, Layer, Sink, Surfaces, block_offset, cover},
    },
    simd::*,
};

/// Depths at a cell's corner and at its pixels are rounded differently, by less than this share.
const DEPTH_SLACK: f32 = 1e-5;

/// For each cell, a depth that all of it is nearer than.
pub(super) struct CellDepths<S: Simd>(Floats<S>);

impl<S: Simd> CellDepths<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        Self(splat(simd, 0.0))
    }

    /// As [`Sink::cells`].
    #[inline(always)]
    pub fn cover(&mut self, simd: S, covered: u32, farthest: Floats<S>, nearest: Floats<S>) -> u32 {
        let open = bits((nearest * (1.0 + DEPTH_SLACK)).simd_ge(self.0));
        self.0 = mask_of(simd, covered & open).select(self.0.max(farthest.min(nearest)), self.0);
        open
    }
}

struct DepthTest<'a, S: Simd> {
    simd: S,
    layer: &'a mut Layer,
    cells: CellDepths<S>,
    id: u32,
}

impl<S: Simd> Sink<S> for DepthTest<'_, S> {
    #[inline(always)]
    fn cells(&mut self, covered: u32, farthest: Floats<S>, nearest: Floats<S>) -> u32 {
        self.cells.cover(self.simd, covered, farthest, nearest)
    }

    #[inline(always)]
    fn block(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>) {
        let (depths, ids) = (&mut self.layer.depths[block % BLOCKS], &mut self.layer.ids[block % BLOCKS]);
        let old = depths.load(self.simd);
        let wins = covered & depth.simd_ge(old);
        depths.0 = wins.select(depth, old).to_array();
        ids.0 = wins.select(Words::splat(self.simd, self.id), ids.load(self.simd)).to_array();
    }
}

/// Tests alpha where the depth test passes. Such a triangle covers no cell whole.
struct AlphaTest<'a, 'b, 'c, S: Simd> {
    depth_test: &'a mut DepthTest<'b, S>,
    surfaces: &'a mut Surfaces<'c>,
    tile: IVec2,
}

impl<S: Simd> Sink<S> for AlphaTest<'_, '_, '_, S> {
    #[inline(always)]
    fn cells(&mut self, _: u32, farthest: Floats<S>, nearest: Floats<S>) -> u32 {
        self.depth_test.cells(0, farthest, nearest)
    }

    #[inline(always)]
    fn block(&mut self, block: usize, covered: Mask<S>, depth: Floats<S>) {
        let (simd, id) = (self.depth_test.simd, self.depth_test.id);
        let wins = bits(covered & depth.simd_ge(self.depth_test.layer.depths[block].load(simd)));
        if wins != 0 {
            let solid = self.surfaces.solid_pixels(id, self.tile + block_offset(block));
            self.depth_test.block(block, mask_of(simd, wins & solid), depth);
        }
    }
}

pub(super) fn draw_tile(job: &mut TileJob) {
    let (ids, tile, triangles) = (job.ids, job.origin, job.surfaces.triangles);
    let (surfaces, layer) = (&mut *job.surfaces, &mut *job.layer);
    dispatch!(level(), simd => {
        let mut depth_test = DepthTest { simd, layer, cells: CellDepths::new(simd), id: 0 };
        for &id in ids {
            let triangle = triangles.get(id);
            depth_test.id = id;
            if triangle.is_masked {
                cover(simd, triangle, tile, &mut AlphaTest { depth_test: &mut depth_test, surfaces, tile });
            } else {
                cover(simd, triangle, tile, &mut depth_test);
            }
        }
    });
}
