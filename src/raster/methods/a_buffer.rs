//! The A-buffer (Carpenter, 1984).
//!
//! Each pixel keeps a list of fragments, each with a mask of the 4x4 samples that it covers. Nearer fragments take
//! samples from farther ones. Each fragment that has any left is shaded once, and counts for that many sixteenths of
//! the pixel. Colours are mixed from the tile's sRGB bytes, so this method cannot have HDR.

use glam::{IVec2, Vec4};

use super::tile_job::{ShadeFn, TileJob, block_and_lane};
use crate::{
    raster::{
        scene::{decode_pixel, encode_pixel},
        setup::{NO_TRIANGLE, SUBPIXEL_BITS, ScreenTriangle, lane_offset, pixel_center},
    },
    simd::{LANES, set_bits},
};

const ALL_SAMPLES: u32 = 0xffff;
/// The subpixels between samples.
const SAMPLE_SPACING: i32 = 1 << (SUBPIXEL_BITS - 2);
/// How far the outer samples are from the pixel's centre along each axis, in subpixels.
pub(super) const SAMPLE_MARGIN: i32 = SAMPLE_SPACING * 3 / 2;
/// That distance in pixels.
const MAX_SAMPLE_OFFSET: f32 = 0.375;

/// The part of a triangle that is in one pixel.
#[derive(Clone, Copy)]
struct ABufferFragment {
    triangle_id: u32,
    /// A bit for each sample, row by row.
    coverage: u32,
    /// The bounds of its depth over the pixel's samples.
    farthest: f32,
    nearest: f32,
}

impl ABufferFragment {
    /// The share of its pixel that the fragment covers.
    fn share(&self) -> f32 {
        self.coverage.count_ones() as f32 / LANES as f32
    }
}

/// A bit for each sample of the pixel that the triangle covers.
fn coverage(triangle: &ScreenTriangle, pixel: IVec2) -> u32 {
    // Scaled by four, the samples are pixels, and the usual edge functions apply.
    let scaled = ScreenTriangle { x: triangle.x.map(|x| x * 4), y: triangle.y.map(|y| y * 4), ..*triangle };
    let mut samples = ALL_SAMPLES;
    for edge in scaled.edge_functions(pixel_center(pixel * 4)) {
        let per_x = i64::from(edge.step_x);
        let per_y = i64::from(edge.step_y);

        // The edge's greatest and least values are at corners of the grid, so most pixels need no other samples.
        let greatest = edge.at_origin + 3 * (per_x.max(0) + per_y.max(0));
        if greatest < 0 {
            return 0;
        }
        let least = edge.at_origin + 3 * (per_x.min(0) + per_y.min(0));
        if least < 0 {
            // A sample's low two bits are its column in the grid, and the others its row.
            let is_inside = |sample: i64| edge.at_origin + per_x * (sample & 3) + per_y * (sample >> 2) >= 0;
            samples &= (0..16).fold(0, |bits, sample| bits | u32::from(is_inside(sample)) << sample);
        }
    }
    samples
}

fn sample_depth(triangle: &ScreenTriangle, pixel: IVec2, sample: usize) -> f32 {
    // The samples are laid out as a block's lanes are, a quarter of a pixel apart around the centre.
    let from_center = (lane_offset(sample).as_vec2() - 1.5) * 0.25;
    let [per_x, per_y, _] = triangle.depth_plane;
    triangle.depth_at(pixel.x, pixel.y) + per_x * from_center.x + per_y * from_center.y
}

/// The bits of `samples` for which `keep` is true.
fn filter_samples(samples: u32, keep: impl Fn(usize) -> bool) -> u32 {
    set_bits(samples).filter(|&sample| keep(sample)).map(|sample| 1 << sample).sum()
}

/// The fragments of each pixel of a tile, row by row.
fn collect_fragments(job: &mut TileJob) -> Vec<Vec<ABufferFragment>> {
    let mut lists = vec![Vec::new(); job.size.element_product() as usize];
    for &triangle_id in job.triangle_ids {
        let triangle = job.surfaces.triangles.get(triangle_id);

        // Only the part of the triangle's rectangle that is in the tile is visited.
        let [left, top, right, bottom] = triangle.pixel_bounds.map(i32::from);
        let first = IVec2::new(left, top).max(job.origin);
        let last = IVec2::new(right, bottom).min(job.origin + job.size - 1);

        // Depth is linear, so it strays farthest from the centre's at a corner of the grid of samples.
        let [per_x, per_y, _] = triangle.depth_plane;
        let max_depth_offset = (per_x.abs() + per_y.abs()) * MAX_SAMPLE_OFFSET;

        for pixel in (first.y..=last.y).flat_map(|y| (first.x..=last.x).map(move |x| IVec2::new(x, y))) {
            let mut coverage = coverage(triangle, pixel);
            if coverage != 0 {
                coverage &= job.surfaces.alpha_test_samples(triangle_id, pixel);
            }
            if coverage == 0 {
                continue;
            }

            let depth = triangle.depth_at(pixel.x, pixel.y);
            let in_tile = pixel - job.origin;
            lists[(in_tile.y * job.size.x + in_tile.x) as usize].push(ABufferFragment {
                triangle_id,
                coverage,
                farthest: depth - max_depth_offset,
                nearest: depth + max_depth_offset,
            });
            job.work.pixel_writes += 1;
        }
    }
    lists
}

