//! A gradient of `bevy_ui`'s as a table of colours, and each point's place in it.

use std::f32::consts::{PI, TAU};

use bevy::{prelude::*, ui::ComputedUiRenderTargetInfo};

const MAX_LUT_ENTRIES: f32 = 4096.0;

#[derive(Clone, Copy)]
struct GradientStop {
    color: Color,
    /// `None` for one that is spread evenly between its neighbours.
    position: Option<f32>,
    /// The share of the way to the next at which the two are mixed half and half.
    hint: f32,
}

enum GradientShape {
    Linear { direction: Vec2, length: f32 },
    Radial { centre: Vec2, squash: f32 },
    Conic { centre: Vec2, start: f32 },
}

pub struct GradientLut {
    shape: GradientShape,
    start_position: f32,
    entries_per_unit: f32,
    colors: Vec<Vec4>,
}

impl GradientLut {
    /// `None` if it has no stops.
    pub fn new(gradient: &Gradient, size: Vec2, target: &ComputedUiRenderTargetInfo) -> Option<Self> {
        let (scale, screen) = (target.scale_factor(), target.physical_size().as_vec2());
        let along = |stops: &[ColorStop], length| {
            stops
                .iter()
                .map(|stop| GradientStop {
                    color: stop.color,
                    position: stop.point.resolve(scale, length, screen).ok(),
                    hint: stop.hint,
                })
                .collect()
        };
        let (shape, mut stops, length, space): (_, Vec<_>, _, _) = match gradient {
            Gradient::Linear(linear) => {
                let direction = vec2(linear.angle.sin(), -linear.angle.cos());
                let length = direction.abs().dot(size);
                (GradientShape::Linear { direction, length }, along(&linear.stops, length), length, linear.color_space)
            }
            Gradient::Radial(radial) => {
                let centre = radial.position.resolve(scale, size, screen);
                let radii = radial.shape.resolve(centre, scale, size, screen);
                let squash = if radii.y == 0.0 { 1.0 } else { radii.x / radii.y };
                (GradientShape::Radial { centre, squash }, along(&radial.stops, radii.x), radii.x, radial.color_space)
            }
            Gradient::Conic(conic) => {
                let stop = |stop: &AngularColorStop| GradientStop {
                    color: stop.color,
                    position: stop.angle.map(|angle| angle.clamp(0.0, TAU)),
                    hint: stop.hint,
                };
                let shape =
                    GradientShape::Conic { centre: conic.position.resolve(scale, size, screen), start: conic.start };
                (shape, conic.stops.iter().map(stop).collect(), TAU, conic.color_space)
            }
        };
        let places = resolve_stop_positions(&mut stops, length);
        // A little past both ends, where the end colours go on.
        let pixels_per_unit = if matches!(shape, GradientShape::Conic { .. }) { size.length() } else { 1.0 };
        let (first, last) = (places.first()? - 1.0 / pixels_per_unit, places.last()? + 1.0 / pixels_per_unit);
        let count = ((last - first) * pixels_per_unit * 2.0).ceil().clamp(2.0, MAX_LUT_ENTRIES);
        let color = |entry: usize| {
            let at = first + (entry as f32 + 0.5) / count * (last - first);
            let next = places.partition_point(|&place| place <= at);
            let (from, to) = (next.saturating_sub(1), next.min(stops.len() - 1));
            let (share, hint) =
                (if from == to { 0.0 } else { (at - places[from]) / (places[to] - places[from]) }, stops[from].hint);
            let share = if share < hint { 0.5 * share / hint } else { 0.5 + 0.5 * (share - hint) / (1.0 - hint) };
            mix_in_color_space(stops[from].color, stops[to].color, share, space).to_linear().to_vec4().max(Vec4::ZERO)
        };
        Some(Self {
            shape,
            start_position: first,
            entries_per_unit: count / (last - first),
            colors: (0..(count as usize).max(1)).map(color).collect(),
        })
    }

    /// The point is measured from the node's centre.
    pub fn color_at(&self, point: Vec2) -> Vec4 {
        let distance = match self.shape {
            GradientShape::Linear { direction, length } => point.dot(direction) + length * 0.5,
            GradientShape::Radial { centre, squash } => ((point - centre) * vec2(1.0, squash)).length(),
            GradientShape::Conic { centre, start } => {
                ((centre.x - point.x).atan2(point.y - centre.y) + PI - start).rem_euclid(TAU)
            }
        };
        self.colors[(((distance - self.start_position) * self.entries_per_unit) as usize).min(self.colors.len() - 1)]
    }
}

/// Sorts the stops that have a place among themselves, and returns every stop's.
fn resolve_stop_positions(stops: &mut [GradientStop], length: f32) -> Vec<f32> {
    let mut sorted: Vec<_> = stops.iter().filter_map(|&stop| Some((stop.position?, stop))).collect();
    sorted.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (least, most) = sorted.iter().fold((0.0f32, length), |(least, most), &(at, _)| (least.min(at), most.max(at)));
    stops.iter_mut().filter(|stop| stop.position.is_some()).zip(sorted).for_each(|(stop, (_, next))| *stop = next);
    let known = |index: usize| {
        Some((
            index,
            stops[index].position.or((index == 0).then_some(least)).or((index + 1 == stops.len()).then_some(most))?,
        ))
    };
    let between = |index: usize| {
        let ((before, from), (after, to)) = ((0..=index).rev().find_map(known)?, (index..stops.len()).find_map(known)?);
        Some(from + (to - from) * (index - before) as f32 / (after - before).max(1) as f32)
    };
    (0..stops.len()).filter_map(between).collect()
}

fn mix_in_color_space(from: Color, to: Color, share: f32, space: InterpolationColorSpace) -> Color {
    use InterpolationColorSpace as Space;
    let is_long = matches!(space, Space::OklchaLong | Space::HslaLong | Space::HsvaLong);
    // Each is a hue in degrees, how vivid it is, and the rest. A grey takes the other's hue.
    let around = |from: Vec4, to: Vec4| {
        let (start, end) = if from.y < 1e-4 {
            (to.x, to.x)
        } else if to.y < 1e-4 {
            (from.x, from.x)
        } else {
            (from.x, to.x)
        };
        let short = (end - start + 180.0).rem_euclid(360.0) - 180.0;
        let is_half_turn = (end - start).abs() == 180.0 && !matches!(space, Space::Hsla | Space::HslaLong);
        let turn = if is_half_turn {
            end - start
        } else if is_long {
            short - 360f32.copysign(short)
        } else {
            short
        };
        from.lerp(to, share).with_x((start + turn * share).rem_euclid(360.0))
    };
    match space {
        Space::Oklaba => Oklaba::from(from).mix(&to.into(), share).into(),
        Space::Srgba => from.to_srgba().mix(&to.into(), share).into(),
        Space::LinearRgba => from.to_linear().mix(&to.into(), share).into(),
        Space::Oklcha | Space::OklchaLong => {
            Oklcha::from_vec4(around(Oklcha::from(from).to_vec4().zyxw(), Oklcha::from(to).to_vec4().zyxw()).zyxw())
                .into()
        }
        Space::Hsla | Space::HslaLong => {
            Hsla::from_vec4(around(Hsla::from(from).to_vec4(), Hsla::from(to).to_vec4())).into()
        }
        Space::Hsva | Space::HsvaLong => {
            Hsva::from_vec4(around(Hsva::from(from).to_vec4(), Hsva::from(to).to_vec4())).into()
        }
    }
}
