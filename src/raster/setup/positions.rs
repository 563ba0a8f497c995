//! Where the pixels of a layer are in the scene.

use glam::{IVec2, Vec3};

use super::tile::{VisibilityLayer, block_offset};
use crate::{raster::scene::RasterCamera, simd::*};

/// A box that grows in each lane, to be joined at the end.
pub struct LaneBounds<S: Simd> {
    min: Vec3x16<S>,
    max: Vec3x16<S>,
}

impl<S: Simd> LaneBounds<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        Self { min: Vec3x16::splat(simd, Vec3::MAX), max: Vec3x16::splat(simd, Vec3::MIN) }
    }

    #[inline(always)]
    pub fn include(&mut self, point: Vec3x16<S>, lanes: Mask<S>) {
        let (min, max) = (self.min, self.max);
        self.min = Vec3x16::new(
            lanes.select(min.x.min(point.x), min.x),
            lanes.select(min.y.min(point.y), min.y),
            lanes.select(min.z.min(point.z), min.z),
        );
        self.max = Vec3x16::new(
            lanes.select(max.x.max(point.x), max.x),
            lanes.select(max.y.max(point.y), max.y),
            lanes.select(max.z.max(point.z), max.z),
        );
    }

    #[inline(always)]
    pub fn min_max(&self) -> [Vec3; 2] {
        let (min, max) = (self.min, self.max);
        [
            Vec3::new(min.x.reduce_min(), min.y.reduce_min(), min.z.reduce_min()),
            Vec3::new(max.x.reduce_max(), max.y.reduce_max(), max.z.reduce_max()),
        ]
    }
}

/// The position of each pixel of a block, in scene space.
#[inline(always)]
pub fn reconstruct_positions<S: Simd>(
    simd: S,
    camera: &RasterCamera,
    layer: &VisibilityLayer,
    tile: IVec2,
    block: usize,
) -> Vec3x16<S> {
    let corner = (tile + block_offset(block)).as_vec2() + 0.5;
    camera.unproject(
        simd,
        Vec3x16::new(LANE_X.load(simd) + corner.x, LANE_Y.load(simd) + corner.y, layer.depths[block].load(simd)),
    )
}
