//! Whether shadows can fall into a part of the visible volume, tested eight shadows at a time.
//!
//! Each shadow is a [`SweptBox`]. It is first clipped in time to the part's planes, and then marched through the
//! visible volume's grid of distances.

use std::ops::Range;

use fearless_simd::mask32x8;
use glam::{Vec4, Vec4Swizzles};
use smallvec::SmallVec;

use super::{
    distance_table::CellRect,
    swept_packet::{ProjectedSweeps, SweptBoxPacket, TimeIntervals},
    visible_volume::{MIN_W, VisibleVolume},
};
use crate::{
    geometry::SweptBox,
    simd::{eight::*, *},
};

/// A shadow that takes more steps than this to rule out counts as visible.
const MAX_STEPS: usize = 48;
/// The most planes of a part: four sides, six of the scene's box, and three of a cascade.
const MAX_PLANES: usize = 13;
/// Two normals are parallel if they differ by no more than this fraction of their length.
const PARALLEL_TOLERANCE: f32 = 1e-5;
/// Each end of a range of distances is moved outwards by this fraction of itself, to cover that and rounding.
const DISTANCE_TOLERANCE: f32 = 1e-3;
const ALL_DISTANCES: Range<f32> = f32::MIN..f32::MAX;

/// The part of a [`VisibleVolume`] that reads one shadow map.
pub struct ReceiverVolume<'a> {
    visible_volume: &'a VisibleVolume,
    /// The part is inside all of these.
    planes: SmallVec<[Vec4; MAX_PLANES]>,
    /// Those of the visible volume, if the part reaches back to the eye.
    beams_behind_eye: &'a [[Vec4; 4]],
    /// The least of each of the visible volume's coordinates in the part.
    min: Vec4,
    /// The greatest of each of them.
    max: Vec4,
}

impl VisibleVolume {
    /// All of the volume, as the receivers of a local light's shadows.
    pub fn receivers(&self) -> ReceiverVolume<'_> {
        self.clipped_receivers([], ALL_DISTANCES)
    }

    /// The part of the volume that reads one cascade: within `range` of distances from `depth_plane`, and inside
    /// `end_plane`. An end of the range may be `f32::MIN` or `f32::MAX`, to leave it open.
    pub fn receivers_in_depth_range(
        &self,
        depth_plane: Vec4,
        range: Range<f32>,
        end_plane: Vec4,
    ) -> ReceiverVolume<'_> {
        // The range becomes two planes that face each other. An open end needs none.
        let slab = [depth_plane - Vec4::W * range.start, Vec4::W * range.end - depth_plane];
        let closed_ends = slab.into_iter().filter(|plane| plane.w.abs() < f32::MAX);
        self.clipped_receivers(closed_ends.chain([end_plane]), self.own_distances(depth_plane, range))
    }

    /// Converts a range of distances from a plane to the volume's own distances.
    fn own_distances(&self, plane: Vec4, range: Range<f32>) -> Range<f32> {
        // The two are in proportion, unless the projection is oblique.
        let distance_row = self.matrix.row(2);
        let scale = distance_row.xyz().dot(plane.xyz()) / plane.xyz().length_squared();
        let misalignment = distance_row.xyz().distance(plane.xyz() * scale);
        let is_parallel = scale > 0.0 && misalignment <= scale * PARALLEL_TOLERANCE * plane.xyz().length();
        if !is_parallel {
            return ALL_DISTANCES;
        }

        let convert = |distance: f32, tolerance: f32| {
            // The volume's coordinates are relative to the camera, so the plane's value there is taken off first.
            let from_eye = distance - plane.dot(self.origin.extend(1.0));
            distance_row.w + (from_eye + from_eye.abs() * tolerance) * scale
        };
        convert(range.start, -DISTANCE_TOLERANCE)..convert(range.end, DISTANCE_TOLERANCE)
    }

    /// The part of the volume that is inside `planes`, and within a range of its own distances.
    fn clipped_receivers(&self, planes: impl IntoIterator<Item = Vec4>, distances: Range<f32>) -> ReceiverVolume<'_> {
        // In perspective, `w` is the distance, and has the same limits.
        let limits = |unlimited: f32, distance: f32| {
            let w = if self.is_perspective { distance } else { unlimited };
            Vec4::new(unlimited, unlimited, distance, w)
        };
        let widen_for_rounding = |plane: Vec4| plane.with_w(plane.w + plane.w.abs() * 4.0 * f32::EPSILON);
        ReceiverVolume {
            visible_volume: self,
            planes: self.planes().chain(planes).map(widen_for_rounding).collect(),
            beams_behind_eye: if distances.start <= 0.0 { &self.beams_behind_eye } else { &[] },
            min: limits(f32::MIN, distances.start),
            max: limits(f32::MAX, distances.end),
        }
    }
}

