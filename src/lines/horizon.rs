//! The floating horizon (Wright, 1973). A surface's cross-sections are drawn near to far; a point
//! shows if it is above everything drawn before it, or below everything.

use std::ops::RangeInclusive;

use bevy::math::FloatExt;
use glam::{Mat3, UVec2, Vec2, Vec3, vec2, vec3};

use super::drawing::{Line, LineDrawing, LineGroup};

/// The horizons have this many heights for each pixel across.
const COLUMNS_PER_PIXEL: f32 = 4.0;
const MARGIN: f32 = 0.04;
const MAX_SIZE: u32 = 16_384;
const MAX_SAMPLES: u32 = 4096;

/// Plots a surface as curves with their hidden parts marked, scaled to fit the drawing.
///
/// The view is orthographic. Heights that are not finite leave gaps.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct FloatingHorizon {
    /// The drawing's size in pixels, at most 16,384 a side.
    pub size: UVec2,
    /// How far the eye is turned about the y axis from +z, in radians.
    pub azimuth: f32,
    /// How far the eye is above the horizontal, in radians.
    pub elevation: f32,
    /// How many cross-sections are drawn, from 2 to 4,096.
    pub curves: u32,
    /// How many points each of them has, from 2 to 4,096.
    pub samples: u32,
}

impl Default for FloatingHorizon {
    fn default() -> Self {
        Self { size: UVec2::new(960, 640), azimuth: 0.5, elevation: 0.5, curves: 60, samples: 240 }
    }
}

impl FloatingHorizon {
    /// Plots `y = height(x, z)`.
    pub fn plot(
        &self,
        x: RangeInclusive<f32>,
        z: RangeInclusive<f32>,
        height: impl Fn(f32, f32) -> f32,
    ) -> LineDrawing {
        let view = Mat3::from_rotation_x(self.elevation) * Mat3::from_rotation_y(-self.azimuth);
        let (first, last) = (vec2(*x.start(), *z.start()), vec2(*x.end(), *z.end()));
        // The curves run along the axis that lies more across the view.
        let along_x = self.azimuth.cos().abs() >= self.azimuth.sin().abs();
        let [curves, samples] = [self.curves, self.samples].map(|count| count.clamp(2, MAX_SAMPLES));
        let ground = |curve: u32, sample: u32| {
            let (across, along) = (curve as f32 / (curves - 1) as f32, sample as f32 / (samples - 1) as f32);
            first + (last - first) * if along_x { vec2(along, across) } else { vec2(across, along) }
        };
        let lift = |at: Vec2| (view * vec3(at.x, height(at.x, at.y), at.y)).truncate();
        let mut sections: Vec<Vec<Vec2>> =
            (0..curves).map(|curve| (0..samples).map(|sample| lift(ground(curve, sample))).collect()).collect();
        let onwards = ground(1, 0) - ground(0, 0);
        if Vec3::new(self.azimuth.sin(), 0.0, self.azimuth.cos()).dot(vec3(onwards.x, 0.0, onwards.y)) > 0.0 {
            sections.reverse();
        }

        let size = self.size.min(UVec2::splat(MAX_SIZE));
        fit_to_drawing(&mut sections, size.as_vec2());
        let mut horizons = Horizons {
            y_ranges: vec![(f32::MAX, f32::MIN); (size.x as f32 * COLUMNS_PER_PIXEL) as usize + 1],
            lines: Vec::new(),
        };
        for (index, section) in sections.iter().enumerate() {
            // Joining the ends closes the surface's sides, or its underside would show through them.
            let nearer = &sections[index.saturating_sub(1)];
            let sides = [0, section.len() - 1].map(|end| [nearer[end], section[end]]);
            let segments =
                || section.array_windows().chain(&sides).filter(|[a, b]| a.is_finite() && b.is_finite() && a != b);
            segments().for_each(|&[from, to]| horizons.draw_segment(from, to));
            segments().for_each(|&[from, to]| horizons.update(from, to));
        }
        LineDrawing { size, groups: vec![LineGroup { name: String::new(), lines: horizons.lines }] }
    }

