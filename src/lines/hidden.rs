//! Hidden-line removal in object space (Roberts, 1963; Appel, 1967).
//!
//! Only *feature edges* are drawn: boundaries, creases and silhouettes. A face hides a convex volume, which is behind
//! its plane and inside the planes through the eye and its sides. The part of an edge in that volume is an interval,
//! which is found exactly. What no interval holds is visible. All of this is in scene space, in `f64`.

use std::sync::Arc;

use bevy::platform::collections::HashMap;
use glam::{DMat4, DVec3, DVec4, Mat4, UVec2, Vec2};
use smallvec::SmallVec;

use super::drawing::Line;
use crate::{
    geometry::clip_polygon,
    raster::{RasterCamera, RasterMaterial, RasterMesh, RasterScene},
};

/// The side of a cell of the grid that finds the faces near an edge, in pixels.
const CELL_SIZE: u32 = 16;
/// Parts shorter than this many pixels join their neighbours.
const MIN_SEGMENT_LENGTH: f32 = 0.02;
/// How far rounding may have moved a vertex, as a share of its coordinates.
const VERTEX_ROUNDING: f64 = 4.0 * f32::EPSILON as f64;

/// An edge of a mesh.
struct MeshEdge {
    vertices: [u32; 2],
    /// The triangles that share it.
    faces: SmallVec<[u32; 2]>,
}

/// How the camera sees a triangle.
#[derive(Clone, Copy)]
struct Face {
    /// The unit normal of its front.
    normal: DVec3,
    faces_eye: bool,
    /// Whether its material draws the side that the camera sees.
    is_drawn: bool,
}

/// A boundary, crease or silhouette edge of an instance.
struct FeatureEdge {
    ends: [DVec3; 2],
    /// Whether any of its faces is drawn. If none is, all of it counts as hidden.
    is_drawn: bool,
}

/// A part of an edge, where the whole runs from 0 to 1.
#[derive(Clone, Copy)]
struct Interval {
    start: f64,
    end: f64,
}

impl Interval {
    const WHOLE: Self = Self { start: 0.0, end: 1.0 };
}

/// The planes of the space that a face hides. They are positive inside.
type OcclusionVolume = SmallVec<[DVec4; 5]>;

/// The lines of each visible instance. Faces that meet at over `crease_angle` radians make a crease.
pub fn compute_hidden_lines(scene: &RasterScene, crease_angle: f32) -> Vec<Vec<Line>> {
    let min_smooth_cosine = f64::from(crease_angle).cos();
    let mut occluders = FaceGrid::new(&scene.camera);
    let mut edges_by_mesh = HashMap::new();

    // Gather every instance's occluding faces and feature edges, since any face may hide any edge.
    let mut edges_by_instance = Vec::new();
    for instance in &scene.instances[..scene.visible_count] {
        let mesh = PlacedMesh {
            mesh: &instance.mesh,
            scene_from_local: Mat4::from(scene.camera.scene_from_local(&instance.world_from_local)).as_dmat4(),
        };
        let faces = mesh.classify_faces(scene.material_for(instance), &mut occluders);

        // The instances of a mesh share its list of edges.
        let edges = edges_by_mesh.entry(Arc::as_ptr(&instance.mesh)).or_insert_with(|| mesh_edges(&instance.mesh));
        edges_by_instance.push(mesh.feature_edges(edges, &faces, min_smooth_cosine));
    }

    // Cut each edge into its visible and its hidden parts.
    let split_all = |edges: Vec<FeatureEdge>| {
        let mut lines = Vec::new();
        for edge in &edges {
            occluders.split_edge(edge, &mut lines);
        }
        lines
    };
    edges_by_instance.into_iter().map(split_all).collect()
}

/// Finds a mesh's edges. Vertices are matched by position, since a mesh repeats them at the seams of its attributes.
fn mesh_edges(mesh: &RasterMesh) -> Vec<MeshEdge> {
    // Adding zero turns a negative zero into a positive one.
    let position_bits = |vertex: u32| (mesh.vertices.positions[vertex as usize] + 0.0).to_array().map(f32::to_bits);

    let mut edges = Vec::new();
    let mut index_by_ends = HashMap::new();
    for (face, &[a, b, c]) in (0..).zip(&mesh.triangles) {
        for vertices in [[a, b], [b, c], [c, a]] {
            // The two faces at an edge run along it in opposite directions, so the key has its ends in a fixed order.
            let [from, to] = vertices.map(position_bits);
            let index = *index_by_ends.entry([from.min(to), from.max(to)]).or_insert(edges.len());
            if index == edges.len() {
                edges.push(MeshEdge { vertices, faces: SmallVec::new() });
            }
            edges[index].faces.push(face);
        }
    }
    edges
}

/// An instance's mesh in scene space.
struct PlacedMesh<'a> {
    mesh: &'a RasterMesh,
    scene_from_local: DMat4,
}

