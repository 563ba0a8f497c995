//! Whether shadows can fall into a part of the seen space, eight shadows at a time.

use std::ops::Range;

use fearless_simd::mask32x8;
use glam::{Vec4, Vec4Swizzles};
use smallvec::SmallVec;

use super::{
    swept_packet::{ProjectedSweeps, SweptBoxPacket, TimeIntervals},
    visible_volume::VisibleVolume,
};
use crate::{
    geometry::SweptBox,
    simd::{eight::*, *},
};

/// A shadow that takes more steps than this to rule out is taken to show.
const MAX_STEPS: usize = 48;

/// The part of a [`SeenSpace`] that reads one shadow map.
pub struct ReceiverVolume<'a> {
    visible_volume: &'a VisibleVolume,
    /// It is inside all of them.
    planes: SmallVec<[Vec4; 13]>,
    beams_behind_eye: &'a [[Vec4; 4]],
    /// The least and the greatest of each of its coordinates.
    min: Vec4,
    max: Vec4,
}

impl VisibleVolume {
    pub fn receivers(&self) -> ReceiverVolume<'_> {
        self.clipped_receivers([], f32::MIN..f32::MAX)
    }

    /// The part of it in a range of distances from the plane `depth`, and inside the plane `end`.
    pub fn receivers_in_depth_range(&self, depth: Vec4, range: Range<f32>, end: Vec4) -> ReceiverVolume<'_> {
        // Unless the projection is oblique, its own distances are in step with the plane's.
        let row = self.matrix.row(2);
        let scale = row.xyz().dot(depth.xyz()) / depth.xyz().length_squared();
        let is_in_step = scale > 0.0 && row.xyz().distance(depth.xyz() * scale) <= scale * 1e-5 * depth.xyz().length();
        let own = |distance: f32, slack: f32| {
            let from_eye = distance - depth.dot(self.origin.extend(1.0));
            row.w + (from_eye + from_eye.abs() * slack) * scale
        };
        let distances = if is_in_step { own(range.start, -1e-3)..own(range.end, 1e-3) } else { f32::MIN..f32::MAX };
        let slab = [depth - Vec4::W * range.start, Vec4::W * range.end - depth];
        self.clipped_receivers(slab.into_iter().filter(|plane| plane.w.abs() < f32::MAX).chain([end]), distances)
    }

    fn clipped_receivers(&self, planes: impl IntoIterator<Item = Vec4>, distances: Range<f32>) -> ReceiverVolume<'_> {
        let [floor, ceiling] = [(f32::MIN, distances.start), (f32::MAX, distances.end)]
            .map(|(open, distance)| Vec4::new(open, open, distance, if self.is_perspective { distance } else { open }));
        let outwards = |plane: Vec4| plane.with_w(plane.w + plane.w.abs() * 4.0 * f32::EPSILON);
        let behind_eye = if distances.start <= 0.0 { &self.beams_behind_eye[..] } else { &[] };
        ReceiverVolume {
            visible_volume: self,
            beams_behind_eye: behind_eye,
            planes: self.planes().chain(planes).map(outwards).collect(),
            min: floor,
            max: ceiling,
        }
    }
}

