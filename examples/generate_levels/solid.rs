//! Builds meshes from blocks, arches and surfaces of revolution.

use std::f32::consts::{PI, TAU};

use bevy::prelude::*;

/// An indexed triangle mesh under construction.
pub struct Solid {
    pub positions: Vec<Vec3>,
    pub normals: Vec<Vec3>,
    pub uvs: Vec<Vec2>,
    pub indices: Vec<u16>,
    /// The transform of the shapes that are added after it is set.
    pub placement: Transform,
    /// The length that one repeat of the texture covers.
    repeat: f32,
}

impl Solid {
    /// An empty mesh, on which the texture repeats every `repeat` metres.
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

    /// Adds a flat quad, unless it has no area.
    fn quad(&mut self, corners: [Vec3; 4]) {
        let corners = corners.map(|corner| self.placement * corner);
        let Some(normal) = (corners[2] - corners[0]).cross(corners[3] - corners[1]).try_normalize() else { return };

        let base = self.positions.len() as u16;
        self.indices.extend([0, 1, 2, 0, 2, 3].map(|index| base + index));
        self.positions.extend(corners);
        self.normals.extend([normal; 4]);

        // Textures are projected along the nearest axis, so that they run on from one solid to the next.
        for corner in corners {
            let projected = match normal.abs().max_position() {
                0 => vec2(corner.z, -corner.y),
                1 => corner.xz(),
                _ => vec2(corner.x, -corner.y),
            };
            self.uvs.push(projected / self.repeat);
        }
    }

    /// Extrudes a counter-clockwise outline in x and y, from `back` to `front` in z. Of its edges, only those in
    /// `sides` get a face.
    fn prism(&mut self, outline: [Vec2; 4], back: f32, front: f32, sides: &[usize]) {
        self.quad(outline.map(|point| point.extend(front)));
        self.quad([3, 2, 1, 0].map(|index| outline[index].extend(back)));
        for &side in sides {
            let from = outline[side];
            let to = outline[(side + 1) % 4];
            self.quad([from.extend(back), to.extend(back), to.extend(front), from.extend(front)]);
        }
    }

    /// Adds an axis-aligned box.
    pub fn block(&mut self, min: impl Into<Vec3>, max: impl Into<Vec3>) -> &mut Self {
        let min = min.into();
        let max = max.into();
        self.prism([min.xy(), vec2(max.x, min.y), max.xy(), vec2(min.x, max.y)], min.z, max.z, &[0, 1, 2, 3]);
        self
    }

    /// Adds the masonry above a round arch that spans `left` to `right`, and whose curve starts at the height `spring`.
    pub fn arch(&mut self, left: f32, right: f32, spring: f32, top: f32, half_thickness: f32) {
        const STEPS: usize = 10;
        let point = |step: usize| {
            vec2(left.midpoint(right), spring)
                + Vec2::from_angle(PI - PI * step as f32 / STEPS as f32) * (right - left) * 0.5
        };
        for step in 0..STEPS {
            let from = point(step);
            let to = point(step + 1);
            // The upright sides touch the next slices, so only the underside and the top need faces.
            self.prism([from, to, vec2(to.x, top), vec2(from.x, top)], -half_thickness, half_thickness, &[0, 2]);
        }
    }

    /// Adds a surface of revolution about the y axis. The profile lists radii and heights, bottom first.
    pub fn turned(&mut self, profile: &[(f32, f32)], sides: u16) -> &mut Self {
        let mut length = 0.0;
        for &[(r0, y0), (r1, y1)] in profile.array_windows() {
            // Each band has vertices of its own, so that the profile's corners stay sharp.
            let (normal, step) = vec2(y1 - y0, r0 - r1).normalize_and_length();
            let base = self.positions.len() as u16;

            // The first column is repeated at the end, with another texture coordinate.
            for side in 0..=sides {
                let out = Vec2::from_angle(TAU * f32::from(side % sides) / f32::from(sides));
                for (radius, y, along) in [(r0, y0, length), (r1, y1, length + step)] {
                    self.positions.push(self.placement * vec3(out.x * radius, y, out.y * radius));
                    self.normals.push(self.placement.rotation * vec3(out.x * normal.x, normal.y, out.y * normal.x));
                    self.uvs.push(vec2(f32::from(side) / f32::from(sides), -along / self.repeat));
                }
            }

            for side in 0..sides {
                self.indices.extend([0, 1, 3, 0, 3, 2].map(|index| base + 2 * side + index));
            }
            length += step;
        }
        self
    }
}
