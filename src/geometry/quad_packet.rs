//! Quads laid out for SIMD.

use glam::Vec3;

use super::quad::Quad;
use crate::simd::{LANES, Lanes, first_lanes_mask};

/// Up to sixteen quads, one to a lane. The fields are in the order in which drawing reads them.
#[derive(Clone, Debug)]
#[repr(C)]
pub struct QuadPacket {
    pub sources: [u32; LANES],
    /// The number of lanes in use.
    pub len: usize,
    /// Whether any has four distinct corners. If all are triangles, the fourth corner need not be read.
    pub has_quads: bool,
    /// Indexed by axis.
    pub normal: [Lanes<f32>; 3],
    /// Indexed by corner, and then by axis.
    pub corners: [[Lanes<f32>; 3]; 4],
}

impl QuadPacket {
    /// Packs one to sixteen quads. Spare lanes repeat the last quad.
    pub fn new(quads: &[Quad]) -> Self {
        debug_assert!((1..=LANES).contains(&quads.len()), "a packet holds one to sixteen quads");
        let quad_in_lane = |lane: usize| &quads[lane.min(quads.len() - 1)];
        // This turns one vector of each quad into an array of lanes for each axis.
        let transpose = |vector_of: &dyn Fn(&Quad) -> Vec3| {
            let vectors: [Vec3; LANES] = std::array::from_fn(|lane| vector_of(quad_in_lane(lane)));
            [0, 1, 2].map(|axis| Lanes(vectors.map(|vector| vector[axis])))
        };

        Self {
            corners: [0, 1, 2, 3].map(|corner| transpose(&|quad| quad.corners[corner])),
            normal: transpose(&|quad| quad.normal),
            sources: std::array::from_fn(|lane| quad_in_lane(lane).source),
            len: quads.len(),
            has_quads: quads.iter().any(|quad| quad.distinct_corners().len() == 4),
        }
    }

    /// A bit for each lane in use.
    #[inline(always)]
    pub fn used_mask(&self) -> u32 {
        first_lanes_mask(self.len)
    }

    /// The quads of the lanes in use.
    #[inline]
    pub fn quads(&self) -> impl Iterator<Item = Quad> {
        // The `min` changes nothing, and spares the bounds checks.
        (0..self.len.min(LANES)).map(|lane| self.quad(lane))
    }

    #[inline]
    pub fn quad(&self, lane: usize) -> Quad {
        let vector = |[x, y, z]: &[Lanes<f32>; 3]| Vec3::new(x.0[lane], y.0[lane], z.0[lane]);
        Quad { corners: self.corners.each_ref().map(vector), normal: vector(&self.normal), source: self.sources[lane] }
    }
}
