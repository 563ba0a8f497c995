//! Where the pixels of a layer are in the scene.

use glam::{IVec2, Vec3};

use super::tile::{Layer, block_offset};
use crate::{raster::scene::Camera, simd::*};

/// A box that grows in each lane, to be joined at the end.
pub struct Extent<S: Simd> {
    min: Vectors<S>,
    max: Vectors<S>,
}

impl<S: Simd> Extent<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        Self { min: Vectors::splat(simd, Vec3::MAX), max: Vectors::splat(simd, Vec3::MIN) }
    }

    #[inline(always)]
    pub fn add(&mut self, point: Vectors<S>, lanes: Mask<S>) {
        let (min, max) = (self.min, self.max);
        self.min = Vectors::new(
            lanes.select(min.x.min(point.x), min.x),
            lanes.select(min.y.min(point.y), min.y),
            lanes.select(min.z.min(point.z), min.z),
        );
        self.max = Vectors::new(
            lanes.select(max.x.max(point.x), max.x),
            lanes.select(max.y.max(point.y), max.y),
            lanes.select(max.z.max(point.z), max.z),
        );
    }

    #[inline(always)]
    pub fn corners(&self) -> [Vec3; 2] {
        let (min, max) = (self.min, self.max);
        [
            Vec3::new(min.x.reduce_min(), min.y.reduce_min(), min.z.reduce_min()),
            Vec3::new(max.x.reduce_max(), max.y.reduce_max(), max.z.reduce_max()),
        ]
    }
}

/// The position of each pixel of a block, in scene space.
#[inline(always)]
pub fn positions<S: Simd>(simd: S, camera: &Camera, layer: &Layer, tile: IVec2, block: usize) -> Vectors<S> {
    let corner = (tile + block_offset(block)).as_vec2() + 0.5;
    camera.unproject(
        simd,
        Vectors::new(LANE_X.load(simd) + corner.x, LANE_Y.load(simd) + corner.y, layer.depths[block].load(simd)),
    )
}