    /// Plots a grid of heights one unit apart, given row by row with `columns` in each.
    /// A grid under 2x2 gives an empty drawing.
    pub fn plot_heights(&self, heights: &[f32], columns: usize) -> LineDrawing {
        let rows = heights.len().checked_div(columns).unwrap_or(0);
        if rows < 2 || columns < 2 {
            return LineDrawing { size: self.size, groups: Vec::new() };
        }
        self.plot(0.0..=(columns - 1) as f32, 0.0..=(rows - 1) as f32, |x, z| {
            let (column, row) = ((x as usize).min(columns - 2), (z as usize).min(rows - 2));
            let along = |row: usize| {
                heights[row * columns + column].lerp(heights[row * columns + column + 1], x - column as f32)
            };
            along(row).lerp(along(row + 1), z - row as f32)
        })
    }
}

/// Scales and moves the points to the drawing, with y down.
fn fit_to_drawing(sections: &mut [Vec<Vec2>], size: Vec2) {
    let finite = sections.iter().flatten().filter(|point| point.is_finite());
    let (min, max) = finite.fold((Vec2::MAX, Vec2::MIN), |(min, max), &point| (min.min(point), max.max(point)));
    let scale = (size * (1.0 - 2.0 * MARGIN) / (max - min)).min_element();
    for point in sections.iter_mut().flatten() {
        *point = (*point - min.midpoint(max)) * vec2(scale, -scale) + size * 0.5;
    }
}

struct Horizons {
    /// For each column, the least and the greatest y drawn so far.
    y_ranges: Vec<(f32, f32)>,
    lines: Vec<Line>,
}

impl Horizons {
    /// The points where a segment crosses columns, in its own order, with each column.
    fn column_crossings(&self, from: Vec2, to: Vec2) -> impl Iterator<Item = (usize, Vec2)> + use<> {
        let first = (from.x.min(to.x) * COLUMNS_PER_PIXEL).ceil() as usize;
        let end = ((from.x.max(to.x) * COLUMNS_PER_PIXEL).ceil() as usize).min(self.y_ranges.len());
        (first..end).map(move |step| {
            let column = if from.x <= to.x { step } else { first + end - 1 - step };
            (column, from.lerp(to, (column as f32 / COLUMNS_PER_PIXEL - from.x) / (to.x - from.x)))
        })
    }

    /// How far a point is outside the horizons; negative between them.
    fn clearance(&self, point: Vec2) -> f32 {
        let position = point.x * COLUMNS_PER_PIXEL;
        let [left, right] = [0, 1].map(|next| self.y_ranges[(position as usize + next).min(self.y_ranges.len() - 1)]);
        if left.0 > left.1 || right.0 > right.1 {
            return 1.0;
        }
        (left.0.lerp(right.0, position.fract()) - point.y).max(point.y - left.1.lerp(right.1, position.fract()))
    }

    fn draw_segment(&mut self, from: Vec2, to: Vec2) {
        // A side starts on the horizon, so its start says nothing.
        let mut last = from.lerp(to, 0.01);
        let (mut pen, mut last_clearance) = (from, self.clearance(last));
        for point in self.column_crossings(last, to).map(|crossing| crossing.1).chain([to]) {
            let clearance = self.clearance(point);
            if (clearance < 0.0) != (last_clearance < 0.0) {
                let cut = last.lerp(point, last_clearance / (last_clearance - clearance));
                self.lines.push(Line { from: pen, to: cut, hidden: last_clearance < 0.0 });
                pen = cut;
            }
            (last, last_clearance) = (point, clearance);
        }
        self.lines.push(Line { from: pen, to, hidden: last_clearance < 0.0 });
    }

    fn update(&mut self, from: Vec2, to: Vec2) {
        for (column, point) in self.column_crossings(from, to) {
            let band = &mut self.y_ranges[column];
            *band = (band.0.min(point.y), band.1.max(point.y));
        }
    }
}
