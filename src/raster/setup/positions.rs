//! Finds where the pixels of a layer are in the scene, from their depths, and bounds those points.

use glam::{IVec2, Vec3};

use super::tile::{VisibilityLayer, block_offset};
use crate::{raster::scene::RasterCamera, simd::*};

/// An axis-aligned box. Unlike [`Bounds`](crate::geometry::Bounds), it holds scalars, as lanes give and take them.
#[derive(Clone, Copy)]
pub struct Box3 {
    pub min: Vec3,
    pub max: Vec3,
}

impl Box3 {
    pub const EMPTY: Self = Self { min: Vec3::MAX, max: Vec3::MIN };

    #[inline(always)]
    pub fn union(self, other: Self) -> Self {
        Self { min: self.min.min(other.min), max: self.max.max(other.max) }
    }

    #[inline(always)]
    pub fn center(self) -> Vec3 {
        (self.min + self.max) * 0.5
    }

    /// The radius of the sphere through its corners.
    #[inline(always)]
    pub fn radius(self) -> f32 {
        self.min.distance(self.max) * 0.5
    }
}

/// A box in each lane. They grow separately, and are joined at the end.
pub struct LaneBounds<S: Simd> {
    min: Vec3x16<S>,
    max: Vec3x16<S>,
}

impl<S: Simd> LaneBounds<S> {
    /// Empty boxes.
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        Self { min: Vec3x16::splat(simd, Box3::EMPTY.min), max: Vec3x16::splat(simd, Box3::EMPTY.max) }
    }

    /// Grows the box in each of `lanes` to hold that lane's point.
    #[inline(always)]
    pub fn include(&mut self, point: Vec3x16<S>, lanes: Mask<S>) {
        let Self { min, max } = *self;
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

    /// The box around those of all lanes.
    #[inline(always)]
    pub fn joined(&self) -> Box3 {
        let Self { min, max } = *self;
        Box3 {
            min: Vec3::new(min.x.reduce_min(), min.y.reduce_min(), min.z.reduce_min()),
            max: Vec3::new(max.x.reduce_max(), max.y.reduce_max(), max.z.reduce_max()),
        }
    }
}

/// The position of each pixel of a block, in scene space.
#[inline(always)]
pub fn reconstruct_positions<S: Simd>(
    simd: S,
    camera: &RasterCamera,
    layer: &VisibilityLayer,
    tile_origin: IVec2,
    block: usize,
) -> Vec3x16<S> {
    let first_center = (tile_origin + block_offset(block)).as_vec2() + 0.5;
    let x = LANE_X.load(simd) + first_center.x;
    let y = LANE_Y.load(simd) + first_center.y;
    camera.unproject(simd, Vec3x16::new(x, y, layer.depths[block].load(simd)))
}
