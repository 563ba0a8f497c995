//! A drawing made of lines, and its painting onto a canvas.

use bevy::{ecs::component::Component, reflect::Reflect};
use glam::{UVec2, Vec2, Vec4};

use crate::raster::{Canvas, Pixel};

/// The length of a hidden line's dashes and gaps, in pixels.
pub(super) const DASH_LENGTH: f32 = 4.0;

const PAPER: Pixel = [255; 4];
/// In linear light.
const BLACK: Vec4 = Vec4::W;
const DIMMED_GRAY: Vec4 = Vec4::new(0.5, 0.5, 0.5, 1.0);

/// How the parts of lines that are behind a surface are drawn.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::{HiddenLineCamera, HiddenLines};
///
/// fn spawn_camera(mut commands: Commands) {
///     commands.spawn((Camera3d::default(), HiddenLineCamera::new(HiddenLines::Dashed)));
/// }
/// ```
#[doc(alias = "hidden line removal", alias = "line style")]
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

/// A straight part of a line in a [`LineDrawing`], which is all visible or all hidden. Its ends are in pixels from the
/// drawing's top left.
///
/// ```
/// use bevy_sightline::Line;
///
/// fn visible_length(lines: &[Line]) -> f32 {
///     lines.iter().filter(|line| !line.hidden).map(|line| line.from.distance(line.to)).sum()
/// }
/// ```
#[doc(alias = "segment", alias = "edge")]
#[derive(Reflect, Clone, Copy, Debug, PartialEq)]
#[type_path = "bevy_sightline::lines"]
#[non_exhaustive]
pub struct Line {
    /// Where it starts.
    pub from: Vec2,
    /// Where it ends.
    pub to: Vec2,
    /// Whether a surface is in front of it.
    pub hidden: bool,
}

/// The lines of one object in a [`LineDrawing`].
///
/// ```
/// use bevy_sightline::{LineDrawing, LineGroup};
///
/// fn find_door(drawing: &LineDrawing) -> Option<&LineGroup> {
///     drawing.groups.iter().find(|group| group.name == "Door")
/// }
/// ```
#[derive(Reflect, Clone, Debug, Default, PartialEq)]
#[type_path = "bevy_sightline::lines"]
#[non_exhaustive]
pub struct LineGroup {
    /// The object's name, which may be empty.
    pub name: String,
    /// Its lines, hidden ones included.
    pub lines: Vec<Line>,
}

/// A 2D drawing in lines, which can be read line by line or exported with [`to_svg`](Self::to_svg).
///
/// As a component, it is the latest frame of a [`HiddenLineCamera`](crate::HiddenLineCamera). A
/// [`FloatingHorizon`](crate::FloatingHorizon) makes one too.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_sightline::{HiddenLines, LineDrawing};
///
/// fn export(drawing: Single<&LineDrawing>) -> Result {
///     std::fs::write("view.svg", drawing.to_svg(HiddenLines::Dashed))?;
///     Ok(())
/// }
/// ```
#[doc(alias = "line art", alias = "vector graphics", alias = "blueprint")]
#[derive(Component, Reflect, Clone, Debug, Default, PartialEq)]
#[type_path = "bevy_sightline::lines"]
#[non_exhaustive]
pub struct LineDrawing {
    /// In pixels.
    pub size: UVec2,
    /// One for each object that has lines.
    pub groups: Vec<LineGroup>,
}

impl LineDrawing {
    /// Replaces what a canvas shows with the drawing, in black on white.
    pub(crate) fn paint(&self, canvas: &mut Canvas, style: HiddenLines) {
        canvas.fill(PAPER);

        // Hidden lines go first, so that the visible ones are drawn over them.
        let lines = || self.groups.iter().flat_map(|group| &group.lines);
        for line in lines().filter(|line| line.hidden) {
            match style {
                HiddenLines::Removed => {}
                HiddenLines::Dashed => canvas.draw_line(line.from, line.to, BLACK, Some(DASH_LENGTH)),
                HiddenLines::Dimmed => canvas.draw_line(line.from, line.to, DIMMED_GRAY, None),
            }
        }
        for line in lines().filter(|line| !line.hidden) {
            canvas.draw_line(line.from, line.to, BLACK, None);
        }
    }
}
