use glam::Vec3;

use super::quad::Quad;
use crate::simd::{LANES, Lanes};

/// Up to a vector's worth of quads, one a lane. The fields are in the order in which drawing reads them.
#[derive(Clone, Debug)]
#[repr(C)]
pub struct QuadPacket {
    pub sources: [u32; LANES],
    pub len: usize,
    /// Not all of them are triangles.
    pub has_quads: bool,
    pub normal: [Lanes<f32>; 3],
    pub corners: [[Lanes<f32>; 3]; 4],
}

impl QuadPacket {
    /// Spare lanes repeat the last quad.
    pub fn new(quads: &[Quad]) -> Self {
        let quad = |lane: usize| &quads[lane.min(quads.len() - 1)];
        let axes = |vector: &dyn Fn(&Quad) -> Vec3| {
            let vectors: [Vec3; LANES] = std::array::from_fn(|lane| vector(quad(lane)));
            [0, 1, 2].map(|axis| Lanes(vectors.map(|vector| vector[axis])))
        };
        Self {
            corners: [0, 1, 2, 3].map(|corner| axes(&|quad| quad.corners[corner])),
            normal: axes(&|quad| quad.normal),
            sources: std::array::from_fn(|lane| quad(lane).source),
            len: quads.len(),
            has_quads: quads.iter().any(|quad| quad.distinct_corners().len() == 4),
        }
    }

    #[inline]
    pub fn quads(&self) -> impl Iterator<Item = Quad> {
        (0..self.len.min(LANES)).map(|lane| self.quad(lane))
    }

    #[inline]
    pub fn quad(&self, lane: usize) -> Quad {
        let vector = |[x, y, z]: &[Lanes<f32>; 3]| Vec3::new(x.0[lane], y.0[lane], z.0[lane]);
        Quad { corners: self.corners.each_ref().map(vector), normal: vector(&self.normal), source: self.sources[lane] }
    }
}
