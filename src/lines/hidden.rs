//! Hidden-line removal in object space (Roberts, 1963; Appel, 1967).
//!
//! Only boundary, crease and silhouette edges are drawn. A face hides a convex volume: behind its
//! plane, and inside the planes through the eye and its sides. The part of an edge in that volume
//! is an interval, found exactly; what no interval holds is seen.

use std::sync::Arc;

use bevy::platform::collections::HashMap;
use glam::{DMat4, DVec3, DVec4, Mat4, UVec2, Vec2};
use smallvec::SmallVec;

use super::drawing::Line;
use crate::{
    geometry::clip_polygon,
    raster::{RasterCamera, RasterMesh, RasterScene},
};

/// The side of a cell of the grid that finds the faces near an edge, in pixels.
const CELL_SIZE: f32 = 16.0;
/// Parts shorter than this many pixels join their neighbours.
const MIN_SEGMENT_LENGTH: f32 = 0.02;

/// An edge's two vertices and the faces that share it.
type MeshEdge = ([u32; 2], SmallVec<[u32; 2]>);

fn mesh_edges(mesh: &RasterMesh) -> Vec<MeshEdge> {
    let (mut edges, mut found) = (Vec::<MeshEdge>::new(), HashMap::new());
    let key = |index: u32| (mesh.vertices.positions[index as usize] + 0.0).to_array().map(f32::to_bits);
    for (face, &[a, b, c]) in (0..).zip(&mesh.triangles) {
        for ends in [[a, b], [b, c], [c, a]] {
            let index =
                *found.entry((key(ends[0]).min(key(ends[1])), key(ends[0]).max(key(ends[1])))).or_insert(edges.len());
            if index == edges.len() {
                edges.push((ends, SmallVec::new()));
            }
            edges[index].1.push(face);
        }
    }
    edges
}

struct FaceGrid<'a> {
    camera: &'a RasterCamera,
    /// For each face, the planes of what it hides.
    occlusion_volumes: Vec<SmallVec<[DVec4; 5]>>,
    columns: u32,
    cells: Vec<Vec<u32>>,
}

impl FaceGrid<'_> {
    fn project(&self, point: DVec3) -> Vec2 {
        self.camera.screen_from_scene.as_dmat4().project_point3(point).truncate().as_vec2()
    }

    fn cells_overlapping(&self, points: &[DVec3]) -> impl Iterator<Item = usize> + use<> {
        let cell =
            |point: &DVec3| (self.project(*point) / CELL_SIZE).as_uvec2().min(self.camera.size / CELL_SIZE as u32);
        let (first, last) = points
            .iter()
            .map(cell)
            .fold((UVec2::MAX, UVec2::ZERO), |(first, last), cell| (first.min(cell), last.max(cell)));
        let columns = self.columns;
        (first.y..=last.y).flat_map(move |y| (first.x..=last.x).map(move |x| (y * columns + x) as usize))
    }

    /// `away` is the face's unit normal, pointing away from the eye.
    fn add(&mut self, corners: [DVec3; 3], away: DVec3) {
        let screen_planes = self.camera.screen_from_scene.as_dmat4().transpose();
        let mut outline = SmallVec::<[DVec3; 8]>::from_slice(&corners);
        for plane in self.camera.clip_planes(1.0).map(|plane| screen_planes * plane.as_dvec4()) {
            let whole = std::mem::take(&mut outline);
            clip_polygon(&whole, |point| plane.dot(point.extend(1.0)), DVec3::lerp, &mut outline);
        }
        if outline.len() < 3 {
            return;
        }
        // The rounding of vertices must neither hide an edge in the face's own plane, nor open cracks.
        let size = corners.iter().map(|corner| corner.abs().max_element()).fold(0.0, f64::max);
        let tolerance = (size + f64::from(self.camera.origin.abs().max_element())) * 4.0 * f64::from(f32::EPSILON);
        let (eye, centre) = (self.camera.eye.as_dvec4(), outline.iter().sum::<DVec3>() / outline.len() as f64);
        let mut planes = SmallVec::from_slice(&[away.extend(-away.dot(corners[0]) - tolerance)]);
        for (&from, &to) in outline
            .iter()
            .zip(outline.iter().cycle().skip(1))
            .filter(|(from, to)| from.distance(**to) > tolerance * 1e-3)
        {
            let normal = (to - from).cross(eye.truncate() - from * eye.w).normalize_or_zero();
            let inwards = normal * normal.dot(centre - from).signum();
            planes.push(inwards.extend(tolerance - inwards.dot(from)));
        }
        if planes.len() >= 4 {
            for cell in self.cells_overlapping(&outline) {
                self.cells[cell].push(self.occlusion_volumes.len() as u32);
            }
            self.occlusion_volumes.push(planes);
        }
    }

    /// The intervals of a segment that faces hide, in order of their starts.
    fn hidden_intervals(&self, ends: [DVec3; 2]) -> Vec<[f64; 2]> {
        let mut near: Vec<u32> = self.cells_overlapping(&ends).flat_map(|cell| &self.cells[cell]).copied().collect();
        near.sort_unstable();
        near.dedup();
        let inside = |face: u32| {
            self.occlusion_volumes[face as usize].iter().try_fold([0.0f64, 1.0], |[start, end], plane| {
                let part = match ends.map(|end| plane.dot(end.extend(1.0))) {
                    [a, b] if a > 0.0 && b > 0.0 => [start, end],
                    [a, b] if a > 0.0 => [start, end.min(a / (a - b))],
                    [a, b] if b > 0.0 => [start.max(a / (a - b)), end],
                    _ => return None,
                };
                (part[0] < part[1]).then_some(part)
            })
        };
        let mut parts: Vec<_> = near.into_iter().filter_map(inside).collect();
        parts.sort_by(|a, b| a[0].total_cmp(&b[0]));
        parts
    }

    fn split_edge(&self, ends: [DVec3; 2], is_drawn: bool, lines: &mut Vec<Line>) {
        let [from, to] = ends.map(|end| (self.camera.screen_from_scene.as_dmat4() * end.extend(1.0)).as_vec4());
        let Some(part) = self.camera.clip_segment(from, to, 0.0) else { return };
        let ends = part.map(|share| ends[0].lerp(ends[1], share.into()));
        let hidden = if is_drawn { self.hidden_intervals(ends) } else { vec![[0.0, 1.0]] };

        let (first_line, mut reached, mut pen) = (lines.len(), 0.0, self.project(ends[0]));
        let stops = hidden.into_iter().flat_map(|[start, end]| [(start, false), (end, true)]).chain([(1.0, false)]);
        for (share, hidden) in stops {
            let to = self.project(ends[0].lerp(ends[1], share));
            if share <= reached || pen.distance(to) < MIN_SEGMENT_LENGTH {
                continue;
            }
            match lines[first_line..].last_mut() {
                Some(line) if line.hidden == hidden => line.to = to,
                _ => lines.push(Line { from: pen, to, hidden }),
            }
            (reached, pen) = (share, to);
        }
    }
}

