//! The hierarchical z-buffer with several samples in each pixel. Each triangle that has any of a pixel's samples is
//! then shaded once, at the pixel's centre, as on a GPU.

use glam::IVec2;

use super::{hierarchical_z::CellDepths, tile_job::TileJob};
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

struct MultisampleDepthTest<'a, 'b, S: Simd> {
    simd: S,
    visibility: &'a mut VisibilityLayer,
    samples: &'a mut SampleBuffer,
    cells: &'a mut CellDepths<S>,
    triangle_id: u32,
    sample_offsets: SampleOffsets,
    max_depth_offset: f32,
    /// For a triangle with an alpha test, which is made once in each pixel.
    alpha_test: Option<(&'a mut AttributeInterpolator<'b>, IVec2)>,
}

impl<S: Simd> MultisampleDepthTest<'_, '_, S> {
    /// `signs` are negative for the samples that are outside.
    #[inline(always)]
    fn test_block(&mut self, block: usize, signs: Option<&[Ints<S>; LANES8]>, depth: Floats<S>) {
        let (simd, block) = (self.simd, block % BLOCKS_PER_TILE);
        if self.samples.planes(block).is_none() {
            let lead = depth - self.visibility.depths[block].load(simd);
            let doubt =
                self.max_depth_offset + self.samples.pattern.max_depth_offset(self.samples.depth_gradients[block]);
            if signs.is_none() && self.alpha_test.is_none() && lead.simd_ge(doubt).all_true() {
                (self.visibility.depths[block].0, self.visibility.triangle_ids[block]) =
                    (depth.to_array(), Lanes::splat(self.triangle_id));
                self.samples.depth_gradients[block] = self.sample_offsets.depth_gradient;
                return;
            }
            if lead.simd_lt(-doubt).all_true() {
                return;
            }
        }
        let mut is_solid = Mask::splat(simd, true);
        if let Some((surfaces, tile)) = &mut self.alpha_test {
            is_solid = mask_from_bits(simd, surfaces.alpha_test_block(self.triangle_id, *tile + block_offset(block)));
        }
        for (sample, SamplePlane { depths, triangle_ids: ids }) in
            self.samples.split_block(simd, self.visibility, block).iter_mut().enumerate()
        {
            let (new, old) = (depth + self.sample_offsets.depths[sample % LANES8], depths.load(simd));
            let mut wins = is_solid & new.simd_ge(old);
            if let Some(signs) = signs {
                wins &= signs[sample % LANES8].simd_ge(0);
            }
            (depths.0, ids.0) = (
                wins.select(new, old).to_array(),
                wins.select(Uints::splat(simd, self.triangle_id), ids.load(simd)).to_array(),
            );
        }
    }
}

impl<S: Simd> CoverageSink<S> for MultisampleDepthTest<'_, '_, S> {
    const IS_MULTISAMPLED: bool = true;

    #[inline(always)]
    fn select_cells(&mut self, covered: u32, farthest: Floats<S>, nearest: Floats<S>) -> u32 {
        self.cells.test_and_update(self.simd, if self.alpha_test.is_some() { 0 } else { covered }, farthest, nearest)
    }

    #[inline(always)]
    fn visit_block(&mut self, block: usize, _: Mask<S>, depth: Floats<S>) {
        self.test_block(block, None, depth);
    }

    #[inline(always)]
    fn visit_partial_block(&mut self, block: usize, values: [Ints<S>; 3], depth: Floats<S>) {
        let first = self.sample_offsets.edge_signs(values, 0);
        let (mut signs, mut any_outside, mut all_outside) = ([first; LANES8], first, first);
        for (sample, signs) in signs.iter_mut().enumerate().take(self.samples.pattern.count).skip(1) {
            *signs = self.sample_offsets.edge_signs(values, sample);
            (any_outside, all_outside) = (any_outside | *signs, all_outside & *signs);
        }
        if all_outside.simd_ge(0).any_true() {
            self.test_block(block, any_outside.simd_lt(0).any_true().then_some(&signs), depth);
        }
    }
}

