//! Eight shadow volumes at once: when each is inside some planes, and where it is in a camera's view at any time.

use glam::Vec4;

use super::visible_volume::VisibleVolume;
use crate::{
    geometry::SweptBox,
    simd::{eight::*, *},
};

/// A 3D vector in each of eight lanes.
type Vec3x8<S> = [Floats8<S>; 3];

/// The dot product of each vector with the `xyz` of a plane or a matrix row.
#[inline(always)]
fn dot<S: Simd>([x, y, z]: &Vec3x8<S>, row: Vec4) -> Floats8<S> {
    x.mul_add(row.x, y.mul_add(row.y, *z * row.z))
}

#[inline(always)]
fn load_vectors<S: Simd>(simd: S, [x, y, z]: &[Lanes8<f32>; 3]) -> Vec3x8<S> {
    [x.load(simd), y.load(simd), z.load(simd)]
}

/// A [`SweptBox`] in each lane.
pub(super) struct SweptBoxPacket<S: Simd> {
    center: Vec3x8<S>,
    half_size: Vec3x8<S>,
    velocity: Vec3x8<S>,
    growth_rate: Vec3x8<S>,
    end_time: Floats8<S>,
}

/// An interval of time in each lane.
#[derive(Clone, Copy)]
pub(super) struct TimeIntervals<S: Simd> {
    pub start: Floats8<S>,
    pub end: Floats8<S>,
}

impl<S: Simd> TimeIntervals<S> {
    /// A bit for each interval that holds any finite time.
    #[inline(always)]
    pub fn non_empty_mask(self) -> u32 {
        movemask8(self.start.simd_le(self.end) & self.start.simd_lt(f32::INFINITY))
    }
}

impl<S: Simd> SweptBoxPacket<S> {
    /// Packs up to eight boxes, each widened by `margin` and by its rounding error. Spare lanes get points at the
    /// origin.
    #[inline(always)]
    pub fn new(simd: S, boxes: &[SweptBox], margin: f32) -> Self {
        // Transpose the boxes, so that each component of each field is one vector.
        let mut centers = [Lanes8::default(); 3];
        let mut half_sizes = [Lanes8::default(); 3];
        let mut velocities = [Lanes8::default(); 3];
        let mut growth_rates = [Lanes8::default(); 3];
        let mut end_times = Lanes8::default();
        for (lane, swept) in boxes.iter().enumerate().take(LANES8) {
            for axis in 0..3 {
                centers[axis].0[lane] = swept.center[axis];
                half_sizes[axis].0[lane] = swept.half_size[axis];
                velocities[axis].0[lane] = swept.velocity[axis];
                growth_rates[axis].0[lane] = swept.growth_rate[axis];
            }
            end_times.0[lane] = swept.end_time;
        }

        let center @ [x, y, z] = load_vectors(simd, &centers);
        // The rounding error is in proportion to the centre's largest coordinate.
        let max_coordinate = x.abs().at_least(y.abs()).at_least(z.abs());
        let margin = max_coordinate.mul_add(16.0 * f32::EPSILON, margin);
        let [half_x, half_y, half_z] = load_vectors(simd, &half_sizes);
        Self {
            center,
            half_size: [half_x + margin, half_y + margin, half_z + margin],
            velocity: load_vectors(simd, &velocities),
            growth_rate: load_vectors(simd, &growth_rates),
            end_time: end_times.load(simd),
        }
    }

    /// The times during which each box is wholly outside none of the planes.
    #[inline(always)]
    pub fn clip_to_planes(&self, simd: S, planes: &[Vec4]) -> TimeIntervals<S> {
        let zero = splat8(simd, 0.0);
        let mut start = zero;
        let mut end = self.end_time;
        for &plane in planes {
            // These are for the corner that is farthest inside the plane.
            let distance = dot(&self.center, plane) + dot(&self.half_size, plane.abs()) + plane.w;
            let speed = dot(&self.velocity, plane) + dot(&self.growth_rate, plane.abs());
            let crossing_time = -distance / speed;

            // A box that starts outside enters when it crosses, which is at infinity if it keeps its distance. One that
            // moves outwards leaves when it crosses.
            start = start.at_least(distance.simd_lt(0.0).select(crossing_time.abs(), zero));
            end = speed.simd_lt(0.0).select(end.at_most(crossing_time), end);
        }
        TimeIntervals { start, end }
    }
}

/// A value in each lane that changes at a constant rate.
#[derive(Clone, Copy)]
struct LinearFunction<S: Simd> {
    intercept: Floats8<S>,
    slope: Floats8<S>,
}

impl<S: Simd> LinearFunction<S> {
    #[inline(always)]
    fn at(self, time: Floats8<S>) -> Floats8<S> {
        self.slope.mul_add(time, self.intercept)
    }
}

/// The least and the greatest value of one coordinate over each box, as functions of time.
#[derive(Clone, Copy)]
pub(super) struct MovingRange<S: Simd> {
    min: LinearFunction<S>,
    max: LinearFunction<S>,
}

impl<S: Simd> MovingRange<S> {
    /// The least value during an interval. It is linear, so that is at one of the ends.
    #[inline(always)]
    pub fn min_during(&self, times: TimeIntervals<S>) -> Floats8<S> {
        self.min.at(times.start).at_most(self.min.at(times.end))
    }

    /// The greatest value during an interval.
    #[inline(always)]
    pub fn max_during(&self, times: TimeIntervals<S>) -> Floats8<S> {
        self.max.at(times.start).at_least(self.max.at(times.end))
    }
}

/// Eight swept boxes in the coordinates of a [`VisibleVolume`].
pub(super) struct ProjectedSweeps<S: Simd> {
    /// The ranges of `x`, `y`, `distance` and `w`.
    pub ranges: [MovingRange<S>; 4],
}

impl<S: Simd> ProjectedSweeps<S> {
    #[inline(always)]
    pub fn new(simd: S, boxes: &SweptBoxPacket<S>, volume: &VisibleVolume) -> Self {
        let [x, y, z] = boxes.center;
        let relative_center = [x - volume.origin.x, y - volume.origin.y, z - volume.origin.z];

        let zero = LinearFunction { intercept: splat8(simd, 0.0), slope: splat8(simd, 0.0) };
        let mut ranges = [MovingRange { min: zero, max: zero }; 4];
        for (axis, range) in ranges.iter_mut().enumerate() {
            // Over a box, a linear function ranges from its value at the centre by a radius either way. Both of those
            // change at a constant rate.
            let row = volume.matrix.row(axis);
            let center = dot(&relative_center, row) + row.w;
            let velocity = dot(&boxes.velocity, row);
            let radius = dot(&boxes.half_size, row.abs());
            let growth_rate = dot(&boxes.growth_rate, row.abs());
            range.min = LinearFunction { intercept: center - radius, slope: velocity - growth_rate };
            range.max = LinearFunction { intercept: center + radius, slope: velocity + growth_rate };
        }
        Self { ranges }
    }
}
