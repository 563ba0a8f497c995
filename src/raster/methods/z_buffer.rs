//! The z-buffer (Strasser, 1974; Catmull, 1974): any order, and a depth test at every pixel.

use glam::IVec2;

use super::visibility_buffer::VisibilityBuffer;

pub(super) fn resolve(screen: &mut VisibilityBuffer) {
    let mut depths = vec![0.0f32; screen.triangle_ids.len()];
    for (id, triangle) in screen.opaque_triangles() {
        for y in triangle.rows() {
            let (span, line) = (triangle.span(y), triangle.row_depth(y));
            screen.work.spans += usize::from(!span.is_empty());
            let mut depth = line.at(span.start);
            for x in span {
                let index = (y * screen.size.x + x) as usize;
                if depth as f32 >= depths[index] && screen.surfaces.passes_alpha_test(id, IVec2::new(x, y)) {
                    (depths[index], screen.triangle_ids[index]) = (depth as f32, id);
                    screen.work.pixel_writes += 1;
                }
                depth += line.step;
            }
        }
    }
}