impl PlacedMesh<'_> {
    fn position(&self, vertex: u32) -> DVec3 {
        self.scene_from_local.transform_point3(self.mesh.vertices.positions[vertex as usize].into())
    }

    /// How the camera sees each triangle, or `None` for one with no area. Those that hide lines go into `occluders`.
    fn classify_faces(&self, material: &RasterMaterial, occluders: &mut FaceGrid) -> Vec<Option<Face>> {
        let camera = occluders.camera;
        let eye = camera.eye.as_dvec4();
        let classify = |triangle: &[u32; 3]| {
            let [a, b, c] = triangle.map(|vertex| self.position(vertex));
            let normal = (b - a).cross(c - a).try_normalize()?;

            // The eye is homogeneous, so this vector points towards a perspective or an orthographic camera alike.
            let faces_eye = normal.dot(eye.truncate() - a * eye.w) > 0.0;

            // A face hides lines only if its material draws this side of it, and cannot be seen through.
            let counts_as_back = faces_eye == camera.invert_culling;
            let is_drawn = material.drawn_faces[usize::from(counts_as_back)];
            if is_drawn && !material.blend_mode.is_blended() {
                occluders.add([a, b, c], if faces_eye { -normal } else { normal });
            }
            Some(Face { normal, faces_eye, is_drawn })
        };
        self.mesh.triangles.iter().map(classify).collect()
    }

    /// Leaves out the smooth edges: those between exactly two faces that turn the same side to the eye, and whose
    /// normals are close.
    fn feature_edges(&self, edges: &[MeshEdge], faces: &[Option<Face>], min_smooth_cosine: f64) -> Vec<FeatureEdge> {
        let mut features = Vec::new();
        for edge in edges {
            let adjacent: SmallVec<[Face; 2]> = edge.faces.iter().filter_map(|&face| faces[face as usize]).collect();
            let is_feature = match adjacent[..] {
                [] => false,
                [a, b] => !(a.faces_eye == b.faces_eye && a.normal.dot(b.normal) >= min_smooth_cosine),
                // One face makes a boundary. An edge with more than two is drawn as well.
                _ => true,
            };
            if is_feature {
                let ends = edge.vertices.map(|vertex| self.position(vertex));
                features.push(FeatureEdge { ends, is_drawn: adjacent.iter().any(|face| face.is_drawn) });
            }
        }
        features
    }
}

/// The faces that hide lines, in a grid over the screen.
struct FaceGrid<'a> {
    camera: &'a RasterCamera,
    /// One for each face.
    occlusion_volumes: Vec<OcclusionVolume>,
    columns: u32,
    /// For each cell, row by row, the faces whose rectangles touch it.
    cells: Vec<Vec<u32>>,
}

impl<'a> FaceGrid<'a> {
    fn new(camera: &'a RasterCamera) -> Self {
        let size = camera.size / CELL_SIZE + 1;
        let cells = vec![Vec::new(); size.element_product() as usize];
        Self { camera, occlusion_volumes: Vec::new(), columns: size.x, cells }
    }

    /// From scene space to pixels.
    fn project(&self, point: DVec3) -> Vec2 {
        self.camera.screen_from_scene.as_dmat4().project_point3(point).truncate().as_vec2()
    }

    /// The indices of the cells that the rectangle around some points touches.
    fn cells_overlapping(&self, points: &[DVec3]) -> impl Iterator<Item = usize> + use<> {
        let last_cell = self.camera.size / CELL_SIZE;
        let mut first = UVec2::MAX;
        let mut last = UVec2::ZERO;
        for &point in points {
            // A point off screen counts for the nearest cell. The cast turns a negative coordinate into zero.
            let cell = (self.project(point) / CELL_SIZE as f32).as_uvec2().min(last_cell);
            first = first.min(cell);
            last = last.max(cell);
        }

        let columns = self.columns;
        (first.y..=last.y).flat_map(move |y| (first.x..=last.x).map(move |x| (y * columns + x) as usize))
    }

    /// Adds a face that hides lines. `away` is its unit normal, pointing away from the eye.
    fn add(&mut self, corners: [DVec3; 3], away: DVec3) {
        let outline = self.clip_to_view(corners);
        if outline.len() < 3 {
            return;
        }

        // A volume needs the face's own plane and at least three sides.
        let volume = self.occlusion_volume(corners, &outline, away);
        if volume.len() >= 4 {
            for cell in self.cells_overlapping(&outline) {
                self.cells[cell].push(self.occlusion_volumes.len() as u32);
            }
            self.occlusion_volumes.push(volume);
        }
    }

    /// The part of a triangle that is past the near plane, and on screen or within a pixel of it.
    fn clip_to_view(&self, corners: [DVec3; 3]) -> SmallVec<[DVec3; 8]> {
        // The transpose takes planes from screen space to scene space.
        let plane_transform = self.camera.screen_from_scene.as_dmat4().transpose();
        let mut outline = SmallVec::<[DVec3; 8]>::from_slice(&corners);
        for screen_plane in self.camera.clip_planes(1.0) {
            let plane = plane_transform * screen_plane.as_dvec4();
            let unclipped = std::mem::take(&mut outline);
            clip_polygon(&unclipped, |point| plane.dot(point.extend(1.0)), DVec3::lerp, &mut outline);
        }
        outline
    }

