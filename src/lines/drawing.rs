use bevy::{ecs::component::Component, reflect::Reflect};
use glam::{UVec2, Vec2, Vec4};

use crate::raster::Canvas;

/// The length of a hidden line's dashes and gaps, in pixels.
pub(super) const DASH_LENGTH: f32 = 4.0;

/// What becomes of the hidden parts of lines.
#[derive(Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[type_path = "bevy_sightline::lines"]
#[non_exhaustive]
pub enum HiddenLines {
    /// They are left out.
    #[default]
    Removed,
    /// They are dashed, as in a technical drawing.
    Dashed,
    /// They are light grey.
    Dimmed,
}

/// A straight part of a line, in pixels from the top left, that is all seen or all hidden.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Line {
    /// Where it starts.
    pub from: Vec2,
    /// Where it ends.
    pub to: Vec2,
    /// Whether a surface is in front of it.
    pub hidden: bool,
}

/// The lines of one object.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct LineGroup {
    /// The object's name, which may be empty.
    pub name: String,
    /// Its lines, hidden ones included.
    pub lines: Vec<Line>,
}

/// A drawing in lines. As a component, it is the latest frame of a
/// [`HiddenLineCamera`](crate::HiddenLineCamera).
#[derive(Component, Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct LineDrawing {
    /// In pixels.
    pub size: UVec2,
    /// One for each object that has lines.
    pub groups: Vec<LineGroup>,
}

impl LineDrawing {
    /// Black on white.
    pub(crate) fn paint(&self, canvas: &mut Canvas, style: HiddenLines) {
        canvas.fill([255; 4]);
        let lines = || self.groups.iter().flat_map(|group| &group.lines);
        for line in lines().filter(|line| line.hidden) {
            match style {
                HiddenLines::Removed => {}
                HiddenLines::Dashed => canvas.draw_line(line.from, line.to, Vec4::W, Some(DASH_LENGTH)),
                HiddenLines::Dimmed => canvas.draw_line(line.from, line.to, Vec4::new(0.5, 0.5, 0.5, 1.0), None),
            }
        }
        for line in lines().filter(|line| !line.hidden) {
            canvas.draw_line(line.from, line.to, Vec4::W, None);
        }
    }
}
