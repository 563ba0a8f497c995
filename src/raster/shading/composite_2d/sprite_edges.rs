//! Finds the samples that a sprite covers, by four edge functions like a triangle's three.

use glam::{IVec2, IVec4};

use crate::{
    raster::setup::{BLOCK_SIZE, EdgeFunction, SamplePattern, ScreenSprite, pixel_center},
    simd::{eight::LANES8, *},
};

/// A sprite's edges in one tile. An `IVec4` has a component for each edge.
pub struct SpriteEdges<S: Simd> {
    /// The values at the centre of the tile's first pixel.
    at_origin: IVec4,
    step_x: IVec4,
    step_y: IVec4,
    /// The least that each edge gains from a block's first centre to any of the block's samples.
    min_block_offsets: IVec4,
    /// What each edge gains from a block's first centre to each of its centres.
    lane_offsets: [Ints<S>; 4],
    /// What each edge gains from a pixel's centre to each of its samples.
    sample_offsets: [[i32; LANES8]; 4],
}

impl<S: Simd> SpriteEdges<S> {
    #[inline(always)]
    pub fn new(simd: S, sprite: &ScreenSprite, tile_origin: IVec2, pattern: &SamplePattern) -> Self {
        let lane_x: Ints<S> = LANE_X.load(simd).to_int();
        let lane_y: Ints<S> = LANE_Y.load(simd).to_int();
        let mut edges = Self {
            at_origin: IVec4::ZERO,
            step_x: IVec4::ZERO,
            step_y: IVec4::ZERO,
            min_block_offsets: IVec4::ZERO,
            lane_offsets: [lane_x; 4],
            sample_offsets: [[0; LANES8]; 4],
        };
        for index in 0..4 {
            let from = sprite.corners[index];
            let to = sprite.corners[(index + 1) % 4];
            let edge = EdgeFunction::between(from, to, pixel_center(tile_origin));
            edges.at_origin[index] = edge.clamped_at_origin();
            edges.step_x[index] = edge.step_x;
            edges.step_y[index] = edge.step_y;
            edges.lane_offsets[index] = lane_x * edge.step_x + lane_y * edge.step_y;
            edges.sample_offsets[index] = pattern.edge_offsets(simd, &edge);

            let to_lowest_pixel = (edge.step_x.min(0) + edge.step_y.min(0)) * (BLOCK_SIZE - 1);
            let to_lowest_sample = edges.sample_offsets[index].into_iter().fold(0, i32::min);
            edges.min_block_offsets[index] = to_lowest_pixel + to_lowest_sample;
        }
        edges
    }

    /// Whether the sprite has any sample of the block at `corner` in the tile. It sets `sample_masks` to a bit for each
    /// covered sample of each pixel, or to `None` if no edge crosses the block.
    #[inline(always)]
    pub fn covers(&self, simd: S, corner: IVec2, sample_count: usize, sample_masks: &mut Option<Lanes<u32>>) -> bool {
        let at_corner = self.at_origin + self.step_x * corner.x + self.step_y * corner.y;
        // An edge that is not negative even at its lowest sample has all of the block inside, and needs no test.
        let crossing_edges = (at_corner + self.min_block_offsets).is_negative_bitmask();
        if crossing_edges == 0 {
            *sample_masks = None;
            return true;
        }

        let mut inside = Uints::splat(simd, (1 << sample_count) - 1);
        // The modulo only spares bounds checks.
        for edge in set_bits(crossing_edges).map(|edge| edge % 4) {
            let at_centers = self.lane_offsets[edge] + at_corner[edge];
            for (sample, &offset) in self.sample_offsets[edge].iter().enumerate().take(sample_count) {
                // The sign bit is set where the sample is outside.
                let is_outside = (at_centers + offset).bitcast::<Uints<S>>() >> 31;
                inside &= !(is_outside << sample as u32);
            }
        }
        *sample_masks = Some(Lanes(inside.to_array()));
        !inside.simd_eq(0).all_true()
    }
}
