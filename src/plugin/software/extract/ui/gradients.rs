//! Turns a gradient of `bevy_ui`'s into a table of colours, and finds each point's place in that table.
//!
//! A *position* is a distance along the gradient: in pixels for a linear or radial one, and in radians for a conic one.
//! The rules mirror `bevy_ui_render/src/gradient.rs` and `gradient.wgsl`.

use std::f32::consts::{PI, TAU};

use bevy::{prelude::*, ui::ComputedUiRenderTargetInfo};

const ENTRIES_PER_PIXEL: f32 = 2.0;
const MIN_LUT_ENTRIES: f32 = 2.0;
const MAX_LUT_ENTRIES: f32 = 4096.0;
/// A colour with less chroma or saturation than this is a grey, whose hue means nothing.
const GRAY_THRESHOLD: f32 = 1e-4;

/// A colour at a position along a gradient.
#[derive(Clone, Copy)]
struct GradientStop {
    color: Color,
    /// `None` for a stop that is spread evenly between its neighbours.
    position: Option<f32>,
    /// The share of the way to the next stop at which the two are mixed half and half.
    hint: f32,
}

/// Maps points, which are measured from the node's centre, to positions.
enum GradientShape {
    Linear {
        direction: Vec2,
        length: f32,
    },
    /// Scaling `y` by `aspect_ratio` turns its ellipses into circles.
    Radial {
        center: Vec2,
        aspect_ratio: f32,
    },
    Conic {
        center: Vec2,
        start_angle: f32,
    },
}

impl GradientShape {
    fn position_of(&self, point: Vec2) -> f32 {
        match *self {
            // The node's centre is halfway along the gradient.
            Self::Linear { direction, length } => point.dot(direction) + length * 0.5,
            Self::Radial { center, aspect_ratio } => ((point - center) * vec2(1.0, aspect_ratio)).length(),
            Self::Conic { center, start_angle } => {
                // The angle runs clockwise from the top.
                let angle = (center.x - point.x).atan2(point.y - center.y) + PI;
                (angle - start_angle).rem_euclid(TAU)
            }
        }
    }
}

/// A gradient of any kind, with its lengths resolved for one node.
struct ResolvedGradient {
    shape: GradientShape,
    stops: Vec<GradientStop>,
    /// The position at which the gradient ends, unless a stop lies past it.
    length: f32,
    color_space: InterpolationColorSpace,
}

impl ResolvedGradient {
    fn new(gradient: &Gradient, node_size: Vec2, target: &ComputedUiRenderTargetInfo) -> Self {
        let scale_factor = target.scale_factor();
        let target_size = target.physical_size().as_vec2();
        let resolve_stops = |stops: &[ColorStop], length| {
            let resolve = |stop: &ColorStop| GradientStop {
                color: stop.color,
                position: stop.point.resolve(scale_factor, length, target_size).ok(),
                hint: stop.hint,
            };
            stops.iter().map(resolve).collect()
        };

        match gradient {
            Gradient::Linear(linear) => {
                // The gradient is just long enough to reach two corners of the node.
                let direction = vec2(linear.angle.sin(), -linear.angle.cos());
                let length = direction.abs().dot(node_size);
                Self {
                    shape: GradientShape::Linear { direction, length },
                    stops: resolve_stops(&linear.stops, length),
                    length,
                    color_space: linear.color_space,
                }
            }
            Gradient::Radial(radial) => {
                let center = radial.position.resolve(scale_factor, node_size, target_size);
                let radii = radial.shape.resolve(center, scale_factor, node_size, target_size);
                let aspect_ratio = if radii.y == 0.0 { 1.0 } else { radii.x / radii.y };
                Self {
                    shape: GradientShape::Radial { center, aspect_ratio },
                    stops: resolve_stops(&radial.stops, radii.x),
                    length: radii.x,
                    color_space: radial.color_space,
                }
            }
            Gradient::Conic(conic) => {
                let center = conic.position.resolve(scale_factor, node_size, target_size);
                let resolve = |stop: &AngularColorStop| GradientStop {
                    color: stop.color,
                    position: stop.angle.map(|angle| angle.clamp(0.0, TAU)),
                    hint: stop.hint,
                };
                Self {
                    shape: GradientShape::Conic { center, start_angle: conic.start },
                    stops: conic.stops.iter().map(resolve).collect(),
                    length: TAU,
                    color_space: conic.color_space,
                }
            }
        }
    }
}

