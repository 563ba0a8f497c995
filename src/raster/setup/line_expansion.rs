//! Turns lines and points into triangles that face the camera, so that every hidden-surface
//! method and every material works on them.

use glam::{Affine3A, Mat4, Vec2, Vec4Swizzles};

use crate::{
    geometry::is_in_coordinate_range,
    raster::scene::{RasterCamera, RasterMesh, Vertices},
};

#[derive(Clone, Copy)]
pub struct LineStyle {
    /// In pixels.
    pub width: f32,
    /// The width is that at a distance of one unit.
    pub perspective: bool,
    /// As for Bevy's gizmos: -1 is in front of everything, 1 behind.
    pub depth_bias: f32,
    /// With one sample, a GPU's lines are `width` wide along a row or a column, and not across themselves.
    pub axis_aligned: bool,
}

impl LineStyle {
    pub const HAIRLINE: Self = Self { width: 1.0, perspective: false, depth_bias: 0.0, axis_aligned: true };
}

/// A mesh in scene space with a quad for each segment. One whose ends are the same vertex is a point.
pub fn expand_lines(
    source: &Vertices,
    segments: impl Iterator<Item = [u32; 2]>,
    world_from_local: &Affine3A,
    camera: &RasterCamera,
    stroke: LineStyle,
) -> RasterMesh {
    let screen_from_local = camera.screen_from_scene * Mat4::from(camera.scene_from_local(world_from_local));
    let normal_matrix = world_from_local.matrix3.inverse().transpose();
    let mut vertices = Vertices { varyings: vec![Vec::new(); source.varyings.len()], ..Vertices::default() };
    let mut triangles = Vec::new();
    for segment in segments {
        let [from, to] = segment.map(|index| index as usize);
        let [a, b] = [from, to].map(|index| screen_from_local * source.positions[index].extend(1.0));
        let Some(shares) = camera.clip_segment(a, b, stroke.width) else { continue };
        let ends = shares.map(|share| a.lerp(b, share));
        let points = ends.map(|end| end.xy() / end.w);
        let along = (points[1] - points[0]).try_normalize().unwrap_or(Vec2::X);
        let across = match stroke.axis_aligned && !camera.is_multisampled {
            true if along.x.abs() >= along.y.abs() => Vec2::Y,
            true => Vec2::X,
            false => along.perp(),
        };
        let corners = [(0, -0.5), (0, 0.5), (1, 0.5), (1, -0.5)].map(|(end, side)| {
            let width = if stroke.perspective { (stroke.width / ends[end].w).max(1.0) } else { stroke.width };
            let reach = if from == to { end as f32 - 0.5 } else { 0.0 };
            let depth = ends[end].z / ends[end].w;
            let depth = if stroke.depth_bias < 0.0 {
                depth.powf(1.0 + stroke.depth_bias)
            } else {
                depth * (1.0 - stroke.depth_bias)
            };
            let point = points[end] + (across * side + along * reach) * width;
            (camera.scene_from_screen.project_point3(point.extend(depth.clamp(1e-9, 0.9999))), shares[end])
        });
        if !corners.iter().all(|corner| is_in_coordinate_range(corner.0)) {
            continue;
        }
        let base = vertices.positions.len() as u32;
        triangles.extend([[base, base + 1, base + 2], [base, base + 2, base + 3]]);
        for (position, share) in corners {
            vertices.positions.push(position);
            vertices
                .normals
                .extend(source.normals.get(from).map(|normal| normal_matrix * normal.lerp(source.normals[to], share)));
            vertices.colors.extend(source.colors.get(from).map(|color| color.lerp(source.colors[to], share)));
            for (column, source) in vertices.varyings.iter_mut().zip(&source.varyings) {
                // An integer's bits survive, since it is the same at both ends or is read at the first.
                let is_kept = share == 0.0 || source[from].to_bits() == source[to].to_bits();
                column.push(if is_kept { source[from] } else { source[from] + (source[to] - source[from]) * share });
            }
            for (uvs, source) in vertices.uvs.iter_mut().zip(&source.uvs) {
                uvs.extend(source.get(from).map(|uv| uv.lerp(source[to], share)));
            }
        }
    }
    RasterMesh::from_sorted(vertices, triangles)
}
