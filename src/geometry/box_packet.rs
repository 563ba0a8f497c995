//! Boxes laid out for SIMD.

use glam::Vec3A;

use super::bounds::Bounds;
use crate::simd::eight::{LANES8, Lanes8};

/// Up to eight boxes, one to a lane. The arrays are indexed by axis.
#[derive(Clone, Copy, Debug, Default)]
pub struct BoxPacket {
    pub min: [Lanes8<f32>; 3],
    pub max: [Lanes8<f32>; 3],
}

impl BoxPacket {
    /// Packs the boxes of one to eight items. Spare lanes repeat the last box.
    #[inline(always)]
    pub fn new<T>(items: &[T], bounds_of: impl Fn(&T) -> Bounds) -> Self {
        debug_assert!((1..=LANES8).contains(&items.len()), "a packet holds one to eight boxes");
        let mut packet = Self::default();
        for lane in 0..LANES8 {
            let item = &items[lane.min(items.len() - 1)];
            packet.set(lane, bounds_of(item));
        }
        packet
    }

    #[inline(always)]
    pub fn set(&mut self, lane: usize, bounds: Bounds) {
        for axis in 0..3 {
            self.min[axis].0[lane] = bounds.min[axis];
            self.max[axis].0[lane] = bounds.max[axis];
        }
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> Bounds {
        let corner = |[x, y, z]: &[Lanes8<f32>; 3]| Vec3A::new(x.0[lane], y.0[lane], z.0[lane]);
        Bounds { min: corner(&self.min), max: corner(&self.max) }
    }
}
