//! Separating planes (Schumacker, Brand, Gilliland and Sharp, 1969).
//!
//! Whatever is on the eye's side of a plane between two groups of objects cannot be hidden by the
//! other group. Inside an object, faces have priorities that hold from every viewpoint. Objects that
//! no plane separates, and those whose faces have no such priorities, go to the depth sort.

use std::collections::BTreeMap;

use glam::Vec3;

use super::{depth_sort, visibility_buffer::VisibilityBuffer};
use crate::{
    geometry::{Bounds, PlaneSide},
    raster::scene::{FacePriorities, RasterMesh, RasterScene},
};

/// Finding priorities takes the square of the faces, so larger meshes go without.
const MAX_FACES: usize = 1024;
/// A group up to this size also tries planes along its objects' faces.
const SMALL_GROUP_SIZE: usize = 12;
const FACE_CANDIDATES: usize = 24;

impl FacePriorities {
    /// `None` if some faces can hide each other in a cycle.
    fn compute(mesh: &RasterMesh) -> Option<Self> {
        let count = Some(mesh.triangles.len()).filter(|&count| count <= MAX_FACES)?;
        let thickness = mesh.bounds().max_abs_coordinate() * 1e-5;
        let faces: Vec<_> = (0..count)
            .map(|face| mesh.triangle_positions(face))
            .map(|[a, b, c]| ([a, b, c], (b - a).cross(c - a).normalize_or_zero()))
            .collect();
        let side = |face: usize, plane: usize| {
            let distances = Vec3::from(faces[face].0.map(|corner| faces[plane].1.dot(corner - faces[plane].0[0])));
            PlaneSide::from_distance_range(distances.min_element(), distances.max_element(), thickness)
        };
        // With both fronts in view, a ray must reach the second from behind the first.
        let can_hide = |first, second| {
            matches!(side(first, second), PlaneSide::Front | PlaneSide::Spanning)
                && matches!(side(second, first), PlaneSide::Back | PlaneSide::Spanning)
        };

        let mut hidden_by = vec![Vec::new(); count];
        let mut pending = vec![0; count];
        for (first, second) in (0..count * count)
            .map(|pair| (pair / count, pair % count))
            .filter(|&(first, second)| can_hide(first, second))
        {
            hidden_by[second].push(first);
            pending[first] += 1;
        }
        let mut ready: Vec<usize> = (0..count).filter(|&face| pending[face] == 0).collect();
        let (mut of_face, is_convex) = (vec![0; count], ready.len() == count);
        while let Some(face) = ready.pop() {
            for &hider in &hidden_by[face] {
                of_face[hider] = of_face[hider].max(of_face[face] + 1);
                pending[hider] -= 1;
                ready.extend((pending[hider] == 0).then_some(hider));
            }
        }
        pending.iter().all(|&left| left == 0).then_some(Self { by_face: of_face, is_convex })
    }
}

/// They hold only while just the outsides of faces are drawn.
fn face_priorities(scene: &RasterScene, instance: u32) -> Option<&FacePriorities> {
    let instance = &scene.instances[instance as usize];
    let is_mirrored = (instance.world_from_local.matrix3.determinant() < 0.0) != scene.camera.invert_culling;
    let shows_outside = scene.material_for(instance).drawn_faces == [!is_mirrored, is_mirrored];
    shows_outside
        .then(|| instance.mesh.face_priorities.get_or_init(|| FacePriorities::compute(&instance.mesh)).as_ref())?
}

/// Whether none of an instance's faces can ever hide another.
pub(super) fn is_convex(scene: &RasterScene, instance: u32) -> bool {
    face_priorities(scene, instance).is_some_and(|priorities| priorities.is_convex)
}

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
