//! The painter's algorithm: sort by the depth of the centre, and paint far to near. No order of whole triangles is
//! right for a cycle or for two that pierce, and this one does not try.
//!
//! A convex object's faces never cover each other, so it is sorted as one thing (Schumacker).

use std::collections::BTreeMap;

use glam::DVec2;

use super::{face_priorities::is_convex, visibility_buffer::VisibilityBuffer};

/// What is sorted as one thing: a convex instance, or one triangle of any other.
#[derive(Default)]
struct SortUnit {
    /// The sum of the depths at the triangles' centres.
    depth_sum: f64,
    triangle_ids: Vec<u32>,
}

impl SortUnit {
    fn mean_depth(&self) -> f64 {
        self.depth_sum / self.triangle_ids.len() as f64
    }
}

pub(super) fn resolve_visibility(screen: &mut VisibilityBuffer) {
    // The map is ordered, so that units of equal depth are always painted in the same order.
    let scene = screen.surfaces.scene;
    let mut units = BTreeMap::<_, SortUnit>::new();
    for (id, triangle) in screen.opaque_triangles() {
        // All the triangles of a convex instance share the key `(instance, None)`.
        let lone_triangle = (!is_convex(scene, triangle.instance)).then_some(id);
        let center = triangle.corners().into_iter().sum::<DVec2>() / 3.0;

        let unit = units.entry((triangle.instance, lone_triangle)).or_default();
        unit.depth_sum += triangle.depth_plane().dot(center.extend(1.0));
        unit.triangle_ids.push(id);
    }

    // A greater depth is nearer, so rising order is far to near.
    let mut far_to_near: Vec<_> = units.into_values().map(|unit| (unit.mean_depth(), unit.triangle_ids)).collect();
    far_to_near.sort_by(|(a, _), (b, _)| a.total_cmp(b));
    for (_, triangle_ids) in far_to_near {
        for id in triangle_ids {
            screen.paint_triangle(id);
        }
    }
}
