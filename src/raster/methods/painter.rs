//! The painter's algorithm: sort by the depth of the centre, and paint far to near. No order of
//! whole triangles is right for a cycle or for two that pierce, and this one does not try.
//!
//! A convex object's faces never cover each other, so it is sorted as one thing (Schumacker).

use std::collections::BTreeMap;

use super::{face_priorities::is_convex, visibility_buffer::VisibilityBuffer};

pub(super) fn resolve(screen: &mut VisibilityBuffer) {
    let scene = screen.surfaces.scene;
    let mut objects = BTreeMap::<_, (f64, Vec<u32>)>::new();
    for (id, triangle) in screen.opaque_triangles() {
        let part = (!is_convex(scene, triangle.instance)).then_some(id);
        let (depths, ids) = objects.entry((triangle.instance, part)).or_default();
        *depths += triangle.depth_plane().dot((triangle.corners().into_iter().sum::<glam::DVec2>() / 3.0).extend(1.0));
        ids.push(id);
    }
    let mut objects: Vec<_> = objects.into_values().map(|(depths, ids)| (depths / ids.len() as f64, ids)).collect();
    objects.sort_by(|a, b| a.0.total_cmp(&b.0));
    for id in objects.into_iter().flat_map(|object| object.1) {
        screen.paint_triangle(id);
    }
}
