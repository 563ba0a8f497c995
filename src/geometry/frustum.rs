use std::ops::Range;

use glam::Vec4;

use super::{bounds::Bounds, sweep::Sweep};

/// How a box lies with respect to a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    Outside,
    Partial,
    Inside,
}

/// The intersection of up to eight half-spaces, laid out to test four at once.
#[derive(Clone, Copy, Debug)]
pub struct ConvexVolume([[Vec4; 4]; 2]);

impl ConvexVolume {
    /// Each plane is `(normal, offset)`, with the normal pointing inwards.
    pub fn new(planes: impl IntoIterator<Item = Vec4>) -> Self {
        let mut groups = [[Vec4::ZERO, Vec4::ZERO, Vec4::ZERO, Vec4::ONE]; 2];
        for (index, mut plane) in planes.into_iter().enumerate() {
            // Outwards by the rounding error, so that no exact test passes a box that this rejects.
            plane.w += plane.w.abs() * 4.0 * f32::EPSILON;
            for axis in 0..4 {
                groups[index / 4][axis][index % 4] = plane[axis];
            }
        }
        Self(groups)
    }

    #[inline]
    pub fn overlap(&self, bounds: &Bounds) -> Overlap {
        let (center, half) = (bounds.center(), bounds.half_size());
        let (mut outside, mut crossing) = (false, false);
        for [x, y, z, w] in self.0 {
            let distance = x * center.x + y * center.y + z * center.z + w;
            let reach = x.abs() * half.x + y.abs() * half.y + z.abs() * half.z;
            outside |= distance.cmplt(-reach).any();
            crossing |= distance.cmplt(reach).any();
        }
        match (outside, crossing) {
            (true, _) => Overlap::Outside,
            (_, true) => Overlap::Partial,
            _ => Overlap::Inside,
        }
    }

    /// The part of `times` in which the moving box is outside none of the planes.
    #[inline]
    pub fn times_inside(&self, sweep: &Sweep, times: Range<f32>) -> Option<Range<f32>> {
        let Sweep { center, half_size: half, velocity, growth, .. } = sweep;
        let (mut start, mut end) = (Vec4::splat(times.start), Vec4::splat(times.end));
        for [x, y, z, w] in self.0 {
            let lead = |point: &glam::Vec3A, reach: &glam::Vec3A| {
                x * point.x + y * point.y + z * point.z + x.abs() * reach.x + y.abs() * reach.y + z.abs() * reach.z
            };
            let (distance, pace) = (lead(center, half) + w, lead(velocity, growth));
            // A box that keeps its distance outside enters after an endless time.
            let crossing = -distance / pace;
            start = Vec4::select(distance.cmplt(Vec4::ZERO), start.max(crossing.abs()), start);
            end = Vec4::select(pace.cmplt(Vec4::ZERO), end.min(crossing), end);
        }
        let (start, end) = (start.max_element(), end.min_element());
        (start <= end && start < f32::INFINITY).then_some(start..end)
    }
}
