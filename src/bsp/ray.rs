use glam::Vec3A;

use super::Bsp;
use crate::geometry::Quad;

impl Bsp {
    /// The nearest polygon that `accept` lets the ray hit before `reach`, and how far along it is.
    /// Distances are in lengths of `direction`.
    pub fn cast_ray(
        &self,
        origin: Vec3A,
        direction: Vec3A,
        mut reach: f32,
        mut accept: impl FnMut(&Quad) -> bool,
    ) -> Option<(Quad, f32)> {
        let mut nearest = None;
        self.walk(origin.extend(1.0), |node, _| {
            if !node.bounds.meets_ray(origin, direction, reach) {
                return false;
            }
            for quad in self.quads(node) {
                if let Some(distance) = quad.hit(origin, direction, reach)
                    && accept(&quad)
                {
                    reach = distance;
                    nearest = Some((quad, distance));
                }
            }
            true
        });
        nearest
    }
}
