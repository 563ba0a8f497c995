//! The hierarchical z-buffer with several samples in each pixel. Each triangle that has any of a pixel's samples is
//! then shaded once, at the pixel's centre, as on a GPU.

use glam::IVec2;

use super::{TileJob, hierarchical_z::CellDepths};
use crate::{
    raster::{
        scene::lanes::mask_of,
        setup::{
            BLOCKS, Layer, NO_TRIANGLE, Plane, SampleBuffer, Shifts, Sink, Surfaces, Triangles, block_offset, cover,
        },
    },
    simd::{eight::EIGHT, *},
};

struct SampleTest<'a, 'b, S: Simd> {
    simd: S,
    layer: &'a mut Layer,
    buffer: &'a mut SampleBuffer,
    cells: &'a mut CellDepths<S>,
    id: u32,
    shifts: Shifts,
    reach: f32,
    /// For a triangle with an alpha test, which is made once in each pixel.
    masked: Option<(&'a mut Surfaces<'b>, IVec2)>,
}

impl<S: Simd> SampleTest<'_, '_, S> {
    /// `signs` are negative for the samples that are outside.
    #[inline(always)]
    fn test(&mut self, block: usize, signs: Option<&[Ints<S>; EIGHT]>, depth: Floats<S>) {
        let (simd, block) = (self.simd, block % BLOCKS);
        if self.buffer.planes(block).is_none() {
            let lead = depth - self.layer.depths[block].load(simd);
            let doubt = self.reach + self.buffer.pattern.reach(self.buffer.gradients[block]);
            if signs.is_none() && self.masked.is_none() && lead.simd_ge(doubt).all_true() {
                (self.layer.depths[block].0, self.layer.ids[block]) = (depth.to_array(), Lanes::splat(self.id));
                self.buffer.gradients[block] = self.shifts.gradient;
                return;
            }
            if lead.simd_lt(-doubt).all_true() {
                return;
            }
        }
        let mut is_solid = Mask::splat(simd, true);
        if let Some((surfaces, tile)) = &mut self.masked {
            is_solid = mask_of(simd, surfaces.solid_pixels(self.id, *tile + block_offset(block)));
        }
        for (sample, Plane { depths, ids }) in self.buffer.split(simd, self.layer, block).iter_mut().enumerate() {
            let (new, old) = (depth + self.shifts.depths[sample % EIGHT], depths.load(simd));
            let mut wins = is_solid & new.simd_ge(old);
            if let Some(signs) = signs {
                wins &= signs[sample % EIGHT].simd_ge(0);
            }
            (depths.0, ids.0) =
                (wins.select(new, old).to_array(), wins.select(Words::splat(simd, self.id), ids.load(simd)).to_array());
        }
    }
}

impl<S: Simd> Sink<S> for SampleTest<'_, '_, S> {
    const HAS_SAMPLES: bool = true;

    #[inline(always)]
    fn cells(&mut self, covered: u32, farthest: Floats<S>, nearest: Floats<S>) -> u32 {
        self.cells.cover(self.simd, if self.masked.is_some() { 0 } else { covered }, farthest, nearest)
    }

    #[inline(always)]
    fn block(&mut self, block: usize, _: Mask<S>, depth: Floats<S>) {
        self.test(block, None, depth);
    }

    #[inline(always)]
    fn crossed_block(&mut self, block: usize, values: [Ints<S>; 3], depth: Floats<S>) {
        let first = self.shifts.signs(values, 0);
        let (mut signs, mut any_outside, mut all_outside) = ([first; EIGHT], first, first);
        for (sample, signs) in signs.iter_mut().enumerate().take(self.buffer.pattern.count).skip(1) {
            *signs = self.shifts.signs(values, sample);
            (any_outside, all_outside) = (any_outside | *signs, all_outside & *signs);
        }
        if all_outside.simd_ge(0).any_true() {
            self.test(block, any_outside.simd_lt(0).any_true().then_some(&signs), depth);
        }
    }
}

/// Leaves each pixel's first triangle in the job's layer, and any further ones in its `ranks`.
pub(super) fn draw_tile(job: &mut TileJob) {
    dispatch!(level(), simd => test_all(simd, job));
    dispatch!(level(), simd => rank_all(simd, job));
}

#[inline(always)]
fn test_all<S: Simd>(simd: S, job: &mut TileJob) {
    let (mut cells, triangles) = (CellDepths::new(simd), job.surfaces.triangles);
    for &id in job.ids {
        let triangle = triangles.get(id);
        let shifts = Shifts::new(simd, &job.samples.pattern, triangle);
        let (reach, masked) = (
            job.samples.pattern.reach(shifts.gradient),
            triangle.is_masked.then_some((&mut *job.surfaces, job.origin)),
        );
        let mut test =
            SampleTest { simd, layer: job.layer, buffer: job.samples, cells: &mut cells, id, shifts, reach, masked };
        cover(simd, triangle, job.origin, &mut test);
    }
}

#[inline(always)]
fn rank_all<S: Simd>(simd: S, job: &mut TileJob) {
    job.ranks.resize_with(job.samples.pattern.count - 1, Layer::boxed);
    job.ranks.iter_mut().for_each(|layer| (layer.used, layer.partial) = Default::default());
    let none = Words::splat(simd, NO_TRIANGLE);
    for block in job.layer.used_blocks() {
        let Some(planes) = job.samples.planes(block) else { continue };
        let mut left = [none; EIGHT];
        for (left, plane) in left.iter_mut().zip(planes) {
            *left = plane.ids.load(simd);
        }
        let left = &mut left[..planes.len()];
        for layer in std::iter::once(&mut *job.layer).chain(job.ranks.iter_mut().map(|layer| &mut **layer)) {
            let (mut ids, mut samples, mut rest) = (none, Words::splat(simd, 0), none);
            for &own in &*left {
                ids = ids.min(own);
            }
            for (sample, own) in left.iter_mut().enumerate() {
                let is_taken = own.simd_eq(ids);
                samples |= is_taken.select(Words::splat(simd, 1 << sample), Words::splat(simd, 0));
                *own = is_taken.select(none, *own);
                rest &= *own;
            }
            (layer.ids[block].0, layer.samples[block].0) = (ids.to_array(), samples.to_array());
            layer.depths[block].0 =
                depths_at_centres(simd, job.surfaces.triangles, ids, job.origin + block_offset(block)).to_array();
            layer.used[block >> 4] |= 1 << (block & 15);
            layer.partial[block >> 4] |= 1 << (block & 15);
            if rest.simd_eq(none).all_true() {
                break;
            }
        }
    }
}

/// A pixel's centre may lie just outside its triangle, where the plane runs on.
#[inline(always)]
fn depths_at_centres<S: Simd>(simd: S, triangles: &Triangles, ids: Words<S>, corner: IVec2) -> Floats<S> {
    let (mut depths, mut left, all) = (splat(simd, 0.0), bits(!ids.simd_eq(NO_TRIANGLE)), ids.to_array());
    while let Some(lane) = set_bits(left).next() {
        let (triangle, is_own) = (triangles.get(all[lane]), ids.simd_eq(all[lane]));
        let depth = LANE_X.load(simd).mul_add(
            triangle.depth[0],
            LANE_Y.load(simd).mul_add(triangle.depth[1], triangle.depth_at(corner.x, corner.y)),
        );
        depths = is_own.select(depth.min(triangle.nearest).max(1e-12), depths);
        left &= !bits(is_own);
    }
    depths
}
