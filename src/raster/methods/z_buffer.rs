//! The z-buffer (Strasser, 1974; Catmull, 1974). Triangles come in any order, and depth is tested at every pixel.

use glam::IVec2;

use super::visibility_buffer::VisibilityBuffer;

pub(super) fn resolve_visibility(screen: &mut VisibilityBuffer) {
    // The buffer starts at the far plane, and a greater depth is nearer.
    let mut depths = vec![0.0f32; screen.triangle_ids.len()];
    for (id, triangle) in screen.opaque_triangles() {
        for y in triangle.rows() {
            let span = triangle.span(y);
            screen.work.spans += usize::from(!span.is_empty());

            // Depth is linear on screen, so each pixel takes one addition.
            let row_depth = triangle.row_depth(y);
            let mut depth = row_depth.at(span.start);
            for x in span {
                let index = (y * screen.size.x + x) as usize;
                if depth as f32 >= depths[index] && screen.surfaces.passes_alpha_test(id, IVec2::new(x, y)) {
                    depths[index] = depth as f32;
                    screen.triangle_ids[index] = id;
                    screen.work.pixel_writes += 1;
                }
                depth += row_depth.step;
            }
        }
    }
}
