//! Separating planes (Schumacker, Brand, Gilliland and Sharp, 1969).
//!
//! Whatever is on the eye's side of a plane between two groups of objects cannot be hidden by the
//! other group. Inside an object, faces have priorities that hold from every viewpoint. Objects that
//! no plane separates, and those whose faces have no such priorities, go to the depth sort.

use std::collections::BTreeMap;

use glam::Vec3;

use super::{depth_sort, face_priorities::face_priorities, visibility_buffer::VisibilityBuffer};
use crate::geometry::Bounds;

/// A group up to this size also tries planes along its objects' faces.
const SMALL_GROUP_SIZE: usize = 12;
const FACE_CANDIDATES: usize = 24;

struct ObjectCluster {
    instance: u32,
    triangle_ids: Vec<u32>,
    /// The corners of its drawn triangles, in scene space, and a box around them.
    points: Vec<Vec3>,
    bounds: Bounds,
}

impl ObjectCluster {
    fn extent_along(&self, direction: Vec3) -> (f32, f32) {
        if let Some(axis) = Vec3::AXES.iter().position(|&axis| axis == direction) {
            return (self.bounds.min[axis], self.bounds.max[axis]);
        }
        self.points
            .iter()
            .map(|point| point.dot(direction))
            .fold((f32::MAX, f32::MIN), |(least, greatest), at| (least.min(at), greatest.max(at)))
    }
}

/// The most even plane through a gap between the clusters, and the clusters behind it.
fn separating_plane(group: &[ObjectCluster]) -> Option<(glam::Vec4, Vec<u32>)> {
    let faces = group.iter().filter(|_| group.len() <= SMALL_GROUP_SIZE).flat_map(|cluster| {
        let triangles = cluster.points.as_chunks().0;
        triangles
            .iter()
            .step_by(triangles.len().div_ceil(FACE_CANDIDATES))
            .filter_map(|&[a, b, c]| (b - a).cross(c - a).try_normalize())
    });
    let between_centres = group
        .array_windows()
        .take(SMALL_GROUP_SIZE)
        .filter_map(|[a, b]| Vec3::from(a.bounds.center() - b.bounds.center()).try_normalize());
    Vec3::AXES.into_iter().chain(between_centres).chain(faces).find_map(|direction| {
        let mut extents: Vec<_> =
            group.iter().map(|cluster| (cluster.extent_along(direction), cluster.instance)).collect();
        extents.sort_by(|a, b| a.0.0.total_cmp(&b.0.0));
        let mut reach = f32::MIN;
        let gaps = (1..extents.len()).filter_map(|next| {
            reach = reach.max(extents[next - 1].0.1);
            (reach <= extents[next].0.0).then(|| (next, reach.midpoint(extents[next].0.0)))
        });
        let (behind, offset) = gaps.min_by_key(|gap| gap.0.abs_diff(group.len() / 2))?;
        Some((direction.extend(-offset), extents[..behind].iter().map(|extent| extent.1).collect()))
    })
}

pub(super) fn resolve(screen: &mut VisibilityBuffer) {
    let scene = screen.surfaces.scene;
    let mut clusters = BTreeMap::new();
    for (id, triangle) in screen.opaque_triangles() {
        let instance = &scene.instances[triangle.instance as usize];
        let cluster = clusters.entry(triangle.instance).or_insert(ObjectCluster {
            instance: triangle.instance,
            triangle_ids: Vec::new(),
            points: Vec::new(),
            bounds: Bounds::EMPTY,
        });
        let transform = scene.camera.scene_from_local(&instance.world_from_local);
        let corners = instance
            .mesh
            .triangle_positions(triangle.primitive_index as usize)
            .map(|corner| transform.transform_point3(corner));
        cluster.triangle_ids.push(id);
        cluster.points.extend(corners);
        cluster.bounds = cluster.bounds.union(Bounds::from_points(corners));
    }

    let mut groups: Vec<Vec<ObjectCluster>> = vec![clusters.into_values().collect()];
    while let Some(mut group) = groups.pop() {
        if let [cluster] = &mut group[..]
            && let Some(priorities) = face_priorities(scene, cluster.instance)
        {
            cluster.triangle_ids.sort_by_key(|&id| priorities.by_face[screen.triangle(id).primitive_index as usize]);
            cluster.triangle_ids.iter().for_each(|&id| screen.paint_triangle(id));
        } else if let Some((plane, mut behind)) = (group.len() > 1).then(|| separating_plane(&group)).flatten() {
            screen.work.separating_planes += 1;
            behind.sort_unstable();
            let (back, front) = group.into_iter().partition(|cluster| behind.binary_search(&cluster.instance).is_ok());
            groups.extend(if plane.dot(scene.camera.eye) >= 0.0 { [front, back] } else { [back, front] });
        } else {
            screen.work.unseparated += if group.len() > 1 { group.len() } else { 0 };
            depth_sort::paint_sorted(
                screen,
                &group.iter().flat_map(|cluster| &cluster.triangle_ids).copied().collect::<Vec<_>>(),
            );
        }
    }
}
