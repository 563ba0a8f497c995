//! The hierarchical z-buffer with several samples in each pixel. Each triangle that has any of a pixel's samples is
//! then shaded once, at the pixel's centre, as on a GPU.
//!
//! A block keeps one depth for each pixel for as long as one triangle covers all of it. It is *split*, into a plane of
//! depths and ids for each sample, only when an edge or an intersection may cross it.

use glam::IVec2;

use super::{
    hierarchical_z::CellDepths,
    tile_job::{MIN_SURFACE_DEPTH, ShadeFn, TileJob},
};
use crate::{
    raster::{
        scene::simd_math::mask_from_bits,
        setup::{
            AttributeInterpolator, BLOCKS_PER_TILE, BinnedTriangles, CoverageSink, NO_TRIANGLE, SampleBuffer,
            SampleOffsets, SamplePlane, VisibilityLayer, block_offset, rasterize_triangle,
        },
    },
    simd::{eight::LANES8, *},
};

/// Tests one triangle's samples against a tile, and writes those that pass.
struct MultisampleDepthTest<'a, 'b, S: Simd> {
    simd: S,
    visibility: &'a mut VisibilityLayer,
    samples: &'a mut SampleBuffer,
    cells: &'a mut CellDepths<S>,
    triangle_id: u32,
    sample_offsets: SampleOffsets,
    /// The most by which the triangle's depth at a sample differs from that at the pixel's centre.
    max_depth_offset: f32,
    /// Set for a triangle with an alpha test, which is made once in each pixel.
    alpha_test: Option<&'a mut AttributeInterpolator<'b>>,
    tile_origin: IVec2,
}

impl<S: Simd> MultisampleDepthTest<'_, '_, S> {
    /// `signs` are negative for the samples that are outside the triangle. `None` means that all are inside.
    #[inline(always)]
    fn test_block(&mut self, block: usize, signs: Option<&[Ints<S>; LANES8]>, depth: Floats<S>) {
        // The remainder changes no index, and spares the bounds checks.
        let block = block % BLOCKS_PER_TILE;

        // A block stays whole if the depths at the pixels' centres are far enough apart to decide every sample.
        if self.samples.planes(block).is_none() {
            let lead = depth - self.visibility.depths[block].load(self.simd);
            let old_depth_offset = self.samples.pattern.max_depth_offset(self.samples.depth_gradients[block]);
            let margin = self.max_depth_offset + old_depth_offset;

            // The triangle has every sample and is in front at each, so it replaces the block.
            if signs.is_none() && self.alpha_test.is_none() && lead.simd_ge(margin).all_true() {
                self.visibility.depths[block].0 = depth.to_array();
                self.visibility.triangle_ids[block] = Lanes::splat(self.triangle_id);
                self.samples.depth_gradients[block] = self.sample_offsets.depth_gradient;
                return;
            }

            // The triangle is behind at every sample.
            if lead.simd_lt(-margin).all_true() {
                return;
            }
        }
        self.test_samples(block, signs, depth);
    }

    /// Splits a block, and tests each of its samples.
    #[inline(always)]
    fn test_samples(&mut self, block: usize, signs: Option<&[Ints<S>; LANES8]>, depth: Floats<S>) {
        let simd = self.simd;
        let mut passes_alpha = Mask::splat(simd, true);
        if let Some(surfaces) = &mut self.alpha_test {
            let lanes = surfaces.alpha_test_block(self.triangle_id, self.tile_origin + block_offset(block));
            passes_alpha = mask_from_bits(simd, lanes);
        }

        // The remainders change no index, and spare the bounds checks.
        let planes = self.samples.split_block(simd, self.visibility, block);
        for (sample, SamplePlane { depths, triangle_ids }) in planes.iter_mut().enumerate() {
            let new_depth = depth + self.sample_offsets.depths[sample % LANES8];
            let old_depth = depths.load(simd);
            let mut wins = passes_alpha & new_depth.simd_ge(old_depth);
            if let Some(signs) = signs {
                wins &= signs[sample % LANES8].simd_ge(0);
            }

            depths.0 = wins.select(new_depth, old_depth).to_array();
            triangle_ids.0 = wins.select(Uints::splat(simd, self.triangle_id), triangle_ids.load(simd)).to_array();
        }
    }
}

impl<S: Simd> CoverageSink<S> for MultisampleDepthTest<'_, '_, S> {
    const IS_MULTISAMPLED: bool = true;

    #[inline(always)]
    fn select_cells(&mut self, covered: u32, farthest: Floats<S>, nearest: Floats<S>) -> u32 {
        // A triangle with an alpha test may have holes, so it covers no cell whole.
        let covered = if self.alpha_test.is_some() { 0 } else { covered };
        self.cells.test_and_update(self.simd, covered, farthest, nearest)
    }

    #[inline(always)]
    fn visit_block(&mut self, block: usize, _: Mask<S>, depth: Floats<S>) {
        self.test_block(block, None, depth);
    }

    #[inline(always)]
    fn visit_partial_block(&mut self, block: usize, edge_values: [Ints<S>; 3], depth: Floats<S>) {
        // The sign bits tell, for each pixel, whether any of its samples is outside and whether all are.
        let first = self.sample_offsets.edge_signs(edge_values, 0);
        let mut signs = [first; LANES8];
        let mut any_outside = first;
        let mut all_outside = first;
        for (sample, signs) in signs.iter_mut().enumerate().take(self.samples.pattern.count).skip(1) {
            *signs = self.sample_offsets.edge_signs(edge_values, sample);
            any_outside |= *signs;
            all_outside &= *signs;
        }

        // The block is skipped unless some pixel has a sample inside.
        if all_outside.simd_ge(0).any_true() {
            let is_partly_covered = any_outside.simd_lt(0).any_true();
            self.test_block(block, is_partly_covered.then_some(&signs), depth);
        }
    }
}

