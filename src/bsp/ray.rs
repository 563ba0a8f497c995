use glam::Vec3A;

use super::Bsp;
use crate::{
    geometry::{Quad, QuadPacket},
    simd::*,
};

/// A ray that misses a polygon by this share of an edge's length may count as meeting it.
const GRAZING: f32 = 1e-3;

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

    /// Visits the polygons that a ray meets or grazes before `reach`, roughly near to far, with how
    /// far along they are. `visit` returns the new reach, and a negative one ends the walk. It may
    /// skip those under `min_area`. Being fast, and not exact, it is for finding candidates.
    pub fn along_ray(
        &self,
        origin: Vec3A,
        direction: Vec3A,
        mut reach: f32,
        min_area: f32,
        visit: &mut dyn FnMut(Quad, f32) -> f32,
    ) {
        let inverse = direction.recip().clamp(Vec3A::MIN, Vec3A::MAX);
        let slack = self.bounds().map_or(0.0, |bounds| bounds.magnitude() * 8.0 * f32::EPSILON);
        let (from_min, from_max) = (origin + slack, origin - slack);
        self.walk(origin.extend(1.0), |node, _| {
            let (a, b) = ((node.bounds.min - from_min) * inverse, (node.bounds.max - from_max) * inverse);
            if node.largest_area < min_area || a.min(b).max_element().max(0.0) > a.max(b).min_element().min(reach) {
                return false;
            }
            for packet in self.packets(node) {
                let (met, distances) = dispatch!(level(), simd => lanes_on_ray(simd, packet, origin, direction));
                for lane in set_bits(met) {
                    if distances[lane] <= reach {
                        reach = visit(packet.quad(lane), distances[lane]);
                    }
                }
            }
            true
        });
    }
}

/// A bit for each polygon that the ray meets or grazes, and how far along each one's plane is.
#[inline(always)]
fn lanes_on_ray<S: Simd>(simd: S, packet: &QuadPacket, origin: Vec3A, direction: Vec3A) -> (u32, [f32; LANES]) {
    let (origin, direction) = (Vectors::splat(simd, origin.into()), Vectors::splat(simd, direction.into()));
    let normal = Vectors::load(simd, &packet.normal);
    let distance = normal.dot(Vectors::load(simd, &packet.corners[0]) - origin) / normal.dot(direction);
    let point = origin + direction * distance;
    let mut inside = distance;
    for index in 0..4 {
        let from = Vectors::load(simd, &packet.corners[index]);
        let edge = Vectors::load(simd, &packet.corners[(index + 1) % 4]) - from;
        inside = inside.min(edge.dot(edge).mul_add(GRAZING, edge.cross(point - from).dot(normal)));
    }
    (bits(inside.simd_ge(0.0)) & ((1 << packet.len) - 1), distance.to_array())
}