/// A gradient on one node, as a table of evenly spaced colours in linear light.
pub struct GradientLut {
    shape: GradientShape,
    /// The position at which the first entry begins.
    start_position: f32,
    entries_per_unit: f32,
    /// It is never empty.
    colors: Vec<Vec4>,
}

impl GradientLut {
    /// Returns `None` if the gradient has no stops.
    pub fn new(gradient: &Gradient, node_size: Vec2, target: &ComputedUiRenderTargetInfo) -> Option<Self> {
        let ResolvedGradient { shape, mut stops, length, color_space } =
            ResolvedGradient::new(gradient, node_size, target);
        let positions = resolve_stop_positions(&mut stops, length);

        // The table reaches a pixel past both ends, where the end colours go on. A radian is taken to be as long as the
        // node's diagonal.
        let pixels_per_unit = if matches!(shape, GradientShape::Conic { .. }) { node_size.length() } else { 1.0 };
        let start_position = positions.first()? - 1.0 / pixels_per_unit;
        let end_position = positions.last()? + 1.0 / pixels_per_unit;
        let span = end_position - start_position;
        let entry_count = (span * pixels_per_unit * ENTRIES_PER_PIXEL).ceil().clamp(MIN_LUT_ENTRIES, MAX_LUT_ENTRIES);

        // The count is not a number if the span is not, and the table then gets one entry.
        let color_of_entry = |entry: usize| {
            let position = start_position + (entry as f32 + 0.5) / entry_count * span;
            sample_stops(&stops, &positions, position, color_space)
        };
        let colors = (0..(entry_count as usize).max(1)).map(color_of_entry).collect();
        Some(Self { shape, start_position, entries_per_unit: entry_count / span, colors })
    }

    /// The colour at a point, which is measured from the node's centre.
    pub fn color_at(&self, point: Vec2) -> Vec4 {
        // The cast saturates, so a point before the table's start gets the first entry.
        let entry = (self.shape.position_of(point) - self.start_position) * self.entries_per_unit;
        self.colors[(entry as usize).min(self.colors.len() - 1)]
    }
}

/// Sorts the stops that have a position among themselves, and returns the position of every stop.
fn resolve_stop_positions(stops: &mut [GradientStop], length: f32) -> Vec<f32> {
    let mut sorted: Vec<_> = stops.iter().filter_map(|&stop| Some((stop.position?, stop))).collect();
    sorted.sort_by(|(a, _), (b, _)| a.total_cmp(b));
    // The gradient runs from 0 to `length`, and further if a stop lies outside that.
    let start = sorted.iter().fold(0.0, |start: f32, &(position, _)| start.min(position));
    let end = sorted.iter().fold(length, |end, &(position, _)| end.max(position));

    // The stops with no position keep their places in the list.
    let slots = stops.iter_mut().filter(|stop| stop.position.is_some());
    for (slot, (_, stop)) in slots.zip(sorted) {
        *slot = stop;
    }

    // A stop is fixed if it has a position, or is at an end of the list.
    let fixed_stop = |index: usize| match stops[index].position {
        Some(position) => Some((index, position)),
        None if index == 0 => Some((index, start)),
        None if index + 1 == stops.len() => Some((index, end)),
        None => None,
    };
    // Each stop is placed evenly between the nearest fixed ones. A fixed stop finds itself on both sides.
    let position_of = |index: usize| {
        let (index_before, from) = (0..=index).rev().find_map(fixed_stop)?;
        let (index_after, to) = (index..stops.len()).find_map(fixed_stop)?;
        Some(from + (to - from) * (index - index_before) as f32 / (index_after - index_before).max(1) as f32)
    };
    (0..stops.len()).filter_map(position_of).collect()
}

