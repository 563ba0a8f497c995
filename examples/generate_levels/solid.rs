//! Builds meshes from blocks, arches and turned shapes.

use std::f32::consts::{PI, TAU};

use bevy::prelude::*;

pub struct Solid {
    pub positions: Vec<Vec3>,
    pub normals: Vec<Vec3>,
    pub uvs: Vec<Vec2>,
    pub indices: Vec<u16>,
    /// Applies to what is added from now on.
    pub placement: Transform,
    /// The length that one repeat of the texture covers.
    repeat: f32,
}

impl Solid {
    pub fn new(repeat: f32) -> Self {
        Self {
            positions: default(),
            normals: default(),
            uvs: default(),
            indices: default(),
            placement: default(),
            repeat,
        }
    }

    /// Textures are projected along the nearest axis, so that they run on from one solid to the next.
    fn quad(&mut self, corners: [Vec3; 4]) {
        let corners = corners.map(|corner| self.placement * corner);
        let Some(normal) = (corners[2] - corners[0]).cross(corners[3] - corners[1]).try_normalize() else { return };
        self.indices.extend([0, 1, 2, 0, 2, 3].map(|index| index + self.positions.len() as u16));
        self.positions.extend(corners);
        self.normals.extend([normal; 4]);
        self.uvs.extend(corners.map(|at| {
            [Vec2::new(at.z, -at.y), at.xz(), Vec2::new(at.x, -at.y)][normal.abs().max_position()] / self.repeat
        }));
    }

    /// A counter-clockwise outline in x and y, from `back` to `front` in z.
    fn prism(&mut self, outline: [Vec2; 4], back: f32, front: f32, sides: &[usize]) {
        self.quad(outline.map(|point| point.extend(front)));
        self.quad([3, 2, 1, 0].map(|index| outline[index].extend(back)));
        for &side in sides {
            let (from, to) = (outline[side], outline[(side + 1) % 4]);
            self.quad([from.extend(back), to.extend(back), to.extend(front), from.extend(front)]);
        }
    }

    pub fn block(&mut self, min: impl Into<Vec3>, max: impl Into<Vec3>) -> &mut Self {
        let (min, max) = (min.into(), max.into());
        self.prism([min.xy(), vec2(max.x, min.y), max.xy(), vec2(min.x, max.y)], min.z, max.z, &[0, 1, 2, 3]);
        self
    }

    /// The masonry above a round arch that spans `left` to `right` and springs at `spring`.
    pub fn arch(&mut self, left: f32, right: f32, spring: f32, top: f32, half_thickness: f32) {
        const STEPS: usize = 10;
        let point = |step: usize| {
            vec2(left.midpoint(right), spring)
                + Vec2::from_angle(PI - PI * step as f32 / STEPS as f32) * (right - left) * 0.5
        };
        for (from, to) in (0..STEPS).map(|step| (point(step), point(step + 1))) {
            self.prism([from, to, vec2(to.x, top), vec2(from.x, top)], -half_thickness, half_thickness, &[0, 2]);
        }
    }

    /// Turns a profile of radii and heights, bottom first, about the y axis.
    pub fn turned(&mut self, profile: &[(f32, f32)], sides: u16) -> &mut Self {
        let mut length = 0.0;
        for &[(r0, y0), (r1, y1)] in profile.array_windows() {
            let (slope, step) = vec2(y1 - y0, r0 - r1).normalize_and_length();
            let base = self.positions.len() as u16;
            for side in 0..=sides {
                let out = Vec2::from_angle(TAU * f32::from(side % sides) / f32::from(sides));
                for (radius, y, along) in [(r0, y0, length), (r1, y1, length + step)] {
                    self.positions.push(self.placement * vec3(out.x * radius, y, out.y * radius));
                    self.normals.push(self.placement.rotation * vec3(out.x * slope.x, slope.y, out.y * slope.x));
                    self.uvs.push(vec2(f32::from(side) / f32::from(sides), -along / self.repeat));
                }
            }
            self.indices.extend((0..sides).flat_map(|side| [0, 1, 3, 0, 3, 2].map(|index| base + 2 * side + index)));
            length += step;
        }
        self
    }
}
