//! The floating horizon (Wright, 1973). A surface's cross-sections are drawn near to far. A point shows if it is above
//! everything drawn before it, or below everything.

use std::ops::RangeInclusive;

use bevy::{math::FloatExt, reflect::Reflect};
use glam::{Mat3, UVec2, Vec2, vec2, vec3};

use super::drawing::{Line, LineDrawing, LineGroup};

/// The horizons have this many heights for each pixel across.
const COLUMNS_PER_PIXEL: f32 = 4.0;
/// The share of the drawing that is left empty at each side.
const MARGIN: f32 = 0.04;
/// The longest side of a drawing, in pixels.
const MAX_SIZE: u32 = 16_384;
/// The most curves, and the most points in each.
const MAX_SAMPLES: u32 = 4096;

/// Plots a surface as curves with their hidden parts marked, scaled to fit the drawing. It needs no `App`.
///
/// The view is orthographic. Heights that are not finite leave gaps.
///
/// ```
/// use bevy::math::UVec2;
/// use bevy_sightline::{FloatingHorizon, HiddenLines};
///
/// let drawing = FloatingHorizon::default()
///     .with_size(UVec2::new(640, 480))
///     .with_curves(40)
///     .plot(-3.0..=3.0, -3.0..=3.0, |x, z| (x * z).sin());
/// let svg = drawing.to_svg(HiddenLines::Removed);
/// ```
#[doc(alias = "surface plot", alias = "ridgeline plot", alias = "heightmap")]
#[derive(Reflect, Clone, Copy, Debug, PartialEq)]
#[type_path = "bevy_sightline::lines"]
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
    /// Sets [`size`](Self::size), in pixels.
    #[must_use]
    pub fn with_size(self, size: UVec2) -> Self {
        Self { size, ..self }
    }

    /// Sets [`azimuth`](Self::azimuth), in radians.
    #[must_use]
    pub fn with_azimuth(self, azimuth: f32) -> Self {
        Self { azimuth, ..self }
    }

    /// Sets [`elevation`](Self::elevation), in radians.
    #[must_use]
    pub fn with_elevation(self, elevation: f32) -> Self {
        Self { elevation, ..self }
    }

    /// Sets [`curves`](Self::curves), the number of cross-sections.
    #[must_use]
    pub fn with_curves(self, curves: u32) -> Self {
        Self { curves, ..self }
    }

    /// Sets [`samples`](Self::samples), the number of points in each cross-section.
    #[must_use]
    pub fn with_samples(self, samples: u32) -> Self {
        Self { samples, ..self }
    }

    /// Plots `y = height(x, z)` over the given ranges.
    pub fn plot(
        &self,
        x: RangeInclusive<f32>,
        z: RangeInclusive<f32>,
        height: impl Fn(f32, f32) -> f32,
    ) -> LineDrawing {
        let size = self.size.min(UVec2::splat(MAX_SIZE));
        let mut sections = self.cross_sections(vec2(*x.start(), *z.start()), vec2(*x.end(), *z.end()), height);
        fit_to_drawing(&mut sections, size.as_vec2());

        let mut horizons = Horizons::new(size.x);
        for (index, section) in sections.iter().enumerate() {
            // The first section is its own predecessor, so its sides have no length and are left out.
            horizons.draw_section(section, &sections[index.saturating_sub(1)]);
        }
        LineDrawing { size, groups: vec![LineGroup { name: String::new(), lines: horizons.lines }] }
    }

    /// Plots a grid of heights one unit apart, given row by row with `columns` in each. A grid under 2x2 gives an empty
    /// drawing.
    ///
    /// ```
    /// use bevy_sightline::FloatingHorizon;
    ///
    /// let peak = [0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0];
    /// let drawing = FloatingHorizon::default().plot_heights(&peak, 3);
    /// assert!(!drawing.groups.is_empty());
    /// ```
    pub fn plot_heights(&self, heights: &[f32], columns: usize) -> LineDrawing {
        let rows = heights.len().checked_div(columns).unwrap_or(0);
        if rows < 2 || columns < 2 {
            return LineDrawing { size: self.size, groups: Vec::new() };
        }

        let bilinear_height = |x: f32, z: f32| {
            // A point on the last column or row takes the cell before it, with a weight of 1.
            let column = (x as usize).min(columns - 2);
            let row = (z as usize).min(rows - 2);
            let along_row = |row: usize| {
                let left = row * columns + column;
                heights[left].lerp(heights[left + 1], x - column as f32)
            };
            along_row(row).lerp(along_row(row + 1), z - row as f32)
        };
        self.plot(0.0..=(columns - 1) as f32, 0.0..=(rows - 1) as f32, bilinear_height)
    }

    /// The surface's curves as the eye sees them, from near to far. `first` and `last` are opposite corners of the
    /// ground, as `(x, z)`.
    fn cross_sections(&self, first: Vec2, last: Vec2, height: impl Fn(f32, f32) -> f32) -> Vec<Vec<Vec2>> {
        let curves = self.curves.clamp(2, MAX_SAMPLES);
        let samples = self.samples.clamp(2, MAX_SAMPLES);

        // The curves run along the axis that lies more across the view.
        let towards_eye = vec2(self.azimuth.sin(), self.azimuth.cos());
        let runs_along_x = towards_eye.y.abs() >= towards_eye.x.abs();
        let ground_point = |curve: u32, sample: u32| {
            let across = curve as f32 / (curves - 1) as f32;
            let along = sample as f32 / (samples - 1) as f32;
            first + (last - first) * if runs_along_x { vec2(along, across) } else { vec2(across, along) }
        };

        // The view is orthographic, so projecting a point is turning it and dropping its `z`.
        let view_from_world = Mat3::from_rotation_x(self.elevation) * Mat3::from_rotation_y(-self.azimuth);
        let project =
            |ground: Vec2| (view_from_world * vec3(ground.x, height(ground.x, ground.y), ground.y)).truncate();
        let section = |curve: u32| (0..samples).map(|sample| project(ground_point(curve, sample))).collect();
        let mut sections: Vec<Vec<Vec2>> = (0..curves).map(section).collect();

        // The curves are in the order of their coordinate, which may run from far to near.
        let to_next_curve = ground_point(1, 0) - ground_point(0, 0);
        if towards_eye.dot(to_next_curve) > 0.0 {
            sections.reverse();
        }
        sections
    }
}

