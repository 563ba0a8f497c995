//! Turns lines and points into triangles that face the camera, so that every hidden-surface method and every material
//! works on them.

use glam::{Affine3A, Mat3A, Mat4, Vec2, Vec3, Vec4, Vec4Swizzles};

use crate::{
    geometry::is_in_coordinate_range,
    raster::scene::{RasterCamera, RasterMesh, Vertices},
};

/// A corner's depth stays between these, so that it is a finite point between the far and the near plane.
const MIN_DEPTH: f32 = 1e-9;
const MAX_DEPTH: f32 = 0.9999;

/// How wide lines are, and how they sort against other surfaces.
#[derive(Clone, Copy)]
pub struct LineStyle {
    /// In pixels.
    pub width: f32,
    /// If set, `width` is the width at a distance of one unit, and shrinks with distance down to one pixel.
    pub perspective: bool,
    /// As for Bevy's gizmos: -1 is in front of everything, and 1 is behind.
    pub depth_bias: f32,
    /// If set, and a pixel has one sample, the width is measured along a row or a column, as for a GPU's lines.
    /// Otherwise it is measured across the line.
    pub axis_aligned: bool,
}

impl LineStyle {
    /// How a GPU draws a mesh of lines or points.
    pub const HAIRLINE: Self = Self { width: 1.0, perspective: false, depth_bias: 0.0, axis_aligned: true };

    /// The width in pixels at a point with this clip-space `w`.
    fn width_at(self, w: f32) -> f32 {
        if self.perspective { (self.width / w).max(1.0) } else { self.width }
    }

    /// Applies the bias, as the vertex shader in `bevy_gizmos_render/src/lines.wgsl` does.
    fn biased_depth(self, depth: f32) -> f32 {
        // Depth is reversed and runs from 0 to 1, so a power under 1 brings it nearer, and a factor under 1 sends it
        // away.
        if self.depth_bias < 0.0 { depth.powf(1.0 + self.depth_bias) } else { depth * (1.0 - self.depth_bias) }
    }
}

/// A mesh in scene space with a quad for each segment. A segment whose ends are the same vertex is a point.
pub fn expand_lines(
    source: &Vertices,
    segments: impl Iterator<Item = [u32; 2]>,
    world_from_local: &Affine3A,
    camera: &RasterCamera,
    style: LineStyle,
) -> RasterMesh {
    let screen_from_local = camera.screen_from_scene * Mat4::from(camera.scene_from_local(world_from_local));
    let normal_matrix = world_from_local.matrix3.inverse().transpose();
    let mut vertices = Vertices { varyings: vec![Vec::new(); source.varyings.len()], ..Vertices::default() };
    let mut triangles = Vec::new();
    for segment in segments {
        let segment @ [from, to] = segment.map(|index| index as usize);
        let [start, end] = segment.map(|index| screen_from_local * source.positions[index].extend(1.0));

        // Only the part that is in view gets a quad. It lies between these two fractions of the segment.
        let Some(fractions @ [enters, leaves]) = camera.clip_segment(start, end, style.width) else { continue };
        let ends = fractions.map(|fraction| start.lerp(end, fraction));
        let corners = quad_corners(camera, style, ends, from == to);
        if !corners.into_iter().all(is_in_coordinate_range) {
            continue;
        }

        let base = vertices.positions.len() as u32;
        triangles.extend([[base, base + 1, base + 2], [base, base + 2, base + 3]]);
        for (position, fraction) in corners.into_iter().zip([enters, enters, leaves, leaves]) {
            vertices.positions.push(position);
            push_attributes(&mut vertices, source, segment, fraction, &normal_matrix);
        }
    }
    RasterMesh::from_sorted(vertices, triangles)
}

/// The corners of a segment's quad in scene space, two at each end. `ends` are in homogeneous screen space.
#[inline]
fn quad_corners(camera: &RasterCamera, style: LineStyle, ends: [Vec4; 2], is_point: bool) -> [Vec3; 4] {
    let pixels = ends.map(|end| end.xy() / end.w);
    // A point, or a segment that is seen end on, has no direction on screen, and any will do.
    let along = (pixels[1] - pixels[0]).try_normalize().unwrap_or(Vec2::X);
    // An axis-aligned line is widened along the axis on which it moves less.
    let across = if !style.axis_aligned || camera.is_multisampled {
        along.perp()
    } else if along.x.abs() >= along.y.abs() {
        Vec2::Y
    } else {
        Vec2::X
    };

    let corner = |end: usize, side: f32| {
        // A point is a square, so it reaches half its width past each end.
        let overshoot = if is_point { end as f32 - 0.5 } else { 0.0 };
        let pixel = pixels[end] + (across * side + along * overshoot) * style.width_at(ends[end].w);
        let depth = style.biased_depth(ends[end].z / ends[end].w).clamp(MIN_DEPTH, MAX_DEPTH);
        // The corner goes back into the scene, and set-up will project it to this pixel again.
        camera.scene_from_screen.project_point3(pixel.extend(depth))
    };
    [corner(0, -0.5), corner(0, 0.5), corner(1, 0.5), corner(1, -0.5)]
}

/// Adds the attributes that `source` has, apart from the position, at a fraction of the way between two vertices.
#[inline]
fn push_attributes(
    vertices: &mut Vertices,
    source: &Vertices,
    [from, to]: [usize; 2],
    fraction: f32,
    normal_matrix: &Mat3A,
) {
    if let Some(normal) = source.normals.get(from) {
        vertices.normals.push(*normal_matrix * normal.lerp(source.normals[to], fraction));
    }
    if let Some(color) = source.colors.get(from) {
        vertices.colors.push(color.lerp(source.colors[to], fraction));
    }
    for (column, values) in vertices.varyings.iter_mut().zip(&source.varyings) {
        // A varying may be an integer's bits, which arithmetic would spoil. It is copied if it is the same at both
        // ends, and at the first vertex, which is where flat interpolation reads it.
        let is_kept = fraction == 0.0 || values[from].to_bits() == values[to].to_bits();
        column.push(if is_kept { values[from] } else { values[from] + (values[to] - values[from]) * fraction });
    }
    for (uvs, values) in vertices.uvs.iter_mut().zip(&source.uvs) {
        if let Some(uv) = values.get(from) {
            uvs.push(uv.lerp(values[to], fraction));
        }
    }
}
