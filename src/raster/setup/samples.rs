//! Several samples of coverage and depth in each pixel. A block that one triangle fills keeps one depth for each
//! pixel; only the others are *split* into samples.

use glam::{IVec2, Vec2};

use super::{
    coverage::{Edge, centre_of},
    tile::{BLOCKS, Layer},
    triangles::{SUBPIXEL_BITS, SUBPIXELS, Triangle},
};
use crate::simd::{eight::*, *};

/// Where a pixel's samples are, from its centre.
#[derive(Clone, Copy, Default)]
pub struct Pattern {
    pub count: usize,
    /// Spare lanes repeat the first.
    x: Eight<f32>,
    y: Eight<f32>,
    /// The most along each axis.
    pub spread: f32,
}

impl Pattern {
    /// `places` are in the pixel, and at most eight.
    pub fn new(places: &[Vec2]) -> Self {
        let offset = |lane: usize| places.get(lane).or(places.first()).map_or(Vec2::ZERO, |place| place - 0.5);
        let [x, y] = [0, 1].map(|axis| Eight(std::array::from_fn(|lane| offset(lane)[axis])));
        Self {
            count: places.len().max(1),
            x,
            y,
            spread: x.0.iter().chain(&y.0).fold(0.0, |most, offset| offset.abs().max(most)),
        }
    }

    /// What a depth with this gradient gains at each sample.
    #[inline(always)]
    fn gains<S: Simd>(&self, simd: S, gradient: Vec2) -> [f32; EIGHT] {
        self.x.load(simd).mul_add(gradient.x, self.y.load(simd) * gradient.y).to_array()
    }

    /// And what an edge's value does.
    #[inline(always)]
    pub fn shifts<S: Simd>(&self, simd: S, edge: &Edge) -> [i32; EIGHT] {
        let (x, y): (Ints8<S>, Ints8<S>) =
            ((self.x.load(simd) * SUBPIXELS).to_int(), (self.y.load(simd) * SUBPIXELS).to_int());
        ((x * edge.per_x + y * edge.per_y + edge.fraction) >> SUBPIXEL_BITS as u32).to_array()
    }

    /// The most that a depth gains or loses.
    #[inline(always)]
    pub fn reach(&self, gradient: Vec2) -> f32 {
        gradient.abs().element_sum() * self.spread
    }
}

/// What a triangle's edges and its depth gain from a pixel's centre to each sample.
pub struct Shifts {
    edges: [[i32; EIGHT]; 3],
    pub depths: [f32; EIGHT],
    pub gradient: Vec2,
}

impl Shifts {
    #[inline(always)]
    pub fn new<S: Simd>(simd: S, pattern: &Pattern, triangle: &Triangle) -> Self {
        let (mut edges, gradient) = ([[0; EIGHT]; 3], Vec2::new(triangle.depth[0], triangle.depth[1]));
        for (shifts, edge) in edges.iter_mut().zip(triangle.edges(centre_of(IVec2::ZERO))) {
            *shifts = pattern.shifts(simd, &edge);
        }
        Self { edges, depths: pattern.gains(simd, gradient), gradient }
    }

    /// Negative where the sample is outside, given the edges' values at the centres.
    #[inline(always)]
    pub fn signs<S: Simd>(&self, [a, b, c]: [Ints<S>; 3], sample: usize) -> Ints<S> {
        let sample = sample % EIGHT;
        (a + self.edges[0][sample]) | (b + self.edges[1][sample]) | (c + self.edges[2][sample])
    }
}

/// One sample of each of a block's pixels.
#[derive(Clone, Copy)]
pub struct Plane {
    pub depths: Lanes<f32>,
    pub ids: Lanes<u32>,
}

/// What a tile's layer lacks to hold all samples.
pub struct SampleBuffer {
    pub pattern: Pattern,
    /// For a block that is whole, the gradient of its depth.
    pub gradients: [Vec2; BLOCKS],
    /// For one that is split, its first plane.
    starts: [Option<u16>; BLOCKS],
    planes: Vec<Plane>,
}

impl Default for SampleBuffer {
    fn default() -> Self {
        Self { pattern: Pattern::new(&[]), gradients: [Vec2::ZERO; BLOCKS], starts: [None; BLOCKS], planes: Vec::new() }
    }
}

impl SampleBuffer {
    pub fn clear(&mut self) {
        (self.gradients, self.starts) = ([Vec2::ZERO; BLOCKS], [None; BLOCKS]);
        self.planes.clear();
    }

    #[inline(always)]
    pub fn planes(&self, block: usize) -> Option<&[Plane]> {
        Some(&self.planes[usize::from(self.starts[block % BLOCKS]?)..][..self.pattern.count])
    }

    /// It splits the block as `layer` has it, if that is still to be done.
    #[inline(always)]
    pub fn split<S: Simd>(&mut self, simd: S, layer: &Layer, block: usize) -> &mut [Plane] {
        let (block, count) = (block % BLOCKS, self.pattern.count);
        if self.starts[block].is_none() {
            self.starts[block] = Some(self.planes.len() as u16);
            for &gain in &self.pattern.gains(simd, self.gradients[block])[..count] {
                self.planes.push(Plane {
                    depths: Lanes((layer.depths[block].load(simd) + gain).to_array()),
                    ids: layer.ids[block],
                });
            }
        }
        &mut self.planes[usize::from(self.starts[block].unwrap_or(0))..][..count]
    }
}
