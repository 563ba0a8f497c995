//! Separating planes (Schumacker, Brand, Gilliland and Sharp, 1969).
//!
//! Whatever is on the eye's side of a plane between two groups of objects cannot be hidden by the other group. Inside
//! an object, faces have priorities that hold from every viewpoint. Objects that no plane separates, and those whose
//! faces have no such priorities, go to the depth sort.

use std::collections::BTreeMap;

use glam::{Vec3, Vec4};

use super::{depth_sort, face_priorities::face_priorities, visibility_buffer::VisibilityBuffer};
use crate::geometry::Bounds;

/// A group up to this size also tries planes along its objects' faces. No group tries more lines between centres.
const SMALL_GROUP_SIZE: usize = 12;
/// How many of an object's faces are tried.
const FACE_CANDIDATES: usize = 24;

/// The triangles of one instance that are on screen. The paper calls it a cluster.
struct ObjectCluster {
    instance: u32,
    triangle_ids: Vec<u32>,
    /// The corners of those triangles, three by three, in scene space.
    points: Vec<Vec3>,
    bounds: Bounds,
}

/// The interval that an object fills along a direction.
struct Extent {
    instance: u32,
    min: f32,
    max: f32,
}

/// A plane that cuts no object of a group.
struct SeparatingPlane {
    /// In scene space.
    plane: Vec4,
    /// The instances behind it, sorted.
    behind: Vec<u32>,
}

impl ObjectCluster {
    fn new(instance: u32) -> Self {
        Self { instance, triangle_ids: Vec::new(), points: Vec::new(), bounds: Bounds::EMPTY }
    }

    fn extent_along(&self, direction: Vec3) -> Extent {
        // Along an axis, the box has the answer.
        if let Some(axis) = Vec3::AXES.iter().position(|&axis| axis == direction) {
            return Extent { instance: self.instance, min: self.bounds.min[axis], max: self.bounds.max[axis] };
        }

        let mut extent = Extent { instance: self.instance, min: f32::MAX, max: f32::MIN };
        for point in &self.points {
            let distance = point.dot(direction);
            extent.min = extent.min.min(distance);
            extent.max = extent.max.max(distance);
        }
        extent
    }

    /// The normals of some of the object's faces.
    fn sample_normals(&self) -> impl Iterator<Item = Vec3> {
        let (triangles, _) = self.points.as_chunks();
        let sample = triangles.iter().step_by(triangles.len().div_ceil(FACE_CANDIDATES));
        sample.filter_map(|&[a, b, c]| (b - a).cross(c - a).try_normalize())
    }
}

pub(super) fn resolve_visibility(screen: &mut VisibilityBuffer) {
    let scene = screen.surfaces.scene;

    // This is a stack of the groups that are yet to be painted, with the farthest on top.
    let mut groups = vec![collect_objects(screen)];
    while let Some(mut group) = groups.pop() {
        if let [object] = &mut group[..]
            && let Some(priorities) = face_priorities(scene, object.instance)
        {
            // A lone object is painted in the order of its faces' priorities.
            object.triangle_ids.sort_by_key(|&id| priorities.by_face[screen.triangle(id).primitive_index as usize]);
            for &id in &object.triangle_ids {
                screen.paint_triangle(id);
            }
        } else if group.len() > 1
            && let Some(SeparatingPlane { plane, behind }) = find_separating_plane(&group)
        {
            // The far side is pushed last, so that it is painted first.
            screen.work.separating_planes += 1;
            let (back, front) = group.into_iter().partition(|object| behind.binary_search(&object.instance).is_ok());

            // The eye is a homogeneous point, so this holds for an orthographic camera too.
            let is_eye_in_front = plane.dot(scene.camera.eye) >= 0.0;
            groups.extend(if is_eye_in_front { [front, back] } else { [back, front] });
        } else {
            // Neither planes nor priorities give an order.
            if group.len() > 1 {
                screen.work.unseparated += group.len();
            }
            let ids: Vec<u32> = group.iter().flat_map(|object| &object.triangle_ids).copied().collect();
            depth_sort::paint_sorted(screen, &ids);
        }
    }
}

/// Groups the opaque triangles by instance.
fn collect_objects(screen: &VisibilityBuffer) -> Vec<ObjectCluster> {
    let scene = screen.surfaces.scene;
    let mut objects = BTreeMap::new();
    for (id, triangle) in screen.opaque_triangles() {
        let instance = &scene.instances[triangle.instance as usize];
        let scene_from_local = scene.camera.scene_from_local(&instance.world_from_local);
        let local_corners = instance.mesh.triangle_positions(triangle.primitive_index as usize);
        let corners = local_corners.map(|corner| scene_from_local.transform_point3(corner));

        let object = objects.entry(triangle.instance).or_insert(ObjectCluster::new(triangle.instance));
        object.triangle_ids.push(id);
        object.points.extend(corners);
        object.bounds = object.bounds.union(Bounds::from_points(corners));
    }
    objects.into_values().collect()
}

/// Tries the axes, then lines between the objects' centres, then the normals of faces, until one has a gap.
fn find_separating_plane(group: &[ObjectCluster]) -> Option<SeparatingPlane> {
    // The iterators are lazy, so the later directions cost nothing if an axis has a gap.
    let neighbors = group.array_windows().take(SMALL_GROUP_SIZE);
    let between_centers =
        neighbors.filter_map(|[a, b]| Vec3::from(a.bounds.center() - b.bounds.center()).try_normalize());
    let small_group = if group.len() <= SMALL_GROUP_SIZE { group } else { &[] };
    let face_normals = small_group.iter().flat_map(ObjectCluster::sample_normals);

    let mut directions = Vec3::AXES.into_iter().chain(between_centers).chain(face_normals);
    directions.find_map(|direction| separate_along(group, direction))
}

/// The plane with this normal that divides the group most evenly, if the objects leave a gap for one.
fn separate_along(group: &[ObjectCluster], normal: Vec3) -> Option<SeparatingPlane> {
    let mut extents: Vec<_> = group.iter().map(|object| object.extent_along(normal)).collect();
    extents.sort_by(|a, b| a.min.total_cmp(&b.min));

    // There is a gap before each object that starts after all the earlier ones have ended.
    let mut end_so_far = f32::MIN;
    let gaps = (1..extents.len()).filter_map(|count_behind| {
        end_so_far = end_so_far.max(extents[count_behind - 1].max);
        let next_start = extents[count_behind].min;
        (end_so_far <= next_start).then(|| (count_behind, end_so_far.midpoint(next_start)))
    });
    let (count_behind, offset) = gaps.min_by_key(|(count_behind, _)| count_behind.abs_diff(group.len() / 2))?;

    // The instances are sorted for the caller's binary search.
    let mut behind: Vec<u32> = extents[..count_behind].iter().map(|extent| extent.instance).collect();
    behind.sort_unstable();
    Some(SeparatingPlane { plane: normal.extend(-offset), behind })
}