/// Scales and moves the points to the drawing, with y down.
fn fit_to_drawing(sections: &mut [Vec<Vec2>], size: Vec2) {
    let mut min = Vec2::MAX;
    let mut max = Vec2::MIN;
    for &point in sections.iter().flatten().filter(|point| point.is_finite()) {
        min = min.min(point);
        max = max.max(point);
    }

    // Both axes get the smaller of their two scales, which keeps the surface's proportions.
    let scale = (size * (1.0 - 2.0 * MARGIN) / (max - min)).min_element();
    for point in sections.iter_mut().flatten() {
        *point = (*point - min.midpoint(max)) * vec2(scale, -scale) + size * 0.5;
    }
}

/// The two horizons in one column: the least and the greatest y that have been drawn there.
#[derive(Clone, Copy)]
struct HorizonColumn {
    top: f32,
    bottom: f32,
}

impl HorizonColumn {
    const EMPTY: Self = Self { top: f32::MAX, bottom: f32::MIN };

    fn is_empty(self) -> bool {
        self.top > self.bottom
    }
}

/// A plot in progress.
struct Horizons {
    columns: Vec<HorizonColumn>,
    lines: Vec<Line>,
}

impl Horizons {
    fn new(width: u32) -> Self {
        let column_count = (width as f32 * COLUMNS_PER_PIXEL) as usize + 1;
        Self { columns: vec![HorizonColumn::EMPTY; column_count], lines: Vec::new() }
    }