impl ReceiverVolume<'_> {
    /// For up to 64 shadows, a bit for each that may reach it.
    pub fn intersection_mask(&self, shadows: &[SweptBox]) -> u64 {
        if self.visible_volume.is_empty() {
            0
        } else {
            dispatch!(detected_level(), simd => self.intersection_mask_simd(simd, shadows))
        }
    }

    #[inline(always)]
    fn intersection_mask_simd<S: Simd>(&self, simd: S, shadows: &[SweptBox]) -> u64 {
        let mut reached = 0;
        for (index, shadows) in shadows.chunks(LANES8).enumerate() {
            let (packet, used) =
                (SweptBoxPacket::new(simd, shadows, self.visible_volume.lookup_margin()), (1 << shadows.len()) - 1);
            let TimeIntervals { start, end, non_empty_mask: inside } = packet.clip_to_planes(simd, &self.planes);
            let endless = inside & used & !movemask8(end.simd_lt(f32::INFINITY));
            let mut shown = endless | self.march(simd, &packet, [start, end], inside & used & !endless);
            for beam in self.beams_behind_eye {
                shown |= packet.clip_to_planes(simd, beam).non_empty_mask & used;
            }
            reached |= u64::from(shown) << (index * LANES8);
        }
        reached
    }

    /// Takes a piece of each shadow at a time. Past a hidden piece it tries one twice as long. Otherwise it
    /// looks at the middle of the piece, and if that is hidden, tries the first half.
    #[inline(always)]
    fn march<S: Simd>(
        &self,
        simd: S,
        shadows: &SweptBoxPacket<S>,
        [mut start, last]: [Floats8<S>; 2],
        mut open: u32,
    ) -> u32 {
        if open == 0 {
            return 0;
        }
        let track = ProjectedSweeps::new(simd, shadows, self.visible_volume);
        let (mut shown, mut end, mut is_point) = (self.may_overlap(simd, &track, [start; 2], open), last, 0);
        open &= !shown;
        for _ in 0..MAX_STEPS {
            if open == 0 {
                break;
            }
            let from = mask_from_bits(simd, is_point).select(end, start);
            let held = self.may_overlap(simd, &track, [from, end], open);
            let (halves, advances) = (held & !is_point, !held & !is_point);
            shown |= held & is_point;
            open &= !(shown | (advances & movemask8(end.simd_ge(last))));
            let (middle, next_end) = ((start + end) * 0.5, (end - start).mul_add(2.0, end).at_most(last));
            start = mask_from_bits(simd, advances).select(end, start);
            end = mask_from_bits(simd, advances).select(next_end, mask_from_bits(simd, halves).select(middle, end));
            is_point = halves;
        }
        shown | open
    }

    /// Those of the `open` shadows that it may hold a point of, between two times.
    #[inline(always)]
    fn may_overlap<S: Simd>(&self, simd: S, track: &ProjectedSweeps<S>, [from, to]: [Floats8<S>; 2], open: u32) -> u32 {
        let (mut least, mut most) = ([from; 4], [from; 4]);
        for (axis, [low, high]) in track.0.iter().enumerate() {
            least[axis] = low.at(from).at_most(low.at(to)).at_least(self.min[axis]);
            most[axis] = high.at(from).at_least(high.at(to)).at_most(self.max[axis]);
        }
        let VisibleVolume { cell_scale, cell_margin, grid_size: cells, .. } = *self.visible_volume;
        let (near, far) = (splat8(simd, 1.0) / least[3].at_least(1e-20), splat8(simd, 1.0) / most[3]);
        let (mut is_in_view, mut edges) = (most[3].simd_gt(0.0) & least[2].simd_le(most[2]), [[0; LANES8]; 4]);
        for axis in 0..2 {
            let (scale, margin, last) = (cell_scale[axis], cell_margin[axis], (cells[axis] - 1) as f32);
            let low = (least[axis] * near).at_most(least[axis] * far).mul_add(scale, scale - margin);
            let high = (most[axis] * near).at_least(most[axis] * far).mul_add(scale, scale + margin);
            is_in_view &= !(high.simd_lt(0.0) | low.simd_gt(scale * 2.0));
            let (low, high) = (low.at_least(0.0).at_most(last), high.at_least(0.0).at_most(last));
            edges[axis] = low.at_most(high).to_int::<Ints8<S>>().to_array();
            edges[axis + 2] = high.to_int::<Ints8<S>>().to_array();
        }
        let (mut held, distances) = (0, least[2].to_array());
        for lane in set_bits(open & movemask8(is_in_view)).map(|lane| lane % LANES8) {
            let cells = [edges[0][lane], edges[1][lane], edges[2][lane], edges[3][lane]];
            held |=
                u32::from(self.visible_volume.reaches_distance(cells.map(|edge| edge as u8 as usize), distances[lane]))
                    << lane;
        }
        held
    }
}

#[inline(always)]
fn mask_from_bits<S: Simd>(simd: S, bits: u32) -> mask32x8<S> {
    mask32x8::from_bitmask(simd, bits.into())
}