/// Finds the triangle of each sample of a tile, and shades each triangle of each pixel.
pub(super) fn draw_tile(mut job: TileJob, shade: &mut ShadeFn) {
    dispatch!(detected_level(), simd => rasterize_samples(simd, &mut job));
    dispatch!(detected_level(), simd => split_samples_into_layers(simd, &mut job));

    shade(job.surfaces, job.visibility, job.colors);

    // Layers are filled in order, so all that follow an empty one are empty too.
    for layer in job.extra_layers.iter().take_while(|layer| layer.used_masks != [0; LANES]) {
        shade(job.surfaces, layer, job.colors);
    }
}

#[inline(always)]
fn rasterize_samples<S: Simd>(simd: S, job: &mut TileJob) {
    let mut cells = CellDepths::new(simd);
    let triangles = job.surfaces.triangles;
    for &triangle_id in job.triangle_ids {
        let triangle = triangles.get(triangle_id);
        let sample_offsets = SampleOffsets::new(simd, &job.samples.pattern, triangle);
        let max_depth_offset = job.samples.pattern.max_depth_offset(sample_offsets.depth_gradient);
        let mut depth_test = MultisampleDepthTest {
            simd,
            visibility: job.visibility,
            samples: job.samples,
            cells: &mut cells,
            triangle_id,
            sample_offsets,
            max_depth_offset,
            alpha_test: triangle.is_masked.then_some(&mut *job.surfaces),
            tile_origin: job.origin,
        };
        rasterize_triangle(simd, triangle, job.origin, &mut depth_test);
    }
}

/// Groups the samples of each split block by triangle. A pixel's first triangle goes into the job's `visibility`, and
/// any others into its `extra_layers`.
#[inline(always)]
fn split_samples_into_layers<S: Simd>(simd: S, job: &mut TileJob) {
    // At worst, each sample of a pixel has a triangle of its own.
    job.extra_layers.resize_with(job.samples.pattern.count - 1, VisibilityLayer::boxed);
    for layer in job.extra_layers.iter_mut() {
        layer.used_masks = [0; LANES];
        layer.partial_masks = [0; LANES];
    }

    let no_triangle = Uints::splat(simd, NO_TRIANGLE);
    for block in job.visibility.used_blocks() {
        // A block that was never split is already complete in the first layer.
        let Some(planes) = job.samples.planes(block) else { continue };

        // These are the ids of the samples that no layer has taken yet.
        let mut remaining = [no_triangle; LANES8];
        for (sample_ids, plane) in remaining.iter_mut().zip(planes) {
            *sample_ids = plane.triangle_ids.load(simd);
        }
        let remaining = &mut remaining[..planes.len()];

        let extra_layers = job.extra_layers.iter_mut().map(|layer| &mut **layer);
        for layer in std::iter::once(&mut *job.visibility).chain(extra_layers) {
            // Each pixel takes its lowest id. `NO_TRIANGLE` has every bit set, so it comes last.
            let mut ids = no_triangle;
            for &sample_ids in &*remaining {
                ids = ids.min(sample_ids);
            }

            // Move the samples that have that id into the layer. The AND of the ids that remain has every bit set only
            // if all of them are `NO_TRIANGLE`.
            let mut sample_masks = Uints::splat(simd, 0);
            let mut common_bits = no_triangle;
            for (sample, sample_ids) in remaining.iter_mut().enumerate() {
                let is_taken = sample_ids.simd_eq(ids);
                sample_masks |= is_taken.select(Uints::splat(simd, 1 << sample), Uints::splat(simd, 0));
                *sample_ids = is_taken.select(no_triangle, *sample_ids);
                common_bits &= *sample_ids;
            }

            let corner = job.origin + block_offset(block);
            layer.triangle_ids[block].0 = ids.to_array();
            layer.sample_masks[block].0 = sample_masks.to_array();
            layer.depths[block].0 = depths_at_centers(simd, job.surfaces.triangles, ids, corner).to_array();

            // A block's high bits are its cell, and its low four bits are its place in that cell.
            layer.used_masks[block >> 4] |= 1 << (block & 15);
            layer.partial_masks[block >> 4] |= 1 << (block & 15);

            let is_all_taken = common_bits.simd_eq(no_triangle).all_true();
            if is_all_taken {
                break;
            }
        }
    }
}

/// The depth of each pixel's triangle at the pixel's centre, for the block whose top left pixel is `corner`.
#[inline(always)]
fn depths_at_centers<S: Simd>(simd: S, triangles: &BinnedTriangles, ids: Uints<S>, corner: IVec2) -> Floats<S> {
    let lane_ids = ids.to_array();
    let mut depths = splat(simd, 0.0);
    let mut pending_lanes = movemask(!ids.simd_eq(NO_TRIANGLE));

    // Each round does all the lanes of one triangle.
    while let Some(lane) = set_bits(pending_lanes).next() {
        let triangle = triangles.get(lane_ids[lane]);
        let has_triangle = ids.simd_eq(lane_ids[lane]);
        let [per_x, per_y, _] = triangle.depth_plane;
        let row_depth = LANE_Y.load(simd).mul_add(per_y, triangle.depth_at(corner.x, corner.y));
        let depth = LANE_X.load(simd).mul_add(per_x, row_depth);

        // A pixel's centre may lie just outside its triangle, where the plane runs on, so the depth is clamped.
        depths = has_triangle.select(depth.min(triangle.nearest_depth).max(MIN_SURFACE_DEPTH), depths);
        pending_lanes &= !movemask(has_triangle);
    }
    depths
}
