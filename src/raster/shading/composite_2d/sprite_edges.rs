//! The samples that a sprite covers.

use glam::IVec2;

use crate::{
    raster::setup::{BLOCK_SIZE, EdgeFunction, SamplePattern, ScreenSprite, pixel_center},
    simd::{eight::LANES8, *},
};

/// A quad's edges in a tile.
pub struct SpriteEdges<S: Simd> {
    at_origin: glam::IVec4,
    step_x: glam::IVec4,
    step_y: glam::IVec4,
    /// The least that each gains from a block's first centre to any of its samples.
    min_block_offsets: glam::IVec4,
    lane_offsets: [Ints<S>; 4],
    sample_offsets: [[i32; LANES8]; 4],
}

impl<S: Simd> SpriteEdges<S> {
    #[inline(always)]
    pub fn new(simd: S, quad: &ScreenSprite, tile: IVec2, pattern: &SamplePattern) -> Self {
        let (x, y): (Ints<S>, Ints<S>) = (LANE_X.load(simd).to_int(), LANE_Y.load(simd).to_int());
        let [origins, per_x, per_y, least] = Default::default();
        let mut outline = Self {
            at_origin: origins,
            step_x: per_x,
            step_y: per_y,
            min_block_offsets: least,
            lane_offsets: [x; 4],
            sample_offsets: [[0; LANES8]; 4],
        };
        for index in 0..4 {
            let edge = EdgeFunction::between(quad.corners[index], quad.corners[(index + 1) % 4], pixel_center(tile));
            // Across a tile a value changes by less than 2^30, so clamping keeps every sign.
            outline.at_origin[index] = edge.at_origin.clamp(-(1 << 30), 1 << 30) as i32;
            (outline.step_x[index], outline.step_y[index]) = (edge.step_x, edge.step_y);
            (outline.lane_offsets[index], outline.sample_offsets[index]) =
                (x * edge.step_x + y * edge.step_y, pattern.edge_offsets(simd, &edge));
            outline.min_block_offsets[index] = (edge.step_x.min(0) + edge.step_y.min(0)) * (BLOCK_SIZE - 1)
                + outline.sample_offsets[index].into_iter().fold(0, i32::min);
        }
        outline
    }

    /// Whether it has any of the samples of the block at `corner`.
    #[inline(always)]
    pub fn covers(&self, simd: S, corner: IVec2, count: usize, samples: &mut Option<Lanes<u32>>) -> bool {
        let values = self.at_origin + self.step_x * corner.x + self.step_y * corner.y;
        let crossing = (values + self.min_block_offsets).is_negative_bitmask();
        if crossing == 0 {
            *samples = None;
            return true;
        }
        let mut inside = Uints::splat(simd, (1 << count) - 1);
        for edge in set_bits(crossing).map(|edge| edge % 4) {
            let centres = self.lane_offsets[edge] + values[edge];
            for (sample, &shift) in self.sample_offsets[edge].iter().enumerate().take(count) {
                inside &= !((centres + shift).bitcast::<Uints<S>>() >> 31 << sample as u32);
            }
        }
        *samples = Some(Lanes(inside.to_array()));
        !inside.simd_eq(0).all_true()
    }
}
