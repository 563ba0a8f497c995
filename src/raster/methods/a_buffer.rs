//! The A-buffer (Carpenter, 1984). Each pixel keeps a list of fragments, each with a mask of the 4x4
//! samples that it covers. Nearer fragments take samples from farther ones; each fragment that has
//! any left is shaded once, and counts for that many sixteenths of the pixel.

use glam::{IVec2, Vec4};

use super::tile_job::{ShadeFn, TileJob, block_and_lane};
use crate::{
    raster::{
        scene::{decode_pixel, encode_pixel},
        setup::{NO_TRIANGLE, SUBPIXEL_BITS, ScreenTriangle, lane_offset, pixel_center},
    },
    simd::{LANES, set_bits},
};

/// The subpixels between samples.
const SAMPLE_SPACING: i32 = 1 << (SUBPIXEL_BITS - 2);
pub(super) const SAMPLE_MARGIN: i32 = SAMPLE_SPACING * 3 / 2;

#[derive(Clone, Copy)]
struct ABufferFragment {
    triangle_id: u32,
    coverage: u32,
    farthest: f32,
    nearest: f32,
}

/// A bit for each sample of the pixel that the triangle covers.
fn coverage(triangle: &ScreenTriangle, pixel: IVec2) -> u32 {
    let mut samples = 0xffff;
    // Scaled by four, the samples are pixels.
    let scaled = ScreenTriangle { x: triangle.x.map(|x| x * 4), y: triangle.y.map(|y| y * 4), ..*triangle };
    for edge in scaled.edge_functions(pixel_center(pixel * 4)) {
        let (per_x, per_y) = (i64::from(edge.step_x), i64::from(edge.step_y));
        if edge.at_origin + 3 * (per_x.max(0) + per_y.max(0)) < 0 {
            return 0;
        }
        if edge.at_origin + 3 * (per_x.min(0) + per_y.min(0)) < 0 {
            let is_inside = |sample: i64| edge.at_origin + per_x * (sample & 3) + per_y * (sample >> 2) >= 0;
            samples &= (0..16).fold(0, |bits, sample| bits | u32::from(is_inside(sample)) << sample);
        }
    }
    samples
}

fn sample_depth(triangle: &ScreenTriangle, pixel: IVec2, sample: usize) -> f32 {
    let offset = (lane_offset(sample).as_vec2() - 1.5) * 0.25;
    triangle.depth_at(pixel.x, pixel.y) + triangle.depth_plane[0] * offset.x + triangle.depth_plane[1] * offset.y
}

fn collect_fragments(job: &mut TileJob) -> Vec<Vec<ABufferFragment>> {
    let mut lists = vec![Vec::new(); job.size.element_product() as usize];
    for &id in job.triangle_ids {
        let triangle = job.surfaces.triangles.get(id);
        let [left, top, right, bottom] = triangle.pixel_bounds.map(i32::from);
        let (first, last) =
            (IVec2::new(left, top).max(job.origin), IVec2::new(right, bottom).min(job.origin + job.size - 1));
        let reach = (triangle.depth_plane[0].abs() + triangle.depth_plane[1].abs()) * 0.375;
        for pixel in (first.y..=last.y).flat_map(|y| (first.x..=last.x).map(move |x| IVec2::new(x, y))) {
            let mut samples = coverage(triangle, pixel);
            if samples != 0 {
                samples &= job.surfaces.alpha_test_samples(id, pixel);
            }
            if samples != 0 {
                let (depth, at) = (triangle.depth_at(pixel.x, pixel.y), pixel - job.origin);
                lists[(at.y * job.size.x + at.x) as usize].push(ABufferFragment {
                    triangle_id: id,
                    coverage: samples,
                    farthest: depth - reach,
                    nearest: depth + reach,
                });
                job.work.pixel_writes += 1;
            }
        }
    }
    lists
}

/// Leaves each fragment with the samples at which it is the nearest, the largest share first.
fn resolve_fragments(job: &TileJob, pixel: IVec2, list: &mut Vec<ABufferFragment>) {
    let depth = |fragment: &ABufferFragment, sample| {
        sample_depth(job.surfaces.triangles.get(fragment.triangle_id), pixel, sample)
    };
    list.sort_by(|a, b| b.nearest.total_cmp(&a.nearest));
    let mut kept = 0;
    for index in 0..list.len() {
        let mut fragment = list[index];
        if fragment.farthest < 0.0 {
            fragment.coverage = set_bits(fragment.coverage)
                .filter(|&sample| depth(&fragment, sample) >= 0.0)
                .map(|sample| 1 << sample)
                .sum();
        }
        for earlier in &mut list[..kept] {
            // Only where the two overlap in depth can the later one win: there they pierce.
            if fragment.nearest > earlier.farthest {
                let contested = set_bits(fragment.coverage & earlier.coverage);
                earlier.coverage -= contested
                    .filter(|&sample| depth(&fragment, sample) > depth(earlier, sample))
                    .map(|sample| 1 << sample)
                    .sum::<u32>();
            }
            fragment.coverage &= !earlier.coverage;
        }
        list[kept] = fragment;
        kept += usize::from(fragment.coverage != 0);
    }
    list.truncate(kept);
    list.retain(|fragment| fragment.coverage != 0);
    list.sort_by_key(|fragment| fragment.coverage.count_zeros());
}

pub(super) fn draw_tile(mut job: TileJob, shade: &mut ShadeFn) {
    let mut lists = collect_fragments(&mut job);
    let color_at = |job: &TileJob, pixel| {
        let (block, lane) = block_and_lane(pixel);
        decode_pixel(job.colors.pixels[block].0[lane].to_le_bytes())
    };
    let share = |fragment: &ABufferFragment| fragment.coverage.count_ones() as f32 / LANES as f32;
    let mut sums: Vec<Vec4> = Vec::with_capacity(lists.len());
    for (pixel, list) in job.pixels().zip(&mut lists) {
        resolve_fragments(&job, job.origin + pixel, list);
        sums.push(color_at(&job, pixel) * (1.0 - list.iter().map(share).sum::<f32>()));
    }
    // The largest fragments last, so that transparent surfaces are tested against them.
    for rank in (0..lists.iter().map(Vec::len).max().unwrap_or(0)).rev() {
        for (pixel, list) in job.pixels().zip(&lists) {
            job.write_visibility(pixel, list.get(rank).map_or(NO_TRIANGLE, |fragment| fragment.triangle_id));
        }
        shade(job.surfaces, job.visibility, job.colors);
        for ((pixel, list), sum) in job.pixels().zip(&lists).zip(&mut sums) {
            *sum += list.get(rank).map_or(Vec4::ZERO, |fragment| color_at(&job, pixel) * share(fragment));
        }
    }
    for (pixel, sum) in job.pixels().zip(sums) {
        let (block, lane) = block_and_lane(pixel);
        job.colors.pixels[block].0[lane] = u32::from_le_bytes(encode_pixel(sum));
    }
}
