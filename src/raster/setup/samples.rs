//! MSAA: several samples of coverage and depth in each pixel. A block that one triangle fills stays *whole*, with one
//! depth for each pixel. Only the others are *split* into samples.

use glam::{IVec2, Vec2};

use super::{
    coverage::{EdgeFunction, pixel_center},
    tile::{BLOCKS_PER_TILE, VisibilityLayer},
    triangles::{SUBPIXEL_BITS, SUBPIXELS, ScreenTriangle},
};
use crate::simd::{eight::*, *};

/// Where a pixel's samples are, in pixels from its centre.
#[derive(Clone, Copy, Default)]
pub struct SamplePattern {
    pub count: usize,
    /// A lane for each sample. Spare lanes repeat the first.
    x: Lanes8<f32>,
    y: Lanes8<f32>,
    /// The farthest that a sample is from the centre along either axis.
    pub max_offset: f32,
}

impl SamplePattern {
    /// Takes at most eight positions, measured from a pixel's corner. With none, there is one sample at the centre.
    pub fn new(positions: &[Vec2]) -> Self {
        let offset = |lane: usize| positions.get(lane).or(positions.first()).map_or(Vec2::ZERO, |at| at - 0.5);
        let x = Lanes8(std::array::from_fn(|lane| offset(lane).x));
        let y = Lanes8(std::array::from_fn(|lane| offset(lane).y));
        let max_offset = x.0.iter().chain(&y.0).fold(0.0, |most, offset| offset.abs().max(most));
        Self { count: positions.len().max(1), x, y, max_offset }
    }

    /// What a depth with this gradient gains from the centre to each sample.
    #[inline(always)]
    fn depth_offsets<S: Simd>(&self, simd: S, gradient: Vec2) -> [f32; LANES8] {
        self.x.load(simd).mul_add(gradient.x, self.y.load(simd) * gradient.y).to_array()
    }

    /// What an edge's value gains from the centre to each sample.
    #[inline(always)]
    pub fn edge_offsets<S: Simd>(&self, simd: S, edge: &EdgeFunction) -> [i32; LANES8] {
        let x: Ints8<S> = (self.x.load(simd) * SUBPIXELS).to_int();
        let y: Ints8<S> = (self.y.load(simd) * SUBPIXELS).to_int();
        // A sample is not a whole number of pixels away, so the bits that the edge's value dropped count again.
        ((x * edge.step_x + y * edge.step_y + edge.fraction) >> SUBPIXEL_BITS as u32).to_array()
    }

    /// The most that a depth with this gradient gains or loses from the centre to a sample.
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
        // The offsets are the same in every pixel, so any pixel serves as the origin.
        let mut edges = [[0; LANES8]; 3];
        for (offsets, edge) in edges.iter_mut().zip(triangle.edge_functions(pixel_center(IVec2::ZERO))) {
            *offsets = pattern.edge_offsets(simd, &edge);
        }
        let depth_gradient = Vec2::new(triangle.depth_plane[0], triangle.depth_plane[1]);
        Self { edges, depths: pattern.depth_offsets(simd, depth_gradient), depth_gradient }
    }

    /// Given the edges' values at the pixels' centres, returns a value that is negative where the sample is outside.
    #[inline(always)]
    pub fn edge_signs<S: Simd>(&self, [a, b, c]: [Ints<S>; 3], sample: usize) -> Ints<S> {
        // The modulo only spares a bounds check.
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

/// What a tile needs besides its [`VisibilityLayer`] to hold every sample.
pub struct SampleBuffer {
    pub pattern: SamplePattern,
    /// For each whole block, the gradient of its depth, from which its samples' depths follow.
    pub depth_gradients: [Vec2; BLOCKS_PER_TILE],
    /// For each split block, where it starts in `planes`.
    first_planes: [Option<u16>; BLOCKS_PER_TILE],
    /// A plane for each sample of each split block.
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
    /// Makes every block whole.
    pub fn clear(&mut self) {
        self.depth_gradients = [Vec2::ZERO; BLOCKS_PER_TILE];
        self.first_planes = [None; BLOCKS_PER_TILE];
        self.planes.clear();
    }

    /// A block's samples, if it is split.
    #[inline(always)]
    pub fn planes(&self, block: usize) -> Option<&[SamplePlane]> {
        let first = usize::from(self.first_planes[block % BLOCKS_PER_TILE]?);
        Some(&self.planes[first..][..self.pattern.count])
    }

    /// A block's samples. If it is still whole, it is split first, from what `layer` holds.
    #[inline(always)]
    pub fn split_block<S: Simd>(&mut self, simd: S, layer: &VisibilityLayer, block: usize) -> &mut [SamplePlane] {
        let block = block % BLOCKS_PER_TILE;
        let count = self.pattern.count;
        // Each sample starts with its pixel's triangle, at the depth that the block's gradient gives it.
        if self.first_planes[block].is_none() {
            self.first_planes[block] = Some(self.planes.len() as u16);
            for &offset in &self.pattern.depth_offsets(simd, self.depth_gradients[block])[..count] {
                self.planes.push(SamplePlane {
                    depths: Lanes((layer.depths[block].load(simd) + offset).to_array()),
                    triangle_ids: layer.triangle_ids[block],
                });
            }
        }
        let first = usize::from(self.first_planes[block].unwrap_or(0));
        &mut self.planes[first..][..count]
    }
}