/// The lines of each visible instance. Faces that meet at over `crease_angle` radians make a crease.
pub fn compute_hidden_lines(scene: &RasterScene, crease_angle: f32) -> Vec<Vec<Line>> {
    let camera = &scene.camera;
    let grid = camera.size / CELL_SIZE as u32 + 1;
    let mut faces = FaceGrid {
        camera,
        occlusion_volumes: Vec::new(),
        columns: grid.x,
        cells: vec![Vec::new(); grid.element_product() as usize],
    };
    let mut topologies = HashMap::new();
    let (eye, flat_enough) = (camera.eye.as_dvec4(), f64::from(crease_angle).cos());

    let mut features = Vec::new();
    for instance in &scene.instances[..scene.visible_count] {
        let (mesh, material) = (&instance.mesh, scene.material_for(instance));
        let transform: DMat4 = Mat4::from(camera.scene_from_local(&instance.world_from_local)).as_dmat4();
        let point = |index: u32| transform.transform_point3(mesh.vertices.positions[index as usize].into());
        // For each face that has an area: its normal, whether it faces the eye, and whether it is drawn.
        let states: Vec<Option<(DVec3, bool, bool)>> = (mesh.triangles.iter())
            .map(|triangle| {
                let [a, b, c] = triangle.map(point);
                let normal = (b - a).cross(c - a).try_normalize()?;
                let is_front = normal.dot(eye.truncate() - a * eye.w) > 0.0;
                let is_drawn = material.drawn_faces[usize::from(is_front == camera.invert_culling)];
                if is_drawn && !material.blend_mode.is_blended() {
                    faces.add([a, b, c], if is_front { -normal } else { normal });
                }
                Some((normal, is_front, is_drawn))
            })
            .collect();

        let edges = topologies.entry(Arc::as_ptr(mesh)).or_insert_with(|| mesh_edges(mesh));
        let feature = |(ends, shared): &MeshEdge| {
            let shared: SmallVec<[_; 2]> = shared.iter().filter_map(|&face| states[face as usize]).collect();
            let is_smooth = matches!(shared[..], [a, b] if a.1 == b.1 && a.0.dot(b.0) >= flat_enough);
            (!shared.is_empty() && !is_smooth).then(|| (ends.map(point), shared.iter().any(|face| face.2)))
        };
        features.push(edges.iter().filter_map(feature).collect::<Vec<_>>());
    }

    let cut_all = |edges: Vec<([DVec3; 2], bool)>| {
        let mut lines = Vec::new();
        for (ends, is_drawn) in edges {
            faces.split_edge(ends, is_drawn, &mut lines);
        }
        lines
    };
    features.into_iter().map(cut_all).collect()
}
