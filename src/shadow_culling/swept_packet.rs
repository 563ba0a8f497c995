use glam::{Vec3A, Vec4};

use super::visible_volume::VisibleVolume;
use crate::{
    geometry::SweptBox,
    simd::{eight::*, *},
};

/// A [`Sweep`] in each lane.
pub(super) struct SweptBoxPacket<S: Simd> {
    center: [Floats8<S>; 3],
    half_size: [Floats8<S>; 3],
    velocity: [Floats8<S>; 3],
    growth_rate: [Floats8<S>; 3],
    end_time: Floats8<S>,
}

#[inline(always)]
fn dot<S: Simd>([x, y, z]: &[Floats8<S>; 3], row: Vec4) -> Floats8<S> {
    x.mul_add(row.x, y.mul_add(row.y, *z * row.z))
}

impl<S: Simd> SweptBoxPacket<S> {
    /// Each is widened by `slack`, and by its rounding.
    #[inline(always)]
    pub(super) fn new(simd: S, sweeps: &[SweptBox], slack: f32) -> Self {
        let (mut parts, mut end) = ([[Lanes8::default(); 3]; 4], Lanes8::default());
        for (lane, sweep) in sweeps.iter().enumerate().take(LANES8) {
            let vectors: [Vec3A; 4] = [sweep.center, sweep.half_size, sweep.velocity, sweep.growth_rate];
            for (part, vector) in parts.iter_mut().zip(vectors) {
                (part[0].0[lane], part[1].0[lane], part[2].0[lane]) = (vector.x, vector.y, vector.z);
            }
            end.0[lane] = sweep.end_time;
        }
        let mut loaded = [[splat8(simd, 0.0); 3]; 4];
        for (loaded, part) in loaded.as_flattened_mut().iter_mut().zip(parts.as_flattened()) {
            *loaded = part.load(simd);
        }
        let [center @ [x, y, z], [width, height, depth], velocity, growth] = loaded;
        let margin = x.abs().at_least(y.abs()).at_least(z.abs()).mul_add(16.0 * f32::EPSILON, slack);
        Self {
            center,
            half_size: [width + margin, height + margin, depth + margin],
            velocity,
            growth_rate: growth,
            end_time: end.load(simd),
        }
    }

    /// From when until when each is outside none of the planes.
    #[inline(always)]
    pub(super) fn clip_to_planes(&self, simd: S, planes: &[Vec4]) -> TimeIntervals<S> {
        let (mut start, mut end) = (splat8(simd, 0.0), self.end_time);
        for &plane in planes {
            let distance = dot(&self.center, plane) + dot(&self.half_size, plane.abs()) + plane.w;
            let pace = dot(&self.velocity, plane) + dot(&self.growth_rate, plane.abs());
            // A box that keeps its distance outside enters after an endless time.
            let crossing = -distance / pace;
            start = start.at_least(distance.simd_lt(0.0).select(crossing.abs(), splat8(simd, 0.0)));
            end = pace.simd_lt(0.0).select(end.at_most(crossing), end);
        }
        TimeIntervals { start, end, non_empty_mask: movemask8(start.simd_le(end) & start.simd_lt(f32::INFINITY)) }
    }
}

pub(super) struct TimeIntervals<S: Simd> {
    pub(super) start: Floats8<S>,
    pub(super) end: Floats8<S>,
    /// A bit for each that has any.
    pub(super) non_empty_mask: u32,
}

/// A value that changes at an even pace.
#[derive(Clone, Copy)]
pub(super) struct LinearFunction<S: Simd> {
    intercept: Floats8<S>,
    slope: Floats8<S>,
}

impl<S: Simd> LinearFunction<S> {
    #[inline(always)]
    pub(super) fn at(self, time: Floats8<S>) -> Floats8<S> {
        self.slope.mul_add(time, self.intercept)
    }
}

/// The least and the greatest of each of the seen space's coordinates, along eight shadows.
pub(super) struct ProjectedSweeps<S: Simd>(pub [[LinearFunction<S>; 2]; 4]);

impl<S: Simd> ProjectedSweeps<S> {
    #[inline(always)]
    pub(super) fn new(simd: S, shadows: &SweptBoxPacket<S>, seen: &VisibleVolume) -> Self {
        let ([x, y, z], zero) = (shadows.center, splat8(simd, 0.0));
        let offset = [x - seen.origin.x, y - seen.origin.y, z - seen.origin.z];
        let mut lines = [[LinearFunction { intercept: zero, slope: zero }; 2]; 4];
        for (axis, lines) in lines.iter_mut().enumerate() {
            let row = seen.matrix.row(axis);
            let (center, velocity) = (dot(&offset, row) + row.w, dot(&shadows.velocity, row));
            let (reach, growth) = (dot(&shadows.half_size, row.abs()), dot(&shadows.growth_rate, row.abs()));
            *lines = [
                LinearFunction { intercept: center - reach, slope: velocity - growth },
                LinearFunction { intercept: center + reach, slope: velocity + growth },
            ];
        }
        Self(lines)
    }
}