impl ReceiverVolume<'_> {
    /// A bit for each of up to 64 shadows that may reach this part.
    pub fn intersection_mask(&self, shadows: &[SweptBox]) -> u64 {
        if self.visible_volume.is_empty() {
            return 0;
        }
        dispatch!(detected_level(), simd => self.intersection_mask_simd(simd, shadows))
    }

    #[inline(always)]
    fn intersection_mask_simd<S: Simd>(&self, simd: S, shadows: &[SweptBox]) -> u64 {
        let mut intersection_mask = 0;
        for (batch_index, batch) in shadows.chunks(LANES8).enumerate() {
            let packet = SweptBoxPacket::new(simd, batch, self.visible_volume.lookup_margin());
            let used_mask = first_lanes_mask(batch.len());
            // The planes alone rule out many shadows, and leave the others a shorter time to march through.
            let times = packet.clip_to_planes(simd, &self.planes);
            let inside_mask = times.non_empty_mask() & used_mask;

            // A shadow that never leaves the planes cannot be marched to its end, so it counts as visible.
            let endless_mask = inside_mask & !movemask8(times.end.simd_lt(f32::INFINITY));
            let mut visible_mask = endless_mask | self.march(simd, &packet, times, inside_mask & !endless_mask);

            // The grid knows nothing of points behind the eye, so any shadow in one of their beams counts.
            for beam in self.beams_behind_eye {
                visible_mask |= packet.clip_to_planes(simd, beam).non_empty_mask() & used_mask;
            }
            intersection_mask |= u64::from(visible_mask) << (batch_index * LANES8);
        }
        intersection_mask
    }

    /// Returns those of the shadows in `active_mask` that may be visible during `times`.
    ///
    /// Each lane tests one piece of its shadow at a time. Past a hidden piece, it tries one twice as long. If a piece
    /// may be visible, it probes the instant in the middle. A visible instant settles the lane; after a hidden one it
    /// tries the first half of the piece.
    #[inline(always)]
    fn march<S: Simd>(
        &self,
        simd: S,
        shadows: &SweptBoxPacket<S>,
        times: TimeIntervals<S>,
        mut active_mask: u32,
    ) -> u32 {
        if active_mask == 0 {
            return 0;
        }
        let sweeps = ProjectedSweeps::new(simd, shadows, self.visible_volume);

        // A shadow that is visible where it starts needs no march.
        let first_instant = TimeIntervals { start: times.start, end: times.start };
        let mut visible_mask = self.may_overlap(simd, &sweeps, first_instant, active_mask);
        active_mask &= !visible_mask;

        // Everything before `start` is hidden. The lanes in `probing_mask` test only the instant at `end`.
        let TimeIntervals { mut start, mut end } = times;
        let mut probing_mask = 0;
        for _ in 0..MAX_STEPS {
            if active_mask == 0 {
                break;
            }
            let tested = TimeIntervals { start: mask_from_bits(simd, probing_mask).select(end, start), end };
            let overlap_mask = self.may_overlap(simd, &sweeps, tested, active_mask);
            // A piece that may be visible is halved, and one that is hidden is stepped past.
            let halving_mask = overlap_mask & !probing_mask;
            let advancing_mask = !overlap_mask & !probing_mask;

            // A lane is done when a probe is visible, or when its last piece is hidden.
            visible_mask |= overlap_mask & probing_mask;
            let hidden_mask = advancing_mask & movemask8(end.simd_ge(times.end));
            active_mask &= !(visible_mask | hidden_mask);

            // Choose each lane's next piece. After a hidden probe, `start` and `end` already bound the first half.
            let middle = (start + end) * 0.5;
            let next_end = (end - start).mul_add(2.0, end).at_most(times.end);
            let is_advancing = mask_from_bits(simd, advancing_mask);
            let is_halving = mask_from_bits(simd, halving_mask);
            start = is_advancing.select(end, start);
            end = is_advancing.select(next_end, is_halving.select(middle, end));
            probing_mask = halving_mask;
        }
        // The lanes that ran out of steps count as visible.
        visible_mask | active_mask
    }

    /// Returns those of the shadows in `active_mask` that may have a point in this part during `times`.
    #[inline(always)]
    fn may_overlap<S: Simd>(
        &self,
        simd: S,
        sweeps: &ProjectedSweeps<S>,
        times: TimeIntervals<S>,
        active_mask: u32,
    ) -> u32 {
        // Bound each piece in the volume's coordinates, within this part's limits.
        let mut min = [splat8(simd, 0.0); 4];
        let mut max = min;
        for (axis, range) in sweeps.ranges.iter().enumerate() {
            min[axis] = range.min_during(times).at_least(self.min[axis]);
            max[axis] = range.max_during(times).at_most(self.max[axis]);
        }
        let [_, _, min_distance, min_w] = min;
        let [_, _, max_distance, max_w] = max;
        // A piece is out of view if it is wholly behind the eye, or if the limits have left it no distances.
        let mut is_in_view = max_w.simd_gt(0.0) & min_distance.simd_le(max_distance);

        // Find the cells that each piece covers, as `visible_volume::cell_rect` does for one box.
        let inverse_min_w = splat8(simd, 1.0) / min_w.at_least(MIN_W);
        let inverse_max_w = splat8(simd, 1.0) / max_w;
        let mut first_cells = [[0; LANES8]; 2];
        let mut last_cells = [[0; LANES8]; 2];
        for axis in 0..2 {
            let scale = self.visible_volume.cell_scale[axis];
            let margin = self.visible_volume.cell_margin[axis];
            // Which end of the range of `w` gives the extreme depends on the coordinate's sign, so both are tried. The
            // result then goes from -1..1 to cells, and gets the margin.
            let low = (min[axis] * inverse_min_w).at_most(min[axis] * inverse_max_w).mul_add(scale, scale - margin);
            let high = (max[axis] * inverse_min_w).at_least(max[axis] * inverse_max_w).mul_add(scale, scale + margin);
            is_in_view &= !(high.simd_lt(0.0) | low.simd_gt(scale * 2.0));

            // Even for NaN, the cells must be in the grid and in order.
            let last_in_grid = (self.visible_volume.distances.grid_size()[axis] - 1) as f32;
            let low = low.at_least(0.0).at_most(last_in_grid);
            let high = high.at_least(0.0).at_most(last_in_grid);
            first_cells[axis] = low.at_most(high).to_int::<Ints8<S>>().to_array();
            last_cells[axis] = high.to_int::<Ints8<S>>().to_array();
        }

        // A piece may be visible if the volume reaches as far as its nearest point in any of those cells.
        let min_distances = min_distance.to_array();
        let mut overlap_mask = 0;
        for lane in set_bits(active_mask & movemask8(is_in_view)) {
            // The modulo changes nothing, and spares the bounds checks.
            let lane = lane % LANES8;
            let cells = CellRect {
                left: first_cells[0][lane] as u8,
                top: first_cells[1][lane] as u8,
                right: last_cells[0][lane] as u8,
                bottom: last_cells[1][lane] as u8,
            };
            let is_reached = self.visible_volume.distances.farthest_in(cells) >= min_distances[lane];
            overlap_mask |= u32::from(is_reached) << lane;
        }
        overlap_mask
    }
}

/// The inverse of [`movemask8`].
#[inline(always)]
fn mask_from_bits<S: Simd>(simd: S, bits: u32) -> mask32x8<S> {
    mask32x8::from_bitmask(simd, bits.into())
}