    /// Draws a cross-section, given the one before it.
    fn draw_section(&mut self, section: &[Vec2], nearer: &[Vec2]) {
        // Joining the ends closes the surface's sides, or its underside would show through them.
        let sides = [0, section.len() - 1].map(|end| [nearer[end], section[end]]);
        let segments =
            || section.array_windows().chain(&sides).filter(|[a, b]| a.is_finite() && b.is_finite() && a != b);

        // The horizons move only once the whole section is drawn, so that it cannot hide itself.
        for &[from, to] in segments() {
            self.draw_segment(from, to);
        }
        for &[from, to] in segments() {
            self.widen(from, to);
        }
    }

    /// Each column that a segment crosses and the point where it does, from `from` to `to`.
    fn column_crossings(&self, from: Vec2, to: Vec2) -> impl Iterator<Item = (usize, Vec2)> + use<> {
        // The range is half open, so a column on the joint of two segments belongs to just one.
        let first = (from.x.min(to.x) * COLUMNS_PER_PIXEL).ceil() as usize;
        let end = ((from.x.max(to.x) * COLUMNS_PER_PIXEL).ceil() as usize).min(self.columns.len());
        (first..end).map(move |step| {
            // A segment that runs to the left meets the columns in reverse.
            let column = if from.x <= to.x { step } else { first + end - 1 - step };
            let fraction = (column as f32 / COLUMNS_PER_PIXEL - from.x) / (to.x - from.x);
            (column, from.lerp(to, fraction))
        })
    }

    /// How far a point is outside the horizons. It is negative between them, where the point is hidden.
    fn clearance(&self, point: Vec2) -> f32 {
        let position = point.x * COLUMNS_PER_PIXEL;
        let [left, right] = [0, 1].map(|step| self.columns[(position as usize + step).min(self.columns.len() - 1)]);
        if left.is_empty() || right.is_empty() {
            // Nothing has been drawn here, so any point shows.
            return 1.0;
        }

        // `y` runs down, so the top horizon has the lesser value. Both are interpolated between the columns.
        let above_top = left.top.lerp(right.top, position.fract()) - point.y;
        let below_bottom = point.y - left.bottom.lerp(right.bottom, position.fract());
        above_top.max(below_bottom)
    }

    /// Adds a segment's lines, cut wherever it crosses a horizon.
    fn draw_segment(&mut self, from: Vec2, to: Vec2) {
        // A side starts on the horizon, neither visible nor hidden, so the first test is a little way along.
        let mut previous = from.lerp(to, 0.01);
        let mut previous_clearance = self.clearance(previous);
        let mut pen = from;

        for point in self.column_crossings(previous, to).map(|(_, point)| point).chain([to]) {
            // The segment crosses a horizon where the clearance changes its sign.
            let clearance = self.clearance(point);
            if (clearance < 0.0) != (previous_clearance < 0.0) {
                let cut = previous.lerp(point, previous_clearance / (previous_clearance - clearance));
                self.lines.push(Line { from: pen, to: cut, hidden: previous_clearance < 0.0 });
                pen = cut;
            }
            previous = point;
            previous_clearance = clearance;
        }
        self.lines.push(Line { from: pen, to, hidden: previous_clearance < 0.0 });
    }

    /// Moves the horizons out to take in a segment.
    fn widen(&mut self, from: Vec2, to: Vec2) {
        for (index, point) in self.column_crossings(from, to) {
            let column = &mut self.columns[index];
            column.top = column.top.min(point.y);
            column.bottom = column.bottom.max(point.y);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_builder_sets_its_own_field() {
        let size = UVec2::new(3, 4);
        let built = FloatingHorizon::default()
            .with_size(size)
            .with_azimuth(1.0)
            .with_elevation(2.0)
            .with_curves(5)
            .with_samples(6);
        assert_eq!(built, FloatingHorizon { size, azimuth: 1.0, elevation: 2.0, curves: 5, samples: 6 });
    }
}