    /// The space that a triangle hides, given the `outline` of its part in view.
    fn occlusion_volume(&self, corners: [DVec3; 3], outline: &[DVec3], away: DVec3) -> OcclusionVolume {
        // The rounding of vertices must neither hide an edge in the face's own plane, nor open cracks between faces.
        // So the volume starts a little behind the face, and is a little wider.
        let max_coordinate = corners.iter().map(|corner| corner.abs().max_element()).fold(0.0, f64::max);
        let tolerance = (max_coordinate + f64::from(self.camera.origin.abs().max_element())) * VERTEX_ROUNDING;
        let mut planes = OcclusionVolume::from_slice(&[away.extend(-away.dot(corners[0]) - tolerance)]);

        let eye = self.camera.eye.as_dvec4();
        let center = outline.iter().sum::<DVec3>() / outline.len() as f64;
        for (&from, &to) in outline.iter().zip(outline.iter().cycle().skip(1)) {
            // A side that clipping has left with no length has no plane.
            if from.distance(to) > tolerance * 1e-3 {
                // The plane passes through the side and the eye. The outline may wind either way, so its centre tells
                // which side is inside.
                let normal = (to - from).cross(eye.truncate() - from * eye.w).normalize_or_zero();
                let inwards = normal * normal.dot(center - from).signum();
                planes.push(inwards.extend(tolerance - inwards.dot(from)));
            }
        }
        planes
    }

    /// The intervals of a segment that faces hide, in order of their starts. They may overlap.
    fn hidden_intervals(&self, ends: [DVec3; 2]) -> Vec<Interval> {
        let mut nearby: Vec<u32> = self.cells_overlapping(&ends).flat_map(|cell| &self.cells[cell]).copied().collect();

        // A face is listed once for each cell that it shares with the segment.
        nearby.sort_unstable();
        nearby.dedup();

        let volumes = nearby.into_iter().map(|face| &self.occlusion_volumes[face as usize]);
        let mut intervals: Vec<_> = volumes.filter_map(|volume| interval_inside(volume, ends)).collect();
        intervals.sort_by(|a, b| a.start.total_cmp(&b.start));
        intervals
    }

    /// Appends the visible and the hidden parts of an edge that are on screen.
    fn split_edge(&self, edge: &FeatureEdge, lines: &mut Vec<Line>) {
        // Clip before dividing by `w`. Homogeneous screen space is linear in scene space, so the fractions hold in
        // both.
        let [from, to] = edge.ends.map(|end| (self.camera.screen_from_scene.as_dmat4() * end.extend(1.0)).as_vec4());
        let Some(on_screen) = self.camera.clip_segment(from, to, 0.0) else { return };
        let ends = on_screen.map(|fraction| edge.ends[0].lerp(edge.ends[1], fraction.into()));
        let intervals = if edge.is_drawn { self.hidden_intervals(ends) } else { vec![Interval::WHOLE] };

        // A pen moves along the edge, and never goes back, which merges the intervals that overlap.
        let first_line = lines.len();
        let mut pen = self.project(ends[0]);
        let mut pen_fraction = 0.0;
        let mut draw_to = |fraction: f64, hidden: bool| {
            let to = self.project(ends[0].lerp(ends[1], fraction));
            if fraction <= pen_fraction || pen.distance(to) < MIN_SEGMENT_LENGTH {
                return;
            }

            // A part of the same kind as this edge's last one only makes that longer.
            match lines[first_line..].last_mut() {
                Some(line) if line.hidden == hidden => line.to = to,
                _ => lines.push(Line { from: pen, to, hidden }),
            }
            pen = to;
            pen_fraction = fraction;
        };

        for interval in intervals {
            draw_to(interval.start, false);
            draw_to(interval.end, true);
        }
        draw_to(1.0, false);
    }
}

/// The part of a segment that is inside a convex volume, if any is.
fn interval_inside(volume: &OcclusionVolume, ends: [DVec3; 2]) -> Option<Interval> {
    let Interval { mut start, mut end } = Interval::WHOLE;
    for plane in volume {
        // Given the distances of its two ends, the segment crosses the plane at `a / (a - b)`.
        match ends.map(|point| plane.dot(point.extend(1.0))) {
            [a, b] if a > 0.0 && b > 0.0 => {}
            [a, b] if a > 0.0 => end = end.min(a / (a - b)),
            [a, b] if b > 0.0 => start = start.max(a / (a - b)),
            _ => return None,
        }

        // `min` and `max` never let a NaN into the interval.
        if start >= end {
            return None;
        }
    }
    Some(Interval { start, end })
}
