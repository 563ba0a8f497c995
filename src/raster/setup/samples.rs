//! Several samples of coverage and depth in each pixel. A block that one triangle fills keeps one depth for each
//! pixel; only the others are *split* into samples.

use glam::{IVec2, Vec2};

use super::{
    coverage::{EdgeFunction, pixel_center},
    tile::{BLOCKS_PER_TILE, VisibilityLayer},
    triangles::{SUBPIXEL_BITS, SUBPIXELS, ScreenTriangle},
};
use crate::simd::{eight::*, *};

/// Where a pixel's samples are, from its centre.
#[derive(Clone, Copy, Default)]
pub struct SamplePattern {
    pub count: usize,
    /// Spare lanes repeat the first.
    x: Lanes8<f32>,
    y: Lanes8<f32>,
    /// The most along each axis.
    pub max_offset: f32,
}

impl SamplePattern {
    /// `places` are in the pixel, and at most eight.
    pub fn new(places: &[Vec2]) -> Self {
        let offset = |lane: usize| places.get(lane).or(places.first()).map_or(Vec2::ZERO, |place| place - 0.5);
        let [x, y] = [0, 1].map(|axis| Lanes8(std::array::from_fn(|lane| offset(lane)[axis])));
        Self {
            count: places.len().max(1),
            x,
            y,
            max_offset: x.0.iter().chain(&y.0).fold(0.0, |most, offset| offset.abs().max(most)),
        }
    }

    /// What a depth with this gradient gains at each sample.
    #[inline(always)]
    fn depth_offsets<S: Simd>(&self, simd: S, gradient: Vec2) -> [f32; LANES8] {
        self.x.load(simd).mul_add(gradient.x, self.y.load(simd) * gradient.y).to_array()
    }

    /// And what an edge's value does.
    #[inline(always)]
    pub fn edge_offsets<S: Simd>(&self, simd: S, edge: &EdgeFunction) -> [i32; LANES8] {
        let (x, y): (Ints8<S>, Ints8<S>) =
            ((self.x.load(simd) * SUBPIXELS).to_int(), (self.y.load(simd) * SUBPIXELS).to_int());
        ((x * edge.step_x + y * edge.step_y + edge.fraction) >> SUBPIXEL_BITS as u32).to_array()
    }

    /// The most that a depth gains or loses.
    #[inline(always)]
    pub fn max_depth_offset(&self, gradient: Vec2) -> f32 {
        gradient.abs().element_sum() * self.max_offset
    }
}

/// What a triangle's edges and its depth gain from a pixel's centre to each sample.
pub struct SampleOffsets {
    edges: [[i32; LANES8]; 3],
    pub depths: [f32; LANES8],
    pub depth_gradient: Vec2,
}

impl SampleOffsets {
    #[inline(always)]
    pub fn new<S: Simd>(simd: S, pattern: &SamplePattern, triangle: &ScreenTriangle) -> Self {
        let (mut edges, gradient) = ([[0; LANES8]; 3], Vec2::new(triangle.depth_plane[0], triangle.depth_plane[1]));
        for (shifts, edge) in edges.iter_mut().zip(triangle.edge_functions(pixel_center(IVec2::ZERO))) {
            *shifts = pattern.edge_offsets(simd, &edge);
        }
        Self { edges, depths: pattern.depth_offsets(simd, gradient), depth_gradient: gradient }
    }

    /// Negative where the sample is outside, given the edges' values at the centres.
    #[inline(always)]
    pub fn edge_signs<S: Simd>(&self, [a, b, c]: [Ints<S>; 3], sample: usize) -> Ints<S> {
        let sample = sample % LANES8;
        (a + self.edges[0][sample]) | (b + self.edges[1][sample]) | (c + self.edges[2][sample])
    }
}

/// One sample of each of a block's pixels.
#[derive(Clone, Copy)]
pub struct SamplePlane {
    pub depths: Lanes<f32>,
    pub triangle_ids: Lanes<u32>,
}

/// What a tile's layer lacks to hold all samples.
pub struct SampleBuffer {
    pub pattern: SamplePattern,
    /// For a block that is whole, the gradient of its depth.
    pub depth_gradients: [Vec2; BLOCKS_PER_TILE],
    /// For one that is split, its first plane.
    first_planes: [Option<u16>; BLOCKS_PER_TILE],
    planes: Vec<SamplePlane>,
}

impl Default for SampleBuffer {
    fn default() -> Self {
        Self {
            pattern: SamplePattern::new(&[]),
            depth_gradients: [Vec2::ZERO; BLOCKS_PER_TILE],
            first_planes: [None; BLOCKS_PER_TILE],
            planes: Vec::new(),
        }
    }
}

impl SampleBuffer {
    pub fn clear(&mut self) {
        (self.depth_gradients, self.first_planes) = ([Vec2::ZERO; BLOCKS_PER_TILE], [None; BLOCKS_PER_TILE]);
        self.planes.clear();
    }

    #[inline(always)]
    pub fn planes(&self, block: usize) -> Option<&[SamplePlane]> {
        Some(&self.planes[usize::from(self.first_planes[block % BLOCKS_PER_TILE]?)..][..self.pattern.count])
    }

    /// It splits the block as `layer` has it, if that is still to be done.
    #[inline(always)]
    pub fn split_block<S: Simd>(&mut self, simd: S, layer: &VisibilityLayer, block: usize) -> &mut [SamplePlane] {
        let (block, count) = (block % BLOCKS_PER_TILE, self.pattern.count);
        if self.first_planes[block].is_none() {
            self.first_planes[block] = Some(self.planes.len() as u16);
            for &gain in &self.pattern.depth_offsets(simd, self.depth_gradients[block])[..count] {
                self.planes.push(SamplePlane {
                    depths: Lanes((layer.depths[block].load(simd) + gain).to_array()),
                    triangle_ids: layer.triangle_ids[block],
                });
            }
        }
        &mut self.planes[usize::from(self.first_planes[block].unwrap_or(0))..][..count]
    }
}