/// Leaves each fragment of a pixel with the samples at which it is the nearest, and sorts the largest share first.
fn remove_hidden_samples(job: &TileJob, pixel: IVec2, list: &mut Vec<ABufferFragment>) {
    let depth = |fragment: &ABufferFragment, sample| {
        sample_depth(job.surfaces.triangles.get(fragment.triangle_id), pixel, sample)
    };

    // The fragments that survive are packed into the start of the list, near to far.
    list.sort_by(|a, b| b.nearest.total_cmp(&a.nearest));
    let mut kept = 0;
    for index in 0..list.len() {
        let mut fragment = list[index];

        // A negative depth is beyond the far plane.
        let may_pass_far_plane = fragment.farthest < 0.0;
        if may_pass_far_plane {
            fragment.coverage = filter_samples(fragment.coverage, |sample| depth(&fragment, sample) >= 0.0);
        }

        for earlier in &mut list[..kept] {
            // The later fragment can win samples only if the two overlap in depth, where they may pierce each other.
            if fragment.nearest > earlier.farthest {
                let contested = fragment.coverage & earlier.coverage;
                let won = filter_samples(contested, |sample| depth(&fragment, sample) > depth(earlier, sample));

                // `won` is a subset of the earlier mask, so subtracting clears just those bits.
                earlier.coverage -= won;
            }
            fragment.coverage &= !earlier.coverage;
        }

        // A fragment with no samples left is not counted, so the next one overwrites it.
        list[kept] = fragment;
        kept += usize::from(fragment.coverage != 0);
    }

    // A fragment that was kept may have lost all of its samples to a later one.
    list.truncate(kept);
    list.retain(|fragment| fragment.coverage != 0);
    list.sort_by_key(|fragment| fragment.coverage.count_zeros());
}

/// The linear colour that a pixel of the tile has at present.
fn color_at(job: &TileJob, pixel: IVec2) -> Vec4 {
    let (block, lane) = block_and_lane(pixel);
    decode_pixel(job.colors.pixels[block].0[lane].to_le_bytes())
}

/// Shades a tile's visible fragments, and gives each pixel their mean, weighted by coverage.
pub(super) fn draw_tile(mut job: TileJob, shade: &mut ShadeFn) {
    let mut lists = collect_fragments(&mut job);

    // Each pixel's sum starts with the background, for the samples that no fragment covers.
    let mut sums: Vec<Vec4> = Vec::with_capacity(lists.len());
    for (pixel, list) in job.pixels().zip(&mut lists) {
        remove_hidden_samples(&job, job.origin + pixel, list);
        let covered: f32 = list.iter().map(ABufferFragment::share).sum();
        sums.push(color_at(&job, pixel) * (1.0 - covered));
    }

    // Each layer has one fragment of each pixel. The largest go last, so that they stay in the visibility buffer and
    // transparent surfaces are tested against them.
    let layer_count = lists.iter().map(Vec::len).max().unwrap_or(0);
    for layer in (0..layer_count).rev() {
        for (pixel, list) in job.pixels().zip(&lists) {
            job.write_visibility(pixel, list.get(layer).map_or(NO_TRIANGLE, |fragment| fragment.triangle_id));
        }
        shade(job.surfaces, job.visibility, job.colors);

        // Shading has replaced the colours of the layer's pixels. Add them up before the next layer does so too.
        for ((pixel, list), sum) in job.pixels().zip(&lists).zip(&mut sums) {
            *sum += list.get(layer).map_or(Vec4::ZERO, |fragment| color_at(&job, pixel) * fragment.share());
        }
    }

    for (pixel, sum) in job.pixels().zip(sums) {
        let (block, lane) = block_and_lane(pixel);
        job.colors.pixels[block].0[lane] = u32::from_le_bytes(encode_pixel(sum));
    }
}