/// Leaves each pixel's first triangle in the job's layer, and any further ones in its `ranks`.
pub(super) fn draw_tile(job: &mut TileJob) {
    dispatch!(detected_level(), simd => rasterize_samples(simd, job));
    dispatch!(detected_level(), simd => split_samples_into_layers(simd, job));
}

#[inline(always)]
fn rasterize_samples<S: Simd>(simd: S, job: &mut TileJob) {
    let (mut cells, triangles) = (CellDepths::new(simd), job.surfaces.triangles);
    for &id in job.triangle_ids {
        let triangle = triangles.get(id);
        let shifts = SampleOffsets::new(simd, &job.samples.pattern, triangle);
        let (reach, masked) = (
            job.samples.pattern.max_depth_offset(shifts.depth_gradient),
            triangle.is_masked.then_some((&mut *job.surfaces, job.origin)),
        );
        let mut test = MultisampleDepthTest {
            simd,
            visibility: job.visibility,
            samples: job.samples,
            cells: &mut cells,
            triangle_id: id,
            sample_offsets: shifts,
            max_depth_offset: reach,
            alpha_test: masked,
        };
        rasterize_triangle(simd, triangle, job.origin, &mut test);
    }
}

#[inline(always)]
fn split_samples_into_layers<S: Simd>(simd: S, job: &mut TileJob) {
    job.extra_layers.resize_with(job.samples.pattern.count - 1, VisibilityLayer::boxed);
    job.extra_layers.iter_mut().for_each(|layer| (layer.used_masks, layer.partial_masks) = Default::default());
    let none = Uints::splat(simd, NO_TRIANGLE);
    for block in job.visibility.used_blocks() {
        let Some(planes) = job.samples.planes(block) else { continue };
        let mut left = [none; LANES8];
        for (left, plane) in left.iter_mut().zip(planes) {
            *left = plane.triangle_ids.load(simd);
        }
        let left = &mut left[..planes.len()];
        for layer in std::iter::once(&mut *job.visibility).chain(job.extra_layers.iter_mut().map(|layer| &mut **layer))
        {
            let (mut ids, mut samples, mut rest) = (none, Uints::splat(simd, 0), none);
            for &own in &*left {
                ids = ids.min(own);
            }
            for (sample, own) in left.iter_mut().enumerate() {
                let is_taken = own.simd_eq(ids);
                samples |= is_taken.select(Uints::splat(simd, 1 << sample), Uints::splat(simd, 0));
                *own = is_taken.select(none, *own);
                rest &= *own;
            }
            (layer.triangle_ids[block].0, layer.sample_masks[block].0) = (ids.to_array(), samples.to_array());
            layer.depths[block].0 =
                depths_at_centers(simd, job.surfaces.triangles, ids, job.origin + block_offset(block)).to_array();
            layer.used_masks[block >> 4] |= 1 << (block & 15);
            layer.partial_masks[block >> 4] |= 1 << (block & 15);
            if rest.simd_eq(none).all_true() {
                break;
            }
        }
    }
}

/// A pixel's centre may lie just outside its triangle, where the plane runs on.
#[inline(always)]
fn depths_at_centers<S: Simd>(simd: S, triangles: &BinnedTriangles, ids: Uints<S>, corner: IVec2) -> Floats<S> {
    let (mut depths, mut left, all) = (splat(simd, 0.0), movemask(!ids.simd_eq(NO_TRIANGLE)), ids.to_array());
    while let Some(lane) = set_bits(left).next() {
        let (triangle, is_own) = (triangles.get(all[lane]), ids.simd_eq(all[lane]));
        let depth = LANE_X.load(simd).mul_add(
            triangle.depth_plane[0],
            LANE_Y.load(simd).mul_add(triangle.depth_plane[1], triangle.depth_at(corner.x, corner.y)),
        );
        depths = is_own.select(depth.min(triangle.nearest_depth).max(1e-12), depths);
        left &= !movemask(is_own);
    }
    depths
}