/// The colour at a position, in linear light. `positions` has an entry for each of `stops`, and neither is empty.
fn sample_stops(stops: &[GradientStop], positions: &[f32], position: f32, space: InterpolationColorSpace) -> Vec4 {
    // Before the first stop and after the last, `from` and `to` are the same stop.
    let next = positions.partition_point(|&stop_position| stop_position <= position);
    let from = next.saturating_sub(1);
    let to = next.min(stops.len() - 1);
    let share = if from == to { 0.0 } else { (position - positions[from]) / (positions[to] - positions[from]) };

    // The hint moves the halfway point, and the mix is linear on each side of it.
    let hint = stops[from].hint;
    let weight = if share < hint { 0.5 * share / hint } else { 0.5 + 0.5 * (share - hint) / (1.0 - hint) };
    let color = mix_in_color_space(stops[from].color, stops[to].color, weight, space);
    color.to_linear().to_vec4().max(Vec4::ZERO)
}

fn mix_in_color_space(from: Color, to: Color, weight: f32, space: InterpolationColorSpace) -> Color {
    use InterpolationColorSpace::{HslaLong, HsvaLong, OklchaLong};

    let mix_hued = |from, to| mix_around_hue(from, to, weight, space);
    match space {
        InterpolationColorSpace::Oklaba => Oklaba::from(from).mix(&to.into(), weight).into(),
        InterpolationColorSpace::Srgba => from.to_srgba().mix(&to.into(), weight).into(),
        InterpolationColorSpace::LinearRgba => from.to_linear().mix(&to.into(), weight).into(),
        InterpolationColorSpace::Oklcha | OklchaLong => {
            // Oklch has its hue third, so hue and lightness change places for the mix.
            let hue_first = |color| Oklcha::from(color).to_vec4().zyxw();
            Oklcha::from_vec4(mix_hued(hue_first(from), hue_first(to)).zyxw()).into()
        }
        InterpolationColorSpace::Hsla | HslaLong => {
            Hsla::from_vec4(mix_hued(Hsla::from(from).to_vec4(), Hsla::from(to).to_vec4())).into()
        }
        InterpolationColorSpace::Hsva | HsvaLong => {
            Hsva::from_vec4(mix_hued(Hsva::from(from).to_vec4(), Hsva::from(to).to_vec4())).into()
        }
    }
}

/// Mixes two colours whose `x` is a hue in degrees, and whose `y` is a chroma or saturation. The hue goes the short way
/// round the circle or, if `space` says so, the long way.
fn mix_around_hue(from: Vec4, to: Vec4, weight: f32, space: InterpolationColorSpace) -> Vec4 {
    use InterpolationColorSpace::{Hsla, HslaLong, HsvaLong, OklchaLong};

    // A grey takes the other colour's hue.
    let start_hue = if from.y < GRAY_THRESHOLD { to.x } else { from.x };
    let end_hue = if to.y < GRAY_THRESHOLD { start_hue } else { to.x };
    let difference = end_hue - start_hue;
    // This wraps the difference into the range from -180 to 180 degrees.
    let short_turn = (difference + 180.0).rem_euclid(360.0) - 180.0;

    // Between opposite hues both ways are as long. Except in HSL, the sign of the difference then decides.
    let turn = if difference.abs() == 180.0 && !matches!(space, Hsla | HslaLong) {
        difference
    } else if matches!(space, OklchaLong | HslaLong | HsvaLong) {
        short_turn - 360f32.copysign(short_turn)
    } else {
        short_turn
    };
    from.lerp(to, weight).with_x((start_hue + turn * weight).rem_euclid(360.0))
}
